use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use super::failure::{About, Failure, Outcome};
use super::logging::{self, Destination};
use super::size;
use crate::device::url;
use crate::fuse::{self, Daemon, LeaseWatch, MountOptions, MountPoint, StartError, Visibility};
use crate::{CreateOptions, Image, sys};

pub(super) const OPTIONS_HELP: &str = "\
Mount options (-o, separated by commas):
  ro, rw            Read-only or writable (the default)
  allow_other       Let other users in, subject to permissions
  suid, dev, exec   And their no- forms; the default is nosuid,nodev,exec
  noatime           Do not note reads; also relatime (the default), strictatime, nodiratime
  sync, dirsync     Flush every change before it returns
  auto_unmount      Clear the mount point if the daemon is killed
  commit=SECONDS    The most work that a power loss may cost [default: 5]
  cache=SIZE        Memory for metadata and decoded data [default: 96M]
  threads=N         Worker threads [default: one for each core, from 4 to 16]
  nopoll            Never move workers onto a caller's core, nor poll for requests
  writeback         Let the kernel cache writes: faster, but only fsync reports errors
  context=LABEL     For SELinux; also fscontext, defcontext and rootcontext
  nosubtype         Show the type as fuse, not fuse.satchel
  nolock            Go without the lock if the host has none
  takeover          Open an image that another node has not closed
  salvage           Read what can be read of a damaged image
  base=IMAGE|URL    Where the base of a layer is now
  offset=BYTES      Where the image starts in the file
  uid=N, gid=N      Show every file as owned so
  log=FILE          Log to this file instead of syslog";

/// What the daemon says once the mount is usable. Anything else is an error message.
const READY: u8 = b'\n';
/// The daemon's exit status for [`NotMounted::Forbidden`].
const FORBIDDEN: i32 = 3;

/// Mount an image, and leave a daemon behind to serve it
#[derive(clap::Args)]
#[command(after_help = OPTIONS_HELP)]
pub(super) struct Args {
    #[command(flatten)]
    mount: Mount,
    /// Stay in the foreground, and log to standard error (see RUST_LOG)
    #[arg(short, long)]
    foreground: bool,
}

/// What to mount, where and how.
#[derive(clap::Args)]
pub(super) struct Mount {
    /// An image file, a block device, or an http://, https:// or s3:// URL
    pub image: PathBuf,
    /// The mount point, or /dev/fd/N for a FUSE connection that is mounted already
    pub dir: PathBuf,
    /// Make the image and the mount point first, where they do not exist
    #[arg(long)]
    pub create: bool,
    /// Mount options; may be repeated
    #[arg(short, value_name = "OPTION,...")]
    pub options: Vec<String>,
}

/// Why a daemon did not start.
pub(super) enum NotMounted {
    /// This user may not mount there, for the cause given. Nothing was written to the image.
    Forbidden(String),
    Failed(Failure),
}

impl From<Failure> for NotMounted {
    fn from(failure: Failure) -> Self {
        NotMounted::Failed(failure)
    }
}

impl Args {
    pub fn run(self) -> Outcome {
        let mount = &self.mount;
        if !self.foreground {
            return mount.leave_daemon().map(|()| ExitCode::SUCCESS);
        }
        let (point, options) = mount.prepare(Visibility::Stacked, false)?;
        let daemon = mount.start(&point, &options, None, Destination::StandardError);
        daemon.map_err(|why| mount.explain(why))?.serve(|| ()).about(&mount.image)?;
        Ok(ExitCode::SUCCESS)
    }
}

impl Mount {
    pub fn parse_options(&self) -> Outcome<MountOptions> {
        let mut options = MountOptions::default();
        self.options
            .iter()
            .flat_map(|list| fuse::split_options(list))
            .try_for_each(|option| options.apply(option, size::parse))
            .map_err(|why| {
                Failure::usage(url::redact_within(why, self.options.iter().map(|it| &**it)))
            })?;
        Ok(options)
    }

    pub fn prepare(
        &self,
        visibility: Visibility,
        is_ephemeral: bool,
    ) -> Outcome<(MountPoint, MountOptions)> {
        let mut options = MountOptions { visibility, is_ephemeral, ..self.parse_options()? };
        if url::as_url(&self.image).is_some() && !is_ephemeral {
            options.flags.insert(nix::mount::MsFlags::MS_RDONLY);
        }
        if self.create && options.offset > 0 {
            return Err(Failure::usage(
                "--create cannot make an image at an offset; leave one out",
            ));
        }
        sys::restore_child_signal();
        Ok((MountPoint::prepare(&self.dir, self.create, visibility).about(&self.dir)?, options))
    }

    /// Mounts for longer than this process lasts.
    pub fn leave_daemon(&self) -> Outcome<()> {
        let (point, options) = self.prepare(Visibility::Stacked, false)?;
        self.in_background(&point, &options, None).map(drop).map_err(|why| self.explain(why))
    }

    fn explain(&self, why: NotMounted) -> Failure {
        match why {
            NotMounted::Forbidden(cause) => Failure::about(
                &self.dir,
                format_args!("{cause}; `satchel run --private` mounts without fusermount3"),
            ),
            NotMounted::Failed(failure) => failure,
        }
    }

