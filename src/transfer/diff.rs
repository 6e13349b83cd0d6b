//! What differs between two trees. Data that both have from the same place is not read.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{CHUNK_BYTES, FileInfo, Side, Transfer, TransferError, host, image};
use crate::error::Result;
use crate::format::{Inode, InodeFlags, InodeNo};
use crate::volume::{Stretch, Volume};

/// As many as the answer of a daemon has room for.
const STRETCHES_PER_PAGE: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Change {
    Added,
    Deleted,
    Modified,
}

/// What only a volume knows of a file.
#[derive(Serialize, Deserialize)]
pub(crate) struct Details {
    flags: u32,
    /// Some of those from an offset on. There are none only at the end.
    stretches: Vec<Stretch>,
}

impl Details {
    pub fn of(volume: &Volume, file: InodeNo, from: u64) -> Result<Self> {
        let flags = (volume.inode(file)?.flags & InodeFlags::USER).bits();
        Ok(Details { flags, stretches: volume.stretches(file, from, STRETCHES_PER_PAGE)? })
    }
}

/// Asks the daemon of a mount for them. Any other directory has none.
pub(crate) type AskDaemon = fn(&Path, u64) -> Result<Option<Details>>;

/// A file of either tree.
pub(crate) enum Item<'a> {
    Stored(&'a Volume, Box<Inode>),
    OnHost(PathBuf, AskDaemon),
}

impl<'a> Item<'a> {
    fn names(&self) -> Result<Vec<Vec<u8>>> {
        match self {
            Item::Stored(volume, dir) => {
                Ok(volume.names(dir.number)?.into_iter().map(|it| it.0).collect())
            }
            Item::OnHost(dir, _) => {
                dir.read_dir()?.map(|it| Ok(it?.file_name().into_vec())).collect()
            }
        }
    }

    fn child(&self, name: &[u8]) -> Result<Item<'a>> {
        Ok(match self {
            Item::Stored(volume, dir) => {
                let found = volume.lookup(dir.number, name)?.ok_or(nix::errno::Errno::ENOENT)?;
                Item::Stored(volume, Box::new(found.clone()))
            }
            Item::OnHost(dir, ask) => Item::OnHost(dir.join(OsStr::from_bytes(name)), *ask),
        })
    }

    /// Without what does not count as a difference.
    fn describe(&self) -> Result<FileInfo> {
        let info = match self {
            Item::Stored(volume, inode) => image::describe(volume, inode)?,
            Item::OnHost(path, _) => host::attributes_of(path)?,
        };
        Ok(FileInfo { atime: info.mtime, data: Vec::new(), ..info })
    }

    fn details(&self, from: u64) -> Result<Option<Details>> {
        match self {
            Item::Stored(volume, inode) => Details::of(volume, inode.number, from).map(Some),
            Item::OnHost(path, ask) => ask(path, from),
        }
    }
}

/// Goes through a file from its start.
struct Cursor<'a> {
    item: &'a Item<'a>,
    /// `None` if its layout is not to be had.
    ahead: Option<VecDeque<Stretch>>,
    file: Option<File>,
    bytes: Vec<u8>,
}

/// What is known of some bytes without reading them.
#[derive(PartialEq)]
enum Known {
    Hole,
    Origin(u128),
    Nothing,
}

impl Cursor<'_> {
    /// What is known from `at` on, and how far that holds.
    fn look(&mut self, at: u64) -> Result<(Known, u64)> {
        let Some(ahead) = &mut self.ahead else { return Ok((Known::Nothing, u64::MAX)) };
        if ahead.front().is_some_and(|next| next.bytes.end <= at)
            && let Some(passed) = ahead.pop_front()
            && ahead.is_empty()
        {
            ahead.extend(
                self.item.details(passed.bytes.end)?.into_iter().flat_map(|it| it.stretches),
            );
        }
        Ok(match ahead.front() {
            None => (Known::Hole, u64::MAX),
            Some(next) if next.bytes.start > at => (Known::Hole, next.bytes.start),
            Some(next) => {
                (next.origin.map_or(Known::Nothing, Known::Origin), next.bytes.end.max(at + 1))
            }
        })
    }

    fn read(&mut self, at: u64, len: usize) -> Result<&[u8]> {
        match self.item {
            Item::Stored(volume, file) => Ok(volume.read(file.number, at, len, &mut self.bytes)?.1),
            Item::OnHost(path, _) => {
                let file = self.file.take().map_or_else(|| host::open_to_read(path), Ok)?;
                self.bytes.resize(len, 0);
                self.file.insert(file).read_exact_at(&mut self.bytes, at)?;
                Ok(&self.bytes)
            }
        }
    }
}

