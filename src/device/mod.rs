//! Where an image's bytes live: a host file, a block device, memory or a server.
//!
//! The layers above assume only this of a device: a write is visible to later reads at once, it is
//! durable after the next flush, and until then each 512-byte sector of it may be lost on its own.

pub(crate) mod backing;
mod file;
mod hosted;
pub(crate) mod lock;
mod memory;
pub(crate) mod mount_table;
#[cfg(feature = "net")]
pub(crate) mod remote;
pub(crate) mod url;

use std::io;
use std::ops::Add;
use std::sync::Arc;

pub(crate) use file::{FileDevice, FileOptions};
pub(crate) use hosted::{Holder, Hosted};
pub(crate) use memory::MemoryDevice;

/// The unit in which slow storage is read.
pub(crate) const CHUNK_BYTES: u64 = 128 << 10;
const ROOM_AHEAD: u64 = 8 << 20;

/// How long a read may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Latency {
    None,
    Unknown,
    High,
}

/// A position in the image, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Offset(pub u64);

impl Add<u64> for Offset {
    type Output = Offset;

    fn add(self, bytes: u64) -> Offset {
        Offset(self.0 + bytes)
    }
}

/// Why a flush is needed. Real devices treat all alike; a simulated one can leave one kind out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Barrier {
    /// Makes records and their data durable, for fsync and before freed data blocks are reused.
    Commit,
    /// Makes records durable before the blocks that they describe are overwritten in place.
    BeforeHomes,
    /// Makes those blocks durable before the superblock gives up their records.
    AfterHomes,
    /// Makes a superblock durable before the journal space that it gives up is reused.
    Superblock,
}

pub(crate) trait Device: Send + Sync {
    /// Fills all of `buf`. Bytes past the end read as zeros.
    fn read(&self, at: Offset, buf: &mut [u8]) -> io::Result<()>;

    /// Writes all of `data`, lengthening the device if need be.
    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()>;

    fn flush(&self, barrier: Barrier) -> io::Result<()>;

    fn len(&self) -> u64;

    /// Shortens the device, where it can be shortened.
    fn shorten(&self, len: u64) -> io::Result<()>;

    /// Gives a range's storage back to the host. Its contents are undefined afterwards.
    fn punch(&self, at: Offset, len: u64) -> io::Result<()>;

    /// Lengthens the device to cover a range and, where the host can, sets storage aside for it.
    /// Returns whether it could. Contents do not change.
    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool>;

    /// Skips holes: all from `at` to the offset that is returned reads as zeros.
    fn skip_holes(&self, at: Offset) -> Offset {
        at
    }

    /// `None` if nothing but this process can reach the bytes.
    fn hosted(&self) -> Option<&dyn Hosted> {
        None
    }

    /// If the image is a layer, what holds its base.
    fn base(&self) -> Option<Arc<dyn Device>> {
        None
    }

    /// Gives a device that has just been opened what [`Device::base`] is to return.
    fn set_base(&self, _base: Arc<dyn Device>) {}

    fn latency(&self) -> Latency {
        Latency::None
    }

    /// Whether the host asks its server for a page before it writes part of it, even in a hole.
    fn fetches_before_writing(&self) -> bool {
        false
    }

    /// Waits until a range is quick to read. It fails only if reading any of it would.
    fn load(&self, _at: Offset, _len: u64) -> io::Result<()> {
        Ok(())
    }

    /// Whether the chunk at `at` is known to be quick to read without that.
    fn has_cached(&self, _at: Offset) -> bool {
        false
    }

    /// How many bytes can be loaded in advance, and still be there when they are read.
    fn room_ahead(&self) -> u64 {
        ROOM_AHEAD
    }

    /// Hears that the block at `at` was wrong. Returns whether reading it again could help.
    fn distrust(&self, _at: Offset) -> bool {
        false
    }

    /// The length that the device cannot pass, if it has one.
    fn capacity(&self) -> Option<u64> {
        None
    }

    /// How many more bytes the host can supply, if that is a limit.
    fn host_free(&self) -> Option<u64> {
        None
    }

    /// A hint that a range is complete and may start on its way to the disk.
    fn start_writeback(&self, _at: Offset, _len: u64) {}
}
