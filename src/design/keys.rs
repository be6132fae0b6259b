//! Rows to units and periods, and units to their places in W.

use super::periods::Periods;
use crate::error::{Result, counted, fail, listing};
use crate::ids::{Id, Ids};
use crate::spec::{Missing, Spec};
use crate::table::{Column, Table};
use crate::weights::Weights;

const NO_ROW: u32 = u32::MAX;

/// The units of the data, numbered in order of appearance, and the row of each in each period.
pub(super) struct Keys<'a> {
    table: &'a Table,
    /// The id column and its distinct values. Without one, each row is a unit.
    ids: Option<(&'a Column, Ids)>,
    first_rows: Vec<u32>,
    pub periods: Periods,
    /// Where each unit's rows start in `rows`, if it has one in every period.
    starts: Vec<Option<u32>>,
    rows: Vec<u32>,
}

impl<'a> Keys<'a> {
    pub fn read(table: &'a Table, spec: &Spec) -> Result<Self> {
        let (count, source) = (table.rows(), &table.source);
        if count == 0 {
            fail!(Input, "{source} has no rows");
        }
        let (mut ids, mut first_rows, mut unit_of_row) = (None, Vec::new(), Vec::with_capacity(count));
        if let Some(name) = &spec.id {
            let (column, mut seen) = (table.column(name)?, Ids::default());
            for row in 0..count {
                let Some(id) = column.id(row) else {
                    fail!(
                        Input,
                        "row {} of {source} has no id in column {name}; fill it in or remove the row",
                        row + 1
                    );
                };
                unit_of_row.push(seen.insert(id));
                if seen.len() > first_rows.len() {
                    first_rows.push(row as u32);
                }
            }
            ids = Some((column, seen));
        } else {
            unit_of_row.extend(0..count as u32);
            first_rows.clone_from(&unit_of_row);
        }
        let periods =
            spec.time.as_ref().map_or_else(|| Ok(Periods::single(count)), |name| Periods::read(table, name))?;
        let mut keys = Self { table, ids, first_rows, periods, starts: Vec::new(), rows: Vec::new() };
        keys.arrange(&unit_of_row, spec)?;
        Ok(keys)
    }

    fn arrange(&mut self, unit_of_row: &[u32], spec: &Spec) -> Result<()> {
        let length = self.periods.labels.len() as u32;
        let mut counts = vec![0; self.units()];
        unit_of_row.iter().for_each(|&unit| counts[unit as usize] += 1);
        let mut end = 0;
        self.starts = counts.iter().map(|&count| (count >= length).then(|| (end, end += length).0)).collect();
        self.rows = vec![NO_ROW; end as usize];
        let mut of_short_units = rustc_hash::FxHashMap::default();
        for (row, (&unit, &period)) in unit_of_row.iter().zip(&self.periods.of_row).enumerate() {
            let slot = match self.starts[unit as usize] {
                Some(start) => &mut self.rows[(start + period) as usize],
                None => of_short_units.entry((unit, period)).or_insert(NO_ROW),
            };
            let earlier = std::mem::replace(slot, row as u32);
            if earlier != NO_ROW {
                let (id, place) =
                    (self.label(unit), format!("rows {} and {} of {}", earlier + 1, row + 1, self.table.source));
                match spec.time {
                    Some(_) => fail!(
                        Input,
                        "id {id} has period {} twice, in {place}; remove the duplicate",
                        self.periods.labels[period as usize]
                    ),
                    None => fail!(
                        Input,
                        "id {id} is in {place}; remove the duplicate, or give --time if the data are a panel"
                    ),
                }
            }
        }
        let short: Vec<u32> = (0..self.units() as u32).filter(|&unit| !self.is_complete(unit)).collect();
        if let (Some(&unit), Missing::Error) = (short.first(), spec.missing) {
            let lacking = (0..length).filter(|&period| !of_short_units.contains_key(&(unit, period)));
            fail!(
                Input,
                "the panel in {} is unbalanced: id {} has no row for {} ({} incomplete in all); add the rows, or use --missing drop",
                self.table.source,
                self.label(unit),
                listing(lacking.map(|period| &self.periods.labels[period as usize])),
                counted(short.len(), "unit")
            );
        }
        Ok(())
    }

    pub fn units(&self) -> usize {
        self.first_rows.len()
    }

    pub fn is_complete(&self, unit: u32) -> bool {
        self.starts[unit as usize].is_some()
    }

    pub fn label(&self, unit: u32) -> String {
        let row = self.first_rows[unit as usize] as usize;
        self.ids.as_ref().map_or_else(|| format!("row {}", row + 1), |(column, _)| column.label(row))
    }

    /// The rows of complete units, period after period.
    pub fn rows(&self, units: &[u32]) -> Vec<u32> {
        let starts: Vec<u32> = units.iter().filter_map(|&unit| self.starts[unit as usize]).collect();
        (0..self.periods.labels.len())
            .flat_map(|period| starts.iter().map(move |&start| self.rows[start as usize + period]))
            .collect()
    }

    /// The position in W of each unit, and how many units of W the data lack. Unnamed islands come after the rest.
    pub fn positions(&self, weights: &Weights, missing: Missing) -> Result<(Vec<u32>, usize)> {
        let (data, file) = (&self.table.source, &weights.source);
        let by_position;
        let ids = match &self.ids {
            Some((_, ids)) => ids,
            None if self.units() != weights.units() => {
                fail!(
                    Input,
                    "{data} has {} but {file} has {}; name the column that matches them with --id",
                    counted(self.units(), "row"),
                    counted(weights.units(), "unit")
                )
            }
            None if weights.unnamed == 0 => return Ok(((0..self.units() as u32).collect(), 0)),
            None => {
                let first = i64::from(weights.ids.position(&Id::Whole(0)).is_none());
                by_position = (first..first + self.units() as i64).map(Id::Whole).collect::<Ids>();
                if weights.ids.iter().any(|id| by_position.position(id).is_none()) {
                    fail!(
                        Input,
                        "{file} leaves out its islands, so its units have no order; name the column of ids with --id"
                    );
                }
                &by_position
            }
        };
        let mut strangers = Vec::new();
        let position = |(unit, id): (usize, &Id)| {
            weights.ids.position(id).unwrap_or_else(|| {
                strangers.push(unit as u32);
                (weights.ids.len() + strangers.len() - 1) as u32
            })
        };
        let positions: Vec<u32> = ids.iter().enumerate().map(position).collect();
        if strangers.len() > weights.unnamed {
            let (count, shown) =
                (counted(strangers.len(), "id"), listing(strangers.iter().map(|&unit| self.label(unit))));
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
        let absent = weights.units() - positions.len();
        if absent > 0 && missing == Missing::Error {
            let named = listing(weights.ids.iter().filter(|id| ids.position(id).is_none()));
            let shown = if named.is_empty() { "islands".into() } else { named };
            fail!(
                Input,
                "{file} has {} ({shown}) not in {data}; add the rows, or subset W with --missing drop",
                counted(absent, "unit")
            );
        }
        Ok((positions, absent))
    }
}
