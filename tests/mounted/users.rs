//! Mounts without root.

use crate::common::{Sandbox, USER};

#[test]
fn a_plain_user_can_write_to_their_new_image() {
    let s = Sandbox::new();
    s.sh_as(USER, "mkdir own; satchel mkfs img; satchel mount img own; echo hello >own/file");
    s.sh_as(USER, "satchel umount own");
    s.mount("");
    assert_eq!(s.sh("stat -c %u:%g mnt/file; cat mnt/file"), format!("{USER}:{USER}\nhello"));
    s.kill_daemon();
    s.mount("");
    s.finish();
}
