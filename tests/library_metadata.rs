//! Owners, times, xattrs, snapshots and damage, through the public API.

use std::fs;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use satchelfs::{CreateOptions, Error, Image, Result};

#[test]
fn owners_times_and_xattrs() -> Result<()> {
    let (image, time) = (Image::in_memory(8 << 20)?, UNIX_EPOCH - Duration::new(5, 7));
    image.write("file", "x")?;
    image.symlink("file", "link")?;
    image.set_permissions("file", 0o6755)?;
    image.set_owner("link", Some(1), Some(2))?;
    image.set_symlink_owner("link", Some(3), None)?;
    image.set_times("link", None, Some(time))?;
    image.set_symlink_times("link", Some(time), None)?;
    let (file, link) = (image.metadata("file")?, image.symlink_metadata("link")?);
    assert_eq!((file.uid, file.gid, file.permissions, file.modified), (1, 2, 0o755, time));
    assert_eq!((link.uid, link.accessed), (3, time));
    assert!(file.accessed > time && link.modified > time);

    image.set_xattr("file", "user.b", [0, 255])?;
    image.set_xattr("link", "user.a", "")?;
    assert_eq!(image.xattr_names("file")?, ["user.a", "user.b"]);
    image.remove_xattr("file", "user.a")?;
    assert_eq!(
        [image.xattr("file", "user.a")?, image.xattr("file", "user.b")?],
        [None, Some(vec![0, 255])]
    );
    Ok(())
}

#[test]
fn snapshots_are_read_restored_and_deleted() -> Result<()> {
    let mut image = Image::in_memory(8 << 20)?;
    image.write("file", "old")?;
    image.create_snapshot("then")?;
    image.write("file", "new")?;
    assert_eq!(image.snapshots()?[0].name, "then");
    assert_eq!(image.read("/.snapshots/then/file")?, b"old");
    image.restore_snapshot("then")?;
    image.delete_snapshot("then")?;
    assert_eq!((image.read("file")?, image.snapshots()?), (b"old".into(), vec![]));
    Ok(())
}

#[test]
fn damage_is_named_and_no_error_speaks_of_a_flag() -> Result<()> {
    let dir = tempfile::tempdir()?;
    let path = dir.path().join("image");
    let image = Image::create(&path, &CreateOptions::default())?;
    image.write("file", [b'x'; 100_000])?;
    image.close()?;
    assert_eq!(Image::check(&path)?, []);

    let mut bytes = fs::read(&path)?;
    bytes.chunks_mut(4096).find(|block| block == &[b'x'; 4096]).unwrap()[0] = 0;
    fs::write(&path, &bytes)?;
    assert_eq!(Image::check(&path)?[0].paths, [Path::new("/file")]);
    let rotten = Image::open_read_only(&path)?.read("file").unwrap_err();
    let taken = Image::create(&path, &CreateOptions::default()).unwrap_err();
    Image::seal(&path)?;
    let sealed = Image::open(&path).unwrap_err();

    fs::write(&path, &bytes[..bytes.len() - 50_000])?;
    let cut = Image::open(&path).unwrap_err();
    assert!(matches!((&rotten, &cut), (Error::Corrupt(_), Error::Corrupt(_))));
    assert!(Image::check(&path)?[0].description.contains("truncated"));
    for error in [rotten, taken, sealed, cut] {
        assert!(!error.to_string().contains(" -"), "{error}");
    }
    Ok(())
}
