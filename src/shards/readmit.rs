//! Takes back shards that were away, and looks again at those that were not.
//! A shard is written to only once its head has shown it to be part of this history.

use std::io;
use std::sync::Arc;

use super::head::Member;
use super::headless::Known;
use super::history::{Kinship, TOO_OLD};
use super::papers::{Currency, Found, Papers, fetch_papers};
use super::probe::{Records, Swept, Urge};
use super::set::ShardSet;
use super::state::{Health, Place, Trouble, TroubleKind};
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::error::{Dismiss, Error, Result};
use crate::ids::{ShardId, Slot};

/// What came of trying a member that is out of service.
#[derive(PartialEq, Eq)]
enum Try {
    Back,
    StaysOut,
}

/// Whether a member that is on its way back has shown that it takes writes.
enum Readiness {
    TakesWrites,
    StillFull,
}

/// Why a place shows no shard of this pool.
struct Absence {
    kind: TroubleKind,
    reason: String,
}

/// What was found at a place that the pool was not told of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Welcome {
    Member,
    NoMember,
}

impl ShardSet {
    /// Looks for an absent member at a place that the pool was not told of.
    pub fn welcome_back(&self, location: &Location, records: &dyn Records) -> Result<Welcome> {
        let _probing = self.probing.lock();
        let disk = self.transport.connect(location)?;
        if self.places().iter().any(|other| other.disk.location == *location) {
            return Ok(Welcome::NoMember);
        }
        let papers = fetch_papers(&disk, None).wait();
        if let Err(reason) = self.readmit(&disk, papers, Urge::Insistent, records) {
            // The place is then vetted as a new shard's, and refused unless it is empty.
            log::debug!("no member is taken back from {location}: {reason}");
            return Ok(Welcome::NoMember);
        }
        self.state.lock().places.push(Place::new(disk));
        Ok(Welcome::Member)
    }

    /// Takes back the member whose papers a place has shown, if it is fit. Fails with why the place holds none.
    pub(super) fn readmit(
        &self,
        disk: &Arc<Disk>,
        papers: io::Result<Papers>,
        urge: Urge,
        records: &dyn Records,
    ) -> Result<(), String> {
        let id = match self.shard_shown_by(papers) {
            Ok(id) => id,
            Err(Absence { kind, reason }) => {
                if kind == TroubleKind::Missing {
                    self.note_gone_from(disk, &reason);
                }
                return Err(reason);
            }
        };
        let Some((member, health)) = self.members().into_iter().find(|(member, _)| member.id == id) else {
            return Err("it is no longer a member of the pool".into());
        };
        let Some(trouble) = &health.trouble else {
            return Err("it is a duplicate of another shard".into());
        };
        if urge != Urge::Insistent && !self.is_worth_a_try(disk, member.slot, &health, trouble) {
            return Ok(());
        }
        let outcome = self.claim_and_take_back(disk, &member, &health, records);
        // Only a member in service stays claimed, and only while the pool is open.
        if outcome != Ok(Try::Back) || self.is_closed() {
            disk.let_go();
        }
        outcome?;
        Ok(())
    }

    fn shard_shown_by(&self, papers: io::Result<Papers>) -> Result<ShardId, Absence> {
        let papers = papers.map_err(|error| Absence {
            kind: TroubleKind::of(&error),
            reason: error.to_string(),
        })?;
        match papers.verify(&self.keys, self.label.pool) {
            Ok(found) => Ok(found.label.shard),
            Err(reason) => {
                // Labels that could not be read do not show that the shard has gone.
                let kind = if papers.has_answered() {
                    TroubleKind::Missing
                } else {
                    TroubleKind::Failing
                };
                Err(Absence { kind, reason })
            }
        }
    }

    /// Notes that a member which is out of service for another reason has now gone from its place.
    fn note_gone_from(&self, disk: &Arc<Disk>, reason: &str) {
        for (member, health) in self.members() {
            if health.is_at(disk)
                && health
                    .trouble
                    .is_some_and(|trouble| trouble.kind != TroubleKind::Missing)
            {
                self.take_out(member.slot, TroubleKind::Missing, reason.into());
                self.health_bell.ring();
            }
        }
    }

