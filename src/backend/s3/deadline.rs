//! How long an operation waits for its store: for a length of silence, in time for which this process ran.
//! Progress puts the deadline off, here and for the queue that runs the operation. A release calls off every change.

use std::cell::Cell;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use super::fault::Fault;
use crate::backend::workers::note_progress;
use crate::backend::workers::run_time::{self, Running, TICK};

/// What all the operations on a shard know of its store.
#[derive(Default)]
pub struct Contact {
    is_claimed: AtomicBool,
    /// The store has answered since a request was last given up on.
    is_answering: AtomicBool,
    /// How often any operation has made progress.
    steps: AtomicU64,
    releases: AtomicU64,
}

impl Contact {
    pub fn note_claim(&self) {
        self.is_claimed.store(true, SeqCst);
    }

    /// Calls off the changes that are under way.
    pub fn note_release(&self) {
        self.is_claimed.store(false, SeqCst);
        self.releases.fetch_add(1, SeqCst);
    }

    pub fn note_answer(&self) {
        self.is_answering.store(true, SeqCst);
    }

    pub fn note_outage(&self) {
        self.is_answering.store(false, SeqCst);
    }

    pub fn is_answering(&self) -> bool {
        self.is_answering.load(SeqCst)
    }

    /// Whether the pool counts on this shard. One that is being opened or probed is not waited for.
    pub fn is_in_service(&self) -> bool {
        self.is_claimed.load(SeqCst) && self.is_answering()
    }
}

/// The deadline that the requests of one operation share.
pub struct Deadline {
    pub contact: Arc<Contact>,
    pub timeout: Duration,
    progress_at: Cell<Duration>,
    /// For a change, the count of releases when it began.
    releases: Option<u64>,
    _running: Running,
}

impl Deadline {
    /// For an operation that goes on if the shard is released.
    pub fn new(contact: &Arc<Contact>, timeout: Duration) -> Self {
        let _running = Running::start();
        Self {
            contact: contact.clone(),
            timeout,
            progress_at: Cell::new(run_time::now()),
            releases: None,
            _running,
        }
    }

    /// For an operation that ends if the shard is released.
    pub fn for_change(contact: &Arc<Contact>, timeout: Duration) -> Self {
        Self {
            releases: Some(contact.releases.load(SeqCst)),
            ..Self::new(contact, timeout)
        }
    }

    /// Starts the timeout anew. Whatever calls this must be bounded by something other than the deadline.
    pub fn note_progress(&self) {
        self.contact.steps.fetch_add(1, SeqCst);
        self.put_off();
    }

    fn put_off(&self) {
        self.progress_at.set(run_time::now());
        note_progress();
    }

    pub fn silence(&self) -> Duration {
        run_time::since(self.progress_at.get())
    }

    pub fn left(&self) -> Duration {
        self.timeout.saturating_sub(self.silence())
    }

    pub fn is_called_off(&self) -> bool {
        self.releases
            .is_some_and(|then| then != self.contact.releases.load(SeqCst))
    }

    /// Takes a lock that is held across requests. Its owner may take long, so the shard's progress counts as this
    /// operation's meanwhile. A change that was called off gets no lock, so it cannot leave bytes for a later claim.
    pub fn lock<'a>(&self, lock: &'a Mutex<()>) -> io::Result<MutexGuard<'a, ()>> {
        let mut steps = self.contact.steps.load(SeqCst);
        loop {
            let guard = lock.try_lock_for(TICK);
            if self.is_called_off() {
                return Err(Fault::CalledOff.into());
            }
            let steps_now = self.contact.steps.load(SeqCst);
            if steps_now != steps {
                steps = steps_now;
                self.put_off();
            }
            if let Some(guard) = guard {
                return Ok(guard);
            }
            if self.left().is_zero() {
                return Err(io::Error::new(
                    ErrorKind::NotConnected,
                    "the store has not answered an earlier request",
                ));
            }
        }
    }
}
