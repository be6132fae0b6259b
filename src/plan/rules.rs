//! The rules that a table of single options cannot hold: those between two options, and the ranges of numbers.

use super::{DEFAULT_CHAINS, Family, Given, MOST_DRAWS, MOST_HORIZON};
use crate::error::{Result, fail};
use crate::spec::{Approach, Dynamic, Estimator, Fixed, Missing, Random, Restriction, Spec, StdErrors};

/// A shorter chain says nothing of whether it has converged.
const FEWEST_DRAWS_IN_A_CHAIN: usize = 20;

/// Refuses the options that have no meaning without another.
///
/// This comes before the table, since the option that is missing would have chosen another row.
pub(super) fn check_companions(spec: &Spec) -> Result<()> {
    let has_tau = matches!(spec.dynamic, Some(Dynamic::Time | Dynamic::Both));
    if !spec.varying.is_empty() && spec.group.is_none() {
        fail!(Usage, "--varying needs --group");
    }
    if spec.group_errors && spec.group.is_none() {
        fail!(Usage, "--group-errors needs --group");
    }
    if spec.ecm && !has_tau {
        fail!(Usage, "--ecm needs --dynamic time or both");
    }
    if spec.horizon.is_some() && spec.dynamic.is_none() {
        fail!(Usage, "--horizon needs --dynamic");
    }
    if spec.restrict.is_some() && !(spec.model.has_rho() && spec.dynamic.is_some()) {
        fail!(Usage, "--restrict needs --dynamic, and --model sar or sdm");
    }
    if spec.restrict == Some(Restriction::Separable) && spec.dynamic != Some(Dynamic::Both) {
        fail!(Usage, "--restrict separable needs --dynamic both");
    }
    check_standard_errors(spec)?;
    if spec.estimator.differences() && spec.time.is_none() {
        fail!(
            Usage,
            "--estimator {} is for a panel with unit effects; give --time, and --fixed unit or both",
            spec.estimator
        );
    }
    Ok(())
}

/// Each kind of standard error has its own options, and some cannot do without them.
fn check_standard_errors(spec: &Spec) -> Result<()> {
    let own_options = [
        ("--cluster", !spec.cluster.is_empty(), StdErrors::Cluster),
        ("--cutoff", spec.cutoff.is_some(), StdErrors::Conley),
        ("--kernel", spec.kernel.is_some(), StdErrors::Conley),
        ("--se-lags", spec.se_lags.is_some(), StdErrors::DriscollKraay),
    ];
    if let Some((option, _, kind)) = own_options.iter().find(|own| own.1 && spec.se != Some(own.2)) {
        fail!(Usage, "{option} is for --se {kind}; give that too, or leave it out");
    }
    match spec.se {
        Some(StdErrors::Cluster) if spec.cluster.is_empty() => {
            fail!(Usage, "--se cluster needs --cluster, which names the column of groups")
        }
        Some(StdErrors::Conley) if !spec.cutoff.is_some_and(|cutoff| cutoff > 0.0 && cutoff.is_finite()) => {
            fail!(Usage, "--se conley needs a --cutoff above 0: the distance beyond which errors are not correlated")
        }
        Some(StdErrors::DriscollKraay) if spec.time.is_none() => {
            fail!(Usage, "--se driscoll-kraay needs a panel; name its periods with --time")
        }
        Some(kind @ (StdErrors::Conley | StdErrors::DriscollKraay)) if spec.random.is_some() => fail!(
            Usage,
            "--random ties all periods of a unit together, so it cannot be combined with --se {kind}; use --se cluster, or --fixed unit"
        ),
        Some(kind @ (StdErrors::Classic | StdErrors::Qml)) if spec.heteroskedastic => {
            fail!(Usage, "--se {kind} assumes one variance, which --heteroskedastic denies; leave --se out")
        }
        _ => Ok(()),
    }
}

