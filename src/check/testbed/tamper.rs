//! Changing the bytes of an image behind the volume's back.

use std::sync::Arc;

use zerocopy::{FromZeros, IntoBytes};

use super::sample::SETTINGS;
use crate::device::{Device, MemoryDevice};
use crate::format::record::{HEADER_BYTES, RecordHeader};
use crate::format::{Block, BlockNo, Checksummer, Identity, SUPERBLOCK_BYTES, Superblock};
use crate::store::{Access, read_superblocks};
use crate::volume::Volume;

pub(crate) fn superblock(image: &MemoryDevice) -> Superblock {
    Superblock::choose(&read_superblocks(image).expect("memory never fails")).expect("an image")
}

pub(crate) fn block(image: &MemoryDevice, at: BlockNo) -> Block {
    let mut block = Block::new_zeroed();
    image.read(at.offset(), block.as_mut_bytes()).expect("memory never fails");
    block
}

pub(crate) fn put(image: &MemoryDevice, at: BlockNo, bytes: &[u8]) {
    image.write(at.offset(), bytes).expect("memory never fails");
}

/// Changes a superblock or a metadata block, and gives it a valid checksum again.
pub(crate) fn forge(
    image: &MemoryDevice,
    checksummer: Checksummer,
    at: BlockNo,
    change: impl FnOnce(&mut Block),
) {
    let mut block = block(image, at);
    change(&mut block);
    match block.as_mut_bytes().first_chunk_mut::<SUPERBLOCK_BYTES>() {
        Some(sector) if Superblock::COPIES.contains(&at) => Superblock::renew_checksum(sector),
        _ => block.set_checksum(checksummer),
    }
    put(image, at, block.as_bytes());
}

/// Changes the journal, whose records must start where it does, and chains them with valid checksums again.
pub(crate) fn forge_journal(image: &MemoryDevice, change: impl FnOnce(&mut [u8])) {
    let superblock = superblock(image);
    let (start, checksummer) =
        (superblock.journal().start.offset(), superblock.journal_checksummer());
    let mut ring = vec![0; superblock.journal().bytes() as usize];
    image.read(start, &mut ring).expect("memory never fails");
    let mut records = Vec::new();
    let mut end = 0;
    while let Some(header) =
        RecordHeader::peek(&ring[end..], superblock.epoch, superblock.tail + end as u64)
    {
        records.push(end..end + header.len());
        end += header.len();
    }
    change(&mut ring[..end]);
    let mut link = superblock.tail_link;
    for record in records {
        let record = &mut ring[record];
        let header: &mut RecordHeader =
            zerocopy::FromBytes::mut_from_bytes(&mut record[..HEADER_BYTES]).expect("its own size");
        header.link.set(link);
        link = checksummer.over(record);
        record[..4].copy_from_slice(&link.to_le_bytes());
    }
    image.write(start, &ring[..end]).expect("memory never fails");
}

/// Every block that a sound, closed image uses, but for superblocks and journal. `None` is data.
pub(crate) fn used_blocks(image: &MemoryDevice) -> Vec<(BlockNo, Option<Identity>)> {
    let volume =
        Volume::open(Arc::new(image.clone()), Access::Read, SETTINGS).expect("it is sound");
    let (store, geometry) = (volume.store(), volume.store().geometry());
    let (bitmap, _) = store.read_home(geometry.bitmap(Default::default()).0).expect("it is sound");
    let usable = geometry.usable(Default::default());
    let identify = |at| (at, store.read_home(at).ok().map(|(_, identity)| identity));
    let tables = (geometry.volume_header().0..usable.start.0).map(BlockNo).map(identify);
    let allocated = usable.blocks().filter(|at| bitmap.bitmap()[geometry.locate(*at).1]);
    tables.filter(|(_, identity)| identity.is_some()).chain(allocated.map(identify)).collect()
}
