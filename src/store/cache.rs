//! The block cache. Cached blocks never change: a commit replaces them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use rustc_hash::FxHashMap;

use crate::format::{Block, BlockNo, JournalPos, Run};

pub(super) struct Cache {
    capacity: usize,
    /// Newer than their homes, so they cannot be evicted.
    dirty: FxHashMap<BlockNo, Arc<Block>>,
    /// On their way home in the running checkpoint. A dirty version takes precedence.
    writing: FxHashMap<BlockNo, Arc<Block>>,
    clean: FxHashMap<BlockNo, Clean>,
    /// Blocks of file data that live records change, each with the end of the last such record.
    logged: BTreeMap<BlockNo, (Arc<Block>, JournalPos)>,
    /// The order of eviction, with a second chance for blocks in use. May name blocks that have left.
    clock: VecDeque<BlockNo>,
    hits: u64,
    misses: u64,
}

struct Clean {
    block: Arc<Block>,
    used: bool,
}

impl Cache {
    pub fn new(capacity: usize) -> Self {
        let (dirty, writing, clean, logged, clock) = Default::default();
        Cache { capacity, dirty, writing, clean, logged, clock, hits: 0, misses: 0 }
    }

    /// Shrinks the cache by one part in `parts`, for another cache to use, but not below `least`
    /// blocks.
    pub fn give_up_share(&mut self, parts: usize, least: usize) {
        self.capacity = (self.capacity - self.capacity / parts).max(least);
    }

    pub fn get(&mut self, at: BlockNo) -> Option<Arc<Block>> {
        let found = self.dirty.get(&at).or_else(|| self.writing.get(&at)).cloned().or_else(|| {
            let clean = self.clean.get_mut(&at)?;
            clean.used = true;
            Some(clean.block.clone())
        });
        *if found.is_some() { &mut self.hits } else { &mut self.misses } += 1;
        found
    }

    pub fn insert_clean(&mut self, at: BlockNo, block: Arc<Block>) {
        if self.clean.insert(at, Clean { block, used: false }).is_none() {
            self.clock.push_back(at);
        }
        if self.clock.len() > 2 * self.clean.len() + 64 {
            self.clock = self.clean.keys().copied().collect();
        }
        self.evict();
    }

    pub fn insert_dirty(&mut self, at: BlockNo, block: Arc<Block>) {
        if self.dirty.insert(at, block).is_none() {
            self.clean.remove(&at);
            self.evict();
        }
    }

    pub fn logged_within(&self, run: Run) -> impl Iterator<Item = (BlockNo, Arc<Block>)> {
        self.logged.range(run.start..run.end()).map(|(at, (block, _))| (*at, block.clone()))
    }

    pub fn insert_logged(&mut self, at: BlockNo, block: Arc<Block>, position: JournalPos) {
        if self.logged.insert(at, (block, position)).is_none() {
            self.evict();
        }
    }

    /// Call this once the records up to `tail` have been given up.
    pub fn retire_logged(&mut self, tail: JournalPos) {
        self.logged.retain(|_, (_, position)| *position > tail);
    }

    pub fn remove(&mut self, at: BlockNo) {
        self.dirty.remove(&at);
        self.writing.remove(&at);
        self.clean.remove(&at);
        self.logged.remove(&at);
    }

    fn evict(&mut self) {
        while self.clean.len() + self.pinned() > self.capacity
            && let Some(at) = self.clock.pop_front()
        {
            if self.clean.get_mut(&at).is_some_and(|clean| std::mem::take(&mut clean.used)) {
                self.clock.push_back(at);
            } else {
                self.clean.remove(&at);
            }
        }
    }

    fn pinned(&self) -> usize {
        self.dirty.len() + self.writing.len() + self.logged.len()
    }

    pub fn is_half_dirty(&self) -> bool {
        (self.dirty.len() + self.logged.len()) * 2 > self.capacity
    }

    pub fn is_overfull(&self) -> bool {
        self.pinned() > self.capacity
    }

    /// Hands over the dirty blocks, to be written home before [`Cache::end_checkpoint`].
    pub fn begin_checkpoint(&mut self) -> Vec<(BlockNo, Arc<Block>)> {
        // Some are left only if the last checkpoint ended in a panic.
        self.writing.extend(self.dirty.drain());
        let logged = self.logged.iter().map(|(at, (block, _))| (at, block));
        self.writing.iter().chain(logged).map(|(at, block)| (*at, block.clone())).collect()
    }

    pub fn end_checkpoint(&mut self, succeeded: bool) {
        for (at, block) in std::mem::take(&mut self.writing) {
            if !succeeded {
                self.dirty.entry(at).or_insert(block);
            } else if !self.dirty.contains_key(&at) {
                self.insert_clean(at, block);
            }
        }
    }

    pub fn hits_and_misses(&self) -> (u64, u64) {
        (self.hits, self.misses)
    }
}
