//! Tars in and out, with GNU tar as the reference.

use std::fs;

use tar::{EntryType, Header};

use crate::support::{Scratch, TAR_KEEPING_ALL, text};

#[test]
fn tar_to_image_to_tar_is_lossless_as_a_plain_user() {
    let scratch = Scratch::with_everything();
    // GNU tar does not record hard links between devices.
    scratch.run("rm tree/char2");
    scratch.run(&format!("{TAR_KEEPING_ALL} --format=pax -SC tree -cf in.tar ."));
    let output =
        scratch.attempt_as_nobody("satchel pack in.tar a.img; satchel unpack a.img out.tar");
    assert_eq!((output.status.code(), text(&output.stderr)), (Some(0), String::new()));
    scratch
        .run(&format!("mkdir out; {TAR_KEEPING_ALL} --delay-directory-restore -C out -xf out.tar"));
    scratch.assert_same("tree", "out");
    assert_eq!(scratch.run("tar -tf out.tar 2>&1 >/dev/null"), "");
    scratch.run(
        "for name in a.tar.gz a.tar.zst a.tar.xz a.tar.bz2; do
             satchel unpack a.img $name; tar -tf $name
             satchel pack -f $name b.img; satchel unpack b.img - | cmp - out.tar
         done",
    );
}

#[test]
fn every_format_gives_what_gnu_tar_extracts() {
    let scratch = Scratch::with_everything();
    scratch.run("chown 4000:5 tree/dir/small; touch -d @5 tree/dir");
    for (options, names) in [
        ("--format=gnu -S", "."),
        ("--format=oldgnu -S --label=name", "."),
        ("--format=pax --sparse-version=0.0 --acls", "."),
        ("--format=pax --sparse-version=0.1 --pax-option=uid=42,comment=global", "."),
        ("--format=pax --sparse-version=1.0 --zstd", "."),
        ("--format=ustar -z", "--no-recursion . dir dir/small short fifo char"),
        ("--format=v7", "--no-recursion . dir dir/small short"),
    ] {
        println!("{options}");
        scratch.run(&format!(
            "rm -rf theirs ours; mkdir theirs; tar {options} --numeric-owner -C tree -cf t.tar {names}
             {TAR_KEEPING_ALL} --delay-directory-restore -C theirs -xf t.tar
             satchel pack --force - a.img < t.tar; satchel unpack a.img ours"
        ));
        scratch.assert_same("theirs", "ours");
    }
}

/// Each entry has a type, a name, and its contents or target.
fn write_tar(scratch: &Scratch, entries: &[(EntryType, &str, &str)]) {
    let mut builder = tar::Builder::new(Vec::new());
    for (kind, name, rest) in entries {
        let mut header = Header::new_gnu();
        let data = if kind.is_symlink() || kind.is_hard_link() { "" } else { rest };
        header.set_entry_type(*kind);
        header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
        header.set_link_name_literal(if data.is_empty() { rest } else { "" }).unwrap();
        header.set_mode(0o750);
        header.set_size(data.len() as u64);
        header.set_cksum();
        builder.append(&header, data.as_bytes()).unwrap();
    }
    fs::write(scratch.path("t.tar"), builder.into_inner().unwrap()).unwrap();
}

#[test]
fn entries_come_in_any_order_and_the_last_of_a_name_wins() {
    use EntryType::{Directory, Link, Regular, Symlink};
    let scratch = Scratch::new();
    write_tar(
        &scratch,
        &[
            (Link, "early", "a/b/c"),
            (Regular, "/a//b/./c", "first "),
            (Directory, "./a/", ""),
            (Regular, "twice", "old "),
            (Link, "kept", "./twice"),
            (Regular, "twice", "new "),
            (Link, "twice", "twice"),
            (Regular, "was-dir/x", "gone"),
            (Directory, "was-dir", ""),
            (Regular, "was-dir", "file "),
            (Regular, "was-file", "gone"),
            (Directory, "was-file", ""),
            (Symlink, "alias", "/a/b"),
            (Regular, "alias/d", "through "),
            (Regular, "../../up", "inside"),
        ],
    );
    let contents = "satchel pack t.tar a.img; satchel check a.img >&2
                    satchel cat a.img early twice kept was-dir a/b/d up";
    assert_eq!(scratch.run(contents), "first new old file through inside");
    let flattened =
        contents.replace("pack t.tar", "pack --force --exclude '' --exclude other t.tar");
    assert_eq!(scratch.run(&flattened), "first new old file through inside");
    let modes = "satchel unpack a.img out; cd out; stat -c %A a a/b was-file";
    assert_eq!(scratch.run(modes), "drwxr-x---\ndrwxr-xr-x\ndrwxr-x---\n");

    write_tar(&scratch, &[(Link, "x", "missing")]);
    scratch.refuses("satchel pack t.tar b.img", "t.tar: /x: it is a hard link to missing");
    let outside = scratch.path("out");
    write_tar(&scratch, &[(Symlink, "x", outside.to_str().unwrap()), (Regular, "x/y", "z")]);
    scratch.refuses("satchel pack t.tar b.img", "not a directory");
    scratch.run("test ! -e out/y");
}

