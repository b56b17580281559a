//! Founding a pool, and enrolling shards in it. Only an empty place is ever given a label.

use std::io;
use std::sync::Arc;

use super::features::Features;
use super::head::{Head, MAX_MEMBERS, Member, Role, Settings};
use super::label::Label;
use super::papers::fetch_papers;
use super::passphrase::Wrapping;
use super::retire::wipe;
use super::set::{ShardSet, Transport, release};
use super::state::{Health, Place, State};
use crate::backend::disk::Disk;
use crate::backend::location::{Location, resolved_shard};
use crate::backend::{Claim, LABEL_FILES};
use crate::error::{Context, Dismiss, Error, Result};
use crate::ids::{ShardId, Slot};
use crate::keys::Keys;
use crate::text;

fn is_label(name: &str) -> bool {
    LABEL_FILES.contains(&name)
}

/// Whether a member's recorded location is `location`.
fn is_recorded_as(location: &Location, recorded: &str) -> bool {
    // Text that is no location is not this one.
    let Ok(recorded) = Location::parse(&text::to_os_string(recorded)) else {
        return false;
    };
    match (location, &recorded) {
        (Location::Dir(a), Location::Dir(b)) => a == b || resolved_shard(a) == resolved_shard(b),
        _ => location.overlaps(&recorded),
    }
}

impl State {
    /// Gives a labelled shard the next slot, and puts it in service.
    fn add_member(&mut self, id: ShardId, disk: &Arc<Disk>, role: Role) -> Slot {
        let slot = self.head.next_slot;
        self.head.next_slot = Slot(slot.0 + 1);
        self.head.members.push(Member {
            slot,
            id,
            location: disk.location.to_text(),
            role,
            behind: None,
            errors: 0,
        });
        let health = Health {
            disk: Some(disk.clone()),
            ..Health::default()
        };
        self.health.insert(slot, health);
        slot
    }
}

impl ShardSet {
    /// A pool with no members yet.
    pub fn found(keys: Arc<Keys>, label: Label, settings: Settings, transport: Transport) -> Result<Self> {
        let mut state = State::new(Head::new(label.pool, settings));
        state.features = Features::of(&[&label]);
        state.wrapping = Wrapping::newest_of(&[&label]);
        Self::new(keys, label, Claim::Write, transport, state)
    }

    /// Undoes a founding that failed part-way.
    pub fn dissolve(&self) {
        for place in self.places() {
            if let Err(error) = place.disk.change(wipe).wait() {
                log::warn!("shard {} could not be emptied again: {error}", place.disk.location);
            }
        }
    }

    pub(super) fn write_labels(&self, disk: &Arc<Disk>, shard: ShardId) -> io::Result<()> {
        let label = Label {
            shard,
            ..self.current_label()
        };
        let bytes = label.encode(&self.keys);
        let ticket = disk.change(move |backend| {
            for name in LABEL_FILES {
                backend.put(name, &bytes)?;
            }
            Ok(())
        });
        ticket.wait()
    }

    /// Writes the labels of every shard in service. One that fails leaves service. The caller holds `probing`.
    pub(super) fn rewrite_labels(&self) {
        for (member, health) in self.members() {
            if let Some(disk) = health.writable()
                && let Err(error) = self.write_labels(disk, member.id)
            {
                self.fail(member.slot, &error);
            }
        }
    }

    /// Rewrites the labels of members that have a damaged one. Heads are rewritten all the time.
    pub fn mend_papers(&self) {
        // The labels must not change between being made up here and being written.
        let _probing = self.probing.lock();
        for (member, health) in self.members() {
            // A pool that may not be changed leaves the damage for its next writer.
            if self.check_writable().is_err() {
                return;
            }
            if let Some(disk) = health.writable()
                && !health.damage.is_empty()
            {
                self.mend_labels(&member, disk);
            }
        }
    }

    fn mend_labels(&self, member: &Member, disk: &Arc<Disk>) {
        if let Err(error) = self.write_labels(disk, member.id) {
            self.fail(member.slot, &error);
            return;
        }
        log::warn!("shard {}: rewrote its damaged label or head", disk.location);
        self.amend(|head| {
            if let Some(member) = head.member_mut(member.slot) {
                member.errors = member.errors.saturating_add(1);
            }
        });
    }

    /// Checks that a place may become a new shard, and returns the way to it.
    pub fn vet_place(&self, location: &Location) -> Result<Arc<Disk>> {
        for (_, health) in self.members() {
            if let Some(other) = health.readable()
                && other.location.overlaps(location)
            {
                return Err(Error::Invalid(format!(
                    "shard {location} is, or overlaps, the pool's shard {}",
                    other.location
                )));
            }
        }
        let disk = self.transport.connect(location)?;
        let names = disk
            .ask(|backend| backend.list())
            .wait()
            .context(format_args!("cannot list shard {location}"))?;
        if let Some(name) = names.first()
            && !self.is_abandoned_enrolment(&disk, &names)
        {
            let name = text::show(name);
            return Err(Error::Invalid(format!(
                "shard {location} is not empty (it holds {name}); a new shard must be"
            )));
        }
        Ok(disk)
    }

    /// Whether a place holds what a crash during `enrol` leaves: labels of this pool that name no member, and
    /// nothing else.
    fn is_abandoned_enrolment(&self, disk: &Arc<Disk>, names: &[String]) -> bool {
        const REFUSED: &str = "the place is refused as not empty";
        if !names.iter().all(|name| is_label(name)) {
            return false;
        }
        let Some(papers) = fetch_papers(disk, None).wait().ok_because(REFUSED) else {
            return false;
        };
        let Some(found) = papers.verify(&self.keys, self.label.pool).ok_because(REFUSED) else {
            return false;
        };
        self.head(|head| head.members.iter().all(|member| member.id != found.label.shard))
    }

    /// Labels a vetted place and makes it a member. The caller publishes the head.
    pub fn enrol(&self, disk: &Arc<Disk>, role: Role) -> Result<Slot> {
        if self.head(|head| head.members.len()) >= MAX_MEMBERS {
            return Err(Error::Invalid(format!("a pool has at most {MAX_MEMBERS} shards")));
        }
        let id = ShardId::fresh()?;
        let doing = format!("cannot label shard {}", disk.location);
        // The pool may still have a claim on this place, from a member that was there.
        let replaced = self.state.lock().take_places(|location| *location == disk.location);
        release(&replaced);
        disk.claim_and(Claim::Write, |_| Ok(())).wait().context(&doing)?;
        self.state.lock().places.push(Place::new(disk.clone()));
        self.write_labels(disk, id).context(&doing)?;
        Ok(self.state.lock().add_member(id, disk, role))
    }

    /// The member at a location. Of two, the one that is leaving.
    pub fn member_at(&self, location: &Location) -> Option<(Member, Health)> {
        self.members()
            .into_iter()
            .filter(|(member, _)| is_recorded_as(location, &member.location))
            .max_by_key(|(member, _)| member.is_leaving())
    }
}
