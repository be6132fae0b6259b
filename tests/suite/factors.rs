//! Factors: R's coding, and the columns that others span.

use geolag::{Estimation, Fit, Table};
use serde_json::{Value, json};

use crate::maps::{Links, Panel, assert_close};
use crate::static_models::PROCESS;
use crate::{assert_refused, assert_same_fit, estimate, names, says, spec_with, test};

const UNITS: usize = 64;

/// With a `state` for each quarter of the units, a `half` for each two states, and a `kind` that changes over time.
fn example() -> (Panel, Table) {
    let panel = PROCESS.draw(&Links::queen(8), 5, 1);
    let cells = || 0..panel.y.len();
    let kind = |cell: usize| (cell + cell / UNITS / 2) % 3;
    let mut table = panel
        .table()
        .with_text("state", cells().map(|cell| ["n", "e", "s", "w"][cell % UNITS / 16]))
        .and_then(|table| table.with_numbers("half", cells().map(|cell| (cell % UNITS / 32) as f64)))
        .and_then(|table| table.with_text("kind", cells().map(|cell| ["a", "b", "c"][kind(cell)])))
        .unwrap();
    for (level, name) in ["a", "b", "c"].into_iter().enumerate() {
        table = table.with_numbers(name, cells().map(|cell| f64::from(kind(cell) == level))).unwrap();
    }
    (panel, table)
}

fn try_on(map: &Links, formula: &str, mut options: Value) -> geolag::Result<Fit> {
    let (panel, table) = example();
    options["formula"] = formula.into();
    Estimation::new(&table, &spec_with(&panel, &options)).weights(&map.weights()).run()
}

#[track_caller]
fn fit(formula: &str, options: &Value) -> Fit {
    try_on(&Links::queen(8), formula, options.clone()).unwrap()
}

#[test]
fn a_factor_drops_its_base_only_where_the_rest_of_its_term_is_spanned() {
    // The right sides are the columns of R's model.matrix.
    let all = [
        ("0 + C(kind) + x1", "0 + a + b + c + x1"),
        ("x1:C(kind)", "x1:a + x1:b + x1:c"),
        ("x1:C(kind) + x1", "x1:b + x1:c + x1"),
        ("C(kind) + C(kind):x1", "b + c + a:x1 + b:x1 + c:x1"),
        ("0 + C(kind) + C(half)", "0 + a + b + c + half"),
        ("0 + x1:C(kind) + x1:C(half)", "0 + x1:a + x1:b + x1:c + x1:half"),
        ("C(half) + C(half):C(kind)", "half + I(1 - half):b + I(1 - half):c + half:b + half:c"),
        ("x1*C(kind, base=b)", "x1 + a + c + x1:a + x1:c"),
    ];
    let pooled = json!({"fixed": "none"});
    for (factors, by_hand) in all {
        let [got, want] = [factors, by_hand].map(|terms| fit(&format!("y ~ {terms}"), &pooled));
        assert_same_fit(&got, &want, 1e-8, 1e-8);
        assert!(got.notes.iter().all(|note| !note.contains("dropped")), "{factors}: {:?}", got.notes);
    }
    assert_eq!(names(&fit("y ~ C(kind, base='c')", &pooled)), ["intercept", "C(kind)[a]", "C(kind)[b]", "rho"]);
    assert!(says(&fit("y ~ 0 + C(kind, base=c)", &pooled).notes, "no base level"));
    // Fixed effects take the place of the intercept.
    assert_eq!(names(&fit("y ~ 0 + C(kind)", &json!({}))), ["C(kind)[b]", "C(kind)[c]", "rho"]);
}

