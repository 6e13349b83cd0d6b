//! What the workers of one mount share.

use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FopenFlags, INodeNo, InitFlags, KernelConfig, Notifier, Version};
use nix::mount::MsFlags;
use parking_lot::Mutex;

use super::MountOptions;
use super::affinity::Affinity;
use super::backlog::Workers;
use super::batch::Batches;
use super::control::Jobs;
use super::convert::errno;
use super::dirty_pages::DirtyPages;
use super::ids::Ids;
use super::open_files::OpenFiles;
use super::requests::RequestCounts;
use crate::blocking_pool::BlockingPool;
use crate::device::mount_table::MountEntry;
use crate::error::{Error, Result};
use crate::format::{Inode, InodeNo};
use crate::store::{is_missing, when_at_hand, without_waiting};
use crate::volume::Volume;

const LARGEST_REQUEST: u32 = 1 << 20;
/// As many as can be: with more than this queued, `syncfs` may pass over dirty files.
pub(super) const BACKGROUND_REQUESTS: u16 = u16::MAX;
/// In a stream of deletions, how long a file may wait to be freed together with others.
const REAPING_DELAY: Duration = Duration::from_millis(8);
/// A file with no more blocks than this is freed in about the time of any other request.
const SMALL_FILE_BLOCKS: u64 = 64;
const MOST_FREED_TOGETHER: usize = 32;

pub(super) struct Server {
    pub volume: Volume,
    pub image: PathBuf,
    pub options: MountOptions,
    pub ids: Ids,
    pub root: InodeNo,
    pub connection: OwnedFd,
    /// `None` if someone else made the mount.
    pub mount: Option<MountEntry>,
    pub affinity: Arc<Affinity>,
    pub counts: RequestCounts,
    pub workers: Workers,
    pub open_files: OpenFiles,
    pub dirty_pages: DirtyPages,
    pub batches: Batches,
    pub jobs: Jobs,
    /// The last file whose capabilities were removed, and the thread that asked.
    pub dropped_capabilities: Mutex<Option<(InodeNo, u32)>>,
    pool: BlockingPool,
    reaping_is_due: AtomicBool,
    /// The flags of mount(2), which a remount can change.
    flags: AtomicU64,
    kernel: OnceLock<Kernel>,
    notifier: OnceLock<Notifier>,
}

/// See [`Server::read_only`].
pub(super) type Answered<R> = Result<(), (R, Error)>;

pub(super) fn answer<T, R>(outcome: Result<T>, reply: R, send: impl FnOnce(R, T)) -> Answered<R> {
    match outcome {
        Ok(value) => send(reply, value),
        Err(error) => return Err((reply, error)),
    }
    Ok(())
}

/// What was agreed with the kernel.
#[derive(Clone, Copy, Default)]
pub(super) struct Kernel {
    /// It caches writes, and so keeps the size and times of regular files itself.
    pub caches_writes: bool,
    /// It asks at each `open`. On a mount that starts read-only, it is told not to.
    pub sends_open: bool,
    pub sends_opendir: bool,
    /// `close` waits for cached writes only if we answer FLUSH.
    pub needs_flush: bool,
    /// We clear setuid and setgid bits, not it.
    pub leaves_privileges: bool,
}

impl Server {
    pub fn start(
        volume: Volume,
        image: PathBuf,
        options: &MountOptions,
        may_follow: bool,
        connection: OwnedFd,
        mount: Option<MountEntry>,
    ) -> Result<Arc<Self>> {
        let pool = BlockingPool::start()?;
        volume.store().use_pool(&pool);
        Ok(Arc::new(Server {
            root: volume.root(),
            volume,
            image,
            dirty_pages: DirtyPages::start(mount.clone())?,
            affinity: Affinity::start(may_follow, connection.try_clone()?)?,
            pool,
            ids: if mount.is_some() { Ids::of_own_namespace() } else { Ids::unchanged() },
            connection,
            mount,
            reaping_is_due: false.into(),
            flags: options.flags.bits().into(),
            options: options.clone(),
            counts: Default::default(),
            workers: Default::default(),
            open_files: Default::default(),
            dropped_capabilities: Default::default(),
            batches: Default::default(),
            jobs: Jobs::new(),
            kernel: Default::default(),
            notifier: Default::default(),
        }))
    }

