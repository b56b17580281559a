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

#[derive(Default)]
struct Contents {
    entries: FxHashMap<PieceKey, Entry>,
    arrivals: VecDeque<(PieceKey, usize)>,
    bytes: usize,
}

pub struct PieceCache {
    pub limit_bytes: usize,
    contents: Mutex<Contents>,
    arrived: Condvar,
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
                    return since.is_none_or(|since| *verified_at >= since).then(|| bytes.clone());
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
        let entries = &mut self.contents.lock().entries;
        items.retain(|item| !entries.contains_key(&key(item)) && entries.insert(key(item), Entry::Coming).is_none());
    }

    /// Adds pieces, and stops waiting for those of `expected` that did not come.
    pub fn deliver(&self, pieces: &FxHashMap<PieceKey, Bytes>, expected: impl Iterator<Item = PieceKey>) {
        let verified_at = Instant::now();
        let mut contents = self.contents.lock();
        for (key, bytes) in pieces {
            contents.entries.insert(
                *key,
                Entry::Here {
                    bytes: bytes.clone(),
                    verified_at,
                },
            );
            contents.arrivals.push_back((*key, bytes.len() + OVERHEAD_BYTES));
            contents.bytes += bytes.len() + OVERHEAD_BYTES;
        }
        for key in expected.filter(|key| !pieces.contains_key(key)) {
            contents.entries.remove(&key);
        }
        while contents.bytes > self.limit_bytes
            && let Some((key, cost)) = contents.arrivals.pop_front()
        {
            contents.bytes -= cost;
            if matches!(contents.entries.get(&key), Some(Entry::Here { .. })) {
                contents.entries.remove(&key);
            }
        }
        self.arrived.notify_all();
    }
}
