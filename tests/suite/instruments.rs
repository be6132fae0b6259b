//! `iv` and `gm`.

use faer::Mat;
use geolag::{BackendChoice, Estimation, Estimator, Fixed, Model, Random, Spec, StdErrors, Table, Weights};

use crate::dense::{beside, column, identity, inverse, least_squares, ones};
use crate::maps::{Links, Process, assert_close, has_adapter};
use crate::{assert_refused, assert_same_fit, coverage, fit, replicate, share, test, try_fit};

#[test]
fn the_counties_give_the_numbers_of_spatialreg_and_spreg() {
    let data = Table::read("data/counties/counties.csv").unwrap();
    let weights = Weights::read("data/counties/k4.gal").unwrap();
    let mut spec = Spec::new("log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)");
    (spec.id, spec.estimator, spec.se) = (Some("FIPS".into()), Estimator::Iv, Some(StdErrors::Robust));
    let lag = Estimation::new(&data, &spec).weights(&weights).run().unwrap();
    (spec.model, spec.estimator, spec.se) = (Model::Sac, Estimator::Gm, None);
    let both = Estimation::new(&data, &spec).weights(&weights).run().unwrap();
    for (fit, estimate, std_error) in [(&lag, 0.3664465686, 0.0494899061), (&both, 0.3670146225, 0.0320877421)] {
        assert_close(fit.coefficient("rho").unwrap().estimate, estimate, 1e-6, "rho");
        assert_close(fit.coefficient("rho").unwrap().std_error, std_error, 1e-6, "its standard error");
    }
    assert_close(both.coefficient("lambda").unwrap().estimate, 0.270022158, 1e-5, "lambda");
    assert_close(lag.impacts[0].direct.estimate.unwrap(), 0.3572166921, 1e-6, "direct impact");
    assert_eq!((lag.n_instruments, lag.log_likelihood), (Some(10), None));
}

#[test]
fn two_stage_least_squares_equals_that_with_dummies() {
    let (map, periods) = (Links::triangles(5, 1).with_islands(2), 4);
    let process = Process { rho: 0.4, theta: 0.3, unit_effects: 1.0, time_effects: 1.0, ..Process::default() };
    let (panel, units) = (process.draw(&map, periods, 1), map.units);
    let mut spec = panel.spec(Model::Sar);
    (spec.estimator, spec.fixed, spec.w_lags) = (Estimator::Iv, Some(Fixed::Both), Some(3));
    (spec.endogenous, spec.instruments) = (vec!["x2".into()], vec!["I(x2^3)".into()]);
    let classic = fit(&panel, &map, &spec);
    spec.se = Some(StdErrors::Robust);
    let robust = fit(&panel, &map, &spec);

    let (w, of_units) = (identity(periods).kron(map.row_normalized().dense()), ones(periods).kron(identity(units)));
    let dummies = beside(&[of_units.clone(), identity(periods).kron(ones(units)).get(.., 1..).to_owned()]);
    let (y, x1, x2) = (column(&panel.y), column(&panel.x[0]), column(&panel.x[1]));
    let outside = beside(&[x1.clone(), Mat::from_fn(x2.nrows(), 1, |row, _| x2[(row, 0)].powi(3))]);
    let z = beside(&[dummies.clone(), &w * &outside, &w * &w * &outside, &w * &w * &w * &outside, outside]);
    let x = beside(&[x1, x2, &w * &y, dummies]);
    let fitted = &x - least_squares(&z, &x).1;
    let (beta, bread) = (least_squares(&fitted, &y).0, inverse(&(fitted.transpose() * &fitted)));
    let errors = &y - &x * &beta;
    let scores =
        of_units.transpose() * Mat::from_fn(x.nrows(), x.ncols(), |row, at| fitted[(row, at)] * errors[(row, 0)]);
    let sandwich = &bread * scores.transpose() * &scores * &bread;
    let sigma2 = errors.squared_norm_l2() / (x.nrows() - x.ncols()) as f64;
    for (at, name) in ["x1", "x2", "rho"].into_iter().enumerate() {
        let [classic, robust] = [&classic, &robust].map(|fit| fit.coefficient(name).unwrap());
        assert_close(classic.estimate, beta[(at, 0)], 1e-9, name);
        assert_close(classic.std_error, (sigma2 * bread[(at, at)]).sqrt(), 1e-9, name);
        assert_close(robust.std_error, sandwich[(at, at)].sqrt(), 1e-9, name);
    }
}

#[test]
fn the_intervals_of_gm_cover() {
    let (map, process) = (Links::triangles(16, 1), Process { rho: 0.4, lambda: 0.4, ..Process::default() });
    let cases = [
        (Model::Sac, process, 1, None),
        (Model::Sac, Process { unit_effects: 1.0, time_effects: 1.0, ..process }, 3, Some(Fixed::Both)),
        (Model::Sem, Process { rho: 0.0, ..process }, 3, Some(Fixed::None)),
    ];
    for (model, process, periods, fixed) in cases {
        let fits =
            replicate(process, &map, periods, 300, model, |spec| (spec.estimator, spec.fixed) = (Estimator::Gm, fixed));
        for (name, truth) in [("lambda", 0.4), ("x1", 1.0)] {
            assert_close(coverage(&fits, name, truth), 0.95, 0.045, (name, model, fixed));
        }
    }
}

