//! The file system by inode number, with the POSIX rules that do not depend on who asks.
//!
//! Permissions are the caller's business: the kernel checks them for a mount, and whoever can open
//! an image may do anything in it.
//!
//! An inode that a caller refers to must be pinned, or it may be freed and its number reused.
//!
//! Locks are taken in this order: data locks by index, the disk's writer, a view, the pins.
//! Dropping a [`Pinned`] may delete a file, so none of these may be held then.

pub(crate) mod clock;
mod contents;
mod copies;
mod info;
mod layout;
mod metadata;
mod names;
mod pins;
mod setup;

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

pub(crate) use self::contents::origins::Stretch;
use self::contents::ranges;
pub(crate) use self::contents::ranges::Fallocate;
pub(crate) use self::contents::write::Stamping;
pub(crate) use self::copies::clone::{Cloner, Covered};
pub(crate) use self::copies::snapshots::Snapshot;
pub(crate) use self::info::{Info, LiveInfo};
pub(crate) use self::layout::compact::{Recoding, Step};
pub(crate) use self::layout::survey;
use self::metadata::acl;
pub(crate) use self::metadata::acl::{ACCESS_ACL, Credentials, DEFAULT_ACL, Permission};
pub(crate) use self::metadata::attributes::AttrChange;
pub(crate) use self::metadata::xattrs::XattrMode;
pub(crate) use self::metadata::{inodes, xattrs};
pub(crate) use self::names::batch::{Body, NewFile};
pub(crate) use self::names::directory;
pub(crate) use self::names::namespace::{Listed, NewInode, Owner};
pub(crate) use self::names::path::Follow;
pub(crate) use self::names::rename::RenameMode;
pub(crate) use self::pins::Pinned;
use self::pins::Pins;
pub(crate) use self::setup::{Blueprint, Settings, blocks_for_size};
use crate::alloc::{self, Disk, Maintenance};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, INODES_PER_BLOCK, Inode, InodeNo, NameHash, Timestamp};
use crate::store::{Reader, Store, View};

/// The name of the directory of snapshots, in the root.
pub(crate) const SNAPSHOTS_NAME: &[u8] = b".snapshots";

const DATA_LOCKS: usize = 256;

pub(crate) struct Volume {
    disk: Arc<Disk>,
    hash: NameHash,
    pins: Pins,
    /// Shared while a file's blocks are read, so that they are not reused under the reader.
    /// Exclusive while they change. Files share these by inode number.
    data_locks: Box<[RwLock<()>]>,
    /// Shared while orphans are deleted, so that others can wait for the space.
    reaping: RwLock<()>,
    /// Orphans whose last pin has gone, and whose deletion has been put off.
    unreaped: Mutex<Vec<InodeNo>>,
    /// Orphans that there was no room to delete.
    stalled: Mutex<VecDeque<InodeNo>>,
    fixed_time: Option<Timestamp>,
    maintenance: Mutex<Option<Maintenance>>,
}

/// Space and inodes, in use and to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Usage {
    pub used_blocks: u64,
    /// Less the reserve, and no more than the host can supply.
    pub available_blocks: u64,
    pub shared_blocks: u64,
    pub used_inodes: u64,
    pub available_inodes: u64,
}

impl Volume {
    pub fn disk(&self) -> &Disk {
        &self.disk
    }

    pub fn store(&self) -> &Store {
        &self.disk.store
    }

    pub fn view(&self) -> View<'_> {
        self.store().view()
    }

    pub fn name_hash(&self) -> NameHash {
        self.hash
    }

    pub fn now(&self) -> Timestamp {
        self.fixed_time.unwrap_or_else(clock::now)
    }

    pub fn root(&self) -> InodeNo {
        self.view().header().root_inode()
    }

    pub fn inode(&self, number: InodeNo) -> Result<Inode> {
        self.store().look(|view| inodes::load(view, number))
    }

    /// Makes everything done so far durable.
    pub fn sync(&self) -> Result<()> {
        self.store().sync()
    }

    pub fn usage(&self) -> Usage {
        let (header, volume_free) = {
            let view = self.view();
            (view.header().clone(), alloc::available_blocks(&view))
        };
        let host_free =
            self.store().device().host_free().filter(|_| !self.store().opened().preallocated);
        let available_blocks =
            host_free.map_or(volume_free, |bytes| volume_free.min(bytes / BLOCK_BYTES));
        let used_inodes = header.used_inodes.get();
        let allowed_inodes = self.inode_limit().saturating_sub(used_inodes);
        Usage {
            used_blocks: header.used_blocks.get(),
            available_blocks,
            shared_blocks: header.shared_blocks.get(),
            used_inodes,
            available_inodes: allowed_inodes.min(available_blocks * INODES_PER_BLOCK),
        }
    }

    fn inode_limit(&self) -> u64 {
        Some(self.store().opened().inode_limit).filter(|limit| *limit > 0).unwrap_or(u64::MAX)
    }

    pub fn numbering(&self) -> inodes::Numbering {
        inodes::Numbering { lowest: self.pins.first_safe_number(), most_inodes: self.inode_limit() }
    }

    /// Whether `dir` is `ancestor` or lies below it.
    pub fn is_within(&self, dir: &Inode, ancestor: InodeNo) -> Result<bool> {
        directory::is_within(&self.view(), dir, ancestor)
    }

    fn data_lock(&self, file: InodeNo) -> &RwLock<()> {
        &self.data_locks[file.0 as usize % DATA_LOCKS]
    }
}