/// Refuses options that the table accepts one by one, but that do not go together or are out of range.
pub(super) fn check_combinations(spec: &Spec, family: Family, fixed: Fixed, given: Given) -> Result<()> {
    check_panel(spec, family, fixed)?;
    check_effects(spec, family, fixed)?;
    check_approach(spec, fixed)?;
    check_weights(spec, family, given)?;
    check_real_panel(spec, given)?;
    check_ranges(spec)?;
    if spec.estimator == Estimator::SysGmm && spec.steps == Some(1) && spec.se == Some(StdErrors::Classic) {
        fail!(
            Usage,
            "one-step sys-gmm has no classic errors, since its level equation keeps the unit effects; use --se robust"
        );
    }
    spec.backend.check_adapter(spec.adapter.as_deref())?;
    spec.backend.check(spec.logdet)
}

/// A panel needs both of its keys, and much else needs a panel.
fn check_panel(spec: &Spec, family: Family, fixed: Fixed) -> Result<()> {
    if spec.time.is_some() {
        if spec.id.is_none() {
            fail!(Usage, "a panel needs --id as well as --time");
        }
        return Ok(());
    }
    if spec.equations.len() == 1 {
        fail!(Usage, "a spatial SUR needs a panel; name its periods with --time, or give a formula for each equation");
    }
    let for_panels = [
        ("--coefficients", family == Family::ByUnit),
        ("--fixed", fixed != Fixed::None),
        ("--random", spec.random.is_some()),
        ("--dynamic", spec.dynamic.is_some()),
    ];
    match for_panels.into_iter().find(|&(_, is_given)| is_given) {
        Some((option, _)) => fail!(Usage, "{option} needs a panel; name its periods with --time"),
        None => Ok(()),
    }
}

/// Unit effects are fixed or random, never both. One model cannot do without them, and one cannot have any effects.
fn check_effects(spec: &Spec, family: Family, fixed: Fixed) -> Result<()> {
    if spec.random.is_some() && fixed.unit() {
        fail!(Usage, "--random cannot be combined with fixed unit effects; leave one out (--fixed time is allowed)");
    }
    if family == Family::Unconditional && spec.dynamic.is_none() {
        fail!(Usage, "--approach unconditional is for a model with --dynamic time");
    }
    if family == Family::Unconditional && !fixed.unit() && spec.random.is_none() {
        fail!(
            Usage,
            "--dynamic with spatial errors needs unit effects, which --fixed {fixed} lacks; leave that out, or add --random"
        );
    }
    if spec.equations.len() == 1 && fixed != Fixed::None {
        fail!(
            Usage,
            "a spatial SUR with an equation for each period cannot be combined with --fixed {fixed}; leave that out"
        );
    }
    Ok(())
}

/// An approach is a way to deal with certain effects, so the model must have those.
fn check_approach(spec: &Spec, fixed: Fixed) -> Result<()> {
    match spec.approach {
        None | Some(Approach::Direct | Approach::Unconditional) => Ok(()),
        Some(Approach::Recentred) if spec.dynamic.is_some() && fixed.unit() => {
            fail!(Usage, "in a dynamic model with unit effects, the recentred scores are --approach fixed-t; use that")
        }
        Some(Approach::Recentred) => Ok(()),
        Some(approach) if spec.random.is_some() => {
            fail!(Usage, "with --random the approach is direct or recentred, not {approach}; leave --approach out")
        }
        Some(approach) if fixed == Fixed::None && spec.absorb.is_empty() => fail!(
            Usage,
            "--approach {approach} deals with fixed effects, and the model has none; give --time and --fixed, or leave it out"
        ),
        Some(approach) if approach.needs_dynamics() && !fixed.unit() && spec.absorb.is_empty() => fail!(
            Usage,
            "--approach {approach} is for a model with --dynamic and --fixed unit or both; use transform or corrected"
        ),
        Some(_) => Ok(()),
    }
}

