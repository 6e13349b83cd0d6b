//! `ls`, `cat`, `stat`, `put`, `get`, `mkdir`, `rm` and `mv`.

use crate::support::Scratch;

#[test]
fn put_and_get_keep_everything_and_place_it_as_cp_does() {
    let scratch = Scratch::with_everything();
    scratch.run(
        "satchel mkfs a.img; satchel put a.img tree /named; satchel put a.img tree/ /
         satchel put a.img tree/. named; satchel put a.img tree/. named/shared/inheriting
         mkdir into; satchel get a.img /tree into; satchel get a.img named/shared/inheriting/ deep
         satchel rm -r a.img tree named/shared/inheriting; satchel put a.img tree/shared named
         satchel get a.img named out",
    );
    for copy in ["into/tree", "deep", "out"] {
        scratch.assert_same("tree", copy);
    }
    assert_eq!(scratch.run("satchel ls a.img"), "named\n");
}

#[test]
fn a_put_that_fails_leaves_the_old_file() {
    let scratch = Scratch::new();
    scratch.run("satchel mkfs a.img --size 1M --inodes 5; echo old | satchel put a.img - f; seq 400000 > big");
    scratch.refuses("satchel put a.img big f", "No space left");
    assert_eq!(scratch.run("satchel cat a.img f; satchel ls a.img"), "old\nf\n");
    scratch.refuses("mkdir many; touch many/{1..9}; satchel put a.img many /", "No space left");
}

#[test]
fn listings_show_names_and_attributes() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir -p t/d/e; cd t; echo hello > d/f; ln -s d/f link; mknod .null c 1 3; chown 70000:5 d/f
         chmod 4754 d/f; chmod 644 .null; touch -hd @86400 d/f link .null; satchel pack . ../a.img",
    );
    assert_eq!(scratch.run("satchel ls -R a.img /"), "/:\n.null\nd\nlink\n\n/d:\ne\nf\n\n/d/e:\n");
    assert_eq!(
        scratch.run("for path in d/f link .null; do satchel ls -l a.img $path; done | tr -s ' '"),
        "-rwsr-xr-- 1 70000 5 6 1970-01-02 00:00:00 d/f\n\
         lrwxrwxrwx 1 0 0 3 1970-01-02 00:00:00 link -> d/f\n\
         crw-r--r-- 1 0 0 1,3 1970-01-02 00:00:00 .null\n"
    );
    assert_eq!(scratch.run("satchel cat a.img link /../d/./f"), "hello\nhello\n");
}

#[test]
fn mistakes_get_one_line_and_change_nothing() {
    let scratch = Scratch::new();
    scratch.run(
        "satchel mkfs a.img; satchel mkdir -p a.img d/e d; echo x > host; mkdir dir
         satchel put a.img host d; satchel mv a.img d/host f; satchel mv a.img f d/e; satchel mv a.img d/e/f /",
    );
    let before = scratch.run("satchel ls -lR a.img");
    for (command, cause) in [
        ("ls a.img missing", "missing: No such file"),
        ("ls host", "host: "),
        ("cat a.img d", "d: Is a directory"),
        ("stat a.img f/", "Not a directory"),
        ("mkdir a.img d", "d: File exists"),
        ("mkdir a.img x/y", "No such file"),
        ("mkdir -p a.img f/y", "File exists"),
        ("rm a.img d", "rm -r"),
        ("rm -r a.img /", "cannot be removed"),
        ("rm -r a.img d/e/..", "cannot be removed"),
        ("mv a.img d d/e", "into itself"),
        ("mv a.img d f", "Not a directory"),
        ("put a.img missing x", "missing: No such file"),
        ("put a.img host x/", "No such file"),
        ("put a.img dir f", "Not a directory"),
        ("put a.img a.img x", "into itself"),
        ("put a.img host $(printf %0256d 0)", "too long"),
        ("get a.img d host", "Not a directory"),
        ("get a.img f no/such", "No such file"),
    ] {
        scratch.refuses(&format!("satchel {command}"), cause);
    }
    assert_eq!(scratch.run("satchel ls -lR a.img"), before);
}

#[test]
fn an_image_that_is_mounted_for_writing_is_refused_by_its_mount_point() {
    let scratch = Scratch::new();
    scratch.run("mkdir mnt tree; touch tree/f; satchel pack tree a.img");
    let cause = format!("mounted at {}", scratch.path("mnt").display());
    for command in [
        "ls a.img",
        "cat a.img f",
        "stat a.img f",
        "put a.img tree /",
        "get a.img f g",
        "mkdir a.img d",
        "rm a.img f",
        "mv a.img f g",
        "map a.img",
        "shell a.img",
        "unpack a.img out",
        "pack tree a.img --force",
        "shell <<< 'sv a.img'",
    ] {
        scratch.refuses(&format!("timeout 60 satchel run a.img mnt -- satchel {command}"), &cause);
    }
    assert_eq!(scratch.run("timeout 60 satchel run a.img mnt -o ro -- satchel ls a.img"), "f\n");
}

#[test]
fn ls_rounds_sizes_as_the_systems_own_does() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; for n in 0 1023 1024 1025 10137 10240 1048575 5000000000; do truncate -s $n tree/$n; done");
    let ours = scratch.run("satchel pack tree a.img; satchel ls -lh a.img | awk '{print $5}'");
    assert_eq!(ours, scratch.run("ls -lh tree | awk 'NR > 1 {print $5}'"));
}
