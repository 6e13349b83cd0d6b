//! A sector that the host cannot read is damage to its block, and to nothing else.

use std::sync::Arc;

use super::faults::{Call, Fault, FaultyDevice};
use super::harness::{Harness, SETTINGS, ensure_clean};
use super::op::{Op, create, write};
use super::power::Recorder;
use super::tree_state::TreeState;
use super::{Verdict, ensure};
use crate::check::{CheckOptions, check, repair};
use crate::device::{Device, MemoryDevice};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, BlockNo, Geometry};
use crate::store::Access;
use crate::volume::Volume;

const WITH_DATA: CheckOptions = CheckOptions { data: true };

fn crashed() -> Verdict<Harness> {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    harness.run_all(&[create("old"), write("old", 0, 1, 9000), Op::Checkpoint])?;
    harness.run_all(&[create("synced"), write("synced", 0, 2, 9000), Op::Sync])?;
    harness.run_all(&[create("late"), write("late", 0, 3, 9000), create("last")])?;
    Ok(harness)
}

fn on_host(image: &MemoryDevice) -> Arc<FaultyDevice> {
    Arc::new(FaultyDevice::new(Recorder::new(image.clone())))
}

/// Returns whether it matters.
fn spoil(harness: &Harness, at: BlockNo) -> Verdict<bool> {
    let device = on_host(harness.device.recorder.live());
    device.spoil(at);
    let read = |access| TreeState::of(&Volume::open(device.clone(), access, SETTINGS)?, &[]);
    let (found, report) = (read(Access::Read), check(device.clone(), &WITH_DATA)?);
    match &found {
        Ok(found) => found.ensure_is(&harness.model.state())?,
        Err(why) => ensure!(why.to_string().contains("damaged") && !report.is_clean(), "{why}"),
    }
    repair(device.clone(), &WITH_DATA, &())?;
    ensure_clean(device.clone())?;
    read(Access::Write).map(|_| found.is_err())
}

#[test]
fn any_block_may_be_unreadable() -> Verdict {
    let mut harness = crashed()?;
    // Nine blocks of data and their table. With the journal's help, the rest may be lost too.
    for least in [10, 12] {
        let blocks = (0..harness.device.len() / BLOCK_BYTES).map(BlockNo);
        let matters = |at| spoil(&harness, at).map_err(|why| format!("block {at}: {why}"));
        let fatal: usize = blocks.map(|at| matters(at).map(usize::from)).sum::<Result<_, _>>()?;
        ensure!((least..=14).contains(&fatal), "{fatal} blocks matter");
        harness.close()?;
    }
    Ok(())
}

#[test]
fn unreadable_data_that_was_never_flushed_costs_no_later_change() -> Verdict {
    let harness = crashed()?;
    let late = harness.subject.find("late")?.clone();
    let extent = crate::data::extents::floor(&harness.volume().view(), &late, Default::default())?;
    let device = on_host(harness.device.recorder.live());
    device.spoil(extent.ok_or("no extent")?.run.start);
    let volume = Volume::open(device, Access::Write, SETTINGS)?;
    assert!(volume.lookup(volume.root(), b"last")?.is_some());
    let read = |at| volume.read(late.number, at, BLOCK_SIZE, &mut Vec::new()).map(drop);
    assert!(read(0).is_err_and(|error| error.is_corrupt()) && read(BLOCK_BYTES).is_ok());
    Ok(())
}

#[test]
fn a_host_that_fails_every_read_is_no_reason_to_repair() -> Verdict {
    let mut harness = crashed()?;
    harness.close()?;
    for after in 0.. {
        let device = on_host(harness.device.recorder.live());
        let errno = Some(nix::errno::Errno::EIO);
        device.set_fault(Some(Fault { call: Call::Read, after, times: u64::MAX, errno }));
        let outcome = repair(device.clone(), &WITH_DATA, &());
        ensure!(device.recorder.position() == 0, "it wrote after {after} reads");
        if device.failures() == 0 {
            break;
        }
        ensure!(matches!(outcome, Err(crate::Error::Io(_))), "{outcome:?}");
    }
    Ok(())
}
