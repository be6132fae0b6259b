//! Data in memory: named columns of numbers or text.

use std::ops::Range;

use crate::error::{Result, excerpt, fail, listing};
use crate::ids::{EXACT_BELOW, Id, Ids, composed};
use crate::shapes::Shapes;

/// Named columns of equal length.
#[derive(Debug, Clone)]
pub struct Table {
    /// The file's name, for messages.
    pub(crate) source: String,
    pub(crate) columns: Vec<Column>,
    pub(crate) shapes: Option<Shapes>,
    pub(crate) notes: Vec<String>,
}

#[derive(Debug, Clone)]
pub(crate) struct Column {
    pub name: String,
    /// NaN where a cell is missing or is not a number.
    pub numbers: Vec<f64>,
    /// The cells as written, kept when the numbers do not say it all.
    pub text: Option<Texts>,
    /// Without `text`: the decimals with which each number was written, which tell the code 1.10 from 1.1.
    /// Empty if that is not known.
    pub decimals: Vec<u8>,
    /// Why the cells cannot be read as numbers without another option.
    pub doubt: Option<String>,
    /// Whether only an empty cell is a missing level, as in a source that has a missing value of its own.
    pub verbatim: bool,
    /// The levels in their declared order, if the source says that the column is a factor.
    pub categories: Option<Vec<String>>,
}

/// In place of a count of decimals, for a number with an exponent or with more digits than a double holds.
pub(crate) const FREE_FORM: u8 = u8::MAX;

/// Many short strings in one allocation.
#[derive(Debug, Clone, Default)]
pub(crate) struct Texts {
    joined: String,
    ends: Vec<usize>,
}

impl Texts {
    pub fn push(&mut self, text: &str) {
        self.joined.push_str(text);
        self.ends.push(self.joined.len());
    }

    pub fn get(&self, row: usize) -> &str {
        &self.joined[row.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[row]]
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.ends.len()).map(|row| self.get(row))
    }
}

impl<S: AsRef<str>> FromIterator<S> for Texts {
    fn from_iter<I: IntoIterator<Item = S>>(cells: I) -> Self {
        let mut texts = Self::default();
        cells.into_iter().for_each(|cell| texts.push(cell.as_ref().trim()));
        texts
    }
}

/// Whether a cell is one of the usual ways to write "no value".
pub(crate) fn is_missing(cell: &str) -> bool {
    // None is longer than four characters.
    const MARKS: [&str; 10] = ["", ".", "..", ":", "na", "n/a", "#n/a", "nan", "null", "<na>"];
    cell.len() <= 4 && MARKS.iter().any(|mark| cell.eq_ignore_ascii_case(mark))
}

/// A finite number written with a decimal point.
pub(crate) fn plain_number(cell: impl AsRef<[u8]>) -> Option<f64> {
    fast_float2::parse(cell).ok().filter(|number: &f64| number.is_finite())
}

impl Column {
    pub fn from_numbers(name: String, numbers: Vec<f64>) -> Self {
        Self { name, numbers, text: None, decimals: Vec::new(), doubt: None, verbatim: false, categories: None }
    }

    pub fn from_text(name: String, text: Texts) -> Self {
        let numbers = text.iter().map(|cell| plain_number(cell).unwrap_or(f64::NAN)).collect();
        Self { text: Some(text), ..Self::from_numbers(name, numbers) }
    }

    /// Text in which only an empty cell is a missing level.
    pub fn from_verbatim_text(name: String, text: Texts) -> Self {
        Self { verbatim: true, ..Self::from_text(name, text) }
    }

    /// The cell as the level of a factor, unless it is missing.
    pub fn level(&self, row: usize) -> Option<Id> {
        self.id(row).filter(|_| self.verbatim || !self.numbers[row].is_nan() || self.word(row).is_some())
    }

    /// The cell's text, if it is neither a number nor missing.
    pub fn word(&self, row: usize) -> Option<&str> {
        let cell = self.text.as_ref()?.get(row);
        (self.numbers[row].is_nan() && !is_missing(cell)).then_some(cell)
    }

    /// The cell as the user wrote it, or as near to that as is known.
    pub fn label(&self, row: usize) -> String {
        let number = self.numbers[row];
        match (&self.text, self.decimals.get(row)) {
            (Some(text), _) => text.get(row).to_owned(),
            (None, Some(&decimals)) if decimals != FREE_FORM && number.fract() != 0.0 => {
                format!("{number:.*}", decimals.into())
            }
            _ => number.to_string(),
        }
    }

    /// The width of the first id with a leading zero.
    pub fn zero_padding(&self) -> usize {
        let padded =
            |cell: &&str| cell.len() > 1 && cell.starts_with('0') && cell.bytes().all(|byte| byte.is_ascii_digit());
        self.text.iter().flat_map(Texts::iter).find(padded).map_or(0, str::len)
    }

