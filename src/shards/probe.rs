//! When to look at a shard. One that is out of service is tried with pauses that grow, because a failing disk
//! is slow and a store's requests cost money. The pauses are short while a change waits for its quorum.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::health::STRIKES;
use super::papers::{Papers, fetch_papers};
use super::set::ShardSet;
use super::state::{Health, Place, State, Trouble, TroubleKind};
use crate::backend::disk::{Disk, Ticket};
use crate::backend::workers::errand::check_wanted;
use crate::backend::workers::stall;
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::Slot;

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// The pauses before each try of a store. The last is repeated.
const STORE_PAUSES: [Duration; 7] = [
    seconds(1),
    seconds(2),
    seconds(16),
    seconds(32),
    seconds(64),
    seconds(128),
    seconds(300),
];
const LONGEST_STORE_PAUSE_IF_SUSPENDED: Duration = seconds(120);
/// How long a disk that keeps failing is left alone. It doubles with each failure.
const FIRST_REST: Duration = seconds(10);
const LONGEST_REST: Duration = seconds(600);
const LONGEST_REST_IF_FULL: Duration = seconds(30);
const LONGEST_REST_IF_SUSPENDED: Duration = seconds(5);
/// The pause while changes wait or are refused, and how long one such change counts.
const SHORTEST_PAUSE: Duration = seconds(2);
const HURRY_TIME: Duration = seconds(5);
/// A place that takes longer than this to answer is heard in a later round.
const MOMENT: Duration = Duration::from_millis(300);
/// How often a change that waits looks whether it can go on.
const POLL_TIME: Duration = Duration::from_millis(50);

/// Who asks for a probe.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urge {
    /// The daemon, which tries only what is due.
    Routine,
    /// A command, which looks at every place, and leaves a disk that keeps failing alone.
    Prompt,
    /// A person who asks for every shard to be tried.
    Insistent,
}

/// What the layer above knows of the shards' files.
pub trait Records {
    /// Whether the pool has a use for the segment file of this name.
    fn knows(&self, name: &str) -> bool;

    /// Deletes the files that a shard has no need of, before it is back in service.
    fn sweep_returning(&self, slot: Slot, disk: &Arc<Disk>) -> io::Result<Swept>;
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Swept {
    Done,
    /// Segments are being worked on, so it must be tried again.
    NotNow,
}

/// The tries of a place.
#[derive(Clone, Default)]
pub(super) struct Retry {
    count: usize,
    last: Option<Instant>,
    unanswered: Option<Ticket<Papers>>,
}

impl Retry {
    pub fn from_now() -> Self {
        Self::default().resumed()
    }

    pub fn resumed(&self) -> Self {
        Self {
            count: self.count,
            last: Some(clock::now()),
            unanswered: None,
        }
    }
}

/// A routine probe goes on waiting for a request that is still out, rather than send another.
fn ask_for_papers(place: &Place, urge: Urge) -> Ticket<Papers> {
    if urge == Urge::Routine
        && let Some(ticket) = &place.retry.unanswered
    {
        return ticket.clone();
    }
    fetch_papers(&place.disk, None)
}

impl State {
    /// Shortens a pause while the pool cannot do without the shard.
    fn shortened(&self, pause: Duration, if_suspended: Duration) -> Duration {
        if self.missed_at.is_some_and(|at| clock::since(at) < HURRY_TIME) {
            pause.min(SHORTEST_PAUSE)
        } else if self.is_suspended() {
            pause.min(if_suspended)
        } else {
            pause
        }
    }

    fn is_due(&self, place: &Place) -> bool {
        let Retry {
            count,
            last,
            unanswered,
        } = &place.retry;
        let pause = self.shortened(
            STORE_PAUSES[(*count).min(STORE_PAUSES.len() - 1)],
            LONGEST_STORE_PAUSE_IF_SUSPENDED,
        );
        !place.disk.is_remote() || unanswered.is_some() || last.is_none_or(|at| clock::since(at) >= pause)
    }

