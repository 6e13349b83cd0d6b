//! The commands that need no mount, run as a user would run them. They need root, to make devices
//! and to become a plain user, and GNU tar, zstd, attr and acl.

mod files;
mod map;
mod pack;
mod shell;
mod support;
mod tars;
mod unpack;
