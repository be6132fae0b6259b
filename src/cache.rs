//! Values computed on first use.
//!
//! No lock is held while a value is computed. The work uses the thread pool, where a waiting thread takes up other
//! tasks, and one of those may ask for the same value. Two threads may therefore both compute it; the first is kept.

use std::hash::Hash;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use rustc_hash::FxHashMap;

use crate::error::Result;

/// Locks a mutex whose contents stay valid even if another thread panicked.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) struct Lazy<T>(OnceLock<T>);

impl<T> Default for Lazy<T> {
    fn default() -> Self {
        Self(OnceLock::new())
    }
}

impl<T> Lazy<T> {
    pub fn get(&self, compute: impl FnOnce() -> T) -> &T {
        self.0.get().unwrap_or_else(|| {
            let value = compute();
            self.0.get_or_init(|| value)
        })
    }

    pub fn try_get(&self, compute: impl FnOnce() -> Result<T>) -> Result<&T> {
        match self.0.get() {
            Some(known) => Ok(known),
            None => compute().map(|value| self.0.get_or_init(|| value)),
        }
    }
}

pub(crate) struct Memo<K, V>(Mutex<FxHashMap<K, Arc<V>>>);

impl<K, V> Default for Memo<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Hash + Eq, V> Memo<K, V> {
    #[cfg(feature = "gpu")]
    pub fn has(&self, key: &K) -> bool {
        lock(&self.0).contains_key(key)
    }

    pub fn try_get(&self, key: K, compute: impl FnOnce() -> Result<V>) -> Result<Arc<V>> {
        if let Some(known) = lock(&self.0).get(&key) {
            return Ok(known.clone());
        }
        let value = Arc::new(compute()?);
        Ok(lock(&self.0).entry(key).or_insert(value).clone())
    }
}