#[test]
fn every_estimator_drops_the_columns_of_factors_that_others_span() {
    let all = [
        ("C(state) + C(half)", "C(state)", json!({"fixed": "none", "model": "sac"})),
        ("C(state) + C(half)", "C(state)", json!({"random": "unit", "model": "sem"})),
        ("C(kind) + C(state)", "C(kind)", json!({"model": "sdm"})),
        ("C(kind) + C(t)", "C(kind)", json!({"model": "sdem", "fixed": "both"})),
        ("C(state)", "1", json!({"estimator": "iv"})),
        ("C(state)", "1", json!({"estimator": "gm", "model": "sem"})),
        ("C(state)", "1", json!({"estimator": "diff-gmm", "dynamic": "time"})),
        ("C(t)", "1", json!({"estimator": "sys-gmm", "dynamic": "time", "fixed": "both"})),
        ("C(state)", "1", json!({"estimator": "bayes", "draws": 100})),
        ("C(t)", "1", json!({"group": "state", "fixed": "time"})),
        ("C(state)", "1", json!({"dynamic": "both"})),
    ];
    for (redundant, enough, options) in all {
        let [got, want] = [redundant, enough].map(|terms| fit(&format!("y ~ x1 + x2 + {terms}"), &options));
        assert_same_fit(&got, &want, 1e-4, 1e-4);
        assert!(says(&got.notes, "dropped") && got.impacts.len() == want.impacts.len(), "{options}: {:?}", got.notes);
    }
    let pooled = json!({"fixed": "none"});
    assert_refused(try_on(&Links::queen(8), "y ~ C(kind) + b", pooled), &["b is collinear"]);
}

#[test]
fn effects_by_state_and_period_are_those_of_every_state() {
    let options = json!({"approach": "direct"});
    let crossed = fit("y ~ x1 + C(state):C(t)", &options);
    let dummies = ["n", "e", "s", "w"].map(|state| (1..5).map(move |t| format!("I(state == '{state}' & t == {t})")));
    let by_hand = fit(&format!("y ~ x1 + {}", Vec::from_iter(dummies.into_iter().flatten()).join(" + ")), &options);
    assert_eq!(crossed.coefficients.len(), 18);
    assert_close(estimate(&crossed, "rho"), estimate(&by_hand, "rho"), 1e-9, "rho");
}

#[test]
fn the_lags_of_regions_without_links_between_them_are_dropped() {
    let mut map = Links::queen(8);
    map.links.retain(|(from, to, _)| from / 16 == to / 16);
    let options = json!({"fixed": "none", "model": "sdm", "tests": true});
    let got = try_on(&map, "y ~ x1 + C(state)", options).unwrap();
    let want = try_on(&map, "y ~ x1 + C(state)", json!({"fixed": "none", "model": "sdm", "durbin": ["x1"]})).unwrap();
    assert_same_fit(&got, &want, 1e-9, 1e-9);
    assert!(says(&got.notes, "W*C(state)[n]") && says(&got.impact_notes, "do not tell the direct"));
    for name in ["lr_sdm_vs_sar", "lr_sdm_vs_sem", "wald_sdm_vs_sar", "wald_sdm_vs_sem"] {
        assert_eq!(test(&got, name).df, Some(1), "{name}");
    }
}

#[test]
fn a_term_that_uses_an_endogenous_column_is_endogenous() {
    let options = |endogenous: &str, instruments: &str| json!({"model": "ols", "estimator": "iv", "endogenous": [endogenous], "instruments": [instruments]});
    let formula = "y ~ x1:C(kind) + lag(x1)";
    let by_hand = fit("y ~ x1:a + x1:b + x1:c + lag(x1)", &options("x1:a,x1:b,x1:c", "x2:a,x2:b,x2:c"));
    assert_same_fit(&fit(formula, &options("x1:C(kind)", "x2:C(kind)")), &by_hand, 1e-7, 1e-7);
    let formula = "y ~ x1 + x1:b + lag(x1)";
    let got = fit(formula, &options("x1", "x2,x2:b"));
    assert_same_fit(&got, &fit(formula, &options("x1,x1:b", "x2,x2:b")), 1e-9, 1e-9);
    assert!(says(&got.notes, "x1:b is endogenous too") && !says(&got.notes, "lag(x1) is endogenous"));
    assert!(says(&got.impact_notes, "x1 enters x1, x1:b") && got.to_string().contains("x1 enters x1, x1:b"));
    assert_refused(try_on(&Links::queen(8), formula, options("x1", "x2")), &["not identified"]);
    assert!(says(&fit(formula, &options("x1", "x2,x1:c")).warnings, "the instrument x1:c uses x1"));
}
