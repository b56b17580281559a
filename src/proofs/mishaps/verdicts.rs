//! The verdicts. Nothing is lost: every fsynced byte reads back, also from a copy that lacks as many disks as
//! `status` says may go. It comes back: with no command and no remount, the pool is soon healthy and writable.

use std::time::Duration;

use super::files::{State, read_all};
use super::host::{Host, may_fail};
use crate::admin::open::options::OpenOptions;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::status::{PoolState, ShardState};
use crate::backend::sim::Medium;
use crate::backend::{Claim, LABEL_FILES};
use crate::error::{Error, Result};
use crate::ids::ShardId;
use crate::proofs::rig::{SHARD_TIMEOUT, disk_at};
use crate::shards::head::Member;
use crate::shards::label::Label;
use crate::shards::room::Share;

/// The longest rest that a faulted shard is given, the longest back-off of a repair, and as much again for the work.
const RECOVERY_TIME: Duration = Duration::from_secs(1800);

/// Every way to choose `count` of the disks.
fn choices(disks: &[usize], count: usize) -> Vec<Vec<usize>> {
    if count == 0 {
        return vec![Vec::new()];
    }
    let mut all = Vec::new();
    for (index, first) in disks.iter().enumerate() {
        for rest in choices(&disks[index + 1..], count - 1) {
            all.push([vec![*first], rest].concat());
        }
    }
    all
}

impl Host {
    /// Whether every fsynced byte would outlast a power cut, and the loss of these disks with it.
    pub fn survives_without(&self, lost: &[usize]) -> Result<(), String> {
        let rig = self.rig.borrow();
        let left = |(disk, medium): (usize, &Medium)| {
            if lost.contains(&disk) {
                Medium::default()
            } else {
                medium.durable()
            }
        };
        let mut copy = rig.with_media(rig.rack.media().iter().enumerate().map(left).collect());
        copy.anchor = self.pool().and_then(|pool| pool.anchor_bytes()).or(rig.anchor.clone());
        let pool = copy.try_open(Claim::Read).map_err(|error| error.to_string())?;
        self.judge_state(&pool, &read_all(&pool).map_err(|error| error.to_string())?)
    }

    /// Whether the pool would open if these disks kept their heads, and none of their pieces were good.
    pub fn opens_without_files_of(&self, disks: &[usize]) -> Result<()> {
        let rig = self.rig.borrow();
        let mut media: Vec<_> = rig.rack.media().iter().map(Medium::durable).collect();
        for disk in disks {
            for name in media[*disk].segment_names() {
                media[*disk].tamper(&name, |bytes| bytes.fill(0xAA));
            }
        }
        rig.with_media(media).try_open(Claim::Read)?;
        Ok(())
    }

    /// Fails unless `found` has every fsynced byte. A last commit that has rotted or vanished on one disk, beside
    /// an absent one, looks torn. Then it is enough that there is a notice, and that the bytes can be copied out.
    fn judge_state(&self, pool: &Pool, found: &State) -> Result<(), String> {
        let files = self.files.borrow();
        let rig = self.rig.borrow();
        let Err(why) = files.judge(found) else { return Ok(()) };
        let told = pool
            .known_status()
            .notices
            .iter()
            .any(|notice| notice.contains("passed over"));
        if !told || (self.rotten.borrow().is_empty() && !self.was_restored.get()) {
            return Err(why);
        }
        let copy = rig.with_media(rig.rack.media());
        let options = OpenOptions {
            passed_over: Some(None),
            ..copy.options(Claim::Read)
        };
        let kept = copy.open_with(&options).and_then(|pool| read_all(&pool));
        let kept = kept.map_err(|error| format!("{why}, and the commit that was passed over is not kept: {error}"))?;
        files
            .judge(&kept)
            .map_err(|why| format!("in the commit that was passed over, {why}"))
    }

    /// Holds `status` to its word. Rot that the pool may not have met yet counts among the losses.
    pub fn check_status(&self) {
        let Some(pool) = self.pool() else { return };
        let status = pool.status();
        let rotten = self.rotten.borrow();
        let mut gone = Vec::new();
        let mut present = Vec::new();
        for shard in status.shards.iter().filter(|shard| shard.state != ShardState::Spare) {
            let disk = disk_at(&shard.location);
            if matches!(shard.state, ShardState::Missing | ShardState::Slow) || rotten.contains(&disk) {
                gone.push(disk);
            } else {
                present.push(disk);
            }
        }
        let count = (status.can_lose as usize).saturating_sub(rotten.len());
        if count == 0 && (status.state == PoolState::Failed || (status.can_lose as usize) < rotten.len()) {
            return;
        }
        for lost in choices(&present, count) {
            if let Err(why) = self.survives_without(&[gone.as_slice(), &lost].concat()) {
                panic!(
                    "status says can_lose {}, but not {lost:?} beside {gone:?}: {why}\n{status:#?}",
                    status.can_lose
                );
            }
        }
    }

    /// Mounts with no passing fault in the way, and reads everything.
    pub fn mount_and_read(&self) {
        let pool = self
            .mount()
            .unwrap_or_else(|error| panic!("the pool does not mount: {error}"));
        let found = read_all(&pool).unwrap_or_else(|error| panic!("a file cannot be read: {error}"));
        self.accept(&pool, found);
    }

    /// Judges the state in which a mount has found the pool, and lets the user go on from it.
    pub fn accept(&self, pool: &Pool, found: State) {
        if let Err(why) = self.judge_state(pool, &found) {
            panic!("fsynced bytes are gone: {why}");
        }
        self.files.borrow_mut().resume_from(found);
    }

