//! Which threads do the work.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};

use rayon::prelude::*;

use crate::cache::lock;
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

/// The one parallel loop behind [`map`]. Rayon's iterators are compiled anew for each closure, at a cost that adds up
/// to a fifth of the build, so they are used directly only where an item is too little work for a dynamic call.
fn run_each(count: usize, task: &(dyn Fn(usize) + Sync)) {
    (0..count).into_par_iter().with_max_len(1).for_each(task);
}

/// `work` on each item, in parallel. The results are in the order of the items.
pub(crate) fn map<T: Send, U: Send>(items: impl IntoIterator<Item = T>, work: impl Fn(T) -> U + Sync) -> Vec<U> {
    let slots: Vec<Mutex<(Option<T>, Option<U>)>> =
        items.into_iter().map(|item| Mutex::new((Some(item), None))).collect();
    run_each(slots.len(), &|at| {
        let item = lock(&slots[at]).0.take();
        let result = item.map(&work);
        lock(&slots[at]).1 = result;
    });
    slots.iter().filter_map(|slot| lock(slot).1.take()).collect()
}

/// The same for work that can fail. The error is that of the first item to fail, and later items are skipped.
pub(crate) fn try_map<T: Send, U: Send>(
    items: impl IntoIterator<Item = T>,
    work: impl Fn(T) -> Result<U> + Sync,
) -> Result<Vec<U>> {
    let first_failure = AtomicUsize::new(usize::MAX);
    let attempt = |(at, item): (usize, T)| {
        let note_failure = |_: &Error| _ = first_failure.fetch_min(at, Ordering::Relaxed);
        (at < first_failure.load(Ordering::Relaxed)).then(|| work(item).inspect_err(note_failure))
    };
    map(items.into_iter().enumerate(), attempt).into_iter().flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_their_order_and_the_first_failure_is_the_error() {
        assert_eq!(map(0..500, |at| 2 * at), Vec::from_iter((0..1000).step_by(2)));
        let failing = |at: usize| if at % 100 == 37 { Err(Error::Input(at.to_string())) } else { Ok(at) };
        assert_eq!(try_map(0..500, failing), Err(Error::Input("37".into())));
        assert_eq!(try_map(0..37, failing), Ok(Vec::from_iter(0..37)));
    }
}
