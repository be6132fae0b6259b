//! Which threads do the work.

use crate::error::{Error, Result, fail};

const MOST_THREADS: usize = 4096;

/// Runs `work` on so many threads, or on the caller's pool.
pub(crate) fn with_threads<T: Send>(threads: Option<usize>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    match threads.filter(|&threads| rayon::current_thread_index().is_none() || threads != rayon::current_num_threads())
    {
        // Inside the pool, a parallel loop starts without waking another thread first.
        None => rayon::scope(|_| work()),
        Some(_) => on_new_pool(threads, work),
    }
}

/// Runs `work` on threads that end with it, by default one for each core. The global pool does not survive a fork,
/// which programs that embed geolag may do at any time.
pub(crate) fn on_new_pool<T: Send>(threads: Option<usize>, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    if threads.is_some_and(|threads| !(1..=MOST_THREADS).contains(&threads)) {
        fail!(Usage, "--threads is from 1 to {MOST_THREADS}");
    }
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0)).build();
    pool.map_err(|cause| Error::Usage(format!("cannot start the threads ({cause}); lower --threads")))?.install(work)
}
