//! Repair, in rounds: survey, make the allocation tables right, mend the most basic defects left.
//!
//! Every change is a journalled transaction, and none destroys what a survey needs to find the
//! same remedy again: trees are built aside and then switched to, and a file leaves its place
//! before it loses data. So a repair that is cut short at any write can simply be run again.

mod excise;
mod names;
mod tables;
mod trees;

use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::defect::{Defect, Field, Remedy, Subject, tree_name};
use super::paths::Paths;
use super::survey::Survey;
use super::{CheckOptions, Examined, Finding, Report, Watcher, examine, examine_with_bases, open};
use crate::alloc::{Need, Transaction};
use crate::device::Device;
use crate::error::Result;
use crate::format::{Inode, InodeNo, VolumeTree};
use crate::store::Access;
use crate::volume::inodes;

/// Each stage takes one round, but can bring back work for an earlier one.
const MOST_ROUNDS: usize = 64;

#[derive(Debug)]
pub(crate) struct Repair {
    pub before: Report,
    /// What was done, and what was lost.
    pub actions: Vec<Finding>,
    /// `None` if the image was not written to: it was clean, or its base is damaged.
    pub after: Option<Report>,
}

/// Each relies on all before it being complete.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    InodeTable,
    LostDirectories,
    Trees,
    Entries,
    /// Only now, so that no entry names a number that is free.
    FreeNumbers,
    Nameless,
    Data,
    /// Rewriting checksums or reference counts makes doubtful data look sound. So the files that
    /// have it are moved to lost+found first, in the same round.
    Doubts,
    Counts,
}

impl Stage {
    /// `None` for what is done at the start of the repair or of each round.
    fn of(remedy: Remedy, survey: &Survey<'_>) -> Option<Stage> {
        Some(match remedy {
            Remedy::Reopen
            | Remedy::Warn
            | Remedy::WriteBitmap(_)
            | Remedy::WriteSummaries(_)
            | Remedy::WriteHeader => return None,
            Remedy::Rebuild(VolumeTree::FreeInodes) => Stage::FreeNumbers,
            Remedy::Rebuild(VolumeTree::SharedRuns) if !survey.suspects.cross_linked.is_empty() => {
                Stage::Doubts
            }
            Remedy::Distrust(_) | Remedy::WriteChecksums(_) => Stage::Doubts,
            Remedy::ClearInode(_) | Remedy::Rebuild(_) => Stage::InodeTable,
            Remedy::Recreate(_) => Stage::LostDirectories,
            Remedy::Relink(..) => Stage::Trees,
            Remedy::Anchor | Remedy::RemoveItem(..) | Remedy::Reparent(..) => Stage::Entries,
            Remedy::Adopt(_) => Stage::Nameless,
            Remedy::Excise { .. } => Stage::Data,
            Remedy::Set(..) | Remedy::WriteTotals => Stage::Counts,
        })
    }
}

/// What is remembered from round to round.
struct Log<'a> {
    watcher: &'a dyn Watcher,
    actions: Vec<Finding>,
    /// For the names in lost+found.
    former_names: FxHashMap<InodeNo, Vec<u8>>,
}

impl Log<'_> {
    fn note(&mut self, action: Finding) {
        if self.actions.last() != Some(&action) {
            self.watcher.did(&action);
            self.actions.push(action);
        }
    }

    /// Structures that are worked out from the rest may be written in several rounds.
    fn note_rewritten(&mut self, name: &str) {
        let (object, what) = (name.to_owned(), "rewritten".to_owned());
        let action = Finding { object, paths: Vec::new(), what };
        if !self.actions.contains(&action) {
            self.note(action);
        }
    }
}

struct Round<'a, 'l> {
    survey: &'a Survey<'a>,
    paths: Paths,
    log: &'a mut Log<'l>,
}

