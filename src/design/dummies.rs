//! D: the dummies of all effects and of all holes, as one sparse matrix with a row for each cell.
//!
//! A hole is filled with zeros and gets a dummy d. If its value is unobserved, it also reaches the neighbours through
//! W y or W X, so W d is a column too. Whatever the missing values were, they then lie in the span of D.

use std::ops::Range;

use super::Sample;
use crate::error::{Result, fail};
use crate::memory;
use crate::spec::Fixed;
use crate::spectrum::Stack;
use crate::spectrum::cholesky::{Cholesky, Ordering};
use crate::weights::matrix::{Matrix, Rows};

/// The most multiplications in one factor of D'D, or in forming it: a few minutes.
const MOST_WORK: f64 = 1e12;

/// An entry of O D and of O M D, so that the filtered dummies O B D are the first less lambda times the second.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    /// The cell if it is listed by column, and the column if it is listed by cell.
    pub index: u32,
    pub plain: f64,
    pub lagged: f64,
}

/// Lists of entries.
pub(super) struct Lists {
    starts: Vec<usize>,
    entries: Vec<Entry>,
}

impl Lists {
    pub fn len(&self) -> usize {
        self.starts.len() - 1
    }

    pub fn span(&self, list: usize) -> Range<usize> {
        self.starts[list]..self.starts[list + 1]
    }

    pub fn get(&self, list: usize) -> &[Entry] {
        &self.entries[self.span(list)]
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    fn transposed(&self, size: usize) -> Self {
        let mut starts = vec![0; size + 1];
        self.entries.iter().for_each(|entry| starts[entry.index as usize + 1] += 1);
        (0..size).for_each(|list| starts[list + 1] += starts[list]);
        let mut next = starts.clone();
        let mut entries = self.entries.clone();
        for list in 0..self.len() {
            for entry in self.get(list) {
                entries[next[entry.index as usize]] = Entry { index: list as u32, ..*entry };
                next[entry.index as usize] += 1;
            }
        }
        Self { starts, entries }
    }
}

pub(crate) struct Dummies {
    pub(super) by_column: Lists,
    pub(super) by_cell: Lists,
    /// The holes whose dummy has no column, since it does no more than take its own cell out. Empty if there are none.
    pub(super) masked: Vec<bool>,
    pub(super) weight_roots: Vec<f64>,
    /// The columns of the unit effects and those of the time effects, if these can be told apart from all others.
    pub(super) reported: [Range<usize>; 2],
    /// The symbolic factor of D'D, unless D has no column.
    pub(super) cholesky: Option<Cholesky>,
}

/// Adds columns to D, one after the other.
struct Builder<'a> {
    sample: &'a Sample,
    masked: &'a [bool],
    columns: Lists,
    /// The place among the entries of each cell of the column that is being added.
    places: Vec<usize>,
}

impl Builder<'_> {
    fn entry(&mut self, cell: usize) -> &mut Entry {
        let Lists { starts, entries } = &mut self.columns;
        let place = self.places[cell];
        if place < starts[starts.len() - 1] || entries.get(place).is_none_or(|entry| entry.index as usize != cell) {
            self.places[cell] = entries.len();
            entries.push(Entry { index: cell as u32, plain: 0.0, lagged: 0.0 });
        }
        &mut entries[self.places[cell]]
    }

    /// Adds a column with these entries, and with its lag by the W of the `errors`.
    fn push(&mut self, column: impl Iterator<Item = (usize, f64)>, errors: Option<Stack<'_>>) -> Result<()> {
        let room = self.columns.entries.capacity();
        let roots = &self.sample.weight_roots;
        let root = |cell: usize| roots.get(cell).copied().unwrap_or(1.0);
        let masked = self.masked;
        let is_kept = |&(cell, _): &(usize, f64)| masked.get(cell) != Some(&true);
        for (cell, value) in column.filter(is_kept) {
            self.entry(cell).plain = root(cell) * value;
            for (reached, weight) in errors.iter().flat_map(|errors| errors.column(cell)).filter(is_kept) {
                self.entry(reached).lagged += root(reached) * weight * value;
            }
        }
        self.columns.starts.push(self.columns.entries.len());
        if self.columns.entries.capacity() > room {
            memory::check(
                (3 * size_of::<Entry>() * self.columns.entries.len()) as u64,
                "the matrix of the effects and holes",
            )?;
        }
        Ok(())
    }
}

