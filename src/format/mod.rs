//! The on-disk layouts, each declared once and validated while it is decoded. No I/O.
//!
//! `docs/format.md` describes the same bytes in prose.

mod block;
mod extent;
pub(crate) mod foreign;
mod geometry;
mod group;
mod inode;
mod items;
mod layer;
pub(crate) mod node;
pub(crate) mod record;
mod salt;
mod superblock;
mod time;
mod units;
mod volume_header;

pub(crate) use block::{BODY_SIZE, Block, BlockKind, Checksummer, Identity, Stamp, checksum};
pub(crate) use extent::{Extent, Frame};
pub(crate) use geometry::{GROUP_BLOCKS, GROUP_HEADER_BLOCKS, Geometry};
pub(crate) use group::GroupSummary;
pub use inode::FileKind;
pub(crate) use inode::{
    INLINE_BYTES, INODES_PER_BLOCK, Inode, InodeFlags, InodeTree, MAX_FILE_SIZE,
};
pub(crate) use items::{
    COLLISION_SLOTS, Entry, MAX_NAME_LEN, MAX_XATTR_LEN, NameHash, SharedRun, XATTR_PIECES,
    XattrHead, decode_number, encode_number,
};
pub(crate) use layer::{BaseName, SealId};
pub(crate) use salt::Salt;
pub(crate) use superblock::{Features, MAX_LABEL_LEN, SUPERBLOCK_BYTES, Superblock};
pub(crate) use time::Timestamp;
pub(crate) use units::{
    BLOCK_BYTES, BLOCK_SIZE, BlockNo, FileBlock, GroupNo, InodeNo, JournalPos, Run,
};
pub(crate) use volume_header::{VolumeHeader, VolumeTree};
