import json
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
from pathlib import Path

import geolag
import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse as sp
import spreg

COUNTIES = Path(__file__).parents[2] / "data" / "counties"
FORMULA = "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)"
CRIME = "CRIME ~ INC + HOVAL"
pytestmark = pytest.mark.filterwarnings("error::geolag.GeolagWarning")


@pytest.fixture(scope="module")
def columbus():
    return geopandas.read_file(libpysal.examples.get_path("columbus.shp"))


@pytest.fixture(scope="module")
def queen(columbus):
    return libpysal.weights.Queen.from_dataframe(columbus, ids="POLYID")


def numbers(fit):
    return fit.coefficients[["estimate", "std_error"]].to_numpy()


@pytest.mark.parametrize("model", ["sar", "sem", "sdm"])
def test_columbus_matches_spreg(columbus, model):
    w = libpysal.weights.Queen.from_dataframe(columbus, use_index=False)
    w.transform = "r"
    y, x = columbus[["CRIME"]].to_numpy(), columbus[["INC", "HOVAL"]].to_numpy()
    peer = (spreg.ML_Error if model == "sem" else spreg.ML_Lag)(y, x, w, slx_lags=int(model == "sdm"))
    fit = geolag.fit(columbus, CRIME, w, model=model)
    np.testing.assert_allclose(numbers(fit), np.c_[peer.betas, peer.std_err], rtol=1e-5)
    assert fit.to_dict()["log_likelihood"] == pytest.approx(float(np.squeeze(peer.logll)), abs=1e-6)


def test_the_numbers_are_those_of_the_command():
    data, weights = COUNTIES / "counties.csv", COUNTIES / "queen.gal"
    command = [Path(sys.executable).with_name("geolag"), "fit", data, "-f", FORMULA, "-w", weights, "--id", "FIPS"]
    printed = subprocess.run(
        [*command, "--model", "sdm", "--tests", "--format", "json"], capture_output=True, check=True
    )
    frame = pd.read_csv(data, dtype={"FIPS": str}, float_precision="round_trip")
    assert geolag.fit(frame, FORMULA, weights, id="FIPS", model="sdm", tests=True).to_dict() == json.loads(
        printed.stdout
    )


def test_every_kind_of_data_gives_one_fit(columbus, queen):
    frame = pd.DataFrame(columbus[["POLYID", "CRIME", "INC", "HOVAL"]])
    want = numbers(geolag.fit(frame, CRIME, queen, id="POLYID"))
    lists = frame.to_dict("list")
    strided = {name: np.repeat(values, 2)[::2] for name, values in lists.items()}
    shuffled = frame.sample(frac=1, random_state=1).set_index("POLYID")
    typed = frame.astype({"POLYID": "category", "INC": "Float64", "HOVAL": object})
    path = libpysal.examples.get_path("columbus.shp")
    for data in [lists, strided, shuffled, typed, pl.DataFrame(lists), pl.LazyFrame(lists), path]:
        np.testing.assert_array_equal(numbers(geolag.fit(data, CRIME, queen, id="POLYID")), want)


def test_every_kind_of_weights_gives_one_fit(columbus, queen):
    want = numbers(geolag.fit(columbus, CRIME, queen, id="POLYID"))
    graph = libpysal.graph.Graph.build_contiguity(columbus.set_index("POLYID"), rook=False)
    matrix = sp.csr_array(queen.sparse)
    for weights in [
        graph,
        matrix,
        matrix.tocoo(),
        sp.csc_matrix(matrix),
        matrix.toarray(),
        "queen",
        geolag.Spectrum(queen),
    ]:
        np.testing.assert_allclose(numbers(geolag.fit(columbus, CRIME, weights, id="POLYID")), want, rtol=1e-9)
    nearest = libpysal.weights.KNN.from_array(columbus[["X", "Y"]].to_numpy(), k=4)
    options = {"model": "sac", "id": "POLYID"}
    by_rule = geolag.fit(columbus, CRIME, queen, error_weights="knn:4", coords=("X", "Y"), **options)
    np.testing.assert_allclose(
        numbers(geolag.fit(columbus, CRIME, queen, error_weights=nearest, **options)), numbers(by_rule)
    )


