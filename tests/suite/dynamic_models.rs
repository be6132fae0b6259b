//! Dynamic panels against dense matrices, and by simulation.

use faer::Mat;
use geolag::{Approach, BackendChoice, Dynamic, Fit, Fixed, Horizon, Logdet, Model, Regime, Spec};

use crate::dense::{Stacked, beside, column, contrasts, filter, identity, inverse, ones, trace};
use crate::maps::{Links, Panel, Process, assert_close, has_adapter};
use crate::static_models::PROCESS;
use crate::{assert_refused, assert_same_fit, coverage, fit, replicate, test, try_fit};

pub const DYNAMIC: Process = Process { rho: 0.3, lambda: 0.0, tau: 0.4, eta: 0.1, ..PROCESS };

fn spec(panel: &Panel, fixed: Fixed, approach: Approach) -> Spec {
    let mut spec = panel.spec(Model::Sar);
    (spec.dynamic, spec.fixed, spec.approach) = (Some(Dynamic::Both), Some(fixed), Some(approach));
    spec
}

/// y, the regressors x1, x2, last y and W times that, and W, over the periods after the first.
fn lagged(panel: &Panel, w: &Mat<f64>) -> (Mat<f64>, Mat<f64>, Mat<f64>) {
    let (whole, last) = (identity(panel.periods() - 1).kron(w), column(&panel.y[..panel.y.len() - panel.units]));
    let later = |values: &[f64]| column(&values[panel.units..]);
    (later(&panel.y), beside(&[later(&panel.x[0]), later(&panel.x[1]), last.clone(), &whole * last]), whole)
}

fn centring(size: usize) -> Mat<f64> {
    contrasts(size) * contrasts(size).transpose()
}

#[track_caller]
fn assert_matches(got: &Fit, values: &[f64], covariance: &Mat<f64>) {
    for (at, row) in got.coefficients.iter().enumerate() {
        let what = (got.fixed, got.approach, &got.numerics.logdet, &row.name);
        assert_close(row.estimate, values[at], 2e-5 * row.std_error, what);
        assert_close(row.std_error, covariance[(at, at)].sqrt(), 2e-5 * row.std_error, what);
    }
    assert_close(got.sigma2, values[5], 1e-6, got.approach);
}

fn two_islands_of_land() -> Links {
    let (first, second) = (Links::triangles(4, 1), Links::queen(3));
    Links {
        units: 25,
        links: first.links.into_iter().chain(second.links.iter().map(|link| (link.0 + 16, link.1 + 16, 1.0))).collect(),
    }
}

/// Lee and Yu's (21), (23), (30) and (31), as matrices.
#[test]
fn every_correction_matches_its_formula() {
    use Approach::*;
    let (map, periods) = (two_islands_of_land(), 6.0);
    let (panel, w) = (DYNAMIC.draw(&map, 7, 1), map.row_normalized().dense());
    let difference = filter(&w, 1.0).svd().unwrap();
    let cases = [
        (Fixed::Unit, Direct),
        (Fixed::Unit, Corrected),
        (Fixed::Both, Corrected),
        (Fixed::Both, Transform),
        (Fixed::Both, SpatialDifference),
        (Fixed::Unit, Cointegrated),
        (Fixed::Unit, UnitRoot),
    ];
    for (fixed, approach) in cases {
        let kept = match approach {
            Transform => contrasts(25),
            SpatialDifference => difference.V().get(.., ..23).to_owned(),
            _ => identity(25),
        };
        let (basis, w_kept, n) = (identity(6).kron(&kept), kept.transpose() * &w * &kept, kept.ncols());
        let (y, z, _) = lagged(&panel, &w);
        let mut x = vec![basis.transpose() * z, ones(6).kron(identity(n))];
        x.extend((fixed == Fixed::Both && n == 25).then(|| contrasts(6).kron(ones(n))));
        let stacked = Stacked { y: basis.transpose() * y, x: beside(&x), w: Some(identity(6).kron(&w_kept)), m: None };
        let (mut at, k) = (stacked.fit(1.0).0, stacked.x.ncols());
        let (s, [tau, eta, rho, sigma2]) = (inverse(&filter(&w_kept, at[k])), [at[2], at[3], at[k], at[k + 1]]);
        let (g, mut a) = (&w_kept * &s, &s * (tau * identity(n) + eta * &w_kept));
        if approach == Cointegrated {
            // The powers of W tend to the projection on its unit eigenvalues.
            a = &a - &a * (0..14).fold(0.5 * filter(&w, -1.0), |power, _| &power * &power);
        }
        let q = if approach == UnitRoot { 0.5 * (periods - 1.0) * &s } else { inverse(&filter(&a, 1.0)) * &s };
        let carried = if approach == UnitRoot { &w_kept * &q } else { &g * (tau * identity(n) + eta * &w_kept) * &q };
        let mut bias = vec![0.0; k + 2];
        (bias[2], bias[3], bias[k], bias[k + 1]) =
            (trace(&q), trace(&(&w_kept * &q)), trace(&carried) + trace(&g), n as f64 / (2.0 * sigma2));
        if approach == Cointegrated {
            [2, 3, k].into_iter().for_each(|row| bias[row] += 2.0 * periods / (2.0 * (1.0 - rho)));
        } else if x.len() == 3 {
            (bias[k], bias[k + 1]) = (bias[k] + periods / (1.0 - rho), bias[k + 1] + periods / (2.0 * sigma2));
        }
        let shift = stacked.covariance(&at) * column(&bias) * f64::from(approach != Direct);
        (0..k + 2).for_each(|row| at[row] += shift[(row, 0)]);
        let (order, covariance) = ([0, 1, 2, 3, k, k + 1], stacked.covariance(&at));
        for logdet in [Logdet::Eigen, Logdet::Sparse] {
            let mut spec = spec(&panel, fixed, approach);
            spec.logdet = logdet;
            assert_matches(
                &fit(&panel, &map, &spec),
                &order.map(|row| at[row]),
                &Mat::from_fn(5, 5, |a, b| covariance[(order[a], order[b])]),
            );
        }
    }
}

