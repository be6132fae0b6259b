//! The group of each unit of a sample.

use super::Sample;
use crate::error::{Result, fail};
use crate::ids::Ids;
use crate::table::{Table, is_missing};

pub(crate) struct Grouping {
    /// In the order of the data.
    pub names: Vec<String>,
    pub of_unit: Vec<u32>,
    pub members: Vec<Vec<u32>>,
}

impl Grouping {
    pub fn read(table: &Table, name: &str, sample: &Sample) -> Result<Self> {
        let column = table.column(name)?;
        let source = &table.source;
        // Among words, NA is a name like any other.
        let has_words = (0..table.rows()).any(|row| column.word(row).is_some());
        let key = |row: u32| match column
            .id(row as usize)
            .filter(|_| has_words || !is_missing(&column.label(row as usize)))
        {
            Some(id) => Ok(id),
            None => {
                fail!(Input, "row {} of {source} has no group in column {name}; fill it in or remove the unit", row + 1)
            }
        };
        let mut seen = Ids::default();
        let mut grouping = Self { names: Vec::new(), of_unit: vec![0; sample.units], members: Vec::new() };
        for unit in sample.units_as_given(table, None)?.0 {
            let first = sample.rows[unit];
            for &row in sample.rows[unit..].iter().step_by(sample.units).skip(1) {
                if key(row)? != key(first)? {
                    fail!(
                        Input,
                        "rows {} and {} of {source} put one unit in two groups; {name} must not change over time",
                        first + 1,
                        row + 1
                    );
                }
            }
            grouping.of_unit[unit] = seen.insert(key(first)?);
            if seen.len() > grouping.names.len() {
                grouping.names.push(column.label(first as usize));
            }
        }
        grouping.members.resize(seen.len(), Vec::new());
        (0..).zip(&grouping.of_unit).for_each(|(unit, &group)| grouping.members[group as usize].push(unit));
        Ok(grouping)
    }
}