    /// The shards whose label is still on some disk.
    fn living_shards(&self, pool: &Pool) -> Vec<ShardId> {
        let media = self.rig.borrow().rack.media();
        let labels = media.iter().filter_map(|medium| medium.bytes(LABEL_FILES[0]));
        labels
            .map(|bytes| Label::decode(&bytes, pool.set().keys()).unwrap().shard)
            .collect()
    }

    /// Whether each disk that is alive is in service, and lacks nothing unless it is leaving. A write that was made
    /// degraded may have had too few pieces left when a disk died, and then a shard says that it waits for the dead.
    fn has_all_disks_back(&self, pool: &Pool) -> bool {
        let set = pool.set();
        let notices = pool.known_status().notices;
        let alive = self.living_shards(pool);
        let (living, dead): (Vec<_>, Vec<_>) = set
            .members()
            .into_iter()
            .partition(|(member, _)| alive.contains(&member.id));
        let waits_for_the_dead = |member: &Member| {
            let own = format!(
                "shard {} stays stale for now: some pieces cannot be rebuilt",
                member.location
            );
            let names_none_alive = |rest: &str| living.iter().all(|(other, _)| !rest.contains(&other.location));
            !dead.is_empty()
                && notices
                    .iter()
                    .any(|notice| notice.strip_prefix(&own).is_some_and(names_none_alive))
        };
        let is_current = |member: &Member| member.behind.is_none() || member.is_leaving() || waits_for_the_dead(member);
        !set.is_suspended()
            && living
                .iter()
                .all(|(member, health)| health.trouble.is_none() && is_current(member))
    }

    fn is_harmed(&self) -> bool {
        !self.rotten.borrow().is_empty() || self.rig.borrow().rack.disks().iter().any(|disk| disk.dead)
    }

    #[track_caller]
    fn expect_in_time(&self, pool: &Pool, what: &str, is_done: impl Fn() -> bool) {
        assert!(
            self.wait_until(RECOVERY_TIME, is_done),
            "{what}: {:#?}",
            pool.known_status()
        );
    }

    /// Fails unless the mounted pool mends itself, has all that it had accepted, and takes more.
    pub fn expect_comeback(&self, pool: &Pool) {
        self.expect_in_time(pool, "the disks are not back", || self.has_all_disks_back(pool));
        self.expect_all_that_was_accepted(pool);
        let stored = self.store_another_file(pool);
        if stored == Err(Error::NoSpace) && self.may_stay_full(pool) {
            return;
        }
        stored.unwrap_or_else(|error| panic!("the pool is not writable: {error}\n{:#?}", pool.known_status()));
        if self.is_harmed() {
            // A spare may step in, and nothing else can be asked for.
            self.wait(SHARD_TIMEOUT * 2);
            return;
        }
        self.expect_in_time(pool, "the pool is not healthy", || {
            let status = pool.known_status();
            let is_restriping = pool.set().head(|head| head.jobs.restriping);
            status.state == PoolState::Healthy && !is_restriping && status.shards.iter().all(|shard| !shard.leaving)
        });
    }

    fn expect_all_that_was_accepted(&self, pool: &Pool) {
        let found = read_all(pool).unwrap_or_else(|error| panic!("a file cannot be read: {error}"));
        if self.files.borrow().is_unsure() {
            self.accept(pool, found);
        } else {
            assert!(found == self.files.borrow().now, "a change that was accepted is gone");
        }
    }

    /// The pools on disks of mixed sizes are the ones that get filled up.
    fn is_cramped(&self) -> bool {
        self.rig.borrow().setup.mixed
    }

    /// Stores a small file. A cramped pool may refuse that, but must then delete, and gets a second try.
    fn store_another_file(&self, pool: &Pool) -> Result<String> {
        let mut files = self.files.borrow_mut();
        let stored = files.store(pool, 100);
        if self.is_cramped() && matches!(stored, Ok(_) | Err(Error::NoSpace)) {
            files
                .clear_out(pool, 1)
                .unwrap_or_else(|error| panic!("a full pool does not delete: {error}"));
            return files.store(pool, 100);
        }
        stored
    }

    /// No room comes back from before a commit that is kept, or from a disk that was full when it died.
    fn may_stay_full(&self, pool: &Pool) -> bool {
        let is_kept = pool
            .set()
            .head(|head| head.annex.kept.iter().any(|kept| kept.tip().is_some()));
        let is_dead_and_full = |share: &Share| share.now_bytes.is_none() && share.total_bytes < 1 << 20;
        (self.is_cramped() && is_kept) || pool.set().room().shares.iter().any(is_dead_and_full)
    }

    /// Ends the passing faults, lets the daemon do what it will, and gives both verdicts.
    pub fn judge(&self) {
        self.check_status();
        self.meanwhile.take();
        self.end_passing_faults();
        if !self.is_mounted() {
            may_fail(self.unmount());
            self.mount_and_read();
        }
        self.expect_comeback(&self.pool().unwrap());
        assert!(self.comes_to_rest(), "the daemon spins");
        // A block that was freed by mistake can be read until it is collected.
        may_fail(self.ask(Request::Collect));
        self.check_status();
        self.unmount()
            .unwrap_or_else(|error| panic!("the pool does not close: {error}"));
        self.survives_without(&[])
            .unwrap_or_else(|why| panic!("fsynced bytes are gone: {why}"));
    }
}
