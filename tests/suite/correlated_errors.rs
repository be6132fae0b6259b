//! `--se cluster`, `conley` and `driscoll-kraay`, and the tests of the residuals.

use faer::Mat;
use geolag::{Approach, Correlation, Fit, Fixed, Model, Series};
use rayon::prelude::*;
use serde_json::{Value, json};

use crate::dense::{beside, column, identity, inverse, least_squares, ones, trace};
use crate::maps::{Links, Noise, Process, assert_close};
use crate::real_panels::{PROCESS, Study};
use crate::static_models::stack;
use crate::{assert_refused, assert_same_fit, assert_std_errors, parameters, says, share, test};

fn distance(study: &Study, a: usize, b: usize) -> f64 {
    let [a, b] = [a, b].map(|cell| study.place(cell));
    (a[0] - b[0]).hypot(a[1] - b[1])
}

#[test]
fn least_squares_has_the_sandwich_of_each_kernel() {
    let study = Study::new(PROCESS, &Links::rook(6), 8, 0.1, 1);
    let cells = Vec::from_iter((0..288).filter(|&cell| !study.holes[cell]));
    let x = Mat::from_fn(cells.len(), 3, |row, at| if at == 0 { 1.0 } else { study.panel.x[at - 1][cells[row]] });
    let (_, e) = least_squares(&x, &Mat::from_fn(cells.len(), 1, |row, _| study.panel.y[cells[row]]));
    let bread = inverse(&(x.transpose() * &x));
    let same_state = |a: usize, b: usize| f64::from(study.state(a) == study.state(b));
    let same_period = |a: usize, b: usize| f64::from(a / 36 == b / 36);
    let conley = |a: usize, b: usize, near: f64| if a % 36 == b % 36 { 1.0 } else { same_period(a, b) * near };
    type Kernel<'a> = &'a dyn Fn(usize, usize) -> f64;
    let cases: [(Value, Kernel<'_>); 5] = [
        (json!({"se": "cluster", "cluster": ["state"]}), &|a, b| 4.0 / 3.0 * same_state(a, b)),
        (json!({"se": "cluster", "cluster": ["state,t"]}), &|a, b| {
            4.0 / 3.0 * same_state(a, b) + 8.0 / 7.0 * same_period(a, b)
                - 32.0 / 31.0 * same_state(a, b) * same_period(a, b)
        }),
        (json!({"se": "conley", "cutoff": 2.5}), &|a, b| conley(a, b, (1.0 - distance(&study, a, b) / 2.5).max(0.0))),
        (json!({"se": "conley", "cutoff": 1, "kernel": "uniform"}), &|a, b| {
            conley(a, b, f64::from(distance(&study, a, b) <= 1.0))
        }),
        (json!({"se": "driscoll-kraay", "se_lags": 2}), &|a, b| {
            (1.0 - (a / 36).abs_diff(b / 36) as f64 / 3.0).max(0.0)
        }),
    ];
    for (mut options, kernel) in cases {
        options.as_object_mut().unwrap().extend(
            [("model", "ols"), ("fixed", "none"), ("missing", "absent")].map(|(key, value)| (key.into(), value.into())),
        );
        let meat = Mat::from_fn(cells.len(), cells.len(), |a, b| kernel(cells[a], cells[b]) * e[(a, 0)] * e[(b, 0)]);
        assert_std_errors(&parameters(&study.fit(&options)).1, &(&bread * x.transpose() * meat * &x * &bread), 1e-9);
    }
}

#[test]
fn a_likelihood_adds_the_products_of_errors_that_the_kernel_leaves_out() {
    let map = Links::nearest(10, 4, 1);
    let study = Study::new(Process { unit_effects: 0.0, lambda: 0.3, ..PROCESS }, &map, 1, 0.0, 2);
    let (w, n) = (map.row_normalized().dense(), map.units);
    let stacked = stack(&study.panel, [&w, &w], Model::Sac, Fixed::None, Approach::Direct).0;
    let at = stacked.fit(1.0).0;
    let ([s, b], e, sigma2, bread) =
        (stacked.filters(&at[3..5]), stacked.profile(&at[3..5]).2, at[5], stacked.covariance(&at));
    // Each score is (l'e + e'A e) / sigma2, less its mean.
    let (x, g, zero) = (&b * &stacked.x, &w * inverse(&s), Mat::<f64>::zeros(n, n));
    let linear = beside(&[x.clone(), &g * &x * column(&at[..3]), Mat::zeros(n, 2)]);
    let quadratic = [zero.clone(), zero.clone(), zero, g, &w * inverse(&b), identity(n) / (2.0 * sigma2)];
    let changes = linear + beside(&quadratic.each_ref().map(|a| a * &e));
    let own = Mat::from_fn(n, 6, |i, p| changes[(i, p)] * e[(i, 0)] / sigma2 - quadratic[p][(i, i)]);
    let sandwich = |kernel: &dyn Fn(usize, usize) -> f64| {
        let pair = |p: usize, q: usize, i: usize, j: usize| {
            let shared = quadratic[p][(i, j)] * quadratic[q][(j, i)] * (e[(i, 0)] * e[(j, 0)] / sigma2).powi(2);
            kernel(i, j) * own[(i, p)] * own[(j, q)] + (1.0 - kernel(i, j)) * shared
        };
        &bread * Mat::from_fn(6, 6, |p, q| (0..n * n).map(|at| pair(p, q, at / n, at % n)).sum::<f64>()) * &bread
    };
    let conley = study.fit(&json!({"model": "sac", "se": "conley", "cutoff": 2.5}));
    assert_std_errors(&parameters(&conley).1, &sandwich(&|i, j| (1.0 - distance(&study, i, j) / 2.5).max(0.0)), 1e-5);
    let by_unit = study.fit(&json!({"model": "sac", "se": "cluster", "cluster": ["id"]}));
    assert_std_errors(&parameters(&by_unit).1, &(sandwich(&|i, j| f64::from(i == j)) * (100.0 / 99.0)), 1e-5);
}

#[test]
fn the_balanced_and_the_general_equation_have_the_same_sandwiches() {
    let study = Study::new(Process { tau: 0.3, time_effects: 0.0, ..PROCESS }, &Links::triangles(7, 1), 6, 0.0, 3);
    let kinds = [
        json!({"se": "cluster", "cluster": ["cx"]}),
        json!({"se": "conley", "cutoff": 2}),
        json!({"se": "driscoll-kraay"}),
    ];
    for (mut options, (key, value)) in kinds
        .iter()
        .flat_map(|kind| [("model", "sem"), ("model", "sdm"), ("dynamic", "both")].map(|model| (kind.clone(), model)))
    {
        options[key] = value.into();
        let balanced = study.fit(&options);
        options["case_weights"] = "1".into();
        assert_same_fit(&study.fit(&options), &balanced, 1e-4, 1e-3);
    }
}

#[test]
fn the_residual_that_an_error_filter_leaves_in_a_hole_belongs_to_its_unit() {
    let study = Study::new(Process { lambda: 0.5, ..PROCESS }, &Links::rook(6), 5, 0.15, 3);
    let std_errors = |mut options: Value| {
        options["model"] = "sem".into();
        options["missing"] = "unobserved".into();
        parameters(&study.fit(&options)).1
    };
    let pairs =
        std_errors(json!({"se": "cluster", "cluster": ["id"]})).into_iter().zip(std_errors(json!({"se": "robust"})));
    pairs.for_each(|(clustered, robust)| assert_close((clustered / robust).powi(2), 36.0 / 35.0, 2e-3, "by unit"));
}

#[test]
fn jarque_bera_holds_its_size_where_holes_leave_little() {
    let options = json!({"model": "slx", "missing": "unobserved", "absorb": ["state:t"], "tests": true});
    let fits = Vec::from_par_iter(
        (0..100)
            .into_par_iter()
            .map(|seed| Study::new(Process { rho: 0.0, ..PROCESS }, &Links::rook(7), 5, 0.22, seed).fit(&options)),
    );
    assert!(share(&fits, |fit| test(fit, "jarque_bera").p < 0.05) < 0.11);
}

#[test]
fn few_clusters_and_a_covariance_that_is_not_positive_definite_get_warnings() {
    let study = Study::new(PROCESS, &Links::rook(6), 4, 0.0, 4);
    let fit = study.fit(&json!({"model": "slx", "se": "cluster", "cluster": ["state"]}));
    assert!(
        says(&fit.warnings, "only 4 clusters") && says(&fit.warnings, "not positive definite"),
        "{:?}",
        fit.warnings
    );
    assert!(matches!(&fit.correlation, Some(Correlation::Clusters { counts, .. }) if counts == &[4]));
    assert_eq!(Fit::from_json(&fit.render(geolag::Format::Json)).unwrap().correlation, fit.correlation);
    assert!(fit.to_string().contains("clustered by state (4 clusters)"));
    assert!(says(&study.fit(&json!({"se": "conley", "cutoff": 0.1})).warnings, "no other within"));
    assert!(says(
        &study.fit(&json!({"se": "cluster", "cluster": ["cx:t"]})).warnings,
        "use up 25% of the observations"
    ));
    let cases: [(Value, &[&str]); 7] = [
        (json!({"se": "cluster"}), &["needs --cluster"]),
        (json!({"cluster": ["state"]}), &["--cluster is for --se cluster"]),
        (json!({"se": "cluster", "cluster": ["state,t,id"]}), &["one or two"]),
        (json!({"se": "cluster", "cluster": ["t"], "random": "unit"}), &["whole units"]),
        (json!({"se": "conley", "cutoff": -1}), &["--cutoff above 0"]),
        (json!({"se": "driscoll-kraay", "se_lags": 4}), &["only 4 periods"]),
        (json!({"se": "conley", "cutoff": 2, "estimator": "bayes"}), &["--se conley"]),
    ];
    cases.iter().for_each(|(options, words)| assert_refused(study.try_fit(options), words));
}

#[test]
fn the_tests_of_a_cross_section_are_the_textbook_ones() {
    let map = Links::nearest(8, 4, 1);
    let study = Study::new(Process { skewed: true, uneven: 1.0, lambda: 0.3, ..PROCESS }, &map, 1, 0.0, 5);
    let fit = study.fit(&json!({"tests": true}));
    let e = column(&Vec::from_iter(fit.series(Series::Residual).into_iter().flatten()));
    let moment = |order: i32| e.col(0).iter().map(|e| e.powi(order)).sum::<f64>() / 64.0;
    let skewness = moment(3) / moment(2).powf(1.5);
    let excess = moment(4) / moment(2).powi(2) - 3.0;
    assert_close(
        test(&fit, "jarque_bera").statistic,
        64.0 / 6.0 * (skewness.powi(2) + excess.powi(2) / 4.0),
        1e-7,
        "JB",
    );

    let squares = Mat::from_fn(64, 1, |row, _| e[(row, 0)].powi(2) - moment(2));
    let (_, rest) = least_squares(&beside(&[ones(64), column(&study.panel.x[0]), column(&study.panel.x[1])]), &squares);
    assert_close(
        test(&fit, "breusch_pagan").statistic,
        64.0 * (1.0 - rest.squared_norm_l2() / squares.squared_norm_l2()),
        1e-8,
        "BP",
    );

    // Anselin (1988), equation 8.20.
    let w = map.row_normalized().dense();
    let rho = fit.coefficient("rho").unwrap();
    let g = &w * inverse(&(identity(64) - rho.estimate * &w));
    let [own, cross] = [&w, &g].map(|other| trace(&((&w + w.transpose()) * other)));
    let want = ((e.transpose() * &w * &e)[(0, 0)] / moment(2)).powi(2) / (own - (cross * rho.std_error).powi(2));
    assert_close(test(&fit, "lm_error_residuals").statistic, want, 1e-6, "LM");
    assert!(says(&fit.notes, "jarque_bera rejects") && fit.to_string().contains("--se qml"));
}

#[test]
fn pesarans_test_sums_over_the_periods_that_each_pair_shares() {
    for missing in [0.0, 0.25] {
        let study = Study::new(PROCESS, &Links::rook(5), 7, missing, 6);
        let fit = study.fit(&json!({"model": "ols", "missing": "absent", "tests": true}));
        let mut residuals = fit.series(Series::Residual).into_iter();
        let e = Vec::from_iter(study.holes.iter().map(|&hole| if hole { None } else { residuals.next().unwrap() }));
        let mut terms = Vec::new();
        for (i, j) in (0..25).flat_map(|i| (0..i).map(move |j| (i, j))) {
            let (a, b): (Vec<f64>, Vec<f64>) = (0..7).filter_map(|t| e[t * 25 + i].zip(e[t * 25 + j])).unzip();
            if a.len() > 1 {
                let [a, b] = [a, b].map(|own| least_squares(&ones(own.len()), &column(&own)).1);
                terms.push((a.nrows() as f64).sqrt() * (a.transpose() * &b)[(0, 0)] / a.norm_l2() / b.norm_l2());
            }
        }
        assert_close(
            test(&fit, "pesaran_cd").statistic,
            terms.iter().sum::<f64>() / (terms.len() as f64).sqrt(),
            1e-9,
            missing,
        );
        assert!(says(&fit.notes, "pesaran_cd rejects"));
    }
}

#[test]
fn the_tests_of_a_short_panel_hold_their_size_and_serial_correlation_is_found() {
    const NAMES: [&str; 5] = ["lm_error_residuals", "breusch_pagan", "jarque_bera", "pesaran_cd", "serial"];
    let map = Links::rook(7);
    for (tau, options) in [(0.0, json!({"tests": true})), (0.4, json!({"tests": true, "dynamic": "time"}))] {
        let process = Process { tau, theta: 0.0, time_effects: 0.0, ..PROCESS };
        let fits = |persistence: f64, count: u64| {
            let one = |seed: u64| {
                let mut study = Study::new(process, &map, if tau == 0.0 { 4 } else { 8 }, 0.0, seed);
                // A trend of each unit's own is an error that is correlated over time.
                let trends = Noise::new(seed + 1000).normal(49);
                study
                    .panel
                    .y
                    .iter_mut()
                    .enumerate()
                    .for_each(|(cell, y)| *y += persistence * (cell / 49) as f64 * trends[cell % 49]);
                study.fit(&options)
            };
            Vec::from_par_iter((0..count).into_par_iter().map(one))
        };
        let under_null = fits(0.0, 120);
        for name in NAMES {
            let size = share(&under_null, |fit| test(fit, name).p < 0.05);
            assert!(size < 0.12, "{name} rejects {size} under {options}");
        }
        assert!(tau != 0.0 || share(&fits(1.0, 10), |fit| says(&fit.notes, "serial rejects")) > 0.8);
    }
}
