//! The recipes of docs/guide.md and contrib/examples, as a plain user runs them.

use crate::common::{Sandbox, USER};

const GUIDE: &str = include_str!("../../docs/guide.md");

/// With the system's own Python, a pip that finds its packages in `wheels`, and no server but the
/// one that `settings` may name.
const ENVIRONMENT: &str = "export PATH=$PWD/bin:/usr/bin:/bin TMPDIR=$PWD/scratch
    export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_FIND_LINKS=$PWD/wheels
    unset ${!AWS_@} ${!RCLONE_@} ${!XDG_@} {http,https,all,no}_proxy {HTTP,HTTPS,ALL,NO}_PROXY
    if [ -e settings ]; then . ./settings; fi
    mkdir -p scratch";

const RCLONE: &str = concat!(env!("CARGO_TARGET_TMPDIR"), "/../test-tools/bin/rclone");

const PYTHON_PROJECT: &str = r"
    mkdir -p wheels/numpy-1.dist-info; cd wheels
    echo 'answer = 42' >numpy.py
    printf 'Metadata-Version: 2.1\nName: numpy\nVersion: 1\n' >numpy-1.dist-info/METADATA
    printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\n' >numpy-1.dist-info/WHEEL
    touch numpy-1.dist-info/RECORD
    python3 -m zipfile -c numpy-1-py3-none-any.whl numpy*; cd ..
    echo 'import numpy; print(numpy.answer, file=open(`trained`, `a`))' | tr '`' '\042' >train.py";

/// A job fails if it sees the result of another.
const SHARED_ENVIRONMENT: &str = r#"
    satchel run env.img env --private --create -- python3 -m venv --without-pip ~/env
    echo 'import sys; print(sys.argv[1], file=open(sys.prefix + "/result", "x"))' >train.py"#;

const CONTAINER: &str = "
    zcat rootfs.tar.gz >layer.tar; umoci init --layout oci; umoci new --image oci:app
    umoci raw add-layer --image oci:app layer.tar; tar -C oci -cf app.tar .";

/// Serves `served` on a free port, for as long as the sandbox lasts.
const BUCKET: &str = r#"
    mkdir -p served/bucket; touch server.log
    rclone serve s3 --addr 127.0.0.1:0 --auth-key made-up,SECRET served 2>>server.log &
    until url=$(grep -om1 'http://127.0.0.1:[0-9]*' server.log); do kill -0 $!; sleep 0.1; done
    echo export AWS_ENDPOINT_URL=$url RCLONE_CONFIG_STORE_{TYPE=s3,PROVIDER=Rclone,ENDPOINT=$url} \
        {AWS,RCLONE_CONFIG_STORE}_{ACCESS_KEY_ID=made-up,SECRET_ACCESS_KEY=SECRET} >settings"#;

const DATASET: &str = r#"
    mkdir -p dataset shared; echo sample >dataset/one
    printf '#!/bin/sh\ncat "$1"/one >>seen' >job; chmod +x job"#;

const LONG_JOB: &str = r#"
    printf '#!/bin/sh\necho saved >"$2"/checkpoint' >simulate; chmod +x simulate"#;

/// For each heading: what the reader has beforehand, and a script that checks what they have afterwards.
const RECIPES: [(&str, &str, &str); 10] = [
    (
        "A Python environment under an inode quota",
        PYTHON_PROJECT,
        r#"test "$(echo $(cat trained))" = '42 42 42 42 42'; rmdir env"#,
    ),
    (
        "A job array on one environment",
        SHARED_ENVIRONMENT,
        r#"test "$(for it in job-{1..4} best; do satchel cat $it.img result; done | xargs)" = '1 2 3 4 1'"#,
    ),
    ("A job that saves its work when time is up", LONG_JOB, "satchel cat results.img checkpoint"),
    (
        "Backups",
        "mkdir work backup; satchel mkfs work.img; echo kept | satchel put work.img - notes.txt",
        "satchel cat backup/work.img notes.txt | grep kept",
    ),
    (
        "A root file system",
        "",
        "tar -tvf again.tar --numeric-owner | grep '^-rwxr-sr-x 0/8 .*usr/bin/tool$'",
    ),
    ("A container image", CONTAINER, "grep -x usr listing"),
    ("Many read-only nodes on one shared image", DATASET, "grep sample seen"),
    ("Many machines on one bucket", DATASET, "grep sample seen; satchel stat mine.img checked"),
    (
        "Moving over from an ext4 image",
        "mkdir -p files/dir; echo old >files/dir/file; /sbin/mke2fs -qt ext4 -d files old.ext4 8M",
        "satchel run new.img old -- sh -ec 'touch old/new; echo more >>old/dir/file; grep old old/dir/file'",
    ),
    ("Without FUSE", "mkdir build; echo made >build/file", "diff -r build restored"),
];

/// The shell blocks under each heading that has any.
fn recipes() -> Vec<(&'static str, String)> {
    let sections = GUIDE.split("\n## ").filter_map(|section| section.split_once('\n'));
    let blocks = |text: &'static str| {
        text.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect()
    };
    let scripts = sections.map(|(heading, text)| (heading, blocks(text)));
    scripts.filter(|(_, script): &(_, String)| !script.is_empty()).collect()
}

#[test]
fn every_recipe_of_the_guide_works() {
    let headings: Vec<_> = recipes().into_iter().map(|(heading, _)| heading).collect();
    assert_eq!(headings, RECIPES.map(|(heading, _, _)| heading));
    let run = |script: &str, before: &str, after: &str| {
        let needs_helper = script.contains("fusermount3") || script.contains("satchel mount");
        let s = if needs_helper { Sandbox::new() } else { Sandbox::without_fusermount() };
        if script.contains("--root") {
            s.grant_ids(65536);
            s.build_root_file_system();
        }
        if script.contains("s3://") {
            s.sh(&format!("cp '{RCLONE}' bin"));
            s.sh_as(USER, &format!("{ENVIRONMENT}\n{BUCKET}"));
        }
        for step in [before, script, after] {
            s.sh_as(USER, &format!("{ENVIRONMENT}\n{step}"));
        }
    };
    for ((_, script), (_, before, after)) in recipes().into_iter().zip(RECIPES) {
        run(&script, before, after);
    }
}

#[test]
fn the_example_batch_job_keeps_its_results_and_its_status() {
    let s = Sandbox::without_fusermount();
    std::fs::write(s.path("batch-job.sh"), include_str!("../../contrib/examples/batch-job.sh"))
        .unwrap();
    let ran = s.try_sh_as(
        USER,
        &format!(
            r#"{ENVIRONMENT}; {DATASET}; satchel pack dataset input.img
            SLURM_JOB_ID=7 sh batch-job.sh input.img sh -c 'cp "$INPUT/one" copy; exit 3'"#
        ),
    );
    assert_eq!((ran.status, &*ran.stderr), (3, ""));
    assert_eq!(s.sh("satchel cat results-7.img copy"), "sample");
}
