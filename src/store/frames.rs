//! Decoded frames, kept for the next reader. For a stream, the next one is decoded in advance.

use std::sync::{Arc, OnceLock};

use lru::LruCache;
use parking_lot::Mutex;
use rustc_hash::FxBuildHasher;

use super::Store;
use crate::device::Device;
use crate::error::{Flaw, Result};
use crate::format::{BLOCK_SIZE, BlockNo, Frame, Run, checksum};

/// What a frame costs the cache beside its bytes.
const OVERHEAD: u64 = 256;
/// Few frames take more.
const GUESSED_BLOCKS: u64 = 40;

/// Empty while its first reader decodes it, for whom the others wait.
type Slot = Arc<OnceLock<Result<Vec<u8>, Flaw>>>;

/// A frame that was decoded on a guess. It counts only for a reader who expects blocks with these CRCs.
struct Guess {
    crcs: Vec<u32>,
    decoded: Vec<u8>,
}

/// The end of the frame that was decoded last, and what seems to lie there. Whoever comes first fills it.
type Next = (BlockNo, Arc<OnceLock<Mutex<Option<Guess>>>>);

pub(super) struct Frames {
    next: Mutex<Option<Next>>,
    capacity: u64,
    /// With their cost in bytes.
    kept: Mutex<(LruCache<Frame, Slot, FxBuildHasher>, u64)>,
}

fn cost(frame: Frame) -> u64 {
    u64::from(frame.len) + OVERHEAD
}

fn guess(device: &dyn Device, within: Run) -> Option<Guess> {
    let mut blocks = vec![0; within.bytes() as usize];
    device.read(within.start.offset(), &mut blocks).ok()?;
    let frame = Frame::guess(within.start, &blocks)?;
    let stored = blocks.get(..frame.run.bytes() as usize)?;
    Some(Guess {
        crcs: stored.chunks(BLOCK_SIZE).map(checksum).collect(),
        decoded: frame.decode(stored).ok()?,
    })
}

impl Frames {
    pub fn new(capacity: u64) -> Self {
        Frames {
            next: None.into(),
            capacity,
            kept: (LruCache::unbounded_with_hasher(FxBuildHasher), 0).into(),
        }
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
        let (mut stored, guessed) =
            (Vec::new(), slot.is_none().then(|| self.take_guess(frame, crcs)).flatten());
        if guessed.is_none() && slot.as_ref().is_none_or(|slot| slot.get().is_none()) {
            // Each reader fetches the blocks itself, so none waits for the host on another's behalf.
            stored.resize(frame.run.bytes() as usize, 0);
            self.read_verified(frame.run.start, &mut stored, crcs)?;
        }
        let slot = slot.get_or_insert_with(|| self.frames.admit(frame));
        let decoded =
            slot.get_or_init(|| guessed.map_or_else(|| frame.decode(&stored), Ok)).as_deref();
        decoded.map(take).map_err(|flaw| flaw.at(frame.run.start))
    }

    /// If `frame` follows the last one, starts on the one after it, and returns its own bytes if
    /// they were guessed right.
    fn take_guess(&self, frame: Frame, crcs: &[u32]) -> Option<Vec<u8>> {
        let (end, next) = (frame.run.end(), Arc::<OnceLock<_>>::default());
        let (_, own) = self
            .frames
            .next
            .lock()
            .replace((end, next.clone()))
            .filter(|it| it.0 == frame.run.start)?;
        let holder =
            self.chain().nth(end.depth() as usize).filter(|it| it.read_ahead.is_quick())?;
        let (device, within) = (holder.device.clone(), Run::new(end.local(), GUESSED_BLOCKS));
        holder
            .read_ahead
            .pool()?
            .run(move || _ = next.get_or_init(|| guess(&*device, within).into()));
        let guess = own.get_or_init(Mutex::default).lock().take()?;
        (guess.crcs == crcs && guess.decoded.len() == frame.len as usize).then_some(guess.decoded)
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
