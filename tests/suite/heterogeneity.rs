//! Coefficients that differ between units or groups.

use faer::Mat;
use geolag::{Estimation, Fit, Fixed, Heterogeneity, Model, Series, Spec};

use crate::dense::{self, assert_peak, beside, blocks, column, filter, gaussian, identity, inverse, ones, unfiltered};
use crate::maps::{Links, Noise, Panel, Process, assert_close};
use crate::{assert_refused, assert_std_errors, coverage, fit, impact_parts, parameters, replicate, test, try_fit};

fn by_unit(panel: &Panel, model: Model, kind: Heterogeneity) -> Spec {
    let mut spec = panel.spec(model);
    (spec.formula, spec.coefficients, spec.tests) = ("y ~ x1".into(), Some(kind), true);
    spec
}

/// A panel in which each unit's intercept and slope are its own.
fn uneven(map: &Links, periods: usize) -> Panel {
    let mut panel = Process { rho: 0.3, lambda: 0.3, unit_effects: 1.0, ..Process::default() }.draw(map, periods, 1);
    (0..panel.y.len()).for_each(|cell| panel.y[cell] += 0.5 * (cell % map.units) as f64 * panel.x[0][cell]);
    panel
}

#[test]
fn the_lag_form_is_full_information_maximum_likelihood() {
    let (map, n, periods) = (Links::queen(2).with_hub().weighted().with_islands(1), 6, 30);
    let (panel, w) = (uneven(&map, periods), map.row_normalized().dense());
    let found = fit(&panel, &map, &by_unit(&panel, Model::Sar, Heterogeneity::Unit));
    let ((all, std_errors), residuals) = (parameters(&found), found.series(Series::Residual));
    let variance =
        |unit: usize| residuals[unit..].iter().step_by(n).map(|e| e.unwrap().powi(2)).sum::<f64>() / periods as f64;
    // Intercepts, slopes, the rho of all but the island, and variances.
    let at = [&all[3..], &Vec::from_iter((0..n).map(variance))].concat();
    let diagonal = |values: &[f64]| Mat::from_fn(n, n, |a, b| f64::from(a == b) * values.get(a).unwrap_or(&0.0));
    let solve = |at: &[f64]| inverse(&(identity(n) - diagonal(&at[12..17]) * &w));
    let likelihood = |at: &[f64]| {
        let (solve, period) = (solve(at), |all: &[f64], t: usize| column(&all[t * n..][..n]));
        let mean = |t| &solve * (column(&at[..n]) + diagonal(&at[n..12]) * period(&panel.x[0], t));
        (0..periods)
            .map(|t| gaussian(&period(&panel.y, t), (mean(t), &solve * diagonal(&at[17..]) * solve.transpose())))
            .sum()
    };
    // The standard errors count the periods that the slopes use up.
    let covariance = assert_peak(likelihood, &at, found.log_likelihood) * (30.0 / 28.0);
    assert_std_errors(&std_errors[3..], &covariance, 0.02);
    for (mean, range) in [(1, n..12), (2, 12..17)] {
        let average = |at: &[f64]| at[range.clone()].iter().sum::<f64>() / range.len() as f64;
        assert_close(all[mean], average(&at), 1e-12, mean);
        assert_close(std_errors[mean] / dense::delta(average, &at, &covariance), 1.0, 0.02, mean);
    }
    let [estimates, errors] = impact_parts(&found.impacts[0]);
    for part in 0..3 {
        let impact = |at: &[f64]| dense::impact_parts(&(solve(at) * diagonal(&at[n..12])))[part];
        assert_close(estimates[part], impact(&at), 1e-10, part);
        assert_close(errors[part] / dense::delta(impact, &at, &covariance), 1.0, 0.02, part);
    }
    let random = fit(&panel, &map, &by_unit(&panel, Model::Sar, Heterogeneity::Random));
    ["rho", "rho[2]"].into_iter().for_each(|name| assert_eq!(random.coefficient(name), found.coefficient(name)));
    assert!(
        test(&found, "wald_equal").p < 1e-6
            && found.coefficient("rho[4]").is_some()
            && found.coefficient("rho[5]").is_none()
    );
}

