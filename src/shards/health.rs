//! Keeps each shard's record: its failures, its bad pieces, and how far behind it is.
//! A shard that may have missed a write is marked before another commit is acknowledged.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use super::evidence::Fault;
use super::head::Head;
use super::probe::Retry;
use super::room::SCANT_BYTES;
use super::set::ShardSet;
use super::state::{Health, Trouble, TroubleKind};
use crate::backend::disk::Disk;
use crate::backend::reply::{is_full, is_silence};
use crate::clock;
use crate::ids::{SegmentNo, Slot};

/// Failures within an hour of each other that make a shard faulted.
pub(super) const STRIKES: u32 = 3;
/// Failed reads that count as one such failure.
const READ_ERRORS_PER_STRIKE: u32 = 8;
/// Reads that fail this close together count as one.
const BAD_SPOT_BYTES: u64 = 64 << 10;
const BAD_SPOTS_REMEMBERED: usize = 64;

/// A read that failed, and the file offset that it was for.
pub struct ReadError {
    pub at: u64,
    pub error: io::Error,
}

/// When the other shards hear that one is out of service.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Tell {
    Soon,
    WithTheNextCommit,
}

/// A shard that was in service at some moment. Work on it counts only if nothing has befallen it since.
#[derive(Clone)]
pub struct Watch {
    slot: Slot,
    disk: Arc<Disk>,
    setbacks: u64,
    slips: u64,
}

impl TroubleKind {
    pub(super) fn of(error: &io::Error) -> Self {
        match error.kind() {
            ErrorKind::NotConnected => Self::Missing,
            ErrorKind::TimedOut => Self::Slow,
            _ if is_full(error) => Self::Full {
                wanted_bytes: SCANT_BYTES,
            },
            _ => Self::Failing,
        }
    }
}

impl Health {
    /// Counts a failure, and returns the trouble that it amounts to with those before it.
    pub(super) fn strike(&mut self, kind: TroubleKind) -> TroubleKind {
        if kind != TroubleKind::Missing {
            let recent = self
                .struck_at
                .is_some_and(|at| clock::since(at) < Duration::from_secs(3600));
            self.strikes = if recent { self.strikes + 1 } else { 1 };
            self.struck_at = Some(clock::now());
        }
        if kind == TroubleKind::Failing && self.strikes >= STRIKES {
            TroubleKind::Faulted
        } else {
            kind
        }
    }
}

impl Watch {
    pub fn slot(&self) -> Slot {
        self.slot
    }

    pub fn disk(&self) -> &Arc<Disk> {
        &self.disk
    }

    fn holds_for(&self, health: &Health) -> bool {
        health.setbacks == self.setbacks && health.slips == self.slips
    }
}

impl ShardSet {
    /// Begins to watch a shard, if it is in service.
    pub fn watch(&self, slot: Slot) -> Option<Watch> {
        let state = self.state.lock();
        let health = state.health.get(&slot)?;
        Some(Watch {
            slot,
            disk: health.writable()?.clone(),
            setbacks: health.setbacks,
            slips: health.slips,
        })
    }

    /// Whether the shard has been in service all along.
    pub fn has_stayed(&self, watch: &Watch) -> bool {
        self.state
            .lock()
            .health
            .get(&watch.slot)
            .is_some_and(|health| health.setbacks == watch.setbacks)
    }

    /// Whether it has, and has not been found to lack anything either.
    pub fn is_steady(&self, watch: &Watch) -> bool {
        self.state
            .lock()
            .health
            .get(&watch.slot)
            .is_some_and(|health| watch.holds_for(health))
    }

    /// Takes a shard out of service, and lets go of it. What it had not flushed counts as lost.
    pub fn fail(&self, slot: Slot, error: &io::Error) {
        self.take_out(slot, TroubleKind::of(error), error.to_string());
    }

    pub fn take_out(&self, slot: Slot, kind: TroubleKind, reason: String) {
        self.take_out_and(slot, kind, reason, Tell::Soon);
    }

    /// The same for a shard that has gone while nothing was asked of it. The other disks may sleep on.
    pub(super) fn note_vanished(&self, slot: Slot, error: &io::Error) {
        self.take_out_and(slot, TroubleKind::of(error), error.to_string(), Tell::WithTheNextCommit);
    }