def test_a_panel_takes_its_keys_from_an_index_and_its_periods_as_dates():
    data = pd.read_csv(COUNTIES / "simulated-panel.csv")
    options = {"id": "FIPS", "time": "year", "dynamic": "time", "fixed": "both"}
    want = geolag.fit(data, "y ~ x1 + x2", COUNTIES / "queen.gal", horizon=np.int64(2), **options)
    dated = data.assign(year=pd.to_datetime(data["year"], format="%Y")).set_index(["FIPS", "year"])
    np.testing.assert_array_equal(
        numbers(geolag.fit(dated, "y ~ x1 + x2", COUNTIES / "queen.gal", **options)), numbers(want)
    )
    assert np.isnan(want.residuals).sum() == 3107
    assert want.impacts["estimate"]["x1", 0, "total"] == pytest.approx(want.impacts["estimate"]["x1", "short", "total"])


def test_results_pickle_print_and_give_frames(columbus, queen):
    fit = geolag.fit(columbus, CRIME, queen, id="POLYID", model="sdm", tests=True)
    again = pickle.loads(pickle.dumps(fit))
    assert again.to_dict() == fit.to_dict() == geolag.Fit.from_json(fit.render("json")).to_dict()
    np.testing.assert_allclose(again.fitted + again.residuals, columbus["CRIME"])
    assert "W*INC" in str(fit) and "<td" in fit._repr_html_() and "p &lt; 0.01" in fit._repr_html_()
    assert list(fit.coefficients.index[-2:]) == ["W*HOVAL", "rho"] and fit.tests["df"]["lm_sarma"] == 2
    assert fit.impacts.shape == (6, 2) and fit.observations["unit_effect"].isna().all()


def test_errors_are_exceptions_and_warnings_are_warnings(columbus, queen):
    for options, word in [
        ({"modle": "sar"}, "did you mean model"),
        ({"model": "none"}, "sdm"),
        ({"draws": "x"}, "draws"),
    ]:
        with pytest.raises(geolag.UsageError, match=word):
            geolag.fit(columbus, CRIME, queen, **options)
    with pytest.raises(geolag.InputError, match="INC is missing in row 4"):
        geolag.fit(columbus.assign(INC=columbus["INC"].astype("Float64").mask(columbus.index == 3)), CRIME, queen)
    with pytest.raises(ValueError, match="another order"):
        geolag.fit(columbus[::-1], CRIME, queen)
    with pytest.raises(geolag.InputError, match="square"):
        geolag.fit(columbus, CRIME, np.ones((49, 3)))
    with pytest.raises(geolag.UsageError, match="normalize"):
        geolag.fit(columbus, CRIME, geolag.Spectrum(queen, normalize="none"), normalize="row")
    with pytest.warns(geolag.GeolagWarning, match="heteroskedasticity"):
        geolag.fit(columbus, CRIME, queen, id="POLYID", se="robust")


def test_another_thread_runs_during_a_fit_and_can_interrupt_it(request):
    # A shell starts a background job with SIGINT ignored, and Python then leaves it so.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    rng = np.random.default_rng(1)
    data = {name: rng.random(60_000) for name in ["y", "x", "east", "north"]}
    # The timer is Python code, so it fires only if the fit has released the GIL.
    timer = threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        geolag.fit(data, "y ~ x", "knn:12", coords="east,north", model="sac", logdet="sparse")
    assert "_core.fit" in str(caught.traceback[-1].statement)


def rho_of(data, weights):
    return geolag.fit(data, CRIME, weights, id="POLYID").to_dict()["coefficients"][-1]


def test_a_forked_process_can_fit(columbus, queen):
    want = rho_of(columbus, queen)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(rho_of, (columbus, queen)).get(60) == want
