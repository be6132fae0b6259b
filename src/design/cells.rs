//! Which cells a model uses, once `--subset` and `--missing` have had their say. A cell is one unit in one period.

use std::collections::BTreeSet;
use std::ops::Range;

use super::keys::{Keys, WAYS_TO_TREAT_A_HOLE};
use crate::error::{Error, Result, counted, fail, listing};
use crate::formula::{Atom, Frame, Gap, NO_ROW};
use crate::spec::Missing;

pub(super) struct Cells<'a> {
    keys: &'a Keys<'a>,
    /// The number of each unit among the [`Keys`]. Higher numbers are units of W that have no row in the data.
    pub units: Vec<u32>,
    /// The periods in use, by their place among those of the data.
    pub periods: Vec<usize>,
    /// The table's row of each cell, in all periods of the data.
    rows: Vec<u32>,
    /// As in [`Frame`].
    left_out: Vec<bool>,
}

/// The cells that lack something, over the [`span`](Cells::span) of the periods.
pub(super) struct Holes {
    pub lacking: Vec<bool>,
    /// Those of them that have their rows, but not a value.
    pub lack_a_value: Vec<usize>,
}

impl<'a> Cells<'a> {
    /// All cells of these units, but for the periods that are `lost` to lags.
    pub fn new(keys: &'a Keys<'a>, units: Vec<u32>, lost: usize) -> Self {
        let rows = keys.rows(&units);
        Self { keys, units, periods: (lost..keys.periods.labels.len()).collect(), rows, left_out: Vec::new() }
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame { table: self.keys.table, rows: &self.rows, units: self.units.len(), left_out: &self.left_out }
    }

    /// From the first period in use to the last.
    pub fn span(&self) -> Range<usize> {
        self.periods[0]..self.periods[self.periods.len() - 1] + 1
    }

    /// The periods in use, of a variable that runs over the [`span`](Self::span).
    pub fn in_use<T: Clone>(&self, variable: Vec<T>) -> Vec<T> {
        if self.periods.len() == self.span().len() {
            return variable;
        }
        let units = self.units.len();
        let of_period = |&period: &usize| &variable[(period - self.periods[0]) * units..][..units];
        self.periods.iter().flat_map(of_period).cloned().collect()
    }

    /// The table's row of each cell in use.
    pub fn rows(&self) -> Vec<u32> {
        self.in_use(self.rows[self.span().start * self.units.len()..self.span().end * self.units.len()].to_vec())
    }

    /// Keeps the units that are not flagged, and returns the others in the order of the data.
    pub fn remove_units(&mut self, flagged: &[bool]) -> Vec<u32> {
        if !flagged.contains(&true) {
            return Vec::new();
        }
        let mut flags = flagged.iter().cycle();
        self.rows.retain(|_| flags.next() == Some(&false));
        let mut flags = flagged.iter().cycle();
        self.left_out.retain(|_| flags.next() == Some(&false));
        let mut flags = flagged.iter();
        let mut removed = Vec::from_iter(self.units.extract_if(.., |_| flags.next() == Some(&true)));
        removed.sort_unstable();
        removed
    }

    /// Leaves out the cells of the span that are flagged.
    pub fn leave_out(&mut self, flagged: &[bool]) {
        let first = self.span().start * self.units.len();
        self.left_out.resize(self.rows.len(), false);
        self.left_out[first..].iter_mut().zip(flagged).for_each(|(left_out, flag)| *left_out |= flag);
    }

    /// Whether each cell of the span is left out.
    pub fn left_out(&self) -> Vec<bool> {
        let cells = self.span().start * self.units.len()..self.span().end * self.units.len();
        self.left_out.get(cells.clone()).map_or_else(|| vec![false; cells.len()], <[bool]>::to_vec)
    }

    /// For each unit, whether `test` holds of its flags in the periods in use.
    pub fn by_unit(&self, flags: &[bool], test: fn(usize, usize) -> bool) -> Vec<bool> {
        let mut counts = vec![0; self.units.len()];
        for period in self.in_use(flags.to_vec()).chunks(self.units.len()) {
            counts.iter_mut().zip(period).for_each(|(count, &flag)| *count += usize::from(flag));
        }
        counts.into_iter().map(|flagged| test(flagged, self.periods.len())).collect()
    }

    /// Stops using the periods whose cells are all left out, and returns them. If the others must be `consecutive`,
    /// those between them stay. Some cell must be left.
    pub fn remove_empty_periods(&mut self, consecutive: bool) -> Vec<usize> {
        let units = self.units.len();
        let is_empty = |period: &usize| self.left_out[period * units..][..units].iter().all(|&left_out| left_out);
        let (mut empty, mut filled): (Vec<usize>, Vec<usize>) =
            self.periods.iter().partition(|period| is_empty(period));
        if consecutive {
            filled = (filled[0]..=filled[filled.len() - 1]).collect();
            empty.retain(|period| !filled.contains(period));
        }
        // An instrument may still come from a period before the first in use.
        self.left_out[..filled[0] * units].fill(false);
        self.periods = filled;
        empty
    }

