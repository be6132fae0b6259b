//! An edge list: `from,to[,weight]`, with or without a header and row numbers. An island is a link to itself of weight 0.

use rustc_hash::FxHashSet;

use super::Entries;
use super::grid::{WeightCells, names_row_numbers};
use crate::error::{Result, excerpt, fail, listing};
use crate::ids::{Id, Ids};
use crate::io::grid::Grid;
use crate::io::numerals::is_number;
use crate::table::plain_number;
use crate::weights::Weights;

/// Names of columns, the likeliest first, without their `_` and `.`.
const FROM: &str = "from focal source origin orig src fromid inputid infid i id";
const TO: &str = "to neighbor neighbour target destination dest dst toid targetid nearfid j nid";
const WEIGHT: &str = "weight w value weights wij";

fn named(grid: &Grid<'_>, names: &str) -> Option<usize> {
    let header: Vec<String> =
        (0..grid.width(0)).map(|at| grid.cell(0, at).to_lowercase().replace(['_', '.', ' '], "")).collect();
    names.split(' ').find_map(|name| header.iter().position(|heading| heading == name))
}

/// Whether a column counts the rows below the first, as the row numbers of R, pandas and ArcGIS do.
fn counts_rows(grid: &Grid<'_>, column: usize) -> bool {
    let mut numbers = (1..grid.height()).map(|row| plain_number(grid.cell(row, column)));
    let Some(Some(first @ ..=2.0)) = numbers.next() else { return false };
    grid.height() > 3 && numbers.zip(1..).all(|(number, step)| number == Some(first + f64::from(step)))
}

/// Whether no cell of a column comes twice below the first row. Row numbers keep that when rows are sorted or dropped.
fn is_distinct(grid: &Grid<'_>, column: usize) -> bool {
    (1..grid.height()).map(|row| Id::parse(grid.cell(row, column))).collect::<Ids>().len() + 1 == grid.height()
}

/// Whether a table of this width is a list of links, and not a square matrix.
pub(super) fn is_list(grid: &Grid<'_>, width: usize) -> bool {
    let names_ends = named(grid, TO).is_some() && named(grid, FROM).or(named(grid, WEIGHT)).is_some();
    let oblong = grid.height() > width + 1;
    match width {
        // Three rows of three numbers could be either; only a matrix has zeros on its diagonal.
        ..=3 => {
            let zero_diagonal =
                grid.height() == width && (1..width).all(|at| plain_number(grid.cell(at, at)) == Some(0.0));
            let is_headed_matrix =
                grid.height() == width + 1 && (0..width).all(|at| plain_number(grid.cell(at + 1, at)) == Some(0.0));
            names_ends || !(is_headed_matrix || zero_diagonal)
        }
        // The labels of a matrix may well be i and j, or include the island of To.
        _ if names_ends => oblong || (named(grid, FROM).is_some() && named(grid, WEIGHT).is_some() && width <= 5),
        4 => oblong && (names_row_numbers(grid.cell(0, 0)) || grid.width(0) < width || counts_rows(grid, 0)),
        _ => false,
    }
}

/// What the columns of a list hold.
struct Columns<'a> {
    grid: &'a Grid<'a>,
    has_header: bool,
    /// 1 if the header has no cell for the row numbers, as from R's write.table.
    shift: usize,
    width: usize,
}

struct Roles {
    from: usize,
    to: usize,
    weight: Option<usize>,
    /// Columns of numbers that were taken for numberings, although their names do not say so.
    passed_over: Vec<usize>,
}

impl<'a> Columns<'a> {
    fn new(grid: &'a Grid<'a>, width: usize) -> Self {
        let recurs = |name: &str| (1..grid.height()).any(|row| (0..2).any(|at| grid.cell(row, at) == name));
        let top = || (0..grid.width(0)).map(|at| grid.cell(0, at));
        let above_numbers = grid.height() > 1 && (0..width).any(|at| is_number(grid.cell(1, at)));
        let names_ends = named(grid, FROM).is_some() && named(grid, TO).is_some();
        // Ids may be names too, but then they come again.
        let is_names = !top().any(is_number) && ((above_numbers && width > 2) || names_ends || !top().any(recurs));
        let has_header = grid.headed || is_names || grid.cell(0, 0).is_empty();
        let shift = usize::from(
            has_header && grid.width(0) + 1 == width && is_distinct(grid, 0) && !grid.cell(0, 0).is_empty(),
        );
        Self { grid, has_header, shift, width }
    }

