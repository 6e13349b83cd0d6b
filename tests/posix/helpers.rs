//! mount(8), fstab, mkfs(8) and fsck(8).

use crate::common::{Sandbox, USER};

const ALL: &str = "mkfs.satchel fsck.satchel mount.satchel mount.fuse.satchel";

/// With `img`, and a /sbin of its own in which satchel goes by these names and no others.
fn with_helpers(names: &str) -> Sandbox {
    let sandbox = Sandbox::formatted("--size 64M");
    sandbox.sh(&format!(
        "cp -a /sbin/. sbin
         (cd sbin; rm -f satchel {ALL})
         for name in {names}; do ln -s $PWD/bin/satchel sbin/$name; done
         mount --bind sbin /sbin"
    ));
    sandbox
}

fn flags(sandbox: &Sandbox) -> String {
    sandbox.sh("findmnt -n -o VFS-OPTIONS mnt")
}

#[test]
fn mount_finds_satchel_by_either_type_and_through_mount_fuse() {
    for (name, fs_type) in [
        ("mount.satchel", "satchel"),
        ("mount.fuse.satchel", "fuse.satchel"),
        ("satchel", "fuse.satchel"),
    ] {
        let sandbox = with_helpers(name);
        sandbox.sh(&format!("mount -nv -t {fs_type} $PWD/img mnt; echo kept > mnt/file"));
        assert_eq!(flags(&sandbox), "rw,relatime", "{name}");
        sandbox.sh(&format!("umount mnt; mount -t {fs_type} -o ro,nosuid $PWD/img mnt"));
        assert_eq!(flags(&sandbox), "ro,nosuid,relatime", "{name}");
        assert_eq!(sandbox.sh("cat mnt/file"), "kept");
        sandbox.finish();
        sandbox.sh("umount -l /sbin/");
    }
}

#[test]
fn fstab_lines_mount_and_remount() {
    let sandbox = with_helpers(ALL);
    for (options, expected) in [
        ("defaults,nofail,x-systemd.automount,commit=1", "rw,relatime"),
        ("user,noatime", "rw,nosuid,nodev,noexec,noatime"),
    ] {
        sandbox.sh(&format!(
            "echo $PWD/img $PWD/mnt satchel {options} 0 2 > fstab; mount -T fstab -a"
        ));
        assert_eq!(flags(&sandbox), expected);
        sandbox.sh("mount -T fstab -o remount,ro $PWD/mnt");
        assert_eq!(flags(&sandbox), expected.replace("rw", "ro"));
        sandbox.finish();
    }
}

#[test]
fn a_remount_keeps_the_daemon_and_tells_it_the_flags() {
    let sandbox = with_helpers(ALL);
    sandbox.sh("mount -t satchel -o allow_other img mnt; echo data > mnt/file");
    let daemon = sandbox.daemon();
    sandbox
        .try_sh("exec 3>>mnt/file; mount -o remount,ro mnt")
        .is_refused(1, &["open for writing"]);
    sandbox.sh("mount -o remount,ro mnt");
    sandbox.try_sh("touch mnt/new").fails_with("Read-only");

    let read = "touch -d @1 mnt/file; dd if=mnt/file iflag=direct bs=4k >&2; stat -c %X mnt/file";
    sandbox.sh("mount -o remount,rw,noatime mnt");
    assert_eq!(sandbox.sh(read), "1");
    sandbox.sh("mount -o remount,relatime mnt");
    assert_eq!(flags(&sandbox), "rw,relatime");
    assert_ne!(sandbox.sh(read), "1");
    assert_eq!(sandbox.daemon(), daemon);
    sandbox.finish();
}

#[test]
fn a_remount_refuses_what_it_cannot_do() {
    let sandbox = with_helpers(ALL);
    sandbox.try_sh("mount.satchel img mnt -o remount").is_refused(1, &["no satchel image"]);
    sandbox.sh("mount -t satchel -o ro,allow_other img mnt");
    sandbox.try_sh("mount -o remount,rw mnt").is_refused(1, &["started read-only", "again"]);
    sandbox.try_sh("mount -o remount,commit=1 mnt").is_refused(1, &["`commit`", "again"]);
    sandbox.try_sh_as(USER, "mount.satchel img mnt -o remount,ro,noexec").is_refused(1, &["root"]);
    assert_eq!(flags(&sandbox), "ro,relatime");
    sandbox.finish();
}

#[test]
fn a_second_mount_by_root_is_the_same_file_system() {
    let sandbox = with_helpers(ALL);
    sandbox.sh("mkdir second; mount -t satchel img mnt; mount -t satchel -o noexec img second");
    assert_eq!(sandbox.sh("echo both > second/file; cat mnt/file"), "both");
    assert_eq!(sandbox.sh("findmnt -n -o VFS-OPTIONS second; umount second"), "rw,noexec,relatime");
    assert_eq!(flags(&sandbox), "rw,relatime");
    for other in ["img mnt", "-o ro img second", "-o uid=7 img second"] {
        sandbox.try_sh(&format!("mount -t satchel {other}")).is_refused(1, &["in use"]);
    }
    sandbox.finish();
}

#[test]
fn root_never_shares_the_mount_of_a_user() {
    let sandbox = with_helpers(ALL);
    sandbox.sh("mkdir second; chmod 666 img; chmod 777 mnt; echo user_allow_other > fuse.conf");
    sandbox.sh("mount --bind fuse.conf /etc/fuse.conf");
    sandbox.sh_as(USER, "mount.satchel img mnt -o allow_other");
    sandbox.try_sh("mount -t satchel -o allow_other img second").is_refused(1, &["in use"]);
    sandbox.finish();
}

#[test]
fn the_mount_helper_can_be_fake_or_sloppy() {
    let sandbox = with_helpers(ALL);
    sandbox.sh("mount -f -t satchel img mnt");
    sandbox.try_sh("mount -t satchel -o bogus img mnt").is_refused(2, &["`bogus`"]);
    assert!(!sandbox.is_mounted());
    sandbox.sh("mount -s -t satchel -o bogus,noexec img mnt");
    assert_eq!(flags(&sandbox), "rw,noexec,relatime");
    sandbox.finish();
}

#[test]
fn mkfs_and_fsck_pass_their_arguments() {
    let sandbox = with_helpers(ALL);
    sandbox.sh("mkfs -t satchel -q -L name by-blocks 65536");
    let made = sandbox.info("by-blocks");
    assert_eq!(made["label"], "name");
    assert_eq!(made["size_bytes"], 64 << 20);
    sandbox.try_sh("mkfs -t satchel img").is_refused(1, &["--force"]);

    for flags in ["-a", "-p -f", "-n", "-y", "-C -r"] {
        assert!(sandbox.sh(&format!("fsck -t satchel {flags} $PWD/img")).contains("clean"));
    }
    assert_eq!(sandbox.try_sh("fsck.satchel missing").status, 8);
    assert_eq!(sandbox.try_sh("fsck.satchel -n -y img").status, 16);
}
