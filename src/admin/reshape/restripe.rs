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

impl Pool {
    /// Fails unless the data fits at `geometry`, and each shard has the room to copy a segment meanwhile.
    fn check_room_to_restripe(&self, geometry: Geometry) -> Result<()> {
        let blocks = &self.blocks;
        self.fs.reap_while(|| true)?;
        self.fs.close_log()?;
        blocks.look_at_room();
        let room = self.set.room_at(geometry);
        let (mut held_bytes, mut needed_bytes) = (BTreeMap::<Slot, u64>::new(), 0);
        for entry in blocks
            .closed_segments()
            .into_iter()
            .filter(|entry| entry.segment.geometry != geometry)
        {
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

    pub fn restripe(&self, data: Option<u8>, parity: Option<u8>, codec: Option<CodecKind>, job: &Job) -> Result<()> {
        let (_turn, set) = (self.take_turn()?, &self.set);
        let old = set.settings();
        let Geometry {
            codec: old_codec,
            data: old_data,
            parity: old_parity,
        } = old.geometry;
        let geometry = Geometry {
            codec: codec.unwrap_or(old_codec),
            data: data.unwrap_or(old_data),
            parity: parity.unwrap_or(old_parity),
        };
        vet_settings(Settings { geometry, ..old }, self.active_count())?;
        if let Some((member, _)) = set
            .members()
            .iter()
            .find(|(member, health)| member.role != Role::Spare && health.trouble.is_some())
        {
            return Err(Error::Invalid(format!(
                "shard {} is out of service: bring it back, replace it or remove it first",
                text::show(&member.location)
            )));
        }
        self.check_room_to_restripe(geometry)?;
        set.begin_restripe(geometry)?;
        match self.restripe_segments(job)? {
            Outcome::Done => Ok(()),
            Outcome::Waiting(obstacle) => Err(Error::Unanswered(format!(
                "the restripe is unfinished: {}. A mount finishes it, as does running the command again",
                obstacle.describe(set)
            ))),
        }
    }

    /// Rewrites the segments whose geometry is not the pool's. Fails at the end if any was damaged beyond the parity.
    pub(in crate::admin) fn restripe_segments(&self, job: &Job) -> Result<Outcome> {
        let (blocks, set) = (&self.blocks, &self.set);
        self.fs.close_log()?;
        let geometry = set.settings().geometry;
        let outdated = |entry: &Entry| entry.segment.geometry != geometry;
        let live_bytes = |entry: Arc<Entry>| blocks.group_of(entry).live_bytes;
        job.begin(
            "restripe",
            blocks
                .closed_segments()
                .into_iter()
                .filter(|entry| outdated(entry))
                .map(live_bytes)
                .sum(),
        );
        let (mut from, mut damage, mut obstacle) = (SegmentNo(0), Ok(()), None);
        let (mut has_skipped, mut has_moved) = (false, false);
        loop {
            // A compaction that began before the change may still be writing the old geometry.
            let next = blocks.next_closed_after_compaction(from, outdated);
            let entry = match next {
                Some(entry) => entry,
                // What has been rewritten since may have made room for a segment that did not fit.
                None if has_skipped && has_moved => {
                    (has_skipped, has_moved) = (false, false);
                    from = SegmentNo(0);
                    continue;
                }
                None => break,
            };
            self.fs.keep_room()?;
            from = entry.segment.number;
            if !set.can_place_whole() {
                return Err(Error::Failed(format!(
                    "{geometry} needs {} shards in service; the restripe goes on when it has them",
                    geometry.width()
                )));
            }
            match self
                .blocks
                .rewrite(&[blocks.group_of(entry)], &|bytes| job.step(bytes), &self.fs)
            {
                Ok(_) => {
                    has_moved = true;
                    continue;
                }
                Err(Error::NoSpace) => has_skipped = true,
                Err(error @ Error::Lost(_)) => damage = Err(error),
                Err(error @ Error::Unanswered(_)) => obstacle = Some(Obstacle::from_error(&error)),
                Err(error) => return Err(error),
            }
            from = from.next();
        }
        if has_skipped {
            obstacle = Some(Obstacle::from_error(&Error::NoSpace));
        }
        if let Some(obstacle) = obstacle {
            return Ok(Outcome::Waiting(obstacle));
        }
        set.end_restripe()?;
        self.tidy().and(damage).map(|()| Outcome::Done)
    }
}