    /// Takes what the kernel offers of what we would like, so that older kernels work with less.
    pub fn negotiate(&self, config: &mut KernelConfig) {
        // Not ASYNC_DIO: the kernel would keep, as current, pages that were read from the old data
        // while an asynchronous direct write was under way.
        let mut wanted = InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        let is_writable = !self.options.is_read_only();
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback && is_writable);
        wanted.set(InitFlags::FUSE_CACHE_SYMLINKS, !self.notes_every_access());
        let (offered, version) = (config.capabilities(), config.kernel_abi());
        let agreed = if config.add_capabilities(wanted & offered).is_ok() {
            wanted & offered
        } else {
            InitFlags::empty()
        };
        let _ = config.set_max_write(LARGEST_REQUEST);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        let _ = config.set_congestion_threshold(BACKGROUND_REQUESTS);
        let _ = self.kernel.set(Kernel {
            caches_writes: agreed.contains(InitFlags::FUSE_WRITEBACK_CACHE),
            sends_open: is_writable || !offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT),
            sends_opendir: is_writable || !offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
            // Linux 5.10.
            needs_flush: is_writable && version < Version(7, 32),
            leaves_privileges: agreed.contains(InitFlags::FUSE_HANDLE_KILLPRIV_V2),
        });
    }

    pub fn kernel(&self) -> Kernel {
        self.kernel.get().copied().unwrap_or_default()
    }

    pub fn set_notifier(&self, notifier: Notifier) {
        let _ = self.notifier.set(notifier);
    }

    pub fn flags(&self) -> MsFlags {
        MsFlags::from_bits_retain(self.flags.load(Relaxed))
    }

    pub fn set_flags(&self, flags: MsFlags) {
        self.flags.store(flags.bits(), Relaxed);
    }

    pub fn inode_of(&self, node: INodeNo) -> InodeNo {
        if node == INodeNo::ROOT { self.root } else { InodeNo(node.0) }
    }

    pub fn node_of(&self, inode: InodeNo) -> INodeNo {
        if inode == self.root { INodeNo::ROOT } else { INodeNo(inode.0) }
    }

    /// Runs a request that only reads. It either replies, or hands the reply back with its error. If
    /// it meets something that slow storage has yet to deliver, it is run again in the pool.
    pub fn read_only<R: Send + 'static>(
        self: &Arc<Self>,
        reply: R,
        fail: fn(R, fuser::Errno),
        request: impl Fn(&Arc<Server>, R) -> Answered<R> + Send + 'static,
    ) {
        match without_waiting(|| request(self, reply)) {
            Ok(()) => {}
            Err((reply, error)) if !is_missing(&error) => fail(reply, errno(error)),
            Err((reply, _)) => self.in_pool(move |server| {
                let mut unanswered = Some(reply);
                let outcome = when_at_hand(|| {
                    match unanswered.take().map(|it| without_waiting(|| request(server, it))) {
                        Some(Err((reply, error))) => {
                            Err(error).inspect_err(|_| unanswered = Some(reply))
                        }
                        _ => Ok(()),
                    }
                });
                if let (Some(reply), Err(error)) = (unanswered, outcome) {
                    fail(reply, errno(error));
                }
            }),
        }
    }

    /// Runs an operation that changes the volume, and then `answer`. If it lacks room that a deleted
    /// file may be about to give up, it waits for that in the pool and runs again.
    pub fn change<T>(
        self: &Arc<Self>,
        operation: impl Fn(&Server) -> Result<T> + Send + 'static,
        answer: impl FnOnce(&Server, Result<T>) + Send + 'static,
    ) {
        match operation(self) {
            Err(error) if self.may_gain_room(&error) => self.in_pool(move |server| {
                server.await_freed_space();
                answer(server, server.finish_change(operation(server)));
            }),
            outcome => answer(self, self.finish_change(outcome)),
        }
    }

    /// [`Server::change`] for an operation whose work has no small bound.
    pub fn long_change<T>(
        self: &Arc<Self>,
        operation: impl Fn(&Server) -> Result<T> + Send + 'static,
        answer: impl FnOnce(&Server, Result<T>) + Send + 'static,
    ) {
        if self.affinity.may_starve() {
            self.in_pool(move |server| answer(server, server.change_in_pool(|| operation(server))));
        } else {
            self.change(operation, answer);
        }
    }

    /// [`Server::change`] for a caller that may wait.
    pub fn change_in_pool<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        self.finish_change(operation().or_else(|error| {
            if !self.may_gain_room(&error) {
                return Err(error);
            }
            self.await_freed_space();
            operation()
        }))
    }

    pub fn may_gain_room(&self, error: &Error) -> bool {
        error.is_full() && self.volume.has_orphans()
    }

    /// Flushes a change if the mount is `sync` or `dirsync`.
    pub fn finish_change<T>(&self, outcome: Result<T>) -> Result<T> {
        if outcome.is_ok() && self.flags().intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC)
        {
            self.volume.sync()?;
        }
        outcome
    }

    /// Whether any work on the whole of a file is soon done.
    pub fn is_small(&self, file: InodeNo) -> bool {
        self.volume.inode(file).is_ok_and(|file| file.blocks <= SMALL_FILE_BLOCKS)
    }

    /// Frees a file that has just lost its last pin, now or in a batch. `waiting` is what
    /// [`Volume::unpin_lazily`] returned: how many files await freeing, or `None` if this one stays.
    pub fn free_if_unused(self: &Arc<Self>, file: InodeNo, waiting: Option<usize>) {
        let Some(waiting) = waiting else { return };
        let Ok(file) = self.volume.inode(file) else { return self.volume.reap_put_off() };
        let is_small = file.blocks <= SMALL_FILE_BLOCKS;
        if !is_small && self.affinity.may_starve() {
            self.in_pool(|server| server.volume.reap_put_off());
        } else if !is_small
            // A directory ends a batch, so that nothing is left waiting when a whole tree has gone.
            || file.is_dir()
            || waiting >= MOST_FREED_TOGETHER
            || !self.affinity.is_following()
        {
            self.volume.reap_put_off();
        } else if !self.reaping_is_due.swap(true, SeqCst) {
            self.in_pool(|server| {
                std::thread::sleep(REAPING_DELAY);
                server.reaping_is_due.store(false, SeqCst);
                server.volume.reap_put_off();
            });
        }
    }

    pub fn notes_every_access(&self) -> bool {
        self.flags() & (MsFlags::MS_STRICTATIME | MsFlags::MS_RDONLY) == MsFlags::MS_STRICTATIME
    }

    /// What the kernel may keep of a listing across an `opendir`.
    pub fn listing_cache(&self) -> FopenFlags {
        let cached = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR;
        if self.notes_every_access() { FopenFlags::empty() } else { cached }
    }

    /// Whether reading `inode` now would change its atime.
    pub fn is_access_due(&self, inode: &Inode) -> bool {
        let exempt = MsFlags::MS_RDONLY
            | MsFlags::MS_NOATIME
            | if inode.is_dir() { MsFlags::MS_NODIRATIME } else { MsFlags::empty() };
        !self.flags().intersects(exempt)
            && self.volume.is_access_due(inode, self.notes_every_access())
    }

    pub fn note_access(&self, inode: &Inode) {
        if self.is_access_due(inode) {
            self.volume.note_access(inode);
        }
    }

    /// Runs work that waits for other requests.
    pub fn in_pool(self: &Arc<Self>, work: impl FnOnce(&Arc<Server>) + Send + 'static) {
        let server = self.clone();
        self.pool.run(move || work(&server));
    }

    /// Has the kernel drop a cached listing. That is safe, unlike for a file's data: the kernel
    /// holds no page of a listing locked while it waits for the daemon.
    pub fn drop_cached_listing(&self, dir: InodeNo) {
        self.invalidate(dir, 0);
    }

    pub fn drop_cached_attributes(&self, inode: InodeNo) {
        self.invalidate(inode, -1);
    }

    /// Failure means that the kernel had nothing cached, or has gone.
    fn invalidate(&self, inode: InodeNo, from: i64) {
        let _ = self.notifier.get().map(|kernel| kernel.inval_inode(self.node_of(inode), from, 0));
    }
}
