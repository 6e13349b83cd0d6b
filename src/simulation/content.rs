//! The bytes of a file in the model: sparse, and cheap to clone.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileBlock, checksum};

const ZEROS: [u8; BLOCK_SIZE] = [0; BLOCK_SIZE];

#[derive(Clone, Default)]
pub(super) struct Content {
    pub size: u64,
    /// The blocks that were written since they were last a hole.
    blocks: BTreeMap<FileBlock, Arc<[u8; BLOCK_SIZE]>>,
}

/// The part of a block that lies within `range`.
fn part(block: FileBlock, range: &Range<u64>) -> Range<usize> {
    range.start.saturating_sub(block.offset()) as usize
        ..(range.end - block.offset()).min(BLOCK_BYTES) as usize
}

fn touched(range: &Range<u64>) -> Range<FileBlock> {
    FileBlock::containing(range.start)..FileBlock::at_or_after(range.end)
}

impl Content {
    pub fn write(&mut self, mut offset: u64, mut data: &[u8]) {
        while !data.is_empty() {
            let number = FileBlock::containing(offset);
            let within = part(number, &(offset..offset + data.len() as u64));
            let piece;
            (piece, data) = data.split_at(within.len());
            let block = self.blocks.entry(number).or_insert_with(|| Arc::new(ZEROS));
            Arc::make_mut(block)[within].copy_from_slice(piece);
            offset += piece.len() as u64;
            self.size = self.size.max(offset);
        }
    }

    /// Past the end it reads zeros.
    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        for (number, block) in self.blocks.range(touched(&range)) {
            let piece = &block[part(*number, &range)];
            bytes[number.offset().saturating_sub(range.start) as usize..][..piece.len()]
                .copy_from_slice(piece);
        }
        bytes
    }

    pub fn punch(&mut self, range: Range<u64>) {
        let is_covered = |number: &FileBlock, block: &mut Arc<[u8; BLOCK_SIZE]>| {
            Arc::make_mut(block)[part(*number, &range)].fill(0);
            part(*number, &range).len() == BLOCK_SIZE
        };
        self.blocks.extract_if(touched(&range), is_covered).for_each(drop);
    }

    pub fn resize(&mut self, size: u64) {
        self.punch(size..FileBlock::END.offset());
        self.size = size;
    }

    /// Whether a seek may find data in this block. A tiny file keeps its first block for good.
    pub fn may_have_data(&self, block: FileBlock) -> bool {
        block == FileBlock(0) || self.blocks.contains_key(&block)
    }

    pub fn nonzero_blocks(&self) -> impl Iterator<Item = (FileBlock, &[u8; BLOCK_SIZE])> {
        self.blocks.iter().map(|(number, block)| (*number, &**block)).filter(|it| *it.1 != ZEROS)
    }
}

impl PartialEq for Content {
    fn eq(&self, other: &Self) -> bool {
        self.size == other.size && self.nonzero_blocks().eq(other.nonzero_blocks())
    }
}

impl fmt::Debug for Content {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes:", self.size)?;
        self.nonzero_blocks()
            .try_for_each(|(number, block)| write!(f, " {number}={:04x}", checksum(block) >> 16))
    }
}
