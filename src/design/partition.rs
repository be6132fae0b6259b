//! The cells of a sample, divided into groups: the levels of an effect, or clusters.

use std::hash::Hash;

use rustc_hash::FxHashMap;

/// In place of the group of a cell that is not used.
const NO_GROUP: u32 = u32::MAX;

#[derive(Clone)]
pub(crate) struct Partition {
    pub name: String,
    /// The number of groups, none of which is empty.
    pub count: usize,
    of_cell: Vec<u32>,
}

impl Partition {
    /// Cells with the same key form a group. Those without one are in none.
    pub fn new<K: Hash + Eq>(name: impl Into<String>, keys: impl Iterator<Item = Option<K>>) -> Self {
        let mut groups = FxHashMap::default();
        let mut group = |key: K| {
            let next = groups.len() as u32;
            *groups.entry(key).or_insert(next)
        };
        let of_cell = keys.map(|key| key.map_or(NO_GROUP, &mut group)).collect();
        Self { name: name.into(), count: groups.len(), of_cell }
    }

    pub fn group(&self, cell: usize) -> Option<usize> {
        Some(self.of_cell[cell]).filter(|&group| group != NO_GROUP).map(|group| group as usize)
    }

    /// The group of each cell.
    pub fn groups(&self) -> impl Iterator<Item = Option<usize>> {
        (0..self.of_cell.len()).map(|cell| self.group(cell))
    }

    /// The combinations of these groups with those of another.
    pub fn crossed(&self, other: &Self) -> Self {
        let pairs = self.groups().zip(other.groups()).map(|(own, theirs)| own.zip(theirs));
        Self::new(format!("{}:{}", self.name, other.name), pairs)
    }

    /// The sum of a variable in each group.
    pub fn sums(&self, values: impl Iterator<Item = f64>) -> Vec<f64> {
        let mut sums = vec![0.0; self.count];
        self.groups()
            .zip(values)
            .filter_map(|(group, value)| Some((group?, value)))
            .for_each(|(group, value)| sums[group] += value);
        sums
    }

    /// Whether each of these groups lies within one of the other's, as far as its cells are in any.
    pub fn is_nested_in(&self, other: &Self) -> bool {
        let mut homes = vec![None; self.count];
        self.groups()
            .zip(other.groups())
            .filter_map(|(own, theirs)| own.zip(theirs))
            .all(|(own, theirs)| *homes[own].get_or_insert(theirs) == theirs)
    }
}
