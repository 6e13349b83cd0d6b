//! What must be the same on both sides. Inode numbers, block counts, the sizes of directories and
//! the order of listings are each file system's own.

use std::collections::HashMap;
use std::ffi::OsString;
use std::fs::{self, Metadata};
use std::hash::{DefaultHasher, Hasher};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

/// Every time that the sequence sets is before this, and every time from the clock is after it.
const RECENT: i64 = 1 << 30;

pub fn digest(bytes: &[u8]) -> String {
    let mut hasher = DefaultHasher::new();
    hasher.write(bytes);
    format!("{} bytes, {:x}", bytes.len(), hasher.finish())
}

pub fn attributes(found: &Metadata) -> String {
    let size = if found.is_dir() { 0 } else { found.size() };
    let mtime = (found.mtime() < RECENT).then(|| (found.mtime(), found.mtime_nsec()));
    let (mode, uid, gid, links) = (found.mode(), found.uid(), found.gid(), found.nlink());
    format!("{mode:o} {uid}:{gid} links {links} size {size} mtime {mtime:?}")
}

/// The names, each with whether the listing calls it a directory, a file and a symlink.
pub fn listing(dir: &Path) -> io::Result<Vec<(OsString, [bool; 3])>> {
    let describe = |entry: io::Result<fs::DirEntry>| {
        let (name, kind) = entry.and_then(|entry| Ok((entry.file_name(), entry.file_type()?)))?;
        Ok((name, [kind.is_dir(), kind.is_file(), kind.is_symlink()]))
    };
    let mut entries = fs::read_dir(dir)?.map(describe).collect::<io::Result<Vec<_>>>()?;
    entries.sort();
    Ok(entries)
}

/// A line for each path: its attributes, xattrs and content, and the first name of its inode.
pub fn tree(root: &Path) -> Vec<String> {
    let (mut lines, mut first_names) = (Vec::new(), HashMap::new());
    let mut pending = vec![PathBuf::new()];
    while let Some(relative) = pending.pop() {
        let path = root.join(&relative);
        let found = path.symlink_metadata().unwrap();
        let content = if found.is_dir() {
            let entries = listing(&path).unwrap();
            pending.extend(entries.iter().map(|(name, _)| relative.join(name)));
            format!("{entries:?}")
        } else if found.is_file() {
            digest(&fs::read(&path).unwrap())
        } else {
            format!("{:?}", fs::read_link(&path).ok())
        };
        let mut xattrs: Vec<_> = xattr::list(&path)
            .unwrap()
            .filter(|name| name != "security.selinux")
            .map(|name| (name.clone(), digest(&xattr::get(&path, name).unwrap().unwrap())))
            .collect();
        xattrs.sort();
        let first_name = first_names.entry(found.ino()).or_insert_with(|| relative.clone());
        lines.push(format!(
            "{relative:?} = {first_name:?}: {} {xattrs:?} {content}",
            attributes(&found)
        ));
    }
    lines
}
