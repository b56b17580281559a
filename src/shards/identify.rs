//! Chooses the newest head of the one true history, and tells which of its members each place holds.
//! A shard whose own head cannot be shown to be part of that history stays out of service.

use std::sync::Arc;

use super::features::Features;
use super::head::{Compression, Head, Member, Role, Settings};
use super::history::{Kinship, TOO_OLD};
use super::label::Label;
use super::papers::{Currency, Found};
use super::passphrase::Wrapping;
use super::state::{Health, Place, State, Trouble, TroubleKind};
use crate::backend::disk::Disk;
use crate::clock;
use crate::coding::codec::{CodecKind, Geometry};
use crate::error::{Error, Result};
use crate::ids::{PoolId, Slot};

/// What to do if no shard shows a head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoHead {
    Refuse,
    /// Make one up from the labels. It has no tip, and serves only to search the shards' files and read them.
    MakeOneUp,
}

/// A configured place, while the pool is being opened.
pub(super) struct Candidate {
    pub disk: Arc<Disk>,
    /// Its verified papers, or why it is turned away.
    pub found: Result<Found, String>,
    /// The head that it showed before it was claimed, if it shows none now.
    pub earlier_head: Option<Head>,
}

/// What an open pool starts with.
pub(super) struct Identified {
    /// The label of any one of its shards.
    pub label: Label,
    pub state: State,
}

/// A head, and the disk that showed it.
struct Shown<'a> {
    disk: &'a Disk,
    head: &'a Head,
}

impl Candidate {
    /// `None` if the place is turned away. The reason becomes its note.
    pub fn verified(&self) -> Option<&Found> {
        let Ok(found) = &self.found else { return None };
        Some(found)
    }

    pub fn head(&self) -> Option<&Head> {
        self.verified()?.good_head()
    }

    /// Replaces what was read before the claim by what was read under it.
    pub fn note_second_reading(&mut self, second: Result<Found, String>) {
        let first_head = self.head().cloned();
        self.found = second;
        // A shard that has stopped answering since has still shown how far the pool had come.
        if self.head().is_none() {
            self.earlier_head = first_head;
        }
    }

    pub fn to_place(&self) -> Place {
        let mut place = Place::new(self.disk.clone());
        if let Err(reason) = &self.found {
            place.note = Some(reason.clone());
        }
        place
    }
}

/// Chooses the head, puts the members that were found in service, and marks the others as missing.
pub(super) fn identify_members(candidates: &[Candidate], no_head: NoHead) -> Result<Identified> {
    let verified: Vec<&Found> = candidates.iter().filter_map(Candidate::verified).collect();
    let Some(first) = verified.first() else {
        return Err(no_usable_shard(candidates));
    };
    let heads = heads_shown(candidates);
    let chosen = if heads.is_empty() {
        match no_head {
            NoHead::MakeOneUp => made_up_head(first.label.pool, &verified),
            NoHead::Refuse => return Err(no_usable_shard(candidates)),
        }
    } else {
        choose_head(&heads)?
    };

    let mut state = State::new(chosen.clone());
    for candidate in candidates {
        let mut place = candidate.to_place();
        if let Some(found) = candidate.verified()
            && let Err(reason) = state.admit(&candidate.disk, found, &chosen)
        {
            place.note = Some(reason);
        }
        state.places.push(place);
    }
    state.mark_absentees();
    // A side that was mounted alone, and wrote nothing, may have counted further.
    if let Some(highest) = heads.iter().map(|shown| shown.head.sequence).max() {
        state.head.sequence = highest;
    }
    let labels: Vec<&Label> = verified.iter().flat_map(|found| &found.copies).collect();
    state.features = Features::of(&labels);
    state.wrapping = Wrapping::newest_of(&labels);
    state.heads_found = distinct_heads(chosen, &heads);
    Ok(Identified {
        label: first.label.clone(),
        state,
    })
}

/// The heads that were read under the claim, and then those that were seen only before it.
fn heads_shown(candidates: &[Candidate]) -> Vec<Shown<'_>> {
    let mut heads = Vec::new();
    for candidate in candidates {
        if let Some(head) = candidate.head() {
            heads.push(Shown {
                disk: &candidate.disk,
                head,
            });
        }
    }
    for candidate in candidates {
        if let Some(head) = &candidate.earlier_head {
            heads.push(Shown {
                disk: &candidate.disk,
                head,
            });
        }
    }
    heads
}

/// The newest head whose history holds every commit that any head knows was acknowledged.
fn choose_head(heads: &[Shown]) -> Result<Head> {
    let covers_all = |head: &Head| {
        heads
            .iter()
            .all(|other| head.kinship_of(other.head) != Kinship::Foreign)
    };
    let newest = heads
        .iter()
        .filter(|shown| covers_all(shown.head))
        .max_by_key(|shown| shown.head.sequence);
    match newest {
        Some(shown) => Ok(shown.head.clone()),
        None => Err(forked(heads)),
    }
}

