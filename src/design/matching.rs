//! Units of the data to their places in W. A match that is assumed says so, and one in doubt is refused.

use super::keys::Keys;
use crate::error::{Result, counted, fail, listing};
use crate::ids::{Id, Ids};
use crate::spec::{Missing, Spec, UnitOrder};
use crate::weights::{Order, Weights};

#[derive(Default)]
pub(crate) struct Match {
    /// The position in W of each unit of the data. Islands that W cannot name come after the rest.
    pub positions: Vec<u32>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
    allows_strangers: bool,
}

impl Match {
    pub fn new(keys: &Keys<'_>, weights: &Weights, spec: &Spec) -> Result<Self> {
        Self::allowing(false, keys, weights, spec)
    }

    /// If it `allows_strangers`, ids that W lacks are no error, and get positions past its end.
    pub fn allowing(allows_strangers: bool, keys: &Keys<'_>, weights: &Weights, spec: &Spec) -> Result<Self> {
        let data = &keys.table.source;
        let file = &weights.source;
        let units = keys.units();
        let mut found = Self {
            positions: (0..units as u32).collect(),
            notes: weights.notes.clone(),
            warnings: weights.warnings.clone(),
            allows_strangers,
        };
        match (&keys.ids, weights.order) {
            (Some((_, ids)), Order::Unnamed) if spec.unit_order.is_none() && are_among(ids, &weights.headings) => {
                let named = Weights { ids: weights.headings.clone(), ..weights.clone() };
                found.by_id(keys, ids, &named, spec.missing)?;
            }
            (Some((column, ids)), Order::Ids) => {
                found.by_id(keys, ids, weights, spec.missing)?;
                let meant = weights.id_column.as_ref().and_then(|name| keys.table.column(name).ok());
                if let Some(meant) = meant.filter(|meant| {
                    !std::ptr::eq(*meant, *column) && (0..keys.table.rows()).any(|row| meant.id(row) != column.id(row))
                }) {
                    found.warnings.push(format!(
                        "{file} says that its ids are those of column {}, but --id is {}, which differs from it",
                        meant.name, column.name
                    ));
                }
            }
            _ if units != weights.units() => {
                let way_out = if weights.order == Order::Ids {
                    "name the column that matches them with --id"
                } else {
                    "with no ids in W, --id cannot match them, so the sizes must agree"
                };
                fail!(
                    Input,
                    "{data} has {} but {file} has {}; {way_out}",
                    counted(units, if keys.ids.is_some() { "unit" } else { "row" }),
                    counted(weights.units(), "unit")
                );
            }
            (_, Order::Rows) => {}
            (Some((column, ids)), Order::Unnamed) => found.by_rank(ids, &column.name, file, spec.unit_order)?,
            (None, _) => found.by_row(keys, weights)?,
        }
        Ok(found)
    }

    fn by_id(&mut self, keys: &Keys<'_>, ids: &Ids, weights: &Weights, missing: Missing) -> Result<()> {
        let data = &keys.table.source;
        let file = &weights.source;
        let mut places: Vec<Option<u32>> = ids.iter().map(|id| weights.ids.position(id)).collect();
        if places.contains(&None) {
            let (theirs, ours): (Ids, Ids) =
                (weights.ids.iter().map(Id::loosely).collect(), ids.iter().map(Id::loosely).collect());
            let loose: Vec<Option<u32>> = ours.iter().map(|id| theirs.position(id)).collect();
            if theirs.len() == weights.ids.len() && ours.len() == ids.len() && loose != places {
                self.notes
                    .push(format!("ids of {data} and {file} were matched without regard to letter case and spaces"));
                places = loose;
            }
        }
        let strangers: Vec<u32> = (0..ids.len() as u32).filter(|&unit| places[unit as usize].is_none()).collect();
        if strangers.len() > weights.unnamed && !self.allows_strangers {
            let count = counted(strangers.len(), "id");
            let shown = listing(strangers.iter().map(|&unit| keys.label(unit)));
            let islands = if weights.unnamed > 0 {
                format!(", which has room for {}", counted(weights.unnamed, "island"))
            } else {
                String::new()
            };
            fail!(
                Input,
                "{data} has {count} ({shown}) not in {file}{islands}; correct the ids, or check that --id is the column that W uses"
            );
        }
        let absent = weights.units().saturating_sub(ids.len());
        if absent > 0 && missing == Missing::Error {
            let mut used = vec![false; weights.ids.len()];
            places.iter().flatten().for_each(|&place| used[place as usize] = true);
            let named = listing((0..used.len()).filter(|&place| !used[place]).map(|place| weights.label(place)));
            let shown = if named.is_empty() { "islands".into() } else { named };
            fail!(
                Input,
                "{file} has {} ({shown}) not in {data}; add the rows, or {}",
                counted(absent, "unit"),
                keys.ways_out()
            );
        }
        if absent > 0 && missing != Missing::Unobserved {
            self.notes.push(format!("left out {} of {file} that the data lack", counted(absent, "unit")));
        }
        let mut islands = weights.ids.len() as u32..;
        self.positions = places.into_iter().filter_map(|place| place.or_else(|| islands.next())).collect();
        Ok(())
    }