#[test]
fn sargans_test_has_its_size_and_finds_a_term_left_out() {
    let rejections = |theta: f64| {
        let process = Process { rho: 0.3, theta, ..Process::default() };
        let fits = replicate(process, &Links::rook(15), 1, 300, Model::Sar, |spec| {
            (spec.estimator, spec.tests) = (Estimator::Iv, true)
        });
        share(&fits, |fit| test(fit, "sargan").p < 0.05)
    };
    assert_close(rejections(0.0), 0.05, 0.04, "size");
    assert!(rejections(-2.0) > 0.5);
}

#[test]
fn a_rho_outside_its_range_keeps_the_fit_and_loses_the_impacts() {
    let map = Links::rook(12);
    let mut panel = Process::default().draw(&map, 1, 1);
    let dense = crate::dense::filter(&map.row_normalized().dense(), 1.3);
    let sources: Vec<f64> = panel.x[0].iter().zip(&panel.y).map(|(x, noise)| x + 0.01 * noise).collect();
    panel.y = (inverse(&dense) * column(&sources)).col_as_slice(0).to_vec();
    let mut spec = panel.spec(Model::Sar);
    spec.estimator = Estimator::Iv;
    let fit = fit(&panel, &map, &spec);
    assert_close(fit.coefficient("rho").unwrap().estimate, 1.3, 0.01, "rho");
    assert!(fit.warnings.iter().any(|warning| warning.contains("outside its range")), "{:?}", fit.warnings);
    assert_eq!((fit.impacts.len(), fit.impacts[0].total.estimate), (2, None));
}

#[test]
fn a_weak_instrument_is_named() {
    let (map, process) = (Links::rook(15), Process { rho: 0.4, ..Process::default() });
    let panel = process.draw(&map, 1, 1);
    let mut spec = panel.spec(Model::Sar);
    spec.estimator = Estimator::Iv;
    assert!(fit(&panel, &map, &spec).warnings.is_empty());
    spec.endogenous = vec!["x2".into()];
    assert!(fit(&panel, &map, &spec).warnings[0].contains("weak for x2"));
}

#[test]
fn a_device_gives_the_same_moment_estimates() {
    if !has_adapter("a_device_gives_the_same_moment_estimates") {
        return;
    }
    let map = Links::triangles(10, 1);
    let panel = Process { rho: 0.3, lambda: 0.3, unit_effects: 1.0, ..Process::default() }.draw(&map, 5, 1);
    for (model, estimator) in [(Model::Sac, Estimator::Gm), (Model::Sar, Estimator::SysGmm)] {
        let mut spec = panel.spec(model);
        spec.estimator = estimator;
        let on_cpu = fit(&panel, &map, &spec);
        spec.backend = BackendChoice::Gpu;
        assert_same_fit(&fit(&panel, &map, &spec), &on_cpu, 1e-6, 1e-6);
    }
}

#[test]
fn options_of_another_estimator_are_refused() {
    let map = Links::rook(6);
    let panel = Process::default().draw(&map, 4, 1);
    let refused = |model, estimator, words: &[&str], change: fn(&mut Spec)| {
        let mut spec = panel.spec(model);
        spec.estimator = estimator;
        change(&mut spec);
        assert_refused(try_fit(&panel, &map, &spec), words);
    };
    refused(Model::Sar, Estimator::Ml, &["--endogenous", "not ml"], |spec| spec.endogenous = vec!["x1".into()]);
    refused(Model::Sar, Estimator::Iv, &["--collapse", "diff-gmm"], |spec| spec.collapse = true);
    refused(Model::Sar, Estimator::Iv, &["--random kkp"], |spec| spec.random = Some(Random::Kkp));
    refused(Model::Sar, Estimator::Iv, &["x3", "not a term"], |spec| spec.endogenous = vec!["x3".into()]);
    refused(Model::Sar, Estimator::Iv, &["W*y", "endogenous"], |spec| spec.instruments = vec!["W*y".into()]);
    refused(Model::Sdm, Estimator::Iv, &["not identified", "--w-lags"], |spec| spec.w_lags = Some(1));
    refused(Model::Sem, Estimator::Iv, &["lambda", "gm"], |_| {});
    refused(Model::Ols, Estimator::Iv, &["--endogenous"], |_| {});
    refused(Model::Sar, Estimator::Gm, &["lambda"], |_| {});
    refused(Model::Sar, Estimator::DiffGmm, &["--gmm-lags", "'1:3'"], |spec| spec.gmm_lags = Some("1:3".into()));
    refused(Model::Sar, Estimator::DiffGmm, &["--steps"], |spec| spec.steps = Some(3));
    refused(Model::Sar, Estimator::DiffGmm, &["unit effects"], |spec| spec.fixed = Some(Fixed::Time));
    refused(Model::Sar, Estimator::DiffGmm, &["id", "absorb"], |spec| spec.formula = "y ~ x1 + id".into());
    refused(Model::Sar, Estimator::DiffGmm, &["too few periods"], |spec| spec.formula = "y ~ lag(x1, 3)".into());
}
