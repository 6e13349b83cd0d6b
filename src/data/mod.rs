//! File data: where it lies, who shares it, and how it is written, compressed, read and verified.
//!
//! Nothing above this layer reads or writes a block of data, or knows how its checksum is made.
//! The checker keeps its own account of the tables, and shares the verifying.

pub(crate) mod extents;
mod framing;
mod packing;
mod read;
pub(crate) mod sharing;
mod staging;

pub(crate) use self::extents::Pace;
pub(crate) use self::framing::{Encoded, Framer, Level, Piece};
pub(crate) use self::packing::{Packer, Stored};
pub(crate) use self::read::{ReadPlan, read_extents};
pub(crate) use self::staging::Staged;
