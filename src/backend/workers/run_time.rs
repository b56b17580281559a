//! A clock of the time for which this process ran, so that a pause of its own is never blamed on a shard.
//! A thread counts short sleeps, and a sleep that took too long counts as short. It rests while nothing is timed.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

pub const TICK: Duration = Duration::from_millis(50);

/// The most that the clock advances at once, and so the most that a pause of any length counts for.
pub const LONGEST_STEP: Duration = Duration::from_millis(100);

static COUNTED_US: AtomicU64 = AtomicU64::new(0);
static USERS: AtomicUsize = AtomicUsize::new(0);

enum Source {
    Ticker(Thread),
    /// No thread could be started. Pauses then count, which is better than never timing out.
    Elapsed(Instant),
}

static SOURCE: LazyLock<Source> = LazyLock::new(|| match thread::Builder::new().name("run-time".into()).spawn(tick) {
    Ok(ticker) => Source::Ticker(ticker.thread().clone()),
    Err(error) => {
        log::debug!("cannot start the run-time thread, so pauses count against shards: {error}");
        Source::Elapsed(Instant::now())
    }
});

fn tick() {
    loop {
        while USERS.load(SeqCst) == 0 {
            thread::park();
        }
        let began = Instant::now();
        thread::sleep(TICK);
        COUNTED_US.fetch_add(began.elapsed().min(LONGEST_STEP).as_micros() as u64, SeqCst);
    }
}

/// Two readings can be compared if a `Running` existed all the time between them.
pub fn now() -> Duration {
    match &*SOURCE {
        Source::Ticker(_) => Duration::from_micros(COUNTED_US.load(SeqCst)),
        Source::Elapsed(epoch) => epoch.elapsed(),
    }
}

pub fn since(earlier: Duration) -> Duration {
    now().saturating_sub(earlier)
}

/// Keeps the clock going until it is dropped.
pub struct Running(());

impl Running {
    pub fn start() -> Self {
        if USERS.fetch_add(1, SeqCst) == 0
            && let Source::Ticker(ticker) = &*SOURCE
        {
            ticker.unpark();
        }
        Self(())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        USERS.fetch_sub(1, SeqCst);
    }
}