    fn start(
        &self,
        point: &MountPoint,
        options: &MountOptions,
        lease: Option<LeaseWatch>,
        default_log: Destination<'_>,
    ) -> Result<Daemon, NotMounted> {
        if let (true, MountPoint::Directory(dir)) = (options.auto_unmount, point) {
            clear_after_death(dir, lease.as_ref()).map_err(fuse::explain_limit).about(dir)?;
        }
        logging::start(options.log.as_deref().map_or(default_log, Destination::File))?;
        if self.create
            && url::as_url(&self.image).is_none()
            && self.image.symlink_metadata().is_err()
        {
            create_whole(&self.image).map_err(fuse::explain_limit).about(&self.image)?;
        }
        Daemon::start(&self.image, point, options, lease).map_err(|error| match error {
            StartError::Image(error) => Failure::about(&self.image, error).into(),
            StartError::MountPoint(error) if error.is(Errno::EPERM) => {
                NotMounted::Forbidden(error.to_string())
            }
            StartError::MountPoint(error) => Failure::about(&self.dir, error).into(),
        })
    }

    /// Returns the daemon, a child of this process, once its workers run.
    pub fn in_background(
        &self,
        point: &MountPoint,
        options: &MountOptions,
        lease: Option<LeaseWatch>,
    ) -> Result<Pid, NotMounted> {
        let parent = unistd::getpid();
        let (mut report, reporter) = io::pipe().about(&self.image)?;
        let forked = sys::fork().map_err(fuse::explain_limit).about(&self.dir)?;
        let ForkResult::Parent { child } = forked else {
            drop(report);
            if lease.is_some() {
                give_up_with(parent);
            }
            let (status, message) = match self.be_daemon(point, options, lease, &reporter) {
                Ok(()) => std::process::exit(0),
                Err(NotMounted::Forbidden(cause)) => (FORBIDDEN, cause),
                Err(NotMounted::Failed(failure)) => (1, failure.to_string()),
            };
            let _ = (&reporter).write_all(message.as_bytes());
            std::process::exit(status);
        };
        drop(reporter);
        let mut said = Vec::new();
        (&report).take(1).read_to_end(&mut said).about(&self.image)?;
        if said == [READY] {
            return Ok(child);
        }
        report.read_to_end(&mut said).about(&self.image)?;
        // Afterwards the lock is free, and there is room for the process that clears a dead mount.
        let ended = waitpid(child, None);
        if let MountPoint::Directory(dir) = point {
            let _ = fuse::detach_if_dead(dir);
        }
        let said = String::from_utf8_lossy(&said).into_owned();
        Err(if ended == Ok(WaitStatus::Exited(child, FORBIDDEN)) {
            NotMounted::Forbidden(said)
        } else if said.is_empty() {
            Failure::about(&self.image, "the daemon ended before the mount was ready").into()
        } else {
            Failure::new(said).into()
        })
    }

    fn be_daemon(
        &self,
        point: &MountPoint,
        options: &MountOptions,
        lease: Option<LeaseWatch>,
        reporter: &io::PipeWriter,
    ) -> Result<(), NotMounted> {
        let _ = unistd::setsid();
        let given = [&self.image, &self.dir].into_iter().filter_map(|it| descriptor_named_by(it));
        let own = lease.iter().map(AsRawFd::as_raw_fd).chain([reporter.as_raw_fd()]);
        sys::close_inherited_descriptors(&given.chain(own).collect::<Vec<_>>());
        let mut ready = reporter.try_clone().about(&self.image)?;
        let daemon = self.start(point, options, lease, Destination::Syslog)?;
        let _ = release_standard_streams();
        let served = daemon.serve(move || _ = ready.write_all(&[READY]));
        Ok(served.inspect_err(|error| log::error!("{error}")).about(&self.image)?)
    }
}

/// Makes an image that has its name only once it is whole, as other commands may be looking for it.
fn create_whole(image: &Path) -> crate::Result<()> {
    let dir = std::path::absolute(image.with_file_name("."))?;
    let draft =
        tempfile::Builder::new().prefix(".satchel-").make_in(dir, |path| File::create_new(path))?;
    Image::create(draft.path(), &CreateOptions::default())?.close()?;
    match draft.persist_noclobber(image).map_err(|failed| failed.error) {
        // Another command was quicker.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        placed => placed.map_err(Into::into).and_then(|_| crate::image::sync_name(image)),
    }
}

/// Stops a daemon that still waits for its image when its parent dies. Later, the signal is blocked.
fn give_up_with(parent: Pid) {
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGTERM);
    if unistd::getppid() != parent {
        std::process::exit(1);
    }
}

fn descriptor_named_by(path: &Path) -> Option<i32> {
    ["/dev/fd", "/proc/self/fd"]
        .into_iter()
        .find_map(|dir| path.strip_prefix(dir).ok()?.to_str()?.parse().ok())
}

/// Lets go of the caller's terminal, pipes and working directory.
fn release_standard_streams() -> io::Result<()> {
    std::env::set_current_dir("/")?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    Ok(unistd::dup2_stdin(&null).and(unistd::dup2_stdout(&null)).and(unistd::dup2_stderr(&null))?)
}

/// Leaves a process behind that waits for this one to end, and clears the mount if it is left dead.
/// It waits for a lease to be dropped too, as a job must never find the bare directory.
fn clear_after_death(dir: &Path, lease: Option<&LeaseWatch>) -> io::Result<()> {
    let (mut lifeline, held) = io::pipe()?;
    std::mem::forget(held);
    if let ForkResult::Parent { .. } = sys::fork()? {
        return Ok(());
    }
    let watched = lease.map_or(-1, AsRawFd::as_raw_fd);
    sys::close_inherited_descriptors(&[lifeline.as_raw_fd(), watched]);
    let _ = (unistd::setsid(), release_standard_streams());
    let _ = lifeline.read(&mut [0]);
    lease.inspect(|lease| lease.await_drop());
    std::process::exit(fuse::detach_if_dead(dir).is_err().into())
}