/// The responses of last y, W times last y and W y to the errors of all periods.
pub fn responses(w: &Mat<f64>, periods: usize, [tau, eta, rho]: [f64; 3]) -> [Mat<f64>; 3] {
    let (shift, whole) = (
        Mat::from_fn(periods, periods, |t, u| f64::from(t == u + 1)).kron(identity(w.nrows())),
        identity(periods).kron(w),
    );
    let y = inverse(&(filter(&whole, rho) - (tau * &shift + eta * &whole * &shift)));
    [&shift * &y, &whole * &shift * &y, &whole * &y]
}

#[test]
fn fixed_t_solves_the_recentred_scores() {
    for (map, fixed) in [
        (Links::triangles(6, 1), Fixed::Unit),
        (Links::triangles(6, 1), Fixed::Both),
        (Links::nearest(6, 3, 2).with_islands(2), Fixed::Both),
    ] {
        let (panel, w, n) = (Process { tau: 0.2, ..DYNAMIC }.draw(&map, 5, 3), map.row_normalized().dense(), map.units);
        let (y, x, whole) = lagged(&panel, &w);
        let within = centring(4).kron(if fixed == Fixed::Both { centring(n) } else { identity(n) });
        let (z, y, free) = (&within * beside(&[x, &whole * &y]), &within * y, trace(&within));
        let scores = |at: &[f64]| {
            let (e, means) =
                (&y - &z * column(&at[..5]), responses(&w, 4, [at[2], at[3], at[4]]).map(|l| trace(&(&within * l))));
            let slopes = z.transpose() * &e / at[5] - column(&[0.0, 0.0, means[0], means[1], means[2]]);
            column(&[slopes.col_as_slice(0), &[(e.squared_norm_l2() / at[5] - free) / (2.0 * at[5])]].concat())
        };
        let jacobian = |at: &[f64]| {
            let moved = |which: usize, by: f64| {
                scores(&(0..6).map(|row| at[row] + by * f64::from(row == which)).collect::<Vec<_>>())
            };
            beside(&(0..6).map(|which| (moved(which, 1e-5) - moved(which, -1e-5)) / 2e-5).collect::<Vec<_>>())
        };
        let mut at = vec![1.0, -0.5, 0.4, 0.1, 0.3, 1.0];
        for _ in 0..12 {
            at = (column(&at) - inverse(&jacobian(&at)) * scores(&at)).col_as_slice(0).to_vec();
        }
        let (l, mut variance) = (responses(&w, 4, [at[2], at[3], at[4]]), Mat::<f64>::zeros(6, 6));
        variance.get_mut(..5, ..5).copy_from(z.transpose() * &z / at[5]);
        for a in 0..3 {
            (0..3).for_each(|b| {
                variance[(2 + a, 2 + b)] += trace(&(&within * &l[a] * centring(4).kron(identity(n)) * &l[b]))
            });
            (variance[(2 + a, 5)], variance[(5, 2 + a)]) =
                (trace(&(&within * &l[a])) / at[5], trace(&(&within * &l[a])) / at[5]);
        }
        variance[(5, 5)] = free / (2.0 * at[5] * at[5]);
        let bread = inverse(&jacobian(&at));
        for logdet in [Logdet::Eigen, Logdet::Sparse] {
            let mut spec = spec(&panel, fixed, Approach::FixedT);
            (spec.logdet, spec.approach, spec.tests) = (logdet, None, true);
            let got = fit(&panel, &map, &spec);
            assert!(
                got.approach == Approach::FixedT
                    && got.notes.iter().any(|note| note.contains("fixed-t, which is consistent"))
            );
            let covariance = &bread * &variance * bread.transpose();
            assert_matches(&got, &at, &covariance);
            let gap = |at: &[f64]| at[2] + at[3] + at[4] - 1.0;
            let z = gap(&at) / crate::dense::delta(gap, &at, &covariance);
            assert_close(test(&got, "wald_cointegration").statistic / (z * z), 1.0, 1e-4, "the Wald test");
            let w = map.row_normalized().dense();
            let long_run = |at: &[f64]| {
                crate::dense::impact_parts(
                    &(at[0] * inverse(&((1.0 - at[2]) * identity(w.nrows()) - (at[3] + at[4]) * &w))),
                )
            };
            for (part, std_error) in crate::impact_parts(&got.impacts[2])[1].into_iter().enumerate() {
                assert_close(
                    std_error / crate::dense::delta(|at| long_run(at)[part], &at, &covariance),
                    1.0,
                    1e-4,
                    part,
                );
            }
        }
    }
}

