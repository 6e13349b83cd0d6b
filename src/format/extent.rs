//! Where a stretch of a file lies: in blocks of its own, or within a compressed frame.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::items::WRONG_LENGTH;
use super::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, FileBlock, Geometry, Run, Salt};
use crate::error::Flaw;

const UNWRITTEN: u32 = 1;

/// Blocks of a file that follow each other. Its key is `first`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub first: FileBlock,
    /// The blocks themselves. With a slice, it is the whole frame.
    pub run: Run,
    /// Allocated but never written: it reads as zeros, and is never shared.
    pub unwritten: bool,
    pub salt: Salt,
    pub slice: Option<Slice>,
}

/// The bytes of a decoded frame that an extent holds. The rest of its last block is zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Slice {
    pub frame_len: u32,
    pub offset: u32,
    pub len: u32,
}

/// One zstd frame, padded with zeros to whole blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Frame {
    pub run: Run,
    pub salt: Salt,
    /// Once it is decoded.
    pub len: u32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct Layout {
    start: U64,
    len: U32,
    flags: U32,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct SliceLayout {
    frame_len: U32,
    offset: U32,
    len: U32,
}

impl Slice {
    pub fn bytes(self) -> Range<usize> {
        self.offset as usize..(self.offset + self.len) as usize
    }

    fn decode(bytes: &[u8], run: Run) -> Result<Self, Flaw> {
        let SliceLayout { frame_len, offset, len } =
            SliceLayout::read_from_bytes(bytes).map_err(|_| WRONG_LENGTH)?;
        let (frame_len, offset, len) = (frame_len.get(), offset.get(), len.get());
        let is_possible = run.len <= Frame::MAX_BLOCKS
            && frame_len <= Frame::MAX_LEN
            && (1..=frame_len.saturating_sub(offset)).contains(&len);
        Flaw::unless(is_possible, "an extent has an impossible place in its frame")?;
        Ok(Slice { frame_len, offset, len })
    }
}

impl Frame {
    pub const MAX_LEN: u32 = 1 << 20;
    /// Bytes that do not shrink grow a little.
    const MAX_BLOCKS: u64 = Self::MAX_LEN as u64 / BLOCK_BYTES + 1;

    /// The extent that puts `len` of its bytes from `offset` on into a file.
    pub fn extent(self, first: FileBlock, offset: u32, len: u32) -> Extent {
        Extent { first, slice: Some(Slice { frame_len: self.len, offset, len }), ..self.stored() }
    }

    /// Its blocks as they lie in the image.
    pub fn stored(self) -> Extent {
        Extent { salt: self.salt, ..Extent::written(FileBlock(0), self.run) }
    }

    /// The frame that `blocks` seem to start with, if it lies at `start`. It has no salt.
    pub fn guess(start: BlockNo, blocks: &[u8]) -> Option<Frame> {
        let stored = zstd::zstd_safe::find_frame_compressed_size(blocks).ok()? as u64;
        let len = zstd::zstd_safe::get_frame_content_size(blocks).ok()??.try_into().ok()?;
        (len <= Self::MAX_LEN).then(|| Frame {
            run: Run::new(start, stored.div_ceil(BLOCK_BYTES)),
            salt: Salt::NONE,
            len,
        })
    }

    /// Decodes its blocks. Whatever they hold, that takes no more memory than `len`.
    pub fn decode(self, stored: &[u8]) -> Result<Vec<u8>, Flaw> {
        const UNDECODABLE: Flaw = Flaw("the compressed data in it cannot be decoded");
        let end = zstd::zstd_safe::find_frame_compressed_size(stored).map_err(|_| UNDECODABLE)?;
        let (encoded, padding) = stored.split_at_checked(end).ok_or(UNDECODABLE)?;
        let mut decoded = Vec::with_capacity(self.len as usize);
        let is_sound = padding.len() < BLOCK_SIZE
            && padding.iter().all(|byte| *byte == 0)
            && zstd::zstd_safe::decompress(&mut decoded, encoded) == Ok(self.len as usize);
        if is_sound { Ok(decoded) } else { Err(UNDECODABLE) }
    }
}

impl Extent {
    /// With no salt yet.
    pub fn written(first: FileBlock, run: Run) -> Self {
        Extent { first, run, unwritten: false, salt: Salt::NONE, slice: None }
    }

    pub fn unwritten(first: FileBlock, run: Run) -> Self {
        Extent { unwritten: true, ..Self::written(first, run) }
    }

    pub fn frame(self) -> Option<Frame> {
        self.slice.map(|slice| Frame { run: self.run, salt: self.salt, len: slice.frame_len })
    }

    /// How many blocks of the file it covers.
    pub fn blocks(self) -> u64 {
        self.slice.map_or(self.run.len, |slice| u64::from(slice.len).div_ceil(BLOCK_BYTES))
    }

    pub fn end(self) -> FileBlock {
        self.first + self.blocks()
    }

    /// The part that lies within `from..to`, if any.
    pub fn clip(self, from: FileBlock, to: FileBlock) -> Option<Extent> {
        let (first, end) = (self.first.max(from), self.end().min(to));
        (first < end).then(|| match self.slice {
            None => {
                let run = Run::new(self.run.start + (first - self.first), end - first);
                Extent { first, run, ..self }
            }
            Some(slice) => {
                let [from, to] = [first, end].map(|at| ((at - self.first) * BLOCK_BYTES) as u32);
                let (offset, len) = (slice.offset + from, to.min(slice.len) - from);
                Extent { first, slice: Some(Slice { offset, len, ..slice }), ..self }
            }
        })
    }

    /// The part that depends on the image's blocks in `run`, if any. A slice needs all its frame.
    pub fn part_in(self, run: Run) -> Option<Extent> {
        let common = self.run.intersection(run)?;
        let first = self.first + (common.start - self.run.start);
        Some(if self.slice.is_some() { self } else { Extent { first, run: common, ..self } })
    }

    /// The two as one, if `next` carries on where this ends.
    pub fn join(self, next: Extent) -> Option<Extent> {
        (self.end() == next.first
            && self.run.end() == next.run.start
            && (self.slice, next.slice) == (None, None)
            && (self.unwritten, self.salt) == (next.unwritten, next.salt))
            .then(|| Extent { run: Run::between(self.run.start, next.run.end()), ..self })
    }

    pub fn encode(self) -> Vec<u8> {
        let flags = self.salt.encode() << 1 | if self.unwritten { UNWRITTEN } else { 0 };
        let layout = Layout {
            start: self.run.start.0.into(),
            len: (self.run.len as u32).into(),
            flags: flags.into(),
        };
        let slice = self.slice.map(|Slice { frame_len, offset, len }| SliceLayout {
            frame_len: frame_len.into(),
            offset: offset.into(),
            len: len.into(),
        });
        [layout.as_bytes(), slice.as_slice().as_bytes()].concat()
    }

    pub fn decode(key: u64, value: &[u8], geometry: Geometry) -> Result<Self, Flaw> {
        let (layout, rest) = Layout::ref_from_prefix(value).map_err(|_| WRONG_LENGTH)?;
        let run = geometry
            .validate_pointer(Run::new(BlockNo(layout.start.get()), layout.len.get().into()))?;
        let slice = (!rest.is_empty()).then(|| Slice::decode(rest, run)).transpose()?;
        let unwritten = layout.flags.get() & UNWRITTEN != 0;
        let salt = Salt::decode(layout.flags.get() >> 1)
            .filter(|salt| !unwritten || (*salt, slice) == (Salt::NONE, None))
            .ok_or(Flaw("an extent has unknown flags"))?;
        let extent = Extent { first: FileBlock(key), run, unwritten, salt, slice };
        let fits = key <= FileBlock::END.0 - extent.blocks();
        Flaw::unless(fits, "an extent lies past the longest file").map(|()| extent)
    }
}
