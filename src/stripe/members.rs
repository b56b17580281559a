//! Changes to who the members are: founding a pool, enrolling and retiring shards, and taking back
//! one that was away. Only an empty place is ever given a label.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::assemble::fetch_papers;
use super::head::{HEAD_FILE, Head, MAX_MEMBERS, Member, Role, Settings};
use super::ids::{ShardId, Slot};
use super::keys::Keys;
use super::label::Label;
use super::set::{Place, Seat, ShardSet, State, Transport, TroubleKind};
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::backend::{Backend, Claim, LABEL_FILES};
use crate::clock;
use crate::error::{Context, Error, Result};

/// How long a faulted shard is left alone before it gets another try.
const FAULTED_REST: Duration = Duration::from_secs(600);

/// Removes every file of a shard, the labels last.
fn wipe(backend: &dyn Backend) -> io::Result<()> {
    let mut names = backend.list()?;
    let ours = |name: &String| {
        name.starts_with(crate::backend::SEGMENT_DIR)
            || [HEAD_FILE, "reserve"].contains(&name.as_str())
            || is_label(name)
    };
    names.retain(ours);
    names.sort_by_key(|name| is_label(name));
    let outcome = names.iter().try_for_each(|name| backend.remove(name));
    backend.release();
    outcome
}

fn is_label(name: &str) -> bool {
    LABEL_FILES.contains(&name)
}

impl ShardSet {
    /// A pool with no members yet.
    pub fn found(keys: Arc<Keys>, label: Label, settings: Settings, transport: Transport) -> Result<Self> {
        let head = Head::new(label.pool, settings);
        let (seats, places) = (BTreeMap::new(), Vec::new());
        let state = State { head, seats, places, urgent: false, unpublished: false, rewriting: None };
        Self::new(keys, label, Claim::Write, transport, state)
    }

    /// Undoes a founding that failed part-way.
    pub fn dissolve(&self) {
        self.places().iter().for_each(|place| drop(place.disk.change(wipe).wait()));
    }

    fn write_labels(&self, disk: &Arc<Disk>, shard: ShardId) -> io::Result<()> {
        let label = Label { shard, ..self.label.clone() }.encode(&self.keys);
        disk.change(move |backend| LABEL_FILES.iter().try_for_each(|name| backend.put(name, &label))).wait()
    }

    /// Rewrites the labels of members that have a damaged one. Heads are rewritten all the time.
    pub fn mend_papers(&self) {
        for (member, seat) in self.members().into_iter().filter(|_| self.check_writable().is_ok()) {
            if let Some(disk) = seat.writable().filter(|_| !seat.damage.is_empty()) {
                match self.write_labels(disk, member.id) {
                    Ok(()) => {
                        log::warn!("shard {}: rewrote its damaged label or head", disk.location);
                        self.amend(|head| {
                            head.member_mut(member.slot)
                                .into_iter()
                                .for_each(|member| member.errors = member.errors.saturating_add(1))
                        });
                    }
                    Err(error) => self.fail(member.slot, &error),
                }
            }
        }
    }

    /// Checks that a place may become a new shard, and returns the way to it.
    pub fn vet_place(&self, location: &Location) -> Result<Arc<Disk>> {
        let taken =
            |(_, seat): &(Member, Seat)| seat.readable().filter(|disk| disk.location.overlaps(location)).cloned();
        if let Some(other) = self.members().iter().find_map(taken) {
            return Err(Error::Invalid(format!(
                "shard {location} is, or overlaps, the pool's shard {}",
                other.location
            )));
        }
        let disk = self.transport.connect(location)?;
        let names = disk.ask(|backend| backend.list()).wait().context(format_args!("cannot list shard {location}"))?;
        // An enrolment that a crash cut short leaves this pool's labels and nothing else.
        let abandoned = || {
            let found = fetch_papers(&disk, None).wait().ok()?.verify(&self.keys, self.label.pool).ok()?;
            Some(self.head(|head| head.members.iter().all(|member| member.id != found.label.shard)))
        };
        match names.first() {
            Some(name) if !(names.iter().all(|name| is_label(name)) && abandoned() == Some(true)) => {
                let name = crate::text::show(name);
                Err(Error::Invalid(format!("shard {location} is not empty (it holds {name}); a new shard must be")))
            }
            _ => Ok(disk),
        }
    }

    /// Labels a vetted place and makes it a member. The caller publishes the head.
    pub fn enrol(&self, disk: &Arc<Disk>, role: Role) -> Result<Slot> {
        if self.head(|head| head.members.len()) >= MAX_MEMBERS {
            return Err(Error::Invalid(format!("a pool has at most {MAX_MEMBERS} shards")));
        }
        let id = ShardId::fresh()?;
        let doing = format!("cannot label shard {}", disk.location);
        let replaced = self.take_place(&disk.location);
        super::set::release(&replaced);
        disk.change(|backend| backend.claim(Claim::Write)).wait().context(&doing)?;
        self.state.lock().places.push(Place { disk: disk.clone(), note: None });
        self.write_labels(disk, id).context(&doing)?;
        let mut state = self.state.lock();
        let slot = state.head.next_slot;
        state.head.next_slot = Slot(slot.0 + 1);
        state.head.members.push(Member { slot, id, location: disk.location.to_text(), role, behind: None, errors: 0 });
        state.seats.insert(slot, Seat { disk: Some(disk.clone()), ..Seat::default() });
        Ok(slot)
    }

