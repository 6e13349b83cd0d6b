//! Copies of whole trees: within the volume, and into a new image.

pub(super) mod clone;
pub(super) mod duplicate;
pub(super) mod snapshots;
