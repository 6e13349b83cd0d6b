//! Sealed images, their forks, and throwaway layers.

use crate::common::{Sandbox, USER, scaled};
use crate::support::{MIB, POPULATE};

/// With a sealed `base` that holds `file`, and its fork `img`.
fn forked() -> Sandbox {
    let s = Sandbox::new();
    s.sh("mkdir tree; seq 9000 >tree/file; satchel pack tree base; satchel seal base; satchel fork base img");
    s
}

#[track_caller]
fn assert_refused(s: &Sandbox, script: &str, words: &str) {
    let before = s.fingerprint("img");
    let ran = s.try_sh(script);
    assert!(ran.stderr.contains(words) && ran.stderr.lines().count() == 1, "{}", ran.stderr);
    assert_eq!(s.fingerprint("img"), before);
}

#[test]
fn a_layer_is_the_same_file_system_and_then_goes_its_own_way() {
    let s = Sandbox::mounted("");
    s.sh(&format!("cd mnt; {POPULATE}"));
    let inodes = || s.sh("find mnt -printf '%p %i\\n' | sort");
    let before = (s.describe("mnt"), inodes());
    s.sh("satchel umount mnt; mv img base; satchel seal base; satchel fork base img");
    let base = s.fingerprint("base");
    s.mount("");
    assert_eq!((s.describe("mnt"), inodes()), before);
    s.sh("cd mnt; echo x | dd of=dir/big bs=1 seek=2000000 conv=notrunc status=none; cmp dir/big dir/deep/link
          mv dir moved; chmod 600 tiny; rm sparse; satchel snapshot create . own");
    let changed = s.describe("mnt");
    s.remount("");
    assert_eq!(s.describe("mnt"), changed);
    s.finish();
    s.sh("satchel compact img --compress; satchel resize img 100M; satchel map img; satchel map img moved/big");
    s.check();
    assert!(s.info("img")["image_bytes"].as_u64().unwrap() < MIB);
    assert_eq!((s.fingerprint("base"), &s.info("img")["base"]), (base, &"base".into()));
}

#[test]
fn a_fork_is_as_small_over_many_files_as_over_one() {
    let s = forked();
    s.sh("(cd tree; seq 2000 | xargs touch); satchel pack tree many; satchel seal many; satchel fork many second");
    let [small, large] = ["img", "second"].map(|it| s.info(it)["image_bytes"].as_u64().unwrap());
    assert!(large <= small + 2 * 4096, "{large} bytes against {small}");
}

#[test]
fn many_jobs_write_each_to_its_own_fork_of_a_base_that_they_can_only_read() {
    let s = forked();
    s.sh("satchel seal --undo base; satchel pack tree base --force --owner 65534:65534; satchel seal base; chmod 444 base");
    let (base, jobs) = (s.fingerprint("base"), scaled(8, 64));
    s.sh_as(
        USER,
        &format!(
            r#"mkdir jobs started; job() {{
                satchel fork base jobs/$1
                satchel run jobs/$1 mnt --private -- sh -c "echo $1 >>mnt/file; touch mnt/only-$1 started/$1
                    until [ \$(ls started | wc -l) = {jobs} ]; do sleep 0.1; done"
                satchel check --data jobs/$1
                test "$(satchel ls jobs/$1 | xargs) $(satchel cat jobs/$1 file | tail -n 2 | xargs)" = "file only-$1 9000 $1"
            }}
            for n in $(seq {jobs}); do job $n & all+=($!); done; for job in "${{all[@]}}"; do wait $job; done"#
        ),
    );
    assert_eq!(s.fingerprint("base"), base);
}

#[test]
fn a_sealed_image_refuses_writers_and_needs_no_lock() {
    let s = forked();
    let base = s.fingerprint("base");
    for command in [
        "mount base mnt",
        "rm base file",
        "compact base",
        "mkfs --force base",
        "pack tree base --force",
    ] {
        assert_refused(&s, &format!("satchel {command}"), "satchel seal --undo");
    }
    assert_refused(&s, "flock -s base satchel mount base mnt", "is sealed");
    s.sh("flock base satchel cat img file | cmp - tree/file; satchel seal base");
    assert_eq!(s.fingerprint("base"), base);
    assert_refused(&s, "satchel fork img other", "must be sealed");
    assert_refused(&s, "satchel fork base img", "exists");
}

