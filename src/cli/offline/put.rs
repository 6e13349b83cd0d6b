use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use super::report::{End, Report};
use super::{Action, Place};
use crate::cli::failure::{About, Failure, Outcome};
use crate::store::Access;
use crate::transfer::host::{self, FileId};
use crate::transfer::image::{Clash, ImageSink};
use crate::transfer::{Exclusions, Observer};
use crate::volume::Owner;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// What to copy, with all its attributes; DIR/. for what is in DIR, or - for standard input
    host_path: PathBuf,
    /// Its new name, or a directory to put it in
    path: PathBuf,
}

impl Args {
    /// Standard input, or a pipe from the caller's shell: its data is what is meant.
    fn stream(&self) -> Outcome<Option<Box<dyn Read>>> {
        let from = &self.host_path;
        Ok(if from == Path::new("-") || from == Path::new("/dev/stdin") {
            Some(Box::new(io::stdin()))
        } else if from.parent() == Some(Path::new("/dev/fd")) {
            Some(Box::new(File::open(from).about(from)?))
        } else {
            None
        })
    }
}

impl Action for Args {
    const ACCESS: Access = Access::Write;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let (from, stream) = (&self.host_path, self.stream()?);
        let (to, is_dir) = match stream {
            Some(_) => (self.path.clone(), false),
            None => {
                (place.landing(from, &self.path), from.symlink_metadata().about(from)?.is_dir())
            }
        };
        if !from.is_symlink() && place.file_id().is_some_and(|id| Some(id) == FileId::of(from)) {
            return Err(Failure::about(from, "an image cannot be put into itself"));
        }
        let (dir, name) = place.parent_for(&to, is_dir)?;
        let report = Report::new(End::Tree(from), End::Tree(&to));
        let top = (dir.number, &name[..]);
        let mut sink =
            ImageSink::new(place.volume(), top, Clash::Refuse, Owner::of_process(), &report);
        let copied = match stream {
            Some(mut input) => sink.add_stream(&mut input),
            None => {
                let (image, all) = (place.file_id(), Exclusions::default());
                report.expect(host::measure_tree(from, image.as_slice(), &all));
                host::read_tree(from, (image.as_slice(), &all), &mut sink, &report)
            }
        };
        let copied = sink.salvage(copied);
        report.conclude(copied)
    }
}
