//! What each coefficient of a model is, and which of them may be dropped.

use crate::error::{counted, listing};
use crate::formula::Variable;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Intercept,
    /// A column of a term of the formula.
    Own,
    /// W times the regressor at this position.
    Durbin(usize),
    /// W times a column that was dropped.
    LoneLag,
    /// W times the intercept, or times the dummy of a period.
    RowSums,
    /// A time effect that is estimated like a slope, and not reported as one.
    TimeDummy,
    Tau,
    Eta,
    Rho,
    /// Any other parameter.
    Other,
}

#[derive(Debug, Clone)]
pub(crate) struct Regressor {
    pub name: String,
    pub role: Role,
    /// The position in the formula of the term that it, or what it lags by W, comes from.
    pub term: Option<usize>,
    /// As in [`Variable::levels`].
    pub levels: Vec<String>,
}

impl Regressor {
    pub fn new(name: impl Into<String>, role: Role) -> Self {
        Self { name: name.into(), role, term: None, levels: Vec::new() }
    }

    /// So many rho, and then so many lambda.
    pub fn spatial(rho: usize, lambda: usize) -> impl Iterator<Item = Self> {
        let of_lags = [("rho", Role::Rho), ("rho2", Role::Other)].into_iter().take(rho);
        let of_errors = [("lambda", Role::Other), ("lambda2", Role::Other)].into_iter().take(lambda);
        of_lags.chain(of_errors).map(|(name, role)| Self::new(name, role))
    }

    pub(super) fn of_term(term: usize, variable: &Variable) -> Self {
        Self { name: variable.name.clone(), role: Role::Own, term: Some(term), levels: variable.levels.clone() }
    }

    /// Whether geolag made this column, so that it is no fault of the formula if others span it.
    pub fn may_be_dropped(&self) -> bool {
        self.role == Role::RowSums || !self.levels.is_empty()
    }

    /// The regressors at these positions, which are in ascending order.
    pub fn select(all: &[Self], kept: &[usize]) -> Vec<Self> {
        let moved = |regressor: &Self| {
            let role = match regressor.role {
                Role::Durbin(own) => kept.binary_search(&own).map_or(Role::LoneLag, Role::Durbin),
                other => other,
            };
            Self { role, ..regressor.clone() }
        };
        kept.iter().filter_map(|&at| all.get(at)).map(moved).collect()
    }
}

/// The note on columns that were dropped.
pub(crate) fn dropped_note(names: &[String]) -> Option<String> {
    let count = counted(names.len(), "column");
    (!names.is_empty()).then(|| format!("dropped {count} that earlier columns or the effects span: {}", listing(names)))
}