#[test]
fn the_error_form_is_a_sur_across_units_and_random_slopes_are_swamys_gls() {
    let (map, n, periods) = (Links::queen(2).with_hub(), 5, 24);
    let panel = uneven(&map, periods);
    let of_unit = |all: &[f64], unit: usize| Mat::from_fn(periods, 1, |t, _| all[t * n + unit]);
    let own = Vec::from_iter((0..n).map(|unit| beside(&[ones(periods), of_unit(&panel.x[0], unit)])));
    let (d, y) = (blocks(&own), blocks(&Vec::from_iter((0..n).map(|unit| of_unit(&panel.y, unit)))) * ones(n));
    let gls = |x: &Mat<f64>, variance: &Mat<f64>| {
        let covariance = inverse(&(x.transpose() * inverse(variance) * x));
        (&covariance * x.transpose() * inverse(variance) * &y, covariance)
    };
    let mut sigma = identity(n);
    for _ in 0..80 {
        let e = &y - &d * gls(&d, &sigma.kron(identity(periods))).0;
        let e = Mat::from_fn(periods, n, |t, unit| e[(unit * periods + t, 0)]);
        sigma = e.transpose() * &e / periods as f64;
    }
    // Estimated weights widen every standard error by one factor, which the next test holds against simulation.
    let fixed = fit(&panel, &map, &by_unit(&panel, Model::Sem, Heterogeneity::Unit));
    let textbook = gls(&d, &sigma.kron(identity(periods))).1[(0, 0)];
    let errors =
        fixed.coefficient("intercept[0]").unwrap().std_error.powi(2) / textbook * sigma.kron(identity(periods));
    let (slopes, covariance) = gls(&d, &errors);
    for unit in 0..n {
        let (row, at) = (fixed.coefficient(&format!("x1[{unit}]")).unwrap(), 2 * unit + 1);
        assert_close(row.estimate, slopes[(at, 0)], 1e-7, unit);
        assert_close(row.std_error, covariance[(at, at)].sqrt(), 1e-7, unit);
    }
    assert_close(
        fixed.log_likelihood.unwrap(),
        gaussian(&y, (&d * &slopes, sigma.kron(identity(periods)))),
        1e-8,
        "likelihood",
    );
    // Elhorst's (3.62) and (3.60).
    let centred =
        (identity(n) - Mat::<f64>::full(n, n, 0.2)) * Mat::from_fn(n, 2, |unit, at| slopes[(2 * unit + at, 0)]);
    let mut between = centred.transpose() * &centred / 4.0;
    for (i, j) in (0..n).flat_map(|i| (0..n).map(move |j| (i, j))) {
        between += if i == j { -0.2 } else { 0.05 } * covariance.submatrix(2 * i, 2 * j, 2, 2);
    }
    let (x, spread) = (&d * ones(n).kron(identity(2)), identity(n).kron(&between) * d.transpose());
    let whole = &d * &spread + errors;
    let ((means, covariance), random) =
        (gls(&x, &whole), fit(&panel, &map, &by_unit(&panel, Model::Sem, Heterogeneity::Random)));
    assert_std_errors(&parameters(&random).1[..2], &covariance, 1e-6);
    assert_close(random.coefficients[1].estimate, means[(1, 0)], 1e-7, "mean");
    assert_close(random.variances[1].estimate, between[(1, 1)], 1e-7, "variance");
    let predicted = spread * inverse(&whole) * (&y - &x * &means);
    assert_close(random.coefficient("x1[3]").unwrap().estimate, means[(1, 0)] + predicted[(7, 0)], 1e-7, "prediction");
}

