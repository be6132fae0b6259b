//! Reports of long work, for a caller that wants to show them.

use std::sync::Arc;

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

/// Passes progress to the caller's function, if there is one.
#[derive(Clone, Default)]
pub(crate) struct Reporter(Option<Arc<dyn Fn(Progress) + Send + Sync>>);

impl Reporter {
    pub fn new(listener: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(listener)))
    }

    pub fn report(&self, stage: &'static str, done: usize, total: usize) {
        if let Some(listener) = &self.0 {
            listener(Progress { stage, done, total });
        }
    }
}
