//! Opens a pool's shards: reads what each place holds, chooses the pool, and claims the shards that are its own.
//! Nothing is written, and a place that holds no member is named and let go of.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;

use super::head::Phase;
use super::identify::{Candidate, Identified, NoHead, identify_members};
use super::label::{Label, Rejected};
use super::papers::{Found, Papers, fetch_papers};
use super::set::{ShardSet, Transport, release};
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::ids::PoolId;
use crate::keys::{Keys, WrappedKey};
use crate::text;

/// What the configured places hold, before the key is known.
pub struct Survey {
    transport: Transport,
    answers: Vec<Answer>,
}

/// What one place gave when it was asked for its papers.
struct Answer {
    disk: Arc<Disk>,
    papers: io::Result<Papers>,
}

impl Answer {
    /// `None` if the place gave no answer. The error is kept, and becomes the place's note when the pool is opened.
    fn papers(&self) -> Option<&Papers> {
        let Ok(papers) = &self.papers else { return None };
        Some(papers)
    }

    fn claimed_label(&self) -> Option<Label> {
        self.papers()?.claimed_label()
    }
}

impl Survey {
    pub fn new(locations: &[Location], transport: Transport) -> Result<Self> {
        let mut disks = Vec::new();
        for location in locations {
            disks.push(transport.connect(location)?);
        }
        let tickets: Vec<_> = disks.iter().map(|disk| fetch_papers(disk, None)).collect();
        let mut answers = Vec::new();
        for (disk, ticket) in disks.into_iter().zip(tickets) {
            let papers = ticket.wait();
            answers.push(Answer { disk, papers });
        }
        Ok(Self { transport, answers })
    }

    pub fn has_labels(&self) -> bool {
        self.answers.iter().any(|answer| answer.claimed_label().is_some())
    }

    /// The places that show no label.
    pub fn unlabelled(&self) -> Vec<Location> {
        self.answers
            .iter()
            .filter(|answer| answer.claimed_label().is_none())
            .map(|answer| answer.disk.location.clone())
            .collect()
    }

    /// The distinct passphrase-wrapped keys on offer, each with its key check. The newest come first.
    pub fn wrapped_keys(&self, pool: Option<PoolId>) -> Vec<(WrappedKey, [u8; 16])> {
        // A damaged copy offers nothing.
        let mut labels: Vec<Label> = self.labels(&Keys::absent()).flatten().collect();
        labels.sort_by_key(|label| Reverse(label.wrapping));
        let mut offers = Vec::new();
        for label in labels {
            if is_of_pool(&label, pool)
                && let Some(wrapped) = label.wrapped_key
            {
                let offer = (wrapped, label.key_check);
                if !offers.contains(&offer) {
                    offers.push(offer);
                }
            }
        }
        offers
    }

    /// The shards whose authentic labels have a later passphrase than this one.
    pub fn superseding(&self, wrapped: &WrappedKey, keys: &Keys, pool: Option<PoolId>) -> Result<Vec<Location>> {
        let pool = self.choose_pool(keys, pool)?;
        let mut labels = Vec::new();
        for answer in &self.answers {
            // Damage is reported when the place's papers are verified.
            let own = answer
                .papers()
                .into_iter()
                .flat_map(|papers| papers.labels(keys))
                .flatten();
            labels.extend(
                own.filter(|label| label.pool == pool)
                    .map(|label| (label, &answer.disk.location)),
            );
        }
        let with_it = labels
            .iter()
            .filter(|(label, _)| label.wrapped_key.as_ref() == Some(wrapped));
        let number = with_it.map(|(label, _)| label.wrapping).max().unwrap_or(0);
        let later = labels.into_iter().filter(|(label, _)| label.wrapping > number);
        let mut locations: Vec<Location> = later.map(|(_, location)| location.clone()).collect();
        locations.dedup();
        Ok(locations)
    }

    /// Claims the pool's shards, and puts its members in service. Nothing is written.
    pub fn assemble(
        self,
        keys: Arc<Keys>,
        expected: Option<PoolId>,
        claim: Claim,
        no_head: NoHead,
    ) -> Result<ShardSet> {
        let pool = self.choose_pool(&keys, expected)?;
        let mut candidates = self.verify_papers(&keys, pool);
        turn_away_duplicates(&mut candidates);
        if let Err(refusal) = claim_and_read_again(&mut candidates, claim, &keys, pool) {
            release_all(&candidates);
            return Err(refusal);
        }
        let Identified { label, state } = match identify_members(&candidates, no_head) {
            Ok(identified) => identified,
            Err(refusal) => {
                release_all(&candidates);
                return Err(refusal);
            }
        };
        // A place that holds no member must be free to be unmounted.
        for place in state.places.iter().filter(|place| place.note.is_some()) {
            place.disk.let_go();
        }
        ShardSet::new(keys, label, claim, self.transport, state)
    }

