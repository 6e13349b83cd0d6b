//! What a layer records of its base, and how it sees the base's metadata.

use super::node::{Node, NodeMut};
use super::{
    BLOCK_SIZE, Block, BlockKind, BlockNo, INODES_PER_BLOCK, InodeNo, SUPERBLOCK_BYTES,
    VolumeHeader, VolumeTree, checksum, encode_number,
};

/// Stands for the contents of a sealed image. Copies of it have the same.
pub(crate) type SealId = [u8; 16];

/// What follows each superblock in its block: the name of the base, with a length and a checksum.
pub(crate) struct BaseName;

impl BaseName {
    pub const MAX_LEN: usize = BLOCK_SIZE - SUPERBLOCK_BYTES - 6;

    pub fn encode(name: &[u8]) -> Vec<u8> {
        let covered = [&(name.len() as u16).to_le_bytes(), name].concat();
        [&checksum(&covered).to_le_bytes(), &covered[..]].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<&[u8]> {
        let (sum, rest) = bytes.split_first_chunk()?;
        let covered = rest.get(..2 + usize::from(u16::from_le_bytes(*rest.first_chunk()?)))?;
        (checksum(covered) == u32::from_le_bytes(*sum)).then_some(&covered[2..])
    }
}

/// Makes the pointers in a valid node lead one layer down. Each is the start of its item's value.
fn deepen(node: &mut [u8], leaves_point: bool) {
    let level = Node(node).level();
    if level == 0 && !leaves_point {
        return;
    }
    let deepened = |(key, value): (u64, &[u8])| {
        let mut value = value.to_vec();
        if let Some(pointer) = value.first_chunk_mut() {
            *pointer = encode_number(BlockNo(u64::from_le_bytes(*pointer)).seen_from_above(1).0);
        }
        (key, value)
    };
    let items: Vec<_> = Node(node).items().map(deepened).collect();
    NodeMut(node).fill(level, items.iter().map(|(key, value)| (*key, &value[..])));
}

impl Block {
    /// Turns a valid block of a base into what the layer above it sees.
    pub fn inherit(&mut self, kind: BlockKind) {
        if kind > BlockKind::Inodes {
            deepen(self.body_mut(), matches!(kind, BlockKind::InodeMap | BlockKind::Extents));
        } else if kind == BlockKind::Inodes {
            for slot in (0..INODES_PER_BLOCK).map(InodeNo) {
                let Ok(Some(mut inode)) = self.inode(slot) else { continue };
                if !inode.is_inline() {
                    let has_extents = !inode.is_dir();
                    deepen(&mut inode.content, has_extents);
                }
                deepen(&mut inode.xattrs, false);
                self.set_inode(&inode);
            }
        }
    }
}

impl VolumeHeader {
    /// That of a new layer on this volume: it has all the files, and none of the blocks.
    pub fn inherited(&self) -> VolumeHeader {
        let mut header = self.clone();
        [header.used_blocks, header.shared_blocks, header.summary_blocks] = Default::default();
        [header.frame_blocks, header.frame_bytes] = Default::default();
        header.roots[VolumeTree::SharedRuns as usize].fill(0);
        for tree in VolumeTree::ALL {
            deepen(&mut header.roots[tree as usize], tree == VolumeTree::InodeMap);
        }
        header
    }
}
