//! Changes the pool's geometry, and rewrites each segment that has another. The head records the aim
//! first, and says that it is reached only when no segment is left that could still be rewritten.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::admin::create::vet_settings;
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::{Obstacle, Outcome};
use crate::block::table::Entry;
use crate::coding::codec::{CodecKind, Geometry};
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::head::{Role, Settings};
use crate::shards::room::column_for;
use crate::text;

/// What the rounds of a restripe have had to leave in the old geometry.
#[derive(Default)]
struct Remainder {
    /// Why the last segment that is damaged beyond the parity was left. Waiting would not help it.
    lost: Option<Error>,
    /// Why the last segment that gave no answer was left.
    unanswered: Option<Error>,
}

/// Whether a round over the segments had the room for all of them.
enum Fit {
    All,
    /// Some did not fit, but others were rewritten, which may have made room.
    WorthAnotherRound,
    NoRoom,
}

impl Pool {
    fn segments_not_at(&self, geometry: Geometry) -> impl Iterator<Item = Arc<Entry>> {
        let segments = self.blocks.closed_segments().into_iter();
        segments.filter(move |entry| entry.segment.geometry != geometry)
    }

    fn check_all_in_service(&self) -> Result<()> {
        for (member, health) in self.set.members() {
            if member.role != Role::Spare && health.trouble.is_some() {
                return Err(Error::Invalid(format!(
                    "shard {} is out of service: bring it back, replace it or remove it first",
                    text::show(&member.location)
                )));
            }
        }
        Ok(())
    }

    /// Fails unless the data fits at `geometry`, and each shard has the room to copy a segment meanwhile.
    fn check_room_to_restripe(&self, geometry: Geometry) -> Result<()> {
        let blocks = &self.blocks;
        self.fs.reap_while(|| true)?;
        self.fs.close_log()?;
        blocks.look_at_room();
        let room = self.set.room_at(geometry);
        let mut held_bytes = BTreeMap::<Slot, u64>::new();
        let mut needed_bytes = 0;
        for entry in self.segments_not_at(geometry) {
            for slot in &entry.segment.shards {
                *held_bytes.entry(*slot).or_default() += entry.file_len;
            }
            needed_bytes += column_for(geometry, blocks.group_of(entry).live_bytes);
        }
        let fits = room.left_for_new() >= room.floors.compaction
            && room.capacity_above(room.floors.low, &held_bytes) >= needed_bytes;
        if fits || held_bytes.is_empty() {
            return Ok(());
        }
        Err(Error::Invalid(format!(
            "the data would not fit at {geometry}: free some space, or add a shard first"
        )))
    }

    pub(in crate::admin) fn restripe(
        &self,
        data: Option<u8>,
        parity: Option<u8>,
        codec: Option<CodecKind>,
        job: &Job,
    ) -> Result<()> {
        let _turn = self.take_turn()?;
        let set = &self.set;
        let old = set.settings();
        let geometry = Geometry {
            codec: codec.unwrap_or(old.geometry.codec),
            data: data.unwrap_or(old.geometry.data),
            parity: parity.unwrap_or(old.geometry.parity),
        };
        vet_settings(Settings { geometry, ..old }, self.active_count())?;
        self.check_all_in_service()?;
        self.check_room_to_restripe(geometry)?;
        {
            let _roles = self.roles.lock();
            // `set` may have raised `confirm` meanwhile.
            vet_settings(
                Settings {
                    geometry,
                    ..set.settings()
                },
                self.active_count(),
            )?;
            set.begin_restripe(geometry)?;
        }
        match self.restripe_segments(job)? {
            Outcome::Done => Ok(()),
            Outcome::Waiting(obstacle) => Err(Error::Unanswered(format!(
                "the restripe is unfinished: {}. A mount finishes it, as does running the command again",
                obstacle.describe(set)
            ))),
        }
    }

    /// Tries once to rewrite each segment whose geometry is not `geometry`.
    fn restripe_round(&self, geometry: Geometry, remainder: &mut Remainder, job: &Job) -> Result<Fit> {
        let is_outdated = |entry: &Entry| entry.segment.geometry != geometry;
        let mut from = SegmentNo(0);
        let mut has_skipped = false;
        let mut has_moved = false;
        // A compaction that began before the change may still be writing the old geometry.
        while let Some(entry) = self.blocks.next_closed_after_compaction(from, is_outdated) {
            self.fs.keep_room()?;
            from = entry.segment.number;
            if !self.set.can_place_whole() {
                return Err(Error::Failed(format!(
                    "{geometry} needs {} shards in service; the restripe goes on when it has them",
                    geometry.width()
                )));
            }
            let group = self.blocks.group_of(entry);
            match self.blocks.rewrite(&[group], &|bytes| job.step(bytes), &self.fs) {
                Ok(_) => {
                    has_moved = true;
                    // A rewrite does nothing if the table has changed under it, so this segment is looked at again.
                    continue;
                }
                Err(Error::NoSpace) => has_skipped = true,
                Err(error @ Error::Lost(_)) => remainder.lost = Some(error),
                Err(error @ Error::Unanswered(_)) => remainder.unanswered = Some(error),
                Err(error) => return Err(error),
            }
            from = from.next();
        }
        if !has_skipped {
            Ok(Fit::All)
        } else if has_moved {
            Ok(Fit::WorthAnotherRound)
        } else {
            Ok(Fit::NoRoom)
        }
    }

    /// Rewrites the segments whose geometry is not the pool's. Fails at the end if any was damaged beyond the parity.
    pub(in crate::admin) fn restripe_segments(&self, job: &Job) -> Result<Outcome> {
        self.fs.close_log()?;
        let geometry = self.set.settings().geometry;
        let live_bytes = |entry| self.blocks.group_of(entry).live_bytes;
        job.begin("restripe", self.segments_not_at(geometry).map(live_bytes).sum());
        let mut remainder = Remainder::default();
        loop {
            match self.restripe_round(geometry, &mut remainder, job)? {
                Fit::All => break,
                Fit::WorthAnotherRound => {}
                Fit::NoRoom => return Ok(Outcome::Waiting(Obstacle::from_error(&Error::NoSpace))),
            }
        }
        if let Some(error) = remainder.unanswered {
            return Ok(Outcome::Waiting(Obstacle::from_error(&error)));
        }
        self.set.end_restripe()?;
        self.tidy()?;
        match remainder.lost {
            Some(error) => Err(error),
            None => Ok(Outcome::Done),
        }
    }
}
