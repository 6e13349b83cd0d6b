//! A layer's way to its base, and the sealing that makes an image fit to be one.
//!
//! A base is a read-only store of its own. Its blocks appear among the layer's, at a greater depth.

use std::sync::Arc;

use super::{Access, Store, read_blocks};
use crate::device::{Barrier, Device};
use crate::error::{Error, Flaw, Result};
use crate::format::{
    BLOCK_SIZE, BaseName, Block, BlockNo, Geometry, Identity, Run, SUPERBLOCK_BYTES, SealId,
    Superblock, VolumeHeader,
};

const NO_BASE: Flaw = Flaw("it points into a base that is not there");

/// `None` if neither copy is intact.
pub(crate) fn read_base_name(device: &dyn Device) -> Result<Option<Vec<u8>>> {
    let mut both = [0; 2 * BLOCK_SIZE];
    read_blocks(device, Superblock::COPIES[0], &mut both)?;
    let mut names =
        both.chunks(BLOCK_SIZE).map(|block| BaseName::decode(&block[SUPERBLOCK_BYTES..]));
    Ok(names.find_map(|name| name.map(<[u8]>::to_vec)))
}

impl Store {
    /// Opens the base, if this is a layer.
    pub(super) fn open_base(&mut self) -> Result<()> {
        if !self.opened.is_layer() {
            return Ok(());
        }
        let refuse = |why: &str| Error::Unsupported(why.into());
        let device = self.device.base().ok_or_else(|| refuse("it is a layer, and has no base"))?;
        let base = Store::open(device, Access::Read, 0).map_err(Error::seen_from_above)?;
        if base.opened.seal_id != self.opened.base_seal_id {
            return Err(refuse("its base has changed"));
        }
        self.base = Some(Box::new(base));
        Ok(())
    }

    pub fn base(&self) -> Option<&Store> {
        self.base.as_deref()
    }

    /// This store, its base, and so on down.
    pub fn chain(&self) -> impl Iterator<Item = &Store> {
        std::iter::successors(Some(self), |store| store.base())
    }

    /// The base's name, as the layer has recorded it. It is empty if that is lost, or this is no layer.
    pub fn base_name(&self) -> &[u8] {
        &self.base_name
    }

    pub(super) fn base_of(&self, at: BlockNo) -> Result<&Store> {
        self.base().ok_or(NO_BASE.at(at.local()))
    }

    /// The geometry of the image that holds `run`: this one, or a base. Fails unless `run` lies
    /// among that image's usable blocks.
    pub fn geometry_around(&self, run: Run) -> Result<Geometry, Flaw> {
        let geometry = self.chain().nth(run.start.depth() as usize).ok_or(NO_BASE)?.geometry();
        geometry.validate_run(Run::new(run.start.local(), run.len)).map(|_| geometry)
    }

    pub(super) fn read_inherited(&self, at: BlockNo) -> Result<(Arc<Block>, Identity)> {
        let read = self.base_of(at)?.read_accounted_for(at.in_base());
        let (mut block, identity) = read.map_err(Error::seen_from_above)?;
        Arc::make_mut(&mut block).inherit(identity.kind);
        Ok((block, identity))
    }

    /// What the header was when this layer was new.
    pub fn inherited_header(&self) -> Result<Option<VolumeHeader>> {
        let header =
            self.base().map(Store::stored_header).transpose().map_err(Error::seen_from_above)?;
        Ok(header.as_ref().map(VolumeHeader::inherited))
    }

    /// An id for the contents: two stores with the same id hold the same blocks. It is the seal's
    /// id if the image has one and is only read, and otherwise a random one for this opening.
    pub fn contents_id(&self) -> SealId {
        match self.opened.seal_id {
            id if id != SealId::default() && !self.access.writes() => id,
            _ => *self.opening_id.get_or_init(|| uuid::Uuid::new_v4().into_bytes()),
        }
    }

    /// Seals a closed image, or undoes that. One that nobody has written to in between gets its
    /// former id back, and so serves its layers again.
    pub fn set_sealed(&self, is_sealed: bool) -> Result<()> {
        let mut current = self.superblock.lock();
        if current.is_sealed == is_sealed {
            return Ok(());
        }
        Superblock { is_sealed: false, ..current.clone() }.ensure_writable()?;
        let next = Superblock { is_sealed, seal_id: self.contents_id(), ..current.clone() };
        self.write_superblock(&mut current, next, false)?;
        self.barrier(Barrier::Superblock)
    }
}
