//! Gzip, zstd, xz and bzip2: known by their first bytes on the way in, and by a suffix on the way out.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bzip2::bufread::BzDecoder;
use bzip2::write::BzEncoder;
use flate2::bufread::GzDecoder;
use flate2::write::GzEncoder;
use liblzma::bufread::XzDecoder;
use liblzma::write::XzEncoder;

use super::{TAR_BLOCK, header};

const BUFFER_BYTES: usize = 128 << 10;
/// The longest window that `zstd --long` writes.
const ZSTD_WINDOW_LOG: u32 = 31;
const XZ_LEVEL: u32 = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Compression {
    None,
    Gzip,
    Zstd,
    Xz,
    Bzip2,
}

impl Compression {
    /// `None` if it is not the name of a tar.
    pub fn for_name(path: &Path) -> Option<Self> {
        let name = path.as_os_str().as_bytes().to_ascii_lowercase();
        let suffixes: [(&[&str], _); 5] = [
            (&[".tar"], Self::None),
            (&[".tar.gz", ".tgz"], Self::Gzip),
            (&[".tar.zst", ".tzst"], Self::Zstd),
            (&[".tar.xz", ".txz"], Self::Xz),
            (&[".tar.bz2", ".tbz2", ".tbz"], Self::Bzip2),
        ];
        let suits = |suffix: &&str| name.ends_with(suffix.as_bytes());
        suffixes.into_iter().find(|(suffixes, _)| suffixes.iter().any(suits)).map(|found| found.1)
    }

    /// Of a file that starts with this block.
    pub(in crate::transfer) fn of(start: &[u8]) -> Self {
        match start {
            _ if header::is_header(start) => Self::None,
            [0x1f, 0x8b, ..] => Self::Gzip,
            // A frame, or a skippable one.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [b'B', b'Z', b'h', b'1'..=b'9', ..] => Self::Bzip2,
            _ => Self::None,
        }
    }
}

/// The first `len` bytes of an input, or all if it is shorter, and a reader of the whole.
pub(in crate::transfer) fn peek(
    mut input: impl Read,
    len: usize,
) -> io::Result<(Vec<u8>, impl Read)> {
    let mut start = Vec::new();
    input.by_ref().take(len as u64).read_to_end(&mut start)?;
    Ok((start.clone(), io::Cursor::new(start).chain(input)))
}

pub(in crate::transfer) fn decompress(input: impl Read) -> io::Result<(Compression, impl Read)> {
    let (start, input) = peek(input, TAR_BLOCK)?;
    let (compression, input) =
        (Compression::of(&start), BufReader::with_capacity(BUFFER_BYTES, input));
    let members = Members(Some(Member::new(compression, input)?));
    Ok((compression, BufReader::with_capacity(BUFFER_BYTES, members)))
}

/// Compressed streams one after the other, perhaps with zeros between. What follows them and is no
/// such stream is passed on as it is.
struct Members<R: BufRead>(Option<Member<R>>);

enum Member<R: BufRead> {
    Plain(R),
    Gzip(GzDecoder<R>),
    Zstd(zstd::Decoder<'static, R>),
    Xz(XzDecoder<R>),
    Bzip2(BzDecoder<R>),
}

impl<R: BufRead> Member<R> {
    fn new(compression: Compression, input: R) -> io::Result<Self> {
        Ok(match compression {
            Compression::None => Self::Plain(input),
            Compression::Gzip => Self::Gzip(GzDecoder::new(input)),
            Compression::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(input)?.single_frame();
                decoder.window_log_max(ZSTD_WINDOW_LOG)?;
                Self::Zstd(decoder)
            }
            Compression::Xz => Self::Xz(XzDecoder::new(input)),
            Compression::Bzip2 => Self::Bzip2(BzDecoder::new(input)),
        })
    }

    fn output(&mut self) -> &mut dyn Read {
        match self {
            Self::Plain(input) => input,
            Self::Gzip(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
        }
    }

    /// For one that has been read to its end.
    fn next(self) -> io::Result<Option<Self>> {
        let (compression, mut input) = match self {
            Self::Plain(_) => return Ok(None),
            Self::Gzip(decoder) => (Compression::Gzip, decoder.into_inner()),
            Self::Zstd(decoder) => (Compression::Zstd, decoder.finish()),
            Self::Xz(decoder) => (Compression::Xz, decoder.into_inner()),
            Self::Bzip2(decoder) => (Compression::Bzip2, decoder.into_inner()),
        };
        while input.fill_buf()?.first() == Some(&0) {
            input.consume(1);
        }
        let goes_on = matches!(
            (compression, input.fill_buf()?),
            (Compression::Gzip, [0x1f, ..])
                | (Compression::Zstd, [0x28, ..] | [0x50..=0x5f] | [0x50..=0x5f, 0x2a, ..])
                | (Compression::Xz, [0xfd, ..])
                | (Compression::Bzip2, [b'B'] | [b'B', b'Z', ..])
        );
        Self::new(if goes_on { compression } else { Compression::None }, input).map(Some)
    }
}

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let count = member.output().read(buf)?;
            if count > 0 || buf.is_empty() {
                return Ok(count);
            }
            self.0 = self.0.take().map_or(Ok(None), Member::next)?;
        }
        Ok(0)
    }
}

pub(crate) enum Compressor<W: Write> {
    None(W),
    Gzip(GzEncoder<W>),
    Zstd(zstd::Encoder<'static, W>),
    Xz(XzEncoder<W>),
    Bzip2(BzEncoder<W>),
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
            Compression::Xz => Self::Xz(XzEncoder::new(output, XZ_LEVEL)),
            Compression::Bzip2 => Self::Bzip2(BzEncoder::new(output, bzip2::Compression::best())),
        })
    }

    pub fn input(&mut self) -> &mut dyn Write {
        match self {
            Self::None(output) => output,
            Self::Gzip(encoder) => encoder,
            Self::Zstd(encoder) => encoder,
            Self::Xz(encoder) => encoder,
            Self::Bzip2(encoder) => encoder,
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::None(output) => Ok(output),
            Self::Gzip(encoder) => encoder.finish(),
            Self::Zstd(encoder) => encoder.finish(),
            Self::Xz(encoder) => encoder.finish(),
            Self::Bzip2(encoder) => encoder.finish(),
        }?
        .flush()
    }
}
