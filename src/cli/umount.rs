use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nix::errno::Errno;
use nix::unistd::{ForkResult, setresgid, setresuid};

use super::failure::{About, Failure, Outcome};
use super::{target, text};
use crate::daemons;
use crate::device::mount_table::{self, MountEntry};
use crate::device::{lock, url};
use crate::fuse::{self, MountPoint, control};

pub(super) const CONSEQUENCE: &str = "so recent changes may be lost; run `satchel check`";

/// Unmount, and wait until the image is durable and unlocked
#[derive(clap::Args)]
pub(super) struct Args {
    /// The mount point, or an image that is mounted once
    #[arg(value_name = "DIR|IMAGE")]
    target: PathBuf,
}

/// What to do about a mount that is still in use.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfBusy {
    Fail,
    /// Take it out of the tree anyway, and give its last users a moment to finish.
    Detach,
}

impl Args {
    pub fn run(self) -> Outcome {
        unmount(&find_mount(&self.target)?, IfBusy::Fail).map(|_| ExitCode::SUCCESS)
    }
}

fn find_mount(target: &Path) -> Outcome<MountEntry> {
    let mut mounts = match url::as_url(target) {
        Some(_) => mount_table::mounts_of(&url::redact(target)),
        None => match mount_table::mount_at(&MountPoint::locate(target).about(target)?) {
            Some(mount) => return Ok(mount),
            None => mount_table::mounts_of(target),
        },
    };
    let why = match &mounts[..] {
        [_] => return Ok(mounts.remove(0)),
        [] if target.is_dir() => "no satchel image is mounted here; give the mount point".into(),
        [] => "no satchel image is mounted here, and it is not a mounted image".into(),
        several => {
            let points: Vec<_> = several.iter().map(|it| text::escape_path(&it.point)).collect();
            format!("it is mounted at {}; give the mount point", points.join(" and "))
        }
    };
    Err(Failure::about(target, why))
}

/// Returns whether the daemon has let go, which with [`IfBusy::Fail`] it has.
pub(super) fn unmount(mount: &MountEntry, if_busy: IfBusy) -> Outcome<bool> {
    let dir = &mount.point;
    collect_dirty_pages(mount);
    // This also lets the daemon free the files that were just deleted.
    let live = control::info(dir).ok().and_then(|info| info.live);
    let daemon = live.as_ref().map(|live| live.pid).filter(|pid| daemons::is_daemon(*pid));
    // Opened now, so that the host reports a failure of the daemon's last flush here too. The name
    // of an image that the mount hides leads into the mount.
    let open_image = || target::open_quietly(&mount.source);
    let image = if mount.source.starts_with(dir) { None } else { open_image() };
    let flushed = flush(dir);
    // The flush may have been the first to notice.
    let live = flushed.as_ref().err().and_then(|_| control::info(dir).ok()?.live).or(live);
    match fuse::detach(dir, mount.is_dead()) {
        Err(error) if error.is(Errno::EBUSY) && if_busy == IfBusy::Detach => {
            fuse::detach(dir, true)
        }
        detached => detached,
    }
    .about(dir)?;
    let image = image.or_else(open_image);
    match daemon.map(daemons::await_daemon) {
        Some(Err(_)) if if_busy == IfBusy::Detach => return flushed.map(|()| false),
        Some(ended) => ended.about(&mount.source)?,
        None => image.iter().for_each(lock::await_release),
    }
    if let Some(why) = live.as_ref().and_then(|live| live.failure.as_ref()) {
        return Err(Failure::about(&mount.source, format_args!("{why}, {CONSEQUENCE}")));
    }
    flushed?;
    let is_writable = !mount.flags.iter().any(|flag| flag == "ro");
    match image.filter(|_| is_writable).map(|image| image.sync_data()) {
        Some(Err(_)) => Err(failed_flush(&mount.source)),
        _ => Ok(true),
    }
}

/// Before Linux 6.16, an unmount drops what was stored through a mapping and is still on its way.
fn collect_dirty_pages(mount: &MountEntry) {
    let is_closed =
        control::collect_dirty_pages(&mount.point).is_err_and(|error| error.is(Errno::EACCES));
    // A user's mount is closed even to root, who therefore asks as that user.
    let Some((uid, gid)) = mount.owner().filter(|_| is_closed && nix::unistd::geteuid().is_root())
    else {
        return;
    };
    match crate::sys::fork() {
        Ok(ForkResult::Child) => {
            let (uid, gid) = (uid.into(), gid.into());
            let switched = setresgid(gid, gid, gid).and_then(|()| setresuid(uid, uid, uid));
            let _ = switched.map(|()| control::collect_dirty_pages(&mount.point));
            std::process::exit(0);
        }
        Ok(ForkResult::Parent { child }) => _ = nix::sys::wait::waitpid(child, None),
        Err(_) => {}
    }
}

fn failed_flush(object: &Path) -> Failure {
    Failure::about(object, format_args!("the last flush failed, {CONSEQUENCE}"))
}

/// A mount that is dead, or closed to us, is unmounted all the same.
fn flush(dir: &Path) -> Outcome<()> {
    match File::open(dir).and_then(|top| top.sync_all()) {
        Err(error) if error.raw_os_error() == Some(libc::EIO) => Err(failed_flush(dir)),
        _ => Ok(()),
    }
}
