//! Getting a FUSE connection onto a mount point and off it: directly if we may, else through the
//! setuid helper fusermount3.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::errno::Errno;
use nix::mount::{MntFlags, mount, umount2};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};
use nix::unistd::{getegid, geteuid};

use super::{MountOptions, Visibility, explain_limit};
use crate::device::mount_table::{self, MountEntry};
use crate::error::{Error, Result};
use crate::sys;

const FUSE_DEVICE: &str = "/dev/fuse";
const FUSE_DEVICE_NUMBER: u64 = nix::sys::stat::makedev(10, 229);
const HELPERS: [&str; 2] = ["fusermount3", "fusermount"];

#[derive(Clone, Debug)]
pub(crate) enum MountPoint {
    /// Absolute, and free of symlinks.
    Directory(PathBuf),
    /// `/dev/fd/N`: a connection that a container runtime has mounted already.
    Descriptor(RawFd),
}

impl MountPoint {
    /// Makes a path absolute without needing a live daemon behind its last name.
    pub fn locate(path: &Path) -> io::Result<PathBuf> {
        let mut path = path.to_owned();
        for _ in 0..40 {
            let (Some(parent), Some(name)) = (path.parent(), path.file_name()) else { break };
            let parent = if parent.as_os_str().is_empty() { Path::new(".") } else { parent }
                .canonicalize()?;
            let located = parent.join(name);
            if mount_table::mount_at(&located).is_some() {
                return Ok(located);
            }
            let Ok(target) = located.read_link() else { break };
            path = parent.join(target);
        }
        path.canonicalize()
    }

    /// Checks that `path` can be mounted on, first clearing a dead mount from it. With `create`, a
    /// missing directory is made.
    pub fn prepare(path: &Path, create: bool, visibility: Visibility) -> Result<Self> {
        if let Some(fd) = path.to_str().and_then(|path| path.strip_prefix("/dev/fd/")?.parse().ok())
        {
            return Ok(MountPoint::Descriptor(fd));
        }
        let is_missing = |error: io::Error| error.kind() == io::ErrorKind::NotFound;
        if create && Self::locate(path).is_err_and(is_missing) {
            std::fs::create_dir_all(path)?;
        }
        let dir = Self::locate(path).map_err(|error| match error.kind() {
            io::ErrorKind::NotFound => Error::refused(
                Errno::ENOENT,
                "the mount point does not exist; make it with `mkdir`, or pass --create",
            ),
            _ => error.into(),
        })?;
        if mount_table::mount_at(&dir).is_some_and(|mount| mount.is_alive().is_none()) {
            let reason =
                "the daemon of the mount that is here does not answer; resume it or end it";
            return Err(Error::refused(Errno::EBUSY, reason));
        }
        while detach_if_dead(&dir)? {}
        ensure_vacant(&dir, visibility)?;
        // Another user's mount tells us nothing, but a private one can cover it.
        if mount_table::mount_at(&dir).is_none() && !dir.metadata()?.is_dir() {
            return Err(Error::refused(
                Errno::ENOTDIR,
                "the mount point is not a directory; give one that is",
            ));
        }
        Ok(MountPoint::Directory(dir))
    }

    /// Returns the connection, whose first request is INIT, and the mount if it is made here.
    /// EPERM means that this process may not mount here, and that fusermount3 does not help.
    pub(super) fn attach(
        &self,
        source: &Path,
        options: &MountOptions,
    ) -> Result<(OwnedFd, Option<MountEntry>)> {
        match self {
            MountPoint::Descriptor(fd) => Ok((adopt_connection(*fd)?, None)),
            MountPoint::Directory(dir) => {
                let _turn = (options.visibility == Visibility::Alone).then(|| take_turn(dir));
                ensure_vacant(dir, options.visibility)?;
                Ok((mount_connection(dir, source, options)?, mount_table::mount_at(dir)))
            }
        }
    }
}

