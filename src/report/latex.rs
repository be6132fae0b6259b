//! A LaTeX table, for the booktabs package.

use super::document::{Cell, Document, Grid};

pub(super) fn render(document: &Document) -> String {
    let grids: Vec<String> = document.grids.iter().map(grid).collect();
    let notes: Vec<String> = document.above.iter().chain(&document.below).map(|line| escape(line)).collect();
    format!(
        "% Needs \\usepackage{{booktabs}}\n\\begin{{table}}\n\\centering\n\\caption{{{}}}\n{}\n\\medskip\n\\parbox{{\\linewidth}}{{\\footnotesize {}}}\n\\end{{table}}\n",
        escape(&document.title),
        grids.join("\n\\medskip\n"),
        notes.join("\n")
    )
}

fn escape(text: &str) -> String {
    let escaped = |c: char| match c {
        '&' | '%' | '$' | '#' | '_' | '{' | '}' => format!("\\{c}"),
        // After a line break, these would be read as its options.
        '[' | ']' | '*' => format!("{{{c}}}"),
        '\\' => "\\textbackslash{}".into(),
        '~' => "\\textasciitilde{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '`' => "\\textasciigrave{}".into(),
        '<' => "\\textless{}".into(),
        '>' => "\\textgreater{}".into(),
        '|' => "\\textbar{}".into(),
        _ if c.is_control() => " ".into(),
        _ => c.into(),
    };
    text.chars().map(escaped).collect()
}

fn number(number: &str, stars: Option<&str>) -> String {
    if !number.contains(|c: char| c.is_ascii_digit())
        || !number.chars().all(|c| c.is_ascii_digit() || "-.,e()< ".contains(c))
    {
        return escape(number);
    }
    let (number, close) = number.strip_suffix(')').map_or((number, ""), |open| (open, ")"));
    let digits =
        number.split_once('e').map_or(number.into(), |(digits, power)| format!("{digits}\\times 10^{{{power}}}"))
            + close;
    // Stars hang outside the column, so that digits stay aligned.
    let stars =
        stars.filter(|stars| !stars.is_empty()).map_or(String::new(), |stars| format!("\\rlap{{$^{{{stars}}}$}}"));
    format!("${digits}${stars}")
}

fn grid(grid: &Grid) -> String {
    let line = |cells: Vec<String>| format!("{} \\\\\n", cells.join(" & "));
    let show = |cell: &Cell| match cell {
        Cell::Text(text) => escape(text),
        Cell::Number(digits, stars) => number(digits, *stars),
    };
    let columns: String = (0..grid.header.len()).map(|at| if grid.is_numeric(at) { 'r' } else { 'l' }).collect();
    let header = line(grid.header.iter().map(|name| escape(name)).collect());
    let rows: String = grid.rows.iter().map(|row| line(row.iter().map(show).collect())).collect();
    format!("\\begin{{tabular}}{{{columns}}}\n\\toprule\n{header}\\midrule\n{rows}\\bottomrule\n\\end{{tabular}}\n")
}
