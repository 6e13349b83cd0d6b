//! Building a tree on the host, from a source that gives each directory just before its contents.
//!
//! Directories merge with those that exist. Anything else takes the place of what has its name,
//! by a rename once it is whole, and so is never written through a link.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt as _;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AtFlags, OFlag, open, openat, renameat};
use nix::sys::stat::{
    FchmodatFlags, Mode, SFlag, UtimensatFlags, fchmod, fchmodat, fstatat, futimens, mkdirat,
    mknodat, utimensat,
};
use nix::sys::time::TimeSpec;
use nix::unistd::{UnlinkatFlags, fchown, fchownat, linkat, symlinkat, unlinkat};
use rustc_hash::FxHashSet;
use xattr::FileExt as _;

use super::{Descent, FileId, NO_FOLLOW, OPEN_DIRECTORY, path_through};
use crate::error::{Error, Result};
use crate::format::FileKind;
use crate::transfer::{
    Contents, FileInfo, Observer, Omission, Sink, Transfer, TransferError, interim_name, names_of,
    split_path,
};
use crate::volume::{ACCESS_ACL, DEFAULT_ACL};

const SET_ID_BITS: u16 = 0o6000;
const OWNER_MAY_SEARCH: u16 = 0o100;

struct Level {
    path: Vec<u8>,
    info: FileInfo,
    /// Whether new files in it inherit an ACL that they must be rid of.
    has_default_acl: bool,
}

pub(crate) struct HostSink<'a> {
    /// The directory and the name of the top of the tree.
    base: File,
    top_name: Vec<u8>,
    /// The image that is being read, which must not be replaced.
    protected: Option<FileId>,
    observer: &'a dyn Observer,
    descent: Descent<Level>,
    /// Directories whose mode would keep later hard links out, children first.
    unsearchable: Vec<(Vec<u8>, FileInfo)>,
    not_made: FxHashSet<Vec<u8>>,
    buffer: Vec<u8>,
}

/// What gets attributes.
#[derive(Clone, Copy)]
enum Object<'a> {
    Open(&'a File),
    Named(&'a File, &'a [u8]),
}

impl<'a> HostSink<'a> {
    /// The top of the tree becomes `top_name` in the directory `base`, or is `base` if that is `.`.
    pub fn new(
        (base, top_name): (&Path, &[u8]),
        protected: Option<FileId>,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
        Ok(HostSink {
            base: open(base, flags, Mode::empty())?.into(),
            top_name: top_name.to_vec(),
            protected,
            observer,
            descent: Descent::new(),
            unsearchable: Vec::new(),
            not_made: FxHashSet::default(),
            buffer: Vec::new(),
        })
    }

    /// Completes directories until the current one has a path of at most `len` bytes, or is none.
    fn leave_down_to(&mut self, len: Option<usize>) -> Result<()> {
        while self.descent.current().is_some_and(|(_, level)| Some(level.path.len()) > len)
            && let Some((dir, Level { path, info, has_default_acl })) = self.descent.pop()?
        {
            if info.permissions & OWNER_MAY_SEARCH == 0 {
                self.unsearchable.push((path, info));
            } else {
                apply_attributes(Object::Open(&dir), &info, has_default_acl, &path, self.observer);
            }
        }
        Ok(())
    }

    /// Opens a directory of the tree by its path.
    fn reach(&self, path: &[u8], flags: OFlag) -> Result<File> {
        let step = |dir: &File, name: &[u8]| {
            Ok(File::from(openat(dir, name, OPEN_DIRECTORY | OFlag::O_PATH, Mode::empty())?))
        };
        let top: Result<File> = step(&self.base, &self.top_name);
        let found = names_of(path).try_fold(top?, |dir, name| step(&dir, name))?;
        Ok(openat(&found, ".", OPEN_DIRECTORY | flags, Mode::empty())?.into())
    }
}

/// The directory and name for `path`, and whether the directory has a default ACL.
fn place<'a>(
    descent: &'a mut Descent<Level>,
    top: (&'a File, &'a [u8]),
    path: &'a [u8],
) -> (&'a File, &'a [u8], bool) {
    match descent.current() {
        Some((dir, level)) => (dir, split_path(path).1, level.has_default_acl),
        None => (top.0, top.1, true),
    }
}