fn ensure_vacant(dir: &Path, visibility: Visibility) -> Result<()> {
    match mount_table::mount_at(dir).filter(|_| visibility == Visibility::Alone) {
        Some(mount) => {
            let remedy = "pass --private for a mount that only the command sees";
            let reason = format!("{} is mounted here already; {remedy}", mount.source.display());
            Err(Error::refused(Errno::EBUSY, reason))
        }
        None => Ok(()),
    }
}

fn mount_connection(dir: &Path, source: &Path, options: &MountOptions) -> Result<OwnedFd> {
    let mut shared = vec!["default_permissions"];
    shared.extend(options.allow_other.then_some("allow_other"));
    shared.extend(options.contexts.iter().map(String::as_str));
    let shared = shared.join(",");
    let device = File::options().read(true).write(true).open(FUSE_DEVICE);
    let device = match device {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => None,
        device => Some(device.map_err(|_| no_device())?),
    };
    if let Some(device) = &device {
        let fs_type = if options.subtype { "fuse.satchel" } else { "fuse" };
        let (fd, uid, gid) = (device.as_raw_fd(), geteuid(), getegid());
        let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},{shared}");
        match mount(Some(source), dir, Some(fs_type), options.flags, Some(data.as_str())) {
            Ok(()) => return Ok(device.try_clone()?.into()),
            Err(Errno::EPERM | Errno::EACCES) => {}
            Err(Errno::EINVAL) if !options.contexts.is_empty() => {
                let reason = "the kernel refused the SELinux context; correct it, or leave it out where SELinux is off";
                return Err(Error::refused(Errno::EINVAL, reason));
            }
            Err(errno) => {
                let reason = format!("the kernel refused the mount: {}", errno.desc());
                return Err(Error::refused(errno, reason));
            }
        }
    }
    let mut words: Vec<&str> = options.flag_words().collect();
    words.push(&shared);
    words.extend(options.subtype.then_some("subtype=satchel"));
    let helped = if options.visibility == Visibility::Private {
        let reason = "the kernel or a security module forbids FUSE mounts in a private namespace";
        Err(Error::refused(Errno::EPERM, reason))
    } else {
        attach_with_helper(dir, source, &words.join(","))
    };
    helped.map_err(|error| if device.is_none() { closed_device() } else { error })
}

const WITHOUT_MOUNTING: &str = "work without mounting (`satchel shell`)";

fn no_device() -> Error {
    let remedy =
        format!("run `modprobe fuse`, give the container that device, or {WITHOUT_MOUNTING}");
    Error::refused(Errno::ENODEV, format!("there is no usable {FUSE_DEVICE}; {remedy}"))
}

fn closed_device() -> Error {
    let remedy = format!("ask an administrator to give it mode 666, or {WITHOUT_MOUNTING}");
    Error::refused(Errno::EACCES, format!("you may not open {FUSE_DEVICE}; {remedy}"))
}

fn adopt_connection(fd: RawFd) -> Result<OwnedFd> {
    let is_device = std::fs::metadata(format!("/proc/self/fd/{fd}"))
        .is_ok_and(|found| found.rdev() == FUSE_DEVICE_NUMBER);
    let connection = (is_device && fd > 2).then(|| sys::adopt_descriptor(fd)).transpose()?;
    connection.filter(|connection| sys::is_connected(connection.as_fd())).ok_or_else(|| {
        Error::refused(
            Errno::EBADF,
            format!("not a FUSE connection; pass a descriptor of {FUSE_DEVICE} that is mounted"),
        )
    })
}

