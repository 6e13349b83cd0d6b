//! The volume's answers in FUSE's terms.

use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, ReplyAttr, ReplyEmpty, ReplyEntry, ReplyXattr};

use super::server::Server;
use crate::error::{Error, Result};
use crate::format::{BLOCK_SIZE, FileKind, Inode, Timestamp};

/// Only this daemon changes the image, and it tells the kernel of what the kernel did not ask for.
pub(super) const TTL: Duration = Duration::from_secs(365 * 24 * 60 * 60);

/// Logs damage and failures of the host, but not routine refusals.
pub(super) fn errno(error: Error) -> fuser::Errno {
    if !matches!(error, Error::Refused(_)) {
        log::error!("{error}");
    }
    fuser::Errno::from_i32(error.errno())
}

pub(super) fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Directory => FileType::Directory,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::File => FileType::RegularFile,
        FileKind::Symlink => FileType::Symlink,
        FileKind::Socket => FileType::Socket,
    }
}

pub(super) fn reply_empty(reply: ReplyEmpty, outcome: Result<()>) {
    match outcome {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

/// A `room` of 0 asks for the length alone.
pub(super) fn reply_xattr(reply: ReplyXattr, room: u32, outcome: Result<Vec<u8>>) {
    match outcome {
        Ok(value) if room == 0 => reply.size(value.len().try_into().unwrap_or(u32::MAX)),
        Ok(value) if value.len() > room as usize => reply.error(fuser::Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.error(errno(error)),
    }
}

impl Server {
    pub fn attr(&self, inode: &Inode) -> FileAttr {
        FileAttr {
            ino: self.node_of(inode.number),
            size: inode.apparent_size(),
            blocks: inode.sectors(),
            atime: inode.atime.into(),
            mtime: inode.mtime.into(),
            ctime: inode.ctime.into(),
            crtime: inode.btime.into(),
            kind: file_type(inode.kind),
            perm: inode.permissions,
            nlink: inode.links,
            uid: self.options.uid.unwrap_or_else(|| self.ids.users.show(inode.uid)),
            gid: self.shown_gid(inode),
            rdev: inode.rdev,
            blksize: BLOCK_SIZE as u32,
            flags: 0,
        }
    }

    pub fn shown_gid(&self, inode: &Inode) -> u32 {
        self.options.gid.unwrap_or_else(|| self.ids.groups.show(inode.gid))
    }

    /// Attributes that say nothing but the kind. As they stand, they name no inode.
    pub fn blank_attr(&self, kind: FileKind) -> FileAttr {
        self.attr(&Inode::new(kind, 0, 0, 0, Timestamp::default()))
    }

    pub fn generation(&self, inode: &Inode) -> Generation {
        Generation(if inode.number == self.root { 0 } else { inode.generation.into() })
    }

    /// How long the kernel may keep an inode's attributes.
    pub fn ttl(&self, inode: &Inode) -> Duration {
        if self.open_files.may_hide_data(inode) { Duration::ZERO } else { TTL }
    }

    /// The inode must be lent to the kernel, which gives it back with FORGET.
    pub fn reply_entry(&self, reply: ReplyEntry, outcome: Result<Inode>) {
        match outcome {
            Ok(inode) => {
                reply.entry(&self.ttl(&inode), &self.attr(&inode), self.generation(&inode))
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn reply_attr(&self, reply: ReplyAttr, outcome: Result<Inode>) {
        match outcome {
            Ok(inode) => reply.attr(&self.ttl(&inode), &self.attr(&inode)),
            Err(error) => reply.error(errno(error)),
        }
    }
}
