//! What compressing gains, what it keeps, and how a compaction lays data out.

use std::sync::Arc;

use super::Verdict;
use super::harness::{Harness, SETTINGS};
use super::op::{Data, Op, create, write};
use crate::data::extents;
use crate::device::Device;
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Extent, FileBlock, FileKind, Geometry};
use crate::store::{Access, Reader};
use crate::volume::Volume;

const TEXT: u64 = Data::COMPRESSIBLE;

fn harness_with(files: impl IntoIterator<Item = (String, u64, usize)>) -> Verdict<Harness> {
    let mut harness = Harness::format(Geometry::for_volume(1 << 16), SETTINGS)?;
    for (name, seed, len) in files {
        harness.run_all(&[create(&name), write(&name, 0, seed, len)])?;
    }
    Ok(harness)
}

fn small_files(count: u64) -> impl Iterator<Item = (String, u64, usize)> {
    (0..count).map(|number| (number.to_string(), TEXT + number, 3000))
}

fn frame_blocks(harness: &Harness) -> u64 {
    harness.volume().view().header().frame_blocks.get()
}

fn used(harness: &Harness) -> u64 {
    harness.volume().usage().used_blocks
}

#[test]
fn small_files_share_frames_and_decompressing_undoes_it() -> Verdict {
    let mut harness = harness_with(small_files(200))?;
    let plain = used(&harness);
    harness.run_all(&[Op::Compress])?;
    assert!((1..40).contains(&frame_blocks(&harness)) && used(&harness) + 160 < plain);
    assert_eq!(harness.subject.find("7")?.sectors(), 8, "it must not pass for sparse");
    harness.ensure_copy_agrees()?;
    harness.run_all(&[Op::Decompress])?;
    assert_eq!(frame_blocks(&harness), 0);
    harness.ensure_copy_agrees()?;
    harness.ensure_no_leaks()
}

#[test]
fn equal_files_are_stored_once_whether_or_not_they_shrink() -> Verdict {
    for seed in [1, TEXT] {
        let len = 300 * BLOCK_SIZE + 17;
        let mut harness = harness_with(["a", "b"].map(|name| (name.to_owned(), seed, len)))?;
        harness.run_all(&[Op::Compress])?;
        let once = used(&harness);
        assert!(once < 310, "{once}");
        harness.run_all(&[create("later"), write("later", 0, seed, len), Op::Compress])?;
        assert!(used(&harness) <= once + 1);
        harness.ensure_copy_agrees()?;
        harness.ensure_no_leaks()?;
    }
    Ok(())
}

#[test]
fn a_file_that_has_changed_since_a_snapshot_still_shares_the_rest() -> Verdict {
    let mut harness = harness_with([("db".to_owned(), TEXT, 512 * BLOCK_SIZE)])?;
    harness.run_all(&[Op::CreateSnapshot("old".into())])?;
    for block in (0..512).step_by(64) {
        harness.run_all(&[write("db", block * BLOCK_BYTES, TEXT + 1 + block, BLOCK_SIZE)])?;
    }
    harness.run_all(&[Op::Compress])?;
    assert!(harness.volume().view().header().frame_bytes.get() <= (512 + 8) * BLOCK_BYTES);
    harness.ensure_copy_agrees()?;
    harness.run_all(&[Op::Decompress])?;
    assert!(used(&harness) < 512 + 8 + 8);
    harness.ensure_copy_agrees()
}

#[test]
fn frames_that_are_mostly_dead_are_freed() -> Verdict {
    let mut harness = harness_with(small_files(200))?;
    harness.run_all(&[Op::Compress])?;
    let all = frame_blocks(&harness);
    let doomed = (0..200).filter(|number| number % 10 != 0);
    harness.run_all(&doomed.map(|number| Op::Unlink(number.to_string())).collect::<Vec<_>>())?;
    assert_eq!(frame_blocks(&harness), all);
    harness.run_all(&[Op::Compress])?;
    assert!(frame_blocks(&harness) * 5 < all);
    harness.ensure_copy_agrees()
}

#[test]
fn compacting_puts_the_metadata_together_and_the_data_in_the_order_of_a_listing() -> Verdict {
    let mut harness = harness_with(small_files(300))?;
    harness.run_all(&[Op::Compact])?;
    let (volume, mut starts) = (harness.volume(), Vec::new());
    for (name, kind) in volume.names(volume.root())? {
        assert_eq!(kind, FileKind::File);
        let file = harness.subject.find(str::from_utf8(&name)?)?;
        starts.extend(extents::floor(&volume.view(), &file, FileBlock(0))?.map(|it| it.run.start));
    }
    assert!(starts.is_sorted() && starts[299] - starts[0] == 299, "{starts:?}");
    let written = || volume.store().counters.bytes_written.get();
    let before = written();
    volume.compact(crate::volume::Recoding::Keep, &mut |_| {})?;
    assert!(written() - before < 50 * BLOCK_BYTES, "what is in order stays");
    harness.ensure_copy_agrees()
}

#[test]
fn a_volume_that_is_full_and_in_pieces_can_be_compressed() -> Verdict {
    let (mut harness, mut count) = (Harness::format(Geometry::for_volume(4096), SETTINGS)?, 0);
    while harness.volume().usage().available_blocks > 8 {
        harness.run_all(&[
            create(&count.to_string()),
            write(&count.to_string(), 0, TEXT + count, 20_000),
        ])?;
        count += 1;
    }
    harness
        .run_all(&(0..count).step_by(5).map(|it| Op::Unlink(it.to_string())).collect::<Vec<_>>())?;
    harness.run_all(&[Op::Compress])?;
    assert!(used(&harness) < 1000, "{}", used(&harness));
    harness.ensure_copy_agrees()
}

#[test]
fn a_stream_of_frames_reads_right_and_meets_the_damage_in_it() -> Verdict {
    let mut harness = harness_with([("long".to_owned(), TEXT, 1024 * BLOCK_SIZE)])?;
    harness.run_all(&[Op::Compress])?;
    harness.ensure_copy_agrees()?;
    let file = harness.subject.find("long")?;
    let frames =
        extents::within(&harness.volume().view(), &file, FileBlock(0), FileBlock::END, usize::MAX)?;
    assert!(
        frames.len() > 8
            && frames.windows(2).filter(|it| it[0].run.end() == it[1].run.start).count()
                == frames.len() - 1
    );
    // Another sound frame in its place decodes well, and must be refused all the same.
    let (image, mut other) =
        (harness.device.recorder.live().clone(), vec![0; frames[0].run.bytes() as usize]);
    image.read(frames[0].run.start.offset(), &mut other)?;
    image.write(frames[6].run.start.offset(), &other)?;
    let volume = Volume::open(Arc::new(image), Access::Salvage, SETTINGS)?;
    let fails =
        |it: &Extent| volume.read(file.number, it.first.offset(), 1, &mut Vec::new()).is_err();
    assert_eq!(frames.iter().position(fails), Some(6));
    Ok(())
}
