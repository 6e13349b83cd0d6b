//! Operations that take many transactions: clones, snapshots, compaction, resizing and shredding.

use nix::errno::Errno;

use super::crashes::Simulation;
use super::harness::{Harness, SETTINGS};
use super::op::{Data, Op, allocate, create, share, truncate, write};
use super::{Verdict, scale};
use crate::device::Device;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Features, FileKind, GROUP_BLOCKS, Geometry};
use crate::volume::{Fallocate, XattrMode};

const GEOMETRY: Geometry = Geometry { total_blocks: 3 * GROUP_BLOCKS, journal_blocks: 8 };

/// A journal that cannot grow makes small volumes take many steps.
fn with_fixed_journal(geometry: Geometry) -> Verdict<Harness> {
    let features = Features::CURRENT - Features::MOVABLE_JOURNAL;
    Harness::format_with(features, Default::default(), geometry, SETTINGS)
}

/// A tree with hard links, xattrs, unwritten space and interleaved files that share in part. All
/// of it lies after `gap` free blocks.
fn populated(geometry: Geometry, gap: u64) -> Verdict<Harness> {
    let mut ops = vec![create("gap"), allocate("gap", 0, gap * BLOCK_BYTES)];
    ops.extend(["tree", "tree/sub"].map(|dir| Op::Create(dir.into(), FileKind::Directory, 0o755)));
    ops.extend(["tree/a", "tree/b", "tree/sub/c"].map(create));
    for block in 0..12 {
        ops.extend(
            ["tree/a", "tree/b"].map(|it| write(it, block * BLOCK_BYTES, block + 1, BLOCK_SIZE)),
        );
    }
    ops.extend([share("tree/a", "tree/sub/c", 8 * BLOCK_BYTES), write("tree/sub/c", 9000, 1, 10)]);
    ops.extend([allocate("tree/b", 1 << 20, 9000), Op::Link("tree/b".into(), "tree/sub/b".into())]);
    for number in 0..30 {
        let path = format!("tree/{number:n>150}");
        let value = Data { seed: 1, len: if number % 6 == 0 { 5000 } else { 5 } };
        ops.extend([create(&path), Op::SetXattr(path, "user.x".into(), value, XattrMode::Set)]);
    }
    ops.push(Op::Unlink("gap".into()));
    let mut harness = with_fixed_journal(geometry)?;
    harness.run_all(&ops).map(|()| harness)
}

fn clone() -> Op {
    Op::Clone("tree".into(), "copy".into())
}

fn snapshot() -> Op {
    Op::CreateSnapshot("then".into())
}

/// A volume, and each of the large operations in an order in which all succeed on it.
pub(super) fn scenario() -> Verdict<(Harness, Vec<Op>)> {
    let ops = vec![
        clone(),
        snapshot(),
        write("tree/a", 100, 99, 9000),
        Op::Resize(GROUP_BLOCKS),
        Op::RestoreSnapshot("then".into()),
        Op::DeleteSnapshot("then".into()),
        Op::Compact,
        Op::Resize(Geometry::MIN_BLOCKS),
        Op::Resize(2 * GROUP_BLOCKS),
        allocate("tree/a", 1 << 30, GROUP_BLOCKS * BLOCK_BYTES),
    ];
    Ok((populated(GEOMETRY, GROUP_BLOCKS)?, ops))
}

/// A file with so many extents that punching and truncating it go on in steps.
pub(super) fn shredding() -> Verdict<(Harness, Vec<Op>)> {
    const STRIDE: u64 = 2 * BLOCK_BYTES;
    let mut harness = with_fixed_journal(GEOMETRY)?;
    harness.run_all(&[create("a")])?;
    for at in (0..2400).map(|number| number * STRIDE) {
        let is_data = at % (100 * STRIDE) == 0;
        harness.run_all(&[if is_data {
            write("a", at, at + 1, 200)
        } else {
            allocate("a", at, 1)
        }])?;
    }
    let ops = vec![
        Op::Fallocate("a".into(), 100, 500 * STRIDE, Fallocate::PunchHole),
        truncate("a", 600 * STRIDE + 100),
        truncate("a", 2400 * STRIDE),
        Op::Unlink("a".into()),
    ];
    Ok((harness, ops))
}

