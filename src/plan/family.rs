//! Which family of models the options ask for, and what follows from that.

use super::Given;
use crate::spec::{Approach, Estimator, Model, Spec};

/// A kind of model that is fitted in its own way.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    /// One equation with common coefficients, by ML or by moments.
    Standard,
    /// Two W's, each with its own rho or lambda.
    SecondOrder,
    /// Several equations whose errors are correlated.
    Sur,
    /// One equation, by Markov chain Monte Carlo.
    Bayes,
    /// A dynamic panel with spatial errors, whose likelihood has the first period too.
    Unconditional,
    /// Coefficients that differ between the units.
    ByUnit,
    /// Random intercepts and slopes for groups of units.
    Multilevel,
}

/// Whether the options go beyond a balanced panel with one W and one variance, for which the likelihood has its closed
/// forms.
pub(super) fn is_real_panel(spec: &Spec, given: Given) -> bool {
    let changes_the_rows = spec.missing.leaves_holes() || !spec.absorb.is_empty() || given.by_period;
    changes_the_rows || spec.case_weights.is_some() || spec.heteroskedastic
}

impl Family {
    /// The first family that the options ask for. If they ask for a second, the table refuses the option that does.
    pub fn of(spec: &Spec, given: Given) -> Self {
        let is_dynamic_with_errors =
            spec.dynamic.is_some() && spec.estimator == Estimator::Ml && matches!(spec.model, Model::Sem | Model::Sdem);
        if !spec.equations.is_empty() {
            Self::Sur
        } else if given.weights > 1 {
            Self::SecondOrder
        } else if spec.estimator == Estimator::Bayes {
            Self::Bayes
        } else if spec.coefficients.is_some() {
            Self::ByUnit
        } else if spec.group.is_some() {
            Self::Multilevel
        } else if is_dynamic_with_errors || spec.approach == Some(Approach::Unconditional) {
            Self::Unconditional
        } else {
            Self::Standard
        }
    }

    /// Whether the model is dense by nature, and so exact and on the CPU.
    pub fn is_exact(self) -> bool {
        self == Self::ByUnit
    }

    /// Whether W is part of the model. With coefficients by unit, a free covariance takes the place of lambda.
    pub fn uses_weights(self, model: Model) -> bool {
        model != Model::Ols && (self, model) != (Self::ByUnit, Model::Sem)
    }

    /// Whether a panel has unit effects unless the options say otherwise.
    pub fn has_unit_effects(self, spec: &Spec) -> bool {
        !matches!(self, Self::ByUnit | Self::Multilevel) && spec.equations.len() != 1 && spec.random.is_none()
    }
}