    /// Leaves out the rows for which a condition does not hold, and the units and periods that lose all of theirs.
    /// Returns the note that says so.
    pub fn keep_rows(&mut self, condition: &Atom, missing: Missing, consecutive: bool) -> Result<String> {
        let frame = self.frame();
        let source = &frame.table.source;
        let first_cell = self.span().start * frame.units;
        let gaps = frame.gaps(condition, self.span())?;
        let values = frame.values(condition, self.span())?;
        let decides = |gap: &&Gap<'_>| gap.row != NO_ROW && values[gap.cell - first_cell].is_nan();
        if let Some(gap) = gaps.iter().find(decides).filter(|_| missing == Missing::Error) {
            fail!(
                Input,
                "{} is missing in row {} of {source}, so --subset cannot tell whether to keep it; fill it in, or choose a --missing, which leaves such rows out",
                gap.column,
                gap.row + 1
            );
        }
        if let Some(other) = values.iter().find(|value| !value.is_nan() && ![0.0, 1.0].contains(value)) {
            fail!(
                Usage,
                "--subset is a condition, true or false, and {} can be {other}; compare it, as in x > 0",
                condition.name
            );
        }
        let rows = &frame.rows[first_cell..];
        let fails = Vec::from_iter(values.iter().zip(rows).map(|(&value, &row)| value != 1.0 || row == NO_ROW));
        let kept = fails.iter().filter(|fails| !**fails).count();
        if kept == 0 {
            fail!(Input, "--subset keeps no row of {source}: {} is never true", condition.name);
        }
        let mut note = format!("--subset keeps {kept} of {}", counted(frame.table.rows(), "row"));
        self.leave_out(&fails);
        let mut leave = self.by_unit(&fails, |failing, periods| failing == periods);
        leave.iter_mut().zip(&self.units).for_each(|(leaves, &unit)| *leaves &= (unit as usize) < self.keys.units());
        let units = self.remove_units(&leave).len();
        let periods = self.remove_empty_periods(consecutive).len();
        for (count, noun) in [(units, "unit"), (periods, "period")].into_iter().filter(|(count, _)| *count > 0) {
            note += &format!(", and none of {}", counted(count, noun));
        }
        Ok(note)
    }

    /// The cells that lack a value of one of these atoms. Under `--missing error`, a row that does is an error.
    pub fn holes(&self, atoms: &[&Atom], missing: Missing) -> Result<Holes> {
        let frame = self.frame();
        let first_cell = self.span().start * frame.units;
        let mut holes = Holes { lacking: self.left_out(), lack_a_value: Vec::new() };
        for atom in atoms {
            let gaps = frame.gaps(atom, self.span())?;
            gaps.iter().for_each(|gap| holes.lacking[gap.cell - first_cell] = true);
            let in_rows = Vec::from_iter(gaps.iter().filter(|gap| gap.row != NO_ROW));
            holes.lack_a_value.extend(in_rows.iter().map(|gap| gap.cell - first_cell));
            if let (Some(first), Missing::Error) = (in_rows.first(), missing) {
                let rows =
                    BTreeSet::from_iter(in_rows.iter().filter(|gap| gap.column == first.column).map(|gap| gap.row + 1));
                let plural = if rows.len() > 1 { "s" } else { "" };
                fail!(
                    Input,
                    "{} is missing in row{plural} {} of {}; fill it in, or {}",
                    first.column,
                    listing(rows),
                    frame.table.source,
                    self.keys.ways_out()
                );
            }
        }
        Ok(holes)
    }

    /// The error that the rows which `--subset` keeps are no balanced panel, if they are not.
    pub fn unbalanced(&self, lacking: &[bool]) -> Option<Error> {
        let cell = self.in_use(lacking.to_vec()).iter().position(|&lacks| lacks)?;
        let period = self.periods[cell / self.units.len()];
        if self
            .left_out
            .get(period * self.units.len()..(period + 1) * self.units.len())
            .is_some_and(|all| !all.contains(&false))
        {
            let label = &self.keys.periods.labels[period];
            return Some(Error::Input(format!(
                "--subset leaves out period {label} between others, and this model needs periods that follow each other; keep it, or use a range of periods"
            )));
        }
        Some(Error::Input(format!(
            "under --subset the panel in {} is unbalanced: id {} has no row for {}, or for a lag that it needs then; keep whole units and periods, or {WAYS_TO_TREAT_A_HOLE}",
            self.keys.table.source,
            self.keys.label(self.units[cell % self.units.len()]),
            self.keys.periods.labels[self.periods[cell / self.units.len()]],
        )))
    }
}
