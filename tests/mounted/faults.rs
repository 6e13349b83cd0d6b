//! Damage, a failing host, and a panic.

use std::fs;
use std::os::unix::fs::FileExt;

use crate::common::Sandbox;
use crate::support::await_end;

/// Flips a bit of the last copy of `marker` in the image, past any in the journal. Returns its block.
fn damage(s: &Sandbox, marker: &str) -> usize {
    let image = fs::read(s.path("img")).unwrap();
    let at = image.windows(marker.len()).rposition(|bytes| bytes == marker.as_bytes()).unwrap();
    let file = fs::File::options().write(true).open(s.path("img")).unwrap();
    file.write_all_at(&[image[at] ^ 1], at as u64).unwrap();
    at / 4096
}

#[test]
fn a_damaged_data_block_fails_alone_and_is_logged() {
    let s = Sandbox::formatted("--size 16M");
    s.sh("{ seq 100000; echo MARKER; seq 100000; } >file
        satchel run img mnt -- sh -c 'cp file mnt/hurt; seq 100000 >mnt/whole'");
    let block = damage(&s, "MARKER");
    s.mount("");
    s.try_sh("cat mnt/hurt >/dev/null").fails_with("Input/output error");
    assert!(s.log().contains(&format!("block {block}")), "{}", s.log());
    let bad = s.sh("grep -b MARKER file | cut -d: -f1").parse::<u64>().unwrap() / 4096 * 4096;
    s.sh(&format!(
        "dd if=mnt/hurt bs=4096 count={} | cmp -n {bad} - file; cmp -i {} mnt/hurt file",
        bad / 4096,
        bad + 4096
    ));
    assert_eq!(s.sh("seq 100000 | cmp - mnt/whole; ls mnt"), "hurt\nwhole");
    s.sh("rm mnt/hurt");
    s.finish();
}

#[test]
fn files_with_damaged_inodes_stay_listed_and_the_rest_readable() {
    let s = Sandbox::formatted("--size 16M");
    s.sh("satchel run img mnt -- sh -c 'for n in $(seq 200); do echo content-$n. >mnt/$n; done'");
    let block = damage(&s, "content-100.");
    s.mount("");
    s.sh("ls mnt | sort -n | cmp - <(seq 200)");
    let mut unreadable = Vec::new();
    for n in 1..=200 {
        match fs::read_to_string(s.path(format!("mnt/{n}"))) {
            Ok(found) => assert_eq!(found, format!("content-{n}.\n")),
            Err(error) if error.raw_os_error() == Some(libc::EIO) => unreadable.push(n),
            Err(error) => panic!("{n}: {error}"),
        }
    }
    assert!(unreadable.contains(&100) && unreadable.len() <= 32, "{unreadable:?}");
    assert!(s.log().contains(&format!("block {block}")), "{}", s.log());
}

#[test]
fn a_failed_flush_turns_the_mount_read_only_and_fails_the_unmount() {
    let s = Sandbox::mounted_on_faulty_host("");
    s.sh("echo kept >mnt/old; sync mnt/old; touch failing-flush");
    s.try_sh("echo new >mnt/new; sync mnt/new").fails_with("error");
    s.sh("rm failing-flush");
    s.try_sh("sync mnt/old").fails_with("Input/output error");
    s.try_sh("mkdir mnt/dir").fails_with("Read-only");
    assert!(s.sh("satchel info mnt").contains("turned read-only: a flush failed"));
    s.try_sh("satchel umount mnt").is_refused(1, &["flush failed", "satchel check"]);
    assert!(!s.is_mounted());
    s.check();
    assert_eq!(s.sh("satchel run img mnt -- cat mnt/old"), "kept");
}

#[test]
fn a_panic_ends_the_mount_and_loses_nothing() {
    let s = Sandbox::mounted_on_faulty_host("");
    let daemon = s.daemon();
    s.try_sh("echo kept >mnt/file; touch panic; mkdir mnt/dir").fails_with("mnt/dir");
    await_end(daemon);
    assert!(s.log().contains("panicked"), "{}", s.log());
    s.try_sh("stat -f mnt").fails_with("not connected");
    s.check();
    s.mount("");
    assert_eq!(s.sh("ls mnt; cat mnt/file"), "file\nkept");
}
