//! `--approach recentred`, against its estimating equation with dense matrices.

use faer::Mat;
use geolag::{Approach, Estimation, Fixed, Model};
use rayon::prelude::*;
use serde_json::json;

use crate::dense::{
    Stacked, assert_peak, beside, column, contrasts, filter, identity, inverse, least_squares, logdet, ones, trace,
};
use crate::maps::{Links, Process, assert_close};
use crate::static_models::{PROCESS, stack};
use crate::{assert_refused, assert_same_fit, coverage, estimate, fit, replicate, spec_with, test, try_fit};

/// The recentred scores at some slopes and spatial parameters, sigma2, and the variance of all scores.
fn equation(stacked: &Stacked, slopes: usize, at: &[f64]) -> (Mat<f64>, f64, Mat<f64>) {
    let size = stacked.y.nrows();
    let [s, b] = stacked.filters(&at[slopes..]);
    let (x, dummies) = stacked.x.split_at_col(slopes);
    let q = least_squares(&(&b * dummies), &identity(size)).1;
    let e = &q * &b * (&s * &stacked.y - x * column(&at[..slopes]));
    let sigma2 = e.squared_norm_l2() / trace(&q);
    // Each score is z'e / sigma2 less tr A, where z = l + A'e at the true parameters.
    let zero = Mat::<f64>::zeros(size, size);
    let mut parts: Vec<[Mat<f64>; 3]> =
        (0..slopes).map(|k| &b * x.get(.., k..k + 1)).map(|z| [z.clone(), &q * z, zero.clone()]).collect();
    if let Some(w) = &stacked.w {
        let a = &q * &b * w * inverse(&s) * inverse(&b);
        let z = &b * w * &stacked.y;
        parts.push([z.clone(), &q * z - &a * &e, a]);
    }
    if let Some(m) = &stacked.m {
        let a = &q * m * inverse(&b) * &q;
        parts.push([&a * &e, Mat::zeros(size, 1), a]);
    }
    parts.push([0.5 * &e, Mat::zeros(size, 1), 0.5 * &q]);
    let inner = |left: &Mat<f64>, right: &Mat<f64>| trace(&(left.transpose() * right));
    let scores = Mat::from_fn(parts.len(), 1, |p, _| inner(&parts[p][0], &e) / sigma2 - trace(&parts[p][2]));
    let variance = Mat::from_fn(parts.len(), parts.len(), |p, r| {
        let ([_, l, a], [_, k, c]) = (&parts[p], &parts[r]);
        inner(l, k) / sigma2 + inner(a, &(c + c.transpose()))
    });
    (scores, sigma2, variance)
}

#[test]
fn the_estimates_solve_the_estimating_equation() {
    let islands = Links::nearest(5, 3, 1).with_islands(2);
    let uneven = Links::triangles(5, 1).weighted().with_islands(2);
    let radius = uneven.dense().eigenvalues().unwrap().iter().fold(0.0, |most, value| value.norm().max(most));
    let panel = Process { time_effects: 2.0, ..PROCESS }.draw(&islands, 3, 5);
    let maps = [
        ("row", [&islands, &islands], [0, 1].map(|_| islands.row_normalized().dense())),
        ("row", [&islands, &uneven], [islands.row_normalized().dense(), uneven.row_normalized().dense()]),
        ("spectral", [&uneven, &uneven], [0, 1].map(|_| uneven.dense() / radius)),
    ];
    let models = [Model::Sar, Model::Sem, Model::Sac, Model::Sdm];
    let cases: Vec<_> = maps.iter().flat_map(|map| models.map(|model| (map, model))).collect();
    cases.par_iter().for_each(|((normalize, links, [w, m]), model)| {
        for (fixed, logdet) in [(Fixed::Time, "eigen"), (Fixed::Both, "sparse")] {
            let options = json!({"model": model, "fixed": fixed, "normalize": normalize, "logdet": logdet});
            let spec = spec_with(&panel, &options);
            let (stacked, slopes) = stack(&panel, [w, m], *model, fixed, Approach::Direct);
            let (table, weights) = (panel.table(), links.map(Links::weights));
            let mut estimation = Estimation::new(&table, &spec).weights(&weights[0]);
            if stacked.m.is_some() && w != m {
                estimation = estimation.error_weights(&weights[1]);
            }
            let got = estimation.run().unwrap();
            assert_eq!(got.approach, Approach::Recentred);
            let at: Vec<f64> = got.coefficients.iter().map(|row| row.estimate).collect();
            let (scores, sigma2, variance) = equation(&stacked, slopes, &at);
            let covariance = inverse(&variance);
            assert_close((scores.transpose() * &covariance * &scores)[(0, 0)].sqrt(), 0.0, 1e-6, &options);
            assert_close(got.sigma2, sigma2, 1e-9, &options);
            // The two differ in terms of relative size 1/N.
            crate::assert_std_errors(&crate::parameters(&got).1, &covariance, 0.01);
            assert_close(got.comparison.unwrap().log_likelihood, stacked.fit(1.0).1, 1e-6, &options);
        }
    });
}

#[test]
fn with_equal_row_sums_it_is_the_transformation() {
    let map = Links::nearest(6, 3, 1);
    let panel = PROCESS.draw(&map, 3, 1);
    for model in crate::MODELS {
        let [got, want] = ["recentred", "transform"].map(|approach| {
            fit(&panel, &map, &spec_with(&panel, &json!({"model": model, "fixed": "both", "approach": approach})))
        });
        assert_same_fit(&got, &want, 1e-9, 1e-9);
    }
    let dynamic = spec_with(&panel, &json!({"dynamic": "time", "approach": "recentred"}));
    assert_refused(try_fit(&panel, &map, &dynamic), &["fixed-t"]);
}

