//! Allocation, holes, and the ways to file data besides `read` and `write`.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::statvfs::statvfs;
use nix::unistd::{Whence, lseek};

use crate::common::Sandbox;
use crate::{in_both_cache_modes, noise, python};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;

fn open(sandbox: &Sandbox, name: &str) -> File {
    let path = sandbox.path("mnt").join(name);
    File::options().read(true).write(true).create(true).truncate(false).open(path).unwrap()
}

/// The size, and the space taken.
fn usage(file: &File) -> (u64, u64) {
    file.metadata().map(|found| (found.len(), found.blocks() * 512)).unwrap()
}

#[test]
fn each_mode_of_fallocate_sets_size_space_and_content() {
    const KEEP: FallocateFlags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
    const ZERO: FallocateFlags = FallocateFlags::FALLOC_FL_ZERO_RANGE;
    in_both_cache_modes(|sandbox, options| {
        let (file, mut expected) = (open(sandbox, "file"), noise(64 << 10, 1));
        file.write_all_at(&expected, 0).unwrap();
        file.sync_all().unwrap();
        let change = |mode, at: u64, len: u64| {
            fallocate(&file, mode, at as i64, len as i64).map(|()| usage(&file))
        };
        assert_eq!(change(KEEP, 0, 128 * KIB), Ok((64 * KIB, 128 * KIB)));
        assert_eq!(change(FallocateFlags::empty(), 0, 256 * KIB), Ok((256 * KIB, 256 * KIB)));
        assert_eq!(
            change(FallocateFlags::FALLOC_FL_PUNCH_HOLE | KEEP, 100, 16 * KIB),
            Ok((256 * KIB, 244 * KIB))
        );
        assert_eq!(change(ZERO, 0, 16 * KIB + 200), Ok((256 * KIB, 256 * KIB)));
        assert_eq!(
            change(FallocateFlags::FALLOC_FL_COLLAPSE_RANGE, 0, 4 * KIB),
            Err(Errno::EOPNOTSUPP)
        );
        assert_eq!(change(KEEP, 0, 2048 * MIB), Err(Errno::ENOSPC));
        assert_eq!(usage(&file), (256 * KIB, 256 * KIB));
        drop(file);
        expected[..(16 << 10) + 200].fill(0);
        expected.resize(256 << 10, 0);
        assert!(fs::read(sandbox.path("mnt/file")).unwrap() == expected);
        sandbox.remount(options);
        assert!(fs::read(sandbox.path("mnt/file")).unwrap() == expected);
    });
}

#[test]
fn data_that_is_only_in_the_cache_is_no_hole() {
    in_both_cache_modes(|sandbox, _| {
        let file = open(sandbox, "file");
        file.set_len(64 * MIB).unwrap();
        fallocate(&file, FallocateFlags::empty(), 0, 8 << 20).unwrap();
        let seek = |from: u64, what| lseek(&file, from as i64, what).map(|at| at as u64);
        // In unwritten space, in a hole, and past the end.
        for at in [MIB, 16 * MIB, 80 * MIB] {
            file.write_all_at(&noise(8192, at), at).unwrap();
            assert!(seek(at - 64 * KIB, Whence::SeekData).unwrap() <= at);
            file.write_all_at(&noise(8192, at), at + 8192).unwrap();
            assert!(seek(at, Whence::SeekHole).unwrap() >= at + 16384);
        }
        assert_eq!(seek(80 * MIB + 16384, Whence::SeekData), Err(Errno::ENXIO));
        assert_eq!(seek(80 * MIB + 16384, Whence::SeekHole), Err(Errno::ENXIO));
        drop(file);
        sandbox.sh(&python(
            "fd = os.open('mnt/file', os.O_RDWR)
view = mmap.mmap(fd, 0)
view[32 << 20] = 1
assert os.lseek(fd, 24 << 20, os.SEEK_DATA) <= 32 << 20",
        ));
    });
}

#[test]
fn holes_are_found_exactly() {
    let sandbox = Sandbox::mounted("");
    let file = open(&sandbox, "file");
    fallocate(&file, FallocateFlags::empty(), 0, 8 << 20).unwrap();
    file.write_all_at(b"data", MIB + 5).unwrap();
    assert_eq!(lseek(&file, 0, Whence::SeekHole), Ok(0));
    assert_eq!(lseek(&file, 0, Whence::SeekData), Ok(1 << 20));
    assert_eq!(lseek(&file, 1 << 20, Whence::SeekHole), Ok((1 << 20) + 4096));
    assert_eq!(lseek(&file, 2 << 20, Whence::SeekData), Err(Errno::ENXIO));
    drop(file);
    sandbox.finish();
}

