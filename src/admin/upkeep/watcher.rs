//! Watches the shards of a mounted pool: notices those that vanish, takes back those that return, calls on
//! spares, and tells the log and the hook. It never waits for a commit, since a commit may be waiting for it.

use std::ffi::OsString;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use super::keeper::{Duty, complain};
use crate::admin::pool::Pool;
use crate::admin::status::{PoolState, ShardState, Status, word};
use crate::backend::workers::Bell;
use crate::shards::probe::Urge;
use crate::{clock, text};

const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How often an idle pool looks whether its disks are still there. That wakes none of them.
const PRESENCE_INTERVAL: Duration = Duration::from_secs(30);

pub struct Watcher {
    hook: Vec<OsString>,
    probed: Instant,
    counted: Instant,
    /// When the pool was last seen to be suspended.
    suspended: Option<Instant>,
    /// The state and the details that were last announced.
    known: (PoolState, Vec<String>),
    notices: Vec<String>,
}

impl Watcher {
    pub fn new(hook: Vec<OsString>) -> Self {
        let (now, known) = (clock::now(), (PoolState::Healthy, Vec::new()));
        Self {
            hook,
            probed: now,
            counted: now,
            suspended: None,
            known,
            notices: Vec::new(),
        }
    }

    /// Tells the log and the hook of any change in the pool's health, and of each new notice.
    fn announce(&mut self, pool: &Pool) {
        let status = pool.known_status();
        let unwell = status
            .shards
            .iter()
            .filter(|shard| !matches!(shard.state, ShardState::Ok | ShardState::Spare));
        let details: Vec<_> = unwell
            .map(|shard| format!("{}: {}", text::show(&shard.location), word(&shard.state)))
            .collect();
        let now = (status.state, details);
        let fresh: Vec<_> = status
            .notices
            .iter()
            .filter(|notice| !self.notices.contains(notice))
            .collect();
        if now != self.known {
            let (state, can_lose) = (word(&status.state), status.can_lose);
            let state = if status.suspended { "suspended".into() } else { state };
            log::warn!(
                "the pool is {state}, and can lose {can_lose} more shards. {}",
                now.1.join("; ")
            );
        }
        for notice in &fresh {
            log::warn!("{notice}");
        }
        if now != self.known || !fresh.is_empty() {
            run_hook(pool, &self.hook, &status, self.known.0, &now.1);
        }
        self.known = now;
        self.notices = status.notices;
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
        if clock::since(self.counted) >= PRESENCE_INTERVAL {
            set.check_presence();
            self.counted = clock::now();
        }
        if !pool.stopping.load(SeqCst) {
            self.announce(pool);
        }
        if set.is_suspended() {
            self.suspended = Some(clock::now());
        }
        if set.has_trouble() && clock::since(self.probed) >= PROBE_INTERVAL {
            pool.probe(Urge::Routine);
            // After an outage shards come back one by one, and the last is given its time too.
            if !pool.stopping.load(SeqCst)
                && set.check_writable().is_ok()
                && self
                    .suspended
                    .is_none_or(|at| clock::since(at) >= set.transport().timeout)
            {
                complain("call on a spare", pool.call_spares());
            }
            self.probed = clock::now();
        }
        let (last, interval) = if set.has_trouble() {
            (self.probed, PROBE_INTERVAL)
        } else {
            (self.counted, PRESENCE_INTERVAL)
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
        .env("SHARDFS_POOL", pool.dir.clone().unwrap_or_default());
    command
        .env("SHARDFS_STATE", word(&status.state))
        .env("SHARDFS_PREVIOUS_STATE", word(&previous));
    command
        .env("SHARDFS_CAN_LOSE", status.can_lose.to_string())
        .env(
            "SHARDFS_DETAILS",
            [details, &status.advice, &further].concat().join("\n"),
        )
        .env("SHARDFS_NOTICES", status.notices.join("\n"));
    let shown = text::show(program);
    match command.spawn() {
        Err(error) => log::warn!("cannot run the hook {shown}: {error}"),
        Ok(mut child) => drop(std::thread::Builder::new().spawn(move || match child.wait() {
            Ok(status) if !status.success() => log::warn!("the hook {shown} ended with {status}"),
            _ => {}
        })),
    }
}
