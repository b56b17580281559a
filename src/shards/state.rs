//! What is known of the shards while the pool is open: the head, each member's health, and the places.
//! All of it lies under the set's one `state` lock, and none of it does any I/O.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Instant;

use super::evidence::{Fault, Flaw};
use super::features::Features;
use super::head::{Head, Phase};
use super::passphrase::Wrapping;
use super::probe::Retry;
use super::room::Holdings;
use crate::backend::Space;
use crate::backend::disk::Disk;
use crate::backend::location::Location;
use crate::ids::{Generation, SegmentNo, Slot};

/// Why a shard is not being written to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TroubleKind {
    Missing,
    Slow,
    /// It refused a write, and will be tried again soon.
    Failing,
    /// It keeps failing.
    Faulted,
    /// It has no room, and is tried again once it has this much.
    Full {
        wanted_bytes: u64,
    },
}

#[derive(Clone, Debug)]
pub struct Trouble {
    pub kind: TroubleKind,
    pub reason: String,
    pub since: Instant,
}

/// What is known of a member while the pool is open.
#[derive(Clone, Default)]
pub struct Health {
    pub disk: Option<Arc<Disk>>,
    pub trouble: Option<Trouble>,
    pub space: Option<Space>,
    /// Counts failures, so that a long job can tell that one happened behind its back.
    pub setbacks: u64,
    /// Damage to its label or head, as found when it was put in service.
    pub damage: Vec<Fault>,
    /// Its head was out of date when it was put in service.
    pub was_stale: bool,
    /// Why it showed no head when it was put in service, if it did not.
    pub(super) head_flaw: Option<Flaw>,
    /// The sequence of the newest head that it is known to have held.
    pub(super) head_held: Option<u64>,
    /// Counts the times that it was found to lack something, without failing.
    pub(super) slips: u64,
    pub(super) strikes: u32,
    pub(super) struck_at: Option<Instant>,
    pub(super) read_errors: u32,
    /// It has been swept, and the pool has dropped no segment since.
    pub(super) is_swept: bool,
    /// Where its latest reads have failed.
    pub(super) bad_spots: VecDeque<(SegmentNo, u64)>,
}

/// A configured location, and why it holds no member if it does not.
#[derive(Clone)]
pub struct Place {
    pub disk: Arc<Disk>,
    pub note: Option<String>,
    pub(super) retry: Retry,
}

pub(super) struct State {
    pub head: Head,
    pub health: BTreeMap<Slot, Health>,
    pub places: Vec<Place>,
    /// Shards that have left the pool and were given all the same. They are read as a last resort.
    pub retired: Vec<Arc<Disk>>,
    /// The distinct heads that the shards held when the pool was opened, the chosen one first.
    pub heads_found: Vec<Head>,
    /// Counts the failures of all shards.
    pub setbacks: u64,
    /// The shards must hear of a change to `head` before another commit is acknowledged.
    pub urgent: bool,
    /// `head` differs from what the shards hold.
    pub unpublished: bool,
    /// The last head missed its quorum.
    pub head_is_owed: bool,
    /// A commit has been cut, and could not be made durable yet.
    pub commit_is_owed: bool,
    /// The newest commit that a head on a quorum names.
    pub published: Generation,
    /// When a change last found no quorum.
    pub missed_at: Option<Instant>,
    /// A segment that is being written outside the log.
    pub rewriting: Option<SegmentNo>,
    pub holdings: Holdings,
    pub features: Features,
    pub wrapping: Wrapping,
}

impl TroubleKind {
    /// Whether the shard answers nothing at all, not even a read.
    pub(super) fn is_silent(self) -> bool {
        matches!(self, Self::Missing | Self::Slow)
    }

    pub(super) fn is_full(self) -> bool {
        matches!(self, Self::Full { .. })
    }
}

impl Place {
    pub(super) fn new(disk: Arc<Disk>) -> Self {
        Self {
            disk,
            note: None,
            retry: Retry::default(),
        }
    }
}

impl Health {
    pub fn writable(&self) -> Option<&Arc<Disk>> {
        if self.trouble.is_some() {
            return None;
        }
        self.disk.as_ref()
    }

    /// A shard that takes no writes may still hold the last good copy of a piece.
    pub fn readable(&self) -> Option<&Arc<Disk>> {
        if self.trouble.as_ref().is_some_and(|trouble| trouble.kind.is_silent()) {
            return None;
        }
        self.disk.as_ref().filter(|disk| !disk.is_hung())
    }

    /// Whether `disk` is where this member was last found.
    pub(super) fn is_at(&self, disk: &Arc<Disk>) -> bool {
        self.disk.as_ref().is_some_and(|own| Arc::ptr_eq(own, disk))
    }
}

impl State {
    pub fn new(head: Head) -> Self {
        Self {
            head,
            health: BTreeMap::new(),
            places: Vec::new(),
            retired: Vec::new(),
            heads_found: Vec::new(),
            setbacks: 0,
            urgent: false,
            unpublished: false,
            head_is_owed: false,
            commit_is_owed: false,
            published: Generation(0),
            missed_at: None,
            rewriting: None,
            holdings: Holdings::default(),
            features: Features::default(),
            wrapping: Wrapping::default(),
        }
    }

    /// The first segment that may still be written to. Each writer begins a new one.
    pub fn floor(&self) -> SegmentNo {
        let log = match &self.head.tip {
            Some(tip) if self.head.phase == Phase::Writing => tip.segment.number,
            Some(tip) => tip.segment.number.next(),
            None => SegmentNo(0),
        };
        self.rewriting.map_or(log, |rewriting| rewriting.min(log))
    }

    /// Notes a change to `head` that the shards must hear of before another commit is acknowledged.
    pub fn note_urgent_change(&mut self) {
        self.urgent = true;
        self.unpublished = true;
    }

    pub fn is_suspended(&self) -> bool {
        self.head_is_owed || self.commit_is_owed || !self.has_writable_quorum()
    }

    pub fn data_shards_in_service(&self) -> usize {
        let healths = self
            .head
            .data_members()
            .filter_map(|member| self.health.get(&member.slot));
        healths.filter(|health| health.trouble.is_none()).count()
    }

    pub fn has_writable_quorum(&self) -> bool {
        self.writable_members().len() >= self.head.quorum()
    }

    /// The members that hold data and take writes.
    pub fn writable_members(&self) -> Vec<(Slot, Arc<Disk>)> {
        self.head
            .data_members()
            .filter_map(|member| Some((member.slot, self.writable(member.slot)?.clone())))
            .collect()
    }

    pub fn writable(&self, slot: Slot) -> Option<&Arc<Disk>> {
        self.health.get(&slot)?.writable()
    }

    pub fn place_mut(&mut self, disk: &Arc<Disk>) -> Option<&mut Place> {
        self.places.iter_mut().find(|place| Arc::ptr_eq(&place.disk, disk))
    }

    /// Removes the places that `is_chosen` picks. The caller releases them, once the state is unlocked.
    pub fn take_places(&mut self, is_chosen: impl Fn(&Location) -> bool) -> Vec<Place> {
        self.places
            .extract_if(.., |place| is_chosen(&place.disk.location))
            .collect()
    }
}
