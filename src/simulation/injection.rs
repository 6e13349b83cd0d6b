//! A failing host: the caller gets an error, nothing acknowledged is lost, the image stays clean.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use nix::errno::Errno;

use super::crashes::{SMALL, Simulation};
use super::faults::{Call, Fault, Host};
use super::generate::Profile;
use super::harness::{Harness, SETTINGS};
use super::op::{Op, allocate, create, write};
use super::{Verdict, ensure, expect, scale};
use crate::alloc::Placement;
use crate::format::{BlockKind, Geometry, Identity, Inode};
use crate::volume::inodes;

const GEOMETRY: Geometry = Geometry { total_blocks: 400, journal_blocks: 4 };
pub(super) const MIXED: Profile = Profile { paths: 30, upkeep: 10, ..SMALL };

/// A volume with more metadata than its cache holds, and operations that make sense on it.
fn workload(seed: u64, ops: usize) -> Verdict<(Harness, Vec<Op>)> {
    let (mut rng, mut prepared) = (Rng::with_seed(seed), Harness::format(GEOMETRY, SETTINGS)?);
    for _ in 0..400 {
        prepared.run(&MIXED.next_op(&mut rng, &prepared.model))?;
    }
    let mut rehearsal = Simulation::new(0).start(&prepared)?;
    let mut next = |_| {
        let op = MIXED.next_op(&mut rng, &rehearsal.model);
        rehearsal.run(&op).map(|_| op)
    };
    let ops = (0..ops).map(&mut next).collect::<Verdict<_>>()?;
    Ok((prepared, ops))
}

/// Kills the volume and opens it again, as often as the fault makes that necessary.
fn reopen(harness: &mut Harness) -> Verdict {
    loop {
        let failures = harness.device.failures();
        match harness.reopen() {
            Err(_) if harness.device.failures() > failures => {}
            outcome => return Ok(outcome?),
        }
    }
}

/// Returns whether the fault struck.
fn suffer(prepared: &Harness, ops: &[Op], fault: Fault) -> Verdict<bool> {
    let mut simulation = Simulation::new(fault.after);
    let mut harness = simulation.start(prepared)?;
    // The same for each call in turn, as a remote host gets more of them.
    let is_remote = fault.errno == Some(Errno::EDQUOT);
    harness.device.set_host(Host { is_remote, ..Host::default() });
    harness.device.set_fault(Some(fault));
    let mut before_fault = 0;
    for (index, op) in ops.iter().enumerate() {
        if harness.device.failures() == 0 {
            before_fault = harness.device.recorder.position();
        }
        if index == ops.len() / 2 {
            reopen(&mut harness)?;
        }
        harness.run(op)?;
    }
    let closed = harness.close();
    ensure!(closed.is_ok() || harness.device.failures() > 0, "closing gives {closed:?}");
    harness.device.set_fault(None);
    harness.ensure_agreement()?;
    harness.ensure_copy_agrees()?;
    simulation.crash_within(&harness, before_fault..before_fault + 10, 0)?;
    harness.history = None;
    harness.reopen()?;
    harness.ensure_no_leaks().map(|()| harness.device.failures() > 0)
}

/// Fails every `stride`-th call of one kind in turn. Returns how many faults struck.
fn fail_in_turn((prepared, ops): &(Harness, Vec<Op>), call: Call, stride: usize) -> usize {
    // A second failure in a row defeats the retry after making room.
    let kinds = [(Errno::EIO, 1), (Errno::ENOSPC, 1), (Errno::EDQUOT, 2)];
    let fail_with = |(errno, times)| {
        let strikes = |after: &u64| {
            let fault = Fault { call, after: *after, times, errno: Some(errno) };
            suffer(prepared, ops, fault).unwrap_or_else(|why| panic!("{fault:?}: {why}"))
        };
        (0..).step_by(stride).take_while(strikes).count()
    };
    kinds.map(fail_with).iter().sum()
}

