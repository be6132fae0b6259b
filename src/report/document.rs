//! What the formats for people share: tables of cells between lines of prose, and how numbers are rounded.

pub(crate) struct Document {
    pub title: String,
    pub above: Vec<String>,
    pub grids: Vec<Grid>,
    pub below: Vec<String>,
}

pub(crate) struct Grid {
    pub header: Vec<String>,
    pub rows: Vec<Vec<Cell>>,
}

#[derive(Clone)]
pub(crate) enum Cell {
    /// A name, which a format must keep from being read as markup.
    Text(String),
    /// A rounded number, and the stars of its significance if it can have any.
    Number(String, Option<&'static str>),
}

pub(crate) const STARS: &str = "*** p < 0.01, ** p < 0.05, * p < 0.1.";

impl Grid {
    pub fn new(header: &[&str], rows: impl IntoIterator<Item = Vec<Cell>>) -> Self {
        Self { header: header.iter().map(|&name| name.into()).collect(), rows: rows.into_iter().collect() }
    }

    pub fn is_numeric(&self, column: usize) -> bool {
        self.rows.iter().any(|row| matches!(row[column], Cell::Number(..)))
    }
}

impl Cell {
    pub fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    pub fn number(number: impl ToString) -> Self {
        Self::Number(number.to_string(), None)
    }

    pub fn starred(number: String, p: f64) -> Self {
        let levels = [(0.01, "***"), (0.05, "**"), (0.1, "*")];
        Self::Number(number, Some(levels.into_iter().find(|level| p < level.0).map_or("", |level| level.1)))
    }

    pub fn probability(p: f64) -> Self {
        Self::number(if p < 0.0005 { "<0.001".into() } else { format!("{p:.3}") })
    }
}

/// Rounds the numbers of one table alike: to four decimals, or up to six if a standard error needs them.
#[derive(Clone, Copy)]
pub(crate) struct Rounding(usize);

impl Rounding {
    pub fn new(std_errors: impl IntoIterator<Item = f64>) -> Self {
        let decimals = std_errors
            .into_iter()
            .filter(|&error| (1e-5..f64::INFINITY).contains(&error))
            .map(|error| (1.0 - error.log10().floor()) as usize);
        Self(decimals.fold(4, usize::max))
    }

    /// `std_error` says which digits matter. Beyond the reach of the decimals, the notation is scientific.
    pub fn show(self, value: f64, std_error: f64) -> String {
        match value != 0.0 && (value.abs() >= 1e8 || (std_error > 0.0 && std_error < 1e-5)) {
            true => format!("{value:.*e}", ((value.abs() / std_error).log10() + 2.0).clamp(3.0, 12.0) as usize),
            false => format!("{value:.*}", self.0),
        }
    }
}
