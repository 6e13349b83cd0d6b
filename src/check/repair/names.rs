//! Mending the namespace: lost directories, bad entries, and lost+found.

use super::Round;
use super::trees::fill_inner;
use crate::alloc::Transaction;
use crate::check::defect::Subject;
use crate::check::survey::Survey;
use crate::error::Result;
use crate::format::{
    BlockNo, Entry, FileKind, Inode, InodeFlags, InodeNo, InodeTree, MAX_NAME_LEN,
};
use crate::store::Reader;
use crate::tree::edit_inode_tree;
use crate::volume::{Owner, directory, inodes};

const LOST_AND_FOUND: &str = "lost+found";
/// Leaves room in a name for a number that makes it unique.
const LONGEST_STEM: usize = MAX_NAME_LEN - 21;

/// `stem`, and then `stem.1`, `stem.2` and so on.
fn variant(stem: &[u8], attempt: u64) -> Vec<u8> {
    let suffix = if attempt == 0 { String::new() } else { format!(".{attempt}") };
    [&stem[..stem.len().min(LONGEST_STEM)], suffix.as_bytes()].concat()
}

impl Survey<'_> {
    fn new_directory(&self, permissions: u16, owner: Owner) -> Inode {
        let now = self.source.volume.now();
        Inode {
            links: 2,
            ..Inode::new(FileKind::Directory, permissions, owner.uid, owner.gid, now)
        }
    }

    /// Finds or makes lost+found, under another name if something else has that one.
    fn lost_and_found(&self, txn: &mut Transaction<'_>) -> Result<(Inode, Vec<u8>)> {
        let (hash, mut root) = (self.source.hash, inodes::load(txn, self.anchors.root)?);
        let mut attempt = 0;
        loop {
            let name = variant(LOST_AND_FOUND.as_bytes(), attempt);
            match directory::find(txn, hash, &root, &name)? {
                Some(entry) if entry.kind == FileKind::Directory => {
                    return Ok((inodes::load(txn, entry.inode)?, name));
                }
                Some(_) => attempt += 1,
                None => {
                    let mut dir = self.new_directory(0o700, Owner { uid: root.uid, gid: root.gid });
                    inodes::allocate(txn, &mut dir, inodes::Numbering::FREE)?;
                    attach(txn, self, &mut root, &name, &mut dir)?;
                    return Ok((dir, name));
                }
            }
        }
    }

    /// Gives an inode a name in lost+found that starts with `stem`, and returns the path.
    pub(super) fn shelter(&self, number: InodeNo, stem: &[u8]) -> Result<Vec<u8>> {
        self.update(|txn| {
            let (mut dir, dir_name) = self.lost_and_found(txn)?;
            let mut attempt = 0;
            while directory::find(txn, self.source.hash, &dir, &variant(stem, attempt))?.is_some() {
                attempt += 1;
            }
            let (name, mut inode) = (variant(stem, attempt), inodes::load(txn, number)?);
            attach(txn, self, &mut dir, &name, &mut inode)?;
            Ok([b"/", &dir_name[..], b"/", &name].concat())
        })
    }
}

/// Link counts may still be anything, and are put right last.
fn attach(
    txn: &mut Transaction<'_>,
    survey: &Survey<'_>,
    dir: &mut Inode,
    name: &[u8],
    child: &mut Inode,
) -> Result<()> {
    (dir.links, child.links) = (dir.links.min(u32::MAX - 1), child.links.min(u32::MAX - 1));
    directory::attach(txn, survey.source.hash, dir, name, child)?;
    inodes::store(txn, dir)?;
    inodes::store(txn, child)
}

impl Round<'_, '_> {
    /// Later rounds give the directory its stray leaves and its place.
    pub(super) fn recreate(&mut self, number: InodeNo) -> Result<()> {
        let (survey, anchors) = (self.survey, self.survey.anchors);
        let owner = match survey.inodes.directory(anchors.root) {
            Some(root) => survey
                .inodes
                .load(&survey.source, root.number)
                .map(|root| Owner { uid: root.uid, gid: root.gid })?,
            None => Owner::of_process(),
        };
        let permissions = if anchors.contains(number) { 0o755 } else { 0o700 };
        let mut dir = Inode { number, ..survey.new_directory(permissions, owner) };
        dir.flags.set(InodeFlags::SNAPSHOTS, Some(number) == anchors.snapshots);
        if anchors.contains(number) {
            dir.parent = anchors.root;
        }
        let generation = survey.source.strays.directory_generation(number);
        if generation.is_some() {
            // Point the root to block 0, which can be no node. The next survey sees a gap there,
            // and fills it with the directory's stray leaves.
            fill_inner(&mut dir.content, 1, &[(0, BlockNo(0))]);
        }
        self.note(
            &Subject::Inode(number),
            "made the directory anew; its owner, mode, times and xattrs are lost",
        );
        survey.update(|txn| {
            let next = txn.header().next_generation.get();
            txn.header_mut().next_generation.set(next.wrapping_add(1));
            inodes::store(txn, &Inode { generation: generation.unwrap_or(next), ..dir.clone() })
        })
    }

    pub(super) fn remove_item(
        &mut self,
        subject: &Subject,
        owner: InodeNo,
        tree: InodeTree,
        key: u64,
    ) -> Result<()> {
        let named = self.survey.update_inode(owner, |txn, inode| {
            edit_inode_tree(txn, inode, tree, |items| {
                let named = items.read().get(key, |value| {
                    Ok(Entry::decode(key, value).ok().map(|it| it.with_name(b"")))
                })?;
                items.remove(key).map(|_| named.flatten())
            })
        })?;
        let what = match (tree, subject, named) {
            (InodeTree::Xattrs, ..) => "lost an xattr that was incomplete or unusable",
            (_, Subject::Entry(_, name), Some(entry))
                if (self.survey.inodes.facts(entry.inode))
                    .is_some_and(|facts| entry.suits(facts.generation, facts.is_tagged)) =>
            {
                self.log.former_names.insert(entry.inode, name.clone());
                "removed the name"
            }
            (_, Subject::Entry(..), _) => "lost, with its inode",
            _ => "removed an unusable entry",
        };
        self.note(subject, what);
        Ok(())
    }

    pub(super) fn adopt(&mut self, number: InodeNo) -> Result<()> {
        let mut stem = format!("#{number}").into_bytes();
        if let Some(name) = self.log.former_names.remove(&number) {
            stem.push(b'-');
            stem.extend(name);
        }
        let path = self.survey.shelter(number, &stem)?;
        let what = match self.survey.inodes.facts(number) {
            Some(facts) if facts.is_frozen => "put here, as it had lost its place in a snapshot",
            _ => "put here, as it had no name",
        };
        let mut action = self.paths.finding(&Subject::Inode(number), what);
        action.paths = vec![path];
        self.log.note(action);
        Ok(())
    }
}
