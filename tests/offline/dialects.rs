//! The tars of other archivers, and what is no tar at all.

use std::fs;

use tar::Header;

use crate::support::Scratch;

const PACK: &str = "satchel pack -f t.tar a.img";

/// A header with these bytes put over it, and the data after it.
fn entry(flag: u8, name: &str, size: u64, patches: &[(usize, &[u8])], data: &[u8]) -> Vec<u8> {
    let mut header = Header::new_ustar();
    header.as_old_mut().name[..name.len()].copy_from_slice(name.as_bytes());
    header.as_old_mut().linkflag = [flag];
    header.set_mode(0o755);
    header.set_uid(0);
    header.set_gid(0);
    header.set_size(size);
    for (at, bytes) in patches {
        header.as_mut_bytes()[*at..][..bytes.len()].copy_from_slice(bytes);
    }
    header.set_cksum();
    let mut bytes = [header.as_bytes(), data].concat();
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

fn file(flag: u8, name: &str, data: &str) -> Vec<u8> {
    entry(flag, name, data.len() as u64, &[], data.as_bytes())
}

/// Each record must have from 6 to 95 bytes.
fn pax(records: &[&str]) -> Vec<u8> {
    file(
        b'x',
        "pax",
        &records.iter().map(|it| format!("{} {it}\n", it.len() + 4)).collect::<String>(),
    )
}

fn write_tar(scratch: &Scratch, entries: &[Vec<u8>]) {
    fs::write(scratch.path("t.tar"), [entries.concat(), vec![0; 1024]].concat()).unwrap();
}

fn assert_like_gnu_tar(scratch: &Scratch) {
    let said = scratch.run(&format!(
        "rm -rf theirs ours; mkdir theirs; tar -C theirs -xf t.tar 2>/dev/null; {PACK} 2>&1
         satchel unpack a.img ours; diff -r --no-dereference theirs ours"
    ));
    assert_eq!(said, "");
}

#[test]
fn a_missing_end_marker_is_a_warning_unless_a_trailer_proves_the_end() {
    let scratch = Scratch::new();
    fs::write(scratch.path("t.tar"), file(b'0', "f", "whole")).unwrap();
    scratch.warns(PACK, "no end marker");
    for tool in ["gzip", "zstd", "xz", "bzip2"] {
        let script = format!("{tool} < t.tar | satchel pack -f - a.img 2>&1; satchel cat a.img f");
        assert_eq!(scratch.run(&script), "whole");
    }
}

#[test]
fn what_follows_the_end_marker_is_named() {
    let scratch = Scratch::new();
    write_tar(&scratch, &[file(b'0', "f", "whole")]);
    for (input, warning) in [
        ("cat t.tar; seq 1000", "3893 bytes after its end marker"),
        ("gzip < t.tar; echo signed", "7 bytes after its end marker"),
        ("xz < t.tar; xz < t.tar", "another tar follows"),
        ("bzip2 < t.tar; bzip2 < t.tar", "another tar follows"),
    ] {
        scratch.warns(&format!("({input}) | satchel pack -f - a.img"), warning);
        assert_eq!(scratch.run("satchel cat a.img f"), "whole");
    }
}

#[test]
fn only_files_have_data_whatever_size_is_stated() {
    let scratch = Scratch::new();
    let v7: &[(usize, &[u8])] = &[(257, &[0; 8])];
    let entries = [
        entry(0, "d/", 1024, v7, b""),
        file(b'0', "d/first", "1"),
        entry(b'2', "link", 1024, &[(157, b"d")], b""),
        file(b'0', "BZh9", "2"),
    ];
    write_tar(&scratch, &entries);
    assert_like_gnu_tar(&scratch);
    write_tar(&scratch, &entries[3..]);
    assert_like_gnu_tar(&scratch);
}

#[test]
fn the_last_of_several_headers_counts() {
    let scratch = Scratch::new();
    let long = [file(b'L', "long", "first"), file(b'L', "long", "second"), file(b'0', "a", "1")];
    write_tar(
        &scratch,
        &[long.concat(), pax(&["path=third"]), pax(&["uid=77"]), file(b'0', "b", "2")],
    );
    assert_like_gnu_tar(&scratch);
}

#[test]
fn both_of_stars_sparse_forms_are_expanded() {
    let scratch = Scratch::new();
    let (size, pair) = (b"00004000000 ", b"00003777000 00000001000 ");
    let star = [(452, &size[..]), (476, b"00000000001 00000000001 "), (508, b"tar\0")];
    let map_and_data = [&pair[..], &[0; 488], &[b'x'; 512]].concat();
    write_tar(
        &scratch,
        &[
            entry(b'S', "after", 1024, &star, &map_and_data),
            entry(b'S', "within", 512, &[&star[..], &[(356, pair)]].concat(), &[b'y'; 512]),
        ],
    );
    assert_like_gnu_tar(&scratch);
    assert_eq!(scratch.run("stat -c %s ours/*"), "1048576\n1048576\n");
}

#[test]
fn bsdtars_xattrs_and_acls_are_kept() {
    let scratch = Scratch::new();
    scratch.run(
        "mkdir tree; touch tree/f; setfattr -n 'user.a b%é' -v 0x00ff0a tree/f; setfacl -m u:77:r tree/f
         bsdtar --format pax -C tree -cf t.tar .; satchel pack t.tar a.img; satchel unpack a.img out",
    );
    scratch.assert_same("tree", "out");
    write_tar(&scratch, &[pax(&["LIBARCHIVE.xattr.user.a=eWVz"]), file(b'0', "old", "")]);
    assert_eq!(
        scratch.run(&format!(
            "{PACK}; satchel unpack a.img out; getfattr --only-values -n user.a out/old"
        )),
        "yes"
    );
}

#[test]
fn an_acl_loses_only_the_rules_for_strangers() {
    let scratch = Scratch::new();
    let rules = "user::rwx,user:no-such-name:r--,user:7:r--,group::---,mask::r-x,other::r-x";
    for acl in [
        pax(&[&format!("SCHILY.acl.access={rules}")]),
        file(b'A', "f", &format!("1000006\0{rules}\0")),
    ] {
        write_tar(&scratch, &[acl, file(b'0', "f", "")]);
        scratch.warns(PACK, "no-such-name");
        let kept = scratch.run("satchel unpack a.img out; getfacl -cn out/f | xargs");
        assert_eq!(kept, "user::rwx user:7:r-- group::--- mask::r-x other::r-x\n");
    }
}

#[test]
fn the_types_of_other_vendors_are_a_warning_or_a_refusal() {
    let scratch = Scratch::new();
    for (flag, warning, listing) in
        [(b'Z', "type `Z` is unknown", "next\nodd\n"), (b'E', "left out", "next\n")]
    {
        write_tar(&scratch, &[file(flag, "odd", "data"), file(b'0', "next", "")]);
        scratch.warns(PACK, warning);
        assert_eq!(scratch.run("satchel ls a.img"), listing);
    }
    write_tar(&scratch, &[file(b'M', "rest", "data")]);
    scratch.refuses(PACK, "another volume");
}

#[test]
fn other_formats_are_named_with_the_way_to_convert_them() {
    let scratch = Scratch::new();
    scratch.run("mkdir tree mnt; echo x > tree/f; PATH=$PATH:/sbin mke2fs -qt ext4 -d tree ext4 8M; mksquashfs tree SquashFS");
    scratch.run("for it in zip:zip iso9660:ISO newc:cpio; do bsdtar --format ${it%:*} -C tree -cf ${it#*:} f; done");
    for name in ["ext4", "SquashFS", "zip", "ISO", "cpio"] {
        for command in ["pack other a.img", "mount other mnt", "ls other"] {
            scratch.refuses(&format!("cp {name} other; satchel {command}"), name);
        }
        assert!(!scratch.run("satchel mount other mnt 2>&1 || true").contains("mkfs"));
    }
    let converted = "for it in zip ISO cpio; do bsdtar -cf - @$it | satchel pack -f - a.img; satchel cat a.img f; done";
    assert_eq!(scratch.run(converted), "x\nx\nx\n");
}
