//! Weights from a matrix of distances, such as travel times. Row i holds the distances from unit i.

use rayon::prelude::*;

use super::decay::Decay;
use super::matrix::{Matrix, Rows};
use super::rules::Rule;
use super::{Order, Weights};
use crate::error::{Result, counted, excerpt, fail, listing};

/// Stands for a distance of 0, since an entry of 0 is a pair that the matrix lacks.
pub(crate) const COINCIDENT: f64 = f64::MIN_POSITIVE;

/// A distance as a matrix holds it. One that is infinite or missing is no entry.
pub(crate) fn stored(distance: f64) -> f64 {
    match distance {
        0.0 => COINCIDENT,
        _ if distance.is_nan() || distance == f64::INFINITY => 0.0,
        _ => distance,
    }
}

/// The rule of `--distances`.
pub(crate) fn parse_rule(text: &str) -> Result<Rule> {
    match Rule::parse(text)? {
        Some(rule @ (Rule::Nearest(_) | Rule::Band { .. })) => Ok(rule),
        _ => fail!(
            Usage,
            "--distances takes a rule such as idw:inf, exp:20, gauss:20, knn:6 or band:50, not {}; the file goes after -w",
            excerpt(text)
        ),
    }
}

/// The links of each unit.
type Lists = Vec<Vec<(u32, f64)>>;

impl Weights {
    /// Takes the entries for distances, and turns them into weights by a `rule`: `idw:inf`, `idw:50`, `exp:20`,
    /// `gauss:20:50`, `knn:6` or `band:50`. `power` is that of `idw`. A pair without an entry has no link.
    pub fn by_distance(mut self, rule: &str, power: Option<f64>) -> Result<Self> {
        let parsed = parse_rule(rule)?;
        Rule::check_power(&[parsed], power)?;
        let distances = self.matrix.stored()?.clone();
        self.check_distances(&distances)?;
        let lists = match parsed.with_power(power) {
            Rule::Band { distance, decay } => self.within(&distances, distance, decay, rule)?,
            Rule::Nearest(count) => self.nearest(&distances, count)?,
            _ => Lists::new(),
        };
        self.matrix = Rows::from_lists(&lists).finish().into();
        Ok(self)
    }

    /// Refuses what cannot be distances, and remarks on the pairs that are lacking.
    fn check_distances(&mut self, distances: &Matrix) -> Result<()> {
        let source = &self.source;
        if distances.values().iter().all(|&entry| entry == 1.0 || entry == COINCIDENT) {
            fail!(Input, "{source} holds no distances, only who neighbours whom; leave out --distances");
        }
        let coincident = distances.values().iter().filter(|&&entry| entry == COINCIDENT).count();
        if coincident > distances.size() && !coincide_in_groups(distances) {
            fail!(
                Input,
                "{source} has the distance 0 for {coincident} pairs of different units, which cannot all share their places; for no link write NA, or leave the pair out of a list"
            );
        }
        let units = self.units();
        let lacking = units * (units - 1) - distances.links();
        self.notes.extend((lacking > 0).then(|| {
            format!(
                "{source} has no distance for {} of units, and these get no link; that includes any at distance 0 that a sparse matrix left out",
                counted(lacking, "ordered pair")
            )
        }));
        if distances.entries().all(|(from, to, _)| distances.get(to, from).is_none()) {
            self.warnings.push(format!(
                "{source} has each distance one way only, and links are directed; if they hold both ways, complete the file with `geolag weights --mutual`"
            ));
        }
        Ok(())
    }

    fn note_coincident(&mut self, distances: &Matrix, weight: &str) {
        let sharing = (0..distances.size()).filter(|&unit| distances.row(unit).1.contains(&COINCIDENT)).count();
        self.notes.extend((sharing > 0).then(|| {
            format!(
                "in {}, {} share their place with another; they are neighbours at distance 0{weight}",
                self.source,
                counted(sharing, "unit")
            )
        }));
    }

