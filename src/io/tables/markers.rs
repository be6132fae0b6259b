//! The last step from cells to numbers, and the markers of missing values that `--na` adds.

use crate::error::Result;
use crate::io::ReadOptions;
use crate::io::numerals::{self, Habit, Mark};
use crate::table::{Column, plain_number};

/// Reads the cells that are still text as numbers, empties those that mark a missing value, and returns any notes.
pub(super) fn interpret(
    columns: &mut [Column],
    options: &ReadOptions,
    habit: Habit,
    source: &str,
) -> Result<Vec<String>> {
    let markers: Vec<&str> = options.na.iter().flat_map(|list| list.split(',')).map(str::trim).collect();
    // Words go first, so that they do not count against a column of numbers.
    if !markers.is_empty() {
        let is_marker =
            |column: &Column, row| column.text.as_ref().is_some_and(|text| markers.contains(&text.get(row)));
        columns.iter_mut().for_each(|column| empty(column, is_marker));
    }
    let notes = numerals::interpret(columns, Mark::given(options.decimal)?, habit, source);
    // -999 also marks -999.0, and the same number in a format that has types.
    // Stata's usual type has single precision, in which -99.9 is another number.
    let numbers: Vec<f64> =
        markers.iter().filter_map(plain_number).flat_map(|number| [number, f64::from(number as f32)]).collect();
    if !numbers.is_empty() {
        let is_marker = |column: &Column, row: usize| numbers.contains(&column.numbers[row]);
        columns.iter_mut().for_each(|column| empty(column, is_marker));
    }
    Ok(notes)
}

fn empty(column: &mut Column, is_marker: impl Fn(&Column, usize) -> bool) {
    let marked: Vec<bool> = (0..column.numbers.len()).map(|row| is_marker(column, row)).collect();
    column.numbers.iter_mut().zip(&marked).filter(|(_, marked)| **marked).for_each(|(number, _)| *number = f64::NAN);
    column.text = column
        .text
        .as_ref()
        .map(|text| text.iter().zip(&marked).map(|(cell, &marked)| if marked { "" } else { cell }).collect());
}