#[test]
fn a_likelihood_ratio_counts_what_the_effects_leave() {
    let map = Links::triangles(5, 1).weighted().with_islands(1);
    let given = map.dense();
    let w = &given / given.eigenvalues().unwrap().iter().fold(0.0, |most, value| value.norm().max(most));
    let panel = PROCESS.draw(&map, 3, 2);
    let got = fit(
        &panel,
        &map,
        &spec_with(&panel, &json!({"model": "sdm", "fixed": "both", "normalize": "spectral", "tests": true})),
    );
    // The function whose slope is the recentred score: each period's Jacobian loses 1' ln(I - rho W) 1 / N.
    let eigen = w.self_adjoint_eigen(faer::Side::Lower).unwrap();
    let removed =
        |rho: f64| (0..26).map(|at| eigen.U().col(at).sum().powi(2) * (1.0 - rho * eigen.S()[at]).ln()).sum::<f64>();
    let [larger, smaller] = [Model::Sdm, Model::Sar].map(|model| {
        let stacked = stack(&panel, [&w, &w], model, Fixed::Both, Approach::Direct).0;
        let objective = |at: &[f64]| {
            -25.0 * stacked.profile(at).2.squared_norm_l2().ln()
                + 2.0 * (logdet(&filter(&w, at[0])) - removed(at[0]) / 26.0)
        };
        objective(&crate::dense::maximize(objective, vec![vec![0.3]]))
    });
    assert_close(test(&got, "lr_sdm_vs_sar").statistic, 2.0 * (larger - smaller), 1e-5, "the statistic");
}

#[test]
fn beside_random_effects_it_is_the_likelihood_of_what_the_time_dummies_leave() {
    let map = Links::triangles(4, 1);
    let w = identity(4).kron(map.row_normalized().dense());
    let panel = Process { unit_effects: 1.0, ..PROCESS }.draw(&map, 4, 3);
    let basis = beside(&[identity(4).kron(contrasts(16)), ones(64) / 8.0]);
    let x = beside(&[ones(64), column(&panel.x[0]), column(&panel.x[1])]);
    for random in ["unit", "kkp"] {
        let options = json!({"model": "sac", "random": random, "fixed": "time", "approach": "recentred"});
        let got = fit(&panel, &map, &spec_with(&panel, &options));
        let likelihood = |at: &[f64]| {
            let [s, b] = [at[3], at[4]].map(|value| inverse(&filter(&w, value)));
            let effects = at[6] * (ones(4) * ones(4).transpose()).kron(identity(16));
            let errors =
                at[5] * &b * b.transpose() + if random == "kkp" { &b * effects * b.transpose() } else { effects };
            let left = basis.transpose() * s;
            let moments = (&left * &x * column(&at[..3]), &left * errors * left.transpose());
            crate::dense::gaussian(&(basis.transpose() * column(&panel.y)), moments)
        };
        let at = crate::parameters(&got).0;
        assert_peak(likelihood, &at, Some(likelihood(&at)));
    }
}

#[test]
fn two_ws_and_several_equations_are_recentred_too() {
    let maps = [Links::triangles(5, 1).with_islands(2), Links::nearest(5, 3, 2).with_islands(2)];
    let panel = PROCESS.draw(&maps[0], 3, 1);
    let spec = spec_with(&panel, &json!({"fixed": "both"}));
    let (table, weights) = (panel.table(), maps.each_ref().map(Links::weights));
    let got = Estimation::new(&table, &spec).weights(&weights[0]).second_weights(&weights[1]).run().unwrap();
    let [w, w2] = maps.each_ref().map(|map| identity(3).kron(map.row_normalized().dense()));
    let within = contrasts(3).kron(contrasts(27));
    let q = &within * within.transpose();
    let s = identity(81) - estimate(&got, "rho") * &w - estimate(&got, "rho2") * &w2;
    let y = column(&panel.y);
    let e = &q * (&s * &y - estimate(&got, "x1") * column(&panel.x[0]) - estimate(&got, "x2") * column(&panel.x[1]));
    assert_close(got.sigma2, e.squared_norm_l2() / 52.0, 1e-9, "sigma2");
    for w in [&w, &w2] {
        assert_close((e.transpose() * w * &y)[(0, 0)] / got.sigma2, trace(&(&q * w * inverse(&s))), 1e-4, "a score");
    }
    let system = spec_with(&panel, &json!({"fixed": "both", "formula": "", "equations": ["y ~ x1", "x2 ~ x1"]}));
    assert_eq!(fit(&panel, &maps[0], &system).approach, Approach::Recentred);
}

#[test]
fn intervals_cover_with_two_periods() {
    let process = Process { lambda: 0.5, unit_effects: 1.0, time_effects: 1.0, ..Process::default() };
    let fits = replicate(process, &Links::triangles(11, 1).with_islands(3), 2, 400, Model::Sem, |spec| {
        spec.fixed = Some(Fixed::Both)
    });
    for (name, truth) in [("lambda", 0.5), ("x1", 1.0)] {
        assert_close(coverage(&fits, name, truth), 0.95, 0.035, name);
    }
}
