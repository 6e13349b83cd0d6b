//! Describing a host tree: directories before their contents, and names in order.

use std::cmp::Reverse;
use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};

use nix::dir::{Dir, Type};
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, AtFlags, OFlag, openat, readlinkat};
use nix::sys::stat::{FileStat, Mode, fstat, fstatat};
use nix::unistd::{Whence, lseek};
use rustc_hash::FxHashMap;
use xattr::FileExt as _;

use super::{Descent, FileId, NO_FOLLOW, path_through};
use crate::error::{Error, Result};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileKind, Timestamp};
use crate::transfer::{
    CHUNK_BYTES, Exclusions, FileInfo, Observer, Sink, Transfer, TransferError, Xattr, measure,
    step_to,
};
use crate::volume::Owner;

struct Level {
    path_len: usize,
    /// Those still to visit, last first, each with whether it is known to be a file or directory.
    names: Vec<(Vec<u8>, bool)>,
}

/// A regular file or a directory is open. Opening anything else could have effects.
struct Found {
    stat: FileStat,
    file: Option<File>,
    info: FileInfo,
}

struct Walk<'a> {
    left_out: &'a [FileId],
    sink: &'a mut dyn Sink,
    observer: &'a dyn Observer,
    descent: Descent<Level>,
    first_names: FxHashMap<FileId, Vec<u8>>,
}

/// For [`Observer::expect`].
pub(crate) fn measure_tree(
    top: &Path,
    left_out: &[FileId],
    exclusions: &Exclusions,
) -> Box<dyn FnOnce() -> Option<u64> + Send> {
    let (top, left_out, exclusions) = (top.to_owned(), left_out.to_vec(), exclusions.clone());
    Box::new(move || {
        measure(|sink, observer| read_tree(&top, (&left_out, &exclusions), sink, observer))
    })
}

/// A symlink is copied as one, also if it is `top`.
pub(crate) fn read_tree(
    top: &Path,
    (left_out, exclusions): (&[FileId], &Exclusions),
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let (descent, first_names) = (Descent::new(), FxHashMap::default());
    let mut walk = Walk { left_out, sink, observer, descent, first_names };
    let (mut path, mut flags) = (Vec::new(), OFlag::O_NOATIME);
    let found = examine(AT_FDCWD, top.as_os_str().as_bytes(), false, &mut flags, || top.into());
    walk.visit(&path, found.map_err(TransferError::of_source)?)?;
    while let Some((dir, level)) = walk.descent.current() {
        let Some((name, is_openable)) = level.names.pop() else {
            walk.descent.pop().map_err(TransferError::of_source)?;
            continue;
        };
        step_to(&mut path, level.path_len, &name);
        if exclusions.covers(&path) {
            continue;
        }
        let full_path = || match path_through(dir, &name) {
            short if short.symlink_metadata().is_ok() => short,
            _ => top.join(OsStr::from_bytes(&path)),
        };
        examine(dir.as_fd(), &name, is_openable, &mut flags, full_path)
            .map_err(TransferError::of_source)
            .and_then(|found| walk.visit(&path, found))
            .map_err(|failure| failure.at(&path))?;
    }
    walk.sink.finish()
}

impl Walk<'_> {
    fn visit(&mut self, path: &[u8], Found { stat, file, info }: Found) -> Transfer {
        let id = FileId::from_stat(&stat);
        if self.left_out.contains(&id) {
            return Ok(());
        }
        if let Some(original) = self.first_names.get(&id) {
            return self.sink.link(path, original, &info);
        }
        self.sink.add(path, &info, &mut |offset, buf| {
            self.observer.advanced(buf.len() as u64);
            match file.as_ref().ok_or(Errno::EINVAL)?.read_exact_at(buf, offset) {
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => {
                    Err(Error::refused(Errno::ENODATA, "it shrank while it was being read"))
                }
                read => Ok(read?),
            }
        })?;
        if let Some(dir) = file.filter(|_| info.is_dir()) {
            let mut names = list(&dir).map_err(TransferError::of_source)?;
            names.sort_by_cached_key(|(name, _)| Reverse(self.sink.rank(name)));
            let level = Level { path_len: path.len(), names };
            self.descent.push(dir, level).map_err(TransferError::of_source)?;
        } else if stat.st_nlink > 1 {
            self.first_names.insert(id, path.to_vec());
        }
        Ok(())
    }
}

fn list(dir: &File) -> Result<Vec<(Vec<u8>, bool)>> {
    let mut names = Vec::new();
    for entry in Dir::from_fd(dir.try_clone()?.into())? {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        if name != b"." && name != b".." {
            let is_openable = matches!(entry.file_type(), Some(Type::File | Type::Directory));
            names.push((name.to_vec(), is_openable));
        }
    }
    names.sort_unstable_by(|a, b| b.cmp(a));
    Ok(names)
}

/// Only a file's owner may use `O_NOATIME`, so the first refusal takes it out of `flags`.
fn open(dir: BorrowedFd<'_>, name: &[u8], flags: &mut OFlag) -> Result<File> {
    let open = |flags| openat(dir, name, NO_FOLLOW | OFlag::O_NONBLOCK | flags, Mode::empty());
    let opened = open(*flags).or_else(|errno| {
        if errno != Errno::EPERM {
            return Err(errno);
        }
        flags.remove(OFlag::O_NOATIME);
        open(*flags)
    });
    Ok(opened?.into())
}

/// Leaves its access time alone, where that is allowed.
pub(in crate::transfer) fn open_to_read(path: &Path) -> Result<File> {
    open(AT_FDCWD, path.as_os_str().as_bytes(), &mut { OFlag::O_NOATIME })
}

