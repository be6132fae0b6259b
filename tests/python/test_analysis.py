import geolag
import numpy as np
import pytest


@pytest.fixture(scope="module")
def panel():
    return geolag.simulate(units=100, periods=12, tau=0.4, eta=0.2, sigma2_unit=1, x_persistence=[0.3])


def test_moran_is_the_slope_of_the_lag_and_draws_its_figure(tmp_path):
    values, w = np.arange(30.0) ** 2, np.eye(30, k=1) + np.eye(30, k=-1)
    data, z = {"v": values, "x": np.arange(30), "y": np.zeros(30)}, values - values.mean()
    result = geolag.moran(data, "v", w, local=True, coords=["x", "y"], plot=tmp_path / "m.svg")
    assert result.table["i"][0] == pytest.approx(z @ (w @ z / w.sum(axis=1)) / (z @ z))
    assert len(result.table) == 31 and "Local clusters" in (tmp_path / "m.svg").read_text()


def test_var_recovers_the_lags_and_tabulates_its_responses(panel):
    data, w = panel
    result = geolag.var(data, ["y", "x1"], w, id="id", time="t", approach="corrected", shock="y@45", plot=True)
    for name, truth in [("y~lag(y)", 0.4), ("y~W*lag(y)", 0.2), ("x1~lag(x1)", 0.3)]:
        row = result.coefficients.loc[name]
        assert row["estimate"] == pytest.approx(truth, abs=3.5 * row["std_error"])
    own = result.table.query("section == 'irf' and name == 'y' and unit == '45'")
    assert own["estimate"].tolist() == pytest.approx(result.to_dict()["irf"]["y"]["45"])
    assert result.figure.startswith("<svg") and "Spatial VAR" in repr(result)
    with pytest.raises(geolag.InputError, match="nowhere"):
        geolag.var(data, "y", w, id="id", time="t", shock="y@nowhere")


def test_unitroot_and_the_figure_of_a_fit(panel):
    data, w = panel
    assert geolag.unitroot(data, "x1", id="id", time="t", lags=0).tests["p"]["ips_wtbar"] < 0.001
    assert "indirect" in geolag.fit(data, "y ~ x1", w, id="id", time="t", plot=True).figure
    with pytest.raises(geolag.UsageError, match="did you mean trend"):
        geolag.unitroot(data, "x1", id="id", time="t", trends=True)
