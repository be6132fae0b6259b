//! The tests of `--tests`: their values against dense formulas, and their size by simulation.

use faer::Mat;
use geolag::{Approach, Fixed, Model};

use crate::dense::{column, identity, inverse, least_squares, trace};
use crate::maps::{Links, Process, assert_close};
use crate::static_models::{PROCESS, stack};
use crate::{fit, replicate, share, test};

#[test]
fn moran_and_the_f_tests_match_regressions_on_dummies() {
    let map = Links::nearest(5, 3, 1).with_islands(2);
    let (panel, w) = (PROCESS.draw(&map, 3, 1), map.row_normalized().dense());
    let dummies = |fixed| stack(&panel, [&w, &w], Model::Slx, fixed, Approach::Direct).0;
    for fixed in [Fixed::None, Fixed::Unit, Fixed::Time, Fixed::Both] {
        let mut spec = panel.spec(Model::Slx);
        (spec.fixed, spec.tests) = (Some(fixed), true);
        let (got, full) = (fit(&panel, &map, &spec), dummies(fixed));
        let (residual_maker, e) = (least_squares(&full.x, &identity(81)).1, least_squares(&full.x, &full.y).1);
        let (mw, free) = (&residual_maker * identity(3).kron(&w), (81 - full.x.ncols()) as f64);
        let mean = trace(&mw) / free;
        let second = (trace(&(&mw * &residual_maker * mw.transpose())) + trace(&(&mw * &mw)) + trace(&mw).powi(2))
            / (free * (free + 2.0));
        let moran = (e.transpose() * &mw * &e)[(0, 0)] / e.squared_norm_l2();
        assert_close(
            test(&got, "moran_residuals").statistic,
            (moran - mean) / (second - mean * mean).sqrt(),
            1e-9,
            fixed,
        );
        for (name, fewer) in [("f_unit_effects", Fixed::Time), ("f_time_effects", Fixed::Unit)]
            .into_iter()
            .filter(|_| fixed == Fixed::Both)
        {
            let smaller = dummies(fewer);
            let (df, gain) = (
                full.x.ncols() - smaller.x.ncols(),
                least_squares(&smaller.x, &smaller.y).1.squared_norm_l2() / e.squared_norm_l2() - 1.0,
            );
            assert_close(test(&got, name).statistic, gain * free / df as f64, 1e-9, name);
            assert_eq!((test(&got, name).df, test(&got, name).df2), (Some(df), Some(free as usize)));
        }
    }
}

#[test]
fn wald_and_likelihood_ratio_tests_match() {
    let map = Links::triangles(5, 1);
    let (panel, w) = (PROCESS.draw(&map, 4, 2), map.row_normalized().dense());
    let mut spec = panel.spec(Model::Sdm);
    (spec.fixed, spec.tests) = (Some(Fixed::Both), true);
    let got = fit(&panel, &map, &spec);
    let stacked = |model| stack(&panel, [&w, &w], model, Fixed::Both, Approach::Transform).0;
    let (at, value) = stacked(Model::Sdm).fit(1.0);
    for (simpler, common) in [(Model::Sar, 0.0), (Model::Sem, 1.0)] {
        assert_close(
            test(&got, &format!("lr_sdm_vs_{simpler}")).statistic,
            2.0 * (value - stacked(simpler).fit(1.0).1),
            1e-6,
            simpler,
        );
        let restrictions = column(&[0, 1].map(|row| at[2 + row] + common * at[4] * at[row]));
        let gradient = Mat::from_fn(2, 6, |row, by| {
            f64::from(by == 2 + row) + common * (at[4] * f64::from(by == row) + at[row] * f64::from(by == 4))
        });
        let want = restrictions.transpose()
            * inverse(&(&gradient * stacked(Model::Sdm).covariance(&at) * gradient.transpose()))
            * &restrictions;
        let wald = test(&got, &format!("wald_sdm_vs_{simpler}"));
        assert_close(wald.statistic, want[(0, 0)], 1e-4, simpler);
        assert_close(
            wald.p,
            (-wald.statistic / 2.0).exp(),
            1e-10,
            "the tail of a chi-squared with 2 degrees of freedom",
        );
    }
}

/// How often each test rejects at 5%.
fn rejections(process: Process, model: Model, side: usize, periods: usize, names: &[&str]) -> Vec<f64> {
    let fits = replicate(process, &Links::triangles(side, 1), periods, 500, model, |spec| {
        (spec.fixed, spec.tests) = (Some(Fixed::Both), true)
    });
    names.iter().map(|name| share(&fits, |fit| test(fit, name).p < 0.05)).collect()
}

#[test]
fn tests_of_effects_hold_their_size_with_many_units_and_few_periods() {
    let names = ["f_unit_effects", "f_time_effects"];
    for (process, model) in [
        (Process { rho: 0.5, ..Process::default() }, Model::Sar),
        (Process { lambda: 0.5, ..Process::default() }, Model::Sem),
    ] {
        rejections(process, model, 20, 3, &names).into_iter().for_each(|rate| assert_close(rate, 0.05, 0.03, model));
    }
    let present = Process { rho: 0.5, unit_effects: 0.5, time_effects: 1.0, ..Process::default() };
    assert!(rejections(present, Model::Sar, 12, 5, &names).into_iter().all(|rate| rate > 0.95));
}

#[test]
fn tests_for_dependence_hold_their_size_in_short_and_in_long_panels() {
    let process = Process { unit_effects: 1.0, time_effects: 1.0, ..Process::default() };
    for (side, periods) in [(20, 2), (6, 30)] {
        let rates = rejections(
            process,
            Model::Ols,
            side,
            periods,
            &["moran_residuals", "lm_lag", "lm_error", "rlm_lag", "rlm_error", "lm_sarma"],
        );
        rates.iter().for_each(|&rate| assert_close(rate, 0.05, 0.03, (periods, &rates)));
    }
}
