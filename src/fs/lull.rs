//! Decides when writers have fallen quiet, so that their last changes need not wait for the periodic commit.
//! Such early commits are rationed: a steady trickle uses its ration up, and then causes no more.

use std::time::{Duration, Instant};

/// A pause this long counts as quiet.
pub const QUIET_TIME: Duration = Duration::from_millis(300);
/// How long a change waits for its commit at most. With the commit's own time this stays under five seconds.
pub const COMMIT_DELAY: Duration = Duration::from_secs(4);
const RATION: u8 = 2;

#[derive(Default)]
pub(super) struct Lull {
    /// The first and the last change of the latest run without a pause.
    run: Option<(Instant, Instant)>,
    early_commits_left: u8,
}

impl Lull {
    pub fn note_change(&mut self, now: Instant) {
        let (mut first, last) = self.run.unwrap_or((now, now));
        let pause = now.saturating_duration_since(last);
        if self.run.is_none() || pause >= COMMIT_DELAY {
            self.early_commits_left = RATION;
        }
        if pause >= QUIET_TIME {
            first = now;
        }
        // A run that has outlasted a periodic commit is no trickle.
        if now.saturating_duration_since(first) >= COMMIT_DELAY {
            self.early_commits_left = self.early_commits_left.max(1);
        }
        self.run = Some((first, now));
    }

    /// When an early commit is due, unless there is another change first.
    pub fn due(&self) -> Option<Instant> {
        self.run
            .filter(|_| self.early_commits_left > 0)
            .map(|(_, last)| last + QUIET_TIME)
    }

    pub fn note_early_commit(&mut self) {
        self.early_commits_left = self.early_commits_left.saturating_sub(1);
    }
}
