//! The weights that were given, matched to the units of the data and cut down to those of a sample.

use std::sync::Arc;

use super::cells::Cells;
use super::keys::Keys;
use super::matching::Match;
use crate::error::{Result, counted, fail, listing};
use crate::spec::{Missing, Model, Spec};
use crate::spectrum::prepared::Spectrum;
use crate::threads;
use crate::weights::{Links, Map, Product, Weights};

/// Dropping units gets a warning if the others lose more than this share of their links.
const FEW_LINKS: f64 = 0.03;

/// The weights of a model.
#[derive(Clone, Copy)]
pub(crate) struct GivenWeights<'a> {
    /// W, then any second W or that of the errors; or else the W of each period, from the last to the first.
    pub all: &'a [&'a Weights],
    pub by_period: bool,
    /// The W of W X, if that has its own.
    pub durbin: Option<&'a Weights>,
    pub prepared: &'a [&'a Spectrum],
    pub product: Product<'a>,
}

/// Each of the weights, that of W X last, with the position in it of every unit.
pub(super) struct Matched<'a> {
    given: GivenWeights<'a>,
    keys: &'a Keys<'a>,
    spec: &'a Spec,
    weights: Vec<&'a Weights>,
    positions: Vec<Vec<u32>>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

/// What a sample keeps of its weights.
#[derive(Default)]
pub(super) struct Maps {
    pub all: Vec<Arc<Map>>,
    pub durbin: Option<Arc<Map>>,
    pub by_period: bool,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl<'a> Matched<'a> {
    pub fn new(given: GivenWeights<'a>, keys: &'a Keys<'a>, spec: &'a Spec) -> Result<Self> {
        let weights = Vec::from_iter(given.all.iter().copied().chain(given.durbin));
        let mut matched =
            Self { given, keys, spec, weights, positions: Vec::new(), notes: Vec::new(), warnings: Vec::new() };
        // The W of a period need not know a unit that is absent then.
        let allows_strangers = given.by_period && spec.missing == Missing::Absent;
        for weights in &matched.weights {
            let found = Match::allowing(allows_strangers, keys, weights, spec)?;
            matched.positions.push(found.positions);
            matched.notes.extend(found.notes);
            matched.warnings.extend(found.warnings);
        }
        if spec.missing == Missing::Unobserved && !matched.weights.is_empty() {
            matched.add_units_without_rows()?;
        }
        Ok(matched)
    }

    /// Numbers the units that only W has, after those of the data.
    fn add_units_without_rows(&mut self) -> Result<()> {
        let first = self.weights[0];
        let mut has_rows = vec![false; first.ids.len()];
        for &position in &self.positions[0] {
            has_rows.get_mut(position as usize).into_iter().for_each(|flag| *flag = true);
        }
        let unseen = Vec::from_iter((0..has_rows.len()).filter(|&position| !has_rows[position]));
        let unseen = if first.units() > self.keys.units() { unseen } else { Vec::new() };
        for (weights, positions) in self.weights.iter().zip(&mut self.positions) {
            for &position in &unseen {
                let Some(own) = weights.ids.position(first.ids.get(position)) else {
                    fail!(
                        Input,
                        "{} lacks id {}, which {} has; under --missing unobserved every W has the same units",
                        weights.source,
                        first.label(position),
                        first.source
                    );
                };
                positions.push(own);
            }
            if weights.units() - weights.unnamed > positions.len() {
                fail!(
                    Input,
                    "{} has units that {} lacks; under --missing unobserved every W has the same units",
                    weights.source,
                    first.source
                );
            }
        }
        Ok(())
    }

    /// All units, in the `order` of the first W, so that the order of the rows cannot change a result.
    pub fn units(&self, order: Option<Vec<u32>>) -> Vec<u32> {
        let (Some(order), Some(positions)) = (order, self.positions.first()) else {
            return (0..self.keys.units() as u32).collect();
        };
        let mut unit_at = vec![None; self.weights[0].units() + order.len() + positions.len()];
        (0..).zip(positions).for_each(|(unit, &position)| unit_at[position as usize] = Some(unit));
        let in_order = order.iter().map(|&position| position as usize).chain(order.len()..unit_at.len());
        in_order.filter_map(|position| unit_at[position]).collect()
    }

    /// The ids of some units, as a list for a message.
    pub fn listing(&self, units: &[u32]) -> String {
        let mut sorted = units.to_vec();
        sorted.sort_unstable();
        listing(sorted.into_iter().map(|unit| match unit as usize {
            own if own < self.keys.units() => self.keys.label(unit),
            other => self.weights[0].label(self.positions[0][other] as usize),
        }))
    }

    /// The W at this place among the weights, on some units, of which any that are `absent` have no links.
    fn map(&self, which: usize, units: &[u32], absent: &[bool]) -> Result<Arc<Map>> {
        let weights = self.weights[which];
        let mut order = Vec::from_iter(units.iter().map(|&unit| self.positions[which][unit as usize]));
        let is_stranger = |at: usize| order[at] as usize >= weights.units() && absent.get(at) != Some(&true);
        let strangers = Vec::from_iter((0..units.len()).filter(|&at| is_stranger(at)).map(|at| units[at]));
        if !strangers.is_empty() {
            let count = counted(strangers.len(), "id");
            fail!(
                Input,
                "{} lacks {count} ({}) that the data have in that period; add them to it, or remove those rows",
                weights.source,
                self.listing(&strangers)
            );
        }
        let absentees = absent.iter().filter(|&&is_absent| is_absent).count();
        let links = if absentees > 0 {
            order
                .iter_mut()
                .zip(absent)
                .filter(|(_, is_absent)| **is_absent)
                .for_each(|(position, _)| *position = u32::MAX);
            Links::from(weights.matrix.stored()?.select(&order))
        } else if let Some(known) =
            self.given.prepared.iter().find(|known| std::ptr::eq(known.weights(), weights) && known.order == order)
        {
            return Ok(known.core.map.clone());
        } else {
            weights.matrix.select(&order)
        };
        let mut map = Map::with_product(&links, self.spec.normalize, &weights.source, self.given.product)?;
        map.absent = absentees;
        Ok(Arc::new(map))
    }

    /// The normalized weights of these cells. `holes` has a flag for each of them, or is empty.
    pub fn maps(&self, cells: &Cells<'_>, holes: &[bool]) -> Result<Maps> {
        let units = &cells.units;
        let has_absent_units = self.spec.missing == Missing::Absent && !holes.is_empty() && !self.weights.is_empty();
        let of_period = |period: usize| if self.given.by_period { self.given.all.len() - 1 - period } else { 0 };
        // Each map is one of the weights, without the units that are absent.
        let wanted: Vec<(usize, &[bool])> = if self.given.by_period && self.spec.estimator.differences() {
            (0..cells.span().end).rev().map(|period| (of_period(period), &[][..])).collect()
        } else if self.given.by_period || has_absent_units {
            let absent = |at: usize| if has_absent_units { &holes[at * units.len()..][..units.len()] } else { &[][..] };
            cells.periods.iter().enumerate().rev().map(|(at, &period)| (of_period(period), absent(at))).collect()
        } else {
            (0..self.weights.len()).map(|which| (which, &[][..])).collect()
        };
        let mut all = threads::try_map(&wanted, |&(which, absent)| self.map(which, units, absent))?;
        let mut maps = Maps { by_period: self.given.by_period || has_absent_units, ..Maps::default() };
        for (map, &(which, absent)) in all.iter().zip(&wanted) {
            let is_island = |at: &usize| map.row_sums[*at] == 0.0 && absent.get(*at) != Some(&true);
            let islands = Vec::from_iter((0..units.len()).filter(is_island).map(|at| units[at]));
            let source = &self.weights[which].source;
            let when = if absent.is_empty() { "" } else { " in some period" };
            let count = counted(islands.len(), "island");
            let note = format!("{source} has {count}{when}, kept with a zero row: {}", self.listing(&islands));
            if !islands.is_empty() && !maps.notes.contains(&note) {
                maps.notes.push(note);
            }
        }
        if (self.spec.model != Model::Ols || self.spec.dynamic.is_some()) && self.spec.missing != Missing::Absent {
            // With a W for each period, one warning stands for all.
            maps.warnings
                .extend(all.iter().zip(&wanted).find_map(|(map, &(which, _))| self.cut_links(which, map, units)));
        }
        maps.durbin = self.given.durbin.and_then(|_| all.pop());
        maps.notes
            .extend(self.given.durbin.map(|weights| format!("the terms of W X are lagged by {}", weights.source)));
        Ok(Maps { all, ..maps })
    }

    /// The warning that the units in use have lost many of the links that they have in the whole W.
    fn cut_links(&self, which: usize, left: &Map, units: &[u32]) -> Option<String> {
        let whole = self.weights[which];
        if left.size() == whole.units() || left.matrix.links() == whole.links() {
            return None;
        }
        let positions = units.iter().map(|&unit| self.positions[which][unit as usize] as usize);
        let before: usize =
            positions.filter(|&at| at < whole.matrix.size()).map(|at| whole.matrix.neighbour_count(at)).sum();
        let share = 1.0 - left.matrix.links() as f64 / before as f64;
        let cause = match (self.spec.missing, &self.spec.subset) {
            (Missing::Drop, Some(_)) => "--missing drop, with --subset,",
            (Missing::Drop, None) => "--missing drop",
            _ => "--subset",
        };
        (share > FEW_LINKS).then(|| {
            format!(
                "{cause} removes {:.1}% of the links that the remaining units have in {}; if the dropped units still affect their neighbours, rho and the other spatial estimates are biased, usually towards 0",
                100.0 * share,
                whole.source
            )
        })
    }
}
