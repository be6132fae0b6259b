//! Options that have been checked against each other, so that no invalid mix reaches the numerics.
//!
//! The options choose a [`Family`], and with it a row of the [`table`] that lists what each estimator accepts. Every
//! one of the request's [`settings`] must be in that row. The [`rules`] then judge what depends on two options at once.

mod family;
mod instruments;
mod refusal;
mod row_terms;
mod rules;
mod settings;
mod table;
#[cfg(all(test, feature = "cli"))]
mod tests;

pub(crate) use family::Family;
use family::is_real_panel;
pub(crate) use instruments::{Instruments, Kind, LaggedTerm};
pub(crate) use row_terms::RowTerms;
use table::Row;

use crate::error::{Result, fail};
use crate::formula::{self, Feedback, Formula, Spanned, Term, code_factors};
use crate::spec::{Approach, Estimator, Fixed, Model, Spec, StdErrors};
use crate::table::Table;

pub(crate) const DEFAULT_CHAINS: usize = 4;
pub(crate) const MOST_HORIZON: usize = 200;
pub(crate) const MOST_DRAWS: usize = 1_000_000;

/// The weights that come with the options.
#[derive(Clone, Copy, Default)]
pub(crate) struct Given {
    /// Two make a second-order model.
    pub weights: usize,
    /// Whether the errors have a W of their own.
    pub errors: bool,
    /// Whether W X has one.
    pub durbin: bool,
    /// Whether W changes from period to period.
    pub by_period: bool,
}

/// A request that some estimator supports, with its formulas parsed and its defaults filled in.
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
    pub rows: RowTerms,
    pub se: StdErrors,
    /// What was read into the options.
    pub notes: Vec<String>,
}

impl<'a> Plan<'a> {
    /// Plans without the data, so that wrong usage is refused before any file is read.
    #[cfg(any(feature = "capi", feature = "cli"))]
    pub fn new(spec: &'a Spec, given: Given) -> Result<Self> {
        Self::on(None, spec, given)
    }

    /// Plans a fit. The `data` matter only in that they can declare a column to be a factor.
    pub fn on(data: Option<&Table>, spec: &'a Spec, given: Given) -> Result<Self> {
        let family = Family::of(spec, given);
        let has_unit_effects = spec.time.is_some() && family.has_unit_effects(spec);
        let fixed = spec.fixed.unwrap_or(if has_unit_effects { Fixed::Unit } else { Fixed::None });
        let mut notes = Vec::new();
        let (formula, equations) = formulas(spec, fixed, data, &mut notes)?;

        rules::check_companions(spec)?;
        refusal::check(Row::of(family, spec, given), &settings::settings(spec, fixed, given))?;
        rules::check_combinations(spec, family, fixed, given)?;

        // The filter I - W removes time effects whether or not they are asked for.
        let fixed = if spec.approach == Some(Approach::SpatialDifference) { Fixed::Both } else { fixed };
        let durbin = durbin_terms(spec, &formula, data)?;
        let instruments = Instruments::new(spec, &formula, &durbin, given.weights > 0, data, &mut notes)?;
        let rows = RowTerms::new(spec)?;
        let is_robust = spec.estimator.differences() || spec.heteroskedastic;
        let se = spec.se.unwrap_or(if is_robust { StdErrors::Robust } else { StdErrors::Classic });
        let mut varying = formula.positions("--varying", &spec.varying, data)?;
        varying.sort_unstable();
        varying.dedup();
        let plan = Self { spec, family, formula, equations, varying, fixed, durbin, instruments, rows, se, notes };
        plan.check_terms()?;
        if given.durbin {
            plan.check_durbin_weights()?;
        }
        Ok(plan)
    }

    /// The dynamics are found along the eigenvectors of W, so an earlier y must not act through another matrix.
    fn check_durbin_weights(&self) -> Result<()> {
        let lagged = self.formula.terms.iter().zip(&self.durbin).filter(|(_, lagged)| **lagged);
        let mut of_response = lagged.map(|(term, _)| term).filter(|term| self.formula.feedback(term) != Feedback::None);
        match of_response.next().filter(|_| self.spec.dynamic.is_some()) {
            Some(term) => fail!(
                Usage,
                "under --dynamic, --durbin-weights cannot lag {}, which holds an earlier y; name the other terms in --durbin",
                term.name()
            ),
            None => Ok(()),
        }
    }

    /// Refuses the terms that this model cannot have, and a formula that leaves it nothing to estimate.
    fn check_terms(&self) -> Result<()> {
        let spec = self.spec;
        let has_lagged_instrument = self.instruments.outside.iter().any(|outside| outside.term.lost_periods() > 0);
        let has_lags = self.formula.lost_periods() > 0 || has_lagged_instrument || self.rows.lost_periods() > 0;
        if spec.time.is_none() && has_lags {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        }
        if self.family == Family::Unconditional && self.formula.looks_back() {
            fail!(
                Usage,
                "--approach unconditional models the first period for one lag of y, which --dynamic adds; take any lag of y out of the formula"
            );
        }
        for formula in self.equations.iter().chain([&self.formula]) {
            let keeps_intercept = formula.intercept && self.fixed == Fixed::None && spec.absorb.is_empty();
            let has_other_coefficients = keeps_intercept || spec.model != Model::Ols || spec.dynamic.is_some();
            if formula.terms.is_empty() && (spec.model.has_theta() || !has_other_coefficients) {
                fail!(Usage, "--model {} needs at least one term after the ~", spec.model);
            }
        }
        Ok(())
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
        let constant = formula.intercept || removed != Fixed::None || !spec.absorb.is_empty();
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

/// For each term, whether the model has its spatial lag: all of them in a Durbin model, unless `--durbin` chooses.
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
