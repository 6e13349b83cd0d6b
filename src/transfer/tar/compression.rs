//! Gzip and zstd: known by their first bytes on the way in, and by a suffix on the way out.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;

const BUFFER_BYTES: usize = 128 << 10;
/// The longest window that `zstd --long` writes.
const ZSTD_WINDOW_LOG: u32 = 31;

pub(super) fn decompress<'a>(mut input: impl Read + 'a) -> io::Result<impl Read + 'a> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, io::Cursor::new(magic.clone()).chain(input));
    let plain: Box<dyn Read> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(GzipMembers(Some(GzDecoder::new(input)))),
        // A frame, or a skippable one.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            let mut decoder = zstd::Decoder::with_buffer(input)?;
            decoder.window_log_max(ZSTD_WINDOW_LOG)?;
            Box::new(decoder)
        }
        _ => Box::new(input),
    };
    Ok(BufReader::with_capacity(BUFFER_BYTES, plain))
}

/// Unlike `MultiGzDecoder`, this accepts the zeros with which some archivers pad the last member.
struct GzipMembers<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while let Some(mut member) = self.0.take() {
            let count = member.read(buf)?;
            if count > 0 || buf.is_empty() {
                self.0 = Some(member);
                return Ok(count);
            }
            let mut input = member.into_inner();
            while input.fill_buf()?.first() == Some(&0) {
                input.consume(1);
            }
            self.0 = (!input.fill_buf()?.is_empty()).then(|| GzDecoder::new(input));
        }
        Ok(0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    Gzip,
    Zstd,
}

impl Compression {
    /// `None` if it is not the name of a tar.
    pub fn for_name(path: &Path) -> Option<Self> {
        let name = path.as_os_str().as_bytes().to_ascii_lowercase();
        let suffixes = [
            (".tar", Self::None),
            (".tar.gz", Self::Gzip),
            (".tgz", Self::Gzip),
            (".tar.zst", Self::Zstd),
            (".tzst", Self::Zstd),
        ];
        suffixes
            .into_iter()
            .find(|(suffix, _)| name.ends_with(suffix.as_bytes()))
            .map(|found| found.1)
    }
}

pub(crate) enum Compressor<W: Write> {
    None(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
}

impl<W: Write> Compressor<W> {
    pub fn new(output: W, compression: Compression) -> io::Result<Self> {
        Ok(match compression {
            Compression::None => Self::None(output),
            Compression::Gzip => Self::Gzip(GzEncoder::new(output, Default::default())),
            Compression::Zstd => {
                let mut encoder = zstd::Encoder::new(output, zstd::DEFAULT_COMPRESSION_LEVEL)?;
                encoder.include_checksum(true)?;
                Self::Zstd(encoder)
            }
        })
    }

    pub fn input(&mut self) -> &mut dyn Write {
        match self {
            Self::None(output) => output,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::None(output) => Ok(output),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
        }?
        .flush()
    }
}