    /// Whether a disk that answers has been left alone for long enough to be written to again.
    pub(super) fn has_rested(&self, health: &Health, trouble: &Trouble) -> bool {
        let longest = match trouble.kind {
            TroubleKind::Faulted => LONGEST_REST,
            TroubleKind::Full { .. } if health.strikes >= STRIKES => LONGEST_REST_IF_FULL,
            _ => return true,
        };
        let rest = (FIRST_REST * (1 << health.strikes.saturating_sub(STRIKES).min(8))).min(longest);
        health
            .struck_at
            .is_none_or(|at| clock::since(at) >= self.shortened(rest, LONGEST_REST_IF_SUSPENDED))
    }

    /// Whether a member that is in service is at this place.
    fn is_occupied(&self, place: &Place) -> bool {
        let health = self.health.values().find(|health| health.is_at(&place.disk));
        health.is_some_and(|health| health.trouble.is_none())
    }

    fn places_to_try(&self, urge: Urge) -> Vec<Place> {
        self.places
            .iter()
            .filter(|place| !self.is_occupied(place) && !place.disk.is_hung())
            .filter(|place| urge != Urge::Routine || self.is_due(place))
            .cloned()
            .collect()
    }

    /// Counts a try of a place, and notes why it holds no member, if it does not.
    fn note_try(&mut self, disk: &Arc<Disk>, note: Option<String>) {
        if let Some(place) = self.place_mut(disk) {
            place.note = note.clone();
            place.retry = Retry {
                count: place.retry.count + 1,
                ..Retry::from_now()
            };
        }
        let Some(note) = note else { return };
        for member in &self.head.members {
            if member.location == disk.location.to_text()
                && let Some(health) = self.health.get_mut(&member.slot)
                && let Some(trouble) = &mut health.trouble
                && trouble.kind == TroubleKind::Missing
            {
                trouble.reason = note.clone();
            }
        }
    }
}

impl ShardSet {
    /// Whether any member is out of service.
    pub fn has_trouble(&self) -> bool {
        self.state.lock().health.values().any(|health| health.trouble.is_some())
    }

    /// Tries the places that hold no member in service, and takes back the members that it finds there.
    pub fn probe(&self, urge: Urge, records: &dyn Records) {
        let _probing = self.probing.lock();
        if !self.has_trouble() || self.is_closed() {
            return;
        }
        let places = self.state.lock().places_to_try(urge);
        let tickets: Vec<_> = places.iter().map(|place| ask_for_papers(place, urge)).collect();
        for (Place { disk, .. }, ticket) in places.iter().zip(tickets) {
            let papers = if urge == Urge::Routine {
                ticket.wait_at_most(MOMENT)
            } else {
                Some(ticket.clone().wait())
            };
            if let Some(papers) = papers {
                let note = self.readmit(disk, papers, urge, records).err();
                self.state.lock().note_try(disk, note);
            } else if let Some(place) = self.state.lock().place_mut(disk) {
                place.retry.unanswered = Some(ticket);
            }
        }
    }

    /// Takes out of service the disks that have vanished. It wakes none.
    pub fn check_presence(&self) {
        let mut tickets = Vec::new();
        for (member, health) in self.members() {
            if let Some(disk) = health.writable().filter(|disk| !disk.is_remote()) {
                tickets.push((member.slot, disk.ask(|backend| backend.check_presence())));
            }
        }
        for (slot, ticket) in tickets {
            if let Err(error) = ticket.wait() {
                self.note_vanished(slot, &error);
            }
        }
    }

    /// Repeats `attempt` for as long as it fails for want of shards, and the pool's patience lasts.
    pub fn patiently<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        let mut deadline = None;
        loop {
            let error = match attempt() {
                Err(error @ (Error::NoQuorum(_) | Error::Suspended(_))) => error,
                Err(error @ Error::Unanswered(_)) if self.is_suspended() => error,
                outcome => return outcome,
            };
            self.state.lock().missed_at = Some(clock::now());
            if clock::now() >= *deadline.get_or_insert_with(|| clock::now() + self.transport.patience) {
                return Err(error);
            }
            stall();
            clock::sleep(POLL_TIME);
            check_wanted()?;
        }
    }
}