#[test]
fn impacts_and_stability_match() {
    for (map, logdet) in
        [(Links::triangles(6, 1), Logdet::Eigen), (Links::nearest(6, 3, 2).weighted().with_islands(1), Logdet::Sparse)]
    {
        let (panel, w, n) = (DYNAMIC.draw(&map, 8, 3), map.row_normalized().dense(), map.units);
        let mut spec = spec(&panel, Fixed::Unit, Approach::Corrected);
        (spec.model, spec.horizon, spec.logdet) = (Model::Sdm, Some(4), logdet);
        let got = fit(&panel, &map, &spec);
        let value = |name: &str| got.coefficient(name).unwrap().estimate;
        let s = inverse(&filter(&w, value("rho")));
        let a = &s * (value("tau") * identity(n) + value("eta") * &w);
        assert_eq!((got.impacts.len(), got.impact_path.len(), got.n_periods), (4, 10, 7));
        for impact in got.impacts.iter().chain(&got.impact_path) {
            let over_time = match (impact.horizon, impact.period) {
                (Horizon::Long, _) => inverse(&filter(&a, 1.0)),
                (_, period) => (0..period.unwrap_or(0)).fold(identity(n), |sum, _| identity(n) + &a * sum),
            };
            let effects = over_time
                * &s
                * (value(&impact.variable) * identity(n) + value(&format!("W*{}", impact.variable)) * &w)
                / n as f64;
            assert_close(impact.direct.estimate.unwrap(), trace(&effects), 1e-6, impact);
            assert_close(impact.total.estimate.unwrap(), effects.sum(), 1e-6, impact);
        }
        assert_close(
            got.impact_path[0].indirect.std_error.unwrap(),
            got.impacts[0].indirect.std_error.unwrap(),
            1e-6,
            "period 0 is the short run",
        );
        let largest = a.eigenvalues().unwrap().iter().fold(0.0, |most, root| root.norm().max(most));
        assert_close(got.stability.as_ref().unwrap().largest_eigenvalue, largest, 1e-9, "the largest root");
    }
}

