//! Text to terms to columns.

mod evaluate;
mod parse;

pub(crate) use evaluate::{Frame, NO_ROW, Variable};
pub(crate) use parse::{parse, parse_lagged_terms};

use crate::error::{Result, fail};

/// `response ~ terms`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Formula {
    pub response: Atom,
    pub terms: Vec<Term>,
    pub intercept: bool,
}

/// A product of atoms, as in `x1:C(group)`.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Term(pub Vec<Atom>);

/// A column or a call.
#[derive(Debug, Clone)]
pub(crate) struct Atom {
    /// As typed, without spaces.
    pub name: String,
    pub value: Expr,
    /// Whether it is wrapped in `C()`.
    pub categorical: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Expr {
    Number(f64),
    Column(String),
    Call(Function, Box<Expr>),
    Binary(char, Box<Expr>, Box<Expr>),
    Lag(Box<Expr>, usize),
    /// The change over so many periods.
    Diff(Box<Expr>, usize),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Function {
    Negate,
    Log,
    Log2,
    Log10,
    Log1p,
    Exp,
    Sqrt,
    Abs,
    Asinh,
}

impl PartialEq for Atom {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value && self.categorical == other.categorical
    }
}

impl Term {
    pub fn name(&self) -> String {
        self.0.iter().map(|atom| atom.name.as_str()).collect::<Vec<_>>().join(":")
    }

    /// Whether the two are products of the same atoms.
    pub fn same_as(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().all(|atom| other.0.contains(atom))
    }

    /// Periods that lags use up.
    pub fn lost_periods(&self) -> usize {
        self.0.iter().map(|atom| atom.value.lost_periods()).max().unwrap_or(0)
    }
}

impl Expr {
    /// Periods that lags use up.
    pub fn lost_periods(&self) -> usize {
        match self {
            Self::Number(_) | Self::Column(_) => 0,
            Self::Call(_, inner) => inner.lost_periods(),
            Self::Binary(_, left, right) => left.lost_periods().max(right.lost_periods()),
            Self::Lag(inner, periods) | Self::Diff(inner, periods) => inner.lost_periods() + periods,
        }
    }

    /// Whether it holds a lag or a difference of `wanted`.
    fn looks_back_at(&self, wanted: &Self) -> bool {
        match self {
            Self::Number(_) | Self::Column(_) => false,
            Self::Call(_, inner) => {
                inner.looks_back_at(wanted) || matches!(wanted, Self::Call(_, own) if inner.looks_back_at(own))
            }
            Self::Binary(_, left, right) => left.looks_back_at(wanted) || right.looks_back_at(wanted),
            Self::Lag(inner, _) | Self::Diff(inner, _) => **inner == *wanted || inner.looks_back_at(wanted),
        }
    }
}

impl Formula {
    /// Whether a term holds a lag of the response.
    pub fn looks_back(&self) -> bool {
        self.terms.iter().any(|term| self.is_lag_of_response(term))
    }

    pub fn is_lag_of_response(&self, term: &Term) -> bool {
        term.0.iter().any(|atom| atom.value.looks_back_at(&self.response.value))
    }

    /// The positions of the terms that an option lists.
    pub fn positions(&self, option: &str, lists: &[String]) -> Result<Vec<usize>> {
        let position = |(power, term): (usize, Term)| match self.terms.iter().position(|known| known.same_as(&term)) {
            Some(at) if power == 0 => Ok(at),
            _ => {
                let name = "W*".repeat(power) + &term.name();
                fail!(Usage, "{option} names {name}, which is not a term of the formula; write it as it is there")
            }
        };
        lists
            .iter()
            .map(|list| parse_lagged_terms(list))
            .collect::<Result<Vec<_>>>()?
            .concat()
            .into_iter()
            .map(position)
            .collect()
    }

    pub fn lost_periods(&self) -> usize {
        self.terms.iter().map(Term::lost_periods).fold(self.response.value.lost_periods(), usize::max)
    }
}
