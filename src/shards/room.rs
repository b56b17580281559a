//! The room on the shards as last read, and the floors that keep the last of it for deleting and compacting.
//! This is arithmetic on a copy of the figures: it asks no shard, and takes no lock.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::coding::codec::Geometry;
use crate::coding::layout::{Layout, Segment};
use crate::ids::Slot;

/// A shard with less room than this may not take even a head and a small commit.
pub const SCANT_BYTES: u64 = 64 << 10;

/// What the pool keeps on its shards.
#[derive(Clone, Default)]
pub struct Holdings {
    /// The length of the files that each shard has, or should have.
    pub file_bytes: BTreeMap<Slot, u64>,
    pub live_bytes: u64,
    /// The most data in any one segment.
    pub longest_segment_bytes: u64,
    /// The segment table, as a checkpoint holds it.
    pub table_bytes: u64,
}

/// Amounts of room on one shard, from the least to the most.
#[derive(Clone, Copy, Debug)]
pub struct Floors {
    /// Enough for one commit.
    pub commit: u64,
    /// Enough to open the pool, compact any segment, and commit. Only compaction goes below it.
    pub compaction: u64,
    /// Below this, whatever waste there is gets compacted, and the trees may hardly grow.
    pub low: u64,
    /// Users' data stops here, and leaves the reserve file alone.
    pub data: u64,
}

/// An active shard's room.
#[derive(Clone, Copy, Debug)]
pub struct Share {
    pub slot: Slot,
    /// The most that it can take at this moment. `None` while it is out of service.
    pub now_bytes: Option<u64>,
    /// What it will have left once it has been given all that it is owed.
    pub left_bytes: u64,
    pub total_bytes: u64,
}

/// The room as last read.
pub struct Room {
    pub geometry: Geometry,
    /// The shards that new segments go to: those in service, and all if they are too few.
    pub shares: Vec<Share>,
    pub floors: Floors,
    /// The longest that a segment's files are meant to get.
    pub file_limit: u64,
}

/// The most that each of `width` columns can grow by, when no shard may hold two of them.
pub(super) fn column_capacity(free: &[u64], width: usize) -> u64 {
    let mut free = free.to_vec();
    free.sort_unstable();
    let mut sum: u64 = free.iter().sum();
    for columns in (1..=width.min(free.len()) as u64).rev() {
        // A shard with more than an even share fills one column by itself.
        match free.pop() {
            Some(largest) if largest > sum / columns => sum -= largest,
            _ => return sum / columns,
        }
    }
    0
}

/// The bytes in each file for so much payload. A geometry without a codec, which no head has, takes it all.
pub fn column_for(geometry: Geometry, payload_bytes: u64) -> u64 {
    let Ok(layout) = Layout::new(geometry) else {
        return payload_bytes;
    };
    layout.column_for(payload_bytes)
}

impl Share {
    pub(super) fn is_in_service(&self) -> bool {
        self.now_bytes.is_some()
    }
}

impl Room {
    /// The least that any shard of a new segment would have left.
    pub fn left_for_new(&self) -> u64 {
        let mut shares = self.shares.clone();
        shares.sort_by_key(|share| (!share.is_in_service(), Reverse(share.left_bytes)));
        shares
            .iter()
            .take(self.geometry.width())
            .map(|share| share.left_bytes)
            .min()
            .unwrap_or(0)
    }

    pub fn total_now(&self) -> u64 {
        self.shares.iter().filter_map(|share| share.now_bytes).sum()
    }

    /// The most that a shard of a copy could take, on the one that can take least.
    pub fn for_a_copy(&self) -> u64 {
        self.least_now_among_emptiest(self.geometry.width())
    }

    /// The least that any shard of `segment` will have left.
    pub fn left_for(&self, segment: &Segment) -> u64 {
        let own = self.shares.iter().filter(|share| segment.shards.contains(&share.slot));
        own.map(|share| share.left_bytes).min().unwrap_or(0)
    }

    /// What each file of a commit can take at this moment, on the fewest shards that make it durable.
    pub fn for_a_commit(&self) -> u64 {
        self.least_now_among_emptiest(self.geometry.k())
    }

    /// What the fullest of the `count` emptiest shards in service can take at this moment.
    fn least_now_among_emptiest(&self, count: usize) -> u64 {
        let mut now: Vec<u64> = self.shares.iter().filter_map(|share| share.now_bytes).collect();
        now.sort_unstable_by_key(|bytes| Reverse(*bytes));
        now.into_iter().take(count).min().unwrap_or(0)
    }

    /// The most that each column can grow by above a floor, if each shard gains `more` first.
    pub fn capacity_above(&self, floor: u64, more: &BTreeMap<Slot, u64>) -> u64 {
        let free = |share: &Share| (share.left_bytes + more.get(&share.slot).unwrap_or(&0)).saturating_sub(floor);
        let capacity = column_capacity(&self.shares.iter().map(free).collect::<Vec<_>>(), self.geometry.width());
        if self.shares.iter().all(Share::is_in_service) {
            return capacity;
        }
        // With too few in service, each of those is in every new segment.
        self.shares
            .iter()
            .filter(|share| share.is_in_service())
            .map(free)
            .fold(capacity, u64::min)
    }

    /// The payload that fits if each file may grow by so much.
    pub fn payload_in(&self, column_bytes: u64) -> u64 {
        let bytes = column_bytes.saturating_mul(self.geometry.k() as u64);
        // Nothing fits a geometry without a codec, which no head has.
        let Ok(layout) = Layout::new(self.geometry) else {
            return 0;
        };
        layout.payload_in(bytes)
    }
}

/// Free bytes by shard, for planning where columns move.
pub struct Vacancies(Vec<(Slot, u64)>);

impl Vacancies {
    pub(super) fn new(free_bytes: Vec<(Slot, u64)>) -> Self {
        Self(free_bytes)
    }

    /// Gives `bytes` of the emptiest shard that holds no column of `segment`, if it has that much.
    pub fn take(&mut self, segment: &Segment, bytes: u64) -> Option<Slot> {
        let (slot, free) = self
            .0
            .iter_mut()
            .filter(|(slot, _)| !segment.shards.contains(slot))
            .max_by_key(|(_, free)| *free)?;
        *free = free.checked_sub(bytes)?;
        Some(*slot)
    }
}

#[cfg(test)]
mod tests {
    use super::column_capacity;

    #[test]
    fn capacity_is_bound_by_the_sum_or_by_the_small_disks() {
        assert_eq!(column_capacity(&[10, 10, 20, 20, 30], 3), 30);
        assert_eq!(column_capacity(&[10, 10, 500], 3), 10);
        assert_eq!(column_capacity(&[10, 10, 10, 500], 3), 15);
        assert_eq!(column_capacity(&[7, 9], 3), 7);
        assert_eq!(column_capacity(&[], 3), 0);
    }
}
