//! Which columns a term reads, and in which periods.

use super::{Atom, Expr, Formula, Function, Operator, Term};

/// A column of the data, so many periods back.
type Reading = (String, usize);

/// How a term depends on earlier values of the response.
#[derive(Debug, PartialEq)]
pub(crate) enum Feedback {
    None,
    /// It is the sum of weight k times the response k periods earlier, from k = 1.
    Linear(Vec<f64>),
    /// In another way, as a square or an interaction does.
    Nonlinear,
}

/// The weights of a polynomial in the lag, times a number and a power of the lag.
fn shifted(weights: &[f64], scale: f64, periods: usize) -> Vec<f64> {
    std::iter::repeat_n(0.0, periods).chain(weights.iter().map(|weight| scale * weight)).collect()
}

fn sum(left: &[f64], right: &[f64]) -> Vec<f64> {
    let weight = |weights: &[f64], lag: usize| weights.get(lag).copied().unwrap_or(0.0);
    (0..left.len().max(right.len())).map(|lag| weight(left, lag) + weight(right, lag)).collect()
}

impl Expr {
    /// Periods that lags use up.
    pub fn lost_periods(&self) -> usize {
        match self {
            Self::Number(_) | Self::Column(_) | Self::HasLevel { .. } => 0,
            Self::Call(_, inner) => inner.lost_periods(),
            Self::Binary(_, left, right) => left.lost_periods().max(right.lost_periods()),
            Self::Lag(inner, periods) | Self::Diff(inner, periods) => inner.lost_periods() + periods,
        }
    }

    fn readings(&self) -> Vec<Reading> {
        let earlier = |readings: Vec<Reading>, by: usize| readings.into_iter().map(move |(name, lag)| (name, lag + by));
        let mut readings = match self {
            Self::Number(_) => Vec::new(),
            Self::Column(name) | Self::HasLevel { column: name, .. } => vec![(name.clone(), 0)],
            Self::Call(_, inner) => inner.readings(),
            Self::Binary(_, left, right) => [left.readings(), right.readings()].concat(),
            Self::Lag(inner, by) => earlier(inner.readings(), *by).collect(),
            Self::Diff(inner, by) => {
                let now = inner.readings();
                earlier(now.clone(), *by).chain(now).collect()
            }
        };
        readings.sort_unstable();
        readings.dedup();
        readings
    }

    /// The same value with each `lag()` moved in to the columns, so that `lag(log(y))` equals `log(lag(y))`. The
    /// whole is lagged `by` further periods. With `None` every lag is removed instead.
    fn with_lags_inside(&self, by: Option<usize>) -> Self {
        let inside = |inner: &Self| Box::new(inner.with_lags_inside(by));
        match self {
            Self::Number(_) => self.clone(),
            Self::Column(_) | Self::HasLevel { .. } => Self::Lag(Box::new(self.clone()), by.unwrap_or(0)),
            Self::Call(function, inner) => Self::Call(*function, inside(inner)),
            Self::Binary(operator, left, right) => Self::Binary(*operator, inside(left), inside(right)),
            Self::Lag(inner, periods) => inner.with_lags_inside(by.map(|by| by + periods)),
            Self::Diff(inner, periods) => Self::Diff(inside(inner), *periods),
        }
    }

    /// The weights, from lag 0, with which this is a sum of lags of `response`, if it is one.
    fn in_lags_of(&self, response: &Self) -> Option<Vec<f64>> {
        if let Some(lag) = self.lost_periods().checked_sub(response.lost_periods())
            && self.with_lags_inside(Some(0)) == response.with_lags_inside(Some(lag))
        {
            return Some(shifted(&[1.0], 1.0, lag));
        }
        let scaled = |inner: &Self, scale: f64| Some(shifted(&inner.in_lags_of(response)?, scale, 0));
        match self {
            Self::Lag(inner, by) => Some(shifted(&inner.in_lags_of(response)?, 1.0, *by)),
            Self::Diff(inner, by) => inner.in_lags_of(response).map(|now| sum(&now, &shifted(&now, -1.0, *by))),
            Self::Call(Function::Negate, inner) => scaled(inner, -1.0),
            Self::Binary(operator, left, right) => match (operator, &**left, &**right) {
                (Operator::Add, ..) => Some(sum(&scaled(left, 1.0)?, &scaled(right, 1.0)?)),
                (Operator::Subtract, ..) => Some(sum(&scaled(left, 1.0)?, &scaled(right, -1.0)?)),
                (Operator::Multiply, Self::Number(scale), inner) | (Operator::Multiply, inner, Self::Number(scale)) => {
                    scaled(inner, *scale)
                }
                (Operator::Divide, inner, Self::Number(divisor)) => scaled(inner, 1.0 / divisor),
                _ => None,
            },
            _ => None,
        }
    }
}

