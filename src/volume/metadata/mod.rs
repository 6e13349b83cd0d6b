//! Inodes, and all that is said of a file beside its names and its bytes.

pub(super) mod acl;
pub(super) mod attributes;
pub(crate) mod inodes;
pub(crate) mod xattrs;
