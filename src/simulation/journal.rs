//! The journal when it rots, when it moves, and when it is copied while the daemon is still closing the image.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use fastrand::Rng;

use super::crashes::SMALL;
use super::generate::Profile;
use super::harness::{Harness, SETTINGS, VERSION_1, ensure_clean, examine};
use super::op::{Op, create, share, write};
use super::{Verdict, ensure, scale};
use crate::device::{Device, MemoryDevice, Offset};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, Geometry};
use crate::store::Access;
use crate::volume::Volume;

fn with_flipped_bit(image: &MemoryDevice, at: Offset) -> Verdict<Arc<MemoryDevice>> {
    let (copy, mut byte) = (image.clone(), [0]);
    copy.read(at, &mut byte)?;
    copy.write(at, &[byte[0] ^ 0x10])?;
    Ok(Arc::new(copy))
}

#[test]
fn rot_in_any_synced_record_is_reported() -> Verdict {
    let geometry = Geometry::for_volume(1000);
    let mut harness = Harness::format(geometry, SETTINGS)?;
    let start = harness.volume().store().committed();
    harness.run_all(&[
        create("a"),
        write("a", 0, 1, 5000),
        Op::Sync,
        create("b"),
        create("c"),
        Op::Sync,
    ])?;
    for position in start.0..harness.volume().store().committed().0 {
        let at = geometry.journal().start.offset() + position;
        let rotten = with_flipped_bit(harness.device.recorder.live(), at)?;
        for access in [Access::Read, Access::Write] {
            let opened = Volume::open(rotten.clone(), access, SETTINGS);
            ensure!(opened.is_err_and(|error| error.is_corrupt()), "rot at {position} is missed");
        }
        let salvaged = Volume::open(rotten.clone(), Access::Salvage, SETTINGS)?;
        super::tree_state::TreeState::of(&salvaged, &[])?;
        ensure!(ensure_clean(rotten).is_err(), "check misses rot at {position}");
    }
    Ok(())
}

/// A lost stretch of the journal may be long, as when a copy is made from a failing disk.
#[test]
fn a_long_gap_in_synced_records_is_reported() -> Verdict {
    let geometry = Geometry { total_blocks: 1 << 20, journal_blocks: 8192 };
    let settings = crate::volume::Settings { cache_bytes: 1 << 26, ..SETTINGS };
    let mut harness = Harness::format(geometry, settings)?;
    harness.run_all(&[create("a")])?;
    let start = harness.volume().store().committed();
    for seed in 1..70 {
        let value = super::op::Data { seed, len: 50_000 };
        harness.run_all(&[Op::SetXattr(
            "a".into(),
            "user.x".into(),
            value,
            crate::volume::XattrMode::Set,
        )])?;
    }
    harness.run_all(&[Op::Sync])?;
    let image = harness.device.recorder.live().clone();
    image.punch(geometry.journal().start.offset() + start.0, 3_000_000)?;
    assert!(Volume::open(Arc::new(image), Access::Read, SETTINGS).is_err_and(|it| it.is_corrupt()));
    Ok(())
}

#[test]
fn rot_in_synced_data_is_an_error_and_not_a_step_back() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    harness.run_all(&[create("a"), write("a", 0, 1, 5000), create("b"), Op::Sync])?;
    let file = harness.subject.find("a")?.clone();
    let extent = crate::data::extents::floor(&harness.volume().view(), &file, Default::default())?;
    let at = extent.ok_or("no extent")?.run.start.offset();
    let volume = Volume::open(
        with_flipped_bit(harness.device.recorder.live(), at)?,
        Access::Write,
        SETTINGS,
    )?;
    assert!(volume.lookup(volume.root(), b"b")?.is_some());
    assert!(volume.read(file.number, 0, 10, &mut Vec::new()).is_err_and(|it| it.is_corrupt()));
    Ok(())
}

/// Makes records until the journal has been full a few times.
fn keep_busy(harness: &mut Harness) -> Verdict {
    let set = |seed| {
        let value = super::op::Data { seed, len: 50_000 };
        Op::SetXattr("a".into(), "user.x".into(), value, crate::volume::XattrMode::Set)
    };
    harness.run_all(&(1..20).map(set).collect::<Vec<_>>())
}

#[test]
fn the_journal_follows_the_size_of_a_busy_volume_and_is_given_back() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    harness.run_all(&[create("a")])?;
    for (blocks, journal) in [(1000, 48), (1 << 20, 8192), (1 << 16, 512), (256, 48)] {
        harness.run_all(&[Op::Resize(blocks)])?;
        keep_busy(&mut harness)?;
        assert_eq!(harness.volume().store().journal_blocks(), journal);
        harness.ensure_copy_agrees()?;
        harness.run_all(&[Op::RemoveXattr("a".into(), "user.x".into())])?;
        // First at a close, and then after a kill.
        if blocks < 1 << 20 {
            harness.reopen()?;
        }
        harness.close()?;
        assert!(harness.device.len() <= 1 << 20 && harness.device.stored() <= 256, "{blocks}");
        harness.reopen()?;
    }
    Ok(())
}

