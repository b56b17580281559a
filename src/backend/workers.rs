//! Threads that run queued jobs, and the signals that threads wait on.
//! With no threads a job runs at once in its caller, which makes a whole pool deterministic.

pub mod errand;
pub mod run_time;

use std::cell::{OnceCell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender};
use parking_lot::{Condvar, Mutex};

use crate::error::Dismiss;
use run_time::Running;

type Job = Box<dyn FnOnce() + Send>;

/// A queue and the threads that serve it. One thread keeps the jobs in order.
pub struct Workers {
    /// `None` if there are no threads.
    queue: Option<Queue>,
    /// One for each thread.
    pulses: Vec<Arc<Pulse>>,
}

struct Queue {
    sender: Sender<Job>,
    /// Kept to discard the jobs that wait.
    receiver: Receiver<Job>,
}

/// One more than the millisecond of run time at which a thread's job began or last made progress, or 0 when idle.
#[derive(Default)]
struct Pulse(AtomicU64);

impl Pulse {
    fn beat(&self) {
        self.0.store(run_time::now().as_millis() as u64 + 1, Relaxed);
    }

    fn rest(&self) {
        self.0.store(0, Relaxed);
    }

    fn silence(&self) -> Duration {
        match self.0.load(Relaxed) {
            0 => Duration::ZERO,
            beat_ms => run_time::since(Duration::from_millis(beat_ms)),
        }
    }
}

thread_local! {
    static OWN_PULSE: OnceCell<Arc<Pulse>> = const { OnceCell::new() };
}

/// Notes that the job on this thread has got somewhere, so that its silence starts anew. A job must not do so
/// without end. On a thread that is no worker it does nothing.
pub fn note_progress() {
    OWN_PULSE.with(|pulse| {
        if let Some(pulse) = pulse.get() {
            pulse.beat();
        }
    });
}

fn serve(jobs: Receiver<Job>, pulse: Arc<Pulse>) {
    let pulse = OWN_PULSE.with(|own| own.get_or_init(|| pulse).clone());
    for job in jobs {
        let _running = Running::start();
        pulse.beat();
        // A job's waiter sees a panic as a dropped reply; the queue must outlive it.
        if catch_unwind(AssertUnwindSafe(job)).is_err() {
            log::debug!("a job has panicked, and its queue goes on");
        }
        pulse.rest();
    }
}

impl Workers {
    pub fn new(name: &str, threads: usize) -> Self {
        let (sender, receiver) = crossbeam_channel::unbounded::<Job>();
        let mut pulses = Vec::new();
        for _ in 0..threads {
            let pulse = Arc::new(Pulse::default());
            let jobs = receiver.clone();
            let own = pulse.clone();
            match thread::Builder::new().name(name.into()).spawn(move || serve(jobs, own)) {
                Ok(_) => pulses.push(pulse),
                Err(error) => log::warn!("cannot start a {name} thread: {error}"),
            }
        }
        Self {
            queue: (!pulses.is_empty()).then_some(Queue { sender, receiver }),
            pulses,
        }
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        match &self.queue {
            Some(queue) => queue
                .sender
                .send(Box::new(job))
                .ignore_because("the queue keeps a receiver, so it never closes"),
            None => job(),
        }
    }

    /// Whether one job has made no progress for longer than `limit`, not counting pauses of this process.
    pub(super) fn is_overdue(&self, limit: Duration) -> bool {
        // The clock's first step may have begun before the job did.
        self.pulses
            .iter()
            .any(|pulse| pulse.silence().saturating_sub(run_time::LONGEST_STEP) > limit)
    }

    /// Drops the jobs that have not begun.
    pub(super) fn discard(&self) {
        if let Some(queue) = &self.queue {
            // Each job's waiter sees its reply dropped.
            for _job in queue.receiver.try_iter() {}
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
            Some(limit) => {
                self.heard.wait_while_for(&mut rung, |rung| !*rung, limit);
            }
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
    ON_STALL.with_borrow(|hook| {
        if let Some(hook) = hook {
            hook();
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_is_overdue_only_while_it_is_silent() {
        let workers = Workers::new("test", 1);
        let limit = Duration::from_millis(200);
        let (order, orders) = crossbeam_channel::bounded::<()>(0);
        let (report, reports) = crossbeam_channel::bounded(0);
        workers.run(move || {
            for () in orders {
                note_progress();
                report.send(()).unwrap();
            }
        });
        let step = || {
            order.send(()).unwrap();
            reports.recv().unwrap();
        };
        let becomes = |overdue| {
            for _ in 0..1000 {
                thread::sleep(Duration::from_millis(10));
                if workers.is_overdue(limit) == overdue {
                    return true;
                }
            }
            false
        };
        step();
        assert!(becomes(true));
        step();
        assert!(!workers.is_overdue(limit));
        assert!(becomes(true));
        drop(order);
        assert!(becomes(false));
    }
}