    /// Both copies of each answering place's label, as `keys` open them.
    fn labels<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = Result<Label, Rejected>> + 'a {
        self.answers
            .iter()
            .filter_map(Answer::papers)
            .flat_map(|papers| papers.labels(keys))
    }

    /// The pool that most labels name, of those that the key fits.
    fn choose_pool(&self, keys: &Keys, expected: Option<PoolId>) -> Result<PoolId> {
        let mut label_counts = BTreeMap::<PoolId, usize>::new();
        for label in self.labels(keys) {
            match label {
                Ok(label) => {
                    if is_of_pool(&label, expected) {
                        *label_counts.entry(label.pool).or_default() += 1;
                    }
                }
                // One authentic label of a newer format is enough: an upgrade may have been cut short.
                Err(Rejected::Needs(what)) => return Err(unsupported(&what)),
                // Damage is reported when the place's papers are verified.
                Err(Rejected::Damaged(_)) => {}
            }
        }
        if let Some((pool, _)) = label_counts.into_iter().max_by_key(|(_, count)| *count) {
            return Ok(pool);
        }
        self.check_key_and_format(keys, expected)?;
        // No label fits, so each place will be turned away with its own reason.
        Ok(expected.unwrap_or(PoolId([0; 16])))
    }

    /// Fails if the labels, read without a key, show why the key fits none of them.
    fn check_key_and_format(&self, keys: &Keys, expected: Option<PoolId>) -> Result<()> {
        for label in self.labels(&Keys::absent()) {
            match label {
                Ok(label) => {
                    if is_of_pool(&label, expected) && label.key_check != keys.check {
                        return Err(Error::Failed(
                            "wrong key: it is not the key that this pool was made with".into(),
                        ));
                    }
                }
                Err(Rejected::Needs(what)) => return Err(unsupported(&what)),
                // A damaged label says nothing of the key.
                Err(Rejected::Damaged(_)) => {}
            }
        }
        Ok(())
    }

    fn verify_papers(&self, keys: &Keys, pool: PoolId) -> Vec<Candidate> {
        let candidate = |answer: &Answer| Candidate {
            disk: answer.disk.clone(),
            found: verify(&answer.papers, keys, pool),
            earlier_head: None,
        };
        self.answers.iter().map(candidate).collect()
    }
}

/// Whether a label is of the expected pool. Any pool will do if none is expected.
fn is_of_pool(label: &Label, expected: Option<PoolId>) -> bool {
    expected.is_none_or(|pool| pool == label.pool)
}

fn unsupported(what: &str) -> Error {
    format!("the pool needs {what}, which this shardfs lacks").into()
}

fn verify(papers: &io::Result<Papers>, keys: &Keys, pool: PoolId) -> Result<Found, String> {
    match papers {
        Ok(papers) => papers.verify(keys, pool),
        Err(error) => Err(error.to_string()),
    }
}

/// Of two places with one label, keeps the one with the newer head.
fn turn_away_duplicates(candidates: &mut [Candidate]) {
    for later in 0..candidates.len() {
        for earlier in 0..later {
            if let Some(first) = candidates[earlier].verified()
                && let Some(second) = candidates[later].verified()
                && first.label.shard == second.label.shard
            {
                let (kept, duplicate) = if second.sequence() > first.sequence() {
                    (later, earlier)
                } else {
                    (earlier, later)
                };
                candidates[duplicate].found = Err(format!("it is a duplicate of {}", candidates[kept].disk.location));
            }
        }
    }
}

/// Claims each of the pool's shards, and reads its papers again, since a writer may have finished meanwhile.
/// Fails if any shard is in use or can take no claim. The others are then still claimed.
fn claim_and_read_again(candidates: &mut [Candidate], claim: Claim, keys: &Keys, pool: PoolId) -> Result<()> {
    let mut claims = Vec::new();
    for candidate in candidates {
        if candidate.verified().is_some() {
            let ticket = fetch_papers(&candidate.disk, Some(claim));
            claims.push((candidate, ticket));
        }
    }
    // Every claim is awaited, even after a refusal, so that none is granted after the shards have been released.
    let mut outcome = Ok(());
    for (candidate, ticket) in claims {
        match ticket.wait() {
            Err(error) if error.kind() == ErrorKind::ResourceBusy => outcome = Err(in_use(candidate, &error)),
            Err(error) if error.kind() == ErrorKind::Unsupported => {
                outcome = Err(Error::Failed(format!("shard {}: {error}", candidate.disk.location)));
            }
            papers => candidate.note_second_reading(verify(&papers, keys, pool)),
        }
    }
    outcome
}

/// The refusal for a shard that another process has claimed. It names that process if the head does.
fn in_use(candidate: &Candidate, error: &io::Error) -> Error {
    let mut why = format!("shard {} is in use: {error}", candidate.disk.location);
    if let Some(head) = candidate.head()
        && head.phase != Phase::Closed
    {
        why += &format!(" (the writer is {})", text::show(&head.owner));
    }
    Error::Busy(why)
}

fn release_all(candidates: &[Candidate]) {
    let places: Vec<_> = candidates.iter().map(Candidate::to_place).collect();
    release(&places);
}
