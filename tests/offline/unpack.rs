//! What `unpack` and `get` may and may not do to the host.

use std::fs;

use crate::support::{Scratch, text};

#[test]
fn nothing_is_written_through_links_in_the_destination() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir -p tree/dir outside out into; echo new | tee tree/{dir/file,soft,hard}
         echo old > outside/file; cp -a outside before; satchel pack tree a.img
         ln -s ../outside out/dir; ln -s ../outside/file out/soft; ln outside/file out/hard
         ln -s ../outside into/dir; setfacl -dm u:5:rwx out
         satchel unpack a.img out; satchel get a.img dir into",
    );
    scratch.assert_same("before", "outside");
    scratch.assert_same("tree", "out");
    scratch.assert_same("tree/dir", "into/dir");
}

#[test]
fn the_image_is_never_written_over() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; touch tree/a.tar; satchel pack tree a.tar; cp a.tar kept");
    for command in [
        "unpack a.tar a.tar",
        "unpack a.tar .",
        "get a.tar a.tar a.tar",
        "get a.tar a.tar .",
        "map a.tar --svg a.tar",
    ] {
        scratch.refuses(&format!("satchel {command}"), "the image itself");
    }
    scratch.refuses("satchel unpack a.tar kept", "it is a file");
    scratch.run("cmp a.tar kept");
}

#[test]
fn a_plain_user_gets_what_is_possible_and_is_told_the_rest() {
    let scratch = Scratch::with_everything();
    scratch.run("ln tree/locked/inner/first tree/zz; satchel pack tree a.img");
    for _also_over_the_first in 0..2 {
        let output = scratch.attempt_as_nobody("satchel unpack a.img out");
        let said = text(&output.stderr);
        assert_eq!((output.status.code(), said.lines().count()), (Some(1), 4), "{said}");
        for part in ["owner not kept", "xattr not kept", "out/block: special file", "but 3 of"] {
            assert!(said.contains(part), "{said}");
        }
    }
    let kept = "cd out; cmp {.,../tree}/dir/sub/large; getfattr -n user.binary dir/sub/large >&2
                stat -c '%a %h' tiny dir/sub locked zz fifo";
    assert_eq!(scratch.run(kept), "755 1\n555 2\n0 3\n644 4\n644 1\n");
    assert!(scratch.attempt_as_nobody("satchel get a.img dir again").status.success());
}

#[test]
fn a_damaged_file_costs_only_itself() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; seq 999 | tee tree/{a,z}; printf MARK%0999d 0 > tree/m; satchel pack tree a.img --size 8M --no-compress");
    let mut bytes = fs::read(scratch.path("a.img")).unwrap();
    bytes.chunks_mut(4096).find(|block| block.starts_with(b"MARK")).unwrap()[9] ^= 1;
    fs::write(scratch.path("a.img"), bytes).unwrap();
    let output = scratch.attempt("satchel unpack a.img out");
    assert_eq!(output.status.code(), Some(1));
    assert!(text(&output.stderr).contains("a.img: /m: left out"));
    assert_eq!(scratch.run("ls -A out"), "a\nz\n");
    scratch.refuses("satchel unpack a.img out.tar", "checksum");
    scratch.run("test ! -e out.tar");
}

#[test]
fn a_closed_pipe_is_a_quiet_exit_and_a_full_one_is_not() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; seq 400000 > tree/big; satchel pack tree a.img");
    for command in ["unpack a.img -", "cat a.img big", "get a.img big -"] {
        assert_eq!(scratch.run(&format!("exec 2>&1; satchel {command} | head -c1 | wc -c")), "1\n");
        scratch.refuses(&format!("satchel {command} > /dev/full"), "No space left");
    }
    scratch
        .run("mkfifo pipe; satchel get a.img big pipe & cmp pipe tree/big; wait $!; test -p pipe");
}

#[test]
fn an_archive_that_cannot_be_written_makes_no_directory() {
    let scratch = Scratch::new();
    scratch.run("satchel mkfs a.img");
    for name in ["out.zip", "out.tar.lz4", "out.tar.Z", "out.tar.br"] {
        scratch.refuses(&format!("satchel unpack a.img {name}"), "cannot be written");
    }
    assert_eq!(scratch.run("satchel unpack a.img out.zip/; ls -p"), "a.img\nout.zip/\n");
}

#[test]
fn a_terminal_is_shown_the_total_and_the_time_left() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree; seq 3000000 > tree/f; tar -cf t.tar tree");
    for command in [
        "pack --no-compress t.tar a.img",
        "unpack a.img out",
        "compact --compress a.img",
        "copy a.img b.img",
    ] {
        let shown = scratch.run(&format!("TERM=xterm script -qec 'satchel {command}' /dev/null"));
        assert!(shown.contains("MiB, ") && shown.contains(" left"), "{command}: {shown}");
    }
}
