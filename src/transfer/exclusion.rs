//! The paths that `pack --exclude` leaves out.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use globset::{GlobBuilder, GlobSet, GlobSetBuilder};

#[derive(Clone, Default)]
pub(crate) struct Exclusions(GlobSet);

impl Exclusions {
    /// A glob that starts with `/` or `./` matches from the top, and any other at any depth. `*`
    /// stays within one name and `**` does not. A directory takes all below it along.
    pub fn new(globs: &[String]) -> Result<Self, globset::Error> {
        let mut all = GlobSetBuilder::new();
        // An empty one, as from a variable that is not set, names nothing.
        for glob in globs.iter().filter(|glob| !matches!(glob.trim_end_matches('/'), "" | ".")) {
            let anchored = glob.strip_prefix("./").or(glob.strip_prefix('/'));
            let glob = anchored.map_or_else(|| format!("**/{glob}"), str::to_owned);
            for below in ["", "/**"] {
                let glob = [glob.trim_end_matches('/'), below].concat();
                all.add(GlobBuilder::new(&glob).literal_separator(true).build()?);
            }
        }
        all.build().map(Exclusions)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The top itself is never left out.
    pub fn covers(&self, path: &[u8]) -> bool {
        !path.is_empty() && self.0.is_match(OsStr::from_bytes(path))
    }
}
