"""A fit from Python against the command, and a log-determinant on a prepared W.

python benches/python.py BINARY DATA.csv W.gal      (the data have columns id, y, x1, x2 and x3)
"""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import geolag
import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.linalg import splu

FORMULA = "y ~ x1 + x2 + x3"


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


binary, data_path, gal_path = sys.argv[1:]
data = pd.read_csv(data_path)
lists = [np.array(line.split(), dtype=int) - 1 for line in Path(gal_path).read_text().splitlines()[2::2]]
counts = np.array([len(row) for row in lists])
w = sp.csr_array((np.repeat(1 / counts, counts), np.concatenate(lists), np.r_[0, counts.cumsum()]))

command = [binary, "fit", data_path, "-f", FORMULA, "-w", gal_path, "--id", "id", "--model", "sdm"]
jobs = [
    lambda: subprocess.run(command, check=True, capture_output=True),
    lambda: geolag.fit(data, FORMULA, w, id="id", model="sdm"),
]
by_command, from_python = map(statistics.median, zip(*([seconds(job) for job in jobs] for _ in range(15)), strict=True))
print(f"fit: command {by_command:.3f} s, Python {from_python:.3f} s, ratio {from_python / by_command:.2f}")

print(f"preparing W: {seconds(lambda: geolag.Spectrum(w)):.2f} s")
core, rhos = geolag.Spectrum(w), np.random.default_rng(1).uniform(-0.95, 0.95, 100_000).tolist()
print(f"logdet at a new rho: {10 * seconds(lambda: [core.logdet(rho) for rho in rhos]):.1f} microseconds")
for rho in [-0.95, 0.5, 0.95, 0.99]:
    exact = np.log(np.abs(splu((sp.eye_array(len(data)) - rho * w).tocsc()).U.diagonal())).sum()
    print(f"rho {rho}: off SuperLU's by {abs(core.logdet(rho) - exact) / len(data):.1e} N")
