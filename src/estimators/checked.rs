//! Options that have been checked against each other, so that no invalid mix reaches the numerics.

use crate::error::{Result, fail};
use crate::formula::{self, Formula};
use crate::spec::{Approach, BackendChoice, Fixed, Logdet, Model, Spec};

const MOST_DRAWS: usize = 1_000_000;

pub(crate) struct Checked<'a> {
    pub spec: &'a Spec,
    pub formula: Formula,
    pub fixed: Fixed,
    /// For each term, whether the model has its spatial lag.
    pub durbin: Vec<bool>,
}

impl<'a> Checked<'a> {
    /// Needs no data, only whether there is a W and a second W for the errors.
    pub fn new(spec: &'a Spec, has_weights: bool, has_error_weights: bool) -> Result<Self> {
        let (model, formula) = (spec.model, formula::parse(&spec.formula)?);
        let fixed = spec.fixed.unwrap_or(if spec.time.is_some() { Fixed::Unit } else { Fixed::None });
        if !has_weights && model != Model::Ols {
            fail!(Usage, "--model {model} needs spatial weights; give them with -w");
        } else if has_error_weights && !model.has_lambda() {
            fail!(Usage, "--error-weights is the W of lambda, which --model {model} lacks; use sem, sac, sdem or gns");
        } else if spec.time.is_some() && spec.id.is_none() {
            fail!(Usage, "a panel needs --id as well as --time");
        } else if spec.time.is_none() && fixed != Fixed::None {
            fail!(Usage, "--fixed {fixed} needs a panel; name its periods with --time");
        } else if spec.time.is_none() && formula.lost_periods() > 0 {
            fail!(Usage, "lag() and diff() need a panel; name its periods with --time");
        } else if let Some(approach) =
            spec.approach.filter(|&approach| approach != Approach::Direct && fixed == Fixed::None)
        {
            fail!(
                Usage,
                "--approach {approach} deals with fixed effects, and the model has none; give --time and --fixed, or leave it out"
            );
        } else if spec.backend == BackendChoice::Gpu && matches!(spec.logdet, Logdet::Eigen | Logdet::Sparse) {
            fail!(
                Usage,
                "--logdet {} runs on the CPU, so it cannot be used with --backend gpu; use barry-pace, chebyshev or auto",
                spec.logdet
            );
        } else if !(2..=MOST_DRAWS).contains(&spec.draws) {
            fail!(Usage, "--draws is from 2 to {MOST_DRAWS}");
        } else if formula.terms.is_empty()
            && (model.has_theta() || (model == Model::Ols && (!formula.intercept || fixed != Fixed::None)))
        {
            fail!(Usage, "--model {model} needs at least one term after the ~");
        }
        Ok(Self { durbin: durbin_terms(spec, &formula)?, spec, formula, fixed })
    }
}

fn durbin_terms(spec: &Spec, formula: &Formula) -> Result<Vec<bool>> {
    if !spec.durbin.is_empty() && !spec.model.has_theta() {
        fail!(Usage, "--durbin chooses terms of W X, which --model {} lacks; use slx, sdm, sdem or gns", spec.model);
    }
    let mut lagged = vec![spec.model.has_theta() && spec.durbin.is_empty(); formula.terms.len()];
    for list in &spec.durbin {
        for term in formula::parse_terms(list)? {
            match formula.terms.iter().position(|known| known.same_as(&term)) {
                Some(at) => lagged[at] = true,
                None => fail!(
                    Usage,
                    "--durbin names {}, which is not a term of the formula; write it as it is there",
                    term.name()
                ),
            }
        }
    }
    Ok(lagged)
}
