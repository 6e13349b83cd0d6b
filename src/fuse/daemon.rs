//! The life of a mount: lock, attach, serve, and close the image once the kernel has let go.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, TryRecvError, channel};

use fuser::{Config, Session, SessionACL};
use parking_lot::Mutex;

use super::backlog::BETWEEN_LOOKS;
use super::budget::{Budget, explain_limit};
use super::ending::{Event, Events, LeaseWatch};
use super::filesystem::Dispatcher;
use super::server::Server;
use super::{MountOptions, MountPoint, detach};
use crate::daemons::{CLOSING_THREAD, SERVING_THREAD};
use crate::device::mount_table::MountEntry;
use crate::device::{FileOptions, Latency, url};
use crate::error::{Error, Result};
use crate::image::{open_with_base, throwaway_layer};
use crate::sys;
use crate::volume::{Settings, Volume};

/// Enough read-ahead for two of the largest requests at once. Only root may raise it.
const READ_AHEAD_KIB: &str = "2048";

/// This part of `cache=` is for what has been fetched from a URL, and has no room on disk.
const FETCHED_SHARE: u64 = 6;

/// A mount that the kernel knows of. Its requests wait until [`Daemon::serve`].
pub(crate) struct Daemon {
    session: Session<Dispatcher>,
    server: Arc<Server>,
    workers: usize,
    /// Disconnects when the last worker has ended.
    workers_alive: Receiver<()>,
    events: Events,
}

/// Why there is no mount.
pub(crate) enum StartError {
    Image(Error),
    MountPoint(Error),
}

impl Daemon {
    /// Call this before starting any thread. With a `lease`, no signal ends the daemon. A failure
    /// leaves no mount behind, unless the limit on processes keeps fusermount3 from removing it.
    pub fn start(
        image: &Path,
        point: &MountPoint,
        options: &MountOptions,
        lease: Option<LeaseWatch>,
    ) -> Result<Daemon, StartError> {
        let about_image = |error| StartError::Image(explain_limit(error));
        let about_point = |error| StartError::MountPoint(explain_limit(error));
        sys::share_one_heap();
        let access = options.access();
        let file_options = FileOptions {
            writable: access.writes() && !options.is_ephemeral,
            offset: options.offset,
            no_lock: !options.lock,
            take_over: options.take_over,
            memory: Some(options.settings.cache_bytes / FETCHED_SHARE),
            ..Default::default()
        };
        let mut device =
            open_with_base(image, file_options, options.base.as_deref()).map_err(about_image)?;
        // An image that was passed as a descriptor may have no name.
        let mut source = image.canonicalize().unwrap_or_else(|_| url::redact(image));
        if options.is_ephemeral {
            device = throwaway_layer(device).map_err(about_image)?;
            // Nothing may take it for a writer of the image.
            source =
                ["ephemeral:".as_ref(), source.as_os_str()].join(std::ffi::OsStr::new("")).into();
        }
        let budget = Budget::within_limits(options).map_err(about_point)?;
        let mut chain = std::iter::successors(Some(device.clone()), |device| device.base());
        let is_remote = chain.any(|device| device.latency() == Latency::High);
        let fetched = if is_remote { budget.cache_bytes / FETCHED_SHARE } else { 0 };
        let settings = Settings { cache_bytes: budget.cache_bytes - fetched, ..options.settings };
        let unopened = Volume::examine(device, access, settings).map_err(about_image)?;

        let events = Events::watch(lease).map_err(|error| about_point(error.into()))?;
        let (connection, mount) = point.attach(&source, options).map_err(about_point)?;
        let started = unopened.open().map_err(about_image).and_then(|volume| {
            let server =
                Server::start(volume, source, options, budget.may_follow, connection, mount);
            server.and_then(|it| Self::connect(it, budget.workers, events)).map_err(about_point)
        });
        if let (Err(_), MountPoint::Directory(dir)) = (&started, point) {
            let _ = detach(dir, true);
        }
        started
    }

    fn connect(server: Arc<Server>, workers: usize, events: Events) -> Result<Daemon> {
        let watched = server.connection.try_clone()?;
        server.volume.store().watch_attachment(move || sys::is_connected(watched.as_fd()));
        let workers = workers + server.affinity.extra_workers();
        let mut config = Config::default();
        config.n_threads = Some(workers);
        let (alive, workers_alive) = channel();
        // The kernel decides who may use the mount. fuser's own check would also turn away the
        // kernel's flusher, which sends timestamps as root.
        let session = Session::from_fd(
            Dispatcher(server.clone(), alive),
            server.connection.try_clone()?,
            SessionACL::All,
            config,
        )?;
        server.set_notifier(session.notifier());
        // The kernel reads as much around each fault in a mapping, all of which would be fetched.
        let is_remote =
            server.volume.store().chain().any(|it| it.device().latency() == Latency::High);
        if let Some(mount) = server.mount.as_ref().filter(|_| !is_remote) {
            let _ = std::fs::write(
                format!("/sys/class/bdi/{}/read_ahead_kb", mount.device),
                READ_AHEAD_KIB,
            );
        }
        Ok(Daemon { session, server, workers, workers_alive, events })
    }

