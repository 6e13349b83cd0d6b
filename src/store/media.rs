//! Reading blocks from a host whose sectors can go bad, and verifying data.

use std::io;

use super::Store;
use crate::device::Device;
use crate::error::{Flaw, Result};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, Superblock, checksum};

pub(crate) const UNREADABLE: Flaw = Flaw("the host cannot read it");
pub(super) const ROTTEN: Flaw = Flaw("the file data in it has a wrong checksum");

/// Disks give the first, and host file systems that have checksums of their own the others.
fn is_bad_sector(error: &io::Error) -> bool {
    use libc::{EBADMSG, EILSEQ, EIO, ENODATA, EUCLEAN};
    matches!(error.raw_os_error(), Some(EIO | EBADMSG | EILSEQ | ENODATA | EUCLEAN))
}

/// A host that has gone away fails every read, and that is no damage.
fn is_host_alive(device: &dyn Device) -> bool {
    device.hosted().inspect(|host| host.forget_cached(2 * BLOCK_BYTES));
    Superblock::COPIES.iter().any(|at| device.read(at.offset(), &mut [0; BLOCK_SIZE]).is_ok())
}

/// Fills `blocks` from `start` on. Returns those that are unreadable, for which it gives zeros.
pub(crate) fn read_blocks(
    device: &dyn Device,
    start: BlockNo,
    blocks: &mut [u8],
) -> io::Result<Vec<BlockNo>> {
    let mut unreadable = Vec::new();
    match device.read(start.offset(), blocks) {
        Err(error) if is_bad_sector(&error) => {}
        outcome => return outcome.map(|()| unreadable),
    }
    for (at, block) in (start.0..).map(BlockNo).zip(blocks.chunks_mut(BLOCK_SIZE)) {
        match device.read(at.offset(), block) {
            Err(error) if is_bad_sector(&error) && is_host_alive(device) => {
                block.fill(0);
                unreadable.push(at);
            }
            outcome => outcome?,
        }
    }
    Ok(unreadable)
}

/// Those of the blocks from `start` on that are `unreadable`, or lack the CRC that `expected` gives.
pub(super) fn verify(
    start: BlockNo,
    blocks: &[u8],
    unreadable: &[BlockNo],
    expected: impl IntoIterator<Item = u32>,
) -> Vec<(BlockNo, Flaw)> {
    let all = (start.0..).map(BlockNo).zip(blocks.chunks(BLOCK_SIZE)).zip(expected);
    let flaws = all.filter_map(|((at, block), expected)| match unreadable.contains(&at) {
        true => Some((at, UNREADABLE)),
        false => (checksum(block) != expected).then_some((at, ROTTEN)),
    });
    flaws.collect()
}

impl Store {
    /// Like [`read_blocks`], as they will be once the journal has been replayed.
    pub(super) fn read_replayed(
        &self,
        start: BlockNo,
        blocks: &mut [u8],
    ) -> io::Result<Vec<BlockNo>> {
        let bytes = start.offset().0..start.offset().0 + blocks.len() as u64;
        let mut unreadable =
            self.read_ahead.around(bytes, || read_blocks(&*self.device, start, blocks))?;
        self.counters.bytes_read.add(blocks.len() as u64);
        if let Some(replayed) = &self.replayed {
            for (at, block) in (start.0..).map(BlockNo).zip(blocks.chunks_mut(BLOCK_SIZE)) {
                if replayed.apply(at, block) {
                    unreadable.retain(|bad| *bad != at);
                }
            }
        }
        Ok(unreadable)
    }

    /// Fills `blocks` from `start` on. Returns those that do not have the CRC that `expected` gives.
    pub fn read_data(
        &self,
        start: BlockNo,
        blocks: &mut [u8],
        expected: &[u32],
    ) -> Result<Vec<(BlockNo, Flaw)>> {
        if start.is_inherited() {
            let flaws = self.base_of(start)?.read_data(start.in_base(), blocks, expected)?;
            return Ok(flaws.into_iter().map(|(at, flaw)| (at.seen_from_above(1), flaw)).collect());
        }
        loop {
            let unreadable = self.read_replayed(start, blocks)?;
            let flaws = verify(start, blocks, &unreadable, expected.iter().copied());
            if flaws.iter().filter(|(at, _)| self.device.distrust(at.offset())).count() == 0 {
                return Ok(flaws);
            }
        }
    }

    /// Like [`Store::read_data`], and fails at the first such block.
    pub fn read_verified(&self, start: BlockNo, blocks: &mut [u8], expected: &[u32]) -> Result<()> {
        let flaws = self.read_data(start, blocks, expected)?;
        flaws.first().map_or(Ok(()), |(at, flaw)| Err(flaw.at(*at)))
    }
}
