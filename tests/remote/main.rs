//! Images at URLs, from real servers that each test starts on the loopback address: nginx, also
//! with TLS, and `rclone serve s3`, which verifies signatures. `make test` installs them.

#[path = "../common/mod.rs"]
mod common;

mod cache;
mod faults;
mod reading;
mod s3;
mod support;