#[test]
fn a_copy_that_lacks_the_moved_journal_is_refused() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1 << 20), SETTINGS)?;
    harness.run_all(&[create("a")])?;
    keep_busy(&mut harness)?;
    let (cut, journal) =
        (harness.device.recorder.live().clone(), harness.volume().store().moved_journal());
    cut.shorten(journal.ok_or("the journal has not moved")?.start.offset().0)?;
    let opened = Volume::open(Arc::new(cut), Access::Read, SETTINGS);
    assert!(opened.is_err_and(|error| error.to_string().contains("truncated")));
    Ok(())
}

/// Version 1 keeps the journal that it was made with, however far the volume grows.
#[test]
fn a_tiny_journal_makes_large_changes_go_in_steps() -> Verdict {
    let geometry = Geometry { total_blocks: 1 << 20, journal_blocks: 4 };
    let harness = Harness::format_with(VERSION_1, Default::default(), geometry, SETTINGS)?;
    let (mut subject, blocks) = (harness.subject, 4000);
    let len = blocks * BLOCK_BYTES;
    let mut ops = vec![create("a"), create("b"), create("c"), write("a", 0, 1, len as usize)];
    ops.extend((0..blocks).step_by(2).map(|block| block * BLOCK_BYTES).map(|at| Op::Copy {
        from: ("a".into(), at),
        to: ("b".into(), at),
        len: BLOCK_BYTES,
        one_step: true,
    }));
    ops.extend([write("c", 0, 2, len as usize), share("c", "a", len)]);
    ops.push(write("b", 0, 3, blocks as usize * BLOCK_SIZE));
    ops.iter_mut().try_for_each(|op| subject.perform(op))?;
    for (name, seed) in [("a", 2), ("b", 3)] {
        let file = subject.find(name)?.number;
        let found = subject.volume.read(file, 0, len as usize, &mut Vec::new())?.1.to_vec();
        ensure!(found == super::noise(seed, len as usize), "{name} is wrong");
    }
    ensure_clean(harness.device)
}

/// Copies from start to end in small pieces, each from the image of a moment no earlier than the
/// last. Like `cp`, it stops where the image ends at that moment.
fn copy_while_changing(images: &[MemoryDevice], rng: &mut Rng) -> Verdict<MemoryDevice> {
    const PIECE: u64 = 512;
    let (copy, mut buf) = (MemoryDevice::default(), [0; PIECE as usize]);
    // Most leaps in time fall within the superblocks and the journal.
    let reach = [48, 48, images[0].len() / PIECE][rng.usize(..3)];
    let mut leaps = [(); 2].map(|()| (rng.u64(..reach) * PIECE, rng.usize(..images.len())));
    leaps[1].1 = if rng.bool() { images.len() - 1 } else { leaps[1].1 };
    for at in (0..).step_by(PIECE as usize) {
        let image = &images[leaps.iter().filter(|it| it.0 <= at).map(|it| it.1).max().unwrap_or(0)];
        if at >= image.len() {
            break;
        }
        image.read(Offset(at), &mut buf)?;
        copy.write(Offset(at), &buf)?;
    }
    Ok(copy)
}

fn race_a_copy(seed: u64) -> Verdict {
    let (mut rng, profile) = (Rng::with_seed(seed), Profile { upkeep: 4, ..SMALL });
    let features = [crate::format::Features::CURRENT, VERSION_1][rng.usize(..3) / 2];
    let geometry = Geometry { total_blocks: 256, journal_blocks: [4, 70][rng.usize(..4) / 3] };
    let mut harness = Harness::format_with(features, Default::default(), geometry, SETTINGS)?;
    let is_attached = Arc::new(AtomicBool::new(true));
    let watched = is_attached.clone();
    harness.volume().store().watch_attachment(move || watched.load(SeqCst));
    for _ in 0..rng.usize(10..80) {
        harness.run(&profile.next_op(&mut rng, &harness.model))?;
    }
    is_attached.store(false, SeqCst);
    let detached = harness.device.recorder.position();
    // Requests that were under way, and the background thread, may still do anything.
    let mut allowed = vec![harness.model.closed().state()];
    for _ in 0..rng.usize(..5) {
        let mut op = Profile { upkeep: 40, ..SMALL }.next_op(&mut rng, &harness.model);
        let outcome = harness.subject.perform(&mut op);
        let stages = harness.model.stages(&op, harness.volume().largest_write_at(0) as u64);
        allowed.extend(stages.iter().map(|stage| stage.closed().state()));
        if outcome.is_ok() {
            harness.model = harness.model.after(&op)?;
            allowed.push(harness.model.closed().state());
        }
    }
    harness.close()?;
    let mut images = Vec::new();
    harness.device.recorder.for_each_moment(|moment| -> Verdict {
        images.extend((moment.position >= detached).then(|| moment.kill().live().clone()));
        Ok(())
    })?;
    for _ in 0..25 {
        let found = examine(&copy_while_changing(&images, &mut rng)?)?;
        if !allowed.contains(&found) {
            found.ensure_is(&allowed[0])?;
        }
    }
    Ok(())
}

#[test]
fn a_copy_that_starts_when_the_mount_goes_is_whole() {
    for seed in 0..150 * scale("SATCHEL_MODEL_ROUNDS", 1) {
        race_a_copy(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
    }
}
