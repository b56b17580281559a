//! Plans which columns move, so that the shards' free space can be used. A segment needs k+m shards with room, so room
//! that lies on fewer is of no use. This is arithmetic on a copy of the figures.
//!
//! Each column can grow by C if the shards' room, counted up to C on each, adds up to k+m times C. A byte that moves
//! from a shard with less than C to one with more adds one to that sum, and no byte can add more.

use std::collections::BTreeMap;

use super::room::{Room, column_capacity};
use crate::ids::Slot;

/// A plan ends when so much of the best capacity is usable, and one is advised below so much. In percent.
const AIM_PERCENT: u64 = 95;
const ADVISED_PERCENT: u64 = 90;

/// A segment whose columns may move.
pub struct Movable {
    pub shards: Vec<Slot>,
    pub file_bytes: u64,
    /// The part of that which compaction would not give back.
    pub lasting_bytes: u64,
}

/// A column of the segment with this index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Move {
    pub index: usize,
    pub from: Slot,
    pub to: Slot,
}

/// What each column can grow by, before a rebalance and after.
pub struct Gain {
    pub now: u64,
    pub after: u64,
}

#[derive(Clone, Copy)]
struct Load {
    /// Above the floor for users' data, with the waste that would be compacted. It may be below that floor.
    free_bytes: i64,
    /// What it can take without any compaction.
    vacant_bytes: u64,
    /// Of the pool's files, less that waste.
    held_bytes: u64,
}

pub struct Balance {
    loads: BTreeMap<Slot, Load>,
    width: usize,
    file_limit: u64,
}

impl Load {
    /// What it would have free with none of the pool's files.
    fn size_bytes(&self) -> u64 {
        self.free_bytes
            .saturating_add_unsigned(self.held_bytes)
            .max(0)
            .cast_unsigned()
    }
}

impl Balance {
    pub fn new(room: &Room, file_bytes: &BTreeMap<Slot, u64>, collectable: &BTreeMap<Slot, u64>) -> Self {
        let mut loads = BTreeMap::new();
        for share in &room.shares {
            let waste_bytes = collectable.get(&share.slot).copied().unwrap_or(0);
            let load = Load {
                free_bytes: (share.left_bytes + waste_bytes).cast_signed() - room.floors.data.cast_signed(),
                vacant_bytes: share.left_bytes.saturating_sub(room.floors.data),
                held_bytes: file_bytes
                    .get(&share.slot)
                    .copied()
                    .unwrap_or(0)
                    .saturating_sub(waste_bytes),
            };
            loads.insert(share.slot, load);
        }
        Self {
            loads,
            width: room.geometry.width(),
            file_limit: room.file_limit,
        }
    }

    /// What each column can grow by now.
    fn capacity(&self) -> u64 {
        let free: Vec<u64> = self
            .loads
            .values()
            .map(|load| load.free_bytes.max(0).cast_unsigned())
            .collect();
        column_capacity(&free, self.width)
    }

    /// The length of each column in a pool that is as full as its shards allow.
    fn whole_capacity(&self) -> u64 {
        column_capacity(
            &self.loads.values().map(Load::size_bytes).collect::<Vec<_>>(),
            self.width,
        )
    }

    /// What each column could grow by, if every one were in the best place.
    fn best_capacity(&self) -> u64 {
        let held_bytes: u64 = self.loads.values().map(|load| load.held_bytes).sum();
        self.whole_capacity().saturating_sub(held_bytes / self.width as u64)
    }

    fn aim(&self) -> u64 {
        // Columns move whole, so the last of the best cannot be had.
        if self.loads.len() > self.width {
            self.best_capacity() / 100 * AIM_PERCENT
        } else {
            0
        }
    }

    /// `None` if a rebalance would win too little to advise one.
    pub fn gain(&self) -> Option<Gain> {
        let (now, after) = (self.capacity(), self.aim());
        let is_worthwhile = now < self.best_capacity() / 100 * ADVISED_PERCENT && after > now + 2 * self.file_limit;
        is_worthwhile.then_some(Gain { now, after })
    }

    /// Whether moving a column adds to the sum that must reach the aim, and fits.
    fn is_useful(&self, segment: &Movable, from: Slot, to: Slot, aim: i64) -> bool {
        let bytes = segment.lasting_bytes.cast_signed();
        let won = bytes.min(aim - self.loads[&from].free_bytes);
        let lost = (bytes - (self.loads[&to].free_bytes - aim)).max(0);
        segment.shards.contains(&from)
            && !segment.shards.contains(&to)
            && won > lost
            && segment.file_bytes <= self.loads[&to].vacant_bytes
    }

    /// A useful move from the fullest shard that has one, to the emptiest that it can go to.
    /// `passed` has, for each pair of shards, how many segments are of no use to it.
    fn next_move(&self, segments: &[Movable], aim: i64, passed: &mut BTreeMap<(Slot, Slot), usize>) -> Option<Move> {
        let mut by_room: Vec<(Slot, Load)> = self.loads.clone().into_iter().collect();
        by_room.sort_by_key(|(_, load)| load.free_bytes);
        // Nothing is won on a shard that something else has filled.
        for &(from, _) in by_room
            .iter()
            .filter(|(_, load)| load.free_bytes < aim && load.size_bytes() > 0)
        {
            for &(to, _) in by_room.iter().rev().filter(|(_, load)| load.free_bytes > aim) {
                let index = passed.entry((from, to)).or_default();
                while let Some(segment) = segments.get(*index) {
                    if self.is_useful(segment, from, to, aim) {
                        return Some(Move {
                            index: *index,
                            from,
                            to,
                        });
                    }
                    *index += 1;
                }
            }
        }
        None
    }

    fn apply(&mut self, segment: &mut Movable, Move { from, to, .. }: Move) {
        for slot in segment.shards.iter_mut().filter(|slot| **slot == from) {
            *slot = to;
        }
        if let Some(load) = self.loads.get_mut(&from) {
            load.free_bytes += segment.lasting_bytes.cast_signed();
        }
        if let Some(load) = self.loads.get_mut(&to) {
            load.free_bytes -= segment.lasting_bytes.cast_signed();
            load.vacant_bytes -= segment.file_bytes;
        }
    }

    /// The moves that reach the aim, or come as near as they can. Earlier segments are preferred.
    pub fn plan(mut self, mut segments: Vec<Movable>) -> Vec<Move> {
        let aim = self.aim();
        let mut moves = Vec::new();
        let mut passed = BTreeMap::new();
        let mut best = (self.capacity(), 0);
        while best.0 < aim
            && let Some(next) = self.next_move(&segments, aim.cast_signed(), &mut passed)
        {
            self.apply(&mut segments[next.index], next);
            moves.push(next);
            if self.capacity() > best.0 {
                best = (self.capacity(), moves.len());
            }
        }
        // The moves after the last that won anything are of no use.
        moves.truncate(best.1);
        moves
    }
}
