//! Second-order models and spatial SUR, against the dense normal likelihood.

use faer::Mat;
use geolag::{Approach, BackendChoice, Estimation, Fit, Fixed, Logdet, Model, Series, Spec, Table};
use rayon::prelude::*;

use crate::dense::{self, assert_peak, beside, blocks, column, contrasts, filter, gaussian, identity, inverse, ones};
use crate::maps::{Links, Noise, Panel, Process, assert_close, has_adapter};
use crate::{assert_refused, assert_same_fit, assert_std_errors, impact_parts, parameters, share, test};

fn second(panel: &Panel, maps: [&Links; 2], spec: &Spec) -> geolag::Result<Fit> {
    Estimation::new(&panel.table(), spec).weights(&maps[0].weights()).second_weights(&maps[1].weights()).run()
}

#[test]
fn second_order_models_maximize_the_dense_likelihood() {
    let maps = [Links::nearest(5, 3, 1).weighted(), Links::queen(5)];
    let w = maps.each_ref().map(|map| map.row_normalized().dense());
    for (model, periods) in [(Model::Sdm, 1), (Model::Sem, 1), (Model::Sar, 3), (Model::Sdem, 3)] {
        let panel =
            Process { rho: 0.4, lambda: 0.2, unit_effects: 0.5, ..Process::default() }.draw(&maps[0], periods, 2);
        let mut spec = panel.spec(model);
        (spec.fixed, spec.draws) = ((periods > 1).then_some(Fixed::Both), 20_000);
        let (fit, lag) = (second(&panel, maps.each_ref(), &spec).unwrap(), matches!(model, Model::Sar | Model::Sdm));
        let [over_time, over_units] = if periods > 1 { [periods, 25].map(contrasts) } else { [1, 25].map(identity) };
        let keep = over_time.kron(&over_units).transpose().to_owned();
        let own = beside(&panel.x.each_ref().map(|x| column(x)));
        let durbin = matches!(model, Model::Sdm | Model::Sdem).then(|| identity(periods).kron(&w[0]) * &own);
        let x =
            &keep * beside(&Vec::from_iter((periods == 1).then(|| ones(25)).into_iter().chain([own]).chain(durbin)));
        let (k, whole) = (x.ncols(), |at: &[f64]| filter(&w[0], at[x.ncols()]) - at[x.ncols() + 1] * &w[1]);
        let moments = |at: &[f64]| {
            let root = identity(over_time.ncols()).kron(inverse(&(over_units.transpose() * whole(at) * &over_units)));
            let mean = &x * column(&at[..k]);
            (if lag { &root * mean } else { mean }, at[k + 2] * &root * root.transpose())
        };
        let (mut at, std_errors) = parameters(&fit);
        at.push(fit.sigma2);
        assert_eq!(fit.coefficients[k + 1].name, if lag { "rho2" } else { "lambda2" });
        assert_peak(|at| gaussian(&(&keep * column(&panel.y)), moments(at)), &at, fit.log_likelihood);
        let covariance = dense::covariance(moments, &at);
        assert_std_errors(&std_errors, &covariance, 1e-3);
        let (beta, [estimates, errors]) = (usize::from(periods == 1), impact_parts(&fit.impacts[0]));
        for part in 0..3 {
            let impact = |at: &[f64]| {
                let partials = at[beta] * identity(25) + f64::from(k > 3) * at[beta + 2] * &w[0];
                dense::impact_parts(&if lag { inverse(&whole(at)) * partials } else { partials })[part]
            };
            assert_close(estimates[part], impact(&at), 1e-6, (model, part));
            assert_close(
                errors[part],
                dense::delta(impact, &at, &covariance),
                0.07 * errors[part] + 1e-8,
                (model, part),
            );
        }
    }
}

#[test]
fn the_stationarity_region_is_wider_than_the_rhombus() {
    for side in [12, 18] {
        let maps = [Links::rook(side), Links::queen(side)];
        let w = maps.each_ref().map(|map| map.row_normalized().dense());
        let mut panel = Process::default().draw(&maps[0], 1, 1);
        for truth in [[1.1, -0.3], [-0.9, 0.9], [-0.1, -1.3]] {
            let filtered = filter(&w[0], truth[0]) - truth[1] * &w[1];
            assert!(filtered.eigenvalues().unwrap().iter().all(|root| root.re > 0.0), "{truth:?}");
            panel.y = (inverse(&filtered) * (3.0 * column(&panel.x[0]) + column(&Noise::new(5).normal(side * side))))
                .col_as_slice(0)
                .into();
            let fit = second(&panel, maps.each_ref(), &panel.spec(Model::Sar)).unwrap();
            for (row, truth) in fit.coefficients[3..].iter().zip(truth) {
                assert_close(row.estimate, truth, 3.5 * row.std_error.min(0.1), (side, row));
            }
        }
    }
}