    fn is_worth_a_try(&self, disk: &Arc<Disk>, slot: Slot, health: &Health, trouble: &Trouble) -> bool {
        let may_hold_dead_files = trouble.kind.is_full() && !health.is_swept;
        let has_rested = disk.is_remote() || self.state.lock().has_rested(health, trouble);
        if may_hold_dead_files && self.check_writable().is_ok() {
            return true;
        }
        has_rested && self.has_room(disk, slot, trouble)
    }

    /// Whether a full disk now has the room that it lacked. A pool that is suspended makes do with any.
    fn has_room(&self, disk: &Arc<Disk>, slot: Slot, trouble: &Trouble) -> bool {
        let TroubleKind::Full { wanted_bytes } = trouble.kind else {
            return true;
        };
        let answer = disk.ask(|backend| backend.space()).wait();
        let Some(Some(space)) = answer.ok_because("the writes that follow will show whether the shard has room") else {
            return true;
        };
        if let Some(health) = self.state.lock().health.get_mut(&slot) {
            health.space = Some(space);
        }
        space.utmost_bytes() >= wanted_bytes || self.is_suspended()
    }

    /// The steps back into service. The first that writes to the shard follows the vetting of its history.
    fn claim_and_take_back(
        &self,
        disk: &Arc<Disk>,
        member: &Member,
        health: &Health,
        records: &dyn Records,
    ) -> Result<Try, String> {
        let found = self.read_papers_of(member, disk, Some(self.claim))?;
        self.break_off_if_another_has_written(disk, health, &found);
        if let Err(reason) = self.vet_history(disk, &found, &|name| records.knows(name)) {
            // Vetting a shard without a head lists all its files, which is too much to do each second.
            if found.head.is_err() {
                self.note_failed_try(member.slot, disk, &io::Error::other(reason.clone()));
            }
            return Err(reason);
        }
        if self.check_writable().is_ok() {
            match self.prepare_for_writes(disk, member, health, records) {
                Ok(Readiness::TakesWrites) => {}
                Ok(Readiness::StillFull) => return Ok(Try::StaysOut),
                Err(error) => {
                    self.note_failed_try(member.slot, disk, &error);
                    return Ok(Try::StaysOut);
                }
            }
        }
        self.put_back_in_service(disk, member.slot, &found);
        log::warn!("shard {} is back in service", disk.location);
        self.revise_placement();
        Ok(Try::Back)
    }

    /// Reads and verifies the papers at a place, and fails unless they are this member's.
    fn read_papers_of(&self, member: &Member, disk: &Arc<Disk>, claim: Option<Claim>) -> Result<Found, String> {
        let papers = fetch_papers(disk, claim).wait().map_err(|error| error.to_string())?;
        let found = papers.verify(&self.keys, self.label.pool)?;
        if found.label.shard != member.id {
            return Err("another shard has taken its place".into());
        }
        Ok(found)
    }

    /// Stops for good if another writer has had a shard while this one could not keep it out.
    fn break_off_if_another_has_written(&self, disk: &Arc<Disk>, health: &Health, found: &Found) {
        let has_overtaken_us = health.head_held.is_some() && found.sequence() > Some(self.head(|head| head.sequence));
        if has_overtaken_us && self.is_suspended() {
            let what = format!(
                "another process has written to shard {} while it was away",
                disk.location
            );
            self.break_off(&Error::Busy(what));
        }
    }

    /// Fails unless the shard's head may be replaced by ours.
    fn vet_history(&self, disk: &Arc<Disk>, found: &Found, known: Known) -> Result<(), String> {
        match &found.head {
            Ok(own) => match self.head(|head| head.kinship_of(own)) {
                Kinship::Ours => Ok(()),
                Kinship::Foreign => Err("it holds commits that this pool's history lacks: the pool has forked".into()),
                Kinship::Forgotten => Err(TOO_OLD.into()),
            },
            Err(flaw) => self.vet_headless(disk, *flaw, known).map_err(|error| error.to_string()),
        }
    }

