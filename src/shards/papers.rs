//! A shard's labels and head: fetching them, verifying them, and putting the shard in service by what they say.
//! A head that could not be read is kept apart from one that is damaged.

use std::io;
use std::sync::Arc;

use super::evidence::{Fault, Flaw};
use super::head::{HEAD_FILE, Head};
use super::label::{ENVELOPE_LIMIT, Label, Rejected};
use super::state::Health;
use crate::backend::disk::{Disk, Ticket};
use crate::backend::reply::{Reply, is_silence};
use crate::backend::{Backend, Claim, LABEL_FILES};
use crate::ids::{PoolId, SegmentNo, Slot};
use crate::keys::Keys;

/// The unverified small files of one place.
pub(super) struct Papers {
    labels: [Reply<Vec<u8>>; 2],
    head: Reply<Vec<u8>>,
}

/// A place whose label has been verified.
pub(super) struct Found {
    pub label: Label,
    pub head: Result<Head, Flaw>,
    /// The good copies of the label, which may differ in their features and their passphrase.
    pub copies: Vec<Label>,
    label_damage: Vec<Fault>,
}

/// Whether a shard's own head shows that it has had every write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Currency {
    Current,
    Outdated,
}

/// Reads a small file, with a second try after an error. Fails if the shard as a whole is silent.
/// A store has no bad sectors, so a request to it that fails says nothing of the one file.
fn fetch(backend: &dyn Backend, name: &str) -> io::Result<Reply<Vec<u8>>> {
    match Reply::from(backend.get(name, ENVELOPE_LIMIT)) {
        Reply::NoAnswer(error) if is_silence(&error) || backend.is_remote() => Err(error),
        Reply::NoAnswer(_) => Ok(backend.get(name, ENVELOPE_LIMIT).into()),
        reply => Ok(reply),
    }
}

pub(super) fn fetch_papers(disk: &Arc<Disk>, claim: Option<Claim>) -> Ticket<Papers> {
    let fetch_all = |backend: &dyn Backend| {
        let labels = [fetch(backend, LABEL_FILES[0])?, fetch(backend, LABEL_FILES[1])?];
        Ok(Papers {
            labels,
            head: fetch(backend, HEAD_FILE)?,
        })
    };
    match claim {
        Some(claim) => disk.claim_and(claim, fetch_all),
        None => disk.ask(fetch_all),
    }
}

fn fault_of(rejected: &Rejected) -> Fault {
    match rejected {
        Rejected::Damaged(fault) => *fault,
        Rejected::Needs(_) => Fault::Inconsistent,
    }
}

impl Papers {
    pub fn labels<'a>(&'a self, keys: &'a Keys) -> impl Iterator<Item = Result<Label, Rejected>> + 'a {
        self.labels.iter().map(|reply| match reply {
            Reply::Given(bytes) => Label::decode(bytes, keys),
            // Either copy can be rewritten from the other, whatever is wrong with it.
            Reply::Absent | Reply::NoAnswer(_) => Err(Rejected::Damaged(Fault::Missing)),
        })
    }

    /// Whether the place has answered for both labels.
    pub fn has_answered(&self) -> bool {
        !self.labels.iter().any(|reply| matches!(reply, Reply::NoAnswer(_)))
    }

    /// A label whose hash is good, which anyone could have written.
    pub fn claimed_label(&self) -> Option<Label> {
        // A damaged copy claims nothing. `verify` reports it.
        self.labels(&Keys::absent()).flatten().next()
    }

    fn head(&self, keys: &Keys, pool: PoolId) -> Result<Head, Flaw> {
        match &self.head {
            Reply::Given(bytes) => match Head::decode(bytes, keys) {
                Ok(head) if head.pool == pool => Ok(head),
                Ok(_) => Err(Flaw::Bad(Fault::Forged)),
                Err(rejected) => Err(Flaw::Bad(fault_of(&rejected))),
            },
            Reply::Absent => Err(Flaw::MISSING),
            Reply::NoAnswer(_) => Err(Flaw::NoAnswer),
        }
    }

