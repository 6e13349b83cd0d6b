//! What a survey finds wrong, and what would put it right.

use crate::format::{BlockNo, GroupNo, InodeFlags, InodeNo, InodeTree, VolumeTree};

pub(super) struct Defect {
    pub subject: Subject,
    pub what: String,
    pub remedy: Remedy,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Subject {
    /// A structure that belongs to no file.
    Structure(String),
    Inode(InodeNo),
    /// A name in a directory.
    Entry(InodeNo, Vec<u8>),
}

impl Subject {
    pub fn structure(name: impl ToString) -> Self {
        Subject::Structure(name.to_string())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    /// Opening the image for writing renews both superblocks and the journal.
    Reopen,
    WriteBitmap(GroupNo),
    /// Computes afresh the table of checksums that covers this block.
    WriteChecksums(BlockNo),
    /// Writes this block of summaries.
    WriteSummaries(u64),
    /// Writes the volume header, with its counts of blocks.
    WriteHeader,
    ClearInode(InodeNo),
    Rebuild(VolumeTree),
    /// Builds a tree anew above the leaves that are left.
    Relink(InodeNo, InodeTree),
    /// Makes a directory under a number whose inode is lost.
    Recreate(InodeNo),
    /// Enters the root and the directory of snapshots in the volume header.
    Anchor,
    RemoveItem(InodeNo, InodeTree, u64),
    /// Points a directory to the entry that names it.
    Reparent(InodeNo, InodeNo, u64),
    /// Gives a name in lost+found.
    Adopt(InodeNo),
    /// Drops what is unusable of a file's extents, first moving the file away if that loses data.
    Excise {
        file: InodeNo,
        loses_data: bool,
    },
    /// Moves a file away whose data nothing can vouch for, before the doubt is covered up.
    Distrust(InodeNo),
    Set(InodeNo, Field),
    /// Writes the volume header's counts of inodes and of shared blocks.
    WriteTotals,
    /// The remedy of another defect covers this one, but leaves the file's data in doubt.
    Warn,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    Links(u32),
    Size(u64),
    Blocks(u64),
    Flag(InodeFlags, bool),
    /// Zeros after the end of inline data.
    Padding,
}

#[derive(Default)]
pub(super) struct Defects(pub Vec<Defect>);

impl Defects {
    pub fn add(&mut self, subject: Subject, what: impl ToString, remedy: Remedy) {
        self.0.push(Defect { subject, what: what.to_string(), remedy });
    }

    pub fn of_inode(&mut self, number: InodeNo, what: impl ToString, remedy: Remedy) {
        self.add(Subject::Inode(number), what, remedy);
    }

    pub fn of_structure(&mut self, name: impl ToString, what: impl ToString, remedy: Remedy) {
        self.add(Subject::structure(name), what, remedy);
    }

    pub fn of_header(&mut self, counted: &str, recorded: u64, found: u64, remedy: Remedy) {
        if recorded != found {
            self.of_structure(HEADER, miscount(counted, recorded, found), remedy);
        }
    }
}

pub(super) const HEADER: &str = "the volume header";

pub(super) fn miscount(counted: &str, recorded: u64, found: u64) -> String {
    format!("its count of {counted} is {recorded} and should be {found}")
}

pub(super) fn tree_name(tree: VolumeTree) -> &'static str {
    match tree {
        VolumeTree::InodeMap => "the inode map",
        VolumeTree::FreeInodes => "the list of free inodes",
        VolumeTree::Orphans => "the list of orphans",
        VolumeTree::SharedRuns => "the reference counts",
    }
}
