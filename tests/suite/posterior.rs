//! MCMC, against quadrature over the dense posterior.

use faer::Mat;
use geolag::{Estimator, Fit, Fixed, Logdet, Model, Spec};
use statrs::function::gamma::ln_gamma;

use crate::dense::{Stacked, beside, column, contrasts, identity, inverse, logdet, ones};
use crate::maps::{Links, Panel, Process, assert_close};
use crate::{assert_refused, assert_same_fit, fit, impact_parts, parameters};

fn bayes(panel: &Panel, model: Model, draws: usize) -> Spec {
    let mut spec = panel.spec(model);
    (spec.estimator, spec.draws) = (Estimator::Bayes, draws);
    spec
}

#[test]
fn draws_have_the_moments_of_the_dense_posterior() {
    let map = Links::triangles(7, 1).weighted();
    let single = map.row_normalized().dense();
    let low = 1.0 / single.eigenvalues().unwrap().iter().fold(0.0, |least: f64, root| least.min(root.re));
    for (model, periods) in [(Model::Sar, 1), (Model::Sdem, 1), (Model::Sdm, 3), (Model::Sem, 3)] {
        let panel = Process { rho: -0.3, lambda: 0.1, ..Process::default() }.draw(&map, periods, 3);
        let (mut spec, lag) = (bayes(&panel, model, 10_000), matches!(model, Model::Sar | Model::Sdm));
        spec.fixed = (periods > 1).then_some(Fixed::Both);
        let found = fit(&panel, &map, &spec);
        let keep = if periods > 1 { contrasts(periods).kron(contrasts(49)) } else { identity(49) };
        let (w, own) = (identity(periods).kron(&single), beside(&panel.x.each_ref().map(|x| column(x))));
        let durbin = matches!(model, Model::Sdm | Model::Sdem).then(|| &w * &own);
        let x = keep.transpose()
            * beside(&Vec::from_iter((periods == 1).then(|| ones(49)).into_iter().chain([own]).chain(durbin)));
        let (w, (n, k)) = (keep.transpose() * w * &keep, (x.nrows() as f64, x.ncols()));
        let all =
            Stacked { y: keep.transpose() * column(&panel.y), x, w: lag.then(|| w.clone()), m: (!lag).then_some(w) };
        // For each parameter, and then the total impact of x1: the sums of its mean and of its mean square.
        let (mut sums, mut mass, mut evidence) = (Mat::<f64>::zeros(k + 3, 2), 0.0, 0.0);
        for value in (0..150).map(|at| low + (1.0 - low) * (f64::from(at) + 0.5) / 150.0) {
            let ((_, beta, e), [s, b]) = (all.profile(&[value]), all.filters(&[value]));
            let (squares, gram, free) = (e.squared_norm_l2(), (&b * &all.x).transpose() * (&b * &all.x), n - k as f64);
            let jacobian = logdet(&s) + logdet(&b);
            let (weight, sigma2) =
                ((jacobian - 0.5 * logdet(&gram) - 0.5 * free * squares.ln()).exp(), squares / (free - 2.0));
            let (first, given) = (usize::from(periods == 1), inverse(&gram));
            let total =
                (beta[(first, 0)] + if k > 3 { beta[(first + 2, 0)] } else { 0.0 }) / (1.0 - f64::from(lag) * value);
            let others = [(value, 0.0), (sigma2, 2.0 * sigma2 * sigma2 / (free - 4.0)), (total, 0.0)];
            for (at, (mean, variance)) in
                (0..k).map(|at| (beta[(at, 0)], sigma2 * given[(at, at)])).chain(others).enumerate()
            {
                sums[(at, 0)] += weight * mean;
                sums[(at, 1)] += weight * (mean * mean + variance);
            }
            mass += weight;
            let fit = ln_gamma(0.5 * n) - 0.5 * n * (std::f64::consts::PI * squares).ln();
            evidence += (jacobian + fit - 0.5 * k as f64 * n.ln_1p()).exp() / 150.0;
        }
        let ((means, deviations), posterior) = (parameters(&found), found.posterior.as_ref().unwrap());
        for at in 0..k + 2 {
            let (mean, square) = (sums[(at, 0)] / mass, sums[(at, 1)] / mass);
            assert_close(means[at], mean, 0.025 * deviations[at], (model, at));
            assert_close(deviations[at] / (square - mean * mean).sqrt(), 1.0, 0.025, (model, at));
            let own = &posterior.parameters[at];
            assert!(own.r_hat < 1.005 && own.ess > 20_000.0 && own.lower < mean && mean < own.upper, "{own:?}");
        }
        let [totals, errors] = impact_parts(&found.impacts[0]);
        assert_close(totals[2], sums[(k + 2, 0)] / mass, 0.025 * errors[2], model);
        assert_close(posterior.log_marginal_likelihood, evidence.ln(), 0.01, model);
        assert!(found.warnings.is_empty() && found.numerics.draws == 40_000);
    }
}

#[test]
fn posterior_probabilities_find_the_model_and_the_map() {
    let (map, other) = (Links::rook(20), Links::queen(20));
    for (process, truth) in [
        (Process { rho: 0.5, ..Process::default() }, Model::Sar),
        (Process { lambda: 0.6, theta: 1.0, ..Process::default() }, Model::Sdem),
    ] {
        let panel = process.draw(&map, 4, 1);
        let mut spec = bayes(&panel, Model::Sem, 200);
        spec.tests = true;
        let models = fit(&panel, &map, &spec).posterior.unwrap().models;
        assert!(
            models.len() == 4 && models.iter().any(|row| row.model == truth && row.probability > 0.9),
            "{models:?}"
        );
        let fits = [&map, &other].map(|map| fit(&panel, map, &bayes(&panel, truth, 200)));
        assert!(Fit::probabilities(&fits).unwrap()[0] > 0.999);
        assert_refused(Fit::probabilities([&fits[0], &fit(&panel, &map, &panel.spec(truth))]), &["bayes"]);
    }
}

#[test]
fn on_a_large_map_with_islands_the_posterior_is_the_corrected_fit() {
    let map = Links::triangles(30, 1).with_islands(3);
    let panel = Process { rho: 0.6, unit_effects: 1.0, time_effects: 1.0, ..Process::default() }.draw(&map, 30, 1);
    let (mut spec, mut ml) = (bayes(&panel, Model::Sar, 5000), panel.spec(Model::Sar));
    (spec.fixed, ml.fixed, spec.logdet) = (Some(Fixed::Both), Some(Fixed::Both), Logdet::Chebyshev);
    let found = fit(&panel, &map, &spec);
    assert_same_fit(&found, &fit(&panel, &map, &ml), 0.05, 0.04);
    spec.threads = Some(1);
    assert_eq!(found, fit(&panel, &map, &spec));
}

#[test]
fn the_chains_mix_where_time_effects_move_the_peak() {
    let map = Links::rook(3).with_islands(4);
    let panel = Process { lambda: 0.5, time_effects: 1.0, ..Process::default() }.draw(&map, 2000, 1);
    let mut spec = bayes(&panel, Model::Sem, 500);
    spec.fixed = Some(Fixed::Both);
    let found = fit(&panel, &map, &spec);
    assert!(found.posterior.as_ref().unwrap().acceptance > 0.85);
    assert_close(found.coefficients[2].estimate, 0.5, 3.0 * found.coefficients[2].std_error, "lambda");
    spec.formula = "I(2*y) ~ x1".into();
    assert_refused(Fit::probabilities([&found, &fit(&panel, &map, &spec)]), &["same response"]);
}
