//! The background thread: flushes on a timer, checkpoints before writers must, and trims.
//!
//! Once a quiet volume is tidy, it sleeps until the next commit.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Disk;
use crate::error::Result;
use crate::format::record::MAX_UNFLUSHED_BLOCKS;
use crate::store::Store;

const TRIM_INTERVAL: Duration = Duration::from_secs(1);
/// A volume counts as quiet after this many trim intervals without a commit.
const QUIET_ROUNDS: u32 = 2;

#[derive(Default)]
pub(super) struct Alarm {
    /// The thread is not in a round of work, and needs a ring for the next commit.
    asleep: AtomicBool,
    rung: AtomicBool,
    stopping: AtomicBool,
    lock: Mutex<()>,
    bell: Condvar,
}

fn wants_flush(store: &Store) -> bool {
    store.unflushed_data_blocks() > MAX_UNFLUSHED_BLOCKS / 4
}

impl Alarm {
    pub fn after_commit(&self, store: &Store) {
        if !self.rung.load(SeqCst)
            && (self.asleep.load(SeqCst) || wants_flush(store) || store.wants_checkpoint())
        {
            self.ring();
        }
    }

    fn ring(&self) {
        let _guard = self.lock.lock();
        self.rung.store(true, SeqCst);
        self.bell.notify_one();
    }

    fn wait(&self, deadline: Option<Instant>) {
        let mut guard = self.lock.lock();
        if !self.rung.load(SeqCst) && !self.stopping.load(SeqCst) {
            match deadline {
                Some(deadline) => drop(self.bell.wait_until(&mut guard, deadline)),
                None => self.bell.wait(&mut guard),
            }
        }
    }
}

/// Dropping it stops the thread and waits for it.
pub(crate) struct Maintenance {
    disk: Arc<Disk>,
    thread: Option<JoinHandle<()>>,
}

impl Maintenance {
    /// Keeps everything older than `commit_interval` durable.
    pub fn start(disk: Arc<Disk>, commit_interval: Duration) -> Result<Self> {
        let worker = disk.clone();
        // Half the interval is left for the flush itself.
        let thread = std::thread::Builder::new()
            .name("satchel-upkeep".into())
            .spawn(move || run(&worker, commit_interval / 2))?;
        Ok(Maintenance { disk, thread: Some(thread) })
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        self.disk.alarm.stopping.store(true, SeqCst);
        self.disk.alarm.ring();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn run(disk: &Disk, flush_interval: Duration) {
    let (alarm, store) = (&disk.alarm, &disk.store);
    let mut tidied_at = Default::default();
    while !alarm.stopping.load(SeqCst) {
        alarm.asleep.store(true, SeqCst);
        if store.committed() == tidied_at || store.ensure_writable().is_err() {
            alarm.wait(None);
        }
        alarm.asleep.store(false, SeqCst);
        if let Err(error) = work_until_tidy(disk, flush_interval) {
            log::error!("writing in the background failed: {error}");
            // Writers meet the same failure and report it. Trying again at each commit would spin.
            alarm.rung.store(false, SeqCst);
            std::thread::sleep(flush_interval.min(TRIM_INTERVAL) / 4);
            let _ = store.flush();
        } else {
            tidied_at = store.checkpointed().min(store.committed());
        }
    }
}

fn work_until_tidy(disk: &Disk, flush_interval: Duration) -> Result<()> {
    let (alarm, store) = (&disk.alarm, &disk.store);
    let (mut next_flush, mut next_trim) =
        (Instant::now() + flush_interval, Instant::now() + TRIM_INTERVAL);
    let (mut seen, mut quiet_rounds) = (store.committed(), 0);
    loop {
        alarm.rung.store(false, SeqCst);
        if alarm.stopping.load(SeqCst) {
            return Ok(());
        }
        let now = Instant::now();
        if now >= next_flush || wants_flush(store) {
            next_flush = now + flush_interval;
            store.flush()?;
        } else if store.wants_checkpoint() {
            disk.checkpoint()?;
        } else if now >= next_trim {
            next_trim = now + TRIM_INTERVAL;
            quiet_rounds = if std::mem::replace(&mut seen, store.committed()) == seen {
                quiet_rounds + 1
            } else {
                0
            };
            if quiet_rounds < QUIET_ROUNDS {
                disk.trim_round()?;
            } else if disk.tidy(|| store.committed() == seen && !alarm.stopping.load(SeqCst))? {
                alarm.rung.store(false, SeqCst);
                return Ok(());
            }
        } else {
            alarm.wait(Some(next_flush.min(next_trim)));
        }
    }
}