#[test]
fn on_a_larger_map_a_series_leads_the_search_even_near_the_edge() {
    let maps = [Links::rook(48), Links::queen(48)];
    for rho in [0.5, 0.98] {
        let panel = Process { rho, ..Process::default() }.draw(&maps[0], 1, 1);
        let fit = second(&panel, maps.each_ref(), &panel.spec(Model::Sar)).unwrap();
        fit.coefficients[3..]
            .iter()
            .zip([rho, 0.0])
            .for_each(|(row, truth)| assert_close(row.estimate, truth, 3.0 * row.std_error, row));
    }
}

#[test]
fn time_effects_on_a_map_with_islands_are_dummies_and_their_bias_is_corrected() {
    let maps = [Links::rook(5).with_islands(2), Links::queen(5).with_islands(2)];
    let (w, process) = (
        maps.each_ref().map(|map| map.row_normalized().dense()),
        Process { lambda: 0.4, time_effects: 2.0, ..Process::default() },
    );
    let panel = process.draw(&maps[0], 3, 1);
    let mut spec = panel.spec(Model::Sem);
    (spec.fixed, spec.approach) = (Some(Fixed::Time), Some(Approach::Direct));
    let fit = second(&panel, maps.each_ref(), &spec).unwrap();
    let effects = fit.series(Series::TimeEffect);
    let at = [parameters(&fit).0, vec![fit.sigma2], [0, 27, 54].map(|row| effects[row].unwrap()).into()].concat();
    let x = beside(&[column(&panel.x[0]), column(&panel.x[1]), identity(3).kron(ones(27))]);
    let moments = |at: &[f64]| {
        let variance = at[4] * dense::unfiltered(&(filter(&w[0], at[2]) - at[3] * &w[1]));
        (&x * column(&[&at[..2], &at[5..]].concat()), identity(3).kron(variance))
    };
    assert_peak(|at| gaussian(&column(&panel.y), moments(at)), &at, fit.log_likelihood);
    assert_std_errors(&parameters(&fit).1, &dense::covariance(moments, &at), 1e-3);
    let mean_sum = |approach| {
        let one = |seed| {
            let panel = process.draw(&maps[0], 30, seed);
            let mut spec = panel.spec(Model::Sem);
            (spec.fixed, spec.approach) = (Some(Fixed::Both), approach);
            parameters(&second(&panel, maps.each_ref(), &spec).unwrap()).0[2..].iter().sum::<f64>()
        };
        (0..40).into_par_iter().map(one).sum::<f64>() / 40.0
    };
    assert!(mean_sum(Some(Approach::Direct)) < 0.3);
    assert_close(mean_sum(None), 0.4, 0.04, "corrected");
}

/// y on x1, and z on x1 and x2, with correlated errors.
fn two_outcomes(map: &Links, periods: usize) -> (Panel, Vec<f64>, Table) {
    let panel = Process { rho: 0.4, lambda: 0.2, ..Process::default() }.draw(map, periods, 1);
    let noise = Noise::new(9).normal(panel.y.len());
    let z: Vec<f64> = (0..noise.len()).map(|at| noise[at] + 0.5 * panel.y[at] + 2.0 * panel.x[1][at]).collect();
    let table = panel.table().with_numbers("z", z.clone()).unwrap();
    (panel, z, table)
}

fn sur_spec(panel: &Panel, model: Model, equations: &[&str]) -> Spec {
    let mut spec = panel.spec(model);
    (spec.formula, spec.equations) = (String::new(), equations.iter().map(|&text| text.into()).collect());
    spec
}

#[test]
fn spatial_sur_maximizes_the_dense_likelihood() {
    let map = Links::nearest(5, 3, 2).weighted();
    for (model, periods) in [(Model::Sar, 1), (Model::Sem, 1), (Model::Sac, 3), (Model::Ols, 1)] {
        let (panel, z, table) = two_outcomes(&map, periods);
        let mut spec = sur_spec(&panel, model, &["y ~ x1", "z ~ x1 + x2"]);
        spec.tests = true;
        let fit = Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap();
        let over_time = if periods > 1 { contrasts(periods) } else { identity(1) };
        let (keep, single) = (over_time.kron(identity(25)).transpose().to_owned(), map.row_normalized().dense());
        let (w, (at, std_errors)) = (identity(over_time.ncols()).kron(&single), parameters(&fit));
        let (n, place) = (w.nrows(), |name: String| fit.coefficients.iter().position(|row| row.name == name));
        let get =
            |at: &[f64], outcome: &str, term: &str| place(format!("{outcome}~{term}")).map_or(0.0, |place| at[place]);
        let moments = |at: &[f64]| {
            let [s, b] =
                ["rho", "lambda"].map(|name| inverse(&blocks(&["y", "z"].map(|own| filter(&w, get(at, own, name))))));
            let mean = |own| {
                &keep
                    * Mat::from_fn(z.len(), 1, |cell, _| {
                        get(at, own, "intercept")
                            + get(at, own, "x1") * panel.x[0][cell]
                            + get(at, own, "x2") * panel.x[1][cell]
                    })
            };
            let (root, last) = (&s * b, at.len() - 3);
            let sigma = Mat::from_fn(2, 2, |a, b| at[last + if a == b { a } else { 2 }]);
            (&s * blocks(&["y", "z"].map(mean)) * ones(2), &root * sigma.kron(identity(n)) * root.transpose())
        };
        let y = blocks(&[&panel.y, &z].map(|own| &keep * column(own))) * ones(2);
        assert_peak(|at| gaussian(&y, moments(at)), &at, fit.log_likelihood);
        let covariance = dense::covariance(moments, &at);
        assert_std_errors(&std_errors, &covariance, 1e-4);
        let gap = |at: &[f64]| get(at, "y", "x1") - get(at, "z", "x1");
        let wald = (gap(&at) / dense::delta(gap, &at, &covariance)).powi(2);
        assert_close(test(&fit, "wald_equal(x1)").statistic, wald, 1e-3 * wald, model);
        let partials = get(&at, "z", "x2") * inverse(&filter(&single, get(&at, "z", "rho")));
        assert_eq!(fit.impacts[2].variable, "z~x2");
        (0..3).for_each(|part| {
            assert_close(impact_parts(&fit.impacts[2])[0][part], dense::impact_parts(&partials)[part], 1e-8, model)
        });
        assert_eq!(fit.series(Series::Observed)[z.len()..], Vec::from_iter(z.iter().copied().map(Some)));
    }
}