/// Whatever uses a W must be given one, and a W for the errors must have a lambda to use it.
fn check_weights(spec: &Spec, family: Family, given: Given) -> Result<()> {
    let model = spec.model;
    if given.weights > 2 {
        fail!(Usage, "-w is given once, or twice for a second-order model");
    }
    if given.weights == 0 {
        if spec.random == Some(Random::Spatial) {
            fail!(Usage, "--random spatial needs spatial weights; give them with -w");
        }
        if spec.lag_intercept {
            fail!(Usage, "--lag-intercept needs spatial weights; give them with -w");
        }
        if family.uses_weights(model) {
            fail!(Usage, "--model {model} needs spatial weights; give them with -w");
        }
        if matches!(spec.dynamic, Some(Dynamic::Spacetime | Dynamic::Both)) {
            fail!(Usage, "the lag of W y in time needs spatial weights; give them with -w, or use --dynamic time");
        }
    }
    if given.errors && !model.has_lambda() {
        fail!(Usage, "--error-weights is the W of lambda, which --model {model} lacks; use sem, sac, sdem or gns");
    }
    if given.durbin && !model.has_theta() {
        fail!(Usage, "--durbin-weights is the W of W X, which --model {model} lacks; use slx, sdm, sdem or gns");
    }
    Ok(())
}

/// What holes, a changing W and unequal variances rule out.
fn check_real_panel(spec: &Spec, given: Given) -> Result<()> {
    let missing = spec.missing;
    if spec.estimator == Estimator::Iv && missing.leaves_holes() && given.weights > 0 {
        fail!(
            Usage,
            "under --estimator iv, --missing {missing} is for a model without W, since a hole reaches far into the powers of W that are its instruments; use --estimator ml"
        );
    }
    if spec.estimator == Estimator::Gm && spec.se == Some(StdErrors::Robust) && !spec.heteroskedastic {
        fail!(Usage, "the usual moments of --estimator gm assume one variance; for --se robust, add --heteroskedastic");
    }
    if spec.heteroskedastic && spec.random.is_some() {
        fail!(Usage, "--random assumes one variance, which --heteroskedastic denies; use --fixed unit");
    }
    if (given.by_period || missing == Missing::Absent) && (given.errors || given.durbin) {
        let other = if given.errors { "--error-weights" } else { "--durbin-weights" };
        let cause = if given.by_period { "a W for each period" } else { "--missing absent" };
        fail!(Usage, "{other} is the same in all periods, so it cannot be combined with {cause}; leave one out");
    }
    Ok(())
}

/// Each number must lie where it has a meaning, and where the work that it asks for can be done.
fn check_ranges(spec: &Spec) -> Result<()> {
    if spec.estimator == Estimator::Bayes {
        let draws_in_all = spec.draws.saturating_mul(spec.chains.unwrap_or(DEFAULT_CHAINS));
        if spec.draws < FEWEST_DRAWS_IN_A_CHAIN || !(1..=MOST_DRAWS).contains(&draws_in_all) {
            fail!(
                Usage,
                "--estimator bayes needs at least 1 of --chains and {FEWEST_DRAWS_IN_A_CHAIN} --draws in each, and at most {MOST_DRAWS} draws in all"
            );
        }
    }
    if !(2..=MOST_DRAWS).contains(&spec.draws) {
        fail!(Usage, "--draws is from 2 to {MOST_DRAWS}");
    }
    if spec.horizon.is_some_and(|horizon| !(1..=MOST_HORIZON).contains(&horizon)) {
        fail!(Usage, "--horizon is from 1 to {MOST_HORIZON}");
    }
    if spec.steps.is_some_and(|steps| !(1..=2).contains(&steps)) {
        fail!(Usage, "--steps is 1 or 2");
    }
    if !(spec.level > 0.0 && spec.level < 1.0) {
        fail!(Usage, "--level is between 0 and 1, as in 0.95; not {}", spec.level);
    }
    Ok(())
}
