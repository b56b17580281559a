//! The commands that change a pool's shape: add, remove, replace and restripe. Each refuses what
//! cannot work before it changes anything, and records its aim in the head, so that it resumes.

mod cancel;
mod drain;
mod rebalance;
mod restripe;
mod spares;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::create::{Scaffold, check_apart, exposure};
use super::job::Job;
use super::pool::Pool;
use super::upkeep::waits::Task;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::block::upkeep::plan::Policy;
use crate::error::{Dismiss, Error, Result};
use crate::guard::unlock;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::Consent;
use crate::shards::head::{Member, Role};
use crate::shards::probe::Urge;
use crate::shards::readmit::Welcome;
use crate::shards::roles::Successor;
use crate::shards::state::Health;
use crate::text;

/// What a shard is added as.
#[derive(Clone, Copy)]
pub(super) enum AddAs {
    Active,
    Spare,
}

/// What `shard replace` comes to, given the old shard's role and what is at the new location.
enum Replacement {
    /// The same replacement is already under way.
    Resume,
    /// The old shard is named as the new one, and still has its label.
    InPlace,
    /// The old shard is a spare, which has nothing to move.
    OfSpare,
    BySpare(Slot),
    ByNewShard,
}

/// Fails if a place is known to have less than `needed_bytes` free.
fn check_free_space(location: &Location, disk: &Arc<Disk>, needed_bytes: u64) -> Result<()> {
    let answer = disk.ask(|backend| backend.space()).wait();
    let space = answer.ok_because("a shard that fills up holds the move up, and the old shard stays");
    if let Some(space) = space.flatten()
        && space.free_bytes < needed_bytes
    {
        return Err(Error::Invalid(format!(
            "shard {location} has {} free, and would have to hold {}",
            text::size(space.free_bytes),
            text::size(needed_bytes)
        )));
    }
    Ok(())
}