#[test]
fn equations_by_period_are_tested_for_equality_at_the_right_size() {
    let map = Links::triangles(15, 1);
    let one = |seed| {
        let panel = Process { rho: 0.4, unit_effects: 1.0, ..Process::default() }.draw(&map, 3, seed);
        let mut spec = sur_spec(&panel, Model::Sar, &["y ~ x1 + x2"]);
        (spec.tests, spec.draws) = (true, 2);
        crate::fit(&panel, &map, &spec)
    };
    let fits: Vec<Fit> = (0..200).into_par_iter().map(one).collect();
    assert_eq!(test(&fits[0], "wald_equal").df, Some(6));
    assert_close(share(&fits, |fit| test(fit, "wald_equal").p < 0.05), 0.05, 0.045, "equal");
    assert_eq!(share(&fits, |fit| test(fit, "lm_diagonal").p < 0.05), 1.0);
    assert_close(crate::coverage(&fits, "y[2]~rho", 0.4), 0.95, 0.045, "rho");
}

#[test]
fn sur_on_moments_agrees_with_the_exact_fit() {
    let map = Links::triangles(40, 1);
    let (panel, _, table) = two_outcomes(&map, 1);
    let mut spec = sur_spec(&panel, Model::Sdm, &["y ~ x1", "z ~ x1 + x2"]);
    let run = |spec: &Spec| Estimation::new(&table, spec).weights(&map.weights()).run().unwrap();
    let exact = run(&spec);
    spec.logdet = Logdet::BarryPace;
    for backend in
        [BackendChoice::Cpu, BackendChoice::Gpu].into_iter().take(1 + usize::from(has_adapter("sur on the device")))
    {
        spec.backend = backend;
        let fit = run(&spec);
        assert!(
            fit.numerics.error_in_se > 0.0
                && fit.numerics.error_in_se <= 0.01
                && fit.numerics.backend == backend.to_string()
        );
        assert_same_fit(&fit, &exact, 0.03, 0.005);
    }
}

#[test]
fn systems_that_cannot_be_estimated_say_why() {
    let map = Links::rook(5);
    let (panel, _, table) = two_outcomes(&map, 1);
    let sur = |equations: &[&str]| {
        Estimation::new(&table, &sur_spec(&panel, Model::Sem, equations)).weights(&map.weights()).run()
    };
    assert_refused(sur(&["y ~ x1", "I(1 - y) ~ x1"]), &["collinear", "leave one equation out"]);
    assert_refused(sur(&["y ~ x1", "y ~ x2"]), &["two equations have the response y"]);
    assert_refused(sur(&["y ~ x1", "z ~ x1 + I(2*x1)"]), &["equation of z", "collinear"]);
    assert!(sur(&["y ~ x1", "z ~ y + x2"]).unwrap().warnings.concat().contains("y is a response and also a term"));
    assert_refused(sur(&["y ~ x1"]), &["needs a panel"]);
    assert_refused(second(&panel, [&map, &map], &panel.spec(Model::Sar)), &["two W's", "the same"]);
    let short = Process::default().draw(&map, 3, 1);
    assert!(
        crate::fit(&short, &map, &sur_spec(&short, Model::Sem, &["y ~ x1"])).warnings[0]
            .contains("only 25 observations")
    );
    let long = Process::default().draw(&map, 24, 1);
    assert_refused(
        crate::try_fit(&long, &map, &sur_spec(&long, Model::Sar, &["y ~ x1"])),
        &["24 equations", "have 25"],
    );
}
