//! The B+tree against a `BTreeMap`.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::ControlFlow;
use std::sync::Arc;

use fastrand::Rng;
use nix::errno::Errno;

use super::{Tree, TreeMut};
use crate::device::MemoryDevice;
use crate::error::Result;
use crate::format::node::{MAX_VALUE_LEN, Node};
use crate::format::{BlockKind, BlockNo, Identity};
use crate::volume::{Blueprint, Settings, Volume};

const IDENTITY: Identity = Identity::new(BlockKind::Xattrs, 99);

/// A tree whose root lives here. The cache is tiny, so its nodes keep being read back and validated.
struct Bench {
    volume: Volume,
    root: Vec<u8>,
    model: BTreeMap<u64, Vec<u8>>,
    used_at_start: u64,
    growth: i64,
    rng: Rng,
}

enum Edit {
    Put(u64, Vec<u8>),
    Remove(u64),
    Relocate(u8, u64),
}

fn item(key: u64, value: &[u8]) -> Result<(u64, Vec<u8>), crate::error::Flaw> {
    Ok((key, value.to_vec()))
}

impl Bench {
    fn new(seed: u64, root_bytes: usize) -> Self {
        let settings = Settings { cache_bytes: 0, commit_interval: None, fixed_time: None };
        let blueprint = Blueprint::new(1 << 30).unwrap();
        let volume =
            Volume::format(Arc::new(MemoryDevice::default()), &blueprint, settings).unwrap();
        let (used_at_start, root) = (volume.usage().used_blocks, vec![0; root_bytes]);
        Bench {
            volume,
            root,
            model: BTreeMap::new(),
            used_at_start,
            growth: 0,
            rng: Rng::with_seed(seed),
        }
    }

    /// One transaction, which is abandoned at its end unless `commits`.
    fn transact(&mut self, edits: Vec<Edit>, commits: bool) {
        let outcome = self.volume.disk().update(|txn| {
            let (mut root, mut found) = (self.root.clone(), Vec::new());
            let mut tree = TreeMut::new(txn, IDENTITY, &mut root);
            for edit in &edits {
                match edit {
                    Edit::Put(key, value) => tree.put(*key, value)?,
                    Edit::Remove(key) => found.push(tree.remove(*key)?),
                    Edit::Relocate(level, key) => tree.relocate(*level, *key)?,
                }
            }
            let growth = tree.growth;
            if commits { Ok((root, growth, found)) } else { Err(Errno::ECANCELED.into()) }
        });
        if !commits {
            return assert!(outcome.is_err_and(|error| error.is(Errno::ECANCELED)));
        }
        let (root, growth, found) = outcome.unwrap();
        (self.root, self.growth) = (root, self.growth + growth);
        let mut expected = Vec::new();
        for edit in edits {
            match edit {
                Edit::Put(key, value) => drop(self.model.insert(key, value)),
                Edit::Remove(key) => expected.push(self.model.remove(&key).is_some()),
                Edit::Relocate(..) => {}
            }
        }
        assert_eq!(found, expected);
    }

    fn blocks(&self) -> Vec<(BlockNo, u8, u64)> {
        let mut blocks = Vec::new();
        Tree::new(&self.volume.view(), IDENTITY, &self.root)
            .for_each_block(&mut |at, level, key| blocks.push((at, level, key)))
            .unwrap();
        blocks
    }

    fn any_key(&mut self) -> u64 {
        let key = self.rng.u64(..);
        let present = self.model.range(key..).chain(&self.model).next().map_or(0, |it| *it.0);
        match self.rng.u8(..20) {
            0 => 0,
            1 => u64::MAX,
            2..6 => present.wrapping_add_signed(self.rng.i64(-1..=1)),
            6..9 => present,
            _ => key,
        }
    }

    fn verify(&mut self) {
        Node(&self.root).validate().unwrap();
        let blocks: BTreeSet<BlockNo> = self.blocks().iter().map(|block| block.0).collect();
        assert_eq!(blocks.len() as i64, self.growth);
        assert_eq!(blocks.len() as u64, self.volume.usage().used_blocks - self.used_at_start);
        let keys: Vec<u64> = (0..40).map(|_| self.any_key()).collect();
        let view = self.volume.view();
        let tree = Tree::new(&view, IDENTITY, &self.root);
        let owned = |(key, value): (&u64, &Vec<u8>)| (*key, value.clone());
        assert_eq!(tree.is_empty(), self.model.is_empty());
        for key in keys.iter().copied() {
            let value = tree.get(key, |value| Ok(value.to_vec())).unwrap();
            assert_eq!(value.as_ref(), self.model.get(&key));
            assert_eq!(
                tree.floor(key, item).unwrap(),
                self.model.range(..=key).next_back().map(owned)
            );
            assert_eq!(tree.ceiling(key, item).unwrap(), self.model.range(key..).next().map(owned));
        }
        for (from, to) in [(0, u64::MAX), (keys[0].min(keys[1]), keys[0].max(keys[1]))] {
            let mut expected = self.model.range(from..=to);
            let visit = |key, value: &[u8]| {
                assert_eq!(Some((key, value.to_vec())), expected.next().map(owned));
                Ok(ControlFlow::<()>::Continue(()))
            };
            tree.scan(from, to, visit).unwrap();
            assert_eq!(expected.next(), None);
        }
    }

