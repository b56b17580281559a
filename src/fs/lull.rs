//! Decides when writers have fallen quiet, so that their last changes need not wait for the periodic commit.
//! Such early commits are rationed: a steady trickle uses its ration up, and then causes no more.

use std::time::{Duration, Instant};

/// A pause this long counts as quiet.
pub const QUIET_TIME: Duration = Duration::from_millis(300);
/// How long a change waits for its commit at most. With the commit's own time this stays under five seconds.
pub const COMMIT_DELAY: Duration = Duration::from_secs(4);
/// The early commits that writers get after a long pause.
const RATION: u8 = 2;

#[derive(Default)]
pub(super) struct Lull {
    latest_run: Option<Run>,
    early_commits_left: u8,
}

/// When the first and the last of a run of changes without a pause were made.
#[derive(Clone, Copy)]
struct Run {
    first: Instant,
    last: Instant,
}

impl Lull {
    pub fn note_change(&mut self, now: Instant) {
        let Run { mut first, last } = self.latest_run.unwrap_or(Run { first: now, last: now });
        let pause = now.saturating_duration_since(last);
        if self.latest_run.is_none() || pause >= COMMIT_DELAY {
            self.early_commits_left = RATION;
        }
        if pause >= QUIET_TIME {
            first = now;
        }
        // A run that has outlasted a periodic commit is no trickle.
        if now.saturating_duration_since(first) >= COMMIT_DELAY {
            self.early_commits_left = self.early_commits_left.max(1);
        }
        self.latest_run = Some(Run { first, last: now });
    }

    /// When an early commit is due, unless there is another change first.
    pub fn due(&self) -> Option<Instant> {
        if self.early_commits_left == 0 {
            return None;
        }
        Some(self.latest_run?.last + QUIET_TIME)
    }

    pub fn note_early_commit(&mut self) {
        self.early_commits_left = self.early_commits_left.saturating_sub(1);
    }
}
