//! `--se qml` and `--se robust`: against dense formulas in a cross-section, and by simulation in panels.

use faer::Mat;
use geolag::{Approach, Dynamic, Fit, Fixed, Model, Random, StdErrors};

use crate::dense::{column, identity, inverse};
use crate::maps::{Links, Process, assert_close};
use crate::refusals::Change;
use crate::static_models::{PROCESS, stack};
use crate::{coverage, fit, replicate};

#[test]
fn cross_sections_match_the_variance_of_linear_and_quadratic_forms() {
    let map = Links::nearest(9, 4, 1).with_hub().with_islands(2);
    let (panel, w, n) =
        (Process { skewed: true, uneven: 1.0, ..PROCESS }.draw(&map, 1, 1), map.row_normalized().dense(), map.units);
    let stacked = stack(&panel, [&w, &w], Model::Sac, Fixed::None, Approach::Direct).0;
    let at = stacked.fit(1.0).0;
    let ([s, b], e, sigma2, bread) =
        (stacked.filters(&at[3..5]), stacked.profile(&at[3..5]).2, at[5], stacked.covariance(&at));
    // Each score is (l'e + e'A e) / sigma2, less its mean.
    let (x, g, zero) = (&b * &stacked.x, &w * inverse(&s), Mat::<f64>::zeros(n, n));
    let mut linear: Vec<Mat<f64>> = (0..3).map(|at| x.get(.., at..at + 1).to_owned()).collect();
    linear.extend([&g * &x * column(&at[..3]), Mat::zeros(n, 1), Mat::zeros(n, 1)]);
    let quadratic = [zero.clone(), zero.clone(), zero, g, &w * inverse(&b), identity(n) / (2.0 * sigma2)];
    let moment = |order: i32| e.col(0).iter().map(|e| e.powi(order)).sum::<f64>() / n as f64;
    let extra = Mat::from_fn(6, 6, |p, q| {
        let (a, b) = (&quadratic[p], &quadratic[q]);
        let term = |i: usize| {
            moment(3) * (linear[p][(i, 0)] * b[(i, i)] + linear[q][(i, 0)] * a[(i, i)])
                + (moment(4) - 3.0 * sigma2 * sigma2) * a[(i, i)] * b[(i, i)]
        };
        (0..n).map(term).sum::<f64>() / (sigma2 * sigma2)
    });
    let regressors: Vec<Mat<f64>> = linear.iter().zip(&quadratic).map(|(l, a)| l + a * &e).collect();
    let own = Mat::from_fn(n, 6, |i, p| regressors[p][(i, 0)] * e[(i, 0)] / sigma2 - quadratic[p][(i, i)]);
    let between = Mat::from_fn(6, 6, |p, q| {
        let others = (0..n).flat_map(|i| (0..n).filter(move |&j| j != i).map(move |j| (i, j)));
        others
            .map(|(i, j)| quadratic[p][(i, j)] * quadratic[q][(j, i)] * (e[(i, 0)] * e[(j, 0)] / sigma2).powi(2))
            .sum::<f64>()
    });
    for (se, want) in [
        (StdErrors::Qml, &bread + &bread * extra * &bread),
        (StdErrors::Robust, &bread * (own.transpose() * &own + between) * &bread),
    ] {
        let mut spec = panel.spec(Model::Sac);
        spec.se = Some(se);
        let got = fit(&panel, &map, &spec);
        got.coefficients
            .iter()
            .enumerate()
            .for_each(|(at, row)| assert_close(row.std_error / want[(at, at)].sqrt(), 1.0, 1e-5, (se, &row.name)));
        assert_eq!(
            got.warnings.iter().any(|warning| warning.contains("heteroskedasticity can bias")),
            se == StdErrors::Robust
        );
    }
}

/// A panel whose errors, and x1, persist within units.
fn persistent(map: &Links, periods: usize, seed: u64) -> crate::maps::Panel {
    let w = map.row_normalized();
    let mut noise = crate::maps::Noise::new(seed);
    let [own_error, own_x] = [0, 1].map(|_| noise.normal(map.units));
    let mut panel = Process { lambda: 0.5, ..Process::default() }.draw(map, periods, 1000 + seed);
    let lasting = w.solve(0.5, &own_error);
    for cell in 0..panel.y.len() {
        panel.x[0][cell] += 2.0 * own_x[cell % map.units];
        panel.y[cell] += 2.0 * (own_x[cell % map.units] + lasting[cell % map.units]);
    }
    panel
}

