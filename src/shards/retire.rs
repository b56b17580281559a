//! Takes a shard out of the pool. That needs proof that no segment names it, and it is emptied only if the
//! pool then lacks nothing. One that is not emptied keeps its label and head, so that `extract` can use it.

use std::io;

use super::head::{HEAD_FILE, Role};
use super::publish::Published;
use super::set::{ShardSet, release};
use crate::backend::{Backend, LABEL_FILES, SEGMENT_DIR};
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::Slot;
use crate::text;

/// Proof that no segment has a column on a shard, as of a commit that no recovery can pass over.
pub struct Vacated(Slot);

impl Vacated {
    pub fn check<'a>(slot: Slot, mut segments: impl Iterator<Item = &'a Segment>, _: Published) -> Option<Self> {
        segments
            .all(|segment| !segment.shards.contains(&slot))
            .then_some(Self(slot))
    }
}

/// Removes every file of a shard. The head and the labels go last, so that what a failure leaves can be read.
pub(super) fn wipe(backend: &dyn Backend) -> io::Result<()> {
    let mut names = backend.list()?;
    names.retain(|name| name.starts_with(SEGMENT_DIR) || name == "reserve");
    names.extend([HEAD_FILE, LABEL_FILES[0], LABEL_FILES[1]].map(String::from));
    let outcome = names.iter().try_for_each(|name| backend.remove(name));
    backend.release();
    outcome
}

impl ShardSet {
    /// Why the columns that have moved off a shard might yet be wanted there.
    pub fn reason_to_keep(&self, slot: Slot) -> Option<String> {
        if self.head(|head| head.jobs.data_lost) {
            return Some("some of the pool's data is damaged".into());
        }
        if self.head(|head| !head.annex.kept.is_empty()) {
            return Some("it may hold files that the pool keeps; see the notices in `shardfs status`".into());
        }
        let mut others = self
            .members()
            .into_iter()
            .filter(|(member, _)| member.role != Role::Spare && member.slot != slot);
        let (unwell, _) = others.find(|(member, health)| health.trouble.is_some() || member.behind.is_some())?;
        Some(format!(
            "shard {} is out of service or stale",
            text::show(&unwell.location)
        ))
    }

    /// Makes a shard a spare again. A sweep empties it.
    pub fn stand_down(&self, Vacated(slot): Vacated) -> Result<()> {
        self.publish(|head| {
            head.annex.stand_ins.retain(|other| *other != slot);
            if let Some(member) = head.member_mut(slot) {
                member.role = Role::Spare;
                member.behind = None;
            }
        })?;
        self.revise_placement();
        Ok(())
    }

    /// Removes the head of a spare that has stood down and holds no segment file. It would only grow old there.
    pub fn strip_spare(&self, slot: Slot) {
        // No head goes out meanwhile, so none is removed that a quorum counts.
        let _publishing = self.publishing.lock();
        let is_spare = self.head(|head| head.member(slot).is_some_and(|member| member.role == Role::Spare));
        let Some(disk) = self.writable(slot).filter(|_| is_spare && !self.must_publish()) else {
            return;
        };
        let strip = |backend: &dyn Backend| {
            backend.reserve(0);
            backend.remove(HEAD_FILE)
        };
        if let Err(error) = disk.change(strip).wait() {
            self.fail(slot, &error);
        }
    }

    /// Drops a member, and empties it if that is safe.
    pub fn retire(&self, Vacated(slot): Vacated) -> Result<()> {
        let Some(member) = self.head(|head| head.member(slot).cloned()) else {
            return Ok(());
        };
        // A shard that has died since it was last used is noticed here, and not after its stand-in has gone.
        self.refresh_space();
        let published = self.publish(|head| {
            head.members.retain(|other| other.slot != slot);
            head.annex.written_off.retain(|other| *other != slot);
            head.annex.stand_ins.retain(|other| {
                *other != slot
                    && member.role
                        != Role::Leaving {
                            successor: Some(*other),
                        }
            });
        });
        if self.head(|head| head.member(slot).is_some()) {
            return published;
        }
        let mut state = self.state.lock();
        let health = state.health.remove(&slot).unwrap_or_default();
        // Its successor may sit at the very same place.
        let vacant = state.head.members.iter().all(|other| other.location != member.location);
        let left: Vec<_> = state
            .places
            .extract_if(.., |place| vacant && place.disk.location.to_text() == member.location)
            .collect();
        drop(state);
        if let Some(disk) = health.writable() {
            let unsettled = published.as_ref().err().map(ToString::to_string);
            let obstacle = match unsettled.or(self.reason_to_keep(slot).filter(|_| member.role != Role::Spare)) {
                Some(reason) => Some(reason),
                None => disk.change(wipe).wait().err().map(|error| error.to_string()),
            };
            if let Some(reason) = obstacle {
                log::warn!(
                    "shard {} has left the pool, and was not emptied: {reason}",
                    disk.location
                );
            }
        }
        release(&left);
        self.revise_placement();
        published
    }
}
