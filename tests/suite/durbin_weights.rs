//! Another W for W X, against dense inverses.

use faer::Mat;
use geolag::{Estimation, Fit, Horizon, Impact};
use serde_json::{Value, json};

use crate::dense::{Stacked, beside, column, delta, filter, identity, impact_parts, inverse, ones};
use crate::maps::{Links, Panel, Process, assert_close};
use crate::{assert_refused, assert_same_fit, assert_std_errors, estimate, fit, names, says, spec_with, test};

fn try_fit(panel: &Panel, w: &Links, v: &Links, options: &Value) -> geolag::Result<Fit> {
    let spec = spec_with(panel, options);
    Estimation::new(&panel.table(), &spec).weights(&w.weights()).durbin_weights(&v.weights()).run()
}

/// Data in which x1 spills over through `v`.
fn draw(process: Process, w: &Links, v: &Links, periods: usize) -> Panel {
    let mut panel = process.draw(w, periods, 1);
    for (y, x) in panel.y.chunks_mut(w.units).zip(panel.x[0].chunks(w.units)) {
        let spilled = w.row_normalized().solve(process.rho, &v.row_normalized().times(x));
        y.iter_mut().zip(spilled).for_each(|(y, spilled)| *y += spilled);
    }
    panel
}

/// beta I + theta V, at the estimates.
fn slopes(got: &Fit, name: &str, v: &Mat<f64>) -> Mat<f64> {
    estimate(got, name) * identity(v.nrows()) + estimate(got, &format!("W*{name}")) * v
}

#[track_caller]
fn assert_impact(row: &Impact, partials: &Mat<f64>, tolerance: f64) {
    let want = impact_parts(partials);
    (0..3).for_each(|part| assert_close(crate::impact_parts(row)[0][part], want[part], tolerance, row));
}

#[test]
fn the_fit_and_its_impacts_are_those_of_the_dense_formulas() {
    let v = Links::nearest(6, 7, 3).weighted().with_islands(1);
    for map in [Links::queen(6).with_islands(1), Links::nearest(6, 3, 2).with_islands(1)] {
        let panel = draw(Process { rho: 0.5, ..Process::default() }, &map, &v, 1);
        let [w, v_dense] = [&map, &v].map(|links| links.row_normalized().dense());
        let x = beside(&[column(&panel.x[0]), column(&panel.x[1])]);
        let x = beside(&[ones(map.units), x.clone(), &v_dense * &x]);
        let dense = Stacked { y: column(&panel.y), x, w: Some(w.clone()), m: None };
        let (want, _) = dense.fit(1.0);
        let covariance = dense.covariance(&want);
        let got = try_fit(&panel, &map, &v, &json!({"model": "sdm"})).unwrap();
        assert_eq!(names(&got), ["intercept", "x1", "x2", "W*x1", "W*x2", "rho"]);
        let (estimates, std_errors) = crate::parameters(&got);
        (0..6).for_each(|at| assert_close(estimates[at], want[at], 1e-6, at));
        assert_std_errors(&std_errors, &covariance, 1e-5);
        let partials = |at: &[f64]| inverse(&filter(&w, at[5])) * (at[1] * identity(map.units) + at[3] * &v_dense);
        assert_impact(&got.impacts[0], &partials(&estimates), 1e-9);
        for part in 0..3 {
            let std_error = delta(|at| impact_parts(&partials(at))[part], &want, &covariance);
            assert_close(crate::impact_parts(&got.impacts[0])[1][part] / std_error, 1.0, 1e-4, part);
        }
        assert_eq!(got.numerics.error_in_se, 0.0);
    }
}

