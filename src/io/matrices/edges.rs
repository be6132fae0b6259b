//! An edge list: `from,to[,weight]`, with or without a header. An island is a link to itself of weight 0.

use super::grid::Grid;
use crate::error::{Result, fail};
use crate::ids::Id;
use crate::weights::Weights;

const FROM: [&str; 6] = ["from", "focal", "source", "origin", "i", "id"];
const TO: [&str; 7] = ["to", "neighbor", "neighbour", "target", "destination", "j", "nid"];
const WEIGHT: [&str; 4] = ["weight", "w", "value", "weights"];

fn named(grid: &Grid<'_>, names: &[&str]) -> Option<usize> {
    names.iter().find_map(|name| (0..grid.width(0)).find(|&at| grid.cell(0, at).eq_ignore_ascii_case(name)))
}

/// Whether the header says which columns are the ends and the weight, so that any others can be passed over.
pub(super) fn has_names(grid: &Grid<'_>) -> bool {
    [&FROM[..], &TO, &WEIGHT].into_iter().all(|names| named(grid, names).is_some())
}

/// `first` is the column after any row numbers.
pub(super) fn parse(grid: &Grid<'_>, first: usize, width: usize) -> Result<Weights> {
    let recurs = |at: usize| {
        (1..grid.height()).any(|row| (first..first + 2).any(|other| grid.cell(row, other) == grid.cell(0, at)))
    };
    let has_header = match width - first {
        2 => (first..width).all(|at| grid.number(0, at).is_none() && !recurs(at)),
        _ => (first..width).all(|at| grid.number(0, at).is_none()),
    };
    let by_name = |names: &[&str]| named(grid, names).filter(|_| has_header);
    let weight = by_name(&WEIGHT).or((width - first == 3).then_some(width - 1));
    let ends: Vec<usize> = (first..width).filter(|&at| Some(at) != weight).collect();
    let (from, to) = match (by_name(&FROM).zip(by_name(&TO)), &ends[..]) {
        (Some(both), _) => both,
        (None, &[from, to]) => (from, to),
        _ => fail!(Input, "{} needs two columns of ids, as in from,to,weight", grid.source),
    };
    let mut links = Vec::new();
    for row in usize::from(has_header)..grid.height() {
        if grid.width(row) > width || grid.cell(row, from).is_empty() || grid.cell(row, to).is_empty() {
            fail!(Input, "row {} of {} does not have two ids within {width} cells", row + 1, grid.source);
        }
        links.push((
            Id::parse(grid.cell(row, from)),
            Id::parse(grid.cell(row, to)),
            weight.map_or(Ok(1.0), |at| grid.weight(row, at))?,
        ));
    }
    let mut weights = Weights::from_named_links(grid.source, &links)?;
    if weights.matrix.entries().all(|(row, column, _)| weights.matrix.get(column, row).is_none()) {
        weights.warnings.push(format!("{} lists each pair one way only, and links are directed; if they are mutual, use `geolag weights --mutual`", grid.source));
    }
    Ok(weights)
}
