//! A container image as the source of a transfer: an OCI layout, or what `docker save` writes.

mod blobs;

use std::fs::File;
use std::io::{Read, Take};

use nix::errno::Errno;
use oci_spec::image::{
    ANNOTATION_REF_NAME, Descriptor, ImageIndex, ImageManifest, Os, Platform, RootFs,
};
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub(super) use self::blobs::Blobs;
use self::blobs::Verifier;
use super::tar::{self, explain};
use super::{Counted, Observer, Sink, Transfer, TransferError};
use crate::error::{Error, Result};

const MOST_JSON_BYTES: u64 = 16 << 20;
const MOST_NESTED_INDEXES: usize = 4;

/// An image in Docker's `manifest.json`.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Saved {
    config: String,
    repo_tags: Option<Vec<String>>,
    layers: Vec<String>,
}

/// The rest of a configuration does not bear on the files.
#[derive(Deserialize)]
struct Configuration {
    rootfs: RootFs,
}

struct Blob {
    path: String,
    digest: Option<String>,
    size: Option<u64>,
}

pub(super) struct Container {
    blobs: Blobs,
    /// The lowest first, each with the digest of its decompressed bytes.
    layers: Vec<(Blob, String)>,
}

/// Whether a tree with this path at its top is likely to be a container image.
pub(super) fn is_telltale(path: &[u8]) -> bool {
    path == b"oci-layout" || matches!(path.split_at_checked(64), Some((_, b"/layer.tar")))
}

fn invalid(why: impl Into<String>) -> Error {
    Error::refused(Errno::EINVAL, why)
}

impl Blob {
    fn of(descriptor: &Descriptor) -> Self {
        let digest = descriptor.digest().to_string();
        Blob {
            path: format!("blobs/{}", digest.replace(':', "/")),
            digest: Some(digest),
            size: Some(descriptor.size()),
        }
    }

    /// Docker gives a digest only by naming a file after it.
    fn at(path: &str) -> Self {
        let name = path.rsplit(['/', ':']).next().unwrap_or_default().trim_end_matches(".json");
        let is_digest = name.len() == 64 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
        Blob {
            path: path.to_owned(),
            digest: is_digest.then(|| format!("sha256:{name}")),
            size: None,
        }
    }

    fn open(&self, blobs: &Blobs) -> Result<Take<File>> {
        let input = blobs.open(&self.path)?;
        match self.size.filter(|size| *size != input.limit()) {
            Some(size) => {
                let why = format!(
                    "{} does not match its digest: it has {} bytes, not {size}",
                    self.path,
                    input.limit()
                );
                Err(Error::refused(Errno::EBADMSG, why))
            }
            None => Ok(input),
        }
    }

    fn parse<T: DeserializeOwned>(&self, blobs: &Blobs) -> Result<T> {
        let (mut input, mut text) =
            (Verifier::new(self.open(blobs)?, self.digest.as_deref())?, Vec::new());
        input.by_ref().take(MOST_JSON_BYTES).read_to_end(&mut text)?;
        input.finish(&self.path)?;
        serde_json::from_slice(&text)
            .map_err(|why| invalid(format!("{} is malformed: {why}", self.path)))
    }
}

/// The one that has `tag`, as its whole name or else at the end of it.
fn choose<'i, T>(
    images: &'i [T],
    tag: Option<&str>,
    names: impl Fn(&T) -> Vec<String>,
) -> Result<Vec<&'i T>> {
    let with = |is_it: &dyn Fn(&str, &str) -> bool| -> Vec<_> {
        images
            .iter()
            .filter(|it| tag.is_none_or(|tag| names(it).iter().any(|name| is_it(name, tag))))
            .collect()
    };
    let mut chosen = with(&|name, tag| name == tag);
    if chosen.is_empty() {
        chosen = with(&|name, tag| {
            name.strip_suffix(tag).is_some_and(|rest| rest.ends_with([':', '/']))
        });
    }
    if chosen.is_empty() {
        Err(ambiguous("no such image", images.iter().flat_map(names)))
    } else {
        Ok(chosen)
    }
}

fn ambiguous(what: &str, names: impl Iterator<Item = String>) -> Error {
    let names: Vec<_> = names.collect();
    invalid(format!("it holds {what}; give --tag with one of: {}", names.join(", ")))
}

fn names_of(descriptor: &Descriptor) -> Vec<String> {
    let annotation = |key| descriptor.annotations().as_ref()?.get(key).cloned();
    [ANNOTATION_REF_NAME, "io.containerd.image.name"].into_iter().filter_map(annotation).collect()
}

