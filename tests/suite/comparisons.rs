//! What a fit is compared by, and what its report says of itself.

use geolag::{Estimation, Fit};
use serde_json::json;

use crate::maps::{Links, Noise, Process, assert_close};
use crate::static_models::PROCESS;
use crate::{fit, says, spec_with};

#[test]
fn every_approach_has_the_comparison_of_the_direct_one() {
    let maps = [Links::triangles(6, 1), Links::nearest(6, 3, 1)];
    let panel = Process { tau: 0.3, ..PROCESS }.draw(&maps[0], 7, 1);
    let (table, weights) = (panel.table(), maps.each_ref().map(Links::weights));
    let all = [
        (json!({"fixed": "both", "dynamic": "both"}), &["fixed-t", "corrected", "transform", "spatial-difference"][..]),
        (json!({"fixed": "both", "dynamic": "both", "restrict": "separable"}), &["transform"]),
        (json!({"fixed": "time", "random": "kkp", "model": "sem"}), &["recentred"]),
        (json!({"fixed": "both", "formula": "", "equations": ["y ~ x1", "x2 ~ x1"]}), &["transform", "corrected"]),
        (json!({"fixed": "unit", "model": "sem", "seed": 2}), &["transform"]),
    ];
    for (options, approaches) in all {
        let run = |approach: &str| {
            let mut spec = spec_with(&panel, &options);
            spec.approach = Some(crate::options(approach.into()));
            let one = Estimation::new(&table, &spec).weights(&weights[0]);
            // The last case is of second order.
            if spec.seed == 2 { one.second_weights(&weights[1]) } else { one }.run().unwrap()
        };
        let direct = run("direct");
        let (value, aic) = (direct.log_likelihood.unwrap(), direct.aic.unwrap());
        for approach in approaches {
            let got = run(approach).comparison.unwrap();
            assert_close(got.log_likelihood, value, 1e-6, (&options, approach));
            assert_close(got.aic, aic, 1e-5, (&options, approach));
            assert_close(got.bic, (aic / 2.0 + value) * (direct.n_obs as f64).ln() - 2.0 * value, 1e-5, &options);
        }
    }
    // With the first period modelled, the comparison still takes it as given.
    let [modelled, given] =
        [json!({"dynamic": "time"}), json!({"formula": "y ~ x1 + x2 + lag(y)", "approach": "direct"})].map(
            |mut options| {
                options["model"] = "sem".into();
                fit(&panel, &maps[0], &spec_with(&panel, &options))
            },
        );
    assert_close(modelled.comparison.unwrap().aic, given.aic.unwrap(), 1e-6, "unconditional");
    assert!(modelled.to_string().contains(&format!("{:.2}", given.aic.unwrap())));
}

#[cfg(feature = "cli")]
#[test]
fn a_table_warns_of_fits_that_cannot_be_compared() {
    use crate::command::{folder, run};
    let folder = folder();
    for (seed, name) in [(1, "d"), (2, "e")] {
        run(
            &folder,
            &format!("simulate --units 36 --periods 4 --rho 0.3 --seed {seed} -o {name}.csv --save-weights m.gal"),
        );
    }
    let all = [
        ("d.csv -f y~x1", None),
        ("d.csv -f I(y)~x1 --model sem --approach direct", None),
        ("d.csv -f I(2*y)~x1", Some("responses")),
        ("e.csv -f y~x1", Some("rows")),
        ("d.csv -f y~lag(x1)", Some("rows")),
        ("d.csv -f y~x1 --fixed both", Some("effects")),
    ];
    for (at, (arguments, difference)) in all.into_iter().enumerate() {
        run(&folder, &format!("fit {arguments} -w m.gal --id id --time t -o {at}.json"));
        let said = run(&folder, &format!("table 0.json {at}.json")).said;
        assert!(difference.map_or(said.is_empty(), |what| said.contains(&format!("differ in their {what}"))), "{said}");
    }
}

#[test]
fn a_fit_of_the_first_release_is_compared_only_if_its_likelihood_is_the_direct_one() {
    let map = Links::queen(5);
    let panel = PROCESS.draw(&map, 3, 1);
    for (approach, is_comparable) in [("direct", true), ("transform", false)] {
        let got = fit(&panel, &map, &spec_with(&panel, &json!({"approach": approach})));
        let mut saved = serde_json::to_value(&got).unwrap();
        saved.as_object_mut().unwrap().remove("comparison");
        let report = Fit::from_json(&saved.to_string()).unwrap().to_string();
        assert_eq!(report.contains(&format!("{:.2}", got.comparison.unwrap().bic)), is_comparable, "{report}");
        assert_eq!(report.contains("AIC"), is_comparable);
    }
}

#[test]
fn a_report_says_how_its_numbers_came_about() {
    let map = Links::queen(8);
    let panel = PROCESS.draw(&map, 1, 1);
    let table = panel.table().with_numbers("g", (0..64).map(|unit| f64::from(unit / 8))).unwrap();
    let run = |options| Estimation::new(&table, &spec_with(&panel, &options)).weights(&map.weights()).run().unwrap();
    assert!(run(json!({"model": "slx"})).to_string().contains("closed form"));
    for options in [json!({"model": "sem", "estimator": "gm"}), json!({"model": "ols", "group": "g"})] {
        assert!(!run(options).to_string().contains("closed form"));
    }
    let tested = run(json!({"tests": true}));
    assert!(
        tested.tests[0].residuals == Some(geolag::Model::Ols)
            && tested.to_string().contains("least squares on X alone")
    );
    assert_eq!(run(json!({"model": "sem", "draws": 77})).numerics.draws, 77);
}

#[test]
fn coefficients_by_unit_with_a_free_covariance_need_no_w() {
    let map = Links::queen(2);
    let panel = PROCESS.draw(&map, 30, 1);
    let table = panel.table().with_numbers("sigma2x", Noise::new(2).normal(120)).unwrap();
    let spec = spec_with(&panel, &json!({"formula": "y ~ sigma2x", "model": "sem", "coefficients": "random"}));
    let without = Estimation::new(&table, &spec).run().unwrap();
    let with = Estimation::new(&table, &spec).weights(&map.weights()).run().unwrap();
    crate::assert_same_fit(&with, &without, 1e-6, 1e-6);
    assert!(says(&with.notes, "-w is not used") && !says(&without.notes, "-w is not used"));
    // The variance of that column's slope is not the model's own.
    assert!(without.to_string().lines().any(|line| line.starts_with("sigma2 ")));
}
