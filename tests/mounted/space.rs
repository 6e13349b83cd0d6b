//! Full volumes, full hosts, and changing sizes.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::MetadataExt;

use crate::common::{Sandbox, scaled, wait_until};
use crate::support::{MIB, POPULATE};

#[track_caller]
fn assert_no_space(outcome: io::Result<()>) {
    assert_eq!(outcome.unwrap_err().raw_os_error(), Some(libc::ENOSPC));
}

#[test]
fn empty_files_fit_until_the_blocks_run_out() {
    let s = Sandbox::formatted("--size 2M");
    s.mount("");
    let free = s.figure("free_bytes");
    assert_no_space((0..).try_for_each(|n| File::create(s.path(format!("mnt/{n}"))).map(drop)));
    assert!(s.figure("free_bytes") <= 16 * 4096 && s.figure("used_inodes") > free / 512);
    s.finish();
}

#[test]
fn a_full_volume_can_be_read_changed_and_emptied() {
    let s = Sandbox::formatted("--size 16M");
    s.mount("");
    let empty = s.usage();
    s.sh("head -c 1M /dev/urandom | tee mnt/{cut,deleted} >mnt/rewritten; seq 200000 >new");
    for size in ["1M", "5000", "1"] {
        s.try_sh(&format!(
            "for n in $(seq 9999); do head -c {size} /dev/zero >mnt/{size}-$n; done"
        ))
        .fails_with("No space");
    }
    s.remount("");
    s.sh("ls -l mnt; dd if=new of=mnt/rewritten bs=64K count=16 conv=notrunc,fsync");
    s.sh("truncate -s 5000 mnt/cut; rm mnt/deleted; cp new mnt/after");
    s.remount("");
    s.sh("cmp -n 1M new mnt/rewritten; cmp new mnt/after; rm mnt/*");
    s.await_usage(empty);
    s.finish();
}

#[test]
fn a_program_that_writes_without_end_is_stopped() {
    let s = Sandbox::formatted("--size 16M");
    for options in ["", "nopoll", "threads=1"] {
        s.mount(options);
        let mut file = File::create(s.path("mnt/file")).unwrap();
        assert_no_space((0..1 << 16).try_for_each(|_| file.write_all(&[7; 1 << 16])));
        drop(file);
        s.sh("rm mnt/file; seq 1000000 >mnt/next; rm mnt/next");
        s.finish();
    }
}

#[test]
fn a_full_host_stops_the_writer_until_there_is_room() {
    let s = Sandbox::new();
    s.sh("mkdir host; mount -t tmpfs -o size=64M tmpfs host; head -c 24M /dev/zero >host/ballast
        satchel mkfs host/img --size 1G; ln -s host/img img");
    s.mount("");
    let promised: u64 = s.sh("df -B1 --output=avail mnt | tail -1").trim().parse().unwrap();
    assert!(promised <= 40 * MIB && s.figure("free_bytes") <= 40 * MIB);
    s.sh("seq 1000000 >mnt/old");
    s.try_sh("head -c 100M /dev/zero >mnt/big").fails_with("No space");
    s.sh("seq 1000000 | cmp - mnt/old; rm host/ballast; seq 1000000 >mnt/new; sync mnt/new");
    s.try_sh("head -c 100M /dev/zero >mnt/bigger").fails_with("No space");
    s.remount("");
    s.sh("rm mnt/big mnt/bigger; seq 3000000 >mnt/last");
    s.remount("");
    s.sh("seq 1000000 | cmp - mnt/old; cmp mnt/old mnt/new; seq 3000000 | cmp - mnt/last");
}

#[test]
fn deleting_gives_space_back_to_the_host_while_mounted() {
    let s = Sandbox::formatted("");
    s.mount("");
    let (size, on_host) =
        (scaled(128, 1024) * MIB, || fs::metadata(s.path("img")).unwrap().blocks() * 512);
    let before = on_host();
    // The later file keeps the image from simply being cut short.
    s.sh(&format!("head -c {size} /dev/zero >mnt/big; seq 100000 >mnt/later; sync mnt/later"));
    let full = on_host();
    assert!(full >= size);
    s.sh("rm mnt/big");
    wait_until("the host has its space back", || on_host() < before + size / 16);
    println!("the image took {before}, then {full}, then {} bytes", on_host());
    s.sh("seq 100000 | cmp - mnt/later");
    s.finish();
}

#[test]
fn a_mounted_volume_grows_but_does_not_shrink() {
    let s = Sandbox::formatted("--size 16M");
    s.mount("");
    s.try_sh("head -c 20M /dev/zero >mnt/file").fails_with("No space");
    s.sh("satchel resize mnt 0.5G; head -c 20M /dev/zero >mnt/file; mkdir mnt/dir");
    s.sh("satchel resize img '1 GB'");
    s.try_sh("satchel resize mnt 64M").is_refused(1, &["unmount it to shrink"]);
    s.try_sh("satchel resize mnt/dir 2G").is_refused(1, &["give the mount point"]);
    s.kill_daemon();
    s.mount("ro");
    assert_eq!(s.figure("size_bytes"), 1_000_000_000 / 4096 * 4096);
    s.try_sh("satchel resize mnt 2G").is_refused(1, &["Read-only"]);
    s.sh("head -c 20M /dev/zero | cmp - mnt/file");
    s.finish();
}

#[test]
fn an_image_that_has_replaced_a_mounted_one_is_not_mistaken_for_it() {
    let s = Sandbox::mounted("");
    s.sh("satchel mkfs new --size 16M; mv new img; satchel resize img 2G");
    assert_eq!(s.info("img")["size_bytes"], 2u64 << 30);
    assert_eq!(s.figure("size_bytes"), 1 << 30);
}

#[test]
fn a_job_for_a_hidden_mount_does_not_reach_the_one_on_top() {
    let s = Sandbox::mounted("");
    s.sh("satchel mkfs top --size 16M; satchel mount top mnt");
    s.try_sh("satchel resize img 2G").is_refused(1, &["in use"]);
    assert_eq!(s.figure("size_bytes"), 16 * MIB);
}

#[test]
fn an_unmounted_volume_shrinks_and_grows() {
    let s = Sandbox::formatted("--size 200M");
    s.mount("");
    s.sh(&format!("cd mnt; head -c 140M /dev/zero >filler; {POPULATE}; rm filler"));
    let expected = s.describe("mnt");
    s.unmount();
    s.try_sh("satchel resize img 2M").is_refused(1, &["do not fit", "give at least"]);
    for size in [32 * MIB, 1 << 40] {
        s.sh(&format!("satchel resize img {size}"));
        assert!(fs::metadata(s.path("img")).unwrap().len() <= size);
        s.check();
        s.mount("");
        assert_eq!((s.figure("size_bytes"), s.describe("mnt")), (size, expected.clone()));
        s.unmount();
    }
}

#[test]
fn compacting_brings_the_host_file_down_to_what_is_used() {
    let s = Sandbox::formatted("");
    s.mount("");
    let size = scaled(100, 1000);
    s.sh(&format!("head -c {size}M /dev/urandom | split -d -a 5 -b 50000 - mnt/; rm mnt/*[1-9]"));
    let expected = s.describe("mnt");
    s.unmount();
    let before = fs::metadata(s.path("img")).unwrap().len();
    s.sh("satchel compact img");
    s.check();
    s.mount("");
    let (len, used) = (fs::metadata(s.path("img")).unwrap().len(), s.figure("used_bytes"));
    println!("compacted {before} to {len} bytes, for {used} used");
    assert!(len <= used + used / 10 + MIB);
    assert_eq!(s.describe("mnt"), expected);
}
