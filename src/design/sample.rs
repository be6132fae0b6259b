//! The units that a model uses, with their variables and their W in one order.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use super::Partition;
use super::cells::Cells;
use super::keys::Keys;
use super::maps::{GivenWeights, Matched};
use crate::dense::mean;
use crate::error::{Result, counted, fail, listing};
use crate::formula::{Atom, Expr, Formula, Frame, NO_ROW, Term, Variable};
use crate::plan::RowTerms;
use crate::spec::{Missing, Spec};
use crate::table::Table;
use crate::threads;
use crate::weights::{Map, Order};

/// Terms that an estimator needs beside those of the formula.
#[derive(Default)]
pub(crate) struct ExtraTerms<'a> {
    /// Whether the periods must be at equal steps, even if no term has a lag.
    pub consecutive: bool,
    pub instruments: Vec<&'a Term>,
    pub histories: Vec<&'a Term>,
    pub of_rows: Option<&'a RowTerms>,
    /// Whether, without a W, the estimator takes an unbalanced panel as it is.
    pub takes_unbalanced: bool,
}

/// A variable is 0 where it has no value, unless the estimator takes differences: then NaN marks such a gap.
#[derive(Default)]
pub(crate) struct Sample {
    pub units: usize,
    /// What is left after lags.
    pub periods: usize,
    /// The periods of the data before those.
    pub lost: usize,
    /// The labels of the periods that are left.
    pub period_labels: Vec<String>,
    /// The table's row for unit i in period t, at `t * units + i`. Variables have the same order.
    pub rows: Vec<u32>,
    pub response: Variable,
    /// The response one period earlier, in a dynamic model.
    pub previous: Vec<f64>,
    /// The columns of each term of the formula.
    pub terms: Vec<Vec<Variable>>,
    pub instruments: Vec<Vec<Variable>>,
    /// These run over the lost periods too, and may have gaps there.
    pub histories: Vec<Vec<Variable>>,
    /// For each cell, whether it lacks its row or a value, or in a dynamic model follows one that does. It is empty if
    /// none does.
    pub holes: Vec<bool>,
    /// Whether the values in the holes exist, and reach the neighbours through W.
    pub holes_are_unobserved: bool,
    /// The root of each cell's case weight; empty if there are none.
    pub weight_roots: Vec<f64>,
    /// The levels of each effect of `--absorb`, and the groups of each column of `--cluster`.
    pub absorbed: Vec<Partition>,
    pub clusters: Vec<Partition>,
    /// One for each of the weights given; or if W changes, one for each period, from the last to the first.
    pub maps: Vec<Arc<Map>>,
    pub w_changes: bool,
    /// That of `--durbin-weights`, which is then not among the others.
    pub durbin_map: Option<Arc<Map>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// Settles which cells a model uses, and says why the others are left out.
struct Selection<'a> {
    cells: Cells<'a>,
    keys: &'a Keys<'a>,
    matched: &'a Matched<'a>,
    spec: &'a Spec,
    /// Whether a period without data must stay, because the estimator counts the steps between periods.
    consecutive: bool,
    notes: Vec<String>,
}

