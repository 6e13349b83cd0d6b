//! Deciding, tick by tick, where the workers run.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use nix::unistd::gettid;

use super::Affinity;
use super::cores::{Cores, Machine, Process};

pub(super) const TICK: Duration = Duration::from_millis(2);
/// While following is out of the question, the watcher costs less by looking less often.
const LONGEST_TICK: Duration = Duration::from_millis(16);
/// The leader's requests, for each [`TICK`], that make it worth joining.
const TO_START: u64 = 8;
/// The count of running tasks flickers. It takes this many ticks in a row to change the verdict.
const TICKS_TO_TRUST: u32 = 2;

/// What one tick has shown.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Finding {
    NoLeader,
    CoreToSpare,
    AllCoresBusy,
}

impl Affinity {
    pub(super) fn watch(&self, machine: &Machine) {
        let _ = self.watcher.set(gettid());
        let (mut tick, mut last, mut times_found) = (TICK, Finding::NoLeader, 0u32);
        let (mut gathered, mut idle_sample) = (None, None);
        loop {
            machine.alarm.sleep(tick);
            let counts = self.tally.take();
            let following = self.following.load(SeqCst);
            let least = match following || gathered.is_some() {
                true => 1,
                false => TO_START * (tick.as_micros() / TICK.as_micros()) as u64,
            };
            // Beside this thread there is the caller or a worker, and when following, both.
            let ours = 2 + usize::from(following);
            let finding = if counts.leading < least || !counts.has_clear_leader() {
                Finding::NoLeader
            } else if machine.room.is_found(ours, &mut idle_sample) {
                Finding::CoreToSpare
            } else {
                Finding::AllCoresBusy
            };
            times_found = if finding == last { times_found.saturating_add(1) } else { 1 };
            last = finding;

            if finding == Finding::NoLeader || times_found >= TICKS_TO_TRUST {
                if finding != Finding::CoreToSpare {
                    self.stop_following();
                }
                let takes_turns = finding == Finding::AllCoresBusy && !self.tally.is_streaming();
                let core = takes_turns.then(|| self.caller_core(machine));
                self.gather(machine, &mut gathered, core.flatten());
                if finding == Finding::CoreToSpare && !following {
                    self.start_following();
                }
            }
            tick = if following || finding == Finding::CoreToSpare || counts.leading == 0 {
                TICK
            } else {
                LONGEST_TICK.min(tick * 2)
            };

            if !self.following.load(SeqCst) && !self.follower_parked.load(SeqCst) {
                // It may have settled on a core just as following ended.
                self.release_follower();
            }
            if counts.leading == 0 && !following && !self.await_requests() {
                return;
            }
        }
    }

    /// For the follower, which by calling shows that it is not starved. If the watcher would find
    /// nothing to change, it need not wake: that stirs a second core, and often moves the caller.
    pub(super) fn put_off_tick(&self, machine: &Machine) {
        if machine.room.is_known(1) && self.tally.renew_if_clear() {
            machine.alarm.set(2 * TICK);
        }
    }

    fn caller_core(&self, machine: &Machine) -> Option<u32> {
        machine.core_of(&Process::open(self.tally.leader())?)
    }

    /// Keeps the ordinary workers to `core`, or lets them go. `gathered` remembers the core, and
    /// how many workers were known.
    fn gather(&self, machine: &Machine, gathered: &mut Option<(u32, usize)>, core: Option<u32>) {
        let state = self.state.lock();
        let wanted = core.map(|core| (core, state.workers.len()));
        // The id of a thread that has ended may be another's by now.
        if std::mem::replace(gathered, wanted) != wanted && !state.ended {
            let cores = core.map_or(machine.cores, Cores::only);
            let ordinary = state.workers.iter().filter(|it| Some(*it) != self.follower.get());
            ordinary.for_each(|worker| cores.confine(*worker));
        }
    }

    fn start_following(&self) {
        let state = self.state.lock();
        if !state.ended && Instant::now() >= state.rest_until {
            self.following.store(true, SeqCst);
            self.follower_bell.notify_one();
        }
    }

    /// Returns false if there will be no more.
    fn await_requests(&self) -> bool {
        let mut state = self.state.lock();
        if !state.ended {
            self.watcher_asleep.store(true, SeqCst);
            self.watcher_bell.wait(&mut state);
        }
        !state.ended
    }
}
