//! Columns from formats whose cells have types.

use super::markers;
use crate::error::{Result, fail};
use crate::ids::EXACT_BELOW;
use crate::io::File;
use crate::io::numerals::Habit;
use crate::memory;
use crate::table::{Column, Table, Texts, plain_number};

/// Rows times columns: 16 GB of numbers.
const MOST_CELLS: u64 = 2_000_000_000;

pub(super) struct Builder(Column);

impl Builder {
    pub fn new(name: &str) -> Self {
        Self(Column::from_numbers(name.trim().into(), Vec::new()))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn number(&mut self, number: Option<f64>) {
        let number = number.unwrap_or(f64::NAN);
        self.0.text.iter_mut().for_each(|text| text.push(&written(number)));
        self.0.numbers.push(number);
    }

    /// A long id keeps all its digits.
    pub fn whole(&mut self, whole: i128) {
        if (whole as f64).abs() < EXACT_BELOW { self.number(Some(whole as f64)) } else { self.text(&whole.to_string()) }
    }

    /// A number that is stored as its digits, of which a long id keeps all.
    pub fn numeral(&mut self, digits: &str) {
        match plain_number(digits).filter(|number| number.abs() < EXACT_BELOW) {
            Some(number) => self.number(Some(number)),
            None => self.text(digits),
        }
    }

    pub fn text(&mut self, text: &str) {
        let text = text.trim();
        if text.is_empty() {
            return self.number(None);
        }
        let earlier = || self.0.numbers.iter().map(|&number| written(number)).collect::<Texts>();
        self.0.text.get_or_insert_with(earlier).push(text);
        self.0.numbers.push(f64::NAN);
    }

    /// A date, from the days since 1970, and its time of day unless that is midnight.
    pub fn date(&mut self, days: i64, seconds: i64) {
        // In eras of 400 years that start on 1 March, so that a leap day ends the year.
        let era = (days + 719_468).div_euclid(146_097);
        let day = (days + 719_468).rem_euclid(146_097);
        let year = (day - day / 1460 + day / 36_524 - day / 146_096) / 365;
        let day = day - (365 * year + year / 4 - year / 100);
        let month = (5 * day + 2) / 153;
        let date = format!(
            "{:04}-{:02}-{:02}",
            400 * era + year + month / 10,
            (month + 2) % 12 + 1,
            day - (153 * month + 2) / 5 + 1
        );
        self.text(&if seconds == 0 {
            date
        } else {
            format!("{date} {:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
        });
    }

    /// A moment, in `per_second` parts of a second since 1970.
    pub fn moment(&mut self, ticks: i64, per_second: i64) {
        let seconds = ticks.div_euclid(per_second);
        self.date(seconds.div_euclid(86_400), seconds.rem_euclid(86_400));
    }
}

fn written(number: f64) -> String {
    if number.is_nan() { String::new() } else { number.to_string() }
}

/// Refuses a size that a file declares, before anything of that size is made.
pub(super) fn check_size(file: &File<'_>, rows: u64, columns: usize) -> Result<()> {
    let cells = rows.saturating_mul(columns.max(1) as u64);
    if cells > MOST_CELLS {
        fail!(
            Input,
            "{} declares {rows} rows of {columns} columns and the limit is {MOST_CELLS} cells; save only the columns that are needed",
            file.name
        );
    }
    memory::check(cells * size_of::<f64>() as u64, &format!("reading {}", file.name))
}

/// The table, with any numbers that were stored as text read as numbers.
pub(super) fn finish(file: &File<'_>, columns: Vec<Builder>) -> Result<Table> {
    let mut columns: Vec<Column> = columns.into_iter().map(|builder| builder.0).collect();
    if columns.first().is_none_or(|first| first.numbers.is_empty()) {
        fail!(Input, "{} has no rows of data", file.name);
    } else if columns.iter().any(|column| column.numbers.len() != columns[0].numbers.len()) {
        return Err(file.damaged("its columns differ in length"));
    }
    let notes = markers::interpret(&mut columns, file.options, Habit::Points, &file.name)?;
    for column in &mut columns {
        // These formats have a missing value of their own, so among names NA is one more.
        column.verbatim = (0..column.numbers.len()).any(|row| column.word(row).is_some());
    }
    Ok(Table { source: file.name.clone(), columns, notes, shapes: None })
}
