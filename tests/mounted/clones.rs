//! Copies that share their data: `cp` and `satchel clone`.

use crate::common::{OTHER_USER, Sandbox, USER, scaled};
use crate::support::{MIB, POPULATE};
use crate::users::mounted_by_user;

#[test]
fn cp_shares_data_until_either_file_changes() {
    let s = Sandbox::formatted("");
    s.mount("");
    let size = scaled(32, 1024) * MIB;
    s.sh(&format!("head -c {size} /dev/urandom | tee original >mnt/a"));
    let before = s.figure("used_bytes");
    s.sh("cp mnt/a mnt/b; cp mnt/a mnt/c");
    let added = s.figure("used_bytes") - before;
    println!("two copies of {size} bytes took {added}");
    assert!(added < MIB && s.figure("shared_bytes") >= size);
    s.sh("for file in a b; do echo $file | dd of=mnt/$file bs=1 seek=5000 conv=notrunc; done");
    s.remount("");
    s.sh("cmp original mnt/c; cmp -i 5002 original mnt/a; cmp -n 5000 original mnt/b");
    assert_eq!(s.try_sh("cmp -l mnt/a mnt/b").stdout.lines().count(), 1);
}

#[test]
fn a_clone_keeps_everything_shares_its_data_and_returns_its_space() {
    let s = Sandbox::mounted("");
    s.sh(&format!("mkdir mnt/tree; cd mnt/tree; {POPULATE}"));
    let (expected, before) = (s.describe("mnt/tree"), s.usage());
    s.sh("satchel clone mnt/tree mnt/copy");
    assert_eq!(s.describe("mnt/copy"), expected);
    assert!(s.figure("used_bytes") < before[0] + MIB);
    s.sh("cd mnt; test copy/dir/big -ef copy/dir/deep/link; test ! copy/dir/big -ef tree/dir/big");
    s.kill_daemon();
    s.mount("");
    assert_eq!(s.describe("mnt/copy"), expected);
    s.sh("cd mnt; satchel clone tree/dir/symlink link; satchel clone tree/tiny tiny");
    assert_eq!(s.sh("readlink mnt/link; cat mnt/tiny"), "../tiny\ntiny");
    s.sh("echo changed >mnt/copy/dir/big; rm -r mnt/copy mnt/link mnt/tiny");
    assert_eq!(s.describe("mnt/tree"), expected);
    s.await_usage(before);
    s.finish();
}

#[test]
fn many_files_are_cloned_and_snapshotted_and_their_space_returns() {
    let s = Sandbox::formatted("");
    s.mount("");
    let dirs = scaled(3, 100);
    s.sh(&format!(
        "for n in $(seq {dirs}); do
            mkdir -p mnt/tree/$n; head -c 1000K /dev/urandom | split -a 3 -b 1K - mnt/tree/$n/
        done"
    ));
    let before = s.usage();
    s.sh("satchel snapshot create mnt s; satchel clone mnt/tree mnt/copy");
    s.sh("diff -r mnt/copy mnt/.snapshots/s/tree; rm -r mnt/copy; satchel snapshot delete mnt s");
    s.await_usage(before);
    s.finish();
}

#[test]
fn a_clone_never_copies_what_another_mount_covers() {
    let s = Sandbox::mounted("allow_other");
    s.sh("cd mnt; mkdir -p tree/keys plain; mkdir -m 777 open; echo secret | tee tree/keys/key plain/file");
    let as_user = format!("setpriv --reuid {USER} --regid {USER} --clear-groups");
    for cover in ["-t tmpfs none mnt/tree/keys", "--bind /dev/null mnt/tree/keys/key"] {
        for who in ["", &as_user] {
            // Only the caller's namespace has the cover.
            s.try_sh(&format!(
                "unshare -m sh -c 'mount {cover}; {who} satchel clone mnt/plain mnt/open/y &&
                rm -r mnt/open/y && {who} satchel clone mnt/tree mnt/open/x'"
            ))
            .is_refused(1, &["open/x", "another mount covers"]);
        }
    }
    assert_eq!(s.sh("ls mnt/open"), "");
}