    fn take_place(&self, location: &Location) -> Vec<Place> {
        self.state.lock().places.extract_if(.., |place| place.disk.location == *location).collect()
    }

    /// Looks for an absent member at a place that the pool was not told of. Returns whether one is there.
    pub fn welcome_back(&self, location: &Location) -> Result<bool> {
        let place = Place { disk: self.transport.connect(location)?, note: None };
        if self.places().iter().any(|known| known.disk.location == *location)
            || self.readmit(&place.disk, true).is_err()
        {
            return Ok(false);
        }
        self.state.lock().places.push(place);
        Ok(true)
    }

    /// Drops a member that no segment names any more, and empties it if it is there.
    pub fn retire(&self, slot: Slot) -> Result<()> {
        let mut location = None;
        self.publish(|head| {
            location = head.members.extract_if(.., |member| member.slot == slot).next().map(|gone| gone.location)
        })?;
        let mut state = self.state.lock();
        let seat = state.seats.remove(&slot).unwrap_or_default();
        // Its successor may sit at the very same place.
        let location = location.filter(|location| state.head.members.iter().all(|member| member.location != *location));
        let left: Vec<_> =
            state.places.extract_if(.., |place| Some(place.disk.location.to_text()) == location).collect();
        drop(state);
        if let Some(Err(error)) = seat.writable().map(|disk| disk.change(wipe).wait()) {
            log::warn!("could not empty the retired shard: {error}");
        }
        super::set::release(&left);
        self.reshuffle();
        Ok(())
    }

    /// Whether any member is out of service.
    pub fn has_trouble(&self) -> bool {
        self.state.lock().seats.values().any(|seat| seat.trouble.is_some())
    }

    /// Tries each place that seats no working member. With `insist`, faulted shards get a try too.
    pub fn probe(&self, insist: bool) {
        let members = self.members();
        for place in self.places() {
            let sits_here = |seat: &&Seat| seat.disk.as_ref().is_some_and(|disk| Arc::ptr_eq(disk, &place.disk));
            let seat = members.iter().map(|(_, seat)| seat).find(sits_here);
            if seat.is_none_or(|seat| seat.trouble.is_some()) && !place.disk.is_hung() && self.has_trouble() {
                let note = self.readmit(&place.disk, insist).err();
                let mut state = self.state.lock();
                let same = state.places.iter_mut().filter(|known| Arc::ptr_eq(&known.disk, &place.disk));
                same.for_each(|known| known.note = note.clone());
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

    fn readmit(&self, disk: &Arc<Disk>, insist: bool) -> Result<(), String> {
        let examine = |claim| {
            fetch_papers(disk, claim).wait().map_err(|error| error.to_string())?.verify(&self.keys, self.label.pool)
        };
        let id = examine(None)?.label.shard;
        let Some((member, seat)) = self.members().into_iter().find(|(member, _)| member.id == id) else {
            return Err("it is no longer a member of the pool".into());
        };
        let Some(trouble) = seat.trouble else { return Err("it is a duplicate of another shard".into()) };
        if trouble.kind == TroubleKind::Faulted && !insist && clock::since(trouble.since) < FAULTED_REST {
            return Ok(());
        }
        let found = examine(Some(self.claim))?;
        let own_commit = found.head.as_ref().and_then(|head| head.confirmed);
        if found.label.shard != id || own_commit.is_some_and(|mark| !self.head(|head| head.descends_from(mark))) {
            return Err("it holds commits that this pool's history lacks: the pool has forked".into());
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
        state.head.sequence = state.head.sequence.max(found.head.as_ref().map_or(0, |head| head.sequence));
        if let (Some(member), Some(seat)) = (state.head.member_mut(member.slot), state.seats.get_mut(&member.slot)) {
            found.seat(disk, member, u64::MAX, seat);
            (seat.was_stale, seat.damage) = (false, Vec::new());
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
    pub fn reinspect(&self) {
        let published = self.head(|head| head.sequence);
        for (member, seat) in self.members() {
            let Some(disk) = seat.writable() else { continue };
            let verify = |papers: super::assemble::Papers| {
                let found =
                    papers.verify(&self.keys, self.label.pool).and_then(|found| match found.label.shard == member.id {
                        true => Ok(found),
                        false => Err("another shard has taken its place".into()),
                    });
                found.map_err(|reason| io::Error::new(io::ErrorKind::NotConnected, reason))
            };
            match fetch_papers(disk, None).wait().and_then(verify) {
                Err(error) => self.fail(member.slot, &error),
                Ok(found) => {
                    let mut guard = self.state.lock();
                    let state = &mut *guard;
                    if let (Some(member), Some(seat)) =
                        (state.head.member_mut(member.slot), state.seats.get_mut(&member.slot))
                        && seat.trouble.is_none()
                    {
                        found.seat(disk, member, published, seat);
                        state.unpublished |= !seat.damage.is_empty() || seat.was_stale;
                    }
                }
            }
        }
    }
}
