//! Threads that run queued jobs, and the signals that threads wait on.
//! With no threads a job runs at once in its caller, which makes a whole pool deterministic.

pub mod errand;
pub mod run_time;

use std::cell::{OnceCell, RefCell};
use std::collections::VecDeque;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::guard::unlock;
use run_time::Running;

type Job = Box<dyn FnOnce() + Send>;

/// A queue and the threads that serve it, which start as they are needed. One thread keeps the jobs in order.
pub struct Workers {
    name: &'static str,
    queue: Arc<Mutex<Queue>>,
    /// One for each thread that there may be.
    pulses: Vec<Arc<Pulse>>,
}

/// What the threads of one `Workers` share.
#[derive(Default)]
struct Queue {
    jobs: VecDeque<Job>,
    idle: Sleepers,
    /// The threads that have been started.
    started: usize,
    is_closed: bool,
}

/// Threads that wait under one lock. The last to have gone to sleep is woken first, since its memory is still
/// in the processor's cache, and the others' is never touched.
#[derive(Default)]
pub struct Sleepers(Vec<Arc<Condvar>>);

impl Sleepers {
    /// Waits until it is woken or `limit` has passed, and says whether it was woken.
    pub fn sleep<T>(guard: &mut MutexGuard<T>, sleepers: fn(&mut T) -> &mut Self, limit: Option<Duration>) -> bool {
        let own = Arc::new(Condvar::new());
        sleepers(guard).0.push(own.clone());
        match limit {
            Some(limit) => {
                own.wait_for(guard, limit);
            }
            None => own.wait(guard),
        }
        let listed = &mut sleepers(guard).0;
        let count = listed.len();
        listed.retain(|other| !Arc::ptr_eq(other, &own));
        listed.len() == count
    }

    /// Says whether there was any to wake.
    pub fn wake_one(&mut self) -> bool {
        let Some(last) = self.0.pop() else { return false };
        last.notify_one();
        true
    }

    pub fn wake_all(&mut self) {
        while self.wake_one() {}
    }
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

/// The next job, unless the queue has closed and is empty.
fn next_job(queue: &Mutex<Queue>) -> Option<Job> {
    let mut queue = queue.lock();
    loop {
        if let Some(job) = queue.jobs.pop_front() {
            return Some(job);
        }
        if queue.is_closed {
            return None;
        }
        Sleepers::sleep(&mut queue, |queue| &mut queue.idle, None);
    }
}

fn serve(queue: &Mutex<Queue>, pulse: Arc<Pulse>) {
    let pulse = OWN_PULSE.with(|own| own.get_or_init(|| pulse).clone());
    while let Some(job) = next_job(queue) {
        let _running = Running::start();
        pulse.beat();
        // A job's waiter sees a panic as a dropped reply; the queue must outlive it.
        if catch_unwind(AssertUnwindSafe(job)).is_err() {
            log::debug!("a job has panicked, and its queue goes on");
        }
        pulse.rest();
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        queue.is_closed = true;
        queue.idle.wake_all();
    }
}

impl Workers {
    pub fn new(name: &'static str, threads: usize) -> Self {
        Self {
            name,
            queue: Arc::default(),
            pulses: (0..threads).map(|_| Arc::default()).collect(),
        }
    }

    /// Starts another thread, if there may be one.
    fn start_thread(&self, queue: &mut Queue) {
        let Some(pulse) = self.pulses.get(queue.started).cloned() else {
            return;
        };
        let shared = self.queue.clone();
        match thread::Builder::new()
            .name(self.name.into())
            .spawn(move || serve(&shared, pulse))
        {
            Ok(_) => queue.started += 1,
            Err(error) => log::warn!("cannot start a {} thread: {error}", self.name),
        }
    }

    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut queue = self.queue.lock();
        if !queue.idle.wake_one() {
            self.start_thread(&mut queue);
        }
        if queue.started > 0 {
            queue.jobs.push_back(Box::new(job));
            return;
        }
        unlock(queue);
        job();
    }

    /// Whether one job has made no progress for longer than `limit`, not counting pauses of this process.
    pub(super) fn is_overdue(&self, limit: Duration) -> bool {
        // The clock's first step may have begun before the job did.
        self.pulses
            .iter()
            .any(|pulse| pulse.silence().saturating_sub(run_time::LONGEST_STEP) > limit)
    }

    /// Drops the jobs that have not begun. Each one's waiter sees its reply dropped.
    pub(super) fn discard(&self) {
        let _dropped_after_unlocking = mem::take(&mut self.queue.lock().jobs);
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
