//! Bytes to text: encodings and line endings.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::{File, ReadOptions};
use crate::error::{Result, fail};

/// The encoding that the user named.
pub(super) fn named_encoding(options: &ReadOptions) -> Result<Option<&'static Encoding>> {
    let Some(label) = &options.encoding else { return Ok(None) };
    match Encoding::for_label_no_replacement(label.as_bytes()) {
        None => fail!(Usage, "--encoding {label} is not known; try a name such as windows-1252 or shift_jis"),
        known => Ok(known),
    }
}

impl File<'_> {
    /// What `parse` makes of the text, and a note if its encoding had to be guessed. A failure keeps that note.
    pub(super) fn parse_text<T>(&self, parse: impl FnOnce(&str) -> Result<T>) -> Result<(T, Option<String>)> {
        let (text, note) = self.text()?;
        Ok((parse(&text).map_err(|error| error.after(&note))?, note))
    }

    /// The text, with `\n` or `\r\n` line ends, and a note if its encoding had to be guessed.
    pub fn text(&self) -> Result<(Cow<'_, str>, Option<String>)> {
        let bytes = &self.bytes[..];
        let source = &self.name;
        let named = named_encoding(self.options)?;
        let marked = Encoding::for_bom(bytes).or_else(|| unmarked_utf16(bytes).map(|encoding| (encoding, 0)));
        let (encoding, mark) = marked.unwrap_or((UTF_8, 0));
        let strictly =
            |encoding: &'static Encoding| encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
        let mut decoded = strictly(encoding);
        let mut note = None;
        if decoded.is_none() && marked.is_none() {
            // Text in a code page is almost never valid UTF-8 in places, so a file that mostly is has been damaged.
            if let Some(first) = bytes.utf8_chunks().next()
                && named.is_none()
                && is_mostly_utf8(bytes.utf8_chunks())
            {
                let line = first.valid().matches('\n').count() + 1;
                fail!(
                    Input,
                    "{source} is UTF-8 but for a stray byte in line {line}; remove it, or name another encoding with --encoding"
                );
            }
            decoded = strictly(named.unwrap_or(WINDOWS_1252));
            note = named.is_none().then(|| self.encoding_guessed());
        }
        let Some(mut text) = decoded.filter(|text| memchr::memchr(0, text.as_bytes()).is_none()) else {
            fail!(
                Input,
                "{source} is not text in a known encoding; save it as UTF-8, or name the encoding with --encoding"
            );
        };
        if memchr::memchr_iter(b'\r', text.as_bytes()).any(|at| text.as_bytes().get(at + 1) != Some(&b'\n')) {
            text = Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n"));
        }
        if text.ends_with('\x1a') {
            // The end-of-file mark of old DOS programs.
            text.to_mut().pop();
        }
        Ok((text, note))
    }

    /// The note for text that is not Unicode, in a code page that nothing names.
    pub(super) fn encoding_guessed(&self) -> String {
        format!("{} is not Unicode and was read as windows-1252; --encoding names another", self.name)
    }
}

/// Whether text has no faults as UTF-8, or fewer than it has sound characters beyond ASCII.
pub(super) fn is_mostly_utf8<'a>(chunks: impl Iterator<Item = std::str::Utf8Chunk<'a>>) -> bool {
    let mut sound = 0;
    let mut faults = 0;
    for chunk in chunks {
        sound += chunk.valid().chars().filter(|c| !c.is_ascii()).count();
        faults += chunk.invalid().len();
    }
    faults == 0 || sound > faults
}

/// UTF-16 without a byte order mark shows in the zero half of its ASCII characters.
fn unmarked_utf16(bytes: &[u8]) -> Option<&'static Encoding> {
    let start = &bytes[..bytes.len().min(200)];
    let mostly_zero =
        |offset: usize| start.iter().skip(offset).step_by(2).filter(|&&byte| byte == 0).count() * 4 > start.len();
    [(1, UTF_16LE), (0, UTF_16BE)].into_iter().find(|&(offset, _)| mostly_zero(offset)).map(|(_, encoding)| encoding)
}

/// Cuts text at line ends into pieces that threads can take.
pub(super) fn pieces(mut text: &str) -> Vec<&str> {
    const PIECE: usize = 1 << 18;
    let mut pieces = Vec::new();
    while !text.is_empty() {
        let beyond = text.as_bytes().get(PIECE..).and_then(|rest| memchr::memchr(b'\n', rest));
        let (piece, rest) = text.split_at(beyond.map_or(text.len(), |at| PIECE + at + 1));
        pieces.push(piece);
        text = rest;
    }
    pieces
}
