//! Points in time, to the nanosecond, over the whole range that Linux can express.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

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

impl Timestamp {
    pub fn new(seconds: i64, nanos: u32) -> Option<Self> {
        (nanos < NANOS_PER_SECOND).then_some(Timestamp { seconds, nanos })
    }

    /// One nanosecond later.
    pub fn next(self) -> Self {
        Self::new(self.seconds, self.nanos + 1)
            .unwrap_or(Timestamp { seconds: self.seconds.saturating_add(1), nanos: 0 })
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
