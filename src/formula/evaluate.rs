//! Terms to columns, on data arranged by period and unit.

use std::ops::Range;

use super::{Atom, Coding, Expr, Function, Operator, Term};
use crate::error::{Result, excerpt, fail, listing};
use crate::ids::{Id, Ids};
use crate::table::{Column, Table, plain_number};

/// Far above real use: each level, and each combination of levels, is a dense column.
const MOST_LEVELS: usize = 1000;
const MOST_COMBINATIONS: usize = 2000;

/// In place of the row of a cell that has none.
pub(crate) const NO_ROW: u32 = u32::MAX;

/// A table seen as a panel. Cell `t * units + i` is unit i in period t. A variable is NaN where the table lacks a value.
pub(crate) struct Frame<'a> {
    pub table: &'a Table,
    /// The table's row for each cell.
    pub rows: &'a [u32],
    pub units: usize,
    /// For each cell, whether a model leaves it out; empty if it uses all. Lags still read such a cell, but a variable
    /// is NaN there.
    pub left_out: &'a [bool],
}

/// One named column of a model.
#[derive(Default)]
pub(crate) struct Variable {
    pub name: String,
    pub values: Vec<f64>,
    /// Each factor that it is made from, with its level, as in `C(g)[a]`; in sorted order.
    pub levels: Vec<String>,
}

impl Variable {
    pub fn new(name: impl Into<String>, values: Vec<f64>) -> Self {
        Self { name: name.into(), values, levels: Vec::new() }
    }
}

/// A value that the model needs and the table lacks.
pub(crate) struct Gap<'a> {
    /// The cell that needs it.
    pub cell: usize,
    /// [`NO_ROW`] if the table lacks the whole row.
    pub row: u32,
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

impl Operator {
    fn at(self, left: f64, right: f64) -> f64 {
        match self {
            // These hold whatever a missing value on the other side is.
            Self::And if left == 0.0 || right == 0.0 => 0.0,
            Self::Or if left.abs() > 0.0 || right.abs() > 0.0 => 1.0,
            // A comparison would turn a missing value into "false".
            _ if left.is_nan() || right.is_nan() => f64::NAN,
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Power => left.powf(right),
            Self::Less => f64::from(left < right),
            Self::AtMost => f64::from(left <= right),
            Self::Greater => f64::from(left > right),
            Self::AtLeast => f64::from(left >= right),
            Self::Equal => f64::from(left == right),
            Self::Unequal => f64::from(left != right),
            Self::And => 1.0,
            Self::Or => 0.0,
        }
    }
}

/// The positions of some levels, in their `declared` order. Otherwise numbers sort as numbers, and before words.
fn sorted_levels(levels: &Ids, declared: &[String]) -> Vec<u32> {
    let declared: Ids = declared.iter().map(|level| Id::parse(level)).collect();
    let rank = |level: &Id| declared.position(level).unwrap_or(u32::MAX);
    let number = |level: &Id| plain_number(level.to_string()).unwrap_or(f64::INFINITY);
    let mut order: Vec<u32> = (0..levels.len() as u32).collect();
    order.sort_by(|&a, &b| {
        let [a, b] = [a, b].map(|at| levels.get(at as usize));
        rank(a).cmp(&rank(b)).then(number(a).total_cmp(&number(b))).then(a.cmp(b))
    });
    order
}

/// The level in a row of the table, unless the value or the row is missing.
fn level_at(column: &Column, row: u32) -> Option<Id> {
    if row == NO_ROW { None } else { column.level(row as usize) }
}

/// What a term reads from a column.
#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Numbers,
    Levels,
}

