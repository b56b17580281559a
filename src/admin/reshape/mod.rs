//! The commands that change a pool's shape: add, remove, replace and restripe. Each refuses what
//! cannot work before it changes anything, and records its aim in the head, so that it resumes.

mod cancel;
mod drain;
mod restripe;
mod spares;

use std::sync::atomic::Ordering::SeqCst;

use parking_lot::MutexGuard;

use super::create::{Scaffold, check_apart, exposure};
use super::job::Job;
use super::pool::Pool;
use super::upkeep::waits::Task;
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::Consent;
use crate::shards::head::{Member, Role};
use crate::shards::probe::Urge;
use crate::shards::roles::Successor;
use crate::shards::set::Health;
use crate::text;

impl Pool {
    /// Takes over from background work, with the shards' health freshly known.
    pub(super) fn take_turn(&self) -> Result<MutexGuard<'_, ()>> {
        let turn = self.take_turn_without_quorum()?;
        self.set.require_quorum().map(|()| turn)
    }

    fn take_turn_without_quorum(&self) -> Result<MutexGuard<'_, ()>> {
        self.reshapers.fetch_add(1, SeqCst);
        let turn = self.reshaping.lock();
        self.reshapers.fetch_sub(1, SeqCst);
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
        self.set.require_quorum().map(|()| turn)
    }

    /// Catches shards up, and fails if `slot` is still stale afterwards.
    fn catch_up_now(&self, slot: Slot, job: &Job) -> Result<()> {
        let set = &self.set;
        self.catch_up(job)?;
        if set.head(|head| {
            head.member(slot)
                .is_none_or(|member| member.behind.is_none() || member.is_leaving())
        }) {
            return Ok(());
        }
        let obstacles = self.waits.lock().obstacles();
        let why = obstacles.iter().find(|(task, _)| *task == Task::CatchUp(slot));
        let why = why.map_or("it is out of service".into(), |(_, obstacle)| obstacle.describe(set));
        Err(Error::Unanswered(format!(
            "shard {} is in the pool, and stays stale for now: {why}",
            set.name_of(slot)
        )))
    }

    pub(super) fn require_member(&self, location: &Location) -> Result<(Member, Health)> {
        self.set.member_at(location).ok_or_else(|| {
            Error::Invalid(format!(
                "{location} is not a shard of this pool; `shardfs status` lists them"
            ))
        })
    }

    fn active_count(&self) -> usize {
        self.set
            .head(|head| head.members.iter().filter(|member| member.role == Role::Active).count())
    }

    /// Labels an empty place with at least `bytes` free. It joins as a spare, which counts for no quorum.
    fn enrol(&self, location: &Location, bytes: u64) -> Result<Slot> {
        let set = &self.set;
        self.dir.iter().try_for_each(|dir| check_apart(location, dir))?;
        let mut scaffold = Scaffold::default();
        scaffold.make_shard_dir(location)?;
        let disk = set.vet_place(location)?;
        if let Some(space) = disk
            .ask(|backend| backend.space())
            .wait()
            .ok()
            .flatten()
            .filter(|space| space.free_bytes < bytes)
        {
            let (free, needed) = (text::size(space.free_bytes), text::size(bytes));
            return Err(Error::Invalid(format!(
                "shard {location} has {free} free, and would have to hold {needed}"
            )));
        }
        exposure(location, set.encryption())
            .into_iter()
            .for_each(|warning| log::warn!("{warning}"));
        // pool.toml comes first: a location without a shard does no harm, and a shard without one is lost.
        self.save_locations(Some(location))?;
        let slot = set
            .enrol(&disk, Role::Spare)
            .inspect_err(|_| drop(self.save_locations(None)))?;
        scaffold.keep();
        Ok(slot)
    }

    pub fn add_shard(&self, location: &Location, spare: bool, job: &Job) -> Result<()> {
        let (_turn, set) = (self.take_turn()?, &self.set);
        if set.welcome_back(location, &*self.blocks)? {
            self.save_locations(None)?;
            return self.catch_up_now(self.require_member(location)?.0.slot, job);
        }
        if let Some((member, _)) = self
            .set
            .member_at(location)
            .filter(|(_, health)| health.trouble.is_some())
        {
            let shown = text::show(&member.location);
            return Err(Error::Invalid(format!(
                "shard {shown} is a member that is missing. To rebuild it there: shardfs shard replace TARGET {shown} {shown}"
            )));
        }
        let _casting = self.casting.lock();
        let slot = self.enrol(location, 0)?;
        if spare {
            set.publish_afresh()?;
        } else {
            set.activate(slot)?;
        }
        self.blocks.look_at_room();
        set.revise_placement();
        for notice in self.notices_of_spares().iter().filter(|_| spare) {
            log::warn!("{notice}");
        }
        Ok(())
    }

    pub fn remove_shard(&self, location: &Location, consent: Option<Consent>, job: &Job) -> Result<()> {
        let (_turn, casting) = (self.take_turn_for(location, consent)?, self.casting.lock());
        let (member, _) = self.require_member(location)?;
        match member.role {
            Role::Spare => return self.retire(member.slot),
            Role::Active => {
                self.check_removable(&member)?;
                self.set.begin_leaving(member.slot, Successor::TheOthers)?;
            }
            Role::Leaving { .. } => {}
        }
        drop(casting);
        self.drain_now(member.slot, consent, job)
    }

    fn check_removable(&self, member: &Member) -> Result<()> {
        let (set, shown) = (&self.set, text::show(&member.location));
        let (geometry, left) = (set.settings().geometry, self.active_count() - 1);
        if left < geometry.width() {
            let width = geometry.width();
            return Err(Error::Invalid(format!(
                "removing {shown} would leave {left} shards, and {geometry} needs {width}: restripe to fewer first, or use `shard replace`"
            )));
        }
        if set.head(|head| head.jobs.restriping) {
            return Err(Error::Invalid(
                "a restripe is unfinished: run `shardfs restripe` to its end first".into(),
            ));
        }
        self.blocks.compact(
            &self
                .fs
                .plan_collection(crate::block::upkeep::plan::Policy::BACKGROUND)?,
            &|_| Ok(()),
            &self.fs,
        )?;
        self.blocks.look_at_room();
        let mut vacancies = set.vacancies();
        let mut held = self
            .blocks
            .segments()
            .into_iter()
            .filter(|(segment, _)| segment.shards.contains(&member.slot));
        if held.all(|(segment, bytes)| vacancies.take(&segment, bytes).is_some()) {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the data on {shown} would not fit on the other shards in service: free some space, or add a shard first"
        )))
    }

    pub fn replace_shard(&self, old: &Location, new: &Location, consent: Option<Consent>, job: &Job) -> Result<()> {
        let (_turn, casting, set) = (self.take_turn_for(old, consent)?, self.casting.lock(), &self.set);
        let (member, _) = self.require_member(old)?;
        let at_new = |(other, health): &(Member, Health)| {
            health
                .writable()
                .is_some_and(|disk| disk.location.overlaps(new))
                .then_some((other.slot, other.role))
        };
        let successor = match (set.members().iter().find_map(at_new), member.role) {
            (Some((slot, _)), Role::Leaving { successor }) if successor == Some(slot) => {
                drop(casting);
                return self.drain_now(member.slot, consent, job);
            }
            (Some((slot, _)), Role::Leaving { .. }) if slot == member.slot => {
                return Err(Error::Invalid(format!(
                    "shard {old} is leaving the pool; name its successor, or an empty place"
                )));
            }
            (Some((slot, _)), _) if slot == member.slot => {
                // It still has its label, so whatever it lacks is put back in place.
                drop(casting);
                set.distrust(slot, SegmentNo(0));
                return self.catch_up_now(slot, job);
            }
            (_, Role::Spare) => {
                self.retire(member.slot)?;
                self.enrol(new, 0)?;
                return set.publish_afresh().and_then(|()| self.save_locations(None));
            }
            (Some((slot, Role::Spare)), _) if set.can_replace(slot, member.slot) => Successor::Spare(slot),
            (Some((_, Role::Spare)), _) => {
                let needed = text::size(set.needed_to_replace(member.slot));
                return Err(Error::Invalid(format!(
                    "the spare {new} is too small: it would have to hold {needed}"
                )));
            }
            _ => Successor::NewShard(self.enrol(new, set.needed_to_replace(member.slot))?),
        };
        self.set.begin_leaving(member.slot, successor)?;
        drop(casting);
        self.drain_now(member.slot, consent, job)
    }
}
