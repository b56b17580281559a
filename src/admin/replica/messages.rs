//! What the two ends of `replicate` say to each other, around the snapshots. Each message has a frame of its own.
//! The ends may be of different releases, so no field may be added or moved without a new version.

use serde::{Deserialize, Serialize};

use super::records::Header;
use crate::fs::items::InodeNo;
use crate::ids::{PeerId, SnapshotId};
use crate::tree::node::Key;

/// The most snapshots in one list, which then fits in a frame.
pub const LIST_LIMIT: usize = 100_000;

/// The destination's first message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Inventory {
    pub destination: PeerId,
    pub snapshots: Vec<SnapshotId>,
    /// Those of the pool's other families, with which a snapshot may share blocks.
    pub elsewhere: Vec<SnapshotId>,
    pub unfinished: Option<Unfinished>,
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
    /// Its records follow.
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