    fn take_out_and(&self, slot: Slot, kind: TroubleKind, reason: String, tell: Tell) {
        let mut guard = self.state.lock();
        let floor = guard.floor();
        let state = &mut *guard;
        let (Some(health), Some(member)) = (state.health.get_mut(&slot), state.head.member_mut(slot)) else {
            return;
        };
        if let Some(trouble) = &mut health.trouble {
            if matches!(kind, TroubleKind::Missing | TroubleKind::Slow) {
                trouble.kind = kind;
                trouble.reason = reason;
            }
            return;
        }
        log::warn!(
            "shard {} is out of service: {reason}",
            crate::text::show(&member.location)
        );
        health.trouble = Some(Trouble {
            kind: health.strike(kind),
            reason,
            since: clock::now(),
        });
        health.is_swept = false;
        health.setbacks += 1;
        state.setbacks += 1;
        let disk = health.disk.clone();
        let is_its_own = |other: &Arc<Disk>| disk.as_ref().is_some_and(|disk| Arc::ptr_eq(disk, other));
        // One that fails again before it has caught up goes on from the pause that it had reached.
        if let Some(place) = state.places.iter_mut().find(|place| is_its_own(&place.disk)) {
            place.retry = if member.behind.is_none() {
                Retry::from_now()
            } else {
                place.retry.resumed()
            };
        }
        member.errors = member.errors.saturating_add(1);
        member.fall_behind(floor);
        state.urgent = true;
        state.unpublished |= tell == Tell::Soon;
        drop(guard);
        if let Some(disk) = disk {
            disk.let_go();
        }
        self.revise_placement();
    }

    /// Notes a read that failed at an offset of a segment. One bad sector does not take a shard out of
    /// service, however often it is tried; many do.
    pub fn read_failed(&self, slot: Slot, segment: SegmentNo, ReadError { at, error }: &ReadError) {
        if !is_silence(error) {
            let mut state = self.state.lock();
            let Some(health) = state.health.get_mut(&slot) else {
                return;
            };
            let spot = (segment, at / BAD_SPOT_BYTES);
            if health.bad_spots.contains(&spot) {
                return;
            }
            if health.bad_spots.len() == BAD_SPOTS_REMEMBERED {
                health.bad_spots.pop_front();
            }
            health.bad_spots.push_back(spot);
            health.read_errors += 1;
            if health.read_errors % READ_ERRORS_PER_STRIKE != 0 {
                return;
            }
        }
        self.fail(slot, error);
    }

    /// Counts bad pieces against a shard, unless it is known not to have been given them.
    pub fn blame(&self, slot: Slot, segment: SegmentNo, fault: Fault, pieces: u64) {
        let mut state = self.state.lock();
        let Some(member) = state.head.member_mut(slot).filter(|member| !member.lags_at(segment)) else {
            return;
        };
        let before = member.errors;
        member.errors = before.saturating_add(pieces);
        // Logging at each power of two keeps a dying disk from flooding the log.
        if before.checked_ilog2() != member.errors.checked_ilog2() {
            let location = crate::text::show(&member.location);
            log::warn!(
                "shard {location} has a bad piece ({fault:?}); {} errors so far",
                member.errors
            );
        }
        state.unpublished = true;
    }

    /// Forgets the errors and losses that have been noted since `earlier` was the head.
    pub fn forgive(&self, earlier: &Head) {
        let head = &mut self.state.lock().head;
        head.jobs = earlier.jobs;
        head.members
            .iter_mut()
            .zip(&earlier.members)
            .for_each(|(member, earlier)| member.errors = earlier.errors);
    }

    /// Whether a member is known to lack, or perhaps to lack, pieces of a segment.
    pub fn lags_at(&self, slot: Slot, segment: SegmentNo) -> bool {
        self.head(|head| head.member(slot).is_some_and(|member| member.lags_at(segment)))
    }

    /// Notes that a shard was not given all of a segment.
    pub fn fall_behind(&self, slot: Slot, segment: SegmentNo) {
        if self.head(|head| head.member(slot).is_some_and(|member| !member.lags_at(segment))) {
            self.distrust(slot, segment);
        }
    }

    /// Notes that a shard lacks part of a segment, whatever a catch-up that is under way has found.
    pub fn distrust(&self, slot: Slot, segment: SegmentNo) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let (Some(health), Some(member)) = (state.health.get_mut(&slot), state.head.member_mut(slot)) else {
            return;
        };
        health.slips += 1;
        state.unpublished |= state.urgent;
        if !member.lags_at(segment) {
            member.fall_behind(segment);
            (state.urgent, state.unpublished) = (true, true);
            self.health_bell.ring();
            self.work_bell.ring();
        }
    }

    /// Notes that the watched shard lacks nothing before `first`, unless something has befallen it meanwhile.
    pub fn move_stale_mark(&self, watch: &Watch, first: Option<SegmentNo>) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        if state
            .health
            .get(&watch.slot)
            .is_some_and(|health| watch.holds_for(health))
            && let Some(member) = state
                .head
                .member_mut(watch.slot)
                .filter(|member| member.behind != first)
        {
            member.behind = first;
            state.unpublished = true;
            self.health_bell.ring();
        }
    }

    /// Notes damage that the shards have proved to be beyond the parity, or that a person has given up on.
    pub fn note_loss(&self) {
        if !self.head(|head| head.jobs.data_lost) {
            self.amend(|head| head.jobs.data_lost = true);
            self.health_bell.ring();
        }
    }
}
