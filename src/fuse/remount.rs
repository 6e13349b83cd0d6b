//! Mounting what is mounted already: with other flags, or in a second place.
//!
//! The kernel does not tell the daemon of a remount, so the command does. It *gets* control xattrs
//! for that, as a read-only mount lets none be set.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::unistd::geteuid;
use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::control::PREFIX;
use super::server::Server;
use super::{MountOptions, MountPoint, detach};
use crate::device::mount_table::{self, MountEntry};
use crate::error::{Error, Result};
use crate::volume::Credentials;

const NONE: Option<&str> = None;
const FIXED: &str = "remount.fixed";
/// The new flags follow, in decimal.
const DONE: &str = "remount.done.";

/// What was settled when the daemon started.
#[derive(PartialEq, Serialize, Deserialize)]
struct Fixed {
    read_only: bool,
    options: Vec<(String, String)>,
}

impl Fixed {
    fn of(options: &MountOptions) -> Self {
        let MountOptions { settings, .. } = options;
        let values: [(&str, &dyn std::fmt::Debug); 15] = [
            ("allow_other", &options.allow_other),
            ("auto_unmount", &options.auto_unmount),
            ("commit", &settings.commit_interval),
            ("cache", &settings.cache_bytes),
            ("threads", &options.threads),
            ("nopoll", &options.poll),
            ("writeback", &options.writeback),
            ("nosubtype", &options.subtype),
            ("nolock", &options.lock),
            ("salvage", &options.salvage),
            ("context", &options.contexts),
            ("offset", &options.offset),
            ("uid", &options.uid),
            ("gid", &options.gid),
            ("log", &options.log),
        ];
        Fixed {
            read_only: options.is_read_only(),
            options: values.map(|(name, value)| (name.into(), format!("{value:?}"))).into(),
        }
    }

    fn at(dir: &Path) -> Result<Self> {
        serde_json::from_slice(&ask(dir, FIXED)?).map_err(|_| not_ours())
    }

    /// Repeating an option is fine, as mount(8) repeats all of fstab's, and so is leaving one out.
    fn ensure_allows(&self, wanted: &MountOptions) -> Result<()> {
        const REMEDY: &str = "unmount the image and mount it again";
        if self.read_only && !wanted.is_read_only() {
            let reason = format!("a mount that started read-only cannot become writable; {REMEDY}");
            return Err(Error::refused(Errno::EROFS, reason));
        }
        let defaults = Fixed::of(&MountOptions::default()).options;
        let is_new = |option: &_| !defaults.contains(option) && !self.options.contains(option);
        match Fixed::of(wanted).options.into_iter().find(is_new) {
            Some((name, _)) => Err(Error::refused(
                Errno::EINVAL,
                format!("a remount cannot change `{name}`; {REMEDY}"),
            )),
            None => Ok(()),
        }
    }
}

/// Gives the mount on `dir` the flags in `options`.
pub(crate) fn remount(dir: &Path, options: &MountOptions) -> Result<()> {
    change_flags(&MountPoint::locate(dir)?, options).map_err(|error| {
        if error.is(Errno::EPERM) || error.is(Errno::EACCES) {
            let reason =
                "a remount needs root, and a mount that lets root in; unmount and mount instead";
            Error::refused(Errno::EPERM, reason)
        } else if error.is(Errno::EBUSY) {
            Error::refused(Errno::EBUSY, "files are open for writing; close them first")
        } else {
            error
        }
    })
}

fn change_flags(dir: &Path, options: &MountOptions) -> Result<()> {
    mount_table::mount_at(dir).ok_or_else(not_ours)?;
    Fixed::at(dir)?.ensure_allows(options)?;
    set_flags(dir, options.flags)?;
    ask(dir, &format!("{DONE}{}", options.flags.bits())).map(drop)
}

/// A kernel file system can be mounted twice, and is then one. This does the same for root, by
/// binding the writable mount that root has of `image`. Returns whether there is one that suits.
pub(crate) fn share_mount(image: &Path, dir: &Path, options: &MountOptions) -> Result<bool> {
    let first = mount_table::live_mount_at_path(image).and_then(|at| mount_table::mount_at(&at));
    let Some(MountEntry { point, .. }) = first.filter(is_whole_and_roots) else { return Ok(false) };
    let suits = |fixed: Fixed| fixed == Fixed::of(options) && !fixed.read_only;
    if !geteuid().is_root() || dir.canonicalize()? == point || !Fixed::at(&point).is_ok_and(suits) {
        return Ok(false);
    }
    mount(Some(&point), dir, NONE, MsFlags::MS_BIND, NONE)?;
    set_flags(dir, options.flags | MsFlags::MS_BIND).inspect_err(|_| drop(detach(dir, true)))?;
    Ok(true)
}

/// Any user's mount can claim any image as its source, so only the kernel's word counts.
fn is_whole_and_roots(mount: &MountEntry) -> bool {
    mount.options.iter().any(|option| option == "rw")
        && mount.owner().is_some_and(|(uid, _)| uid == 0)
        && mount.point.metadata().is_ok_and(|top| top.ino() == fuser::INodeNo::ROOT.0)
}

fn set_flags(dir: &Path, flags: MsFlags) -> Result<()> {
    // Without an atime flag, the kernel would keep the old one.
    Ok(mount(NONE, dir, NONE, flags | MsFlags::MS_REMOUNT | MsFlags::MS_RELATIME, NONE)?)
}

fn ask(dir: &Path, name: &str) -> Result<Vec<u8>> {
    xattr::get(dir, format!("{PREFIX}{name}"))
        .map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO)))?
        .ok_or_else(not_ours)
}

fn not_ours() -> Error {
    Error::refused(Errno::EINVAL, "no satchel image is mounted here; give the mount point")
}

impl Server {
    /// Answers a get of what follows the control prefix, if that is a step of a remount. Only for the pool.
    pub(super) fn answer_remount(&self, caller: Caller, name: &str) -> Option<Result<Vec<u8>>> {
        let flags = name.strip_prefix(DONE).and_then(|bits| bits.parse().ok());
        let may_remount = || caller.uid == geteuid().as_raw() || caller.can(Credentials::SYS_ADMIN);
        Some(match flags {
            None if name != FIXED => return None,
            _ if !may_remount() => Err(Errno::EPERM.into()),
            Some(flags) => self.adopt(MsFlags::from_bits_truncate(flags)).map(|()| Vec::new()),
            None => serde_json::to_vec(&Fixed::of(&self.options))
                .map_err(|error| std::io::Error::other(error).into()),
        })
    }

    /// Turning read-only leaves the image durable, as on a kernel file system.
    fn adopt(&self, flags: MsFlags) -> Result<()> {
        self.set_flags(flags);
        if flags.contains(MsFlags::MS_RDONLY) && !self.options.is_read_only() {
            self.collect_dirty_pages();
            self.volume.sync()?;
        }
        Ok(())
    }
}
