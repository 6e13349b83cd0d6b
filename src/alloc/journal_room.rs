//! Lending free blocks to the journal while the volume is busy.
//!
//! The fixed journal is small, so that it can always have host storage and an image can be short.
//! A larger one is marked in no bitmap: only the superblock names it, and it is given up whenever
//! the volume is quiet, full or closed.

use super::{Disk, Writer, available_blocks, tables};
use crate::error::Result;
use crate::format::{BLOCK_BYTES, BlockNo, Features, Run};
use crate::store::{Access, Reader};

/// The journal takes no more than this share of what is free, in the volume or on the host.
const FREE_PER_JOURNAL_BLOCK: u64 = 4;

impl Disk {
    /// The checkpoint that is due when the journal fills. Writers wait only if the journal grows.
    pub(super) fn relieve_journal(&self) -> Result<()> {
        if self.journal_may_grow() && self.writer().grow_journal()? {
            return Ok(());
        }
        self.checkpoint()
    }

    fn journal_may_grow(&self) -> bool {
        let store = &self.store;
        store.features().contains(Features::MOVABLE_JOURNAL)
            && store.access() == Access::Write
            && store.geometry().ample_journal_blocks() >= 2 * store.journal_blocks()
    }
}

impl Writer<'_> {
    /// Checkpoints and moves the journal to a place at least twice as large, if there is one.
    pub(super) fn grow_journal(&mut self) -> Result<bool> {
        let store = &self.disk.store;
        store.ensure_ours()?;
        let room = self.disk.journal_may_grow().then(|| self.find_room_for_journal());
        let Some(run) = room.flatten() else { return Ok(false) };
        self.free_map.hold(store.geometry(), run);
        self.free_map.journals.push(run);
        let moved = store.move_journal(run);
        self.release_former_journals();
        moved.map(|()| true).or_else(|error| if error.is_full() { Ok(false) } else { Err(error) })
    }

    /// Finds free blocks for a larger journal, if possible well past the last used block. New data
    /// then stays below the journal, and the image can be cut short once the journal has left.
    fn find_room_for_journal(&mut self) -> Option<Run> {
        let store = &self.disk.store;
        let (view, device) = (store.view(), store.device());
        let host_free = device.host_free().filter(|_| !store.opened().preallocated);
        let free = available_blocks(&view).min(host_free.unwrap_or(u64::MAX) / BLOCK_BYTES);
        let most = store.geometry().ample_journal_blocks().min(free / FREE_PER_JOURNAL_BLOCK);
        let (used, end) = (view.header().used_blocks.get(), tables::used_end(&view).ok()?);
        let lengths = std::iter::successors(Some(most), |len| Some(len / 2));
        for len in lengths.take_while(|len| *len >= 2 * store.journal_blocks()) {
            for from in [end + len + used / 4, end, BlockNo(0)] {
                let found = self.free_map.lowest_from(&view, from, len, len).ok()?;
                let covers = |run: &Run| {
                    device.reserve(BlockNo(run.end().0 - 1).offset(), BLOCK_BYTES).is_ok()
                };
                if let Some(run) = found.filter(covers) {
                    return Some(run);
                }
            }
        }
        None
    }

    /// Frees the places that the journal has left, unless something may still read them.
    pub(super) fn release_former_journals(&mut self) {
        let store = &self.disk.store;
        let current = store.moved_journal();
        if self.free_map.journals.iter().any(|run| Some(*run) != current)
            && store.halted().is_none()
            && !store.may_be_copied()
        {
            let all = std::mem::replace(&mut self.free_map.journals, current.into_iter().collect());
            for former in all.into_iter().filter(|run| Some(*run) != current) {
                self.free_map.release(store.geometry(), former);
            }
        }
    }
}
