//! What the formats of words between white space share: the header, the ids and the decimal mark.

use crate::error::{Result, excerpt, fail};
use crate::ids::Id;
use crate::io::numerals::{Evidence, Habit, Mark};
use crate::io::text;
use crate::threads;

/// The number of units that the first line announces (`N`, or `0 N LAYER COLUMN`), the column if it names one, and
/// the text after that line. Some programs write 1 for that 0.
pub(super) fn header<'a>(text: &'a str, source: &str) -> Result<(usize, Option<String>, &'a str)> {
    let text = text.trim_start();
    let (line, body) = text.split_once('\n').unwrap_or((text, ""));
    let words: Vec<&str> = line.split_whitespace().collect();
    let count = match words[..] {
        [count] | ["0", count, ..] | ["1", count, _, _, ..] => count.parse::<u32>().ok(),
        _ => None,
    };
    match count {
        Some(count @ 1..) => {
            Ok((count as usize, words.last().filter(|_| words.len() > 3).map(|&name| name.into()), body))
        }
        _ => fail!(
            Input,
            "{source} starts with {}, not with the number of units or with '0 N LAYER ID'",
            excerpt(line.trim())
        ),
    }
}

/// The decimal mark of the `weights` of a text, and a note if it is not certain. Programs write these formats, so
/// points are decimal ones unless there are commas too.
pub(super) fn decimal_mark<'a>(
    text: &str,
    weights: impl Iterator<Item = &'a str>,
    given: Option<Mark>,
    source: &str,
) -> Result<(Mark, Option<String>)> {
    let weights: Vec<&str> =
        if text.contains(',') { weights.filter(|&word| word != "0").collect() } else { Vec::new() };
    if weights.iter().any(|word| word.contains(',')) {
        Evidence::of_cells(weights.into_iter()).mark_of_weights(Habit::Unknown, given, source)
    } else {
        Ok((Mark::Point, None))
    }
}

/// The words of a text, each read as an id.
pub(super) struct Words {
    /// A small whole number that is not negative, or else the complement of a position in `others`.
    codes: Vec<i32>,
    others: Vec<Id>,
}

impl Words {
    pub fn read(text: &str, source: &str) -> Result<Self> {
        let parts: Vec<Self> = threads::map(text::pieces(text), Self::scan);
        if parts.iter().map(Self::len).sum::<usize>() > i32::MAX as usize {
            fail!(Input, "{source} has more than {} words; use fewer links", i32::MAX);
        }
        let mut all = Self { codes: Vec::with_capacity(parts.iter().map(Self::len).sum()), others: Vec::new() };
        for part in parts {
            let before = all.others.len() as i32;
            all.codes.extend(part.codes.iter().map(|&code| if code < 0 { code - before } else { code }));
            all.others.extend(part.others);
        }
        Ok(all)
    }

    fn push_other(&mut self, id: Id) {
        self.codes.push(!(self.others.len() as i32));
        self.others.push(id);
    }

    fn scan(piece: &str) -> Self {
        let mut words = Self { codes: Vec::with_capacity(piece.len() / 4), others: Vec::new() };
        let bytes = piece.as_bytes();
        let mut at = 0;
        while at < bytes.len() {
            let start = at;
            let mut whole = 0i64;
            while let Some(digit @ b'0'..=b'9') = bytes.get(at) {
                whole = whole.wrapping_mul(10).wrapping_add(i64::from(digit - b'0'));
                at += 1;
            }
            if at - start > 18 || bytes.get(at).is_some_and(|byte| !byte.is_ascii_whitespace()) {
                at += bytes[at..].iter().take_while(|byte| !byte.is_ascii_whitespace()).count();
                piece[start..at].split_whitespace().for_each(|word| words.push_other(Id::parse(word)));
            } else if whole > i32::MAX.into() {
                words.push_other(Id::Whole(whole));
            } else if at > start {
                words.codes.push(whole as i32);
            }
            at += 1;
        }
        words
    }

    pub fn len(&self) -> usize {
        self.codes.len()
    }

    #[inline]
    pub fn id(&self, at: usize) -> Id {
        match self.codes[at] {
            code @ 0.. => Id::Whole(code.into()),
            code => self.others[!code as usize].clone(),
        }
    }
}
