//! The pace of a long job: its progress, its rate limit, and the way to stop it between steps.
//! A job stops only in `step` and `check`, so its caller chooses the points at which that is safe.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::clock;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::stripe::ranges::Meter;

const REPORT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Progress {
    pub task: String,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

/// Hears of progress, and returns whether the job should go on.
pub type Listener<'a> = &'a (dyn Fn(&Progress) -> Flow + Sync);

pub struct Job<'a> {
    pub meter: Arc<Meter>,
    listener: Listener<'a>,
    rate_bytes_per_s: Option<u64>,
    stage: Mutex<Stage>,
}

/// The part of a job that is under way.
struct Stage {
    progress: Progress,
    began_at: Instant,
    reported_at: Option<Instant>,
}

impl Stage {
    fn new(progress: Progress) -> Self {
        Self {
            progress,
            began_at: clock::now(),
            reported_at: None,
        }
    }
}

impl<'a> Job<'a> {
    pub fn new(listener: Listener<'a>, rate_bytes_per_s: Option<u64>) -> Self {
        Self {
            meter: Arc::default(),
            listener,
            rate_bytes_per_s: rate_bytes_per_s.filter(|rate| *rate > 0),
            stage: Mutex::new(Stage::new(Progress::default())),
        }
    }

    /// A job that nobody watches or stops.
    pub fn unwatched() -> Self {
        Self::new(&|_| Flow::GoOn, None)
    }

    pub fn begin(&self, task: &str, total_bytes: u64) {
        let progress = Progress {
            task: task.into(),
            done_bytes: 0,
            total_bytes,
        };
        *self.stage.lock() = Stage::new(progress);
    }

    fn report_if_due(&self, stage: &mut Stage) -> Result<()> {
        if stage.reported_at.is_none_or(|at| clock::since(at) >= REPORT_INTERVAL) {
            if (self.listener)(&stage.progress) == Flow::Stop {
                return Err(Error::Interrupted);
            }
            stage.reported_at = Some(clock::now());
        }
        Ok(())
    }

    /// Fails if the job is to stop. It never rests, so the caller may hold a view.
    pub fn check(&self) -> Result<()> {
        self.report_if_due(&mut self.stage.lock())
    }

    /// Notes work done, and waits if that was faster than the rate allows. Fails if the job is to stop.
    pub fn step(&self, bytes: u64) -> Result<()> {
        let mut stage = self.stage.lock();
        let progress = &mut stage.progress;
        progress.done_bytes += bytes;
        progress.total_bytes = progress.total_bytes.max(progress.done_bytes);
        let due = match self.rate_bytes_per_s {
            Some(rate) => Duration::from_secs_f64(progress.done_bytes as f64 / rate as f64),
            None => Duration::ZERO,
        };
        loop {
            self.report_if_due(&mut stage)?;
            let ahead = due.saturating_sub(clock::since(stage.began_at));
            // Even a sleep of no length is where the simulator runs the daemon's other threads.
            clock::sleep(ahead.min(REPORT_INTERVAL));
            if ahead.is_zero() {
                return Ok(());
            }
        }
    }
}
