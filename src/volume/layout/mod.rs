//! Where blocks lie, and moving them.

pub(super) mod arrange;
pub(super) mod block_map;
pub(super) mod compact;
pub(super) mod compress;
pub(super) mod relocate;
pub(crate) mod survey;