impl Selection<'_> {
    fn nothing_left(&self) -> Result<()> {
        let source = &self.keys.table.source;
        match self.spec.missing {
            Missing::Drop => {
                fail!(Input, "every unit of {source} lacks a value or a period, so --missing drop leaves nothing")
            }
            _ => fail!(Input, "no row of {source} has every value that the model needs"),
        }
    }

    /// Drops each unit that lacks anything. `short` are those that were never placed in the cells.
    fn drop_units(&mut self, lacking: &[bool], short: Vec<u32>) -> Result<()> {
        let flagged = self.cells.by_unit(lacking, |lacking, _| lacking > 0);
        let dropped = [short, self.cells.remove_units(&flagged)].concat();
        if self.cells.units.is_empty() {
            return self.nothing_left();
        } else if !dropped.is_empty() {
            let shown = self.matched.listing(&dropped);
            self.notes
                .push(format!("dropped {} with missing values or periods: {shown}", counted(dropped.len(), "unit")));
        }
        Ok(())
    }

    /// Leaves out the cells that lack something, and the periods that have nothing else. So it does with the units,
    /// unless they are still part of W.
    fn leave_holes(&mut self, lacking: &[bool], are_in_w: bool) -> Result<()> {
        if !lacking.contains(&false) {
            return self.nothing_left();
        }
        let cells = &mut self.cells;
        cells.leave_out(lacking);
        let is_empty = cells.by_unit(lacking, |lacking, periods| lacking == periods);
        let empty = Vec::from_iter(cells.units.iter().zip(&is_empty).filter(|pair| *pair.1).map(|pair| *pair.0));
        if !are_in_w {
            cells.remove_units(&is_empty);
        }
        if !empty.is_empty() {
            let fate = if are_in_w { "kept in W" } else { "left out" };
            let count = counted(empty.len(), "unit");
            self.notes.push(format!("{fate} {count} without any complete row: {}", self.matched.listing(&empty)));
        }
        let periods = cells.remove_empty_periods(self.consecutive);
        if !periods.is_empty() {
            let shown = listing(periods.iter().map(|&period| &self.keys.periods.labels[period]));
            self.notes.push(format!("left out {} without any complete row: {shown}", counted(periods.len(), "period")));
        }
        Ok(())
    }

    /// The holes among the cells in use, given the `previous` response of a dynamic model.
    fn holes(&mut self, previous: Option<&Atom>, has_weights: bool) -> Result<Vec<bool>> {
        let own = self.cells.left_out();
        let mut holes = match previous {
            Some(atom) => self.cells.holes(&[atom], self.spec.missing)?.lacking,
            None => own.clone(),
        };
        if previous.is_some() {
            holes[self.cells.units.len()..].iter_mut().zip(own).for_each(|(hole, before)| *hole |= before);
        }
        let holes = self.cells.in_use(holes);
        let count = holes.iter().filter(|&&hole| hole).count();
        if count == 0 {
            return Ok(Vec::new());
        } else if count == holes.len() {
            self.nothing_left()?;
        }
        let lag = if previous.is_some() { ", or follow one that does" } else { "" };
        let treatment = match self.spec.missing {
            _ if !has_weights => "the others are used as they are",
            Missing::Absent => "those units leave W in those periods, and it is normalized again",
            _ => "those units stay in W",
        };
        self.notes.push(format!("{count} of {} cells lack a row or a value{lag}; {treatment}", holes.len()));
        Ok(holes)
    }
}