    /// Calls `on_ready` once the workers run. Returns once the mount has ended and the image is durable.
    pub fn serve(self, on_ready: impl FnOnce() + Send + 'static) -> Result<()> {
        let Daemon { session, server, workers, workers_alive, events } = self;
        abort_on_panic();
        let makes_do = Arc::new(AtomicBool::new(false));
        let (ended, is_settled) = (server.clone(), makes_do.clone());
        let (named, has_name) = channel::<()>();
        let serving = std::thread::Builder::new().name(SERVING_THREAD.into()).spawn(move || {
            drop(named);
            // fuser does not tell when it has started its workers.
            while !is_settled.load(SeqCst) && count_workers().is_some_and(|count| count < workers) {
                std::thread::sleep(BETWEEN_LOOKS);
            }
            on_ready();
            end_on_request(&ended, events)
        });
        // Commands know a daemon by that thread's name.
        let _ = has_name.recv();
        let served = serving.and_then(|_| session.run()).or_else(|error| {
            if workers_alive.try_recv() == Err(TryRecvError::Disconnected) {
                return Err(error);
            }
            // Another process has taken the room for some of the workers. The others go on.
            log::warn!("serving with fewer workers: {}", explain_limit(error));
            makes_do.store(true, SeqCst);
            let _ = workers_alive.recv();
            Ok(())
        });
        let closed = close(&server);
        if let (Err(_), Some(mount)) = (&served, own_mount(&server)) {
            let _ = detach(&mount.point, true);
        }
        closed.and(served.map_err(explain_limit))
    }
}

fn count_workers() -> Option<usize> {
    let threads = std::fs::read_dir("/proc/self/task").ok()?.flatten();
    let names = threads.filter_map(|thread| std::fs::read(thread.path().join("comm")).ok());
    Some(names.filter(|name| name.starts_with(b"fuser-")).count())
}

/// The caller must end the process next. A second caller never returns, so that the first one's
/// outcome is the daemon's.
fn close(server: &Server) -> Result<()> {
    static CLOSER: Mutex<()> = Mutex::new(());
    std::mem::forget(CLOSER.lock());
    show_as_closing();
    server.volume.close()
}

fn show_as_closing() {
    let _ = std::ffi::CString::new(CLOSING_THREAD).map(|name| nix::sys::prctl::set_name(&name));
}

/// A lost worker could leave callers waiting for ever. Ending the process fails them at once, and
/// is no worse for the image than being killed.
fn abort_on_panic() {
    std::panic::set_hook(Box::new(|panic| {
        log::error!("{panic}; the mount ends, and the image keeps all that was acknowledged");
        std::process::abort();
    }));
}

/// The mount, if it is ours to remove. The device's number is ours only as long as the connection lasts.
fn own_mount(server: &Server) -> Option<MountEntry> {
    let mount = server.mount.as_ref()?.find_again()?;
    sys::is_connected(server.connection.as_fd()).then_some(mount)
}

/// The first signal unmounts; files that are still open go on working. A second one, or the first
/// if the mount is not ours to remove, ends the daemon. A dropped lease does both at once.
fn end_on_request(server: &Server, mut events: Events) {
    let mut await_request = || loop {
        match events.next() {
            // A worker may be busy for long after the unmount.
            Event::Nudge if !sys::is_connected(server.connection.as_fd()) => show_as_closing(),
            Event::Nudge => {}
            request => return request,
        }
    };
    let must_stay = matches!(await_request(), Event::LeaseDropped { in_use: true });
    if let Some(mount) = own_mount(server).filter(|_| !must_stay) {
        server.collect_dirty_pages();
        match server.detach_after_writers(|| detach(&mount.point, true)) {
            Ok(()) => {
                let _ = server.volume.sync();
                await_request();
            }
            Err(error) => log::error!("could not unmount: {error}"),
        }
    }
    server.collect_dirty_pages();
    let closed = close(server).inspect_err(|error| log::error!("{error}"));
    std::process::exit(closed.is_err().into());
}
