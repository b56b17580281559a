//! Chooses the newest head of the one true history, and tells which of its members each place holds.
//! A shard whose own head cannot be shown to be part of that history stays out of service.

use super::head::{Compression, Head, Member, Role, Settings};
use super::history::{Kinship, TOO_OLD};
use super::label::Label;
use super::papers::{Currency, Found};
use super::state::{Health, Place, State, Trouble, TroubleKind};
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

/// The newest head whose history holds every commit that any head knows was acknowledged.
fn choose_head(heads: &[(&Place, &Head)]) -> Result<Head> {
    let covers = |head: &Head, other: &Head| head.kinship_of(other) != Kinship::Foreign;
    let whole = heads
        .iter()
        .filter(|(_, head)| heads.iter().all(|(_, other)| covers(head, other)));
    if let Some((_, head)) = whole.max_by_key(|(_, head)| head.sequence) {
        return Ok((*head).clone());
    }
    let side = |(place, head): &(&Place, &Head)| {
        let writer = head
            .confirmed
            .map_or(String::new(), |commit_id| commit_id.writer.to_string()[..8].into());
        format!(
            "\n  shard {}: generation {}, history {writer}",
            place.disk.location,
            head.generation().0
        )
    };
    Err(Error::Failed(format!(
        "the pool has forked: its shards were written apart and hold different histories. Nothing was changed.{}\n\
         Copy out the side to give up with `shardfs extract`, empty its shards, then use `shardfs shard replace`",
        heads.iter().map(side).collect::<String>()
    )))
}

/// A head for shards that have none. No segment uses its slots, so each file is placed by its own header.
fn made_up_head<'a>(pool: PoolId, labels: impl Iterator<Item = &'a Label>) -> Head {
    let geometry = Geometry {
        codec: CodecKind::Rs,
        data: 1,
        parity: 1,
    };
    let mut head = Head::new(
        pool,
        Settings {
            geometry,
            confirm: 0,
            compression: Compression::None,
            dedup_bytes: None,
        },
    );
    for (slot, label) in (u32::MAX / 2..).map(Slot).zip(labels) {
        let (id, location) = (label.shard, String::new());
        head.members.push(Member {
            slot,
            id,
            location,
            role: Role::Active,
            behind: None,
            errors: 0,
        });
    }
    head
}

fn no_usable_shard(places: &[Place]) -> Error {
    let line = |place: &Place| {
        let note = place
            .note
            .as_deref()
            .unwrap_or("its head is missing, damaged or unreadable");
        format!("\n  shard {}: {note}", place.disk.location)
    };
    let mut reasons: String = places.iter().map(line).collect();
    if places.iter().any(|place| place.note.is_none()) {
        reasons +=
            "\nWithout any head, the files can still be copied out: shardfs extract DEST SHARD... --accept-rollback";
    }
    Error::NoQuorum(format!(
        "found 0 usable shards of {}; at least k are needed{reasons}",
        places.len()
    ))
}

pub(super) fn find_members(
    places: &[Place],
    found: &[Result<Found, String>],
    glimpsed: &[(usize, Head)],
    no_head: NoHead,
) -> Result<(Label, State)> {
    let verified = || {
        places
            .iter()
            .zip(found)
            .filter_map(|(place, found)| Some((place, found.as_ref().ok()?)))
    };
    let mut heads: Vec<_> = verified()
        .filter_map(|(place, found)| Some((place, found.head.as_ref().ok()?)))
        .collect();
    heads.extend(glimpsed.iter().map(|(index, head)| (&places[*index], head)));
    let (_, first) = verified().next().ok_or_else(|| no_usable_shard(places))?;
    let chosen = match no_head {
        _ if !heads.is_empty() => choose_head(&heads)?,
        NoHead::MakeOneUp => made_up_head(first.label.pool, verified().map(|(_, found)| &found.label)),
        NoHead::Refuse => return Err(no_usable_shard(places)),
    };
    let mut state = State {
        places: places.to_vec(),
        ..State::new(chosen.clone())
    };
    for (place, found) in state.places.iter_mut().zip(found) {
        let Ok(found) = found else { continue };
        let Some(member) = chosen.members.iter().find(|member| member.id == found.label.shard) else {
            place.note = Some("it is no longer a member of the pool".into());
            state.retired.push(place.disk.clone());
            continue;
        };
        if found
            .head
            .as_ref()
            .is_ok_and(|own| chosen.kinship_of(own) != Kinship::Ours)
        {
            place.note = Some(TOO_OLD.into());
            continue;
        }
        let overtaken = found.sequence() > Some(chosen.sequence);
        let currency = if overtaken {
            Currency::Outdated
        } else {
            found.currency(chosen.sequence)
        };
        found.put_in_service(
            &place.disk,
            &mut state.head,
            member.slot,
            currency,
            state.health.entry(member.slot).or_default(),
        );
    }
    // A side that was mounted alone, and wrote nothing, may have counted further.
    state.head.sequence = heads
        .iter()
        .map(|(_, head)| head.sequence)
        .max()
        .unwrap_or(chosen.sequence);
    state.file_flags = verified().map(|(_, found)| found.file_flags).collect();
    mark_absentees(&mut state);
    state.heads_found.push(chosen);
    for (_, head) in heads {
        if !state.heads_found.contains(head) {
            state.heads_found.push(head.clone());
        }
    }
    Ok((first.label.clone(), state))
}

/// Marks each member that was not found, and reports it at the place where it was last seen, or else at any that is left.
fn mark_absentees(
    State {
        head, health, places, ..
    }: &mut State,
) {
    let mut vacant: Vec<&Place> = places.iter().filter(|place| place.note.is_some()).collect();
    for exact in [true, false] {
        for member in head.members.iter_mut() {
            let own = vacant
                .iter()
                .position(|place| !exact || place.disk.location.to_text() == member.location);
            if health.contains_key(&member.slot) || (exact && own.is_none()) {
                continue;
            }
            let mut reason = "it is not among the pool's configured shards".to_string();
            if let Some(place) = own.map(|index| vacant.remove(index)) {
                member.location = place.disk.location.to_text();
                reason = place.note.clone().unwrap_or_default();
            }
            member.fall_behind(head.floor);
            let trouble = Some(Trouble {
                kind: TroubleKind::Missing,
                reason,
                since: clock::now(),
            });
            health.insert(
                member.slot,
                Health {
                    trouble,
                    ..Health::default()
                },
            );
        }
    }
}
