//! One random sequence of system calls, applied to a mount and to a directory of the host, must
//! give the same results, errnos and trees. The host is the reference: put `TMPDIR` on ext4.
//!
//! `SATCHEL_SEED=N` repeats one sequence.

#[path = "../common/mod.rs"]
mod common;

mod apply;
mod generate;
mod observe;

use std::fs;
use std::os::unix::fs::PermissionsExt;

use self::apply::Side;
use self::generate::Step;
use common::{Sandbox, scaled};

const STEPS_PER_ROUND: usize = 1000;
const ROUNDS: usize = 4;
const STEPS_SHOWN: usize = 8;

fn compare(options: &str, first_seed: u64) {
    let seeds = match std::env::var("SATCHEL_SEED") {
        Ok(seed) => vec![seed.parse().expect("SATCHEL_SEED is a number")],
        Err(_) => (first_seed..first_seed + scaled(4, 100)).collect(),
    };
    seeds.into_iter().for_each(|seed| compare_sequence(options, seed));
}

fn compare_sequence(options: &str, seed: u64) {
    let options = format!("allow_other,suid,dev,{options}");
    let sandbox = Sandbox::mounted(&options);
    let roots = ["host", "mnt/top"].map(|root| sandbox.path(root));
    for root in &roots {
        fs::create_dir(root).unwrap();
        fs::set_permissions(root, fs::Permissions::from_mode(0o777)).unwrap();
    }
    let assert_same_trees = |when: &str| {
        let [host, ours] = roots.each_ref().map(|root| observe::tree(root));
        assert!(host.len() > 1, "the sequence builds a tree");
        host.iter()
            .zip(&ours)
            .for_each(|(host, ours)| assert_eq!(ours, host, "seed {seed}, {when}"));
        assert_eq!(ours.len(), host.len(), "seed {seed}, {when}");
    };
    let (mut random, mut history, mut successes) = (fastrand::Rng::with_seed(seed), Vec::new(), 0);
    for _ in 0..ROUNDS {
        let mut sides = roots.each_ref().map(|root| Side::new(root));
        for _ in 0..STEPS_PER_ROUND {
            let step = Step::random(&mut random, &roots[0]);
            let [host, ours] = sides.each_mut().map(|side| (side.apply(&step), side.look(&step)));
            history.push(format!("{step:?} -> {:?}", host.0));
            assert!(
                ours == host,
                "seed {seed}, after\n{}\nhost:    {host:?}\nsatchel: {ours:?}",
                history[history.len().saturating_sub(STEPS_SHOWN)..].join("\n")
            );
            successes += usize::from(host.0.is_ok());
        }
        drop(sides);
        assert_same_trees("as the kernel has it cached");
        sandbox.remount(&options);
        assert_same_trees("as the image has it");
    }
    assert!(successes > history.len() / 4, "only {successes} calls succeeded, which shows little");
    sandbox.finish();
}

#[test]
fn a_mount_behaves_like_the_host() {
    compare("", 0);
}

#[test]
fn a_mount_with_the_writeback_cache_behaves_like_the_host() {
    compare("writeback", 1000);
}

#[test]
fn a_mount_with_one_worker_behaves_like_the_host() {
    compare("threads=1", 2000);
}