#[test]
fn joined_and_padded_streams_are_read_to_the_end() {
    let scratch = Scratch::new();
    scratch.run(
        "seq 9000 > a; seq 9 > b; tar -cf a.tar a; tar -cf b.tar b
         (head -c 7000 a.tar | gzip; tail -c +7001 a.tar | gzip; gzip < b.tar; head -c 99 /dev/zero) |
             satchel pack - a.img
         satchel cat a.img a b | cmp - <(cat a b)",
    );
}

#[test]
fn bad_input_is_an_error_that_leaves_no_image() {
    let scratch = Scratch::new();
    scratch.run("seq 9000 > a; : > b; tar -cf t.tar b a; gzip -k t.tar; zstd -q t.tar");
    let overwrite = |name: &str, at: &str| {
        format!("cp {name} bad; printf XY | dd of=bad bs=1 seek={at} conv=notrunc status=none")
    };
    for (make, cause) in [
        (": > bad", "not a tar"),
        ("cp a bad", "not a tar"),
        (r"printf '\4\42M\30' > bad", "lz4 -dc"),
        ("(head -c 50000 /dev/zero; cat a) > bad", "not a tar"),
        ("xz < t.tar | head -c -3 > bad", "truncated"),
        ("bzip2 < t.tar | head -c -3 > bad", "truncated"),
        ("tar --format=pax -c b | head -c 1024 > bad", "truncated"),
        ("head -c 600 t.tar > bad", "truncated"),
        ("head -c 9000 t.tar > bad", "truncated"),
        ("head -c -3 t.tar.gz > bad", "truncated"),
        ("head -c -3 t.tar.zst > bad", "truncated"),
        (&overwrite("t.tar", "520"), "wrong checksum"),
        (&overwrite("t.tar.gz", "$(($(wc -c < bad) - 7))"), "damaged"),
        (&overwrite("t.tar.zst", "$(($(wc -c < bad) - 3))"), "damaged"),
    ] {
        scratch.refuses(&format!("{make}; satchel pack bad a.img"), cause);
        assert!(!scratch.run("ls -A").contains("img"));
    }
}

#[test]
fn mangled_extended_headers_never_panic() {
    let scratch = Scratch::new();
    scratch.run(
        "truncate -s 1M f; echo x >> f; setfacl -m u:7:r f; setfattr -n user.a -v b f
         for v in 0.0 0.1 1.0; do tar --format=pax --acls --xattrs --sparse-version=$v -b1 -c f; done > t",
    );
    let (sound, mut random) = (fs::read(scratch.path("t")).unwrap(), fastrand::Rng::with_seed(1));
    let digits: Vec<usize> = (0..sound.len()).filter(|at| sound[*at].is_ascii_digit()).collect();
    for _ in 0..150 {
        let mut bytes = sound.clone();
        bytes[*random.choice(&digits).unwrap()] = *random.choice(b"09-,\n\xff").unwrap();
        fs::write(scratch.path("bad"), bytes).unwrap();
        let output = scratch.attempt("rm -f a.img; satchel pack bad a.img --size 1M");
        let expected = if scratch.path("a.img").exists() { 0 } else { 1 };
        assert_eq!(output.status.code(), Some(expected), "{}", text(&output.stderr));
    }
}
