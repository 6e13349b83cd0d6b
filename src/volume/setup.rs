//! Formatting, opening and closing a volume.

use std::sync::Arc;
use std::time::Duration;

use nix::errno::Errno;

use super::{DATA_LOCKS, Owner, Volume, inodes};
use crate::alloc::{Disk, Maintenance, tables};
use crate::device::{Device, Offset, backing};
use crate::error::{Error, Flaw, Location, Result};
use crate::format::{
    BLOCK_BYTES, BaseName, BlockNo, Features, FileKind, Geometry, Inode, InodeNo, JournalPos,
    MAX_LABEL_LEN, NameHash, SealId, Superblock, Timestamp,
};
use crate::store::{Access, Reader, Store};

/// What is decided when a volume is formatted.
#[derive(Clone, Debug)]
pub(crate) struct Blueprint {
    pub geometry: Geometry,
    pub features: Features,
    pub uuid: [u8; 16],
    pub hash_key: [u8; 16],
    pub label: Vec<u8>,
    /// 0 for no limit.
    pub inode_limit: u64,
    pub preallocated: bool,
    pub owner: Owner,
    /// The device becomes an image only when the volume is closed, which saves the journal's work.
    pub is_draft: bool,
    /// For a layer, by what name it finds its base, and the id that this must have.
    pub base: Option<(Vec<u8>, SealId)>,
}

/// What is decided each time it is opened.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub cache_bytes: u64,
    /// `None` starts no background thread, so that the image depends on the calls alone.
    pub commit_interval: Option<Duration>,
    /// Stamps everything with this time instead of the clock's.
    pub fixed_time: Option<Timestamp>,
}

impl Default for Settings {
    fn default() -> Self {
        Settings {
            cache_bytes: 96 << 20,
            commit_interval: Some(Duration::from_secs(5)),
            fixed_time: None,
        }
    }
}

impl Blueprint {
    /// The ceiling of an image for which no size is given.
    pub const DEFAULT_SIZE: u64 = 1 << 40;

    /// A volume of at most `size` bytes, with a random identity, whose root belongs to the caller.
    pub fn new(size: u64) -> Result<Self> {
        Ok(Blueprint {
            geometry: Geometry::for_volume(blocks_for_size(size)?),
            features: Features::CURRENT,
            uuid: uuid::Uuid::new_v4().into_bytes(),
            hash_key: uuid::Uuid::new_v4().into_bytes(),
            label: Vec::new(),
            inode_limit: 0,
            preallocated: false,
            owner: Owner::of_process(),
            is_draft: false,
            base: None,
        })
    }

    /// A layer on `base`, with the same limits. Its device must lead to that of `base`.
    pub fn layer_on(base: &Volume, name: Vec<u8>) -> Result<Self> {
        if base.store().chain().count() as u64 > BlockNo::MAX_DEPTH {
            let most = BlockNo::MAX_DEPTH;
            let reason = format!(
                "a layer can have at most {most} bases below it; fork a `satchel copy` of this one"
            );
            return Err(Error::refused(Errno::ELOOP, reason));
        }
        if name.len() > BaseName::MAX_LEN {
            return Err(Errno::ENAMETOOLONG.into());
        }
        Ok(Blueprint {
            features: Features::CURRENT | Features::LAYER,
            base: Some((name, base.store().opened().seal_id)),
            ..Self::like(base)?
        })
    }

    /// With a new UUID. Names have the same keys in both.
    pub fn like(other: &Volume) -> Result<Self> {
        let Superblock { hash_key, label, inode_limit, .. } = other.store().opened().clone();
        let size = other.store().geometry().end().offset().0;
        Ok(Blueprint { hash_key, label, inode_limit, ..Self::new(size)? })
    }

    pub fn set_label(&mut self, label: &[u8]) -> Result<()> {
        if label.len() > MAX_LABEL_LEN || label.contains(&0) {
            return Err(Error::refused(
                Errno::EINVAL,
                format!("a label is at most {MAX_LABEL_LEN} bytes of text"),
            ));
        }
        self.label = label.to_vec();
        Ok(())
    }
}

