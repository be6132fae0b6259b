//! Dynamic panels with spatial errors, the restricted dynamic models, and the error-correction form.

use faer::Mat;
use geolag::{Approach, Dynamic, Fixed, Model, Random, Restriction};

use crate::dense::{self, assert_peak, beside, column, filter, gaussian, identity, inverse, ones, unfiltered};
use crate::maps::{Links, Process, assert_close};
use crate::{assert_refused, fit, impact_parts, parameters, replicate, share, test, try_fit};

/// The density of errors whose first block is yet to lose its regression on `first`.
fn with_first(errors: &[Mat<f64>], first: &Mat<f64>, variance: Mat<f64>) -> f64 {
    let errors = dense::blocks(errors) * ones(errors.len());
    let x = identity(errors.nrows() / first.nrows()).get(.., ..1).kron(first);
    let pulled = x.transpose() * inverse(&variance);
    gaussian(&errors, (&x * inverse(&(&pulled * &x)) * (pulled * &errors), variance))
}

#[test]
fn the_unconditional_likelihood_is_that_of_lee_and_yu() {
    let (map, n) = (Links::nearest(7, 3, 1).with_islands(1), 50);
    let w = map.row_normalized().dense();
    let stationary = Process { tau: 0.6, lambda: 0.4, unit_effects: 1.0, ..Process::default() }.draw(&map, 4, 2);
    let mut on_the_edge = 0;
    for (random, own_error) in
        [None, Some(Random::Unit), Some(Random::Kkp)].into_iter().flat_map(|random| [(random, 0.0), (random, 3.0)])
    {
        // The first period gets an error of its own, which dies away.
        let mut panel = stationary.clone();
        let shocks = crate::maps::Noise::new(7).normal(n);
        panel
            .y
            .iter_mut()
            .enumerate()
            .for_each(|(cell, y)| *y += own_error * 0.6f64.powi((cell / n) as i32) * shocks[cell % n]);
        let [y, x] = [&panel.y, &panel.x[0]].map(|all| Vec::from_iter(all.chunks(n).map(column)));
        let mut spec = panel.spec(Model::Sem);
        (spec.formula, spec.dynamic, spec.random) = ("y ~ x1".into(), Some(Dynamic::Time), random);
        let found = fit(&panel, &map, &spec);
        let ((mut all, mut std_errors), skip) = (parameters(&found), usize::from(random.is_some()));
        // In its root, a variance of 0 is an ordinary peak.
        all[skip + 4] = all[skip + 4].sqrt();
        let likelihood = |all: &[f64]| {
            let (at, intercept) = (&all[skip..], skip as f64 * all[0]);
            let (tau, errors, own) = (at[1], at[3] * unfiltered(&filter(&w, at[2])), at[4] * at[4] * identity(n));
            let u = |t: usize| &y[t] - tau * &y[t - 1] - at[0] * &x[t] - intercept * ones(n);
            let corner = |size: usize| Mat::from_fn(size, size, |a, b| f64::from(a + b == 0));
            if random.is_none() {
                let entry =
                    |a: usize, b: usize| [if a == 0 { 2.0 / (1.0 + tau) } else { 2.0 }, -1.0, 0.0][a.abs_diff(b)];
                let variance = Mat::from_fn(3, 3, entry).kron(errors) + corner(3).kron(own);
                let first = beside(&[ones(n), &x[1] - &x[0], &x[2] - &x[1], &x[3] - &x[2]]);
                return with_first(&[&y[1] - &y[0], u(2) - u(1), u(3) - u(2)], &first, variance);
            }
            let loads = column(&[1.0 / (1.0 - tau), 1.0, 1.0, 1.0]);
            let effects = at[5] * if random == Some(Random::Kkp) { &errors / at[3] } else { identity(n) };
            let variance = (identity(4) + tau * tau / (1.0 - tau * tau) * corner(4)).kron(errors)
                + corner(4).kron(own)
                + (&loads * loads.transpose()).kron(effects);
            with_first(&[y[0].clone(), u(1), u(2), u(3)], &beside(&[&[ones(n)][..], &x].concat()), variance)
        };
        let (covariance, root) = (assert_peak(likelihood, &all, found.log_likelihood), skip + 4);
        std_errors[root] *= 0.5 / all[root];
        for (at, got) in std_errors.into_iter().enumerate() {
            match at == root && all[root] == 0.0 {
                true => assert!(got.is_infinite() && crate::says(&found.warnings, "no standard error of sigma2_first")),
                false => assert_close(got / covariance[(at, at)].sqrt(), 1.0, 3e-3, ("standard error", at)),
            }
        }
        on_the_edge += usize::from(all[root] == 0.0);
        assert_eq!(found.approach, Approach::Unconditional);
        assert_close(impact_parts(&found.impacts[1])[0][2], all[skip] / (1.0 - all[skip + 1]), 1e-9, "long run");
    }
    assert!((1..=3).contains(&on_the_edge), "{on_the_edge} of 6 have a variance of 0");
}

