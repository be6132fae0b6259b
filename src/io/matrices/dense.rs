//! A square matrix, with a header row, a column of labels, both or neither.

use super::grid::Grid;
use crate::error::{Result, excerpt, fail};
use crate::ids::{Id, Ids};
use crate::weights::Weights;

/// A column's label as a row's label: R writes `X1001` for 1001, and dots for spaces.
fn find(ids: &Ids, label: &str, spelt: &Ids) -> Option<u32> {
    let without_x = || label.strip_prefix(['X', 'x']).and_then(|rest| ids.position(&Id::parse(rest)));
    ids.position(&Id::parse(label)).or_else(without_x).or_else(|| spelt.position(&Id::parse(label).loosely()))
}

pub(super) fn parse(grid: &Grid<'_>, width: usize) -> Result<Weights> {
    let (source, height) = (grid.source, grid.height());
    let labels_of = |cells: &mut dyn Iterator<Item = &str>| cells.map(Id::parse).collect::<Ids>();
    // Labels are often numbers, so a square table has them if its corner is no weight, or if its edges agree.
    let labelled = || {
        let (top, side) = (
            labels_of(&mut (1..width).map(|at| grid.cell(0, at))),
            labels_of(&mut (1..height).map(|at| grid.cell(at, 0))),
        );
        let agree = top.len() == width - 1 && top.iter().all(|id| side.position(id).is_some() && id.is_whole());
        side.len() == height - 1 && (grid.number(0, 0).is_none() || grid.width(0) < width || (agree && width > 3))
    };
    let (header, side) = match height as isize - width as isize {
        0 if labelled() => (1, 1),
        0 => (0, 0),
        1 => (1, 0),
        -1 => (0, 1),
        _ => fail!(
            Input,
            "{source} has {height} rows and {width} columns, so it is neither a square matrix nor a list of links as from,to,weight"
        ),
    };
    let size = height - header;
    if let Some(row) = (0..height).find(|&row| grid.width(row) != width && (row >= header || grid.width(row) != size)) {
        fail!(
            Input,
            "row {} of {source} has {} cells where the others have {width}; write 0 for no link",
            row + 1,
            grid.width(row)
        );
    }
    // R's write.table leaves the corner out.
    let tops: Vec<&str> = (grid.width(0).saturating_sub(size)..grid.width(0))
        .map(|at| grid.cell(0, at))
        .filter(|_| header == 1)
        .collect();
    let counts = |prefix: &str, first: usize| {
        tops.iter().zip(first..).all(|(label, at)| label.eq_ignore_ascii_case(&format!("{prefix}{at}")))
    };
    let numbered = tops.is_empty() || counts("V", 1) || counts("", 0) || counts("Column", 1);
    let ids = match side {
        1 => Some(labels_of(&mut (header..height).map(|row| grid.cell(row, 0)))),
        _ if numbered => None,
        _ => Some(labels_of(
            &mut tops
                .iter()
                .map(|label| label.strip_prefix('X').filter(|rest| Id::parse(rest).is_whole()).unwrap_or(label)),
        )),
    };
    let mut columns: Vec<u32> = (0..size as u32).collect();
    if let Some(ids) = &ids {
        if ids.len() != size {
            fail!(
                Input,
                "the labels of {source} are not all different; check that it is a square matrix, and whether it has labels"
            );
        }
        let spelt: Ids = ids.iter().map(Id::loosely).collect();
        let spelt = if spelt.len() == size { spelt } else { Ids::default() };
        match tops
            .iter()
            .map(|label| find(ids, label, &spelt).ok_or(label))
            .collect::<std::result::Result<Vec<u32>, _>>()
        {
            Ok(found) if !found.is_empty() => columns = found,
            Err(label) if !numbered => {
                fail!(Input, "{source} has the column {} but no row of that label", excerpt(label))
            }
            _ => {}
        }
    }
    let mut links = Vec::new();
    for (row, at) in (0..size).flat_map(|row| (0..size).map(move |at| (row, at))) {
        let weight = grid.weight(header + row, side + at)?;
        links.extend((weight != 0.0).then_some((row as u32, columns[at], weight)));
    }
    match ids {
        Some(ids) => Weights::from_positions(source, ids, &links),
        None => Weights::without_ids(source, size, &links),
    }
}