impl Pool {
    /// Takes over from background work, with the shards' health freshly known.
    pub(super) fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        let turn = self.take_turn_without_quorum()?;
        self.set.require_quorum()?;
        Ok(turn)
    }

    fn take_turn_without_quorum(&self) -> Result<MutexGuard<'_, ()>> {
        self.waiting_commands.fetch_add(1, SeqCst);
        let turn = self.reshaping.lock();
        self.waiting_commands.fetch_sub(1, SeqCst);
        self.set.check_writable()?;
        self.set.refresh_space();
        self.probe(Urge::Prompt);
        self.blocks.look_at_room();
        Ok(turn)
    }

    /// Takes the turn for a command that takes a shard out. With consent, absent shards do not stand in its way.
    fn take_turn_for(&self, leaving: &Location, consent: Option<Consent>) -> Result<MutexGuard<'_, ()>> {
        let turn = self.take_turn_without_quorum()?;
        self.require_member(leaving)?;
        if let Some(consent) = consent {
            self.set.write_off_absentees(consent);
        }
        self.set.require_quorum()?;
        Ok(turn)
    }

    /// Catches shards up, and fails if `slot` is still stale afterwards.
    fn catch_up_now(&self, slot: Slot, job: &Job) -> Result<()> {
        let set = &self.set;
        self.catch_up(job)?;
        let is_stale = |member: &Member| member.behind.is_some() && !member.is_leaving();
        if !set.head(|head| head.member(slot).is_some_and(is_stale)) {
            return Ok(());
        }
        let obstacles = self.waits.lock().obstacles();
        let why = match obstacles.iter().find(|(task, _)| *task == Task::CatchUp(slot)) {
            Some((_, obstacle)) => obstacle.describe(set),
            None => "it is out of service".into(),
        };
        Err(Error::Unanswered(format!(
            "shard {} is in the pool, and stays stale for now: {why}",
            set.name_of(slot)
        )))
    }

    fn require_member(&self, location: &Location) -> Result<Member> {
        match self.set.member_at(location) {
            Some((member, _)) => Ok(member),
            None => Err(Error::Invalid(format!(
                "{location} is not a shard of this pool; `shardfs status` lists them"
            ))),
        }
    }

    pub(super) fn active_count(&self) -> usize {
        self.set
            .head(|head| head.members.iter().filter(|member| member.role == Role::Active).count())
    }

    /// Labels an empty place with at least `needed_bytes` free. It joins as a spare, which counts for no quorum.
    fn enrol(&self, location: &Location, needed_bytes: u64) -> Result<Slot> {
        if let Some(dir) = &self.dir {
            check_apart(location, dir)?;
        }
        let mut scaffold = Scaffold::default();
        scaffold.make_shard_dir(location)?;
        let disk = self.set.vet_place(location)?;
        check_free_space(location, &disk, needed_bytes)?;
        if let Some(warning) = exposure(location, self.set.encryption()) {
            log::warn!("{warning}");
        }
        // pool.toml comes first: a location without a shard does no harm, and a shard without one is lost.
        self.save_locations(Some(location))?;
        match self.set.enrol(&disk, Role::Spare) {
            Ok(slot) => {
                scaffold.keep();
                Ok(slot)
            }
            Err(error) => {
                self.save_locations(None)
                    .ignore_because("a location without a shard does no harm");
                Err(error)
            }
        }
    }

    pub(super) fn add_shard(&self, location: &Location, add_as: AddAs, job: &Job) -> Result<()> {
        let _turn = self.take_turn()?;
        let set = &self.set;
        if set.welcome_back(location, &*self.blocks)? == Welcome::Member {
            self.save_locations(None)?;
            return self.catch_up_now(self.require_member(location)?.slot, job);
        }
        if let Some((member, health)) = set.member_at(location)
            && health.trouble.is_some()
        {
            let shown = text::show(&member.location);
            return Err(Error::Invalid(format!(
                "shard {shown} is a member that is missing. To rebuild it there: shardfs shard replace TARGET {shown} {shown}"
            )));
        }
        let _roles = self.roles.lock();
        let slot = self.enrol(location, 0)?;
        match add_as {
            AddAs::Active => set.activate(slot)?,
            AddAs::Spare => set.publish_afresh()?,
        }
        self.blocks.look_at_room();
        set.revise_placement();
        if let AddAs::Spare = add_as {
            for notice in self.notices_of_spares() {
                log::warn!("{notice}");
            }
        }
        Ok(())
    }

    pub(super) fn remove_shard(&self, location: &Location, consent: Option<Consent>, job: &Job) -> Result<()> {
        let _turn = self.take_turn_for(location, consent)?;
        let roles = self.roles.lock();
        let member = self.require_member(location)?;
        match member.role {
            Role::Spare => return self.finish_leaving(member.slot),
            Role::Active => {
                self.check_removable(&member)?;
                self.set.begin_leaving(member.slot, Successor::TheOthers)?;
            }
            Role::Leaving { .. } => {}
        }
        unlock(roles);
        self.drain_now(member.slot, consent, job)
    }

    fn check_removable(&self, member: &Member) -> Result<()> {
        let shown = text::show(&member.location);
        let geometry = self.set.settings().geometry;
        let left = self.active_count() - 1;
        let width = geometry.width();
        if left < width {
            return Err(Error::Invalid(format!(
                "removing {shown} would leave {}, and {geometry} needs {width}: restripe to fewer first, or use `shard replace`",
                text::count(left, "shard")
            )));
        }
        if self.set.head(|head| head.jobs.restriping) {
            return Err(Error::Invalid(
                "a restripe is unfinished: run `shardfs restripe` to its end first".into(),
            ));
        }
        // Waste goes first, so that it does not count as data that has to fit.
        let plan = self.fs.plan_collection(Policy::BACKGROUND)?;
        self.blocks.compact(&plan, &|_| Ok(()), &self.fs)?;
        self.blocks.look_at_room();
        let mut vacancies = self.set.vacancies();
        for (segment, bytes) in self.columns_on(member.slot) {
            if vacancies.take(&segment, bytes).is_none() {
                return Err(Error::Invalid(format!(
                    "the data on {shown} would not fit on the other shards in service: free some space, or add a shard first"
                )));
            }
        }
        Ok(())
    }

    /// The writable member whose location is, or overlaps, `location`.
    fn writable_member_at(&self, location: &Location) -> Option<Member> {
        let is_there = |health: &Health| health.writable().is_some_and(|disk| disk.location.overlaps(location));
        let (member, _) = self.set.members().into_iter().find(|(_, health)| is_there(health))?;
        Some(member)
    }

    /// Decides how `member`, which is at `old`, is to be replaced. It changes nothing.
    fn choose_replacement(&self, member: &Member, old: &Location, new: &Location) -> Result<Replacement> {
        let at_new = self.writable_member_at(new);
        if let Some(other) = &at_new {
            if member.role
                == (Role::Leaving {
                    successor: Some(other.slot),
                })
            {
                return Ok(Replacement::Resume);
            }
            if other.slot == member.slot {
                if member.is_leaving() {
                    return Err(Error::Invalid(format!(
                        "shard {old} is leaving the pool; name its successor, or an empty place"
                    )));
                }
                return Ok(Replacement::InPlace);
            }
        }
        if member.role == Role::Spare {
            return Ok(Replacement::OfSpare);
        }
        let Some(spare) = at_new.filter(|other| other.role == Role::Spare) else {
            return Ok(Replacement::ByNewShard);
        };
        if !self.set.can_replace(spare.slot, member.slot) {
            let needed = text::size(self.set.needed_to_replace(member.slot));
            return Err(Error::Invalid(format!(
                "the spare {new} is too small: it would have to hold {needed}"
            )));
        }
        Ok(Replacement::BySpare(spare.slot))
    }

    pub(super) fn replace_shard(
        &self,
        old: &Location,
        new: &Location,
        consent: Option<Consent>,
        job: &Job,
    ) -> Result<()> {
        let _turn = self.take_turn_for(old, consent)?;
        let roles = self.roles.lock();
        let set = &self.set;
        let member = self.require_member(old)?;
        match self.choose_replacement(&member, old, new)? {
            Replacement::InPlace => {
                unlock(roles);
                set.distrust(member.slot, SegmentNo(0));
                return self.catch_up_now(member.slot, job);
            }
            Replacement::OfSpare => {
                self.finish_leaving(member.slot)?;
                self.enrol(new, 0)?;
                set.publish_afresh()?;
                return self.save_locations(None);
            }
            Replacement::Resume => {}
            Replacement::BySpare(spare) => set.begin_leaving(member.slot, Successor::Spare(spare))?,
            Replacement::ByNewShard => {
                let successor = self.enrol(new, set.needed_to_replace(member.slot))?;
                set.begin_leaving(member.slot, Successor::NewShard(successor))?;
            }
        }
        unlock(roles);
        self.drain_now(member.slot, consent, job)
    }
}
