//! Options that have been checked against each other, so that no invalid mix reaches the numerics.

mod family;
mod instruments;

pub(crate) use family::{DEFAULT_CHAINS, Family};
pub(crate) use instruments::{Instruments, Kind, LaggedTerm};

use crate::error::{Result, fail};
use crate::formula::{self, Formula, Spanned, Term, code_factors};
use crate::spec::{Approach, BackendChoice, Dynamic, Estimator, Fixed, ImpactErrors, Model, Random, Spec, StdErrors};
use crate::table::Table;

pub(crate) const MOST_HORIZON: usize = 200;
pub(crate) const MOST_DRAWS: usize = 1_000_000;

/// The weights that come with the options.
#[derive(Clone, Copy)]
pub(crate) struct Given {
    /// Two make a second-order model.
    pub weights: usize,
    /// Whether the errors have a W of their own.
    pub errors: bool,
}

pub(crate) struct Plan<'a> {
    pub spec: &'a Spec,
    pub family: Family,
    /// In a spatial SUR: the first response, on the terms of every equation and then on the other responses.
    pub formula: Formula,
    pub equations: Vec<Formula>,
    /// The terms whose slopes vary between groups.
    pub varying: Vec<usize>,
    pub fixed: Fixed,
    /// For each term, whether the model has its spatial lag.
    pub durbin: Vec<bool>,
    pub instruments: Instruments,
    pub se: StdErrors,
    /// What was read into the options.
    pub notes: Vec<String>,
}

impl<'a> Plan<'a> {
    /// Needs no data.
    #[cfg(any(feature = "capi", feature = "cli"))]
    pub fn new(spec: &'a Spec, given: Given) -> Result<Self> {
        Self::on(None, spec, given)
    }

    /// The `data` can declare a column to be a factor.
    pub fn on(data: Option<&Table>, spec: &'a Spec, given: Given) -> Result<Self> {
        let model = spec.model;
        let family = Family::of(spec, given)?;
        let has_weights = given.weights > 0;
        let fixed = spec.fixed.unwrap_or(if spec.time.is_some() && family.has_unit_effects(spec) {
            Fixed::Unit
        } else {
            Fixed::None
        });
        let mut notes = Vec::new();
        let (formula, equations) = formulas(spec, fixed, data, &mut notes)?;
        instruments::check(spec, fixed)?;
        family.check(spec, fixed, given)?;
        check_panel(spec, fixed, family)?;
        spec.backend.check(spec.logdet)?;
        let is_empty = |formula: &Formula| {
            formula.terms.is_empty()
                && (model.has_theta()
                    || (model == Model::Ols && spec.dynamic.is_none() && (!formula.intercept || fixed != Fixed::None)))
        };
        if given.weights > 2 {
            fail!(Usage, "-w is given once, or twice for a second-order model");
        } else if !has_weights && spec.lag_intercept {
            fail!(Usage, "--lag-intercept needs spatial weights; give them with -w");
        } else if !has_weights && family.uses_weights(model) {
            fail!(Usage, "--model {model} needs spatial weights; give them with -w");
        } else if !has_weights && spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Time) {
            fail!(Usage, "the lag of W y in time needs spatial weights; give them with -w, or use --dynamic time");
        } else if given.errors && !model.has_lambda() {
            fail!(Usage, "--error-weights is the W of lambda, which --model {model} lacks; use sem, sac, sdem or gns");
        } else if spec.time.is_none() && formula.lost_periods() > 0 {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        } else if family == Family::Unconditional && formula.looks_back() {
            fail!(
                Usage,
                "--approach unconditional models the first period for one lag of y, which --dynamic adds; take any lag of y out of the formula"
            );
        } else if !(2..=MOST_DRAWS).contains(&spec.draws) {
            fail!(Usage, "--draws is from 2 to {MOST_DRAWS}");
        } else if !(spec.level > 0.0 && spec.level < 1.0) {
            fail!(Usage, "--level is between 0 and 1, as in 0.95; not {}", spec.level);
        } else if spec.estimator == Estimator::Bayes && spec.impact_errors == Some(ImpactErrors::Delta) {
            fail!(
                Usage,
                "under --estimator bayes the errors of impacts are those of the posterior draws; leave out --impact-errors delta"
            );
        } else if equations.iter().chain([&formula]).any(is_empty) {
            fail!(Usage, "--model {model} needs at least one term after the ~");
        }
        // The filter I - W removes time effects whether or not they are asked for.
        let fixed = if spec.approach == Some(Approach::SpatialDifference) { Fixed::Both } else { fixed };
        let durbin = durbin_terms(spec, &formula, data)?;
        let instruments = Instruments::new(spec, &formula, &durbin, has_weights, data, &mut notes)?;
        if spec.time.is_none() && instruments.outside.iter().any(|source| source.term.lost_periods() > 0) {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        }
        let se = spec.se.unwrap_or(if spec.estimator.differences() { StdErrors::Robust } else { StdErrors::Classic });
        let mut varying = formula.positions("--varying", &spec.varying, data)?;
        varying.sort_unstable();
        varying.dedup();
        Ok(Self { spec, family, formula, equations, varying, fixed, durbin, instruments, se, notes })
    }
}

