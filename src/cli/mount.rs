use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use nix::sys::signal::Signal;
use nix::unistd::{self, ForkResult, Pid};

use super::failure::{About, Failure, Outcome};
use super::logging::{self, Destination};
use super::size;
use crate::fuse::{self, Daemon, MountOptions, MountPoint};
use crate::{CreateOptions, Image, sys};

const OPTIONS_HELP: &str = "\
Mount options (-o, separated by commas):
  ro, rw            Read-only or writable (the default)
  allow_other       Let other users in, subject to permissions
  suid, dev, exec   And their no- forms; the default is nosuid,nodev,exec
  noatime           Do not note reads; also relatime (the default), strictatime, nodiratime
  sync, dirsync     Flush every change before it returns
  auto_unmount      Clear the mount point if the daemon is killed
  commit=SECONDS    The most work that a power loss may cost [default: 5]
  cache=SIZE        Memory for metadata [default: 96M]
  threads=N         Worker threads [default: one for each core, from 4 to 16]
  nopoll            Never move a worker onto a busy caller's core
  writeback         Let the kernel cache writes: faster, but only fsync reports errors
  context=LABEL     For SELinux; also fscontext, defcontext and rootcontext
  nosubtype         Show the type as fuse, not fuse.satchel
  nolock            Go without the lock if the host has none
  offset=BYTES      Where the image starts in the file
  uid=N, gid=N      Show every file as owned so
  log=FILE          Log to this file instead of syslog";

/// What the daemon says once the mount is usable. Anything else is an error message.
const READY: &str = "\n";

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
    /// An image file or block device
    pub image: PathBuf,
    /// The mount point, or /dev/fd/N for a FUSE connection that is mounted already
    pub dir: PathBuf,
    /// Make the image first if it does not exist
    #[arg(long)]
    pub create: bool,
    /// Mount options; may be repeated
    #[arg(short, value_name = "OPTION,...")]
    pub options: Vec<String>,
}

/// When a daemon in the background ends, besides at an unmount.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Lifetime {
    Own,
    WithThisProcess,
}

impl Args {
    pub fn run(self) -> Outcome {
        if !self.foreground {
            return self.mount.in_background(Lifetime::Own).map(|_| ExitCode::SUCCESS);
        }
        let (point, options) = self.mount.prepare()?;
        self.mount
            .start(&point, &options, Destination::StandardError)?
            .serve()
            .about(&self.mount.image)?;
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
            .map_err(Failure::usage)?;
        Ok(options)
    }

    fn prepare(&self) -> Outcome<(MountPoint, MountOptions)> {
        let options = self.parse_options()?;
        if self.create && options.offset > 0 {
            return Err(Failure::usage(
                "--create cannot make an image at an offset; leave one out",
            ));
        }
        sys::restore_child_signal();
        Ok((MountPoint::prepare(&self.dir).about(&self.dir)?, options))
    }

    fn start(
        &self,
        point: &MountPoint,
        options: &MountOptions,
        default_log: Destination<'_>,
    ) -> Outcome<Daemon> {
        if let (true, MountPoint::Directory(dir)) = (options.auto_unmount, point) {
            clear_after_death(dir).about(dir)?;
        }
        logging::start(options.log.as_deref().map_or(default_log, Destination::File))?;
        if self.create && self.image.symlink_metadata().is_err() {
            create_whole(&self.image).about(&self.image)?;
        }
        Daemon::start(&self.image, point, options)
            .map_err(|(object, error)| Failure::about(object, error))
    }

    /// Returns the daemon once the mount is usable.
    pub fn in_background(&self, lifetime: Lifetime) -> Outcome<Pid> {
        let (point, options) = self.prepare()?;
        let parent = unistd::getpid();
        let (mut report, reporter) = io::pipe().about(&self.image)?;
        let ForkResult::Parent { child } = sys::fork().about(&self.image)? else {
            drop(report);
            if lifetime == Lifetime::WithThisProcess {
                end_with(parent);
            }
            std::process::exit(self.be_daemon(&point, &options, reporter).is_err().into());
        };
        drop(reporter);
        let mut said = String::new();
        report.read_to_string(&mut said).about(&self.image)?;
        if said == READY {
            return Ok(child);
        }
        // So that the lock is free when this command ends.
        let _ = nix::sys::wait::waitpid(child, None);
        Err(if said.is_empty() {
            Failure::about(&self.image, "the daemon ended before the mount was ready")
        } else {
            Failure::new(said)
        })
    }

    fn be_daemon(
        &self,
        point: &MountPoint,
        options: &MountOptions,
        mut reporter: io::PipeWriter,
    ) -> Result<(), ()> {
        let _ = unistd::setsid();
        let given = [&self.image, &self.dir].map(|path| descriptor_named_by(path).unwrap_or(-1));
        sys::close_inherited_descriptors(&[reporter.as_raw_fd(), given[0], given[1]]);
        let started = self.start(point, options, Destination::Syslog);
        let _ = release_standard_streams();
        let _ = reporter.write_all(
            started.as_ref().map_or_else(Failure::to_string, |_| READY.into()).as_bytes(),
        );
        drop(reporter);
        started.map_err(drop)?.serve().map_err(|error| log::error!("{error}"))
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

fn end_with(parent: Pid) {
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
fn clear_after_death(dir: &Path) -> io::Result<()> {
    let (mut lifeline, held) = io::pipe()?;
    if let ForkResult::Parent { .. } = sys::fork()? {
        std::mem::forget(held);
        return Ok(());
    }
    std::mem::forget(held);
    sys::close_inherited_descriptors(&[lifeline.as_raw_fd()]);
    let _ = (unistd::setsid(), release_standard_streams());
    let _ = lifeline.read(&mut [0]);
    std::process::exit(fuse::detach_if_dead(dir).is_err().into())
}
