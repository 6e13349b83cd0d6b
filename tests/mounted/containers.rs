//! Images in other places than a file of their own, and mounts that someone else has made.

use crate::common::{Sandbox, wait_until};
use crate::support::await_end;

/// What a container runtime does before it starts the daemon.
const PREMOUNT: &str = "exec 7<>/dev/fuse
    mount -i -t fuse -o fd=7,rootmode=40000,user_id=0,group_id=0 runtime mnt";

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
