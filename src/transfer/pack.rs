//! Making a new image from a directory, a tar or a container image, whole or not at all.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;

use super::digest::Digest;
use super::flatten::{Flattened, Flattener};
use super::host::{self, FileId};
use super::image::{Clash, DataFirst, ImageSink};
use super::measure::ProgressOnly;
use super::oci::{self, Blobs, Container};
use super::tar::{self, Compression, TAR_BLOCK};
use super::write_behind::WriteBehind;
use super::{
    Contents, Counted, Exclusions, FileInfo, Observer, Omission, Sink, Transfer, TransferError,
};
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

#[derive(Clone, Default)]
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
    pub exclusions: Exclusions,
    /// The source is a container image.
    pub is_container: bool,
    /// Which one, if it holds several.
    pub tag: Option<String>,
}

enum Input {
    Directory(PathBuf),
    /// A tar that can be read only once.
    Pipe(File),
    Tar(File),
    Container(Container),
}

struct Packing<'a> {
    input: Input,
    options: &'a PackOptions,
    /// The old image and the new, which may lie inside the source.
    left_out: Vec<FileId>,
    /// For tars of which not every entry is kept.
    flattened: Option<Flattened>,
}

pub(crate) fn pack(
    source: PackSource<'_>,
    image: &Path,
    options: &PackOptions,
    observer: &dyn Observer,
) -> Transfer {
    let destination = Destination::claim(image, options.force)?;
    let device = destination.block_device();
    let spool_dir = if device.is_some() { &std::env::temp_dir() } else { directory_of(image) };
    let input = Input::open(source, options, spool_dir)?;
    let flattens = !matches!(input, Input::Directory(_))
        && (options.is_container || !options.exclusions.is_empty());
    // A device has no room for both images, so at least bad input must not cost the old one.
    let rehearses = options.epoch.is_some()
        || device.is_some() && options.force && !matches!(input, Input::Pipe(_));
    let mut packing = Packing {
        input,
        options,
        left_out: FileId::of(image).into_iter().collect(),
        flattened: None,
    };
    packing.announce(1 + u64::from(flattens) + u64::from(rehearses), observer)?;
    if flattens {
        let mut flattener = Flattener::new(options.is_container);
        packing.read(&mut flattener, &ProgressOnly(observer))?;
        packing.flattened = Some(flattener.conclude(&options.exclusions));
    }
    let mut digest = Digest::default();
    if rehearses {
        packing.feed(&mut digest, &ProgressOnly(observer))?;
    }
    let size = options.size.or(destination.size()).unwrap_or(Blueprint::DEFAULT_SIZE);
    let blueprint = packing.plan(size, digest)?;
    if let Some(device) = device {
        return packing.fill(device, &blueprint, observer);
    }
    let new = destination.begin()?;
    packing.left_out.extend(FileId::of(&new.path()));
    packing.fill(new.open()?, &blueprint, observer)?;
    Ok(new.commit()?)
}

/// Copies an input to a file without a name, so that it can be read again.
fn spool(mut input: impl Read, dir: &Path) -> Transfer<File> {
    let mut copy = tempfile::tempfile_in(dir).or_else(|_| tempfile::tempfile())?;
    io::copy(&mut input, &mut copy).map_err(|error| match tar::explain(error) {
        error @ Error::Io(_) => TransferError::from(error),
        error => TransferError::of_source(error),
    })?;
    copy.rewind()?;
    Ok(copy)
}

impl Input {
    fn open(source: PackSource<'_>, options: &PackOptions, spool_dir: &Path) -> Transfer<Self> {
        let blobs = match source {
            PackSource::Directory(top) if options.is_container => Blobs::Directory(top.to_owned()),
            PackSource::Directory(top) => return Ok(Input::Directory(top.join("."))),
            PackSource::Tar(mut file) => {
                let (is_pipe, mut start) = (file.stream_position().ok() != Some(0), [0; TAR_BLOCK]);
                if !options.is_container {
                    return Ok(
                        match (is_pipe, options.epoch.is_some() || !options.exclusions.is_empty()) {
                            (false, _) => Input::Tar(file),
                            (true, false) => Input::Pipe(file),
                            (true, true) => Input::Tar(spool(file, spool_dir)?),
                        },
                    );
                }
                if is_pipe
                    || file
                        .read_at(&mut start, 0)
                        .is_ok_and(|_| Compression::of(&start) != Compression::None)
                {
                    file = spool(
                        tar::decompress(file).map_err(TransferError::of_source)?.1,
                        spool_dir,
                    )?;
                }
                Blobs::of_tar(file).map_err(TransferError::of_source)?
            }
        };
        Container::open(blobs, options.tag.as_deref())
            .map(Input::Container)
            .map_err(TransferError::of_source)
    }
}

