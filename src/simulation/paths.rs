//! The path API gives the results and errnos that the host's own file system gives.

use std::fs;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use fastrand::Rng;

use super::harness::{SETTINGS, blueprint, ensure_clean};
use super::{Verdict, ensure, noise, scale};
use crate::Image;
use crate::device::MemoryDevice;
use crate::format::Geometry;
use crate::store::Access;
use crate::volume::Volume;

/// No symlink leads upwards and each `..` follows a name, so no path leaves the host's directory.
fn any_path(rng: &mut Rng, is_target: bool) -> String {
    let mut path = String::new();
    for _ in 0..[0, 0, 1, 1, 2][rng.usize(..5)] {
        path += ["a", "b", "c"][rng.usize(..3)];
        path += ["/", "/", "/", "//", "/./", "/../"][rng.usize(..if is_target { 5 } else { 6 })];
    }
    path += ["a", "b", "c"][rng.usize(..3)];
    path + ["/", "/.", "/.."][..if is_target { 2 } else { 3 }].get(rng.usize(..30)).unwrap_or(&"")
}

fn use_file(mut file: impl Read + Write + Seek, seed: u64) -> io::Result<String> {
    let mut rng = Rng::with_seed(seed);
    let distance = rng.i64(-300..6000);
    let to = [SeekFrom::End(distance), SeekFrom::Current(distance)][rng.usize(..2)];
    let position = file.seek(to)?;
    file.write_all(&noise(seed, rng.usize(..9000)))?;
    file.seek(SeekFrom::Start(position / 2))?;
    let mut rest = Vec::new();
    file.read_to_end(&mut rest)?;
    Ok(format!("{position} {} {rest:?}", file.stream_position()?))
}

fn show<T: std::fmt::Debug>(
    outcome: Result<T, impl Into<io::Error>>,
) -> Result<String, Option<i32>> {
    outcome.map(|value| format!("{value:?}")).map_err(|error| error.into().raw_os_error())
}

fn compare_one_call(image: &Image, host: &Path, rng: &mut Rng) -> Verdict {
    let (one, other, target) = (any_path(rng, false), any_path(rng, false), any_path(rng, true));
    let (host_one, host_other, seed) = (host.join(&one), host.join(&other), rng.u64(..));
    let data = noise(seed, rng.usize(..300));
    let ours = |it: crate::Metadata| {
        (
            it.kind.mode_bits(),
            (it.kind != crate::FileKind::Directory).then_some((it.size, u64::from(it.links))),
        )
    };
    let theirs = |it: fs::Metadata| {
        (it.mode() & libc::S_IFMT, (!it.is_dir()).then_some((it.size(), it.nlink())))
    };
    let (call, found, expected) = match rng.u8(..18) {
        0 | 1 => ("write", show(image.write(&one, &data)), show(fs::write(host_one, &data))),
        2..5 => ("create_dir", show(image.create_dir(&one)), show(fs::create_dir(host_one))),
        5 => {
            let expected = show(std::os::unix::fs::symlink(&target, host_one));
            ("symlink", show(image.symlink(&target, &one)), expected)
        }
        6 => (
            "hard_link",
            show(image.hard_link(&one, &other)),
            show(fs::hard_link(host_one, host_other)),
        ),
        7 | 8 => {
            ("rename", show(image.rename(&one, &other)), show(fs::rename(host_one, host_other)))
        }
        9 | 10 => ("remove_file", show(image.remove_file(&one)), show(fs::remove_file(host_one))),
        11 => ("remove_dir", show(image.remove_dir(&one)), show(fs::remove_dir(host_one))),
        12 => ("read", show(image.read(&one)), show(fs::read(host_one))),
        13 => ("read_link", show(image.read_link(&one)), show(fs::read_link(host_one))),
        14 => (
            "metadata",
            show(image.metadata(&one).map(ours)),
            show(fs::metadata(host_one).map(theirs)),
        ),
        15 => {
            let expected = show(fs::symlink_metadata(host_one).map(theirs));
            ("symlink_metadata", show(image.symlink_metadata(&one).map(ours)), expected)
        }
        16 => {
            let found =
                image.read_dir(&one).map(|all| Vec::from_iter(all.into_iter().map(|it| it.name)));
            let expected = fs::read_dir(host_one).map(|all| {
                let mut names = Vec::from_iter(all.flatten().map(|entry| entry.file_name()));
                names.sort();
                names
            });
            ("read_dir", show(found), show(expected))
        }
        _ => {
            let found = image.open_file(&one).map_err(io::Error::from);
            let expected = fs::File::options().read(true).write(true).open(host_one);
            let found = show(found.and_then(|file| use_file(file, seed)));
            ("open_file", found, show(expected.and_then(|file| use_file(file, seed))))
        }
    };
    ensure!(found == expected, "{call}({one:?}, {other:?}): {found:?} instead of {expected:?}");
    Ok(())
}

#[test]
fn calls_by_path_agree_with_the_host() -> Verdict {
    for seed in 0..60 * scale("SATCHEL_MODEL_ROUNDS", 1) {
        let (mut rng, host) = (Rng::with_seed(seed), tempfile::tempdir()?);
        let device = Arc::new(MemoryDevice::default());
        Volume::format(device.clone(), &blueprint(Geometry::for_volume(4000)), SETTINGS)?
            .close()?;
        for _ in 0..3 {
            let image = Image::of(Volume::open(device.clone(), Access::Write, SETTINGS)?);
            for _ in 0..150 {
                compare_one_call(&image, host.path(), &mut rng)
                    .map_err(|why| format!("seed {seed}: {why}"))?;
            }
            image.close()?;
            ensure_clean(device.clone())?;
        }
        let image = Image::of(Volume::open(device, Access::Write, SETTINGS)?);
        image.read_dir("/")?.iter().try_for_each(|entry| image.remove_all(&entry.name))?;
        assert_eq!(image.volume().usage().used_inodes, 1);
    }
    Ok(())
}
