"""What a pandas frame knows beside its values: its index and its categories."""

import pickle

import geolag
import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest

CRIME = "CRIME ~ INC + HOVAL"
pytestmark = pytest.mark.filterwarnings("error::geolag.GeolagWarning")


@pytest.fixture(scope="module")
def columbus():
    return geopandas.read_file(libpysal.examples.get_path("columbus.shp"))


def graph_of(frame):
    return libpysal.graph.Graph.build_contiguity(frame, rook=False)


def rho(*arguments, **options):
    return geolag.fit(*arguments, **options).coefficients["estimate"]["rho"]


def test_a_frame_sorted_after_its_weights_is_matched_by_its_index_or_refused(columbus):
    # spreg's ML_Lag on these data.
    want = pytest.approx(0.4233254, abs=1e-6)
    graph, by_income = graph_of(columbus), columbus.sort_values("INC")
    for weights in [graph, graph.to_W(), geolag.Spectrum(graph)]:
        assert rho(columbus, CRIME, weights) == want
        for options in [{}, {"id": "INC"}]:
            with pytest.raises(geolag.InputError, match="sort_index"):
                geolag.fit(by_income, CRIME, weights, **options)
    with pytest.raises(geolag.InputError, match="sort_index"):
        geolag.moran(by_income, "CRIME", graph)
    with pytest.warns(geolag.GeolagWarning, match="out of order"):
        geolag.fit(pd.DataFrame(by_income[["CRIME", "INC", "HOVAL"]]), CRIME, graph.sparse)
    assert rho(by_income.sort_index(), CRIME, graph) == want
    assert rho(by_income, CRIME, graph_of(by_income)) == want
    named = columbus.set_axis([f"tract {at}" for at in range(49)])
    assert rho(named.sort_values("INC"), CRIME, graph_of(named)) == want
    with pytest.raises(geolag.InputError, match="rename that column"):
        geolag.fit(named.assign(index=range(49)).sort_values("INC"), CRIME, graph_of(named))


def test_values_by_row_have_the_index_of_the_data(columbus):
    named = columbus.set_index("POLYID")
    shuffled = named.sample(frac=1, random_state=1)
    fit = pickle.loads(pickle.dumps(geolag.fit(shuffled, CRIME, graph_of(named))))
    assert fit.observations.index.equals(shuffled.index)
    np.testing.assert_allclose(named["CRIME"] - fit.fittedvalues - fit.resid, 0, atol=1e-9)
    both = geolag.sur(shuffled, ["CRIME ~ INC", "HOVAL ~ INC"], graph_of(named)).observations
    pd.testing.assert_series_equal(both.loc["HOVAL", "observed"], shuffled["HOVAL"], check_names=False)


def test_categories_keep_their_order_and_make_a_factor():
    rng = np.random.default_rng(1)
    codes = np.arange(60) % 3
    y = np.array([0.0, 5.0, 1.0])[codes] + rng.standard_normal(60)
    means = [y[codes == code].mean() for code in range(3)]
    sizes = np.array(["small", "medium", "large"])
    frames = [
        (pd.DataFrame({"y": y, "g": pd.Categorical(sizes[codes], categories=sizes)}), ["medium", "large"]),
        (pd.DataFrame({"y": y, "g": pd.Categorical(30 - 10 * codes, categories=[30, 20, 10, 0])}), [20, 10]),
        (pl.DataFrame({"y": y, "g": pl.Series(sizes[codes], dtype=pl.Enum(sizes))}), ["medium", "large"]),
        (pd.DataFrame({"y": y, "g": np.array(["EU", "NA", "SA"])[codes]}).astype({"g": "category"}), ["NA", "SA"]),
    ]
    for frame, levels in frames:
        for formula in ["y ~ g", "y ~ C(g)"]:
            got = geolag.fit(frame, formula, model="ols").coefficients["estimate"]
            assert list(got.index) == ["intercept"] + [f"C(g)[{level}]" for level in levels]
            np.testing.assert_allclose(got, [means[0], means[1] - means[0], means[2] - means[0]])


def test_the_text_na_is_a_level_and_none_is_missing():
    frame = pd.DataFrame({"y": np.arange(9.0) ** 2, "g": ["EU", "NA", "SA"] * 3})
    got = geolag.fit(frame, "y ~ 0 + C(g)", model="ols").coefficients["estimate"]
    assert got["C(g)[NA]"] == pytest.approx((1 + 16 + 49) / 3)
    with pytest.raises(geolag.InputError, match="g is missing in row 2"):
        geolag.fit(frame.assign(g=frame["g"].mask(frame.index == 1)), "y ~ C(g)", model="ols")


def test_printing_shows_the_notes_and_intervals_follow_the_level(columbus):
    fit = geolag.fit(columbus, CRIME, graph_of(columbus), model="sem", level=0.5, draws=20_000)
    assert fit.notes and all(note in str(fit) and note in fit._repr_html_() for note in fit.notes)
    width = (fit.intervals["high"] - fit.intervals["low"])["INC", "static", "total"]
    assert width == pytest.approx(2 * 0.67449 * fit.coefficients["std_error"]["INC"], rel=0.03)


def test_geometry_in_degrees_is_measured_on_the_sphere():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"lon": rng.uniform(0, 10, 60), "lat": rng.uniform(70, 80, 60), "y": rng.random(60)})
    points = geopandas.GeoDataFrame(frame, geometry=geopandas.points_from_xy(frame["lon"], frame["lat"]), crs=4326)
    on_the_sphere = rho(frame, "y ~ lon", "knn:3", coords="lon,lat", lonlat=True)
    assert rho(points, "y ~ lon", "knn:3") == pytest.approx(on_the_sphere)
    assert rho(points, "y ~ lon", "knn:3", planar=True) != pytest.approx(on_the_sphere)