impl Packing<'_> {
    fn announce(&self, passes: u64, observer: &dyn Observer) -> Transfer {
        let bytes = match &self.input {
            Input::Directory(top) => {
                let measure = host::measure_tree(top, &self.left_out, &self.options.exclusions);
                observer.expect(Box::new(move || Some(measure()? * passes)));
                return Ok(());
            }
            Input::Pipe(_) => 0,
            Input::Tar(file) => file.metadata().map_err(TransferError::of_source)?.len(),
            Input::Container(container) => container.bytes().map_err(TransferError::of_source)?,
        };
        observer.expect(Box::new(move || (bytes > 0).then_some(bytes * passes)));
        Ok(())
    }

    /// A reproducible image takes its UUID and its hash key from a first pass over the input, so
    /// that different images differ in both, and no input can be made to collide under its own key.
    fn plan(&self, size: u64, mut digest: Digest) -> Transfer<Blueprint> {
        let mut blueprint = Blueprint { is_draft: true, ..Blueprint::new(size)? };
        if let Some(epoch) = self.options.epoch {
            digest.number(epoch.seconds as u64);
            digest.number(self.options.level.map_or(0, |level| level.0 as u64));
            blueprint.uuid =
                uuid::Builder::from_custom_bytes(digest.derive("uuid")).into_uuid().into_bytes();
            blueprint.hash_key = digest.derive("names");
        }
        blueprint.owner = self.implied_owner();
        Ok(blueprint)
    }

    /// That of the directories which no entry describes.
    fn implied_owner(&self) -> Owner {
        let is_roots = self.options.epoch.is_some() || self.options.is_container;
        self.options
            .owner
            .unwrap_or_else(|| if is_roots { Owner::default() } else { Owner::of_process() })
    }

    fn fill(
        &self,
        device: Arc<dyn Device>,
        blueprint: &Blueprint,
        observer: &dyn Observer,
    ) -> Transfer {
        let settings = Settings {
            commit_interval: None,
            fixed_time: self.options.epoch,
            ..Default::default()
        };
        let volume = Volume::format(Arc::new(WriteBehind::new(device)?), blueprint, settings)?;
        let top = (volume.root(), &b"."[..]);
        let names = ImageSink::new(&volume, top, Clash::LaterWins, blueprint.owner, observer);
        let mut sink = DataFirst::new(&volume, names, self.options.level)?;
        self.feed(&mut sink, observer).map_err(|mut failure| {
            if matches!(failure.error, Error::Refused(_)) && failure.error.is(Errno::ENOSPC) {
                let reason = "No space left in the image; give a larger --size";
                failure = Error::refused(Errno::ENOSPC, reason).into();
            }
            failure
        })?;
        Ok(volume.close()?)
    }

    /// Gives a sink the tree as it is to be stored.
    fn feed(&self, sink: &mut dyn Sink, observer: &dyn Observer) -> Transfer {
        let hint = (!self.options.is_container).then_some(observer);
        let sink = &mut Adjusted { sink, options: self.options, hint };
        let Some(flattened) = &self.flattened else { return self.read(sink, observer) };
        let time = self.options.epoch.unwrap_or_else(|| std::time::SystemTime::now().into());
        self.read(&mut flattened.survivors(sink, self.implied_owner(), time)?, observer)?;
        sink.finish()
    }

    /// One pass over the input.
    fn read(&self, sink: &mut dyn Sink, observer: &dyn Observer) -> Transfer {
        let mut file = match &self.input {
            Input::Directory(top) => {
                return host::read_tree(
                    top,
                    (&self.left_out, &self.options.exclusions),
                    sink,
                    observer,
                );
            }
            Input::Container(container) => return container.read_layers(sink, observer),
            Input::Pipe(file) | Input::Tar(file) => file,
        };
        if let Input::Tar(_) = self.input {
            file.rewind().map_err(TransferError::of_source)?;
        }
        tar::read_tree(Counted(file, observer), sink, observer).and_then(|()| sink.finish())
    }
}

/// Applies the options to each file on its way.
struct Adjusted<'a> {
    sink: &'a mut dyn Sink,
    options: &'a PackOptions,
    /// Who is still to be told if this looks like a container image.
    hint: Option<&'a dyn Observer>,
}

impl Sink for Adjusted<'_> {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        if let Some(observer) = self.hint.take_if(|_| oci::is_telltale(path)) {
            let why = "it is a container image, and its layers are stored as they are; pass --oci for the files in them";
            observer.omitted(Omission::Layers, b"", &Error::Unsupported(why.into()));
        }
        let mut info = FileInfo { owner: self.options.owner.unwrap_or(info.owner), ..info.clone() };
        if let Some(epoch) = self.options.epoch {
            info.mtime = info.mtime.min(epoch);
            // Merely reading the input changes its own.
            info.atime = info.mtime;
        }
        self.sink.add(path, &info, contents)
    }

    fn link(&mut self, path: &[u8], original: &[u8], info: &FileInfo) -> Transfer {
        self.sink.link(path, original, info)
    }

    fn rank(&self, name: &[u8]) -> u64 {
        self.sink.rank(name)
    }

    fn finish(&mut self) -> Transfer {
        self.sink.finish()
    }
}
