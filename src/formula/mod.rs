//! Text to terms to columns.

mod coding;
mod evaluate;
mod parse;
mod timing;

pub(crate) use coding::{Spanned, code_factors};
pub(crate) use evaluate::{Frame, Gap, NO_ROW, Variable};
pub(crate) use parse::{parse, parse_expression, parse_lagged_terms};
pub(crate) use timing::Feedback;

use crate::error::{Result, fail};
use crate::table::Table;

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
    /// As typed, without spaces and without any `base=`.
    pub name: String,
    pub value: Expr,
    /// How its levels become columns, if it is a factor.
    pub factor: Option<Coding>,
}

/// Which levels of a factor get a column in one term.
#[derive(Debug, Clone, Default)]
pub(crate) struct Coding {
    /// The level that `base=` names. Otherwise the base is the first.
    pub base: Option<String>,
    /// Whether the base has a column too.
    pub keeps_base: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Expr {
    Number(f64),
    Column(String),
    /// 1 where a column has this level, and 0 elsewhere.
    HasLevel {
        column: String,
        level: String,
    },
    Call(Function, Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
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

/// Comparisons, `And` and `Or` give 1 for true and 0 for false.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Power,
    Less,
    AtMost,
    Greater,
    AtLeast,
    Equal,
    Unequal,
    And,
    Or,
}

impl Atom {
    pub fn is_factor(&self) -> bool {
        self.factor.is_some()
    }
}

impl PartialEq for Atom {
    fn eq(&self, other: &Self) -> bool {
        self.value == other.value && self.is_factor() == other.is_factor()
    }
}

impl Term {
    pub fn name(&self) -> String {
        self.0.iter().map(|atom| atom.name.as_str()).collect::<Vec<_>>().join(":")
    }

    /// The name of a power of W times the term, as in `W*W*x`.
    pub fn lagged_name(&self, power: usize) -> String {
        "W*".repeat(power) + &self.name()
    }

    /// Whether the two are products of the same atoms.
    pub fn same_as(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.0.iter().all(|atom| other.0.contains(atom))
    }
}

impl Formula {
    /// The positions of the terms that an option lists. `data` is as in [`parse`].
    pub fn positions(&self, option: &str, lists: &[String], data: Option<&Table>) -> Result<Vec<usize>> {
        let mut positions = Vec::new();
        for list in lists {
            for (power, term) in parse_lagged_terms(list, data)? {
                match self.terms.iter().position(|known| known.same_as(&term)) {
                    Some(at) if power == 0 => positions.push(at),
                    _ => {
                        let name = term.lagged_name(power);
                        fail!(
                            Usage,
                            "{option} names {name}, which is not a term of the formula; write it as it is there"
                        )
                    }
                }
            }
        }
        Ok(positions)
    }
}
