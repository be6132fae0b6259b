//! Files of schema 1, as commit 6d2f820 wrote them. They must open whole in every later release.

use geolag::{Fit, ImpactErrors};
use serde_json::Value;

use crate::assert_refused;

fn path(name: &str) -> String {
    format!("{}/tests/data/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Checks that everything saved is still there, with its value. Fields may have been added.
#[track_caller]
fn assert_keeps(now: &Value, saved: &Value) {
    match saved {
        Value::Object(fields) => {
            fields.iter().for_each(|(name, value)| assert_keeps(now.get(name).expect(name), value))
        }
        Value::Array(items) => {
            assert_eq!(now.as_array().unwrap().len(), items.len());
            items.iter().enumerate().for_each(|(at, item)| assert_keeps(&now[at], item));
        }
        _ => assert_eq!(now, saved),
    }
}

#[test]
fn a_fit_opens_whole() {
    let text = std::fs::read_to_string(path("saved-schema-1.json")).unwrap();
    let fit = Fit::from_json(&text).unwrap();
    assert_keeps(&serde_json::to_value(&fit).unwrap(), &serde_json::from_str(&text).unwrap());
    assert_eq!(fit.impact_errors, ImpactErrors::Draws);
    assert_refused(Fit::from_json(&text.replacen("\"schema\": 1", "\"schema\": 99", 1)), &["later release"]);
}

#[cfg(feature = "cli")]
#[test]
fn a_study_opens_whole_and_its_design_draws_the_same_data() {
    use crate::command::{folder, run_with};
    let json = |arguments: &str, file: &str| -> Value {
        let outcome =
            run_with(&folder(), &format!("montecarlo --format json {arguments}"), |command| command.arg(path(file)));
        serde_json::from_str(&outcome.out).expect(&outcome.said)
    };
    let saved: Value = serde_json::from_str(&std::fs::read_to_string(path("study-schema-1.json")).unwrap()).unwrap();
    assert_keeps(&json("--merge", "study-schema-1.json"), &saved);
    let again = json("--range 1:10", "design-schema-1.toml");
    for estimator in 0..2 {
        let mean =
            |study: &Value| crate::number(&crate::named(&study["results"][estimator]["quantities"], "rho")["mean"]);
        crate::maps::assert_close(mean(&again), mean(&saved), 1e-9, estimator);
    }
}
