//! A square matrix, with a header row, a column of labels, both or neither.

use std::ops::Range;

use super::Entries;
use super::grid::{WeightCells, names_row_numbers};
use crate::error::{Result, counted, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::io::grid::Grid;
use crate::io::numerals::is_number;
use crate::weights::distances::COINCIDENT;
use crate::weights::{Order, Weights};

type Link = (u32, u32, f64);

/// What programs put before the number of a column, when it has no name. Such a heading is nobody's id.
const COUNTER_PREFIXES: [&str; 8] = ["", "v", "var", "w", "m", "c", "col", "column"];

/// A heading such as `m12`, as its prefix and its number.
fn split_counter(heading: &str) -> Option<(&str, i64)> {
    let prefix = heading.trim_end_matches(|c: char| c.is_ascii_digit());
    Some((prefix, heading[prefix.len()..].parse().ok()?))
}

/// The prefix and the first number of headings that count their columns, such as `m1` to `m30`.
fn counter<'a>(headings: &[&'a str]) -> Option<(&'a str, i64)> {
    // After a column of ids that is called v1, the count starts at 2.
    let (prefix, first) = split_counter(headings.first()?).filter(|(_, first)| *first <= 2)?;
    let counts = headings.iter().zip(first..).all(|(heading, number)| split_counter(heading) == Some((prefix, number)));
    counts.then_some((prefix, first))
}

/// Whether headings are the letters of a spreadsheet's columns, which Stata keeps as names. Ids may have had A.
fn are_letters(headings: &[&str]) -> bool {
    let number = |heading: &str| {
        let is_letters = heading.len() <= 3 && heading.bytes().all(|letter| letter.is_ascii_uppercase());
        is_letters.then(|| heading.bytes().fold(0, |number, letter| 26 * number + usize::from(letter - b'A') + 1))
    };
    [1, 2].into_iter().any(|first| headings.iter().zip(first..).all(|(heading, count)| number(heading) == Some(count)))
}

/// The rank of each of such headings, if they count in any order, as `w1`, `w10`, `w2` do when sorted as text.
fn ranks(headings: &[&str]) -> Option<Vec<u32>> {
    let mut sorted = headings.to_vec();
    sorted.sort_by_key(|heading| split_counter(heading));
    let (_, first) = counter(&sorted).filter(|(prefix, _)| !prefix.is_empty())?;
    headings.iter().map(|heading| Some((split_counter(heading)?.1 - first) as u32)).collect()
}

/// Whether the links have a diagonal as the columns stand, and none once they are put in this order.
fn clears_diagonal(links: &[Link], order: &[u32]) -> bool {
    let nonzero = || links.iter().filter(|link| link.2 != COINCIDENT);
    nonzero().any(|link| link.0 == link.1) && nonzero().all(|link| link.0 != order[link.1 as usize])
}

/// Where the parts of the matrix are.
struct Layout {
    /// The rows that hold weights. A header comes before them.
    rows: Range<usize>,
    columns: Range<usize>,
    /// The column that labels the rows.
    labels: Option<usize>,
}

fn ids_of<'a>(labels: impl Iterator<Item = &'a str>) -> Ids {
    labels.map(Id::parse).collect()
}