#[test]
fn every_estimator_takes_the_lags_as_it_would_columns_of_the_data() {
    let (map, v) = (Links::queen(7), Links::nearest(7, 4, 5));
    let panel = draw(Process { rho: 0.4, lambda: 0.2, unit_effects: 1.0, ..Process::default() }, &map, &v, 4);
    let [w, v_dense] = [&map, &v].map(|links| links.row_normalized().dense());
    let lag = |x: &Vec<f64>| Vec::from_iter(x.chunks(map.units).flat_map(|period| v.row_normalized().times(period)));
    let table =
        panel.table().with_numbers("v1", lag(&panel.x[0])).unwrap().with_numbers("v2", lag(&panel.x[1])).unwrap();
    let cases = [
        (json!({"model": "slx"}), "ols"),
        (json!({"model": "sdem", "fixed": "both"}), "sem"),
        (json!({"model": "gns", "se": "robust"}), "sac"),
        (json!({"model": "sdm", "random": "unit"}), "sar"),
        (json!({"model": "sdem", "random": "unit"}), "sem"),
        (json!({"model": "sdm", "random": "spatial"}), "sar"),
        (json!({"model": "sdm", "group": "id"}), "sar"),
        (json!({"model": "sdm", "estimator": "iv"}), "sar"),
        (json!({"model": "gns", "estimator": "gm"}), "sac"),
    ];
    for (options, plain) in cases {
        let got = try_fit(&panel, &map, &v, &options).unwrap();
        let mut spec = spec_with(&panel, &options);
        (spec.formula, spec.model) = ("y ~ x1 + x2 + v1 + v2".into(), crate::options(json!(plain)));
        assert_same_fit(&got, &Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap(), 1e-4, 1e-4);
        let rho = got.coefficient("rho").map_or(0.0, |row| row.estimate);
        assert_impact(&got.impacts[0], &(inverse(&filter(&w, rho)) * slopes(&got, "x1", &v_dense)), 1e-8);
    }
    // With W itself as the other W, the posterior of the impacts is the ordinary one.
    let options = json!({"model": "sdm", "estimator": "bayes", "draws": 100});
    let got = try_fit(&panel, &map, &map, &options).unwrap();
    let want = fit(&panel, &map, &spec_with(&panel, &options));
    assert_close(got.impacts[0].direct.estimate.unwrap(), want.impacts[0].direct.estimate.unwrap(), 1e-6, "bayes");
    let got = try_fit(&panel, &map, &v, &options).unwrap();
    assert_close(estimate(&got, "W*x1"), 1.0, 3.0 * got.coefficient("W*x1").unwrap().std_error, "theta");
}

/// These draws come so near an end of the range, or so far below -1, that no series reaches them.
#[test]
fn the_same_w_twice_gives_the_ordinary_intervals_right_up_to_the_ends_of_the_range() {
    for (map, rho) in [(Links::nearest(5, 6, 2), 0.93), (Links::nearest(5, 6, 2), -1.2), (Links::queen(4), 0.97)] {
        let panel = Process { rho, theta: 0.5, ..Process::default() }.draw(&map, 1, 2);
        let options = json!({"model": "sdm", "impact_errors": "draws"});
        let got = try_fit(&panel, &map, &map, &options).unwrap();
        let want = fit(&panel, &map, &spec_with(&panel, &options));
        for (got, want) in
            [(got.impacts[0].direct, want.impacts[0].direct), (got.impacts[0].total, want.impacts[0].total)]
        {
            let pairs = [
                (got.estimate, want.estimate),
                (got.std_error, want.std_error),
                (got.low, want.low),
                (got.high, want.high),
            ];
            pairs.into_iter().for_each(|(got, want)| assert_close(got.unwrap() / want.unwrap(), 1.0, 1e-6, rho));
        }
    }
}

/// On a wide W, rho is so uncertain that an interval ends among the draws that are beyond the series.
#[test]
fn a_wide_w_twice_gives_the_ordinary_intervals() {
    let gap = |a: usize, b: usize| a.abs_diff(b) as f64;
    let weight = |from: usize, to: usize| 1.0 / gap(from / 17, to / 17).hypot(gap(from % 17, to % 17));
    let pairs = (0..289).flat_map(|from| (0..289).filter(move |&to| to != from).map(move |to| (from, to)));
    let map = Links { units: 289, links: pairs.map(|(from, to)| (from, to, weight(from, to))).collect() };
    // The first sample that has such draws, and in which no probes blur the comparison.
    let with_far_draws = |seed: u64| {
        let panel = Process { rho: 0.9, theta: 2.0, ..Process::default() }.draw(&map, 1, seed);
        let options = json!({"model": "sdm", "level": 0.996});
        let want = fit(&panel, &map, &spec_with(&panel, &options));
        let is_far = estimate(&want, "rho") < 0.8 && want.impacts[0].total.high? > 300.0;
        let got = is_far.then(|| try_fit(&panel, &map, &map, &options).unwrap())?;
        (got.numerics.error_in_se == 0.0).then(|| [got, want].map(|mut fit| fit.impacts.remove(0)))
    };
    let [got, want] = (1..100).find_map(with_far_draws).expect("no sample has draws beside the pole");
    for (got, want) in [(got.direct, want.direct), (got.total, want.total)] {
        assert_close(got.estimate.unwrap() / want.estimate.unwrap(), 1.0, 1e-5, "estimate");
        assert_close(got.high.unwrap() / want.high.unwrap(), 1.0, 1e-3, "upper end");
    }
}

