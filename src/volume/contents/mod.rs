//! The bytes of files, by offset. The module `data` below this layer owns their blocks.

pub(super) mod copy;
pub(super) mod origins;
pub(super) mod ranges;
pub(super) mod read;
pub(super) mod scatter;
pub(super) mod write;
