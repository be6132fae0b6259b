//! The library and the command as users meet them. Expected values come from dense computations here, from other
//! programs, or from simulated data whose truth is known.

mod approximations;
mod combinations;
mod command;
mod comparisons;
mod correlated_errors;
mod counties;
mod dense;
mod distances;
mod durbin_weights;
mod dynamic_models;
mod embedding;
mod exploration;
mod factors;
mod file_formats;
mod first_period;
mod formulas;
mod further_models;
mod heterogeneity;
mod instruments;
mod layers;
mod long_run;
mod maps;
mod panel_gmm;
mod plots;
mod posterior;
mod properties;
mod random_effects;
mod reading;
mod real_panels;
mod recentred;
mod refusals;
mod row_sums;
mod rules;
mod sandwiches;
mod saved_files;
mod simulation;
mod specification;
mod static_models;
mod systems;
mod vector_autoregression;
mod wide_weights;

use geolag::{Estimation, Fit, Model, Setup, Spec, Table, Task};
use maps::{Links, Panel, assert_close, cases};
use serde_json::Value;

const MODELS: [Model; 8] =
    [Model::Ols, Model::Slx, Model::Sar, Model::Sem, Model::Sac, Model::Sdm, Model::Sdem, Model::Gns];

fn try_fit(panel: &Panel, map: &Links, spec: &Spec) -> geolag::Result<Fit> {
    Estimation::new(&panel.table(), spec).weights(&map.weights()).run()
}

#[track_caller]
fn fit(panel: &Panel, map: &Links, spec: &Spec) -> Fit {
    try_fit(panel, map, spec).unwrap_or_else(|error| panic!("{error}\n{spec:?}"))
}

/// Fits to many draws from a process.
fn replicate(
    process: maps::Process,
    map: &Links,
    periods: usize,
    count: u64,
    model: Model,
    change: impl Fn(&mut Spec) + Sync,
) -> Vec<Fit> {
    use rayon::prelude::*;
    let one = |seed| {
        let panel = process.draw(map, periods, seed);
        let mut spec = panel.spec(model);
        spec.draws = 2;
        change(&mut spec);
        fit(&panel, map, &spec)
    };
    (0..count).into_par_iter().map(one).collect()
}

fn share(fits: &[Fit], holds: impl Fn(&Fit) -> bool) -> f64 {
    fits.iter().filter(|fit| holds(fit)).count() as f64 / fits.len() as f64
}

/// How often the 95% interval of a coefficient holds its true value.
fn coverage(fits: &[Fit], name: &str, truth: f64) -> f64 {
    share(fits, |fit| fit.coefficient(name).is_some_and(|row| (row.estimate - truth).abs() < 1.96 * row.std_error))
}

/// The JSON of a task on data with the columns id and t.
fn analyse(task: Task, table: &Table, map: &Links, change: impl Fn(&mut Setup)) -> geolag::Result<Value> {
    let mut setup = Setup::default();
    (setup.id, setup.time) = (Some("id".into()), Some("t".into()));
    change(&mut setup);
    Ok(serde_json::to_value(task.run(table, Some(&map.weights()), &setup)?).unwrap())
}

/// Options from JSON, as a binding gives them.
fn options<T: serde::de::DeserializeOwned>(given: Value) -> T {
    serde_json::from_value(given).unwrap()
}

#[track_caller]
fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The entry of a list that has this name.
#[track_caller]
fn named<'a>(list: &'a Value, name: &str) -> &'a Value {
    list.as_array().unwrap().iter().find(|row| row["name"] == name).unwrap_or_else(|| panic!("no {name} in {list}"))
}

/// The coefficients and then the variances, with their standard errors.
fn parameters(fit: &Fit) -> (Vec<f64>, Vec<f64>) {
    let variances = fit.variances.iter().map(|row| (row.estimate, row.std_error));
    fit.coefficients.iter().map(|row| (row.estimate, row.std_error)).chain(variances).unzip()
}

/// Standard errors within so much, relatively, of those in a covariance.
#[track_caller]
fn assert_std_errors(got: &[f64], covariance: &faer::Mat<f64>, tolerance: f64) {
    for (at, got) in got.iter().enumerate() {
        assert_close(got / covariance[(at, at)].sqrt(), 1.0, tolerance, ("standard error", at));
    }
}

/// An impact's estimates, and its standard errors.
fn impact_parts(row: &geolag::Impact) -> [[f64; 3]; 2] {
    let parts = [row.direct, row.indirect, row.total];
    [parts.map(|part| part.estimate.unwrap()), parts.map(|part| part.std_error.unwrap())]
}

/// A model of a panel with options as a binding gives them, on top of the default ones.
fn spec_with(panel: &Panel, given: &Value) -> Spec {
    let mut all = serde_json::to_value(panel.spec(Model::Sar)).unwrap();
    all.as_object_mut().unwrap().extend(given.as_object().unwrap().clone());
    options(all)
}

#[track_caller]
fn estimate(fit: &Fit, name: &str) -> f64 {
    fit.coefficient(name).unwrap_or_else(|| panic!("no {name} in {:?}", names(fit))).estimate
}

fn names(fit: &Fit) -> Vec<&str> {
    fit.coefficients.iter().map(|row| row.name.as_str()).collect()
}

/// Whether one of some notes or warnings has these words.
fn says(remarks: &[String], words: &str) -> bool {
    remarks.iter().any(|remark| remark.contains(words))
}

fn test<'a>(fit: &'a Fit, name: &str) -> &'a geolag::Test {
    fit.tests.iter().find(|test| test.name == name).unwrap_or_else(|| panic!("no {name}: {:?}", fit.warnings))
}

/// Estimates within so many standard errors, and standard errors within so much of themselves.
#[track_caller]
fn assert_same_fit(got: &Fit, want: &Fit, estimates: f64, std_errors: f64) {
    assert_eq!(got.coefficients.len(), want.coefficients.len());
    for (got_row, want) in got.coefficients.iter().zip(&want.coefficients) {
        let what = (&want.name, got.model, &got.numerics);
        assert_close(got_row.estimate, want.estimate, estimates * want.std_error, what);
        assert_close(got_row.std_error, want.std_error, std_errors * want.std_error, what);
    }
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(outcome: geolag::Result<T>, words: &[&str]) {
    let message = outcome.unwrap_err().to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message:?} lacks one of {words:?}");
}
