//! Requests for file data.

use std::cell::RefCell;
use std::sync::Arc;

use fuser::{OpenFlags, ReplyData, ReplyEmpty, ReplyLseek, ReplyWrite, WriteFlags};
use nix::errno::Errno;

use super::batch::LONGEST_BATCHED;
use super::caller::Caller;
use super::convert::{errno, reply_empty};
use super::server::{Answered, Server};
use crate::error::{Error, Result};
use crate::format::InodeNo;
use crate::volume::{Credentials, Fallocate, Stamping};

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// A WRITE, less its bytes.
#[derive(Clone, Copy)]
pub(super) struct Write {
    pub file: InodeNo,
    pub offset: u64,
    pub stamping: Stamping,
    /// It brings pages from the kernel's cache, whose writer has long gone on.
    pub is_cached: bool,
}

impl Server {
    pub fn read(
        &self,
        file: InodeNo,
        offset: u64,
        len: u32,
        open: OpenFlags,
        reply: ReplyData,
    ) -> Answered<ReplyData> {
        SCRATCH.with_borrow_mut(|scratch| {
            match self.volume.read(file, offset, len as usize, scratch) {
                Ok((inode, bytes)) => {
                    if self.open_files.note_read(&inode) {
                        self.drop_cached_attributes(file);
                    }
                    if open.0 & libc::O_NOATIME == 0 {
                        self.note_access(&inode);
                    }
                    reply.data(bytes);
                    Ok(())
                }
                Err(error) => Err((reply, error)),
            }
        })
    }

    pub fn stamping(&self) -> Stamping {
        if self.kernel().caches_writes { Stamping::CACHED } else { Stamping::TIMES }
    }

