//! Requests for file data.

use std::cell::RefCell;
use std::sync::Arc;

use fuser::{ReplyData, ReplyEmpty, ReplyWrite, WriteFlags};
use nix::errno::Errno;

use super::batch::LONGEST_BATCHED;
use super::caller::Caller;
use super::convert::{errno, reply_empty};
use super::server::Server;
use crate::error::{Error, Result};
use crate::format::InodeNo;
use crate::volume::{Credentials, Fallocate, Stamping};

thread_local! {
    static SCRATCH: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

impl Server {
    pub fn read(&self, file: InodeNo, offset: u64, len: u32, reply: ReplyData) {
        SCRATCH.with_borrow_mut(|scratch| {
            match self.volume.read(file, offset, len as usize, scratch) {
                Ok((inode, bytes)) => {
                    self.note_access(&inode);
                    reply.data(bytes);
                }
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    pub fn stamping(&self) -> Stamping {
        if self.kernel().caches_writes { Stamping::NONE } else { Stamping::TIMES }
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
        if flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            return match data.len() {
                ..=LONGEST_BATCHED => self.write_in_batch(file, offset, data, reply),
                _ => self.write_cached(file, offset, data, reply),
            };
        }
        let written = self.change(|| {
            let mut stamping = self.stamping();
            if flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
                stamping.clear_permissions = caller.privileges_to_clear(&self.volume.inode(file)?);
            }
            self.volume.write(file, offset, data, stamping).map(|()| stamping.clear_permissions)
        });
        match written {
            Ok(cleared) => {
                self.guard.note_written(file);
                if cleared != 0 {
                    self.drop_cached_attributes(file);
                }
                reply.written(data.len() as u32);
            }
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Writes pages from the kernel's cache, whose writer has long gone on.
    pub fn write_cached(
        self: &Arc<Self>,
        file: InodeNo,
        offset: u64,
        data: &[u8],
        reply: ReplyWrite,
    ) {
        match self.change(|| self.volume.write(file, offset, data, self.stamping())) {
            Ok(()) => {
                self.guard.note_written(file);
                reply.written(data.len() as u32);
            }
            Err(error) => {
                self.guard.note_refused(file, data.len(), error.errno());
                reply.error(errno(error));
                // The kernel would go on showing the bytes that were refused.
                let len = data.len() as u64;
                self.errand(move |server| server.drop_cached_data(file, offset, Some(len)));
            }
        }
    }

    pub fn sync(self: &Arc<Self>, reply: ReplyEmpty) {
        let flush = move |server: &Server| {
            let flushed = match server.volume.store().halted() {
                Some(why) => Err(Error::refused(Errno::EIO, why)),
                None => server.volume.sync(),
            };
            reply_empty(reply, flushed);
        };
        if self.pacer.may_block() { flush(self) } else { self.errand(flush) }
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
        let bits = caller.privileges_to_clear(&self.volume.inode(file)?);
        let clears = bits != 0 && !caller.can(Credentials::FSETID);
        let clear_permissions = if clears { bits } else { 0 };
        let outcome = self.change(|| change(Stamping { clear_permissions, ..self.stamping() }));
        if clears {
            self.drop_cached_attributes(file);
        }
        outcome
    }

    /// SEEK_DATA and SEEK_HOLE. The kernel may hold data for what looks like a hole from here, so it
    /// is made to send that first. Only for errands.
    pub fn seek(&self, file: InodeNo, offset: u64, wants_data: bool) -> Result<u64> {
        let mut hole = offset;
        loop {
            hole = if wants_data { offset } else { self.volume.next_hole(file, hole)? };
            let next_data = self.volume.next_data(file, hole)?;
            if next_data != Some(hole) && !self.options.is_read_only() {
                self.drop_cached_data(file, hole, next_data.map(|end| end - hole));
            }
            let next_data = self.volume.next_data(file, hole)?;
            if wants_data {
                return Ok(next_data.ok_or(Errno::ENXIO)?);
            }
            if next_data != Some(hole) {
                return if offset < self.volume.inode(file)?.size {
                    Ok(hole)
                } else {
                    Err(Errno::ENXIO.into())
                };
            }
        }
    }
}
