//! What a check found, and what a repair did about it.

use std::fmt;

#[derive(Debug, Default)]
pub(crate) struct Report {
    pub problems: Vec<Finding>,
    pub inodes: u64,
    pub used_bytes: u64,
    /// Deletions and truncations that the next writer will finish.
    pub orphans: u64,
    /// The image was not closed, so the next writer will replay its journal.
    pub has_journal: bool,
    /// The problems are those of a base. Nothing is reported of the layer itself.
    pub is_of_base: bool,
}

/// One statement about one object.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Finding {
    pub object: String,
    /// Every name of the object, if it is a file. One that is cut off starts with `<inode N>`.
    pub paths: Vec<Vec<u8>>,
    pub what: String,
}

impl Report {
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty()
    }
}

impl fmt::Debug for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.object)?;
        self.paths.iter().try_for_each(|path| write!(f, " {}", path.escape_ascii()))?;
        write!(f, ": {}", self.what)
    }
}