    fn rows(&self) -> std::ops::Range<usize> {
        usize::from(self.has_header)..self.grid.height()
    }

    fn name(&self, column: usize) -> &str {
        column.checked_sub(self.shift).filter(|_| self.has_header).map_or("", |at| self.grid.cell(0, at))
    }

    fn find(&self, names: &str) -> Option<usize> {
        named(self.grid, names).filter(|_| self.has_header).map(|at| at + self.shift)
    }

    fn ids(&self, column: usize) -> Ids {
        self.rows().map(|row| Id::parse(self.grid.cell(row, column))).collect()
    }

    /// Whether the first column only numbers the rows. With one link from each unit, the first end counts them too.
    fn has_row_numbers(&self) -> bool {
        let unnamed = self.has_header && self.name(0).is_empty();
        let called_so = || self.has_header && names_row_numbers(self.name(0)) && is_distinct(self.grid, 0);
        let others_are_ends = || {
            let [second, third] = [1, 2].map(|column| self.ids(column));
            let shared = third.iter().filter(|id| second.position(id).is_some()).count();
            let link = |row: usize| [1, 2].map(|column| Id::parse(self.grid.cell(row, column)));
            let links: FxHashSet<[Id; 2]> = self.rows().map(link).collect();
            third.len() > 2
                && links.len() == self.rows().len()
                && links.iter().all(|[from, to]| from != to)
                && 2 * shared > third.len()
                && second.len() < self.rows().len()
                && self.find(WEIGHT) != Some(2)
        };
        self.width > 2
            && (unnamed || called_so() || (counts_rows(self.grid, 0) && (self.width > 3 || others_are_ends())))
    }

    /// Whether a column beside the two ends only numbers the links. Those of a subset have gaps, but flows
    /// that happen to be sorted have far wider ones.
    fn numbers_links(&self, column: usize) -> bool {
        const TOO_MANY_FOR_CHANCE: usize = 8;
        let whole = |row: usize| plain_number(self.grid.cell(row, column)).filter(|number| number.fract() == 0.0);
        let Some(numbers) = self.rows().map(whole).collect::<Option<Vec<f64>>>() else { return false };
        let is_dense = numbers.last().is_some_and(|&last| last <= 4.0 * numbers.len() as f64);
        let telling = (numbers.is_sorted() && is_dense) || names_row_numbers(self.name(column));
        self.has_header && numbers.len() >= TOO_MANY_FOR_CHANCE && telling && is_distinct(self.grid, column)
    }

    fn roles(&self, entries: Entries) -> Result<Roles> {
        let source = self.grid.source;
        let to = self.find(TO);
        let from = self.find(FROM);
        let mut weight = self.find(WEIGHT);
        if entries.are_distances {
            let measures = Vec::from_iter((0..self.width).filter(|&at| is_distance(self.name(at))));
            let only = measures.first().copied().filter(|_| measures.len() == 1);
            // In a list of two columns, a name such as district_to is that of an end.
            weight = self.find("distance").or(only.filter(|&at| at > 1)).or(weight);
        }
        // A column called id may be the first end, or the number of the link.
        let starts_with_end = from == Some(0) && (to == Some(1) || !self.name(0).eq_ignore_ascii_case("id"));
        let first = usize::from(!starts_with_end && to != Some(0) && weight != Some(0) && self.has_row_numbers());
        let mut free: Vec<usize> = (first..self.width).filter(|&at| ![from, to, weight].contains(&Some(at))).collect();
        let (from, to) = match (from.filter(|&from| from >= first), to) {
            (Some(from), Some(to)) => (from, to),
            // ArcGIS names the first end after the map's own id field, and may put a filler before it.
            (None, Some(to)) if to > 0 && free.contains(&(to - 1)) => (to - 1, to),
            (None, Some(to)) if !free.is_empty() => (free[0], to),
            (Some(from), None) if !free.is_empty() && free.len() + usize::from(weight.is_some()) <= 2 => {
                (from, free[0])
            }
            (None, None) if free.len() >= 2 && free.len() + usize::from(weight.is_some()) <= 3 => (free[0], free[1]),
            _ => fail!(Input, "{source} needs two columns of ids; name its columns from, to and weight"),
        };
        let mut passed_over = Vec::from_iter(0..first);
        if weight.is_none() {
            // Remarks are no weights. A column of weights with a slip in it still is one, and the slip is an error.
            let has_numbers = |at: usize| self.rows().any(|row| is_number(self.grid.cell(row, at)));
            free.retain(|&at| at != from && at != to && has_numbers(at));
            passed_over.extend(free.extract_if(.., |at| self.numbers_links(*at)));
            if free.len() > 1 {
                let names = listing(free.iter().map(|&at| excerpt(self.name(at))));
                fail!(
                    Input,
                    "{source} has numbers in {names}; give the name {} to the column that is meant",
                    entries.noun()
                );
            }
            weight = free.pop();
        }
        passed_over.retain(|&at| !self.name(at).is_empty() && !names_row_numbers(self.name(at)));
        Ok(Roles { from, to, weight, passed_over })
    }
}

