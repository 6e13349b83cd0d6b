//! Whatever came before on a host that has filled up, the image opens, everything in it can be
//! deleted, and the space comes back.

use fastrand::Rng;
use nix::errno::Errno;

use super::faults::{Call, Fault, FaultyDevice, Host};
use super::generate::Profile;
use super::harness::{Harness, SETTINGS, VERSION_1};
use super::injection::MIXED;
use super::op::{Op, allocate, create, share, truncate, write};
use super::power::Recorder;
use super::{Verdict, ensure, noise, scale};
use crate::device::{Device, MemoryDevice, backing};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, Features, FileKind, Geometry, checksum};
use crate::store::Access;
use crate::volume::{Fallocate, NewInode, Settings, Stamping, Volume};

const HOSTS: [Host; 4] = [
    Host { lacks_fallocate: false, is_crowded: false, is_remote: false },
    Host { lacks_fallocate: false, is_crowded: true, is_remote: true },
    Host { lacks_fallocate: true, is_crowded: false, is_remote: true },
    Host { lacks_fallocate: true, is_crowded: true, is_remote: false },
];

#[test]
fn a_full_host_refuses_writers_and_work_goes_on_once_there_is_room() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1 << 20), SETTINGS)?;
    harness.run_all(&[
        create("old"),
        write("old", 0, 1, 400_000),
        create("new"),
        create("promised"),
    ])?;
    harness.run_all(&[allocate("promised", 0, 40_960), Op::Sync])?;
    harness.device.set_room(Some(0));
    let grow = write("new", 0, 2, 300_000);
    assert!(harness.run(&grow)?.is_some_and(|error| error.is(Errno::ENOSPC)));
    harness.run_all(&[write("promised", 0, 3, 40_960), Op::Sync, Op::Checkpoint])?;
    // What is deleted goes back to the host at once if a writer needs it.
    harness.run_all(&[Op::Unlink("old".into()), grow])?;
    let grow = write("new", 300_000, 4, 300_000);
    assert!(harness.run(&grow)?.is_some_and(|error| error.is(Errno::ENOSPC)));
    harness.device.set_room(None);
    harness.run_all(&[grow, truncate("promised", 1)])?;
    harness.ensure_copy_agrees()?;
    harness.ensure_no_leaks()
}

/// Deletes everything while the host has no room at all, and fails unless it gets its blocks back.
fn empty_on_full_host(harness: &mut Harness, host: Host) -> Verdict {
    harness.device.set_room(Some(0));
    harness.ensure_no_leaks()?;
    // Without holes, only moving the root can free what lies below it.
    let last = if host.lacks_fallocate { Op::Compact } else { Op::Tidy };
    harness.run_all(&[last, Op::Tidy])?;
    // The fixed journal, the tables of a group and the spares.
    let fixed = if host.lacks_fallocate {
        harness.volume().store().geometry().journal_blocks
    } else {
        Geometry::BACKED_JOURNAL_BLOCKS
    };
    let stored = harness.device.stored() as u64;
    let spares = if harness.volume().store().base().is_some() { 16 + 64 } else { 16 };
    ensure!(stored <= fixed + 3 + 34 + spares + 8, "an empty image takes {stored} blocks");
    Ok(harness.close()?)
}

fn work_while_it_fills(seed: u64) -> Verdict<u64> {
    let mut rng = Rng::with_seed(seed);
    let (host, features) =
        (HOSTS[seed as usize % 4], [Features::CURRENT, VERSION_1][rng.usize(..2)]);
    let journal_blocks = [8, 48, 512][rng.usize(..3)];
    let geometry = Geometry { total_blocks: [1000, 20_000][rng.usize(..2)], journal_blocks };
    let mut harness = match seed / 4 % 3 {
        2 => Harness::with_random_bases(seed, geometry)?.fork(host, geometry, SETTINGS)?,
        _ => Harness::format_with(features, host, geometry, SETTINGS)?,
    };
    let profile = Profile { file_blocks: 40, write_blocks: 12, ..MIXED };
    for step in 0..400 {
        match rng.u8(..100) {
            0..3 => harness.device.set_room([Some(0), Some(rng.usize(..60)), None][rng.usize(..3)]),
            3 => harness.close().and_then(|()| harness.reopen())?,
            4 => harness.reopen()?,
            _ => {}
        }
        let op = profile.next_op(&mut rng, &harness.model);
        let must_work = match &op {
            Op::SetAttributes(_, change) => change.size == Some(0),
            Op::Unlink(_) | Op::RemoveDir(_) | Op::DeleteSnapshot(_) => true,
            other => matches!(other, Op::Sync | Op::Checkpoint | Op::Trim | Op::Tidy),
        };
        let mishap = harness.run(&op)?;
        ensure!(mishap.is_none() || !must_work, "step {step}, {op:?}: {mishap:?}");
    }
    harness.device.set_room(Some(0));
    if rng.bool() {
        harness.close()?;
    }
    harness.ensure_copy_agrees()?;
    harness.reopen()?;
    empty_on_full_host(&mut harness, host).map(|()| harness.device.failures())
}

#[test]
fn after_random_work_on_a_filling_host_everything_can_be_deleted() {
    let seeds = 0..120 * scale("SATCHEL_FAULT_ROUNDS", 1).pow(2);
    let simulation =
        |seed| work_while_it_fills(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}"));
    assert!(seeds.map(simulation).sum::<u64>() > 1000);
}

