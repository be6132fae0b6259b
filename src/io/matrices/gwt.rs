//! GWT and KWT: one link a line, as `FROM TO WEIGHT`.

use super::Entries;
use super::tokens::{decimal_mark, header};
use crate::error::{Result, excerpt, fail};
use crate::ids::Id;
use crate::io::numerals::Mark;
use crate::io::text;
use crate::threads;
use crate::weights::Weights;

pub(super) fn parse(text: &str, source: &str, entries: Entries) -> Result<Weights> {
    let (units, id_column, body) = header(text, source)?;
    let third_column = body.lines().filter_map(|line| line.split_whitespace().nth(2));
    let (mark, note) = decimal_mark(body, third_column, entries.mark, source)?;
    let mut links = Vec::new();
    for part in threads::map(text::pieces(body), |piece| scan(piece, mark, entries)) {
        match part {
            Ok(part) => links.extend(part),
            Err(line) => {
                let number = text[..line.as_ptr() as usize - text.as_ptr() as usize].matches('\n').count() + 1;
                fail!(
                    Input,
                    "line {number} of {source} is {}, not two ids and a {}",
                    excerpt(line.trim()),
                    entries.noun()
                );
            }
        }
    }
    let mut weights = Weights { id_column, ..Weights::from_named_links(source, &links)? };
    let Some(unnamed) = units.checked_sub(weights.units()) else {
        fail!(Input, "{source} announces {units} units but links {}; correct its first line", weights.units());
    };
    weights.unnamed = unnamed;
    weights.notes.extend(note);
    let matrix = weights.matrix.stored()?;
    let varies = (0..matrix.size()).any(|row| matrix.row(row).1.windows(2).any(|pair| pair[0] != pair[1]));
    if varies && !entries.are_distances {
        weights.notes.push(format!(
            "the third column of {source} is taken as the weight; GeoDa writes distances there, which need a rule such as --distances idw:inf"
        ));
    }
    Ok(weights)
}

/// The links in a piece of the file, or its first bad line.
fn scan(piece: &str, mark: Mark, entries: Entries) -> std::result::Result<Vec<(Id, Id, f64)>, &str> {
    let link = |line: &str| {
        let mut words = line.split_whitespace();
        let from = words.next()?;
        let to = words.next()?;
        let weight = words.next()?;
        let weight = entries.read(weight, mark)?;
        words.next().is_none().then(|| (Id::parse(from), Id::parse(to), weight))
    };
    piece.lines().filter(|line| !line.trim().is_empty()).map(|line| link(line).ok_or(line)).collect()
}
