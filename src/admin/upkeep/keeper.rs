//! A mounted pool's background threads: one commits, one repairs and reclaims, one takes snapshots, and one watches
//! the shards. Each is a `Duty` that sleeps until it is rung or due, and an idle pool touches no disk.

use std::collections::HashSet;
use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::watcher::Watcher;
use crate::admin::job::Progress;
use crate::admin::pool::Pool;
use crate::backend::workers::Bell;
use crate::block::Thoroughness;
use crate::block::table::Entry;
use crate::block::upkeep::plan::{Group, Policy};
use crate::clock;
use crate::error::{Context, Error, Result};
use crate::flow::Flow;
use crate::fs::lull::{COMMIT_DELAY, QUIET_TIME};
use crate::ids::SegmentNo;

/// How often a commit is tried while the pool is suspended. That takes no request until the shards are back.
const COMMIT_RETRY: Duration = Duration::from_secs(1);
const SCHEDULE_RETRY: Duration = Duration::from_secs(60);
/// How long a command on an unmounted pool spends on background work.
const BRIEF_UPKEEP: Duration = Duration::from_millis(500);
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
    /// The segment from which remote shards go on merging their small objects.
    merge_from: Option<SegmentNo>,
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

    /// Only the commits, for a long command on a pool that is not mounted.
    pub fn start_committing(pool: &Arc<Pool>) -> Result<Self> {
        Ok(Self {
            pool: pool.clone(),
            threads: vec![spawn("commit", pool, Committer::default())?],
        })
    }

    pub fn stop(self) {
        self.pool.stopping.store(true, SeqCst);
        let pool = &self.pool;
        for bell in [
            pool.fs.commit_bell(),
            &pool.schedule_bell,
            pool.set.work_bell(),
            pool.set.health_bell(),
        ] {
            bell.ring();
        }
        for thread in self.threads {
            // The panic has been printed, and the pool must be closed all the same.
            if thread.join().is_err() {
                log::debug!("a background thread had panicked");
            }
        }
        self.pool.blocks.heal_suspects();
    }
}

/// Logs a failure of background work, unless the job was told to stop, or the status already tells of the cause.
pub(super) fn complain(doing: &str, outcome: Result<()>) {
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
        let fs = &pool.fs;
        let set = &pool.set;
        let has_work = fs.is_untidy() || set.is_suspended();
        if !has_work || set.check_writable().is_err() {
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
        if now >= due || is_early || fs.is_commit_urgent() || set.is_suspended() {
            self.due = None;
            let outcome = pool.tidy();
            if outcome.is_ok() {
                set.work_bell().ring();
            }
            Some(self.rest_after(outcome))
        } else if fs.is_holding_much() {
            Some(self.rest_after(fs.commit(Thoroughness::Quick)))
        } else {
            // Only the first change rings the bell, so later ones are looked for.
            Some(due.min(quiet_at.unwrap_or(now + QUIET_TIME)) - now)
        }
    }
}

impl Committer {
    /// How long to sleep after a commit. Of a run of failures, only the first is logged.
    fn rest_after(&mut self, outcome: Result<()>) -> Duration {
        let was_failing = self.is_failing;
        self.is_failing = outcome.is_err();
        if !was_failing {
            complain("commit", outcome);
        }
        if self.is_failing { COMMIT_RETRY } else { Duration::ZERO }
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
        let placement_revision = Some(set.placement_revision());
        if self.placement_revision != placement_revision {
            self.placement_revision = placement_revision;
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
        let deadline = Instant::now() + BRIEF_UPKEEP;
        self.tend_while(|| Instant::now() < deadline)
    }

    /// Gives back the space of what has been deleted, as a mount would, for as long as `is_in_time`.
    pub fn tend_while(&self, is_in_time: impl Fn() -> bool) -> Result<()> {
        self.blocks.heal_suspects();
        self.fs.reap_while(&is_in_time)?;
        self.fs.keep_room()?;
        let pace = |_| if is_in_time() { Ok(()) } else { Err(Error::Interrupted) };
        match self.blocks.compact(&self.background_plan(), &pace, &self.fs) {
            // The next command or mount goes on with what there was no time for.
            Ok(_) | Err(Error::Interrupted) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// What background compaction would do now, or nothing if that is too little to wake the disks for.
    fn background_plan(&self) -> Vec<Group> {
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
        let until_a_command_waits = |_: &Progress| Flow::go_on_if(pool.waiting_commands.load(SeqCst) == 0);
        pool.run_job(&until_a_command_waits, None, |job| pool.resume(job))?;
        pool.blocks.sweep_if_due(&pool.fs)
    }

    fn reclaim(&mut self, pool: &Pool) -> Result<()> {
        let is_idle = || !pool.fs.is_untidy() && !pool.is_stopping();
        pool.fs.reap_while(|| !pool.is_stopping())?;
        pool.fs.keep_room()?;
        if is_idle() {
            pool.blocks.seal_if_wasteful();
            pool.fs.commit(Thoroughness::Quick)?;
        }
        self.compact(pool)?;
        let from = self.merge_from.unwrap_or_else(|| {
            let closed = pool.blocks.closed_segments();
            closed.last().map_or(SegmentNo(0), |newest| newest.segment.number)
        });
        self.merge_from = Some(pool.blocks.merge_objects(from, is_idle));
        Ok(())
    }

    /// Compacts what is worthwhile, and remembers the segments that stayed.
    fn compact(&mut self, pool: &Pool) -> Result<()> {
        let is_stubborn = |entry: &Arc<Entry>| self.stubborn.contains(&entry.segment.number);
        let mut plan = pool.background_plan();
        plan.retain(|group| group.live_bytes == 0 || !group.entries.iter().any(is_stubborn));
        pool.run_job(&|_| Flow::GoOn, None, |job| {
            job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
            pool.blocks.compact(&plan, &|bytes| job.step(bytes), &pool.fs)
        })?;
        for entry in plan.iter().flat_map(|group| &group.entries) {
            if pool.blocks.is_current(entry) {
                self.stubborn.insert(entry.segment.number);
            }
        }
        Ok(())
    }
}

fn take_scheduled_snapshots(pool: &Pool, now: jiff::Timestamp) -> Result<()> {
    pool.set.check_confirmable()?;
    pool.fs.run_schedule(now)?;
    Ok(())
}

impl Duty for Scheduler {
    fn bell<'a>(&self, pool: &'a Pool) -> &'a Bell {
        &pool.schedule_bell
    }

    fn round(&mut self, pool: &Pool) -> Option<Duration> {
        let now = jiff::Timestamp::now();
        if !pool.fs.has_schedules() || pool.set.check_writable().is_err() {
            return None;
        }
        let outcome = take_scheduled_snapshots(pool, now);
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