impl Sink for HostSink<'_> {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        self.leave_down_to(Some(split_path(path).0.len()))?;
        let (dir, name, inherits) = place(&mut self.descent, (&self.base, &self.top_name), path);
        let apply =
            |object: Object<'_>| apply_attributes(object, info, inherits, path, self.observer);
        match info.kind {
            FileKind::Directory => {
                let dir = make_directory(dir, name)?;
                let has_default_acl =
                    matches!(dir.get_xattr(OsStr::from_bytes(DEFAULT_ACL)), Ok(Some(_)));
                let level = Level { path: path.to_vec(), info: info.clone(), has_default_acl };
                Ok(self.descent.push(dir, level)?)
            }
            FileKind::File => {
                let flags = NO_FOLLOW | OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL;
                let create = |name: &[u8]| openat(dir, name, flags, Mode::S_IRUSR | Mode::S_IWUSR);
                install(dir, name, self.protected, create, |file, _| {
                    let file = File::from(file);
                    info.for_each_chunk(contents, &mut self.buffer, |offset, chunk| {
                        Ok(file.write_all_at(chunk, offset)?)
                    })?;
                    if info.has_holes() {
                        file.set_len(info.size)?;
                    }
                    apply(Object::Open(&file));
                    // A network file system reports a failed write only now.
                    Ok(nix::unistd::close(file)?)
                })
            }
            kind => {
                let create = |name: &[u8]| match kind {
                    FileKind::Symlink => symlinkat(&info.target[..], dir, name),
                    _ => {
                        let kind = SFlag::from_bits_truncate(kind.mode_bits());
                        mknodat(dir, name, kind, Mode::S_IRUSR | Mode::S_IWUSR, info.rdev.into())
                    }
                };
                let made = install(dir, name, self.protected, create, |(), name| {
                    apply(Object::Named(dir, name));
                    Ok(())
                });
                match made {
                    Err(failure) if kind != FileKind::Symlink && failure.error.is(Errno::EPERM) => {
                        self.observer.omitted(Omission::SpecialFile, path, &failure.error);
                        self.not_made.insert(path.to_vec());
                        Ok(())
                    }
                    made => made,
                }
            }
        }
    }

    fn link(&mut self, path: &[u8], original: &[u8], _: &FileInfo) -> Transfer {
        if self.not_made.contains(original) {
            self.observer.omitted(Omission::SpecialFile, path, &Errno::EPERM.into());
            return Ok(());
        }
        self.leave_down_to(Some(split_path(path).0.len()))?;
        let (old_dir, old_name) = split_path(original);
        let old_dir = self.reach(old_dir, OFlag::O_PATH)?;
        let (dir, name, _) = place(&mut self.descent, (&self.base, &self.top_name), path);
        let create = |name: &[u8]| linkat(&old_dir, old_name, dir, name, AtFlags::empty());
        install(dir, name, self.protected, create, |(), _| Ok(()))
    }

    fn can_skip(&self) -> bool {
        true
    }

    fn finish(&mut self) -> Transfer {
        self.leave_down_to(None)?;
        for (path, info) in &self.unsearchable {
            let dir = self
                .reach(path, OFlag::O_RDONLY)
                .map_err(|error| TransferError::from(error).at(path))?;
            apply_attributes(Object::Open(&dir), info, true, path, self.observer);
        }
        Ok(())
    }
}

fn ensure_unprotected(dir: &File, name: &[u8], protected: Option<FileId>) -> Result<()> {
    let old = fstatat(dir, name, AtFlags::AT_SYMLINK_NOFOLLOW)?;
    if Some(FileId::from_stat(&old)) == protected {
        return Err(Error::refused(Errno::EBUSY, "it is the image itself; choose another place"));
    }
    let is_file = FileKind::from_mode(old.st_mode) == Some(FileKind::File);
    if is_file { crate::image::ensure_not_sealed(&path_through(dir, name)) } else { Ok(()) }
}

/// Creates a file, under another name if `name` is taken, completes it and moves it into place.
fn install<T>(
    dir: &File,
    name: &[u8],
    protected: Option<FileId>,
    create: impl Fn(&[u8]) -> nix::Result<T>,
    complete: impl FnOnce(T, &[u8]) -> Transfer,
) -> Transfer {
    let (mut used, mut attempt) = (name.to_vec(), 0);
    let made = loop {
        match create(&used) {
            Err(Errno::EEXIST) => ensure_unprotected(dir, name, protected)?,
            made => break made?,
        }
        (used, attempt) = (interim_name(attempt), attempt + 1);
    };
    complete(made, &used)
        .and_then(|()| Ok(if used == name { Ok(()) } else { renameat(dir, &used[..], dir, name) }?))
        .inspect_err(|_| {
            let _ = unlinkat(dir, &used[..], UnlinkatFlags::NoRemoveDir);
        })
}

