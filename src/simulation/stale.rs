//! Images that mix blocks of different ages: a copy of one that is in use, and one whose disk has
//! lost a write. No read may give another file's bytes, before or after a repair.

use std::collections::HashSet;
use std::sync::Arc;

use fastrand::Rng;

use super::harness::{Harness, SETTINGS, VERSION_1, ensure_clean};
use super::op::{Op, create, truncate, write};
use super::tree_state::TreeState;
use super::{Verdict, ensure, expect, scale};
use crate::check::{CheckOptions, repair};
use crate::device::{Device, MemoryDevice};
use crate::format::{
    BLOCK_BYTES, BLOCK_SIZE, BlockNo, Features, FileKind, Geometry, Inode, InodeNo, checksum,
};
use crate::store::Access;
use crate::volume::{RenameMode, SNAPSHOTS_NAME, Volume};

/// An inode's number and generation.
type FileId = (InodeNo, u32);

#[derive(Debug, PartialEq, Eq, Hash)]
enum Fact {
    Named(Vec<u8>, FileId),
    /// The CRC of one block of a file.
    Holds(FileId, usize, u32),
}

/// All that can be read of a volume, and whether any of it could not.
fn facts(volume: &Volume) -> (Vec<Fact>, bool) {
    let (mut facts, mut has_errors, mut scratch) = (Vec::new(), false, Vec::new());
    let mut work = vec![(volume.root(), b".".to_vec()), (volume.root(), SNAPSHOTS_NAME.to_vec())];
    while let Some((dir, name)) = work.pop() {
        let mut visit = || -> crate::Result<()> {
            let Some(inode) = volume.lookup(dir, &name)? else { return Ok(()) };
            let Inode { number, generation, size, .. } = *inode;
            if inode.is_dir() {
                work.extend(volume.names(number)?.into_iter().map(|(name, _)| (number, name)));
                return Ok(());
            }
            // A repair gives such names, and says of one kind that it vouches for nothing.
            if !name.starts_with(b"#") {
                facts.push(Fact::Named(name.clone(), (number, generation)));
            } else if name.windows(10).any(|word| word == b"unverified") {
                return Ok(());
            }
            for index in 0..size.div_ceil(BLOCK_BYTES) {
                let (_, block) =
                    volume.read(number, index * BLOCK_BYTES, BLOCK_SIZE, &mut scratch)?;
                if block.iter().any(|byte| *byte != 0) {
                    facts.push(Fact::Holds((number, generation), index as usize, checksum(block)));
                }
            }
            Ok(())
        };
        has_errors |= visit().is_err();
    }
    (facts, has_errors)
}

/// Work in whole blocks that keeps reusing blocks and inode numbers.
fn next_op(rng: &mut Rng) -> Op {
    let mut name = || format!("{}/{:n>60}", ["d", "e"][rng.usize(..2)], rng.u8(..14));
    let (a, b) = (name(), name());
    let (at, blocks) = (rng.u64(..12) * BLOCK_BYTES, rng.usize(1..3));
    match rng.u8(..40) {
        0..8 => create(&a),
        8..22 => write(&a, at, rng.u64(1..), blocks * BLOCK_SIZE),
        22..26 => Op::Unlink(a),
        26 => Op::Rename { from: a, to: b, mode: RenameMode::Replace, whiteout: false },
        27 => truncate(&a, at),
        // In one step, as the states between steps are real ones too, but are not recorded.
        28 | 29 => Op::Copy { from: (a, 0), to: (b, 0), len: at + BLOCK_BYTES, one_step: true },
        30 => Op::Clone(a, b),
        31 if rng.bool() => Op::CreateSnapshot("old".into()),
        31 => Op::DeleteSnapshot("old".into()),
        32 if rng.bool() => [Op::Compact, Op::Compress][rng.usize(..2)].clone(),
        32 | 33 => Op::Tidy,
        34..37 => Op::Checkpoint,
        _ => Op::Sync,
    }
}

struct Past {
    harness: Harness,
    facts: HashSet<Fact>,
    /// After each operation.
    images: Vec<MemoryDevice>,
    states: Vec<TreeState>,
}

impl Past {
    fn live_through(features: Features, rng: &mut Rng) -> Verdict<Past> {
        let geometry = Geometry { total_blocks: 1500, journal_blocks: 8 };
        let mut harness = Harness::format_with(features, Default::default(), geometry, SETTINGS)?;
        harness
            .run_all(&["d", "e"].map(|name| Op::Create(name.into(), FileKind::Directory, 0o755)))?;
        let (facts, images, states) = Default::default();
        let mut past = Past { harness, facts, images, states };
        for _ in 0..rng.usize(150..400) {
            past.harness.run(&next_op(rng))?;
            past.facts.extend(self::facts(past.harness.volume()).0);
            past.images.push(past.harness.device.recorder.live().clone());
            past.states.push(past.harness.model.closed().state());
        }
        past.harness.close()?;
        Ok(past)
    }

