//! Each request, translated and passed on.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use fuser::*;

use super::caller::Caller;
use super::convert::{TTL, errno, reply_empty, reply_xattr};
use super::requests::Kind;
use super::server::Server;
use super::{control, ioctl};
use crate::error::Result;
use crate::format::{BLOCK_SIZE, FileKind, MAX_NAME_LEN, Timestamp};
use crate::volume::{self, AttrChange, NewInode, Pinned, RenameMode};

const NO_HANDLE: FileHandle = FileHandle(0);

pub(super) struct Dispatcher(pub Arc<Server>);

impl Server {
    fn make(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        rdev: u32,
    ) -> Result<Pinned<'_>> {
        let (dir, kind) =
            (self.inode_of(dir), FileKind::from_mode(mode).ok_or(nix::errno::Errno::EINVAL)?);
        let new = NewInode { rdev, ..self.new_inode(Caller::of(request), dir, kind, mode, umask)? };
        self.change(|| self.volume.create(dir, name.as_bytes(), new))
    }

    fn reply_created(&self, reply: ReplyCreate, outcome: Result<Pinned<'_>>) {
        match outcome.map(Pinned::keep) {
            Ok(file) => reply.created(
                &TTL,
                &self.attr(&file),
                self.generation(&file),
                NO_HANDLE,
                FopenFlags::FOPEN_KEEP_CACHE,
            ),
            Err(error) => reply.error(errno(error)),
        }
    }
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
        match fs.volume.lookup(fs.inode_of(dir), name.as_bytes()).transpose() {
            Some(found) => fs.reply_entry(reply, found),
            // Unlike ENOENT, the kernel remembers this.
            None => reply.entry(&TTL, &fs.blank_attr(FileKind::File), Generation(0)),
        }
    }

    fn forget(&self, request: &Request, node: INodeNo, count: u64) {
        let fs = self.turn(request, Kind::Forget);
        fs.forget(fs.inode_of(node), count);
    }

    fn getattr(&self, request: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let fs = self.turn(request, Kind::Getattr);
        match fs.volume.inode(fs.inode_of(node)) {
            Ok(inode) => reply.attr(&TTL, &fs.attr(&inode)),
            Err(error) => reply.error(errno(error)),
        }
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
        match fs.volume.inode(fs.inode_of(node)) {
            Ok(inode) => reply.statx(
                &TTL,
                &StatxAttr { btime: Some(inode.btime.into()), ..fs.attr(&inode).into() },
            ),
            Err(error) => reply.error(errno(error)),
        }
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
        let ctime = ctime.map(Timestamp::from).inspect(|stamp| stamp.note_kernel_stamp());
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
        match fs.set_attributes(Caller::of(request), fs.inode_of(node), change, kill_privileges) {
            Ok(inode) => reply.attr(&TTL, &fs.attr(&inode)),
            Err(error) => reply.error(errno(error)),
        }
    }

    fn readlink(&self, request: &Request, node: INodeNo, reply: ReplyData) {
        let fs = self.turn(request, Kind::Readlink);
        match fs.volume.read_link(fs.inode_of(node)) {
            Ok(target) => {
                fs.volume.inode(fs.inode_of(node)).iter().for_each(|link| fs.note_access(link));
                reply.data(&target);
            }
            Err(error) => reply.error(errno(error)),
        }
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
        fs.reply_entry(reply, fs.make(request, dir, name, mode, umask, rdev));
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
        fs.reply_entry(reply, fs.make(request, dir, name, libc::S_IFDIR | mode & 0o7777, umask, 0));
    }

    fn create(
        &self,
        request: &Request,
        dir: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let fs = self.turn(request, Kind::Create);
        if !fs.kernel().sends_open {
            // The kernel then uses MKNOD, which no RELEASE follows.
            return reply.error(Errno::ENOSYS);
        }
        fs.reply_created(
            reply,
            fs.make(request, dir, name, libc::S_IFREG | mode & 0o7777, umask, 0),
        );
    }

    fn tmpfile(
        &self,
        request: &Request,
        dir: INodeNo,
        mode: u32,
        umask: u32,
        _: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let fs = self.turn(request, Kind::Tmpfile);
        let new = fs.new_inode(Caller::of(request), fs.inode_of(dir), FileKind::File, mode, umask);
        fs.reply_created(
            reply,
            new.and_then(|new| fs.change(|| fs.volume.create_unnamed(fs.inode_of(dir), new))),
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
        let new = NewInode::symlink(target.as_os_str().as_bytes(), owner(ids));
        fs.reply_entry(
            reply,
            fs.change(|| fs.volume.create(fs.inode_of(dir), name.as_bytes(), new)),
        );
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
        fs.reply_entry(
            reply,
            fs.change(|| fs.volume.link(fs.inode_of(node), fs.inode_of(dir), name.as_bytes())),
        );
    }

    fn unlink(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Unlink);
        reply_empty(reply, fs.change(|| fs.volume.unlink(fs.inode_of(dir), name.as_bytes())));
    }

    fn rmdir(&self, request: &Request, dir: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Rmdir);
        reply_empty(reply, fs.change(|| fs.volume.remove_dir(fs.inode_of(dir), name.as_bytes())));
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
        let (from, to) =
            ((fs.inode_of(dir), name.as_bytes()), (fs.inode_of(new_dir), new_name.as_bytes()));
        reply_empty(reply, fs.change(|| fs.volume.rename(from, to, mode, whiteout.map(owner))));
    }

    fn open(&self, request: &Request, node: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let fs = self.turn(request, Kind::Open);
        let allowed = match flags.acc_mode() {
            _ if !fs.kernel().sends_open => return reply.error(Errno::ENOSYS),
            OpenAccMode::O_RDONLY => Ok(()),
            _ => fs.volume.inode(fs.inode_of(node)).and_then(|file| {
                fs.volume.ensure_openable_for_writing(&file, flags.0 & libc::O_APPEND != 0)
            }),
        };
        match allowed {
            Ok(()) => reply.opened(NO_HANDLE, fs.caching(FopenFlags::FOPEN_KEEP_CACHE)),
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
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let fs = self.turn_moving(request, Kind::Read, len as usize);
        fs.read(fs.inode_of(node), offset, len, reply);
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
        _: INodeNo,
        _: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let _fs = self.turn(request, Kind::Release);
        reply.ok();
    }

    fn fsync(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.turn(request, Kind::Fsync).sync(reply);
    }

    fn opendir(&self, request: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let fs = self.turn(request, Kind::Opendir);
        if fs.kernel().sends_opendir {
            let cached = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
            reply.opened(NO_HANDLE, fs.caching(cached))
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
        fs.read_dir(fs.inode_of(node), offset, reply);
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
        fs.read_dir_plus(fs.inode_of(node), offset, reply);
    }

    fn fsyncdir(&self, request: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.turn(request, Kind::Fsyncdir).sync(reply);
    }

    fn statfs(&self, request: &Request, _: INodeNo, reply: ReplyStatfs) {
        let fs = self.turn(request, Kind::Statfs);
        fs.await_freed_space();
        let usage = fs.volume.usage();
        let (free, free_inodes, size) =
            (usage.available_blocks, usage.available_inodes, BLOCK_SIZE as u32);
        reply.statfs(
            usage.used_blocks + free,
            free,
            free,
            usage.used_inodes + free_inodes,
            free_inodes,
            size,
            MAX_NAME_LEN as u32,
            size,
        );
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
        match control_name(name) {
            Some(name) => reply_empty(reply, fs.jobs.accept(caller, inode, name, value)),
            None => reply_empty(reply, fs.set_xattr(caller, inode, name.as_bytes(), value, flags)),
        }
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
            Some(name) => fs.errand(move |server| {
                let answer = server
                    .answer_remount(caller, &name)
                    .unwrap_or_else(|| server.answer(caller, inode, &name, room));
                reply_xattr(reply, room, answer)
            }),
            None => reply_xattr(reply, room, fs.xattr(caller, inode, name.as_bytes(), room)),
        }
    }

    fn listxattr(&self, request: &Request, node: INodeNo, room: u32, reply: ReplyXattr) {
        let fs = self.turn(request, Kind::Listxattr);
        reply_xattr(reply, room, fs.xattr_list(Caller::of(request), fs.inode_of(node)));
    }

    fn removexattr(&self, request: &Request, node: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let fs = self.turn(request, Kind::Removexattr);
        reply_empty(
            reply,
            fs.remove_xattr(Caller::of(request), fs.inode_of(node), name.as_bytes()),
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
        fs.errand(move |server| match server.ioctl(caller, inode, command, &input) {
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
        reply_empty(reply, fs.fallocate(Caller::of(request), fs.inode_of(node), offset, len, mode));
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
        if fs.kernel().caches_writes && !fs.kernel().awaits_writes && !fs.options.is_read_only() {
            // Cached writes could still be on their way. The kernel then calls all of a file data.
            return reply.error(Errno::ENOSYS);
        }
        let Ok(offset) = offset.try_into() else { return reply.error(Errno::ENXIO) };
        let file = fs.inode_of(node);
        fs.errand(move |server| match server.seek(file, offset, whence == libc::SEEK_DATA) {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        });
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
        match fs.copy(Caller::of(request), from, to, len) {
            Ok(count) => reply.written(count),
            Err(error) => reply.error(errno(error)),
        }
    }
}
