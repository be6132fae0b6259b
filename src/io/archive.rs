//! Zip archives, with a limit on what they unpack to.

use std::io::{Cursor, Read, Write};

use super::{File, MOST_UNPACKED};
use crate::error::{Result, fail};

/// Unpacks each entry into the writer that `open` makes for it, and returns the names and the writers.
pub(super) fn unpack<W: Write>(file: &File<'_>, open: impl Fn() -> W) -> Result<Vec<(String, W)>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(&file.bytes)).map_err(|cause| file.damaged(cause))?;
    let declared =
        (0..archive.len()).filter_map(|at| Some(archive.by_index_raw(at).ok()?.size())).fold(0, u64::saturating_add);
    if declared > MOST_UNPACKED {
        fail!(
            Input,
            "{} unpacks to {declared} bytes and the limit is {MOST_UNPACKED}; save only the part that is needed",
            file.name
        );
    }
    let entries = 0..archive.len();
    let unpacked = |at: usize| {
        let entry = archive.by_index(at).map_err(|cause| file.damaged(cause))?;
        let (name, size, mut out) = (String::from_utf8_lossy(entry.name_raw()).into_owned(), entry.size(), open());
        match std::io::copy(&mut entry.take(size.saturating_add(1)), &mut out) {
            Ok(written) if written == size => Ok((name, out)),
            Ok(_) => Err(file.damaged("an entry is not of the size that it declares")),
            Err(cause) => Err(file.damaged(cause)),
        }
    };
    entries.map(unpacked).collect()
}