/// The deletions that need the most new blocks: every other one of many inodes, and one of two
/// files that share alternate blocks with a third.
#[test]
fn the_costliest_deletions_work_on_a_full_host() -> Verdict {
    const FILES: usize = 6000;
    const SHARED: u64 = 1600;
    let geometry = Geometry { total_blocks: 1 << 20, journal_blocks: 64 };
    let settings = Settings { cache_bytes: 8 << 20, ..SETTINGS };
    for (host, features) in HOSTS.into_iter().zip([Features::CURRENT, VERSION_1].repeat(2)) {
        let mut harness = Harness::format_with(features, host, geometry, settings)?;
        let len = SHARED * BLOCK_BYTES;
        harness.run_all(&[create("all"), write("all", 0, 1, SHARED as usize * BLOCK_SIZE)])?;
        for (name, first) in [("even", 1), ("odd", 0)] {
            harness.run_all(&[create(name), share("all", name, len)])?;
            for at in (first..SHARED).step_by(2).map(|block| block * BLOCK_BYTES) {
                harness.run_all(&[Op::Fallocate(
                    name.into(),
                    at,
                    BLOCK_BYTES,
                    Fallocate::PunchHole,
                )])?;
            }
        }
        // Behind the model's back, which is too slow for so many. They all go again.
        let (volume, owner) = (harness.volume(), super::op::OWNER);
        let new = NewInode::new(FileKind::File, 0o644, owner);
        let name = |number: usize| number.to_string().into_bytes();
        (0..FILES).try_for_each(|it| volume.create(volume.root(), &name(it), new).map(drop))?;
        volume.create_snapshot(b"old")?;
        volume.disk().tidy(|| true)?;
        harness.device.set_room(Some(0));
        harness.reopen()?;

        let volume = harness.volume();
        let used = volume.usage().used_blocks;
        for first in [0, 1] {
            (first..FILES).step_by(2).try_for_each(|it| volume.unlink(volume.root(), &name(it)))?;
        }
        volume.delete_snapshot(b"old")?;
        assert!(volume.usage().used_blocks + 2 * FILES as u64 / 12 < used, "{host:?}");
        harness.run_all(&[truncate("even", 0), Op::Unlink("odd".into())])?;
        empty_on_full_host(&mut harness, host)?;
    }
    Ok(())
}

#[test]
fn changes_that_free_nothing_cannot_use_up_the_journal() -> Verdict {
    for host in HOSTS {
        let geometry = Geometry { total_blocks: 1 << 20, journal_blocks: 8192 };
        let mut harness = Harness::format_with(VERSION_1, host, geometry, SETTINGS)?;
        harness.run_all(&[create("a"), write("a", 0, 1, 50_000)])?;
        harness.device.set_room(Some(0));
        for mode in (0..6000).map(|count| Some(count % 0o777)) {
            let change = crate::volume::AttrChange { permissions: mode, ..Default::default() };
            harness.run_all(&[Op::SetAttributes("a".into(), change)])?;
        }
        assert!(harness.device.failures() > 0, "the journal never met the end of its storage");
        empty_on_full_host(&mut harness, host)?;
    }
    Ok(())
}

#[test]
fn a_file_in_many_groups_is_freed_within_the_part_of_the_journal_that_has_storage() -> Verdict {
    let geometry = Geometry { total_blocks: 1 << 22, journal_blocks: 8192 };
    let mut harness = Harness::format_with(VERSION_1, HOSTS[1], geometry, SETTINGS)?;
    harness.run_all(&[create("wide"), allocate("wide", 0, 9 << 30), Op::Tidy])?;
    harness.device.set_room(Some(0));
    harness.ensure_no_leaks()
}

#[test]
fn a_sparse_copy_of_a_crashed_image_is_replayed_on_a_full_host() -> Verdict {
    let settings = Settings { cache_bytes: 1 << 20, ..SETTINGS };
    let mut harness = Harness::format(Geometry::for_volume(1000), settings)?;
    harness.run_all(&(0..20).map(|name| create(&name.to_string())).collect::<Vec<_>>())?;
    harness.run_all(&(0..20).map(|at| write("0", at * 1000, 1, 1000)).collect::<Vec<_>>())?;
    let (copy, mut block) =
        (FaultyDevice::new(Recorder::new(MemoryDevice::default())), [0; BLOCK_SIZE]);
    copy.recorder.reserve(BlockNo(0).offset(), harness.device.len())?;
    for at in (0..harness.device.len() / BLOCK_BYTES).map(|at| BlockNo(at).offset()) {
        harness.device.read(at, &mut block)?;
        if backing::is_stored(&block) {
            copy.write(at, &block)?;
        }
    }
    copy.set_room(Some(0));
    let volume = Volume::open(std::sync::Arc::new(copy), Access::Write, SETTINGS)?;
    Ok(volume.unlink(volume.root(), b"0")?)
}

#[test]
fn a_block_with_the_checksum_of_zeros_is_not_taken_for_a_hole() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    let mut block = noise(1, BLOCK_SIZE - 4);
    block.extend((checksum(&block) ^ checksum(&[0; BLOCK_SIZE - 4])).to_le_bytes());
    assert_eq!(checksum(&block), checksum(&[0; BLOCK_SIZE]));
    harness.run_all(&[create("a")])?;
    let (volume, file) = (harness.volume(), harness.subject.find("a")?.number);
    volume.write(file, 0, &block, Stamping::TIMES).and_then(|()| volume.disk().checkpoint())?;
    let fault = Fault { call: Call::Write, after: 1, times: 1, errno: Some(Errno::EIO) };
    harness.device.set_fault(Some(fault));
    let _ = volume.write(file, 0, &block[..1], Stamping::TIMES);
    assert!(volume.read(file, 0, BLOCK_SIZE, &mut Vec::new())?.1 == block);
    Ok(())
}
