//! What `df` shows for a place in a mount: the pool's room, or the quota of the main tree or the clone that it is in.

use fuser::INodeNo;

use super::namespace::Namespace;
use super::nodes::Node;
use crate::error::{Dismiss, Result};

pub struct Capacity {
    pub total_bytes: u64,
    pub unused_bytes: u64,
    /// The part of that for which the pool has room.
    pub available_bytes: u64,
}

impl Namespace {
    fn quota_at(&self, id: INodeNo) -> Result<Option<(u64, u64)>> {
        match self.node(id)? {
            Node::File(file) if file.volume.is_live => self.fs().quota_if_any(file.volume.family),
            Node::File(_) | Node::Snapshots(_) | Node::ByTime(_) | Node::Clones => Ok(None),
        }
    }

    pub fn capacity(&self, id: INodeNo) -> Capacity {
        let (used_bytes, free_bytes) = self.pool().fresh_usage();
        let (total_bytes, unused_bytes) = match self.quota_at(id).ok_because("the pool's figures are shown").flatten() {
            Some((limit_bytes, used_bytes)) => (limit_bytes, limit_bytes.saturating_sub(used_bytes)),
            None => (used_bytes.saturating_add(free_bytes), free_bytes),
        };
        Capacity {
            total_bytes,
            unused_bytes,
            available_bytes: unused_bytes.min(free_bytes),
        }
    }
}
