//! Terms to columns, on data arranged by period and unit.

use std::cmp::Ordering;
use std::ops::Range;

use rustc_hash::FxHashSet;

use super::{Atom, Expr, Function, Term};
use crate::error::{Result, excerpt, fail};
use crate::table::{Column, Table};

/// Far above real use: each level is a dense column.
const MOST_LEVELS: usize = 1000;

/// In place of the row of a cell that has none.
pub(crate) const NO_ROW: u32 = u32::MAX;

/// A table seen as a panel. Cell `t * units + i` is unit i in period t. A variable is NaN where the table lacks a value.
pub(crate) struct Frame<'a> {
    pub table: &'a Table,
    /// The table's row for each cell.
    pub rows: &'a [u32],
    pub units: usize,
}

/// One named column of a model.
#[derive(Default)]
pub(crate) struct Variable {
    pub name: String,
    pub values: Vec<f64>,
}

/// A value that the model needs and the table lacks.
pub(crate) struct Gap<'a> {
    pub unit: usize,
    pub row: usize,
    pub column: &'a str,
}

impl Function {
    fn at(self, x: f64) -> f64 {
        match self {
            Self::Negate => -x,
            Self::Log => x.ln(),
            Self::Log2 => x.log2(),
            Self::Log10 => x.log10(),
            Self::Log1p => x.ln_1p(),
            Self::Exp => x.exp(),
            Self::Sqrt => x.sqrt(),
            Self::Abs => x.abs(),
            Self::Asinh => x.asinh(),
        }
    }
}

fn operate(operator: char, left: f64, right: f64) -> f64 {
    match operator {
        '+' => left + right,
        '-' => left - right,
        '*' => left * right,
        '/' => left / right,
        _ => left.powf(right),
    }
}

/// A level of a factor. Numbers sort as numbers, and before words.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Level<'a> {
    Number(u64),
    Word(&'a str),
}

impl Level<'_> {
    fn number(number: f64) -> Option<Self> {
        (!number.is_nan()).then(|| Self::Number((number + 0.0).to_bits()))
    }

    fn compare(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => f64::from_bits(*a).total_cmp(&f64::from_bits(*b)),
            (Self::Word(a), Self::Word(b)) => a.cmp(b),
            (Self::Number(_), _) => Ordering::Less,
            (Self::Word(_), _) => Ordering::Greater,
        }
    }
}