#[test]
fn the_standard_errors_of_the_error_form_are_as_large_as_its_errors() {
    let process = Process { lambda: 0.6, ..Process::default() };
    let fits = replicate(process, &Links::queen(2).with_hub(), 24, 1000, Model::Sem, |spec| {
        spec.formula = "y ~ x1".into();
        spec.coefficients = Some(Heterogeneity::Unit);
    });
    let rows = fits.iter().flat_map(|fit| &fit.coefficients).filter(|row| row.name.starts_with("x1["));
    let (squares, variances): (Vec<f64>, Vec<f64>) =
        rows.map(|row| ((row.estimate - 1.0).powi(2), row.std_error.powi(2))).unzip();
    // The textbook variance is about a third too small here.
    assert_close(variances.iter().sum::<f64>() / squares.iter().sum::<f64>(), 1.0, 0.08, "the ratio of the variances");
}

#[test]
fn a_small_variance_between_groups_is_found_and_so_is_none() {
    let map = Links::queen(10);
    let groups = identity(10).kron(ones(10) * ones(10).transpose());
    let mut on_the_edge = 0;
    for seed in 0..30 {
        let mut panel = Process::default().draw(&map, 1, seed);
        let effects = crate::maps::Noise::new(100 + seed).normal(10);
        panel.y.iter_mut().enumerate().for_each(|(unit, y)| *y += 0.15 * effects[unit / 10]);
        let table = panel.table().with_numbers("g", (0..100).map(|unit| f64::from(unit / 10))).unwrap();
        let mut spec = crate::spec_with(&panel, &serde_json::json!({"model": "ols", "group": "g"}));
        let got = geolag::Estimation::new(&table, &spec).run().unwrap();
        let x = beside(&[ones(100), crate::dense::column(&panel.x[0]), crate::dense::column(&panel.x[1])]);
        let likelihood = |at: &[f64]| {
            gaussian(
                &crate::dense::column(&panel.y),
                (&x * crate::dense::column(&at[..3]), at[3] * identity(100) + at[4] * at[4] * &groups),
            )
        };
        let mut at = parameters(&got).0;
        at[4] = at[4].sqrt();
        crate::dense::assert_peak(likelihood, &at, got.log_likelihood);
        assert_eq!(got.variances[1].std_error.is_infinite(), at[4] == 0.0);
        assert_eq!(geolag::Fit::from_json(&got.render(geolag::Format::Json)).unwrap().variances, got.variances);
        assert!(!got.to_string().contains("inf"));
        on_the_edge += usize::from(at[4] == 0.0);
        // A slope that does not vary leaves directions in which the likelihood is flat.
        spec.varying = vec!["x1".into()];
        let wider = geolag::Estimation::new(&table, &spec).run().unwrap();
        assert!(wider.log_likelihood.unwrap() > got.log_likelihood.unwrap() - 1e-5);
    }
    assert!((5..25).contains(&on_the_edge), "{on_the_edge} of 30 have a variance of 0");
}

#[test]
fn the_intervals_of_single_units_cover() {
    for (model, process) in [
        (Model::Sdm, Process { rho: 0.4, ..Process::default() }),
        (Model::Sem, Process { lambda: 0.6, ..Process::default() }),
    ] {
        let change = |spec: &mut Spec| (spec.coefficients, spec.fixed) = (Some(Heterogeneity::Unit), Some(Fixed::Unit));
        let fits = replicate(Process { unit_effects: 1.0, ..process }, &Links::rook(4), 45, 600, model, change);
        let rho = [("rho[5]", 0.4), ("rho", 0.4)].into_iter().filter(|_| model == Model::Sdm);
        rho.chain([("x1[5]", 1.0), ("x2", -0.5)])
            .for_each(|(name, truth)| assert_close(coverage(&fits, name, truth), 0.945, 0.035, (model, name)));
    }
}

#[test]
fn too_few_periods_or_too_many_units_are_refused_with_the_limit() {
    for (side, periods, model, words) in [
        (4, 18, Model::Sem, "at least 19"),
        (4, 5, Model::Sar, "at least 6"),
        (40, 8, Model::Sar, "limit is 1333 units"),
    ] {
        let (map, panel) = (Links::rook(side), Process::default().draw(&Links::rook(side), periods, 1));
        assert_refused(try_fit(&panel, &map, &by_unit(&panel, model, Heterogeneity::Random)), &[words, "--group"]);
    }
}