fn attach_with_helper(dir: &Path, source: &Path, words: &str) -> Result<OwnedFd> {
    let mut list = format!("{words},fsname=").into_bytes();
    for byte in source.as_os_str().as_bytes() {
        list.extend(matches!(byte, b',' | b'\\').then_some(b'\\'));
        list.push(*byte);
    }
    let (ours, theirs) = UnixStream::pair()?;
    run_helper(|helper| {
        // Its standard input is the socket on which it hands the connection back.
        helper
            .arg("-o")
            .arg(OsString::from_vec(list.clone()))
            .arg("--")
            .arg(dir)
            .env("_FUSE_COMMFD", "0");
        helper.stdin(OwnedFd::from(theirs.try_clone()?));
        Ok(())
    })?;
    drop(theirs);
    let (mut byte, mut space) = ([0], nix::cmsg_space!(RawFd));
    let mut payload = [IoSliceMut::new(&mut byte)];
    let message = recvmsg::<()>(
        ours.as_raw_fd(),
        &mut payload,
        Some(&mut space),
        MsgFlags::MSG_CMSG_CLOEXEC,
    )?;
    match message.cmsgs()?.next() {
        Some(ControlMessageOwned::ScmRights(fds)) if !fds.is_empty() => {
            Ok(sys::adopt_descriptor(fds[0])?)
        }
        _ => Err(Error::refused(Errno::EIO, "fusermount3 handed over no connection")),
    }
}

fn run_helper(configure: impl Fn(&mut Command) -> io::Result<()>) -> Result<()> {
    for name in HELPERS {
        let mut helper = Command::new(name);
        configure(helper.stdin(Stdio::null()))?;
        match helper.output() {
            Ok(output) if output.status.success() => return Ok(()),
            Ok(output) => {
                let said = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
                return Err(if said.ends_with("busy") {
                    busy()
                } else if said.is_empty() {
                    Error::refused(Errno::EPERM, format!("{name} failed ({})", output.status))
                } else {
                    Error::refused(Errno::EPERM, said)
                });
            }
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::NotFound | io::ErrorKind::PermissionDenied
                ) => {}
            Err(error) => return Err(explain_limit(error)),
        }
    }
    Err(Error::refused(
        Errno::EPERM,
        "there is no fusermount3 (an administrator can install the package fuse3)",
    ))
}

fn busy() -> Error {
    Error::refused(
        Errno::EBUSY,
        "the mount is busy; close its files and leave its directories (`fuser -vm` shows who), then try again",
    )
}

/// Unmounts. With `lazily`, a busy mount leaves the tree now and ends with its last user.
pub(crate) fn detach(dir: &Path, lazily: bool) -> Result<()> {
    match umount2(dir, if lazily { MntFlags::MNT_DETACH } else { MntFlags::empty() }) {
        Err(Errno::EPERM) => run_helper(|helper| {
            helper.arg(if lazily { "-uz" } else { "-u" }).arg("--").arg(dir);
            Ok(())
        }),
        Err(Errno::EBUSY) => Err(busy()),
        outcome => Ok(outcome?),
    }
}

/// Clears a mount whose daemon has gone. Returns whether there was one.
pub(crate) fn detach_if_dead(dir: &Path) -> Result<bool> {
    let find_dead = || mount_table::mount_at(dir).filter(|mount| mount.is_dead());
    if find_dead().is_none() {
        return Ok(false);
    }
    let _turn = take_turn(dir);
    let Some(dead) = find_dead() else { return Ok(true) };
    // Another program may be clearing it too.
    detach(dir, true)
        .or_else(|error| if mount_table::mount_at(dir) == Some(dead) { Err(error) } else { Ok(()) })
        .map(|()| true)
}

/// Unmounting goes by name, so of two who clear a mount point, the slower could remove what the
/// quicker has mounted since. And two who find it vacant could both mount. So they take turns by a
/// lock on its parent, where one can be had.
fn take_turn(dir: &Path) -> Option<File> {
    let parent = File::open(dir.parent()?).ok()?;
    for _ in 0..1000 {
        match parent.try_lock() {
            Err(TryLockError::WouldBlock) => std::thread::sleep(Duration::from_millis(2)),
            _ => break,
        }
    }
    Some(parent)
}