impl Sample {
    pub fn new(
        table: &Table,
        formula: &Formula,
        extra: &ExtraTerms<'_>,
        spec: &Spec,
        weights: GivenWeights<'_>,
    ) -> Result<Self> {
        let is_named = |weights: &&crate::Weights| weights.order != Order::Unnamed;
        if spec.unit_order.is_some() && (spec.id.is_none() || weights.all.iter().chain(&weights.durbin).all(is_named)) {
            fail!(Usage, "--unit-order is for --id with weights that have no ids; leave it out");
        }
        let no_terms = RowTerms::default();
        let of_rows = extra.of_rows.unwrap_or(&no_terms);
        let has_weights = !weights.all.is_empty();
        let keeps_gaps = spec.estimator.differences() && !has_weights;
        let keeps_holes =
            spec.missing.leaves_holes() || (extra.takes_unbalanced && !has_weights && spec.missing == Missing::Error);
        let unbalanced = keeps_gaps || keeps_holes || of_rows.subset.is_some();
        let (keys, order) = rayon::join(
            || Keys::read(table, spec, unbalanced, extra.of_rows.is_some()),
            || weights.all.first().map(|first| first.matrix.locality_order()),
        );
        let keys = keys?;
        let matched = Matched::new(weights, &keys, spec)?;

        let previous = spec.dynamic.map(|_| Atom {
            value: Expr::Lag(Box::new(formula.response.value.clone()), 1),
            ..formula.response.clone()
        });
        let of_terms = formula.terms.iter().chain(extra.instruments.iter().copied()).flat_map(|term| &term.0);
        let atoms = Vec::from_iter([&formula.response].into_iter().chain(of_terms).chain(of_rows.atoms()));
        let with_previous = Vec::from_iter(atoms.iter().copied().chain(&previous));
        let lost = with_previous.iter().map(|atom| atom.value.lost_periods()).fold(of_rows.lost_periods(), usize::max);
        let all = keys.periods.labels.len();
        if lost >= all {
            fail!(
                Input,
                "the lags use up {} and {} has {all}; use shorter lags",
                counted(lost, "period"),
                table.source
            );
        }

        let mut units = matched.units(order);
        let short = Vec::from_iter(units.extract_if(.., |unit| !keys.is_complete(*unit)));
        let mut selection = Selection {
            cells: Cells::new(&keys, units, lost),
            keys: &keys,
            matched: &matched,
            spec,
            consecutive: extra.consecutive || spec.dynamic.is_some(),
            notes: [table.notes.clone(), matched.notes.clone()].concat(),
        };
        if selection.cells.units.is_empty() {
            selection.nothing_left()?;
        } else if let Some(condition) = &of_rows.subset {
            let note = selection.cells.keep_rows(condition, spec.missing, selection.consecutive)?;
            selection.notes.push(note);
        }
        let span = selection.cells.span();
        if lost > 0 || extra.consecutive {
            let first = if extra.histories.is_empty() { span.start - lost } else { 0 };
            keys.periods.check_consecutive(first..span.end, &table.source)?;
        }
        let found = selection.cells.holes(if keeps_holes { &atoms } else { &with_previous }, spec.missing)?;
        let mut holes = Vec::new();
        if keeps_holes {
            selection.leave_holes(&found.lacking, has_weights && spec.missing == Missing::Unobserved)?;
            holes = selection.holes(previous.as_ref(), has_weights)?;
        } else if keeps_gaps {
            let units = BTreeSet::from_iter(found.lack_a_value.iter().map(|cell| cell % selection.cells.units.len()));
            let note = format!("dropped the periods with missing values of {}", counted(units.len(), "unit"));
            selection.notes.extend((!units.is_empty()).then_some(note));
        } else if spec.missing == Missing::Drop {
            selection.drop_units(&found.lacking, short)?;
        } else if let Some(error) = selection.cells.unbalanced(&found.lacking) {
            return Err(error);
        }

        let Selection { cells, notes, .. } = selection;
        let reader = Reader { cells: &cells, holes: &holes };
        let ((response, terms), maps) = rayon::join(
            || (reader.values(&formula.response), threads::try_map(&formula.terms, |term| reader.variables(term))),
            || matched.maps(&cells, &holes),
        );
        let response = Variable::new(&formula.response.name, response?);
        let previous = previous.map(|atom| reader.values(&atom)).transpose()?.unwrap_or_default();
        let terms = terms?;
        let maps = maps?;
        let partitions =
            |terms: &[Term], cover_holes| threads::try_map(terms, |term| reader.partition(term, cover_holes));
        Ok(Self {
            units: cells.units.len(),
            periods: cells.periods.len(),
            lost: cells.span().start,
            period_labels: cells.periods.iter().map(|&period| keys.periods.labels[period].clone()).collect(),
            rows: cells.rows(),
            response,
            previous,
            terms,
            instruments: extra.instruments.iter().map(|term| reader.variables(term)).collect::<Result<_>>()?,
            histories: threads::try_map(&extra.histories, |term| history(&cells.frame(), term, cells.span().end))?,
            weight_roots: of_rows
                .case_weights
                .as_ref()
                .map(|atom| reader.weight_roots(atom))
                .transpose()?
                .unwrap_or_default(),
            absorbed: partitions(&of_rows.absorbed, false)?,
            clusters: partitions(&of_rows.clusters, spec.missing == Missing::Unobserved && spec.model.has_lambda())?,
            holes_are_unobserved: has_weights && spec.missing == Missing::Unobserved && !holes.is_empty(),
            maps: maps.all,
            w_changes: maps.by_period,
            durbin_map: maps.durbin,
            notes: [notes, maps.notes].concat(),
            warnings: [matched.warnings.clone(), maps.warnings].concat(),
            holes,
        })
    }

