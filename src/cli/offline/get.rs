use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::place::{bytes, own_name};
use super::report::{End, Report};
use super::show::Output;
use super::{Action, Place, cat};
use crate::cli::failure::{About, Outcome};
use crate::format::FileKind;
use crate::image::directory_of;
use crate::store::Access;
use crate::transfer::host::HostSink;
use crate::volume::Follow;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// What to copy, with all its attributes; DIR/. for what is in DIR
    path: PathBuf,
    /// Its new name, a directory to put it in, or - for standard output
    host_path: PathBuf,
}

impl Action for Args {
    const ACCESS: Access = Access::Read;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let Args { path: from, host_path: to } = &self;
        let top = place.find(from, Follow::No)?;
        if to == Path::new("-") {
            return Output::with(|output| cat::stream(place, from, |chunk| output.bytes(chunk)));
        }
        place.ensure_is_not(to)?;
        let (dir, name) = if to.is_dir() {
            (to.as_path(), own_name(from).unwrap_or(OsStr::new(".")))
        } else if !top.is_dir() && bytes(to).ends_with(b"/") {
            return Err(Errno::ENOTDIR).about(to);
        } else if is_stream(to, top.kind) {
            place.image.open_file(place.absolute(from)).about(from)?;
            let mut output = File::create(to).about(to)?;
            return cat::stream(place, from, |chunk| output.write_all(chunk).about(to));
        } else {
            (directory_of(to), own_name(to).ok_or(Errno::ENOENT).about(to)?)
        };
        let shown = if to.is_dir() { to.join(name) } else { to.clone() };
        let report = Report::new(End::Tree(from), End::Tree(&shown));
        let mut sink = HostSink::new((dir, name.as_bytes()), place.file_id(), &report).about(to)?;
        let copied = report.read_tree(place.volume(), &top, &mut sink);
        report.conclude(copied)
    }
}

/// A device, a pipe or a link like `/dev/stdout` is written to, as by `cp`, and never replaced.
fn is_stream(to: &Path, copied: FileKind) -> bool {
    let is_special = to.metadata().is_ok_and(|found| !found.is_file());
    is_special || copied == FileKind::File && to.is_symlink() && to.exists()
}
