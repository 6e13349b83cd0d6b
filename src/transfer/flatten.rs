//! Finding, in a first pass over tars, the names that each entry has in the end. A second pass then
//! stores only what is left, so that nothing deleted or excluded gets into an image.

use std::collections::BTreeMap;

use nix::errno::Errno;
use rustc_hash::FxHashMap;

use super::exclusion::Exclusions;
use super::{
    Contents, FileInfo, Sink, Transfer, TransferError, missing_original, names_of, split_path,
    step_to,
};
use crate::error::{Error, Result};
use crate::format::{FileKind, Timestamp};
use crate::volume::Owner;

const WHITEOUT: &[u8] = b".wh.";
const OPAQUE: &[u8] = b".wh..wh..opq";
const MOST_SYMLINKS: usize = 40;

#[derive(Clone)]
struct Name {
    /// Entries are counted through all the tars, without hard links. `None` for an implied directory.
    entry: Option<usize>,
    kind: FileKind,
    target: Vec<u8>,
    /// The last layer that had this name, or one below it.
    layer: usize,
}

/// The sink of the first pass. Each [`Sink::finish`] ends a layer.
#[derive(Default)]
pub(super) struct Flattener {
    has_whiteouts: bool,
    names: BTreeMap<Vec<u8>, Name>,
    /// Hard links that came before their file, each with that file's path.
    early_links: Vec<[Vec<u8>; 2]>,
    entries: usize,
    layer: usize,
}

/// What the first pass found.
#[derive(Default)]
pub(super) struct Flattened {
    paths: FxHashMap<usize, Vec<Vec<u8>>>,
    implied_directories: Vec<Vec<u8>>,
}

/// The sink of the second pass.
pub(super) struct Survivors<'a> {
    flattened: &'a Flattened,
    sink: &'a mut dyn Sink,
    entries: usize,
}

impl Flattener {
    pub fn new(has_whiteouts: bool) -> Self {
        Flattener { has_whiteouts, ..Default::default() }
    }

    pub fn conclude(self, exclusions: &Exclusions) -> Flattened {
        let mut flattened = Flattened::default();
        // AUFS keeps the files that hard links lead to in a directory that is named like a whiteout.
        let is_hidden =
            |path: &[u8]| self.has_whiteouts && names_of(path).any(|it| it.starts_with(WHITEOUT));
        for (path, name) in
            self.names.into_iter().filter(|(path, _)| !exclusions.covers(path) && !is_hidden(path))
        {
            match name.entry {
                Some(entry) => flattened.paths.entry(entry).or_default().push(path),
                None => flattened.implied_directories.push(path),
            }
        }
        flattened
    }

    /// Follows the symlinks before the last name, which never leads out of the tree.
    fn resolve(&self, path: &[u8]) -> Result<Vec<u8>> {
        let (parents, last) = split_path(path);
        let (mut waiting, mut real, mut symlinks) =
            (names_of(parents).rev().collect::<Vec<_>>(), Vec::new(), 0);
        while let Some(name) = waiting.pop() {
            let dir_len = real.len();
            match name {
                b"." => {}
                b".." => real.truncate(split_path(&real).0.len()),
                _ => step_to(&mut real, dir_len, name),
            }
            if let Some(link) = self.names.get(&real).filter(|it| it.kind == FileKind::Symlink) {
                symlinks += 1;
                if symlinks > MOST_SYMLINKS {
                    return Err(Errno::ELOOP.into());
                }
                real.truncate(if link.target.starts_with(b"/") { 0 } else { dir_len });
                waiting.extend(names_of(&link.target).rev());
            }
        }
        let dir_len = real.len();
        step_to(&mut real, dir_len, last);
        Ok(real)
    }

    /// Removes what the layers before `layer` have put below a directory.
    fn empty(&mut self, dir: &[u8], layer: usize) {
        let is_old = |path: &Vec<u8>, name: &mut Name| !path.is_empty() && name.layer < layer;
        if dir.is_empty() {
            self.names.extract_if(.., is_old).for_each(drop);
        } else {
            // `0` is the byte after `/`.
            self.names
                .extract_if([dir, b"/"].concat()..[dir, b"0"].concat(), is_old)
                .for_each(drop);
        }
    }

