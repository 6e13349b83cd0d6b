//! Which blocks may be handed out right now.
//!
//! That is fewer than the bitmaps on disk call free. A block is also *held* while it is leased,
//! while its transaction is open, and after it is freed until a crash can no longer bring back its
//! old use: one checkpoint for a block that records change, and one flush for other data.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bitvec::prelude::{BitSlice, BitVec, bitvec};
use rustc_hash::FxHashSet;

use super::policy::SIZE_CLASSES;
use super::windows::{Window, Windows};
use crate::error::Result;
use crate::format::{BlockNo, GROUP_BLOCKS, Geometry, GroupNo, JournalPos, Run};
use crate::store::{Reader, Store};

/// More groups than this stay in memory only while they hold something that the disk does not say.
const MOST_LOADED_GROUPS: usize = 512;

#[derive(Default)]
pub(super) struct FreeMap {
    /// Sparse, as a crafted extent may point into any of millions.
    groups: BTreeMap<GroupNo, Group>,
    loaded: usize,
    /// Blocks that are free on disk but not here.
    pub held: u64,
    waiting_data: VecDeque<(JournalPos, Run)>,
    waiting_journalled: VecDeque<(JournalPos, Run)>,
    /// For each size class, no run of that size starts before this.
    pub hints: [BlockNo; SIZE_CLASSES],
    /// Nothing below this is handed out, unless it lengthens an extent.
    pub floor: BlockNo,
    pub windows: Windows,
    /// Held for deleting on a full host.
    pub spares: BTreeSet<BlockNo>,
    /// The image has been searched for free blocks with host storage, to serve as spares. Trimming
    /// clears this, so that the search may run again.
    pub has_searched: bool,
    /// From this group on, free blocks may have storage that a crashed writer did not give back.
    pub unswept: Option<GroupNo>,
    /// Held for the journal: where it is, and where it was.
    pub journals: Vec<Run>,
    /// Past the highest block of any lease, while there is one.
    pub leased_end: BlockNo,
}

#[derive(Default)]
pub(super) struct Group {
    /// No free run is longer than this, where it is known.
    pub longest: Option<u64>,
    /// Used or held. Empty until it is needed.
    taken: BitVec,
    /// Free blocks that still have host storage, by age: released lately, and before that.
    pub untrimmed: [BitVec; 2],
}

fn bits(geometry: Geometry, run: Run) -> (GroupNo, std::ops::Range<usize>) {
    let (group, first) = geometry.locate(run.start);
    (group, first..first + run.len as usize)
}

/// The stretches of `wanted` bits, as runs of blocks.
pub(super) fn runs_of(bits: &BitSlice, wanted: bool, base: BlockNo) -> impl Iterator<Item = Run> {
    let find = move |from: usize, bit: bool| {
        if bit { bits[from..].first_one() } else { bits[from..].first_zero() }
    };
    let mut at = 0;
    std::iter::from_fn(move || {
        let start = at + find(at, wanted)?;
        at = find(start, !wanted).map_or(bits.len(), |len| start + len);
        Some(Run::new(base + start as u64, (at - start) as u64))
    })
}

impl FreeMap {
    pub fn new(after_crash: bool) -> Self {
        FreeMap { unswept: after_crash.then_some(GroupNo(0)), ..Default::default() }
    }

    pub fn group(&mut self, group: GroupNo) -> &mut Group {
        self.groups.entry(group).or_default()
    }

    pub fn groups_mut(&mut self) -> impl Iterator<Item = (GroupNo, &mut Group)> {
        self.groups.iter_mut().map(|(number, group)| (*number, group))
    }

    /// A group must be loaded before a transaction changes its bitmap, or it would load the change.
    pub fn load(&mut self, reader: &impl Reader, group: GroupNo) -> Result<&BitSlice> {
        if self.group(group).taken.is_empty() {
            let mut taken = bitvec![0; GROUP_BLOCKS as usize];
            if super::tables::summary(reader, group)?.used != 0 {
                let (at, identity) = reader.geometry().bitmap(group);
                let block = reader.block(at, identity)?;
                for (word, bytes) in
                    taken.as_raw_mut_slice().iter_mut().zip(block.body().as_chunks().0)
                {
                    *word = usize::from_le_bytes(*bytes);
                }
            }
            self.group(group).taken = taken;
            self.loaded += 1;
        }
        Ok(&self.group(group).taken)
    }

    pub fn is_loaded(&mut self, group: GroupNo) -> bool {
        !self.group(group).taken.is_empty()
    }

