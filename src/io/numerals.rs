//! Numbers as people write them: decimal commas and thousands separators.

use crate::error::excerpt;
use crate::table::{Column, plain_number};

/// The finite number at the start of `bytes`, and its length. Up to 15 digits, one division rounds it correctly.
#[inline]
pub(super) fn leading_number(bytes: &[u8]) -> Option<(f64, usize)> {
    const POWERS: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
    let sign = usize::from(*bytes.first()? == b'-');
    let (mut at, mut whole) = (sign, 0i64);
    let mut digits = |at: &mut usize| {
        let start = *at;
        while let Some(digit @ b'0'..=b'9') = bytes.get(*at) {
            (whole, *at) = (whole.wrapping_mul(10).wrapping_add(i64::from(digit - b'0')), *at + 1);
        }
        *at - start
    };
    let (before, mut after) = (digits(&mut at), 0);
    if bytes.get(at) == Some(&b'.') {
        at += 1;
        after = digits(&mut at);
    }
    if !(1..POWERS.len()).contains(&(before + after)) || matches!(bytes.get(at), Some(b'e' | b'E')) {
        return fast_float2::parse_partial(bytes).ok().filter(|(number, _): &(f64, usize)| number.is_finite());
    }
    Some(((1.0 - 2.0 * sign as f64) * whole as f64 / POWERS[after], at))
}

/// Reads a number whose decimal mark is `decimal` and whose digits may be grouped in threes.
pub(super) fn number(cell: &str, decimal: char) -> Option<f64> {
    let (sign, digits) = match cell.strip_prefix(['-', '\u{2212}']) {
        Some(digits) => ("-", digits),
        None => ("", cell.strip_prefix('+').unwrap_or(cell)),
    };
    if !digits.starts_with(|c: char| c.is_ascii_digit() || c == decimal) {
        return None;
    }
    let (whole, fraction) = digits.split_once(decimal).map_or((digits, None), |(whole, rest)| (whole, Some(rest)));
    let groups: Vec<&str> = whole.split([',', '.', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}']).collect();
    if let [first, rest @ ..] = &groups[..]
        && !rest.is_empty()
    {
        let in_threes = rest.iter().all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()));
        if !in_threes || first.len() > 3 || first.starts_with('0') {
            return None;
        }
    }
    plain_number(format!(
        "{sign}{}{}{}",
        groups.concat(),
        if fraction.is_some() { "." } else { "" },
        fraction.unwrap_or("")
    ))
}

/// A weight between white space, where a comma can only be a decimal mark.
pub(super) fn weight(word: &str) -> Option<f64> {
    plain_number(word).or_else(|| number(word, ','))
}

/// A number as text that cannot be taken for one with a thousands separator.
pub(super) fn written(value: f64) -> String {
    let text = if value.is_nan() { String::new() } else { value.to_string() };
    if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) { text + "0" } else { text }
}

/// What the cells of a column say about the decimal mark.
#[derive(Default)]
struct Evidence {
    point: bool,
    comma: bool,
    /// A row such as `1,234` that is a different number either way.
    either: Option<usize>,
}

impl Evidence {
    fn of(column: &Column) -> Self {
        let mut found = Self::default();
        let Some(text) = &column.text else {
            return Self { point: column.numbers.iter().any(|number| number.fract().abs() > 0.0), ..found };
        };
        for (row, cell) in text.iter().enumerate().filter(|(_, cell)| cell.contains(['.', ','])) {
            match (number(cell, '.'), number(cell, ',')) {
                (Some(_), None) => found.point = true,
                (None, Some(_)) => found.comma = true,
                (Some(_), Some(_)) => found.either = found.either.or(Some(row)),
                (None, None) => {}
            }
        }
        found
    }

    fn mark(point: bool, comma: bool) -> Option<char> {
        (point != comma).then_some(if point { '.' } else { ',' })
    }
}

/// Fills in the numbers of the columns that kept their text. The decimal mark is the one given, else the one that
/// the column shows, else the one that the rest of the file shows, else `usual`; failing all, the column is in doubt.
pub(super) fn interpret(columns: &mut [Column], given: Option<char>, usual: Option<char>) {
    if columns.iter().all(|column| column.text.is_none()) {
        return;
    }
    let evidence: Vec<Evidence> = columns.iter().map(Evidence::of).collect();
    let (point, comma) = (evidence.iter().any(|found| found.point), evidence.iter().any(|found| found.comma));
    let of_file = Evidence::mark(point, comma).or(usual.filter(|_| !comma));
    for (column, found) in columns.iter_mut().zip(evidence) {
        let Some(text) = &column.text else { continue };
        let mark = given.or(Evidence::mark(found.point, found.comma)).or(of_file);
        if let (None, Some(row)) = (mark, found.either) {
            let cell = excerpt(text.get(row));
            column.doubt = Some(format!(
                "{cell} in row {} could have decimals or thousands; say which with --decimal . or --decimal ,",
                row + 1
            ));
        }
        for (value, cell) in column.numbers.iter_mut().zip(text.iter()) {
            if value.is_nan() || mark == Some(',') {
                *value = number(cell, mark.unwrap_or('.')).unwrap_or(f64::NAN);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #![proptest_config(crate::maps::cases(2000))]

        #[test]
        fn the_quick_reader_rounds_like_the_standard_one(text in r"-?[0-9]{1,11}(\.[0-9]{0,9})?(e-?[0-9]{1,2})?") {
            assert_eq!(super::leading_number(format!("{text},1").as_bytes()), Some((text.parse().unwrap(), text.len())));
        }
    }
}
