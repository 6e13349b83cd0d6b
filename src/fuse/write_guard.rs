//! Making `write(2)` fail, although the kernel caches writes and never asks whether it may.
//!
//! The first write after a file's attributes were refreshed asks whether the file has capabilities.
//! If it has, the kernel removes them and sends an empty SETATTR, and an error from either fails
//! the write before it touches the cache. So a file claims to have capabilities
//!
//! - if it is immutable or in a snapshot: then the removal fails;
//! - to a process that goes on writing while its data is being refused. Otherwise a program that
//!   writes until the disk is full would never stop.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::caller::Caller;
use crate::format::{Inode, InodeFlags, InodeNo};

/// A writer that lost less than this learns of it from `fsync` or `close`, and may well try again.
const TOLERATED_LOSS: u64 = 4 << 20;
const MOST_FAILING_FILES: usize = 1024;

#[derive(Default)]
pub(super) struct WriteGuard {
    /// Spares the common paths the lock.
    has_failures: AtomicBool,
    failing: Mutex<FxHashMap<InodeNo, Failing>>,
    dropped_capabilities: Mutex<Option<(InodeNo, u32)>>,
}

struct Failing {
    errno: Errno,
    /// The last process to write after a failure, and the bytes refused since it first did.
    writer: Option<u32>,
    lost: u64,
    /// That process has been told that there are capabilities.
    tripped: bool,
}

impl WriteGuard {
    pub fn note_refused(&self, file: InodeNo, bytes: usize, errno: i32) {
        let mut failing = self.failing.lock();
        if failing.len() >= MOST_FAILING_FILES {
            failing.clear();
        }
        failing
            .entry(file)
            .or_insert(Failing {
                errno: Errno::from_raw(errno),
                writer: None,
                lost: 0,
                tripped: false,
            })
            .lost += bytes as u64;
        self.has_failures.store(true, Relaxed);
    }

    pub fn note_written(&self, file: InodeNo) {
        if self.has_failures.load(Relaxed) {
            let mut failing = self.failing.lock();
            failing.remove(&file);
            self.has_failures.store(!failing.is_empty(), Relaxed);
        }
    }

    /// Answers the kernel's question about capabilities.
    pub fn wants_to_stop_writes(&self, file: &Inode, caller: Caller) -> bool {
        if file.flags.intersects(InodeFlags::IMMUTABLE | InodeFlags::FROZEN) {
            return true;
        }
        let Some(mut all) = self.has_failures.load(Relaxed).then(|| self.failing.lock()) else {
            return false;
        };
        let Some(failing) = all.get_mut(&file.number) else { return false };
        if failing.writer.replace(caller.pid) != Some(caller.pid) {
            failing.lost = 0;
        }
        failing.tripped = failing.lost >= TOLERATED_LOSS;
        failing.tripped
    }

    pub fn is_tripped(&self, file: InodeNo, caller: Caller) -> bool {
        self.has_failures.load(Relaxed)
            && self
                .failing
                .lock()
                .get(&file)
                .is_some_and(|failing| failing.tripped && failing.writer == Some(caller.pid))
    }

    /// The error for the SETATTR that follows a claim. It is given once.
    pub fn take_failure(&self, file: InodeNo, caller: Caller) -> Option<Errno> {
        self.is_tripped(file, caller)
            .then(|| self.failing.lock().remove(&file))
            .flatten()
            .map(|failing| failing.errno)
    }

    pub fn note_dropped_capabilities(&self, file: InodeNo, caller: Caller) {
        *self.dropped_capabilities.lock() = Some((file, caller.pid));
    }

    pub fn just_dropped_capabilities(&self, file: InodeNo, caller: Caller) -> bool {
        self.dropped_capabilities.lock().take_if(|last| *last == (file, caller.pid)).is_some()
    }
}
