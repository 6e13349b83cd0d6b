//! Adaptive polling.
//!
//! Waking a sleeping worker costs more than most requests do. So while small requests flow and a
//! core is spare, one worker polls and the others are parked, where the kernel does not wake them.
//! fuser retries a read that says EAGAIN, so polling is just `O_NONBLOCK` on the connection.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::{Condvar, Mutex};

use crate::error::Result;

const TICK: Duration = Duration::from_millis(1);
const REQUESTS_TO_START: u64 = 4;

pub(super) struct Pacer {
    connection: OwnedFd,
    polling: AtomicBool,
    requests: AtomicU64,
    /// Workers that are handling a request or are parked.
    away: AtomicIsize,
    workers: AtomicIsize,
    watcher_asleep: AtomicBool,
    lock: Mutex<()>,
    parked: Condvar,
    watcher: Condvar,
}

impl Pacer {
    pub fn start(connection: OwnedFd, enabled: bool) -> Result<Arc<Self>> {
        let pacer = Arc::new(Pacer {
            connection,
            polling: false.into(),
            requests: 0.into(),
            away: 0.into(),
            workers: 1.into(),
            watcher_asleep: false.into(),
            lock: Mutex::new(()),
            parked: Condvar::new(),
            watcher: Condvar::new(),
        });
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        if enabled && cores > 1 {
            let watched = pacer.clone();
            std::thread::Builder::new()
                .name("satchel-pacer".into())
                .spawn(move || watched.watch(cores))?;
        }
        Ok(pacer)
    }

    pub fn set_workers(&self, count: usize) {
        self.workers.store(count as isize, SeqCst);
    }

    pub fn begin_request(&self) {
        self.away.fetch_add(1, SeqCst);
        self.requests.fetch_add(1, SeqCst);
        if self.watcher_asleep.load(SeqCst) && self.watcher_asleep.swap(false, SeqCst) {
            let _guard = self.lock.lock();
            self.watcher.notify_one();
        }
    }

    /// `may_park` is false where more requests may be waiting in the worker's buffer.
    pub fn end_request(&self, may_park: bool) {
        if may_park && self.polling.load(SeqCst) && self.has_listener() {
            let mut guard = self.lock.lock();
            if self.polling.load(SeqCst) && self.has_listener() {
                self.parked.wait(&mut guard);
            }
        }
        self.away.fetch_sub(1, SeqCst);
    }

    fn has_listener(&self) -> bool {
        self.away.load(SeqCst) < self.workers.load(SeqCst)
    }

    /// Call this before blocking, so that another worker takes the requests meanwhile.
    pub fn hand_over(&self) {
        if self.polling.load(SeqCst) && !self.has_listener() {
            let _guard = self.lock.lock();
            self.parked.notify_one();
        }
    }

    fn set_polling(&self, polling: bool) {
        let _guard = self.lock.lock();
        if self.polling.swap(polling, SeqCst) != polling {
            let _ = fcntl(
                &self.connection,
                FcntlArg::F_SETFL(if polling { OFlag::O_NONBLOCK } else { OFlag::empty() }),
            );
            self.parked.notify_all();
        }
    }

    fn watch(&self, cores: usize) {
        let load = File::open("/proc/loadavg").ok();
        let mut seen = 0;
        loop {
            std::thread::sleep(TICK);
            let now = self.requests.load(SeqCst);
            let recent = now - std::mem::replace(&mut seen, now);
            let has_spare_core =
                load.as_ref().and_then(runnable_tasks).is_some_and(|tasks| tasks <= cores + 1);
            self.set_polling(recent >= REQUESTS_TO_START && has_spare_core);
            if recent == 0 {
                let mut guard = self.lock.lock();
                self.watcher_asleep.store(true, SeqCst);
                self.watcher.wait(&mut guard);
            }
        }
    }
}

fn runnable_tasks(load: &File) -> Option<usize> {
    let mut text = [0; 128];
    let len = load.read_at(&mut text, 0).ok()?;
    std::str::from_utf8(&text[..len]).ok()?.split(' ').nth(3)?.split('/').next()?.parse().ok()
}
