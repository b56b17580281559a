//! Counts the kernel's references to the nodes of one mount, because a deleted file lives until the last goes.
//! A node has an entry here for just as long as the kernel holds it.

use fuser::INodeNo;
use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use super::nodes::Shape;

/// Flags in a count, which is kept to one word since there may be millions.
const ORPHAN: u64 = 1 << 63;
const DIRECTORY: u64 = 1 << 62;
const COUNT: u64 = DIRECTORY - 1;

/// What dropping references has led to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Forgotten {
    /// They were the last to a node without links, which this mount no longer keeps alive.
    LastOfOrphan,
    NothingToRelease,
}

#[derive(Default)]
pub struct References {
    counts: Mutex<FxHashMap<u64, u64>>,
    /// How often a rollback has brought back a directory that the kernel held, and knew to be deleted.
    revivals: Mutex<FxHashMap<u64, u32>>,
}

impl References {
    pub fn add(&self, id: INodeNo, shape: Shape) {
        let mut counts = self.counts.lock();
        let count = counts.entry(id.0).or_default();
        *count += 1;
        if shape == Shape::Directory {
            *count |= DIRECTORY;
        }
    }

    /// What the kernel holds under this id, if anything.
    pub fn shape(&self, id: INodeNo) -> Option<Shape> {
        self.counts.lock().get(&id.0).map(|count| shape_of(*count))
    }

    /// Notes that a node has no links, if the kernel holds it.
    pub fn note_orphan(&self, id: INodeNo) {
        if let Some(count) = self.counts.lock().get_mut(&id.0) {
            *count |= ORPHAN;
        }
    }

    pub fn forget(&self, id: INodeNo, dropped: u64) -> Forgotten {
        let mut counts = self.counts.lock();
        if let Some(count) = counts.get_mut(&id.0)
            && *count & COUNT > dropped
        {
            *count -= dropped;
            return Forgotten::NothingToRelease;
        }
        match counts.remove(&id.0) {
            Some(count) if is_orphan(count) => Forgotten::LastOfOrphan,
            _ => Forgotten::NothingToRelease,
        }
    }

    /// Drops every reference, as an unmount does. Returns the orphans among them.
    pub fn forget_all(&self) -> Vec<INodeNo> {
        self.counts
            .lock()
            .drain()
            .filter(|(_, count)| is_orphan(*count))
            .map(|(id, _)| INodeNo(id))
            .collect()
    }

    pub fn all(&self) -> Vec<(INodeNo, Shape)> {
        self.counts
            .lock()
            .iter()
            .map(|(id, count)| (INodeNo(*id), shape_of(*count)))
            .collect()
    }

    /// The kernel never uses a deleted directory again, so one that may have come back gets a new generation.
    pub fn revive(&self, id: INodeNo) {
        let mut counts = self.counts.lock();
        if let Some(count) = counts.get_mut(&id.0)
            && is_orphan(*count)
        {
            *count &= !ORPHAN;
            *self.revivals.lock().entry(id.0).or_default() += 1;
        }
    }

    pub fn revivals(&self, id: INodeNo) -> u32 {
        self.revivals.lock().get(&id.0).copied().unwrap_or(0)
    }
}

fn is_orphan(count: u64) -> bool {
    count & ORPHAN != 0
}

fn shape_of(count: u64) -> Shape {
    if count & DIRECTORY != 0 {
        Shape::Directory
    } else {
        Shape::Other
    }
}