#[test]
fn probes_are_as_accurate_as_they_say() {
    let v = Links::rook(32).weighted();
    for map in [Links::queen(32), Links::nearest(32, 5, 1)] {
        let panel = draw(Process { rho: 0.6, unit_effects: 1.0, ..Process::default() }, &map, &v, 3);
        let [w, v_dense] = [&map, &v].map(|links| links.row_normalized().dense());
        for seed in 1..=2 {
            let got =
                try_fit(&panel, &map, &v, &json!({"model": "sdm", "logdet": "barry-pace", "seed": seed})).unwrap();
            let want = impact_parts(&(inverse(&filter(&w, estimate(&got, "rho"))) * slopes(&got, "x1", &v_dense)));
            let [estimates, std_errors] = crate::impact_parts(&got.impacts[0]);
            let error = got.numerics.error_in_se;
            assert!(error > 0.0 && error <= 0.01, "{error}");
            assert_close(estimates[0], want[0], 3.0 * error * std_errors[0], "direct");
            assert_close(estimates[2], want[2], 1e-3 * std_errors[2], "total");
        }
    }
}

#[test]
fn a_dynamic_model_carries_the_spillover_on_through_its_own_w() {
    let (map, v) = (Links::nearest(5, 3, 2).with_islands(1), Links::queen(5).with_islands(1));
    let panel = draw(Process { rho: 0.3, tau: 0.4, unit_effects: 1.0, ..Process::default() }, &map, &v, 10);
    let [w, v_dense] = [&map, &v].map(|links| links.row_normalized().dense());
    let got =
        try_fit(&panel, &map, &v, &json!({"model": "sdm", "dynamic": "both", "horizon": 3, "ecm": true})).unwrap();
    let s = inverse(&filter(&w, estimate(&got, "rho")));
    let carried = &s * (estimate(&got, "tau") * identity(map.units) + estimate(&got, "eta") * &w);
    let push = &s * slopes(&got, "x1", &v_dense);
    let path =
        Vec::from_iter(std::iter::successors(Some(push.clone()), |before| Some(&push + &carried * before)).take(200));
    let rows = Vec::from_iter(got.impacts.iter().chain(&got.impact_path).filter(|row| row.variable == "x1"));
    assert_eq!(rows.len(), 6);
    for row in rows {
        assert_impact(row, &path[row.period.unwrap_or(if row.horizon == Horizon::Long { 199 } else { 0 })], 1e-7);
    }
    assert_impact(&got.error_correction.unwrap().convergence, &(carried - identity(map.units)), 1e-8);
}

#[test]
fn what_assumes_one_w_is_left_out_or_refused() {
    let (map, v) = (Links::queen(5), Links::nearest(5, 3, 1).weighted());
    let panel = draw(Process { rho: 0.3, ..Process::default() }, &map, &v, 5);
    let attempt = |options: Value| try_fit(&panel, &map, &v, &options);
    let got = attempt(json!({"model": "sdm", "tests": true})).unwrap();
    assert!(test(&got, "lr_sdm_vs_sar").p < 0.01 && test(&got, "wald_sdm_vs_sar").p < 0.01);
    assert!(got.tests.iter().all(|test| !test.name.ends_with("vs_sem")) && says(&got.warnings, "against sem"));
    assert!(says(&attempt(json!({"model": "slx"})).unwrap().notes, "-w is not used"));
    let level = attempt(json!({"model": "sdm", "fixed": "none", "normalize": "spectral", "lag_intercept": true}));
    assert_eq!(names(&level.unwrap())[3..5], ["W*intercept", "W2*intercept"]);
    assert_refused(attempt(json!({"model": "sar"})), &["--durbin-weights", "sar lacks"]);
    for options in [json!({"model": "sdm", "estimator": "diff-gmm"}), json!({"model": "sdem", "dynamic": "time"})] {
        assert_refused(attempt(options), &["--durbin-weights"]);
    }
    assert_refused(attempt(json!({"model": "sdm", "dynamic": "time", "formula": "y ~ x1 + lag(y, 2)"})), &["lag(y,2)"]);
}