/// Each head once, the chosen one first.
fn distinct_heads(chosen: Head, heads: &[Shown]) -> Vec<Head> {
    let mut distinct = vec![chosen];
    for shown in heads {
        if !distinct.contains(shown.head) {
            distinct.push(shown.head.clone());
        }
    }
    distinct
}

/// A head for shards that have none. No segment uses its slots, so each file is placed by its own header.
fn made_up_head(pool: PoolId, shards: &[&Found]) -> Head {
    let geometry = Geometry {
        codec: CodecKind::Rs,
        data: 1,
        parity: 1,
    };
    let settings = Settings {
        geometry,
        confirm: 0,
        compression: Compression::None,
        dedup_bytes: None,
    };
    let mut head = Head::new(pool, settings);
    for (slot, found) in (u32::MAX / 2..).map(Slot).zip(shards) {
        head.members.push(Member {
            slot,
            id: found.label.shard,
            location: String::new(),
            role: Role::Active,
            behind: None,
            errors: 0,
        });
    }
    head
}

fn forked(heads: &[Shown]) -> Error {
    let mut sides = String::new();
    for Shown { disk, head } in heads {
        let writer = match head.confirmed {
            Some(commit) => commit.writer.to_string()[..8].to_string(),
            None => String::new(),
        };
        let generation = head.generation().0;
        sides += &format!("\n  shard {}: generation {generation}, history {writer}", disk.location);
    }
    Error::Failed(format!(
        "the pool has forked: its shards were written apart and hold different histories. Nothing was changed.{sides}\n\
         Copy out the side to give up with `shardfs extract`, empty its shards, then use `shardfs shard replace`"
    ))
}

fn no_usable_shard(candidates: &[Candidate]) -> Error {
    let mut reasons = String::new();
    for candidate in candidates {
        let reason = match &candidate.found {
            Ok(_) => "its head is missing, damaged or unreadable",
            Err(reason) => reason,
        };
        reasons += &format!("\n  shard {}: {reason}", candidate.disk.location);
    }
    if candidates.iter().any(|candidate| candidate.verified().is_some()) {
        reasons +=
            "\nWithout any head, the files can still be copied out: shardfs extract DEST SHARD... --accept-rollback";
    }
    Error::NoQuorum(format!(
        "found 0 usable shards of {}; at least k are needed{reasons}",
        candidates.len()
    ))
}

impl State {
    /// Puts a shard in service if it is a member of the chosen head, and of its history. Fails with why it is not.
    fn admit(&mut self, disk: &Arc<Disk>, found: &Found, chosen: &Head) -> Result<(), String> {
        let Some(member) = chosen.members.iter().find(|member| member.id == found.label.shard) else {
            self.retired.push(disk.clone());
            return Err("it is no longer a member of the pool".into());
        };
        // The chosen head finds no other foreign, so one that is not ours is from a time that it has forgotten.
        if found
            .good_head()
            .is_some_and(|own| chosen.kinship_of(own) != Kinship::Ours)
        {
            return Err(TOO_OLD.into());
        }
        // A head with a higher number was passed over because it lacks some commit, which its shard may lack too.
        let currency = if found.sequence() > Some(chosen.sequence) {
            Currency::Outdated
        } else {
            found.currency(chosen.sequence)
        };
        let health = self.health.entry(member.slot).or_default();
        found.put_in_service(disk, &mut self.head, member.slot, currency, health);
        Ok(())
    }

    /// Marks each member that was not found as missing. It is reported at the place where it was last seen,
    /// or else at any place that is left.
    fn mark_absentees(&mut self) {
        let floor = self.head.floor;
        let mut vacant: Vec<&Place> = self.places.iter().filter(|place| place.note.is_some()).collect();
        let mut unplaced = Vec::new();
        for member in &mut self.head.members {
            if self.health.contains_key(&member.slot) {
                continue;
            }
            member.fall_behind(floor);
            let last_seen = vacant
                .iter()
                .position(|place| place.disk.location.to_text() == member.location);
            match last_seen {
                Some(index) => {
                    self.health.insert(member.slot, missing_at(vacant.remove(index)));
                }
                None => unplaced.push(member),
            }
        }
        let mut places_left = vacant.into_iter();
        for member in unplaced {
            let health = match places_left.next() {
                Some(place) => {
                    member.location = place.disk.location.to_text();
                    missing_at(place)
                }
                None => missing("it is not among the pool's configured shards".into()),
            };
            self.health.insert(member.slot, health);
        }
    }
}

fn missing_at(place: &Place) -> Health {
    missing(place.note.clone().unwrap_or_default())
}

fn missing(reason: String) -> Health {
    let trouble = Trouble {
        kind: TroubleKind::Missing,
        reason,
        since: clock::now(),
    };
    Health {
        trouble: Some(trouble),
        ..Health::default()
    }
}
