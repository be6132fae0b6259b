//! Why the table refuses a setting, in words: what was asked for, who does accept it, and the way out.

use super::settings::Setting;
use super::table::{Row, TABLE};
use crate::error::{Result, fail};

/// Refuses the first setting that the row does not accept.
pub(super) fn check(row: &Row, settings: &[Setting]) -> Result<()> {
    match settings.iter().find(|setting| !row.takes(setting)) {
        Some(setting) => fail!(Usage, "{}", explain(row, setting)),
        None => Ok(()),
    }
}

fn explain(row: &Row, setting: &Setting) -> String {
    let name = row.asked_as;
    let option = setting.option;
    let takers: Vec<&Row> = TABLE.into_iter().filter(|other| other.takes(setting)).collect();
    if takers.is_empty() {
        return format!("no estimator accepts {setting}; leave that out");
    }
    let titles = alternatives(&takers.iter().map(|taker| taker.title).collect::<Vec<_>>());
    let accepted = row.values(option).unwrap_or_default();
    let advice = row.advice.iter().find(|(advised, _)| *advised == option).map(|(_, advice)| advice.to_string());

    if let ("--model", Some(model)) = (option, &setting.value) {
        let way_out = advice.unwrap_or_else(|| format!("use one of those, since {model} is for {titles}"));
        return format!("{name} is for --model {}, not {model}; {way_out}", accepted.join(", "));
    }

    let way_out = advice.unwrap_or_else(|| match accepted[..] {
        [] => format!("leave out {setting}"),
        _ => format!("use {option} {}", alternatives(&accepted)),
    });
    if option == "--estimator" {
        return format!("{name} cannot be combined with {setting}; {way_out}");
    }
    let own_estimator = estimators(&[row]).concat();
    let their_estimators = estimators(&takers);
    if their_estimators.contains(&own_estimator.as_str()) {
        return format!("{name} cannot be combined with {setting}, which is for {titles}; {way_out}");
    }

    // No model of this estimator has the setting, so it is the estimator that the message blames. It leaves out the
    // value where no other value would fare better.
    let with_any_value: Vec<&Row> = TABLE.into_iter().filter(|other| other.values(option).is_some()).collect();
    let subject = if estimators(&with_any_value) == their_estimators { option.into() } else { setting.to_string() };
    format!("{subject} is for --estimator {}, not {own_estimator}; {way_out}", alternatives(&their_estimators))
}

/// The values of `--estimator` that the rows have among them, each once.
fn estimators(rows: &[&Row]) -> Vec<&'static str> {
    let mut distinct = Vec::new();
    for estimator in rows.iter().filter_map(|row| row.values("--estimator")).flatten() {
        if !distinct.contains(&estimator) {
            distinct.push(estimator);
        }
    }
    distinct
}

/// Joins words as in "a, b or c".
fn alternatives(words: &[&str]) -> String {
    match words {
        [earlier @ .., last] if !earlier.is_empty() => format!("{} or {last}", earlier.join(", ")),
        _ => words.concat(),
    }
}
