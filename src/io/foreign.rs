//! Other crates' readers may panic on a damaged file. Here that becomes an error.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::File;
use crate::error::Result;

thread_local! {
    static GUARDED: Cell<bool> = const { Cell::new(false) };
}

/// Whether a panic on this thread will be reported as an error, so that a panic hook should stay silent.
#[cfg(feature = "cli")]
pub(crate) fn is_guarded() -> bool {
    GUARDED.get()
}

pub(super) fn guarded<'a, T>(file: &File<'a>, read: impl FnOnce(&File<'a>) -> Result<T>) -> Result<T> {
    let before = GUARDED.replace(true);
    let outcome = catch_unwind(AssertUnwindSafe(|| read(file)));
    GUARDED.set(before);
    outcome.unwrap_or_else(|_| Err(file.damaged("its parts do not fit together")))
}