impl<'a> Frame<'a> {
    fn cells(&self, periods: &Range<usize>) -> &'a [u32] {
        &self.rows[periods.start * self.units..periods.end * self.units]
    }

    fn is_left_out(&self, cell: usize) -> bool {
        self.left_out.get(cell) == Some(&true)
    }

    /// Calls `visit` with each column that `expr` reads, how it does, and in which periods, which are as many as those
    /// given.
    fn reads(
        &self,
        expr: &Expr,
        periods: Range<usize>,
        visit: &mut impl FnMut(&'a Column, Reading, Range<usize>) -> Result<()>,
    ) -> Result<()> {
        match expr {
            Expr::Number(_) => Ok(()),
            Expr::Column(name) => visit(self.table.column(name)?, Reading::Numbers, periods),
            Expr::HasLevel { column, .. } => visit(self.table.column(column)?, Reading::Levels, periods),
            Expr::Call(_, inner) => self.reads(inner, periods, visit),
            Expr::Binary(_, left, right) => {
                self.reads(left, periods.clone(), visit).and_then(|()| self.reads(right, periods, visit))
            }
            Expr::Lag(inner, by) => self.reads(inner, periods.start - by..periods.end - by, visit),
            Expr::Diff(inner, by) => {
                self.reads(inner, periods.start - by..periods.end - by, visit)?;
                self.reads(inner, periods, visit)
            }
        }
    }

    /// The missing values that `atom` meets in these periods. Text where a number belongs is an error.
    pub fn gaps(&self, atom: &Atom, periods: Range<usize>) -> Result<Vec<Gap<'a>>> {
        let mut gaps = Vec::new();
        let source = &self.table.source;
        let is_plain_factor = atom.is_factor() && matches!(atom.value, Expr::Column(_));
        let first_cell = periods.start * self.units;
        self.reads(&atom.value, periods, &mut |column, reading, periods| {
            let words_allowed = is_plain_factor || reading == Reading::Levels;
            let name = &column.name;
            if let Some(doubt) = column.doubt.as_ref().filter(|_| !words_allowed) {
                fail!(Input, "in column {name} of {source}, {doubt}");
            }
            let rows = self.cells(&periods);
            if !column.numbers.iter().any(|number| number.is_nan()) && !rows.contains(&NO_ROW) {
                return Ok(());
            }
            let has_no_number = |row: u32| column.numbers.get(row as usize).is_none_or(|number| number.is_nan());
            for (cell, &row) in
                (first_cell..).zip(rows).filter(|&(cell, &row)| has_no_number(row) && !self.is_left_out(cell))
            {
                match (row != NO_ROW).then(|| column.word(row as usize)).flatten() {
                    _ if words_allowed && level_at(column, row).is_some() => {}
                    None => gaps.push(Gap { cell, row, column: name }),
                    Some(word) => {
                        let way_out = match column.numbers.iter().all(|number| number.is_nan()) {
                            true => format!("write C({name}) if the column is a category"),
                            false => "correct it, or name it with --na if it marks a missing value".into(),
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
            Expr::HasLevel { column, level } => {
                let column = self.table.column(column)?;
                let wanted = Id::parse(level);
                if !(0..self.table.rows()).any(|row| column.level(row).as_ref() == Some(&wanted)) {
                    let source = &self.table.source;
                    fail!(
                        Input,
                        "no row of {source} has {} in column {}; check its spelling",
                        excerpt(level),
                        column.name
                    );
                }
                let indicator = |&row: &u32| level_at(column, row).map_or(f64::NAN, |found| f64::from(found == wanted));
                self.cells(&periods).iter().map(indicator).collect()
            }
            Expr::Call(function, inner) => self.evaluate(inner, periods)?.into_iter().map(|x| function.at(x)).collect(),
            Expr::Binary(operator, left, right) => {
                let pairs = self.evaluate(left, periods.clone())?.into_iter().zip(self.evaluate(right, periods)?);
                pairs.map(|(left, right)| operator.at(left, right)).collect()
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
            Expr::HasLevel { column, .. } => {
                self.table.column(column).is_ok_and(|column| level_at(column, self.rows[cell]).is_none())
            }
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
        mut values: Vec<f64>,
        periods: &Range<usize>,
        lacks: impl Fn(usize) -> bool,
    ) -> Result<Vec<f64>> {
        let left_out = self.left_out.iter().skip(periods.start * self.units);
        values.iter_mut().zip(left_out).filter(|(_, left_out)| **left_out).for_each(|(value, _)| *value = f64::NAN);
        let usable = |value: f64, cell: usize| {
            let is_excused = || self.rows[cell] == NO_ROW || self.is_left_out(cell) || (value.is_nan() && lacks(cell));
            value.abs() < 1e100 || is_excused()
        };
        let cells = values.iter().zip(periods.start * self.units..);
        let bad = cells.filter(|&(&value, cell)| !usable(value, cell)).map(|(value, cell)| (value, &self.rows[cell]));
        if let Some((value, row)) = bad.min_by_key(|(_, row)| **row) {
            let row = row + 1;
            let source = &self.table.source;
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

    /// The levels of a factor in order of appearance, and that of each cell.
    pub fn levels(&self, atom: &Atom, periods: Range<usize>) -> Result<(Ids, Vec<Option<u32>>)> {
        let mut levels = Ids::default();
        let level_of_cell = match &atom.value {
            Expr::Column(name) => {
                let column = self.table.column(name)?;
                let level = |(cell, &row): (usize, &u32)| {
                    Some(levels.insert(level_at(column, row).filter(|_| !self.is_left_out(cell))?))
                };
                (periods.start * self.units..).zip(self.cells(&periods)).map(level).collect()
            }
            _ => {
                let level = |value: f64| (!value.is_nan()).then(|| levels.insert(Id::from_number(value)));
                self.values(atom, periods)?.into_iter().map(level).collect()
            }
        };
        Ok((levels, level_of_cell))
    }

    /// An indicator for each level of a factor, but for its base unless that is kept.
    fn indicators(&self, atom: &Atom, coding: &Coding, periods: Range<usize>) -> Result<Vec<Variable>> {
        let name = &atom.name;
        let (levels, level_of_cell) = self.levels(atom, periods)?;
        let declared = match &atom.value {
            Expr::Column(name) => self.table.column(name)?.categories.as_deref().unwrap_or_default(),
            _ => &[],
        };
        if levels.len() < 2 {
            fail!(Input, "{name} has only one level; remove it from the formula");
        } else if levels.len() > MOST_LEVELS {
            let count = levels.len();
            fail!(
                Input,
                "{name} has {count} levels and the limit is {MOST_LEVELS}; use --absorb for effects with many levels"
            );
        }
        let label = |level: u32| levels.get(level as usize).to_string();
        let order = sorted_levels(&levels, declared);
        let base = match coding.base.as_deref().map(|base| (base, levels.position(&Id::parse(base)))) {
            None => order[0],
            Some((_, Some(level))) => level,
            Some((base, None)) => {
                let known = listing(order.iter().map(|&level| label(level)));
                fail!(Input, "{name} has no level {} to be its base; its levels are {known}", excerpt(base))
            }
        };
        let indicator = |level: u32| {
            let name = format!("{name}[{}]", label(level));
            let values = level_of_cell.iter().map(|cell| cell.map_or(f64::NAN, |own| f64::from(own == level)));
            Variable { levels: vec![name.clone()], name, values: values.collect() }
        };
        Ok(order.iter().copied().filter(|&level| coding.keeps_base || level != base).map(indicator).collect())
    }

    /// The columns of a term: one, unless it has a factor.
    pub fn variables(&self, term: &Term, periods: Range<usize>) -> Result<Vec<Variable>> {
        let mut product: Vec<Variable> = Vec::new();
        for atom in &term.0 {
            let next = match &atom.factor {
                Some(coding) => self.indicators(atom, coding, periods.clone())?,
                None => vec![Variable::new(&atom.name, self.values(atom, periods.clone())?)],
            };
            if product.len() * next.len() > MOST_COMBINATIONS {
                fail!(Input, "{} has more than {MOST_COMBINATIONS} combinations of levels; merge some", term.name());
            }
            let times = |left: &Variable, right: &Variable| {
                let name = format!("{}:{}", left.name, right.name);
                let values = left.values.iter().zip(&right.values).map(|(a, b)| a * b).collect();
                let values = self.checked(&name, values, &periods, |_| true)?;
                let mut levels = [&left.levels[..], &right.levels].concat();
                levels.sort_unstable();
                Ok(Variable { name, values, levels })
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
