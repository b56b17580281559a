//! Threads that run queued jobs, and the signals that threads wait on.
//! With no threads a job runs at once in its caller, which makes a whole pool deterministic.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

type Job = Box<dyn FnOnce() + Send>;

/// A queue and the threads that serve it. One thread keeps the jobs in order.
pub struct Workers {
    queue: Option<(Sender<Job>, Receiver<Job>)>,
    epoch: Instant,
    /// Per thread: one more than the millisecond at which its job began, or 0 when idle.
    busy_since_ms: Vec<Arc<AtomicU64>>,
}

impl Workers {
    pub fn new(name: &str, threads: usize) -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
        let epoch = Instant::now();
        let start = |_| {
            let since = Arc::new(AtomicU64::new(0));
            let (jobs, clock) = (receiver.clone(), since.clone());
            let serve = move || {
                for job in jobs {
                    clock.store(epoch.elapsed().as_millis() as u64 + 1, Relaxed);
                    // A job's waiter sees a panic as a dropped reply; the queue must outlive it.
                    let _ = std::panic::catch_unwind(std::panic::AssertUnwindSafe(job));
                    clock.store(0, Relaxed);
                }
            };
            std::thread::Builder::new().name(name.into()).spawn(serve).ok().map(|_| since)
        };
        let busy_since_ms: Vec<_> = (0..threads).filter_map(start).collect();
        Self { queue: (!busy_since_ms.is_empty()).then_some((sender, receiver)), epoch, busy_since_ms }
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        match &self.queue {
            Some((sender, _)) => drop(sender.send(Box::new(job))),
            None => job(),
        }
    }

    /// Whether one job has been running for longer than `limit`.
    pub fn overdue(&self, limit: Duration) -> bool {
        self.busy_since_ms.iter().map(|since| since.load(Relaxed)).any(|since_ms| {
            since_ms != 0 && self.epoch.elapsed().saturating_sub(Duration::from_millis(since_ms)) > limit
        })
    }

    /// Drops the jobs that have not begun.
    pub fn discard(&self) {
        if let Some((_, receiver)) = &self.queue {
            receiver.try_iter().for_each(drop);
        }
    }
}

/// Wakes a background thread. A ring is remembered until it is heard.
#[derive(Default)]
pub struct Bell {
    rung: Mutex<bool>,
    heard: Condvar,
}

impl Bell {
    pub fn ring(&self) {
        *self.rung.lock() = true;
        self.heard.notify_all();
    }

    /// Whether it has rung since it was last heard.
    #[cfg(test)]
    pub fn hear(&self) -> bool {
        std::mem::take(&mut self.rung.lock())
    }

    /// Waits for a ring, for at most `limit` if there is one.
    pub fn wait(&self, limit: Option<Duration>) {
        let mut rung = self.rung.lock();
        match limit {
            Some(limit) => drop(self.heard.wait_while_for(&mut rung, |rung| !*rung, limit)),
            None => self.heard.wait_while(&mut rung, |rung| !*rung),
        }
        *rung = false;
    }
}

thread_local! {
    static ON_STALL: RefCell<Option<Box<dyn Fn()>>> = const { RefCell::new(None) };
}

/// Has `hook` called whenever this thread is about to wait for a shard.
pub fn on_stall(hook: impl Fn() + 'static) {
    ON_STALL.set(Some(Box::new(hook)));
}

/// Announces that this thread is about to wait, so that another can take over its duties.
pub fn stall() {
    ON_STALL.with_borrow(|hook| hook.iter().for_each(|hook| hook()));
}