    /// W has no ids. Its rows follow the sorted ids if those are positions, or if the data are in that order too.
    fn by_rank(&mut self, ids: &Ids, column: &str, file: &str, order: Option<UnitOrder>) -> Result<()> {
        let mut sorted = self.positions.clone();
        sorted.sort_by_key(|&unit| ids.get(unit as usize));
        let counts_from =
            |first: i64| sorted.iter().zip(first..).all(|(&unit, whole)| *ids.get(unit as usize) == Id::Whole(whole));
        let sorted_already = sorted == self.positions;
        if order.is_none() && !sorted_already && !counts_from(0) && !counts_from(1) {
            fail!(
                Input,
                "{file} has no ids, and the data are not sorted by {column}; say which order its rows have with --unit-order sorted or --unit-order rows"
            );
        }
        if order != Some(UnitOrder::Rows) {
            (0..).zip(sorted).for_each(|(position, unit)| self.positions[unit as usize] = position);
        }
        let said = if sorted_already { &mut self.notes } else { &mut self.warnings };
        said.extend(order.is_none().then(|| {
            format!(
                "{file} has no ids; its rows are taken to follow {column} in sorted order (--unit-order changes that)"
            )
        }));
        Ok(())
    }

    fn by_row(&mut self, keys: &Keys<'_>, weights: &Weights) -> Result<()> {
        let table = keys.table;
        let file = &weights.source;
        if weights.unnamed > 0 {
            let first = i64::from(weights.ids.position(&Id::Whole(0)).is_none());
            let numbers: Ids = (first..first + keys.units() as i64).map(Id::Whole).collect();
            if weights.ids.iter().any(|id| numbers.position(id).is_none()) {
                fail!(
                    Input,
                    "{file} leaves out its islands, so its units have no order; name the column of ids with --id"
                );
            }
            self.by_id(keys, &numbers, weights, Missing::Error)?;
        }
        // A column that holds W's ids shows whether the rows are in its order.
        let places = |column: &crate::table::Column| {
            (0..table.rows()).map(|row| weights.ids.position(&column.id(row)?)).collect::<Option<Vec<u32>>>()
        };
        let distinct = |places: &Vec<u32>| places.iter().collect::<rustc_hash::FxHashSet<_>>().len() == places.len();
        let keyed: Vec<_> = table
            .columns
            .iter()
            .filter_map(|column| Some((&column.name, places(column).filter(distinct)? == self.positions)))
            .collect();
        let named = keyed
            .iter()
            .find(|(name, _)| weights.id_column.as_ref().is_some_and(|meant| meant.eq_ignore_ascii_case(name)));
        if let Some((name, false)) = named.or_else(|| keyed.iter().max_by_key(|(_, in_order)| *in_order)) {
            fail!(
                Input,
                "column {name} of {} holds the ids of {file} in another order than its units; match them with --id {name}",
                table.source
            );
        }
        self.notes.push(format!("without --id, the i-th row is taken to be the i-th unit of {file}"));
        Ok(())
    }
}

/// Whether any of the data's ids is one of these headings.
fn are_among(ids: &Ids, headings: &Ids) -> bool {
    let headings: Ids = headings.iter().map(Id::loosely).collect();
    headings.len() > 0 && ids.iter().any(|id| headings.position(&id.loosely()).is_some())
}