    /// Frees what a full shard has no need of, and then rewrites the labels, which shows that it takes writes.
    fn prepare_for_writes(
        &self,
        disk: &Arc<Disk>,
        member: &Member,
        health: &Health,
        records: &dyn Records,
    ) -> io::Result<Readiness> {
        if let Some(trouble) = &health.trouble
            && trouble.kind.is_full()
        {
            if !health.is_swept {
                // This comes first, so that a segment which is dropped during the sweep calls for another.
                self.note_swept(member.slot);
                let swept = records.sweep_returning(member.slot, disk);
                if !matches!(swept, Ok(Swept::Done)) {
                    self.note_unswept(member.slot);
                }
                swept?;
            }
            if !self.has_room(disk, member.slot, trouble) {
                return Ok(Readiness::StillFull);
            }
        }
        self.write_labels(disk, member.id)?;
        Ok(Readiness::TakesWrites)
    }

    /// Notes that a shard which is out of service holds no dead files.
    fn note_swept(&self, slot: Slot) {
        if let Some(health) = self.state.lock().health.get_mut(&slot) {
            health.is_swept = true;
        }
    }

    /// Notes that a shard which is out of service may hold dead files.
    pub fn note_unswept(&self, slot: Slot) {
        if let Some(health) = self.state.lock().health.get_mut(&slot) {
            health.is_swept = false;
        }
    }

    fn put_back_in_service(&self, disk: &Arc<Disk>, slot: Slot, found: &Found) {
        let state = &mut *self.state.lock();
        // Whatever its head's number, it is judged out of date, and ours must outrank it.
        state.head.sequence = state.head.sequence.max(found.sequence().unwrap_or(0));
        if let Some(health) = state.health.get_mut(&slot) {
            found.put_in_service(disk, &mut state.head, slot, Currency::Outdated, health);
            health.was_stale = false;
            health.damage.clear();
            health.setbacks += 1;
        }
        state.note_urgent_change();
    }

    /// Counts a failed retry against a shard that is present but takes no writes.
    fn note_failed_try(&self, slot: Slot, disk: &Arc<Disk>, error: &io::Error) {
        let mut state = self.state.lock();
        let Some(health) = state.health.get_mut(&slot) else {
            return;
        };
        health.disk = Some(disk.clone());
        let kind = match TroubleKind::of(error) {
            full @ TroubleKind::Full { .. } => health.strike(full),
            _ => health.strike(TroubleKind::Failing),
        };
        if let Some(trouble) = &mut health.trouble {
            trouble.kind = kind;
            trouble.reason = error.to_string();
        }
        self.health_bell.ring();
    }

    /// Reads every working member's label and head again, and notes what is wrong with them.
    pub fn reinspect(&self, known: Known) {
        for (member, health) in self.members() {
            let Some(disk) = health.writable() else { continue };
            if let Err(reason) = self.reinspect_member(&member, disk, health.head_held, known) {
                self.fail(member.slot, &io::Error::new(io::ErrorKind::NotConnected, reason));
            }
        }
    }

    /// Fails with why the member cannot stay in service. `head_held` is from before its papers are read, so
    /// that a head which goes out meanwhile does not make them look old.
    fn reinspect_member(
        &self,
        member: &Member,
        disk: &Arc<Disk>,
        head_held: Option<u64>,
        known: Known,
    ) -> Result<(), String> {
        let found = self.read_papers_of(member, disk, None)?;
        self.vet_history(disk, &found, known)?;
        let currency = match found.sequence() {
            Some(own) if own >= head_held.unwrap_or(0) => Currency::Current,
            Some(_) | None => Currency::Outdated,
        };
        let state = &mut *self.state.lock();
        // One that has failed meanwhile comes back only through `readmit`.
        if let Some(health) = state.health.get_mut(&member.slot)
            && health.trouble.is_none()
        {
            found.put_in_service(disk, &mut state.head, member.slot, currency, health);
            if currency == Currency::Outdated {
                health.slips += 1;
            }
            if !health.damage.is_empty() || health.was_stale {
                state.unpublished = true;
            }
        }
        Ok(())
    }
}
