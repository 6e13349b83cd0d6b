//! What the workers of one mount share.

use std::path::PathBuf;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use fuser::{FopenFlags, INodeNo, InitFlags, KernelConfig, Notifier, Version};
use nix::mount::MsFlags;

use super::MountOptions;
use super::batch::Batches;
use super::control::Jobs;
use super::errands::Errands;
use super::pacer::Pacer;
use super::requests::RequestCounts;
use super::write_guard::WriteGuard;
use crate::error::Result;
use crate::format::{Inode, InodeNo};
use crate::store::Reader;
use crate::volume::Volume;

const LARGEST_REQUEST: u32 = 1 << 20;
const BACKGROUND_REQUESTS: u16 = 64;
/// How long a FORGET that the kernel has queued may take to arrive.
const FORGET_DELAY: Duration = Duration::from_millis(3);
/// In a stream of deletions, how long a file may wait to be freed together with others.
const REAPING_DELAY: Duration = Duration::from_millis(8);

pub(super) struct Server {
    pub volume: Volume,
    pub image: PathBuf,
    pub options: MountOptions,
    pub root: InodeNo,
    pub pacer: Arc<Pacer>,
    pub counts: RequestCounts,
    pub guard: WriteGuard,
    pub batches: Batches,
    pub jobs: Jobs,
    errands: Errands,
    reaping_is_due: AtomicBool,
    /// The flags of mount(2), which a remount can change.
    flags: AtomicU64,
    kernel: OnceLock<Kernel>,
    notifier: OnceLock<Notifier>,
}

/// What was agreed with the kernel.
#[derive(Clone, Copy, Default)]
pub(super) struct Kernel {
    /// It caches writes, and so keeps the size and times of regular files itself.
    pub caches_writes: bool,
    /// It asks at each `open`. Otherwise it is told not to, which saves a round trip for each.
    pub sends_open: bool,
    pub sends_opendir: bool,
    /// `close` waits for cached writes only if we answer FLUSH.
    pub needs_flush: bool,
    /// Writeback of a page ends only when we have replied, so waiting for it tells something.
    pub awaits_writes: bool,
    /// We clear setuid and setgid bits, not it.
    pub leaves_privileges: bool,
}

impl Server {
    pub fn start(volume: Volume, image: PathBuf, options: MountOptions) -> Result<Arc<Self>> {
        Ok(Arc::new(Server {
            root: volume.root(),
            volume,
            image,
            pacer: Pacer::start(options.poll)?,
            errands: Errands::start()?,
            reaping_is_due: false.into(),
            flags: options.flags.bits().into(),
            options,
            counts: Default::default(),
            guard: Default::default(),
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
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_EXPORT_SUPPORT
            | InitFlags::FUSE_HAS_IOCTL_DIR;
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, self.options.writeback);
        let (offered, version) = (config.capabilities(), config.kernel_abi());
        let agreed = if config.add_capabilities(wanted & offered).is_ok() {
            wanted & offered
        } else {
            InitFlags::empty()
        };
        let _ = config.set_max_write(LARGEST_REQUEST);
        let _ = config.set_max_background(BACKGROUND_REQUESTS);
        let has_protected_files =
            !self.options.is_read_only() && self.volume.view().header().protected_inodes != 0;
        let _ = self.kernel.set(Kernel {
            caches_writes: agreed.contains(InitFlags::FUSE_WRITEBACK_CACHE),
            sends_open: self.options.check_open
                || self.notes_every_access()
                || has_protected_files
                || !offered.contains(InitFlags::FUSE_NO_OPEN_SUPPORT),
            sends_opendir: self.notes_every_access()
                || !offered.contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT),
            // Linux 5.10 and 6.16.
            needs_flush: version < Version(7, 32),
            awaits_writes: version >= Version(7, 44),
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

    /// Runs an operation that changes the volume.
    pub fn change<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        let value = match operation() {
            Err(error) if error.is_full() && self.await_freed_space() => operation()?,
            outcome => outcome?,
        };
        if self.flags().intersects(MsFlags::MS_SYNCHRONOUS | MsFlags::MS_DIRSYNC) {
            self.volume.sync()?;
        }
        Ok(value)
    }

    pub fn forget(self: &Arc<Self>, inode: InodeNo, count: u64) {
        if !self.pacer.is_following() {
            self.volume.unpin(inode, count);
        } else if self.volume.unpin_lazily(inode, count) && !self.reaping_is_due.swap(true, SeqCst)
        {
            self.errand(|server| {
                std::thread::sleep(REAPING_DELAY);
                server.reaping_is_due.store(false, SeqCst);
                server.volume.await_reaping();
            });
        }
    }

    /// A deleted file is freed when the kernel forgets it, which is after `unlink` has returned.
    /// Waits for that, and returns whether there was anything to wait for.
    pub fn await_freed_space(&self) -> bool {
        let has_orphans = self.volume.has_orphans();
        if has_orphans {
            self.pacer.stop_following();
            std::thread::sleep(FORGET_DELAY);
            self.volume.await_reaping();
        }
        has_orphans
    }

    fn notes_every_access(&self) -> bool {
        self.flags() & (MsFlags::MS_STRICTATIME | MsFlags::MS_RDONLY) == MsFlags::MS_STRICTATIME
    }

    /// What the kernel may keep cached across an `open`. A read from its cache leaves atime alone.
    pub fn caching(&self, wanted: FopenFlags) -> FopenFlags {
        if self.notes_every_access() { FopenFlags::empty() } else { wanted }
    }

    pub fn note_access(&self, inode: &Inode) {
        let exempt = MsFlags::MS_RDONLY
            | MsFlags::MS_NOATIME
            | if inode.is_dir() { MsFlags::MS_NODIRATIME } else { MsFlags::empty() };
        if !self.flags().intersects(exempt) {
            self.volume.note_access(inode, self.flags().contains(MsFlags::MS_STRICTATIME));
        }
    }

    /// Runs work that waits for the kernel, which may in turn wait for a worker.
    pub fn errand(self: &Arc<Self>, work: impl FnOnce(&Server) + Send + 'static) {
        let server = self.clone();
        self.errands.run(move || work(&server));
    }

    /// Has the kernel send what it holds unwritten of a range, and drop the rest. `None` reaches
    /// to the end. Only for errands.
    pub fn drop_cached_data(&self, inode: InodeNo, from: u64, len: Option<u64>) {
        self.notify(|notifier| {
            notifier.inval_inode(self.node_of(inode), from as i64, len.map_or(0, |len| len as i64))
        });
    }

    /// Only for errands.
    pub fn drop_cached_entry(&self, dir: InodeNo, name: &[u8]) {
        self.drop_cached_data(dir, 0, None);
        self.notify(|notifier| {
            notifier.inval_entry(self.node_of(dir), std::os::unix::ffi::OsStrExt::from_bytes(name))
        });
    }

    pub fn drop_cached_attributes(&self, inode: InodeNo) {
        self.notify(|notifier| notifier.inval_inode(self.node_of(inode), -1, 0));
    }

    /// Failure means that the kernel had nothing cached, or has gone.
    fn notify(&self, send: impl FnOnce(&Notifier) -> std::io::Result<()>) {
        let _ = self.notifier.get().map(send);
    }

    /// Fetches every write that the kernel still holds; `syncfs` need not wait for them. Only for errands.
    pub fn collect_cached_writes(&self) {
        if !self.options.is_read_only() {
            self.volume
                .pinned_inodes()
                .into_iter()
                .for_each(|inode| self.drop_cached_data(inode, 0, None));
        }
    }
}
