//! Opening a pool's shards: reads the labels, chooses the newest head of the one true history, and
//! seats each member. A place without a member's label is named and never written to.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::evidence::Consent;
use super::head::{Compression, Head, Member, Phase, Role, Settings};
use super::history::Kinship;
use super::label::{Label, Rejected};
use super::papers::{Currency, Found, Papers, fetch_papers};
use super::set::{Health, Place, ShardSet, State, Transport, Trouble, TroubleKind, release};
use crate::backend::Claim;
use crate::backend::disk::{Disk, Ticket};
use crate::backend::location::Location;
use crate::coding::codec::{CodecKind, Geometry};
use crate::error::{Error, Result};
use crate::ids::{PoolId, Slot};
use crate::keys::{Keys, WrappedKey};
use crate::{clock, text};

pub(super) const TOO_OLD: &str = "its head is older than the history that the pool remembers, so it may hold a fork. \
    If it holds nothing that you need, empty it and use `shardfs shard replace`";

/// What to do if no shard shows a head.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NoHead {
    Refuse,
    /// Make one up from the labels. It has no tip, and serves only to search the shards' files and read them.
    MakeOneUp,
}

/// What the configured places hold, before the key is known.
pub struct Survey {
    transport: Transport,
    places: Vec<(Arc<Disk>, io::Result<Papers>)>,
}

impl Survey {
    pub fn new(locations: &[Location], transport: Transport) -> Result<Self> {
        let disks = locations
            .iter()
            .map(|location| transport.connect(location))
            .collect::<Result<Vec<_>>>()?;
        let tickets: Vec<_> = disks.iter().map(|disk| fetch_papers(disk, None)).collect();
        Ok(Self {
            transport,
            places: disks.into_iter().zip(tickets.into_iter().map(Ticket::wait)).collect(),
        })
    }

    fn papers(&self) -> impl Iterator<Item = &Papers> {
        self.places.iter().filter_map(|(_, papers)| papers.as_ref().ok())
    }

    pub fn has_labels(&self) -> bool {
        self.papers().any(|papers| papers.claimed_label().is_some())
    }

    /// The places that show no label.
    pub fn unlabelled(&self) -> Vec<Location> {
        let shows_one =
            |papers: &io::Result<Papers>| papers.as_ref().is_ok_and(|papers| papers.claimed_label().is_some());
        self.places
            .iter()
            .filter(|(_, papers)| !shows_one(papers))
            .map(|(disk, _)| disk.location.clone())
            .collect()
    }

    /// The distinct passphrase-wrapped keys on offer, each with its key check.
    pub fn wrapped_keys(&self, pool: Option<PoolId>) -> Vec<(WrappedKey, [u8; 16])> {
        let mut offers = Vec::new();
        for label in self
            .papers()
            .filter_map(Papers::claimed_label)
            .filter(|label| pool.is_none_or(|id| id == label.pool))
        {
            let offer = label.wrapped_key.map(|wrapped| (wrapped, label.key_check));
            offers.extend(offer.filter(|offer| !offers.contains(offer)));
        }
        offers
    }

    /// The pool that most labels name, of those that the key fits.
    fn choose_pool(&self, keys: &Keys, expected: Option<PoolId>) -> Result<PoolId> {
        // One authentic label of a newer format is enough: an upgrade may have been cut short.
        for label in self.papers().flat_map(|papers| papers.labels(keys)) {
            if let Err(Rejected::Needs(what)) = label {
                return Err(lacks(&what));
            }
        }
        let mut votes = BTreeMap::<PoolId, usize>::new();
        let labels = self.papers().flat_map(|papers| papers.labels(keys)).flatten();
        labels
            .filter(|label| expected.is_none_or(|id| id == label.pool))
            .for_each(|label| *votes.entry(label.pool).or_default() += 1);
        if let Some((pool, _)) = votes.into_iter().max_by_key(|(_, votes)| *votes) {
            return Ok(pool);
        }
        let absent = Keys::absent();
        for label in self.papers().flat_map(|papers| papers.labels(&absent)) {
            match label {
                Err(Rejected::Needs(what)) => return Err(lacks(&what)),
                Ok(label) if expected.is_none_or(|id| id == label.pool) && label.key_check != keys.check => {
                    return Err(Error::Failed(
                        "wrong key: it is not the key that this pool was made with".into(),
                    ));
                }
                _ => {}
            }
        }
        // No label fits, so each place will be turned away with its own reason.
        Ok(expected.unwrap_or(PoolId([0; 16])))
    }

