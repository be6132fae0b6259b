//! Reports of long work, for a caller that wants to show them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::error::{Error, Result};

/// How far one stage of a computation has come.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Progress {
    /// What is being done, in a few words.
    pub stage: &'static str,
    /// Pieces of the stage that are finished.
    pub done: usize,
    /// Pieces in all.
    pub total: usize,
}

/// Passes progress to the caller's function, and the caller's wish to stop back to the work.
#[derive(Clone, Default)]
pub(crate) struct Reporter {
    listener: Option<Arc<dyn Fn(Progress) + Send + Sync>>,
    stop: Option<Arc<AtomicBool>>,
}

impl Reporter {
    pub fn heard_by(self, listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { listener: Some(Arc::new(listener)), ..self }
    }

    pub fn stopped_by(self, flag: Arc<AtomicBool>) -> Self {
        Self { stop: Some(flag), ..self }
    }

    pub fn report(&self, stage: &'static str, done: usize, total: usize) -> Result<()> {
        self.listener.iter().for_each(|listener| listener(Progress { stage, done, total }));
        if self.stop.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed)) {
            Err(Error::Interrupted)
        } else {
            Ok(())
        }
    }
}
