import geolag
import numpy as np
import pandas as pd
import pytest

KEYS = dict(id="id", time="t")


def test_holes_effects_and_weights_are_options_of_fit():
    data, w = geolag.simulate(
        units=64, periods=4, rho=0.4, groups=4, sigma2_group_time=1, log_size_sd=0.5, missing_share=0.05
    )
    frame = pd.DataFrame(data).assign(region=lambda rows: "region " + rows["group"].astype(str))
    frame.loc[3, "x1"] = np.nan
    with pytest.raises(geolag.InputError, match="unobserved"):
        geolag.fit(frame, "y ~ x1", w, **KEYS)
    fit = geolag.fit(frame, "y ~ x1", w, **KEYS, missing="unobserved", absorb="region:t", case_weights="size")
    rho = fit.coefficients.loc["rho"]
    assert rho["estimate"] == pytest.approx(0.4, abs=4 * rho["std_error"])
    assert fit.resid.isna().tolist() == [row == 3 for row in frame.index]


def test_a_list_has_a_w_for_each_period_and_conley_takes_coordinates():
    data, w = geolag.simulate(units=64, periods=3, rho=0.4, coordinates=True)
    options = dict(KEYS, se="conley", cutoff=1.5, coords=["cx", "cy"], subset="cx < 7")
    with pytest.warns(Warning):
        same, changing = (geolag.fit(data, "y ~ x1", weights, **options) for weights in (w, [w, w, w]))
    assert changing.coefficients["std_error"].tolist() == pytest.approx(
        same.coefficients["std_error"].tolist(), rel=1e-3
    )