/// Blames a failure on the tree that it came from.
fn both<T>([old, new]: [Result<T>; 2]) -> Transfer<[T; 2]> {
    Ok([old.map_err(TransferError::of_source)?, new?])
}

fn is_modified(items: [&Item<'_>; 2], [old, new]: [&FileInfo; 2]) -> Transfer<bool> {
    if old != new {
        return Ok(true);
    }
    let [first, second] = both(items.map(|item| item.details(0)))?;
    if first.as_ref().zip(second.as_ref()).is_some_and(|(a, b)| a.flags != b.flags) {
        return Ok(true);
    }
    let mut cursors = [(items[0], first), (items[1], second)].map(|(item, details)| Cursor {
        item,
        ahead: details.map(|it| it.stretches.into()),
        file: None,
        bytes: Vec::new(),
    });
    let mut at = 0;
    while at < old.size {
        let [(a, a_end), (b, b_end)] = both(cursors.each_mut().map(|it| it.look(at)))?;
        let mut end = old.size.min(a_end).min(b_end);
        if a != b || a == Known::Nothing {
            end = end.min(at + CHUNK_BYTES as u64);
            let [a, b] = both(cursors.each_mut().map(|it| it.read(at, (end - at) as usize)))?;
            if a != b {
                return Ok(true);
            }
        }
        at = end;
    }
    Ok(false)
}

/// Two directories of one path, of which one may be missing, and the names in them that are left.
struct Level<'a> {
    path: Vec<u8>,
    dirs: [Option<Item<'a>>; 2],
    names: [Vec<Vec<u8>>; 2],
}

/// Each path that differs, from `/`, sorted. A failure's source is `old`, and its target `new`.
pub(crate) fn compare<'a>(old: Item<'a>, new: Item<'a>) -> Transfer<Vec<(Vec<u8>, Change)>> {
    let (mut found, mut levels) = (Vec::new(), Vec::<Level<'a>>::new());
    levels.extend(visit(Vec::new(), [Some(old), Some(new)], &mut found)?);
    while let Some(Level { path, dirs, names }) = levels.last_mut() {
        let Some(name) = names.iter().filter_map(|names| names.last()).max().cloned() else {
            levels.pop();
            continue;
        };
        let path = [path, &b"/"[..], &name].concat();
        let child = |side: Side| {
            let dir =
                names[side as usize].pop_if(|last| *last == name).and(dirs[side as usize].as_ref());
            dir.map(|dir| dir.child(&name)).transpose()
        };
        let items = both([Side::Source, Side::Target].map(child));
        let below = items.and_then(|items| visit(path.clone(), items, &mut found));
        levels.extend(below.map_err(|failure| failure.at(&path[1..]))?);
    }
    found.sort_unstable();
    Ok(found)
}

fn visit<'a>(
    path: Vec<u8>,
    items: [Option<Item<'a>>; 2],
    found: &mut Vec<(Vec<u8>, Change)>,
) -> Transfer<Option<Level<'a>>> {
    let nodes = both(items.each_ref().map(|item| item.as_ref().map(Item::describe).transpose()))?;
    let change = match (&items, &nodes) {
        ([Some(a), Some(b)], [Some(old), Some(new)]) => {
            is_modified([a, b], [old, new])?.then_some(Change::Modified)
        }
        ([Some(_), _], _) => Some(Change::Deleted),
        _ => Some(Change::Added),
    };
    found.extend(
        change.map(|change| (if path.is_empty() { b"/".to_vec() } else { path.clone() }, change)),
    );
    let ([old, new], [was_dir, is_dir]) =
        (items, nodes.map(|it| it.is_some_and(|info| info.is_dir())));
    let dirs = [old.filter(|_| was_dir), new.filter(|_| is_dir)];
    let mut names =
        both(dirs.each_ref().map(|dir| dir.as_ref().map_or(Ok(Vec::new()), Item::names)))?;
    names.iter_mut().for_each(|names| names.sort_unstable());
    Ok((was_dir || is_dir).then_some(Level { path, dirs, names }))
}
