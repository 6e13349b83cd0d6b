//! Going through a tree in the order in which it is listed, as `find` and `tar` do.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use crate::error::Result;
use crate::format::Inode;
use crate::volume::{Volume, directory};

const ENTRIES_PER_VIEW: usize = 64;

/// An entry, and what it names.
pub(in crate::volume) struct Visit {
    /// How many directories lie between the top and it.
    pub depth: usize,
    pub key: u64,
    pub name: Vec<u8>,
    pub inode: Inode,
}

struct Level {
    dir: Inode,
    next_key: u64,
    ahead: VecDeque<Visit>,
}

/// The tree may not change meanwhile. Others may commit, as no view is kept between two entries.
pub(in crate::volume) struct Walk<'v> {
    volume: &'v Volume,
    levels: Vec<Level>,
}

impl Volume {
    /// All below `top`. A directory comes right before its contents.
    pub(in crate::volume) fn walk_below(&self, top: Inode) -> Walk<'_> {
        Walk { volume: self, levels: vec![Level { dir: top, next_key: 0, ahead: VecDeque::new() }] }
    }
}

impl Walk<'_> {
    pub fn next(&mut self) -> Result<Option<Visit>> {
        while let Some(depth) = self.levels.len().checked_sub(1) {
            let Level { dir, next_key, ahead } = &mut self.levels[depth];
            if ahead.is_empty() {
                let view = self.volume.view();
                directory::scan(&view, dir, *next_key, u64::MAX, |entry| {
                    let (key, inode) = (entry.key, directory::child(&view, dir, entry)?);
                    let is_last = inode.is_dir() || ahead.len() + 1 == ENTRIES_PER_VIEW;
                    ahead.push_back(Visit { depth, key, name: entry.name.to_vec(), inode });
                    *next_key = key + 1;
                    Ok(if is_last { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
                })?;
            }
            let Some(visit) = ahead.pop_front() else {
                self.levels.pop();
                continue;
            };
            if visit.inode.is_dir() {
                let dir = visit.inode.clone();
                self.levels.push(Level { dir, next_key: 0, ahead: VecDeque::new() });
            }
            return Ok(Some(visit));
        }
        Ok(None)
    }
}
