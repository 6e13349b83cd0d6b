//! Telling where the data of a file lies, so that two files can be known equal without reading them.

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher24};
use std::hash::Hash;
use std::ops::Range;

use crate::data::extents;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, FileBlock, InodeNo};
use crate::volume::{Volume, inodes};

/// Bytes of a file that are not a hole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Stretch {
    pub bytes: Range<u64>,
    /// A hash of where the bytes are stored. If two stretches, of any volumes, have the same origin,
    /// they have the same bytes where they overlap. `None` for inline data and unwritten space.
    pub origin: Option<u128>,
}

impl Volume {
    /// The first `most` stretches that end after `from`, which is the start of a block.
    pub fn stretches(&self, file: InodeNo, from: u64, most: usize) -> Result<Vec<Stretch>> {
        let view = self.view();
        let file = inodes::load(&view, file)?;
        if file.is_inline() {
            return Ok(Vec::from_iter(
                (from == 0).then_some(Stretch { bytes: 0..BLOCK_BYTES, origin: None }),
            ));
        }
        let end = if file.is_dir() { FileBlock(0) } else { FileBlock::at_or_after(file.size) };
        let found = extents::within(&view, &file, FileBlock::containing(from), end, most)?;
        let stretches = found.into_iter().map(|extent| {
            let (start, mut origin) = (extent.run.start.local(), SipHasher24::new());
            let (frame, at) =
                extent.slice.map_or((None, start.offset().0), |it| (Some(start), it.offset.into()));
            let holder = self.store().chain().nth(extent.run.start.depth() as usize);
            let shift = at.wrapping_sub(extent.first.offset());
            (holder.map(|it| it.contents_id()), extent.salt, frame, shift).hash(&mut origin);
            let origin = (!extent.unwritten).then(|| origin.finish128().as_u128());
            Stretch { bytes: extent.first.offset()..extent.end().offset(), origin }
        });
        Ok(stretches.collect())
    }
}
