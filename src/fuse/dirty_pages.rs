//! Fetching what the kernel holds unwritten: stores through mappings, and with `-o writeback` all writes.
//!
//! `syncfs` on our own mount makes the kernel send them. That call waits beyond the reach of SIGKILL,
//! so a thread with a descriptor table of its own makes it. The connection is not in that table, so
//! it closes when the other threads are killed, and that ends the wait.

use std::fs::File;
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{Sender, channel};

use nix::sys::stat::{major, minor};

use super::backlog::BETWEEN_LOOKS;
use super::server::Server;
use crate::device::mount_table::MountEntry;
use crate::sys;

/// The kernel's counts of pages lag by up to this much.
const COUNTING_ERROR: u64 = 64 << 20;

type Task = Box<dyn FnOnce(&mut OwnMount) + Send>;

pub(super) struct DirtyPages {
    tasks: Sender<Task>,
    /// How many WRITEs have come from the kernel's cache.
    writes: AtomicU64,
    /// The bytes of those that a worker has begun, and has ended.
    begun: AtomicU64,
    ended: AtomicU64,
}

/// The state of the thread that calls `syncfs`. That thread has its own descriptor table, so it can
/// share no descriptor with other threads. It must not log, as the log is such a descriptor.
struct OwnMount {
    entry: Option<MountEntry>,
    held: Option<File>,
}

impl OwnMount {
    /// `None` if the mount is hidden, detached, closed to us, or was made by someone else.
    fn open(&self) -> Option<File> {
        if let Some(held) = &self.held {
            return held.try_clone().ok();
        }
        let entry = self.entry.as_ref()?;
        let open = |point: &Path| {
            let top =
                File::options().read(true).custom_flags(libc::O_DIRECTORY).open(point).ok()?;
            let device = top.metadata().ok()?.dev();
            (format!("{}:{}", major(device), minor(device)) == entry.device).then_some(top)
        };
        open(&entry.point).or_else(|| open(&entry.find_again()?.point))
    }
}

impl DirtyPages {
    pub fn start(entry: Option<MountEntry>) -> io::Result<Self> {
        let (tasks, queue) = channel::<Task>();
        std::thread::Builder::new().name("satchel-pages".into()).spawn(move || {
            let mut mount = OwnMount { entry, held: None };
            queue.into_iter().for_each(|task| task(&mut mount));
        })?;
        let pages = DirtyPages { tasks, writes: 0.into(), begun: 0.into(), ended: 0.into() };
        if let Some(Err(error)) = pages.ask(|_| sys::leave_descriptor_table()) {
            log::warn!("killing the daemon during a snapshot could leave it hanging: {error}");
        }
        Ok(pages)
    }

    fn ask<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut OwnMount) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = channel();
        self.tasks.send(Box::new(move |mount| _ = answer.send(task(mount)))).ok()?;
        answered.recv().ok()
    }

    pub fn writes(&self) -> u64 {
        self.writes.load(SeqCst)
    }

    pub fn begin_write(&self, data: &[u8]) {
        self.writes.fetch_add(1, SeqCst);
        self.begun.fetch_add(data.len() as u64, SeqCst);
    }

    /// Call this after the reply, which may let another WRITE into the queue.
    pub fn end_write(&self, data: &[u8]) {
        self.ended.fetch_add(data.len() as u64, SeqCst);
    }

    /// Keeps the mount within reach, and alive, after a lazy unmount.
    pub fn hold_mount(&self) {
        self.ask(|mount| mount.held = mount.open());
    }

    pub fn release_mount(&self) {
        let _ = self.tasks.send(Box::new(|mount| mount.held = None));
    }
}

impl Server {
    /// Returns once the volume has every page that was dirty at the call. Only for the pool.
    pub fn collect_dirty_pages(&self) {
        if self.open_files.writers() > 0 && !self.collect_through_mount() {
            // This reaches any mount, at the price of reaching all.
            self.collect_by(|_| {
                nix::unistd::sync();
                true
            });
        }
    }

    /// Like [`Server::collect_dirty_pages`], but gives up if the mount cannot be reached.
    pub fn collect_through_mount(&self) -> bool {
        self.collect_by(|mount| mount.open().map(nix::unistd::syncfs).is_some())
    }

    /// The newest kernels sync a FUSE mount only as they write in the background: they pass over
    /// files while the queue is long, and stop at an estimate of the dirty pages. So `sync` is repeated
    /// until it brings nothing or, as programs may go on writing, too little to have been cut short.
    /// Each round takes at least one whole file.
    fn collect_by(&self, sync: fn(&mut OwnMount) -> bool) -> bool {
        for round in 0..=self.open_files.writers() {
            let before = self.dirty_pages.writes();
            if self.dirty_pages.ask(sync) != Some(true) {
                return false;
            }
            self.await_cached_writes();
            let brought = self.dirty_pages.writes() - before;
            if brought == 0 || round > 0 && brought < congesting_requests() / 2 {
                break;
            }
        }
        true
    }

    /// On most kernels `syncfs` only queues the WRITEs, and each reply lets another into the queue.
    fn await_cached_writes(&self) {
        let DirtyPages { begun, ended, .. } = &self.dirty_pages;
        let mut enough = None;
        loop {
            let ended = ended.load(SeqCst);
            self.await_backlog();
            let begun = begun.load(SeqCst);
            // A program that goes on writing may never leave the queue empty.
            if begun == ended || ended >= *enough.get_or_insert_with(|| begun + bytes_under_way()) {
                return;
            }
            std::thread::sleep(BETWEEN_LOOKS);
        }
    }
}

/// The kernel passes over no file while fewer requests than this are queued: the threshold that it
/// grants a plain user. Root gets no less.
fn congesting_requests() -> u64 {
    let limit = |name| {
        let text = std::fs::read_to_string(format!("/sys/module/fuse/parameters/{name}"));
        text.ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
    };
    limit("max_user_congthresh").min(limit("max_user_bgreq"))
}

/// At least as much as the kernel is now writing to any file system.
fn bytes_under_way() -> u64 {
    let Ok(memory) = std::fs::read_to_string("/proc/meminfo") else { return 1 << 40 };
    let lines = memory.lines().filter(|line| line.starts_with("Writeback"));
    let kib: u64 =
        lines.filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum();
    kib * 1024 + COUNTING_ERROR
}
