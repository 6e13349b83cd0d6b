//! Naming the formats that people take for an image or a tar, with the way from each to an image.

use crate::error::{Error, Result};

/// How much of the start of a file tells its format.
pub(crate) const TELLING_BYTES: usize = 36 << 10;

const FROM_BSDTAR: &str = "convert it with `bsdtar -cf - @FILE | satchel pack - IMAGE`";
const IF_A_TAR: &str = "if it is a tar, `satchel pack` reads it";
const FROM_TAR: &str = "make an image of it with `satchel pack FILE IMAGE`";

/// Where its mark lies, the mark, its name and what to do. The shortest marks come last.
const FORMATS: [(usize, &[u8], &str, &str); 19] = [
    (0, b"SATCHEL\x1a", "a satchel image", "`satchel copy` makes another"),
    (257, b"ustar", "a tar", FROM_TAR),
    (
        0,
        b"hsqs",
        "a SquashFS image",
        "mount it with `squashfuse`, and `satchel pack` that directory",
    ),
    (
        1024,
        b"\xe2\xe1\xf5\xe0",
        "an EROFS image",
        "mount it with `erofsfuse`, and `satchel pack` that directory",
    ),
    (32769, b"CD001", "an ISO image", FROM_BSDTAR),
    (0, b"PK\x03\x04", "a zip file", FROM_BSDTAR),
    (0, b"PK\x05\x06", "a zip file", FROM_BSDTAR),
    (0, b"07070", "a cpio archive", FROM_BSDTAR),
    (0, b"\x04\x22\x4d\x18", "a file compressed with lz4", "pipe `lz4 -dc` into `satchel pack -`"),
    (0, b"\xfd7zXZ", "a file compressed with xz", IF_A_TAR),
    (0, b"\x28\xb5\x2f\xfd", "a file compressed with zstd", IF_A_TAR),
    (0, b"BZh", "a file compressed with bzip2", IF_A_TAR),
    (0, b"LZIP", "a file compressed with lzip", "pipe `lzip -dc` into `satchel pack -`"),
    (0, b"\x89LZO", "a file compressed with lzop", "pipe `lzop -dc` into `satchel pack -`"),
    (0, b"\x5d\0\0", "a file compressed with lzma", "pipe `xz -dc` into `satchel pack -`"),
    (0, b"\x1f\x9d", "a file made by compress", "pipe `gzip -dc` into `satchel pack -`"),
    (0, b"\x1f\x8b", "a file compressed with gzip", IF_A_TAR),
    (0, b"\xc7\x71", "a cpio archive", FROM_BSDTAR),
    (
        1080,
        b"\x53\xef",
        "an ext2, ext3 or ext4 image",
        "mount it with `fuse2fs -o ro,fakeroot`, and `satchel pack` that directory",
    ),
];

/// Fails if a file that starts so, and is not what was `expected`, is of a known format.
pub(crate) fn refuse(start: &[u8], expected: &str) -> Result<()> {
    let has_mark = |at: usize, mark| start.get(at..).is_some_and(|rest| rest.starts_with(mark));
    match FORMATS.into_iter().find(|(at, mark, name, _)| has_mark(*at, mark) && *name != expected) {
        Some((.., name, remedy)) => {
            Err(Error::Unsupported(format!("not {expected}, but {name}; {remedy}")))
        }
        None => Ok(()),
    }
}
