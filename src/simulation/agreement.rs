//! Random operations give the same results and the same state as in the model.

use fastrand::Rng;

use super::generate::Profile;
use super::harness::{Harness, SETTINGS};
use super::op::Op;
use super::tree_state::data_ranges;
use super::{Verdict, ensure, scale};
use crate::format::{BLOCK_BYTES, FileBlock, FileKind, Geometry};
use crate::volume::Settings;

const ORDINARY: Profile = Profile {
    paths: 30,
    file_blocks: 12,
    write_blocks: 6,
    xattr_bytes: 65536,
    upkeep: 5,
    wholesale: 3,
    largest_volume: 1 << 28,
    one_step: false,
};

/// Seeks find all data and skip every hole, and reads at any offset give the model's bytes.
fn ensure_files_agree(harness: &Harness, rng: &mut Rng) -> Verdict {
    for (path, node) in harness.model.paths().iter().filter(|it| it.1.kind == FileKind::File) {
        let (file, content) = (harness.subject.find(path)?, &node.content);
        let ranges = data_ranges(harness.volume(), &file)?;
        for (block, _) in content.nonzero_blocks() {
            let is_found = ranges.iter().any(|range| range.contains(&block.offset()));
            ensure!(is_found, "{path}: seeks skip block {block}");
        }
        for offset in ranges.into_iter().flat_map(|range| range.step_by(BLOCK_BYTES as usize)) {
            let is_data = content.may_have_data(FileBlock::containing(offset));
            ensure!(is_data, "{path}: seeks miss the hole at {offset}");
        }
        let (offset, len) = (rng.u64(..content.size + 100), rng.u64(..20_000));
        let expected = content.read(offset..(offset + len).min(content.size).max(offset));
        let mut scratch = vec![0xee; 8192];
        let (_, found) = harness.volume().read(file.number, offset, len as usize, &mut scratch)?;
        ensure!(found == expected, "{path}: wrong bytes at {offset}+{len}");
    }
    Ok(())
}

/// Returns how many operations met a full volume.
fn run_sequence(seed: u64, profile: Profile, ops: usize) -> Verdict<u64> {
    let mut rng = Rng::with_seed(seed);
    let cache_bytes = [0, 1 << 26][rng.usize(..2)];
    let mut harness = Harness::format(
        Geometry::for_volume(profile.largest_volume),
        Settings { cache_bytes, ..SETTINGS },
    )?;
    let mut refusals = 0;
    for step in 0..ops {
        // Every other sequence goes on in a layer, and then in one above that.
        if seed % 2 == 1 && [ops / 3, 2 * ops / 3].contains(&step) {
            let (geometry, settings) = (harness.volume().store().geometry(), harness.settings);
            harness = harness.fork(Default::default(), geometry, settings)?;
        }
        let op = profile.next_op(&mut rng, &harness.model);
        let at = |error| format!("seed {seed}, step {step}, {op:?}: {error}");
        let (usage, geometry) = (harness.volume().usage(), harness.volume().store().geometry());
        if let Some(error) = harness.run(&op).map_err(at)? {
            let most_needed = match op {
                Op::Unlink(_) | Op::RemoveDir(_) | Op::RemoveXattr(..) | Op::DeleteSnapshot(_) => 0,
                Op::Clone(..) | Op::CreateSnapshot(_) | Op::RestoreSnapshot(_) => {
                    usage.used_blocks + 8
                }
                Op::Resize(blocks) => geometry.total_blocks.saturating_sub(blocks) + 1,
                Op::Compact => 0,
                // All of the files' data, however much of it was stored once.
                Op::Decompress => profile.paths as u64 * profile.file_blocks,
                // A long value may leave each of its nodes half full.
                Op::SetXattr(_, _, value, _) => (value.len as u64 / 2000 + 4).max(24),
                _ => 24,
            };
            ensure!(usage.available_blocks < most_needed, "{}, with {usage:?}", at(error.into()));
            refusals += 1;
        }
        if rng.usize(..profile.paths.max(10)) < 3 {
            harness
                .ensure_agreement()
                .and_then(|()| ensure_files_agree(&harness, &mut rng))
                .map_err(at)?;
        }
        if rng.u8(..50) == 0 {
            if rng.bool() {
                harness.close()?;
            }
            harness.ensure_copy_agrees().map_err(at)?;
            if rng.u8(..4) == 0 {
                harness.ensure_duplicate_agrees().map_err(at)?;
            }
            harness.reopen()?;
        }
    }
    let ended = harness.ensure_copy_agrees().and_then(|()| harness.ensure_no_leaks());
    ended.map(|()| refusals).map_err(|error| format!("seed {seed}: {error}").into())
}

fn run_sequences(count: u64, profile: Profile, ops: usize) -> u64 {
    let seeds = 0..count * scale("SATCHEL_MODEL_ROUNDS", 1);
    seeds.map(|seed| run_sequence(seed, profile, ops).unwrap_or_else(|why| panic!("{why}"))).sum()
}

#[test]
fn ordinary_work_matches_the_model() {
    assert_eq!(run_sequences(20, ORDINARY, 600), 0);
}

#[test]
fn large_directories_match_the_model() {
    let profile = Profile { paths: 400, file_blocks: 2, write_blocks: 1, ..ORDINARY };
    assert_eq!(run_sequences(2, Profile { xattr_bytes: 2000, ..profile }, 4000), 0);
}

#[test]
fn fragmented_files_match_the_model() {
    let profile = Profile { paths: 3, file_blocks: 500, write_blocks: 2, ..ORDINARY };
    run_sequences(3, Profile { largest_volume: 3000, ..profile }, 1000);
}

#[test]
fn work_on_a_volume_that_keeps_filling_up_matches_the_model() {
    let profile = Profile { file_blocks: 30, write_blocks: 16, ..ORDINARY };
    assert!(run_sequences(12, Profile { largest_volume: 300, ..profile }, 800) > 100);
}
