//! Finding the bases of a layer.
//!
//! The name that a layer records is untrusted. What it leads to is only read, and is used only if
//! it is sealed with the id that the layer records too.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileTypeExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::directory_of;
use super::locate::{open_image, superblock_of};
use crate::device::{Device, FileOptions, url};
use crate::error::{Error, Result, advice};
use crate::format::{BlockNo, Superblock};
use crate::store::read_base_name;

fn if_moved() -> &'static str {
    advice(
        "if it has moved, say where with `-o base=` or SATCHEL_BASE",
        "if it has moved, say where with SATCHEL_BASE",
    )
}

fn refuse(why: impl Into<String>) -> Error {
    Error::refused(Errno::ESTALE, why)
}

fn about_base(path: &Path, error: Error) -> Error {
    error.reworded(|error| format!("its base {}: {error}", url::redact(path).display()))
}

/// Does nothing unless `device` holds a layer. `moved` must be one of its bases.
pub(super) fn attach_bases(
    device: &Arc<dyn Device>,
    path: &Path,
    moved: Option<&Path>,
    memory: Option<u64>,
) -> Result<()> {
    let mut superblock = match superblock_of(&**device) {
        Ok(found) if found.is_layer() => found,
        Err(error @ Error::Io(_)) => return Err(error),
        // Opening it will tell.
        _ => return Ok(()),
    };
    let from_environment = std::env::var_os("SATCHEL_BASE").filter(|name| !name.is_empty());
    // The variable may be meant for another layer.
    let must_be_used = moved.is_some();
    let mut moved = moved.map(Path::to_owned).or(from_environment.map(PathBuf::from));
    let (mut layer, mut above) = (device.clone(), vec![path.canonicalize().unwrap_or(path.into())]);
    let mut mismatch = None;
    while superblock.is_layer() {
        let offered = moved.as_ref().map(|path| open_base(path, &superblock, &above, memory));
        let found = match offered.transpose() {
            Ok(Some(found)) => Ok(found).inspect(|_| (moved, mismatch) = (None, None)),
            other => {
                mismatch = mismatch.or(other.err());
                recorded_place(&*layer, &above[above.len() - 1])
                    .and_then(|path| open_base(&path, &superblock, &above, memory))
            }
        };
        let (path, base, its_superblock) =
            found.map_err(|error| mismatch.take().unwrap_or(error))?;
        layer.set_base(base.clone());
        (layer, superblock) = (base, its_superblock);
        above.push(path);
    }
    mismatch.filter(|_| must_be_used).map_or(Ok(()), Err)
}

fn recorded_place(layer: &dyn Device, path: &Path) -> Result<PathBuf> {
    let name = read_base_name(layer)?.filter(|name| !name.is_empty());
    let name =
        name.ok_or_else(|| refuse(format!("the name of its base is lost; {}", if_moved())))?;
    let name = PathBuf::from(OsString::from_vec(name));
    Ok(match (url::as_url(path), url::as_url(&name)) {
        (_, Some(_)) => name,
        (Some(_), None) => url::beside(path, &name.to_string_lossy()),
        (None, None) => directory_of(path).join(name),
    })
}

/// `above` are the layers so far, of which `layer` is the last one's superblock.
fn open_base(
    path: &Path,
    layer: &Superblock,
    above: &[PathBuf],
    memory: Option<u64>,
) -> Result<(PathBuf, Arc<dyn Device>, Superblock)> {
    let open = || {
        let real = if url::as_url(path).is_some() { path.to_owned() } else { find_file(path)? };
        if above.contains(&real) || above.len() as u64 > BlockNo::MAX_DEPTH {
            return Err(Error::refused(Errno::ELOOP, "the layers form a cycle, or are too many"));
        }
        let base = open_image(&real, FileOptions { memory, ..Default::default() })?;
        let found = superblock_of(&*base)?;
        ensure_is_base_of(layer, &found, base.len()).map(|()| (real, base, found))
    };
    open().map_err(|error| about_base(path, error))
}

fn find_file(path: &Path) -> Result<PathBuf> {
    let real = path.canonicalize().map_err(|error| {
        let errno = Errno::from_raw(error.raw_os_error().unwrap_or(libc::ENOENT));
        Error::refused(errno, format!("{}; {}", errno.desc(), if_moved()))
    })?;
    // Merely opening another kind of device can have effects.
    let kind = real.metadata()?.file_type();
    if kind.is_file() || kind.is_block_device() {
        Ok(real)
    } else {
        Err(refuse("it is not an image"))
    }
}

fn ensure_is_base_of(layer: &Superblock, base: &Superblock, len: u64) -> Result<()> {
    const GET_IT_BACK: &str = "the layer needs it as it was when it was forked";
    Err(refuse(match (base.is_sealed, base.seal_id == layer.base_seal_id) {
        (true, true) if len >= base.image_len => return Ok(()),
        (true, true) => {
            format!("it is truncated, to {len} of {} bytes; copy it again", base.image_len)
        }
        (true, false) => {
            format!("it has changed, or is another image or a diverged copy; {GET_IT_BACK}")
        }
        (false, true) => "it is no longer sealed; `satchel seal` it again".into(),
        (false, false) => {
            format!("it is not sealed, and has changed or is another image; {GET_IT_BACK}")
        }
    }))
}

/// How a layer at `layer` names `base`: so that the two can move together.
pub(super) fn name_for(base: &Path, layer: &Path) -> Result<Vec<u8>> {
    if url::as_url(base).is_some() {
        return Ok(url::redact(base).into_os_string().into_vec());
    }
    let (base, dir) = (base.canonicalize()?, directory_of(layer).canonicalize()?);
    let common = base.components().zip(dir.components()).take_while(|(a, b)| a == b).count();
    let up = dir.components().skip(common).map(|_| Component::ParentDir);
    Ok(up.chain(base.components().skip(common)).collect::<PathBuf>().into_os_string().into_vec())
}