/// Opens a directory that its owner can fill, whatever its mode is to be.
fn make_directory(parent: &File, name: &[u8]) -> Result<File> {
    match mkdirat(parent, name, Mode::S_IRWXU) {
        Err(Errno::EEXIST) => {
            let mode = fstatat(parent, name, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_mode;
            if FileKind::from_mode(mode) == Some(FileKind::Symlink) {
                unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
                mkdirat(parent, name, Mode::S_IRWXU)?;
            } else if FileKind::from_mode(mode) != Some(FileKind::Directory) {
                return Err(Errno::ENOTDIR.into());
            } else if mode & libc::S_IRWXU != libc::S_IRWXU {
                let mode = Mode::from_bits_truncate(mode) | Mode::S_IRWXU;
                let _ = fchmodat(parent, name, mode, FchmodatFlags::NoFollowSymlink);
            }
        }
        made => made?,
    }
    Ok(openat(parent, name, OPEN_DIRECTORY, Mode::empty())?.into())
}

/// Does what it can. A change of owner removes capabilities, and user xattrs need a writable mode,
/// which an ACL can take away: hence the order.
fn apply_attributes(
    object: Object<'_>,
    info: &FileInfo,
    may_have_acl: bool,
    path: &[u8],
    observer: &dyn Observer,
) {
    let note = |what, done: nix::Result<()>| {
        done.map_err(|errno| observer.omitted(what, path, &errno.into())).is_ok()
    };
    let mut permissions = info.permissions;
    if !note(Omission::Owner, object.chown(Some(info.owner.uid), info.owner.gid)) {
        let _ = object.chown(None, info.owner.gid);
        // They would lend the rights of whoever unpacks.
        permissions &= if info.is_dir() { !0 } else { !SET_ID_BITS };
    }
    if may_have_acl {
        let _ = [ACCESS_ACL, DEFAULT_ACL].map(|name| object.set_xattr(name, None));
    }
    let (acl, others): (Vec<_>, _) = info.xattrs.iter().partition(|(name, _)| name == ACCESS_ACL);
    for (name, value) in others.into_iter().chain(acl) {
        if let Err(error) = object.set_xattr(name, Some(value)) {
            let why = format!("{}: {}", name.escape_ascii(), Error::from(error));
            observer.omitted(Omission::Xattr, path, &Error::Unsupported(why));
        }
    }
    if info.kind != FileKind::Symlink {
        note(Omission::Mode, object.chmod(Mode::from_bits_truncate(permissions.into())));
    }
    let [atime, mtime] =
        [info.atime, info.mtime].map(|time| TimeSpec::new(time.seconds, time.nanos.into()));
    note(Omission::Times, object.set_times(&atime, &mtime));
}

impl Object<'_> {
    fn chown(self, uid: Option<u32>, gid: u32) -> nix::Result<()> {
        let (uid, gid) = (uid.map(Into::into), Some(gid.into()));
        match self {
            Object::Open(file) => fchown(file, uid, gid),
            Object::Named(dir, name) => fchownat(dir, name, uid, gid, AtFlags::AT_SYMLINK_NOFOLLOW),
        }
    }

    fn chmod(self, mode: Mode) -> nix::Result<()> {
        match self {
            Object::Open(file) => fchmod(file, mode),
            Object::Named(dir, name) => fchmodat(dir, name, mode, FchmodatFlags::NoFollowSymlink),
        }
    }

    fn set_times(self, atime: &TimeSpec, mtime: &TimeSpec) -> nix::Result<()> {
        match self {
            Object::Open(file) => futimens(file, atime, mtime),
            Object::Named(dir, name) => {
                utimensat(dir, name, atime, mtime, UtimensatFlags::NoFollowSymlink)
            }
        }
    }

    /// `None` removes it.
    fn set_xattr(self, key: &[u8], value: Option<&[u8]>) -> std::io::Result<()> {
        let key = OsStr::from_bytes(key);
        match (self, value) {
            (Object::Open(file), Some(value)) => file.set_xattr(key, value),
            (Object::Open(file), None) => file.remove_xattr(key),
            (Object::Named(dir, name), Some(value)) => {
                xattr::set(path_through(dir, name), key, value)
            }
            (Object::Named(dir, name), None) => xattr::remove(path_through(dir, name), key),
        }
    }
}
