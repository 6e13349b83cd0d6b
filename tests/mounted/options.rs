//! What follows `-o`.

use std::fs;

use crate::common::{Sandbox, USER, wait_until};
use crate::support::POPULATE;

#[test]
fn flags_reach_the_kernel_and_the_later_word_counts() {
    let s = Sandbox::formatted("");
    for (options, shown) in [
        ("defaults,noauto,nofail,x-systemd.automount", "fuse.satchel rw,nosuid,nodev,relatime"),
        ("ro,suid -o dev,noexec,noatime", "fuse.satchel ro,noexec,noatime"),
        ("ro,noatime,suid -o rw,relatime,nosuid,nosubtype", "fuse rw,nosuid,nodev,relatime"),
        ("strictatime,noatime", "fuse.satchel rw,nosuid,nodev,noatime"),
    ] {
        s.sh(&format!("satchel mount img mnt -o {options}"));
        assert_eq!(s.sh("findmnt -nro FSTYPE,VFS-OPTIONS mnt"), shown);
        s.unmount();
    }
}

#[test]
fn every_way_of_serving_keeps_a_tree() {
    let s = Sandbox::formatted("");
    s.sh(&format!("mkdir tree; cd tree; {POPULATE}"));
    let expected = s.describe("tree");
    for options in [
        "threads=1",
        "threads=64",
        "nopoll",
        "writeback",
        "nowriteback,checkopen",
        "cache=1M",
        "sync",
    ] {
        s.mount(options);
        s.write_and_hold("mnt/open", "x");
        s.sh("cp -a tree mnt/a; satchel clone mnt/a mnt/b; satchel snapshot create mnt s");
        assert_eq!(s.describe("mnt/.snapshots/s/b"), expected, "{options}");
        s.sh("rm -r mnt/a mnt/b; satchel snapshot delete mnt s");
        s.kill_daemon();
        s.check();
    }
}

#[test]
fn threads_sets_the_number_of_workers() {
    let s = Sandbox::formatted("");
    // The one that follows a caller comes on top, where there is another core.
    let follower = usize::from(s.sh("nproc").trim() != "1");
    let cases = [("threads=1,nopoll", 1), ("threads=7,nopoll", 7), ("threads=7", 7 + follower)];
    for (options, threads) in cases {
        s.mount(options);
        let count = format!("grep -l ^fuser /proc/{}/task/*/comm | wc -l", s.daemon());
        wait_until("the workers run", || s.try_sh(&count).stdout.trim() == threads.to_string());
        s.unmount();
    }
}

#[test]
fn sync_flushes_every_change_before_it_returns() {
    let s = Sandbox::mounted_on_faulty_host("sync,commit=1000");
    let before = s.figure("flushes");
    s.sh("mkdir mnt/{1..10}; dd if=/dev/zero of=mnt/file bs=5000 count=10");
    assert!(s.figure("flushes") >= before + 20);
    s.try_sh("touch failing-flush; mkdir mnt/dir").fails_with("Input/output error");
}

#[test]
fn commit_sets_how_often_a_busy_mount_is_flushed() {
    let s = Sandbox::formatted("");
    let flushes_during_work = |options| {
        s.mount(options);
        let before = s.figure("flushes");
        for _ in 0..100 {
            fs::create_dir(s.path("mnt/dir")).and(fs::remove_dir(s.path("mnt/dir"))).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(30));
        }
        let flushes = s.figure("flushes") - before;
        s.unmount();
        flushes
    };
    assert!(flushes_during_work("commit=0.02") > flushes_during_work("commit=1000"));
}

#[test]
fn the_log_goes_to_a_file_or_in_the_foreground_to_standard_error() {
    let s = Sandbox::formatted("");
    s.sh("echo earlier >log; RUST_LOG=debug satchel run img mnt -o log=log -- mkdir mnt/first");
    assert!(s.log().starts_with("earlier\n") && s.log().contains("first"));
    let daemon = s.spawn("RUST_LOG=debug exec satchel mount -f img mnt");
    wait_until("it is mounted", || s.is_mounted());
    s.sh("mkdir mnt/second");
    s.unmount();
    let ran = daemon.finish();
    assert!(ran.status == 0 && ran.stdout.is_empty() && ran.stderr.contains("second"), "{ran}");
}

#[test]
fn selinux_contexts_are_passed_on_whole() {
    let s = Sandbox::formatted("");
    s.sh(r#"chmod 666 img; printf '#!/bin/sh\necho "$2" >&2; exit 1' >bin/fusermount3; chmod +x bin/fusermount3"#);
    let context = r#"context="system_u:object_r:container_file_t:s0:c1,c2""#;
    s.try_sh_as(USER, &format!("satchel mount img mnt -o 'context=old,{context},noexec'"))
        .is_refused(1, &[&format!("noexec,default_permissions,{context},subtype")]);
    s.try_sh("satchel mount img mnt -o context=").is_refused(2, &["SELinux context"]);
}
