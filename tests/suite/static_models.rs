//! Each static estimator against the dense computation.

use faer::Mat;
use geolag::{Approach, Estimation, Fit, Fixed, Logdet, Model, Normalize, Series, Spec};
use rayon::prelude::*;

use crate::dense::{Stacked, beside, column, contrasts, filter, identity, inverse, ones, trace};
use crate::maps::{Links, Panel, Process, assert_close};
use crate::{MODELS, fit};

pub const PROCESS: Process = Process {
    rho: 0.4,
    lambda: 0.2,
    theta: 0.6,
    unit_effects: 0.5,
    time_effects: 0.5,
    tau: 0.0,
    eta: 0.0,
    confounding: 0.0,
    skewed: false,
    uneven: 0.0,
};

/// Whether the model has rho, lambda and theta.
pub fn terms(model: Model) -> [bool; 3] {
    use Model::*;
    [&[Sar, Sac, Sdm, Gns], &[Sem, Sac, Sdem, Gns], &[Slx, Sdm, Sdem, Gns]].map(|with| with.contains(&model))
}

/// The stacked model, with the effects as dummies after the slopes or transformed away, and the number of slopes.
pub fn stack(
    panel: &Panel,
    [w, m]: [&Mat<f64>; 2],
    model: Model,
    fixed: Fixed,
    approach: Approach,
) -> (Stacked, usize) {
    let (units, periods, [rho, lambda, theta]) = (panel.units, panel.periods(), terms(model));
    let [w, m] = [w, m].map(|matrix| identity(periods).kron(matrix));
    let (unit, time) = (matches!(fixed, Fixed::Unit | Fixed::Both), matches!(fixed, Fixed::Time | Fixed::Both));
    let own = beside(&panel.x.each_ref().map(|x| column(x)));
    let mut x = Vec::from_iter((fixed == Fixed::None).then(|| ones(units * periods)));
    x.extend([own.clone()].into_iter().chain(theta.then(|| &w * own)));
    let slopes = beside(&x).ncols();
    let mut basis = identity(units * periods);
    if approach == Approach::Transform {
        let [of_periods, of_units] = [(unit, periods), (time, units)]
            .map(|(removed, size)| if removed { contrasts(size) } else { identity(size) });
        basis = of_periods.kron(of_units);
    } else {
        x.extend(unit.then(|| ones(periods).kron(identity(units))));
        x.extend(time.then(|| if unit { contrasts(periods) } else { identity(periods) }.kron(ones(units))));
    }
    let [w, m] = [(rho, w), (lambda, m)].map(|(has, matrix)| has.then(|| basis.transpose() * matrix * &basis));
    (Stacked { y: basis.transpose() * column(&panel.y), x: basis.transpose() * beside(&x), w, m }, slopes)
}

/// Elhorst's (3.28), with 1'G1/N for 1/(1 - rho).
fn correct(stacked: &Stacked, parameters: &mut [f64], panel: &Panel, fixed: Fixed) {
    let (k, last, periods) = (stacked.x.ncols(), parameters.len() - 1, panel.periods() as f64);
    if fixed != Fixed::Unit {
        let mut bias = vec![0.0; parameters.len()];
        for (at, matrix) in (k..).zip(stacked.w.iter().chain(&stacked.m)) {
            bias[at] = (matrix * inverse(&filter(matrix, parameters[at]))).sum() / panel.units as f64;
        }
        bias[last] = periods / (2.0 * parameters[last]);
        let shift = stacked.covariance(parameters) * column(&bias);
        (0..=last).for_each(|at| parameters[at] += shift[(at, 0)]);
        // The effects are not parameters of the corrected fit: they follow the others.
        let ([s, b], slopes) = (
            stacked.filters(&parameters[k..last]),
            k - panel.periods() - if fixed == Fixed::Both { panel.units - 1 } else { 0 },
        );
        let left = &s * &stacked.y - stacked.x.get(.., ..slopes) * column(&parameters[..slopes]);
        let effects = crate::dense::least_squares(&(&b * stacked.x.get(.., slopes..)), &(&b * left)).0;
        parameters[slopes..k].copy_from_slice(effects.col_as_slice(0));
    }
    if fixed != Fixed::Time {
        parameters[last] *= periods / (periods - 1.0);
    }
}

pub fn assert_impacts(got: &Fit, w: &Mat<f64>) {
    let value = |name: &str| got.coefficient(name).map_or(0.0, |found| found.estimate);
    assert_eq!(got.impacts.len(), 2);
    for impact in &got.impacts {
        let (beta, theta) = (value(&impact.variable), value(&format!("W*{}", impact.variable)));
        let effects = inverse(&filter(w, value("rho"))) * (beta * identity(w.nrows()) + theta * w) / w.nrows() as f64;
        for (effect, want) in [
            (impact.direct, trace(&effects)),
            (impact.indirect, effects.sum() - trace(&effects)),
            (impact.total, effects.sum()),
        ] {
            assert_close(effect.estimate.unwrap(), want, 1e-7, (got.model, &impact.variable));
        }
    }
}

