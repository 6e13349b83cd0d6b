//! Requests that look names up, make them and move them.

use std::sync::Arc;
use std::time::Duration;

use fuser::{Generation, OpenFlags, ReplyCreate, ReplyEmpty, ReplyEntry};
use nix::errno::Errno;

use super::caller::Caller;
use super::convert::{TTL, errno, reply_empty};
use super::server::{Answered, Server};
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo};
use crate::store::Reader;
use crate::volume::{NewInode, Owner, Pinned, RenameMode, SNAPSHOTS_NAME};

/// A name in a directory. It owns its bytes, as its request may have to wait in the pool.
pub(super) struct Name {
    pub dir: InodeNo,
    pub name: Vec<u8>,
}

/// What MKNOD, MKDIR and CREATE ask for.
#[derive(Clone, Copy)]
pub(super) struct Wanted {
    pub caller: Caller,
    pub mode: u32,
    pub umask: u32,
    pub rdev: u32,
}

impl Server {
    /// Whether the daemon may add or remove this name without the kernel's knowing.
    pub fn changes_unannounced(&self, dir: InodeNo, name: &[u8]) -> bool {
        !self.options.is_read_only()
            && (dir == self.root && name == SNAPSHOTS_NAME
                || self.volume.view().header().snapshots_inode() == Some(dir))
    }

    pub fn lookup(&self, Name { dir, name }: &Name, reply: ReplyEntry) -> Answered<ReplyEntry> {
        let dir = *dir;
        let may_cache = !self.changes_unannounced(dir, name);
        match self.volume.lookup(dir, name).map(|found| found.map(Pinned::lend)) {
            Ok(Some(inode)) => {
                let ttl = if may_cache { self.ttl(&inode) } else { Duration::ZERO };
                reply.entry(&ttl, &self.attr(&inode), self.generation(&inode));
            }
            // Unlike ENOENT, the kernel remembers this.
            Ok(None) if may_cache => {
                reply.entry(&TTL, &self.blank_attr(FileKind::File), Generation(0))
            }
            Ok(None) => reply.error(fuser::Errno::ENOENT),
            Err(error) => return Err((reply, error)),
        }
        Ok(())
    }

    fn make(&self, at: &Name, Wanted { caller, mode, umask, rdev }: Wanted) -> Result<Inode> {
        let kind = FileKind::from_mode(mode).ok_or(Errno::EINVAL)?;
        let new = NewInode { rdev, ..self.new_inode(caller, at.dir, kind, mode, umask)? };
        self.volume.create(at.dir, &at.name, new).map(Pinned::lend)
    }

    /// MKNOD and MKDIR.
    pub fn make_node(self: &Arc<Self>, at: Name, wanted: Wanted, reply: ReplyEntry) {
        let Some(reply) = self.unless_cloning(wanted.caller, &at, reply) else { return };
        self.change(move |fs| fs.make(&at, wanted), |fs, made| fs.reply_entry(reply, made));
    }

    pub fn make_symlink(
        self: &Arc<Self>,
        caller: Caller,
        at: Name,
        target: Vec<u8>,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let Some(reply) = self.unless_cloning(caller, &at, reply) else { return };
        let make = move |fs: &Server| {
            fs.volume.create(at.dir, &at.name, NewInode::symlink(&target, owner)).map(Pinned::lend)
        };
        self.change(make, |fs, made| fs.reply_entry(reply, made));
    }

    pub fn create(self: &Arc<Self>, at: Name, wanted: Wanted, open: OpenFlags, reply: ReplyCreate) {
        self.change(
            move |fs| fs.make(&at, wanted),
            move |fs, made| fs.reply_created(reply, open, made),
        );
    }

    pub fn create_unnamed(
        self: &Arc<Self>,
        dir: InodeNo,
        Wanted { caller, mode, umask, .. }: Wanted,
        open: OpenFlags,
        reply: ReplyCreate,
    ) {
        let make = move |fs: &Server| {
            let new = fs.new_inode(caller, dir, FileKind::File, mode, umask)?;
            fs.volume.create_unnamed(dir, new).map(Pinned::lend)
        };
        self.change(make, move |fs, made| fs.reply_created(reply, open, made));
    }

    fn reply_created(&self, reply: ReplyCreate, open: OpenFlags, made: Result<Inode>) {
        match made {
            Ok(file) => reply.created(
                &TTL,
                &self.attr(&file),
                self.generation(&file),
                self.count_handle(file.number, open),
                fuser::FopenFlags::FOPEN_KEEP_CACHE,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn rename(
        self: &Arc<Self>,
        [from, to]: [Name; 2],
        mode: RenameMode,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let rename = move |fs: &Server| {
            fs.volume.rename((from.dir, &from.name), (to.dir, &to.name), mode, whiteout)?;
            // The kernel keeps a moved directory's listing, and with it the old `..`.
            for Name { dir, name } in [&from, &to].into_iter().filter(|_| from.dir != to.dir) {
                let moved = fs.volume.lookup(*dir, name).ok().flatten();
                moved
                    .filter(|moved| moved.is_dir())
                    .inspect(|dir| fs.drop_cached_listing(dir.number));
            }
            Ok(())
        };
        self.change(rename, |_, renamed| reply_empty(reply, renamed));
    }
}
