//! On a full volume, deleting, truncating and overwriting still work, and so does the first write
//! to allocated space.

use fastrand::Rng;
use nix::errno::Errno;

use super::Verdict;
use super::harness::{Harness, SETTINGS};
use super::op::{Op, allocate, create, share, truncate, write};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Geometry};
use crate::volume::{Fallocate, RenameMode};

const SIZES: [u64; 3] = [Geometry::MIN_BLOCKS, 1000, 12_000];

fn volume_of(blocks: u64) -> Verdict<Harness> {
    Harness::format(Geometry::for_volume(blocks), SETTINGS)
}

/// Runs the operations that `next` makes until one is refused, and returns how many were not.
fn until_full(harness: &mut Harness, next: impl Fn(u64) -> Op) -> Verdict<u64> {
    for count in 0.. {
        if let Some(error) = harness.run(&next(count))? {
            assert!(error.is(Errno::ENOSPC), "{error}");
            return Ok(count);
        }
    }
    unreachable!("no volume is that large")
}

/// Fills the volume with the file "fill", and returns its blocks.
fn fill(harness: &mut Harness) -> Verdict<u64> {
    harness.run_all(&[create("fill")])?;
    let most = harness.volume().usage().available_blocks.saturating_sub(8);
    harness.run_all(&[write("fill", 0, 1, most as usize * BLOCK_SIZE)])?;
    let rest =
        until_full(harness, |block| write("fill", (most + block) * BLOCK_BYTES, 1, BLOCK_SIZE))?;
    assert!(harness.volume().usage().available_blocks <= 1);
    Ok(most + rest)
}

/// Writes each block of a file once, in random order, which fragments it as far as can be.
fn write_every_block(harness: &mut Harness, file: &str, blocks: u64, seed: u64) -> Verdict {
    let mut order: Vec<u64> = (0..blocks).collect();
    Rng::with_seed(seed).shuffle(&mut order);
    // The model is updated in one go, as copying it for each block would take too long.
    let number = harness.subject.find(file)?.number;
    let data = super::noise(seed, (blocks * BLOCK_BYTES) as usize);
    for offset in order.into_iter().map(|block| block * BLOCK_BYTES) {
        let block = &data[offset as usize..][..BLOCK_SIZE];
        harness.volume().write(number, offset, block, crate::volume::Stamping::TIMES)?;
    }
    harness.model = harness.model.after(&write(file, 0, seed, data.len()))?;
    Ok(())
}

#[test]
fn every_block_can_be_overwritten_again_and_again() -> Verdict {
    for size in SIZES {
        let mut harness = volume_of(size)?;
        let blocks = fill(&mut harness)?;
        let used = harness.volume().usage().used_blocks;
        write_every_block(&mut harness, "fill", blocks, 2)?;
        write_every_block(&mut harness, "fill", blocks, 3)?;
        harness.run_all(&[write("fill", 100, 4, (blocks * BLOCK_BYTES) as usize - 200)])?;
        harness.ensure_copy_agrees()?;
        harness.run_all(&[truncate("fill", 5000)])?;
        harness.ensure_no_leaks()?;
        fill(&mut harness)?;
        assert_eq!(harness.volume().usage().used_blocks, used, "all space is to be had again");
    }
    Ok(())
}

#[test]
fn the_first_write_to_allocated_space_never_fails() -> Verdict {
    for size in SIZES {
        let mut harness = volume_of(size)?;
        let blocks = harness.volume().usage().available_blocks - 2;
        harness.run_all(&[create("promised"), allocate("promised", 0, blocks * BLOCK_BYTES)])?;
        fill(&mut harness)?;
        write_every_block(&mut harness, "promised", blocks, 2)?;
        harness.ensure_copy_agrees()?;
        harness.ensure_no_leaks()?;
    }
    Ok(())
}

#[test]
fn a_whole_file_can_be_zeroed() -> Verdict {
    let mut harness = volume_of(1000)?;
    let (len, mode) =
        (fill(&mut harness)? * BLOCK_BYTES, Fallocate::ZeroRange { keep_size: false });
    let usage = harness.volume().usage();
    harness.run_all(&[Op::Fallocate("fill".into(), 0, len, mode)])?;
    assert_eq!(harness.volume().usage(), usage);
    harness.ensure_copy_agrees()
}

