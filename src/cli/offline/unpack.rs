use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use super::place::Place;
use super::report::{End, Report};
use crate::Image;
use crate::cli::failure::{About, Failure, Outcome};
use crate::cli::target::open_or_salvage;
use crate::format::Inode;
use crate::image::Replacement;
use crate::store::Access;
use crate::transfer::host::HostSink;
use crate::transfer::tar::{Compression, Compressor, TarSink};
use crate::transfer::{CHUNK_BYTES, Transfer};
use crate::volume::{Follow, Volume};

/// Copy all of an image to a directory or a tar
///
/// Nothing is written outside DEST. A plain user gets all but other people's ownership and devices,
/// and is told of those; a tar keeps them.
#[derive(clap::Args)]
pub(in crate::cli) struct Args {
    /// An image that is not mounted for writing
    image: PathBuf,
    /// A directory, a file that ends in .tar, .tar.gz, .tar.zst, .tar.xz or .tar.bz2, or - for a tar on standard output
    dest: PathBuf,
}

impl Args {
    pub(super) fn run(self) -> Outcome<()> {
        let Args { image: file, dest } = &self;
        let image = open_or_salvage(file, Access::Read, Image::open_as)?;
        let place = Place::at_root(&image, file);
        let (volume, root) = (place.volume(), place.find(Path::new("/"), Follow::Yes)?);
        let is_stdout = dest == Path::new("-");
        let is_stream = fs::metadata(dest).is_ok_and(|found| !found.is_dir() && !found.is_file());
        let compression = Compression::for_name(dest).filter(|_| !dest.is_dir());
        place.ensure_is_not(dest)?;

        if !is_stdout && !is_stream && compression.is_none() {
            if dest.is_file() {
                let remedy = "give a directory, or a name that ends in .tar";
                return Err(Failure::about(dest, format_args!("it is a file; {remedy}")));
            }
            if !dest.is_dir() && names_an_archive(dest) {
                let remedy = "give .tar, .tar.gz, .tar.zst, .tar.xz or .tar.bz2, or end it in / for a directory";
                return Err(Failure::about(
                    dest,
                    format_args!("that kind of archive cannot be written; {remedy}"),
                ));
            }
            fs::create_dir_all(dest).about(dest)?;
            let report = Report::new(End::Archive(file), End::Tree(dest));
            let mut sink = HostSink::new((dest, b"."), place.file_id(), &report).about(dest)?;
            let copied = report.read_tree(volume, &root, &mut sink);
            return report.conclude(copied);
        }
        let dest = if is_stdout { Path::new("standard output") } else { dest };
        let report = Report::new(End::Archive(file), End::Archive(dest));
        let write_to = |output: &File| {
            write_tar(volume, &root, output, compression.unwrap_or(Compression::None), &report)
        };
        let written = if is_stdout {
            if io::stdout().is_terminal() {
                return Err(Failure::about(dest, "it is a terminal; pipe or redirect the tar"));
            }
            write_to(&io::stdout().as_fd().try_clone_to_owned().about(dest)?.into())
        } else if is_stream {
            write_to(&File::create(dest).about(dest)?)
        } else {
            let new = Replacement::begin(dest).about(dest)?;
            write_to(new.file()).and_then(|()| Ok(new.commit()?))
        };
        report.conclude(written)
    }
}

fn names_an_archive(path: &Path) -> bool {
    const SUFFIXES: &str = "zip 7z rar cpio iso sqfs sqsh squashfs erofs gz zst zstd xz bz2 lz lz4 lzma lzo taz tb2 tlz z";
    let name = path.to_string_lossy().to_ascii_lowercase();
    name.rsplit_once('.').is_some_and(|(stem, suffix)| {
        stem.ends_with(".tar") && !suffix.contains('/')
            || SUFFIXES.split(' ').any(|known| known == suffix)
    })
}

fn write_tar(
    volume: &Volume,
    root: &Inode,
    output: &File,
    compression: Compression,
    report: &Report<'_>,
) -> Transfer {
    let mut output =
        Compressor::new(BufWriter::with_capacity(CHUNK_BYTES / 8, output), compression)?;
    report.read_tree(volume, root, &mut TarSink::new(output.input(), report))?;
    Ok(output.finish()?)
}
