//! The encoding of the text in a dBase table.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use yore::code_pages as dos;

use crate::error::Result;
use crate::io::{File, text};

pub(super) enum CodePage {
    Web(&'static Encoding),
    /// The web's encodings leave out most of those of DOS.
    Dos(&'static dyn yore::CodePage),
}

impl CodePage {
    /// In this order: the one named, that of the .cpg file, UTF-8 if the text is that, that of the header's language
    /// byte, and a guess with a note. Text in a code page is almost never valid UTF-8, and the byte is often stale.
    pub fn choose<'a>(
        file: &File<'_>,
        page_file: Option<File<'_>>,
        language: u8,
        texts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<(Self, Option<String>)> {
        let named = text::named_encoding(file.options)?.map(Self::Web);
        let beside = page_file.and_then(|page| Self::from_name(&String::from_utf8_lossy(&page.bytes)));
        // The width of a field may cut its last character, so a few faults among sound characters are allowed.
        let unicode = text::is_mostly_utf8(texts.flat_map(<[u8]>::utf8_chunks));
        // Decoding would turn every accented letter into the same sign, and so merge different names.
        let beside = beside.filter(|page| unicode || !matches!(page, Self::Web(encoding) if *encoding == UTF_8));
        let unicode = unicode.then_some(Self::Web(UTF_8));
        Ok(match named.or(beside).or(unicode).or_else(|| Self::from_language(language)) {
            Some(page) => (page, None),
            None => (Self::Web(WINDOWS_1252), Some(file.encoding_guessed())),
        })
    }

    /// `UTF-8`, `936`, `ANSI 1252`, `CP850`, or ArcGIS's `88591` for ISO 8859-1.
    fn from_name(name: &str) -> Option<Self> {
        let name = name.trim_start_matches('\u{feff}').trim();
        let by_label = |label: &str| Encoding::for_label_no_replacement(label.as_bytes()).map(Self::Web);
        let number = name.trim_start_matches(|c: char| !c.is_ascii_digit());
        by_label(name).or_else(|| match number.strip_prefix("8859") {
            Some(part) => by_label(&format!("iso-8859-{}", part.trim_start_matches(['-', '_']))),
            None => Self::from_number(number.parse().ok()?),
        })
    }

    fn from_number(number: u16) -> Option<Self> {
        Some(Self::Dos(match number {
            437 => &dos::CP437,
            737 => &dos::CP737,
            850 => &dos::CP850,
            852 => &dos::CP852,
            857 => &dos::CP857,
            860 => &dos::CP860,
            861 => &dos::CP861,
            863 => &dos::CP863,
            865 => &dos::CP865,
            _ => return codepage::to_encoding_no_replacement(number).map(Self::Web),
        }))
    }

    /// dBase's language drivers. 0x57 means whatever the computer that wrote it had, so it names none.
    fn from_language(driver: u8) -> Option<Self> {
        Self::from_number(match driver {
            0x01 | 0x09 | 0x0b | 0x0d | 0x0f | 0x11 | 0x15 | 0x18 | 0x19 | 0x1b => 437,
            0x02 | 0x0a | 0x0e | 0x10 | 0x12 | 0x14 | 0x16 | 0x1a | 0x1d | 0x25 | 0x37 => 850,
            0x03 | 0x58 | 0x59 => 1252,
            0x04 => 10_000,
            0x08 | 0x17 | 0x66 => 865,
            0x13 | 0x7b => 932,
            0x1c | 0x6c => 863,
            0x1f | 0x22 | 0x23 | 0x40 | 0x64 | 0x87 => 852,
            0x24 => 860,
            0x26 | 0x65 => 866,
            0x4d | 0x7a => 936,
            0x4e | 0x79 => 949,
            0x4f | 0x78 => 950,
            0x50 | 0x7c => 874,
            0x67 => 861,
            0x6a | 0x86 => 737,
            0x6b | 0x88 => 857,
            0x7d => 1255,
            0x7e => 1256,
            0xc8 => 1250,
            0xc9 => 1251,
            0xca => 1254,
            0xcb => 1253,
            0xcc => 1257,
            _ => return None,
        })
    }

    pub fn decode<'a>(&self, bytes: &'a [u8]) -> Cow<'a, str> {
        match self {
            Self::Web(encoding) => encoding.decode_without_bom_handling(bytes).0,
            Self::Dos(page) => page.decode_lossy(bytes),
        }
    }
}
