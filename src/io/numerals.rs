//! Numbers as people write them: decimal commas and thousands separators.
//!
//! `1,200` and `23.517` are different numbers in London and in Berlin. A wrong choice is off by a factor of 1,000 and
//! shows in no error, so thousands are never inferred from one odd cell.

use crate::error::{Result, excerpt, fail};
use crate::table::{Column, FREE_FORM, is_missing, plain_number};
use crate::threads;

/// A number at the start of some bytes.
pub(super) struct Numeral {
    pub value: f64,
    pub length: usize,
    /// As written, or [`FREE_FORM`].
    pub decimals: u8,
}

/// The finite number at the start of `bytes`. Up to 15 digits, one division rounds it correctly.
#[inline]
pub(super) fn leading_number(bytes: &[u8]) -> Option<Numeral> {
    const POWERS: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
    let sign = usize::from(*bytes.first()? == b'-');
    let mut at = sign;
    let mut whole = 0i64;
    let mut digits = |at: &mut usize| {
        let start = *at;
        while let Some(digit @ b'0'..=b'9') = bytes.get(*at) {
            whole = whole.wrapping_mul(10).wrapping_add(i64::from(digit - b'0'));
            *at += 1;
        }
        *at - start
    };
    let before = digits(&mut at);
    let mut after = 0;
    if bytes.get(at) == Some(&b'.') {
        at += 1;
        after = digits(&mut at);
    }
    if !(1..POWERS.len()).contains(&(before + after)) || matches!(bytes.get(at), Some(b'e' | b'E')) {
        let (value, length): (f64, usize) = fast_float2::parse_partial(bytes).ok()?;
        return value.is_finite().then_some(Numeral { value, length, decimals: FREE_FORM });
    }
    let value = (1.0 - 2.0 * sign as f64) * whole as f64 / POWERS[after];
    Some(Numeral { value, length: at, decimals: after as u8 })
}

/// The mark before the decimals. The other one then groups thousands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Mark {
    Point,
    Comma,
}

impl Mark {
    /// The mark that `--decimal` gives.
    pub fn given(option: Option<char>) -> Result<Option<Self>> {
        match option {
            None => Ok(None),
            Some('.') => Ok(Some(Self::Point)),
            Some(',') => Ok(Some(Self::Comma)),
            Some(_) => fail!(Usage, "--decimal is either . or ,"),
        }
    }

    fn sign(self) -> char {
        if self == Self::Point { '.' } else { ',' }
    }

    fn other(self) -> Self {
        if self == Self::Point { Self::Comma } else { Self::Point }
    }

    /// Reads a number with this decimal mark, whose digits may be grouped in threes.
    pub fn read(self, cell: &str) -> Option<f64> {
        if cell.as_bytes().first().is_none_or(u8::is_ascii_alphabetic) {
            return None;
        } else if let Some(number) = plain_number(cell).filter(|_| self == Self::Point || !cell.contains('.')) {
            return Some(number);
        }
        let (sign, digits) = match cell.strip_prefix(['-', '\u{2212}']) {
            Some(digits) => ("-", digits),
            None => ("", cell.strip_prefix('+').unwrap_or(cell)),
        };
        if !digits.starts_with(|c: char| c.is_ascii_digit() || c == self.sign()) {
            return None;
        }
        let (whole, fraction) = digits.split_once(self.sign()).unwrap_or((digits, ""));
        let groups: Vec<&str> = whole.split([',', '.', ' ', '\'', '\u{2019}', '\u{a0}', '\u{202f}']).collect();
        if let [first, rest @ ..] = &groups[..]
            && !rest.is_empty()
        {
            let in_threes =
                rest.iter().all(|group| group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit()));
            if !in_threes || first.len() > 3 || first.starts_with('0') {
                return None;
            }
        }
        let point = if whole.len() < digits.len() { "." } else { "" };
        plain_number(format!("{sign}{}{point}{fraction}", groups.concat()))
    }
}

/// Whether a cell is a number under either mark.
pub(super) fn is_number(cell: &str) -> bool {
    Mark::Point.read(cell).or_else(|| Mark::Comma.read(cell)).is_some()
}

/// A number as text that cannot be taken for one with a thousands separator.
#[cfg(feature = "cli")]
pub(super) fn unmistakable(value: f64) -> String {
    let text = super::csv::number(Some(value));
    let three_decimals =
        text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3 && !decimals.contains('e'));
    if three_decimals && value.abs() >= 1.0 { text + "0" } else { text }
}

/// What the layout of a file suggests about its decimal mark.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Habit {
    /// Commas between the cells, or a format that is not text.
    Points,
    /// Semicolons between the cells, which spreadsheets write where the comma is the decimal mark.
    Commas,
    Unknown,
}

