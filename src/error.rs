//! The one error type. Each message is a sentence for the user: the cause, then the way out.

/// Why a request was refused or failed.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The options contradict each other or cannot be read, whatever the data.
    #[error("{0}")]
    Usage(String),
    /// A file, a table or a weights matrix is at fault.
    #[error("{0}")]
    Input(String),
    /// The model cannot be estimated on these data.
    #[error("{0}")]
    Estimation(String),
    /// A backend is missing or has failed.
    #[error("{0}")]
    Device(String),
    /// The caller asked for the work to stop.
    #[error("the work was interrupted")]
    Interrupted,
}

/// A result whose error is [`Error`].
pub type Result<T> = std::result::Result<T, Error>;

/// Returns early with an error of the given kind and a formatted message.
macro_rules! fail {
    ($kind:ident, $($message:tt)*) => { return Err($crate::error::Error::$kind(format!($($message)*))) };
}
pub(crate) use fail;

/// The first few items, and how many more there are.
pub(crate) fn listing<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 8;
    let mut items = items.into_iter();
    let shown = items.by_ref().take(SHOWN).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    match items.count() {
        0 => shown,
        more => format!("{shown} and {more} more"),
    }
}

/// `1 unit` or `2 units`.
pub(crate) fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Text from a file, cut short and without control characters, for use in a message.
pub(crate) fn excerpt(text: &str) -> String {
    const SHOWN: usize = 40;
    let shown: String = text.chars().take(SHOWN).map(|c| if c.is_control() { '?' } else { c }).collect();
    format!("'{shown}{}'", if text.chars().nth(SHOWN).is_some() { "..." } else { "" })
}