    pub fn write(
        self: &Arc<Self>,
        caller: Caller,
        file: InodeNo,
        offset: u64,
        data: &[u8],
        flags: WriteFlags,
        reply: ReplyWrite,
    ) {
        let is_cached = flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let mut write = Write { file, offset, stamping: self.stamping(), is_cached };
        if is_cached {
            self.dirty_pages.begin_write(data);
            return match data.len() {
                ..=LONGEST_BATCHED => self.write_in_batch(write, data, reply),
                _ => self.write_cached(write, data, reply),
            };
        }
        if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            match self.volume.inode(file) {
                Ok(inode) => {
                    write.stamping.clear_permissions = self.privileges_to_clear(caller, &inode)
                }
                Err(error) => return reply.error(errno(error)),
            }
        }
        self.write_through(write, data, reply);
    }

    pub fn write_cached(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        self.write_through(write, data, reply);
        self.dirty_pages.end_write(data);
    }

    fn write_through(self: &Arc<Self>, write: Write, data: &[u8], reply: ReplyWrite) {
        match self.volume.write_counted(write.file, write.offset, data, write.stamping) {
            (done, Err(error)) if error.is_full() => {
                let rest = data[done..].to_vec();
                self.in_pool(move |server| {
                    server.await_freed_space();
                    let Write { file, offset, stamping, .. } = write;
                    let (more, outcome) =
                        server.volume.write_what_fits(file, offset + done as u64, &rest, stamping);
                    server.reply_written(write, done + more, outcome, reply);
                });
            }
            (done, outcome) => self.reply_written(write, done, outcome, reply),
        }
    }

    /// A write that failed after a start is a short one, so that the kernel learns the new size. It
    /// takes no notice of a short count for cached pages.
    pub fn reply_written(&self, write: Write, done: usize, outcome: Result<()>, reply: ReplyWrite) {
        let is_short = done > 0 && !write.is_cached;
        let outcome = self.finish_change(if is_short { Ok(()) } else { outcome });
        if write.stamping.clear_permissions != 0 || write.is_cached && write.stamping.times {
            self.drop_cached_attributes(write.file);
        }
        if write.is_cached && outcome.is_err() {
            self.open_files.note_refused_page(write.file);
        }
        match outcome {
            Ok(()) => reply.written(done as u32),
            Err(error) => reply.error(errno(error)),
        }
    }

    pub fn sync(self: &Arc<Self>, reply: ReplyEmpty) {
        let flush = move |server: &Arc<Server>| {
            let flushed = match server.volume.store().halted() {
                Some(why) => Err(Error::refused(Errno::EIO, why)),
                None => server.volume.sync(),
            };
            reply_empty(reply, flushed);
        };
        if self.affinity.may_block() { flush(self) } else { self.in_pool(flush) }
    }

    pub fn fallocate(
        &self,
        caller: Caller,
        file: InodeNo,
        offset: u64,
        len: u64,
        mode: i32,
    ) -> Result<()> {
        let keep_size = mode & libc::FALLOC_FL_KEEP_SIZE != 0;
        let mode = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => Fallocate::Allocate { keep_size },
            libc::FALLOC_FL_PUNCH_HOLE if keep_size => Fallocate::PunchHole,
            libc::FALLOC_FL_ZERO_RANGE => Fallocate::ZeroRange { keep_size },
            _ => return Err(Errno::EOPNOTSUPP.into()),
        };
        self.change_data(caller, file, |stamping| {
            self.volume.fallocate(file, offset, len, mode, stamping)
        })
    }

    pub fn copy(
        &self,
        caller: Caller,
        from: (InodeNo, u64),
        to: (InodeNo, u64),
        len: u64,
    ) -> Result<u32> {
        // The reply has 32 bits. A whole number of blocks keeps the next call aligned.
        let len = len.min(1 << 31);
        let copy = |stamping| self.volume.copy_range(from, to, len, stamping);
        Ok(self.change_data(caller, to.0, copy)? as u32)
    }

    /// For requests that, unlike WRITE, do not say whether the file must lose its privileges.
    fn change_data<T>(
        &self,
        caller: Caller,
        file: InodeNo,
        change: impl Fn(Stamping) -> Result<T>,
    ) -> Result<T> {
        let bits = self.privileges_to_clear(caller, &self.volume.inode(file)?);
        let clears = bits != 0 && !caller.can(Credentials::FSETID);
        let clear_permissions = if clears { bits } else { 0 };
        let outcome = change(Stamping { clear_permissions, ..self.stamping() });
        if clears {
            self.drop_cached_attributes(file);
        }
        outcome
    }

    /// SEEK_DATA and SEEK_HOLE. The kernel may hold data for what looks like a hole from here.
    pub fn seek(self: &Arc<Self>, file: InodeNo, offset: u64, wants_data: bool, reply: ReplyLseek) {
        let answer = move |found: Result<u64>| match found {
            Ok(found) => reply.offset(found as i64),
            Err(error) => reply.error(errno(error)),
        };
        let may_be_dirty = self.open_files.may_have_dirty_pages(file);
        let (stored, dense) =
            (self.seek_stored(file, offset, wants_data), self.seek_dense(file, offset, wants_data));
        let is_beyond_doubt = matches!((&stored, dense), (Ok(stored), Ok(dense)) if *stored == dense)
            && (wants_data || !self.kernel().caches_writes);
        if !may_be_dirty || is_beyond_doubt {
            return answer(stored);
        }
        self.in_pool(move |server| {
            answer(if server.collect_through_mount() {
                server.seek_stored(file, offset, wants_data)
            } else if server.kernel().caches_writes {
                // Only the kernel knows the size. After ENOSYS it answers all seeks on this mount
                // itself, as if no file had holes.
                Err(Errno::ENOSYS.into())
            } else {
                server.seek_dense(file, offset, wants_data)
            })
        });
    }

    fn seek_stored(&self, file: InodeNo, offset: u64, wants_data: bool) -> Result<u64> {
        self.seek_dense(file, offset, wants_data)?;
        if wants_data {
            Ok(self.volume.next_data(file, offset)?.ok_or(Errno::ENXIO)?)
        } else {
            self.volume.next_hole(file, offset)
        }
    }

    /// The answer if the file had no holes.
    fn seek_dense(&self, file: InodeNo, offset: u64, wants_data: bool) -> Result<u64> {
        let size = Some(self.volume.inode(file)?.size).filter(|size| offset < *size);
        Ok(size.map(|size| if wants_data { offset } else { size }).ok_or(Errno::ENXIO)?)
    }
}
