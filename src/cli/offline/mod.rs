//! The commands that work on an image without mounting it.

mod cat;
mod generate;
mod get;
mod ls;
mod map;
mod mkdir;
mod mv;
mod pack;
mod place;
mod put;
mod report;
mod rm;
mod shell;
mod show;
mod stat;
mod unpack;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use self::place::Place;
use super::failure::{About, Failure, Outcome};
use super::target::open_or_salvage;
use crate::Image;
use crate::store::Access;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    Pack(pack::Args),
    Unpack(unpack::Args),
    /// List a directory in an image
    Ls(InImage<ls::Args>),
    /// Print files in an image
    Cat(InImage<cat::Args>),
    /// Show the attributes of a file in an image
    Stat(InImage<stat::Args>),
    /// Copy a host file or tree into an image
    Put(InImage<put::Args>),
    /// Copy a file or tree out of an image
    Get(InImage<get::Args>),
    /// Make directories in an image
    Mkdir(InImage<mkdir::Args>),
    /// Remove files or trees from an image
    Rm(InImage<rm::Args>),
    /// Rename or move a file within an image
    Mv(InImage<mv::Args>),
    Shell(shell::Args),
    /// Draw the layout of an image, or list the extents of a file
    Map(InImage<map::Args>),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Command::Pack(args) => args.run(),
            Command::Unpack(args) => args.run(),
            Command::Ls(args) => args.run(),
            Command::Cat(args) => args.run(),
            Command::Stat(args) => args.run(),
            Command::Put(args) => args.run(),
            Command::Get(args) => args.run(),
            Command::Mkdir(args) => args.run(),
            Command::Rm(args) => args.run(),
            Command::Mv(args) => args.run(),
            Command::Shell(args) => args.run(),
            Command::Map(args) => args.run(),
            Command::Generate(args) => args.run(),
        }
        .map(|()| ExitCode::SUCCESS)
    }
}

/// A command that the shell has too. Its arguments are those after IMAGE.
pub(super) trait Action: clap::Args {
    const ACCESS: Access;

    fn run(self, place: Place<'_>) -> Outcome<()>;
}

#[derive(clap::Args)]
pub(super) struct InImage<A: Action> {
    /// An image that is not mounted for writing
    image: PathBuf,
    #[command(flatten)]
    action: A,
}

impl<A: Action> InImage<A> {
    fn run(self) -> Outcome<()> {
        let image = open_or_salvage(&self.image, A::ACCESS, Image::open_as)?;
        let done = self.action.run(Place::at_root(&image, &self.image));
        done.and(image.close().about(&self.image))
    }
}

/// Goes on after a path that fails, as the system's own tools do, and ends with the last failure.
fn for_each_path(paths: &[PathBuf], mut act: impl FnMut(&Path) -> Outcome<()>) -> Outcome<()> {
    let mut last: Option<Failure> = None;
    for failure in paths.iter().filter_map(|path| act(path).err()) {
        if let Some(earlier) = last.replace(failure) {
            earlier.report();
        }
    }
    last.map_or(Ok(()), Err)
}
