//! Serving the busiest caller on its own core.
//!
//! Waking a thread on another core costs more than most requests do, and each request needs two
//! wake-ups. So while one process, the *leader*, sends most of a stream of small requests, one
//! worker, the *follower*, serves them on that process's core, and the others are parked where the
//! kernel does not wake them. The follower runs in the idle scheduling class: only then does the
//! scheduler count the core as free, and leave the caller on it.
//!
//! Any other work starves that class. A watcher therefore allows following only while the machine
//! has a core to spare, and ends it at the first tick that lacks progress. Only a privileged thread
//! can leave the class, so the follower takes no request once following has ended, and passes long
//! ones to the blocking pool.
//!
//! A process that reads a long file works beside the daemon, not in turn with it. The follower then
//! serves it from any core, and polls briefly for the next read, so that it need not be woken.
//!
//! While every core is busy, no free one draws the caller away, so the idle class is not needed.
//! The watcher then *gathers* the ordinary workers on the caller's core.

mod cores;
mod follower;
mod room;
mod tally;
mod watcher;

use std::cell::RefCell;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use nix::unistd::{Pid, gettid};
use parking_lot::{Condvar, Mutex};

use self::cores::{Machine, Process, time_starved};
use self::tally::Tally;
use crate::error::Result;
use crate::sys;

/// The follower is not following, or is following without being kept to a core.
const NO_CORE: u32 = u32::MAX;
const ANY_CORE: u32 = u32::MAX - 1;

/// What a request means for following.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// Little work, for a process that waits.
    Small { pid: u32 },
    /// The kernel's usual read ahead of a process, which meanwhile works on the one before.
    ReadAhead { pid: u32 },
    /// Enough work to be worth a core of its own.
    Bulk,
    /// Nobody is known to wait.
    Background,
}

pub(super) struct Affinity {
    /// `None` if there is never any following.
    machine: Option<Machine>,
    connection: OwnedFd,
    may_leave_idle_class: bool,
    following: AtomicBool,
    watcher: OnceLock<Pid>,
    follower: OnceLock<Pid>,
    follower_core: AtomicU32,
    follower_parked: AtomicBool,
    /// The follower's [`time_starved`] when following last ended.
    starved_nanos: AtomicU64,
    tally: Tally,
    watcher_asleep: AtomicBool,
    state: Mutex<State>,
    workers_bell: Condvar,
    follower_bell: Condvar,
    watcher_bell: Condvar,
}

struct State {
    /// A worker has seen the connection end, so none may stay parked.
    ended: bool,
    rest_until: Instant,
    /// Those that have had a request. Only they can tell when the connection ends.
    workers: Vec<Pid>,
}

/// What each worker thread keeps for itself.
struct Worker {
    affinity: Arc<Affinity>,
    is_follower: bool,
    /// When the follower began its request.
    since: Instant,
    /// When it last considered putting off the watcher's tick.
    looked_at: Instant,
    /// The follower had to wait for this request. While it shares the caller's core, the next
    /// request is always there already, so a wait suggests that the caller has moved.
    has_waited: bool,
    caller: Option<Process>,
}

thread_local! {
    static WORKER: RefCell<Option<Worker>> = const { RefCell::new(None) };
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.affinity.state.lock().ended = true;
        self.affinity.stop_following();
        self.affinity.follower_bell.notify_all();
        self.affinity.watcher_bell.notify_all();
    }
}

impl Affinity {
    pub fn start(enabled: bool, connection: OwnedFd) -> Result<Arc<Self>> {
        let affinity = Arc::new(Affinity {
            machine: enabled.then(Machine::with_several_cores).flatten(),
            connection,
            may_leave_idle_class: sys::may_leave_idle_class(),
            following: false.into(),
            watcher: OnceLock::new(),
            follower: OnceLock::new(),
            follower_core: NO_CORE.into(),
            follower_parked: false.into(),
            starved_nanos: 0.into(),
            tally: Tally::default(),
            watcher_asleep: false.into(),
            state: State { ended: false, rest_until: Instant::now(), workers: Vec::new() }.into(),
            workers_bell: Condvar::new(),
            follower_bell: Condvar::new(),
            watcher_bell: Condvar::new(),
        });
        if affinity.machine.is_some() {
            let watched = affinity.clone();
            std::thread::Builder::new()
                .name("satchel-watcher".into())
                .spawn(move || watched.machine.iter().for_each(|machine| watched.watch(machine)))?;
        }
        Ok(affinity)
    }

    /// The follower does no other work, so it comes on top of the ordinary workers.
    pub fn extra_workers(&self) -> usize {
        self.machine.is_some().into()
    }

    pub fn begin_request(self: &Arc<Self>, demand: Demand) {
        let Some(machine) = &self.machine else { return };
        let to_follow = self.count(demand);
        WORKER.with_borrow_mut(|worker| {
            let worker = worker.get_or_insert_with(|| {
                self.state.lock().workers.push(gettid());
                Worker {
                    affinity: self.clone(),
                    is_follower: false,
                    since: Instant::now(),
                    looked_at: Instant::now(),
                    has_waited: true,
                    caller: None,
                }
            });
            if worker.is_follower {
                worker.since = Instant::now();
                if let Some(pid) = to_follow.filter(|_| self.following.load(Relaxed)) {
                    self.follow(machine, worker, pid);
                }
            }
        });
    }

    /// Returns the caller, if it is the one to follow.
    fn count(&self, demand: Demand) -> Option<u32> {
        match demand {
            Demand::Small { pid } | Demand::ReadAhead { pid } if self.tally.count(pid) => {
                self.tally.note_kind(matches!(demand, Demand::ReadAhead { .. }));
                if self.watcher_asleep.load(SeqCst) && self.watcher_asleep.swap(false, SeqCst) {
                    let _state = self.state.lock();
                    self.watcher_bell.notify_one();
                }
                return Some(pid);
            }
            Demand::Bulk => self.tally.count_against(),
            _ => {}
        }
        None
    }

    /// `may_park` is false where more requests may be waiting in the worker's buffer.
    pub fn end_request(&self, may_park: bool) {
        WORKER.with_borrow_mut(|worker| {
            let Some(worker) = worker else { return };
            if !worker.is_follower
                && may_park
                && self.following.load(SeqCst)
                && self.state.lock().workers.len() > 1
            {
                worker.is_follower = self.follower.set(gettid()).is_ok();
                worker.since = Instant::now();
                let mut state = self.state.lock();
                while !worker.is_follower && self.following.load(SeqCst) {
                    self.workers_bell.wait(&mut state);
                }
            }
            if worker.is_follower && may_park && !self.has_next_request() {
                worker.has_waited = true;
                self.await_request(worker.since.elapsed());
            }
        });
    }

    /// Whether this thread is in the idle class, and could not be taken out of it.
    pub fn may_starve(&self) -> bool {
        !self.may_leave_idle_class
            && WORKER.with_borrow(|worker| worker.as_ref().is_some_and(|it| it.is_follower))
    }

    pub fn is_following(&self) -> bool {
        self.following.load(SeqCst)
    }

    /// Whether this worker could block for a while without holding anybody else up.
    pub fn may_block(&self) -> bool {
        !self.following.load(SeqCst) || self.tally.is_leader_alone()
    }

    fn stop_following(&self) {
        if self.following.swap(false, SeqCst) {
            let starved = self.follower.get().and_then(|follower| time_starved(*follower));
            self.starved_nanos.store(starved.map_or(0, |it| it.as_nanos() as u64), SeqCst);
            self.release_follower();
            let _state = self.state.lock();
            self.workers_bell.notify_all();
        }
    }
}
