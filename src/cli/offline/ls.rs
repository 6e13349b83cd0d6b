use std::path::{Path, PathBuf};

use nix::errno::Errno;

use super::place::{bytes, path_from};
use super::show::{self, Output};
use super::{Action, Place};
use crate::cli::failure::{About, Outcome};
use crate::cli::size;
use crate::format::{FileKind, Inode, InodeNo};
use crate::store::Access;
use crate::volume::{Follow, Volume};

#[derive(clap::Args)]
#[group(skip)]
#[command(disable_help_flag = true)]
pub(in crate::cli) struct Args {
    /// Show modes, links, owners, sizes and times (UTC)
    #[arg(short)]
    long: bool,
    /// With -l, show sizes like 1.5M
    #[arg(short)]
    human: bool,
    /// List the directories below as well
    #[arg(short = 'R')]
    recursive: bool,
    /// Accepted for habit's sake: names that start with a dot are always listed
    #[arg(short, hide = true)]
    all: bool,
    #[arg(
        default_value = ".",
        hide_default_value = true,
        help = "A directory or file in the image"
    )]
    path: PathBuf,
    /// Print help
    #[arg(long, action = clap::ArgAction::Help)]
    help: Option<bool>,
}

impl Action for Args {
    const ACCESS: Access = Access::Read;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let volume = place.volume();
        let mut top = place.find(&self.path, Follow::No)?;
        if !self.long {
            top = place.find(&self.path, Follow::Yes).unwrap_or(top);
        }
        Output::with(|output| {
            if !top.is_dir() {
                return self.show(output, volume, &top, &self.path);
            }
            let mut waiting = vec![(self.path.clone(), top.number)];
            while let Some((path, dir)) = waiting.pop() {
                if self.recursive {
                    output.text(if dir == top.number { "" } else { "\n" })?;
                    output.name(bytes(&path))?;
                    output.line(":")?;
                }
                waiting.extend(self.list(output, volume, dir, &path)?.into_iter().rev());
            }
            Ok(())
        })
    }
}

impl Args {
    /// Returns the directories to list next.
    fn list(
        &self,
        output: &mut Output,
        volume: &Volume,
        dir: InodeNo,
        path: &Path,
    ) -> Outcome<Vec<(PathBuf, InodeNo)>> {
        let (mut names, mut below) = (volume.names(dir).about(path)?, Vec::new());
        names.sort_unstable();
        for (name, _) in names {
            let full = path.join(path_from(&name));
            let inode =
                volume.lookup(dir, &name).about(&full)?.ok_or(Errno::ENOENT).about(&full)?;
            self.show(output, volume, &inode, path_from(&name))?;
            if self.recursive && inode.is_dir() {
                below.push((full, inode.number));
            }
        }
        Ok(below)
    }

    fn show(
        &self,
        output: &mut Output,
        volume: &Volume,
        inode: &Inode,
        name: &Path,
    ) -> Outcome<()> {
        if self.long {
            let size = show::device(inode).unwrap_or_else(|| match inode.apparent_size() {
                bytes if self.human => size::show_briefly(bytes),
                bytes => bytes.to_string(),
            });
            let (mode, time) = (show::mode(inode), show::time(inode.mtime, "%F %T"));
            let Inode { links, uid, gid, .. } = inode;
            output.text(format_args!("{mode} {links:>3} {uid:>5} {gid:>5} {size:>10} {time} "))?;
        }
        output.name(bytes(name))?;
        if self.long && inode.kind == FileKind::Symlink {
            output.text(" -> ")?;
            output.name(&volume.read_link(inode.number).about(name)?)?;
        }
        output.line("")
    }
}
