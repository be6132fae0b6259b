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

#[test]
fn each_lm_test_uses_the_w_of_its_parameter() {
    use crate::dense::{column, least_squares, trace};
    let maps = [Links::triangles(7, 1), Links::nearest(7, 3, 2)];
    let panel = crate::static_models::PROCESS.draw(&maps[0], 1, 1);
    let spec = crate::spec_with(&panel, &serde_json::json!({"model": "sac", "tests": true}));
    let (table, weights) = (panel.table(), maps.each_ref().map(Links::weights));
    let got = geolag::Estimation::new(&table, &spec).weights(&weights[0]).error_weights(&weights[1]).run().unwrap();
    // Anselin, Bera, Florax and Yoon (1996).
    let [w, m] = maps.each_ref().map(|map| map.row_normalized().dense());
    let x = crate::dense::beside(&[crate::dense::ones(49), column(&panel.x[0]), column(&panel.x[1])]);
    let y = column(&panel.y);
    let (beta, e) = least_squares(&x, &y);
    let sigma2 = e.squared_norm_l2() / 49.0;
    let [lag, error] = [&w * &y, &m * &e].map(|lagged| (e.transpose() * lagged)[(0, 0)] / sigma2);
    let [ww, wm, mm] = [(&w, &w), (&w, &m), (&m, &m)].map(|(a, b)| trace(&(a * (b + b.transpose()))));
    let j = ww + least_squares(&x, &(&w * &x * beta)).1.squared_norm_l2() / sigma2;
    let all = [
        ("lm_lag", lag * lag / j),
        ("lm_error", error * error / mm),
        ("rlm_lag", (lag - wm / mm * error).powi(2) / (j - wm * wm / mm)),
        ("rlm_error", (error - wm / j * lag).powi(2) / (mm - wm * wm / j)),
        ("lm_sarma", (lag * lag * mm - 2.0 * lag * error * wm + error * error * j) / (j * mm - wm * wm)),
    ];
    all.into_iter().for_each(|(name, want)| assert_close(test(&got, name).statistic, want, 1e-8, name));
    let on_its_own = fit(&panel, &maps[1], &spec);
    assert_close(
        test(&got, "moran_residuals").statistic,
        test(&on_its_own, "moran_residuals").statistic,
        1e-9,
        "Moran",
    );
}

#[test]
fn an_sdm_with_random_effects_is_tested_against_kkp() {
    let map = Links::triangles(6, 1);
    let panel = crate::static_models::PROCESS.draw(&map, 4, 1);
    let [sdm, kkp] = [("sdm", "unit"), ("sem", "kkp")].map(|(model, random)| {
        fit(
            &panel,
            &map,
            &crate::spec_with(&panel, &serde_json::json!({"model": model, "random": random, "tests": true})),
        )
    });
    let want = 2.0 * (sdm.log_likelihood.unwrap() - kkp.log_likelihood.unwrap());
    assert_close(test(&sdm, "lr_sdm_vs_sem").statistic, want, 1e-7, "the likelihood ratio");
    assert_eq!(test(&sdm, "wald_sdm_vs_sem").df, Some(2));
}
