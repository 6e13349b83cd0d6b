//! What the tests and the fuzzers of damaged images share.

pub(super) mod contents;
pub mod fuzz;
pub(super) mod sample;
pub(super) mod tamper;

use std::sync::Arc;

use self::contents::Contents;
use self::sample::SETTINGS;
use super::repair::Repair;
use super::{CheckOptions, Report};
use crate::data::Level;
use crate::device::MemoryDevice;
use crate::error::{Damage, Error, Location, Result};
use crate::format::{BLOCK_BYTES, BLOCK_SIZE, FileKind};
use crate::store::Access;
use crate::volume::{AttrChange, Fallocate, Recoding, RenameMode, Stamping, Volume, XattrMode};

const WITH_DATA: CheckOptions = CheckOptions { data: true };

pub(super) fn check(image: &MemoryDevice) -> Result<Report> {
    super::check(Arc::new(image.clone()), &WITH_DATA)
}

pub(super) fn read(image: &MemoryDevice) -> Result<Contents> {
    Volume::open(Arc::new(image.clone()), Access::Read, SETTINGS)
        .map(|volume| Contents::of(&volume))
}

/// Repairs a copy, and panics unless that is then clean and wholly readable.
pub(super) fn repair(image: &MemoryDevice) -> Result<(MemoryDevice, Repair)> {
    let device = Arc::new(image.clone());
    let repair = super::repair(device.clone(), &WITH_DATA, &())?;
    let second = check(&device).expect("a repaired image can be checked");
    assert!(second.is_clean(), "left: {second:#?}\nby {repair:#?}");
    Ok(((*device).clone(), repair))
}

/// Puts any image through reading, writing, check and repair. Errors are welcome, but an image
/// that checks clean must be wholly readable and stay clean, and any other must be repairable.
pub(super) fn exercise(image: &MemoryDevice) {
    let (contents, written) = (read(image), write_to_copy(image));
    let (image, contents, written) = match repair(image) {
        Ok((_, Repair { after: None, .. })) => (image.clone(), contents, written),
        Ok((image, _)) => (image.clone(), read(&image), write_to_copy(&image)),
        Err(Error::Unsupported(_)) => return,
        Err(Error::Corrupt(Damage {
            location: Location::Superblocks | Location::Tail { .. },
            ..
        })) => {
            return;
        }
        Err(error) if error.is_full() => return,
        Err(error) => panic!("the repair failed: {error}"),
    };
    let errors = contents.expect("a clean image opens").errors;
    assert!(errors.is_empty(), "a clean image has unreadable files: {errors:?}");
    if let Ok(written) = written {
        let report = check(&written).expect("a written image can be checked");
        assert!(report.is_clean(), "clean: {:?}\nand after writing: {report:#?}", check(&image));
    }
}

/// Tries every kind of change on the files of the small sample, whatever has become of them.
fn write_to_copy(image: &MemoryDevice) -> Result<MemoryDevice> {
    let device = Arc::new(image.clone());
    let volume = Volume::open(device.clone(), Access::Write, SETTINGS)?;
    let (root, find) = (volume.root(), |path| sample::find(&volume, path));
    let _ = volume.create_snapshot(b"new");
    let _ = sample::make_file(&volume, "docs/new", &sample::pattern(0, BLOCK_SIZE + 1));
    for file in ["a/plain", "a/b/c/tiny", "reserved", "sparse", "packed/long"]
        .map(find)
        .into_iter()
        .flatten()
    {
        let _ = volume.write(file, BLOCK_BYTES - 2, b"over", Stamping::TIMES);
        let _ = volume.fallocate(file, 5, 2 * BLOCK_BYTES, Fallocate::PunchHole, Stamping::TIMES);
        let _ = find("copy")
            .and_then(|to| volume.copy_range((file, 0), (to, 0), BLOCK_BYTES, Stamping::TIMES));
        let _ = volume.set_xattr(file, b"user.note", &[1; 200], XattrMode::Set, 0);
        let _ = volume.set_attributes(file, AttrChange { size: Some(300), ..Default::default() });
    }
    let _ = find("a/b/c")
        .and_then(|dir| volume.rename((root, b"docs"), (dir, b"docs"), RenameMode::Replace, None));
    let _ = volume.delete_snapshot(b"new");
    for (name, kind) in volume.names(root).unwrap_or_default() {
        let _ = match kind {
            FileKind::Directory if name == b"many" => continue,
            _ => volume.remove_tree(root, &name),
        };
    }
    let _ = volume.restore_snapshot(b"first");
    let _ = volume.compact(Recoding::Compress(Level(1)), &mut |_| {});
    volume.close().map(|()| (*device).clone())
}
