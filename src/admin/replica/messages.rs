//! What the two ends of `replicate` say to each other, around the snapshots. Each message has a frame of its own.
//! The ends may be of different releases, so no field may be added or moved without a new version.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::records::Header;
use crate::fs::inodes::InodeSet;
use crate::fs::items::InodeNo;
use crate::fs::records::Purged;
use crate::ids::{PeerId, SnapshotId};
use crate::tree::node::Key;

/// The most snapshots in one list, which then fits in a frame.
pub const LIST_LIMIT: usize = 100_000;
/// The most that the purges of one list take beside that.
pub const PURGES_LIMIT_BYTES: usize = 448 << 10;

/// The destination's first message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub destination: PeerId,
    pub snapshots: Vec<SnapshotId>,
    /// Those of the pool's other families, with which a snapshot may share blocks.
    pub elsewhere: Vec<SnapshotId>,
    pub unfinished: Option<Unfinished>,
}

/// What follows the inventory if the destination has purged any of the snapshots in it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purges {
    pub snapshots: Vec<(SnapshotId, Arc<Purged>)>,
    pub elsewhere: Vec<(SnapshotId, Arc<Purged>)>,
}

/// What follows `Verify` if the two sides' copies of either snapshot differ by a purge.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Uncommon {
    /// These count as absent from the earlier snapshot.
    pub since: InodeSet,
    /// These get no digest.
    pub own: InodeSet,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unfinished {
    pub id: SnapshotId,
    pub source: PeerId,
    pub base: Option<SnapshotId>,
    pub reached: Key,
}

/// What the source says. The destination answers each with `Done`, or ends the conversation.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Order {
    /// Its `Gaps` may follow in the frame, and its records in the next.
    Snapshot(Header),
    /// Nothing is newer than this base.
    UpToDate {
        source: PeerId,
        base: SnapshotId,
    },
    /// Lists of `FileDigest` follow, up to an empty one.
    Verify {
        id: SnapshotId,
        since: Option<SnapshotId>,
        key: [u8; 16],
    },
    End,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Done {
    /// The snapshots that hold what was in the way.
    pub set_aside: Vec<Vec<u8>>,
}

/// Stands for all that has changed in one file between two snapshots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileDigest {
    pub inode: InodeNo,
    /// `None` if the file cannot be read.
    pub digest: Option<[u8; 8]>,
}
