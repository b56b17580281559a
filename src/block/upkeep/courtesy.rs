//! Lets users go first. Between its steps, a long job waits for as long as users keep one of its disks busy,
//! except in a fixed share of each second, so that it ends however busy they are.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use crate::backend::demand::is_upkeep;
use crate::block::Blocks;
use crate::clock;
use crate::ids::Slot;

const PERIOD: Duration = Duration::from_secs(1);
/// All jobs have the same part of each period, so that together they take no more than one does.
const OWN_TIME: Duration = Duration::from_millis(150);
const LOOK_INTERVAL: Duration = Duration::from_millis(10);

pub(in crate::block) struct Courtesy {
    began_at: Instant,
    /// The users who may be waiting for upkeep itself.
    hurrying: AtomicUsize,
}

/// Keeps upkeep from waiting until it is dropped.
#[must_use]
pub struct Hurry<'a>(&'a Courtesy);

impl Drop for Hurry<'_> {
    fn drop(&mut self) {
        self.0.hurrying.fetch_sub(1, SeqCst);
    }
}

impl Courtesy {
    pub fn new() -> Self {
        Self {
            began_at: clock::now(),
            hurrying: AtomicUsize::new(0),
        }
    }

    fn is_upkeeps_turn(&self) -> bool {
        let within = clock::since(self.began_at).as_millis() % PERIOD.as_millis();
        within >= (PERIOD - OWN_TIME).as_millis() || self.hurrying.load(SeqCst) > 0
    }
}

impl Blocks {
    /// For a change that needs room, and so may have to wait for a compaction that is under way.
    pub fn hurry_upkeep(&self) -> Hurry<'_> {
        self.courtesy.hurrying.fetch_add(1, SeqCst);
        Hurry(&self.courtesy)
    }

    /// On a thread that does upkeep, waits until it may use these shards.
    pub(super) fn give_way(&self, shards: &[Slot]) {
        let is_in_demand = |slot: &Slot| self.set.readable(*slot).is_some_and(|disk| !disk.demand.is_quiet());
        // While a commit is short of shards, users' fsyncs fail until upkeep has mended that.
        let may_wait = || is_upkeep() && self.short_from.lock().is_none();
        while may_wait() && shards.iter().any(is_in_demand) && !self.courtesy.is_upkeeps_turn() {
            clock::sleep(LOOK_INTERVAL);
        }
    }

    pub fn give_way_everywhere(&self) {
        let shards: Vec<Slot> = self
            .set
            .head(|head| head.data_members().map(|member| member.slot).collect());
        self.give_way(&shards);
    }
}
