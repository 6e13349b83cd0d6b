//! What a mount has in common with a kernel file system, one feature at a time.

#[path = "../common/mod.rs"]
mod common;

mod data;
mod flags;
mod helpers;
mod names;
mod permissions;
mod times;
mod xattrs;

use std::io;

use common::Sandbox;
use nix::errno::Errno;

/// Runs a case with and without the writeback cache, which decides whether the kernel or the
/// daemon keeps sizes and times. The case also gets the options, to mount again with.
fn in_both_cache_modes(case: impl Fn(&Sandbox, &str)) {
    for options in ["allow_other,suid,dev", "allow_other,suid,dev,writeback"] {
        eprintln!("with -o {options}");
        let sandbox = Sandbox::mounted(options);
        sandbox.sh("chmod 777 mnt");
        case(&sandbox, options);
        sandbox.finish();
    }
}

#[track_caller]
fn errno<T: std::fmt::Debug>(outcome: io::Result<T>) -> Errno {
    Errno::from_raw(outcome.unwrap_err().raw_os_error().unwrap())
}

/// Bytes that are never zero.
fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    (0..len).map(|_| random.u8(1..)).collect()
}

/// A script that runs Python, for the calls that safe Rust cannot make.
fn python(program: &str) -> String {
    format!("python3 - <<'END'\nimport ctypes, errno, mmap, os\n{program}\nEND")
}