    fn random_edit(&mut self, lengths: &[usize], percent_puts: u8) -> Edit {
        let key = self.any_key();
        match self.rng.u8(..100) {
            0 => Edit::Relocate(self.rng.u8(..4), key),
            draw if draw < percent_puts => {
                let most = lengths[self.rng.usize(..lengths.len())];
                let mut value =
                    vec![0; if self.rng.bool() { most } else { self.rng.usize(..=most) }];
                self.rng.fill(&mut value);
                Edit::Put(key, value)
            }
            _ if self.rng.u8(..10) == 0 => Edit::Remove(key),
            _ => Edit::Remove(
                self.model.range(key..).chain(&self.model).next().map_or(0, |it| *it.0),
            ),
        }
    }

    /// Grows the tree to `items` and empties it, twice. Returns the greatest level of its root.
    fn swell_and_shrink(&mut self, lengths: &[usize], items: usize) -> u8 {
        let mut highest = 0;
        for (goal, percent_puts) in [(items, 85), (0, 15), (items / 4, 70), (0, 0)] {
            while if goal > 0 { self.model.len() < goal } else { !self.model.is_empty() } {
                let count = self.rng.usize(1..=items.div_ceil(50).min(40));
                let edits = (0..count).map(|_| self.random_edit(lengths, percent_puts)).collect();
                let commits = self.rng.u8(..10) > 0;
                self.transact(edits, commits);
                highest = highest.max(Node(&self.root).level());
                if self.rng.usize(..items) < 100 {
                    self.verify();
                }
            }
            self.verify();
        }
        assert_eq!(self.volume.usage().used_blocks, self.used_at_start);
        highest
    }
}

#[test]
fn small_trees_match_a_map_with_every_size_of_value_and_root() {
    for seed in 0..30 {
        let lengths = [[0, 0], [8, 16], [60, 264], [8, MAX_VALUE_LEN], [MAX_VALUE_LEN; 2]];
        let mut bench = Bench::new(seed, [96, 128, 256][seed as usize % 3]);
        assert!(bench.swell_and_shrink(&lengths[seed as usize % 5], 400) >= 1);
    }
}

#[test]
fn deep_trees_match_a_map() {
    // A root with room for one child makes a tree as deep as it can get.
    for (seed, root_bytes) in [(1, 28), (2, 96)] {
        assert_eq!(Bench::new(seed, root_bytes).swell_and_shrink(&[MAX_VALUE_LEN], 6000), 3);
    }
}

#[test]
fn keys_in_order_fill_their_leaves_and_leave_in_either_order() {
    for is_reversed in [false, true] {
        let mut bench = Bench::new(0, 96);
        let mut keys: Vec<u64> = (0..4000).collect();
        for keys in keys.chunks(50) {
            bench.transact(keys.iter().map(|key| Edit::Put(*key, vec![1; 1000])).collect(), true);
        }
        bench.verify();
        assert_eq!(bench.blocks().iter().filter(|block| block.1 == 0).count(), 4000 / 4);
        if is_reversed {
            keys.reverse();
        }
        for keys in keys.chunks(100) {
            bench.transact(keys.iter().copied().map(Edit::Remove).collect(), true);
            bench.verify();
        }
        assert_eq!(bench.growth, 0);
    }
}

#[test]
fn relocating_moves_exactly_the_block_that_is_named() {
    let mut bench = Bench::new(0, 96);
    while Node(&bench.root).level() < 2 {
        let edits = (0..5).map(|_| bench.random_edit(&[MAX_VALUE_LEN], 100)).collect();
        bench.transact(edits, true);
    }
    for index in 0..bench.blocks().len() {
        let before = bench.blocks();
        bench.transact(vec![Edit::Relocate(before[index].1, before[index].2)], true);
        let after = bench.blocks();
        let moved: Vec<usize> = (0..before.len()).filter(|at| before[*at] != after[*at]).collect();
        assert_eq!(moved, [index]);
        bench.verify();
    }
}