#[test]
fn a_stranger_changes_nothing_through_the_control_xattrs() {
    let s = Sandbox::mounted("allow_other,writeback");
    s.sh(r#"echo secret >mnt/file; chmod 600 mnt/file
        setfattr -n system.satchel.job.own -v '{"Grow":{"size":2147483648}}' mnt"#);
    let times = || s.sh("stat -c %z mnt mnt/file");
    let before = times();
    let post =
        |on| format!(r#"setfattr -n system.satchel.job.own -v '{{"Grow":{{"size":1}}}}' {on}"#);
    s.try_sh_as(USER, &post("mnt/file")).fails_with("not supported");
    s.sh_as(USER, &post("$(yes mnt | head -3000)"));
    s.sh("getfattr -n system.satchel.job.own mnt");
    assert_eq!(s.figure("size_bytes"), 2 << 30);
    s.remount("");
    assert_eq!(times(), before);
}

#[test]
fn a_clone_is_seen_at_once_despite_the_kernels_caches() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/a; ls mnt; ls mnt; stat mnt; test ! -e mnt/b; satchel clone mnt/a mnt/b");
    assert_eq!(s.sh("test -d mnt/b; ls mnt; stat -c %h mnt"), "a\nb\n4");
}

#[test]
fn a_clone_gives_nobody_more_than_cp_would() {
    let s = Sandbox::mounted("allow_other");
    s.sh("cd mnt; mkdir -m 777 open; mkdir -m 700 closed; mkdir public mixed devices
        echo secret | tee closed/file mixed/secret public/setuid; chmod 600 mixed/secret
        chmod 4755 public/setuid; mknod devices/null c 1 3");
    let before = s.usage();
    for arguments in ["closed open/x", "closed/file open/x", "mixed open/x", "public x"] {
        s.try_sh_as(USER, &format!("cd mnt; satchel clone {arguments}")).is_refused(1, &["denied"]);
    }
    s.try_sh_as(USER, "satchel clone mnt/devices mnt/open/x").is_refused(1, &["only root"]);
    s.await_usage(before);
    s.sh_as(USER, "satchel clone mnt/public mnt/open/x");
    assert_eq!(s.sh("stat -c '%u:%g %a' mnt/open/x/setuid"), format!("{USER}:{USER} 755"));
    s.sh(&format!("setfacl -m u:{OTHER_USER}:r mnt/mixed/secret"));
    assert_eq!(
        s.sh_as(OTHER_USER, "satchel clone mnt/mixed mnt/open/y; cat mnt/open/y/*"),
        "secret"
    );
    s.finish();
}

#[test]
fn a_plain_user_clones_and_snapshots_in_their_own_mount() {
    let s = mounted_by_user("");
    let found = s.sh_as(
        USER,
        "mkdir mnt/a; echo kept >mnt/a/file; satchel clone mnt/a mnt/b
        satchel snapshot create mnt s; rm -r mnt/*; cat mnt/.snapshots/s/b/file
        satchel snapshot delete mnt s; satchel resize mnt 2G; satchel umount mnt",
    );
    assert_eq!(found, "kept");
    s.check();
}

#[test]
fn a_bad_clone_changes_nothing() {
    let s = Sandbox::mounted("");
    s.sh("mkdir -p mnt/dir/sub other; touch mnt/file; satchel mount --create other.img other");
    s.sh("satchel snapshot create mnt s");
    let before = (s.describe("mnt"), s.usage());
    for (arguments, cause) in [
        ("mnt/gone mnt/x", "mnt/gone: No such file"),
        ("mnt/dir mnt/gone/x", "No such file"),
        ("mnt/dir mnt/file/x", "Not a directory"),
        ("mnt/dir mnt/file", "exists already"),
        ("mnt/dir mnt/dir/..", "exists already"),
        ("mnt/dir mnt/.snapshots", "exists already"),
        ("mnt/dir mnt/.snapshots/s/x", "Read-only"),
        ("mnt/dir mnt/$(printf %0256d)", "too long"),
        ("mnt/dir mnt/dir/sub/x", "into itself"),
        ("mnt mnt/x", "into itself"),
        ("mnt/dir other/x", "within one mount"),
        ("mnt/dir x", "within one mount"),
        ("img mnt/x", "not in a mounted satchel image"),
    ] {
        s.try_sh(&format!("satchel clone {arguments}")).is_refused(1, &[cause]);
    }
    assert_eq!((s.describe("mnt"), s.usage()), before);
    assert_eq!(s.sh("ls other"), "");
}

#[test]
fn running_out_of_space_halfway_changes_nothing() {
    let s = Sandbox::formatted("--size 2M");
    s.mount("");
    let files = s.figure("free_inodes") * 2 / 3;
    s.sh(&format!("mkdir mnt/dir; cd mnt/dir; seq {files} | xargs touch"));
    let before = s.usage();
    for command in ["clone mnt/dir mnt/copy", "snapshot create mnt s"] {
        s.try_sh(&format!("satchel {command}")).is_refused(1, &["space"]);
        s.await_usage(before);
    }
    assert_eq!(s.sh("ls mnt; satchel snapshot list mnt"), "dir");
    s.finish();
}
