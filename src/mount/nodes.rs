//! The kernel's node ids. An id is a volume and an inode side by side, so it is also a stable `st_ino`.
//! The kernel's references are counted, because a deleted file lives until the last one goes.

use fuser::INodeNo;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::fs::catalog::VolumeId;
use crate::fs::items::InodeNo;

/// In a clone, the inode number of its `.snapshots`.
const SNAPSHOTS: u64 = 2;
const CLONES: u64 = 3;
/// Marks, in a reference count, a node whose last link has gone.
const ORPHAN: u64 = 1 << 63;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    File(VolumeId, InodeNo),
    /// The `.snapshots` of a live volume.
    Snapshots(VolumeId),
    Clones,
}

impl Node {
    /// The main volume's root and its `.snapshots` keep their ids through a rollback.
    pub fn id(self, main: VolumeId) -> INodeNo {
        let join = |volume: VolumeId, low: u64| u64::from(volume.0) << InodeNo::BITS | low;
        INodeNo(match self {
            Self::File(volume, InodeNo::ROOT) if volume == main => INodeNo::ROOT.0,
            Self::File(volume, inode) => join(volume, inode.0),
            Self::Snapshots(volume) if volume == main => SNAPSHOTS,
            Self::Snapshots(volume) => join(volume, SNAPSHOTS),
            Self::Clones => CLONES,
        })
    }

    pub fn from_id(id: INodeNo, main: impl FnOnce() -> VolumeId) -> Self {
        let volume = Some(VolumeId((id.0 >> InodeNo::BITS) as u32)).filter(|volume| volume.0 != 0).unwrap_or_else(main);
        match id.0 & ((1 << InodeNo::BITS) - 1) {
            SNAPSHOTS => Self::Snapshots(volume),
            CLONES => Self::Clones,
            inode => Self::File(volume, InodeNo(inode)),
        }
    }
}

#[derive(Default)]
pub struct References(Mutex<FxHashMap<u64, u64>>);

impl References {
    pub fn add(&self, id: INodeNo) {
        *self.0.lock().entry(id.0).or_default() += 1;
    }

    /// Notes that a node has no links. Returns whether it has no references either.
    pub fn orphan(&self, id: INodeNo) -> bool {
        self.0.lock().get_mut(&id.0).map(|count| *count |= ORPHAN).is_none()
    }

    /// Drops references. Returns whether they were the last to an orphan.
    pub fn forget(&self, id: INodeNo, dropped: u64) -> bool {
        let mut counts = self.0.lock();
        match counts.get_mut(&id.0) {
            Some(count) if *count & !ORPHAN > dropped => *count -= dropped,
            _ => return counts.remove(&id.0).is_some_and(|count| count & ORPHAN != 0),
        }
        false
    }

    pub fn in_volume(&self, volume: VolumeId) -> Vec<INodeNo> {
        self.0.lock().keys().filter(|id| *id >> InodeNo::BITS == u64::from(volume.0)).map(|id| INodeNo(*id)).collect()
    }
}
