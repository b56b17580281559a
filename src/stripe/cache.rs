//! Verified pieces, kept for their neighbours and for readahead. Those that were read together share one
//! allocation, so they leave together. What was fetched ahead and has not been used yet leaves last.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::{Condvar, Mutex};
use rustc_hash::FxHashMap;

use crate::backend::disk::Disk;
use crate::backend::workers::stall;
use crate::ids::SegmentNo;

/// What an entry costs besides its bytes.
const OVERHEAD_BYTES: usize = 256;
/// How often a reader that waits for a piece looks whether its disk has hung.
const HANG_CHECK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PieceKey {
    pub segment: SegmentNo,
    pub stripe_at: u64,
    pub column: u16,
    pub row: u16,
}

/// Whether pieces are loaded for a read, or ahead of one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Need {
    Now,
    Perhaps,
}

pub enum Lookup {
    Found(Bytes),
    Absent,
    /// The disk that it was to come from has hung.
    Hung(Arc<Disk>),
}

/// Orders arrivals.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
struct ArrivalNo(u64);

enum Entry {
    /// Readahead is fetching it, from this disk or else by a decode.
    Coming(Option<Arc<Disk>>),
    Here {
        bytes: Bytes,
        verified_at: Instant,
        arrival: ArrivalNo,
    },
}

/// Pieces that came together.
struct Arrival {
    number: ArrivalNo,
    keys: Vec<PieceKey>,
    cost_bytes: usize,
}

#[derive(Default)]
struct Contents {
    entries: FxHashMap<PieceKey, Entry>,
    unused: BTreeMap<ArrivalNo, Arrival>,
    unused_bytes: usize,
    /// In the order of their first use.
    used: VecDeque<Arrival>,
    used_bytes: usize,
    next_number: ArrivalNo,
}

pub struct PieceCache {
    pub limit_bytes: usize,
    contents: Mutex<Contents>,
    arrived: Condvar,
}

impl Contents {
    fn add(&mut self, pieces: &FxHashMap<PieceKey, Bytes>, need: Need) {
        let number = self.next_number;
        self.next_number.0 += 1;
        let verified_at = Instant::now();
        let mut cost_bytes = OVERHEAD_BYTES;
        for (key, bytes) in pieces {
            cost_bytes += bytes.len() + OVERHEAD_BYTES;
            let entry = Entry::Here {
                bytes: bytes.clone(),
                verified_at,
                arrival: number,
            };
            self.entries.insert(*key, entry);
        }
        let keys = pieces.keys().copied().collect();
        self.unused.insert(
            number,
            Arrival {
                number,
                keys,
                cost_bytes,
            },
        );
        self.unused_bytes += cost_bytes;
        if need == Need::Now {
            self.note_use(number);
        }
    }

    fn note_use(&mut self, number: ArrivalNo) {
        if let Some(arrival) = self.unused.remove(&number) {
            self.unused_bytes -= arrival.cost_bytes;
            self.used_bytes += arrival.cost_bytes;
            self.used.push_back(arrival);
        }
    }

    fn shrink_to(&mut self, limit_bytes: usize) {
        // Readahead that nobody comes for must not keep the rest out for good.
        while self.unused_bytes > limit_bytes / 4 * 3
            && let Some((_, oldest)) = self.unused.pop_first()
        {
            self.unused_bytes -= oldest.cost_bytes;
            self.remove(&oldest);
        }
        while self.used_bytes + self.unused_bytes > limit_bytes
            && let Some(oldest) = self.used.pop_front()
        {
            self.used_bytes -= oldest.cost_bytes;
            self.remove(&oldest);
        }
    }

    fn remove(&mut self, gone: &Arrival) {
        for key in &gone.keys {
            // The piece may have come again since, or be on its way.
            if matches!(self.entries.get(key), Some(Entry::Here { arrival, .. }) if *arrival == gone.number) {
                self.entries.remove(key);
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
    pub fn get(&self, key: PieceKey, since: Option<Instant>) -> Lookup {
        let mut contents = self.contents.lock();
        loop {
            match contents.entries.get(&key) {
                Some(Entry::Here {
                    bytes,
                    verified_at,
                    arrival,
                }) if since.is_none_or(|since| *verified_at >= since) => {
                    let found = Lookup::Found(bytes.clone());
                    let arrival = *arrival;
                    contents.note_use(arrival);
                    return found;
                }
                Some(Entry::Here { .. }) | None => return Lookup::Absent,
                Some(Entry::Coming(Some(disk))) if disk.is_hung() => return Lookup::Hung(disk.clone()),
                Some(Entry::Coming(_)) => {
                    stall();
                    self.arrived.wait_for(&mut contents, HANG_CHECK);
                }
            }
        }
    }

    /// Keeps only the items whose pieces are absent, and marks those as on their way from `disk`.
    pub fn expect<T>(&self, items: &mut Vec<T>, key: impl Fn(&T) -> PieceKey, disk: Option<&Arc<Disk>>) {
        let mut contents = self.contents.lock();
        items.retain(|item| !contents.entries.contains_key(&key(item)));
        for item in items {
            contents.entries.insert(key(item), Entry::Coming(disk.cloned()));
        }
    }

    pub fn deliver(&self, pieces: &FxHashMap<PieceKey, Bytes>, need: Need) {
        let mut contents = self.contents.lock();
        contents.add(pieces, need);
        contents.shrink_to(self.limit_bytes);
        self.arrived.notify_all();
    }

    /// Stops waiting for those of the pieces that have not come.
    pub fn give_up(&self, expected: impl Iterator<Item = PieceKey>) {
        let mut contents = self.contents.lock();
        for key in expected {
            if let Some(Entry::Coming(_)) = contents.entries.get(&key) {
                contents.entries.remove(&key);
            }
        }
        self.arrived.notify_all();
    }
}