fn fail_every_call(call: Call) {
    let seeds = 0..scale("SATCHEL_FAULT_ROUNDS", 1);
    let mixed: usize = seeds.map(|seed| fail_in_turn(&expect(workload(seed, 70)), call, 1)).sum();
    let stride = scale("SATCHEL_FAULT_STRIDE", if call == Call::Read { 41 } else { 7 });
    let large = fail_in_turn(&expect(super::large::scenario()), call, stride as usize);
    let large =
        large + fail_in_turn(&expect(super::large::shredding()), call, stride.min(5) as usize);
    println!("faults at a {call:?} passed: {mixed} in mixed work, {large} in large operations");
    assert!(mixed + large > 0);
}

#[test]
fn every_read_may_fail() {
    fail_every_call(Call::Read);
}

#[test]
fn every_write_may_fail() {
    fail_every_call(Call::Write);
}

#[test]
fn every_flush_may_fail() {
    fail_every_call(Call::Flush);
}

#[test]
fn every_change_of_host_storage_may_fail() {
    [Call::Reserve, Call::Punch, Call::Shorten].into_iter().for_each(fail_every_call);
}

#[test]
fn a_failed_flush_turns_the_volume_read_only_and_is_never_retried() -> Verdict {
    let mut harness = Harness::format(GEOMETRY, SETTINGS)?;
    harness.run_all(&[create("a"), write("a", 0, 1, 5000)])?;
    harness.device.set_fault(Some(Fault {
        call: Call::Flush,
        after: 0,
        times: 1,
        errno: Some(Errno::EIO),
    }));
    let position = harness.device.recorder.position();
    for _ in 0..2 {
        assert!(harness.volume().sync().is_err_and(|error| error.is(Errno::EIO)));
    }
    for op in [create("b"), write("a", 0, 2, 5000), Op::Unlink("a".into()), Op::Tidy] {
        let error = harness.run(&op)?.ok_or("the volume is still writable")?;
        assert!(error.is(Errno::EROFS) && error.to_string().contains("a flush failed"), "{error}");
    }
    assert!(harness.close().is_err());
    assert_eq!(harness.device.recorder.position(), position);
    harness.ensure_agreement()
}

#[test]
fn a_panic_inside_a_transaction_leaves_nothing_behind() -> Verdict {
    let mut harness = Harness::format(GEOMETRY, SETTINGS)?;
    harness.run_all(&[create("a"), write("a", 0, 1, 5000)])?;
    let (usage, file) = (harness.volume().usage(), harness.subject.find("a")?.number);
    // Often enough to use up the volume, if anything leaked.
    for _ in 0..GEOMETRY.total_blocks / 20 {
        let mut staged = harness.volume().disk().stage();
        staged.write(Placement::anywhere(), &[1; 20 * 4096])?;
        let unwound = catch_unwind(AssertUnwindSafe(|| {
            staged.commit::<()>(|txn, _| {
                txn.create_block(Identity::new(BlockKind::Xattrs, file.0))?;
                txn.allocate_unwritten(Placement::anywhere(), 20)?;
                inodes::store(txn, &Inode { size: 1, ..inodes::load(txn, file)? })?;
                std::panic::resume_unwind(Box::new("halfway"))
            })
        }));
        assert!(unwound.is_err());
    }
    assert_eq!(harness.volume().usage(), usage);
    harness.ensure_agreement()?;
    harness.run_all(&[create("b"), allocate("b", 0, (usage.available_blocks - 1) * 4096)])?;
    harness.ensure_no_leaks()
}

#[test]
fn a_panic_at_any_write_of_a_clone_or_a_checkpoint_leaves_a_working_volume() -> Verdict {
    let (prepared, ops) = super::large::scenario()?;
    let (clone, mut panics) = (&ops[0], 0);
    for op in [clone, &Op::Checkpoint] {
        for after in 0.. {
            let mut harness = Simulation::new(0).start(&prepared)?;
            harness.run_all(&[create("new"), write("new", 0, 1, 5000)])?;
            harness.device.set_fault(Some(Fault {
                call: Call::Write,
                after,
                times: 1,
                errno: None,
            }));
            if catch_unwind(AssertUnwindSafe(|| harness.subject.perform(&mut op.clone()))).is_ok() {
                break;
            }
            harness.run_all(&[Op::Checkpoint])?;
            harness.ensure_copy_agrees()?;
            harness.ensure_no_leaks()?;
            panics += 1;
        }
    }
    assert!(panics > 10);
    Ok(())
}
