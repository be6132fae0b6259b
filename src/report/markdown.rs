//! Markdown, with pipe tables.

use super::document::{Cell, Document, Grid};

pub(super) fn render(document: &Document) -> String {
    let prose = |lines: &[String]| lines.iter().map(|line| escape(line) + "\n").collect::<Vec<_>>();
    let title = vec![format!("**{}**\n", escape(&document.title))];
    [title, prose(&document.above), document.grids.iter().map(grid).collect(), prose(&document.below)]
        .concat()
        .join("\n")
}

fn escape(text: &str) -> String {
    let escaped = |c: char| match c {
        '\\' | '`' | '*' | '_' | '[' | ']' | '<' | '>' | '|' | '&' | '$' | '~' | '#' | '^' => format!("\\{c}"),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(escaped).collect()
}

fn grid(grid: &Grid) -> String {
    let line = |cells: Vec<String>| format!("| {} |\n", cells.join(" | "));
    let show = |cell: &Cell| match cell {
        Cell::Text(text) => escape(text),
        Cell::Number(number, stars) => escape(&format!("{number}{}", stars.unwrap_or(""))),
    };
    let alignment = (0..grid.header.len()).map(|at| if grid.is_numeric(at) { "---:" } else { "---" }.into()).collect();
    let header = [line(grid.header.iter().map(|name| escape(name)).collect()), line(alignment)];
    header.into_iter().chain(grid.rows.iter().map(|row| line(row.iter().map(show).collect()))).collect()
}
