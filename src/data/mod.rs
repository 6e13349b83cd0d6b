//! File data: where it lies, who shares it, and how it is written, compressed, read and verified.
//!
//! The volume reads and writes blocks of data only through this module. The checker reads them from
//! the store and keeps its own account of the checksum tables, but verifies with the same code.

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
