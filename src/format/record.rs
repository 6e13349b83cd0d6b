//! Journal records: one for each transaction.
//!
//! A record holds the bytes that changed in each metadata block, the block's new checksum among
//! them. Replay therefore never computes a checksum, and a block that rotted stays detectably rotten.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BLOCK_SIZE, Block, BlockNo, Checksummer, Geometry, JournalPos, Run};
use crate::error::Flaw;

pub(crate) const HEADER_BYTES: usize = size_of::<RecordHeader>();
pub(crate) const ALIGNMENT: usize = 8;
/// Writers flush before this many data blocks await a flush, which bounds the work of replay.
pub(crate) const MAX_UNFLUSHED_BLOCKS: u64 = 1 << 17;

const MAGIC: [u8; 4] = *b"SREC";
const PADDING: u8 = 0;
const PATCH: u8 = 1;
const FRESH: u8 = 2;
const WRITTEN: u8 = 3;
const FREED: u8 = 4;
const MALFORMED: Flaw = Flaw("a record is malformed");

#[derive(Clone, Copy, FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
pub(crate) struct RecordHeader {
    pub checksum: U32,
    magic: [u8; 4],
    /// Of the whole record.
    len: U32,
    /// The checksum of the record before.
    pub link: U32,
    epoch: U64,
    position: U64,
    /// Everything before this position was durable when this record was written,
    pub flushed: U64,
    /// and so was this length of the image.
    pub image_len: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct ChangeHead {
    tag: u8,
    /// Bytes of spans for a change to one block, else blocks.
    count: U32,
    block: U64,
}

#[derive(FromBytes, IntoBytes, KnownLayout, Immutable, Unaligned)]
#[repr(C)]
struct SpanHead {
    offset: U16,
    len: U16,
}

const _: () = assert!(HEADER_BYTES == 48 && size_of::<ChangeHead>() == 13);

/// Where a record goes and what it vouches for.
#[derive(Clone, Copy)]
pub(crate) struct Postmark {
    pub link: u32,
    pub epoch: u64,
    pub position: JournalPos,
    pub flushed: JournalPos,
    pub image_len: u64,
}

/// A record under construction. One with no changes is a mark: it only tells of a flush.
pub(crate) struct RecordBuilder(Vec<u8>);

impl RecordBuilder {
    pub fn new() -> Self {
        let mut bytes = Vec::with_capacity(960);
        bytes.resize(HEADER_BYTES, 0);
        RecordBuilder(bytes)
    }

    pub fn is_empty(&self) -> bool {
        self.0.len() == HEADER_BYTES
    }

    pub fn len(&self) -> u64 {
        self.0.len().next_multiple_of(ALIGNMENT) as u64
    }

    fn head(tag: u8, block: BlockNo, count: u64) -> ChangeHead {
        ChangeHead { tag, count: (count as u32).into(), block: block.0.into() }
    }

    /// Notes how a block differs from `before`, or from zeros if it is new.
    pub fn block(&mut self, at: BlockNo, before: Option<&Block>, after: &Block) {
        let head_at = self.0.len();
        let spans_at = head_at + size_of::<ChangeHead>();
        self.0.resize(spans_at, 0);
        let after = after.as_bytes();
        for_each_difference(
            before.map_or(&[0; BLOCK_SIZE], Block::as_bytes),
            after,
            |start, end| {
                let span =
                    SpanHead { offset: (start as u16).into(), len: ((end - start) as u16).into() };
                self.0.extend_from_slice(span.as_bytes());
                self.0.extend_from_slice(&after[start..end]);
            },
        );
        let count = self.0.len() - spans_at;
        let head = Self::head(if before.is_some() { PATCH } else { FRESH }, at, count as u64);
        self.0[head_at..spans_at].copy_from_slice(head.as_bytes());
    }

    pub fn written(&mut self, start: BlockNo, checksums: &[U32]) {
        self.0.extend_from_slice(Self::head(WRITTEN, start, checksums.len() as u64).as_bytes());
        self.0.extend_from_slice(checksums.as_bytes());
    }

    pub fn freed(&mut self, run: Run) {
        self.0.extend_from_slice(Self::head(FREED, run.start, run.len).as_bytes());
    }