/// What some cells say about their decimal mark. Arrays are indexed by [`Mark`].
#[derive(Default)]
pub(super) struct Evidence {
    numbers: usize,
    words: usize,
    /// Numbers with no mark at all, other than 0.
    wholes: usize,
    /// Cells that are numbers only with this decimal mark, such as `0.25`.
    showing: [usize; 2],
    /// Whether one of those also groups its thousands with the other mark, such as `1,234.5`.
    grouping: [bool; 2],
    /// Cells that contain this mark and are numbers either way, such as `23.517`.
    open: [usize; 2],
    /// The first of those.
    example: Option<String>,
}

/// What the whole of a file says.
#[derive(Clone, Copy)]
struct Context {
    habit: Habit,
    /// The mark on which its columns of numbers agree.
    shown: Option<Mark>,
    /// Whether any cell at all looks as if it had a decimal comma.
    any_comma: bool,
}

impl Context {
    fn new(habit: Habit) -> Self {
        Self { habit, shown: None, any_comma: false }
    }

    fn of(columns: &[Evidence], habit: Habit) -> Self {
        let mut marks = columns.iter().filter_map(Evidence::settled_mark);
        let shown = marks.next().filter(|&first| marks.all(|mark| mark == first));
        Self { habit, shown, any_comma: columns.iter().any(|column| column.showing[Mark::Comma as usize] > 0) }
    }
}

enum Verdict {
    Sure(Mark),
    /// Worth a note.
    Likely(Mark),
    Doubt,
}

impl Evidence {
    pub fn of_cells<'a>(cells: impl Iterator<Item = &'a str>) -> Self {
        let mut found = Self::default();
        for cell in cells.filter(|cell| !is_missing(cell)) {
            let has = |mark: Mark| cell.contains(mark.sign());
            let mark = match (Mark::Point.read(cell), Mark::Comma.read(cell)) {
                (None, None) => {
                    found.words += 1;
                    continue;
                }
                (Some(number), Some(_)) if !has(Mark::Point) && !has(Mark::Comma) => {
                    found.wholes += usize::from(number != 0.0);
                    None
                }
                (Some(_), Some(_)) => {
                    found.open[usize::from(has(Mark::Comma))] += 1;
                    found.example.get_or_insert_with(|| cell.into());
                    None
                }
                (Some(_), None) => Some(Mark::Point),
                (None, Some(_)) => Some(Mark::Comma),
            };
            found.numbers += 1;
            if let Some(mark) = mark {
                found.showing[mark as usize] += 1;
                found.grouping[mark as usize] |= has(mark.other());
            }
        }
        found
    }

    /// Of the cells that were text in the file. A column that kept no text has points, whose decimals were counted.
    fn of(column: &Column) -> Self {
        if let Some(text) = &column.text {
            let unread = text.iter().zip(&column.numbers).filter(|(_, number)| number.is_nan());
            return Self::of_cells(unread.map(|(cell, _)| cell));
        }
        const POINT: usize = Mark::Point as usize;
        let mut found = Self::default();
        for (&number, &decimals) in column.numbers.iter().zip(&column.decimals) {
            found.numbers += 1;
            if decimals == 3 && (1.0..1000.0).contains(&number.abs()) {
                found.open[POINT] += 1;
                found.example.get_or_insert_with(|| format!("{number:.3}"));
            } else if decimals == 0 || (decimals == FREE_FORM && number.fract() == 0.0) {
                found.wholes += usize::from(number.abs() > 0.0);
            } else if found.showing[POINT] == 0 {
                found.showing[POINT] = 1;
            } else {
                // Two such cells settle it, so an ordinary column costs nothing here.
                return Self { numbers: 2, showing: [2, 0], ..Self::default() };
            }
        }
        found
    }

    /// The mark that more of the cells show.
    fn own_mark(&self) -> Option<Mark> {
        let [points, commas] = self.showing;
        (points + commas > 0).then_some(if commas > points { Mark::Comma } else { Mark::Point })
    }

    /// The mark, if this is a column of numbers that can speak for its file: not one of lists or of codes.
    fn settled_mark(&self) -> Option<Mark> {
        let mark = self.own_mark()?;
        let showing = self.showing[mark as usize];
        let usual = showing >= 2 && showing + self.open.iter().sum::<usize>() >= self.wholes;
        let clean = self.showing[mark.other() as usize] == 0 && 4 * self.words <= self.numbers;
        (clean && (usual || self.grouping[mark as usize])).then_some(mark)
    }

    fn verdict(&self, file: Context) -> Verdict {
        use {Habit::*, Mark::*, Verdict::*};
        let own = self.own_mark();
        let written = match self.open {
            [0, 0] => return Sure(own.or(file.shown).unwrap_or(Point)),
            [_, 0] => Some(Point),
            [0, _] => Some(Comma),
            _ => None,
        };
        // 850 beside 23.517, with nothing like 23.5, is how counts are grouped and not how decimals are rounded.
        let like_counts = self.wholes >= 2 && self.open.iter().sum::<usize>() >= 2;
        let confirms = |mark: Mark| file.shown == Some(mark) || (mark == Point && file.habit == Points);
        if let Some(own) = own {
            let as_decimals = written == Some(own) && (self.showing[own as usize] >= 2 || !like_counts);
            return if as_decimals || self.grouping[own as usize] || confirms(own) { Sure(own) } else { Doubt };
        }
        match (written, file.shown, file.habit) {
            (None, ..) => Doubt,
            (Some(Point), Some(Comma), _) => Likely(Comma),
            (Some(Point), Some(Point), Points) if like_counts => Likely(Point),
            (Some(Point), ..) if like_counts => Doubt,
            (Some(Point), Some(Point), _) | (Some(Point), None, Points) => Sure(Point),
            (Some(Point), None, Unknown) if !file.any_comma => Likely(Point),
            (Some(Comma), Some(Comma), _) => Sure(Comma),
            (Some(Comma), shown, Points) if like_counts || shown.is_some() => Sure(Point),
            (Some(Comma), Some(Point), _) | (Some(Comma), None, Points) => Likely(Point),
            _ => Doubt,
        }
    }

    fn doubt(&self) -> String {
        let cell = excerpt(self.example.as_deref().unwrap_or_default());
        format!(
            "{cell} could have decimals or thousands; say which mark is the decimal one with --decimal . or --decimal ,"
        )
    }

    fn note(&self, mark: Mark, place: &str) -> String {
        let cell = self.example.as_deref().unwrap_or_default();
        let value = mark.read(cell).unwrap_or_default();
        format!(
            "read {} in {place} as {value}; if that is wrong, give --decimal {}",
            excerpt(cell),
            mark.other().sign()
        )
    }

    /// The mark of a file of weights, and a note if it is not certain. `--decimal` describes the data, so it counts
    /// only where the weights do not speak for themselves.
    pub fn mark_of_weights(&self, habit: Habit, given: Option<Mark>, source: &str) -> Result<(Mark, Option<String>)> {
        match (self.verdict(Context::new(habit)), given) {
            (Verdict::Sure(mark), _) => Ok((mark, None)),
            (Verdict::Likely(mark), None) | (_, Some(mark)) => Ok((mark, Some(self.note(mark, source)))),
            (Verdict::Doubt, None) => fail!(Input, "in {source}, the weight {}", self.doubt()),
        }
    }
}