/// Of several, takes the one for this machine.
fn find_manifest(blobs: &Blobs, mut tag: Option<&str>) -> Result<ImageManifest> {
    let mut index: ImageIndex = Blob::at("index.json").parse(blobs)?;
    for _ in 0..MOST_NESTED_INDEXES {
        let mut chosen = choose(index.manifests(), tag.take(), names_of)?;
        chosen.dedup_by_key(|it| it.digest());
        let native = Platform::default();
        let is_native =
            |it: &Platform| (it.architecture(), it.os()) == (native.architecture(), &Os::Linux);
        // Attestations claim to be for an unknown system.
        chosen
            .retain(|it| it.platform().as_ref().is_none_or(|it| it.os().to_string() != "unknown"));
        if chosen.len() > 1 {
            chosen.retain(|it| it.platform().as_ref().is_none_or(is_native));
            // A variant asks more of the processor.
            chosen.sort_by_key(|it| it.platform().as_ref().and_then(|it| it.variant().clone()));
        }
        let descriptor = match chosen[..] {
            [] => {
                return Err(invalid(format!(
                    "it holds no image for Linux on {}",
                    native.architecture()
                )));
            }
            [first, ..]
                if chosen.iter().all(|it| names_of(it) == names_of(first))
                    && (chosen.len() == 1 || first.platform().is_some()) =>
            {
                first
            }
            _ => return Err(ambiguous("several images", chosen.into_iter().flat_map(names_of))),
        };
        let kind = descriptor.media_type().to_string();
        if !kind.contains(".index.") && !kind.contains(".manifest.list.") {
            return Blob::of(descriptor).parse(blobs);
        }
        index = Blob::of(descriptor).parse(blobs)?;
    }
    Err(invalid("its indexes are nested too deeply"))
}

/// The configuration and the layers.
fn from_index(blobs: &Blobs, tag: Option<&str>) -> Result<(Blob, Vec<Blob>)> {
    let manifest = find_manifest(blobs, tag)?;
    let layers: Vec<_> = manifest.layers().iter().map(Blob::of).collect();
    layers.iter().try_for_each(|layer| layer.open(blobs).map(drop))?;
    Ok((Blob::of(manifest.config()), layers))
}

fn from_docker(blobs: &Blobs, tag: Option<&str>) -> Result<(Blob, Vec<Blob>)> {
    let saved: Vec<Saved> = Blob::at("manifest.json").parse(blobs)?;
    let names = |it: &Saved| it.repo_tags.clone().unwrap_or_default();
    let [image] = choose(&saved, tag, names)?[..] else {
        return Err(ambiguous("several images", saved.iter().flat_map(names)));
    };
    Ok((Blob::at(&image.config), image.layers.iter().map(|path| Blob::at(path)).collect()))
}

impl Container {
    pub fn open(blobs: Blobs, tag: Option<&str>) -> Result<Self> {
        let (configuration, layers) = match (blobs.has("index.json"), blobs.has("manifest.json")) {
            (true, is_dockers) => match from_index(&blobs, tag) {
                // Docker's index lists platforms that it has not saved, and lacks some of its tags.
                Err(error) if is_dockers && !error.is(Errno::EBADMSG) => from_docker(&blobs, tag)?,
                found => found?,
            },
            (false, true) => from_docker(&blobs, tag)?,
            (false, false) => {
                return Err(invalid(
                    "not a container image: it has no index.json or manifest.json; leave out --oci",
                ));
            }
        };
        let Configuration { rootfs } = configuration.parse(&blobs)?;
        if rootfs.diff_ids().len() != layers.len() {
            return Err(invalid(
                "its manifest and its configuration differ in their count of layers",
            ));
        }
        Ok(Container { blobs, layers: layers.into_iter().zip(rootfs.diff_ids().clone()).collect() })
    }

    /// What [`Container::read_layers`] will count.
    pub fn bytes(&self) -> Result<u64> {
        self.layers.iter().map(|(blob, _)| Ok(blob.open(&self.blobs)?.limit())).sum()
    }

    /// Finishes the sink after each. A wrong digest is found only at the end of its layer.
    pub fn read_layers(&self, sink: &mut dyn Sink, observer: &dyn Observer) -> Transfer {
        for (blob, plain_digest) in &self.layers {
            let input =
                Counted(blob.open(&self.blobs).map_err(TransferError::of_source)?, observer);
            let mut stored =
                Verifier::new(input, blob.digest.as_deref()).map_err(TransferError::of_source)?;
            let read = read_layer(&mut stored, (&blob.path, plain_digest), sink, observer);
            // Bad bytes are the likeliest cause of any other failure to read it.
            stored.finish(&blob.path).map_err(TransferError::of_source)?;
            read.and_then(|()| sink.finish())?;
        }
        Ok(())
    }
}

fn read_layer(
    stored: impl Read,
    (name, digest): (&str, &str),
    sink: &mut dyn Sink,
    observer: &dyn Observer,
) -> Transfer {
    let (_, plain) =
        tar::decompress(stored).map_err(|error| TransferError::of_source(explain(error)))?;
    let mut plain = Verifier::new(plain, Some(digest)).map_err(TransferError::of_source)?;
    let (start, whole) =
        tar::peek(&mut plain, 1).map_err(|error| TransferError::of_source(explain(error)))?;
    let read = (!start.is_empty())
        .then_some(whole)
        .map_or(Ok(()), |it| tar::read_decompressed(it, true, sink, observer));
    plain.finish(name).map_err(TransferError::of_source).and(read)
}
