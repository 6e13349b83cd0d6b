//! The rules for attributes and xattrs that depend on who asks, or on the kernel's habits.

use std::sync::Arc;

use nix::errno::Errno;

use super::caller::{Caller, GROUP_EXECUTE, SETGID};
use super::server::Server;
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo};
use crate::store::{is_missing, without_waiting};
use crate::volume::xattrs::CAPABILITIES;
use crate::volume::{ACCESS_ACL, AttrChange, Credentials, NewInode, Owner, XattrMode};

impl Server {
    /// Describes the inode that a creating request asks for.
    pub fn new_inode(
        &self,
        caller: Caller,
        dir: InodeNo,
        kind: FileKind,
        mode: u32,
        umask: u32,
    ) -> Result<NewInode<'static>> {
        let mut permissions = mode as u16 & 0o7777;
        // Linux does this itself from 6.0 on.
        if kind != FileKind::Directory
            && permissions & (SETGID | GROUP_EXECUTE) == SETGID | GROUP_EXECUTE
        {
            let dir = self.volume.inode(dir)?;
            if dir.permissions & SETGID != 0 && !self.may_keep_setgid(caller, &dir) {
                permissions &= !SETGID;
            }
        }
        Ok(NewInode {
            umask: umask as u16,
            ..NewInode::new(kind, permissions, Owner { uid: caller.uid, gid: caller.gid })
        })
    }

    pub fn set_attributes(
        &self,
        caller: Caller,
        number: InodeNo,
        mut change: AttrChange,
        kill_privileges: bool,
    ) -> Result<Inode> {
        // A SETATTR that changes nothing is the kernel's way of asking for setuid and setgid to be
        // cleared. It sends one before a write, and for chown(-1, -1).
        let is_empty = change == AttrChange { ctime: change.ctime, ..Default::default() };
        if self.kernel().leaves_privileges && kill_privileges {
            change.clear_permissions =
                self.privileges_to_clear(caller, &self.volume.inode(number)?);
        } else if self.kernel().leaves_privileges && is_empty {
            change.clear_permissions =
                self.cost_of_empty_change(caller, number, change.ctime.is_some())?;
        }
        if change.size.is_some() && !self.kernel().caches_writes {
            change.mtime = change.mtime.or(Some(self.volume.now()));
        }
        self.volume.set_attributes(number, change)
    }

    /// The setuid and setgid bits that an empty SETATTR clears. The kernel has not checked that the
    /// caller owns the file, which a writer need not, but one who calls `chown` must.
    fn cost_of_empty_change(
        &self,
        caller: Caller,
        number: InodeNo,
        has_ctime: bool,
    ) -> Result<u16> {
        let inode = self.volume.inode(number)?;
        let bits = self.privileges_to_clear(caller, &inode);
        if bits == 0 {
            return Ok(0);
        }
        let is_owner = || caller.uid == self.attr(&inode).uid || caller.can(Credentials::FOWNER);
        if has_ctime || inode.kind != FileKind::File {
            return if is_owner() { Ok(bits) } else { Err(Errno::EPERM.into()) };
        }
        // A privileged writer sends the same request, when there are only capabilities to drop.
        let is_exempt = self
            .dropped_capabilities
            .lock()
            .take_if(|last| *last == (number, caller.pid))
            .is_some()
            && caller.can(Credentials::FSETID);
        // Without the writeback cache `chown` sends no ctime either. Then the bits wait for the
        // request that changes the data, if there is one.
        let is_in_doubt = !self.kernel().caches_writes && !is_owner();
        Ok(if is_exempt || is_in_doubt { 0 } else { bits })
    }

    /// Answers GETATTR and STATX, first fetching any pages that would change `st_blocks` from 0.
    pub fn with_attributes(
        self: &Arc<Self>,
        number: InodeNo,
        answer: impl FnOnce(&Server, Result<Inode>) + Send + 'static,
    ) {
        match without_waiting(|| self.volume.inode(number)) {
            Err(error) if is_missing(&error) => {
                self.in_pool(move |server| answer(server, server.volume.inode(number)))
            }
            Ok(file) if self.open_files.may_hide_data(&file) => self.in_pool(move |server| {
                server.collect_through_mount();
                answer(server, server.volume.inode(number));
            }),
            found => answer(self, found),
        }
    }

    pub fn xattr(&self, number: InodeNo, name: &[u8]) -> Result<Vec<u8>> {
        Ok(self.ids.show_xattr(name, self.volume.xattr(number, name)?.ok_or(Errno::ENODATA)?))
    }

    pub fn xattr_list(&self, caller: Caller, number: InodeNo) -> Result<Vec<u8>> {
        let mut names = self.volume.xattr_names(number)?;
        let is_trusted = |name: &Vec<u8>| name.starts_with(b"trusted.");
        if names.iter().any(is_trusted) && !caller.can(Credentials::SYS_ADMIN) {
            names.retain(|name| !is_trusted(name));
        }
        Ok(names.into_iter().flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub fn set_xattr(
        &self,
        caller: Caller,
        number: InodeNo,
        name: &[u8],
        value: &[u8],
        flags: i32,
    ) -> Result<()> {
        let mode = match flags {
            0 => XattrMode::Set,
            libc::XATTR_CREATE => XattrMode::Create,
            libc::XATTR_REPLACE => XattrMode::Replace,
            _ => return Err(Errno::EINVAL.into()),
        };
        let loses_setgid = name == ACCESS_ACL && {
            let inode = self.volume.inode(number)?;
            inode.permissions & SETGID != 0 && !self.may_keep_setgid(caller, &inode)
        };
        let value = &*self.ids.store_xattr(name, value, || self.volume.xattr(number, name))?;
        self.change_xattrs(number, || {
            self.volume.set_xattr(number, name, value, mode, if loses_setgid { SETGID } else { 0 })
        })
    }

    /// The kernel does not expect xattrs to change `st_blocks`, so it is told when they do.
    fn change_xattrs(&self, number: InodeNo, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let blocks = || self.volume.inode(number).map(|inode| inode.blocks).ok();
        let before = blocks();
        change()?;
        if blocks() != before {
            self.drop_cached_attributes(number);
        }
        Ok(())
    }

    pub fn remove_xattr(&self, caller: Caller, number: InodeNo, name: &[u8]) -> Result<()> {
        self.change_xattrs(number, || self.volume.remove_xattr(number, name))?;
        if name == CAPABILITIES {
            *self.dropped_capabilities.lock() = Some((number, caller.pid));
        }
        Ok(())
    }
}
