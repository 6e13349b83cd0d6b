//! Asking what is damaged.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use super::{Image, open_device};
use crate::check::{CheckOptions, Finding, check};
use crate::device::FileOptions;
use crate::error::{Error, Result};

/// Something that is wrong with an image.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// Every name of the file that it touches. There is none if it touches no one file.
    pub paths: Vec<PathBuf>,
    /// What is wrong, for a person to read.
    pub description: String,
}

impl Image {
    /// Verifies an image that is not open for writing, with all its data and its bases, and writes
    /// nothing. It is sound if no problem is returned.
    pub fn check(path: impl AsRef<Path>) -> Result<Vec<Problem>> {
        let describe = |Finding { object, paths, what }| Problem {
            paths: paths.into_iter().map(|path| OsString::from_vec(path).into()).collect(),
            description: format!("{object}: {what}"),
        };
        let device = open_device(path.as_ref(), FileOptions::default())?;
        match check(device, &CheckOptions { data: true }) {
            Err(Error::Corrupt(damage)) => {
                Ok(vec![Problem { paths: Vec::new(), description: damage.to_string() }])
            }
            checked => Ok(checked?.problems.into_iter().map(describe).collect()),
        }
    }
}
