//! Deleting inodes that have no links, in steps that each leave a whole volume.
//!
//! An orphan may be a directory with a whole tree below it: that is how a snapshot is deleted, and
//! how an unfinished clone disappears.

use std::ops::ControlFlow;

use crate::alloc::{Need, Transaction};
use crate::data::{Pace, extents};
use crate::error::Result;
use crate::format::{FileBlock, Inode, InodeFlags, InodeNo, VolumeTree};
use crate::tree::Tree;
use crate::volume::{Volume, directory, inodes, xattrs};

/// After each deletion, the orphans that lacked room are retried until this many in a row fail again.
const MOST_RETRIES: usize = 8;

impl Volume {
    /// Call this after committing the loss of a link, with no lock held.
    pub(in crate::volume) fn after_unlink(&self, inode: &Inode) {
        if inode.links == 0 && self.pins.doom(inode.number) {
            self.reap(vec![inode.number]);
        }
    }

    /// Deletes those of `work` that are unpinned orphans, and all that is left below them.
    /// What there is no room to delete is tried again after later deletions. Anything else that
    /// cannot be deleted stays an orphan until the next opening.
    pub(in crate::volume) fn reap(&self, work: Vec<InodeNo>) {
        let _reaping = self.reaping.read_recursive();
        let mut failures = 0;
        self.reap_once(work);
        while failures < MOST_RETRIES.min(self.stalled.lock().len()) {
            let next = self.stalled.lock().pop_front();
            failures = if self.reap_once(next.into_iter().collect()) { 0 } else { failures + 1 };
        }
    }

    /// Returns false if any of it has stalled.
    fn reap_once(&self, mut work: Vec<InodeNo>) -> bool {
        let mut had_room = true;
        // After a failure, the rest goes one by one, so that only the culprit stays.
        let mut batch = usize::MAX;
        while !work.is_empty() && self.store().ensure_writable().is_ok() {
            let outcome = self.disk.update(|txn| {
                txn.declare(Need::Reaping);
                let (mut finished, mut orphaned) = (0, Vec::new());
                for number in work.iter().rev().take(batch) {
                    let is_finished = self.reap_step(txn, *number, &mut orphaned)?;
                    finished += usize::from(is_finished);
                    if !is_finished || txn.is_large() {
                        break;
                    }
                }
                Ok((finished, orphaned))
            });
            match outcome {
                Ok((finished, orphaned)) => {
                    work.truncate(work.len() - finished);
                    work.extend(orphaned.into_iter().filter(|number| self.pins.doom(*number)));
                }
                Err(_) if batch > 1 => batch = 1,
                Err(error) => {
                    let culprit = work.pop().unwrap_or_default();
                    if error.is_full() {
                        log::info!("inode {culprit} cannot be freed yet: {error}");
                        self.stalled.lock().push_back(culprit);
                        had_room = false;
                    } else {
                        log::error!("inode {culprit} could not be freed: {error}");
                    }
                }
            }
        }
        had_room
    }

    /// Returns whether there is no more to do for this inode.
    fn reap_step(
        &self,
        txn: &mut Transaction<'_>,
        number: InodeNo,
        orphaned: &mut Vec<InodeNo>,
    ) -> Result<bool> {
        let Some(mut inode) = inodes::find(txn, number)?
            .filter(|inode| inode.links == 0 && !self.pins.contains(number))
        else {
            return Ok(true);
        };
        let is_empty = if inode.is_dir() {
            unlink_children(txn, &mut inode, orphaned)?
        } else {
            extents::remove(txn, &mut inode, FileBlock(0), FileBlock::END, Pace::InSteps)?
                == FileBlock::END
        };
        if is_empty && xattrs::remove_step(txn, &mut inode)? {
            self.pins.note_freed(number);
            inodes::free(txn, &inode).map(|()| true)
        } else {
            inodes::store(txn, &inode).map(|()| false)
        }
    }

    /// Finishes the deletions and truncations that the last writer left. Nothing is pinned yet.
    pub(crate) fn finish_orphans(&self) {
        let mut from = Some(0);
        while let Some(key) = from {
            let next = Tree::of_volume(&self.view(), VolumeTree::Orphans)
                .ceiling(key, |key, _| Ok(InodeNo(key)));
            let Ok(Some(number)) = next.inspect_err(|error| log::error!("{error}")) else { return };
            let finished = self.inode(number).and_then(|inode| {
                if inode.links == 0 {
                    self.reap(vec![number]);
                } else if inode.flags.contains(InodeFlags::TRUNCATING) {
                    self.finish_truncation(number)?;
                }
                Ok(())
            });
            if let Err(error) = finished {
                log::error!("orphan inode {number} could not be finished: {error}");
            }
            from = number.0.checked_add(1);
        }
    }

    /// Whether some space is waiting for a file to be closed, or is being freed.
    pub fn has_orphans(&self) -> bool {
        !Tree::of_volume(&self.view(), VolumeTree::Orphans).is_empty()
    }

    pub fn reap_put_off(&self) {
        let _reaping = self.reaping.read_recursive();
        let unreaped = std::mem::take(&mut *self.unreaped.lock());
        self.reap(unreaped);
    }

    /// Does the deletions that were put off, and waits for those that are under way.
    pub fn await_reaping(&self) {
        self.reap_put_off();
        drop(self.reaping.write());
    }
}

/// Unlinks some of a directory's entries. Returns whether none is left.
fn unlink_children(
    txn: &mut Transaction<'_>,
    dir: &mut Inode,
    orphaned: &mut Vec<InodeNo>,
) -> Result<bool> {
    let first = |txn: &Transaction<'_>, dir: &Inode| {
        directory::scan(txn, dir, 0, u64::MAX, |entry| Ok(ControlFlow::Break(entry.with_name(b""))))
    };
    while let Some(entry) = first(txn, dir)? {
        let mut child = directory::child(txn, dir, entry)?;
        directory::unlink(txn, dir, entry.key, &mut child)?;
        inodes::store(txn, &child)?;
        orphaned.extend((child.links == 0).then_some(child.number));
        if txn.is_large() {
            break;
        }
    }
    Ok(directory::is_empty(txn, dir))
}
