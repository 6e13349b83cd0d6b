//! A hash of a whole tree, from which a reproducible image takes its identity.

use std::hash::Hasher;

use siphasher::sip128::{Hasher128, SipHasher24};

use super::{Contents, FileInfo, Sink, Transfer};

#[derive(Default)]
pub(super) struct Digest {
    hasher: SipHasher24,
    buffer: Vec<u8>,
}

impl Digest {
    pub fn number(&mut self, number: u64) {
        self.hasher.write(&number.to_le_bytes());
    }

    fn bytes(&mut self, bytes: &[u8]) {
        self.number(bytes.len() as u64);
        self.hasher.write(bytes);
    }

    /// A different value for each purpose.
    pub fn derive(&self, purpose: &str) -> [u8; 16] {
        let mut hasher = self.hasher;
        hasher.write(purpose.as_bytes());
        hasher.finish128().as_bytes()
    }
}

impl Sink for Digest {
    fn add(&mut self, path: &[u8], info: &FileInfo, contents: Contents<'_>) -> Transfer {
        self.bytes(path);
        self.bytes(&info.target);
        self.number(info.size);
        self.number(info.mtime.seconds as u64);
        let mode = info.kind.mode_bits() | u32::from(info.permissions);
        for number in [mode, info.owner.uid, info.owner.gid, info.rdev, info.mtime.nanos] {
            self.number(number.into());
        }
        for (name, value) in &info.xattrs {
            self.bytes(name);
            self.bytes(value);
        }
        info.for_each_chunk(contents, &mut self.buffer, |offset, chunk| {
            self.hasher.write(&offset.to_le_bytes());
            self.hasher.write(chunk);
            Ok(())
        })
    }

    fn link(&mut self, path: &[u8], original: &[u8], _: &FileInfo) -> Transfer {
        self.bytes(path);
        self.bytes(original);
        Ok(())
    }

    fn finish(&mut self) -> Transfer {
        Ok(())
    }
}
