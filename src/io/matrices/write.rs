//! Weights as files that geolag and other programs read.

use std::fmt::Write;

use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::io::{csv, numerals};
use crate::weights::Weights;

/// Units in Stata's text, which has a cell for every pair.
const MOST_DENSE: usize = 10_000;

/// The bytes of a file with this extension, and notes on what the format cannot hold.
pub(crate) fn write(weights: &Weights, extension: &str) -> Result<(Vec<u8>, Vec<String>)> {
    let matrix = weights.matrix.stored()?;
    let size = weights.matrix.size();
    let mut notes = Vec::new();
    let labels: Vec<String> = (0..size).map(|unit| weights.label(unit)).collect();
    let words: Vec<String> = labels.iter().map(|label| label.replace(char::is_whitespace, "_")).collect();
    let column = weights.id_column.as_deref().unwrap_or("id").replace(|c: char| c.is_whitespace() || c == ';', "_");
    let number = |weight: f64| csv::number(Some(weight));
    if ["gal", "gwt", "txt"].contains(&extension) {
        check_distinct(&words)?;
    }
    if weights.unnamed > 0 && extension != "gwt" {
        fail!(Input, "{} counts {} islands without naming them; give --data and --id", weights.source, weights.unnamed);
    }
    let mut text = String::new();
    // Writing to a string cannot fail.
    let mut line = |line: std::fmt::Arguments<'_>| _ = writeln!(text, "{line}");
    match extension {
        "gal" => {
            if (0..size).any(|row| matrix.row(row).1.windows(2).any(|pair| pair[0] != pair[1])) {
                fail!(
                    Input,
                    "a GAL file holds no weights, and these differ between neighbours; write .gwt, .csv or .mtx"
                );
            }
            notes.extend(
                matrix
                    .values()
                    .iter()
                    .any(|&weight| weight != 1.0)
                    .then(|| "a GAL file holds no weights; these are the same again after --normalize row".into()),
            );
            line(format_args!("0 {size} geolag {column}"));
            for (row, word) in words.iter().enumerate() {
                let neighbours: Vec<&str> =
                    matrix.neighbours(row).iter().map(|&unit| words[unit as usize].as_str()).collect();
                line(format_args!("{word} {}\n{}", neighbours.len(), neighbours.join(" ")));
            }
        }
        "gwt" => {
            line(format_args!("0 {} geolag {column}", weights.units()));
            matrix
                .entries()
                .for_each(|(from, to, weight)| line(format_args!("{} {} {}", words[from], words[to], number(weight))));
        }
        "mtx" => {
            notes.extend(
                (weights.ids.len() > 0)
                    .then(|| "a Matrix Market file holds no ids; its rows are in the order of the source".into()),
            );
            line(format_args!("%%MatrixMarket matrix coordinate real general\n{size} {size} {}", matrix.links()));
            matrix
                .entries()
                .for_each(|(from, to, weight)| line(format_args!("{} {} {}", from + 1, to + 1, number(weight))));
        }
        "txt" if size <= MOST_DENSE => {
            line(format_args!("{size}"));
            for (row, word) in words.iter().enumerate() {
                line(format_args!(
                    "{word} {}",
                    (0..size).map(|at| number(matrix.entry(row, at))).collect::<Vec<_>>().join(" ")
                ));
            }
        }
        "txt" => fail!(
            Input,
            "Stata's text has a cell for every pair, and the limit is {MOST_DENSE} units; write .gwt or .mtx"
        ),
        "csv" => {
            let of_unit = |row: usize| {
                matrix
                    .entries_of(row)
                    .chain(matrix.neighbours(row).is_empty().then_some((row, 0.0)))
                    .map(move |(to, weight)| (row, to, weight))
            };
            text = csv::table(
                &["from", "to", "weight"],
                (0..size).flat_map(of_unit).map(|(from, to, weight)| {
                    [labels[from].clone(), labels[to].clone(), numerals::unmistakable(weight)]
                }),
            );
        }
        "swm" => return Ok((swm(weights, &labels, &column)?, notes)),
        _ => fail!(Usage, "weights are written as .gal, .gwt, .mtx, .csv (an edge list), .txt (Stata) or .swm"),
    }
    Ok((text.into(), notes))
}

/// Refuses ids that a format of words between spaces cannot keep apart.
fn check_distinct(words: &[String]) -> Result<()> {
    let mut seen = Ids::default();
    match words.iter().enumerate().find(|(at, word)| word.is_empty() || seen.insert(Id::parse(word)) as usize != *at) {
        Some((_, word)) => fail!(
            Input,
            "this format has _ for a space, so the id {} would not be read back; write .csv",
            excerpt(word)
        ),
        None => Ok(()),
    }
}

fn swm(weights: &Weights, labels: &[String], column: &str) -> Result<Vec<u8>> {
    let small = |label: &String| if let Id::Whole(whole) = Id::parse(label) { i32::try_from(whole).ok() } else { None };
    let Some(ids) = labels.iter().map(small).collect::<Option<Vec<i32>>>() else {
        fail!(Input, "an SWM file needs ids that are whole numbers below 2^31; write .gwt or .gal");
    };
    let mut bytes = format!("{column};Unknown\n").into_bytes();
    bytes.extend([ids.len() as i32, 0].map(i32::to_le_bytes).as_flattened());
    for (row, id) in ids.iter().enumerate() {
        let (neighbours, values) = weights.matrix.stored()?.row(row);
        bytes.extend(
            [*id, neighbours.len() as i32]
                .into_iter()
                .chain(neighbours.iter().map(|&unit| ids[unit as usize]))
                .flat_map(i32::to_le_bytes),
        );
        bytes.extend(
            values.iter().copied().chain((!values.is_empty()).then(|| values.iter().sum())).flat_map(f64::to_le_bytes),
        );
    }
    Ok(bytes)
}