    /// The cell as a key. `NA` is an id like any other in a column of text (it is Namibia).
    pub fn id(&self, row: usize) -> Option<Id> {
        let number = self.numbers[row];
        let is_whole = number as i64 as f64 == number && number.abs() < EXACT_BELOW;
        let Some(cell) = self.text.as_ref().map(|text| text.get(row)) else {
            return match is_whole {
                true => Some(Id::Whole(number as i64)),
                false => number.is_finite().then(|| Id::parse(&self.label(row))),
            };
        };
        if number.is_nan() || number.abs() >= EXACT_BELOW || cell.contains(['e', 'E']) {
            (!cell.is_empty()).then(|| Id::parse(cell))
        } else if is_whole {
            Some(Id::Whole(number as i64))
        } else if plain_number(cell).is_some() {
            Some(Id::parse(cell))
        } else {
            // The marks belong to the locale of the file, and the digits to the code: 1,10 is 1.10.
            let decimals = cell.bytes().rev().take_while(u8::is_ascii_digit).count();
            Some(Id::parse(&format!("{number:.*}", decimals.min(20))))
        }
    }

    /// Keeps only these rows.
    pub fn keep(&mut self, rows: Range<usize>) {
        self.numbers = self.numbers[rows.clone()].to_vec();
        self.decimals = self.decimals.get(rows.clone()).unwrap_or_default().to_vec();
        self.text = self.text.as_ref().map(|text| rows.map(|row| text.get(row)).collect());
    }
}

impl Default for Table {
    fn default() -> Self {
        Self { source: "the data".into(), columns: Vec::new(), shapes: None, notes: Vec::new() }
    }
}

impl Table {
    /// A table without columns.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a column of numbers, in which NaN marks a missing value.
    pub fn with_numbers(self, name: impl Into<String>, values: impl IntoIterator<Item = f64>) -> Result<Self> {
        self.with(Column::from_numbers(name.into(), values.into_iter().collect()))
    }

    /// Adds a column of text, in which an empty string marks a missing value.
    pub fn with_text(self, name: impl Into<String>, values: impl IntoIterator<Item: AsRef<str>>) -> Result<Self> {
        self.with(Column::from_verbatim_text(name.into(), values.into_iter().collect()))
    }

    pub(crate) fn with(mut self, column: Column) -> Result<Self> {
        self.add(column).map(|()| self)
    }

    pub(crate) fn add(&mut self, column: Column) -> Result<()> {
        if !self.columns.is_empty() && column.numbers.len() != self.rows() {
            fail!(
                Input,
                "column {} has {} rows, but the others have {}",
                column.name,
                column.numbers.len(),
                self.rows()
            );
        }
        self.columns.push(column);
        Ok(())
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, |column| column.numbers.len())
    }

    /// The distinct ids of a column, in order of appearance; the first row of each; and the unit of each row.
    /// Without a column each row is a unit.
    pub(crate) fn units(&self, id: Option<&str>, loosely: bool) -> Result<(Option<Ids>, Vec<u32>, Vec<u32>)> {
        let count = self.rows() as u32;
        let source = &self.source;
        if count == 0 {
            fail!(Input, "{source} has no rows");
        }
        let Some(name) = id else { return Ok((None, (0..count).collect(), (0..count).collect())) };
        let column = self.column(name)?;
        let mut seen = Ids::default();
        let mut first_rows = Vec::new();
        let mut of_row = Vec::with_capacity(self.rows());
        for row in 0..count {
            let Some(id) = column.id(row as usize) else {
                fail!(Input, "row {} of {source} has no id in column {name}; fill it in or remove the row", row + 1);
            };
            of_row.push(seen.insert(if loosely { id.loosely() } else { id }));
            if seen.len() > first_rows.len() {
                first_rows.push(row);
            }
        }
        Ok((Some(seen), first_rows, of_row))
    }

    /// The column of that name or, failing that, of that name in another letter case.
    pub(crate) fn column(&self, name: &str) -> Result<&Column> {
        let wanted = composed(name);
        let lower = wanted.to_lowercase();
        let mut found: Vec<_> = self.columns.iter().filter(|column| composed(&column.name) == wanted).collect();
        if found.is_empty() {
            found = self.columns.iter().filter(|column| composed(&column.name).to_lowercase() == lower).collect();
        }
        match found[..] {
            [column] => return Ok(column),
            [] => {}
            _ => fail!(Input, "{} has {} columns named {name}; rename all but one", self.source, found.len()),
        }
        let likeness = |column: &&Column| strsim::jaro_winkler(&column.name.to_lowercase(), &lower);
        match self.columns.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).filter(|c| likeness(c) > 0.8) {
            Some(near) => fail!(Input, "{} has no column '{name}'; did you mean {}?", self.source, excerpt(&near.name)),
            None => {
                let names = listing(self.columns.iter().map(|column| excerpt(&column.name)));
                fail!(Input, "{} has no column '{name}'; its columns are {names}", self.source)
            }
        }
    }
}
