//! Admits changes by the room that the shards really have. Whatever is not durable yet counts as still to be
//! written, so a reading errs on the safe side, and is exact after a commit.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::Blocks;
use super::log::Log;
use crate::clock;
use crate::ids::Slot;
use crate::shards::balance::{Balance, Gain};
use crate::shards::room::{Holdings, Room, SCANT_BYTES, column_for};

/// How long a reading of the shards' free space is trusted, and for how many bytes.
const BUDGET_LIFE: Duration = Duration::from_millis(25);
const BUDGET_BYTES: u64 = 32 << 20;
const HASTEN_INTERVAL: Duration = Duration::from_secs(2);
/// How much one write can make a segment longer than its limit, which raises the floors.
const OVERSHOOT_BYTES: u64 = 1 << 20;

/// How far down a change may take the shards' room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Floor {
    Data,
    Low,
    Commit,
}

/// A reading of the room: the payload that fitted above each floor.
pub(super) struct Budget {
    read_at: Instant,
    placement_revision: u64,
    spent_bytes: u64,
    above_data: u64,
    above_low: u64,
    above_commit: u64,
}

/// When the filesystems were last made to give back deleted blocks.
#[derive(Clone, Copy)]
pub(super) struct Hastened {
    table_revision: u64,
    at: Instant,
}

/// Room that is kept for a change until this is dropped, by when the change has taken it.
#[must_use]
pub struct Admission<'a> {
    blocks: &'a Blocks,
    bytes: u64,
}

impl Drop for Admission<'_> {
    fn drop(&mut self) {
        self.blocks.promised_bytes.fetch_sub(self.bytes, SeqCst);
    }
}

impl Budget {
    fn above(&self, floor: Floor) -> u64 {
        match floor {
            Floor::Data => self.above_data,
            Floor::Low => self.above_low,
            Floor::Commit => self.above_commit,
        }
    }
}

/// The length of each shard's files, less what is still on its way there.
fn landed_file_bytes(log: &mut Log) -> BTreeMap<Slot, u64> {
    let mut file_bytes = log.table.file_bytes.clone();
    if let Some(open) = &log.open {
        for slot in &open.writer.segment.shards {
            *file_bytes.entry(*slot).or_default() += open.writer.file_len();
        }
    }
    for open in log.writers_mut() {
        let on_its_way = (open.writer.unlanded_bytes() / open.writer.segment.geometry.k()) as u64;
        for slot in &open.writer.segment.shards {
            if let Some(bytes) = file_bytes.get_mut(slot) {
                *bytes = bytes.saturating_sub(on_its_way);
            }
        }
    }
    file_bytes
}

impl Blocks {
    fn holdings(&self) -> Holdings {
        let live_bytes = self.totals().live_bytes;
        let mut log = self.log.lock();
        let file_bytes = landed_file_bytes(&mut log);
        let open_bytes = log.open.as_ref().map_or(0, |open| open.writer.data_len());
        let longest_segment_bytes = log.table.longest_bytes().max(open_bytes);
        Holdings {
            file_bytes,
            live_bytes,
            longest_segment_bytes,
            table_bytes: log.table.encoded_bytes,
        }
    }

    /// Reads the shards' free space afresh.
    pub fn look_at_room(&self) -> Room {
        // What lands between the two then makes a shard look smaller, and not larger.
        let holdings = self.holdings();
        self.set.refresh_space();
        self.set.note_holdings(holdings);
        if self.set.check_writable().is_ok() {
            self.set.tend_reserves();
        }
        self.set.room()
    }

    /// Has the filesystems give back what they hold on to, unless they have just done so.
    pub fn hasten_freeing(&self) {
        let table_revision = self.log.lock().table.revision;
        let mut hastened = self.hastened.lock();
        let is_recent =
            |last: Hastened| last.table_revision == table_revision && clock::since(last.at) <= HASTEN_INTERVAL;
        if hastened.is_some_and(is_recent) {
            return;
        }
        self.set.hasten_freeing();
        *hastened = Some(Hastened {
            table_revision,
            at: clock::now(),
        });
    }

    /// The payload that the next commit must find room for, beside the trees' changed nodes.
    pub(super) fn owed_bytes(&self) -> u64 {
        let log = self.log.lock();
        log.held_bytes() + self.counts.lock().journal_bytes()
    }

    /// The least that the shards of the log have left. If they lack `wanted` and others have more, it moves there.
    fn left_for_the_log(&self, room: &Room, wanted: u64) -> u64 {
        let mut log = self.log.lock();
        let elsewhere = room.left_for_new();
        let Some(open) = &log.open else {
            return elsewhere;
        };
        if open.placement_revision != self.set.placement_revision() {
            // The next write seals it.
            return elsewhere;
        }
        let here = room.left_for(&open.writer.segment);
        if here < wanted && elsewhere >= here + SCANT_BYTES {
            log.seal();
            return elsewhere;
        }
        here
    }

