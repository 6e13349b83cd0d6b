//! The life of a mount: lock, attach, serve, and close the image once the kernel has let go.

use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fuser::{Config, Session, SessionACL};
use nix::errno::Errno;
use nix::sys::signal::{SigSet, Signal};

use super::filesystem::Dispatcher;
use super::server::Server;
use super::{MountOptions, MountPoint, detach};
use crate::device::FileOptions;
use crate::device::lock::{CLOSING_THREAD, NUDGE, SERVING_THREAD};
use crate::device::mount_table::{self, MountEntry};
use crate::error::{Error, Result};
use crate::image::open_device;
use crate::sys;
use crate::volume::Volume;

/// Enough read-ahead for two of the largest requests at once. Only root may raise it.
const READ_AHEAD_KIB: &str = "2048";

/// A mount that the kernel knows of. Its requests wait until [`Daemon::serve`].
pub(crate) struct Daemon {
    session: Session<Dispatcher>,
    server: Arc<Server>,
}

fn watched_signals() -> SigSet {
    [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP, NUDGE].into_iter().collect()
}

impl Daemon {
    /// Call this before starting any thread. A failure comes with the path that it is about, and
    /// leaves no mount behind.
    pub fn start(
        image: &Path,
        point: &MountPoint,
        options: &MountOptions,
    ) -> Result<Daemon, (PathBuf, Error)> {
        let about_image = |error: Error| (image.to_owned(), error);
        let shown_point = match point {
            MountPoint::Directory(dir) => dir.clone(),
            MountPoint::Descriptor(fd) => format!("/dev/fd/{fd}").into(),
        };
        sys::share_one_heap();
        let access = options.access();
        let file_options = FileOptions {
            writable: access.writes(),
            create: false,
            offset: options.offset,
            no_lock: !options.lock,
            take_over: options.take_over,
        };
        let device = open_device(image, file_options).map_err(about_image)?;
        // An image that was passed as a descriptor may have no name.
        let source = image.canonicalize().unwrap_or_else(|_| image.to_owned());
        let unopened = Volume::examine(device, access, options.settings).map_err(about_image)?;

        watched_signals().thread_block().map_err(|errno| about_image(errno.into()))?;
        let connection =
            point.attach(&source, options).map_err(|error| (shown_point.clone(), error))?;
        let mount = match point {
            MountPoint::Directory(dir) => mount_table::mount_at(dir),
            MountPoint::Descriptor(_) => None,
        };
        let started = unopened.open().map_err(about_image).and_then(|volume| {
            Self::connect(volume, source, connection, mount, options)
                .map_err(|error| (shown_point, error))
        });
        if let (Err(_), MountPoint::Directory(dir)) = (&started, point) {
            let _ = detach(dir, true);
        }
        started
    }

    fn connect(
        volume: Volume,
        source: PathBuf,
        connection: OwnedFd,
        mount: Option<MountEntry>,
        options: &MountOptions,
    ) -> Result<Daemon> {
        let watched = connection.try_clone()?;
        volume.store().watch_attachment(move || sys::is_connected(watched.as_fd()));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut config = Config::default();
        let server =
            Server::start(volume, source, options.clone(), connection.try_clone()?, mount)?;
        let workers = options.threads.unwrap_or(cores.clamp(4, 16));
        config.n_threads = Some(workers + server.affinity.extra_workers());
        // The kernel decides who may use the mount. fuser's own check would also turn away the
        // kernel's flusher, which sends timestamps as root.
        let session =
            Session::from_fd(Dispatcher(server.clone()), connection, SessionACL::All, config)?;
        server.set_notifier(session.notifier());
        if let Some(mount) = &server.mount {
            let _ = std::fs::write(
                format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
                READ_AHEAD_KIB,
            );
        }
        Ok(Daemon { session, server })
    }

    /// Returns once the mount has ended and the image is durable.
    pub fn serve(self) -> Result<()> {
        let Daemon { session, server } = self;
        abort_on_panic();
        let (signalled, (named, has_name)) = (server.clone(), std::sync::mpsc::channel::<()>());
        std::thread::Builder::new().name(SERVING_THREAD.into()).spawn(move || {
            drop(named);
            end_on_signal(&signalled)
        })?;
        // Commands know a daemon by that thread's name.
        let _ = has_name.recv();
        let served = session.run();
        close(&server).and(served.map_err(Error::from))
    }
}

fn close(server: &Server) -> Result<()> {
    std::thread::scope(|scope| {
        let closing = std::thread::Builder::new()
            .name(CLOSING_THREAD.into())
            .spawn_scoped(scope, || server.volume.close())?;
        closing.join().unwrap_or_else(|_| Err(Errno::EIO.into()))
    })
}

/// A lost worker could leave callers waiting for ever. Ending the process fails them at once, and
/// is no worse for the image than being killed.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}; the mount ends, and the image keeps all that was acknowledged");
        std::process::abort();
    }));
}

/// The first signal unmounts; files that are still open go on working. A second one, or the first
/// if the mount is not ours to remove, ends the daemon.
fn end_on_signal(server: &Server) {
    let is_connected = || sys::is_connected(server.connection.as_fd());
    let await_ending_signal = || {
        while watched_signals().wait() == Ok(NUDGE) {
            // A worker may be busy for long after the unmount.
            if let (false, Ok(name)) = (is_connected(), std::ffi::CString::new(CLOSING_THREAD)) {
                let _ = nix::sys::prctl::set_name(&name);
            }
        }
    };
    await_ending_signal();
    // The device's number is ours only as long as the connection lasts.
    if let Some(mount) =
        server.mount.as_ref().and_then(MountEntry::find_again).filter(|_| is_connected())
    {
        server.collect_dirty_pages();
        match server.detach_after_writers(|| detach(&mount.point, true)) {
            Ok(()) => {
                let _ = server.volume.sync();
                await_ending_signal();
            }
            Err(error) => log::error!("could not unmount: {error}"),
        }
    }
    server.collect_dirty_pages();
    let closed = close(server).inspect_err(|error| log::error!("{error}"));
    std::process::exit(closed.is_err().into());
}
