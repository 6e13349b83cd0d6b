//! The recipes of docs/guide.md and contrib/examples, as a plain user runs them.

use crate::common::{Sandbox, USER};

const GUIDE: &str = include_str!("../../docs/guide.md");

/// With the system's own Python, and a pip that finds its packages in `wheels`.
const ENVIRONMENT: &str = "export PATH=$PWD/bin:/usr/bin:/bin TMPDIR=$PWD/scratch
    export PIP_CONFIG_FILE=/dev/null PIP_NO_INDEX=1 PIP_FIND_LINKS=$PWD/wheels
    mkdir -p scratch";

const PYTHON_PROJECT: &str = r"
    mkdir -p wheels/numpy-1.dist-info; cd wheels
    echo 'answer = 42' >numpy.py
    printf 'Metadata-Version: 2.1\nName: numpy\nVersion: 1\n' >numpy-1.dist-info/METADATA
    printf 'Wheel-Version: 1.0\nRoot-Is-Purelib: true\n' >numpy-1.dist-info/WHEEL
    touch numpy-1.dist-info/RECORD
    python3 -m zipfile -c numpy-1-py3-none-any.whl numpy*; cd ..
    echo 'import numpy; print(numpy.answer, file=open(`trained`, `a`))' | tr '`' '\042' >train.py";

const DATASET: &str = r#"
    mkdir -p dataset shared; echo sample >dataset/one
    printf '#!/bin/sh\ncat "$1"/one >>seen' >job; chmod +x job"#;

const LONG_JOB: &str = r#"
    printf '#!/bin/sh\necho saved >"$2"/checkpoint' >simulate; chmod +x simulate"#;

/// For each heading: what the reader has beforehand, and a script that checks what they have afterwards.
const RECIPES: [(&str, &str, &str); 6] = [
    (
        "A Python environment under an inode quota",
        PYTHON_PROJECT,
        r#"test "$(echo $(cat trained))" = '42 42 42 42 42'; rmdir env"#,
    ),
    ("A job that saves its work when time is up", LONG_JOB, "satchel cat results.img checkpoint"),
    (
        "A root file system",
        "",
        "tar -tvf again.tar --numeric-owner | grep '^-rwxr-sr-x 0/8 .*usr/bin/tool$'",
    ),
    ("Many read-only nodes on one shared image", DATASET, "grep sample seen"),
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
        let needs_helper = script.contains("fusermount3");
        let s = if needs_helper { Sandbox::new() } else { Sandbox::without_fusermount() };
        if script.contains("rootfs.tar.gz") {
            s.grant_ids(65536);
            s.build_root_file_system();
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
