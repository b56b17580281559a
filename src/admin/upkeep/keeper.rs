//! A mounted pool's background threads: one commits, one repairs and reclaims, one takes snapshots, and one watches
//! the shards. Each is a `Duty` that sleeps until it is rung or due, and an idle pool touches no disk.

use std::collections::HashSet;
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::watcher::Watcher;
use crate::admin::pool::Pool;
use crate::backend::workers::Bell;
use crate::block::Thoroughness;
use crate::block::upkeep::plan::{Group, Policy};
use crate::clock;
use crate::error::{Context, Error, Result};
use crate::fs::lull::{COMMIT_DELAY, QUIET_TIME};
use crate::ids::SegmentNo;

/// How often a commit is tried while the pool is suspended. That takes no request until the shards are back.
const COMMIT_RETRY: Duration = Duration::from_secs(1);
const SCHEDULE_RETRY: Duration = Duration::from_secs(60);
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

    fn is_over(&self, pool: &Pool) -> bool {
        pool.is_stopping()
    }

    /// Does what is due. Returns how long to sleep if the bell does not ring first, or `None` for ever.
    fn round(&mut self, pool: &Pool) -> Option<Duration>;
}

#[derive(Default)]
pub struct Committer {
    due: Option<Instant>,
    is_failing: bool,
}

#[derive(Default)]
pub struct Repairer {
    /// Segments that could not be compacted, and are not tried again until a shard comes or goes.
    stubborn: HashSet<SegmentNo>,
    placement_revision: Option<u64>,
    settled_to: Option<SegmentNo>,
}

struct Scheduler;

fn spawn(name: &str, pool: &Arc<Pool>, mut duty: impl Duty + Send + 'static) -> Result<JoinHandle<()>> {
    let pool = pool.clone();
    let work = move || {
        while !duty.is_over(&pool) {
            let rest = duty.round(&pool);
            duty.bell(&pool).wait(rest);
        }
    };
    std::thread::Builder::new()
        .name(name.into())
        .spawn(work)
        .context("cannot start a thread")
}

impl Keeper {
    pub fn start(pool: &Arc<Pool>, hook: Vec<OsString>) -> Result<Self> {
        let threads = vec![
            spawn("commit", pool, Committer::default())?,
            spawn("repair", pool, Repairer::default())?,
            spawn("schedule", pool, Scheduler)?,
        ];
        // The watcher may be waiting for a dead shard, so it is never waited for. A closed pool lets it write nothing.
        spawn("watch", pool, Watcher::new(hook))?;
        Ok(Self {
            pool: pool.clone(),
            threads,
        })
    }

    pub fn stop(self) {
        self.pool.stopping.store(true, SeqCst);
        let (pool, set) = (&self.pool, &self.pool.set);
        for bell in [
            pool.fs.commit_bell(),
            &pool.schedule_bell,
            set.work_bell(),
            set.health_bell(),
        ] {
            bell.ring();
        }
        self.threads.into_iter().for_each(|thread| drop(thread.join()));
        self.pool.blocks.heal_suspects();
    }
}

pub(in crate::admin) fn complain(doing: &str, outcome: Result<()>) {
    match outcome {
        Ok(()) | Err(Error::Interrupted | Error::ReadOnly(_) | Error::Suspended(_)) => {}
        Err(error) => log::warn!("cannot {doing}: {error}"),
    }
}

impl Duty for Committer {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        pool.fs.commit_bell()
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let (fs, set) = (&pool.fs, &pool.set);
        if !(fs.is_untidy() || set.is_suspended()) || set.check_writable().is_err() {
            self.due = None;
            return None;
        }
        if set.require_writable_quorum().is_err() {
            return Some(COMMIT_RETRY);
        }
        let now = clock::now();
        let due = *self.due.get_or_insert(now + COMMIT_DELAY);
        let quiet_at = fs.quiet_at();
        let is_early = now < due && quiet_at.is_some_and(|at| at <= now);
        if is_early {
            fs.note_early_commit();
        }
        let outcome = if now >= due || is_early || fs.is_commit_urgent() || set.is_suspended() {
            self.due = None;
            pool.tidy().inspect(|()| set.work_bell().ring())
        } else if fs.is_holding_much() {
            fs.commit(Thoroughness::Quick)
        } else {
            // Only the first change rings the bell, so later ones are looked for.
            return Some(due.min(quiet_at.unwrap_or(now + QUIET_TIME)) - now);
        };
        let has_failed = outcome.is_err();
        if !std::mem::replace(&mut self.is_failing, has_failed) {
            complain("commit", outcome);
        }
        Some(if has_failed { COMMIT_RETRY } else { Duration::ZERO })
    }
}