/// All of a file but where its data is. It is not opened.
pub(in crate::transfer) fn attributes_of(path: &Path) -> Result<FileInfo> {
    let stat = nix::sys::stat::lstat(path)?;
    let mut info = describe(&stat)?;
    match info.kind {
        FileKind::File => info.size = stat.st_size as u64,
        FileKind::Symlink => info.target = readlinkat(AT_FDCWD, path)?.into_vec(),
        _ => {}
    }
    info.xattrs = read_xattrs(xattr::list(path), |name| xattr::get(path, name))?;
    Ok(info)
}

fn examine(
    dir: BorrowedFd<'_>,
    name: &[u8],
    is_openable: bool,
    flags: &mut OFlag,
    full_path: impl FnOnce() -> PathBuf,
) -> Result<Found> {
    if !is_openable {
        let stat = fstatat(dir, name, AtFlags::AT_SYMLINK_NOFOLLOW)?;
        let mut info = describe(&stat)?;
        if !matches!(info.kind, FileKind::File | FileKind::Directory) {
            if info.kind == FileKind::Symlink {
                info.target = readlinkat(dir, name)?.into_vec();
            }
            let path = full_path();
            info.xattrs = read_xattrs(xattr::list(&path), |name| xattr::get(&path, name))?;
            return Ok(Found { stat, file: None, info });
        }
    }
    let file = open(dir, name, flags)?;
    let stat = fstat(&file)?;
    let mut info = describe(&stat)?;
    info.xattrs = read_xattrs(file.list_xattr(), |name| file.get_xattr(name))?;
    if info.kind == FileKind::File {
        info.size = stat.st_size as u64;
        let is_thin = (stat.st_blocks as u64).saturating_mul(512) < info.size;
        // The count of blocks spares most small files the search, but it includes the host's own.
        let count_may_mislead =
            info.size > if info.xattrs.is_empty() { CHUNK_BYTES as u64 } else { BLOCK_BYTES };
        if count_may_mislead || is_thin {
            find_data(&file, &mut info);
            if is_thin && !info.has_holes() && info.size > BLOCK_BYTES {
                take_zeros_for_holes(&file, &mut info)?;
            }
        } else {
            info.push_data(0..info.size);
        }
    }
    Ok(Found { stat, file: Some(file), info })
}

fn describe(stat: &FileStat) -> Result<FileInfo> {
    let kind = FileKind::from_mode(stat.st_mode).ok_or(Errno::EINVAL)?;
    let time = |seconds, nanos| Timestamp::new(seconds, nanos as u32).ok_or(Errno::EINVAL);
    let owner = Owner { uid: stat.st_uid, gid: stat.st_gid };
    let mtime = time(stat.st_mtime, stat.st_mtime_nsec)?;
    Ok(FileInfo {
        atime: time(stat.st_atime, stat.st_atime_nsec)?,
        rdev: stat.st_rdev as u32,
        ..FileInfo::new(kind, stat.st_mode as u16 & 0o7777, owner, mtime)
    })
}

/// Where the host cannot tell, all is data.
fn find_data(file: &File, info: &mut FileInfo) {
    let mut end = 0;
    while end < info.size {
        let start = match lseek(file, end as i64, Whence::SeekData) {
            Ok(start) => (start as u64).clamp(end, info.size),
            Err(Errno::ENXIO) => return,
            Err(_) => end,
        };
        let hole = lseek(file, start as i64, Whence::SeekHole).ok().map(|hole| hole as u64);
        end = hole.filter(|hole| *hole > start).unwrap_or(info.size).min(info.size);
        info.push_data(start..end);
    }
}

/// For a host that has holes but cannot say where, such as fuse2fs or NFS before 4.2.
fn take_zeros_for_holes(file: &File, info: &mut FileInfo) -> Result<()> {
    info.data.clear();
    let mut buffer = vec![0; info.size.min(CHUNK_BYTES as u64) as usize];
    for offset in (0..info.size).step_by(CHUNK_BYTES) {
        let chunk = &mut buffer[..(info.size - offset).min(CHUNK_BYTES as u64) as usize];
        file.read_exact_at(chunk, offset)?;
        for (start, block) in (offset..).step_by(BLOCK_SIZE).zip(chunk.chunks(BLOCK_SIZE)) {
            if block != &[0; BLOCK_SIZE][..block.len()] {
                info.push_data(start..start + block.len() as u64);
            }
        }
    }
    Ok(())
}

fn read_xattrs(
    names: io::Result<xattr::XAttrs>,
    get: impl Fn(&OsStr) -> io::Result<Option<Vec<u8>>>,
) -> Result<Vec<Xattr>> {
    let names = match names {
        Err(error) if error.kind() == io::ErrorKind::Unsupported => return Ok(Vec::new()),
        names => names?,
    };
    let mut xattrs = Vec::new();
    for name in names {
        xattrs.extend(get(&name)?.map(|value| (name.into_vec(), value)));
    }
    xattrs.sort_unstable();
    Ok(xattrs)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn blocks_of_zeros_become_holes() {
        let (file, size) = (tempfile::tempfile().unwrap(), (1 << 20) + 5000);
        file.write_all_at(b"ab", 4095).unwrap();
        file.write_all_at(b"z", size - 1).unwrap();
        let mut info = FileInfo { size, ..describe(&fstat(&file).unwrap()).unwrap() };
        info.push_data(0..size);
        take_zeros_for_holes(&file, &mut info).unwrap();
        assert_eq!(info.data, [0..8192, (1 << 20) + 4096..size]);
    }
}
