//! `satchel run --private`, and plain `run` where it must make do with that.

use crate::common::{Sandbox, USER, wait_until};
use crate::life_cycle::assert_closed;

#[test]
fn sixteen_jobs_import_from_one_environment_at_one_path() {
    let s = Sandbox::without_fusermount();
    s.sh_as(
        USER,
        "satchel run img mnt -- sh -ec '/usr/bin/python3 -m venv --without-pip mnt
            echo answer = 42 >$(echo mnt/lib/*/site-packages)/inside.py'",
    );
    // None imports until all are mounted.
    let job = |n| {
        let flag = if n % 2 == 0 { "--private" } else { "" };
        let script = format!(
            "satchel run img mnt {flag} -o ro -- sh -c '>in-{n}; until [ -e go ]; do sleep .1; done
                exec mnt/bin/python -c \"import inside; print(inside.answer)\"'"
        );
        s.spawn_as(USER, &script)
    };
    let jobs: Vec<_> = (0..16).map(job).collect();
    (0..16).for_each(|n| s.await_file(&format!("in-{n}")));
    assert!(!s.is_mounted());
    s.sh("touch go");
    for ran in jobs.into_iter().map(|job| job.finish()) {
        assert_eq!((ran.status, &*ran.stdout, &*ran.stderr), (0, "42\n", ""));
    }
    assert_closed(&s);
}

#[test]
fn the_caller_keeps_their_ids_and_gains_no_power() {
    let s = Sandbox::new();
    s.sh_as(1234, "satchel mkfs img");
    for run in ["satchel run --private", "setpriv --no-new-privs satchel run"] {
        let script = "id -u; id -g; grep CapEff /proc/self/status; rm -f mnt/file; >mnt/file";
        let seen = s.sh_as(1234, &format!("{run} img mnt -- sh -ec '{script}'"));
        assert_eq!(seen, "1234\n1234\nCapEff:\t0000000000000000");
        s.sh("satchel stat img file | grep 1234:1234");
    }
    s.sh("chmod 444 img");
    s.try_sh_as(1234, "satchel run --private img mnt -- true").is_refused(1, &["img", "denied"]);
}

#[test]
fn files_of_other_owners_can_be_used_and_keep_their_owners() {
    let s = Sandbox::mounted("");
    s.sh("cd mnt; mkdir dir; echo old | tee dir/{file,gone} >program; chown -R 70:80 .
        chmod 2775 dir; setfacl -m u:71:rw,g:81:r dir/file; setfacl -d -m g:81:rx dir
        setcap cap_net_raw=p program; chmod 666 ../img");
    s.unmount();
    let seen = s.sh_as(
        1234,
        "satchel run --private img mnt -- sh -ec 'cd mnt
            echo new >>dir/file; rm dir/gone; >dir/made
            setfacl -m u:1234:r dir/file; getfacl -cn dir/file | grep :[0-9]
            stat -c %u:%g dir/file
            getfattr -n security.capability program >/dev/null
            satchel clone dir copy'",
    );
    assert_eq!(seen, "user:1234:r--\n1234:1234");
    s.check();
    s.mount("");
    let owners = s.sh("cd mnt; stat -c %u:%g dir/file dir/made copy/file; getcap -n program");
    assert_eq!(owners, "70:80\n1234:80\n70:80\nprogram cap_net_raw=p");
    let rules = s.sh("getfacl -cnE mnt/dir/file mnt/dir/made | grep ':[0-9]'");
    assert_eq!(rules, "user:71:rw-\nuser:1234:r--\ngroup:81:r--\ngroup:81:r-x");
}

#[test]
fn of_jobs_that_race_for_one_visible_mount_point_the_losers_are_told_of_private() {
    let s = Sandbox::formatted("");
    s.sh("chmod 777 mnt");
    for user in [0, USER] {
        let job = "satchel run img mnt -o ro -- sh -c 'until [ -e go ]; do sleep .05; done'";
        let jobs: Vec<_> = (0..8).map(|_| s.spawn_as(user, job)).collect();
        let refused = || jobs.iter().filter(|job| !job.stderr().is_empty()).count();
        wait_until("seven are refused", || refused() == 7);
        assert!(s.is_mounted());
        s.sh_as(user, "satchel run --private --create own-$UID mnt -- touch mnt/file go");
        let mut ended: Vec<_> = jobs.into_iter().map(|job| job.finish()).collect();
        ended.sort_by_key(|ran| ran.status);
        ended.remove(0).succeeds();
        ended.iter().for_each(|ran| ran.is_refused(1, &["mnt: ", "already", "--private"]));
        assert_closed(&s);
        s.sh("rm go");
    }
}

#[test]
fn a_private_job_keeps_no_outside_mount_alive() {
    for (user, flag) in [(0, "--private"), (USER, "--private"), (USER, "--root --bind /usr")] {
        let s = Sandbox::new();
        s.sh("mount --make-rshared /; satchel mount --create img mnt; mkdir signs tree
            chmod 777 signs; ln -s usr/{bin,lib,lib64} tree; satchel pack tree job; chmod 666 job");
        let bind = if flag == "--private" { "" } else { "--bind ." };
        let job = s.spawn_as(
            user,
            &format!(
                "satchel run {flag} {bind} job tree -- \
                    sh -c '>signs/in; until [ -e signs/go ]; do sleep .05; done'"
            ),
        );
        s.await_file("signs/in");
        s.unmount();
        assert_closed(&s);
        s.sh("test $(findmnt -n tree | wc -l) = 0; touch signs/go");
        job.finish().succeeds();
    }
}

#[test]
fn visible_mounts_come_and_go_under_a_private_one() {
    let s = Sandbox::formatted("");
    s.sh("mount --make-rshared /; chmod 666 img; satchel mount --create visible mnt");
    let script = ">in; until [ -e go ]; do sleep .05; done; echo kept >mnt/file";
    let job = s.spawn_as(USER, &format!("satchel run --private img mnt -- sh -c '{script}'"));
    s.await_file("in");
    s.sh("satchel umount mnt; satchel mount visible mnt; touch go");
    let ran = job.finish();
    assert_eq!((ran.status, &*ran.stderr), (0, ""));
    assert_eq!(s.sh("ls mnt; satchel umount mnt; satchel cat img file"), "kept");
    assert_closed(&s);
}

#[test]
fn with_no_way_to_mount_one_line_names_what_is_missing() {
    let s = Sandbox::without_fusermount();
    let before = s.fingerprint("img");
    // The limit is this namespace's own. Without capabilities, its root is like any user.
    let confined = |flags: &str| {
        let script = format!(
            "unshare --map-root-user sh -c 'echo 0 >/proc/sys/user/max_user_namespaces
                exec setpriv --bounding-set=-all satchel run {flags} img mnt -- touch ran'"
        );
        s.try_sh_as(USER, &script)
    };
    confined("").is_refused(1, &["fusermount3", "fuse3", "sysctl user.max_user_namespaces="]);
    confined("--private").is_refused(1, &["user namespaces", "leave out --private"]);
    s.try_sh_as(USER, "satchel mount img mnt").is_refused(1, &["fuse3", "run --private"]);
    s.try_sh_as(USER, "satchel run img mnt -o allow_other -- true").is_refused(1, &["fuse3"]);
    s.sh("chmod 600 /dev/fuse");
    for flags in ["", "--private", "--root"] {
        s.try_sh_as(USER, &format!("satchel run {flags} img mnt -- touch ran"))
            .is_refused(1, &["/dev/fuse", "administrator", "satchel shell"]);
    }
    assert!(!s.path("ran").exists());
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn private_runs_nest_and_a_full_volume_is_an_ordinary_error() {
    let s = Sandbox::without_fusermount();
    s.sh_as(USER, "satchel mkfs small --size 4M");
    let nested = "satchel run img mnt -- satchel run --create small other -- sh -c";
    s.try_sh_as(USER, &format!("{nested} 'echo kept >mnt/file; cat /dev/zero >other/big'"))
        .fails_with("No space");
    s.sh_as(USER, &format!("{nested} 'rm other/big; cp mnt/file other'"));
    assert_eq!(s.sh("satchel check --data small >/dev/null; satchel cat small file"), "kept");
    assert_closed(&s);
}
