//! Fitting a daemon into the limits on processes and memory, before it mounts anything.
//!
//! Those limits come from `ulimit`, control groups and the machine, and other processes count
//! against them. So the room is found by taking it for a moment.

use nix::errno::Errno;
use parking_lot::RwLock;

use super::{MountOptions, Visibility};
use crate::error::{Error, Result};
use crate::sys;

/// The volume's background threads, and those of `dirty_pages`, `blocking_pool` and `daemon`.
const OTHER_THREADS: usize = 5;
/// What `run` starts once it has mounted: the keeper and the command.
const JOB_PROCESSES: usize = 2;
/// The watcher and the follower.
const THREADS_TO_FOLLOW: usize = 2;
/// A stack, fuser's buffer for a request, and ours for a reply.
const WORKER_BYTES: u64 = 20 << 20;
/// The other threads' stacks, a whole journal to replay, and the tables of open files.
const OTHER_BYTES: u64 = 64 << 20;
const SMALLEST_CACHE: u64 = 1 << 20;

/// What the options ask for, or less.
pub(super) struct Budget {
    pub workers: usize,
    pub may_follow: bool,
    pub cache_bytes: u64,
}

impl Budget {
    /// Takes at most half of the room that is left after the bare needs. The other half is for the
    /// job's own processes, and for the daemon to grow in.
    pub fn within_limits(options: &MountOptions) -> Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = options.threads.unwrap_or(cores.clamp(4, 16));
        let further = workers - 1 + THREADS_TO_FOLLOW;

        let (needed, cache) = (OTHER_BYTES + WORKER_BYTES, options.settings.cache_bytes);
        let wanted = cache.saturating_add(further as u64 * WORKER_BYTES);
        let bytes = free_bytes(wanted.saturating_mul(2).saturating_add(needed));
        let bytes = bytes.checked_sub(needed).ok_or_else(too_little_memory)? / 2;
        let cache_bytes =
            if bytes < wanted { cache.min(SMALLEST_CACHE.max(bytes / 2)) } else { cache };

        let for_job = if options.visibility == Visibility::Stacked { 0 } else { JOB_PROCESSES };
        let needed = OTHER_THREADS + 1 + for_job;
        let threads = free_threads(needed + 2 * further);
        let threads = threads.checked_sub(needed).ok_or_else(too_few_threads)? / 2;

        let granted = threads.min((bytes.saturating_sub(cache_bytes) / WORKER_BYTES) as usize);
        let budget = Budget {
            workers: workers.min(1 + granted),
            may_follow: options.poll && granted >= further,
            cache_bytes,
        };
        if granted < further || cache_bytes < cache {
            log::info!(
                "the limits allow {} workers and {cache_bytes} bytes of cache",
                budget.workers
            );
        }
        Ok(budget)
    }
}

fn too_little_memory() -> Error {
    let mib = (OTHER_BYTES + WORKER_BYTES) >> 20;
    let reason =
        format!("a mount needs {mib} MiB of address space; raise `ulimit -v` or `ulimit -d`");
    Error::refused(Errno::ENOMEM, reason)
}

fn too_few_threads() -> Error {
    Error::refused(
        Errno::EAGAIN,
        "the limit on processes and threads is reached; end some, or raise `ulimit -u` or the job's limit",
    )
}

/// Puts the failure to start a thread or a process into words. Other errors pass.
pub(crate) fn explain_limit(error: impl Into<Error>) -> Error {
    match error.into() {
        Error::Io(error) if error.raw_os_error() == Some(libc::EAGAIN) => too_few_threads(),
        other => other,
    }
}

/// How much more memory could be mapped, up to `most`.
fn free_bytes(most: u64) -> u64 {
    if sys::can_map(most) {
        return most;
    }
    let (mut fits, mut too_much) = (0, most);
    while too_much - fits > 1 << 20 {
        let middle = fits.midpoint(too_much);
        *if sys::can_map(middle) { &mut fits } else { &mut too_much } = middle;
    }
    fits
}

/// How many more threads could be started, up to `most`.
fn free_threads(most: usize) -> usize {
    let gate = RwLock::new(());
    std::thread::scope(|scope| {
        let closed = gate.write();
        let start = |_| {
            let builder = std::thread::Builder::new().stack_size(32 << 10);
            builder.spawn_scoped(scope, || drop(gate.read())).ok()
        };
        let started: Vec<_> = (0..most).map_while(start).collect();
        drop(closed);
        started.into_iter().filter_map(|thread| thread.join().ok()).count()
    })
}