    /// Verifies the papers as those of a shard of `pool`, or says why they are not.
    pub fn verify(&self, keys: &Keys, pool: PoolId) -> Result<Found, String> {
        let labels: Vec<_> = self.labels(keys).collect();
        // One good copy is enough. What is wrong with the other goes into `label_damage`.
        let good_copies = || labels.iter().flatten();
        let Some(label) = good_copies().find(|label| label.pool == pool).cloned() else {
            return Err(self.why_not_of(pool));
        };
        let label_fault = |copy: &Result<Label, Rejected>| match copy {
            // The two copies change one after the other.
            Ok(copy) if copy.lasting_part() == label.lasting_part() => None,
            Ok(_) => Some(Fault::Inconsistent),
            Err(rejected) => Some(fault_of(rejected)),
        };
        let label_damage = labels.iter().filter_map(label_fault).collect();
        let copies = good_copies().cloned().collect();
        Ok(Found {
            label,
            head: self.head(keys, pool),
            copies,
            label_damage,
        })
    }

    /// Why neither copy of the label verifies as one of `pool`.
    fn why_not_of(&self, pool: PoolId) -> String {
        match self.claimed_label() {
            Some(label) if label.pool != pool => format!("it belongs to another pool ({})", label.pool),
            Some(_) => "its label is forged".into(),
            None => match &self.labels[0] {
                Reply::Given(_) => "its label is damaged".into(),
                Reply::Absent => "it has no label: is its disk mounted?".into(),
                Reply::NoAnswer(error) => format!("cannot read its label: {error}"),
            },
        }
    }
}

/// Whether a column may have moved from one shard to another between two heads, other than off `slot`.
fn columns_may_have_moved(then: &Head, now: &Head, slot: Slot) -> bool {
    let leaving = then
        .members
        .iter()
        .chain(&now.members)
        .any(|member| member.is_leaving() && member.slot != slot);
    let left = then.members.iter().any(|member| now.member(member.slot).is_none());
    let joined = now
        .members
        .iter()
        .filter(|member| member.slot >= then.next_slot)
        .count();
    let came_and_went = now.next_slot.0.saturating_sub(then.next_slot.0) as usize > joined;
    leaving || left || came_and_went
}

impl Found {
    /// `None` if it showed no good head. The flaw is recorded when the shard is put in service.
    pub fn good_head(&self) -> Option<&Head> {
        let Ok(head) = &self.head else { return None };
        Some(head)
    }

    pub fn sequence(&self) -> Option<u64> {
        self.good_head().map(|head| head.sequence)
    }

    /// A crash while a head is being handed out leaves some shards one head short, and no more.
    pub fn currency(&self, published: u64) -> Currency {
        match self.sequence() {
            Some(own) if own.saturating_add(1) >= published => Currency::Current,
            _ => Currency::Outdated,
        }
    }

    /// The first segment of which a shard with an outdated head may lack pieces.
    fn missed_from(&self, head: &Head, slot: Slot, health: &Health) -> SegmentNo {
        let Some(own) = self.good_head() else {
            return SegmentNo(0);
        };
        // A disk that was put back from a copy of itself may lack whatever was moved onto it or mended since.
        let may_be_a_copy = match health.head_held {
            Some(held) => own.sequence < held,
            None => {
                let left_unseen = head.member(slot).is_none_or(|member| member.behind.is_none());
                left_unseen || columns_may_have_moved(own, head, slot)
            }
        };
        if may_be_a_copy {
            return SegmentNo(0);
        }
        let owed_then = own.member(slot).and_then(|member| member.behind);
        owed_then.map_or(own.floor, |from| from.min(own.floor))
    }

    /// Puts the shard in service, and notes what it may have missed since its own head was written.
    pub fn put_in_service(
        &self,
        disk: &Arc<Disk>,
        head: &mut Head,
        slot: Slot,
        currency: Currency,
        health: &mut Health,
    ) {
        let missed_from = self.missed_from(head, slot, health);
        head.annex.written_off.retain(|other| *other != slot);
        let Some(member) = head.member_mut(slot) else { return };
        if currency == Currency::Outdated {
            member.fall_behind(missed_from);
        }
        member.location = disk.location.to_text();
        health.disk = Some(disk.clone());
        health.trouble = None;
        health.head_held = self.sequence();
        health.head_flaw = self.head.as_ref().err().copied();
        health.damage = self.label_damage.clone();
        health.was_stale = false;
        // A spare has no head until it is called on.
        if !member.is_spare() {
            match &self.head {
                Ok(_) => health.was_stale = currency == Currency::Outdated,
                Err(flaw) => health.damage.push(flaw.reported()),
            }
        }
    }
}
