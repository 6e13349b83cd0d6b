//! Waiting for the requests that the kernel sends without waiting for them itself.
//!
//! RELEASE, FORGET and the WRITEs of dirty pages may still be queued, or in the hands of a worker
//! that has not yet been scheduled, when the system call that caused them has long returned. A later
//! request that depends on them, such as a write into the space of a deleted file, waits here.

use std::fs;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::server::{BACKGROUND_REQUESTS, Server};
use crate::sys;

/// Neither the kernel's queue nor another thread's state can be waited on, so they are polled.
pub(super) const BETWEEN_LOOKS: Duration = Duration::from_micros(200);
/// A queue that never empties has still been served from end to end after this many requests, not
/// counting those for dirty pages: it holds one for each waiting caller, and a few in the background.
const LONGEST_QUEUE: u64 = 4096;

/// How far each worker has got, by its thread id.
#[derive(Default)]
pub(super) struct Workers(Mutex<FxHashMap<i32, Arc<Progress>>>);

/// Both counts rise at the start and the end of a request, so they are odd during one.
#[derive(Default)]
struct Progress {
    all: AtomicU64,
    /// Leaves out RELEASE and FORGET.
    unrelated: AtomicU64,
}

thread_local! {
    static OWN: std::cell::OnceCell<Arc<Progress>> = const { std::cell::OnceCell::new() };
}

impl Workers {
    /// Call this at the start and at the end of each request.
    pub fn step(&self, frees_files: bool) {
        let register = || self.0.lock().entry(nix::unistd::gettid().as_raw()).or_default().clone();
        OWN.with(|own| {
            let own = own.get_or_init(register);
            own.all.fetch_add(1, SeqCst);
            own.unrelated.fetch_add(u64::from(!frees_files), SeqCst);
        });
    }

    fn progress(&self, thread: i32) -> (u64, u64) {
        let progress = self.0.lock().get(&thread).cloned().unwrap_or_default();
        (progress.all.load(SeqCst), progress.unrelated.load(SeqCst))
    }

    /// Returns once each request that a worker had read is begun, or ended if it frees files.
    fn catch_up(&self) {
        let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
        for thread in threads.filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
            let (_, at_first) = self.progress(thread);
            loop {
                let (all, unrelated) = self.progress(thread);
                if unrelated % 2 == 1 || unrelated != at_first {
                    break;
                }
                // Between two requests, a worker sleeps only while it has none.
                if all % 2 == 0 && !is_awake_worker(thread) && self.progress(thread).0 == all {
                    break;
                }
                std::thread::sleep(BETWEEN_LOOKS);
            }
        }
    }
}

fn is_awake_worker(thread: i32) -> bool {
    let stat = fs::read_to_string(format!("/proc/self/task/{thread}/stat")).unwrap_or_default();
    stat.contains("(fuser-") && (stat.contains(") R ") || stat.contains(") D "))
}

impl Server {
    /// Returns once the workers have taken up all that the kernel has queued so far. Only for the pool.
    pub fn await_backlog(&self) {
        let (all_at_first, writes_at_first) = (self.counts.answered(), self.dirty_pages.writes());
        let has_turned_over = || {
            let writes = self.dirty_pages.writes() - writes_at_first;
            writes > BACKGROUND_REQUESTS.into()
                || self.counts.answered() - all_at_first >= LONGEST_QUEUE + writes
        };
        while sys::has_request(self.connection.as_fd(), Duration::ZERO)
            && sys::is_connected(self.connection.as_fd())
            && !has_turned_over()
        {
            std::thread::sleep(BETWEEN_LOOKS);
        }
        self.workers.catch_up();
    }

    /// Returns once every file that has lost its last name and its last user is freed. Only for the pool.
    pub fn await_freed_space(&self) {
        if self.volume.has_orphans() {
            // The kernel queues a file's FORGET only when its RELEASE has been answered.
            self.await_backlog();
            self.await_backlog();
            self.volume.await_reaping();
        }
    }
}
