"""A sweep over models, weights and replications on Dask: python examples/dask_sweep.py [SCHEDULER_ADDRESS]

Without an address it starts a cluster on this computer. Every worker needs geolag installed. A task's result depends
only on its arguments, so the numbers are those of a serial run.
"""

import sys
from itertools import product
from pathlib import Path
from typing import Any

import geolag
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

DATA = Path(__file__).parent.parent / "data" / "counties" / "counties.csv"
FORMULA = "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)"
TASKS = list(product(["sar", "sdm"], ["knn:4", "knn:8"], range(3)))


def one(data: pd.DataFrame, model: str, rule: str, replication: int) -> dict[str, Any]:
    """Replication 0 has every county; each other one has nine in ten, chosen by its number."""
    kept = np.random.default_rng(replication).random(len(data)) < (0.9 if replication else 1.0)
    # Dask runs one task on each core already.
    fit = geolag.fit(data[kept], FORMULA, rule, id="FIPS", coords="lon,lat", lonlat=True, model=model, threads=1)
    rho = fit.coefficients["estimate"]["rho"]
    return {"model": model, "weights": rule, "replication": replication, "rho": rho, "aic": fit.to_dict()["aic"]}


def sweep(client: Client, data: pd.DataFrame) -> pd.DataFrame:
    shared = client.scatter(data, broadcast=True)
    return pd.DataFrame(client.gather([client.submit(one, shared, *task) for task in TASKS]))


def study(client: Client, design: Path, replications: int, step: int = 100) -> geolag.Study:
    """A Monte Carlo design in ranges of replications. Every worker must be able to read its file."""
    ranges = [f"{first}:{min(first + step - 1, replications)}" for first in range(1, replications + 1, step)]
    parts = [client.submit(geolag.montecarlo, design, range=each, threads=1) for each in ranges]
    return geolag.Study.merge(client.gather(parts))


def local_cluster() -> LocalCluster:
    return LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)


if __name__ == "__main__":
    with Client(sys.argv[1] if len(sys.argv) > 1 else local_cluster()) as connected:
        print(sweep(connected, pd.read_csv(DATA)))