    fn put(&mut self, path: Vec<u8>, name: Name) -> Result<()> {
        let layer = self.layer;
        for slash in (0..path.len()).filter(|at| path[*at] == b'/') {
            let implied =
                Name { entry: None, kind: FileKind::Directory, target: Vec::new(), layer };
            let parent = self.names.entry(path[..slash].to_vec()).or_insert(implied);
            if parent.kind != FileKind::Directory {
                return Err(Error::refused(
                    Errno::ENOTDIR,
                    "a name on its path is not a directory",
                ));
            }
            parent.layer = layer;
        }
        if name.kind != FileKind::Directory {
            self.empty(&path, usize::MAX);
        }
        self.names.insert(path, Name { layer, ..name });
        Ok(())
    }

    /// Returns whether `path` is a whiteout. One hides nothing of its own layer.
    fn white_out(&mut self, path: &[u8]) -> bool {
        let (dir, name) = split_path(path);
        match name.strip_prefix(WHITEOUT).filter(|_| self.has_whiteouts) {
            None => return false,
            Some(_) if name == OPAQUE => self.empty(dir, self.layer),
            Some(b"") => {}
            Some(hidden) => {
                let mut path = dir.to_vec();
                step_to(&mut path, dir.len(), hidden);
                self.empty(&path, self.layer);
                if self.names.get(&path).is_some_and(|it| it.layer < self.layer) {
                    self.names.remove(&path);
                }
            }
        }
        true
    }

    fn place(&mut self, path: &[u8], name: impl FnOnce(&Self) -> Result<Name>) -> Result<()> {
        let path = self.resolve(path)?;
        if self.white_out(&path) { Ok(()) } else { self.put(path, name(self)?) }
    }

    fn place_link(&mut self, path: &[u8], original: &[u8]) -> Result<()> {
        self.place(path, |tree| {
            let found = tree
                .names
                .get(&tree.resolve(original)?)
                .filter(|it| it.kind != FileKind::Directory);
            found.cloned().ok_or_else(|| missing_original(original))
        })
    }
}

impl Sink for Flattener {
    fn add(&mut self, path: &[u8], info: &FileInfo, _: Contents<'_>) -> Transfer {
        let name = Name {
            entry: Some(self.entries),
            kind: info.kind,
            target: info.target.clone(),
            layer: 0,
        };
        self.entries += 1;
        self.place(path, |_| Ok(name)).map_err(TransferError::of_source)
    }

    fn link(&mut self, path: &[u8], original: &[u8], _: &FileInfo) -> Transfer {
        match self.place_link(path, original) {
            Err(error) if error.is(Errno::ENOENT) => {
                self.early_links.push([path.to_vec(), original.to_vec()])
            }
            placed => placed.map_err(TransferError::of_source)?,
        }
        Ok(())
    }

    fn finish(&mut self) -> Transfer {
        for [path, original] in std::mem::take(&mut self.early_links) {
            self.place_link(&path, &original)
                .map_err(|error| TransferError::of_source(error).at(&path))?;
        }
        self.layer += 1;
        Ok(())
    }
}

impl Flattened {
    pub fn survivors<'a>(
        &'a self,
        sink: &'a mut dyn Sink,
        owner: Owner,
        time: Timestamp,
    ) -> Transfer<Survivors<'a>> {
        let implied = FileInfo::new(FileKind::Directory, 0o755, owner, time);
        self.implied_directories
            .iter()
            .try_for_each(|path| sink.add(path, &implied, &mut |_, _| Ok(())))?;
        Ok(Survivors { flattened: self, sink, entries: 0 })
    }
}

impl Sink for Survivors<'_> {
    fn add(&mut self, _: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        let paths = self.flattened.paths.get(&self.entries).and_then(|paths| paths.split_first());
        self.entries += 1;
        let Some((first, others)) = paths else { return Ok(()) };
        self.sink.add(first, info, contents)?;
        others.iter().try_for_each(|path| self.sink.link(path, first, info))
    }

    fn link(&mut self, _: &[u8], _: &[u8], _: &FileInfo) -> Transfer {
        Ok(())
    }

    /// The caller finishes the sink, after the last layer.
    fn finish(&mut self) -> Transfer {
        Ok(())
    }
}
