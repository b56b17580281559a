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
use crate::error::{Error, Result};
use crate::ids::Slot;

/// What came of trying a member that is out of service.
#[derive(PartialEq, Eq)]
enum Try {
    Back,
    StaysOut,
}

impl ShardSet {
    /// Looks for an absent member at a place that the pool was not told of. Returns whether one is there.
    pub fn welcome_back(&self, location: &Location, records: &dyn Records) -> Result<bool> {
        let (_probing, disk) = (self.probing.lock(), self.transport.connect(location)?);
        if self.places().iter().any(|other| other.disk.location == *location)
            || self
                .readmit(&disk, fetch_papers(&disk, None).wait(), Urge::Insistent, records)
                .is_err()
        {
            return Ok(false);
        }
        self.state.lock().places.push(Place::new(disk));
        Ok(true)
    }

    fn examine_papers(&self, disk: &Arc<Disk>, claim: Option<Claim>) -> Result<Found, String> {
        fetch_papers(disk, claim)
            .wait()
            .map_err(|error| error.to_string())?
            .verify(&self.keys, self.label.pool)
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

    /// Takes back the member whose papers a place has shown, if it is fit. Fails with why the place seats none.
    pub(super) fn readmit(
        &self,
        disk: &Arc<Disk>,
        papers: io::Result<Papers>,
        urge: Urge,
        records: &dyn Records,
    ) -> Result<(), String> {
        let papers = papers.map_err(|error| (TroubleKind::of(&error), error.to_string()));
        let shown = papers.and_then(|papers| {
            let kind = if papers.has_answered() {
                TroubleKind::Missing
            } else {
                TroubleKind::Failing
            };
            papers
                .verify(&self.keys, self.label.pool)
                .map_err(|reason| (kind, reason))
        });
        let id = match shown {
            Ok(found) => found.label.shard,
            Err((kind, reason)) => {
                self.note_absence(disk, kind, &reason);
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
        if outcome != Ok(Try::Back) || self.is_closed() {
            disk.let_go();
        }
        outcome.map(drop)
    }

    /// Notes that the disk of a member that is out of service has gone from its place, if that is what `kind` says.
    fn note_absence(&self, disk: &Arc<Disk>, kind: TroubleKind, reason: &str) {
        for (member, health) in self.members() {
            let was_here = health.disk.is_some_and(|own| Arc::ptr_eq(&own, disk));
            if was_here && kind == TroubleKind::Missing && health.trouble.is_some_and(|trouble| trouble.kind != kind) {
                self.take_out(member.slot, kind, reason.into());
                self.health_bell.ring();
            }
        }
    }

    /// Whether a full disk now has the room that it lacked. A pool that is suspended makes do with any.
    fn has_room(&self, disk: &Arc<Disk>, slot: Slot, trouble: &Trouble) -> bool {
        let TroubleKind::Full { wanted_bytes } = trouble.kind else {
            return true;
        };
        // If it cannot say, the writes that follow will.
        let Ok(Some(space)) = disk.ask(|backend| backend.space()).wait() else {
            return true;
        };
        if let Some(health) = self.state.lock().health.get_mut(&slot) {
            health.space = Some(space);
        }
        space.utmost_bytes() >= wanted_bytes || self.is_suspended()
    }

    fn is_worth_a_try(&self, disk: &Arc<Disk>, slot: Slot, health: &Health, trouble: &Trouble) -> bool {
        let can_be_cleared = matches!(trouble.kind, TroubleKind::Full { .. }) && !health.is_swept;
        let has_rested = disk.is_remote() || self.state.lock().has_rested(health, trouble);
        (can_be_cleared && self.check_writable().is_ok()) || (has_rested && self.has_room(disk, slot, trouble))
    }

    /// Stops for good if another writer has had a shard while this one could not keep it out.
    fn check_for_usurper(&self, disk: &Arc<Disk>, health: &Health, found: &Found) {
        let has_counted_on = health.head_held.is_some() && found.sequence() > Some(self.head(|head| head.sequence));
        if has_counted_on && self.is_suspended() {
            let what = format!(
                "another process has written to shard {} while it was away",
                disk.location
            );
            self.break_off(&Error::Busy(what));
        }
    }

    /// Frees what a full shard has no need of, and then rewrites the labels, which shows that it takes writes.
    fn prepare(&self, disk: &Arc<Disk>, member: &Member, health: &Health, records: &dyn Records) -> io::Result<Try> {
        if let Some(
            trouble @ Trouble {
                kind: TroubleKind::Full { .. },
                ..
            },
        ) = &health.trouble
        {
            if !health.is_swept {
                self.note_swept(member.slot);
                if records.sweep_returning(member.slot, disk)? == Swept::NotNow {
                    self.note_unswept(member.slot);
                }
            }
            if !self.has_room(disk, member.slot, trouble) {
                return Ok(Try::StaysOut);
            }
        }
        self.write_labels(disk, member.id).map(|()| Try::Back)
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

    fn claim_and_take_back(
        &self,
        disk: &Arc<Disk>,
        member: &Member,
        health: &Health,
        records: &dyn Records,
    ) -> Result<Try, String> {
        let found = self.examine_papers(disk, Some(self.claim))?;
        if found.label.shard != member.id {
            return Err("another shard has taken its place".into());
        }
        self.check_for_usurper(disk, health, &found);
        if let Err(reason) = self.vet_history(disk, &found, &|name| records.knows(name)) {
            // Vetting a shard without a head lists all its files, which is too much to do each second.
            if found.head.is_err() {
                self.strike(member.slot, disk, &io::Error::other(reason.clone()));
            }
            return Err(reason);
        }
        if self.check_writable().is_ok() {
            match self.prepare(disk, member, health, records) {
                Ok(Try::Back) => {}
                Ok(Try::StaysOut) => return Ok(Try::StaysOut),
                Err(error) => {
                    self.strike(member.slot, disk, &error);
                    return Ok(Try::StaysOut);
                }
            }
        }
        let mut guard = self.state.lock();
        let state = &mut *guard;
        // Whatever its head's number, it is judged out of date, and ours must outrank it.
        state.head.sequence = state.head.sequence.max(found.sequence().unwrap_or(0));
        if let Some(health) = state.health.get_mut(&member.slot) {
            found.put_in_service(disk, &mut state.head, member.slot, Currency::Outdated, health);
            health.was_stale = false;
            health.damage.clear();
            health.setbacks += 1;
        }
        (state.urgent, state.unpublished) = (true, true);
        drop(guard);
        log::warn!("shard {} is back in service", disk.location);
        self.revise_placement();
        Ok(Try::Back)
    }

    /// Counts a failed retry against a shard that is present but takes no writes.
    fn strike(&self, slot: Slot, disk: &Arc<Disk>, error: &io::Error) {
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
            let vetted = self.examine_papers(disk, None).and_then(|found| {
                if found.label.shard != member.id {
                    return Err("another shard has taken its place".into());
                }
                self.vet_history(disk, &found, known).map(|()| found)
            });
            let found = match vetted {
                Ok(found) => found,
                Err(reason) => {
                    self.fail(member.slot, &io::Error::new(io::ErrorKind::NotConnected, reason));
                    continue;
                }
            };
            let currency = if found.sequence() >= health.head_held.or(Some(0)) {
                Currency::Current
            } else {
                Currency::Outdated
            };
            let mut guard = self.state.lock();
            let state = &mut *guard;
            if let Some(health) = state
                .health
                .get_mut(&member.slot)
                .filter(|health| health.trouble.is_none())
            {
                found.put_in_service(disk, &mut state.head, member.slot, currency, health);
                health.slips += u64::from(currency == Currency::Outdated);
                state.unpublished |= !health.damage.is_empty() || health.was_stale;
            }
        }
    }
}
