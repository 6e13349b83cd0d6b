//! The commands that need no mount, run as a user would run them. They need root, to make devices
//! and to become a plain user, and FUSE, GNU tar, zstd, attr and acl.

mod compression;
mod containers;
mod dialects;
mod files;
mod install;
mod map;
mod pack;
mod shell;
mod support;
mod tars;
mod unpack;
