//! Listing directories. An entry's key is its offset, so a listing survives any change around it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileAttr, FileType, Generation, INodeNo, ReplyDirectory, ReplyDirectoryPlus};

use super::convert::{TTL, errno, file_type};
use super::server::Server;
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
        mut add: impl FnMut(Item<'_>, u64) -> bool,
    ) -> Result<()> {
        if offset < 2 {
            let inode = self.volume.inode(dir)?;
            self.note_access(&inode);
            let parent = if inode.links == 0 { dir } else { inode.parent };
            for (next, name, number) in [(1, ".", dir), (2, "..", parent)] {
                if offset < next && add(Item::Dots(name, self.node_of(number)), next) {
                    return Ok(());
                }
            }
        }
        let mut has_entries = false;
        let listed = self.volume.read_dir(dir, offset, |listed| {
            has_entries = true;
            let next = listed.entry.key + 1;
            !add(Item::Entry(listed), next)
        });
        // What was listed is delivered. The next request starts at the failure, and meets it again.
        if has_entries { Ok(()) } else { listed }
    }

    pub fn read_dir(&self, dir: InodeNo, offset: u64, mut reply: ReplyDirectory) {
        let listed = self.list(dir, offset, |item, next| match item {
            Item::Dots(name, node) => reply.add(node, next, FileType::Directory, name),
            Item::Entry(Listed { entry, .. }) => reply.add(
                self.node_of(entry.inode),
                next,
                file_type(entry.kind),
                OsStr::from_bytes(entry.name),
            ),
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn read_dir_plus(&self, dir: InodeNo, offset: u64, mut reply: ReplyDirectoryPlus) {
        let may_cache = !self.changes_unannounced(dir, b"");
        let listed = self.list(dir, offset, |item, next| match item {
            Item::Dots(name, node) => reply.add(
                node,
                next,
                name,
                &TTL,
                &FileAttr { ino: node, ..self.blank_attr(FileKind::Directory) },
                Generation(0),
            ),
            Item::Entry(listed) => {
                let (entry, node) = (listed.entry, self.node_of(listed.entry.inode));
                let (attr, generation, ttl) = match listed.load() {
                    Ok(inode) => (self.attr(&inode), self.generation(&inode), self.ttl(&inode)),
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
                is_full
            }
        });
        match listed {
            Ok(()) => reply.ok(),
            Err(error) => reply.error(errno(error)),
        }
    }
}
