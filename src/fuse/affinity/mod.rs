//! Serving a lone caller on its own core.
//!
//! Waking a thread on another core costs more than most requests do, and each request needs two
//! wake-ups. So while one process sends a stream of small requests, one worker, the *follower*,
//! serves them on that process's core, and the others are parked where the kernel does not wake
//! them. The follower runs in the idle scheduling class: only then does the scheduler count the
//! core as free, and leave the caller on it.
//!
//! Any other work starves that class. A watcher therefore allows following only while the machine
//! has a core to spare, and ends it at the first tick that lacks progress. Only a privileged thread
//! can leave the class, so the follower takes no request once following has ended, and passes long
//! ones to the blocking pool.

mod cores;
mod watcher;

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, gettid};
use parking_lot::{Condvar, Mutex};

use self::cores::{Cores, Process, time_starved};
use crate::error::Result;
use crate::sys;

/// So many requests in a row make a caller the one to follow,
const STREAK_TO_FOLLOW: u32 = 2;
/// and so many show that nobody else is using the mount.
const STREAK_ALONE: u32 = 64;
/// A follower that waited this long for a core, in its last request, was starved.
const STALL: Duration = Duration::from_millis(20);
/// Following then rests this many times as long, which bounds the share of time that it can waste.
const REST_PER_STALL: u32 = 50;
const LONGEST_REST: Duration = Duration::from_secs(60);
const NO_CORE: u32 = u32::MAX;

/// What a request means for following.
#[derive(Clone, Copy)]
pub(super) enum Demand {
    /// Little work, for a process that waits.
    Small { pid: u32 },
    /// Enough work to be worth a core of its own.
    Bulk,
    /// Nobody is known to wait.
    Background,
}

pub(super) struct Affinity {
    /// `None` if there is never any following.
    cores: Option<Cores>,
    connection: OwnedFd,
    may_leave_idle_class: bool,
    following: AtomicBool,
    /// How many workers have had a request. Only those can tell when the connection ends.
    workers_seen: AtomicU32,
    watcher: OnceLock<Pid>,
    follower: OnceLock<Pid>,
    follower_core: AtomicU32,
    follower_parked: AtomicBool,
    /// The follower's [`time_starved`] when following last ended.
    starved_nanos: AtomicU64,
    /// Small requests from the same process as the one before, and requests that speak against following.
    steady: AtomicU64,
    mixed: AtomicU64,
    last_pid: AtomicU32,
    streak: AtomicU32,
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
}

