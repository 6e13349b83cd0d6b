//! File data: where it lies, who shares it, and how it is written, read and verified.
//!
//! Nothing above this layer reads or writes a block of data, or knows how its checksum is made.
//! The checker keeps its own account of the tables, and shares the verifying.

pub(crate) mod extents;
mod read;
pub(crate) mod sharing;
mod staging;

pub(crate) use self::extents::Pace;
pub(crate) use self::read::ReadPlan;
pub(crate) use self::staging::Staged;
