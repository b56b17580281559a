//! The free space of a filesystem that counts a write only some time after it, as btrfs and ZFS do.
//! What this process has written is taken off at once, and room is added only as the filesystem reports more.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::clock;

/// After this long without a write, the filesystem has counted them all.
const SETTLING_TIME: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
struct Reading {
    estimate_bytes: u64,
    reported_bytes: u64,
    written_at: Option<Instant>,
}

/// Shared by all the shards that draw on one free space.
#[derive(Clone, Debug, Default)]
pub struct Gauge(Arc<Mutex<Reading>>);

impl Gauge {
    pub fn of(space_id: u64) -> Self {
        static GAUGES: Mutex<BTreeMap<u64, Gauge>> = Mutex::new(BTreeMap::new());
        GAUGES.lock().entry(space_id).or_default().clone()
    }

    pub fn note_write(&self, bytes: u64) {
        let mut reading = self.0.lock();
        reading.estimate_bytes = reading.estimate_bytes.saturating_sub(bytes);
        if bytes > 0 {
            reading.written_at = Some(clock::now());
        }
    }

    /// Notes that a sync which began at `began` has ended. Unless a write came after that, reports are true again.
    pub fn note_sync(&self, began: Instant) {
        let mut reading = self.0.lock();
        if reading.written_at.is_some_and(|at| at <= began) {
            reading.written_at = None;
        }
    }

    /// What is really free, at the least.
    pub fn correct(&self, reported_bytes: u64) -> u64 {
        let mut reading = self.0.lock();
        let risen = reading.estimate_bytes + reported_bytes.saturating_sub(reading.reported_bytes);
        let is_settled = reading.written_at.is_none_or(|at| clock::since(at) > SETTLING_TIME);
        reading.estimate_bytes = if is_settled {
            reported_bytes
        } else {
            risen.min(reported_bytes)
        };
        reading.reported_bytes = reported_bytes;
        reading.estimate_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_counts_at_once_and_only_once() {
        let gauge = Gauge::default();
        assert_eq!(gauge.correct(100), 100);
        gauge.note_write(30);
        assert_eq!(
            [100, 70, 90, 50].map(|reported| gauge.correct(reported)),
            [70, 70, 90, 50]
        );
        gauge.note_write(20);
        gauge.note_sync(clock::now());
        assert_eq!(gauge.correct(45), 45);
    }
}