impl Duty for Repairer {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        pool.set.work_bell()
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let set = &pool.set;
        pool.blocks.heal_suspects();
        if set.check_writable().is_err() || set.require_writable_quorum().is_err() {
            return None;
        }
        if self.placement_revision.replace(set.placement_revision()) != Some(set.placement_revision()) {
            self.stubborn.clear();
            pool.fs.resume_reaping();
        }
        // Room comes first, since catching up needs it.
        complain("delete dead files", pool.blocks.sweep_if_due(&pool.fs));
        complain("rebuild", self.rebuild(pool));
        complain("reclaim space", self.reclaim(pool));
        complain("update the head", set.publish_amendments());
        pool.waits.lock().rest()
    }
}

impl Pool {
    /// Does a moment of the background work that a mount would do, for a pool that is only ever used unmounted.
    pub fn tend_briefly(&self) -> Result<()> {
        let deadline = std::time::Instant::now() + std::time::Duration::from_millis(500);
        let in_time = || std::time::Instant::now() < deadline;
        self.blocks.heal_suspects();
        self.fs.reap_while(in_time)?;
        self.fs.keep_room()?;
        match self.blocks.compact(
            &self.background_plan(),
            &|_| {
                if in_time() { Ok(()) } else { Err(Error::Interrupted) }
            },
            &self.fs,
        ) {
            Err(Error::Interrupted) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    /// What background compaction would do now, or nothing if that is too little to wake the disks for.
    pub fn background_plan(&self) -> Vec<Group> {
        let mut plan = self.blocks.plan(Policy::BACKGROUND);
        // A copy made while a shard is away would have to be caught up again.
        plan.retain(|group| group.live_bytes == 0 || self.set.can_place_whole());
        let won_bytes: u64 = plan
            .iter()
            .map(|group| group.footprint().saturating_sub(group.live_bytes))
            .sum();
        let segments: usize = plan.iter().map(|group| group.entries.len()).sum();
        let has_hollowed = self.set.head(|head| !head.annex.hollowed.is_empty());
        if has_hollowed || won_bytes >= WORTHWHILE_BYTES || segments >= WORTHWHILE_SEGMENTS {
            plan
        } else {
            Vec::new()
        }
    }
}

impl Repairer {
    fn rebuild(&mut self, pool: &Pool) -> Result<()> {
        let Some(_turn) = pool.reshaping.try_lock() else {
            return Ok(());
        };
        pool.run_job(&|_| pool.waiting_commands.load(SeqCst) == 0, None, |job| {
            pool.resume(job)
        })?;
        pool.blocks.sweep_if_due(&pool.fs)
    }

    fn reclaim(&mut self, pool: &Pool) -> Result<()> {
        let (fs, blocks) = (&pool.fs, &pool.blocks);
        let idle = || !fs.is_untidy() && !pool.is_stopping();
        fs.reap_while(|| !pool.is_stopping())?;
        fs.keep_room()?;
        if idle() {
            blocks.seal_if_wasteful();
            fs.commit(Thoroughness::Quick)?;
        }
        let mut plan = pool.background_plan();
        plan.retain(|group| {
            group.live_bytes == 0
                || group
                    .entries
                    .iter()
                    .all(|entry| !self.stubborn.contains(&entry.segment.number))
        });
        pool.run_job(&|_| true, None, |job| {
            job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
            blocks.compact(&plan, &|bytes| job.step(bytes), fs)
        })?;
        self.stubborn.extend(
            plan.iter()
                .flat_map(|group| &group.entries)
                .filter(|entry| blocks.is_current(entry))
                .map(|entry| entry.segment.number),
        );
        let newest = || {
            blocks
                .closed_segments()
                .last()
                .map_or(SegmentNo(0), |entry| entry.segment.number)
        };
        self.settled_to = Some(blocks.merge_objects(self.settled_to.unwrap_or_else(newest), idle));
        Ok(())
    }
}

impl Duty for Scheduler {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        &pool.schedule_bell
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let (set, now) = (&pool.set, jiff::Timestamp::now());
        if pool.fs.schedule() == Default::default() || set.check_writable().is_err() {
            return None;
        }
        let outcome = set
            .check_confirmable()
            .and_then(|()| pool.fs.run_schedule(now).map(drop));
        let next_hour = Duration::from_secs(3601 - now.as_second().rem_euclid(3600) as u64);
        let rest = if outcome.is_ok() {
            next_hour
        } else {
            next_hour.min(SCHEDULE_RETRY)
        };
        complain("take the scheduled snapshots", outcome);
        Some(rest)
    }
}
