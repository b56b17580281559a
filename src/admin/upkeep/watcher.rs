//! Watches the shards of a mounted pool: notices those that vanish, takes back those that return, calls on
//! spares, and tells the log and the hook. It never waits for a commit, since a commit may be waiting for it.

use std::ffi::OsString;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use super::keeper::{Duty, complain};
use crate::admin::pool::Pool;
use crate::admin::status::{PoolState, ShardState, Status, word};
use crate::backend::workers::Bell;
use crate::clock;
use crate::error::Dismiss;
use crate::shards::probe::Urge;
use crate::text;

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How often an idle pool looks whether its disks are still there. That wakes none of them.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Watcher {
    hook: Vec<OsString>,
    probed_at: Instant,
    presence_checked_at: Instant,
    /// When the pool was last seen to be suspended.
    suspended_at: Option<Instant>,
    /// What was last announced.
    condition: Condition,
    notices: Vec<String>,
}

/// What the log and the hook hear of whenever it changes.
#[derive(PartialEq)]
struct Condition {
    state: PoolState,
    /// A line for each shard that is not well.
    details: Vec<String>,
}

impl Condition {
    fn of(status: &Status) -> Self {
        let details = status
            .shards
            .iter()
            .filter(|shard| !matches!(shard.state, ShardState::Ok | ShardState::Spare))
            .map(|shard| format!("{}: {}", text::show(&shard.location), word(&shard.state)))
            .collect();
        Self {
            state: status.state,
            details,
        }
    }
}

impl Watcher {
    pub fn new(hook: Vec<OsString>) -> Self {
        let now = clock::now();
        Self {
            hook,
            probed_at: now,
            presence_checked_at: now,
            suspended_at: None,
            condition: Condition {
                state: PoolState::Healthy,
                details: Vec::new(),
            },
            notices: Vec::new(),
        }
    }

    /// Tells the log and the hook of any change in the pool's health, and of each new notice.
    fn announce(&mut self, pool: &Pool) {
        let status = pool.known_status();
        let condition = Condition::of(&status);
        let has_changed = condition != self.condition;
        let fresh: Vec<_> = status
            .notices
            .iter()
            .filter(|notice| !self.notices.contains(notice))
            .collect();
        if has_changed {
            let state = if status.suspended {
                "suspended".into()
            } else {
                word(&status.state)
            };
            log::warn!(
                "the pool is {state}, and can lose {}. {}",
                text::count(status.can_lose, "more shard"),
                condition.details.join("; ")
            );
        }
        for notice in &fresh {
            log::warn!("{notice}");
        }
        if has_changed || !fresh.is_empty() {
            run_hook(pool, &self.hook, &status, self.condition.state, &condition.details);
        }
        self.condition = condition;
        self.notices = status.notices;
    }

    fn may_call_spares(&self, pool: &Pool) -> bool {
        // After an outage shards come back one by one, and the last is given its time too.
        let is_long_ago = |at| clock::since(at) >= pool.set.transport().timeout;
        !pool.is_stopping() && pool.set.check_writable().is_ok() && self.suspended_at.is_none_or(is_long_ago)
    }
}

impl Duty for Watcher {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        pool.set.health_bell()
    }

    /// A request may be waiting for shards until the very end.
    fn is_over(&self, pool: &Pool) -> bool {
        pool.set.is_closed()
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let set = &pool.set;
        if clock::since(self.presence_checked_at) >= PRESENCE_INTERVAL {
            set.check_presence();
            self.presence_checked_at = clock::now();
        }
        if !pool.is_stopping() {
            self.announce(pool);
        }
        if set.is_suspended() {
            self.suspended_at = Some(clock::now());
        }
        if set.has_trouble() && clock::since(self.probed_at) >= PROBE_INTERVAL {
            pool.probe(Urge::Routine);
            if self.may_call_spares(pool) {
                complain("call on a spare", pool.call_spares());
            }
            self.probed_at = clock::now();
        }
        let (last, interval) = if set.has_trouble() {
            (self.probed_at, PROBE_INTERVAL)
        } else {
            (self.presence_checked_at, PRESENCE_INTERVAL)
        };
        Some(interval.saturating_sub(clock::since(last)))
    }
}

/// Starts the hook, with the details in its environment and no shell between.
fn run_hook(pool: &Pool, hook: &[OsString], status: &Status, previous: PoolState, details: &[String]) {
    let Some((program, arguments)) = hook.split_first() else {
        return;
    };
    let further: Vec<_> = status
        .notices
        .iter()
        .filter(|notice| !status.advice.contains(notice))
        .cloned()
        .collect();
    let mut command = Command::new(program);
    command
        .args(arguments)
        .stdin(Stdio::null())
        .env("SHARDFS_POOL", pool.dir.clone().unwrap_or_default())
        .env("SHARDFS_STATE", word(&status.state))
        .env("SHARDFS_PREVIOUS_STATE", word(&previous))
        .env("SHARDFS_CAN_LOSE", status.can_lose.to_string())
        .env(
            "SHARDFS_DETAILS",
            [details, &status.advice, &further].concat().join("\n"),
        )
        .env("SHARDFS_NOTICES", status.notices.join("\n"));
    let shown = text::show(program);
    match command.spawn() {
        Ok(child) => await_hook_in_background(child, shown),
        Err(error) => log::warn!("cannot run the hook {shown}: {error}"),
    }
}

/// Logs a hook's failure, without holding the watcher up for it.
fn await_hook_in_background(mut child: Child, shown: String) {
    let wait = move || {
        if let Some(status) = child
            .wait()
            .ok_because("the hook has run, and only its exit status is unknown")
            && !status.success()
        {
            log::warn!("the hook {shown} ended with {status}");
        }
    };
    std::thread::Builder::new()
        .spawn(wait)
        .ignore_because("the hook runs all the same, and is reaped when the daemon ends");
}