    /// The finished bytes and their checksum.
    pub fn finish(&mut self, postmark: Postmark, checksummer: Checksummer) -> (&[u8], u32) {
        self.0.resize(self.len() as usize, PADDING);
        let header = RecordHeader {
            checksum: 0.into(),
            magic: MAGIC,
            len: (self.0.len() as u32).into(),
            link: postmark.link.into(),
            epoch: postmark.epoch.into(),
            position: postmark.position.0.into(),
            flushed: postmark.flushed.0.into(),
            image_len: postmark.image_len.into(),
        };
        self.0[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        let checksum = checksummer.over(&self.0);
        self.0[..4].copy_from_slice(&checksum.to_le_bytes());
        (&self.0, checksum)
    }
}

/// Reports each stretch of differing eight-byte words.
fn for_each_difference(before: &[u8], after: &[u8], mut found: impl FnMut(usize, usize)) {
    const LINE: usize = 64;
    const WORD: usize = 8;
    let mut open: Option<(usize, usize)> = None;
    let lines = before.as_chunks::<LINE>().0.iter().zip(after.as_chunks::<LINE>().0);
    for (line, (old, new)) in lines.enumerate() {
        let (old, new) = (old.as_chunks::<WORD>().0, new.as_chunks::<WORD>().0);
        let difference =
            |word: usize| u64::from_le_bytes(old[word]) ^ u64::from_le_bytes(new[word]);
        if (0..LINE / WORD).fold(0, |any, word| any | difference(word)) == 0 {
            continue;
        }
        for at in (0..LINE / WORD)
            .filter(|word| difference(*word) != 0)
            .map(|word| line * LINE + word * WORD)
        {
            match &mut open {
                Some((_, end)) if *end == at => *end += WORD,
                _ => open
                    .replace((at, at + WORD))
                    .into_iter()
                    .for_each(|(start, end)| found(start, end)),
            }
        }
    }
    open.into_iter().for_each(|(start, end)| found(start, end));
}

impl RecordHeader {
    /// The header at the start of `bytes`, if it claims to be the record at `position`.
    pub fn peek(bytes: &[u8], epoch: u64, position: JournalPos) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(bytes).ok()?;
        let placed =
            header.magic == MAGIC && header.epoch == epoch && header.position == position.0;
        let sized = header.len() >= HEADER_BYTES && header.len().is_multiple_of(ALIGNMENT);
        (placed && sized && header.flushed.get() <= position.0).then_some(header)
    }

    pub fn len(&self) -> usize {
        self.len.get() as usize
    }
}

pub(crate) enum Change<'a> {
    /// Bytes of a block. A fresh one starts from zeros.
    Block { at: BlockNo, fresh: bool, spans: &'a [u8] },
    /// Data blocks that were written before this record, with their checksums.
    Written { start: BlockNo, checksums: &'a [U32] },
    /// Data blocks that nothing points to after this record.
    Freed(Run),
}

impl<'a> Change<'a> {
    /// Takes the next change off the front of a record's body.
    pub fn take(body: &mut &'a [u8], geometry: Geometry) -> Result<Option<Self>, Flaw> {
        if body.first().is_none_or(|tag| *tag == PADDING) {
            return Ok(None);
        }
        let (head, rest) = ChangeHead::ref_from_prefix(body).map_err(|_| MALFORMED)?;
        let (at, count) = (BlockNo(head.block.get()), head.count.get() as usize);
        let run = || geometry.validate_run(Run::new(at, count as u64));
        let change;
        (change, *body) = match head.tag {
            PATCH | FRESH if (geometry.volume_header()..geometry.end()).contains(&at) => {
                let (spans, rest) = rest.split_at_checked(count).ok_or(MALFORMED)?;
                for_each_span(spans, |_, _| {})?;
                (Change::Block { at, fresh: head.tag == FRESH, spans }, rest)
            }
            WRITTEN => {
                let (checksums, rest) =
                    <[U32]>::ref_from_prefix_with_elems(rest, count).map_err(|_| MALFORMED)?;
                (Change::Written { start: run()?.start, checksums }, rest)
            }
            FREED => (Change::Freed(run()?), rest),
            _ => return Err(MALFORMED),
        };
        Ok(Some(change))
    }
}

/// Calls `found` with each offset in a block and the bytes that go there.
pub(crate) fn for_each_span(
    mut spans: &[u8],
    mut found: impl FnMut(usize, &[u8]),
) -> Result<(), Flaw> {
    while !spans.is_empty() {
        let (head, rest) = SpanHead::ref_from_prefix(spans).map_err(|_| MALFORMED)?;
        let (offset, len) = (usize::from(head.offset.get()), usize::from(head.len.get()));
        let bytes;
        (bytes, spans) =
            rest.split_at_checked(len).filter(|_| offset + len <= BLOCK_SIZE).ok_or(MALFORMED)?;
        found(offset, bytes);
    }
    Ok(())
}
