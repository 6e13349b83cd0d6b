//! Free blocks that are kept for one use, so that it stays in a row.
//!
//! A window is a preference only. Nothing on disk knows of it, and all close when space runs short.

use crate::format::{BlockNo, FileBlock, InodeNo, Run};

pub(super) const MOST_WINDOWS: usize = 64;

#[derive(Clone, Copy)]
pub(super) struct Window {
    /// The file that streams into it, or `None` for metadata.
    pub owner: Option<InodeNo>,
    /// The file block that belongs at the start. Writes that arrive out of order still land in order.
    pub first: FileBlock,
    pub run: Run,
    /// Used since maintenance last looked.
    pub active: bool,
}

impl Window {
    pub fn end(&self) -> FileBlock {
        self.first + self.run.len
    }
}

/// Oldest first.
#[derive(Default)]
pub(super) struct Windows(pub Vec<Window>);

impl Windows {
    /// The rest of the file's window, from where `block` belongs.
    pub fn slot(&mut self, file: InodeNo, block: FileBlock) -> Option<Run> {
        let window = self
            .0
            .iter_mut()
            .rfind(|w| w.owner == Some(file) && (w.first..w.end()).contains(&block))?;
        window.active = true;
        Some(Run::between(window.run.start + (block - window.first), window.run.end()))
    }

    pub fn metadata(&mut self) -> Option<&mut Window> {
        self.0.iter_mut().find(|window| window.owner.is_none())
    }

    /// The first window that a run reaches into.
    pub fn first_within(&self, run: Run) -> Option<Run> {
        self.0
            .iter()
            .map(|window| window.run)
            .filter(|window| window.intersection(run).is_some())
            .min()
    }

    /// Returns the lowest block that is open to all again.
    pub fn close(&mut self, which: &mut impl FnMut(&Window) -> bool) -> Option<BlockNo> {
        self.0.extract_if(.., |window| which(window)).map(|window| window.run.start).min()
    }
}
