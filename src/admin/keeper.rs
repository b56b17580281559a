//! A mounted pool's background threads: one commits, one repairs and reclaims, one watches the shards.
//! Each is a `Duty` that sleeps until it is rung, so an idle pool uses no CPU and touches no disk.

use std::collections::HashSet;
use std::ffi::OsString;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::job::{Job, Progress};
use super::pool::Pool;
use super::status::{Health, ShardState, Status, word};
use crate::backend::workers::Bell;
use crate::block::Thoroughness;
use crate::block::compact::{Group, Policy};
use crate::clock;
use crate::error::{Context, Error, Result};
use crate::stripe::fetch::Source;
use crate::stripe::ids::SegmentNo;
use crate::text;

/// How long a change waits for its commit. With the commit's own time this stays under five seconds.
const COMMIT_DELAY: Duration = Duration::from_secs(4);
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// How often an idle pool looks for notices that time alone brings about. That touches no disk.
const NOTICE_INTERVAL: Duration = Duration::from_secs(24 * 3600);
/// Background compaction waits until it can win this much, or remove this many segments.
const WORTHWHILE_BYTES: u64 = 1 << 20;
const WORTHWHILE_SEGMENTS: usize = 8;

pub struct Keeper {
    pool: Arc<Pool>,
    threads: Vec<JoinHandle<()>>,
}

/// The work of one background thread.
pub trait Duty {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell;

    /// Does what is due. Returns how long to sleep if the bell does not ring first, or `None` for ever.
    fn round(&mut self, pool: &Pool) -> Option<Duration>;
}

#[derive(Default)]
pub struct Committer {
    due: Option<Instant>,
}

#[derive(Default)]
pub struct Repairer {
    /// Segments that could not be compacted, and are not tried again until a shard comes or goes.
    stubborn: HashSet<SegmentNo>,
    swept_roster: Option<u64>,
    settled_to: Option<SegmentNo>,
}

pub struct Watcher {
    hook: Vec<OsString>,
    probed: Instant,
    /// The state and the details that were last announced.
    known: (Health, Vec<String>),
    notices: Vec<String>,
}

fn spawn(name: &str, pool: &Arc<Pool>, mut duty: impl Duty + Send + 'static) -> Result<JoinHandle<()>> {
    let pool = pool.clone();
    let work = move || {
        while !pool.stopping.load(SeqCst) {
            let rest = duty.round(&pool);
            duty.bell(&pool).wait(rest);
        }
    };
    std::thread::Builder::new().name(name.into()).spawn(work).context("cannot start a thread")
}

impl Keeper {
    pub fn start(pool: &Arc<Pool>, hook: Vec<OsString>) -> Result<Self> {
        let threads = vec![spawn("commit", pool, Committer::default())?, spawn("repair", pool, Repairer::default())?];
        // The watcher may be waiting for a dead shard, so it is never waited for. A closed pool lets it write nothing.
        spawn("watch", pool, Watcher::new(hook))?;
        Ok(Self { pool: pool.clone(), threads })
    }

    pub fn stop(self) {
        self.pool.stopping.store(true, SeqCst);
        [&self.pool.fs.commit_bell, &self.pool.set().work_bell, &self.pool.set().health_bell]
            .iter()
            .for_each(|bell| bell.ring());
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        self.pool.heal_suspects();
    }
}

fn complain(doing: &str, outcome: Result<()>) {
    match outcome {
        Ok(()) | Err(Error::Interrupted | Error::ReadOnly(_)) => {}
        Err(error) => log::warn!("cannot {doing}: {error}"),
    }
}

impl Duty for Committer {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        &pool.fs.commit_bell
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        if !pool.fs.is_untidy() || pool.set().check_writable().is_err() {
            self.due = None;
            return None;
        }
        let now = clock::now();
        let due = *self.due.get_or_insert(now + COMMIT_DELAY);
        if now < due && !pool.fs.commit_is_urgent.load(SeqCst) {
            return Some(due - now);
        }
        self.due = None;
        complain("commit", pool.tidy());
        pool.set().work_bell.ring();
        Some(Duration::ZERO)
    }
}

impl Duty for Repairer {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        &pool.set().work_bell
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let set = pool.set();
        pool.heal_suspects();
        if set.check_writable().is_err() || set.require_quorum().is_err() {
            return None;
        }
        complain("rebuild", self.rebuild(pool));
        complain("reclaim space", self.reclaim(pool));
        complain("update the head", set.publish_amendments());
        pool.waits.lock().rest()
    }
}

impl Pool {
    /// Runs a long job, and shows it in `status` while it lasts.
    pub fn run_job<T>(
        &self,
        listener: super::job::Listener,
        rate: Option<u64>,
        work: impl FnOnce(&Job) -> Result<T>,
    ) -> Result<T> {
        let name = format!("{:?}", std::thread::current().id());
        let watch = |progress: &Progress| {
            self.running.lock().insert(name.clone(), progress.clone());
            !self.stopping.load(SeqCst) && listener(progress)
        };
        let outcome = work(&Job::new(&watch, rate));
        self.running.lock().remove(&name);
        outcome
    }

    /// What background compaction would do now, or nothing if that is too little to wake the disks for.
    pub fn background_plan(&self) -> Vec<Group> {
        let mut plan = self.blocks().plan(Policy::BACKGROUND);
        // A copy made while a shard is away would have to be caught up again.
        plan.retain(|group| group.live_bytes == 0 || self.set().can_place_whole());
        let won_bytes: u64 = plan.iter().map(|group| group.footprint().saturating_sub(group.live_bytes)).sum();
        let segments: usize = plan.iter().map(|group| group.entries.len()).sum();
        if won_bytes >= WORTHWHILE_BYTES || segments >= WORTHWHILE_SEGMENTS { plan } else { Vec::new() }
    }