    /// Whether the closed forms of a balanced panel hold for its effects.
    pub fn is_regular(&self) -> bool {
        self.holes.is_empty() && self.weight_roots.is_empty() && self.absorbed.is_empty()
    }

    pub fn is_hole(&self, cell: usize) -> bool {
        self.holes.get(cell) == Some(&true)
    }

    /// The cells that are no holes.
    pub fn observations(&self) -> usize {
        self.rows.len() - self.holes.iter().filter(|&&hole| hole).count()
    }

    /// The cells that can have a residual, by unit. An error filter gives an unobserved cell one.
    pub fn by_unit(&self) -> Partition {
        Partition::new(
            "unit",
            (0..self.rows.len())
                .map(|cell| (self.holes_are_unobserved || !self.is_hole(cell)).then_some(cell % self.units)),
        )
    }

    /// A row of the table for each unit that has any.
    pub fn row_of_each_unit(&self) -> Vec<Option<usize>> {
        let row = |unit: usize| self.rows[unit..].iter().step_by(self.units).find(|&&row| row != NO_ROW);
        (0..self.units).map(|unit| row(unit).map(|&row| row as usize)).collect()
    }

    /// One equation's part: a response and some terms, in some periods.
    pub fn part(&self, response: &Variable, terms: Range<usize>, periods: Range<usize>) -> Self {
        let cells = periods.start * self.units..periods.end * self.units;
        let cut = |whole: &Variable| Variable {
            name: whole.name.clone(),
            values: whole.values[cells.clone()].to_vec(),
            levels: whole.levels.clone(),
        };
        Self {
            units: self.units,
            periods: periods.len(),
            rows: self.rows[cells.clone()].to_vec(),
            response: cut(response),
            terms: self.terms[terms].iter().map(|term| term.iter().map(cut).collect()).collect(),
            ..Self::default()
        }
    }

    /// The places of the units in the order of the data, and their ids or row numbers in that order.
    pub fn units_as_given(&self, table: &Table, id: Option<&str>) -> Result<(Vec<usize>, Vec<String>)> {
        let mut order = Vec::from_iter(0..self.units);
        let column = id.map(|name| table.column(name)).transpose()?;
        order.sort_unstable_by_key(|&unit| self.rows[unit]);
        let label = |row: usize| column.map_or_else(|| (row + 1).to_string(), |column| column.label(row));
        let labels = order.iter().map(|&unit| label(self.rows[unit] as usize)).collect();
        Ok((order, labels))
    }
}

/// Evaluates terms on the cells in use.
struct Reader<'a> {
    cells: &'a Cells<'a>,
    holes: &'a [bool],
}

