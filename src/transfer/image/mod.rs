//! A volume as the source or the target of a transfer.

mod batch;
mod data_first;
mod read;
mod write;

pub(super) use self::data_first::DataFirst;
pub(super) use self::read::describe;
pub(crate) use self::read::read_tree;
pub(crate) use self::write::{Clash, ImageSink};
