import geolag
import numpy as np
import pytest
import scipy.sparse as sp

UNITS = 30


@pytest.fixture(scope="module")
def example():
    random = np.random.default_rng(1)
    data = dict(zip(["y", "x", "east", "north"], random.standard_normal((4, UNITS)), strict=True))
    data["size"] = 1 + random.random(UNITS)
    data["east"][1], data["north"][1] = data["east"][0], data["north"][0]
    return data, np.hypot(*(np.subtract.outer(data[axis], data[axis]) for axis in ("east", "north")))


def estimates(fit):
    return [row["estimate"] for row in fit.to_dict()["coefficients"]]


def test_a_matrix_of_distances_keeps_its_zeros_and_loses_its_infinities(example):
    data, distances = example
    weights = np.exp(-distances) * (distances <= 2) * data["size"] * (1 - np.eye(UNITS))
    want = estimates(geolag.fit(data, "y ~ x", weights))
    rows, columns = np.nonzero(distances <= 2)
    sparse = sp.coo_matrix((distances[rows, columns], (rows, columns)))
    for given in (np.where(distances <= 2, distances, np.inf), sparse):
        assert estimates(geolag.fit(data, "y ~ x", given, distances="exp:1", mass="size")) == pytest.approx(want)
        core = geolag.Spectrum(given, data=data, distances="exp:1", mass="size")
        exact = np.linalg.slogdet(np.eye(UNITS) - 0.5 * weights / weights.sum(1, keepdims=True))[1]
        assert core.logdet(0.5) == pytest.approx(exact)
    assert estimates(geolag.fit(data, "y ~ x", "exp:1:2", coords="east,north", mass="size")) == pytest.approx(want)
    with pytest.raises(geolag.UsageError, match="when it is prepared"):
        geolag.fit(data, "y ~ x", core, mass="size")


def test_w_x_has_weights_of_its_own(example):
    data, distances = example
    wide = np.exp(-distances / 2) * (1 - np.eye(UNITS))
    lagged = {**data, "lag": wide @ data["x"] / wide.sum(1)}
    want = estimates(geolag.fit(lagged, "y ~ x + lag", "knn:3", coords="east,north"))
    for given in (wide, "exp:2"):
        got = geolag.fit(data, "y ~ x", "knn:3", durbin_weights=given, coords="east,north", model="sdm")
        assert estimates(got) == pytest.approx(want)