    /// Links to the units within `reach`.
    fn within(&mut self, distances: &Matrix, reach: f64, decay: Decay, rule: &str) -> Result<Lists> {
        let is_inverse = matches!(decay, Decay::Inverse { .. });
        let apart = distances.values().iter().copied().filter(|&distance| distance > COINCIDENT && distance <= reach);
        let closest = if is_inverse { apart.reduce(f64::min).unwrap_or(1.0) } else { 0.0 };
        let weight = if is_inverse { ", with the weight of the closest pair that is apart" } else { "" };
        self.note_coincident(distances, weight);
        let near = |unit: usize| distances.entries_of(unit).filter(|&(_, distance)| distance <= reach);
        let of_unit = |unit: usize| {
            let linked = near(unit).filter(|&(_, distance)| distance <= decay.vanishing_distance());
            let weighed = linked.map(|(other, distance)| (other as u32, decay.weight(distance.max(closest))));
            Vec::from_iter(weighed.filter(|link| link.1.is_normal()))
        };
        let lists: Lists = (0..distances.size()).into_par_iter().map(of_unit).collect();
        let vanished = (0..lists.len()).filter(|&unit| lists[unit].is_empty() && near(unit).next().is_some());
        let vanished = listing(vanished.map(|unit| self.label(unit)));
        if !vanished.is_empty() {
            fail!(
                Input,
                "under {rule}, every weight of unit {vanished} is too small to compute with; check that the rule has the unit of length of {}",
                self.source
            );
        } else if !decay.weight(closest).is_finite() {
            fail!(Input, "under {rule}, the distance {closest:e} in {} has an infinite weight; write 0", self.source);
        }
        Ok(lists)
    }

    /// Links to the `count` nearest units, or to as many as have a distance.
    fn nearest(&mut self, distances: &Matrix, count: usize) -> Result<Lists> {
        if count >= self.units() {
            fail!(Input, "knn:{count} needs more than {count} units, and {} has {}", self.source, self.units());
        }
        self.note_coincident(distances, "");
        let id = |unit: usize| (self.order == Order::Ids).then(|| self.ids.get(unit));
        let of_unit = |unit: usize| {
            let mut others = Vec::from_iter(distances.entries_of(unit));
            let mut has_tie = false;
            if others.len() > count {
                let (chosen, next, _) = others.select_nth_unstable_by(count, |a, b| {
                    a.1.total_cmp(&b.1).then_with(|| (id(a.0), a.0).cmp(&(id(b.0), b.0)))
                });
                has_tie = chosen.iter().any(|near| near.1 == next.1);
            }
            (Vec::from_iter(others.iter().take(count).map(|near| (near.0 as u32, 1.0))), has_tie)
        };
        let (lists, ties): (Lists, Vec<bool>) = (0..distances.size()).into_par_iter().map(of_unit).unzip();
        let tied = ties.iter().filter(|&&has_tie| has_tie).count();
        self.notes.extend((tied > 0).then(|| {
            format!(
                "{} had a tie for the last neighbour; the smaller id wins, or the earlier row in a file without ids",
                counted(tied, "unit")
            )
        }));
        let short = self.unnamed + lists.iter().filter(|list| list.len() < count).count();
        self.warnings.extend((short > 0).then(|| {
            format!(
                "{} has fewer than {count} distances for {}, which therefore get fewer neighbours",
                self.source,
                counted(short, "unit")
            )
        }));
        Ok(lists)
    }
}

/// Whether the units at distance 0 form groups, within which every pair is at 0. Zeros that mean "no link" do not.
fn coincide_in_groups(distances: &Matrix) -> bool {
    let sharing = |unit: usize| distances.entries_of(unit).filter(|entry| entry.1 == COINCIDENT).map(|entry| entry.0);
    // The first member of a unit's group, and how many others it has.
    let group = |unit: usize| (sharing(unit).fold(unit, usize::min), sharing(unit).count());
    let groups = Vec::from_iter((0..distances.size()).map(group));
    let mut members = vec![0; groups.len()];
    groups.iter().for_each(|&(first, _)| members[first] += 1);
    groups.iter().enumerate().all(|(unit, &(first, others))| {
        members[first] == others + 1 && sharing(unit).all(|other| groups[other].0 == first)
    })
}
