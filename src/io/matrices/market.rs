//! Matrix Market. It has no ids.

use super::Entries;
use super::tokens::decimal_mark;
use crate::error::{Result, excerpt, fail};
use crate::weights::Weights;

pub(super) fn parse(text: &str, source: &str, entries: Entries) -> Result<Weights> {
    let banner = text.trim_start().lines().next().unwrap_or_default().to_lowercase();
    let [
        "%%matrixmarket",
        "matrix",
        layout @ ("coordinate" | "array"),
        kind @ ("real" | "double" | "integer" | "pattern"),
        symmetry @ ("general" | "symmetric"),
    ] = banner.split_whitespace().collect::<Vec<_>>()[..]
    else {
        fail!(
            Input,
            "{source} must start with '%%MatrixMarket matrix', then coordinate or array, real, integer or pattern, and general or symmetric"
        );
    };
    let mut lines =
        text.lines().map(str::trim).enumerate().filter(|(_, line)| !line.is_empty() && !line.starts_with('%'));
    let sizes = lines
        .next()
        .and_then(|(_, line)| line.split_whitespace().map(|word| word.parse().ok()).collect::<Option<Vec<usize>>>());
    let (size, expected) = match (layout, sizes.as_deref()) {
        ("coordinate", Some(&[rows, columns, count])) if rows == columns => (rows, count),
        ("array", Some(&[rows, columns])) if rows == columns && rows < 1 << 31 => {
            (rows, if symmetry == "general" { rows * rows } else { rows * (rows + 1) / 2 })
        }
        _ => fail!(Input, "the size line of {source} is not that of a square matrix"),
    };
    Weights::check_units(source, size)?;
    let last_words = lines.clone().filter_map(|(_, line)| line.split_whitespace().next_back());
    let (mark, note) = decimal_mark(text, last_words, entries.mark, source)?;
    // An array runs down the columns, from the diagonal if it is symmetric.
    let mut places = (1..=size)
        .flat_map(|column| (if symmetry == "general" { 1 } else { column }..=size).map(move |row| (row, column)));
    let mut links = Vec::new();
    let mut count = 0;
    for (number, line) in lines {
        let mut words = line.split_whitespace();
        let mut index = || words.next()?.parse().ok().filter(|index| (1..=size).contains(index));
        let place = if layout == "array" { places.next() } else { index().zip(index()) };
        let weight = if kind == "pattern" { Some(1.0) } else { words.next().and_then(|word| entries.read(word, mark)) };
        let (Some((row, column)), Some(weight), None) = (place, weight, words.next()) else {
            fail!(
                Input,
                "line {} of {source} is {}, not an entry of its {size} x {size} matrix",
                number + 1,
                excerpt(line)
            );
        };
        let row = row as u32 - 1;
        let column = column as u32 - 1;
        let mirrored = (symmetry == "symmetric" && row != column).then_some((column, row, weight));
        links.extend([(row, column, weight)].into_iter().chain(mirrored).filter(|_| weight != 0.0));
        count += 1;
    }
    if count != expected {
        fail!(Input, "{source} announces {expected} entries but has {count}; get a complete copy");
    }
    let mut weights = Weights::without_ids(source, size, &links)?;
    weights.notes.extend(note);
    Ok(weights)
}
