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

/// Stands before each note that follows the message of an error.
const NOTE: &str = "\nnote: ";

impl Error {
    /// Adds the notes that came before the failure, each on a line of its own: they often hold its cause.
    pub(crate) fn after<'a>(mut self, notes: impl IntoIterator<Item = &'a String>) -> Self {
        if let Self::Usage(message) | Self::Input(message) | Self::Estimation(message) | Self::Device(message) =
            &mut self
        {
            for note in notes {
                if !message.split(NOTE).any(|known| known == note) {
                    *message += &format!("{NOTE}{note}");
                }
            }
        }
        self
    }

    /// The message alone, and the notes that came before it.
    #[cfg(feature = "cli")]
    pub(crate) fn message_and_notes(&self) -> (String, Vec<String>) {
        let whole = self.to_string();
        let mut parts = whole.split(NOTE).map(str::to_owned);
        (parts.next().unwrap_or_default(), parts.collect())
    }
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
