//! A request as the list of its settings, which is the form in which the table can judge it.

use std::fmt::{self, Display};

use super::Given;
use crate::spec::{Fixed, Spec};

/// An option that is in force.
pub(super) struct Setting {
    pub option: &'static str,
    /// The value, if the option has named ones. Numbers, columns and terms are not the table's concern.
    pub value: Option<String>,
}

impl Display for Setting {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.value {
            Some(value) => write!(out, "{} {value}", self.option),
            None => out.write_str(self.option),
        }
    }
}

/// An option with named values, if it has been given one.
fn choice(option: &'static str, value: Option<impl Display>) -> Option<Setting> {
    value.map(|value| Setting { option, value: Some(value.to_string()) })
}

/// Any other option, if it has been given.
fn given(option: &'static str, is_given: bool) -> Option<Setting> {
    is_given.then_some(Setting { option, value: None })
}

/// A number with a default, which is in force whether or not it has been given.
fn always<T>(option: &'static str, _number: &T) -> Option<Setting> {
    given(option, true)
}

/// Every setting of a request. The first that is refused is the one reported, so those that define the model lead.
///
/// `effects` are what `--fixed` comes to where it is left out, so that its default is judged too.
// The patterns name every field, and each name must be used: a new field does not compile until it is listed here.
#[deny(unused_variables)]
pub(super) fn settings(spec: &Spec, effects: Fixed, inputs: Given) -> Vec<Setting> {
    let Given { weights, errors, durbin: durbin_weights, by_period } = inputs;
    let Spec {
        formula,
        equations,
        model,
        durbin,
        lag_intercept,
        normalize,
        id,
        time,
        unit_order,
        missing,
        subset,
        case_weights,
        absorb,
        fixed,
        random,
        dynamic,
        restrict,
        coefficients,
        group,
        varying,
        group_errors,
        ecm,
        horizon,
        approach,
        estimator,
        endogenous,
        predetermined,
        instruments,
        w_lags,
        gmm_lags,
        collapse,
        steps,
        heteroskedastic,
        se,
        cluster,
        cutoff,
        kernel,
        se_lags,
        tests,
        chains,
        level,
        impact_errors,
        draws,
        logdet,
        backend,
        adapter,
        seed,
        threads,
    } = spec;
    let all = [
        choice("--estimator", Some(estimator)),
        given("equations", !equations.is_empty()),
        choice("-w", (weights > 1).then_some("twice")),
        choice("--coefficients", *coefficients),
        given("--group", group.is_some()),
        choice("--model", Some(model)),
        choice("--dynamic", *dynamic),
        choice("--random", *random),
        choice("--fixed", Some(fixed.unwrap_or(effects))),
        choice("--approach", *approach),
        choice("--restrict", *restrict),
        given("--absorb", !absorb.is_empty()),
        given("--case-weights", case_weights.is_some()),
        given("--heteroskedastic", *heteroskedastic),
        choice("-w", by_period.then_some("{period}")),
        given("--error-weights", errors),
        given("--durbin-weights", durbin_weights),
        given("--varying", !varying.is_empty()),
        given("--group-errors", *group_errors),
        given("--ecm", *ecm),
        given("--horizon", horizon.is_some()),
        given("--endogenous", !endogenous.is_empty()),
        given("--predetermined", !predetermined.is_empty()),
        given("--instruments", !instruments.is_empty()),
        given("--w-lags", w_lags.is_some()),
        given("--gmm-lags", gmm_lags.is_some()),
        given("--collapse", *collapse),
        given("--steps", steps.is_some()),
        given("--chains", chains.is_some()),
        choice("--se", *se),
        given("--cluster", !cluster.is_empty()),
        given("--cutoff", cutoff.is_some()),
        choice("--kernel", *kernel),
        given("--se-lags", se_lags.is_some()),
        choice("--impact-errors", *impact_errors),
        choice("--logdet", Some(logdet)),
        choice("--backend", Some(backend)),
        given("--adapter", adapter.is_some()),
        given("--formula", !formula.is_empty()),
        given("--durbin", !durbin.is_empty()),
        given("--lag-intercept", *lag_intercept),
        choice("--normalize", Some(normalize)),
        given("--id", id.is_some()),
        given("--time", time.is_some()),
        choice("--unit-order", *unit_order),
        choice("--missing", Some(missing)),
        given("--subset", subset.is_some()),
        given("--tests", *tests),
        always("--level", level),
        always("--draws", draws),
        always("--seed", seed),
        given("--threads", threads.is_some()),
    ];
    all.into_iter().flatten().collect()
}
