//! Long-run impacts, paths and stability with further lags in the formula, against the companion form.

use faer::Mat;
use geolag::{Fit, Horizon};
use serde_json::json;

use crate::dense::{filter, identity, impact_parts, inverse};
use crate::maps::{Links, Panel, Process, assert_close};
use crate::{estimate, fit, says, spec_with};

fn example(map: &Links) -> Panel {
    Process { rho: 0.3, tau: 0.4, unit_effects: 1.0, ..Process::default() }.draw(map, 10, 1)
}

fn rows(fit: &Fit) -> Vec<(&str, Horizon)> {
    fit.impacts.iter().map(|row| (row.variable.as_str(), row.horizon)).collect()
}

#[test]
fn every_lag_of_y_and_of_x_counts() {
    let map = Links::nearest(5, 3, 2).with_islands(1);
    let (panel, w, n) = (example(&map), map.row_normalized().dense(), map.units);
    for (estimator, logdet, lags) in [("ml", "eigen", None), ("ml", "sparse", None), ("diff-gmm", "auto", Some("2:3"))]
    {
        let formula = "y ~ lag(x1, 2) + x1 + lag(y, 2) + diff(lag(y, 2))";
        let options = json!({"formula": formula, "model": "sdm", "dynamic": "both", "horizon": 4, "estimator": estimator, "logdet": logdet, "gmm_lags": lags});
        let got = fit(&panel, &map, &spec_with(&panel, &options));
        let pair = |own: &str, lagged: &str| estimate(&got, own) * identity(n) + estimate(&got, lagged) * &w;
        let of_term = |term: &str| pair(term, &format!("W*{term}"));
        let s = inverse(&filter(&w, estimate(&got, "rho")));
        let change = of_term("diff(lag(y,2))");
        let a = [pair("tau", "eta"), of_term("lag(y,2)") + &change, -change].map(|lag| &s * lag);
        let companion =
            Mat::from_fn(
                3 * n,
                3 * n,
                |row, at| if row < n { a[at / n][(row, at % n)] } else { f64::from(row == at + n) },
            );
        let largest = companion.eigenvalues().unwrap().iter().fold(0.0, |most, root| root.norm().max(most));
        assert_close(got.stability.as_ref().unwrap().largest_eigenvalue, largest, 1e-7, &options);
        assert_eq!(rows(&got), [("lag(x1,2)", Horizon::Short), ("x1", Horizon::Short), ("x1", Horizon::Long)]);
        let mut path: Vec<Mat<f64>> = Vec::new();
        for period in 0..400 {
            let push = of_term("x1") + f64::from(period >= 2) * of_term("lag(x1,2)");
            path.push(a.iter().zip(path.iter().rev()).fold(&s * push, |sum, (a, before)| sum + a * before));
        }
        for row in got.impact_path.iter().chain(&got.impacts[2..]) {
            let want = impact_parts(&path[row.period.unwrap_or(399)]);
            (0..3).for_each(|part| assert_close(crate::impact_parts(row)[0][part], want[part], 1e-6, row));
        }
        assert!(got.impact_path.len() == 5 && says(&got.impact_notes, "include those of lag(x1,2)"));
    }
}

#[test]
fn a_second_lag_can_leave_no_long_run() {
    let map = Links::queen(6);
    let mut panel = Process::default().draw(&map, 25, 1);
    (72..panel.y.len()).for_each(|cell| panel.y[cell] += 0.5 * panel.y[cell - 36] + 0.65 * panel.y[cell - 72]);
    let options = json!({"formula": "y ~ x1 + lag(y, 2)", "dynamic": "time", "approach": "direct"});
    let got = fit(&panel, &map, &spec_with(&panel, &options));
    assert!(estimate(&got, "tau") + estimate(&got, "rho") < 0.7 && got.stability.unwrap().largest_eigenvalue > 1.05);
    assert!(got.impacts[1].total.estimate.is_none() && says(&got.warnings, "long-run impacts do not exist"));
}

#[test]
fn a_lag_is_known_however_it_is_written_and_a_nonlinear_one_has_no_long_run() {
    let map = Links::queen(5);
    let panel = example(&map);
    let with = |formula: &str| fit(&panel, &map, &spec_with(&panel, &json!({"formula": formula, "dynamic": "time"})));
    let want = with("asinh(y) ~ exp(x1) + lag(exp(x1)) + lag(asinh(y), 2)");
    let got = with("asinh(y) ~ exp(x1) + exp(lag(x1)) + I(2 * asinh(lag(lag(y))))");
    assert_close(got.impacts[2].total.estimate.unwrap(), want.impacts[2].total.estimate.unwrap(), 1e-8, "estimate");
    assert_close(got.impacts[2].total.std_error.unwrap(), want.impacts[2].total.std_error.unwrap(), 1e-7, "error");
    let plain = with("y ~ x1 + lag(x1)");
    for formula in ["y ~ x1 + lag(x1 / 100)", "y ~ diff(x1) + x1", "y ~ x1 + I((x1 + lag(x1)) / 2)"] {
        let got = with(formula);
        assert_eq!(rows(&got)[2..], [("x1", Horizon::Long)]);
        assert_close(got.impacts[2].total.estimate.unwrap(), plain.impacts[2].total.estimate.unwrap(), 1e-8, formula);
    }
    assert!(says(&with("y ~ x1 + I(lag(x1)^2)").impact_notes, "a lag of x1 enters I(lag(x1)^2)"));
    let nonlinear = with("y ~ x1 + lag(y):x2");
    assert_eq!(rows(&nonlinear), [("x1", Horizon::Short), ("x1", Horizon::Long)]);
    assert!(nonlinear.stability.is_none() && nonlinear.impacts[1].total.estimate.is_none());
    assert!(says(&nonlinear.warnings, "lag(y):x2 other than as a sum"));
}

#[test]
fn a_correction_for_another_case_warns_and_names_the_one_that_suits() {
    let map = Links::queen(8);
    let all = [
        ([0.4, 0.3, 0.3], "corrected", Some("--approach cointegrated")),
        ([0.4, 0.3, 0.3], "transform", Some("--approach cointegrated")),
        ([0.4, 0.3, 0.3], "cointegrated", None),
        ([1.0, -0.3, 0.3], "corrected", Some("--approach unit-root")),
        ([1.0, -0.3, 0.3], "unit-root", None),
        ([0.4, 0.0, 0.3], "corrected", None),
        ([0.4, 0.0, 0.3], "unit-root", Some("--approach corrected")),
    ];
    for ([tau, eta, rho], approach, way_out) in all {
        let panel = Process { tau, eta, rho, unit_effects: 1.0, ..Process::default() }.draw(&map, 20, 1);
        let got = fit(&panel, &map, &spec_with(&panel, &json!({"dynamic": "both", "approach": approach})));
        let warning = got.warnings.iter().find(|warning| warning.contains("uncorrected estimates"));
        assert_eq!(warning.is_some(), way_out.is_some(), "{approach} at {tau}, {eta}: {warning:?}");
        assert!(warning.zip(way_out).is_none_or(|(warning, way_out)| warning.contains(way_out)), "{warning:?}");
    }
}
