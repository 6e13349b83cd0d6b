//! What has been fetched, kept on a local disk: one sparse file for each version of each image.
//!
//! A file has a header, a digest for each chunk, and the chunks. A chunk counts only if it matches
//! its digest, so no kill, power loss or other writer can make the cache give wrong bytes.

use std::fs::{self, DirBuilder, File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, fcntl};
use serde::{Deserialize, Serialize};

use super::http::{Version, variable};
use crate::device::{CHUNK_BYTES, url};
use crate::error::{Error, Result};

const DEFAULT_LIMIT: u64 = 4 << 30;
const SUFFIX: &str = ".chunks";
const HEADER_BYTES: u64 = 4096;
const DIGEST_BYTES: u64 = 8;
/// Each user of a file holds a shared lock on this. On NFS, `flock` would cover the chunks too.
const IN_USE: Range<u64> = 1 << 40..(1 << 40) + 1;
/// Another process that has claimed some chunks may have been stopped.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Header {
    version: Version,
    url: String,
}

pub(crate) struct CacheDir {
    /// Open, as the name may come to lead into a mount of this very process.
    dir: File,
    limit: u64,
}

/// The file of one image.
pub(crate) struct Cached {
    path: PathBuf,
    metadata: Metadata,
}

pub(super) struct CacheFile {
    dir: CacheDir,
    file: File,
    chunks_start: u64,
    is_storing: AtomicBool,
}

/// Keeps other processes from fetching the same chunks.
pub(super) struct Claim<'a>(&'a CacheFile, Range<u64>);

fn short_hash(text: &str) -> String {
    blake3::hash(text.as_bytes()).to_hex()[..24].to_owned()
}

fn digest(bytes: &[u8]) -> [u8; DIGEST_BYTES as usize] {
    blake3::hash(bytes).as_bytes().as_chunks().0[0]
}

/// A byte of the file's locks stands for a chunk.
fn lock(file: &File, chunks: &Range<u64>, kind: i32) -> nix::Result<i32> {
    let (l_start, l_len) = (chunks.start as i64, (chunks.end - chunks.start) as i64);
    let range = libc::flock { l_type: kind as i16, l_whence: 0, l_start, l_len, l_pid: 0 };
    fcntl(file, FcntlArg::F_OFD_SETLK(&range))
}

impl Cached {
    pub fn bytes(&self) -> u64 {
        self.metadata.blocks() * 512
    }

    fn header(&self) -> Option<Header> {
        let mut bytes = [0; HEADER_BYTES as usize];
        File::open(&self.path).ok()?.read_exact_at(&mut bytes, 0).ok()?;
        serde_json::from_slice(&bytes).ok()
    }

    /// The image's URL, and its length.
    pub fn origin(&self) -> Option<(String, u64)> {
        self.header().map(|header| (header.url, header.version.len))
    }

    /// Those who have it open go on using it.
    pub fn remove(&self) -> io::Result<()> {
        fs::remove_file(&self.path)
    }

    fn remove_unless_used(&self) -> bool {
        let file = File::options().write(true).custom_flags(libc::O_NOFOLLOW).open(&self.path);
        file.is_ok_and(|file| lock(&file, &IN_USE, libc::F_WRLCK).is_ok() && self.remove().is_ok())
    }
}