#[test]
fn a_volume_full_of_names_can_be_emptied() -> Verdict {
    let mut harness = volume_of(Geometry::MIN_BLOCKS)?;
    let name = |number| format!("{number:n>200}");
    let count = until_full(&mut harness, |number| create(&name(number)))?;
    let mode = RenameMode::Replace;
    harness.run_all(&[Op::Rename { from: name(0), to: name(1), mode, whiteout: false }])?;
    // Every other one first, which frees nothing and splits the list of free inodes.
    harness.run_all(&(1..count).step_by(2).map(|it| Op::Unlink(name(it))).collect::<Vec<_>>())?;
    harness.ensure_no_leaks()
}

#[test]
fn holes_can_be_punched_and_shared_files_deleted() -> Verdict {
    let mut harness = volume_of(1000)?;
    let len = 600 * BLOCK_BYTES;
    harness.run_all(&[
        create("a"),
        write("a", 0, 1, len as usize),
        create("b"),
        share("a", "b", len),
    ])?;
    fill(&mut harness)?;
    assert!(harness.run(&write("b", 0, 2, 3 * BLOCK_SIZE))?.is_some(), "a shared block needs room");
    for block in (0..600).step_by(2) {
        let mode = Fallocate::PunchHole;
        harness.run_all(&[Op::Fallocate("b".into(), block * BLOCK_BYTES, BLOCK_BYTES, mode)])?;
    }
    harness.run_all(&[truncate("a", 300 * BLOCK_BYTES + 1), Op::Unlink("b".into())])?;
    harness.ensure_no_leaks()
}

#[test]
fn holes_in_shared_copies_cannot_use_up_what_others_need() -> Verdict {
    let mut harness = volume_of(1000)?;
    let (len, copy) = (400 * BLOCK_BYTES, |number| format!("copy{number}"));
    harness.run_all(&[create("a"), write("a", 0, 1, len as usize)])?;
    for number in 0..60 {
        harness.run_all(&[create(&copy(number)), share("a", &copy(number), len)])?;
    }
    harness.run_all(&[Op::CreateSnapshot("old".into())])?;
    let blocks = fill(&mut harness)?;
    until_full(&mut harness, |count| {
        let at = count % 200 * 2 * BLOCK_BYTES;
        Op::Fallocate(copy(count / 200), at, BLOCK_BYTES, Fallocate::PunchHole)
    })?;
    write_every_block(&mut harness, "fill", blocks, 2)?;
    harness.run_all(&[truncate("fill", 5000), truncate("copy0", 0)])?;
    harness.ensure_no_leaks()
}

/// Lengthening a tiny file takes a block, and so does cutting into a shared one.
#[test]
fn truncations_cannot_use_up_what_overwriting_needs() -> Verdict {
    for is_shared in [false, true] {
        let mut harness = volume_of(Geometry::MIN_BLOCKS)?;
        let names: Vec<String> = (0..40).map(|number| number.to_string()).collect();
        harness.run_all(&[create("source"), write("source", 0, 1, BLOCK_SIZE)])?;
        for name in &names {
            let data =
                if is_shared { share("source", name, BLOCK_BYTES) } else { write(name, 0, 1, 9) };
            harness.run_all(&[create(name), data])?;
        }
        let blocks = fill(&mut harness)?;
        for name in &names {
            harness.run(&truncate(name, 200))?;
        }
        harness.run_all(&[write("fill", 0, 2, (blocks * BLOCK_BYTES) as usize)])?;
        write_every_block(&mut harness, "fill", blocks, 3)?;
        harness.ensure_no_leaks()?;
    }
    Ok(())
}

#[test]
fn an_open_file_keeps_its_space_until_it_is_closed() -> Verdict {
    let mut harness = volume_of(Geometry::MIN_BLOCKS)?;
    harness.run_all(&[create("next")])?;
    fill(&mut harness)?;
    harness.run_all(&[Op::Open("fill".into(), 0), Op::Unlink("fill".into())])?;
    let grow = write("next", 0, 2, 2 * BLOCK_SIZE);
    assert!(harness.run(&grow)?.is_some());
    harness.ensure_agreement()?;
    harness.run_all(&[Op::Close(0), grow])?;
    harness.ensure_no_leaks()
}
