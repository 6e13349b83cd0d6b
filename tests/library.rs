//! The public API, as a program that depends on the crate would use it.

use std::io::{Read, Seek, SeekFrom, Write};

use satchelfs::{CreateOptions, FileKind, Image};

fn errno<T: std::fmt::Debug>(result: satchelfs::Result<T>) -> i32 {
    result.unwrap_err().errno()
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[test]
fn files_of_every_size_are_there_after_reopening() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("a.img");
    let sizes = [0, 1, 128, 129, 4095, 4096, 4097, 1 << 20, (9 << 20) + 7];
    let image = Image::create(&path, &CreateOptions::default()).unwrap();
    for size in sizes {
        image.write(format!("/{size}"), noise(size as u64, size)).unwrap();
    }
    image.create_dir("many").unwrap();
    for number in 0..5000 {
        image.write(format!("many/{number}"), number.to_string()).unwrap();
    }
    image.close().unwrap();

    let image = Image::open_read_only(&path).unwrap();
    for size in sizes {
        assert!(image.read(format!("{size}")).unwrap() == noise(size as u64, size), "size {size}");
    }
    assert_eq!(image.read_dir("many").unwrap().len(), 5000);
    assert_eq!(image.read("many/4321").unwrap(), b"4321");
    assert_eq!(errno(image.write("new", "x")), libc::EROFS);
}

#[test]
fn deleting_everything_shortens_the_host_file() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("a.img");
    let mut options = CreateOptions::default();
    options.size = Some(256 << 20);
    Image::create(&path, &options).unwrap().close().unwrap();
    let empty = path.metadata().unwrap().len();

    let image = Image::open(&path).unwrap();
    image.create_dir_all("a/b/c").unwrap();
    for number in 0..2000 {
        image.write(format!("a/b/{number}"), noise(number, 20_000)).unwrap();
    }
    image.remove_all("a").unwrap();
    image.close().unwrap();
    assert_eq!(path.metadata().unwrap().len(), empty);
}

#[test]
fn a_file_reads_writes_and_seeks() {
    let image = Image::in_memory(16 << 20).unwrap();
    let mut file = image.create_file("f").unwrap();
    file.write_all(b"hello world").unwrap();
    file.write_all_at(b"!", 1 << 40).unwrap();
    assert_eq!(file.seek(SeekFrom::End(-2)).unwrap(), (1 << 40) - 1);
    let mut tail = Vec::new();
    file.read_to_end(&mut tail).unwrap();
    assert_eq!(tail, b"\0!");

    file.set_len(5).unwrap();
    file.set_len(7).unwrap();
    let mut start = [1; 16];
    assert_eq!(file.read_at(&mut start, 0).unwrap(), 7);
    assert_eq!(&start[..7], b"hello\0\0");
    assert!(file.seek(SeekFrom::End(-8)).is_err());
}

#[test]
fn an_open_file_outlives_its_name() {
    let image = Image::in_memory(1 << 20).unwrap();
    let contents = noise(1, 400_000);
    image.write("f", &contents).unwrap();
    let mut file = image.open_file("f").unwrap();
    image.remove_file("f").unwrap();
    assert_eq!(errno(image.write("g", &contents)), libc::ENOSPC);
    let mut read = Vec::new();
    file.read_to_end(&mut read).unwrap();
    assert!(read == contents);
    drop(file);
    image.write("g", &contents).unwrap();
}

#[test]
fn paths_never_leave_the_image() {
    let image = Image::in_memory(16 << 20).unwrap();
    image.create_dir_all("etc/deep").unwrap();
    image.write("etc/passwd", "inside").unwrap();
    image.symlink("/etc/passwd", "absolute").unwrap();
    image.symlink("../../../../etc", "etc/deep/up").unwrap();
    image.symlink("loop", "loop").unwrap();
    image.symlink("etc/made", "dangling").unwrap();

    for path in
        ["absolute", "/../../etc/passwd", "etc/deep/up/passwd", "etc/deep/up/../etc/./passwd"]
    {
        assert_eq!(image.read(path).unwrap(), b"inside", "{path}");
    }
    image.write("dangling", "through").unwrap();
    assert_eq!(image.read("etc/made").unwrap(), b"through");
    assert_eq!(image.symlink_metadata("absolute").unwrap().kind, FileKind::Symlink);
    assert_eq!(errno(image.read("loop")), libc::ELOOP);
    assert_eq!(errno(image.read("etc/passwd/")), libc::ENOTDIR);
    assert_eq!(errno(image.read("")), libc::ENOENT);
    assert_eq!(errno(image.write("x".repeat(256), "")), libc::ENAMETOOLONG);
    assert_eq!(errno(image.rename("etc", "etc/deep/inner")), libc::EINVAL);
    assert_eq!(errno(image.remove_dir("etc")), libc::ENOTEMPTY);
}
