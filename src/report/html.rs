//! HTML, for a notebook or a page.

use super::document::{Cell, Document, Grid};

pub(super) fn render(document: &Document) -> String {
    let prose = |lines: &[String]| lines.iter().map(|line| format!("<p>{}</p>\n", escape(line))).collect::<String>();
    let grids: String = document.grids.iter().map(grid).collect();
    format!(
        "<div>\n<p><strong>{}</strong></p>\n{}{grids}{}</div>\n",
        escape(&document.title),
        prose(&document.above),
        prose(&document.below)
    )
}

/// Good for SVG too.
pub(super) fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace(char::is_control, " ")
}

fn grid(grid: &Grid) -> String {
    let line = |tag: &str, cells: Vec<String>| {
        let cell = |(at, text): (usize, &String)| {
            format!(
                "<{tag} style=\"text-align:{}\">{}</{tag}>",
                if grid.is_numeric(at) { "right" } else { "left" },
                escape(text)
            )
        };
        format!("<tr>{}</tr>\n", cells.iter().enumerate().map(cell).collect::<String>())
    };
    let show = |cell: &Cell| match cell {
        Cell::Text(text) => text.clone(),
        Cell::Number(number, stars) => format!("{number}{}", stars.unwrap_or("")),
    };
    let rows: String = grid.rows.iter().map(|row| line("td", row.iter().map(show).collect())).collect();
    format!("<table>\n<thead>{}</thead>\n<tbody>\n{rows}</tbody>\n</table>\n", line("th", grid.header.clone()))
}
