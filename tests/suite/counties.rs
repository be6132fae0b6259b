//! The shipped data, against spatialreg 1.2-6, spdep 1.2-7 and spreg 1.9.

use geolag::{Estimation, Fit, Model, Spec, Table, Weights};

use crate::maps::assert_close;

pub const FORMULA: &str = "log(pc_turnout) ~ log(pc_college) + log(pc_homeownership) + log(pc_income)";

fn turnout(model: Model) -> Fit {
    let mut spec = Spec::new(FORMULA);
    (spec.model, spec.id, spec.tests) = (model, Some("FIPS".into()), true);
    let (table, weights) =
        (Table::read("data/counties/counties.csv").unwrap(), Weights::read("data/counties/queen.gal").unwrap());
    Estimation::new(&table, &spec).weights(&weights).run().unwrap()
}

#[test]
fn spatial_models_match_spatialreg() {
    let durbin = [
        ("intercept", 0.440173406, 0.044966323),
        ("log(pc_college)", 0.153463922, 0.022361966),
        ("rho", 0.656098015, 0.017165661),
    ];
    let combined = [
        ("log(pc_income)", -0.100008385, 0.021317347),
        ("rho", -0.413000486, 0.037207708),
        ("lambda", 0.871699332, 0.012950840),
    ];
    for (model, rows, log_likelihood) in [(Model::Sdm, durbin, 2256.77338), (Model::Sac, combined, 2232.01297)] {
        let fit = turnout(model);
        for (name, estimate, std_error) in rows {
            assert_close(fit.coefficient(name).unwrap().estimate, estimate, 1e-6, name);
            assert_close(fit.coefficient(name).unwrap().std_error, std_error, 1e-6, name);
        }
        assert_close(fit.log_likelihood.unwrap(), log_likelihood, 1e-4, model);
        assert!(fit.notes[0].contains("4 islands") && fit.notes[0].contains("25007"));
    }
}

#[test]
fn lagrange_multiplier_tests_match_spdep() {
    let fit = turnout(Model::Ols);
    for (name, want) in [
        ("lm_error", 1639.85348),
        ("lm_lag", 1375.67053),
        ("rlm_lag", 59.93727),
        ("rlm_error", 324.12022),
        ("lm_sarma", 1699.79075),
    ] {
        assert_close(crate::test(&fit, name).statistic, want, 1e-4, name);
    }
}

#[test]
fn spatial_sur_matches_spreg() {
    let mut spec = Spec::default();
    let equations = ["log(pc_turnout) ~ log(pc_income) + log(pc_homeownership)", "log(pc_college) ~ log(pc_income)"];
    (spec.equations, spec.model, spec.id) = (equations.map(String::from).into(), Model::Sem, Some("FIPS".into()));
    let (table, weights) =
        (Table::read("data/counties/counties.csv").unwrap(), Weights::read("data/counties/queen.gal").unwrap());
    let fit = Estimation::new(&table, &spec).weights(&weights).run().unwrap();
    let rows = [
        ("log(pc_turnout)~log(pc_income)", 0.03433411, 0.01662087),
        ("log(pc_turnout)~lambda", 0.7561469, 0.01428815),
        ("log(pc_college)~intercept", -2.07461093, 0.02908716),
        ("log(pc_college)~lambda", 0.85619692, 0.01035894),
    ];
    for (name, estimate, std_error) in rows {
        assert_close(fit.coefficient(name).unwrap().estimate, estimate, 1e-7, name);
        assert_close(fit.coefficient(name).unwrap().std_error, std_error, 1e-3 * std_error, name);
    }
    assert_close(fit.log_likelihood.unwrap(), 5139.17596963, 1e-6, "likelihood");
}
