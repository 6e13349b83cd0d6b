//! Listing directories. An entry's key is its offset, so a listing survives any change around it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::{TTL, file_type};
use super::server::{Answered, Server, answer};
use crate::error::Result;
use crate::format::{FileKind, InodeNo};
use crate::volume::Listed;

enum Item<'a> {
    /// `.` or `..`
    Dots(&'static str, INodeNo),
    Entry(Listed<'a>),
}

impl Server {
    /// Offers each item, with the offset of the next, to `add` until that says the reply is full.
    fn list(
        &self,
        dir: InodeNo,
        offset: u64,
        mut add: impl FnMut(Item<'_>, u64) -> Result<bool>,
    ) -> Result<()> {
        let mut has_items = false;
        if offset < 2 {
            let inode = self.volume.inode(dir)?;
            self.note_access(&inode);
            let parent = if inode.links == 0 { dir } else { inode.parent };
            for (next, name, number) in [(1, ".", dir), (2, "..", parent)] {
                if offset < next && add(Item::Dots(name, self.node_of(number)), next)? {
                    return Ok(());
                }
            }
            has_items = true;
        }
        let mut added = Ok(false);
        let listed = self.volume.read_dir(dir, offset, |listed| {
            let next = listed.entry.key + 1;
            added = add(Item::Entry(listed), next);
            has_items |= added.is_ok();
            matches!(added, Ok(false))
        });
        // What was listed is delivered. The next request starts at the failure, and meets it again.
        if has_items { Ok(()) } else { listed.and(added.map(drop)) }
    }

    pub fn read_dir(
        &self,
        dir: InodeNo,
        offset: u64,
        mut reply: ReplyDirectory,
    ) -> Answered<ReplyDirectory> {
        let listed = self.list(dir, offset, |item, next| {
            Ok(match item {
                Item::Dots(name, node) => reply.add(node, next, FileType::Directory, name),
                Item::Entry(Listed { entry, .. }) => reply.add(
                    self.node_of(entry.inode),
                    next,
                    file_type(entry.kind),
                    OsStr::from_bytes(entry.name),
                ),
            })
        });
        answer(listed, reply, |reply, ()| reply.ok())
    }

    pub fn read_dir_plus(
        &self,
        dir: InodeNo,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) -> Answered<ReplyDirectoryPlus> {
        let may_cache = !self.changes_unannounced(dir, b"");
        let listed = self.list(dir, offset, |item, next| match item {
            Item::Dots(name, node) => Ok(reply.add(
                node,
                next,
                name,
                &TTL,
                &FileAttr { ino: node, ..self.blank_attr(FileKind::Directory) },
                Generation(0),
            )),
            Item::Entry(listed) => {
                let (entry, node) = (listed.entry, self.node_of(listed.entry.inode));
                let (attr, generation, ttl) = match listed.load() {
                    Ok(inode) => (self.attr(&inode), self.generation(&inode), self.ttl(&inode)),
                    Err(error) if !error.is_corrupt() => return Err(error),
                    // The kernel lists the name, but rejects these attributes and forgets the
                    // inode. So a damaged file is seen, and using it gives EIO.
                    Err(_) => (
                        FileAttr { ino: node, size: u64::MAX, ..self.blank_attr(entry.kind) },
                        Generation(0),
                        TTL,
                    ),
                };
                let ttl = if may_cache { ttl } else { Duration::ZERO };
                let is_full =
                    reply.add(node, next, OsStr::from_bytes(entry.name), &ttl, &attr, generation);
                if !is_full {
                    listed.lend();
                }
                Ok(is_full)
            }
        });
        answer(listed, reply, |reply, ()| reply.ok())
    }
}
