//! Resolving paths. They never leave the volume: `/` is its root, and so is `/..`.

use nix::errno::Errno;

use crate::error::Result;
use crate::format::{FileKind, InodeNo};
use crate::volume::{Pinned, Volume};

const MOST_SYMLINKS: u32 = 40;

/// What to do with a symlink at the end of a path. Those before it are always followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Follow {
    Yes,
    No,
}

/// A path's last name, and all before it. A path with no name ends in `.`.
fn split(path: &[u8]) -> (&[u8], &[u8]) {
    let Some(last) = path.iter().rposition(|byte| *byte != b'/') else { return (path, b".") };
    path[..=last]
        .split_at(path[..last].iter().rposition(|byte| *byte == b'/').map_or(0, |slash| slash + 1))
}

impl Volume {
    /// Finds `path`, starting at the directory `base` unless it is absolute.
    pub fn resolve(&self, base: InodeNo, path: &[u8], follow: Follow) -> Result<Pinned<'_>> {
        self.walk(base, path, follow, &mut 0)
    }

    /// The directory that holds the last name of `path`, and that name, which need not exist.
    pub fn resolve_parent<'p>(
        &self,
        base: InodeNo,
        path: &'p [u8],
    ) -> Result<(Pinned<'_>, &'p [u8])> {
        if path.is_empty() {
            return Err(Errno::ENOENT.into());
        }
        let (dir, name) = split(path);
        Ok((self.resolve(base, if dir.is_empty() { b"./" } else { dir }, Follow::Yes)?, name))
    }

    /// Like [`Volume::resolve_parent`], but past any symlinks at the end, even one that dangles:
    /// where `open` with `O_CREAT` would put the file.
    pub fn resolve_for_creation(
        &self,
        base: InodeNo,
        path: &[u8],
    ) -> Result<(Pinned<'_>, Vec<u8>)> {
        let (mut dir, mut path) = (self.pin(base)?, path.to_vec());
        for _ in 0..=MOST_SYMLINKS {
            let (parent, name) = self.resolve_parent(dir.number, &path)?;
            if path.ends_with(b"/") {
                return Err(Errno::EISDIR.into());
            }
            match self.lookup(parent.number, name)? {
                Some(link) if link.kind == FileKind::Symlink => {
                    (dir, path) = (parent, self.read_link(link.number)?)
                }
                _ => return Ok((parent, name.to_vec())),
            }
        }
        Err(Errno::ELOOP.into())
    }

    fn walk(
        &self,
        base: InodeNo,
        path: &[u8],
        follow: Follow,
        followed: &mut u32,
    ) -> Result<Pinned<'_>> {
        if path.is_empty() {
            return Err(Errno::ENOENT.into());
        }
        let mut current = self.pin(if path[0] == b'/' { self.root() } else { base })?;
        let mut names = path.split(|byte| *byte == b'/').peekable();
        while let Some(name) = names.next() {
            if !current.is_dir() {
                return Err(Errno::ENOTDIR.into());
            }
            if name.is_empty() {
                continue;
            }
            let mut next = self.lookup(current.number, name)?.ok_or(Errno::ENOENT)?;
            if next.kind == FileKind::Symlink && (follow == Follow::Yes || names.peek().is_some()) {
                *followed += 1;
                if *followed > MOST_SYMLINKS {
                    return Err(Errno::ELOOP.into());
                }
                next = self.walk(
                    current.number,
                    &self.read_link(next.number)?,
                    Follow::Yes,
                    followed,
                )?;
            }
            current = next;
        }
        Ok(current)
    }

    /// Removes `name` and, if it is a directory, all below it. Stops at the first failure.
    pub fn remove_tree(&self, dir: InodeNo, name: &[u8]) -> Result<()> {
        if matches!(name, b"." | b"..") {
            return Err(Errno::EINVAL.into());
        }
        // Each directory being emptied, with its name in the one before. Depth costs no stack.
        let mut open: Vec<(Pinned<'_>, Vec<u8>)> = Vec::new();
        let mut next = Some(name.to_vec());
        loop {
            let parent = open.last().map_or(dir, |(parent, _)| parent.number);
            match next.take() {
                Some(name) => match self.lookup(parent, &name)?.ok_or(Errno::ENOENT)? {
                    child if child.is_dir() => open.push((child, name)),
                    _ => self.unlink(parent, &name)?,
                },
                None => {
                    let emptied = open.pop().map(|(_, name)| name).unwrap_or_default();
                    self.remove_dir(
                        open.last().map_or(dir, |(parent, _)| parent.number),
                        &emptied,
                    )?;
                }
            }
            let Some((current, _)) = open.last() else { return Ok(()) };
            self.read_dir(current.number, 0, |listed| {
                next.replace(listed.entry.name.to_vec()).is_some()
            })?;
        }
    }
}