impl Term {
    /// Periods that lags use up.
    pub fn lost_periods(&self) -> usize {
        self.0.iter().map(|atom| atom.value.lost_periods()).max().unwrap_or(0)
    }

    fn readings(&self) -> Vec<Reading> {
        self.0.iter().flat_map(|atom| atom.value.readings()).collect()
    }

    /// Whether this reads every column that `other` does, `lag` periods before `other` reads it.
    pub fn uses_all_of(&self, other: &Self, lag: usize) -> bool {
        let own = self.readings();
        let theirs = other.readings();
        !theirs.is_empty() && theirs.into_iter().all(|(name, back)| own.contains(&(name, back + lag)))
    }

    /// The weights, from lag 0, with which this is a sum of lags of another term, if it is one.
    pub fn in_lags_of(&self, other: &Self) -> Option<Vec<f64>> {
        let steady = |term: &Self| {
            Self(term.0.iter().map(|atom| Atom { value: atom.value.with_lags_inside(None), ..atom.clone() }).collect())
        };
        match (&self.0[..], &other.0[..]) {
            // The parts of a product may be lagged unequally. In a steady state that makes no difference.
            _ if steady(self).same_as(&steady(other)) => {
                Some(shifted(&[1.0], 1.0, self.lost_periods().checked_sub(other.lost_periods())?))
            }
            ([own], [theirs]) if !own.is_factor() && !theirs.is_factor() => own.value.in_lags_of(&theirs.value),
            _ => None,
        }
    }
}

impl Formula {
    pub fn lost_periods(&self) -> usize {
        self.terms.iter().map(Term::lost_periods).fold(self.response.value.lost_periods(), usize::max)
    }

    /// Whether a term holds a lag of the response.
    pub fn looks_back(&self) -> bool {
        self.terms.iter().any(|term| self.feedback(term) != Feedback::None)
    }

    pub fn feedback(&self, term: &Term) -> Feedback {
        let readings = term.readings();
        let of_response = self.response.value.readings();
        let is_lagged = |(column, _): &Reading| readings.iter().any(|(name, lag)| name == column && *lag > 0);
        if of_response.is_empty() || !of_response.iter().all(is_lagged) {
            return Feedback::None;
        }
        let weights = match &term.0[..] {
            [atom] if !atom.is_factor() => atom.value.in_lags_of(&self.response.value),
            _ => None,
        };
        match weights.as_deref() {
            Some([0.0, earlier @ ..]) => Feedback::Linear(earlier.to_vec()),
            _ => Feedback::Nonlinear,
        }
    }

    /// Each column or call that cannot change while the other terms stay as they are, and the terms that move with it.
    pub fn shared_variables(&self) -> Vec<(&Atom, Vec<&Term>)> {
        let mut shared: Vec<(&Atom, Vec<&Term>)> = Vec::new();
        let mut atoms: Vec<&Atom> = self.terms.iter().flat_map(|term| &term.0).collect();
        // Of x and I(x^2), it is x that has to be named.
        atoms.sort_by_key(|atom| atom.name.len());
        for atom in atoms {
            let alone = Term(vec![atom.clone()]);
            let is_named = |(known, _): &(&Atom, _)| {
                let known = Term(vec![(*known).clone()]);
                alone.uses_all_of(&known, 0) && known.uses_all_of(&alone, 0)
            };
            let terms: Vec<&Term> = self.terms.iter().filter(|term| term.uses_all_of(&alone, 0)).collect();
            if terms.len() > 1 && !shared.iter().any(is_named) {
                shared.push((atom, terms));
            }
        }
        shared
    }
}
