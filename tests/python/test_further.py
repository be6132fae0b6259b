import pickle

import geolag
import pytest


def close(fit, name, truth):
    row = fit.coefficients.loc[name]
    return row["estimate"] == pytest.approx(truth, abs=4 * row["std_error"])


def test_a_list_of_two_weights_makes_a_second_order_model():
    drawn = geolag.simulate(units=225, rho=0.8, rho2=-0.3)
    fit = geolag.fit(drawn.data, "y ~ x1", [drawn.weights, drawn.second_weights], id="id")
    assert close(fit, "rho", 0.8) and close(fit, "rho2", -0.3)


def test_sur_takes_several_formulas_or_one_for_each_period():
    data, w = geolag.simulate(units=144, periods=2, beta=[1, 0], rho=0.4)
    by_period = geolag.sur(data, "y ~ x1", w, id="id", time="t", tests=True)
    assert close(by_period, "y[2]~rho", 0.4) and "wald_equal" in by_period.tests.index
    both = pickle.loads(pickle.dumps(geolag.sur(data, ["y ~ x1", "x2 ~ x1"], w, id="id", time="t")))
    assert close(both, "x2~rho", 0) and "cov(y,x2)" in both.variances.index
    assert both.observations["observed"].tolist() == [*data["y"], *data["x2"]]


def test_posterior_probabilities_compare_weights():
    drawn = geolag.simulate(units=144, rho=0.6)
    maps = [drawn.weights, drawn.second_weights]
    fits = [geolag.fit(drawn.data, "y ~ x1", w, id="id", estimator="bayes", draws=400) for w in maps]
    assert geolag.probabilities(fits)[0] > 0.99 and fits[0].posterior["r_hat"].max() < 1.02


def test_the_other_models_are_options_of_fit():
    data, w = geolag.simulate(units=64, periods=12, rho=0.3, sigma2_unit=1, groups=32, sigma2_group=1)
    for options, name in [
        (dict(random="spatial"), "lambda_unit"),
        (dict(coefficients="random"), "rho[7]"),
        (dict(group="group"), "rho"),
        (dict(model="sem", dynamic="time"), "tau"),
    ]:
        assert name in geolag.fit(data, "y ~ x1", w, id="id", time="t", **options).coefficients.index