#[test]
fn the_regimes_are_told_apart() {
    let map = Links::queen(12);
    let all = [
        ([0.4, 0.1, 0.3], Regime::Stable),
        ([0.4, 0.3, 0.3], Regime::Cointegrated),
        ([1.0, -0.3, 0.3], Regime::UnitRoot),
        ([0.5, 0.3, 0.3], Regime::Explosive),
    ];
    for ([tau, eta, rho], regime) in all {
        let panel = Process { tau, eta, rho, unit_effects: 1.0, ..Process::default() }.draw(&map, 25, 1);
        let got = fit(&panel, &map, &spec(&panel, Fixed::Unit, Approach::FixedT));
        assert_eq!(got.stability.as_ref().unwrap().classification, regime);
        if regime == Regime::Explosive {
            assert!(
                got.impacts[2].total.estimate.is_none() && got.warnings[0].contains("long-run impacts do not exist")
            );
            assert!(got.stability.unwrap().unstable_draws > 0.99);
            let corrected = fit(&panel, &map, &spec(&panel, Fixed::Unit, Approach::Corrected));
            assert!(crate::says(&corrected.warnings, "--approach spatial-difference"));
        }
    }
}

#[test]
fn fixed_t_covers_where_the_analytic_correction_does_not() {
    let fits = |approach| {
        replicate(DYNAMIC, &Links::triangles(13, 1), 4, 400, Model::Sdm, |spec| {
            (spec.dynamic, spec.fixed, spec.approach) = (Some(Dynamic::Both), Some(Fixed::Both), approach)
        })
    };
    let recentred = fits(None);
    [("tau", 0.4), ("eta", 0.1), ("rho", 0.3), ("x1", 1.0)]
        .into_iter()
        .for_each(|(name, truth)| assert_close(coverage(&recentred, name, truth), 0.95, 0.035, name));
    assert!(coverage(&fits(Some(Approach::Transform)), "tau", 0.4) < 0.9);
}

#[test]
fn without_a_root_fixed_t_says_so() {
    let map = Links::queen(5);
    let persistent = |seed| {
        let mut panel = Process { tau: 1.0, ..Process::default() }.draw(&map, 4, seed);
        // Neither x nor a drift helps to identify tau.
        panel.x = [1, 2].map(|at| crate::maps::Noise::new(at).normal(100));
        panel.y = crate::maps::Noise::new(seed + 9).normal(100);
        (25..100).for_each(|cell| panel.y[cell] += panel.y[cell - 25]);
        panel
    };
    let panel = (0..40)
        .map(persistent)
        .find(|panel| try_fit(panel, &map, &spec(panel, Fixed::Unit, Approach::FixedT)).is_err())
        .unwrap();
    let mut spec = spec(&panel, Fixed::Unit, Approach::FixedT);
    assert_refused(try_fit(&panel, &map, &spec), &["no root", "--approach"]);
    spec.approach = None;
    let got = fit(&panel, &map, &spec);
    assert!(got.approach == Approach::Transform && got.warnings[0].contains("no root"));
}

#[test]
fn moments_on_either_backend_agree_with_the_exact_path() {
    let backends =
        [BackendChoice::Cpu].into_iter().chain(has_adapter("dynamic fits on the GPU").then_some(BackendChoice::Gpu));
    for (backend, map) in backends
        .flat_map(|backend| [(backend, Links::triangles(30, 1).with_islands(2)), (backend, Links::nearest(30, 5, 1))])
    {
        let panel = DYNAMIC.draw(&map, 6, 4);
        for approach in [Approach::FixedT, Approach::Corrected] {
            let mut spec = spec(&panel, Fixed::Both, approach);
            let exact = fit(&panel, &map, &spec);
            (spec.logdet, spec.backend) = (Logdet::BarryPace, backend);
            let got = fit(&panel, &map, &spec);
            assert!(got.numerics.error_in_se <= 0.01 && exact.numerics.error_in_se == 0.0);
            assert_same_fit(&got, &exact, 0.04, 0.01);
            let [got, want] = [&got, &exact].map(|fit| fit.impacts[2].direct);
            assert_close(
                got.estimate.unwrap(),
                want.estimate.unwrap(),
                0.08 * want.std_error.unwrap(),
                "a long-run impact",
            );
        }
    }
}

#[test]
fn a_lag_of_y_in_a_static_formula_warns() {
    let map = Links::queen(5);
    let panel = DYNAMIC.draw(&map, 4, 1);
    let mut spec = panel.spec(Model::Sar);
    spec.formula = "y ~ lag(y) + x1".into();
    assert!(fit(&panel, &map, &spec).warnings.iter().any(|warning| warning.contains("use --dynamic")));
}
