import pickle

import geolag
import numpy as np
import pytest
import scipy.sparse as sp


def queen(side):
    """A lattice, and its eigenvalues in closed form."""
    line = sp.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(side, side))
    along = 1 + 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    return sp.csr_array(sp.kron(line, line) - sp.eye_array(side * side)), np.outer(along, along).ravel() - 1


@pytest.mark.parametrize(("side", "logdet"), [(10, "auto"), (40, "auto"), (40, "barry-pace"), (180, "auto")])
def test_log_determinants_are_within_the_tolerance(side, logdet):
    matrix, values = queen(side)
    core = geolag.Spectrum(matrix, normalize="spectral", logdet=logdet)
    rhos = np.r_[np.linspace(-0.95, 0.95, 37), -1.5, 0.99]
    if logdet == "barry-pace":
        # A forced power series cannot reach the tolerance so near the pole, and must say so.
        rhos = rhos[:-1]
        with pytest.raises(geolag.EstimationError, match="sparse"):
            core.logdet(0.99)
    want = np.log(1 - np.outer(rhos, values / values.max())).sum(axis=1)
    np.testing.assert_allclose(core.logdet(rhos), want, rtol=0, atol=1e-6 * side * side)
    assert core.range == pytest.approx((values.max() / values.min(), 1), rel=1e-4)


def test_traces_and_multipliers_match_dense_matrices():
    matrix = sp.random_array((300, 300), density=0.01, rng=np.random.default_rng(1)).toarray()
    np.fill_diagonal(matrix, 0)
    w = matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)
    inverse, core = np.linalg.inv(np.eye(300) - 0.6 * w), pickle.loads(pickle.dumps(geolag.Spectrum(matrix)))
    g = inverse @ w
    assert core.traces(0.6) == pytest.approx((np.trace(g), np.trace(g @ g)), rel=1e-4)
    assert core.multipliers(0.6) == pytest.approx(
        np.array([np.trace(inverse), inverse.sum(), np.trace(g), g.sum()]) / 300, rel=1e-4
    )
    assert isinstance(core.logdet(0.6), float) and core.logdet(np.full((2, 3), 0.6)).shape == (2, 3)


def test_bad_requests_are_refused():
    core = geolag.Spectrum("knn:2", data={"x": [0, 1, 3, 7], "y": [0, 0, 0, 0]}, coords="x,y")
    for rho in [1.0, -50.0, np.nan, [0.5, np.inf]]:
        with pytest.raises(geolag.InputError, match="range"):
            core.logdet(rho)
    for weights, options in [("queen", {}), (np.ones((3, 3)), {"tolerance": 0}), (np.ones((3, 3)), {"model": "sar"})]:
        with pytest.raises(geolag.UsageError):
            geolag.Spectrum(weights, **options)
