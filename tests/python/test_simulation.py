import pickle

import dask_sweep
import geolag
import pandas as pd
import pytest
from dask.distributed import Client


def test_simulated_data_go_into_a_fit_with_one_w_or_one_for_each_period():
    data, w = geolag.simulate(units=900, periods=6, beta=[1, -0.5], rho=0.3, tau=0.4, sigma2_unit=1)
    options = dict(id="id", time="t", dynamic="time", estimator="sys-gmm", instruments=["W*x1", "W*x2"])
    fit = geolag.fit(data, "y ~ x1 + x2", w, **options)
    for name, truth in [("rho", 0.3), ("tau", 0.4), ("x2", -0.5)]:
        assert fit.coefficients["estimate"][name] == pytest.approx(truth, abs=4 * fit.coefficients["std_error"][name])
    pd.testing.assert_frame_equal(geolag.fit(data, "y ~ x1 + x2", [w] * 6, **options).coefficients, fit.coefficients)


def test_a_study_on_a_cluster_merges_into_the_serial_one(tmp_path):
    design = tmp_path / "design.toml"
    design.write_text("replications = 30\n[process]\nunits = 100\nrho = 0.4\n[[estimators]]\nname = 'ml'\n")
    with dask_sweep.local_cluster() as cluster, Client(cluster) as client:
        spread = dask_sweep.study(client, design, replications=30, step=8)
    serial = pickle.loads(pickle.dumps(geolag.montecarlo(design)))
    pd.testing.assert_frame_equal(spread.results, serial.results, rtol=1e-10)
    assert serial.results["count"].eq(30).all() and "Coverage" in repr(serial)