    /// Claims the pool's shards and seats them. Nothing is written.
    pub fn assemble(
        self,
        keys: Arc<Keys>,
        expected: Option<PoolId>,
        claim: Claim,
        no_head: NoHead,
    ) -> Result<ShardSet> {
        let pool = self.choose_pool(&keys, expected)?;
        let verify = |papers: &io::Result<Papers>| papers.as_ref().map_err(ToString::to_string)?.verify(&keys, pool);
        let mut found: Vec<Result<Found, String>> = self.places.iter().map(|(_, papers)| verify(papers)).collect();
        let mut places: Vec<_> = self.places.into_iter().map(|(disk, _)| Place::new(disk)).collect();
        drop_duplicates(&places, &mut found);

        // The papers are read again under the claim, since a writer may have finished meanwhile.
        let claim_of = |(place, found): (&Place, &Result<Found, String>)| {
            found.is_ok().then(|| fetch_papers(&place.disk, Some(claim)))
        };
        let tickets: Vec<_> = places.iter().zip(&found).map(claim_of).collect();
        let (mut refusal, mut glimpsed) = (None, Vec::new());
        for (index, ticket) in tickets.into_iter().enumerate() {
            let Some(papers) = ticket.map(Ticket::wait) else {
                continue;
            };
            let location = &places[index].disk.location;
            match &papers {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    let head = found[index].as_ref().ok().and_then(|found| found.head.as_ref().ok());
                    let writer = head
                        .filter(|head| head.phase != Phase::Closed)
                        .map(|head| text::show(&head.owner));
                    let writer = writer.map_or(String::new(), |owner| format!(" (the writer is {owner})"));
                    refusal = Some(Error::Busy(format!("shard {location} is in use: {error}{writer}")));
                }
                Err(error) if error.kind() == ErrorKind::Unsupported => {
                    refusal = Some(format!("shard {location}: {error}").into())
                }
                _ => {
                    let first = std::mem::replace(&mut found[index], verify(&papers));
                    // A shard that has stopped answering since has still shown how far the pool had come.
                    if let Ok(Found { head: Ok(head), .. }) = first
                        && !found[index].as_ref().is_ok_and(|again| again.head.is_ok())
                    {
                        glimpsed.push((index, head));
                    }
                }
            }
        }
        places
            .iter_mut()
            .zip(&found)
            .for_each(|(place, found)| place.note = found.as_ref().err().cloned());
        let seated = refusal.map_or_else(|| find_members(&places, &found, &glimpsed, no_head), Err);
        let (label, state) = seated.inspect_err(|_| release(&places))?;
        // Whatever seats no member must be free to be unmounted.
        for place in state.places.iter().filter(|place| place.note.is_some()) {
            place.disk.let_go();
        }
        ShardSet::new(keys, label, claim, self.transport, state)
    }
}

fn lacks(what: &str) -> Error {
    format!("the pool needs {what}, which this shardfs lacks").into()
}

/// Of two places with one label, keeps the one with the newer head.
fn drop_duplicates(places: &[Place], found: &mut [Result<Found, String>]) {
    for later in 0..found.len() {
        for earlier in 0..later {
            if let (Ok(a), Ok(b)) = (&found[earlier], &found[later])
                && a.label.shard == b.label.shard
            {
                let (kept, dropped) = if b.sequence() > a.sequence() {
                    (later, earlier)
                } else {
                    (earlier, later)
                };
                found[dropped] = Err(format!("it is a duplicate of {}", places[kept].disk.location));
            }
        }
    }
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

fn find_members(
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

impl ShardSet {
    /// Fails, with the counts and the reasons, unless `needed` shards that hold data are present.
    pub fn require_present(&self, needed: usize) -> Result<()> {
        let holders: Vec<_> = self
            .members()
            .into_iter()
            .filter(|(member, _)| member.role != Role::Spare)
            .collect();
        let found = holders.iter().filter(|(_, health)| health.readable().is_some()).count();
        if found >= needed {
            return Ok(());
        }
        let (total, troubles) = (holders.len(), self.troubles());
        let mut why = format!("found {found} of the pool's {total} shards, and {needed} are needed{troubles}");
        if found >= self.settings().geometry.k() {
            why += "\nThe pool can be mounted with --read-only. To give up shards that are dead: \
                    shardfs shard replace POOL OLD NEW --discard-lost";
        }
        Err(Error::NoQuorum(why))
    }

    /// Fails unless there are enough shards to read from, counting retired ones.
    pub fn require_readable(&self) -> Result<()> {
        self.require_present(self.settings().geometry.k().saturating_sub(self.retired().len()))
    }

    /// Fails unless there are enough shards to write a head.
    pub fn require_quorum(&self) -> Result<()> {
        self.require_present(self.head(Head::quorum))
    }

    /// If too many members are away for a quorum, stops counting them. What they hold is not given up by this.
    pub fn write_off_absentees(&self, _: Consent) {
        if self.require_quorum().is_ok() {
            return;
        }
        let absentees = self.absentees();
        for member in &absentees {
            log::warn!(
                "shard {} counts for no quorum until it is back",
                text::show(&member.location)
            );
        }
        let slots: Vec<Slot> = absentees.iter().map(|member| member.slot).collect();
        self.amend(|head| head.annex.written_off = slots);
    }
}
