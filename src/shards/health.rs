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
use crate::guard::unlock;
use crate::ids::{SegmentNo, Slot};
use crate::{clock, text};

/// Failures, each within `STRIKE_MEMORY` of the last, that make a shard faulted.
pub(super) const STRIKES: u32 = 3;
const STRIKE_MEMORY: Duration = Duration::from_secs(3600);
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

/// What a failed read amounts to, with those before it.
enum ReadErrors {
    Tolerable,
    TooMany,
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
        if error.kind() == ErrorKind::NotConnected {
            Self::Missing
        } else if error.kind() == ErrorKind::TimedOut {
            Self::Slow
        } else if is_full(error) {
            Self::Full {
                wanted_bytes: SCANT_BYTES,
            }
        } else {
            Self::Failing
        }
    }
}

impl Health {
    /// Counts a failure, and returns the trouble that it amounts to with those before it.
    pub(super) fn strike(&mut self, kind: TroubleKind) -> TroubleKind {
        if kind != TroubleKind::Missing {
            let recent = self.struck_at.is_some_and(|at| clock::since(at) < STRIKE_MEMORY);
            self.strikes = if recent { self.strikes + 1 } else { 1 };
            self.struck_at = Some(clock::now());
        }
        if kind == TroubleKind::Failing && self.strikes >= STRIKES {
            TroubleKind::Faulted
        } else {
            kind
        }
    }

    fn begin_trouble(&mut self, kind: TroubleKind, reason: String) {
        let kind = self.strike(kind);
        self.trouble = Some(Trouble {
            kind,
            reason,
            since: clock::now(),
        });
        self.is_swept = false;
        self.setbacks += 1;
    }

    /// Counts a failed read, unless one has lately failed at the same spot.
    fn count_read_error(&mut self, segment: SegmentNo, at: u64) -> ReadErrors {
        let spot = (segment, at / BAD_SPOT_BYTES);
        if self.bad_spots.contains(&spot) {
            return ReadErrors::Tolerable;
        }
        if self.bad_spots.len() == BAD_SPOTS_REMEMBERED {
            self.bad_spots.pop_front();
        }
        self.bad_spots.push_back(spot);
        self.read_errors += 1;
        if self.read_errors.is_multiple_of(READ_ERRORS_PER_STRIKE) {
            ReadErrors::TooMany
        } else {
            ReadErrors::Tolerable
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
        self.take_out_and_tell(slot, kind, reason, Tell::Soon);
    }

    /// The same for a shard that has gone while nothing was asked of it. The other disks may sleep on.
    pub(super) fn note_vanished(&self, slot: Slot, error: &io::Error) {
        self.take_out_and_tell(slot, TroubleKind::of(error), error.to_string(), Tell::WithTheNextCommit);
    }

    fn take_out_and_tell(&self, slot: Slot, kind: TroubleKind, reason: String, tell: Tell) {
        let mut guard = self.state.lock();
        let floor = guard.floor();
        let state = &mut *guard;
        let Some(health) = state.health.get_mut(&slot) else {
            return;
        };
        let Some(member) = state.head.member_mut(slot) else {
            return;
        };
        if let Some(trouble) = &mut health.trouble {
            // It is out of service already. That it no longer answers at all is news, since it ends reads too.
            if kind.is_silent() {
                trouble.kind = kind;
                trouble.reason = reason;
            }
            return;
        }
        log::warn!("shard {} is out of service: {reason}", text::show(&member.location));
        health.begin_trouble(kind, reason);
        let disk = health.disk.clone();
        let was_up_to_date = member.behind.is_none();
        member.errors = member.errors.saturating_add(1);
        member.fall_behind(floor);
        if let Some(disk) = &disk
            && let Some(place) = state.place_mut(disk)
        {
            // One that fails again before it has caught up goes on from the pause that it had reached.
            place.retry = if was_up_to_date {
                Retry::from_now()
            } else {
                place.retry.resumed()
            };
        }
        state.setbacks += 1;
        match tell {
            Tell::Soon => state.note_urgent_change(),
            Tell::WithTheNextCommit => state.urgent = true,
        }
        unlock(guard);
        if let Some(disk) = disk {
            disk.let_go();
        }
        self.revise_placement();
    }

    /// Notes a read that failed at an offset of a segment. One bad sector does not take a shard out of
    /// service, however often it is tried; many do.
    pub fn read_failed(&self, slot: Slot, segment: SegmentNo, ReadError { at, error }: &ReadError) {
        if is_silence(error) {
            self.fail(slot, error);
            return;
        }
        let mut state = self.state.lock();
        let Some(health) = state.health.get_mut(&slot) else {
            return;
        };
        let read_errors = health.count_read_error(segment, *at);
        unlock(state);
        match read_errors {
            ReadErrors::Tolerable => {}
            ReadErrors::TooMany => self.fail(slot, error),
        }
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
            let location = text::show(&member.location);
            log::warn!(
                "shard {location} has a bad piece ({fault:?}); {} so far",
                text::count(member.errors, "error")
            );
        }
        state.unpublished = true;
    }

    /// Forgets the errors and losses that have been noted since `earlier` was the head.
    pub fn forgive(&self, earlier: &Head) {
        let head = &mut self.state.lock().head;
        head.jobs = earlier.jobs;
        for (member, earlier) in head.members.iter_mut().zip(&earlier.members) {
            member.errors = earlier.errors;
        }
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
        let state = &mut *self.state.lock();
        let Some(health) = state.health.get_mut(&slot) else {
            return;
        };
        let Some(member) = state.head.member_mut(slot) else {
            return;
        };
        health.slips += 1;
        // The stale mark that it has may be one that was left to wait for the next commit.
        if state.urgent {
            state.unpublished = true;
        }
        if !member.lags_at(segment) {
            member.fall_behind(segment);
            state.note_urgent_change();
            self.health_bell.ring();
            self.work_bell.ring();
        }
    }

    /// Notes that the watched shard lacks nothing before `first`, unless something has befallen it meanwhile.
    pub fn move_stale_mark(&self, watch: &Watch, first: Option<SegmentNo>) {
        let mut state = self.state.lock();
        if !state
            .health
            .get(&watch.slot)
            .is_some_and(|health| watch.holds_for(health))
        {
            return;
        }
        if let Some(member) = state.head.member_mut(watch.slot)
            && member.behind != first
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
