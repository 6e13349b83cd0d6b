//! Storing data before any file points to it, and finding its pieces again.

use super::{Encoded, Pace, Piece, sharing};
use crate::alloc::{Disk, Need, Placement, Transaction};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BlockNo, Extent, Features, FileBlock, Frame, Salt};
use crate::store::Reader;

const RELEASES_PER_STEP: usize = 64;

/// Where an [`Encoded`] lies.
#[derive(Clone)]
pub(crate) enum Stored {
    Frame(Frame),
    /// Numbered from 0, as if it were a file.
    Plain(Vec<Extent>),
}

impl Stored {
    /// The extents that put a piece of it into a file from `first` on.
    pub fn extents(&self, Piece { offset, len, .. }: Piece, first: FileBlock) -> Vec<Extent> {
        match self {
            Stored::Frame(frame) => vec![frame.extent(first, offset, len)],
            Stored::Plain(extents) => {
                let from = FileBlock::containing(offset.into());
                let to = FileBlock::at_or_after((offset + len).into());
                let parts = extents.iter().filter_map(|extent| extent.clip(from, to));
                parts.map(|part| Extent { first: first + (part.first - from), ..part }).collect()
            }
        }
    }

    /// Takes away the owner that [`Packer::store`] gave it.
    pub fn release(&self, txn: &mut Transaction<'_>) -> Result<()> {
        match self {
            Stored::Frame(frame) => sharing::release_frame(txn, *frame),
            Stored::Plain(extents) => (extents.iter())
                .try_for_each(|extent| sharing::release(txn, extent.run, Pace::AtOnce).map(drop)),
        }
    }
}

/// Stores one after the other, in the lowest free blocks.
pub(crate) struct Packer<'d> {
    disk: &'d Disk,
    /// The blocks stored so far. As part of the salts, it lets neighbours be joined.
    position: FileBlock,
    end: Option<BlockNo>,
}

impl<'d> Packer<'d> {
    pub fn new(disk: &'d Disk) -> Result<Self> {
        disk.update(|txn| {
            sharing::start_era(txn);
            Ok(Packer { disk, position: FileBlock(0), end: None })
        })
    }

    /// For a draft: stores all that `next` gives, and notes where.
    pub fn store_all(
        &mut self,
        mut next: impl FnMut() -> Result<Option<Encoded>>,
        need: Need,
        stored: &mut Vec<Stored>,
    ) -> Result<()> {
        while let Some(encoded) = next()? {
            stored.push(self.store(&encoded, need, |_, _| Ok(()))?.0);
        }
        Ok(())
    }

    /// Takes the first owner from all that it has stored, once files have what they want of that.
    pub fn release(&self, stored: &[Stored]) -> Result<()> {
        stored.chunks(RELEASES_PER_STEP).try_for_each(|step| {
            self.disk.update(|txn| {
                txn.declare(Need::Overwrite);
                step.iter().try_for_each(|it| it.release(txn))
            })
        })
    }

    /// Writes the blocks, and commits them with the packer as their one owner. `adopt` runs in that
    /// transaction. Unless the volume is a draft, it must point a file to the blocks and call
    /// [`Stored::release`], or a crash would leave blocks that nothing points to.
    pub fn store<T>(
        &mut self,
        Encoded { blocks, decoded_len }: &Encoded,
        need: Need,
        mut adopt: impl FnMut(&mut Transaction<'_>, &Stored) -> Result<T>,
    ) -> Result<(Stored, T)> {
        let mut staged = self.disk.stage();
        match decoded_len {
            Some(_) => staged.write_in_a_row(Placement::anywhere(), blocks)?,
            None => staged.write(Placement { goal: self.end, ..Placement::anywhere() }, blocks)?,
        }
        let (stored, value, end) = staged.commit(|txn, staged| {
            txn.declare(need);
            let mut extents = staged.to_vec();
            for extent in &mut extents {
                let counted = Extent { first: self.position + extent.first.0, ..*extent };
                if txn.features().contains(Features::IDENTITIES) {
                    extent.salt =
                        Salt::of_packing(decoded_len.is_some(), txn.header().era.get(), counted);
                }

                txn.salt_data(extent.run, extent.salt)?;
            }
            let end = extents.last().map(|last| last.run.end());
            let stored = match *decoded_len {
                Some(len) => {
                    let frame = Frame { run: extents[0].run, salt: extents[0].salt, len };
                    self.disk.store.forget_frame(frame);
                    txn.header_mut().count_frame(frame, 1);
                    Stored::Frame(frame)
                }
                None => Stored::Plain(extents),
            };
            adopt(txn, &stored).map(|value| (stored, value, end))
        })?;
        (self.position, self.end) = (self.position + blocks.len() as u64 / BLOCK_BYTES, end);
        Ok((stored, value))
    }
}