#[test]
fn a_base_that_is_not_the_same_is_refused_with_the_cause() {
    let s = forked();
    let mount = "satchel mount img mnt";
    assert_refused(&s, &format!("mv base kept; {mount}"), "SATCHEL_BASE");
    assert_refused(
        &s,
        &format!("cp kept base; satchel seal --undo base; {mount}"),
        "no longer sealed",
    );
    s.sh("satchel seal base; satchel cat img file >/dev/null");
    assert_refused(
        &s,
        &format!("satchel seal --undo base; satchel mkdir base new; {mount}"),
        "has changed",
    );
    assert_refused(&s, &format!("satchel seal base; {mount}"), "diverged copy");
    assert_refused(&s, &format!("head -c 300000 kept >base; {mount}"), "truncated");
    assert_refused(&s, &format!("ln -sf img base; {mount}"), "cycle");
    assert_refused(&s, &format!("ln -sf /dev/zero base; {mount}"), "not an image");
    assert_refused(
        &s,
        &format!("ln -sf kept base; {mount} -o base=tree/file"),
        "not a satchel image",
    );
}

#[test]
fn a_layer_finds_a_base_that_moved_with_it_or_alone() {
    let s = forked();
    s.sh("echo own | satchel put img - own; mkdir -p there; cat base >there/base; cp --sparse=always img there; rm img
          mv base elsewhere; satchel cat there/img file | cmp - tree/file; rm there/base
          SATCHEL_BASE=elsewhere satchel check --data there/img
          satchel run there/img mnt -o base=elsewhere -- cmp mnt/file tree/file");
}

#[test]
fn layers_stack_to_the_stated_depth() {
    let s = forked();
    s.sh("mv img 1; for n in $(seq 31); do satchel mkdir $n dir$n; satchel seal $n; satchel fork $n $((n + 1)); done
          satchel run 32 mnt -- bash -ec 'cmp mnt/file tree/file; rmdir mnt/dir{1,31}'; satchel seal 32; cp 32 img");
    assert_eq!(s.sh("satchel ls 32 | wc -l; SATCHEL_BASE=base satchel check 32 | wc -l"), "30\n1");
    assert_refused(&s, "satchel fork 32 33", "at most 32");
}

#[test]
fn an_ephemeral_job_leaves_nothing_even_if_it_is_killed() {
    let s = Sandbox::mounted("");
    s.sh("echo old >mnt/file; chmod 777 mnt mnt/file; mkdir -m 777 tmp");
    s.kill_daemon();
    s.sh("umount -l mnt; chmod 444 img");
    let before = s.fingerprint("img");
    let job = "TMPDIR=$PWD/tmp satchel run img mnt --private --ephemeral --";
    assert_eq!(
        s.sh_as(
            USER,
            &format!("{job} sh -c 'echo new >>mnt/file; cat mnt/file'; {job} cat mnt/file")
        ),
        "old\nnew\nold"
    );
    s.try_sh_as(USER, &format!(r#"{job} sh -c 'seq 99999 >mnt/big; kill -9 $(satchel info mnt | sed -n "s/.*process //p") $PPID'"#));
    assert_eq!((s.sh("ls -A tmp"), s.fingerprint("img")), (String::new(), before));
    assert_refused(&s, "TMPDIR=/missing satchel run img mnt --ephemeral -- true", "set TMPDIR");
}

#[test]
fn a_base_is_not_written_over_and_only_what_a_layer_uses_of_it_counts() {
    let s = Sandbox::new();
    s.sh("mkdir tree; yes MARK | head -c 20000 >tree/base || true; satchel pack --no-compress tree base
          satchel seal base; satchel fork base img; chmod 600 img; satchel copy img copy");
    assert_eq!(s.sh("stat -c %a copy"), "600");
    for command in ["get img base base", "unpack img .", "map img --svg base"] {
        assert_refused(&s, &format!("satchel {command}"), "sealed");
    }
    s.sh("printf x | dd of=base bs=1 seek=$(grep -abom1 MARK base | cut -d: -f1) conv=notrunc status=none");
    assert!(s.sh("satchel check --data img || true").contains("in the base"));
    s.sh("satchel rm img base; SATCHEL_BASE=copy satchel check --data img");
}
