//! What is written is found again.

use std::collections::HashSet;
use std::fs::{self, File, Permissions};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};

use crate::common::{Sandbox, scaled};
use crate::support::{MIB, POPULATE};

#[test]
fn a_real_tree_survives_a_remount() {
    let s = Sandbox::formatted("");
    let tree = scaled("/usr/include/linux", "/usr/include");
    s.mount("");
    s.sh(&format!("cp -a {tree} mnt/copy"));
    s.remount("");
    s.sh(&format!("diff -r --no-dereference {tree} mnt/copy"));
}

#[test]
fn a_large_file_survives_a_remount() {
    let s = Sandbox::formatted("");
    // The pattern's length is odd, so no two blocks are alike.
    s.sh("head -c 1000003 /dev/urandom >pattern");
    let stream = format!("for _ in $(seq {}); do cat pattern; done", scaled(100, 5369));
    s.mount("");
    s.sh(&format!("{stream} | cat >mnt/file"));
    s.remount("");
    s.sh(&format!("{stream} | cmp - mnt/file"));
}

#[test]
fn a_sparse_terabyte_survives_a_remount() {
    let s = Sandbox::mounted("");
    let places = [0, (4 << 30) - 3, 1 << 39, (1 << 40) - 8];
    let file = File::create(s.path("mnt/file")).unwrap();
    places.iter().for_each(|at: &u64| file.write_all_at(&(!at).to_le_bytes(), *at).unwrap());
    drop(file);
    s.remount("");
    let file = File::open(s.path("mnt/file")).unwrap();
    let found = file.metadata().unwrap();
    assert!(found.len() == 1 << 40 && found.blocks() * 512 < MIB);
    // Everything outside the holes, which read as zeros by definition.
    let (mut at, mut nonzero) = (0, Vec::new());
    while let Ok(data) = nix::unistd::lseek(&file, at, nix::unistd::Whence::SeekData) {
        at = nix::unistd::lseek(&file, data, nix::unistd::Whence::SeekHole).unwrap();
        let mut bytes = vec![0; (at - data) as usize];
        file.read_exact_at(&mut bytes, data as u64).unwrap();
        nonzero.extend((data as u64..).zip(bytes).filter(|(_, byte)| *byte != 0));
    }
    let written = places.into_iter().flat_map(|at| (at..).zip((!at).to_le_bytes()));
    assert_eq!(nonzero, written.filter(|(_, byte)| *byte != 0).collect::<Vec<_>>());
}

#[test]
fn a_huge_directory_survives_a_remount() {
    let s = Sandbox::mounted("");
    let names = format!("seq -f name-%06.0f {}", scaled(5000, 100_000));
    s.sh(&format!("cd mnt; {names} | xargs touch"));
    s.remount("");
    s.sh(&format!("ls mnt | cmp - <({names}); cd mnt; {names} | xargs stat >/dev/null"));
}

#[test]
fn each_name_is_seen_once_while_the_listing_deletes_them() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/dir; cd mnt/dir; seq 20000 | xargs touch");
    let mut seen = HashSet::new();
    for entry in fs::read_dir(s.path("mnt/dir")).unwrap().map(Result::unwrap) {
        assert!(seen.insert(entry.file_name()));
        fs::remove_file(entry.path()).unwrap();
    }
    assert_eq!(seen.len(), 20_000);
    fs::remove_dir(s.path("mnt/dir")).unwrap();
    s.finish();
}

#[test]
fn an_open_file_outlives_its_directory_and_is_freed_at_close() {
    let s = Sandbox::mounted("");
    let empty = s.usage();
    s.sh("mkdir -p mnt/a/b; echo old >mnt/a/b/file");
    let file = File::options().read(true).write(true).open(s.path("mnt/a/b/file")).unwrap();
    s.sh("rm -rf mnt/a");
    file.write_all_at(&vec![7; 4 << 20], 4).unwrap();
    file.set_permissions(Permissions::from_mode(0o600)).unwrap();
    file.sync_all().unwrap();
    let (found, mut start) = (file.metadata().unwrap(), [0; 5]);
    assert_eq!((found.nlink(), found.len(), found.mode()), (0, 4 * MIB + 4, 0o100600));
    file.read_exact_at(&mut start, 0).unwrap();
    assert_eq!(&start, b"old\n\x07");
    assert_eq!(s.sh("ls -A mnt"), "");
    assert!(s.figure("used_bytes") > empty[0] + 4 * MIB);
    drop(file);
    s.await_usage(empty);
    s.finish();
}

#[test]
fn wide_owners_and_every_attribute_survive_remount_pack_and_unpack() {
    let s = Sandbox::mounted("");
    s.sh(&format!("mkdir mnt/tree; cd mnt/tree; {POPULATE}; chown 2147483647:70000 fifo"));
    let expected = s.describe("mnt/tree");
    assert!(expected.contains(" 70000:2147483647 ") && expected.contains(" 2147483647:70000 "));
    s.remount("");
    assert_eq!(s.describe("mnt/tree"), expected);
    s.sh("satchel pack mnt/tree packed; satchel unpack packed out");
    assert_eq!(s.describe("out"), expected);
    s.sh("satchel unpack packed out.tar; satchel umount mnt; satchel pack --force out.tar img");
    s.mount("");
    assert_eq!(s.describe("mnt"), expected);
}

#[test]
fn files_that_are_put_inherit_the_flags_of_their_directory() {
    let s = Sandbox::mounted("");
    s.sh("mkdir mnt/dir; chattr +d mnt/dir; satchel umount mnt; echo x >small; seq 900000 >large
          satchel put img small dir; satchel put img large dir; satchel mount img mnt");
    assert_eq!(s.sh("lsattr mnt/dir | cut -d' ' -f1 | tr -d - | xargs"), "d d");
}