    fn read_budget(&self, floor: Floor, wanted_bytes: u64) -> Budget {
        let placement_revision = self.set.placement_revision();
        let spent_bytes = self.spent_bytes();
        let owed_bytes = self.owed_bytes();
        let room = self.look_at_room();
        let lowest = match floor {
            Floor::Data => room.floors.data,
            Floor::Low | Floor::Commit => room.floors.low,
        };
        let wanted_per_shard = column_for(room.geometry, wanted_bytes.saturating_add(owed_bytes));
        let left = self.left_for_the_log(&room, lowest + wanted_per_shard);
        let above = |left: u64, floor: u64| room.payload_in(left.saturating_sub(floor)).saturating_sub(owed_bytes);
        Budget {
            read_at: clock::now(),
            placement_revision,
            spent_bytes,
            above_data: above(left, room.floors.data),
            above_low: above(left, room.floors.low),
            above_commit: above(room.for_a_commit(), room.floors.commit),
        }
    }

    /// All the payload that has been logged since the pool was opened.
    pub fn spent_bytes(&self) -> u64 {
        self.log.lock().spent_bytes
    }

    /// Keeps room for `bytes`, if they fit above the floor beside `dirty_bytes` of changed nodes.
    pub fn admit(&self, floor: Floor, bytes: u64, dirty_bytes: u64) -> Option<Admission<'_>> {
        let mut budget = self.budget.lock();
        let wanted = bytes.saturating_add(dirty_bytes + self.promised_bytes.load(SeqCst));
        let fits =
            |budget: &Budget| wanted.saturating_add(self.spent_bytes() - budget.spent_bytes) <= budget.above(floor);
        let is_fresh = |budget: &Budget| {
            clock::since(budget.read_at) <= BUDGET_LIFE
                && budget.placement_revision == self.set.placement_revision()
                && self.spent_bytes() - budget.spent_bytes <= BUDGET_BYTES
        };
        let is_known_to_fit = budget.as_ref().is_some_and(|budget| is_fresh(budget) && fits(budget));
        if !is_known_to_fit {
            // Nothing is refused on the word of an old reading.
            let fresh = budget.insert(self.read_budget(floor, wanted));
            if !fits(fresh) {
                return None;
            }
        }
        self.promised_bytes.fetch_add(bytes, SeqCst);
        Some(Admission { blocks: self, bytes })
    }

    /// How evenly the shards are filled, by the room as last read.
    pub fn balance(&self) -> Balance {
        let file_bytes = self.set.held_bytes();
        Balance::new(&self.set.room(), &file_bytes, &self.collectable_bytes())
    }

    /// What users could write if each column could grow by `capacity`.
    fn payload_for(&self, room: &Room, capacity: u64) -> u64 {
        // The shards of a wide pool fill unevenly, by as much as one file.
        let unevenness = if room.shares.len() > room.geometry.width() {
            room.file_limit
        } else {
            0
        };
        // New segments bring tree nodes, table entries, and waste that is too thin to collect.
        let overhead = capacity / 256 + (capacity / room.file_limit + 3) * (10 << 10);
        let floors_rise =
            column_for(room.geometry, OVERSHOOT_BYTES) + self.set.set_aside_growth(room.payload_in(capacity));
        room.payload_in(capacity.saturating_sub(unevenness + overhead + floors_rise))
    }

    /// How much more users could write after a rebalance, or 0 if that is too little to advise one.
    pub fn rebalance_gain_bytes(&self) -> u64 {
        let Some(Gain { now, after }) = self.balance().gain() else {
            return 0;
        };
        let room = self.set.room();
        self.payload_for(&room, after)
            .saturating_sub(self.payload_for(&room, now))
    }

    /// What users can still write with full redundancy, counting the waste that would be compacted for them.
    /// It goes by the room as last read.
    pub fn offered_bytes(&self, dirty_bytes: u64) -> u64 {
        let room = self.set.room();
        // Where something else has filled the disks, a copy may not fit, or what it frees may be root's.
        let can_compact = room.left_for_new() >= room.floors.compaction;
        let collectable = if can_compact {
            self.collectable_bytes()
        } else {
            BTreeMap::new()
        };
        let capacity = room.capacity_above(room.floors.data, &collectable);
        let payload = self.payload_for(&room, capacity);
        let on_its_way: usize = self
            .log
            .lock()
            .writers_mut()
            .map(|open| open.writer.unlanded_bytes())
            .sum();
        payload.saturating_sub(on_its_way as u64 + self.staged_bytes() + dirty_bytes)
    }
}
