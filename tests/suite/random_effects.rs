//! Random effects against the dense Gaussian likelihood, and Hausman's test by simulation.

use faer::Mat;
use geolag::{Approach, BackendChoice, Fixed, Logdet, Model, Random, Series};
use rayon::prelude::*;

use crate::dense::{beside, column, contrasts, covariance, identity, inverse, logdet, maximize, ones};
use crate::maps::{Links, Process, assert_close, has_adapter};
use crate::static_models::{PROCESS, assert_impacts, stack};
use crate::{MODELS, assert_same_fit, fit, replicate, share, test};

const RANDOM: Process = Process { unit_effects: 1.0, ..PROCESS };

#[test]
fn every_model_matches_the_dense_likelihood() {
    let map = Links::nearest(5, 3, 1).with_islands(2);
    let (mut panel, w) = (RANDOM.draw(&map, 3, 1), map.row_normalized().dense());
    // Constant over time, which fixed effects would absorb.
    panel.x[1] = panel.x[1][..27].repeat(3);
    let cases = [(Random::Unit, Fixed::None), (Random::Unit, Fixed::Time), (Random::Kkp, Fixed::Time)];
    MODELS.par_iter().flat_map_iter(|&model| cases.map(|case| (model, case))).for_each(|(model, (random, fixed))| {
        let mut spec = panel.spec(model);
        (spec.random, spec.fixed) = (Some(random), Some(fixed));
        let (got, (mut stacked, slopes), what) = (
            fit(&panel, &map, &spec),
            stack(&panel, [&w, &w], model, Fixed::None, Approach::Direct),
            (model, random, fixed),
        );
        if fixed == Fixed::Time {
            stacked.x = beside(&[stacked.x.clone(), contrasts(3).kron(ones(27))]);
        }
        let (k, spatial) = (stacked.x.ncols(), got.coefficients.len() - slopes);
        // S, and the variances of the effects and of the errors in u.
        let parts = |at: &[f64]| {
            let ([s, b], shared) =
                (stacked.filters(&at[..spatial]), (ones(3) * ones(3).transpose()).kron(identity(27)));
            let errors = inverse(&(b.transpose() * &b));
            (s, if random == Random::Kkp { shared * &errors } else { shared }, errors)
        };
        let profile = |at: &[f64]| {
            let (s, effects, errors) = parts(at);
            let (precision, y) = (inverse(&(at[spatial].powi(2) * effects + errors)), &s * &stacked.y);
            let beta =
                inverse(&(stacked.x.transpose() * &precision * &stacked.x)) * stacked.x.transpose() * &precision * &y;
            let u = y - &stacked.x * &beta;
            let sigma2 = (u.transpose() * &precision * &u)[(0, 0)] / 81.0;
            (
                -40.5 * ((std::f64::consts::TAU * sigma2).ln() + 1.0) + logdet(&s) + 0.5 * logdet(&precision),
                beta,
                sigma2,
                precision * u,
            )
        };
        let starts = [0.0, 0.3, 0.6]
            .into_iter()
            .flat_map(|first| [-0.3, 0.3].map(|second| [&[first, second][..spatial], &[1.0]].concat()));
        let peak = maximize(|at| profile(at).0, starts.collect());
        let (value, beta, sigma2, weighted) = profile(&peak);
        let all = [beta.col_as_slice(0), &peak[..spatial], &[sigma2, sigma2 * peak[spatial].powi(2)]].concat();
        let moments = |at: &[f64]| {
            let (s, effects, errors) = parts(&at[k..]);
            (
                inverse(&s) * &stacked.x * column(&at[..k]),
                inverse(&s) * (at[k + spatial + 1] * effects + at[k + spatial] * errors) * inverse(&s).transpose(),
            )
        };
        let want: Mat<f64> = covariance(moments, &all);
        let rows = got
            .coefficients
            .iter()
            .map(|row| (row.estimate, row.std_error))
            .chain(got.variances.iter().map(|row| (row.estimate, row.std_error)));
        for ((estimate, std_error), at) in rows.zip((0..slopes).chain(k..all.len())) {
            assert_close(estimate, all[at], 2e-5 * std_error, (what, at));
            assert_close(std_error, want[(at, at)].sqrt(), 2e-5 * std_error, (what, "the standard error", at));
        }
        assert_close(got.log_likelihood.unwrap(), value, 1e-7, what);
        assert_close(got.aic.unwrap(), 2.0 * ((slopes + spatial + 2) as f64 - value), 1e-6, what);
        assert_eq!(got.sigma2_unit, Some(got.variances[1].estimate));
        let predicted = peak[spatial].powi(2) * parts(&peak).1 * weighted;
        got.series(Series::UnitEffect)
            .iter()
            .enumerate()
            .for_each(|(row, effect)| assert_close(effect.unwrap(), predicted[(row, 0)], 1e-5, what));
        assert_impacts(&got, &w);
    });
}

#[test]
fn moments_agree_with_the_exact_path() {
    let map = Links::triangles(30, 1);
    let panel = RANDOM.draw(&map, 4, 2);
    let gpu = has_adapter("random effects on the GPU").then_some((Random::Kkp, BackendChoice::Gpu));
    for (random, backend) in
        [(Random::Unit, BackendChoice::Cpu), (Random::Kkp, BackendChoice::Cpu)].into_iter().chain(gpu)
    {
        let mut spec = panel.spec(Model::Sac);
        spec.random = Some(random);
        let exact = fit(&panel, &map, &spec);
        (spec.logdet, spec.backend) = (Logdet::Chebyshev, backend);
        assert_same_fit(&fit(&panel, &map, &spec), &exact, 0.04, 0.01);
    }
}