impl CacheDir {
    pub fn path() -> Option<PathBuf> {
        let chosen =
            std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|it| it.is_absolute());
        Some(chosen.or_else(|| Some(std::env::home_dir()?.join(".cache")))?.join("satchel"))
    }

    pub fn limit() -> Result<u64> {
        let limit =
            variable("SATCHEL_CACHE_SIZE").map_or(Ok(DEFAULT_LIMIT), |it| crate::size::parse(&it));
        limit.map_err(|why| Error::refused(Errno::EINVAL, format!("SATCHEL_CACHE_SIZE: {why}")))
    }

    /// `None` if there is none that only this user can write to.
    pub fn open(create: bool) -> Result<Option<Self>> {
        let (limit, Some(path)) = (Self::limit()?, Self::path()) else { return Ok(None) };
        if create {
            let _ = DirBuilder::new().recursive(true).mode(0o700).create(&path);
        }
        let is_private =
            |it: Metadata| it.uid() == nix::unistd::geteuid().as_raw() && it.mode() & 0o022 == 0;
        let dir = File::options().read(true).custom_flags(libc::O_DIRECTORY).open(path).ok();
        Ok(dir
            .filter(|dir| dir.metadata().is_ok_and(is_private))
            .map(|dir| CacheDir { dir, limit }))
    }

    fn through_descriptor(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.dir.as_raw_fd()).into()
    }

    /// The least recently opened comes first.
    pub fn files(&self) -> Vec<Cached> {
        let entries = fs::read_dir(self.through_descriptor()).into_iter().flatten().flatten();
        let mut files: Vec<_> = (entries
            .filter(|it| it.file_name().to_string_lossy().ends_with(SUFFIX)))
        .filter_map(|entry| Some(Cached { metadata: entry.metadata().ok()?, path: entry.path() }))
        .filter(|cached| cached.metadata.is_file())
        .collect();
        files.sort_by_key(|cached| cached.metadata.modified().ok());
        files
    }

    fn files_of(&self, identity: &str) -> impl DoubleEndedIterator<Item = Cached> {
        let prefix = short_hash(identity);
        let is_of_it = move |it: &Cached| {
            it.path.file_name().is_some_and(|it| it.to_string_lossy().starts_with(&prefix))
        };
        self.files().into_iter().filter(is_of_it)
    }

    /// What the object was when it was last opened.
    pub(super) fn version_of(&self, identity: &str) -> Option<Version> {
        self.files_of(identity).rev().find_map(|cached| Some(cached.header()?.version))
    }

    pub(super) fn file(
        self,
        identity: &str,
        url: &str,
        version: &Version,
    ) -> io::Result<CacheFile> {
        let name = format!(
            "{}-{}{SUFFIX}",
            short_hash(identity),
            short_hash(&serde_json::to_string(version)?)
        );
        let path = self.through_descriptor().join(name);
        let mut how = File::options();
        let file = how
            .read(true)
            .write(true)
            .create(true)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW)
            .open(&path)?;
        let _ = (lock(&file, &IN_USE, libc::F_RDLCK), file.set_modified(SystemTime::now()));
        self.files_of(identity)
            .filter(|it| it.path != path)
            .for_each(|stale| _ = stale.remove_unless_used());
        let url = url::redact(Path::new(url)).to_string_lossy().into_owned();
        let mut header = serde_json::to_vec(&Header { version: version.clone(), url })?;
        header.resize(HEADER_BYTES as usize, b' ');
        let is_storing = file.write_all_at(&header, 0).is_ok().into();
        let chunks_start = HEADER_BYTES
            + (version.len.div_ceil(CHUNK_BYTES) * DIGEST_BYTES).next_multiple_of(HEADER_BYTES);
        Ok(CacheFile { dir: self, file, chunks_start, is_storing })
    }

    /// Removes the files that nobody has used for longest, until `bytes` more would fit.
    fn make_room(&self, bytes: u64) -> bool {
        let files = self.files();
        let mut excess =
            (files.iter().map(Cached::bytes).sum::<u64>() + bytes).saturating_sub(self.limit);
        for cached in files {
            if excess > 0 && cached.remove_unless_used() {
                excess = excess.saturating_sub(cached.bytes());
            }
        }
        excess == 0
    }
}

impl CacheFile {
    fn digest_at(chunk: u64) -> u64 {
        HEADER_BYTES + chunk * DIGEST_BYTES
    }

    fn recorded(&self, chunk: u64) -> Option<[u8; DIGEST_BYTES as usize]> {
        let mut recorded = [0; DIGEST_BYTES as usize];
        self.file.read_exact_at(&mut recorded, Self::digest_at(chunk)).ok()?;
        Some(recorded).filter(|recorded| *recorded != [0; DIGEST_BYTES as usize])
    }

    pub fn seems_to_have(&self, chunk: u64) -> bool {
        self.recorded(chunk).is_some()
    }

    pub fn verify(&self, chunk: u64, len: usize) -> bool {
        self.recorded(chunk).is_some_and(|recorded| {
            let mut bytes = vec![0; len];
            self.read(chunk, 0, &mut bytes).is_ok() && digest(&bytes) == recorded
        })
    }

    pub fn read(&self, chunk: u64, within: usize, buf: &mut [u8]) -> io::Result<()> {
        self.file.read_exact_at(buf, self.chunks_start + chunk * CHUNK_BYTES + within as u64)
    }

    /// After a failure, this opening stores no more.
    pub fn store(&self, chunk: u64, bytes: &[u8]) -> io::Result<()> {
        let store = || {
            // Once it has been cleared away, the limit would no longer count it.
            let is_listed = self.file.metadata()?.nlink() > 0;
            if !self.is_storing()
                || !is_listed
                || !self.dir.make_room(bytes.len() as u64 + HEADER_BYTES)
            {
                return Err(Errno::ENOSPC.into());
            }
            self.file.write_all_at(bytes, self.chunks_start + chunk * CHUNK_BYTES)?;
            self.file.write_all_at(&digest(bytes), Self::digest_at(chunk))
        };
        store().inspect_err(|_| self.stop_storing())
    }

    pub fn is_storing(&self) -> bool {
        self.is_storing.load(Relaxed)
    }

    pub fn stop_storing(&self) {
        self.is_storing.store(false, Relaxed);
    }

    pub fn forget(&self, chunk: u64) {
        let _ = self.file.write_all_at(&[0; DIGEST_BYTES as usize], Self::digest_at(chunk));
    }

    /// The threads of one process must claim different chunks.
    pub fn claim(&self, chunks: Range<u64>) -> Claim<'_> {
        // The kernel's own wait for a lock has no limit.
        let since = Instant::now();
        while self.is_storing()
            && lock(&self.file, &chunks, libc::F_WRLCK) == Err(Errno::EAGAIN)
            && since.elapsed() < LONGEST_WAIT
        {
            std::thread::sleep((since.elapsed() / 8).max(Duration::from_millis(1)));
        }
        Claim(self, chunks)
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        let _ = lock(&self.0.file, &self.1, libc::F_UNLCK);
    }
}
