//! Changing the flags of a live mount. The kernel does not tell the daemon, so the command does.
//!
//! Both steps *get* a control xattr, as a read-only mount lets none be set.

use std::path::Path;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use serde::{Deserialize, Serialize};

use super::caller::Caller;
use super::control::PREFIX;
use super::server::Server;
use super::{MountOptions, MountPoint};
use crate::device::mount_table;
use crate::error::{Error, Result};
use crate::volume::Credentials;

const FIXED: &str = "remount.fixed";
/// The new flags follow, in decimal.
const DONE: &str = "remount.done.";

/// What was settled when the daemon started.
#[derive(Serialize, Deserialize)]
struct Fixed {
    read_only: bool,
    options: Vec<(String, String)>,
}

impl Fixed {
    fn of(options: &MountOptions) -> Self {
        let MountOptions { settings, .. } = options;
        let values: [(&str, &dyn std::fmt::Debug); 14] = [
            ("allow_other", &options.allow_other),
            ("auto_unmount", &options.auto_unmount),
            ("commit", &settings.commit_interval),
            ("cache", &settings.cache_bytes),
            ("threads", &options.threads),
            ("nopoll", &options.poll),
            ("nowriteback", &options.writeback),
            ("nosubtype", &options.subtype),
            ("nolock", &options.lock),
            ("checkopen", &options.check_open),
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
    let not_ours =
        || Error::refused(Errno::EINVAL, "no satchel image is mounted here; give the mount point");
    mount_table::mount_at(dir).ok_or_else(not_ours)?;
    let ask = |name: &str| {
        let answer = xattr::get(dir, format!("{PREFIX}{name}"));
        answer
            .map_err(|error| Errno::from_raw(error.raw_os_error().unwrap_or(libc::EIO)))?
            .ok_or_else(not_ours)
    };
    let fixed: Fixed = serde_json::from_slice(&ask(FIXED)?).map_err(|_| not_ours())?;
    fixed.ensure_allows(options)?;
    // Without an atime flag, the kernel would keep the old one.
    let flags = options.flags | MsFlags::MS_REMOUNT | MsFlags::MS_RELATIME;
    mount(None::<&str>, dir, None::<&str>, flags, None::<&str>)?;
    ask(&format!("{DONE}{}", options.flags.bits())).map(drop)
}

impl Server {
    /// Answers a get of what follows the control prefix, if that is a step of a remount. Only for errands.
    pub(super) fn answer_remount(&self, caller: Caller, name: &str) -> Option<Result<Vec<u8>>> {
        let flags = name.strip_prefix(DONE).and_then(|bits| bits.parse().ok());
        let may_remount =
            || caller.uid == nix::unistd::geteuid().as_raw() || caller.can(Credentials::SYS_ADMIN);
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
            self.collect_cached_writes();
            self.volume.sync()?;
        }
        Ok(())
    }
}