/// Whether a heading speaks of a distance, and not of a weight that was made from one.
fn is_distance(heading: &str) -> bool {
    let heading = heading.to_lowercase();
    let is_measure = |word: &str| {
        word.starts_with("dist") && word != "district"
            || "d dij km kms mi miles meters metres length minutes hours time duration"
                .split(' ')
                .any(|measure| measure == word)
    };
    let derived = ["inv", "idw", "decay", "weight", "1/"].iter().any(|word| heading.contains(word));
    !derived
        && (heading.contains("distance")
            || heading.ends_with("dist")
            || heading.split(|c: char| !c.is_alphabetic()).any(is_measure))
}

pub(super) fn parse(grid: &Grid<'_>, width: usize, entries: Entries) -> Result<Weights> {
    let source = grid.source;
    let columns = Columns::new(grid, width);
    let Roles { from, to, weight, passed_over } = columns.roles(entries)?;
    let cells = WeightCells::new(grid, columns.rows().filter_map(|row| Some((row, weight?))), entries)?;
    let mut links = Vec::new();
    for row in columns.rows() {
        if grid.width(row) > width || grid.cell(row, from).is_empty() || grid.cell(row, to).is_empty() {
            fail!(Input, "row {} of {source} does not have two ids within {width} cells", row + 1);
        }
        let weight = weight.map_or(Ok(1.0), |at| cells.get(row, at))?;
        links.push((Id::parse(grid.cell(row, from)), Id::parse(grid.cell(row, to)), weight));
    }
    if links.is_empty() {
        fail!(Input, "{source} has a header but no links");
    }
    let mut weights = Weights::from_named_links(source, &links)?;
    weights.notes.extend(cells.note);
    for name in passed_over.into_iter().map(|at| excerpt(columns.name(at))) {
        weights.notes.push(format!(
            "column {name} of {source} is taken for row numbers; if it is not, name the columns from, to and weight"
        ));
    }
    if from.min(to) > 0 && !columns.has_header {
        weights.notes.push(format!("the first column of {source} is taken for row numbers"));
    }
    if !columns.has_header && [0, 1, 2].map(|at| grid.cell(0, at)) == ["0", "1", "2"] {
        weights
            .notes
            .push(format!("the first row of {source}, 0,1,2, is taken as a link; remove it if it is a header"));
    }
    match weight.map(|at| columns.name(at)) {
        Some(name) if entries.are_distances && columns.has_header => {
            let is_plain = width == 3 && is_distance(name);
            weights.notes.extend((!is_plain).then(|| entries.column_note(name, source)))
        }
        Some(name) if is_distance(name) => weights.warnings.push(format!(
            "column {} of {source} is taken as the weight, so the farthest neighbours count most; distances need a rule such as --distances idw:inf to become weights",
            excerpt(name)
        )),
        Some(name) if columns.has_header && columns.find(WEIGHT).is_none() => {
            weights.notes.push(entries.column_note(name, source))
        }
        _ => {}
    }
    let matrix = weights.matrix.stored()?;
    if !entries.are_distances && matrix.entries().all(|(row, column, _)| matrix.get(column, row).is_none()) {
        weights.warnings.push(format!(
            "{source} lists each pair one way only, and links are directed; if they are mutual, use `geolag weights --mutual`"
        ));
    }
    Ok(weights)
}