#[test]
fn time_effects_and_lagged_regressors_are_allowed_and_a_unit_root_is_not() {
    let map = Links::triangles(30, 1).with_islands(2);
    let process =
        Process { tau: 0.5, lambda: 0.5, theta: 0.4, unit_effects: 1.0, time_effects: 1.0, ..Process::default() };
    let mut panel = process.draw(&map, 5, 1);
    let mut spec = panel.spec(Model::Sdem);
    (spec.dynamic, spec.horizon, spec.durbin) = (Some(Dynamic::Time), Some(2), vec!["x1".into()]);
    for (fixed, random) in [(Fixed::Time, Some(Random::Unit)), (Fixed::Both, None)] {
        (spec.fixed, spec.random) = (Some(fixed), random);
        let found = fit(&panel, &map, &spec);
        assert_eq!(impact_parts(&found.impact_path[4]).map(|parts| parts[1]), [0.0; 2]);
        for (name, truth) in [("x2", -0.5), ("W*x1", 0.4), ("tau", 0.5), ("lambda", 0.5)] {
            let row = found.coefficient(name).unwrap();
            assert_close(row.estimate, truth, 3.0 * row.std_error, (random, row));
        }
    }
    (map.units..panel.y.len()).for_each(|cell| panel.y[cell] += 1.3 * panel.y[cell - map.units]);
    assert_refused(try_fit(&panel, &map, &spec), &["stationary", "difference y"]);
    spec.formula += " + lag(y,2)";
    assert_refused(try_fit(&panel, &map, &spec), &["out of the formula"]);
}

#[test]
fn a_direct_restricted_fit_is_the_dense_restricted_maximum() {
    let (map, n) = (Links::triangles(5, 1).with_islands(1), 26);
    let panel = Process { rho: 0.3, tau: 0.4, eta: 0.1, unit_effects: 1.0, ..Process::default() }.draw(&map, 6, 1);
    let (w, within) =
        (identity(5).kron(map.row_normalized().dense()), (identity(5) - Mat::<f64>::full(5, 5, 0.2)).kron(identity(n)));
    let (y, last) = (column(&panel.y[n..]), column(&panel.y[..5 * n]));
    for restriction in [Restriction::NoRho, Restriction::Separable] {
        let mut spec = panel.spec(Model::Sar);
        (spec.dynamic, spec.approach, spec.restrict) = (Some(Dynamic::Both), Some(Approach::Direct), Some(restriction));
        let (found, separable) = (fit(&panel, &map, &spec), restriction == Restriction::Separable);
        let all = parameters(&found).0;
        // The fourth parameter is the one of eta and rho that is free.
        let likelihood = |at: &[f64]| {
            let (eta, s) = if separable { (-at[2] * at[3], filter(&w, at[3])) } else { (at[3], identity(5 * n)) };
            let mean =
                at[0] * column(&panel.x[0][n..]) + at[1] * column(&panel.x[1][n..]) + at[2] * &last + eta * &w * &last;
            dense::logdet(&s) + gaussian(&(&within * (&s * &y)), (&within * mean, at[4] * identity(5 * n)))
        };
        assert_peak(likelihood, &[&all[..3], &[all[all.len() - 1], found.sigma2]].concat(), found.log_likelihood);
        assert_close(found.aic.unwrap(), 10.0 - 2.0 * found.log_likelihood.unwrap(), 1e-9, "aic");
        assert!(if separable { (all[3] + all[2] * all[4]).abs() < 1e-9 } else { found.coefficient("rho").is_none() });
    }
}

#[test]
fn the_tests_of_the_restrictions_hold_their_size() {
    let map = Links::rook(16);
    for (rho, eta, holds, fails) in
        [(0.4, -0.2, "wald_separable", "wald_no_rho"), (0.0, 0.25, "wald_no_rho", "wald_separable")]
    {
        let process = Process { rho, eta, tau: 0.5, unit_effects: 1.0, ..Process::default() };
        let restriction = if rho == 0.0 { Restriction::NoRho } else { Restriction::Separable };
        let fits = replicate(process, &map, 7, 150, Model::Sar, |spec| {
            (spec.dynamic, spec.tests, spec.restrict) = (Some(Dynamic::Both), true, Some(restriction))
        });
        assert_close(share(&fits, |fit| test(fit, holds).p < 0.05), 0.05, 0.05, holds);
        assert!(share(&fits, |fit| test(fit, fails).p < 0.05 && test(fit, "wald_no_eta").p < 0.05) > 0.95);
        assert_close(crate::coverage(&fits, "eta", eta), 0.95, 0.05, holds);
    }
}

#[test]
fn the_error_correction_form_has_elhorsts_convergence_effects() {
    let map = Links::nearest(6, 3, 1).with_islands(1);
    let panel = Process { rho: 0.3, tau: 0.4, eta: 0.1, ..Process::default() }.draw(&map, 12, 1);
    let mut spec = panel.spec(Model::Sdm);
    (spec.dynamic, spec.ecm) = (Some(Dynamic::Both), true);
    let (found, w) = (fit(&panel, &map, &spec), map.row_normalized().dense());
    let ([tau, eta, rho], form) =
        (["tau", "eta", "rho"].map(|name| found.coefficient(name).unwrap()), found.error_correction.as_ref().unwrap());
    assert_eq!([form.coefficients[0].estimate, form.coefficients[0].std_error], [tau.estimate - 1.0, tau.std_error]);
    assert_close(form.coefficients[1].estimate, rho.estimate + eta.estimate, 1e-12, "rho+eta");
    let partials =
        inverse(&filter(&w, rho.estimate)) * (tau.estimate * identity(37) + eta.estimate * &w) - identity(37);
    (0..3).for_each(|part| {
        assert_close(impact_parts(&form.convergence)[0][part], dense::impact_parts(&partials)[part], 1e-9, part)
    });
}
