//! `satchel run`: a mount that lasts as long as one command.
//!
//! ```text
//! run ─┬─ daemon               serves the mount until `run` and the keeper have both let go
//!      └─ keeper ── command    outlasts all that the command starts
//! ```
//!
//! The mount point is never bare while a process of the command runs, whichever of the three is killed.

mod command;
mod descendants;
mod keeper;
mod namespace;
mod root;
mod signal_queue;
mod subordinate;

use std::ffi::OsString;
use std::time::Duration;

use clap::builder::{OsStringValueParser, TypedValueParser};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use self::command::Launch;
use self::keeper::Job;
use self::namespace::Identity;
use self::root::Bind;
use super::failure::{About, Failure, Outcome};
use super::mount::{Mount, NotMounted, OPTIONS_HELP};
use super::umount::{CONSEQUENCE, IfBusy, unmount};
use crate::device::mount_table::{self, MountEntry};
use crate::fuse::{Lease, MountOptions, MountPoint, Visibility};

/// Mount an image, run a command, and unmount whatever happens
#[derive(clap::Args)]
#[command(after_help = OPTIONS_HELP)]
pub(super) struct Args {
    #[command(flatten)]
    mount: Mount,
    /// Show the mount to the command alone. This needs no fusermount3, and any number of jobs can share DIR
    #[arg(long)]
    private: bool,
    /// Make the image the command's /, and the command root in it. Implies --private
    #[arg(long)]
    root: bool,
    /// Keep all changes in a temporary layer, in $TMPDIR, and only read the image
    #[arg(long)]
    ephemeral: bool,
    /// Show a file or directory of the host under --root, by default at the same path; may be repeated
    #[arg(long, value_name = "HOST_PATH[:PATH]", requires = "root")]
    #[arg(value_parser = OsStringValueParser::new().try_map(Bind::parse))]
    bind: Vec<Bind>,
    /// How long the processes that the command leaves behind get between SIGTERM and SIGKILL
    #[arg(long, value_name = "SECONDS", default_value_t = 30)]
    kill_after: u32,
    /// The command and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

/// A mount, and the daemon behind it.
struct Mounted {
    daemon: Pid,
    lease: Lease,
    /// `None` if someone else made the mount.
    entry: Option<MountEntry>,
}

impl Args {
    pub fn run(mut self) -> Outcome {
        let is_private = self.private || self.root;
        if self.root {
            // A root file system has several users, and programs that switch between them.
            self.mount.options.insert(0, "allow_other,suid".into());
        }
        let visibility = if is_private { Visibility::Private } else { Visibility::Alone };
        let (point, options) = self.mount.prepare(visibility, self.ephemeral)?;
        let dir = match &point {
            MountPoint::Directory(dir) => Some(dir.as_path()),
            MountPoint::Descriptor(_) if is_private => {
                return Err(Failure::usage("a private mount needs a directory, not /dev/fd/N"));
            }
            MountPoint::Descriptor(_) => None,
        };
        let root = dir
            .filter(|_| self.root)
            .map(|dir| root::Plan::new(dir, &self.bind, options.is_read_only()));
        let launch = Launch::new(&self.command, dir, root.transpose()?);
        let mounted = self.mount_somehow(&point, options)?;

        let kill_after = Duration::from_secs(self.kill_after.into());
        let ended = Job { launch, dir: &self.mount.dir, lease: &mounted.lease, kill_after }.run();
        let unmounted = self.end_mount(mounted);
        let ended = ended?;
        let status = unmounted.map_or_else(
            |failure| failure.with_status(ended.status.max(1)).report(),
            |()| ended.status.into(),
        );
        if ended.was_interrupted {
            keeper::end_by_interrupt();
        }
        Ok(status)
    }

    /// Mounts for all to see if that is wanted and allowed, and otherwise in private.
    fn mount_somehow(&self, point: &MountPoint, options: MountOptions) -> Outcome<Mounted> {
        let refuse = |reason: String| Failure::about(&self.mount.dir, reason);
        let mut not_in_public = String::new();
        if options.visibility != Visibility::Private {
            match self.start_daemon(point, &options) {
                // Others could not come into a private mount.
                Err(NotMounted::Forbidden(cause)) if options.allow_other => {
                    return Err(refuse(cause));
                }
                Err(NotMounted::Forbidden(cause)) => not_in_public = format!("{cause}, and "),
                Err(NotMounted::Failed(failure)) => return Err(failure),
                Ok(mounted) => return Ok(mounted),
            }
        }
        let options = MountOptions { visibility: Visibility::Private, ..options };
        let entered = namespace::enter(if self.root { Identity::Root } else { Identity::Caller });
        entered.and_then(|()| self.start_daemon(point, &options)).map_err(|why| match why {
            NotMounted::Forbidden(cause) => {
                let or_public =
                    if self.private && !self.root { "leave out --private, or " } else { "" };
                let remedy = format!("{or_public}copy the files out with `satchel unpack`");
                refuse(format!("{not_in_public}{cause}; meanwhile, {remedy}"))
            }
            NotMounted::Failed(failure) => failure,
        })
    }

    fn start_daemon(
        &self,
        point: &MountPoint,
        options: &MountOptions,
    ) -> Result<Mounted, NotMounted> {
        let (lease, watch) = Lease::new().about(&self.mount.image)?;
        let daemon = self.mount.in_background(point, options, Some(watch))?;
        let entry = match point {
            MountPoint::Directory(dir) => mount_table::mount_at(dir),
            MountPoint::Descriptor(_) => None,
        };
        Ok(Mounted { daemon, lease, entry })
    }

    /// Returns only once the daemon has ended, whatever the command has done to the mount.
    fn end_mount(&self, Mounted { daemon, lease, entry }: Mounted) -> Outcome<()> {
        let is_still_there = |ours: &MountEntry| {
            mount_table::mount_at(&ours.point)
                .is_some_and(|now| (&now.device, &now.source) == (&ours.device, &ours.source))
        };
        let entry = entry.filter(is_still_there);
        let mut unmounted = entry.as_ref().map_or(Ok(true), |ours| unmount(ours, IfBusy::Detach));
        let left = entry.filter(is_still_there);
        drop(lease);
        let ended = waitpid(daemon, None).about(&self.mount.image)?;
        // At a limit on processes, there may be room for fusermount3 only now.
        if let Some(ours) = left.filter(|_| unmounted.is_err()) {
            unmounted = crate::fuse::detach_if_dead(&ours.point).map(|_| true).about(&ours.point);
        }
        if !unmounted? {
            let warning = "a process was still using the mount, and has been cut off from it";
            Failure::about(&self.mount.dir, warning).report();
        }
        let cause = match ended {
            WaitStatus::Exited(_, 0) => return Ok(()),
            WaitStatus::Signaled(_, signal, _) => format!("the daemon was ended by {signal}"),
            _ => "the daemon could not close the image".into(),
        };
        Err(Failure::about(&self.mount.image, format_args!("{cause}, {CONSEQUENCE}")))
    }
}