fn grouped(panel: &Panel, map: &Links, size: usize, change: impl Fn(&mut Spec)) -> geolag::Result<Fit> {
    let table =
        panel.table().with_text("g", (0..panel.y.len()).map(|cell| format!("g{}", cell % map.units / size))).unwrap();
    let mut spec = panel.spec(Model::Sem);
    spec.group = Some("g".into());
    change(&mut spec);
    Estimation::new(&table, &spec).weights(&map.weights()).run()
}

#[test]
fn a_multilevel_model_maximizes_the_dense_likelihood() {
    let (map, n) = (Links::nearest(6, 3, 1), 36);
    let (w, drawn) = (identity(2).kron(map.row_normalized().dense()), Noise::new(2).normal(18));
    let mut panel = Process { rho: 0.2, lambda: 0.3, time_effects: 1.0, ..Process::default() }.draw(&map, 2, 1);
    (0..2 * n).for_each(|cell| panel.y[cell] += 2.0 * drawn[cell % n / 4] + drawn[9 + cell % n / 4] * panel.x[0][cell]);
    let x = beside(&[ones(2 * n), column(&panel.x[0]), column(&panel.x[1])]);
    let z = Mat::from_fn(2 * n, 18, |cell, at| f64::from(cell % n / 4 == at / 2) * x[(cell, at % 2)]);
    for (model, fixed) in
        [(Model::Ols, Fixed::None), (Model::Sem, Fixed::Time), (Model::Sar, Fixed::None), (Model::Sac, Fixed::Time)]
    {
        let found = grouped(&panel, &map, 4, |spec| {
            (spec.model, spec.fixed, spec.varying) = (model, Some(fixed), vec!["x1".into()])
        })
        .unwrap();
        let ((mut at, std_errors), k) = (parameters(&found), found.coefficients.len());
        at.extend(found.series(Series::TimeEffect)[n]);
        let get = |at: &[f64], name: &str| {
            found.coefficients.iter().position(|row| row.name == name).map_or(0.0, |place| at[place])
        };
        let spread = |at: &[f64]| {
            identity(9).kron(Mat::from_fn(2, 2, |a, b| at[k + 1 + if a == b { a } else { 2 }])) * z.transpose()
        };
        let moments = |at: &[f64]| {
            let periods = column(&[-1.0, 1.0]).kron(ones(n)) * *at.get(k + 4).unwrap_or(&0.0);
            (&x * column(&at[..3]) + periods, &z * spread(at) + at[k] * unfiltered(&filter(&w, get(at, "lambda"))))
        };
        let filtered = |at: &[f64]| filter(&w, get(at, "rho")) * column(&panel.y);
        let likelihood = |at: &[f64]| dense::logdet(&filter(&w, get(at, "rho"))) + gaussian(&filtered(at), moments(at));
        assert_std_errors(&std_errors, &assert_peak(likelihood, &at, found.log_likelihood), 3e-3);
        let predicted = spread(&at) * inverse(&moments(&at).1) * (filtered(&at) - moments(&at).0);
        let group = &found.levels.as_ref().unwrap().groups[2];
        assert!(
            group.name == "g2" && (0..2).all(|at| (group.effects[at] - predicted[(4 + at, 0)]).abs() < 1e-6),
            "{group:?}"
        );
    }
}

