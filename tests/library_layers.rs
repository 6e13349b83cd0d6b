//! Sealing, forking and copying through the library.

use satchelfs::{CreateOptions, Image};

#[test]
fn a_fork_has_the_files_of_its_base_and_a_copy_needs_neither() -> satchelfs::Result<()> {
    let dir = tempfile::tempdir()?;
    let [base, layer, copy] = ["base", "layer", "copy"].map(|name| dir.path().join(name));
    let image = Image::create(&base, &CreateOptions::default())?;
    image.write("old", "from the base").and_then(|()| image.close())?;
    assert_eq!(Image::fork(&base, &layer).unwrap_err().errno(), libc::EINVAL);
    Image::seal(&base)?;
    assert_eq!(Image::open(&base).unwrap_err().errno(), libc::EROFS);

    let fork = Image::fork(&base, &layer)?;
    fork.write("new", "from the layer")?;
    fork.copy(&copy).and_then(|()| fork.close())?;
    Image::unseal(&base)?;
    assert_eq!(Image::open(&base)?.read_dir("/")?.len(), 1);
    assert!(Image::open(&layer).unwrap_err().to_string().contains("has changed"));
    let copy = Image::open(&copy)?;
    assert_eq!([copy.read("old")?, copy.read("new")?], [&b"from the base"[..], b"from the layer"]);
    Ok(())
}
