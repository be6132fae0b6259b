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

/// The root mean square standard error over the standard deviation of the estimates.
fn calibration(rows: impl Iterator<Item = (f64, f64)> + Clone) -> f64 {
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
