//! How much memory is left. Linux grants more than it has and then kills the process, so large jobs ask first.

use std::path::Path;

use crate::error::{Result, fail};

/// Below this, asking would cost a small job more than it could save.
const WORTH_ASKING: u64 = 64 << 20;

/// Asks the processor to start loading an item that will soon be used. The position may be past the end.
#[inline(always)]
pub(crate) fn prefetch<T>(items: &[T], at: usize) {
    let address = items.as_ptr().wrapping_add(at).cast::<i8>();
    #[cfg(target_arch = "x86_64")]
    if let Some(sse) = pulp::core_arch::x86::Sse::try_new() {
        sse._mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    let _ = address;
}

/// The number that follows `label` at the start of a line. "unlimited" and "max" are none.
fn figure(path: impl AsRef<Path>, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(path).ok()?;
    text.lines().find_map(|line| line.strip_prefix(label))?.split_whitespace().next()?.parse().ok()
}

/// The limits of this process's control group and of those above it, as containers and batch systems set them.
fn group_limit() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let limit = |line: &str| {
        let (root, file, own) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", own] => ("/sys/fs/cgroup", "memory.max", own),
            [_, "memory", own] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", own),
            _ => return None,
        };
        let folders = Path::new(own.trim_start_matches('/')).ancestors();
        folders.filter_map(|folder| figure(Path::new(root).join(folder).join(file), "")).min()
    };
    groups.lines().filter_map(limit).min()
}

/// In bytes; `None` on a system that does not say.
fn available() -> Option<u64> {
    let kilobytes = |path: &str, label: &str| figure(path, label).map(|size| size.saturating_mul(1024));
    let swap = kilobytes("/proc/meminfo", "SwapFree:").unwrap_or(0);
    let free = kilobytes("/proc/meminfo", "MemAvailable:").map(|free| free + swap);
    let limits = ["Max address space", "Max data size"].map(|label| figure("/proc/self/limits", label));
    let in_use = kilobytes("/proc/self/status", "VmRSS:").unwrap_or(0);
    limits.into_iter().chain([group_limit()]).flatten().map(|limit| limit.saturating_sub(in_use)).chain(free).min()
}

/// Refuses a job that needs more bytes than are left.
pub(crate) fn check(bytes: u64, job: &str) -> Result<()> {
    let gigabytes = |bytes: u64| bytes as f64 / 1e9;
    match (bytes > WORTH_ASKING).then(available).flatten() {
        Some(left) if left < bytes => fail!(
            Input,
            "{job} needs about {:.1} GB of memory, and {:.1} GB are left; make it smaller, or give geolag more memory",
            gigabytes(bytes),
            gigabytes(left)
        ),
        _ => Ok(()),
    }
}
