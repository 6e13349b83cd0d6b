//! What the follower does that other workers do not: where it runs, and how it waits.

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use nix::unistd::{Pid, gettid};

use super::cores::{Cores, Machine, Process, time_starved};
use super::{ANY_CORE, Affinity, NO_CORE, Worker, watcher};
use crate::sys;

/// A follower that waited this long for a core, in its last request, was starved.
const STALL: Duration = Duration::from_millis(20);
/// Following then rests this many times as long, which bounds the share of time that it can waste.
const REST_PER_STALL: u32 = 50;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// Enough for a reader to be woken, copy what has come, and ask for more.
const POLLING: Duration = Duration::from_micros(200);

impl Affinity {
    pub(super) fn follow(&self, machine: &Machine, follower: &mut Worker, pid: u32) {
        let place = self.follower_core.load(Relaxed);
        if self.tally.is_streaming() {
            if place != ANY_CORE {
                self.settle(machine, ANY_CORE);
            }
        } else if std::mem::take(&mut follower.has_waited) || matches!(place, NO_CORE | ANY_CORE) {
            if follower.caller.as_ref().is_none_or(|caller| caller.pid != pid) {
                follower.caller = Process::open(pid);
            }
            match follower.caller.as_ref().and_then(|caller| machine.core_of(caller)) {
                Some(core) => self.settle(machine, core),
                None => self.tally.count_against(),
            }
        }
        if follower.since - follower.looked_at >= watcher::TICK / 2 {
            follower.looked_at = follower.since;
            self.put_off_tick(machine);
        }
    }

    /// Puts the follower, which is this thread, on `core` and into the idle class.
    fn settle(&self, Machine { cores, .. }: &Machine, core: u32) {
        let before = self.follower_core.swap(core, SeqCst);
        if before != core {
            // Waking up on the caller's core, the watcher would drive the caller off it.
            self.watcher.get().inspect(|watcher| cores.without(core).confine(**watcher));
            if core == ANY_CORE { *cores } else { Cores::only(core) }.confine(Pid::from_raw(0));
        }
        if before == NO_CORE {
            sys::set_idle_class(Pid::from_raw(0), true);
        }
    }

    /// Whether the follower can go on without sleeping.
    pub(super) fn has_next_request(&self) -> bool {
        let deadline = self.tally.is_streaming().then(|| Instant::now() + POLLING);
        while !sys::has_request(self.connection.as_fd(), Duration::ZERO) {
            if deadline.is_none_or(|deadline| Instant::now() >= deadline) {
                return false;
            }
        }
        self.following.load(SeqCst)
    }

    /// The follower waits here and not in `read`, from which nothing could call it away.
    pub(super) fn await_request(&self, mut last_request: Duration) {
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

    /// Moves the follower off a core where it may be starving, and out of the idle class if allowed.
    pub(super) fn release_follower(&self) {
        let core = self.follower_core.swap(NO_CORE, SeqCst);
        if let (Some(Machine { cores, .. }), Some(follower), true) =
            (&self.machine, self.follower.get(), core != NO_CORE)
        {
            sys::set_idle_class(*follower, false);
            let found = Process::open(follower.as_raw() as u32).and_then(|it| it.core());
            cores.without(found.unwrap_or(core)).confine(*follower);
            cores.confine(*follower);
        }
    }
}
