//! Each request, translated and passed on.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::SystemTime;

use fuser::*;

use super::caller::Caller;
use super::convert::{errno, reply_empty, reply_xattr};
use super::names::{Name, Wanted};
use super::open_files::PLAIN;
use super::requests::Kind;
use super::server::{Server, answer};
use super::{control, ioctl};
use crate::format::{BLOCK_SIZE, MAX_NAME_LEN, Timestamp};
use crate::volume::{self, AttrChange, Pinned, RenameMode};

/// The workers share this, and the last to end drops it. That closes the channel, by which the
/// daemon learns that no worker is left.
pub(super) struct Dispatcher(pub Arc<Server>, #[expect(dead_code)] pub Sender<()>);

impl Server {
    fn name(&self, dir: INodeNo, name: &OsStr) -> Name {
        Name { dir: self.inode_of(dir), name: name.as_bytes().to_vec() }
    }

    fn reply_statfs(&self, reply: ReplyStatfs) {
        let usage = self.volume.usage();
        let (free, free_inodes, size) =
            (usage.available_blocks, usage.available_inodes, BLOCK_SIZE as u32);
        let (blocks, inodes) = (usage.used_blocks + free, usage.used_inodes + free_inodes);
        reply.statfs(blocks, free, free, inodes, free_inodes, size, MAX_NAME_LEN as u32, size);
    }
}

fn wanted(request: &Request, kind: u32, mode: u32, umask: u32) -> Wanted {
    Wanted { caller: Caller::of(request), mode: kind | mode & 0o7777, umask, rdev: 0 }
}

fn owner(Owner { uid, gid }: Owner) -> volume::Owner {
    volume::Owner { uid, gid }
}

fn control_name(name: &OsStr) -> Option<&str> {
    name.to_str()?.strip_prefix(control::PREFIX)
}

impl Filesystem for Dispatcher {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        self.0.negotiate(config);
        Ok(())
    }

    fn lookup(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let fs = self.turn(request, Kind::Lookup);
        let name = fs.name(dir, name);
        fs.read_only(reply, ReplyEntry::error, move |fs, reply| fs.lookup(&name, reply));
    }

    fn forget(&self, request: &Request, node: INodeNo, count: u64) {
        let fs = self.turn(request, Kind::Forget);
        let inode = fs.inode_of(node);
        fs.free_if_unused(inode, fs.volume.take_back(inode, count));
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let fs = self.turn(request, Kind::Getattr);
        fs.with_attributes(fs.inode_of(node), |fs, found| fs.reply_attr(reply, found));
    }

    fn statx(
        &self,
        request: &Request,
        node: INodeNo,
        _: Option<FileHandle>,
        _: u32,
        _: StatxMask,
        reply: ReplyStatx,
    ) {
        let fs = self.turn(request, Kind::Statx);
        fs.with_attributes(fs.inode_of(node), |fs, found| match found {
            Ok(inode) => reply.statx(
                &fs.ttl(&inode),
                &StatxAttr { btime: Some(inode.btime.into()), ..fs.attr(&inode).into() },
            ),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn setattr(
        &self,
        request: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        kill_privileges: bool,
        reply: ReplyAttr,
    ) {
        let fs = self.turn(request, Kind::Setattr);
        let sets_now = [atime, mtime].contains(&Some(TimeOrNow::Now));
        let ctime = ctime
            .map(Timestamp::from)
            .inspect(|stamp| crate::volume::clock::note_kernel_stamp(*stamp));
        let ctime = ctime.or_else(|| sets_now.then(|| fs.volume.now()));
        let [atime, mtime] = [atime, mtime].map(|time| match time? {
            TimeOrNow::SpecificTime(time) => Some(time.into()),
            TimeOrNow::Now => ctime,
        });
        let change = AttrChange {
            permissions: mode.map(|mode| mode as u16),
            uid,
            gid,
            size,
            atime,
            mtime,
            ctime,
            clear_permissions: 0,
        };
        let (caller, inode) = (Caller::of(request), fs.inode_of(node));
        let set = move |fs: &Server| fs.set_attributes(caller, inode, change, kill_privileges);
        let answer = |fs: &Server, outcome| fs.reply_attr(reply, outcome);
        if size.is_some() && !fs.is_small(inode) {
            fs.long_change(set, answer)
        } else {
            fs.change(set, answer)
        }
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let fs = self.turn(request, Kind::Readlink);
        let link = fs.inode_of(node);
        fs.read_only(reply, ReplyData::error, move |fs, reply| {
            answer(fs.volume.read_link(link), reply, |reply, target| {
                fs.volume.inode(link).iter().for_each(|link| fs.note_access(link));
                reply.data(&target);
            })
        });
    }

    fn mknod(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let fs = self.turn(request, Kind::Mknod);
        let wanted = Wanted { rdev, ..wanted(request, mode & libc::S_IFMT, mode, umask) };
        fs.make_node(fs.name(dir, name), wanted, reply);
    }

    fn mkdir(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let fs = self.turn(request, Kind::Mkdir);
        fs.make_node(fs.name(dir, name), wanted(request, libc::S_IFDIR, mode, umask), reply);
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let fs = self.turn(request, Kind::Create);
        fs.create(
            fs.name(dir, name),
            wanted(request, libc::S_IFREG, mode, umask),
            OpenFlags(flags),
            reply,
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let fs = self.turn(request, Kind::Tmpfile);
        fs.create_unnamed(
            fs.inode_of(dir),
            wanted(request, libc::S_IFREG, mode, umask),
            OpenFlags(flags),
            reply,
        );
    }

    fn symlink(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        target: &Path,
        ids: Owner,
        reply: ReplyEntry,
    ) {
        let fs = self.turn(request, Kind::Symlink);
        let target = target.as_os_str().as_bytes().to_vec();
        fs.make_symlink(Caller::of(request), fs.name(dir, name), target, owner(ids), reply);
    }

    fn link(
        &self,
        request: &Request,
        node: INodeNo,
        dir: INodeNo,
        name: &OsStr,
        reply: ReplyEntry,
    ) {
        let fs = self.turn(request, Kind::Link);
        let (file, at) = (fs.inode_of(node), fs.name(dir, name));
        fs.change(
            move |fs| fs.volume.link(file, at.dir, &at.name).map(Pinned::lend),
            |fs, linked| fs.reply_entry(reply, linked),
        );
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Unlink);
        reply_empty(reply, fs.finish_change(fs.volume.unlink(fs.inode_of(dir), name.as_bytes())));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Rmdir);
        reply_empty(
            reply,
            fs.finish_change(fs.volume.remove_dir(fs.inode_of(dir), name.as_bytes())),
        );
    }

    fn rename(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        new_dir: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        whiteout: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let fs = self.turn(request, Kind::Rename);
        let mode = match flags.bits() & !libc::RENAME_WHITEOUT {
            0 => RenameMode::Replace,
            libc::RENAME_NOREPLACE => RenameMode::NoReplace,
            libc::RENAME_EXCHANGE => RenameMode::Exchange,
            _ => return reply.error(Errno::EINVAL),
        };
        fs.rename(
            [fs.name(dir, name), fs.name(new_dir, new_name)],
            mode,
            whiteout.map(owner),
            reply,
        );
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let fs = self.turn(request, Kind::Open);
        if !fs.kernel().sends_open {
            return reply.error(Errno::ENOSYS);
        }
        match fs.open(fs.inode_of(node), flags) {
            Ok((handle, caching)) => reply.opened(handle, caching),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn read(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        open: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let fs = self.turn_moving(request, Kind::Read, len as usize);
        fs.read_only(reply, ReplyData::error, move |fs, reply| {
            fs.read(fs.inode_of(node), offset, len, open, reply)
        });
    }

    fn write(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let fs = self.turn_moving(request, Kind::Write, data.len());
        fs.write(Caller::of(request), fs.inode_of(node), offset, data, flags, reply);
    }

    fn flush(&self, request: &Request, _: INodeNo, _: FileHandle, _: LockOwner, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Flush);
        if fs.kernel().needs_flush { reply.ok() } else { reply.error(Errno::ENOSYS) }
    }

    fn release(
        &self,
        request: &Request,
        node: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let fs = self.turn(request, Kind::Release);
        fs.release(fs.inode_of(node), handle);
        reply.ok();
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.turn(request, Kind::Fsync).sync(reply);
    }

    fn opendir(&self, request: &Request, node: INodeNo, flags: OpenFlags, reply: ReplyOpen) {
        let fs = self.turn(request, Kind::Opendir);
        if fs.kernel().sends_opendir {
            reply.opened(PLAIN, fs.open_dir(fs.inode_of(node), flags))
        } else {
            reply.error(Errno::ENOSYS)
        }
    }

    fn readdir(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectory,
    ) {
        let fs = self.turn(request, Kind::Readdir);
        fs.read_only(reply, ReplyDirectory::error, move |fs, reply| {
            fs.read_dir(fs.inode_of(node), offset, reply)
        });
    }

    fn readdirplus(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        reply: ReplyDirectoryPlus,
    ) {
        let fs = self.turn(request, Kind::Readdirplus);
        fs.read_only(reply, ReplyDirectoryPlus::error, move |fs, reply| {
            fs.read_dir_plus(fs.inode_of(node), offset, reply)
        });
    }

    fn releasedir(
        &self,
        request: &Request,
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        let _turn = self.turn(request, Kind::Release);
        reply.ok();
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.turn(request, Kind::Fsyncdir).sync(reply);
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let fs = self.turn(request, Kind::Statfs);
        if !fs.volume.has_orphans() {
            return fs.reply_statfs(reply);
        }
        fs.in_pool(|fs| {
            fs.await_freed_space();
            fs.reply_statfs(reply);
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let fs = self.turn(request, Kind::Setxattr);
        let (caller, inode) = (Caller::of(request), fs.inode_of(node));
        if let Some(name) = control_name(name) {
            return reply_empty(reply, fs.accept_job(caller, inode, name, value));
        }
        let (name, value) = (name.as_bytes().to_vec(), value.to_vec());
        fs.change(
            move |fs| fs.set_xattr(caller, inode, &name, &value, flags),
            |_, set| reply_empty(reply, set),
        );
    }

    fn getxattr(
        &self,
        request: &Request,
        node: INodeNo,
        name: &OsStr,
        room: u32,
        reply: ReplyXattr,
    ) {
        let fs = self.turn(request, Kind::Getxattr);
        let (caller, inode) = (Caller::of(request), fs.inode_of(node));
        match control_name(name).map(str::to_owned) {
            Some(name) => fs.in_pool(move |server| {
                let answer = server
                    .answer_remount(caller, &name)
                    .unwrap_or_else(|| server.answer(caller, inode, &name, room));
                reply_xattr(reply, room, answer)
            }),
            None => {
                let name = name.as_bytes().to_vec();
                fs.read_only(reply, ReplyXattr::error, move |fs, reply| {
                    answer(fs.xattr(inode, &name), reply, |reply, value| {
                        reply_xattr(reply, room, Ok(value))
                    })
                })
            }
        }
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let fs = self.turn(request, Kind::Listxattr);
        let (caller, inode) = (Caller::of(request), fs.inode_of(node));
        fs.read_only(reply, ReplyXattr::error, move |fs, reply| {
            answer(fs.xattr_list(caller, inode), reply, |reply, names| {
                reply_xattr(reply, room, Ok(names))
            })
        });
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Removexattr);
        reply_empty(
            reply,
            fs.finish_change(fs.remove_xattr(
                Caller::of(request),
                fs.inode_of(node),
                name.as_bytes(),
            )),
        );
    }

    fn ioctl(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        command: u32,
        input: &[u8],
        room: u32,
        reply: ReplyIoctl,
    ) {
        let fs = self.turn(request, Kind::Ioctl);
        if !ioctl::is_known(command) {
            return reply.error(Errno::ENOTTY);
        }
        let (caller, inode, input) = (Caller::of(request), fs.inode_of(node), input.to_vec());
        fs.in_pool(move |server| match server.ioctl(caller, inode, command, &input) {
            Ok(output) => reply.ioctl(0, &output[..output.len().min(room as usize)]),
            Err(error) => reply.error(errno(error)),
        });
    }

    fn fallocate(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let fs = self.turn(request, Kind::Fallocate);
        let (caller, file) = (Caller::of(request), fs.inode_of(node));
        fs.long_change(
            move |fs| fs.fallocate(caller, file, offset, len, mode),
            |_, done| reply_empty(reply, done),
        );
    }

    fn lseek(
        &self,
        request: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let fs = self.turn(request, Kind::Lseek);
        let Ok(offset) = offset.try_into() else { return reply.error(Errno::ENXIO) };
        fs.seek(fs.inode_of(node), offset, whence == libc::SEEK_DATA, reply);
    }

    fn copy_file_range(
        &self,
        request: &Request,
        from: INodeNo,
        _: FileHandle,
        from_offset: u64,
        to: INodeNo,
        _: FileHandle,
        to_offset: u64,
        len: u64,
        _: CopyFileRangeFlags,
        reply: ReplyWrite,
    ) {
        let fs = self.turn(request, Kind::Copy);
        let (from, to) = ((fs.inode_of(from), from_offset), (fs.inode_of(to), to_offset));
        let caller = Caller::of(request);
        let copy = move |fs: &Server| fs.copy(caller, from, to, len);
        let answer = |_: &Server, copied| match copied {
            Ok(count) => reply.written(count),
            Err(error) => reply.error(errno(error)),
        };
        if fs.is_small(from.0) && fs.is_small(to.0) && len <= 1 << 20 {
            fs.change(copy, answer)
        } else {
            fs.long_change(copy, answer)
        }
    }
}
