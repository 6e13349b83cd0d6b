//! Directories, and the names in them.

pub(super) mod batch;
pub(crate) mod directory;
pub(super) mod namespace;
pub(super) mod orphans;
pub(super) mod path;
pub(super) mod rename;
pub(super) mod walk;