    /// As `cp` makes it, while the work goes on.
    fn slow_copy(&self, rng: &mut Rng) -> Verdict<MemoryDevice> {
        let (copy, mut block) = (MemoryDevice::default(), [0; BLOCK_SIZE]);
        let (mut moment, pauses) = (rng.usize(..self.images.len()), rng.u32(10..200));
        for at in (0..).map(|number| BlockNo(number).offset()) {
            if rng.u32(..pauses) == 0 {
                moment = (moment + rng.usize(..40)).min(self.images.len() - 1);
            }
            if at.0 >= self.images[moment].len() {
                break;
            }
            self.images[moment].read(at, &mut block)?;
            copy.write(at, &block)?;
        }
        Ok(copy)
    }

    /// Returns whether anything was unreadable.
    fn ensure_nothing_foreign(&self, image: &Arc<MemoryDevice>) -> Verdict<bool> {
        let Ok(volume) = Volume::open(image.clone(), Access::Salvage, SETTINGS) else {
            return Ok(true);
        };
        let (facts, has_errors) = facts(&volume);
        let foreign = facts.iter().find(|fact| !self.facts.contains(fact));
        ensure!(foreign.is_none(), "it was never so that {foreign:?}");
        let copy = Arc::new(MemoryDevice::default());
        if has_errors && volume.duplicate(copy.clone(), &mut |_| Ok(())).is_ok() {
            let copied = self::facts(&Volume::open(copy, Access::Read, SETTINGS)?).0;
            ensure!(copied.len() <= facts.len(), "a copy has what could never be read");
        }
        Ok(has_errors)
    }

    /// Returns whether the image checks clean.
    fn judge(&self, image: &Arc<MemoryDevice>) -> Verdict<bool> {
        let has_errors = self.ensure_nothing_foreign(image)?;
        let is_clean = ensure_clean(image.clone()).is_ok();
        ensure!(!(has_errors && is_clean), "check misses what a read finds");
        let repaired = Arc::new((**image).clone());
        match repair(repaired.clone(), &CheckOptions { data: true }, &()) {
            Err(error) if error.to_string().contains("truncated") => {}
            outcome => {
                outcome?;
                ensure_clean(repaired.clone())?;
                ensure!(!self.ensure_nothing_foreign(&repaired)?, "a repair leaves errors");
            }
        }
        Ok(is_clean)
    }
}

/// Returns how many copies were damaged.
fn copy_live_images(features: Features, seed: u64) -> Verdict<usize> {
    let mut rng = Rng::with_seed(seed);
    let (past, mut damaged) = (Past::live_through(features, &mut rng)?, 0);
    for _ in 0..25 {
        let copy = Arc::new(past.slow_copy(&mut rng)?);
        if past.judge(&copy)? {
            let found = TreeState::of(&Volume::open(copy, Access::Read, SETTINGS)?, &[])?;
            ensure!(past.states.contains(&found), "a state that never was checks clean");
        } else {
            damaged += 1;
        }
    }
    Ok(damaged)
}

/// Returns how many images were damaged.
fn lose_writes(features: Features, seed: u64) -> Verdict<usize> {
    let mut rng = Rng::with_seed(seed);
    let past = Past::live_through(features, &mut rng)?;
    let is_damaged = |_| {
        let image = Arc::new(past.harness.device.recorder.with_one_write_lost(&mut rng));
        past.judge(&image).map(|is_clean| usize::from(!is_clean))
    };
    (0..60).map(is_damaged).sum()
}

fn run_seeds(simulation: fn(Features, u64) -> Verdict<usize>) {
    let run = |seed| {
        expect(
            simulation(Features::CURRENT, seed).map_err(|why| format!("seed {seed}: {why}").into()),
        )
    };
    let damaged: usize = (0..8 * scale("SATCHEL_MODEL_ROUNDS", 1).pow(2)).map(run).sum();
    println!("{damaged} images were damaged, and none gave another file's bytes");
    assert!(damaged > 20);
    // Version 1 has nothing to tell by, which shows that the simulation can.
    let fails =
        |seed| simulation(VERSION_1, seed).is_err_and(|why| why.to_string().contains("never"));
    assert!((0..100).any(fails));
}

#[test]
fn a_copy_of_a_live_image_is_a_real_state_or_is_reported() {
    run_seeds(copy_live_images);
}

#[test]
fn a_lost_write_never_gives_another_files_bytes() {
    run_seeds(lose_writes);
}
