//! Deciding, tick by tick, whether to follow.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use nix::unistd::gettid;

use super::Affinity;
use super::cores::{Cores, Load};

pub(super) const TICK: Duration = Duration::from_millis(2);
/// While following is out of the question, the watcher costs less by looking less often.
const LONGEST_TICK: Duration = Duration::from_millis(64);
/// Steady requests in one tick that make following worth starting, and worth keeping up.
const TO_START: u64 = 8;
const TO_GO_ON: u64 = 1;
/// Following needs this many steady requests for each other one.
const STEADY_PER_MIXED: u64 = 2;
/// The count of running tasks flickers. It takes this many ticks in a row to change the verdict.
const TICKS_TO_TRUST: u32 = 2;

impl Affinity {
    pub(super) fn watch(&self, cores: Cores) {
        let Some(load) = Load::open() else { return };
        let _ = self.watcher.set(gettid());
        let core_count = cores.count();
        let (mut tick, mut contrary_ticks) = (TICK, 0);
        loop {
            std::thread::sleep(tick);
            let (steady, mixed) = (self.steady.swap(0, Relaxed), self.mixed.swap(0, Relaxed));
            let following = self.following.load(SeqCst);
            let least = if following {
                TO_GO_ON
            } else {
                TO_START * (tick.as_micros() / TICK.as_micros()) as u64
            };
            let is_wanted = steady >= least && steady >= mixed * STEADY_PER_MIXED;
            // Beside this thread there is the caller or a worker, and when following, both.
            let has_room = is_wanted && load.has_room_for(2 + usize::from(following), core_count);
            contrary_ticks = if has_room == following { 0 } else { contrary_ticks + 1 };
            if !is_wanted || following && contrary_ticks >= TICKS_TO_TRUST {
                self.stop_following();
            } else if contrary_ticks >= TICKS_TO_TRUST {
                self.start_following();
            }
            if following != self.following.load(SeqCst) {
                contrary_ticks = 0;
            }
            tick = if following || has_room || steady == 0 {
                TICK
            } else {
                LONGEST_TICK.min(tick * 2)
            };

            if !self.following.load(SeqCst) && !self.follower_parked.load(SeqCst) {
                // It may have settled on a core just as following ended.
                self.release_follower();
            }
            if steady == 0 && !following && !self.await_requests() {
                return;
            }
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
