//! A file in memory, taken out of its archive if it came in one, and the files that belong with it.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::{ReadOptions, extension, optional, unread};
use crate::error::{Error, Result, fail};
use crate::memory;

/// The most that a compressed file may unpack to: 4 GiB.
pub(super) const MOST_UNPACKED: u64 = 1 << 32;
const GZIP_SIGNATURE: &[u8] = b"\x1f\x8b\x08";
pub(super) const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";

/// Which sheet, layer, variable or member of an archive is wanted.
#[derive(Clone, Copy)]
pub(super) struct Part<'a> {
    pub name: Option<&'a str>,
    /// The option that names it, for messages.
    pub option: &'static str,
}

impl<'a> Part<'a> {
    pub fn of_data(options: &'a ReadOptions) -> Self {
        Self { name: options.sheet.as_deref(), option: "--sheet" }
    }

    pub fn of_weights(options: &'a ReadOptions) -> Self {
        Self { name: options.matrix.as_deref(), option: "--matrix" }
    }

    /// The option under the name that suits a map or an archive.
    pub fn layer_option(&self) -> &'static str {
        if self.option == "--sheet" { "--layer" } else { self.option }
    }

    /// Whether a part of this name will do.
    pub fn allows(&self, name: &str) -> bool {
        self.name.is_none_or(|wanted| wanted.trim().to_lowercase() == name.trim().to_lowercase())
    }
}

pub(super) struct File<'a> {
    /// Within its archive, if it came in one.
    pub path: PathBuf,
    /// For messages.
    pub name: String,
    /// In lower case.
    pub extension: String,
    pub bytes: Vec<u8>,
    pub options: &'a ReadOptions,
    pub part: Part<'a>,
    /// The rest of its archive, by name. `None` for a file that was not packed.
    pub packed_with: Option<Vec<(String, Vec<u8>)>>,
}

impl<'a> File<'a> {
    /// The path `-` is standard input.
    pub fn read(path: &Path, options: &'a ReadOptions, part: Part<'a>) -> Result<Self> {
        let mut piped = Vec::new();
        let (name, read) = match path.as_os_str() == "-" {
            true => ("standard input".into(), std::io::stdin().read_to_end(&mut piped).map(|_| piped)),
            false => (path.display().to_string(), std::fs::read(path)),
        };
        let bytes = read.map_err(|cause| Error::Input(format!("cannot read {name}: {cause}")))?;
        let mut file =
            Self { path: path.into(), name, extension: extension(path), bytes, options, part, packed_with: None };
        unread::check(&file)?;
        if file.bytes.starts_with(GZIP_SIGNATURE) {
            file = optional!("archives", &file, super::archive::from_gzip)?;
        }
        // Workbooks and SciPy's matrices are zip archives too.
        if file.bytes.starts_with(ZIP_SIGNATURE) && !["xlsx", "xlsm", "xlsb", "ods", "npz"].contains(&&*file.extension)
        {
            let member: Option<Self> = optional!("archives", &file, super::archive::from_zip)?;
            file = member.unwrap_or(file);
        }
        unread::check(&file)?;
        if file.bytes.is_empty() {
            fail!(Input, "{} is empty", file.name);
        }
        Ok(file)
    }

    /// Another file, to be read with the same options.
    pub fn other(&self, path: PathBuf, name: String, bytes: Vec<u8>) -> Self {
        Self { extension: extension(&path), path, name, bytes, packed_with: None, ..*self }
    }

    /// The file of the same name with another extension, if there is one.
    pub fn beside(&self, extension: &str) -> Result<Option<Self>> {
        let path = self.path.with_extension(extension);
        if let Some(members) = &self.packed_with {
            let member = members.iter().find(|(name, _)| path.as_os_str().eq_ignore_ascii_case(name));
            return Ok(member.map(|(name, bytes)| self.other(path, name.clone(), bytes.clone())));
        }
        let spellings = [path, self.path.with_extension(extension.to_uppercase())];
        let Some(path) = spellings.into_iter().find(|path| path.exists()) else { return Ok(None) };
        let name = path.display().to_string();
        let bytes = std::fs::read(&path).map_err(|cause| Error::Input(format!("cannot read {name}: {cause}")))?;
        Ok(Some(self.other(path, name, bytes)))
    }

    /// Refuses compressed contents of this size, before they are unpacked.
    pub fn check_unpacked(&self, bytes: u64) -> Result<()> {
        if bytes > MOST_UNPACKED {
            fail!(Input, "{} unpacks to more than the limit of 4 GiB; save only the part that is needed", self.name);
        }
        memory::check(bytes, &format!("unpacking {}", self.name))
    }

    /// The error for a file that breaks the rules of its format.
    pub fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        let cause: String = cause.to_string().chars().take(200).collect();
        Error::Input(format!(
            "{} is damaged or not in the format that its name says ({cause}); save it again",
            self.name
        ))
    }
}