/// What is expected follows from the request alone, so that a fit of another model cannot pass.
fn compare(got: &Fit, spec: &Spec, panel: &Panel, maps: [&Mat<f64>; 2], top: f64) {
    let fixed = spec.fixed.unwrap_or(Fixed::None);
    let approach = spec.approach.unwrap_or(Approach::Direct);
    let what = (spec.model, fixed, approach, &got.numerics.logdet);
    assert_eq!((got.model, got.fixed, got.approach), (spec.model, fixed, approach));
    let (stacked, slopes) = stack(panel, maps, spec.model, fixed, approach);
    let (mut parameters, value) = stacked.fit(top);
    let (k, last, n) = (stacked.x.ncols(), parameters.len() - 1, stacked.y.nrows() as f64);
    if approach == Approach::Corrected {
        correct(&stacked, &mut parameters, panel, fixed);
    } else if k == last && k == slopes {
        parameters[last] *= n / (n - k as f64);
    }
    let covariance = stacked.covariance(&parameters);
    assert_eq!(got.coefficients.len(), slopes + last - k);
    for (row, at) in got.coefficients.iter().zip((0..slopes).chain(k..last)) {
        assert_close(row.estimate, parameters[at], 1e-5 * row.std_error, (what, &row.name));
        assert_close(
            row.std_error,
            covariance[(at, at)].sqrt(),
            1e-5 * row.std_error,
            (what, "the standard error", &row.name),
        );
    }
    assert_close(got.sigma2, parameters[last], 1e-6, what);
    assert_close(got.log_likelihood.unwrap(), value, 1e-6, what);
    assert_close(got.aic.unwrap(), 2.0 * ((got.coefficients.len() + 1) as f64 - value), 1e-5, what);
    let is_short = approach == Approach::Corrected && fixed != Fixed::Time;
    assert_eq!(crate::says(&got.warnings, "they are too small"), is_short, "{what:?}");
    assert_impacts(got, maps[0]);
}

fn panel_specs(panel: &Panel, approaches: &[Approach]) -> Vec<Spec> {
    let effects = [Fixed::Unit, Fixed::Time, Fixed::Both]
        .into_iter()
        .flat_map(|fixed| approaches.iter().map(move |&approach| (fixed, approach)));
    let with = |(fixed, approach)| {
        MODELS.map(|model| {
            let mut spec = panel.spec(model);
            (spec.fixed, spec.approach) = (Some(fixed), Some(approach));
            spec
        })
    };
    effects.chain([(Fixed::None, Approach::Direct)]).flat_map(with).collect()
}

#[test]
fn cross_sections_match_on_both_exact_paths() {
    for map in [Links::triangles(9, 1).with_islands(2), Links::nearest(9, 4, 2)] {
        let (panel, w) = (PROCESS.draw(&map, 1, 3), map.row_normalized().dense());
        for (model, logdet) in MODELS.into_iter().flat_map(|model| [(model, Logdet::Eigen), (model, Logdet::Sparse)]) {
            let mut spec = panel.spec(model);
            spec.logdet = logdet;
            compare(&fit(&panel, &map, &spec), &spec, &panel, [&w, &w], 1.0);
        }
    }
}

#[test]
fn panels_match_under_every_effect_and_approach() {
    let map = Links::triangles(5, 1);
    let (panel, w) = (PROCESS.draw(&map, 4, 4), map.row_normalized().dense());
    let specs = panel_specs(&panel, &[Approach::Direct, Approach::Corrected, Approach::Transform]);
    specs.par_iter().for_each(|spec| compare(&fit(&panel, &map, spec), spec, &panel, [&w, &w], 1.0));
}

#[test]
fn time_effects_on_a_map_with_islands_are_dummy_variables() {
    let map = Links::nearest(5, 3, 1).with_islands(3);
    let (panel, w) = (Process { time_effects: 3.0, ..PROCESS }.draw(&map, 4, 5), map.row_normalized().dense());
    let specs = panel_specs(&panel, &[Approach::Direct, Approach::Corrected]);
    specs.par_iter().for_each(|spec| compare(&fit(&panel, &map, spec), spec, &panel, [&w, &w], 1.0));
    let mut spec = panel.spec(Model::Sdm);
    spec.fixed = Some(Fixed::Both);
    assert_eq!(fit(&panel, &map, &spec).approach, Approach::Recentred);
    spec.approach = Some(Approach::Transform);
    crate::assert_refused(crate::try_fit(&panel, &map, &spec), &["equal row sums", "--approach recentred"]);
}

