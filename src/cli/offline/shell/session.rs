//! The shell's state, and what each command does to it.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::commands::{self, Command};
use super::files::OpenFiles;
use super::medium::Medium;
use crate::cli::failure::{About, Failure, Outcome, print};
use crate::cli::offline::place::{bytes, path_from};
use crate::cli::offline::report::{End, Report};
use crate::cli::offline::show::Output;
use crate::cli::offline::{Action, Place, for_each_path};
use crate::error::Result;
use crate::format::{FileKind, Inode, InodeNo};
use crate::transfer::image::{Clash, ImageSink, read_tree};
use crate::volume::{AttrChange, Follow, NewInode, Owner, Volume, directory};

pub(super) struct Session {
    files: OpenFiles,
    medium: Medium,
    /// Absolute, and without symlinks.
    pub working_dir: PathBuf,
    pub has_ended: bool,
}

impl Session {
    pub fn new(medium: Medium) -> Self {
        Session { files: OpenFiles::default(), medium, working_dir: "/".into(), has_ended: false }
    }

    pub fn place(&self) -> Place<'_> {
        Place {
            image: &self.medium.image,
            file: self.medium.file.as_deref(),
            working_dir: &self.working_dir,
        }
    }

    pub fn close(&mut self) -> Outcome<()> {
        self.files.close_all();
        self.medium
            .image
            .volume()
            .close()
            .about(self.medium.file.as_deref().unwrap_or("memory".as_ref()))
    }

    pub fn execute(&mut self, line: &[u8]) -> Outcome<()> {
        let Some(command) = commands::parse(line)? else { return Ok(()) };
        let (place, here) = (self.place(), Path::new("."));
        let image = place.image;
        match command {
            Command::Cd { path } => self.change_dir(path.as_deref().unwrap_or("/".as_ref())),
            Command::Pwd => announce(&self.working_dir, ""),
            Command::Ls(args) => args.run(place),
            Command::Cat(args) => args.run(place),
            Command::Stat(args) => args.run(place),
            Command::Put(args) => args.run(place),
            Command::Get(args) => args.run(place),
            Command::Mkdir(args) => args.run(place),
            Command::Map(args) => args.run(place),
            Command::Rm(args) => self.tracking_working_dir(|place| args.run(place)),
            Command::Mv(args) => self.tracking_working_dir(|place| args.run(place)),
            Command::Rmdir { paths } => self.tracking_working_dir(|place| {
                for_each_path(&paths, |path| {
                    place.image.remove_dir(place.absolute(path)).about(path)
                })
            }),
            Command::Cp { recursive, from, to } => copy(place, &from, &to, recursive),
            Command::Touch { paths } => for_each_path(&paths, |path| touch(place, path)),
            Command::Create { name } => {
                create(place, &name).and_then(|()| announce(&name, " created"))
            }
            Command::Destroy { name } => {
                image.remove_file(place.absolute(&name)).about(&name)?;
                announce(&name, " destroyed")
            }
            Command::Open { name } => {
                let file = image.open_file(place.absolute(&name)).about(&name)?;
                announce(&name, &format!(" opened {}", self.files.add(file)))
            }
            Command::Close { n } => self.files.close(n),
            Command::Read { n, count } => self.files.read(n, count),
            Command::Write { n, char, count } => self.files.write(n, char, count),
            Command::Seek { n, position } => self.files.seek(n, position),
            Command::Directory { path } => list_on_one_line(place, path.as_deref().unwrap_or(here)),
            Command::Init { file } => self.start_afresh(file.as_deref()),
            Command::Save { file } => {
                self.medium.save(&file, || self.files.close_all()).about(&file)?;
                print("disk saved")
            }
            Command::Help { command } => commands::help(command.as_deref()),
            Command::Exit => {
                self.has_ended = true;
                Ok(())
            }
        }
    }

    fn change_dir(&mut self, path: &Path) -> Outcome<()> {
        let dir = self.place().find(path, Follow::Yes)?.number;
        self.working_dir = path_of(self.medium.image.volume(), dir).about(path)?;
        Ok(())
    }

    /// The working directory follows a rename. If it is removed, the nearest one above takes over.
    fn tracking_working_dir(&mut self, act: impl FnOnce(Place<'_>) -> Outcome<()>) -> Outcome<()> {
        let place = self.place();
        let dir = place.find(place.working_dir, Follow::Yes)?.number;
        let outcome = act(place);
        self.working_dir = path_of(place.volume(), dir).unwrap_or_else(|_| {
            place
                .working_dir
                .ancestors()
                .find(|dir| place.is_dir(dir))
                .unwrap_or("/".as_ref())
                .into()
        });
        outcome
    }

    /// If FILE cannot be loaded, the volume stays as it is.
    fn start_afresh(&mut self, file: Option<&Path>) -> Outcome<()> {
        if file.is_some_and(|file| self.medium.is_in(file)) {
            self.files.close_all();
        }
        let medium = match file {
            Some(file) => self.medium.load(file).about(file)?,
            None => Medium::blank().about("memory")?,
        };
        std::mem::replace(self, Session::new(medium)).close()?;
        print(if file.is_some() { "disk restored" } else { "disk initialized" })
    }
}

