//! The time by which the pool waits, retries and gives up. A test can replace it on its own thread, so
//! that hours pass at once and the daemon's other duties run at repeatable moments.

use std::thread;
use std::time::{Duration, Instant};

pub fn now() -> Instant {
    #[cfg(test)]
    if let Some(now) = simulated::now() {
        return now;
    }
    Instant::now()
}

pub fn since(earlier: Instant) -> Duration {
    now().saturating_duration_since(earlier)
}

/// Lets other threads run, and returns no sooner than after `time`.
pub fn sleep(time: Duration) {
    #[cfg(test)]
    if simulated::now().is_some() {
        simulated::sleep(time);
        return;
    }
    thread::sleep(time);
}

#[cfg(test)]
pub mod simulated {
    use std::cell::{Cell, RefCell};
    use std::rc::Rc;
    use std::time::{Duration, Instant};

    thread_local! {
        static NOW: Cell<Option<Instant>> = const { Cell::new(None) };
        static OTHERS: RefCell<Option<Rc<dyn Fn()>>> = const { RefCell::new(None) };
    }

    /// From here on this thread's time passes only by `advance` and by sleeping.
    pub fn start() {
        if NOW.get().is_none() {
            NOW.set(Some(Instant::now()));
        }
    }

    /// The same for a new thread, which goes on from the time of the one that has started it.
    pub fn start_at(now: Instant) {
        NOW.set(Some(now));
    }

    pub fn advance(time: Duration) {
        if let Some(now) = NOW.get() {
            NOW.set(Some(now + time));
        }
    }

    /// Sets what stands in for the other threads while this one sleeps.
    pub fn set_others(others: Option<Rc<dyn Fn()>>) {
        OTHERS.set(others);
    }

    pub(super) fn now() -> Option<Instant> {
        NOW.get()
    }

    pub(super) fn sleep(time: Duration) {
        advance(time);
        if let Some(others) = OTHERS.with_borrow(Clone::clone) {
            others();
        }
    }
}
