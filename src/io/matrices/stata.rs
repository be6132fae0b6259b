//! The text of Stata's `spmatrix export` and `spmat export`: a line with N, then one line for each unit.

use super::Entries;
use super::tokens::decimal_mark;
use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::io::numerals::Mark;
use crate::weights::Weights;

/// `None` if the text is not of this shape.
pub(super) fn parse(text: &str, source: &str, entries: Entries) -> Option<Result<Weights>> {
    let mut lines = text.lines().filter(|line| !line.trim().is_empty());
    let header =
        lines.next()?.split_whitespace().take(4).map(|word| word.parse().ok()).collect::<Option<Vec<usize>>>()?;
    // A banded matrix has two widths after N.
    let size = *header.first().filter(|_| header.len() % 2 == 1)?;
    let lines: Vec<&str> = lines.take(size.saturating_add(1)).collect();
    let all_have = |width: usize| lines.iter().all(|line| line.split_whitespace().count() == width);
    (lines.len() == size && (header.len() == 1 || (size > 2 && all_have(size + 1)))).then(|| {
        let labelled = all_have(size + 1);
        if !labelled && !all_have(size) {
            return neighbour_lists(&lines, source);
        }
        let skipped = usize::from(labelled);
        let cells = lines.iter().flat_map(|line| line.split_whitespace().skip(skipped));
        let (mark, note) = decimal_mark(text, cells, entries.mark, source)?;
        let links = dense(&lines, skipped, mark, entries, source)?;
        let mut weights = match labelled {
            true => Weights::from_positions(source, ids(&lines, source)?, &links)?,
            false => Weights::without_ids(source, size, &links)?,
        };
        weights.notes.extend(note);
        Ok(weights)
    })
}

fn ids(lines: &[&str], source: &str) -> Result<Ids> {
    let ids: Ids = lines.iter().filter_map(|line| line.split_whitespace().next()).map(Id::parse).collect();
    if ids.len() < lines.len() {
        fail!(Input, "two lines of {source} start with the same id; check that every line is complete");
    }
    Ok(ids)
}

fn dense(lines: &[&str], skipped: usize, mark: Mark, entries: Entries, source: &str) -> Result<Vec<(u32, u32, f64)>> {
    let mut links = Vec::new();
    for (row, line) in (0..).zip(lines) {
        for (column, word) in (0..).zip(line.split_whitespace().skip(skipped)) {
            let Some(weight) = entries.read(word, mark) else {
                fail!(Input, "row {} of {source} has {} where a {} belongs", row + 1, excerpt(word), entries.noun())
            };
            links.extend((weight != 0.0).then_some((row, column, weight)));
        }
    }
    Ok(links)
}

fn neighbour_lists(lines: &[&str], source: &str) -> Result<Weights> {
    let ids = ids(lines, source)?;
    let mut links = Vec::new();
    for (row, line) in (0..).zip(lines) {
        for word in line.split_whitespace().skip(1) {
            match ids.position(&Id::parse(word)) {
                Some(column) => links.push((row, column, 1.0)),
                None => fail!(
                    Input,
                    "row {} of {source} has {}, which is not an id of the file, and the rows are not those of a full matrix",
                    row + 1,
                    excerpt(word)
                ),
            }
        }
    }
    Weights::from_positions(source, ids, &links)
}
