//! `pack` from a directory, and what it does with IMAGE.

use satchelfs::Image;

use crate::support::Scratch;

#[test]
fn directory_to_image_to_directory_is_lossless() {
    let scratch = Scratch::with_everything();
    std::os::unix::net::UnixListener::bind(scratch.path("tree/socket")).unwrap();
    scratch
        .run("touch -ad @1234.5 tree/nothing; satchel pack tree a.img; satchel unpack a.img out");
    assert_eq!(scratch.run("stat -c %.2X out/nothing"), "1234.50\n");
    scratch.assert_same("tree", "out");
    scratch.run("satchel check --data a.img; satchel unpack a.img out");
    scratch.assert_same("tree", "out");
}

#[test]
fn the_smallest_volume_takes_many_files_and_says_when_it_is_full() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir tree; for n in $(seq 300); do seq $((n % 60)) > tree/$(printf %0200d $n); done",
    );
    scratch.run("satchel pack tree a.img --size 1M; satchel check a.img; satchel unpack a.img out");
    scratch.assert_same("tree", "out");
    scratch.refuses("seq 400000 > tree/big; satchel pack tree b.img --size 1M", "larger --size");
    assert_eq!(scratch.run("ls -A"), "a.img\nout\ntree\n");
}

#[test]
fn the_same_input_gives_the_same_bytes() {
    let scratch = Scratch::with_everything();
    scratch.run(
        "export SOURCE_DATE_EPOCH=1700000000
         satchel pack tree a.img; cp -a tree copy; touch copy/nothing; touch -a copy/tiny
         satchel pack copy b.img; cmp a.img b.img
         tar -SC tree -cf t.tar .; satchel pack t.tar c.img; gzip -1 < t.tar | satchel pack - d.img
         cmp c.img d.img; echo TINY > copy/tiny; touch -r tree/tiny copy/tiny; satchel pack copy e.img",
    );
    let identity = |name| format!("{:?}", Image::open_read_only(scratch.path(name)).unwrap());
    assert_ne!(identity("a.img"), identity("e.img"));
    assert!(scratch.run("satchel stat a.img dir").contains("modified:  2023-11-14 22:13:20.000"));
    assert!(scratch.run("satchel stat a.img short").contains("modified:  2001-01-01 00:00:00.500"));
    scratch.refuses("SOURCE_DATE_EPOCH=soon satchel pack tree f.img", "SOURCE_DATE_EPOCH");
}

#[test]
fn an_image_is_replaced_only_by_force_when_unused_and_by_a_whole_one() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir old new; touch old/o new/n; satchel pack old a.img; chmod 640 a.img; cp a.img kept",
    );
    scratch.refuses("satchel pack new a.img", "--force");
    scratch.refuses("tar -c new > t; head -c 700 t | satchel pack - a.img --force", "truncated");
    scratch.refuses("satchel pack t t --force", "source itself");
    let reader = Image::open_read_only(scratch.path("a.img")).unwrap();
    scratch.refuses("satchel pack new a.img --force", "in use");
    drop(reader);
    scratch.run("cmp a.img kept; ln -s a.img link; satchel pack new link --force; test -L link");
    assert_eq!(scratch.run("satchel ls a.img; stat -c %a a.img"), "n\n640\n");
}

#[test]
fn a_writer_that_waited_for_the_lock_gets_the_new_image() {
    let scratch = Scratch::new();
    scratch.run(
        r#"satchel mkfs a.img; satchel mkfs new.img; exec 9< a.img; flock 9
           satchel mkdir a.img made 9<&- &
           until [ "$(readlink /proc/$!/fd/3)" = "$PWD/a.img" ]; do kill -0 $!; done
           mv new.img a.img; exec 9<&-; wait $!"#,
    );
    assert_eq!(scratch.run("satchel ls a.img"), "made\n");
}

#[test]
fn a_host_that_refuses_writes_leaves_no_image() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; head -c 6M /dev/urandom > tree/big");
    scratch.refuses("ulimit -f 3500; satchel pack tree a.img", "File too large");
    assert_eq!(scratch.run("ls -A"), "tree\n");
}

#[test]
fn an_image_inside_its_source_is_left_out() {
    let scratch = Scratch::new();
    scratch.run(
        "echo x > file; satchel pack . a.img --owner 7:8; satchel pack . a.img -f --owner 7:8",
    );
    assert_eq!(scratch.run("satchel ls a.img"), "file\n");
    assert_eq!(
        scratch.run("satchel stat a.img /; satchel stat a.img file").matches("7:8\n").count(),
        2
    );
}

#[test]
fn depth_needs_neither_stack_nor_descriptors_nor_short_paths() {
    let scratch = Scratch::new();
    let image = Image::create(scratch.path("a.img"), &Default::default()).unwrap();
    let bottom = "level/".repeat(1500);
    image.create_dir_all(&bottom).unwrap();
    image.write(format!("{bottom}file"), "deep").unwrap();
    image.symlink("file", format!("{bottom}link")).unwrap();
    image.hard_link(format!("{bottom}file"), "zlink").unwrap();
    image.close().unwrap();
    scratch.run(
        "ulimit -n 64 -s 512; satchel unpack a.img out; satchel pack out b.img
         satchel unpack b.img - | satchel pack - c.img; rm -r out",
    );
    assert_eq!(scratch.run(&format!("satchel cat c.img {bottom}link")), "deep");
    assert!(scratch.run("satchel stat c.img zlink").contains("links:     2"));
}

#[test]
fn a_block_device_takes_an_image_or_is_left_without_one() {
    let scratch = Scratch::with_everything();
    scratch.run(
        r#"truncate -s 64M backing; device=$(losetup --find --show backing)
           trap 'losetup -d $device' EXIT
           satchel pack tree $device
           if satchel pack tree $device || satchel pack tree/tiny $device --force; then exit 1; fi
           satchel unpack $device out
           tar -C tree -cf t.tar dir
           if head -c 2000000 t.tar | satchel pack - $device --force; then exit 1; fi
           if satchel ls $device; then exit 1; fi"#,
    );
    scratch.assert_same("tree", "out");
}