impl Layout {
    fn find(grid: &Grid<'_>, width: usize, entries: Entries) -> Result<Self> {
        let height = grid.height();
        let side = |column: usize| ids_of((1..height).map(|row| grid.cell(row, column)));
        if let Some(columns) = Self::counted_columns(grid, width) {
            // Row numbers serve as ids only if no other column can.
            let distinct = (0..width).filter(|&at| !columns.contains(&at) && side(at).len() == height - 1);
            let labels = distinct
                .min_by_key(|&at| (names_row_numbers(grid.cell(0, at)), !grid.cell(0, at).eq_ignore_ascii_case("id")));
            if labels.is_none() && (0..width).any(|at| !columns.contains(&at) && side(at).len() > 1) {
                fail!(Input, "the labels of {} are not all different; give each row an id of its own", grid.source);
            }
            return Ok(Self { rows: 1..height, columns, labels });
        }
        // Labels are often numbers, so a square table has them if its corner is no weight, or if its edges agree.
        let labelled = || {
            let top = ids_of((1..width).map(|at| grid.cell(0, at)));
            let side = side(0);
            let agree = top.len() == width - 1 && top.iter().all(|id| side.position(id).is_some() && id.is_whole());
            let corner = grid.cell(0, 0);
            let is_entry = is_number(corner) || (entries.is_lacking(corner) && !corner.is_empty());
            // The edges of symmetric distances always agree.
            let shows_labels = agree && width > 3 && !entries.are_distances;
            side.len() == height - 1 && (!is_entry || grid.width(0) < width || shows_labels)
        };
        let (header, side) = match height as isize - width as isize {
            0 if grid.headed || labelled() => (1, 1),
            0 => (0, 0),
            // Under id, w1, w2 the first column holds no weights, so a column is missing.
            1 if width < 4 || ranks(&Vec::from_iter((1..width).map(|at| grid.cell(0, at)))).is_none() => (1, 0),
            -1 if !grid.headed => (0, 1),
            _ => fail!(
                Input,
                "{} has {} and {width} columns, so it is neither a square matrix nor a list of links as from,to,weight",
                grid.source,
                counted(height - usize::from(grid.headed), "row")
            ),
        };
        Ok(Self { rows: header..height, columns: side..width, labels: (side == 1).then_some(0) })
    }

    /// In a table with further columns, such as ids and names: a run of headings that counts as many as it has rows.
    fn counted_columns(grid: &Grid<'_>, width: usize) -> Option<Range<usize>> {
        let size = grid.height() - 1;
        let headings: Vec<&str> = (0..width).map(|at| grid.cell(0, at)).collect();
        let counts = |run: &Range<usize>| {
            let ends = [run.start, run.end - 1].map(|at| split_counter(headings[at]).map(|(prefix, _)| prefix));
            ends[0].is_some() && ends[0] == ends[1] && ranks(&headings[run.clone()]).is_some()
        };
        let last_start = width.checked_sub(size).filter(|_| size > 1 && grid.width(0) == width)?;
        // The last run, since the ids themselves may be called v1.
        (0..=last_start).rev().map(|start| start..start + size).find(counts)
    }

    fn check_widths(&self, grid: &Grid<'_>, width: usize, entries: Entries) -> Result<()> {
        // R's write.table leaves the corner out.
        let fits = |row: usize| {
            // Distances may have an empty diagonal, which leaves the last row a cell short.
            let lacks_diagonal = entries.are_distances && row + 1 == self.rows.end;
            (self.columns.end - usize::from(lacks_diagonal)..=width).contains(&grid.width(row))
                || (row < self.rows.start && grid.width(row) == self.rows.len())
        };
        match (0..grid.height()).find(|&row| !fits(row)) {
            Some(row) => fail!(
                Input,
                "row {} of {} has {} cells where the others have {width}; {}",
                row + 1,
                grid.source,
                grid.width(row),
                entries.advice()
            ),
            None => Ok(()),
        }
    }

    fn headings<'a>(&self, grid: &'a Grid<'_>) -> Vec<&'a str> {
        let lacking = self.columns.end.saturating_sub(grid.width(0));
        self.columns
            .clone()
            .filter(|_| self.rows.start > 0)
            .map(|at| grid.cell(0, at.saturating_sub(lacking)))
            .collect()
    }
}

/// R writes `X1001` for the name 1001, and Stata `_1001`.
fn without_prefix(heading: &str) -> &str {
    heading
        .strip_prefix(['X', '_'])
        .filter(|rest| rest.starts_with(|c: char| c.is_ascii_digit()) && is_number(rest))
        .unwrap_or(heading)
}

/// The row that each heading names, or the first heading that names none.
fn rows_named<'a>(headings: &[&'a str], ids: &Ids) -> std::result::Result<Vec<u32>, &'a str> {
    let loose: Ids = ids.iter().map(Id::loosely).collect();
    let row_of = |heading: &str| {
        let id = Id::parse(heading);
        // A variable's name cannot start with a digit, so programs put letters before it.
        let unprefixed = || Id::parse(heading.trim_start_matches(|c: char| c.is_alphabetic() || c == '_'));
        let loosely = || loose.position(&id.loosely()).filter(|_| loose.len() == ids.len());
        ids.position(&id).or_else(loosely).or_else(|| ids.position(&unprefixed()))
    };
    headings.iter().map(|&heading| row_of(heading).ok_or(heading)).collect()
}

