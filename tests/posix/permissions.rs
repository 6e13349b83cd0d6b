//! Several users: ACLs, special directories, and the loss of privileges.

use crate::common::{OTHER_USER, USER};
use crate::{in_both_cache_modes, python};

#[test]
fn a_default_acl_is_inherited_and_overrides_the_umask() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh(&format!(
            "umask 077; mkdir -m 755 mnt/d; setfacl -d -m u:{USER}:rwx,g::r-x,o::- mnt/d
             mkdir mnt/d/sub; touch mnt/d/sub/file mnt/plain"
        ));
        sandbox.remount(options);
        let acl = |path: &str| sandbox.sh(&format!("getfacl -cnE {path} | xargs"));
        assert_eq!(
            acl("mnt/d/sub/file"),
            "user::rw- user:65534:rwx group::r-x mask::rw- other::---"
        );
        assert_eq!(acl("-d mnt/d/sub"), acl("-d mnt/d"));
        assert_eq!(sandbox.sh("stat -c %a mnt/d/sub mnt/d/sub/file mnt/plain"), "770\n660\n600");
        sandbox.sh_as(USER, "echo allowed > mnt/d/sub/file");
        sandbox.try_sh_as(OTHER_USER, "cat mnt/d/sub/file").fails_with("Permission denied");

        sandbox.sh("chmod g-w mnt/d/sub/file");
        assert!(acl("mnt/d/sub/file").contains("mask::r--"));
        sandbox.try_sh_as(USER, "echo masked > mnt/d/sub/file").fails_with("Permission denied");
    });
}

#[test]
fn sticky_and_setgid_directories_work() {
    in_both_cache_modes(|sandbox, _| {
        sandbox.sh("mkdir mnt/d; chgrp 77 mnt/d; chmod 3777 mnt/d");
        sandbox.sh_as(USER, "umask 022; mkdir mnt/d/sub; touch mnt/d/file");
        assert_eq!(sandbox.sh("stat -c '%a %g' mnt/d/sub mnt/d/file"), "2755 77\n644 77");
        sandbox.try_sh_as(OTHER_USER, "rm -f mnt/d/file").fails_with("not permitted");
        sandbox.sh_as(USER, "rm mnt/d/file");
    });
}

/// Each changes the data of the file that is open as `fd`.
const CHANGES: [&str; 4] = [
    "os.write(fd, b'x')",
    "os.ftruncate(fd, 1)",
    "os.posix_fallocate(fd, 0, 9000)",
    "os.copy_file_range(os.open('mnt/source', os.O_RDONLY), fd, 3)",
];

#[test]
fn changing_data_costs_capabilities_and_unless_by_root_setuid_and_setgid() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh("echo source > mnt/source");
        let cases = [(USER, "6777", "777"), (USER, "2766", "766"), (0, "6777", "6777")];
        for (user, before, after) in cases {
            sandbox.sh(&format!(
                "for f in mnt/f{{0..3}}; do echo old > $f; chmod {before} $f; setcap cap_net_raw=p $f; done"
            ));
            let program = CHANGES.iter().enumerate().map(|(index, change)| {
                format!("fd = os.open('mnt/f{index}', os.O_WRONLY); {change}\n")
            });
            sandbox.sh_as(user, &python(&program.collect::<String>()));
            let look = "stat -c %a mnt/f? | sort -u; getcap mnt/f?";
            assert_eq!(sandbox.sh(look), after, "{before} by {user}");
            sandbox.remount(options);
            assert_eq!(sandbox.sh(look), after, "{before} by {user}, in the image");
        }
    });
}

#[test]
fn chown_costs_privileges_but_a_stranger_cannot_use_it_for_that() {
    in_both_cache_modes(|sandbox, options| {
        let keep_owner = python("os.chown('mnt/file', -1, -1)");
        sandbox.sh("touch mnt/file; chmod 6755 mnt/file");
        let attempt = sandbox.try_sh_as(USER, &keep_owner);
        if options.contains("writeback") {
            attempt.fails_with("not permitted");
        }
        assert_eq!(sandbox.sh("stat -c %a mnt/file"), "6755");
        sandbox.sh(&keep_owner);
        assert_eq!(sandbox.sh("stat -c %a mnt/file"), "755");
        sandbox.sh("chmod 6755 mnt/file; setcap cap_net_raw=p mnt/file; chown 1 mnt/file");
        assert_eq!(sandbox.sh("stat -c %a mnt/file; getcap mnt/file"), "755");
    });
}

#[test]
fn an_acl_from_outside_the_group_costs_setgid() {
    in_both_cache_modes(|sandbox, _| {
        sandbox.sh(&format!(
            "cd mnt; touch in out; chown {USER}:{USER} in; chown {USER}:77 out; chmod 2755 *"
        ));
        sandbox.sh_as(USER, "setfacl -m u:1:r mnt/in mnt/out");
        assert_eq!(sandbox.sh("stat -c %a mnt/in mnt/out"), "2755\n755");
    });
}
