//! Rows to units and periods.

use super::periods::Periods;
use crate::error::{Result, counted, fail, listing};
use crate::formula::NO_ROW;
use crate::ids::Ids;
use crate::spec::{Missing, Spec};
use crate::table::{Column, Table};

/// An unbalanced panel is stored with a cell for each unit and period. Rows must fill this share of a large one.
const LEAST_FILLED: f64 = 0.02;

/// The end of an error about a missing row or value, in a fit.
pub(super) const WAYS_TO_TREAT_A_HOLE: &str = "say what a missing cell means:
  --missing unobserved  the unit exists and affects its neighbours, as with a suppressed value; W stays whole
  --missing absent      the unit does not exist in that period; W is subset, period by period
  --missing drop        leave out every unit with a hole; that biases rho if those units do exist";

/// The units of the data, numbered in order of appearance, and the row of each in each period.
pub(crate) struct Keys<'a> {
    pub table: &'a Table,
    /// The id column and its distinct values. Without one, each row is a unit.
    pub ids: Option<(&'a Column, Ids)>,
    first_rows: Vec<u32>,
    pub(super) periods: Periods,
    /// Where each unit's rows start in `rows`, if it has one in every period.
    starts: Vec<Option<u32>>,
    rows: Vec<u32>,
    /// Only a fit can leave holes.
    is_for_fit: bool,
}

impl<'a> Keys<'a> {
    /// If the panel may be `unbalanced`, every unit counts as complete.
    pub fn read(table: &'a Table, spec: &Spec, unbalanced: bool, is_for_fit: bool) -> Result<Self> {
        let id = spec.id.as_deref();
        let mut units = table.units(spec.id.as_deref(), false)?;
        let periods =
            spec.time.as_ref().map_or_else(|| Ok(Periods::single(table.rows())), |name| Periods::read(table, name))?;
        if units.1.len() * periods.labels.len() > table.rows() {
            // One id in two spellings looks like two units with gaps.
            units = Some(table.units(id, true)?).filter(|loose| loose.1.len() < units.1.len()).unwrap_or(units);
        }
        let mut keys = Self { is_for_fit, ..Self::new(table, spec, units.0, units.1, periods)? };
        keys.arrange(&units.2, spec, unbalanced)?;
        Ok(keys)
    }

    /// The units alone, however many rows each has.
    pub fn of_units(table: &'a Table, spec: &Spec) -> Result<Self> {
        let (ids, first_rows, _) = table.units(spec.id.as_deref(), false)?;
        Self::new(table, spec, ids, first_rows, Periods::single(0))
    }

    fn new(table: &'a Table, spec: &Spec, ids: Option<Ids>, first_rows: Vec<u32>, periods: Periods) -> Result<Self> {
        let column = spec.id.as_ref().map(|name| table.column(name)).transpose()?;
        Ok(Self {
            table,
            ids: column.zip(ids),
            first_rows,
            periods,
            starts: Vec::new(),
            rows: Vec::new(),
            is_for_fit: false,
        })
    }

    fn arrange(&mut self, unit_of_row: &[u32], spec: &Spec, unbalanced: bool) -> Result<()> {
        let length = self.periods.labels.len() as u32;
        let cells = self.units() as f64 * f64::from(length);
        if unbalanced && cells > (unit_of_row.len() as f64 / LEAST_FILLED).clamp(1e7, 2e9) {
            let units = counted(self.units(), "unit");
            let source = &self.table.source;
            fail!(Input, "{source} has too few rows for its {units} and {length} periods; check --id and --time");
        }
        let mut counts = vec![0; self.units()];
        unit_of_row.iter().for_each(|&unit| counts[unit as usize] += 1);
        let mut end = 0;
        self.starts =
            counts.iter().map(|&count| (unbalanced || count >= length).then(|| (end, end += length).0)).collect();
        self.rows = vec![NO_ROW; end as usize];
        let mut of_short_units = rustc_hash::FxHashMap::default();
        for (row, (&unit, &period)) in unit_of_row.iter().zip(&self.periods.of_row).enumerate() {
            let slot = match self.starts[unit as usize] {
                Some(start) => &mut self.rows[(start + period) as usize],
                None => of_short_units.entry((unit, period)).or_insert(NO_ROW),
            };
            let earlier = std::mem::replace(slot, row as u32);
            if earlier != NO_ROW {
                let id = self.label(unit);
                let place = format!("rows {} and {} of {}", earlier + 1, row + 1, self.table.source);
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
                "the panel in {} is unbalanced: id {} has no row for {} ({} incomplete in all); add the rows, or {}",
                self.table.source,
                self.label(unit),
                listing(lacking.map(|period| &self.periods.labels[period as usize])),
                counted(short.len(), "unit"),
                self.ways_out()
            );
        }
        Ok(())
    }

    pub fn units(&self) -> usize {
        self.first_rows.len()
    }

    /// What can be done about a missing row or value.
    pub fn ways_out(&self) -> &'static str {
        if self.is_for_fit { WAYS_TO_TREAT_A_HOLE } else { "drop those units with --missing drop" }
    }

    /// A unit that is not in the data at all has a cell in every period too, and no row in any.
    pub fn is_complete(&self, unit: u32) -> bool {
        self.starts.get(unit as usize).is_none_or(Option::is_some)
    }

    pub fn label(&self, unit: u32) -> String {
        let row = self.first_rows[unit as usize] as usize;
        self.ids.as_ref().map_or_else(|| format!("row {}", row + 1), |(column, _)| column.label(row))
    }

    /// The rows of complete units, period after period.
    pub fn rows(&self, units: &[u32]) -> Vec<u32> {
        let starts = Vec::from_iter(units.iter().map(|&unit| self.starts.get(unit as usize).copied().flatten()));
        let row = |start: Option<u32>, period: usize| start.map_or(NO_ROW, |start| self.rows[start as usize + period]);
        (0..self.periods.labels.len()).flat_map(|period| starts.iter().map(move |&start| row(start, period))).collect()
    }
}
