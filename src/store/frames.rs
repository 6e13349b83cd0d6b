//! Decoded frames, kept for the next reader.

use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::Store;
use crate::error::{Flaw, Result};
use crate::format::Frame;

/// What a frame costs the cache beside its bytes.
const OVERHEAD: u64 = 256;

/// Empty while its first reader decodes it, for whom the others wait.
type Slot = Arc<OnceLock<Result<Vec<u8>, Flaw>>>;

pub(super) struct Frames {
    capacity: u64,
    /// With their cost in bytes.
    kept: Mutex<(LruCache<Frame, Slot, FxBuildHasher>, u64)>,
}

fn cost(frame: Frame) -> u64 {
    u64::from(frame.len) + OVERHEAD
}

impl Frames {
    pub fn new(capacity: u64) -> Self {
        Frames { capacity, kept: (LruCache::unbounded_with_hasher(FxBuildHasher), 0).into() }
    }

    /// However small the cache, the newest frame stays.
    fn admit(&self, frame: Frame) -> Slot {
        let (slots, bytes) = &mut *self.kept.lock();
        let slot = slots.get_or_insert(frame, || {
            *bytes += cost(frame);
            Slot::default()
        });
        let slot = slot.clone();
        while *bytes > self.capacity && slots.len() > 1 {
            *bytes -= slots.pop_lru().map_or(0, |(old, _)| cost(old));
        }
        slot
    }
}

impl Store {
    /// Passes the decoded bytes of a frame to `take`. `crcs` are those of its blocks.
    pub fn read_frame(&self, frame: Frame, crcs: &[u32], take: impl FnOnce(&[u8])) -> Result<()> {
        let mut slot = self.frames.kept.lock().0.get(&frame).cloned();
        let mut stored = Vec::new();
        if slot.as_ref().is_none_or(|slot| slot.get().is_none()) {
            // Each reader fetches the blocks itself, so none waits for the host on another's behalf.
            stored.resize(frame.run.bytes() as usize, 0);
            self.read_verified(frame.run.start, &mut stored, crcs)?;
        }
        let slot = slot.get_or_insert_with(|| self.frames.admit(frame));
        let decoded = slot.get_or_init(|| frame.decode(&stored)).as_deref();
        decoded.map(take).map_err(|flaw| flaw.at(frame.run.start))
    }

    /// Call this when a frame is written, as an earlier one may have had the same place.
    pub fn forget_frame(&self, frame: Frame) {
        let (slots, bytes) = &mut *self.frames.kept.lock();
        *bytes -= slots.pop(&frame).map_or(0, |_| cost(frame));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{BlockNo, Run, Salt};

    #[test]
    fn the_least_recent_frames_go_when_the_cache_is_full() {
        let frame = |at| Frame { run: Run::new(BlockNo(at), 1), salt: Salt::NONE, len: 1000 };
        let frames = Frames::new(3 * cost(frame(0)));
        [1, 2, 3, 1, 4].into_iter().for_each(|at| drop(frames.admit(frame(at))));
        let kept: Vec<_> = frames.kept.lock().0.iter().map(|(it, _)| it.run.start.0).collect();
        assert_eq!(kept, [4, 1, 3]);
    }
}
