//! What is stored about volumes: the record of each, and the root that a commit holds. A field that release 1.0
//! does not know follows the rest, and only if it is set.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::extent::Savings;
use super::inodes::InodeSet;
use super::items::{EntryNo, Inode, InodeNo, Timestamp};
use super::period::{Period, Schedule};
use crate::block::address::{Addr, BlockRef};
use crate::error::Result;
use crate::ids::{PeerId, PoolId, PurgeId, SnapshotId};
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
    pub usage: Usage,
    /// After a rollback, the id that still numbers its directories in a mount. It follows the rest, if there is one.
    #[serde(skip)]
    pub former_id: Option<VolumeId>,
    /// It follows `former_id`, unless it says nothing.
    #[serde(skip)]
    pub ties: Ties,
    #[serde(skip)]
    pub rules: Rules,
    /// Only for a snapshot that was taken in this pool.
    #[serde(skip)]
    pub mark: Option<Mark>,
}

/// What the files of a volume add up to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    pub savings: Savings,
    /// The bytes of its regular files that are not holes. Release 1.0 keeps no count.
    #[serde(skip)]
    pub data_bytes: Option<u64>,
}

/// What the owner has laid down for a volume.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rules {
    pub is_held: bool,
    pub quota_bytes: Option<u64>,
    /// A clone's. That of the main tree is in the root, where release 1.0 has it.
    pub schedule: Schedule,
}

/// How far the pool had come at some moment. A file with a later number has stored nothing at an earlier address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub next_inode: InodeNo,
    pub next_addr: Addr,
}

/// The last of the parts that may follow a record.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Extras {
    data_bytes: Option<u64>,
    rules: Rules,
    mark: Option<Mark>,
    purged: Option<Arc<Purged>>,
    live_twin: Option<Addr>,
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
    #[serde(skip)]
    pub purged: Option<Arc<Purged>>,
    /// The root that it had in common with the live tree, until it was purged.
    #[serde(skip)]
    pub live_twin: Option<Addr>,
}

/// How a snapshot differs from the one that was taken, here or in another pool.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purged {
    /// New with each purge. Two copies of a snapshot that have the same one are alike.
    pub id: PurgeId,
    /// Every inode that has gone or changed is among these.
    pub inodes: InodeSet,
}

/// What purges have left to do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erasure {
    /// Dead bytes from this address on may be those of a purged file, so `gc` is to leave none.
    pub from: Option<Addr>,
    /// The latest purge, and the hash of its path.
    pub latest: Option<(PurgeId, u32)>,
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
    #[serde(skip)]
    pub erasure: Erasure,
}

impl Root {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = wire::encode(self);
        let last = (self.main.extras(), self.erasure);
        let has_last = last != Default::default();
        if self.listed.is_some() || self.main.former_id.is_some() || has_last {
            wire::put(&mut bytes, &(self.listed, self.main.former_id));
        }
        if has_last {
            wire::put(&mut bytes, &last);
        }
        bytes
    }

    pub fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut root: Self = wire::take(&mut bytes, "root")?;
        (root.listed, root.main.former_id) = wire::take_if_any(&mut bytes, "root")?;
        let (extras, erasure) = wire::take_if_any(&mut bytes, "root")?;
        root.main.set_extras(extras);
        root.erasure = erasure;
        Ok(root)
    }
}

impl Purged {
    /// The most ranges of inodes that a record holds. Any more are joined, with the numbers between them.
    const RANGE_LIMIT: usize = 1024;

    pub fn new(id: PurgeId, inodes: &InodeSet) -> Self {
        Self {
            id,
            inodes: inodes.coarsened(Self::RANGE_LIMIT),
        }
    }
}

impl Usage {
    pub const NONE: Self = Self {
        savings: Savings {
            compressed_bytes: 0,
            duplicate_bytes: 0,
        },
        data_bytes: Some(0),
    };

    /// Notes that a file has gained so many bytes, or lost them.
    pub(super) fn count(&mut self, file: &Inode, bytes: i64) {
        if file.is_regular()
            && let Some(data_bytes) = &mut self.data_bytes
        {
            *data_bytes = data_bytes.saturating_add_signed(bytes);
        }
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
    fn extras(&self) -> Extras {
        Extras {
            data_bytes: self.usage.data_bytes,
            rules: self.rules,
            mark: self.mark,
            purged: self.ties.purged.clone(),
            live_twin: self.ties.live_twin,
        }
    }

    fn set_extras(&mut self, extras: Extras) {
        self.usage.data_bytes = extras.data_bytes;
        self.rules = extras.rules;
        self.mark = extras.mark;
        self.ties.purged = extras.purged;
        self.ties.live_twin = extras.live_twin;
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut bytes = wire::encode(self);
        let extras = self.extras();
        let has_extras = extras != Extras::default();
        let has_ties = self.ties != Ties::default() || has_extras;
        if self.former_id.is_some() || has_ties {
            wire::put(&mut bytes, &self.former_id);
        }
        if has_ties {
            wire::put(&mut bytes, &self.ties);
        }
        if has_extras {
            wire::put(&mut bytes, &extras);
        }
        bytes
    }

    pub(super) fn decode(mut bytes: &[u8]) -> Result<Self> {
        let mut record: Self = wire::take(&mut bytes, "volume")?;
        record.former_id = wire::take_if_any(&mut bytes, "volume")?;
        record.ties = wire::take_if_any(&mut bytes, "volume")?;
        record.set_extras(wire::take_if_any(&mut bytes, "volume")?);
        Ok(record)
    }

    /// Whether a live tree with this root is as the snapshot is, or was before a purge.
    pub(super) fn is_twin_of(&self, live_root: BlockRef) -> bool {
        self.root == live_root || self.ties.live_twin == Some(live_root.addr)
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
            usage: self.usage,
            former_id: None,
            ties: Ties::default(),
            rules: Rules::default(),
            mark: None,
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

    /// Whether it is one of a family's snapshots, or with no family a clone.
    pub(super) fn is_listed_in(&self, family: Option<Family>) -> bool {
        match family {
            Some(family) => self.is_snapshot_of(family),
            None => self.is_clone(),
        }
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
