//! What is stored about volumes: the record of each, and the root that a commit holds. A field that release 1.0
//! does not know follows the rest, and only if it is set.

use serde::{Deserialize, Serialize};

use super::extent::Savings;
use super::items::{EntryNo, InodeNo, Timestamp};
use super::period::{Period, Schedule};
use crate::block::address::BlockRef;
use crate::error::Result;
use crate::ids::{PeerId, PoolId, SnapshotId};
use crate::keys::{hash, prefix};
use crate::tree::node::Key;
use crate::wire;

/// Never reused. A rollback gives the live tree a new one, so the kernel sees new files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct VolumeId(pub u32);

/// The main tree or one clone, together with its snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Family(pub u32);

/// Who made a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Maker {
    Person,
    Schedule(Period),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VolumeRecord {
    pub id: VolumeId,
    pub family: Family,
    /// `None` for the family's live volume.
    pub snapshot: Option<Maker>,
    pub name: Vec<u8>,
    pub created: Timestamp,
    pub root: BlockRef,
    pub savings: Savings,
    /// After a rollback, the id that still numbers its directories in a mount. It follows the rest, if there is one.
    #[serde(skip)]
    pub former_id: Option<VolumeId>,
    /// It follows `former_id`, unless it says nothing.
    #[serde(skip)]
    pub ties: Ties,
}

/// What ties a snapshot to other pools.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Ties {
    pub provenance: Provenance,
    /// The peers whose next replication needs it, so that no schedule may prune it.
    pub base_for: Vec<PeerId>,
    /// Set if a rollback has saved it: the snapshot that the live tree then went back to.
    pub gave_way_to: Option<SnapshotId>,
    /// Set while it has only partly arrived. Its family is then `Family::ARRIVING`.
    pub arrival: Option<Box<Arrival>>,
}

/// Where a snapshot's contents come from, and so what its identity is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Provenance {
    /// It was taken in this pool, and its identity follows from its record.
    #[default]
    Taken,
    Received(SnapshotId),
    /// Files have been taken out of it, so it is no longer what any other pool has.
    Altered(SnapshotId),
}

/// How far a snapshot has arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Arrival {
    /// The clone that it is for, or else the main tree.
    pub into: Option<Vec<u8>>,
    pub source: PeerId,
    pub base: Option<SnapshotId>,
    /// Where the sender is to go on, in the order of its own keys.
    pub reached: Key,
    pub received_bytes: u64,
}

/// What a mount must know of a volume to number its files.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub id: VolumeId,
    /// The id that it keeps through a rollback.
    pub lasting_id: VolumeId,
    pub family: Family,
    pub is_live: bool,
    pub created: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters {
    pub inode: InodeNo,
    pub entry: EntryNo,
    pub volume: VolumeId,
}

/// The main volume is here and not in the catalog's tree, so that an fsync need not rewrite that.
#[derive(Serialize, Deserialize)]
pub(super) struct Root {
    pub main: VolumeRecord,
    pub catalog: BlockRef,
    pub counters: Counters,
    pub schedule: Schedule,
    pub dying: Vec<BlockRef>,
    /// When a snapshot or a clone last came or went. It follows the rest, with the main volume's former id.
    #[serde(skip)]
    pub listed: Option<Timestamp>,
}

impl Root {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = wire::encode(self);
        if self.listed.is_some() || self.main.former_id.is_some() {
            wire::put(&mut bytes, &(self.listed, self.main.former_id));
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut root: Self = wire::take(&mut bytes, "root")?;
        if !bytes.is_empty() {
            (root.listed, root.main.former_id) = wire::decode(bytes, "root")?;
        }
        Ok(root)
    }
}

impl VolumeId {
    pub const BITS: u32 = 24;
    /// No volume has this id, and every other follows it.
    pub(super) const NONE: Self = Self(0);

    pub(super) fn key(self) -> Key {
        Key {
            object: self.0.into(),
            kind: 0,
            offset: 0,
        }
    }
}

impl Family {
    pub const MAIN: Self = Self(0);
    /// Holds the snapshots that have only partly arrived. It has no live volume, and no mount shows it.
    pub(super) const ARRIVING: Self = Self(u32::MAX);
}

impl VolumeRecord {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = wire::encode(self);
        let has_ties = self.ties != Ties::default();
        if self.former_id.is_some() || has_ties {
            wire::put(&mut bytes, &self.former_id);
        }
        if has_ties {
            wire::put(&mut bytes, &self.ties);
        }
        bytes
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut record: Self = wire::take(&mut bytes, "volume")?;
        if !bytes.is_empty() {
            record.former_id = wire::take(&mut bytes, "volume")?;
        }
        if !bytes.is_empty() {
            record.ties = wire::decode(bytes, "volume")?;
        }
        Ok(record)
    }

    pub fn identity(&self) -> Identity {
        Identity {
            id: self.id,
            lasting_id: self.former_id.unwrap_or(self.id),
            family: self.family,
            is_live: self.is_live(),
            created: self.created,
        }
    }

    /// The identity of a snapshot in this pool.
    pub fn snapshot_id(&self, pool: PoolId) -> SnapshotId {
        match self.ties.provenance {
            Provenance::Taken => SnapshotId(prefix(&hash(&wire::encode(&(pool, self.id, self.created))))),
            Provenance::Received(id) | Provenance::Altered(id) => id,
        }
    }

    pub(super) fn is_arriving(&self) -> bool {
        self.family == Family::ARRIVING
    }

    /// The record of a new live volume with the same tree.
    pub(super) fn as_live(&self, id: VolumeId, family: Family, name: &[u8]) -> Self {
        Self {
            id,
            family,
            snapshot: None,
            name: name.to_vec(),
            created: Timestamp::now(),
            root: self.root,
            savings: self.savings,
            former_id: None,
            ties: Ties::default(),
        }
    }

    pub fn is_live(&self) -> bool {
        self.snapshot.is_none()
    }

    pub(super) fn is_snapshot_of(&self, family: Family) -> bool {
        !self.is_live() && self.family == family
    }

    pub(super) fn is_clone(&self) -> bool {
        self.is_live() && self.family != Family::MAIN
    }

    pub(super) fn is_main(&self) -> bool {
        self.is_live() && self.family == Family::MAIN
    }

    /// What must be unique: a snapshot's name in its family, and a clone's in the pool.
    pub(super) fn name_key(&self) -> (Option<Family>, Vec<u8>) {
        let family = if self.is_live() { None } else { Some(self.family) };
        (family, self.name.clone())
    }
}
