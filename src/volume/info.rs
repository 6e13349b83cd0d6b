//! What `satchel info` shows. The field names are those of its JSON, and are promised to stay.

use std::collections::BTreeMap;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::Volume;
use crate::error::Result;
use crate::format::{BLOCK_BYTES, Features};
use crate::store::Reader;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Info {
    pub format_version: u32,
    pub uuid: String,
    pub label: String,
    pub block_size: u64,
    /// The ceiling.
    pub size_bytes: u64,
    /// What the journal may grow to while the volume is busy.
    pub journal_bytes: u64,
    pub used_bytes: u64,
    /// What new files can have: no more than the host can supply.
    pub free_bytes: u64,
    pub shared_bytes: u64,
    /// What the compressed data takes, and what it decodes to.
    #[serde(default)]
    pub compressed_bytes: u64,
    #[serde(default)]
    pub uncompressed_bytes: u64,
    /// The length of the host file.
    pub image_bytes: u64,
    pub used_inodes: u64,
    pub free_inodes: u64,
    pub snapshots: usize,
    pub preallocated: bool,
    #[serde(default)]
    pub sealed: bool,
    /// For a layer, the name that it has recorded.
    #[serde(default)]
    pub base: Option<String>,
    /// It was not closed. The next writer replays its journal; nothing is wrong.
    pub needs_replay: bool,
    /// For a mount.
    pub live: Option<LiveInfo>,
}

/// Counted since mounting.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveInfo {
    pub image: String,
    pub pid: u32,
    pub read_only: bool,
    /// Why the volume turned read-only, if it did.
    pub failure: Option<String>,
    pub requests: BTreeMap<String, u64>,
    pub cache_hits: u64,
    pub cache_misses: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub transactions: u64,
    pub flushes: u64,
    pub checkpoints: u64,
}

impl LiveInfo {
    pub fn new(
        volume: &Volume,
        image: &Path,
        read_only: bool,
        requests: BTreeMap<String, u64>,
    ) -> Self {
        let store = volume.store();
        let ((cache_hits, cache_misses), counters) = (store.cache_use(), &store.counters);
        LiveInfo {
            image: image.to_string_lossy().into_owned(),
            pid: std::process::id(),
            read_only: read_only || store.halted().is_some(),
            failure: store.halted().map(str::to_owned),
            requests,
            cache_hits,
            cache_misses,
            bytes_read: counters.bytes_read.get(),
            bytes_written: counters.bytes_written.get(),
            transactions: counters.transactions.get(),
            flushes: counters.flushes.get(),
            checkpoints: counters.checkpoints.get(),
        }
    }
}

impl Volume {
    pub fn info(&self) -> Result<Info> {
        let (store, usage) = (self.store(), self.usage());
        let (superblock, geometry) = (store.opened(), store.geometry());
        let header = self.view().header().clone();
        let can_move = store.features().contains(Features::MOVABLE_JOURNAL);
        let ample_journal = if can_move { geometry.ample_journal_blocks() } else { 0 };
        Ok(Info {
            format_version: superblock.version(),
            uuid: uuid::Uuid::from_bytes(superblock.uuid).to_string(),
            label: String::from_utf8_lossy(&superblock.label).into_owned(),
            block_size: BLOCK_BYTES,
            size_bytes: geometry.end().offset().0,
            journal_bytes: ample_journal.max(geometry.journal_blocks) * BLOCK_BYTES,
            used_bytes: usage.used_blocks * BLOCK_BYTES,
            free_bytes: usage.available_blocks * BLOCK_BYTES,
            shared_bytes: usage.shared_blocks * BLOCK_BYTES,
            compressed_bytes: header.frame_blocks.get() * BLOCK_BYTES,
            uncompressed_bytes: header.frame_bytes.get(),
            image_bytes: store.device().len(),
            used_inodes: usage.used_inodes,
            free_inodes: usage.available_inodes,
            snapshots: self.snapshots()?.len(),
            preallocated: superblock.preallocated,
            sealed: superblock.is_sealed,
            base: store.base().map(|_| String::from_utf8_lossy(store.base_name()).into_owned()),
            needs_replay: superblock.in_use && !store.access().writes(),
            live: None,
        })
    }
}