#[test]
fn without_unit_effects_the_fit_is_the_pooled_one() {
    let map = Links::triangles(8, 1);
    let mut panel = Process { lambda: 0.4, ..Process::default() }.draw(&map, 2, 1);
    // The second period undoes the first, so that units differ less than chance would have it.
    (64..128).for_each(|cell| panel.y[cell] -= 0.4 * panel.y[cell - 64]);
    let mut spec = panel.spec(Model::Sem);
    spec.fixed = Some(Fixed::None);
    let pooled = fit(&panel, &map, &spec);
    for random in [Random::Unit, Random::Kkp] {
        spec.random = Some(random);
        let got = fit(&panel, &map, &spec);
        assert!(got.sigma2_unit.unwrap() < 1e-9 && got.warnings[0].contains("sigma2_unit = 0"));
        assert_same_fit(&got, &pooled, 1e-5, 0.05);
    }
}

#[test]
fn hausman_holds_its_size_and_has_power() {
    let rejected = |process: Process, model: Model, count: u64| {
        let fits = replicate(process, &Links::triangles(11, 1), 4, count, model, |spec| {
            (spec.random, spec.tests) = (Some(Random::Unit), true)
        });
        share(&fits, |fit| test(fit, "hausman").p < 0.05)
    };
    let (lag, error) = (
        Process { lambda: 0.0, time_effects: 0.0, ..RANDOM },
        Process { lambda: 0.5, unit_effects: 1.0, ..Process::default() },
    );
    assert_close(rejected(lag, Model::Sdm, 600), 0.05, 0.025, "the size in an sdm");
    assert_close(rejected(error, Model::Sem, 300), 0.05, 0.03, "the size in a sem");
    assert!(rejected(Process { confounding: 0.6, ..lag }, Model::Sdm, 100) > 0.97);
    assert!(rejected(Process { confounding: 0.6, ..error }, Model::Sem, 50) > 0.97);
}

#[test]
fn effects_with_their_own_parameter_maximize_the_dense_likelihood() {
    use crate::dense::{self, beside, column, filter, identity, inverse, ones, unfiltered};
    let map = Links::nearest(5, 3, 1).with_islands(1);
    let (w, effects) =
        (map.row_normalized().dense(), map.row_normalized().solve(0.6, &crate::maps::Noise::new(4).normal(26)));
    let mut panel = Process { rho: 0.2, lambda: -0.3, ..Process::default() }.draw(&map, 3, 1);
    panel.y.iter_mut().zip(effects.iter().cycle()).for_each(|(y, effect)| *y += 2.0 * effect);
    let x = beside(&[ones(78), column(&panel.x[0]), column(&panel.x[1])]);
    for model in [Model::Ols, Model::Sar, Model::Sem, Model::Sac] {
        let mut spec = panel.spec(model);
        (spec.random, spec.tests) = (Some(Random::Spatial), true);
        let found = crate::fit(&panel, &map, &spec);
        let get = |at: &[f64], name: &str| {
            found.coefficients.iter().position(|row| row.name == name).map_or(0.0, |place| at[place])
        };
        let moments = |at: &[f64]| {
            let [errors, effects] = ["lambda", "lambda_unit"].map(|name| unfiltered(&filter(&w, get(at, name))));
            let variance = at[at.len() - 2] * identity(3).kron(errors)
                + at[at.len() - 1] * faer::Mat::full(3, 3, 1.0).kron(effects);
            let solve = identity(3).kron(inverse(&filter(&w, get(at, "rho"))));
            (&solve * (&x * column(&at[..3])), &solve * variance * solve.transpose())
        };
        let (at, std_errors) = crate::parameters(&found);
        dense::assert_peak(|at| dense::gaussian(&column(&panel.y), moments(at)), &at, found.log_likelihood);
        let covariance = dense::covariance(moments, &at);
        crate::assert_std_errors(&std_errors, &covariance, 1e-5);
        let simpler = [(Random::Unit, 0.0), (Random::Kkp, 1.0)];
        for (random, share) in simpler.into_iter().take(1 + usize::from(found.coefficient("lambda").is_some())) {
            let gap = |at: &[f64]| get(at, "lambda_unit") - share * get(at, "lambda");
            spec.random = Some(random);
            let ratio = 2.0 * (found.log_likelihood.unwrap() - crate::fit(&panel, &map, &spec).log_likelihood.unwrap());
            for (kind, want) in [("lr", ratio), ("wald", (gap(&at) / dense::delta(gap, &at, &covariance)).powi(2))] {
                assert_close(
                    crate::test(&found, &format!("{kind}_spatial_vs_{random}")).statistic,
                    want,
                    1e-4 * want,
                    (model, kind),
                );
            }
        }
    }
}

#[test]
fn without_unit_effects_their_spatial_parameter_is_refused_or_doubted() {
    let map = Links::rook(8);
    for seed in 0..6 {
        let panel = Process { lambda: 0.3, ..Process::default() }.draw(&map, 4, seed);
        let mut spec = panel.spec(Model::Sem);
        spec.random = Some(Random::Spatial);
        let said =
            crate::try_fit(&panel, &map, &spec).map_or_else(|error| error.to_string(), |fit| fit.warnings.concat());
        assert!(said.contains("cannot be told from 0") || said.contains("too small"), "{seed}: {said}");
    }
}
