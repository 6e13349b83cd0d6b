//! Mounts without root.

use crate::common::{OTHER_USER, Sandbox, USER};
use crate::support::await_end;

/// With the image and the mount point belonging to `USER`.
pub fn mounted_by_user(options: &str) -> Sandbox {
    let s = Sandbox::new();
    s.sh_as(USER, "rmdir mnt; mkdir mnt; satchel mkfs img --size 1G");
    s.sh_as(USER, &format!("satchel mount img mnt -o log=log,{options}"));
    s
}

#[test]
fn a_plain_user_can_write_to_their_new_image() {
    let s = mounted_by_user("");
    s.sh_as(USER, "echo hello >mnt/file; touch -d @5 mnt/file; satchel umount mnt");
    s.sh_as(USER, "satchel check img");
    let found = s.sh_as(USER, "satchel run img mnt -- stat -c '%u:%g %Y %s' mnt/file");
    assert_eq!(found, format!("{USER}:{USER} 5 6"));
    assert!(!s.is_mounted());
}

#[test]
fn another_user_opens_a_copy_with_uid_and_gid() {
    let s = mounted_by_user("");
    s.sh_as(USER, "umask 77; echo private >mnt/file; chmod 700 mnt; satchel umount mnt");
    s.sh_as(OTHER_USER, "cp img copy; mkdir other");
    s.try_sh_as(OTHER_USER, "satchel run copy other -- cat other/file").fails_with("denied");
    let found = s.sh_as(
        OTHER_USER,
        "satchel run copy other -o uid=$(id -u),gid=$(id -g) -- \
            sh -ec 'echo more >>other/file; mkdir other/new; cat other/file; stat -c %u:%g other'",
    );
    assert_eq!(found, format!("private\nmore\n{OTHER_USER}:{OTHER_USER}"));
}

#[test]
fn a_mount_is_closed_to_others_without_allow_other() {
    let s = Sandbox::mounted("");
    s.try_sh_as(USER, "ls mnt").fails_with("Permission denied");
    s.try_sh_as(USER, "satchel umount mnt").is_refused(1, &["mnt"]);
    s.remount("allow_other");
    s.sh_as(USER, "ls mnt");
    s.try_sh_as(USER, "touch mnt/file").fails_with("Permission denied");
}

#[test]
fn allow_other_for_a_plain_user_names_the_setting_that_it_needs() {
    let s = Sandbox::formatted("");
    s.sh("chmod 666 img; chmod 777 mnt; touch fuse.conf; mount --bind fuse.conf /etc/fuse.conf");
    let mount = "satchel mount img mnt -o allow_other";
    s.try_sh_as(USER, mount).is_refused(1, &["user_allow_other"]);
    s.sh("echo user_allow_other >fuse.conf");
    s.sh_as(USER, mount);
    s.sh_as(OTHER_USER, "ls mnt");
    s.finish();
}

#[test]
fn a_plain_user_clears_a_dead_mount_and_is_told_of_a_busy_one() {
    let s = mounted_by_user("");
    s.sh_as(USER, "echo kept >mnt/file");
    s.kill_daemon();
    s.sh_as(USER, "satchel mount img mnt");
    s.try_sh_as(USER, "exec 3<mnt/file; satchel umount mnt").is_refused(1, &["busy"]);
    assert_eq!(s.sh_as(USER, "cat mnt/file"), "kept");
    let daemon = s.daemon();
    s.sh_as(USER, &format!("kill {daemon}"));
    await_end(daemon);
    assert!(!s.is_mounted());
}

#[test]
fn root_can_unmount_for_a_user() {
    let s = mounted_by_user("");
    s.sh_as(USER, "echo kept >mnt/file");
    s.sh("satchel umount mnt; flock -n img true");
    assert_eq!(s.info("img")["needs_replay"], false);
}

#[test]
fn a_crashed_image_can_be_described_past_a_users_dead_mount() {
    let s = mounted_by_user("");
    s.kill_daemon();
    assert_eq!(s.info("img")["needs_replay"], true);
}

#[test]
fn a_write_protected_image_mounts_read_only_and_no_other_way() {
    for crashed in [false, true] {
        let s = mounted_by_user("");
        s.sh_as(USER, "seq 100000 >mnt/file");
        if crashed {
            s.kill_daemon();
        }
        s.sh_as(USER, "satchel umount mnt; chmod 444 img");
        assert_eq!(s.info("img")["needs_replay"], crashed);
        let before = s.fingerprint("img");
        s.try_sh_as(USER, "satchel mount img mnt").is_refused(1, &["img", "denied", "-o ro"]);
        assert!(!s.is_mounted());
        s.sh_as(USER, "satchel mount img mnt -o ro; seq 100000 | cmp - mnt/file");
        s.try_sh_as(USER, "touch mnt/new").fails_with("Read-only");
        s.sh_as(USER, "satchel umount mnt");
        assert_eq!(s.fingerprint("img"), before);
    }
}

#[test]
fn git_works_with_files_that_are_created_read_only() {
    let s = mounted_by_user("");
    s.sh_as(
        USER,
        "cd mnt
        (umask 333; seq 10000 >readonly)
        test $(stat -c %a readonly) = 444
        seq 10000 | cmp - readonly
        rm -f readonly
        git init -q origin
        for n in 1 2 3 4 5; do
            seq ${n}000 >origin/$n
            git -C origin add .
            git -C origin -c user.name=test -c user.email=test@example.org commit -qm $n
        done
        git clone -q --no-local origin copy
        git -C copy gc -q
        cd ..
        satchel umount mnt
        satchel mount img mnt
        git -C mnt/copy fsck --strict
        diff -r -x .git mnt/origin mnt/copy",
    );
    s.finish();
}