#[test]
fn copy_file_range_sees_cached_data_and_shares_whole_blocks() {
    in_both_cache_modes(|sandbox, options| {
        let data = noise(4 << 20, 2);
        let (source, free) =
            (open(sandbox, "source"), || statvfs(&sandbox.path("mnt")).unwrap().blocks_free());
        let copy = |name: &str, mut at: u64| {
            let target = open(sandbox, name);
            rustix::fs::copy_file_range(&source, Some(&mut at), target, None, 8 << 20).unwrap()
        };
        source.write_all_at(&data, 0).unwrap();
        assert_eq!(copy("shifted", 7), data.len() - 7);
        let before = free();
        assert_eq!(copy("shared", 0), data.len());
        assert!(before - free() < 16);
        source.write_all_at(b"later", 0).unwrap();
        drop(source);
        sandbox.remount(options);
        assert!(fs::read(sandbox.path("mnt/shifted")).unwrap() == data[7..]);
        assert!(fs::read(sandbox.path("mnt/shared")).unwrap() == data);
    });
}

#[test]
fn mmap_direct_and_cached_access_agree() {
    in_both_cache_modes(|sandbox, options| {
        sandbox.sh(&python(
            "cached = os.open('mnt/file', os.O_RDWR | os.O_CREAT)
direct = os.open('mnt/file', os.O_RDWR | os.O_DIRECT)
os.write(cached, b'c' * 12288)
view, aligned = mmap.mmap(cached, 0), mmap.mmap(-1, 4096)
view[:4] = b'mmap'
assert os.preadv(direct, [aligned], 0) == 4096 and aligned[:5] == b'mmapc'
aligned[:] = b'd' * 4096
os.pwrite(direct, aligned, 4096)
assert view[4095:4097] == b'cd' == os.pread(cached, 2, 4095)
os.close(cached), os.close(direct)
view[-4:] = b'last'",
        ));
        sandbox.remount(options);
        assert_eq!(sandbox.sh("tr -s cd < mnt/file"), "mmapcdclast");
    });
}

#[test]
fn st_blocks_and_statfs_count_what_is_stored() {
    in_both_cache_modes(|sandbox, _| {
        let free = || {
            statvfs(&sandbox.path("mnt"))
                .map(|fs| (fs.blocks_free(), fs.files() - fs.files_free()))
                .unwrap()
        };
        let (blocks, inodes) = free();
        let file = open(sandbox, "file");
        file.set_len(1 << 40).unwrap();
        assert_eq!(usage(&file), (1 << 40, 0));
        file.write_all_at(&noise(1 << 20, 3), 1 << 39).unwrap();
        drop(file);
        assert_eq!(usage(&open(sandbox, "file")), (1 << 40, MIB));
        assert_eq!(free(), (blocks - 256, inodes + 1));
        fs::remove_file(sandbox.path("mnt/file")).unwrap();
        crate::common::wait_until("the space is back", || free() == (blocks, inodes));
        assert_eq!(sandbox.sh("stat -f -c '%S %l' mnt"), "4096 255");
    });
}

#[test]
fn fstrim_claims_no_more_than_df_calls_free() {
    let sandbox = Sandbox::mounted("");
    let trimmed = sandbox.sh(r"fstrim -v mnt | sed 's/.*(\([0-9]*\) bytes.*/\1/'");
    let free = statvfs(&sandbox.path("mnt")).unwrap().blocks_free() * 4096;
    assert!((free / 2..=free).contains(&trimmed.parse().unwrap()), "{trimmed} of {free}");
    sandbox.finish();
}

/// The kernel sends these all at once, so the daemon takes them in batches.
#[test]
fn scattered_pages_land_on_data_holes_and_reserved_space_alike() {
    in_both_cache_modes(|sandbox, options| {
        let (file, mut expected) = (open(sandbox, "file"), noise(4 << 20, 1));
        file.write_all_at(&expected, 0).unwrap();
        fallocate(&file, FallocateFlags::empty(), 8 << 20, 4 << 20).unwrap();
        file.sync_all().unwrap();
        expected.resize(12 << 20, 0);
        for (seed, page) in (0..).zip(expected.chunks_mut(4096)).step_by(3) {
            page.copy_from_slice(&noise(4096, seed));
            file.write_all_at(page, seed * 4096).unwrap();
        }
        drop(file);
        sandbox.remount(options);
        assert!(fs::read(sandbox.path("mnt/file")).unwrap() == expected);
    });
}