#[test]
fn shredding_takes_several_steps() -> Verdict {
    let (mut harness, ops) = shredding()?;
    let mut steps = Vec::new();
    for op in &ops {
        let before = harness.volume().store().counters.transactions.get();
        harness.run_all([op])?;
        steps.push(harness.volume().store().counters.transactions.get() - before);
    }
    assert!(steps[0] > 1 && steps[1] > 1, "{steps:?}");
    Ok(())
}

#[test]
fn large_operations_survive_power_loss() -> Verdict {
    let mut states = 0;
    for seed in 0..2 * scale("SATCHEL_FAULT_ROUNDS", 1) {
        let (prepared, ops) = if seed % 2 == 0 { scenario()? } else { shredding()? };
        let mut simulation = Simulation::new(seed);
        let mut harness = simulation.start(&prepared)?;
        harness.run_all(&ops)?;
        simulation.crash(&harness, 0)?;
        states += simulation.states();
    }
    println!("{states} crash states of large operations passed");
    Ok(())
}

#[test]
fn deleting_every_copy_returns_the_counts() -> Verdict {
    let mut harness = populated(GEOMETRY, 1)?;
    let before = harness.volume().usage();
    harness.run_all(&[clone(), snapshot(), write("copy/a", 100, 99, 9000)])?;
    assert!(harness.volume().usage().shared_blocks > before.shared_blocks);
    harness.run_all(&[Op::DeleteSnapshot("then".into())])?;
    harness.volume().remove_tree(harness.volume().root(), b"copy")?;
    assert_eq!(harness.volume().usage(), before);
    Ok(())
}

#[test]
fn compacting_and_resizing_keep_the_sharing_and_shorten_the_image() -> Verdict {
    for op in [Op::Compact, Op::Resize(400)] {
        let mut harness = populated(GEOMETRY, GROUP_BLOCKS)?;
        harness.run_all(&[clone(), snapshot()])?;
        let before = harness.volume().usage();
        harness.run_all([&op])?;
        let after = harness.volume().usage();
        assert_eq!(after.shared_blocks, before.shared_blocks);
        assert!(after.used_blocks <= before.used_blocks, "{before:?} became {after:?}");
        let spares = crate::alloc::Reserve::of(&harness.volume().view()).spares() as u64;
        let fixed = GEOMETRY.usable(Default::default()).start.0 + spares;
        let most =
            if let Op::Resize(blocks) = op { blocks } else { fixed + after.used_blocks * 11 / 10 };
        assert!(harness.device.len() <= most * BLOCK_BYTES);
        harness.ensure_copy_agrees()?;
        harness.ensure_no_leaks()?;
    }
    Ok(())
}

#[test]
fn running_out_of_space_at_any_point_of_a_copy_changes_nothing() -> Verdict {
    for op in [clone(), snapshot(), Op::RestoreSnapshot("old".into())] {
        let mut refusals = 0;
        for room in 0.. {
            let mut harness = populated(Geometry { total_blocks: 400, ..GEOMETRY }, 1)?;
            harness.run_all(&[Op::CreateSnapshot("old".into()), create("ballast"), Op::Tidy])?;
            let ballast = harness.volume().usage().available_blocks - room - 1;
            harness.run_all(&[allocate("ballast", 0, ballast * BLOCK_BYTES)])?;
            let before = harness.volume().usage();
            let Some(error) = harness.run(&op)? else { break };
            assert!(error.is(Errno::ENOSPC));
            assert_eq!(harness.volume().usage(), before, "{op:?}");
            harness.ensure_copy_agrees()?;
            refusals += 1;
        }
        assert!(refusals > 10);
    }
    Ok(())
}