#[test]
fn a_second_w_for_the_errors_matches() {
    let maps = [Links::triangles(5, 1), Links::nearest(5, 3, 2)];
    let (panel, [w, m]) = (PROCESS.draw(&maps[0], 4, 6), maps.each_ref().map(|map| map.row_normalized().dense()));
    let mut specs = panel_specs(&panel, &[Approach::Corrected, Approach::Transform]);
    specs.retain(|spec| matches!(spec.model, Model::Sac | Model::Sdem));
    specs.par_iter().for_each(|spec| {
        let got = Estimation::new(&panel.table(), spec)
            .weights(&maps[0].weights())
            .error_weights(&maps[1].weights())
            .run()
            .unwrap();
        compare(&got, spec, &panel, [&w, &m], 1.0);
    });
}

#[test]
fn every_normalization_matches() {
    for map in [Links::triangles(5, 1).weighted(), Links::nearest(5, 4, 3).weighted()] {
        let (panel, given) = (PROCESS.draw(&map, 3, 7), map.dense());
        let radius = given.eigenvalues().unwrap().iter().fold(0.0, |most, value| value.norm().max(most));
        let scaled = |by: &dyn Fn(usize, usize) -> f64| {
            Mat::from_fn(25, 25, |row, at| if given[(row, at)] > 0.0 { given[(row, at)] / by(row, at) } else { 0.0 })
        };
        let all = [
            (Normalize::None, given.clone(), 1.0 / radius),
            (Normalize::Spectral, &given / radius, 1.0),
            (Normalize::Column, scaled(&|_, at| given.col(at).sum()), 1.0),
            (Normalize::Symmetric, scaled(&|row, at| (given.row(row).sum() * given.row(at).sum()).sqrt()), 1.0),
        ];
        for ((normalize, w, top), model) in all.iter().flat_map(|case| [(case, Model::Sdm), (case, Model::Sdem)]) {
            let mut spec = panel.spec(model);
            (spec.normalize, spec.fixed) = (*normalize, Some(Fixed::Both));
            spec.approach = Some(Approach::Corrected);
            compare(&fit(&panel, &map, &spec), &spec, &panel, [w, w], *top);
        }
    }
}

#[test]
fn residuals_effects_and_measures_of_fit_match() {
    let map = Links::triangles(5, 2).with_islands(2);
    let (panel, w) = (PROCESS.draw(&map, 3, 8), map.row_normalized().dense());
    let mut spec = panel.spec(Model::Sac);
    (spec.fixed, spec.approach) = (Some(Fixed::Both), Some(Approach::Direct));
    let got = fit(&panel, &map, &spec);
    let (stacked, slopes) = stack(&panel, [&w, &w], spec.model, Fixed::Both, Approach::Direct);
    let spatial = ["rho", "lambda"].map(|name| got.coefficient(name).unwrap().estimate);
    let (_, beta, e) = stacked.profile(&spatial);
    let part = |from: usize, to: usize| stacked.x.get(.., from..to) * beta.get(from..to, ..);
    let wanted = [
        (Series::Residual, e.clone()),
        (Series::Fitted, &stacked.y - &e),
        (Series::UnitEffect, part(slopes, slopes + 27)),
        (Series::TimeEffect, part(slopes + 27, beta.nrows())),
    ];
    for (series, want) in wanted {
        got.series(series)
            .iter()
            .enumerate()
            .for_each(|(row, value)| assert_close(value.unwrap(), want[(row, 0)], 1e-9, series));
    }
    assert_close(
        got.r2.unwrap(),
        1.0 - e.squared_norm_l2() / (contrasts(81).transpose() * &stacked.y).squared_norm_l2(),
        1e-10,
        "R2",
    );
    let within = contrasts(3).kron(contrasts(27));
    let [y, predicted] = [stacked.y.clone(), inverse(&stacked.filters(&spatial)[0]) * part(0, beta.nrows())]
        .map(|values| within.transpose() * values);
    let want = (y.transpose() * &predicted)[(0, 0)].powi(2) / (y.squared_norm_l2() * predicted.squared_norm_l2());
    assert_close(got.squared_correlation.unwrap(), want, 1e-9, "the squared correlation");
}

