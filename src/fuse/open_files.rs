//! OPEN and RELEASE, and what is known from them: which files can have dirty pages.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use fuser::{FileHandle, FopenFlags, OpenAccMode, OpenFlags};
use parking_lot::Mutex;
use rustc_hash::{FxHashMap, FxHashSet};

use super::server::Server;
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeFlags, InodeNo};

/// A handle says what its RELEASE has to undo.
pub(super) const PLAIN: FileHandle = FileHandle(0);
const WRITER: FileHandle = FileHandle(1);
const IN_SNAPSHOT: FileHandle = FileHandle(2);

#[derive(Default)]
pub(super) struct OpenFiles(Mutex<State>);

#[derive(Default)]
struct State {
    /// The files with a handle through which pages can become dirty. The kernel releases a handle
    /// only after its last mapping has gone and its last WRITE has been answered.
    writers: FxHashMap<InodeNo, Writers>,
    /// The files of which a page was refused. The kernel keeps such a page as if it had been stored.
    refused: FxHashSet<InodeNo>,
    /// The mount is detached, and is kept alive for the writers.
    holds_mount: bool,
}

#[derive(Default)]
struct Writers {
    handles: u64,
    /// A hole has been read, as it is before the first store to it through a mapping.
    hole_was_read: bool,
}

/// Whether the file has a size but no blocks. Archivers such as `tar -S` take it for zeros unread.
fn is_one_hole(file: &Inode) -> bool {
    file.kind == FileKind::File && file.size > 0 && file.sectors() == 0
}

impl OpenFiles {
    /// How many files may have dirty pages.
    pub fn writers(&self) -> usize {
        self.0.lock().writers.len()
    }

    pub fn may_have_dirty_pages(&self, file: InodeNo) -> bool {
        self.0.lock().writers.contains_key(&file)
    }

    pub fn note_refused_page(&self, file: InodeNo) {
        self.0.lock().refused.insert(file);
    }

    /// Whether the kernel may have bytes that the file does not hold and never will. If so, the
    /// caller must have the kernel drop them.
    fn take_doubt(&self, file: &Inode) -> bool {
        let mut state = self.0.lock();
        state.refused.remove(&file.number)
            || file.flags.intersects(InodeFlags::PROTECTED)
                && state.writers.contains_key(&file.number)
    }

    /// Returns whether this read has made [`OpenFiles::may_hide_data`] true.
    pub fn note_read(&self, file: &Inode) -> bool {
        is_one_hole(file)
            && (self.0.lock().writers.get_mut(&file.number))
                .is_some_and(|writers| !std::mem::replace(&mut writers.hole_was_read, true))
    }

    /// Whether `st_blocks` would be 0 although a mapping may have put data into the file.
    pub fn may_hide_data(&self, file: &Inode) -> bool {
        is_one_hole(file)
            && self.0.lock().writers.get(&file.number).is_some_and(|writers| writers.hole_was_read)
    }
}

impl Server {
    pub fn open(&self, number: InodeNo, flags: OpenFlags) -> Result<(FileHandle, FopenFlags)> {
        let (file, access) = (self.volume.inode(number)?, flags.acc_mode());
        if access != OpenAccMode::O_RDONLY {
            self.volume.ensure_openable_for_writing(&file, flags.0 & libc::O_APPEND != 0)?;
        }
        let is_in_doubt = self.open_files.take_doubt(&file);
        let handle = if file.is_in_snapshots() {
            self.volume.pin(number)?.keep();
            IN_SNAPSHOT
        } else {
            self.count_handle(number, flags)
        };
        // The daemon never sees a read that the kernel serves from its cache. If it must see the
        // next one, to set atime or to learn that a hole is being mapped, the reply has the kernel
        // drop that cache.
        let reads = access != OpenAccMode::O_WRONLY;
        let sets_atime = flags.0 & libc::O_NOATIME == 0
            && (!self.kernel().caches_writes || self.notes_every_access())
            && self.is_access_due(&file);
        let must_see_read = reads && (sets_atime || handle == WRITER && is_one_hole(&file));
        let keeps_cache = !must_see_read && !is_in_doubt;
        Ok((handle, if keeps_cache { FopenFlags::FOPEN_KEEP_CACHE } else { FopenFlags::empty() }))
    }

    /// As with a file, a cached listing goes if reading it would change atime.
    pub fn open_dir(&self, dir: InodeNo, flags: OpenFlags) -> FopenFlags {
        let mut caching = self.listing_cache();
        if flags.0 & libc::O_NOATIME == 0
            && self.volume.inode(dir).is_ok_and(|dir| self.is_access_due(&dir))
        {
            caching.remove(FopenFlags::FOPEN_KEEP_CACHE);
        }
        caching
    }

    pub fn count_handle(&self, file: InodeNo, flags: OpenFlags) -> FileHandle {
        let can_dirty_pages = match flags.acc_mode() {
            OpenAccMode::O_RDONLY => false,
            OpenAccMode::O_WRONLY => self.kernel().caches_writes,
            OpenAccMode::O_RDWR => true,
        };
        if !can_dirty_pages {
            return PLAIN;
        }
        self.open_files.0.lock().writers.entry(file).or_default().handles += 1;
        WRITER
    }

    pub fn release(self: &Arc<Self>, file: InodeNo, handle: FileHandle) {
        if handle == IN_SNAPSHOT {
            self.free_if_unused(file, self.volume.unpin_lazily(file, 1));
        } else if handle == WRITER {
            let mut state = self.open_files.0.lock();
            if let Entry::Occupied(mut writers) = state.writers.entry(file) {
                writers.get_mut().handles -= 1;
                if writers.get().handles == 0 {
                    writers.remove();
                }
            }
            if state.holds_mount && state.writers.is_empty() {
                self.dirty_pages.release_mount();
            }
        }
    }

    /// Runs a lazy unmount. Before Linux 6.16 the end of a mount drops the WRITEs that are still
    /// queued, so the mount is kept until the files that are now open for writing have been released.
    pub fn detach_after_writers(&self, detach: impl FnOnce() -> Result<()>) -> Result<()> {
        self.dirty_pages.hold_mount();
        let detached = detach();
        let mut state = self.open_files.0.lock();
        state.holds_mount = true;
        if state.writers.is_empty() {
            self.dirty_pages.release_mount();
        }
        detached
    }
}
