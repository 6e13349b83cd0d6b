//! `satchel run --root`.

use crate::common::{Sandbox, USER};
use crate::life_cycle::assert_closed;

const RUN: &str = "satchel run img mnt --root";

fn with_root_image(subordinate_ids: u32) -> Sandbox {
    let s = Sandbox::without_fusermount();
    s.grant_ids(subordinate_ids);
    s.build_root_file_system();
    s.sh_as(USER, "satchel pack --force rootfs.tar.gz img");
    s
}

#[test]
fn the_command_is_root_in_the_image_with_what_it_needs_of_the_host() {
    for (user, ids, options) in [(USER, 0, "ro"), (USER, 65536, "rw"), (0, 0, "ro"), (0, 0, "rw")] {
        let s = with_root_image(ids);
        s.sh("mkdir -m 777 data");
        s.cover("/etc/resolv.conf", "nameserver 127.0.0.9\n");
        let before = s.fingerprint("img");
        let seen = s.sh_as(
            user,
            &format!(
                r#"TMPDIR=$PWD {RUN} -o {options} --bind data:/deep/er --bind tool.deb:/etc/deb -- sh -ec '
                echo $(id -u) $(stat -c %u:%g /bin/sh) $PWD $HOME ${{TMPDIR-none}}
                echo >/dev/null; test -d /proc/self/fd -a -d /sys/kernel -a -s /etc/deb
                cat /etc/resolv.conf; echo out >/deep/er/file
                for file in /etc/resolv.conf /new /etc/new; do touch $file 2>&- && echo $file || :; done'"#
            ),
        );
        let written = if options == "rw" { "\n/new\n/etc/new" } else { "" };
        assert_eq!(seen, format!("0 0:0 / /root none\nnameserver 127.0.0.9{written}"));
        assert_eq!(s.sh("stat -c %u data/file"), user.to_string());
        if options == "ro" {
            assert_eq!(s.fingerprint("img"), before);
        } else {
            s.sh("satchel stat img /etc/new | grep ' 0:0'");
        }
        assert_closed(&s);
    }
}

#[test]
fn with_subordinate_ids_dpkg_keeps_owners_and_setgid_works() {
    let s = with_root_image(65536);
    s.sh_as(USER, &format!("PATH=$PWD/bin:/usr/bin; {RUN} --bind . -- dpkg -i tool.deb"));
    let as_another = "setpriv --reuid 9 --regid 9 --clear-groups";
    let script = "tool -g; >/var/spool/tool/own; touch /etc/passwd 2>&- || echo denied";
    let seen = s.sh_as(USER, &format!("{RUN} -- {as_another} sh -ec '{script}'"));
    assert_eq!(seen, "8\ndenied");
    let unpacked = s.sh(
        "satchel unpack img out; cd out; stat -c '%u:%g %a' usr/bin/tool var/spool/tool{,/own}",
    );
    assert!(unpacked.starts_with("0:8 2755\n9:13 755\n9:9 "), "{unpacked}");
    s.check();
}

#[test]
fn ids_beyond_the_granted_ones_are_kept_but_cannot_be_given() {
    for (ids, shown) in [(0, "0:0"), (65536, "65534:65534")] {
        let s = with_root_image(ids);
        s.sh("satchel run img mnt -- sh -c 'echo old >mnt/far; chown 70000:70001 mnt/far'");
        let script = "echo new >>/far; stat -c %u:%g /far; cat /far";
        assert_eq!(
            s.sh_as(USER, &format!("{RUN} -- sh -ec '{script}'")),
            format!("{shown}\nold\nnew")
        );
        s.try_sh_as(USER, &format!("{RUN} -- chown 70002 /far")).fails_with("Invalid argument");
        s.sh("satchel stat img far | grep 70000:70001");
    }
}

#[test]
fn refused_subordinate_ids_are_reported_and_done_without() {
    let s = with_root_image(65536);
    let ran = s.try_sh_as(USER, &format!("setpriv --no-new-privs {RUN} -- id -u"));
    ran.is_refused(0, &["without subordinate ids", "newuidmap"]);
    assert_eq!(ran.stdout, "0\n");
}

#[test]
fn a_bind_never_makes_anything_on_the_host() {
    let s = with_root_image(0);
    s.sh("mkdir -m 777 outside data 'a:b'; touch data/file
        satchel run img mnt -- sh -c 'ln -s $PWD/outside mnt/absolute; ln -s ../outside mnt/up
            ln -s loop mnt/loop'");
    let binds = "--bind data:/absolute/one --bind data:/up/two --bind a:b --bind a:b:/../three";
    s.sh_as(USER, &format!("{RUN} {binds} -- ls /absolute/one/file /up/two/file /three $PWD/a:b"));
    for (binds, status, cause) in [
        ("--bind outside:/x --bind data:/x/new", 1, "directory of the host"),
        ("--bind data:/loop", 1, "symbolic links"),
        ("--bind data:/etc/passwd", 1, "only one"),
        ("--bind data:/", 1, "root"),
        ("--bind mnt", 1, "cover"),
        ("--bind gone:/x", 1, "gone: No such file"),
    ] {
        s.try_sh_as(USER, &format!("{RUN} {binds} -- id")).is_refused(status, &[cause]);
    }
    for usage in
        ["--root --bind data:/x:ro", "--root --bind data:x", "--root --bind :/x", "--bind data"]
    {
        assert_eq!(s.try_sh_as(USER, &format!("satchel run img mnt {usage} -- id")).status, 2);
    }
    s.try_sh_as(USER, &format!("{RUN} -- missing")).is_refused(127, &["missing"]);
    assert_eq!(s.sh("ls -A outside mnt"), "mnt:\n\noutside:");
    assert_closed(&s);
}