#[test]
fn the_standard_errors_of_impacts_agree_with_the_delta_method() {
    let map = Links::triangles(12, 1).with_islands(3);
    let (panel, w) =
        (Process { rho: 0.3, theta: 0.5, ..Process::default() }.draw(&map, 1, 9), map.row_normalized().dense());
    for (model, tolerance) in [(Model::Sdm, 1e-5), (Model::Sdem, 1e-6)] {
        let spec = panel.spec(model);
        let (got, (stacked, _)) =
            (fit(&panel, &map, &spec), stack(&panel, [&w, &w], model, Fixed::None, Approach::Direct));
        let parameters = stacked.fit(1.0).0;
        let effects = |step: f64, which: usize| {
            let at = |index: usize| parameters[index] + step * f64::from(index == which);
            let all = inverse(&filter(&w, if model == Model::Sdm { at(5) } else { 0.0 }))
                * (at(1) * identity(147) + at(3) * &w)
                / 147.0;
            [trace(&all), all.sum() - trace(&all), all.sum()]
        };
        let gradient =
            Mat::from_fn(3, 7, |part, which| (effects(1e-5, which)[part] - effects(-1e-5, which)[part]) / 2e-5);
        let variance = &gradient * stacked.covariance(&parameters) * gradient.transpose();
        for (part, effect) in
            [got.impacts[0].direct, got.impacts[0].indirect, got.impacts[0].total].into_iter().enumerate()
        {
            assert_close(effect.std_error.unwrap() / variance[(part, part)].sqrt(), 1.0, tolerance, (model, part));
        }
    }
}

#[test]
fn intervals_are_quantiles_of_the_draws_and_only_those_follow_the_seed() {
    let map = Links::triangles(6, 1);
    let panel = Process { rho: 0.7, ..Process::default() }.draw(&map, 1, 2);
    let total = |options| fit(&panel, &map, &crate::spec_with(&panel, &options)).impacts[0].total;
    let [first, second] = [1, 2].map(|seed| total(serde_json::json!({"seed": seed})));
    assert!(first.std_error == second.std_error && first.high != second.high);
    // With equal row sums the total impact is beta / (1 - rho).
    let w = map.row_normalized().dense();
    let stacked = stack(&panel, [&w, &w], Model::Sar, Fixed::None, Approach::Direct).0;
    let at = stacked.fit(1.0).0;
    let root = stacked.covariance(&at).llt(faer::Side::Lower).unwrap().L().to_owned();
    let mut noise = crate::maps::Noise::new(5);
    let draws = (0..100_000).map(|_| column(&at) + &root * column(&noise.normal(5)));
    let mut totals: Vec<f64> =
        draws.filter(|draw| draw[(3, 0)] < 1.0).map(|draw| draw[(1, 0)] / (1.0 - draw[(3, 0)])).collect();
    totals.sort_by(f64::total_cmp);
    let got = total(serde_json::json!({"level": 0.8, "draws": 50_000, "impact_errors": "draws"}));
    for (end, share) in [(got.low, 0.1), (got.high, 0.9)] {
        assert_close(end.unwrap() / totals[(share * totals.len() as f64) as usize], 1.0, 0.015, share);
    }
    // The pole at rho = 1 gives the draws a long tail.
    assert!(got.std_error.unwrap() > 1.05 * first.std_error.unwrap());
}

#[test]
fn the_higher_of_two_peaks_wins() {
    // With weak regressors, rho and lambda can trade places at almost no cost.
    let map = Links::queen(9);
    let w = map.row_normalized().dense();
    let mut with_two_peaks = 0;
    for seed in 0..8 {
        let mut panel = Process { rho: 0.7, lambda: -0.6, ..Process::default() }.draw(&map, 1, seed);
        panel.x = [1, 2].map(|at| crate::maps::Noise::new(100 * at + seed).normal(81));
        let (got, (stacked, _)) = (
            fit(&panel, &map, &panel.spec(Model::Sac)),
            stack(&panel, [&w, &w], Model::Sac, Fixed::None, Approach::Direct),
        );
        let spatial = ["rho", "lambda"].map(|name| got.coefficient(name).unwrap().estimate);
        let mirrored = crate::dense::maximize(|at| stacked.profile(at).0, vec![vec![spatial[1], spatial[0]]]);
        with_two_peaks += usize::from((mirrored[0] - spatial[0]).abs() > 0.3);
        assert!(got.log_likelihood.unwrap() > stacked.profile(&mirrored).0 - 1e-8);
    }
    assert!(with_two_peaks >= 3, "only {with_two_peaks} examples have two peaks");
}

#[test]
fn an_estimate_on_the_edge_warns() {
    let map = Links::rook(6);
    let mut panel = PROCESS.draw(&map, 1, 1);
    panel.y.iter_mut().for_each(|y| *y += 1e5);
    for logdet in [Logdet::Eigen, Logdet::Sparse] {
        let mut spec = panel.spec(Model::Sar);
        (spec.formula, spec.logdet) = ("y ~ x1 - 1".into(), logdet);
        let got = fit(&panel, &map, &spec);
        assert!(got.warnings[0].contains("on the edge of its range"), "{:?}", got.warnings);
    }
}
