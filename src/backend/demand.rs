//! Tells whether users are keeping a disk busy, so that upkeep can leave it to them.
//! Only the pace of work depends on this, and never its outcome.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::clock;

/// A user who has made no request for this long is not about to make the next of a series.
const QUIET_TIME: Duration = Duration::from_millis(30);

/// Users' requests to one disk.
#[derive(Default)]
pub struct Demand(Mutex<Requests>);

#[derive(Default)]
struct Requests {
    under_way: usize,
    last_ended: Option<Instant>,
}

/// Counts as a user's request until it is dropped.
pub struct InDemand(Arc<Demand>);

thread_local! {
    static IS_UPKEEP: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`, whose requests are not a user's.
pub fn as_upkeep<T>(work: impl FnOnce() -> T) -> T {
    let before = IS_UPKEEP.replace(true);
    let outcome = work();
    IS_UPKEEP.set(before);
    outcome
}

pub fn is_upkeep() -> bool {
    IS_UPKEEP.get()
}

impl Demand {
    /// Notes a request, unless this thread does upkeep.
    pub fn note(self: &Arc<Self>) -> Option<InDemand> {
        if is_upkeep() {
            return None;
        }
        self.0.lock().under_way += 1;
        Some(InDemand(self.clone()))
    }

    pub fn is_quiet(&self) -> bool {
        let requests = self.0.lock();
        requests.under_way == 0 && requests.last_ended.is_none_or(|at| clock::since(at) >= QUIET_TIME)
    }
}

impl Drop for InDemand {
    fn drop(&mut self) {
        let mut requests = self.0.0.lock();
        requests.under_way -= 1;
        requests.last_ended = Some(clock::now());
    }
}
