use std::path::PathBuf;

use super::place::bytes;
use super::show::{self, Output};
use super::{Action, Place};
use crate::cli::failure::{About, Outcome};
use crate::format::{FileKind, Inode, InodeFlags};
use crate::store::Access;
use crate::volume::Follow;

#[derive(clap::Args)]
#[group(skip)]
pub(in crate::cli) struct Args {
    /// A file in the image; a symlink is shown itself
    path: PathBuf,
}

impl Action for Args {
    const ACCESS: Access = Access::Read;

    fn run(self, place: Place<'_>) -> Outcome<()> {
        let (volume, path) = (place.volume(), &self.path);
        let inode = place.find(path, Follow::No)?;
        let mut fields = vec![("path", bytes(path).to_vec())];
        if inode.kind == FileKind::Symlink {
            fields.push(("target", volume.read_link(inode.number).about(path)?));
        }
        fields.extend(attributes(&inode).into_iter().map(|(name, value)| (name, value.into())));
        let mut xattrs = volume.xattr_names(inode.number).about(path)?;
        xattrs.sort_unstable();
        fields.extend(xattrs.into_iter().map(|name| ("xattr", name)));
        Output::with(|output| {
            fields.iter().try_for_each(|(name, value)| {
                output.text(format_args!("{:<11}", format!("{name}:")))?;
                output.name(value)?;
                output.line("")
            })
        })
    }
}

fn attributes(inode: &Inode) -> Vec<(&'static str, String)> {
    let mut fields = vec![
        ("type", show::kind(inode.kind).1.to_owned()),
        ("size", inode.apparent_size().to_string()),
        ("allocated", inode.sectors().saturating_mul(512).to_string()),
        ("inode", inode.number.to_string()),
        ("links", inode.links.to_string()),
        ("mode", format!("{:04o} ({})", inode.permissions, show::mode(inode))),
        ("owner", format!("{}:{}", inode.uid, inode.gid)),
    ];
    fields.extend(show::device(inode).map(|numbers| ("device", numbers)));
    let flags = (inode.flags & InodeFlags::USER).iter_names();
    fields.extend(flags.map(|(name, _)| ("flag", name.to_lowercase())));
    let times = [inode.atime, inode.mtime, inode.ctime, inode.btime];
    let shown = times.map(|time| show::time(time, "%F %T%.9f UTC"));
    fields.extend(["accessed", "modified", "changed", "created"].into_iter().zip(shown));
    fields
}
