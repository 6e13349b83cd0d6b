//! An image in a host file or on a block device, locked for as long as it is open.

use std::fs::{File, OpenOptions};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use nix::errno::Errno;
use nix::fcntl::{
    FallocateFlags, FcntlArg, OFlag, PosixFadviseAdvice, fallocate, fcntl, posix_fadvise,
};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::fstatvfs;
use nix::unistd::{Whence, lseek};

use super::hosted::Reach;
use super::{Barrier, Device, Holder, Hosted, Latency, Offset, lock};
use crate::error::{Error, Result, advice};
use crate::sys;

const SCAN_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileOptions {
    pub writable: bool,
    /// Make the file if it is missing.
    pub create: bool,
    /// Where the image starts in the file.
    pub offset: u64,
    /// Go without the lock if the host has none.
    pub no_lock: bool,
    /// Do not even ask for the lock.
    pub ignore_lock: bool,
    /// For a URL, the memory for what cannot go into the cache on disk, if not the default.
    pub memory: Option<u64>,
    /// Whoever last wrote to the image is known to have ended.
    pub take_over: bool,
}

pub(crate) struct FileDevice {
    /// Keeps the kernel's own file systems off a block device. It goes before the lock does.
    _exclusive: Option<File>,
    file: File,
    start: u64,
    is_block_device: bool,
    len: AtomicU64,
    /// See [`FileDevice::claim_up_to`].
    claim: OnceLock<Claim>,
    reach: Reach,
    is_on_fuse: bool,
    take_over: bool,
    /// Some images never had a name, such as one that is passed as a descriptor.
    had_name: bool,
    /// Kept, as a later write can make the file long enough again.
    was_cut: AtomicBool,
    base: OnceLock<Arc<dyn Device>>,
}

#[derive(Clone, Copy)]
enum Claim {
    RestOfFile,
    UpTo(Offset),
}

impl FileDevice {
    pub fn open(path: &Path, options: FileOptions) -> Result<Self> {
        let file = open_without_hanging(path, options)
            .map_err(|error| explain_open_failure(path, options, error))?;
        let kind = file.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(not_a_file());
        }
        fcntl(&file, FcntlArg::F_SETFL(OFlag::empty()))?;
        let locked =
            if options.ignore_lock { Ok(()) } else { lock::acquire(&file, options.writable) };
        let reach = match locked {
            Err(error) if options.no_lock && error.is(Errno::ENOLCK) => Reach::BeyondTheLock,
            Ok(()) if options.writable => Reach::of(&file),
            locked => locked.map(|()| Reach::OneMachine)?,
        };
        // The holder that was waited for may have put a new image in this one's place.
        let identity = |found: std::fs::Metadata| (found.dev(), found.ino());
        if identity(path.metadata()?) != identity(file.metadata()?) {
            return Self::open(path, options);
        }
        let exclusive = (kind.is_block_device() && options.writable)
            .then(|| open_exclusively(path))
            .transpose()?;
        let len = (&file).seek(SeekFrom::End(0))?.saturating_sub(options.offset);
        Ok(FileDevice {
            _exclusive: exclusive,
            had_name: has_name(&file, reach)?,
            is_on_fuse: fstatfs(&file).is_ok_and(|host| host.filesystem_type() == FUSE_SUPER_MAGIC),
            file,
            start: options.offset,
            is_block_device: kind.is_block_device(),
            len: len.into(),
            claim: OnceLock::new(),
            reach,
            take_over: options.take_over,
            was_cut: false.into(),
            base: OnceLock::new(),
        })
    }

    /// Whether formatting would destroy nothing. Of a block device, only both ends are read.
    pub fn is_blank(&self) -> Result<bool> {
        let len = self.len();
        if self.is_block_device {
            let last = Offset(len.saturating_sub(SCAN_BYTES));
            return Ok(self.is_blank_between(Offset(0), Offset(SCAN_BYTES))?
                && self.is_blank_between(last, Offset(len))?);
        }
        self.is_blank_between(Offset(0), Offset(len))
    }

    pub fn is_blank_between(&self, Offset(mut at): Offset, end: Offset) -> Result<bool> {
        let (mut buf, end) = (vec![0; SCAN_BYTES as usize], end.0.min(self.len()));
        while at < end {
            at = self.skip_holes(Offset(at)).0.min(end);
            let buf = &mut buf[..end.saturating_sub(at).min(SCAN_BYTES) as usize];
            self.read(Offset(at), buf)?;
            if buf.iter().any(|byte| *byte != 0) {
                return Ok(false);
            }
            at += SCAN_BYTES;
        }
        Ok(true)
    }

    /// Declares that all before `end` belongs to an embedded image. It may grow past that only if
    /// the file holds nothing there.
    pub fn claim_up_to(&self, end: Offset) {
        let _ =
            self.claim.set(if self.len() > end.0 { Claim::UpTo(end) } else { Claim::RestOfFile });
    }

    fn host_offset(&self, at: Offset) -> io::Result<i64> {
        self.start.checked_add(at.0).and_then(|sum| sum.try_into().ok()).ok_or(Errno::EFBIG.into())
    }

    fn ensure_uncut(&self) -> io::Result<()> {
        // In this order, as a write lengthens the file before it counts.
        let expected = self.len();
        if !self.is_block_device && (&self.file).seek(SeekFrom::End(0))? < self.start + expected {
            self.was_cut.fetch_or(expected > 0 && self.len() >= expected, SeqCst);
        }
        if self.was_cut.load(SeqCst) {
            return Err(io::Error::other("the image was cut short while in use"));
        }
        Ok(())
    }

    /// Lengthening the file would hide a cut. Another machine's would not show in time anyway.
    fn ensure_extensible(&self, end: u64) -> io::Result<()> {
        if end > self.len() && self.reach == Reach::OneMachine {
            self.ensure_uncut()
        } else {
            Ok(())
        }
    }

    fn fallocate(&self, mode: FallocateFlags, at: Offset, len: u64) -> io::Result<bool> {
        loop {
            match fallocate(&self.file, mode, self.host_offset(at)?, len as i64) {
                Ok(()) => return Ok(true),
                Err(Errno::EOPNOTSUPP | Errno::ENOSYS) => return Ok(false),
                Err(Errno::EINTR) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
    }
}

fn open_without_hanging(path: &Path, options: FileOptions) -> io::Result<File> {
    let mut how = OpenOptions::new();
    how.read(true).write(options.writable).create(options.create).truncate(false);
    // It could be a FIFO. Only a regular file can have a lease, and the wait for that is bounded.
    match how.clone().custom_flags(libc::O_NONBLOCK).open(path) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => how.open(path),
        opened => opened,
    }
}

