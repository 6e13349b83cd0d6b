//! A volume as the source or the target of a transfer.

mod batch;
mod read;
mod write;

pub(crate) use self::read::read_tree;
pub(crate) use self::write::{Clash, ImageSink};