pub(crate) fn blocks_for_size(size: u64) -> Result<u64> {
    let blocks = size / BLOCK_BYTES;
    if (Geometry::MIN_BLOCKS..=Geometry::MAX_BLOCKS).contains(&blocks) {
        Ok(blocks)
    } else {
        Err(Error::refused(
            Errno::EINVAL,
            format!("a volume of {size} bytes is impossible; give a size from 1 MiB to 1 PiB"),
        ))
    }
}

/// Fails if the device cannot hold a volume of this size.
pub(super) fn ensure_fits(device: &dyn Device, geometry: Geometry) -> Result<()> {
    match device.capacity() {
        Some(capacity) if capacity < geometry.end().offset().0 => Err(Error::refused(
            Errno::ENOSPC,
            format!("the device holds only {capacity} bytes; give a smaller size"),
        )),
        _ => Ok(()),
    }
}

impl Volume {
    /// Overwrites whatever is on the device with an empty volume, and leaves that open for writing.
    pub fn format(
        device: Arc<dyn Device>,
        blueprint: &Blueprint,
        settings: Settings,
    ) -> Result<Volume> {
        let geometry =
            blueprint.geometry.validate().map_err(|flaw| Error::refused(Errno::EINVAL, flaw.0))?;
        ensure_fits(&*device, geometry)?;
        device.shorten(0)?;
        if blueprint.preallocated {
            backing::back(&*device, Offset(0), geometry.end().offset().0)?;
        }
        let (base_name, base_seal_id) = blueprint.base.clone().unwrap_or_default();
        let superblock = Superblock {
            compatible: 0,
            read_only_compatible: 0,
            features: blueprint.features,
            uuid: blueprint.uuid,
            hash_key: blueprint.hash_key,
            label: blueprint.label.clone(),
            geometry,
            inode_limit: blueprint.inode_limit,
            sequence: 0,
            image_len: 0,
            epoch: 0,
            tail: JournalPos(0),
            tail_link: 0,
            in_use: true,
            preallocated: blueprint.preallocated,
            holder: None,
            moved_journal: None,
            is_sealed: false,
            seal_id: SealId::default(),
            base_seal_id,
        };
        let volume = Volume::new(
            Store::create(device, superblock, base_name, blueprint.is_draft, settings.cache_bytes)?,
            settings,
        );
        let inherited = volume.store().inherited_header()?;
        volume.disk.update(|txn| {
            if let Some(header) = &inherited {
                *txn.header_mut() = header.clone();
                return inodes::move_table(txn, header.root_inode()).map(drop);
            }
            inodes::release_numbers(txn, InodeNo::FIRST, InodeNo::END - InodeNo::FIRST)?;
            let mut root = Inode::new(
                FileKind::Directory,
                0o755,
                blueprint.owner.uid,
                blueprint.owner.gid,
                volume.now(),
            );
            inodes::allocate(txn, &mut root, inodes::Numbering::FREE)?;
            (root.links, root.parent) = (2, root.number);
            txn.header_mut().root = root.number.0.into();
            inodes::store(txn, &root)
        })?;
        volume.finish_orphans();
        volume.store().checkpoint()?;
        volume.start_maintenance(settings)?;
        Ok(volume)
    }

    /// Recovers from a crash if there was one: in memory only, unless `access` writes.
    ///
    /// For a check or a repair, only the superblock is known to be sound, and orphans
    /// are left as they are.
    pub fn open(device: Arc<dyn Device>, access: Access, settings: Settings) -> Result<Volume> {
        Self::examine(device, access, settings)?.open()
    }

    /// Gives an image of an older format the features of the current one. What it holds stays as
    /// it is, so one superblock makes the change. Returns the version that it had.
    pub fn upgrade(device: Arc<dyn Device>, settings: Settings) -> Result<u32> {
        let unopened = Self::examine(device, Access::Write, settings)?;
        let found = unopened.store.opened().clone();
        if !found.features.contains(Features::CURRENT) {
            unopened.open_with(Features::CURRENT)?.close()?;
        }
        Ok(found.version())
    }

