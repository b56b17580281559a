//! Takes back shards that were away, and looks again at those that were not.
//! A shard is written to only once its head has shown it to be part of this history.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::assemble::TOO_OLD;
use super::headless::Known;
use super::history::Kinship;
use super::ids::Slot;
use super::papers::{Currency, Found, fetch_papers};
use super::set::{Place, Seat, ShardSet, State, TroubleKind};
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::clock;
use crate::error::Result;

/// How long a faulted shard is left alone before it gets another try.
const FAULTED_REST: Duration = Duration::from_secs(600);

impl ShardSet {
    /// Looks for an absent member at a place that the pool was not told of. Returns whether one is there.
    pub fn welcome_back(&self, location: &Location, known: Known) -> Result<bool> {
        let place = Place { disk: self.transport.connect(location)?, note: None };
        if self.places().iter().any(|other| other.disk.location == *location)
            || self.readmit(&place.disk, true, known).is_err()
        {
            return Ok(false);
        }
        self.state.lock().places.push(place);
        Ok(true)
    }

    /// Whether any member is out of service.
    pub fn has_trouble(&self) -> bool {
        self.state.lock().seats.values().any(|seat| seat.trouble.is_some())
    }

    /// Tries each place that seats no working member. With `insist`, faulted shards get a try too.
    pub fn probe(&self, insist: bool, known: Known) {
        let members = self.members();
        for place in self.places() {
            let sits_here = |seat: &&Seat| seat.disk.as_ref().is_some_and(|disk| Arc::ptr_eq(disk, &place.disk));
            let seat = members.iter().map(|(_, seat)| seat).find(sits_here);
            if seat.is_none_or(|seat| seat.trouble.is_some()) && !place.disk.is_hung() && self.has_trouble() {
                let note = self.readmit(&place.disk, insist, known).err();
                let mut state = self.state.lock();
                let same = state.places.iter_mut().filter(|other| Arc::ptr_eq(&other.disk, &place.disk));
                same.for_each(|other| other.note = note.clone());
                let State { head, seats, .. } = &mut *state;
                for member in head.members.iter().filter(|member| member.location == place.disk.location.to_text()) {
                    let trouble = seats.get_mut(&member.slot).and_then(|seat| seat.trouble.as_mut());
                    if let Some((trouble, note)) = trouble.zip(note.clone())
                        && trouble.kind == TroubleKind::Missing
                    {
                        trouble.reason = note;
                    }
                }
            }
        }
    }

    fn examine_papers(&self, disk: &Arc<Disk>, claim: Option<Claim>) -> Result<Found, String> {
        fetch_papers(disk, claim).wait().map_err(|error| error.to_string())?.verify(&self.keys, self.label.pool)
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

    fn readmit(&self, disk: &Arc<Disk>, insist: bool, known: Known) -> Result<(), String> {
        let id = self.examine_papers(disk, None)?.label.shard;
        let Some((member, seat)) = self.members().into_iter().find(|(member, _)| member.id == id) else {
            return Err("it is no longer a member of the pool".into());
        };
        let Some(trouble) = seat.trouble else { return Err("it is a duplicate of another shard".into()) };
        if trouble.kind == TroubleKind::Faulted && !insist && clock::since(trouble.since) < FAULTED_REST {
            return Ok(());
        }
        let found = self.examine_papers(disk, Some(self.claim))?;
        if found.label.shard != id {
            return Err("another shard has taken its place".into());
        }
        if let Err(reason) = self.vet_history(disk, &found, known) {
            // Vetting a shard without a head lists all its files, which is too much to do each second.
            if found.head.is_err() {
                self.strike(member.slot, disk, &io::Error::other(reason.clone()));
            }
            return Err(reason);
        }
        if self.check_writable().is_ok()
            && let Err(error) = self.write_labels(disk, id)
        {
            self.strike(member.slot, disk, &error);
            return Ok(());
        }
        let mut guard = self.state.lock();
        let state = &mut *guard;
        // Whatever its head's number, it is judged out of date, and ours must outrank it.
        state.head.sequence = state.head.sequence.max(found.sequence().unwrap_or(0));
        if let Some(seat) = state.seats.get_mut(&member.slot) {
            found.seat(disk, &mut state.head, member.slot, Currency::Outdated, seat);
            seat.was_stale = false;
            seat.damage.clear();
            seat.setbacks += 1;
        }
        (state.urgent, state.unpublished) = (true, true);
        drop(guard);
        log::warn!("shard {} is back in service", disk.location);
        self.reshuffle();
        Ok(())
    }

    /// Counts a failed retry against a shard that is present but takes no writes.
    fn strike(&self, slot: Slot, disk: &Arc<Disk>, error: &io::Error) {
        let mut state = self.state.lock();
        let Some(seat) = state.seats.get_mut(&slot) else { return };
        seat.disk = Some(disk.clone());
        seat.strikes += 1;
        if let Some(trouble) = &mut seat.trouble {
            trouble.kind =
                if seat.strikes >= super::health::STRIKES { TroubleKind::Faulted } else { TroubleKind::Failing };
            trouble.reason = error.to_string();
            if trouble.kind == TroubleKind::Faulted {
                trouble.since = clock::now();
            }
        }
        self.health_bell.ring();
    }

    /// Reads every working member's label and head again, and notes what is wrong with them.
    pub fn reinspect(&self, known: Known) {
        for (member, seat) in self.members() {
            let Some(disk) = seat.writable() else { continue };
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
            let currency =
                if found.sequence() >= seat.head_held.or(Some(0)) { Currency::Current } else { Currency::Outdated };
            let mut guard = self.state.lock();
            let state = &mut *guard;
            if let Some(seat) = state.seats.get_mut(&member.slot).filter(|seat| seat.trouble.is_none()) {
                found.seat(disk, &mut state.head, member.slot, currency, seat);
                seat.slips += u64::from(currency == Currency::Outdated);
                state.unpublished |= !seat.damage.is_empty() || seat.was_stale;
            }
        }
    }
}
