//! Aligned columns for a terminal.

use super::document::{Cell, Document, Grid};

pub(super) fn render(document: &Document) -> String {
    let heading = [&[document.title.clone()][..], &document.above].concat();
    let blocks = [heading].into_iter().chain(document.grids.iter().map(grid)).chain([document.below.clone()]);
    let printable = |line: &String| line.trim_end().replace(char::is_control, " ") + "\n";
    blocks
        .filter(|lines| !lines.is_empty())
        .map(|lines| lines.iter().map(printable).collect())
        .collect::<Vec<String>>()
        .join("\n")
}

fn grid(grid: &Grid) -> Vec<String> {
    let mut lines = vec![String::new(); grid.rows.len() + 1];
    for (at, name) in grid.header.iter().enumerate() {
        let starred = grid.rows.iter().any(|row| matches!(row[at], Cell::Number(_, Some(_))));
        let stars = if starred { 3 } else { 0 };
        let show = |cell: &Cell| match cell {
            Cell::Text(text) => text.clone(),
            Cell::Number(number, marks) => format!("{number}{:stars$}", marks.unwrap_or("")),
        };
        let cells: Vec<String> =
            [format!("{name}{:stars$}", "")].into_iter().chain(grid.rows.iter().map(|row| show(&row[at]))).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        for (line, cell) in lines.iter_mut().zip(cells) {
            line.push_str(if at == 0 { "" } else { "  " });
            line.push_str(&if grid.is_numeric(at) { format!("{cell:>width$}") } else { format!("{cell:width$}") });
        }
    }
    lines.insert(1, "-".repeat(lines[0].chars().count()));
    lines
}
