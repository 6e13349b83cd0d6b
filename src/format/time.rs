//! Points in time, to the nanosecond, over the whole range that Linux can express.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use nix::time::ClockId;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    serde::Deserialize,
)]
pub(crate) struct Timestamp {
    pub seconds: i64,
    /// Counts forwards, also before 1970.
    pub nanos: u32,
}

/// The latest stamp that the kernel is known to have given out, in nanoseconds.
static KERNEL_STAMP: AtomicI64 = AtomicI64::new(0);
/// Two of the longest ticks. A stamp that is further ahead is from before the clock was set back.
const GREATEST_LEAD: i64 = 20_000_000;

impl Timestamp {
    pub fn new(seconds: i64, nanos: u32) -> Option<Self> {
        (nanos < NANOS_PER_SECOND).then_some(Timestamp { seconds, nanos })
    }

    /// One nanosecond later.
    pub fn next(self) -> Self {
        Self::new(self.seconds, self.nanos + 1)
            .unwrap_or(Timestamp { seconds: self.seconds.saturating_add(1), nanos: 0 })
    }

    /// Reads the coarse clock that the kernel stamps cached writes with. A finer one would let a
    /// file's creation appear later than its first write.
    pub fn now() -> Self {
        let coarse = Self::coarse_now();
        let stamp = KERNEL_STAMP.load(Relaxed);
        let unit = i64::from(NANOS_PER_SECOND);
        if coarse.just_precedes(stamp) {
            Timestamp { seconds: stamp / unit, nanos: (stamp % unit) as u32 }
        } else {
            coarse
        }
    }

    /// From Linux 6.13 on, the kernel's stamps can be up to a tick ahead of the coarse clock. This
    /// keeps [`Timestamp::now`] from being earlier than one that has been seen.
    pub fn note_kernel_stamp(self) {
        let (coarse, stamp) = (Self::coarse_now(), self.as_nanos());
        if coarse.just_precedes(stamp) {
            let _ = KERNEL_STAMP.fetch_update(Relaxed, Relaxed, |known| {
                (known < stamp || !coarse.just_precedes(known)).then_some(stamp)
            });
        }
    }

    fn just_precedes(self, nanos: i64) -> bool {
        (1..=GREATEST_LEAD).contains(&nanos.saturating_sub(self.as_nanos()))
    }

    fn as_nanos(self) -> i64 {
        self.seconds.saturating_mul(NANOS_PER_SECOND.into()).saturating_add(self.nanos.into())
    }

    fn coarse_now() -> Self {
        match ClockId::CLOCK_REALTIME_COARSE.now() {
            Ok(time) => Timestamp { seconds: time.tv_sec(), nanos: time.tv_nsec() as u32 },
            Err(_) => SystemTime::now().into(),
        }
    }
}

impl From<SystemTime> for Timestamp {
    fn from(time: SystemTime) -> Self {
        let nanos = match time.duration_since(UNIX_EPOCH) {
            Ok(after) => after.as_nanos() as i128,
            Err(before) => -(before.duration().as_nanos() as i128),
        };
        let unit = i128::from(NANOS_PER_SECOND);
        Timestamp { seconds: nanos.div_euclid(unit) as i64, nanos: nanos.rem_euclid(unit) as u32 }
    }
}

impl From<Timestamp> for SystemTime {
    fn from(time: Timestamp) -> Self {
        let whole = Duration::from_secs(time.seconds.unsigned_abs());
        let second = if time.seconds < 0 { UNIX_EPOCH - whole } else { UNIX_EPOCH + whole };
        second + Duration::from_nanos(time.nanos.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extremes_survive_the_trip_through_system_time() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            for nanos in [0, 1, 999_999_999] {
                let time = Timestamp { seconds, nanos };
                assert_eq!(Timestamp::from(SystemTime::from(time)), time);
            }
        }
    }
}
