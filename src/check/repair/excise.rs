//! Cutting damage out of files.
//!
//! What is cut out reads as zeros, which is not what was written. So a file that loses data first
//! loses its names, and gets one in lost+found that says it is damaged. So does a file whose
//! data nothing can vouch for any more.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Round;
use crate::check::data::{ByteRanges, Suspects};
use crate::check::defect::{Defect, Remedy, Subject};
use crate::check::inode::extent_limit;
use crate::check::walk::Shape;
use crate::error::Result;
use crate::format::{Extent, FileBlock, FileKind, Inode, InodeNo, InodeTree};
use crate::tree::{TreeMut, edit_inode_tree};

/// What could be read of a file's content tree.
struct Remains {
    extents: Vec<Extent>,
    unusable_keys: Vec<u64>,
    shape: Shape,
}

impl Round<'_, '_> {
    pub(super) fn excise_all(&mut self, defects: &[&Defect]) -> Result<()> {
        let mut files = BTreeMap::<InodeNo, bool>::new();
        for defect in defects {
            if let Remedy::Excise { file, loses_data } = defect.remedy {
                *files.entry(file).or_default() |= loses_data;
            }
        }
        self.survey.watcher.begin("Cutting out damage", files.len() as u64);
        files.into_iter().try_for_each(|(file, loses_data)| {
            self.survey.watcher.advance(1);
            self.excise(file, loses_data)
        })
    }

    fn excise(&mut self, number: InodeNo, loses_data: bool) -> Result<()> {
        let (survey, subject) = (self.survey, Subject::Inode(number));
        let file = survey.inodes.load(&survey.source, number)?;
        let (mut extents, mut unusable_keys) = (Vec::new(), Vec::new());
        let shape = survey.source.walk_extents(&file, |key, extent| match extent {
            Ok(extent) => extents.push(extent),
            Err(_) => unusable_keys.push(key),
        })?;
        let remains = Remains { extents, unusable_keys, shape };

        if self.paths.names(number).is_empty() {
            self.note(&subject, "cut the damage out of this file, which was being deleted");
        } else if loses_data && file.kind == FileKind::Symlink {
            self.note(&subject, "lost: the target of the link was damaged");
            self.remove_names(number, None)?;
            return survey.clear_inode(number);
        } else if loses_data && file.kind == FileKind::File {
            let lost = remains.lost_bytes(&file, &survey.suspects).describe(usize::MAX);
            self.set_aside(number, "damaged", |path| {
                format!("lost {lost}; the rest is in {path}, with zeros for them")
            })?;
        } else {
            self.note(&subject, "mended its extents; no data is lost");
        }

        if !remains.shape.gaps.is_empty() {
            survey.relink(&file, InodeTree::Content, &remains.shape.leaves)?;
        }
        let edit = |change: &dyn Fn(&mut TreeMut<'_, '_>) -> Result<()>| {
            survey.update_inode(number, |txn, file| {
                edit_inode_tree(txn, file, InodeTree::Content, change)
            })
        };
        for key in remains.unusable_keys {
            edit(&|tree| tree.remove(key).map(drop))?;
        }
        for extent in remains.extents {
            let limit = extent_limit(&file, extent);
            let parts = survey
                .suspects
                .unusable_parts(extent)
                .into_iter()
                .filter_map(|part| part.clip(FileBlock(0), limit));
            let mut first = extent.first;
            for part in parts.chain(extent.clip(limit, FileBlock::END)) {
                edit(&|tree| {
                    tree.remove(first.0)?;
                    let kept =
                        [extent.clip(first, part.first), extent.clip(part.end(), extent.end())];
                    kept.into_iter().flatten().try_for_each(|it| tree.put(it.first.0, &it.encode()))
                })?;
                first = part.end();
            }
        }
        Ok(())
    }

    pub(super) fn distrust(&mut self, number: InodeNo) -> Result<()> {
        if self.paths.names(number).is_empty() {
            return Ok(());
        }
        self.set_aside(number, "unverified", |path| {
            format!("it is in {path} as it was found, and some of its data may be wrong")
        })
    }

    /// Leaves a file only one name, which has `mark` beside any that it has been given before.
    fn set_aside(
        &mut self,
        number: InodeNo,
        mark: &str,
        describe: impl FnOnce(&str) -> String,
    ) -> Result<()> {
        let (names, prefix) = (self.paths.names(number), format!("#{number}-"));
        let marked = format!("{prefix}{mark}-").into_bytes();
        // An interrupted repair may have moved it already.
        let kept = names.iter().position(|it| it.name.starts_with(&marked));
        let path = match kept {
            Some(index) => self.paths.join(names[index].dir, &names[index].name),
            None => {
                let old = names[0].name.strip_prefix(prefix.as_bytes()).unwrap_or(&names[0].name);
                self.survey.shelter(number, &[&marked, old].concat())?
            }
        };
        self.note(&Subject::Inode(number), describe(&String::from_utf8_lossy(&path)));
        self.remove_names(number, kept)
    }

    /// Link counts are put right last.
    fn remove_names(&self, number: InodeNo, except: Option<usize>) -> Result<()> {
        let mut names = self.paths.names(number).iter().enumerate();
        names.try_for_each(|(index, name)| match except {
            Some(kept) if kept == index => Ok(()),
            _ => self.survey.update_inode(name.dir, |txn, dir| {
                edit_inode_tree(txn, dir, InodeTree::Content, |tree| {
                    tree.remove(name.key).map(drop)
                })
            }),
        })
    }
}

impl Remains {
    /// Where extents are lost, what was a hole cannot be told from what was data.
    fn lost_bytes(&self, file: &Inode, suspects: &Suspects) -> ByteRanges {
        let block = |key: u64| FileBlock(key).min(FileBlock::END);
        let mut lost: Vec<Range<FileBlock>> = Vec::new();
        for gap in &self.shape.gaps {
            let (mut from, end) =
                (block(*gap.keys.start()), block(gap.keys.end().saturating_add(1)));
            let after = self.extents.partition_point(|extent| extent.end() <= from);
            for extent in self.extents[after..].iter().take_while(|extent| extent.first < end) {
                lost.push(from..extent.first);
                from = extent.end();
            }
            lost.push(from..end);
        }
        for key in &self.unusable_keys {
            let next = self.extents.partition_point(|extent| extent.first.0 <= *key);
            lost.push(
                block(*key)..self.extents.get(next).map_or(FileBlock::END, |next| next.first),
            );
        }
        for extent in self.extents.iter().filter(|extent| !extent.unwritten) {
            lost.extend(suspects.unusable_parts(*extent).iter().map(|part| part.first..part.end()));
        }
        lost.sort_unstable_by_key(|range| range.start);
        let mut bytes = ByteRanges::default();
        lost.into_iter()
            .for_each(|range| bytes.add(file, range.start.offset()..range.end.offset()));
        bytes
    }
}