/// Fills in the numbers of the cells that are still text, and returns notes on what was assumed. A column whose mark
/// cannot be told is put in doubt, which matters only if it is used.
pub(super) fn interpret(columns: &mut [Column], given: Option<Mark>, habit: Habit, source: &str) -> Vec<String> {
    let evidence: Vec<Evidence> = threads::map(columns.iter(), Evidence::of);
    let file = Context::of(&evidence, habit);
    let read = |(column, found): (&mut Column, Evidence)| {
        let verdict = given.map_or_else(|| found.verdict(file), Verdict::Sure);
        let mark = match verdict {
            Verdict::Sure(mark) | Verdict::Likely(mark) => mark,
            Verdict::Doubt => {
                column.doubt = Some(found.doubt());
                Mark::Point
            }
        };
        if let Some(text) = &column.text {
            for (number, cell) in column.numbers.iter_mut().zip(text.iter()).filter(|(number, _)| number.is_nan()) {
                *number = mark.read(cell).unwrap_or(f64::NAN);
            }
        }
        matches!(verdict, Verdict::Likely(_)).then(|| found.note(mark, &format!("column {} of {source}", column.name)))
    };
    let notes: Vec<String> = threads::map(columns.iter_mut().zip(evidence), read).into_iter().flatten().collect();
    // The same choice is made for every such column, so one example serves.
    notes.into_iter().take(1).collect()
}

#[cfg(test)]
mod tests {
    proptest::proptest! {
        #![proptest_config(crate::maps::cases(2000))]

        #[test]
        fn the_quick_reader_rounds_like_the_standard_one(text in r"-?[0-9]{1,11}(\.[0-9]{0,9})?(e-?[0-9]{1,2})?") {
            let read = super::leading_number(format!("{text},1").as_bytes()).unwrap();
            assert_eq!((read.value, read.length), (text.parse().unwrap(), text.len()));
        }
    }
}