/// A network file system hides a deleted file that is open under a name of its own.
fn has_name(file: &File, reach: Reach) -> io::Result<bool> {
    let is_hidden = || {
        let path = std::fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let name = path.as_deref().ok().and_then(Path::file_name).unwrap_or_default().as_bytes();
        name.starts_with(b".nfs") || name.starts_with(b".fuse_hidden")
    };
    Ok(file.metadata()?.nlink() > 0 && (reach == Reach::OneMachine || !is_hidden()))
}

fn open_exclusively(device: &Path) -> Result<File> {
    // A killed holder's descriptors are closed one after another, the lock's perhaps first.
    for _ in 0..100 {
        match OpenOptions::new().read(true).custom_flags(libc::O_EXCL).open(device) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
            opened => return Ok(opened?),
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    Err(Error::refused(Errno::EBUSY, "the device is in use by the system; unmount it first"))
}

fn not_a_file() -> Error {
    Error::refused(Errno::EINVAL, "not a regular file or block device; give the path of an image")
}

fn explain_open_failure(path: &Path, options: FileOptions, error: io::Error) -> Error {
    let Some(errno) = error.raw_os_error().map(Errno::from_raw) else { return error.into() };
    let remedy = match errno {
        Errno::EISDIR => return not_a_file(),
        Errno::ENOENT if !options.create => "make an image with `satchel mkfs`",
        Errno::EACCES | Errno::EPERM | Errno::EROFS
            if options.writable && File::open(path).is_ok() =>
        {
            advice(
                "the image cannot be written: make it writable, or mount it with `-o ro`",
                "the image cannot be written: make it writable, or open it read-only",
            )
        }
        _ => return errno.into(),
    };
    Error::refused(errno, format!("{}; {remedy}", errno.desc()))
}

impl Device for FileDevice {
    fn read(&self, at: Offset, mut buf: &mut [u8]) -> io::Result<()> {
        let mut at = self.host_offset(at)? as u64;
        while !buf.is_empty() {
            match self.file.read_at(buf, at) {
                Ok(0) => break,
                Ok(count) => (buf, at) = (&mut buf[count..], at + count as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        buf.fill(0);
        Ok(())
    }

    fn write(&self, at: Offset, data: &[u8]) -> io::Result<()> {
        self.ensure_extensible(at.0 + data.len() as u64)?;
        self.file.write_all_at(data, self.host_offset(at)? as u64)?;
        self.len.fetch_max(at.0 + data.len() as u64, SeqCst);
        Ok(())
    }

    fn flush(&self, _: Barrier) -> io::Result<()> {
        self.file.sync_data()
    }

    fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    fn shorten(&self, len: u64) -> io::Result<()> {
        if !self.is_block_device && self.start == 0 {
            self.ensure_uncut()?;
            let before = self.len.swap(len, SeqCst);
            self.file.set_len(len).inspect_err(|_| self.len.store(before, SeqCst))?;
        } else if self.claim.get().is_some() {
            // The file is someone else's to shorten. Stale blocks would later look like their data.
            let end = self.capacity().unwrap_or(self.len());
            if end > len {
                self.punch(Offset(len), end - len)?;
            }
        }
        Ok(())
    }

    fn punch(&self, at: Offset, len: u64) -> io::Result<()> {
        if !self.is_block_device {
            self.fallocate(
                FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE,
                at,
                len,
            )?;
        }
        Ok(())
    }

    fn reserve(&self, at: Offset, len: u64) -> io::Result<bool> {
        if self.is_block_device {
            return Ok(true);
        }
        let end = at.0 + len;
        self.ensure_extensible(end)?;
        let is_real = self.fallocate(FallocateFlags::empty(), at, len)?;
        if !is_real && end > self.len() {
            // Unlike a truncation, this cannot undo another thread's write further on.
            self.write(Offset(end - 1), &[0])?;
        }
        self.len.fetch_max(end, SeqCst);
        Ok(is_real)
    }

    fn skip_holes(&self, at: Offset) -> Offset {
        match self.host_offset(at).map(|from| lseek(&self.file, from, Whence::SeekData)) {
            Ok(Ok(data)) => Offset(data as u64 - self.start),
            Ok(Err(Errno::ENXIO)) => at.max(Offset(self.len())),
            _ => at,
        }
    }

    fn hosted(&self) -> Option<&dyn Hosted> {
        Some(self)
    }

    fn base(&self) -> Option<Arc<dyn Device>> {
        self.base.get().cloned()
    }

    fn set_base(&self, base: Arc<dyn Device>) {
        let _ = self.base.set(base);
    }

    fn latency(&self) -> Latency {
        Latency::Unknown
    }

    fn fetches_before_writing(&self) -> bool {
        self.is_on_fuse || self.reach != Reach::OneMachine
    }

    fn load(&self, at: Offset, len: u64) -> io::Result<()> {
        // The host takes no more of a hint than its own read-ahead, and sends them side by side.
        const PIECE: u64 = 128 << 10;
        let pieces = (at.0..self.len().min(at.0 + len)).step_by(PIECE as usize).map(Offset);
        for piece in pieces.clone() {
            let advice = PosixFadviseAdvice::POSIX_FADV_WILLNEED;
            let _ = posix_fadvise(&self.file, self.host_offset(piece)?, PIECE as i64, advice);
        }
        // A bad sector is for the one who wants it to meet.
        let mut scratch = vec![0; PIECE as usize];
        pieces.for_each(|piece| drop(self.read(piece, &mut scratch)));
        Ok(())
    }

    fn capacity(&self) -> Option<u64> {
        match self.claim.get() {
            Some(Claim::UpTo(end)) if !self.is_block_device => Some(end.0),
            // The device may have been enlarged since it was opened.
            _ if self.is_block_device => {
                let end = (&self.file).seek(SeekFrom::End(0)).unwrap_or_default();
                self.len.fetch_max(end.saturating_sub(self.start), SeqCst);
                Some(self.len())
            }
            _ => None,
        }
    }

    fn host_free(&self) -> Option<u64> {
        let host =
            fstatvfs(&self.file).ok().filter(|host| !self.is_block_device && host.blocks() > 0)?;
        Some(host.blocks_available().saturating_mul(host.fragment_size()))
    }

    fn start_writeback(&self, at: Offset, len: u64) {
        if let Ok(at) = self.host_offset(at) {
            sys::start_writeback(&self.file, at, len as i64);
        }
    }
}

impl Hosted for FileDevice {
    fn claimant(&self) -> Holder {
        Holder::this_process(self.reach)
    }

    fn ensure_abandoned_by(&self, holder: &Holder) -> Result<()> {
        if self.take_over { Ok(()) } else { holder.ensure_gone(&self.file, self.reach) }
    }

    fn ensure_intact(&self) -> io::Result<()> {
        let is_named = has_name(&self.file, self.reach).or_else(|error| {
            if error.raw_os_error() == Some(libc::ESTALE) { Ok(false) } else { Err(error) }
        })?;
        if self.had_name && !is_named && !self.is_block_device {
            return Err(io::Error::other("the image was deleted or replaced while in use"));
        }
        self.ensure_uncut()
    }

    fn measure_again(&self) -> io::Result<()> {
        self.len.store((&self.file).seek(SeekFrom::End(0))?.saturating_sub(self.start), SeqCst);
        Ok(())
    }

    fn forget_cached(&self, len: u64) {
        // The host keeps pages in groups of up to this size, and drops only whole groups.
        const LARGEST_FOLIO: u64 = 2 << 20;
        let start = self.start / LARGEST_FOLIO * LARGEST_FOLIO;
        let len = (self.start + len).next_multiple_of(LARGEST_FOLIO) - start;
        let advice = PosixFadviseAdvice::POSIX_FADV_DONTNEED;
        let _ = posix_fadvise(&self.file, start as i64, len as i64, advice);
    }

    fn is_shared_between_machines(&self) -> bool {
        self.reach != Reach::OneMachine
    }

    fn may_be_open_elsewhere(&self) -> bool {
        self.is_shared_between_machines() || !sys::is_only_opening(&self.file)
    }
}