    /// Has remote shards merge the small objects of the closed segments from `from` on. Returns where to go on.
    pub(super) fn settle_objects(&self, mut from: SegmentNo, go_on: impl Fn() -> bool) -> SegmentNo {
        let blocks = self.blocks();
        let remote = self.set().places().iter().any(|place| place.disk.is_remote());
        while let Some(entry) = blocks.next_closed(from, |_| remote).filter(|_| go_on()) {
            let _maintenance = blocks.maintenance.lock();
            Source::new(self.set(), &entry.segment, None)
                .iter()
                .filter(|_| self.is_current(&entry))
                .for_each(Source::settle);
            from = entry.segment.number.next();
        }
        from
    }
}

impl Repairer {
    fn rebuild(&mut self, pool: &Pool) -> Result<()> {
        let Some(_turn) = pool.reshaping.try_lock() else { return Ok(()) };
        pool.run_job(&|_| pool.reshapers.load(SeqCst) == 0, None, |job| pool.resume(job))?;
        let roster = pool.set().roster();
        if self.swept_roster.replace(roster) != Some(roster) {
            self.stubborn.clear();
            let _maintenance = pool.blocks().maintenance.lock();
            pool.blocks().sweep()?;
        }
        Ok(())
    }

    fn reclaim(&mut self, pool: &Pool) -> Result<()> {
        let (fs, blocks) = (&pool.fs, pool.blocks());
        let idle = || !fs.is_untidy() && !pool.stopping.load(SeqCst);
        fs.reap_while(|| !pool.stopping.load(SeqCst))?;
        if idle() {
            blocks.seal_if_wasteful();
            fs.commit(Thoroughness::Quick)?;
        }
        let mut plan = pool.background_plan();
        plan.retain(|group| {
            group.live_bytes == 0 || group.entries.iter().all(|entry| !self.stubborn.contains(&entry.segment.number))
        });
        pool.run_job(&|_| true, None, |job| {
            job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
            fs.compact(&plan, &|bytes| job.step(bytes))
        })?;
        self.stubborn.extend(
            plan.iter()
                .flat_map(|group| &group.entries)
                .filter(|entry| pool.is_current(entry))
                .map(|entry| entry.segment.number),
        );
        let newest = || blocks.closed_segments().last().map_or(SegmentNo(0), |entry| entry.segment.number);
        self.settled_to = Some(pool.settle_objects(self.settled_to.unwrap_or_else(newest), idle));
        Ok(())
    }
}

impl Watcher {
    pub fn new(hook: Vec<OsString>) -> Self {
        Self { hook, probed: clock::now(), known: (Health::Healthy, Vec::new()), notices: Vec::new() }
    }

    /// Tells the log and the hook of any change in the pool's health, and of each new notice.
    fn announce(&mut self, pool: &Pool) {
        let status = pool.known_status();
        let unwell = status.shards.iter().filter(|shard| !matches!(shard.state, ShardState::Ok | ShardState::Spare));
        let details: Vec<_> =
            unwell.map(|shard| format!("{}: {}", text::show(&shard.location), word(&shard.state))).collect();
        let now = (status.state, details);
        let fresh: Vec<_> = status.notices.iter().filter(|notice| !self.notices.contains(notice)).collect();
        if now != self.known {
            let (state, can_lose) = (word(&status.state), status.can_lose);
            log::warn!("the pool is {state}, and can lose {can_lose} more shards. {}", now.1.join("; "));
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
        &pool.set().health_bell
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let set = pool.set();
        self.announce(pool);
        if set.has_trouble() && clock::since(self.probed) >= PROBE_INTERVAL {
            pool.probe(false);
            complain("call on a spare", set.check_writable().and_then(|()| pool.call_spares()));
            self.probed = clock::now();
        }
        let scheduled = pool.fs.schedule() != Default::default() && set.check_writable().is_ok();
        let moment = jiff::Timestamp::now();
        if scheduled {
            complain("take the scheduled snapshots", pool.fs.run_schedule(moment).map(drop));
        }
        let next_hour = scheduled.then(|| Duration::from_secs(3601 - moment.as_second().rem_euclid(3600) as u64));
        Some(if set.has_trouble() { PROBE_INTERVAL } else { next_hour.unwrap_or(NOTICE_INTERVAL) })
    }
}

/// Starts the hook, with the details in its environment and no shell between.
fn run_hook(pool: &Pool, hook: &[OsString], status: &Status, previous: Health, details: &[String]) {
    let Some((program, arguments)) = hook.split_first() else { return };
    let further: Vec<_> = status.notices.iter().filter(|notice| !status.advice.contains(notice)).cloned().collect();
    let mut command = Command::new(program);
    command.args(arguments).stdin(Stdio::null()).env("SHARDFS_POOL", pool.dir.clone().unwrap_or_default());
    command.env("SHARDFS_STATE", word(&status.state)).env("SHARDFS_PREVIOUS_STATE", word(&previous));
    command
        .env("SHARDFS_CAN_LOSE", status.can_lose.to_string())
        .env("SHARDFS_DETAILS", [details, &status.advice, &further].concat().join("\n"))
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
