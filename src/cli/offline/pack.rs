use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use super::report::{End, Report};
use crate::cli::failure::{About, Failure, Outcome};
use crate::cli::size;
use crate::data::Level;
use crate::format::Timestamp;
use crate::transfer::host::FileId;
use crate::transfer::{Exclusions, PackOptions, PackSource, pack};
use crate::volume::Owner;

/// Make a compressed, writable image from a directory, a tar or a container image
///
/// It keeps owners, modes, times, links, devices, xattrs, ACLs and holes, and needs no root. With
/// SOURCE_DATE_EPOCH set, the same input gives the same bytes, and no time is later than that one.
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// A directory, a tar (plain, gzip, zstd, xz or bzip2), or - for a tar on standard input
    source: PathBuf,
    /// A new or blank file, or a block device
    image: PathBuf,
    /// The ceiling, such as 512M or 10GB [default: the length of a blank file or device, else 1T]
    #[arg(long, value_parser = size::parse_volume)]
    size: Option<u64>,
    /// Give every file to this owner
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    owner: Option<Owner>,
    /// How hard to compress, from 1 to 22 [default: 3]
    #[arg(long, value_name = "N", value_parser = size::parse_level)]
    level: Option<Level>,
    /// Store every file plainly
    #[arg(long, conflicts_with = "level")]
    no_compress: bool,
    /// Leave out what matches, at any depth, or from the top if it starts with /; may be repeated
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// SOURCE is an OCI layout or from `docker save`: verify its layers, and store the tree that they make
    #[arg(long)]
    oci: bool,
    /// Which container image, if SOURCE holds several
    #[arg(long, value_name = "NAME", requires = "oci")]
    tag: Option<String>,
    /// Replace a file that holds data, once the new image is whole
    #[arg(long, short)]
    force: bool,
}

fn parse_owner(text: &str) -> Result<Owner, &'static str> {
    let id = |text: &str| text.trim().parse().ok().filter(|id| *id != u32::MAX);
    text.split_once(':')
        .and_then(|(uid, gid)| Some(Owner { uid: id(uid)?, gid: id(gid)? }))
        .ok_or("write two numbers, like 1000:1000")
}

fn source_date_epoch() -> Outcome<Option<Timestamp>> {
    let Some(value) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty())
    else {
        return Ok(None);
    };
    let value = value.to_string_lossy();
    let seconds = value.trim().parse().map_err(|_| {
        Failure::new(format_args!(
            "SOURCE_DATE_EPOCH: `{value}` is not a count of seconds since 1970"
        ))
    })?;
    Ok(Some(Timestamp { seconds, nanos: 0 }))
}

impl Args {
    pub(super) fn run(self) -> Outcome<()> {
        let Args { source, image, size, owner, level, no_compress, exclude, oci, tag, force } =
            self;
        let exclusions = Exclusions::new(&exclude)
            .map_err(|why| Failure::usage(format_args!("--exclude: {why}")))?;
        let level = (!no_compress).then(|| level.unwrap_or(Level::DEFAULT));
        let options = PackOptions {
            size,
            owner,
            force,
            level,
            epoch: source_date_epoch()?,
            exclusions,
            is_container: oci,
            tag,
        };
        let (input, from) = if source == Path::new("-") {
            let name = Path::new("standard input");
            if io::stdin().is_terminal() {
                return Err(Failure::about(name, "it is a terminal; pipe a tar in"));
            }
            let input = io::stdin().as_fd().try_clone_to_owned().about(name)?;
            (PackSource::Tar(input.into()), End::Archive(name))
        } else if source.is_dir() {
            (PackSource::Directory(&source), End::Tree(&source))
        } else {
            let input = File::open(&source).about(&source)?;
            if FileId::of(&source) == FileId::of(&image) {
                return Err(Failure::about(&image, "it is the source itself; choose another name"));
            }
            (PackSource::Tar(input), End::Archive(&source))
        };
        let report = Report::new(from, End::Archive(&image));
        let packed = pack(input, &image, &options, &report);
        report.conclude(packed)
    }
}