#[test]
fn a_pooled_panel_is_clustered_by_unit_under_every_estimator() {
    let map = Links::nearest(6, 3, 1).with_islands(1);
    let (panel, w, n) = (persistent(&map, 4, 1), map.row_normalized().dense(), map.units);
    let of_units = crate::dense::ones(4).kron(identity(n));
    let by_unit = |z: &Mat<f64>, e: &Mat<f64>| {
        of_units.transpose() * Mat::from_fn(4 * n, z.ncols(), |row, at| z[(row, at)] * e[(row, 0)])
    };
    let robust = |options| {
        let mut spec = crate::spec_with(&panel, &options);
        (spec.fixed, spec.se) = (Some(Fixed::None), Some(StdErrors::Robust));
        fit(&panel, &map, &spec)
    };
    let stacked = stack(&panel, [&w, &w], Model::Sem, Fixed::None, Approach::Direct).0;
    let at = stacked.fit(1.0).0;
    let (b, e, sigma2) = (&stacked.filters(&at[3..4])[1], stacked.profile(&at[3..4]).2, at[4]);
    let h = &w * inverse(&crate::dense::filter(&w, at[3]));
    let regressors = crate::dense::beside(&[b * &stacked.x, identity(4).kron(&h) * &e, &e / (2.0 * sigma2)]);
    let means = Mat::from_fn(n, 5, |i, p| [0.0, 0.0, 0.0, 4.0 * h[(i, i)], 2.0 / sigma2][p]);
    let own = by_unit(&regressors, &e) / sigma2 - means;
    let mut variance = own.transpose() * &own;
    for (i, j) in (0..n).flat_map(|i| (0..n).filter(move |&j| j != i).map(move |j| (i, j))) {
        let product: f64 = (0..4).map(|t| e[(t * n + i, 0)] * e[(t * n + j, 0)]).sum();
        variance[(3, 3)] += h[(i, j)] * h[(j, i)] * (product / sigma2).powi(2);
    }
    let bread = stacked.covariance(&at);
    let got = robust(serde_json::json!({"model": "sem"}));
    crate::assert_std_errors(&crate::parameters(&got).1, &(&bread * variance * &bread), 1e-5);
    assert!(!crate::says(&got.warnings, "--estimator iv") && got.to_string().contains("clustered by unit"));

    let w = identity(4).kron(&w);
    let lagged = &w * stacked.x.get(.., 1..);
    let x = crate::dense::beside(&[stacked.x.clone(), &w * &stacked.y]);
    let fitted =
        &x - crate::dense::least_squares(&crate::dense::beside(&[stacked.x.clone(), &w * &lagged, lagged]), &x).1;
    let bread = inverse(&(fitted.transpose() * &fitted));
    let own = by_unit(&fitted, &(&stacked.y - &x * &bread * fitted.transpose() * &stacked.y));
    let got = robust(serde_json::json!({"estimator": "iv"}));
    crate::assert_std_errors(&crate::parameters(&got).1, &(&bread * own.transpose() * own * &bread), 1e-8);
}

#[test]
fn robust_errors_hold_when_errors_persist() {
    use rayon::prelude::*;
    // Large enough that probes share their units.
    let map = Links::queen(17);
    let one = |seed| {
        let panel = persistent(&map, 4, seed);
        let options = serde_json::json!({"model": "sem", "fixed": "none", "se": "robust", "draws": 2});
        fit(&panel, &map, &crate::spec_with(&panel, &options))
    };
    assert_calibrated(&(0..200).into_par_iter().map(one).collect::<Vec<Fit>>());
}

/// The root mean square standard error over the standard deviation of the estimates.
pub fn calibration(rows: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
    let count = rows.clone().count() as f64;
    let mean = rows.clone().map(|row| row.0).sum::<f64>() / count;
    (rows.clone().map(|row| row.1 * row.1).sum::<f64>() / rows.map(|row| (row.0 - mean).powi(2)).sum::<f64>()).sqrt()
}

fn assert_calibrated(fits: &[Fit]) {
    for (at, row) in fits[0].coefficients.iter().enumerate() {
        let rows = fits.iter().map(|fit| (fit.coefficients[at].estimate, fit.coefficients[at].std_error));
        assert_close(calibration(rows), 1.0, 0.14, (fits[0].se, fits[0].approach, &row.name));
    }
}

fn simulate(process: Process, se: StdErrors, change: Change) -> Vec<Fit> {
    // A dynamic panel needs more data before its standard errors settle.
    replicate(process, &Links::queen(14), if process.tau > 0.0 { 7 } else { 4 }, 300, Model::Sar, |spec| {
        spec.se = Some(se);
        change(spec);
    })
}

#[test]
fn robust_errors_hold_when_variances_differ() {
    let process = Process { rho: 0.4, unit_effects: 1.0, uneven: 2.0, ..Process::default() };
    assert!(coverage(&simulate(process, StdErrors::Classic, |_| ()), "x1", 1.0) < 0.87);
    let all: [Change; 3] = [
        |spec| spec.fixed = Some(Fixed::Both),
        |spec| spec.approach = Some(Approach::Direct),
        |spec| spec.random = Some(Random::Unit),
    ];
    all.into_iter().for_each(|change| assert_calibrated(&simulate(process, StdErrors::Robust, change)));
    assert_calibrated(&simulate(Process { tau: 0.4, ..process }, StdErrors::Robust, |spec| {
        spec.dynamic = Some(Dynamic::Both)
    }));
}

#[test]
fn qml_errors_hold_when_errors_are_skewed() {
    let process = Process { rho: 0.4, unit_effects: 1.0, skewed: true, ..Process::default() };
    assert_calibrated(&simulate(Process { tau: 0.4, ..process }, StdErrors::Qml, |spec| {
        spec.dynamic = Some(Dynamic::Both)
    }));
    for (se, range) in [(StdErrors::Classic, 0.0..0.7), (StdErrors::Qml, 0.85..1.15)] {
        let fits = simulate(process, se, |spec| spec.random = Some(Random::Unit));
        assert_calibrated(&fits);
        for at in 0..2 {
            let ratio = calibration(fits.iter().map(|fit| (fit.variances[at].estimate, fit.variances[at].std_error)));
            assert!(range.contains(&ratio), "{se}, variance {at}: {ratio}");
        }
    }
}
