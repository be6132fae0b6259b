//! Ids of units. Ids that are numbers match as numbers: `1001`, `01001` and `1001.0` are one id.

use rustc_hash::FxHashMap;

/// An id in the form in which it is compared.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum Id {
    Whole(i64),
    Text(Box<str>),
}

impl Id {
    pub fn parse(text: &str) -> Self {
        let text = text.trim();
        if let Ok(whole) = text.trim_end_matches(".0").parse() {
            return Self::Whole(whole);
        }
        match text.parse::<f64>() {
            // Beyond 2^53 different ids would round to one number.
            Ok(number) if number.abs() < 9e15 => Self::from_number(number),
            _ => Self::Text(text.into()),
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
