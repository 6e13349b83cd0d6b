//! The present time, kept in step with the stamps that the kernel gives to cached writes.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::SystemTime;

use nix::time::ClockId;

use crate::format::Timestamp;

const NANOS_PER_SECOND: i64 = 1_000_000_000;
/// Two of the longest ticks. A stamp that is further ahead is from before the clock was set back.
const GREATEST_LEAD: i64 = 20_000_000;

/// The latest stamp that the kernel is known to have given out, in nanoseconds.
static KERNEL_STAMP: AtomicI64 = AtomicI64::new(0);

/// Reads the coarse clock that the kernel stamps cached writes with. A finer one would let a
/// file's creation appear later than its first write.
pub(super) fn now() -> Timestamp {
    let (coarse, stamp) = (coarse_now(), KERNEL_STAMP.load(Relaxed));
    if is_just_after(stamp, coarse) {
        Timestamp { seconds: stamp / NANOS_PER_SECOND, nanos: (stamp % NANOS_PER_SECOND) as u32 }
    } else {
        coarse
    }
}

/// From Linux 6.13 on, the kernel's stamps can be up to a tick ahead of the coarse clock. This
/// keeps [`now`] from being earlier than one that has been seen.
pub(crate) fn note_kernel_stamp(stamp: Timestamp) {
    let (coarse, stamp) = (coarse_now(), as_nanos(stamp));
    if is_just_after(stamp, coarse) {
        let _ = KERNEL_STAMP.fetch_update(Relaxed, Relaxed, |known| {
            (known < stamp || !is_just_after(known, coarse)).then_some(stamp)
        });
    }
}

fn is_just_after(nanos: i64, time: Timestamp) -> bool {
    (1..=GREATEST_LEAD).contains(&nanos.saturating_sub(as_nanos(time)))
}

fn as_nanos(time: Timestamp) -> i64 {
    time.seconds.saturating_mul(NANOS_PER_SECOND).saturating_add(time.nanos.into())
}

fn coarse_now() -> Timestamp {
    match ClockId::CLOCK_REALTIME_COARSE.now() {
        Ok(time) => Timestamp { seconds: time.tv_sec(), nanos: time.tv_nsec() as u32 },
        Err(_) => SystemTime::now().into(),
    }
}
