//! Each mistake gets one line with the cause and the remedy, and leaves the image untouched.

use std::fs;

use crate::common::{Sandbox, USER};

#[track_caller]
fn assert_image_is_refused(s: &Sandbox, words: &[&str]) {
    let before = s.fingerprint("img");
    for command in [
        "mount img mnt",
        "mount img mnt -f",
        "mount img mnt -o ro",
        "mount img mnt --create",
        "run img mnt -- touch ran",
        "info img",
        "resize img 2G",
        "compact img",
        "snapshot create img name",
        "snapshot list img",
    ] {
        s.try_sh(&format!("satchel {command}")).is_refused(1, &[&["img: "], words].concat());
    }
    assert!(!s.is_mounted() && !s.path("ran").exists());
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_foreign_file() {
    let s = Sandbox::new();
    s.sh("seq 500000 >img");
    assert_image_is_refused(&s, &["not a satchel image", "satchel mkfs"]);
}

#[test]
fn an_empty_file() {
    let s = Sandbox::new();
    s.sh("touch img");
    assert_image_is_refused(&s, &["empty", "satchel mkfs"]);
}

#[test]
fn a_truncated_image() {
    let s = Sandbox::formatted("--size 16M");
    s.sh("satchel run img mnt -- sh -c 'seq 500000 >mnt/file'");
    for len in ["-4096", "1M", "600"] {
        s.sh(&format!("truncate -s {len} img"));
        assert_image_is_refused(&s, &["truncated", "copy it again"]);
    }
}

#[test]
fn an_image_of_a_newer_format() {
    let s = Sandbox::formatted("--size 16M");
    let mut image = fs::read(s.path("img")).unwrap();
    for superblock in image.chunks_mut(4096).take(2) {
        superblock[8] = 3;
        let sum = crc_fast::checksum(crc_fast::CrcAlgorithm::Crc32Iscsi, &superblock[..508]);
        superblock[508..512].copy_from_slice(&(sum as u32).to_le_bytes());
    }
    fs::write(s.path("img"), image).unwrap();
    assert_image_is_refused(&s, &["version 3", "use a newer satchel"]);
}

#[test]
fn a_path_that_is_no_image() {
    let s = Sandbox::new();
    s.sh("mkfifo fifo");
    s.try_sh("satchel mount img mnt").is_refused(1, &["img: No such file", "satchel mkfs"]);
    s.try_sh("satchel mount $'a\\nb' mnt").is_refused(1, &[r"a\nb: No such file"]);
    for path in ["fifo", "bin", "/dev/null"] {
        s.try_sh(&format!("satchel mount {path} mnt")).is_refused(1, &[path, "not a regular file"]);
    }
    s.try_sh("satchel info fifo").is_refused(1, &["fifo", "not a regular file"]);
    assert!(!s.path("img").exists());
}

#[test]
fn a_path_that_is_no_mount_point() {
    let s = Sandbox::formatted("--size 16M");
    let before = s.fingerprint("img");
    for path in ["gone", "gone/deeper"] {
        s.try_sh(&format!("satchel mount img {path}")).is_refused(1, &[path, "not exist", "mkdir"]);
    }
    s.try_sh("satchel mount img img").is_refused(1, &["not a directory"]);
    s.try_sh("satchel mount --create new img/below").is_refused(1, &["img/below", "directory"]);
    assert!(!s.path("new").exists());
    s.try_sh("satchel umount mnt").is_refused(1, &["mnt: no satchel image is mounted"]);
    for command in ["info mnt", "resize mnt 1G", "snapshot create mnt a", "snapshot list mnt"] {
        s.try_sh(&format!("satchel {command}")).is_refused(1, &["mnt: ", "not in a mounted"]);
    }
    s.sh("mount -t tmpfs tmpfs mnt");
    s.try_sh("satchel umount mnt").is_refused(1, &["no satchel image is mounted"]);
    assert!(s.is_mounted());
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_machine_without_the_fuse_device() {
    let s = Sandbox::formatted("--size 16M");
    let before = s.fingerprint("img");
    s.try_sh("unshare -m sh -c 'mount -t tmpfs tmpfs /dev; satchel mount img mnt'")
        .is_refused(1, &["/dev/fuse", "modprobe fuse"]);
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_user_without_fusermount_or_the_right_to_the_device() {
    let s = Sandbox::new();
    s.sh_as(USER, "satchel mkfs img --size 16M; mkdir own");
    let before = s.fingerprint("img");
    s.try_sh_as(USER, "PATH=$PWD/bin; satchel mount img own")
        .is_refused(1, &["fusermount3", "install the package fuse3"]);
    s.try_sh_as(USER, "satchel mount img mnt").is_refused(1, &["mnt", "no write access"]);
    // The node is this test's own, since the first script that ran as a user.
    s.sh("chmod 600 /dev/fuse");
    s.try_sh_as(USER, "satchel mount img own").is_refused(1, &["/dev/fuse", "666"]);
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn bad_options() {
    let s = Sandbox::formatted("--size 16M");
    let before = s.fingerprint("img");
    for option in
        ["bogus", "bogus=1", "commit=-1", "commit=nan", "threads=0", "cache=x", "uid=me", "log="]
    {
        s.try_sh(&format!("satchel mount img mnt -o rw,{option}")).is_refused(2, &[option]);
    }
    s.try_sh("satchel mount img mnt -o log=gone/log").is_refused(1, &["gone/log"]);
    s.try_sh("satchel mount --create new mnt -o offset=1M").is_refused(2, &["--create", "offset"]);
    for usage in ["", "mount img", "run img mnt", "resize img huge", "resize img 1K", "snapshot"] {
        assert_eq!(s.try_sh(&format!("satchel {usage}")).status, 2, "{usage}");
    }
    assert!(!s.is_mounted() && !s.path("new").exists());
    assert_eq!(s.fingerprint("img"), before);
}
