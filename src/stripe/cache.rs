//! Verified pieces, kept for their neighbours and for readahead. They leave in the order they came,
//! because pieces that were read together share one allocation.

use std::collections::VecDeque;
use std::time::Instant;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use crate::backend::workers::stall;
use crate::ids::SegmentNo;

/// What an entry costs besides its bytes.
const OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PieceKey {
    pub segment: SegmentNo,
    pub stripe_at: u64,
    pub column: u16,
    pub row: u16,
}

enum Entry {
    /// Readahead is fetching it.
    Coming,
    Here {
        bytes: Bytes,
        verified_at: Instant,
    },
}

/// A piece that counts against the limit.
struct Arrival {
    key: PieceKey,
    cost_bytes: usize,
}

#[derive(Default)]
struct Contents {
    entries: FxHashMap<PieceKey, Entry>,
    /// The oldest is first.
    arrivals: VecDeque<Arrival>,
    bytes: usize,
}

pub struct PieceCache {
    pub limit_bytes: usize,
    contents: Mutex<Contents>,
    arrived: Condvar,
}

impl Contents {
    fn add(&mut self, key: PieceKey, bytes: Bytes, verified_at: Instant) {
        let cost_bytes = bytes.len() + OVERHEAD_BYTES;
        self.entries.insert(key, Entry::Here { bytes, verified_at });
        self.arrivals.push_back(Arrival { key, cost_bytes });
        self.bytes += cost_bytes;
    }

    fn shrink_to(&mut self, limit_bytes: usize) {
        while self.bytes > limit_bytes
            && let Some(oldest) = self.arrivals.pop_front()
        {
            self.bytes -= oldest.cost_bytes;
            // If the piece is on its way again, a reader may be waiting for it.
            if matches!(self.entries.get(&oldest.key), Some(Entry::Here { .. })) {
                self.entries.remove(&oldest.key);
            }
        }
    }
}

impl PieceCache {
    pub fn new(limit_bytes: usize) -> Self {
        Self {
            limit_bytes,
            contents: Mutex::default(),
            arrived: Condvar::new(),
        }
    }

    /// The piece, if it is here or on its way, and was verified no earlier than `since`.
    pub fn get(&self, key: PieceKey, since: Option<Instant>) -> Option<Bytes> {
        let mut contents = self.contents.lock();
        loop {
            match contents.entries.get(&key)? {
                Entry::Here { bytes, verified_at } => {
                    let is_fresh = since.is_none_or(|since| *verified_at >= since);
                    return is_fresh.then(|| bytes.clone());
                }
                Entry::Coming => {
                    stall();
                    self.arrived.wait(&mut contents);
                }
            }
        }
    }

    /// Keeps only the items whose pieces are absent, and marks those as on their way.
    pub fn expect<T>(&self, items: &mut Vec<T>, key: impl Fn(&T) -> PieceKey) {
        let mut contents = self.contents.lock();
        items.retain(|item| !contents.entries.contains_key(&key(item)));
        for item in items {
            contents.entries.insert(key(item), Entry::Coming);
        }
    }

    /// Adds pieces, and stops waiting for those of `expected` that did not come.
    pub fn deliver(&self, pieces: &FxHashMap<PieceKey, Bytes>, expected: impl Iterator<Item = PieceKey>) {
        let verified_at = Instant::now();
        let mut contents = self.contents.lock();
        for (key, bytes) in pieces {
            contents.add(*key, bytes.clone(), verified_at);
        }
        for key in expected {
            if !pieces.contains_key(&key) {
                contents.entries.remove(&key);
            }
        }
        contents.shrink_to(self.limit_bytes);
        self.arrived.notify_all();
    }
}