/// The unit of each column of a matrix with labelled rows, unless the columns are in the order of the rows.
fn column_order(headings: &[&str], ids: &Ids, links: &[Link], source: &str) -> Result<Option<Vec<u32>>> {
    let counting = counter(headings);
    match rows_named(headings, ids) {
        Ok(rows) if rows.is_empty() => Ok(None),
        Ok(rows)
            if counting.is_some_and(|(prefix, _)| !["", "X", "x"].contains(&prefix))
                && ids.iter().all(Id::is_whole) =>
        {
            // w7 counts the seventh column, unless the rows were sorted afterwards: then the diagonal shows it.
            Ok(clears_diagonal(links, &rows).then_some(rows))
        }
        Ok(rows) => Ok(Some(rows)),
        Err(_) if counting.is_some_and(|(prefix, first)| !prefix.is_empty() || first == 0) => Ok(None),
        Err(_) if are_letters(headings) => Ok(None),
        Err(heading) => fail!(Input, "{source} has the column {} but no row of that label", excerpt(heading)),
    }
}

/// A matrix that has only headings. Whether `R1` to `R30` are ids or count the columns shows when they meet the data.
fn headed(source: &str, headings: &[&str], ids: Ids, links: &[Link]) -> Result<Weights> {
    let is_usual =
        |prefix: &str| COUNTER_PREFIXES.contains(&prefix.trim_end_matches(['_', '.', ' ']).to_lowercase().as_str());
    Ok(match counter(headings) {
        Some(("", 0)) => Weights::without_ids(source, ids.len(), links)?,
        Some(("", _)) => Weights::from_positions(source, ids, links)?,
        None if !are_letters(headings) => Weights::from_positions(source, ids, links)?,
        Some((prefix, _)) if is_usual(prefix) => {
            Weights { headings: ids, ..Weights::without_ids(source, headings.len(), links)? }
        }
        _ => Weights { order: Order::Unnamed, headings: ids.clone(), ..Weights::from_positions(source, ids, links)? },
    })
}

pub(super) fn parse(grid: &Grid<'_>, width: usize, entries: Entries) -> Result<Weights> {
    let source = grid.source;
    let layout = Layout::find(grid, width, entries)?;
    layout.check_widths(grid, width, entries)?;
    let size = layout.rows.len();
    let places = layout.rows.clone().flat_map(|row| layout.columns.clone().map(move |column| (row, column)));
    let cells = WeightCells::new(grid, places.clone(), entries)?;
    let mut links = Vec::new();
    for (row, column) in places {
        let weight = cells.get(row, column)?;
        links.extend((weight != 0.0).then_some((
            (row - layout.rows.start) as u32,
            (column - layout.columns.start) as u32,
            weight,
        )));
    }
    let distinct = |ids: Ids| match ids.len() == size {
        true => Ok(ids),
        false => fail!(
            Input,
            "the labels of {source} are not all different; check that it is a square matrix, and whether it has labels"
        ),
    };
    let mut headings = layout.headings(grid);
    if let Some(order) = ranks(&headings).filter(|order| clears_diagonal(&links, order)) {
        links.iter_mut().for_each(|link| link.1 = order[link.1 as usize]);
        headings.sort_by_key(|heading| split_counter(heading));
    }
    let mut weights = match layout.labels {
        Some(column) => {
            let ids = distinct(ids_of(layout.rows.clone().map(|row| grid.cell(row, column))))?;
            if let Some(order) = column_order(&headings, &ids, &links, source)? {
                distinct(order.iter().map(|&unit| Id::Whole(unit.into())).collect())?;
                links.iter_mut().for_each(|link| link.1 = order[link.1 as usize]);
            }
            Weights::from_positions(source, ids, &links)?
        }
        None if headings.is_empty() => Weights::without_ids(source, size, &links)?,
        None => headed(source, &headings, distinct(ids_of(headings.iter().copied().map(without_prefix)))?, &links)?,
    };
    weights.notes.extend(cells.note);
    if let Some(column) = layout.labels.filter(|_| width > size + 1) {
        weights.notes.push(format!("the ids of {source} are taken from its column {}", excerpt(grid.cell(0, column))));
    }
    Ok(weights)
}