#[test]
fn groups_may_have_errors_of_their_own() {
    let block = Links::rook(12);
    let links = (0..4)
        .flat_map(|group| block.links.iter().map(move |&(from, to, _)| (144 * group + from, 144 * group + to, 1.0)));
    let (map, truths) =
        (Links { units: 576, links: links.collect() }, [(0.7, 1.0), (0.0, 4.0), (-0.4, 0.25), (0.3, 1.0)]);
    let mut panel = Process::default().draw(&map, 3, 1);
    for (part, noise) in Noise::new(7).normal(3 * 576).chunks(144).enumerate() {
        let (lambda, sigma2): (f64, f64) = truths[part % 4];
        for (cell, u) in (144 * part..).zip(block.row_normalized().solve(lambda, noise)) {
            panel.y[cell] = (part % 4) as f64 + panel.x[0][cell] + sigma2.sqrt() * u;
        }
    }
    let found = grouped(&panel, &map, 144, |spec| (spec.group_errors, spec.tests) = (true, true)).unwrap();
    for (group, (lambda, sigma2)) in truths.into_iter().enumerate() {
        let (row, variance) = (found.coefficient(&format!("lambda[g{group}]")).unwrap(), &found.variances[1 + group]);
        assert_close(row.estimate, lambda, 3.0 * row.std_error, row);
        assert_close(variance.estimate, sigma2, 3.0 * variance.std_error, variance);
    }
    let (at, single) = (parameters(&found).0, block.row_normalized().dense());
    let of_group = |group: usize| {
        let cells = |all: &[f64]| Mat::from_fn(432, 1, |row, _| all[row / 144 * 576 + 144 * group + row % 144]);
        let variance = at[8 + group] * identity(3).kron(unfiltered(&filter(&single, at[3 + group])))
            + Mat::<f64>::full(432, 432, at[7]);
        gaussian(
            &cells(&panel.y),
            (at[0] * ones(432) + at[1] * cells(&panel.x[0]) + at[2] * cells(&panel.x[1]), variance),
        )
    };
    assert_close(found.log_likelihood.unwrap(), (0..4).map(of_group).sum(), 1e-6, "likelihood");
    assert!(test(&found, "lr_groups").p < 1e-6 && found.warnings[0].contains("only 4 groups"));
    assert_refused(grouped(&panel, &map, 6, |spec| spec.group_errors = true), &["20 observations", "g0 has 18"]);
    assert_refused(grouped(&panel, &map, 576, |_| ()), &["1 group"]);
    assert_refused(grouped(&panel, &map, 6, |spec| spec.group = Some("t".into())), &["two groups"]);
}

#[test]
fn groups_that_do_not_differ_give_the_common_fit_and_a_warning() {
    let map = Links::rook(12);
    let fits = (0..12).map(|seed| {
        let panel = Process { lambda: 0.4, ..Process::default() }.draw(&map, 1, seed);
        let varying = Vec::from_iter((seed % 2 == 1).then(|| "x1,x2".into()));
        (
            grouped(&panel, &map, 4, |spec| spec.varying = varying.clone()).unwrap(),
            fit(&panel, &map, &panel.spec(Model::Sem)),
        )
    });
    let on_edge = fits.filter(|(found, _)| found.variances[1..].iter().all(|row| row.estimate.abs() < 1e-7));
    let same = |(found, common): (Fit, Fit)| {
        assert_close(found.log_likelihood.unwrap(), common.log_likelihood.unwrap(), 1e-6, "likelihood");
        assert!(found.warnings[0].contains("singular"));
    };
    assert!(on_edge.map(same).count() > 1);
}

#[test]
fn biases_that_are_not_removed_get_a_warning() {
    let map = Links::rook(5);
    let panel = Process { lambda: 0.3, unit_effects: 0.3, ..Process::default() }.draw(&map, 30, 1);
    let warns = |change: fn(&mut Spec), words: &str| {
        let mut spec = panel.spec(Model::Sar);
        spec.formula = "y ~ x1 + lag(y)".into();
        change(&mut spec);
        assert!(fit(&panel, &map, &spec).warnings.concat().contains(words), "{spec:?}");
    };
    warns(|spec| spec.group = Some("id".into()), "lag of the response");
    warns(|spec| spec.coefficients = Some(Heterogeneity::Unit), "lag of the response");
    warns(|spec| spec.equations = vec!["x2 ~ x1".into(), std::mem::take(&mut spec.formula)], "lag of the response");
    warns(|spec| (spec.random, spec.fixed) = (Some(geolag::Random::Unit), Some(Fixed::Time)), "time dummies");
    let alone = grouped(&panel, &map, 1, |spec| spec.group_errors = true).unwrap();
    assert_eq!((alone.coefficients.len(), alone.variances.len()), (3, 26));
}
