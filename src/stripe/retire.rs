//! Takes a shard out of the pool. That needs proof that no segment names it, and it is emptied only if the
//! pool then lacks nothing. One that is not emptied keeps its label and head, so that `extract` can use it.

use std::io;

use super::head::{HEAD_FILE, Role};
use super::ids::Slot;
use super::layout::Segment;
use super::set::{Published, ShardSet, release};
use crate::backend::{Backend, LABEL_FILES, SEGMENT_DIR};
use crate::error::Result;
use crate::text;

/// Proof that no segment has a column on a shard, as of a commit that no recovery can pass over.
pub struct Vacated(Slot);

impl Vacated {
    pub fn check<'a>(slot: Slot, mut segments: impl Iterator<Item = &'a Segment>, _: Published) -> Option<Self> {
        segments.all(|segment| !segment.shards.contains(&slot)).then_some(Self(slot))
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
    /// Why what a retired shard holds might yet be wanted.
    fn reason_to_keep(&self) -> Option<String> {
        if self.head(|head| head.jobs.data_lost) {
            return Some("some of the pool's data is damaged".into());
        }
        if self.head(|head| !head.annex.kept.is_empty()) {
            return Some("it may hold files that the pool keeps; see the notices in `shardfs status`".into());
        }
        let mut holders = self.members().into_iter().filter(|(member, _)| member.role != Role::Spare);
        let (unwell, _) = holders.find(|(member, seat)| seat.trouble.is_some() || member.behind.is_some())?;
        Some(format!("shard {} is out of service or stale", text::show(&unwell.location)))
    }

    /// Drops a member, and empties it if that is safe.
    pub fn retire(&self, Vacated(slot): Vacated) -> Result<()> {
        let Some(member) = self.head(|head| head.member(slot).cloned()) else { return Ok(()) };
        // A shard that has died since it was last used is noticed here, and not after its stand-in has gone.
        self.refresh_space();
        self.publish(|head| {
            head.members.retain(|other| other.slot != slot);
            head.annex.written_off.retain(|other| *other != slot);
        })?;
        let mut state = self.state.lock();
        let seat = state.seats.remove(&slot).unwrap_or_default();
        // Its successor may sit at the very same place.
        let vacant = state.head.members.iter().all(|other| other.location != member.location);
        let left: Vec<_> =
            state.places.extract_if(.., |place| vacant && place.disk.location.to_text() == member.location).collect();
        drop(state);
        if let Some(disk) = seat.writable() {
            let obstacle = match self.reason_to_keep().filter(|_| member.role != Role::Spare) {
                Some(reason) => Some(reason),
                None => disk.change(wipe).wait().err().map(|error| error.to_string()),
            };
            if let Some(reason) = obstacle {
                log::warn!("shard {} has left the pool, and was not emptied: {reason}", disk.location);
            }
        }
        release(&left);
        self.reshuffle();
        Ok(())
    }
}
