//! Names with the same hash. These pairs collide under the all-zero key of the simulated volumes.

use super::Verdict;
use super::harness::{Harness, SETTINGS};
use super::op::{Data, Op, create, write};
use crate::format::{FileKind, Geometry};
use crate::volume::{RenameMode, XattrMode};

const ENTRIES: [&str; 2] = ["m3df45nwybn", "0mjdb51vc5h"];
const XATTRS: [&str; 2] = ["user.53obpc5b1ba", "user.war3hms4kba"];

fn run_at_random(harness: &mut Harness, ops: impl Fn(u64, usize, usize) -> Vec<Op>) -> Verdict {
    let mut rng = fastrand::Rng::with_seed(0);
    for seed in 1..600 {
        let choices = ops(seed, rng.usize(..2), rng.usize(..2));
        harness.run_all(rng.choice(&choices))?;
        harness.ensure_agreement()?;
        harness.ensure_copy_agrees()?;
    }
    harness.ensure_no_leaks()
}

#[test]
fn colliding_entries_stay_apart() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    let [first, second] =
        ENTRIES.map(|name| harness.volume().name_hash().entry_key(name.as_bytes()));
    assert_eq!(first, second);
    run_at_random(&mut harness, |seed, one, other| {
        let (one, other) = (ENTRIES[one], ENTRIES[other]);
        let rename =
            |mode, whiteout| Op::Rename { from: one.into(), to: other.into(), mode, whiteout };
        vec![
            create(one),
            Op::Create(one.into(), FileKind::Directory, 0o700),
            write(one, 0, seed, 10),
            Op::Link(one.into(), other.into()),
            Op::Unlink(one.into()),
            Op::RemoveDir(one.into()),
            rename(RenameMode::Replace, seed % 4 == 0),
            rename(RenameMode::Exchange, false),
        ]
    })
}

#[test]
fn colliding_xattrs_stay_apart() -> Verdict {
    let mut harness = Harness::format(Geometry::for_volume(1000), SETTINGS)?;
    let [first, second] =
        XATTRS.map(|name| harness.volume().name_hash().xattr_key(name.as_bytes()));
    assert_eq!(first, second);
    run_at_random(&mut harness, |seed, one, size| {
        let value = Data { seed, len: [5, 65536][size] };
        let set = |mode| Op::SetXattr(String::new(), XATTRS[one].into(), value, mode);
        let remove = Op::RemoveXattr(String::new(), XATTRS[one].into());
        vec![set(XattrMode::Set), set(XattrMode::Create), set(XattrMode::Replace), remove]
    })
}
