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

/// Takes storage for a range whose zeros mean nothing. Nobody else may be writing there.
pub(crate) fn back(device: &dyn Device, at: Offset, len: u64) -> io::Result<()> {
    if device.reserve(at, len)? { Ok(()) } else { fill_holes(device, at, len) }
}

/// Like [`back`], by writing over the blocks that read as zeros. That works on every host, and
/// needs nothing of a full one if it has been done before.
pub(crate) fn fill_holes(device: &dyn Device, at: Offset, len: u64) -> io::Result<()> {
    let mut buf = vec![0; CHUNK.min(len as usize)];
    for done in (0..len).step_by(CHUNK) {
        let chunk = &mut buf[..CHUNK.min((len - done) as usize)];
        let is_hole: Vec<bool> = match device.read(at + done, chunk) {
            Ok(()) => chunk.chunks(PAGE).map(|block| !is_stored(block)).collect(),
            // What cannot be read is no hole.
            Err(_) => (chunk.chunks_mut(PAGE).zip((done..).step_by(PAGE)))
                .map(|(block, done)| device.read(at + done, block).is_ok() && !is_stored(block))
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
