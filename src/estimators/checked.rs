//! Options that have been checked against each other, so that no invalid mix reaches the numerics.

use super::gmm::options::{self, Instruments};
use crate::error::{Result, fail};
use crate::formula::{self, Formula};
use crate::spec::{Approach, BackendChoice, Dynamic, Estimator, Fixed, Model, Random, Spec, StdErrors};

pub(super) const MOST_HORIZON: usize = 200;
pub(super) const MOST_DRAWS: usize = 1_000_000;

pub(crate) struct Checked<'a> {
    pub spec: &'a Spec,
    pub formula: Formula,
    pub fixed: Fixed,
    /// For each term, whether the model has its spatial lag.
    pub durbin: Vec<bool>,
    pub instruments: Instruments,
    pub se: StdErrors,
}

impl<'a> Checked<'a> {
    /// Needs no data, only whether there is a W and a second W for the errors.
    pub fn new(spec: &'a Spec, has_weights: bool, has_error_weights: bool) -> Result<Self> {
        let (model, formula) = (spec.model, formula::parse(&spec.formula)?);
        let fixed =
            spec.fixed.unwrap_or(if spec.time.is_some() && spec.random.is_none() { Fixed::Unit } else { Fixed::None });
        options::check(spec, fixed)?;
        check_panel(spec, fixed)?;
        spec.backend.check(spec.logdet)?;
        if !has_weights && model != Model::Ols {
            fail!(Usage, "--model {model} needs spatial weights; give them with -w");
        } else if !has_weights && spec.dynamic.is_some_and(|dynamic| dynamic != Dynamic::Time) {
            fail!(Usage, "the lag of W y in time needs spatial weights; give them with -w, or use --dynamic time");
        } else if has_error_weights && !model.has_lambda() {
            fail!(Usage, "--error-weights is the W of lambda, which --model {model} lacks; use sem, sac, sdem or gns");
        } else if spec.time.is_none() && formula.lost_periods() > 0 {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        } else if !(2..=MOST_DRAWS).contains(&spec.draws) {
            fail!(Usage, "--draws is from 2 to {MOST_DRAWS}");
        } else if formula.terms.is_empty()
            && (model.has_theta()
                || (model == Model::Ols && spec.dynamic.is_none() && (!formula.intercept || fixed != Fixed::None)))
        {
            fail!(Usage, "--model {model} needs at least one term after the ~");
        }
        // The filter I - W removes time effects whether or not they are asked for.
        let fixed = if spec.approach == Some(Approach::SpatialDifference) { Fixed::Both } else { fixed };
        let durbin = durbin_terms(spec, &formula)?;
        let instruments = Instruments::new(spec, &formula, &durbin, has_weights)?;
        if spec.time.is_none() && instruments.outside.iter().any(|source| source.term.lost_periods() > 0) {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        }
        let se = spec.se.unwrap_or(if spec.estimator.differences() { StdErrors::Robust } else { StdErrors::Classic });
        Ok(Self { spec, formula, fixed, durbin, instruments, se })
    }
}

fn check_panel(spec: &Spec, fixed: Fixed) -> Result<()> {
    let approach = spec.approach.unwrap_or(Approach::Direct);
    let needs_panel =
        [("--fixed", fixed != Fixed::None), ("--random", spec.random.is_some()), ("--dynamic", spec.dynamic.is_some())];
    let unfiltered_effects = spec.random == Some(Random::Unit) && spec.model.has_lambda();
    if spec.time.is_some() && spec.id.is_none() {
        fail!(Usage, "a panel needs --id as well as --time");
    } else if let Some((option, _)) = needs_panel.iter().find(|(_, given)| *given && spec.time.is_none()) {
        fail!(Usage, "{option} needs a panel; name its periods with --time");
    } else if spec.dynamic.is_some()
        && spec.estimator == Estimator::Ml
        && !matches!(spec.model, Model::Sar | Model::Sdm)
    {
        fail!(
            Usage,
            "--dynamic is for --model sar and sdm, not {}; --estimator diff-gmm and sys-gmm take ols and slx too",
            spec.model
        );
    } else if spec.random.is_some() && (fixed.unit() || spec.dynamic.is_some()) {
        fail!(
            Usage,
            "--random cannot be combined with --dynamic or with fixed unit effects; leave one out (--fixed time is allowed)"
        );
    } else if spec.random.is_some() && approach != Approach::Direct {
        fail!(Usage, "with --random the approach is direct, not {approach}; leave --approach out");
    } else if approach != Approach::Direct && fixed == Fixed::None {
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

fn durbin_terms(spec: &Spec, formula: &Formula) -> Result<Vec<bool>> {
    if !spec.durbin.is_empty() && !spec.model.has_theta() {
        fail!(Usage, "--durbin chooses terms of W X, which --model {} lacks; use slx, sdm, sdem or gns", spec.model);
    }
    let mut lagged = vec![spec.model.has_theta() && spec.durbin.is_empty(); formula.terms.len()];
    formula.positions("--durbin", &spec.durbin)?.into_iter().for_each(|at| lagged[at] = true);
    Ok(lagged)
}
