//! The background threads. One flushes on a timer and does nothing else, so that nothing else can
//! make it late. The other checkpoints before writers must, and trims.
//!
//! Once a quiet volume is tidy, both sleep until the next commit.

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
/// A volume counts as quiet after this long without a commit.
const QUIET: Duration = Duration::from_secs(2);
/// Punching keeps writers waiting, so a busy volume gives it one part of its time in this many.
const TIME_PER_TRIM: u32 = 4;

#[derive(Default)]
pub(super) struct Alarms {
    flushing: Alarm,
    upkeep: Alarm,
}

#[derive(Default)]
struct Alarm {
    /// The thread has no deadline, and needs a ring for the next commit.
    asleep: AtomicBool,
    rung: AtomicBool,
    stopping: AtomicBool,
    lock: Mutex<()>,
    bell: Condvar,
}

fn wants_flush(store: &Store) -> bool {
    store.unflushed_data_blocks() > MAX_UNFLUSHED_BLOCKS / 4
}

impl Alarms {
    pub fn after_commit(&self, store: &Store) {
        self.flushing.ring_if(|| wants_flush(store));
        self.upkeep.ring_if(|| store.wants_checkpoint());
    }
}

impl Alarm {
    fn ring_if(&self, is_urgent: impl FnOnce() -> bool) {
        if !self.rung.load(SeqCst) && (self.asleep.load(SeqCst) || is_urgent()) {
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

/// Dropping it stops the threads and waits for them.
pub(crate) struct Maintenance {
    disk: Arc<Disk>,
    threads: Vec<JoinHandle<()>>,
}

impl Maintenance {
    /// Keeps everything older than `commit_interval` durable.
    pub fn start(disk: Arc<Disk>, commit_interval: Duration) -> Result<Self> {
        let mut started = Maintenance { disk, threads: Vec::new() };
        // Half the interval is left for the flush itself.
        started.spawn("satchel-commit", move |disk| flush_in_time(disk, commit_interval / 2))?;
        started.spawn("satchel-upkeep", keep_tidy)?;
        Ok(started)
    }

    fn spawn(&mut self, name: &str, work: impl FnOnce(&Disk) + Send + 'static) -> Result<()> {
        let (disk, thread) = (self.disk.clone(), std::thread::Builder::new().name(name.into()));
        self.threads.push(thread.spawn(move || work(&disk))?);
        Ok(())
    }
}

impl Drop for Maintenance {
    fn drop(&mut self) {
        for alarm in [&self.disk.alarms.flushing, &self.disk.alarms.upkeep] {
            alarm.stopping.store(true, SeqCst);
            alarm.ring();
        }
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

fn flush_in_time(disk: &Disk, interval: Duration) {
    let (alarm, store) = (&disk.alarms.flushing, &disk.store);
    let has_work = || store.flushed() < store.committed() && store.halted().is_none();
    let mut due = None;
    while !alarm.stopping.load(SeqCst) {
        alarm.rung.store(false, SeqCst);
        alarm.asleep.store(due.is_none(), SeqCst);
        let now = Instant::now();
        match due {
            None if has_work() => due = Some(now + interval),
            Some(time) if now >= time || wants_flush(store) => {
                // A failure halts the volume, and is logged there.
                let _ = store.flush();
                due = has_work().then_some(now + interval);
            }
            _ => alarm.wait(due),
        }
    }
}

fn keep_tidy(disk: &Disk) {
    let (alarm, store) = (&disk.alarms.upkeep, &disk.store);
    let mut tidied_at = 0;
    while !alarm.stopping.load(SeqCst) {
        alarm.rung.store(false, SeqCst);
        alarm.asleep.store(true, SeqCst);
        if store.counters.transactions.get() == tidied_at || store.ensure_writable().is_err() {
            alarm.wait(None);
            continue;
        }
        alarm.asleep.store(false, SeqCst);
        match work_until_tidy(disk) {
            Ok(transactions) => tidied_at = transactions,
            Err(error) => {
                log::error!("writing in the background failed: {error}");
                // Writers meet the same failure and report it. Trying again at each commit would spin.
                std::thread::sleep(TRIM_INTERVAL / 4);
            }
        }
    }
}

/// Returns how many transactions there had been when it was done.
fn work_until_tidy(disk: &Disk) -> Result<u64> {
    let (alarm, store) = (&disk.alarms.upkeep, &disk.store);
    let transactions = || store.counters.transactions.get();
    let (mut seen, mut busy_at) = (transactions(), Instant::now());
    let mut next_trim = busy_at + TRIM_INTERVAL;
    while !alarm.stopping.load(SeqCst) {
        alarm.rung.store(false, SeqCst);
        let now = Instant::now();
        if store.wants_checkpoint() {
            disk.relieve_journal()?;
        } else if now < next_trim {
            alarm.wait(Some(next_trim));
        } else {
            next_trim = now + TRIM_INTERVAL;
            if std::mem::replace(&mut seen, transactions()) != seen {
                busy_at = now;
            }
            if now >= busy_at + QUIET {
                if disk.tidy(|| transactions() == seen && !alarm.stopping.load(SeqCst))? {
                    break;
                }
            } else if !disk.trim_turn()? {
                next_trim = now + now.elapsed() * TIME_PER_TRIM;
            }
        }
    }
    Ok(seen)
}
