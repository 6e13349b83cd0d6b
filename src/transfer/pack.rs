//! Making a new image from a directory or a tar, whole or not at all.

use std::fs::File;
use std::io::{self, Seek};
use std::path::Path;
use std::sync::Arc;

use nix::errno::Errno;

use super::digest::Digest;
use super::host::{self, FileId};
use super::image::{Clash, DataFirst, ImageSink};
use super::write_behind::WriteBehind;
use super::{Contents, Fault, Node, Observer, Omission, Sink, Transfer, tar};
use crate::data::Level;
use crate::device::Device;
use crate::error::Error;
use crate::format::Timestamp;
use crate::image::{Destination, directory_of};
use crate::volume::{Blueprint, Owner, Settings, Volume};

pub(crate) enum PackSource<'a> {
    Directory(&'a Path),
    /// A file or a pipe.
    Tar(File),
}

#[derive(Clone, Copy, Default)]
pub(crate) struct PackOptions {
    /// By default the length of a blank file or of a device, else [`Blueprint::DEFAULT_SIZE`].
    pub size: Option<u64>,
    /// Gives every file to this owner.
    pub owner: Option<Owner>,
    pub force: bool,
    /// `None` stores every file plainly, and by itself.
    pub level: Option<Level>,
    /// Makes the image depend on the input alone: no time is later than this, and none is the clock's.
    pub epoch: Option<Timestamp>,
}

struct Packer<'a> {
    source: PackSource<'a>,
    options: PackOptions,
    /// The old image and the new, which may lie inside the source.
    left_out: Vec<FileId>,
}

pub(crate) fn pack(
    source: PackSource<'_>,
    image: &Path,
    options: PackOptions,
    observer: &dyn Observer,
) -> Transfer {
    let destination = Destination::claim(image, options.force)?;
    let size = options.size.or(destination.size());
    let mut packer = Packer { source, options, left_out: FileId::of(image).into_iter().collect() };
    let device = destination.block_device();
    let spool = if device.is_some() { &std::env::temp_dir() } else { directory_of(image) };
    let blueprint = packer.plan(size.unwrap_or(Blueprint::DEFAULT_SIZE), spool)?;

    if let Some(device) = device {
        // A device has no room for both images, so at least bad input must not cost the old one.
        if options.force && options.epoch.is_none() && packer.pipe().is_none() {
            packer.rehearse()?;
        }
        return packer.fill(packer.format(device, &blueprint)?, &blueprint, observer);
    }
    let new = destination.begin()?;
    packer.left_out.extend(FileId::of(&new.path()));
    packer.fill(packer.format(new.open()?, &blueprint)?, &blueprint, observer)?;
    Ok(new.commit()?)
}

impl Packer<'_> {
    /// A reproducible image takes its UUID and its hash key from a first pass over the input, so
    /// that different images differ in both, and no input can be made to collide under its own key.
    fn plan(&mut self, size: u64, spool: &Path) -> Transfer<Blueprint> {
        let mut blueprint = Blueprint { is_draft: true, ..Blueprint::new(size)? };
        if let Some(epoch) = self.options.epoch {
            if let Some(pipe) = self.pipe() {
                let mut copy = tempfile::tempfile_in(spool).or_else(|_| tempfile::tempfile())?;
                io::copy(pipe, &mut copy)?;
                copy.rewind()?;
                *pipe = copy;
            }
            let mut digest = self.rehearse()?;
            digest.number(epoch.seconds as u64);
            digest.number(self.options.level.map_or(0, |level| level.0 as u64));
            blueprint.uuid =
                uuid::Builder::from_custom_bytes(digest.derive("uuid")).into_uuid().into_bytes();
            blueprint.hash_key = digest.derive("names");
            blueprint.owner = Owner::default();
        }
        blueprint.owner = self.options.owner.unwrap_or(blueprint.owner);
        Ok(blueprint)
    }

    /// The input, if it cannot be read twice.
    fn pipe(&mut self) -> Option<&mut File> {
        let PackSource::Tar(input) = &mut self.source else { return None };
        (input.stream_position().ok() != Some(0)).then_some(input)
    }

    /// Reads all of an input that is not a pipe, and leaves it to be read again.
    fn rehearse(&mut self) -> Transfer<Digest> {
        let mut digest = Digest::default();
        self.feed(&mut digest, &Unobserved)?;
        if let PackSource::Tar(input) = &mut self.source {
            input.rewind().map_err(Fault::of_source)?;
        }
        Ok(digest)
    }

    fn format(&self, device: Arc<dyn Device>, blueprint: &Blueprint) -> Transfer<Volume> {
        let settings = Settings {
            commit_interval: None,
            fixed_time: self.options.epoch,
            ..Default::default()
        };
        Ok(Volume::format(Arc::new(WriteBehind::new(device)?), blueprint, settings)?)
    }

    fn fill(&self, volume: Volume, blueprint: &Blueprint, observer: &dyn Observer) -> Transfer {
        let top = (volume.root(), &b"."[..]);
        let names = ImageSink::new(&volume, top, Clash::LaterWins, blueprint.owner, observer);
        let mut sink = DataFirst::new(&volume, names, self.options.level)?;
        self.feed(&mut sink, observer).map_err(|mut fault| {
            if matches!(fault.error, Error::Refused(_)) && fault.error.is(Errno::ENOSPC) {
                let reason = "No space left in the image; give a larger --size";
                fault = Error::refused(Errno::ENOSPC, reason).into();
            }
            fault
        })?;
        Ok(volume.close()?)
    }

    fn feed(&self, sink: &mut dyn Sink, observer: &dyn Observer) -> Transfer {
        let sink = &mut Adjusted { sink, options: self.options };
        match &self.source {
            PackSource::Directory(top) => {
                host::read_tree(&top.join("."), &self.left_out, sink, observer)
            }
            PackSource::Tar(input) => tar::read_tree(input, sink, observer),
        }
    }
}

/// Applies the options to each file on its way.
struct Adjusted<'a> {
    sink: &'a mut dyn Sink,
    options: PackOptions,
}

impl Sink for Adjusted<'_> {
    fn add(&mut self, path: &[u8], node: &Node, contents: Contents<'_>) -> Transfer {
        let mut node = Node { owner: self.options.owner.unwrap_or(node.owner), ..node.clone() };
        if let Some(epoch) = self.options.epoch {
            node.mtime = node.mtime.min(epoch);
            // Merely reading the input changes its own.
            node.atime = node.mtime;
        }
        self.sink.add(path, &node, contents)
    }

    fn link(&mut self, path: &[u8], original: &[u8], node: &Node) -> Transfer {
        self.sink.link(path, original, node)
    }

    fn rank(&self, name: &[u8]) -> u64 {
        self.sink.rank(name)
    }

    fn finish(&mut self) -> Transfer {
        self.sink.finish()
    }
}

pub(super) struct Unobserved;

impl Observer for Unobserved {
    fn advanced(&self, _: u64) {}

    fn omitted(&self, _: Omission, _: &[u8], _: &Error) {}
}
