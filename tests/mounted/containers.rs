//! Images in other places than a file of their own, and mounts that someone else has made.

use std::fs::File;

use crate::common::{Sandbox, wait_until};
use crate::support::{POPULATE, await_end};

/// What a container runtime does before it starts the daemon.
const PREMOUNT: &str = "exec 7<>/dev/fuse
    mount -i -t fuse -o fd=7,rootmode=40000,user_id=0,group_id=0 runtime mnt";

/// Makes `disk` a link to a loop device over `backing`, which goes with its last user.
fn attach_loop_device(s: &Sandbox) -> File {
    s.sh("truncate -s 64M backing; ln -s $(losetup --find --show backing) disk");
    let device = File::open(s.path("disk")).unwrap();
    s.sh("losetup --detach $(readlink disk)");
    device
}

#[test]
fn a_block_device_holds_an_image() {
    let s = Sandbox::new();
    let _device = attach_loop_device(&s);
    s.try_sh("satchel mkfs disk --size 1G").is_refused(1, &["holds only"]);
    s.sh(&format!("satchel mkfs disk; satchel mount disk mnt; cd mnt; {POPULATE}"));
    assert_eq!(s.figure("size_bytes"), 64 << 20);
    let expected = s.describe("mnt");
    s.try_sh("satchel mount disk bin").is_refused(1, &["in use by process"]);
    s.try_sh("satchel resize mnt 128M").is_refused(1, &["holds only"]);
    s.sh("truncate -s 128M backing; losetup --set-capacity $(readlink disk)");
    s.sh("satchel resize mnt 128M; head -c 80M /dev/zero >mnt/filler");
    s.sh(&format!("kill -9 {}; satchel mount disk mnt", s.figure("pid")));
    s.sh("head -c 80M /dev/zero | cmp - mnt/filler; satchel umount mnt; satchel check --data disk");
    s.try_sh("satchel mkfs disk").is_refused(1, &["--force"]);
    s.sh("satchel mount disk mnt -o ro");
    let of_big = |tree: &str| tree.lines().filter(|line| line.contains("big")).collect::<String>();
    assert_eq!(of_big(&s.describe("mnt")), of_big(&expected));
}

#[test]
fn a_block_device_that_the_kernel_uses_is_not_written() {
    let s = Sandbox::new();
    let _device = attach_loop_device(&s);
    s.sh("mke2fs -q disk; mount disk mnt; echo kept >mnt/file");
    s.try_sh("satchel mkfs --force disk").is_refused(1, &["disk: ", "in use"]);
    s.sh("umount mnt; e2fsck -fn disk");
}

#[test]
fn a_connection_that_is_mounted_already_is_served() {
    let s = Sandbox::formatted("");
    s.sh(&format!("{PREMOUNT}; satchel mount img /dev/fd/7; echo kept >mnt/file"));
    let daemon = s.daemon();
    s.sh("umount mnt");
    await_end(daemon);
    // The image may come as a descriptor too, and have no name.
    let daemon =
        s.spawn(&format!("{PREMOUNT}; exec 8<img; rm img; satchel mount -f -o ro /dev/fd/{{8,7}}"));
    wait_until("it is mounted", || s.is_mounted());
    assert_eq!(s.sh("cat mnt/file; umount mnt"), "kept");
    daemon.finish().succeeds();
}

#[test]
fn run_ends_its_daemon_on_a_connection_that_is_not_its_own() {
    let s = Sandbox::formatted("");
    s.sh(&format!("{PREMOUNT}; satchel run img /dev/fd/7 -- mkdir mnt/dir; flock -n img true"));
    assert_eq!(s.info("img")["used_inodes"], 2);
}

#[test]
fn a_descriptor_that_is_no_mounted_connection_is_refused() {
    let s = Sandbox::formatted("--size 16M");
    let before = s.fingerprint("img");
    for redirection in ["7<&-", "7<img", "7<>/dev/null", "7<>/dev/fuse"] {
        s.try_sh(&format!("satchel mount img /dev/fd/7 {redirection}"))
            .is_refused(1, &["/dev/fd/7: ", "mounted"]);
    }
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn an_image_at_the_end_of_a_file_grows_and_shrinks_there() {
    let s = Sandbox::formatted("--size 64M");
    s.sh("seq 1000 >head; cat head img >bundle");
    let run = "satchel run bundle mnt -o offset=$(stat -c %s head) -- sh -c";
    for script in [
        "head -c 20M /dev/urandom >mnt/big",
        "rm mnt/big",
        "seq 2000000 | split -l 2000 - mnt/part",
        "rm mnt/part*[acegikmoqsuwy]; sync mnt; rm mnt/part*",
        "echo kept >mnt/file",
    ] {
        s.sh(&format!("{run} '{script}'"));
    }
    s.sh("cmp -n $(stat -c %s head) head bundle; tail -c +$(($(wc -c <head) + 1)) bundle >img");
    s.check();
    assert_eq!(s.sh("satchel run img mnt -- cat mnt/file"), "kept");
    s.try_sh("satchel mount bundle mnt -o offset=5").is_refused(1, &["not a satchel image"]);
}

#[test]
fn what_follows_an_embedded_image_is_never_overwritten() {
    let s = Sandbox::formatted("--size 16M");
    s.sh("seq 1000 >tail; head -c 4096 /dev/urandom >head; cat head img tail >bundle");
    s.try_sh("satchel mount bundle mnt -o offset=4096").is_refused(1, &["other data follows"]);
    s.sh("satchel run bundle mnt -o offset=4096,ro -- ls mnt");
    s.sh("satchel mkfs --force img --size 16M --preallocate; cat head img tail >bundle");
    s.sh("satchel mount bundle mnt -o offset=4096");
    s.try_sh("satchel resize mnt 32M").is_refused(1, &["holds only"]);
    s.try_sh("head -c 32M /dev/zero >mnt/file").fails_with("No space");
    s.sh("rm mnt/file; satchel umount mnt");
    s.sh("cmp -n 4096 head bundle; tail -c $(wc -c <tail) bundle | cmp - tail");
}
