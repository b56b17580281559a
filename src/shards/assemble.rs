//! Opening a pool's shards: reads the labels, chooses the newest head of the one true history, and
//! seats each member. A place without a member's label is named and never written to.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::head::Phase;
pub use super::identify::NoHead;
use super::identify::find_members;
use super::label::Rejected;
use super::papers::{Found, Papers, fetch_papers};
use super::set::{ShardSet, Transport, release};
use super::state::Place;
use crate::backend::Claim;
use crate::backend::disk::{Disk, Ticket};
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::{Keys, WrappedKey};
use crate::text;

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
