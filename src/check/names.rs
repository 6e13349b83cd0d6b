//! The pass over the directories: entries, link counts and reachability.

use rustc_hash::FxHashSet;

use super::claims::Use;
use super::defect::{Field, HEADER, Remedy, Subject, miscount};
use super::inode::SameHash;
use super::inode_index::{Directory, InodeIndex, Zone};
use super::survey::Survey;
use crate::error::{Flaw, Result};
use crate::format::{COLLISION_SLOTS, Entry, FileKind, InodeFlags, InodeNo, InodeTree, Run};
use crate::volume::SNAPSHOTS_NAME;

/// The two directories that no entry names. Their inodes may be lost.
#[derive(Clone, Copy, Default)]
pub(super) struct Anchors {
    pub root: InodeNo,
    pub snapshots: Option<InodeNo>,
}

impl Anchors {
    pub fn contains(self, number: InodeNo) -> bool {
        number == self.root || Some(number) == self.snapshots
    }
}

/// An entry for a directory that says it is elsewhere.
struct Disputed {
    dir: InodeNo,
    key: u64,
    name: Vec<u8>,
    child: InodeNo,
}

impl Survey<'_> {
    pub(super) fn check_names(&mut self) -> Result<()> {
        self.find_anchors();
        let in_cycles = self.assign_zones();
        self.watcher.begin("Checking directories", self.inodes.directories.len() as u64);
        let mut disputed = Vec::new();
        for position in 0..self.inodes.directories.len() {
            self.watcher.advance(1);
            self.check_directory(position, &in_cycles, &mut disputed)?;
        }
        for Disputed { dir, key, name, child } in disputed {
            let remedy = match self.inodes.facts_mut(child) {
                Some(facts) if facts.names == 0 && child != dir => {
                    facts.names = 1;
                    Remedy::Reparent(child, dir, key)
                }
                _ => Remedy::RemoveItem(dir, InodeTree::Content, key),
            };
            self.defects.add(
                Subject::Entry(dir, name),
                "the directory says it is elsewhere",
                remedy,
            );
        }
        for leaf in self.source.strays.directory_leaves() {
            let owner = InodeNo(leaf.identity.owner);
            if self.inodes.facts(owner).is_none() {
                self.claims.add(Run::new(leaf.at, 1), Use::Evidence);
                if !self.anchors.contains(owner) {
                    let what = "entries of it are left, but its inode is lost";
                    self.defects.of_inode(owner, what, Remedy::Recreate(owner));
                }
            }
        }
        self.check_links();
        for &file in &self.inodes.links_without_target {
            if zone_of(&self.inodes, file) != Zone::Elsewhere {
                self.defects.of_inode(
                    file,
                    "its target is missing or holds a NUL",
                    Remedy::Excise { file, loses_data: true },
                );
            }
        }
        Ok(())
    }

    fn find_anchors(&mut self) {
        let (header, inodes) = (&self.source.header, &self.inodes);
        let is_lost = |number: &InodeNo| {
            (InodeNo::FIRST..InodeNo::END).contains(number) && inodes.facts(*number).is_none()
        };
        // The directory that the header names if it is of the right sort, else any that is.
        let find = |named: Option<InodeNo>, is_right: &dyn Fn(&Directory) -> bool| {
            let is_linked =
                |dir: &&Directory| inodes.facts(dir.number).is_some_and(|it| it.links > 0);
            (named.and_then(|named| inodes.directory(named)).into_iter())
                .chain(inodes.directories.iter().filter(is_linked))
                .find(|dir| is_right(dir))
                .map(|dir| dir.number)
        };
        let (named_root, named_snapshots) = (header.root_inode(), header.snapshots_inode());
        let root = find(Some(named_root), &|dir| dir.parent == dir.number)
            .or(Some(named_root).filter(|root| is_lost(root) || inodes.directory(*root).is_some()))
            .unwrap_or_else(|| inodes.free_ranges()[0].0);
        let snapshots = find(named_snapshots, &|dir| dir.has_snapshots_flag && dir.number != root)
            .or(named_snapshots.filter(|named| is_lost(named) && *named != root));
        self.anchors = Anchors { root, snapshots };

        if (root, snapshots) != (named_root, named_snapshots) {
            let what = "it does not name the root and the directory of snapshots";
            self.defects.of_structure(HEADER, what, Remedy::Anchor);
        }
        for anchor in [Some(root), snapshots].into_iter().flatten() {
            match inodes.directory(anchor) {
                None => {
                    self.defects.of_inode(anchor, "its inode is lost", Remedy::Recreate(anchor))
                }
                Some(dir) if (dir.parent, dir.parent_key) != (root, 0) => {
                    let remedy = Remedy::Reparent(anchor, root, 0);
                    self.defects.of_inode(anchor, "it has the wrong parent", remedy);
                }
                Some(_) => {}
            }
        }
    }

    /// Follows each directory's parents upwards. Returns one directory of every cycle.
    fn assign_zones(&mut self) -> FxHashSet<InodeNo> {
        let (inodes, anchors) = (&mut self.inodes, self.anchors);
        let mut reached_from = vec![usize::MAX; inodes.directories.len()];
        let (mut in_cycles, mut trail) = (FxHashSet::default(), Vec::new());
        for start in 0..reached_from.len() {
            let mut number = inodes.directories[start].number;
            let zone = loop {
                if anchors.contains(number) {
                    trail.push(number);
                    break if number == anchors.root { Zone::Root } else { Zone::Snapshots };
                }
                let Some(position) = inodes.directory_position(number) else {
                    break Zone::Elsewhere;
                };
                if reached_from[position] != usize::MAX {
                    in_cycles.extend((reached_from[position] == start).then_some(number));
                    break zone_of(inodes, number);
                }
                reached_from[position] = start;
                trail.push(number);
                number = inodes.directories[position].parent;
            };
            for number in trail.drain(..) {
                inodes.facts_mut(number).into_iter().for_each(|facts| facts.zone = zone);
            }
        }
        in_cycles
    }

    fn check_directory(
        &mut self,
        position: usize,
        in_cycles: &FxHashSet<InodeNo>,
        disputed: &mut Vec<Disputed>,
    ) -> Result<()> {
        let number = self.inodes.directories[position].number;
        let (dir, zone) = (self.inodes.load(&self.source, number)?, zone_of(&self.inodes, number));
        let (mut entries, mut subdirectories, mut names) = (0, 0u32, SameHash::default());
        let shape = self.source.walk_inode_tree(&dir, InodeTree::Content, |key, value| {
            entries += 1;
            let remove = Remedy::RemoveItem(number, InodeTree::Content, key);
            let entry = match Entry::decode(key, value) {
                Ok(entry) => entry,
                Err(flaw) => {
                    self.defects.of_inode(number, flaw.0, remove);
                    return Ok(());
                }
            };
            let (child, is_dir) = (entry.inode, entry.kind == FileKind::Directory);
            let is_disputed = is_dir
                && (self.inodes.directory(child))
                    .is_some_and(|child| (child.parent, child.parent_key) != (number, key));
            let base = key & !(COLLISION_SLOTS - 1);
            let (what, remedy) = match self.inodes.facts_mut(child) {
                _ if base != self.source.hash.entry_key(entry.name) => {
                    ("its entry has the wrong key", remove)
                }
                _ if !names.is_new(base, entry.name) => ("the name is there twice", remove),
                _ if number == self.anchors.root
                    && self.anchors.snapshots.is_some()
                    && entry.name == SNAPSHOTS_NAME =>
                {
                    ("the name is taken by the snapshots", remove)
                }
                _ if self.anchors.contains(child) => ("it names the top of a tree", remove),
                _ if !is_dir && Some(number) == self.anchors.snapshots => {
                    ("it is not a snapshot", remove)
                }
                None => ("its inode is lost", remove),
                Some(facts) if facts.kind != entry.kind => {
                    ("its inode is of another kind of file", remove)
                }
                Some(facts) if !entry.suits(facts.generation, facts.is_tagged) => {
                    ("its inode is that of another file", remove)
                }
                Some(_) if is_disputed => {
                    disputed.push(Disputed { dir: number, key, name: entry.name.to_vec(), child });
                    subdirectories = subdirectories.saturating_add(1);
                    return Ok(());
                }
                Some(_) if is_dir && in_cycles.contains(&child) => {
                    ("the directory lies within itself", remove)
                }
                Some(facts) => match join_zones(facts.zone, zone) {
                    Ok(zone) => {
                        (facts.zone, facts.names) = (zone, facts.names.saturating_add(1));
                        subdirectories = subdirectories.saturating_add(is_dir.into());
                        return Ok(());
                    }
                    Err(flaw) => (flaw.0, remove),
                },
            };
            subdirectories = subdirectories.saturating_add(is_dir.into());
            self.defects.add(Subject::Entry(number, entry.name.to_vec()), what, remedy);
            Ok(())
        })?;
        self.inodes.directories[position].subdirectories = subdirectories;
        self.claims.add_tree(&self.source, &shape);
        let blocks = shape.size() + self.check_xattrs(&dir)?;
        for gap in &shape.gaps {
            let remedy = Remedy::Relink(number, InodeTree::Content);
            self.defects.of_inode(number, gap.describe("its entries"), remedy);
        }
        if dir.size != entries {
            let remedy = Remedy::Set(number, Field::Size(entries));
            self.defects.of_inode(number, miscount("entries", dir.size, entries), remedy);
        }
        if shape.gaps.is_empty() {
            self.check_block_count(&dir, blocks);
        }
        Ok(())
    }

    fn check_links(&mut self) {
        let mut directories = self.inodes.directories.iter().peekable();
        for (number, facts) in self.inodes.iter() {
            let dir = directories.next_if(|dir| dir.number == number);
            let mut defect = |what: &str, remedy| self.defects.of_inode(number, what, remedy);
            let set = |field| Remedy::Set(number, field);
            if facts.names == 0 && !self.anchors.contains(number) {
                if facts.links > 0 {
                    defect("no directory has a name for it", Remedy::Adopt(number));
                } else if dir.is_some_and(|dir| (dir.parent.0, dir.parent_key) != (0, 0)) {
                    defect(
                        "it is deleted but has a parent",
                        Remedy::Reparent(number, InodeNo(0), 0),
                    );
                }
                continue;
            }
            let links = dir.map_or(facts.names, |dir| dir.subdirectories.saturating_add(2));
            if facts.links != links {
                defect(
                    &miscount("links", facts.links.into(), links.into()),
                    set(Field::Links(links)),
                );
            }
            if Some(number) == self.anchors.snapshots {
                continue;
            }
            if dir.is_some_and(|dir| dir.has_snapshots_flag) {
                let clear = set(Field::Flag(InodeFlags::SNAPSHOTS, false));
                defect("it is marked as the directory of snapshots", clear);
            }
            let freeze = |frozen| set(Field::Flag(InodeFlags::FROZEN, frozen));
            match (facts.zone, facts.is_frozen) {
                (Zone::Root, true) => defect("it is marked as part of a snapshot", freeze(false)),
                (Zone::Snapshots, false) => {
                    defect("it is in a snapshot but writable", freeze(true))
                }
                _ => {}
            }
        }
    }
}

fn zone_of(inodes: &InodeIndex, number: InodeNo) -> Zone {
    inodes.facts(number).map_or(Zone::Elsewhere, |facts| facts.zone)
}

fn join_zones(so_far: Zone, next: Zone) -> Result<Zone, Flaw> {
    match (so_far, next) {
        (Zone::Elsewhere, zone) | (zone, Zone::Elsewhere) => Ok(zone),
        _ if so_far == next => Ok(next),
        _ => Err(Flaw("it has names both in a snapshot and outside")),
    }
}
