//! Making sure that blocks have host storage, so that writing them later cannot fail for lack of it.

use std::io;

use super::{Device, Offset};

const PAGE: usize = 4096;
const CHUNK: usize = 256 * PAGE;
/// Not zero, so that it can be told from a hole, and no host or copying tool turns it into one.
const FILLER: u8 = 0xa5;

/// Whether a block with these contents is sure to have storage.
pub(crate) fn is_stored(block: &[u8]) -> bool {
    block != &[0; PAGE][..block.len()]
}

/// Takes storage for a range whose contents mean nothing. Nobody else may be writing there.
pub(crate) fn back(device: &dyn Device, at: Offset, len: u64) -> io::Result<()> {
    if device.reserve(at, len)? { Ok(()) } else { fill_holes(device, at, len) }
}

/// Like [`back`], for blocks that a replay may have to write: a sparse copy keeps their storage too.
pub(crate) fn fill(device: &dyn Device, at: Offset, len: u64) -> io::Result<()> {
    device.write(at, &vec![FILLER; len as usize])
}

/// Like [`back`], by writing over the blocks that read as zeros. That works on every host, and
/// needs nothing of a full one if it has been done before. It also mends bad sectors, to which a
/// host cannot write less than a block.
pub(crate) fn fill_holes(device: &dyn Device, at: Offset, len: u64) -> io::Result<()> {
    let mut buf = vec![0; CHUNK.min(len as usize)];
    for done in (0..len).step_by(CHUNK) {
        let chunk = &mut buf[..CHUNK.min((len - done) as usize)];
        let is_hole: Vec<bool> = match device.read(at + done, chunk) {
            Ok(()) => chunk.chunks(PAGE).map(|block| !is_stored(block)).collect(),
            Err(_) => (chunk.chunks_mut(PAGE).zip((done..).step_by(PAGE)))
                .map(|(block, done)| device.read(at + done, block).is_err() || !is_stored(block))
                .collect(),
        };
        chunk.fill(FILLER);
        let mut next = at + done;
        for row in is_hole.chunk_by(PartialEq::eq) {
            if row[0] {
                device.write(next, &chunk[..row.len() * PAGE])?;
            }
            next = next + (row.len() * PAGE) as u64;
        }
    }
    Ok(())
}

/// Like [`fill_holes`], for one block that must be kept unless it is known to be zeros.
pub(crate) fn fill_if_hole(device: &dyn Device, at: Offset) -> io::Result<()> {
    write_if_hole(device, at, FILLER)
}

/// Gives storage to a block if it reads as zeros, which it goes on doing.
pub(crate) fn store_if_hole(device: &dyn Device, at: Offset) -> io::Result<()> {
    write_if_hole(device, at, 0)
}

fn write_if_hole(device: &dyn Device, at: Offset, byte: u8) -> io::Result<()> {
    let mut block = [0; PAGE];
    if device.read(at, &mut block).is_ok() && !is_stored(&block) {
        device.write(at, &[byte; PAGE])?;
    }
    Ok(())
}