impl<'a> Frame<'a> {
    fn cells(&self, periods: &Range<usize>) -> &'a [u32] {
        &self.rows[periods.start * self.units..periods.end * self.units]
    }

    /// Calls `visit` with each column that `expr` reads, and the periods in which it does.
    fn reads(
        &self,
        expr: &Expr,
        periods: Range<usize>,
        visit: &mut impl FnMut(&'a Column, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        match expr {
            Expr::Number(_) => Ok(()),
            Expr::Column(name) => visit(self.table.column(name)?, periods),
            Expr::Call(_, inner) => self.reads(inner, periods, visit),
            Expr::Binary(_, left, right) => {
                self.reads(left, periods.clone(), visit).and_then(|()| self.reads(right, periods, visit))
            }
            Expr::Lag(inner, by) => self.reads(inner, periods.start - by..periods.end - by, visit),
            Expr::Diff(inner, by) => self.reads(inner, periods.start - by..periods.end, visit),
        }
    }

    /// The missing values that `atom` meets in these periods. Text where a number belongs is an error.
    pub fn gaps(&self, atom: &Atom, periods: Range<usize>) -> Result<Vec<Gap<'a>>> {
        let (mut gaps, source) = (Vec::new(), &self.table.source);
        let words_allowed = atom.categorical && matches!(atom.value, Expr::Column(_));
        self.reads(&atom.value, periods, &mut |column, periods| {
            let name = &column.name;
            if let Some(doubt) = column.doubt.as_ref().filter(|_| !words_allowed) {
                fail!(Input, "in column {name} of {source}, {doubt}");
            }
            if !column.numbers.iter().any(|number| number.is_nan()) {
                return Ok(());
            }
            let cells = self.cells(&periods).iter().map(|&row| row as usize).enumerate();
            for (cell, row) in cells.filter(|&(_, row)| column.numbers.get(row).is_some_and(|number| number.is_nan())) {
                match column.word(row) {
                    None => gaps.push(Gap { unit: cell % self.units, row, column: name }),
                    Some(_) if words_allowed => {}
                    Some(word) => {
                        let way_out = match column.numbers.iter().all(|number| number.is_nan()) {
                            true => format!("write C({name}) if the column is a category"),
                            false => "correct it, or write NA if it is missing".into(),
                        };
                        fail!(
                            Input,
                            "{name} is {} in row {} of {source}, which is not a number; {way_out}",
                            excerpt(word),
                            row + 1
                        );
                    }
                }
            }
            Ok(())
        })?;
        Ok(gaps)
    }

    fn evaluate(&self, expr: &Expr, periods: Range<usize>) -> Result<Vec<f64>> {
        Ok(match expr {
            Expr::Number(number) => vec![*number; periods.len() * self.units],
            Expr::Column(name) => {
                let numbers = &self.table.column(name)?.numbers;
                self.cells(&periods).iter().map(|&row| numbers.get(row as usize).copied().unwrap_or(f64::NAN)).collect()
            }
            Expr::Call(function, inner) => self.evaluate(inner, periods)?.into_iter().map(|x| function.at(x)).collect(),
            Expr::Binary(operator, left, right) => {
                let pairs = self.evaluate(left, periods.clone())?.into_iter().zip(self.evaluate(right, periods)?);
                pairs.map(|(left, right)| operate(*operator, left, right)).collect()
            }
            Expr::Lag(inner, by) => self.evaluate(inner, periods.start - by..periods.end - by)?,
            Expr::Diff(inner, by) => {
                let values = self.evaluate(inner, periods.start - by..periods.end)?;
                values[by * self.units..].iter().zip(&values).map(|(now, before)| now - before).collect()
            }
        })
    }

    /// Whether `expr` needs, for this cell, a value that the table lacks.
    fn lacks(&self, expr: &Expr, cell: usize) -> bool {
        match expr {
            Expr::Number(_) => false,
            Expr::Column(name) => self
                .table
                .column(name)
                .is_ok_and(|column| column.numbers.get(self.rows[cell] as usize).is_none_or(|number| number.is_nan())),
            Expr::Call(_, inner) => self.lacks(inner, cell),
            Expr::Binary(_, left, right) => self.lacks(left, cell) || self.lacks(right, cell),
            Expr::Lag(inner, by) => self.lacks(inner, cell - by * self.units),
            Expr::Diff(inner, by) => self.lacks(inner, cell) || self.lacks(inner, cell - by * self.units),
        }
    }

    /// Refuses values that are not finite, or so large that their squares are not, but for NaN in a cell that `lacks`.
    fn checked(
        &self,
        name: &str,
        values: Vec<f64>,
        periods: &Range<usize>,
        lacks: impl Fn(usize) -> bool,
    ) -> Result<Vec<f64>> {
        let usable = |value: f64, cell: usize| {
            value.abs() < 1e100 || (value.is_nan() && lacks(cell)) || self.rows[cell] == NO_ROW
        };
        let cells = values.iter().zip(periods.start * self.units..);
        let bad = cells.filter(|&(&value, cell)| !usable(value, cell)).map(|(value, cell)| (value, &self.rows[cell]));
        if let Some((value, row)) = bad.min_by_key(|(_, row)| **row) {
            let (row, source) = (row + 1, &self.table.source);
            if value.is_finite() {
                fail!(Input, "{name} is {value:e} in row {row} of {source}, too large to compute with; rescale it");
            }
            fail!(
                Input,
                "{name} has no finite value in row {row} of {source}, as with the log of 0 or a division by 0; change the value or the term"
            );
        }
        Ok(values)
    }

    /// The values of a numeric atom.
    pub fn values(&self, atom: &Atom, periods: Range<usize>) -> Result<Vec<f64>> {
        self.checked(&atom.name, self.evaluate(&atom.value, periods.clone())?, &periods, |cell| {
            self.lacks(&atom.value, cell)
        })
    }

    /// One indicator for each level but the first.
    fn indicators(&self, atom: &Atom, periods: Range<usize>) -> Result<Vec<Variable>> {
        let cells: Vec<Option<Level<'a>>> = match &atom.value {
            Expr::Column(name) => {
                let column = self.table.column(name)?;
                let level = |row: usize| {
                    column
                        .numbers
                        .get(row)
                        .and_then(|&number| column.word(row).map(Level::Word).or(Level::number(number)))
                };
                self.cells(&periods).iter().map(|&row| level(row as usize)).collect()
            }
            _ => self.values(atom, periods.clone())?.into_iter().map(Level::number).collect(),
        };
        let mut levels = Vec::from_iter(cells.iter().flatten().copied().collect::<FxHashSet<_>>());
        match levels.len() {
            0 | 1 => fail!(Input, "{} has only one level; remove it from the formula", atom.name),
            levels if levels > MOST_LEVELS => {
                fail!(
                    Input,
                    "{} has {levels} levels and the limit is {MOST_LEVELS}; use --fixed for effects of units",
                    atom.name
                )
            }
            _ => {}
        }
        levels.sort_by(Level::compare);
        let indicator = |&level: &Level<'a>| {
            let label = match level {
                Level::Number(bits) => f64::from_bits(bits).to_string(),
                Level::Word(word) => word.into(),
            };
            Variable {
                name: format!("{}[{label}]", atom.name),
                values: cells.iter().map(|cell| cell.map_or(f64::NAN, |cell| f64::from(cell == level))).collect(),
            }
        };
        Ok(levels[1..].iter().map(indicator).collect())
    }

    /// The columns of a term: one, unless it has a factor.
    pub fn variables(&self, term: &Term, periods: Range<usize>) -> Result<Vec<Variable>> {
        let mut product: Vec<Variable> = Vec::new();
        for atom in &term.0 {
            let next = match atom.categorical {
                true => self.indicators(atom, periods.clone())?,
                false => vec![Variable { name: atom.name.clone(), values: self.values(atom, periods.clone())? }],
            };
            if product.len() * next.len() > MOST_LEVELS {
                fail!(Input, "{} has more than {MOST_LEVELS} combinations of levels; merge some", term.name());
            }
            let times = |left: &Variable, right: &Variable| {
                let name = format!("{}:{}", left.name, right.name);
                let values = self.checked(
                    &name,
                    left.values.iter().zip(&right.values).map(|(a, b)| a * b).collect(),
                    &periods,
                    |_| true,
                )?;
                Ok(Variable { name, values })
            };
            product = match product.is_empty() {
                true => next,
                false => product
                    .iter()
                    .flat_map(|left| next.iter().map(|right| times(left, right)))
                    .collect::<Result<_>>()?,
            };
        }
        Ok(product)
    }
}
