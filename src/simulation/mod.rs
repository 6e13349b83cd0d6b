//! Simulations of the whole library: against a model, under power loss, and on failing devices.
//!
//! A [`harness::Harness`] runs each [`op::Op`] on a volume and on the [`model::Model`], and compares the two
//! as [`tree_state::TreeState`]s. The modules of the second group hold the tests.

mod content;
mod faults;
mod generate;
mod harness;
mod history;
mod model;
mod op;
pub(crate) mod power;
mod tree_state;

mod agreement;
mod bad_sectors;
mod collisions;
mod compression;
mod concurrency;
mod crashes;
mod full;
mod full_host;
mod injection;
mod journal;
mod large;
mod layout;
mod neighbours;
mod paths;
mod slow_storage;
mod stale;

/// A simulation's failure is a value, so that some tests can demand one.
type Verdict<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// Fails a test with the verdict as it reads, where `unwrap` would escape its line breaks.
#[track_caller]
fn expect<T>(verdict: Verdict<T>) -> T {
    match verdict {
        Ok(value) => value,
        Err(why) => panic!("{why}"),
    }
}

/// Makes a [`Verdict`] fail with a message unless a condition holds.
macro_rules! ensure {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err(format!($($message)+).into());
        }
    };
}
use ensure;

/// A number from the environment, by which `make torture` scales a test up.
fn scale(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |value| value.parse().expect("a whole number"))
}

/// Bytes that depend on `seed` alone.
fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
