//! The units that a model uses, with their variables and their W in one order.

use std::ops::Range;
use std::sync::Arc;

use super::keys::Keys;
use super::matching::Match;
use crate::error::{Result, counted, fail, listing};
use crate::formula::{Atom, Expr, Formula, Frame, Term, Variable};
use crate::spec::{Missing, Model, Spec};
use crate::spectrum::prepared::Spectrum;
use crate::table::Table;
use crate::threads;
use crate::weights::{Map, Order, Product, Weights};

/// Dropping units gets a warning if the others lose more than this share of their links.
const FEW_LINKS: f64 = 0.03;

/// Terms that an estimator needs beside those of the formula.
#[derive(Default)]
pub(crate) struct ExtraTerms<'a> {
    /// Whether the periods must be at equal steps, even if no term has a lag.
    pub consecutive: bool,
    pub instruments: Vec<&'a Term>,
    pub histories: Vec<&'a Term>,
}

/// Variables have all their values, unless the estimator takes differences and there is no W: then NaN marks a gap.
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
    /// One for each of the weights given.
    pub maps: Vec<Arc<Map>>,
    /// That of `--durbin-weights`, which is then not among the others.
    pub durbin_map: Option<Arc<Map>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Sample {
    pub fn new(
        table: &Table,
        formula: &Formula,
        extra: &ExtraTerms<'_>,
        spec: &Spec,
        weights: &[&Weights],
        prepared: &[&Spectrum],
        product: Product<'_>,
    ) -> Result<Self> {
        if spec.unit_order.is_some()
            && (spec.id.is_none() || weights.iter().all(|weights| weights.order != Order::Unnamed))
        {
            fail!(Usage, "--unit-order is for --id with weights that have no ids; leave it out");
        }
        let unbalanced = spec.estimator.differences() && weights.is_empty();
        let (keys, order) = rayon::join(
            || Keys::read(table, spec, unbalanced),
            || weights.first().map(|first| first.matrix.locality_order()),
        );
        let keys = keys?;
        let mut notes = table.notes.clone();
        let mut positions = Vec::new();
        let mut warnings = Vec::new();
        for weights in weights {
            let found = Match::new(&keys, weights, spec)?;
            positions.push(found.positions);
            notes.extend(found.notes);
            warnings.extend(found.warnings);
        }
        let previous = spec.dynamic.map(|_| Atom {
            value: Expr::Lag(Box::new(formula.response.value.clone()), 1),
            ..formula.response.clone()
        });
        let atoms: Vec<&Atom> = [&formula.response]
            .into_iter()
            .chain(&previous)
            .chain(formula.terms.iter().chain(extra.instruments.iter().copied()).flat_map(|term| &term.0))
            .collect();
        let all = keys.periods.labels.len();
        let lost = atoms.iter().map(|atom| atom.value.lost_periods()).max().unwrap_or(0);
        if lost >= all {
            fail!(
                Input,
                "the lags use up {} and {} has {all}; use shorter lags",
                counted(lost, "period"),
                table.source
            );
        } else if lost > 0 || extra.consecutive {
            keys.periods.check_consecutive(&table.source)?;
        }
        let mut units = in_order_of(order, positions.first(), keys.units());
        let mut dropped: Vec<u32> = units.extract_if(.., |unit| !keys.is_complete(*unit)).collect();
        let mut rows = keys.rows(&units);
        let lacking =
            units_with_gaps(&Frame { table, rows: &rows, units: units.len() }, &atoms, lost..all, spec.missing)?;
        if unbalanced && lacking.contains(&true) {
            let count = counted(lacking.iter().filter(|&&lacks| lacks).count(), "unit");
            notes.push(format!("dropped the periods with missing values of {count}"));
        } else if lacking.contains(&true) {
            let mut flags = lacking.iter();
            dropped.extend(units.extract_if(.., |_| flags.next() == Some(&true)));
            rows = keys.rows(&units);
        }
        if units.is_empty() {
            fail!(Input, "every unit of {} lacks a value or a period, so --missing drop leaves nothing", table.source);
        } else if !dropped.is_empty() {
            dropped.sort_unstable();
            let shown = listing(dropped.iter().map(|&unit| keys.label(unit)));
            notes.push(format!("dropped {} with missing values or periods: {shown}", counted(dropped.len(), "unit")));
        }
        let frame = Frame { table, rows: &rows, units: units.len() };
        let map = |(weights, positions): (&&Weights, &Vec<u32>)| {
            let order: Vec<u32> = units.iter().map(|&unit| positions[unit as usize]).collect();
            match prepared.iter().find(|known| std::ptr::eq(known.weights(), *weights) && known.order == order) {
                Some(known) => Ok(known.core.map.clone()),
                None => Map::with_product(&weights.matrix.select(&order), spec.normalize, &weights.source, product)
                    .map(Arc::new),
            }
        };
        let ((response, terms), maps) = rayon::join(
            || {
                (
                    frame.values(&formula.response, lost..all),
                    threads::try_map(&formula.terms, |term| frame.variables(term, lost..all)),
                )
            },
            || weights.iter().zip(&positions).map(map).collect::<Result<Vec<_>>>(),
        );
        let response = Variable::new(&formula.response.name, response?);
        let previous = previous.map(|atom| frame.values(&atom, lost..all)).transpose()?.unwrap_or_default();
        let terms = terms?;
        let maps = maps?;
        let instruments =
            extra.instruments.iter().map(|term| frame.variables(term, lost..all)).collect::<Result<_>>()?;
        let histories = threads::try_map(&extra.histories, |term| history(&frame, term, all))?;
        if spec.model != Model::Ols || spec.dynamic.is_some() {
            let cuts = maps.iter().zip(weights).zip(&positions).filter_map(|((map, weights), positions)| {
                cut_links(weights, map, units.iter().map(|&unit| positions[unit as usize]))
            });
            // With a W for each period, one warning stands for all.
            warnings.extend(cuts.take(1));
        }
        for (map, weights) in maps.iter().zip(weights) {
            let mut islands: Vec<u32> =
                units.iter().zip(&map.row_sums).filter(|(_, sum)| **sum == 0.0).map(|(&unit, _)| unit).collect();
            islands.sort_unstable();
            if !islands.is_empty() {
                let count = counted(islands.len(), "island");
                let shown = listing(islands.iter().map(|&unit| keys.label(unit)));
                notes.push(format!("{} has {count}, kept with a zero row: {shown}", weights.source));
            }
        }
        Ok(Self {
            units: units.len(),
            periods: all - lost,
            lost,
            period_labels: keys.periods.labels[lost..].to_vec(),
            instruments,
            histories,
            rows: rows.split_off(lost * units.len()),
            response,
            previous,
            terms,
            maps,
            durbin_map: None,
            notes,
            warnings,
        })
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

/// The warning that the units in use, which are at `positions` in the whole W, have lost many of their links.
fn cut_links(whole: &Weights, left: &Map, positions: impl Iterator<Item = u32>) -> Option<String> {
    if left.size() == whole.units() || left.matrix.links() == whole.links() {
        return None;
    }
    let in_matrix = positions.map(|at| at as usize).filter(|&at| at < whole.matrix.size());
    let before: usize = in_matrix.map(|at| whole.matrix.neighbour_count(at)).sum();
    let share = 1.0 - left.matrix.links() as f64 / before as f64;
    (share > FEW_LINKS).then(|| {
        format!(
            "--missing drop removes {:.1}% of the links that the remaining units have in {}; if the dropped units still affect their neighbours, rho and the other spatial estimates are biased, usually towards 0",
            100.0 * share,
            whole.source
        )
    })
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

/// The units of the data in W's `order`, so that the order of the rows cannot change a result.
fn in_order_of(order: Option<Vec<u32>>, positions: Option<&Vec<u32>>, units: usize) -> Vec<u32> {
    let (Some(order), Some(positions)) = (order, positions) else { return (0..units as u32).collect() };
    let mut unit_at = vec![None; order.len() + units];
    (0..).zip(positions).for_each(|(unit, &position)| unit_at[position as usize] = Some(unit));
    order
        .iter()
        .map(|&position| position as usize)
        .chain(order.len()..unit_at.len())
        .filter_map(|position| unit_at[position])
        .collect()
}

/// Which of the frame's units lack a value that the model needs. Unless they may be dropped, that is an error.
fn units_with_gaps(frame: &Frame<'_>, atoms: &[&Atom], periods: Range<usize>, missing: Missing) -> Result<Vec<bool>> {
    let mut lacking = vec![false; frame.units];
    for atom in atoms {
        let gaps = frame.gaps(atom, periods.clone())?;
        if let (Some(first), Missing::Error) = (gaps.first(), missing) {
            let rows = std::collections::BTreeSet::from_iter(
                gaps.iter().filter(|gap| gap.column == first.column).map(|gap| gap.row + 1),
            );
            let plural = if rows.len() > 1 { "s" } else { "" };
            let source = &frame.table.source;
            fail!(
                Input,
                "{} is missing in row{plural} {} of {source}; fill it in, or drop those units with --missing drop",
                first.column,
                listing(rows)
            );
        }
        gaps.iter().for_each(|gap| lacking[gap.unit] = true);
    }
    Ok(lacking)
}

/// The periods of a panel as its table writes them, earliest first.
pub(crate) fn period_labels(table: &Table, time: &str) -> Result<Vec<String>> {
    super::periods::Periods::read(table, time).map(|periods| periods.labels)
}
