//! One reading of all the metadata, which leaves a list of defects and the facts to mend them with.

use super::Watcher;
use super::claims::{Claims, Segment};
use super::data::{BadData, Suspects};
use super::defect::{Defects, HEADER, Remedy, Subject};
use super::inode_index::InodeIndex;
use super::names::Anchors;
use super::strays::Strays;
use super::walk::Source;
use crate::error::Result;
use crate::format::{Identity, SharedRun, Superblock, VolumeTree};
use crate::store::{PREMATURE, read_superblocks};
use crate::volume::Volume;

pub(super) struct Survey<'a> {
    pub source: Source<'a>,
    pub watcher: &'a dyn Watcher,
    pub defects: Defects,
    pub inodes: InodeIndex,
    pub anchors: Anchors,
    /// Gathered by the passes over the trees, and then turned into `segments`.
    pub claims: Claims,
    pub segments: Vec<Segment>,
    pub suspects: Suspects,
    pub is_header_lost: bool,
    /// How many there should be.
    pub summary_blocks: u64,
}

impl<'a> Survey<'a> {
    /// Must be followed by [`Survey::conclude`] for a full list of defects.
    pub fn of_metadata(
        volume: &'a Volume,
        strays: &'a Strays,
        watcher: &'a dyn Watcher,
    ) -> Result<Self> {
        let source = Source::new(volume, strays);
        let geometry = source.geometry;
        let header = source.fixed(geometry.volume_header(), Identity::VOLUME_HEADER)?;
        let (defects, inodes, anchors, claims, segments, suspects) = Default::default();
        let is_header_lost = header.is_err();
        let mut survey = Survey {
            source,
            watcher,
            defects,
            inodes,
            anchors,
            claims,
            segments,
            suspects,
            is_header_lost,
            summary_blocks: 0,
        };
        survey.check_superblocks()?;
        if let Err(flaw) = header {
            let what = format!("block {} is damaged: {}", geometry.volume_header(), flaw.0);
            survey.defects.of_structure(HEADER, what, Remedy::WriteHeader);
        }
        survey.check_inode_table()?;
        survey.check_inode_lists()?;
        survey.check_names()?;
        let (shared, shape) = survey.read_volume_tree(VolumeTree::SharedRuns, |key, value| {
            SharedRun::decode(key, value, geometry)
        })?;
        survey.segments = std::mem::take(&mut survey.claims).into_segments();
        survey.check_groups()?;
        survey.check_sharing(shared, &shape.gaps);
        if let Some(at) = volume.store().premature_block() {
            survey.defects.of_structure(format_args!("block {at}"), PREMATURE.0, Remedy::Reopen);
        }
        Ok(survey)
    }

    /// Adds the defects of the files that own suspect blocks, `bad` among them.
    pub fn conclude(&mut self, bad: BadData) -> Result<()> {
        self.suspects.bad = bad;
        self.blame_files()
    }

    fn check_superblocks(&mut self) -> Result<()> {
        let store = self.source.volume.store();
        let (copies, current) = (read_superblocks(store.device())?, store.opened());
        let constants =
            |copy: &Superblock| (copy.uuid, copy.hash_key, copy.geometry.journal_blocks);
        for (bytes, at) in copies.iter().zip(Superblock::COPIES) {
            let what = match Superblock::decode(bytes, at) {
                // The second copy is not flushed by itself, so its very first write can be lost.
                Err(_) if current.sequence == 1 && bytes.iter().all(|byte| *byte == 0) => continue,
                Err(_) => "it is damaged",
                Ok(copy) if constants(&copy) != constants(current) => "it is of another volume",
                Ok(copy) if copy.sequence == current.sequence && copy != *current => {
                    "it contradicts the other copy"
                }
                Ok(_) => continue,
            };
            self.defects.of_structure(format_args!("superblock {at}"), what, Remedy::Reopen);
        }
        if store.journal_is_damaged() {
            let what = "a record that had been flushed is unreadable, and the changes from there on are lost";
            self.defects.add(Subject::structure("the journal"), what, Remedy::Reopen);
        }
        Ok(())
    }
}
