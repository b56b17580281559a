//! Sums over the counts: their checksum, and how much of each segment is dead.
//! They are kept apart from the counts, so that each can be checked against the other.

use std::collections::BTreeMap;
use std::ops::Range;

use siphasher::sip::SipHasher13;

use crate::block::address::Addr;
use crate::block::record::Totals;

/// Sums over a set of counts. Each is linear in the counts, so order and cuts do not matter.
#[derive(Clone)]
pub struct Tally {
    hasher: SipHasher13,
    pub checksum: u64,
    pub dead_bytes: u64,
    pub shared_bytes: u64,
    /// Dead bytes by the first address of their segment.
    pub(super) accounts: BTreeMap<u64, u64>,
}

impl Tally {
    pub fn new(hasher: SipHasher13, starts: impl Iterator<Item = Addr>) -> Self {
        Self {
            hasher,
            checksum: 0,
            dead_bytes: 0,
            shared_bytes: 0,
            accounts: starts.map(|start| (start.0, 0)).collect(),
        }
    }

    /// Notes that the count of `range` has gone from `old` to `new`.
    pub fn note(&mut self, range: Range<u64>, old: u32, new: u32) {
        // The two ends' hashes telescope, so a range weighs the same as its parts together.
        let edge = |addr: u64| self.hasher.hash(&addr.to_le_bytes());
        let weight = edge(range.end).wrapping_sub(edge(range.start));
        let scaled = |amount: u64, old: u32, new: u32| amount.wrapping_mul(u64::from(new).wrapping_sub(old.into()));
        let len = range.end - range.start;
        self.checksum = self.checksum.wrapping_add(scaled(weight, old, new));
        self.shared_bytes = self.shared_bytes.wrapping_add(scaled(len, old.max(1), new.max(1)));
        if (old == 0) != (new == 0) {
            let (was_dead, is_dead) = (u32::from(old == 0), u32::from(new == 0));
            self.dead_bytes = self.dead_bytes.wrapping_add(scaled(len, was_dead, is_dead));
            let mut end = range.end;
            for (start, dead) in self.accounts.range_mut(..range.end).rev() {
                *dead = dead.wrapping_add(scaled(end - range.start.max(*start), was_dead, is_dead));
                end = *start;
                if end <= range.start {
                    break;
                }
            }
        }
    }

    pub fn totals(&self, mapped_bytes: u64) -> Totals {
        let live_bytes = mapped_bytes.saturating_sub(self.dead_bytes);
        Totals {
            checksum: self.checksum,
            live_bytes,
            shared_bytes: self.shared_bytes,
            doubtful: false,
        }
    }
}
