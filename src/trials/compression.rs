//! What compressing gains, what it keeps, and how a compaction lays data out.

use super::Verdict;
use super::op::{Data, Op, create, write};
use super::rig::{Rig, SETTINGS};
use crate::data::extents;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileBlock, FileKind, Geometry};
use crate::store::Reader;

const TEXT: u64 = Data::COMPRESSIBLE;

fn rig_with(files: impl IntoIterator<Item = (String, u64, usize)>) -> Verdict<Rig> {
    let mut rig = Rig::format(Geometry::for_volume(1 << 16), SETTINGS)?;
    for (name, seed, len) in files {
        rig.run_all(&[create(&name), write(&name, 0, seed, len)])?;
    }
    Ok(rig)
}

fn small_files(count: u64) -> impl Iterator<Item = (String, u64, usize)> {
    (0..count).map(|number| (number.to_string(), TEXT + number, 3000))
}

fn frame_blocks(rig: &Rig) -> u64 {
    rig.volume().view().header().frame_blocks.get()
}

fn used(rig: &Rig) -> u64 {
    rig.volume().usage().used_blocks
}

#[test]
fn small_files_share_frames_and_decompressing_undoes_it() -> Verdict {
    let mut rig = rig_with(small_files(200))?;
    let plain = used(&rig);
    rig.run_all(&[Op::Compress])?;
    assert!((1..40).contains(&frame_blocks(&rig)) && used(&rig) + 160 < plain);
    assert_eq!(rig.subject.find("7")?.sectors(), 8, "it must not pass for sparse");
    rig.ensure_copy_agrees()?;
    rig.run_all(&[Op::Decompress])?;
    assert_eq!(frame_blocks(&rig), 0);
    rig.ensure_copy_agrees()?;
    rig.ensure_no_leaks()
}

#[test]
fn equal_files_are_stored_once_whether_or_not_they_shrink() -> Verdict {
    for seed in [1, TEXT] {
        let len = 300 * BLOCK_SIZE + 17;
        let mut rig = rig_with(["a", "b"].map(|name| (name.to_owned(), seed, len)))?;
        rig.run_all(&[Op::Compress])?;
        let once = used(&rig);
        assert!(once < 310, "{once}");
        rig.run_all(&[create("later"), write("later", 0, seed, len), Op::Compress])?;
        assert!(used(&rig) <= once + 1);
        rig.ensure_copy_agrees()?;
        rig.ensure_no_leaks()?;
    }
    Ok(())
}

#[test]
fn a_file_that_has_changed_since_a_snapshot_still_shares_the_rest() -> Verdict {
    let mut rig = rig_with([("db".to_owned(), TEXT, 512 * BLOCK_SIZE)])?;
    rig.run_all(&[Op::CreateSnapshot("old".into())])?;
    for block in (0..512).step_by(64) {
        rig.run_all(&[write("db", block * BLOCK_BYTES, TEXT + 1 + block, BLOCK_SIZE)])?;
    }
    rig.run_all(&[Op::Compress])?;
    assert!(rig.volume().view().header().frame_bytes.get() <= (512 + 8) * BLOCK_BYTES);
    rig.ensure_copy_agrees()?;
    rig.run_all(&[Op::Decompress])?;
    assert!(used(&rig) < 512 + 8 + 8);
    rig.ensure_copy_agrees()
}

#[test]
fn frames_that_are_mostly_dead_are_freed() -> Verdict {
    let mut rig = rig_with(small_files(200))?;
    rig.run_all(&[Op::Compress])?;
    let all = frame_blocks(&rig);
    let doomed = (0..200).filter(|number| number % 10 != 0);
    rig.run_all(&doomed.map(|number| Op::Unlink(number.to_string())).collect::<Vec<_>>())?;
    assert_eq!(frame_blocks(&rig), all);
    rig.run_all(&[Op::Compress])?;
    assert!(frame_blocks(&rig) * 5 < all);
    rig.ensure_copy_agrees()
}

#[test]
fn compacting_puts_the_metadata_together_and_the_data_in_the_order_of_a_listing() -> Verdict {
    let mut rig = rig_with(small_files(300))?;
    rig.run_all(&[Op::Compact])?;
    let (volume, mut starts) = (rig.volume(), Vec::new());
    for (name, kind) in volume.names(volume.root())? {
        assert_eq!(kind, FileKind::File);
        let file = rig.subject.find(str::from_utf8(&name)?)?;
        starts.extend(extents::floor(&volume.view(), &file, FileBlock(0))?.map(|it| it.run.start));
    }
    assert!(starts.is_sorted() && starts[299] - starts[0] == 299, "{starts:?}");
    let written = || volume.store().counters.bytes_written.get();
    let before = written();
    volume.compact(crate::volume::Recoding::Keep, &mut |_| {})?;
    assert!(written() - before < 50 * BLOCK_BYTES, "what is in order stays");
    rig.ensure_copy_agrees()
}

#[test]
fn a_volume_that_is_full_and_in_pieces_can_be_compressed() -> Verdict {
    let (mut rig, mut count) = (Rig::format(Geometry::for_volume(4096), SETTINGS)?, 0);
    while rig.volume().usage().available_blocks > 8 {
        rig.run_all(&[
            create(&count.to_string()),
            write(&count.to_string(), 0, TEXT + count, 20_000),
        ])?;
        count += 1;
    }
    rig.run_all(&(0..count).step_by(5).map(|it| Op::Unlink(it.to_string())).collect::<Vec<_>>())?;
    rig.run_all(&[Op::Compress])?;
    assert!(used(&rig) < 1000, "{}", used(&rig));
    rig.ensure_copy_agrees()
}
