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
    checksum: u64,
    dead_bytes: u64,
    shared_bytes: u64,
    /// Dead bytes by the first address of their segment.
    accounts: BTreeMap<u64, u64>,
}

/// Adds `amount` times (`new` - `old`) to a sum, modulo 2^64.
fn add_difference(sum: &mut u64, amount: u64, old: u32, new: u32) {
    let difference = u64::from(new).wrapping_sub(old.into());
    *sum = sum.wrapping_add(amount.wrapping_mul(difference));
}

impl Tally {
    /// The sums where every count is 1, with an account for the segment at each of `starts`.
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
        let len = range.end - range.start;
        add_difference(&mut self.checksum, weight, old, new);
        add_difference(&mut self.shared_bytes, len, old.max(1), new.max(1));
        if old > 0 && new == 0 {
            self.change_dead_bytes(range, u64::wrapping_add);
        } else if old == 0 && new > 0 {
            self.change_dead_bytes(range, u64::wrapping_sub);
        }
    }

    /// Applies the length of `range` to the dead bytes, and each part of it to the account that it lies in.
    fn change_dead_bytes(&mut self, range: Range<u64>, apply: impl Fn(u64, u64) -> u64) {
        self.dead_bytes = apply(self.dead_bytes, range.end - range.start);
        let mut end = range.end;
        for (start, dead) in self.accounts.range_mut(..range.end).rev() {
            *dead = apply(*dead, end - range.start.max(*start));
            end = *start;
            if end <= range.start {
                break;
            }
        }
    }

    pub fn open_account(&mut self, start: Addr) {
        self.accounts.entry(start.0).or_default();
    }

    /// The dead bytes of the segments that start in `range`.
    pub fn dead_in(&self, range: Range<Addr>) -> u64 {
        self.accounts
            .range(range.start.0..range.end.0)
            .map(|(_, dead)| dead)
            .sum()
    }

    /// Removes the accounts of the segments that start in `range`, and returns their dead bytes.
    pub fn close_accounts(&mut self, range: Range<Addr>) -> u64 {
        let closed = self.accounts.extract_if(range.start.0..range.end.0, |_, _| true);
        closed.map(|(_, dead)| dead).sum()
    }

    pub fn set_account(&mut self, start: Addr, dead_bytes: u64) {
        self.accounts.insert(start.0, dead_bytes);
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
