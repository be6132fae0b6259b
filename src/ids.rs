//! Ids of units, and levels of factors. Whole numbers match as numbers, however long: `1001`, `01001` and `1001.0` are
//! one id. All others match as written, in Unicode's composed form: `1.1` is not `1.10`.

use std::borrow::Cow;
use std::cmp::Ordering;

use rustc_hash::FxHashMap;
use unicode_normalization::UnicodeNormalization;

/// From about here on, a double no longer tells one whole number from the next.
pub(crate) const EXACT_BELOW: f64 = 9e15;

/// An id in the form in which it is compared.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Id {
    Whole(i64),
    /// Anything else, including the digits of a whole number beyond 64 bits.
    Text(Box<str>),
}

/// Text in Unicode's form NFC, in which an accented letter is one character wherever it can be.
pub(crate) fn composed(text: &str) -> Cow<'_, str> {
    if text.is_ascii() { text.into() } else { text.nfc().collect::<String>().into() }
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

impl Id {
    pub fn parse(text: &str) -> Self {
        let text = text.trim();
        if let Ok(whole) = text.parse() {
            return Self::Whole(whole);
        }
        let before_zeros = match text.split_once('.') {
            Some((whole, decimals)) if decimals.bytes().all(|digit| digit == b'0') => whole,
            _ => text,
        };
        if let Ok(whole) = before_zeros.parse() {
            return Self::Whole(whole);
        } else if is_digits(before_zeros) {
            return Self::Text(before_zeros.trim_start_matches('0').into());
        }
        // Programs write 100000 as 1e+05 or 1.0e5, whereas 12E3 is somebody's code.
        let scientific = text.contains(['e', 'E']) && text.contains(['.', '+', '-']);
        match scientific.then(|| text.parse::<f64>()) {
            Some(Ok(number)) if number.abs() < EXACT_BELOW => Self::from_number(number),
            _ => Self::Text(composed(text).into()),
        }
    }

    pub fn is_whole(&self) -> bool {
        matches!(self, Self::Whole(_))
    }

    /// Without regard to letter case, or to the `_` and `.` that other programs write for a space.
    pub fn loosely(&self) -> Self {
        match self {
            Self::Text(text) => {
                Self::Text(text.to_lowercase().replace(|c: char| c.is_whitespace() || c == '.', "_").into())
            }
            whole => whole.clone(),
        }
    }

    pub fn from_number(number: f64) -> Self {
        let whole = number as i64;
        if whole as f64 == number { Self::Whole(whole) } else { Self::Text(number.to_string().into()) }
    }
}

/// Whole numbers by size, and then text.
impl Ord for Id {
    fn cmp(&self, other: &Self) -> Ordering {
        let digits = |text: &str| if is_digits(text) { text.len() } else { usize::MAX };
        match (self, other) {
            (Self::Whole(left), Self::Whole(right)) => left.cmp(right),
            (Self::Whole(_), Self::Text(_)) => Ordering::Less,
            (Self::Text(_), Self::Whole(_)) => Ordering::Greater,
            (Self::Text(left), Self::Text(right)) => digits(left).cmp(&digits(right)).then_with(|| left.cmp(right)),
        }
    }
}

impl PartialOrd for Id {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl std::fmt::Display for Id {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Whole(whole) => whole.fmt(out),
            Self::Text(text) => text.fmt(out),
        }
    }
}

/// Distinct ids, numbered in the order in which they were added.
#[derive(Debug, Clone, Default)]
pub(crate) struct Ids {
    list: Vec<Id>,
    /// Positions of small whole ids, which most maps have: a table is several times faster than hashing.
    small: Vec<u32>,
    other: FxHashMap<Id, u32>,
}

const SMALL_IDS: std::ops::Range<i64> = 0..1 << 23;
const ABSENT: u32 = u32::MAX;

impl Ids {
    pub fn len(&self) -> usize {
        self.list.len()
    }

    pub fn get(&self, position: usize) -> &Id {
        &self.list[position]
    }

    pub fn iter(&self) -> impl Iterator<Item = &Id> {
        self.list.iter()
    }

    #[inline]
    pub fn position(&self, id: &Id) -> Option<u32> {
        match id {
            Id::Whole(whole) if SMALL_IDS.contains(whole) => {
                self.small.get(*whole as usize).copied().filter(|&position| position != ABSENT)
            }
            _ => self.other.get(id).copied(),
        }
    }

    /// The position of `id`, which is added if it is new.
    pub fn insert(&mut self, id: Id) -> u32 {
        if let Some(position) = self.position(&id) {
            return position;
        }
        let position = self.list.len() as u32;
        match id {
            Id::Whole(whole) if SMALL_IDS.contains(&whole) => {
                self.small.resize(self.small.len().max(whole as usize + 1), ABSENT);
                self.small[whole as usize] = position;
            }
            _ => drop(self.other.insert(id.clone(), position)),
        }
        self.list.push(id);
        position
    }
}

impl FromIterator<Id> for Ids {
    fn from_iter<I: IntoIterator<Item = Id>>(ids: I) -> Self {
        let mut all = Self::default();
        for id in ids {
            all.insert(id);
        }
        all
    }
}