fn announce(name: &Path, what: &str) -> Outcome<()> {
    Output::with(|output| output.name(bytes(name)).and_then(|()| output.line(what)))
}

fn list_on_one_line(place: Place<'_>, path: &Path) -> Outcome<()> {
    let entries = place.image.read_dir(place.absolute(path)).about(path)?;
    let names: Vec<_> = entries.iter().map(|entry| bytes(entry.name.as_ref())).collect();
    announce(path_from(&[&b"["[..], &names.join(&b", "[..])].concat()), "]")
}

/// Finds the name of each directory in its parent, up to the root.
fn path_of(volume: &Volume, dir: InodeNo) -> Result<PathBuf> {
    let (mut names, mut dir) = (Vec::new(), volume.inode(dir)?);
    if !dir.is_dir() {
        return Err(Errno::ENOTDIR.into());
    }
    while dir.number != volume.root() {
        let (parent, key) = (volume.inode(dir.parent)?, dir.parent_key);
        let named = |entry: crate::format::Entry<'_>| Ok(ControlFlow::Break(entry.name.to_vec()));
        let name = directory::scan(&volume.view(), &parent, key, key, named)?;
        // The directory of snapshots is the only one that has no entry.
        names.push(name.unwrap_or_else(|| crate::volume::SNAPSHOTS_NAME.to_vec()));
        dir = parent;
    }
    Ok(["/".as_ref()].into_iter().chain(names.iter().rev().map(|name| path_from(name))).collect())
}

fn create(place: Place<'_>, path: &Path) -> Outcome<()> {
    let (dir, name) = place.parent_for(path, false)?;
    let new = NewInode::new(FileKind::File, 0o644, Owner::of_process());
    place.volume().create(dir.number, &name, new).map(drop).about(path)
}

fn touch(place: Place<'_>, path: &Path) -> Outcome<()> {
    let Ok(file) = place.find(path, Follow::Yes) else {
        return place.image.create_file(place.absolute(path)).map(drop).about(path);
    };
    let now = Some(place.volume().now());
    let change = AttrChange { atime: now, mtime: now, ..Default::default() };
    place.volume().set_attributes(file.number, change).map(drop).about(path)
}

fn copy(place: Place<'_>, from: &Path, to: &Path, recursive: bool) -> Outcome<()> {
    let (volume, to) = (place.volume(), &place.landing(from, to));
    let source = place.find(from, if recursive { Follow::No } else { Follow::Yes })?;
    if source.is_dir() && !recursive {
        return Err(Failure::about(from, "Is a directory; copy it with `cp -r`"));
    }
    let (dir, name) = place.parent_for(to, source.is_dir())?;
    let old = volume.lookup(dir.number, &name).about(to)?;
    let nearest: &Inode = old.as_deref().filter(|old| old.is_dir()).unwrap_or(&dir);
    let is_inside = source.is_dir()
        && path_of(volume, nearest.number)
            .about(to)?
            .starts_with(path_of(volume, source.number).about(from)?);
    if is_inside || old.as_ref().is_some_and(|old| old.number == source.number) {
        return Err(Failure::about(from, "it cannot be copied onto or into itself"));
    }
    drop(old);
    let report = Report::new(End::Tree(from), End::Tree(to));
    let top = (dir.number, &name[..]);
    let mut sink = ImageSink::new(volume, top, Clash::Refuse, Owner::of_process(), &report);
    let copied = read_tree(volume, &source, &mut sink, &report);
    let copied = sink.salvage(copied);
    report.conclude(copied)
}
