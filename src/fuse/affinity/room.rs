//! Whether one of the daemon's cores is free.
//!
//! The count of running tasks tells at once, but is of the whole machine. A job that has a few cores
//! of a busy node would never seem to have room. So where that count denies it, the idle time of
//! the daemon's own cores has the last word, though it takes a while to measure.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::cores::{Cores, read_number};

/// The unit of `/proc/stat`.
const JIFFY: Duration = Duration::from_millis(10);
/// Idle time is measured over so long, and what it shows is trusted for as long again.
const WINDOW: Duration = Duration::from_millis(50);
/// An average over more than this says little about now.
const LONGEST_WINDOW: Duration = Duration::from_millis(150);

/// The follower asks too. It can be starved, so it must take no lock here.
pub(super) struct Room {
    cores: Cores,
    core_count: usize,
    load: File,
    epoch: Instant,
    /// Microseconds after `epoch` until which a core counts as idle.
    idle_until: AtomicU64,
}

/// How long the cores had been idle, in all, at some moment.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    at: Instant,
    idle: Duration,
}

impl Sample {
    fn parse(stat: &str, is_ours: impl Fn(u32) -> bool, at: Instant) -> Self {
        let idle_jiffies = |line: &str| {
            let mut fields = line.strip_prefix("cpu")?.split(' ');
            fields.next()?.parse().ok().filter(|core| is_ours(*core))?;
            // Idle, and idle while waiting for a disk.
            fields.skip(3).take(2).map(|field| field.parse::<u64>().ok()).sum::<Option<u64>>()
        };
        let jiffies = stat.lines().filter_map(idle_jiffies).fold(0, u64::saturating_add);
        Sample { at, idle: Duration::from_millis(jiffies.saturating_mul(JIFFY.as_millis() as u64)) }
    }

    /// Whether half a core or more has been idle since a recent sample.
    fn shows_room_since(self, earlier: Sample) -> bool {
        let window = self.at - earlier.at;
        window <= LONGEST_WINDOW && self.idle.saturating_sub(earlier.idle) >= window / 2
    }
}

impl Room {
    pub fn open(cores: Cores) -> Option<Self> {
        let load = File::open("/proc/loadavg").ok()?;
        let (core_count, epoch) = (cores.count(), Instant::now());
        Some(Room { cores, core_count, load, epoch, idle_until: 0.into() })
    }

    /// Whether the tasks that want to run, apart from `ours`, are known to leave a core free.
    pub fn is_known(&self, ours: usize) -> bool {
        let running = read_number::<usize>(&self.load, |text| {
            text.split(|byte| matches!(byte, b' ' | b'/')).nth(3)
        });
        running.is_some_and(|running| running.saturating_sub(ours) < self.core_count)
            || self.epoch.elapsed() < Duration::from_micros(self.idle_until.load(Relaxed))
    }

    /// [`Room::is_known`], after measuring idle time if that is needed and due.
    pub fn is_found(&self, ours: usize, last: &mut Option<Sample>) -> bool {
        if self.is_known(ours) {
            return true;
        }
        if last.is_some_and(|last| last.at.elapsed() < WINDOW) {
            return false;
        }
        let stat = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        let now = Sample::parse(&stat, |core| self.cores.contains(core), Instant::now());
        let has_room = last.replace(now).is_some_and(|earlier| now.shows_room_since(earlier));
        if has_room {
            self.idle_until.store((now.at + WINDOW - self.epoch).as_micros() as u64, Relaxed);
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether cores 1 and 2 of three show room, if each was idle for so many jiffies of `window`.
    fn shows_room(idle: [u64; 3], window: Duration) -> bool {
        let sample = |idle: [u64; 3], at| {
            let line = |name: &str, idle| format!("cpu{name} 1 2 3 {} 5 6 7 8 0 0\n", 900 + idle);
            let cores = (0..3).map(|core| line(&core.to_string(), idle[core])).collect::<String>();
            let stat = line(" ", idle.iter().sum()) + &cores + "intr 1 2 3 4 5 6\n";
            Sample::parse(&stat, |core| core > 0, at)
        };
        let start = Instant::now();
        sample(idle, start + window).shows_room_since(sample([0; 3], start))
    }

    #[test]
    fn only_recent_idle_time_of_the_own_cores_is_room() {
        assert!(shows_room([0, 5, 0], WINDOW));
        assert!(shows_room([0, 2, 1], WINDOW));
        assert!(!shows_room([0, 1, 0], WINDOW));
        assert!(!shows_room([5, 0, 0], WINDOW));
        assert!(!shows_room([0, 6000, 6000], Duration::from_secs(60)));
    }
}
