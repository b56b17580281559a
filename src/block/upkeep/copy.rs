//! Writes the live bytes of a group to a new segment, which no commit names yet.
//! A copy starts only if it and its commit fit, and is handed over only when it is durable and safe enough.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Pace;
use super::plan::{Group, Redundancy};
use crate::block::Blocks;
use crate::block::address::Addr;
use crate::block::table::Entry;
use crate::coding::layout::{PAGE_LEN, Segment};
use crate::error::{Error, Result};
use crate::shards::placement::Replacement;
use crate::shards::room::column_for;
use crate::stripe::writer::SegmentWriter;

const COPY_BYTES: u64 = 1 << 20;
/// The most that one run of addresses takes in a map.
const MAP_BYTES_PER_RUN: u64 = 10;

impl Blocks {
    /// Chooses the shards for a copy of the `live` ranges of a group, or fails with `NoSpace`.
    fn place_copy(&self, live: &[Range<u64>], group: &Group) -> Result<Segment> {
        let (owed_bytes, geometry) = (self.owed_bytes(), self.look_at_room().geometry);
        let live_bytes = live.iter().map(|part| part.end - part.start).sum();
        let map_bytes = column_for(geometry, live.len() as u64 * MAP_BYTES_PER_RUN) + PAGE_LEN;
        let mut freed_bytes = BTreeMap::new();
        for entry in &group.entries {
            for slot in &entry.segment.shards {
                *freed_bytes.entry(*slot).or_default() += entry.file_len;
            }
        }
        let file_bytes = column_for(geometry, live_bytes) + map_bytes;
        let number = self.log.lock().take_number();
        self.set.place_copy(
            number,
            &Replacement {
                file_bytes,
                freed_bytes,
                pending_bytes: column_for(geometry, owed_bytes),
            },
        )
    }

    pub(super) fn copy(&self, live: &[Range<u64>], range: Range<Addr>, group: &Group, pace: Pace) -> Result<Entry> {
        let segment = self.place_copy(live, group)?;
        self.set.set_rewriting(Some(segment.number));
        let mut writer = SegmentWriter::new(&self.set, segment)?;
        let mut buffer = Vec::new();
        let mut steps = live.iter().flat_map(|part| {
            part.clone()
                .step_by(COPY_BYTES as usize)
                .map(|start| start..part.end.min(start + COPY_BYTES))
        });
        let copied = steps.try_for_each(|step| {
            buffer.resize((step.end - step.start) as usize, 0);
            self.read(Addr(step.start), &mut buffer)?;
            writer.append(&buffer);
            // A copy that fails is begun again from its originals.
            writer.forget_before(u64::MAX);
            while let Some(tickets) = writer.backlog(0) {
                tickets.into_iter().for_each(|ticket| drop(ticket.wait()));
            }
            pace(buffer.len() as u64)
        });
        let sealed = copied.and_then(|()| {
            let entry = Entry::seal(&mut writer, range, live);
            let (held, geometry) = (writer.flush().wait().count, entry.segment.geometry);
            self.set
                .require(held, geometry.k())
                .map_err(|error| Error::Unanswered(error.to_string()))?;
            let whole = held == geometry.width();
            let as_safe = || {
                group
                    .entries
                    .iter()
                    .all(|old| self.margin(&old.segment) <= self.margin(&entry.segment))
            };
            if !(whole || (group.redundancy == Redundancy::AsAtPresent && as_safe())) {
                return Err(Error::Unanswered(
                    "a shard is out of service, and the copy would be less safe than the original".into(),
                ));
            }
            Ok(entry)
        });
        sealed.inspect_err(|_| self.remove_files(&writer.segment))
    }

    /// How many of a segment's shards could be lost now.
    fn margin(&self, segment: &Segment) -> usize {
        let members = self.set.members();
        let holders = members.iter().filter(|(member, health)| {
            segment.shards.contains(&member.slot) && health.readable().is_some() && !member.lags_at(segment.number)
        });
        holders.count().saturating_sub(segment.geometry.k())
    }
}