    /// Makes an image read-only, so that layers can be built on it, or undoes that.
    pub fn set_sealed(device: Arc<dyn Device>, is_sealed: bool, settings: Settings) -> Result<()> {
        let mut store = Store::open(device.clone(), Access::Read, 0)?;
        if is_sealed && !store.opened().is_sealed {
            store.features().require(Features::CURRENT, "sealing")?;
            let volume = Self::open(device.clone(), Access::Read, settings)?;
            if store.opened().in_use || volume.has_orphans() {
                Self::open(device.clone(), Access::Write, settings)?.close()?;
                store = Store::open(device, Access::Read, 0)?;
            }
        }
        store.set_sealed(is_sealed)
    }

    /// The half of [`Volume::open`] that writes nothing.
    pub fn examine(
        device: Arc<dyn Device>,
        access: Access,
        settings: Settings,
    ) -> Result<Unopened> {
        if device.len() == 0 {
            return Err(Error::Unsupported(
                "the file is empty; make an image in it with `satchel mkfs`".into(),
            ));
        }
        let store = Store::open(device, access, settings.cache_bytes)?;
        let loaded = store.load_header();
        if matches!(access, Access::Inspect | Access::Repair) {
            loaded.or_else(|error| if error.is_corrupt() { Ok(()) } else { Err(error) })?;
        } else {
            if access != Access::Salvage {
                ensure_whole(&store)?;
            }
            loaded?;
            ensure_root(&store)?;
        }
        Ok(Unopened { store, settings })
    }

    fn new(store: Store, settings: Settings) -> Self {
        Volume {
            hash: NameHash::new(&store.opened().hash_key),
            disk: Arc::new(Disk::new(store)),
            pins: Default::default(),
            data_locks: (0..DATA_LOCKS).map(|_| Default::default()).collect(),
            reaping: Default::default(),
            unreaped: Default::default(),
            stalled: Default::default(),
            fixed_time: settings.fixed_time,
            maintenance: Default::default(),
        }
    }

    fn start_maintenance(&self, settings: Settings) -> Result<()> {
        *self.maintenance.lock() = settings
            .commit_interval
            .map(|interval| Maintenance::start(self.disk.clone(), interval))
            .transpose()?;
        Ok(())
    }

    /// Fails if the image is a copy that was cut short.
    pub fn ensure_whole(&self) -> Result<()> {
        ensure_whole(self.store())
    }

    /// Makes everything durable and marks the image as closed; the volume is read-only afterwards.
    /// Dropping a volume without this is like killing its process.
    pub fn close(&self) -> Result<()> {
        drop(self.maintenance.lock().take());
        self.disk.close()
    }
}

/// A volume that has passed the checks of opening, and is still untouched.
pub(crate) struct Unopened {
    store: Store,
    settings: Settings,
}

impl Unopened {
    pub fn open(self) -> Result<Volume> {
        self.open_with(Features::empty())
    }

    fn open_with(mut self, added: Features) -> Result<Volume> {
        let access = self.store.access();
        if access.writes() {
            if let Some(device) = self.store.displace_holder()? {
                drop(self.store);
                self = Volume::examine(device, access, self.settings)?;
            }
            self.store.start_writing(added)?;
        }
        let volume = Volume::new(self.store, self.settings);
        if access == Access::Write {
            volume.finish_orphans();
            volume.start_maintenance(self.settings)?;
        }
        Ok(volume)
    }
}

fn ensure_whole(store: &Store) -> Result<()> {
    let have = store.device().len();
    let needed = match store.device().capacity() {
        Some(_) => store.geometry().end().offset().0,
        // A copy made while the daemon closed the image may lack a tail that nothing uses.
        None if have < store.recorded_len() && is_used_only_below(store, have) => have,
        None => store.recorded_len(),
    };
    if have < needed {
        return Err(Flaw("the image is truncated").at(Location::Tail { have, needed }));
    }
    Ok(())
}

fn is_used_only_below(store: &Store, len: u64) -> bool {
    let view = store.view();
    store.opened().journal().end().offset().0 <= len
        && view.header().used_blocks != 0
        && tables::used_end(&view).is_ok_and(|end| end.offset().0 <= len)
}

fn ensure_root(store: &Store) -> Result<()> {
    let view = store.view();
    let number = view.header().root_inode();
    let is_root = inodes::find(&view, number)?.is_some_and(|root| {
        root.is_dir() && root.parent == number && root.parent_key == 0 && root.links > 0
    });
    Flaw::unless(is_root, "it is not the root directory").map_err(|flaw| flaw.at(number))
}