    /// Holds a free run of a loaded group.
    pub fn hold(&mut self, geometry: Geometry, run: Run) {
        let (number, range) = bits(geometry, run);
        let group = self.groups.entry(number).or_default();
        group.taken[range.clone()].fill(true);
        for untrimmed in group.untrimmed.iter_mut().filter(|untrimmed| !untrimmed.is_empty()) {
            untrimmed[range.clone()].fill(false);
        }
        self.held += run.len;
    }

    /// Makes a held run free.
    pub fn release(&mut self, geometry: Geometry, run: Run) {
        let (number, range) = bits(geometry, run);
        let group = self.groups.entry(number).or_default();
        group.taken[range.clone()].fill(false);
        group.longest = None;
        group.untrimmed[0].resize(GROUP_BLOCKS as usize, false);
        group.untrimmed[0][range.clone()].fill(true);
        self.held -= run.len;
        let joined = group.taken[..range.start].trailing_zeros() as u64;
        self.lower_hints(BlockNo(run.start.0 - joined));
    }

    fn lower_hints(&mut self, to: BlockNo) {
        self.hints.iter_mut().for_each(|hint| *hint = to.min(*hint));
    }

    pub fn forget_hints(&mut self) {
        self.lower_hints(BlockNo(0));
        self.groups.values_mut().for_each(|group| group.longest = None);
    }

    pub fn close_windows(&mut self, mut which: impl FnMut(&Window) -> bool) {
        if let Some(lowest) = self.windows.close(&mut which) {
            self.lower_hints(lowest);
        }
    }

    /// Holds the runs that the transaction ending at `position` has freed.
    pub fn defer(&mut self, position: JournalPos, data: &[Run], journalled: &[Run]) {
        for (queue, runs) in
            [(&mut self.waiting_data, data), (&mut self.waiting_journalled, journalled)]
        {
            queue.extend(runs.iter().map(|run| (position, *run)));
            self.held += runs.iter().map(|run| run.len).sum::<u64>();
        }
    }

    /// Frees the runs that have waited long enough.
    pub fn release_ripe(&mut self, store: &Store) {
        let (geometry, flushed, checkpointed) =
            (store.geometry(), store.flushed(), store.checkpointed());
        while let Some(&(_, run)) =
            self.waiting_data.front().filter(|(position, _)| *position <= flushed)
        {
            self.waiting_data.pop_front();
            self.release(geometry, run);
        }
        while let Some(&(_, run)) =
            self.waiting_journalled.front().filter(|(position, _)| *position <= checkpointed)
        {
            self.waiting_journalled.pop_front();
            self.release(geometry, run);
        }
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting_data.is_empty() || self.has_waiting_journalled()
    }

    pub fn has_waiting_journalled(&self) -> bool {
        !self.waiting_journalled.is_empty()
    }

    pub fn has_untrimmed(&self) -> bool {
        self.unswept.is_some()
            || self
                .groups
                .values()
                .any(|group| group.untrimmed.iter().any(|untrimmed| untrimmed.any()))
    }

    /// The lowest block that awaits punching, which then no longer does.
    pub fn pop_untrimmed(&mut self, geometry: Geometry) -> Option<BlockNo> {
        let all = self.groups.iter_mut().flat_map(|(number, group)| {
            group.untrimmed.iter_mut().map(|bits| (geometry.group_start(*number), bits))
        });
        let mut lowest = all.filter_map(|(base, bits)| {
            bits.first_one().inspect(|bit| bits.set(*bit, false)).map(|bit| base + bit as u64)
        });
        lowest.find(|at| geometry.validate_run(Run::new(*at, 1)).is_ok())
    }

    /// Bounds the memory of the map. No block may be leased.
    pub fn unload_surplus(&mut self, geometry: Geometry) {
        if self.loaded <= MOST_LOADED_GROUPS {
            return;
        }
        let waiting = self.waiting_data.iter().chain(&self.waiting_journalled);
        let runs = waiting.map(|(_, run)| run).chain(&self.journals);
        let held = runs.map(|run| run.start).chain(self.spares.iter().copied());
        let busy: FxHashSet<GroupNo> = held.map(|at| geometry.locate(at).0).collect();
        for (number, group) in &mut self.groups {
            if !group.taken.is_empty()
                && !busy.contains(number)
                && !group.untrimmed.iter().any(|untrimmed| untrimmed.any())
            {
                *group = Group { longest: group.longest, ..Group::default() };
                self.loaded -= 1;
            }
        }
    }
}