/// Verifies file contents if `options` say so, and in any case once other damage has been found.
pub(crate) fn repair(
    device: Arc<dyn Device>,
    options: &CheckOptions,
    watcher: &dyn Watcher,
) -> Result<Repair> {
    let mut examined = examine_with_bases(device.clone(), options, watcher)?;
    if !examined.report.is_clean() && !options.data {
        examined = examine_with_bases(device.clone(), &CheckOptions { data: true }, watcher)?;
    }
    let Examined { report: before, doubts, mut strays, mut bad } = examined;
    // What a layer cannot read of its base is not lost while a sound copy of that may exist.
    if before.is_clean() || before.is_of_base {
        return Ok(Repair { before, actions: Vec::new(), after: None });
    }
    watcher.found(&before);
    let mut log = Log { watcher, actions: Vec::new(), former_names: FxHashMap::default() };
    doubts.into_iter().for_each(|doubt| log.note(doubt));

    let volume = open(device.clone(), Access::Repair)?;
    let mut has_new_checksums = false;
    for round in 0..MOST_ROUNDS {
        let mut survey = Survey::of_metadata(&volume, &strays, watcher)?;
        if has_new_checksums {
            // The last round computed lost checksums afresh. Where two files claim one block, the
            // new checksum fits the salt of only one, so verify the data again to find the other.
            bad = survey.find_bad_data()?;
        }
        survey.conclude(bad.clone())?;
        volume.store().accept_premature_blocks()?;
        if survey.write_tables()? && round == 0 {
            log.note_rewritten("the tables of used blocks");
        }
        let all = &survey.defects.0;
        let Some(stage) = all.iter().filter_map(|defect| Stage::of(defect.remedy, &survey)).min()
        else {
            break;
        };
        let mut defects: Vec<&Defect> =
            all.iter().filter(|defect| Stage::of(defect.remedy, &survey) == Some(stage)).collect();
        defects.sort_by_key(|defect| !matches!(defect.remedy, Remedy::Distrust(_)));
        has_new_checksums = defects.iter().any(|it| matches!(it.remedy, Remedy::WriteChecksums(_)));
        let paths = Paths::find(&survey, defects.iter().map(|defect| &defect.subject))?;
        watcher.begin("Repairing", defects.len() as u64);
        Round { survey: &survey, paths, log: &mut log }.mend(stage, &defects)?;

        // Strays that have had their chance are in a tree now, or their blocks are free.
        strays.tables.clear();
        if stage >= Stage::Data {
            strays.nodes.clear();
        }
    }
    volume.close()?;
    let after = examine(device, &CheckOptions::default(), watcher)?.report;
    Ok(Repair { before, actions: log.actions, after: Some(after) })
}

impl Survey<'_> {
    /// One transaction, which goes ahead on a full volume.
    fn update<T>(&self, mut change: impl FnMut(&mut Transaction<'_>) -> Result<T>) -> Result<T> {
        self.source.volume.disk().update(|txn| {
            txn.declare(Need::Deletion);
            change(txn)
        })
    }

    fn update_inode<T>(
        &self,
        number: InodeNo,
        mut change: impl FnMut(&mut Transaction<'_>, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        self.update(|txn| {
            let mut inode = inodes::load(txn, number)?;
            let value = change(txn, &mut inode)?;
            inodes::store(txn, &inode).map(|()| value)
        })
    }
}

impl Round<'_, '_> {
    fn note(&mut self, subject: &Subject, what: impl ToString) {
        self.log.note(self.paths.finding(subject, what));
    }

    fn mend(&mut self, stage: Stage, defects: &[&Defect]) -> Result<()> {
        if stage == Stage::Data {
            return self.excise_all(defects);
        }
        let survey = self.survey;
        let mut rebuilt = Vec::new();
        let written = if stage == Stage::Doubts { survey.written_runs()? } else { Vec::new() };
        for same in defects.chunk_by(|a, b| a.remedy == b.remedy) {
            let Defect { subject, remedy, .. } = same[0];
            survey.watcher.advance(same.len() as u64);
            match *remedy {
                Remedy::ClearInode(number) => {
                    survey.clear_inode(number)?;
                    self.note(subject, "lost: its inode was unusable");
                }
                Remedy::Rebuild(tree) if rebuilt.contains(&tree) => {}
                Remedy::Rebuild(tree) => {
                    rebuilt.push(tree);
                    survey.rebuild(tree)?;
                    self.log.note_rewritten(tree_name(tree));
                }
                Remedy::Distrust(number) => self.distrust(number)?,
                Remedy::WriteChecksums(covered) => {
                    survey.write_checksums(covered, &written)?;
                    self.log.note_rewritten("the checksums that were lost");
                }
                Remedy::Recreate(number) => self.recreate(number)?,
                Remedy::Relink(number, tree) => self.relink_and_note(number, tree)?,
                Remedy::Anchor => survey.write_anchors()?,
                Remedy::RemoveItem(number, tree, key) => {
                    self.remove_item(subject, number, tree, key)?
                }
                Remedy::Reparent(number, parent, key) => {
                    survey.update_inode(number, |_, dir| {
                        (dir.parent, dir.parent_key) = (parent, key);
                        Ok(())
                    })?
                }
                Remedy::Adopt(number) => self.adopt(number)?,
                Remedy::Set(number, field) => survey.update_inode(number, |_, inode| {
                    set(inode, field);
                    Ok(())
                })?,
                Remedy::WriteTotals => survey.write_totals()?,
                other => debug_assert!(false, "{other:?} belongs to no such stage"),
            }
        }
        if stage == Stage::Counts {
            self.log.note_rewritten("the counts and flags that were wrong");
        }
        Ok(())
    }
}

fn set(inode: &mut Inode, field: Field) {
    match field {
        Field::Links(links) => inode.links = links,
        Field::Size(size) => inode.size = size,
        Field::Blocks(blocks) => inode.blocks = blocks,
        Field::Flag(flag, value) => inode.flags.set(flag, value),
        Field::Padding => inode.content[inode.size as usize..].fill(0),
    }
}
