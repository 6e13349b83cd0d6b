//! The files of a container image, in a directory or a tar, and their digests.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::PathBuf;

use nix::errno::Errno;
use rustc_hash::FxHashMap;
use sha2::{Digest as _, Sha256, Sha512};

use crate::error::{Error, Result};
use crate::transfer::split_path;
use crate::transfer::tar::{ensure_tar, explain, normalize};

const MOST_LINKS: usize = 8;

pub(in crate::transfer) enum Blobs {
    Directory(PathBuf),
    Tar(File, FxHashMap<Vec<u8>, Member>),
}

pub(in crate::transfer) enum Member {
    Bytes(Range<u64>),
    /// `docker save` stores equal layers once.
    Link(Vec<u8>),
}

impl Blobs {
    /// It must be plain, and no pipe.
    pub fn of_tar(file: File) -> Result<Self> {
        ensure_tar(&file).map(drop)?;
        (&file).rewind()?;
        let mut members = FxHashMap::default();
        for entry in tar::Archive::new(&file).entries_with_seek().map_err(explain)? {
            let entry = entry.map_err(explain)?;
            let (path, start) = (normalize(&entry.path_bytes()), entry.raw_file_position());
            let member = match entry.link_name_bytes() {
                Some(target) if entry.header().entry_type().is_hard_link() => {
                    Member::Link(normalize(&target))
                }
                Some(target) => {
                    Member::Link(normalize(&[split_path(&path).0, b"/", &target].concat()))
                }
                None => Member::Bytes(start..start.saturating_add(entry.size())),
            };
            members.insert(path, member);
        }
        Ok(Blobs::Tar(file, members))
    }

    pub fn has(&self, name: &str) -> bool {
        !self.open(name).is_err_and(|error| error.is(Errno::ENOENT))
    }

    /// Only one can be read at a time. Its limit is its length.
    pub fn open(&self, name: &str) -> Result<io::Take<File>> {
        let mut path = normalize(name.as_bytes());
        let missing = || Error::refused(Errno::ENOENT, format!("it lacks {}", name.escape_debug()));
        match self {
            Blobs::Directory(top) => {
                let path = top.join(&*String::from_utf8_lossy(&path));
                let open = || -> io::Result<_> {
                    let found = path.metadata()?;
                    found.is_file().then(|| Ok(File::open(&path)?.take(found.len()))).transpose()
                };
                match open() {
                    Ok(found) => found.ok_or_else(missing),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => Err(missing()),
                    Err(error) => Err(Error::from(error).reworded(|why| format!("{name}: {why}"))),
                }
            }
            Blobs::Tar(file, members) => {
                for _ in 0..MOST_LINKS {
                    match members.get(&path).ok_or_else(missing)? {
                        Member::Link(target) => path = target.clone(),
                        Member::Bytes(bytes) => {
                            let mut file = file.try_clone()?;
                            file.seek(SeekFrom::Start(bytes.start))?;
                            return Ok(file.take(bytes.end - bytes.start));
                        }
                    }
                }
                Err(Errno::ELOOP.into())
            }
        }
    }
}

enum Hasher {
    None,
    Sha256(Sha256),
    Sha512(Sha512),
}

/// Hashes all that is read through it.
pub(super) struct Verifier<'d, R> {
    input: R,
    expected: &'d str,
    hasher: Hasher,
}

impl<'d, R: Read> Verifier<'d, R> {
    /// A digest is written like `sha256:12ab`.
    pub fn new(input: R, digest: Option<&'d str>) -> Result<Self> {
        let (hasher, expected) = match digest.map(|it| it.split_once(':').unwrap_or((it, ""))) {
            None => (Hasher::None, ""),
            Some(("sha256", hex)) => (Hasher::Sha256(Sha256::new()), hex),
            Some(("sha512", hex)) => (Hasher::Sha512(Sha512::new()), hex),
            Some((other, _)) => {
                return Err(Error::Unsupported(format!(
                    "digests of the kind `{other}` cannot be verified"
                )));
            }
        };
        Ok(Verifier { input, expected, hasher })
    }

    /// Reads what is left. `name` is for the message.
    pub fn finish(mut self, name: &str) -> Result<()> {
        io::copy(&mut self, &mut io::sink()).map_err(explain)?;
        let found = match self.hasher {
            Hasher::None => return Ok(()),
            Hasher::Sha256(hasher) => hasher.finalize().to_vec(),
            Hasher::Sha512(hasher) => hasher.finalize().to_vec(),
        };
        if found.iter().map(|byte| format!("{byte:02x}")).collect::<String>() == self.expected {
            return Ok(());
        }
        let why =
            format!("{name} does not match its digest; get a sound copy of the container image");
        Err(Error::refused(Errno::EBADMSG, why))
    }
}

impl<R: Read> Read for Verifier<'_, R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buf)?;
        match &mut self.hasher {
            Hasher::None => {}
            Hasher::Sha256(hasher) => hasher.update(&buf[..count]),
            Hasher::Sha512(hasher) => hasher.update(&buf[..count]),
        }
        Ok(count)
    }
}
