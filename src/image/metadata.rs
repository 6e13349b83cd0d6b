//! What the public API tells about files.

use std::ffi::OsString;
use std::time::SystemTime;

use crate::format::{FileKind, Inode};

/// The attributes of a file, as `stat` gives them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The same for all hard links to one file.
    pub inode: u64,
    /// The type of file.
    pub kind: FileKind,
    /// The twelve low bits of the mode.
    pub permissions: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// How many hard links it has.
    pub links: u32,
    /// Its length in bytes.
    pub size: u64,
    /// The bytes of the volume that it occupies, alone or shared.
    pub allocated: u64,
    /// When it was last read through a mount, by the rule of `relatime`.
    pub accessed: SystemTime,
    /// When its contents last changed.
    pub modified: SystemTime,
    /// When its contents or attributes last changed.
    pub changed: SystemTime,
    /// When it was made.
    pub created: SystemTime,
}

impl Metadata {
    pub(crate) fn of(inode: &Inode) -> Self {
        Metadata {
            inode: inode.number.0,
            kind: inode.kind,
            permissions: inode.permissions.into(),
            uid: inode.uid,
            gid: inode.gid,
            links: inode.links,
            size: inode.apparent_size(),
            allocated: inode.sectors().saturating_mul(512),
            accessed: inode.atime.into(),
            modified: inode.mtime.into(),
            changed: inode.ctime.into(),
            created: inode.btime.into(),
        }
    }
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// From 1 to 255 bytes, none of them `/` or NUL.
    pub name: OsString,
    /// The type of file that it names.
    pub kind: FileKind,
}
