//! The pace of a long job: its progress, its rate limit, and the way to stop it between steps.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock;
use crate::error::{Error, Result};
use crate::stripe::fetch::Meter;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub task: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Hears of progress, and returns whether the job should go on.
pub type Listener<'a> = &'a (dyn Fn(&Progress) -> bool + Sync);

pub struct Job<'a> {
    pub meter: Arc<Meter>,
    listener: Listener<'a>,
    rate_bytes_per_s: Option<u64>,
    state: Mutex<(Progress, Instant, Option<Instant>)>,
}

impl<'a> Job<'a> {
    pub fn new(listener: Listener<'a>, rate_bytes_per_s: Option<u64>) -> Self {
        let state = Mutex::new((Progress::default(), clock::now(), None));
        Self {
            meter: Arc::default(),
            listener,
            rate_bytes_per_s: rate_bytes_per_s.filter(|rate| *rate > 0),
            state,
        }
    }

    /// A job that nobody watches or stops.
    pub fn unwatched() -> Self {
        Self::new(&|_| true, None)
    }

    pub fn begin(&self, task: &str, total_bytes: u64) {
        *self.state.lock() = (
            Progress {
                task: task.into(),
                done_bytes: 0,
                total_bytes,
            },
            clock::now(),
            None,
        );
    }

    /// Notes work done, and waits if that was faster than the rate allows. Fails if the job is to stop.
    pub fn step(&self, bytes: u64) -> Result<()> {
        let mut state = self.state.lock();
        let (progress, began, reported) = &mut *state;
        progress.done_bytes += bytes;
        progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
        let due = Duration::from_secs_f64(
            self.rate_bytes_per_s
                .map_or(0.0, |rate| progress.done_bytes as f64 / rate as f64),
        );
        loop {
            if reported.is_none_or(|at| clock::since(at) >= REPORT_INTERVAL) {
                if !(self.listener)(progress) {
                    return Err(Error::Interrupted);
                }
                *reported = Some(clock::now());
            }
            let ahead = due.saturating_sub(clock::since(*began));
            // Even a sleep of no length is where the simulator runs the daemon's other threads.
            clock::sleep(ahead.min(REPORT_INTERVAL));
            if ahead.is_zero() {
                return Ok(());
            }
        }
    }
}
