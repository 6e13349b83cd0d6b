//! The four timestamps.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use crate::common::Sandbox;
use crate::in_both_cache_modes;

/// Longer than a tick of the kernel's coarse clock.
fn let_the_clock_move() {
    std::thread::sleep(Duration::from_millis(25));
}

#[test]
fn times_keep_their_nanoseconds_long_before_1970_and_after_2038() {
    const TIMES: [(i64, i64); 7] = [
        (-1, 999_999_999),
        (-1, 1),
        (-1 << 31, 5),
        (-1 << 55, 7),
        (1 << 31, 123_456_789),
        (1 << 55, 999_999_999),
        (i64::MAX, 0),
    ];
    in_both_cache_modes(|sandbox, options| {
        let cases = || {
            let all = TIMES.into_iter().chain([(i64::MIN, 0)]).enumerate();
            all.map(|(index, time)| (sandbox.path(format!("mnt/{index}")), time))
        };
        for (path, (seconds, nanoseconds)) in cases() {
            fs::write(&path, "data").unwrap();
            let time = TimeSpec::new(seconds, nanoseconds);
            utimensat(AT_FDCWD, &path, &time, &time, UtimensatFlags::FollowSymlink).unwrap();
        }
        sandbox.remount(options);
        for (path, time) in cases() {
            let found = path.metadata().unwrap();
            assert_eq!((found.atime(), found.atime_nsec()), time);
            assert_eq!((found.mtime(), found.mtime_nsec()), time);
        }
    });
}

#[test]
fn the_birth_time_stays_while_the_others_move_and_persist() {
    in_both_cache_modes(|sandbox, options| {
        let path = sandbox.path("mnt/file");
        let times = || {
            let found = path.metadata().unwrap();
            (
                found.created().unwrap(),
                found.modified().unwrap(),
                (found.ctime(), found.ctime_nsec()),
            )
        };
        fs::File::create(&path).unwrap();
        let mut before = times();
        assert_eq!(before.0, before.1);
        for (change, moves_mtime) in [
            ("echo more >> file", true),
            ("truncate -s 1 file", true),
            ("fallocate -l 9000 file", true),
            ("chmod 600 file", false),
            ("ln file link", false),
            ("mv link moved", false),
            ("rm moved", false),
            ("setfattr -n user.a file", false),
            ("setfacl -m u:1:r file", false),
            ("chattr +d file", false),
        ] {
            let_the_clock_move();
            sandbox.sh(&format!("cd mnt; {change}"));
            let after = times();
            assert_eq!(after.0, before.0, "{change}");
            assert_eq!(after.1 > before.1, moves_mtime, "{change}");
            // FUSE has no way to tell a kernel that caches writes of a new ctime.
            let may_lag = change.starts_with("chattr") && options.contains("writeback");
            assert!(after.2 > before.2 || may_lag, "{change}");
            sandbox.remount(options);
            let stored = times();
            assert_eq!((stored.0, stored.1), (after.0, after.1), "{change}");
            assert!(stored.2 >= after.2 && stored.2 > before.2, "{change}");
            before = stored;
        }
    });
}

#[test]
fn a_later_change_never_gets_an_earlier_time() {
    in_both_cache_modes(|sandbox, _| {
        let (file, dir) = (sandbox.path("mnt/file"), sandbox.path("mnt/dir"));
        let modified = |path: &std::path::Path| path.metadata().unwrap().modified().unwrap();
        for _ in 0..200 {
            fs::create_dir(&dir).unwrap();
            // Changing a host file whose times were just read puts the kernel ahead of its clock.
            for _ in 0..2 {
                fs::write(sandbox.path("nudge"), "x").unwrap();
                modified(&sandbox.path("nudge"));
            }
            fs::write(&file, "data").unwrap();
            assert!(modified(&file) >= modified(&dir));
            fs::remove_dir(&dir).unwrap();
            assert!(modified(&sandbox.path("mnt")) >= modified(&file));
        }
    });
}

#[test]
fn reads_are_noted_as_the_mount_options_say() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir mnt/dir; echo data > mnt/file");
    // Whether a file and a directory get a new atime from a first read, and then from a second.
    for (options, expected) in [
        ("relatime", [[true, true], [false, false]]),
        ("strictatime", [[true, true], [true, true]]),
        ("nodiratime", [[true, false], [false, false]]),
        ("noatime", [[false, false], [false, false]]),
    ] {
        sandbox.sh("touch -a -d @1 mnt/file mnt/dir");
        sandbox.remount(options);
        let atimes =
            || ["mnt/file", "mnt/dir"].map(|path| sandbox.sh(&format!("stat -c %x {path}")));
        let noted = [(); 2].map(|()| {
            let before = atimes();
            let_the_clock_move();
            sandbox.sh("cat mnt/file; ls mnt/dir");
            let after = atimes();
            [after[0] != before[0], after[1] != before[1]]
        });
        assert_eq!(noted, expected, "{options}");
    }
    sandbox.finish();
}

#[test]
fn a_cached_listing_is_noted_again_once_its_atime_is_old() {
    let sandbox = Sandbox::mounted("");
    sandbox.sh("mkdir mnt/dir; touch mnt/dir/file; ls mnt/dir; ls mnt/dir; touch -a -d @1 mnt/dir");
    assert_eq!(sandbox.sh(": <mnt/dir; stat -c %X mnt/dir"), "1");
    assert_ne!(sandbox.sh("ls mnt/dir >&2; stat -c %X mnt/dir"), "1");
    sandbox.finish();
}

#[test]
fn strictatime_notes_each_use_of_a_symlink() {
    let sandbox = Sandbox::mounted("strictatime");
    sandbox.sh("ln -s . mnt/link; readlink mnt/link; touch -h -a -d @1 mnt/link");
    assert_ne!(sandbox.sh("readlink mnt/link >&2; stat -c %X mnt/link"), "1");
    sandbox.finish();
}

#[test]
fn reading_what_was_just_written_is_noted_unless_the_reader_declines() {
    let sandbox = Sandbox::mounted("");
    let atime = |read: &str| sandbox.sh(&format!("{read} >&2; stat -c %X mnt/file"));
    sandbox.sh("head -c 64K /dev/zero >mnt/file; cat mnt/file >/dev/null; touch -a -d @1 mnt/file");
    assert_eq!(atime(": <mnt/file"), "1");
    assert_eq!(atime("dd if=mnt/file iflag=noatime"), "1");
    assert_ne!(atime("cat mnt/file"), "1");
    sandbox.finish();
}