/// What each worker thread keeps for itself.
struct Worker {
    affinity: Arc<Affinity>,
    is_follower: bool,
    /// When the follower began its request.
    since: Instant,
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
            cores: Cores::of_process().filter(|cores| enabled && cores.count() > 1),
            connection,
            may_leave_idle_class: sys::may_leave_idle_class(),
            following: false.into(),
            workers_seen: 0.into(),
            watcher: OnceLock::new(),
            follower: OnceLock::new(),
            follower_core: NO_CORE.into(),
            follower_parked: false.into(),
            starved_nanos: 0.into(),
            steady: 0.into(),
            mixed: 0.into(),
            last_pid: 0.into(),
            streak: 0.into(),
            watcher_asleep: false.into(),
            state: State { ended: false, rest_until: Instant::now() }.into(),
            workers_bell: Condvar::new(),
            follower_bell: Condvar::new(),
            watcher_bell: Condvar::new(),
        });
        if let Some(cores) = affinity.cores {
            let watched = affinity.clone();
            std::thread::Builder::new()
                .name("satchel-watcher".into())
                .spawn(move || watched.watch(cores))?;
        }
        Ok(affinity)
    }

    /// The follower does no other work, so it comes on top of the ordinary workers.
    pub fn extra_workers(&self) -> usize {
        self.cores.is_some().into()
    }

    pub fn begin_request(self: &Arc<Self>, demand: Demand) {
        let Some(cores) = &self.cores else { return };
        let to_follow = self.count(demand);
        WORKER.with_borrow_mut(|worker| {
            let worker = worker.get_or_insert_with(|| {
                self.workers_seen.fetch_add(1, SeqCst);
                Worker {
                    affinity: self.clone(),
                    is_follower: false,
                    since: Instant::now(),
                    has_waited: true,
                    caller: None,
                }
            });
            if worker.is_follower {
                worker.since = Instant::now();
                if let Some(pid) = to_follow
                    && self.following.load(Relaxed)
                    && (worker.has_waited || self.follower_core.load(Relaxed) == NO_CORE)
                {
                    worker.has_waited = false;
                    self.join_caller(cores, worker, pid);
                }
            }
        });
    }

    /// Returns the caller, if it is the one to follow.
    fn count(&self, demand: Demand) -> Option<u32> {
        match demand {
            Demand::Background => return None,
            Demand::Small { pid } if self.last_pid.swap(pid, Relaxed) == pid => {
                self.steady.fetch_add(1, Relaxed);
                let streak = self.streak.load(Relaxed).saturating_add(1);
                self.streak.store(streak, Relaxed);
                if self.watcher_asleep.load(SeqCst) && self.watcher_asleep.swap(false, SeqCst) {
                    let _state = self.state.lock();
                    self.watcher_bell.notify_one();
                }
                return (streak >= STREAK_TO_FOLLOW).then_some(pid);
            }
            Demand::Small { .. } => self.streak.store(0, Relaxed),
            Demand::Bulk => {}
        }
        self.mixed.fetch_add(1, Relaxed);
        None
    }

    fn join_caller(&self, cores: &Cores, worker: &mut Worker, pid: u32) {
        if worker.caller.as_ref().is_none_or(|caller| caller.pid != pid) {
            worker.caller = Process::open(pid);
        }
        match worker.caller.as_ref().and_then(Process::core).filter(|core| cores.contains(*core)) {
            Some(core) => {
                let before = self.follower_core.swap(core, SeqCst);
                if before != core {
                    // Waking up on the caller's core, the watcher would drive the caller off it.
                    self.watcher.get().inspect(|watcher| cores.without(core).confine(**watcher));
                    Cores::only(core).confine(Pid::from_raw(0));
                }
                if before == NO_CORE {
                    sys::set_idle_class(Pid::from_raw(0), true);
                }
            }
            None => _ = self.mixed.fetch_add(1, Relaxed),
        }
    }

    /// `may_park` is false where more requests may be waiting in the worker's buffer.
    pub fn end_request(&self, may_park: bool) {
        WORKER.with_borrow_mut(|worker| {
            let Some(worker) = worker else { return };
            if !worker.is_follower
                && may_park
                && self.following.load(SeqCst)
                && self.workers_seen.load(SeqCst) > 1
            {
                worker.is_follower = self.follower.set(gettid()).is_ok();
                worker.since = Instant::now();
                let mut state = self.state.lock();
                while !worker.is_follower && self.following.load(SeqCst) {
                    self.workers_bell.wait(&mut state);
                }
            }
            let has_next = || {
                sys::has_request(self.connection.as_fd(), Duration::ZERO)
                    && self.following.load(SeqCst)
            };
            if worker.is_follower && may_park && !has_next() {
                worker.has_waited = true;
                self.await_request(worker.since.elapsed());
            }
        });
    }

    /// The follower waits here and not in `read`, from which nothing could call it away.
    fn await_request(&self, mut last_request: Duration) {
        loop {
            if !self.following.load(SeqCst)
                && !self.park_follower(std::mem::take(&mut last_request))
            {
                return;
            }
            if sys::has_request(self.connection.as_fd(), watcher::TICK)
                && self.following.load(SeqCst)
            {
                return;
            }
        }
    }

    /// Waits until following starts again. Returns false if the connection has ended instead.
    fn park_follower(&self, last_request: Duration) -> bool {
        let mut state = self.state.lock();
        // A request may also be long because it waits for the disk, which is no reason to rest.
        let starved = time_starved(gettid())
            .map(|now| now.saturating_sub(Duration::from_nanos(self.starved_nanos.load(SeqCst))));
        let stall = starved.map_or(last_request, |starved| starved.min(last_request));
        if stall > STALL {
            state.rest_until = Instant::now() + LONGEST_REST.min(stall * REST_PER_STALL);
        }
        self.follower_parked.store(true, SeqCst);
        while !self.following.load(SeqCst) && !state.ended {
            self.follower_bell.wait(&mut state);
        }
        self.follower_parked.store(false, SeqCst);
        self.follower_core.store(NO_CORE, SeqCst);
        !state.ended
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
        !self.following.load(SeqCst) || self.streak.load(Relaxed) >= STREAK_ALONE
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

    /// Moves the follower off a core where it may be starving, and out of the idle class if allowed.
    fn release_follower(&self) {
        let core = self.follower_core.swap(NO_CORE, SeqCst);
        if let (Some(cores), Some(follower), true) =
            (&self.cores, self.follower.get(), core != NO_CORE)
        {
            sys::set_idle_class(*follower, false);
            cores.without(core).confine(*follower);
            cores.confine(*follower);
        }
    }
}