/// The formula, and the equations of a SUR, with their factors coded.
fn formulas(
    spec: &Spec,
    fixed: Fixed,
    data: Option<&Table>,
    notes: &mut Vec<String>,
) -> Result<(Formula, Vec<Formula>)> {
    // The equation in levels of sys-gmm keeps its effects.
    let removed = if spec.estimator == Estimator::SysGmm { Fixed::None } else { fixed };
    let keys = [spec.id.as_deref().filter(|_| removed.unit()), spec.time.as_deref().filter(|_| removed.time())];
    let mut coded = |text: &String| {
        let mut formula = formula::parse(text, data)?;
        let constant = formula.intercept || removed != Fixed::None;
        notes.extend(code_factors(
            &mut formula.terms,
            &Spanned { constant, effects: keys.into_iter().flatten().collect() },
        )?);
        Ok(formula)
    };
    let equations = spec.equations.iter().map(&mut coded).collect::<Result<Vec<Formula>>>()?;
    let Some((first, others)) = equations.split_first() else { return Ok((coded(&spec.formula)?, equations)) };
    let repeated = |&at: &usize| equations[..at].iter().any(|earlier| earlier.response == equations[at].response);
    if !spec.formula.is_empty() {
        fail!(Usage, "the equations of a spatial SUR take the place of the formula; leave that out");
    } else if let Some(at) = (0..equations.len()).find(repeated) {
        fail!(Usage, "two equations have the response {}; each needs its own", equations[at].response.name);
    }
    let responses = others.iter().map(|other| Term(vec![other.response.clone()]));
    let terms = equations.iter().flat_map(|equation| equation.terms.clone()).chain(responses).collect();
    Ok((Formula { terms, ..first.clone() }, equations))
}

fn check_panel(spec: &Spec, fixed: Fixed, family: Family) -> Result<()> {
    let unconditional = family == Family::Unconditional;
    let approach = spec.approach.filter(|_| !unconditional).unwrap_or(Approach::Direct);
    let needs_panel =
        [("--fixed", fixed != Fixed::None), ("--random", spec.random.is_some()), ("--dynamic", spec.dynamic.is_some())];
    let unfiltered_effects = spec.random == Some(Random::Unit) && spec.model.has_lambda();
    if spec.time.is_some() && spec.id.is_none() {
        fail!(Usage, "a panel needs --id as well as --time");
    } else if let Some((option, _)) = needs_panel.iter().find(|(_, given)| *given && spec.time.is_none()) {
        fail!(Usage, "{option} needs a panel; name its periods with --time");
    } else if spec.dynamic.is_some()
        && spec.estimator == Estimator::Ml
        && !matches!(spec.model, Model::Sar | Model::Sdm | Model::Sem | Model::Sdem)
    {
        fail!(
            Usage,
            "--dynamic is for --model sar and sdm, or sem and sdem, not {}; --estimator diff-gmm and sys-gmm take ols and slx too",
            spec.model
        );
    } else if spec.random.is_some() && (fixed.unit() || (spec.dynamic.is_some() && !unconditional)) {
        fail!(
            Usage,
            "--random cannot be combined with --dynamic (but in sem and sdem) or with fixed unit effects; leave one out (--fixed time is allowed)"
        );
    } else if spec.random.is_some() && !matches!(approach, Approach::Direct | Approach::Recentred) {
        fail!(Usage, "with --random the approach is direct or recentred, not {approach}; leave --approach out");
    } else if approach == Approach::Recentred && spec.dynamic.is_some() && fixed.unit() {
        fail!(Usage, "in a dynamic model with unit effects, the recentred scores are --approach fixed-t; use that");
    } else if !matches!(approach, Approach::Direct | Approach::Recentred) && fixed == Fixed::None {
        fail!(
            Usage,
            "--approach {approach} deals with fixed effects, and the model has none; give --time and --fixed, or leave it out"
        );
    } else if approach.needs_dynamics() && (spec.dynamic.is_none() || !fixed.unit()) {
        fail!(
            Usage,
            "--approach {approach} is for a model with --dynamic and --fixed unit or both; use transform or corrected"
        );
    } else if spec.horizon.is_some_and(|horizon| spec.dynamic.is_none() || !(1..=MOST_HORIZON).contains(&horizon)) {
        fail!(Usage, "--horizon is from 1 to {MOST_HORIZON}, and needs --dynamic");
    } else if unfiltered_effects && spec.backend == BackendChoice::Gpu {
        fail!(
            Usage,
            "--random unit with lambda needs sparse factors on the CPU, so it cannot use --backend gpu; use --random kkp or --backend cpu"
        );
    } else if unfiltered_effects && spec.se.is_some_and(|se| se != StdErrors::Classic) {
        fail!(Usage, "--random unit with lambda has only --se classic; --random kkp has qml and robust too");
    }
    Ok(())
}

fn durbin_terms(spec: &Spec, formula: &Formula, data: Option<&Table>) -> Result<Vec<bool>> {
    if !spec.durbin.is_empty() && !spec.model.has_theta() {
        fail!(Usage, "--durbin chooses terms of W X, which --model {} lacks; use slx, sdm, sdem or gns", spec.model);
    }
    let mut lagged = vec![spec.model.has_theta() && spec.durbin.is_empty(); formula.terms.len()];
    for at in formula.positions("--durbin", &spec.durbin, data)? {
        // Several equations may have the term.
        lagged.iter_mut().zip(&formula.terms).for_each(|(lagged, term)| *lagged |= term.same_as(&formula.terms[at]));
    }
    Ok(lagged)
}
