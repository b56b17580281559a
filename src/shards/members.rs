//! Founding a pool, and enrolling shards in it. Only an empty place is ever given a label.

use std::io;
use std::sync::Arc;

use super::head::{Head, MAX_MEMBERS, Member, Role, Settings};
use super::label::Label;
use super::papers::fetch_papers;
use super::retire::wipe;
use super::set::{ShardSet, Transport};
use super::state::{Health, Place, State};
use crate::backend::disk::Disk;
use crate::backend::location::{Location, resolved_shard};
use crate::backend::{Claim, LABEL_FILES};
use crate::error::{Context, Error, Result};
use crate::ids::{ShardId, Slot};
use crate::keys::Keys;

fn is_label(name: &str) -> bool {
    LABEL_FILES.contains(&name)
}

impl ShardSet {
    /// A pool with no members yet.
    pub fn found(keys: Arc<Keys>, label: Label, settings: Settings, transport: Transport) -> Result<Self> {
        let state = State::new(Head::new(label.pool, settings));
        Self::new(keys, label, Claim::Write, transport, state)
    }

    /// Undoes a founding that failed part-way.
    pub fn dissolve(&self) {
        self.places()
            .iter()
            .for_each(|place| drop(place.disk.change(wipe).wait()));
    }

    pub(super) fn write_labels(&self, disk: &Arc<Disk>, shard: ShardId) -> io::Result<()> {
        let label = Label {
            shard,
            ..self.current_label()
        }
        .encode(&self.keys);
        disk.change(move |backend| LABEL_FILES.iter().try_for_each(|name| backend.put(name, &label)))
            .wait()
    }

    /// Rewrites the labels of members that have a damaged one. Heads are rewritten all the time.
    pub fn mend_papers(&self) {
        for (member, health) in self.members().into_iter().filter(|_| self.check_writable().is_ok()) {
            if let Some(disk) = health.writable().filter(|_| !health.damage.is_empty()) {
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
        let taken = |(_, health): &(Member, Health)| {
            health
                .readable()
                .filter(|disk| disk.location.overlaps(location))
                .cloned()
        };
        if let Some(other) = self.members().iter().find_map(taken) {
            return Err(Error::Invalid(format!(
                "shard {location} is, or overlaps, the pool's shard {}",
                other.location
            )));
        }
        let disk = self.transport.connect(location)?;
        let names = disk
            .ask(|backend| backend.list())
            .wait()
            .context(format_args!("cannot list shard {location}"))?;
        // An enrolment that a crash cut short leaves this pool's labels and nothing else.
        let abandoned = || {
            let found = fetch_papers(&disk, None)
                .wait()
                .ok()?
                .verify(&self.keys, self.label.pool)
                .ok()?;
            Some(self.head(|head| head.members.iter().all(|member| member.id != found.label.shard)))
        };
        match names.first() {
            Some(name) if !(names.iter().all(|name| is_label(name)) && abandoned() == Some(true)) => {
                let name = crate::text::show(name);
                Err(Error::Invalid(format!(
                    "shard {location} is not empty (it holds {name}); a new shard must be"
                )))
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
        disk.claim_and(Claim::Write, |_| Ok(())).wait().context(&doing)?;
        self.state.lock().places.push(Place::new(disk.clone()));
        self.write_labels(disk, id).context(&doing)?;
        let mut state = self.state.lock();
        let slot = state.head.next_slot;
        state.head.next_slot = Slot(slot.0 + 1);
        state.head.members.push(Member {
            slot,
            id,
            location: disk.location.to_text(),
            role,
            behind: None,
            errors: 0,
        });
        state.health.insert(
            slot,
            Health {
                disk: Some(disk.clone()),
                ..Health::default()
            },
        );
        Ok(slot)
    }

    fn take_place(&self, location: &Location) -> Vec<Place> {
        self.state
            .lock()
            .places
            .extract_if(.., |place| place.disk.location == *location)
            .collect()
    }

    /// The member at a location. Of two, the one that is leaving.
    pub fn member_at(&self, location: &Location) -> Option<(Member, Health)> {
        let same = |known: &str| match (location, Location::parse(&crate::text::to_os_string(known))) {
            (Location::Dir(a), Ok(Location::Dir(b))) => *a == b || resolved_shard(a) == resolved_shard(&b),
            (a, Ok(b)) => a.overlaps(&b),
            (_, Err(_)) => false,
        };
        let mut found: Vec<_> = self
            .members()
            .into_iter()
            .filter(|(member, _)| same(&member.location))
            .collect();
        found.sort_by_key(|(member, _)| member.is_leaving());
        found.pop()
    }
}