impl Reader<'_> {
    fn filled(&self, over_span: Vec<f64>) -> Vec<f64> {
        let mut values = self.cells.in_use(over_span);
        values.iter_mut().zip(self.holes).filter(|(value, _)| value.is_nan()).for_each(|(value, _)| *value = 0.0);
        values
    }

    fn values(&self, atom: &Atom) -> Result<Vec<f64>> {
        Ok(self.filled(self.cells.frame().values(atom, self.cells.span())?))
    }

    fn variables(&self, term: &Term) -> Result<Vec<Variable>> {
        let all = self.cells.frame().variables(term, self.cells.span())?;
        Ok(all.into_iter().map(|variable| Variable { values: self.filled(variable.values), ..variable }).collect())
    }

    /// The combinations of the levels of a term's factors. If they must `cover_holes`, each hole takes a likely level.
    fn partition(&self, term: &Term, cover_holes: bool) -> Result<Partition> {
        let of_atom = |atom: &Atom| {
            let levels = self.cells.in_use(self.cells.frame().levels(atom, self.cells.span())?.1);
            let in_use = levels
                .into_iter()
                .enumerate()
                .map(|(cell, level)| level.filter(|_| self.holes.get(cell) != Some(&true)));
            let mut levels = Vec::from_iter(in_use);
            if cover_holes {
                fill_levels(&mut levels, self.cells.units.len());
            }
            Ok::<_, crate::Error>(Partition::new(&atom.name, levels.into_iter()))
        };
        term.0[1..].iter().try_fold(of_atom(&term.0[0])?, |product, atom| Ok(product.crossed(&of_atom(atom)?)))
    }

    /// A hole has an error too, whose variance matters under a spatial filter. It gets the mean weight of its unit.
    fn weight_roots(&self, atom: &Atom) -> Result<Vec<f64>> {
        let frame = self.cells.frame();
        let mut weights = self.cells.in_use(frame.values(atom, self.cells.span())?);
        let rows = self.cells.rows();
        if let Some(cell) = (0..weights.len()).filter(|&cell| weights[cell] < 1e-100).min_by_key(|&cell| rows[cell]) {
            fail!(
                Input,
                "case weights must be positive, and {} is {} in row {} of {}; correct it, or leave such rows out with --subset",
                atom.name,
                weights[cell],
                rows[cell] + 1,
                frame.table.source
            );
        }
        let known = |values: &[f64], step: usize| {
            Vec::from_iter(values.iter().step_by(step).copied().filter(|value| !value.is_nan()))
        };
        let overall = mean(&known(&weights, 1));
        for unit in 0..frame.units {
            let own = known(&weights[unit..], frame.units);
            let level = if own.is_empty() { overall } else { mean(&own) };
            weights[unit..]
                .iter_mut()
                .step_by(frame.units)
                .filter(|value| value.is_nan())
                .for_each(|value| *value = level);
        }
        Ok(weights.into_iter().map(f64::sqrt).collect())
    }
}

/// Gives each cell without a level that of its unit, if units keep theirs over time, and else that of a cell beside it in
/// its period. Units are in the order of W, so such a cell is near on the map.
fn fill_levels(levels: &mut [Option<u32>], units: usize) {
    let of_units = Vec::from_iter((0..units).map(|unit| levels[unit..].iter().step_by(units).find_map(|level| *level)));
    if levels.iter().zip(of_units.iter().cycle()).all(|(level, of_unit)| level.is_none() || level == of_unit) {
        levels.iter_mut().zip(of_units.iter().cycle()).for_each(|(level, of_unit)| *level = *of_unit);
    }
    for period in levels.chunks_mut(units) {
        let mut beside = period.iter().find_map(|level| *level);
        for level in period {
            beside = level.or(beside);
            *level = beside;
        }
    }
}

/// The columns of a term in all periods, with NaN in those that its own lags use up.
fn history(frame: &Frame<'_>, term: &Term, periods: usize) -> Result<Vec<Variable>> {
    let known = term.lost_periods()..periods;
    // Gaps are allowed here, but text in place of a number is not.
    term.0.iter().try_for_each(|atom| frame.gaps(atom, known.clone()).map(drop))?;
    let mut variables = frame.variables(term, known.clone())?;
    for variable in &mut variables {
        variable.values.splice(..0, std::iter::repeat_n(f64::NAN, known.start * frame.units));
    }
    Ok(variables)
}

/// The periods of a panel as its table writes them, earliest first.
pub(crate) fn period_labels(table: &Table, time: &str) -> Result<Vec<String>> {
    super::periods::Periods::read(table, time).map(|periods| periods.labels)
}