impl Dummies {
    /// `lagging` are the W's of W y and W X, and `errors` is the W of lambda.
    pub fn new(sample: &Sample, fixed: Fixed, lagging: &[Stack<'_>], errors: Option<Stack<'_>>) -> Result<Self> {
        let cells = sample.rows.len();
        let units = sample.units;
        // The error filter spreads an unobserved value, so its dummy must then pass through that filter too.
        let filters_holes = sample.holes_are_unobserved && errors.is_some();
        let masked = if filters_holes { Vec::new() } else { sample.holes.clone() };
        let columns = Lists { starts: vec![0], entries: Vec::new() };
        let mut builder = Builder { sample, masked: &masked, columns, places: vec![usize::MAX; cells] };
        let ones = |cell: usize| (cell, 1.0);

        // A filter that is the same in every period turns the unit dummies into others of the same span.
        let of_units = 0..if fixed.unit() { units } else { 0 };
        for unit in of_units.clone() {
            builder.push((unit..cells).step_by(units).map(ones), errors.filter(Stack::changes))?;
        }
        let of_periods = of_units.end..of_units.end + if fixed.time() { sample.periods } else { 0 };
        for period in 0..of_periods.len() {
            builder.push((period * units..(period + 1) * units).map(ones), errors)?;
        }
        for effect in &sample.absorbed {
            let mut members = vec![Vec::new(); effect.count];
            effect
                .groups()
                .enumerate()
                .filter_map(|(cell, level)| Some((cell, level?)))
                .for_each(|(cell, level)| members[level].push(cell));
            members.into_iter().try_for_each(|level| builder.push(level.into_iter().map(ones), errors))?;
        }
        for hole in (0..cells).filter(|&cell| sample.holes_are_unobserved && sample.is_hole(cell)) {
            if filters_holes {
                builder.push([ones(hole)].into_iter(), errors)?;
            }
            lagging.iter().try_for_each(|w| builder.push(w.column(hole), errors))?;
        }

        let by_column = builder.columns;
        let by_cell = by_column.transposed(cells);
        let cholesky = (by_column.len() > 0).then(|| symbolic_factor(&by_column, &by_cell)).transpose()?;
        let reported = if sample.absorbed.is_empty() { [of_units, of_periods] } else { Default::default() };
        Ok(Self { by_column, by_cell, masked, weight_roots: sample.weight_roots.clone(), reported, cholesky })
    }
}

/// The symbolic factor of D'D, in which two columns are linked if they share a cell.
fn symbolic_factor(by_column: &Lists, by_cell: &Lists) -> Result<Cholesky> {
    let too_dense = || {
        fail!(
            Estimation,
            "the {} dummies of the effects and holes are linked too densely to be removed; absorb fewer effects, or under --missing unobserved use a W with fewer neighbours",
            by_column.len()
        )
    };
    if (0..by_cell.len()).map(|cell| (by_cell.span(cell).len() as f64).powi(2)).sum::<f64>() > MOST_WORK {
        return too_dense();
    }
    let mut rows = Rows { starts: vec![0], columns: Vec::new(), values: Vec::new() };
    let mut last_met_by = vec![u32::MAX; by_column.len()];
    for column in 0..by_column.len() as u32 {
        let first = rows.columns.len();
        let met = by_column.get(column as usize).iter().flat_map(|entry| by_cell.get(entry.index as usize));
        let others = met.map(|entry| entry.index).chain([column]);
        rows.columns
            .extend(others.filter(|&other| std::mem::replace(&mut last_met_by[other as usize], column) != column));
        rows.columns[first..].sort_unstable();
        match u32::try_from(rows.columns.len()) {
            Ok(end) if end < 1 << 29 => rows.starts.push(end),
            _ => return too_dense(),
        }
    }
    rows.values = vec![1.0; rows.columns.len()];
    let pattern: Matrix = rows.finish();
    let ordering = Ordering::new(&pattern)?;
    if !ordering.fits() || ordering.multiplications > MOST_WORK {
        return too_dense();
    }
    memory::check((32.0 * ordering.entries) as u64, "the factor of the effects and holes")?;
    Cholesky::new(&pattern, &ordering)
}
