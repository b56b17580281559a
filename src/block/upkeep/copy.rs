//! Writes the live bytes of a group to a new segment, which no commit names yet.
//! A copy starts only if it and its commit fit, and is handed over only when it is durable and safe enough.

use std::collections::BTreeMap;
use std::ops::Range;

use super::plan::{Group, Redundancy};
use super::{Maintenance, Pace};
use crate::block::Blocks;
use crate::block::address::Addr;
use crate::block::log::wait_for_backlog;
use crate::block::ranges::total_len;
use crate::block::table::Entry;
use crate::coding::layout::{PAGE_LEN, Segment};
use crate::error::{Error, Result};
use crate::shards::placement::Replacement;
use crate::shards::room::column_for;
use crate::stripe::writer::SegmentWriter;

const COPY_BYTES: u64 = 4 << 20;
/// The most that one run of addresses takes in a map.
const MAP_BYTES_PER_RUN: u64 = 10;

/// Cuts ranges into steps that each lie within `step_bytes` of addresses, so that their pieces fit in the cache.
fn cut_into_steps(ranges: &[Range<u64>], step_bytes: u64) -> Vec<Vec<Range<u64>>> {
    let mut steps: Vec<Vec<Range<u64>>> = Vec::new();
    for range in ranges {
        for start in range.clone().step_by(step_bytes as usize) {
            let part = start..range.end.min(start + step_bytes);
            match steps.last_mut() {
                Some(step) if part.end - step[0].start <= step_bytes => step.push(part),
                _ => steps.push(vec![part]),
            }
        }
    }
    steps
}

impl Blocks {
    /// Writes the `live` ranges of a group to a new segment, which is durable when this returns.
    /// No table names it yet, so only `maintenance` keeps a sweep from deleting it.
    pub(super) fn copy(
        &self,
        maintenance: &Maintenance,
        group: &Group,
        live: &[Range<u64>],
        pace: Pace,
    ) -> Result<Entry> {
        let segment = self.place_copy(group, live)?;
        self.set.set_rewriting(Some(segment.number));
        let mut writer = SegmentWriter::new(&self.set, segment)?;
        let outcome = self.write_copy(maintenance, &mut writer, group, live, pace);
        if outcome.is_err() {
            self.remove_files(maintenance, &writer.segment);
        }
        outcome
    }

    /// Chooses the shards for a copy of the `live` ranges of a group, or fails with `NoSpace`.
    fn place_copy(&self, group: &Group, live: &[Range<u64>]) -> Result<Segment> {
        let owed_bytes = self.owed_bytes();
        let geometry = self.look_at_room().geometry;
        let map_bytes = column_for(geometry, live.len() as u64 * MAP_BYTES_PER_RUN) + PAGE_LEN;
        let mut freed_bytes = BTreeMap::new();
        for entry in &group.entries {
            for slot in &entry.segment.shards {
                *freed_bytes.entry(*slot).or_default() += entry.file_len;
            }
        }
        let replacement = Replacement {
            file_bytes: column_for(geometry, total_len(live)) + map_bytes,
            freed_bytes,
            pending_bytes: column_for(geometry, owed_bytes),
        };
        let number = self.log.lock().take_number();
        self.set.place_copy(number, &replacement)
    }

    fn write_copy(
        &self,
        maintenance: &Maintenance,
        writer: &mut SegmentWriter,
        group: &Group,
        live: &[Range<u64>],
        pace: Pace,
    ) -> Result<Entry> {
        self.append_ranges(maintenance, writer, live, pace)?;
        let entry = Entry::seal(writer, group.range(), live);
        let flushed_shards = writer.flush().wait().count;
        self.require_safe_copy(group, &entry.segment, flushed_shards)?;
        Ok(entry)
    }

    /// Reads the ranges, verified, and appends them. It takes no pin, since nothing else can delete them meanwhile.
    fn append_ranges(
        &self,
        _: &Maintenance,
        writer: &mut SegmentWriter,
        ranges: &[Range<u64>],
        pace: Pace,
    ) -> Result<()> {
        let mut buffer = Vec::new();
        let steps = cut_into_steps(ranges, COPY_BYTES.min(self.readahead_bytes() / 4));
        for (index, step) in steps.iter().enumerate() {
            self.give_way(&writer.segment.shards);
            self.prefetch(steps[index..steps.len().min(index + 2)].concat());
            for range in step {
                buffer.resize((range.end - range.start) as usize, 0);
                self.read(Addr(range.start), &mut buffer)?;
                writer.append(&buffer);
            }
            // A copy that fails is begun again from its originals.
            writer.forget_before(u64::MAX);
            while let Some(tickets) = writer.backlog(0) {
                wait_for_backlog(tickets);
            }
            pace(total_len(step))?;
        }
        Ok(())
    }

    /// Fails unless a copy that so many shards have flushed may take the place of the group.
    fn require_safe_copy(&self, group: &Group, copy: &Segment, flushed_shards: usize) -> Result<()> {
        if let Err(error) = self.set.require(flushed_shards, copy.geometry.k()) {
            return Err(Error::Unanswered(error.to_string()));
        }
        if flushed_shards == copy.geometry.width() {
            return Ok(());
        }
        let is_as_safe_as = |original: &Segment| self.margin(original) <= self.margin(copy);
        if group.redundancy == Redundancy::AsAtPresent && group.entries.iter().all(|old| is_as_safe_as(&old.segment)) {
            return Ok(());
        }
        Err(Error::Unanswered(
            "a shard is out of service, and the copy would be less safe than the original".into(),
        ))
    }

    /// How many of a segment's shards could be lost now.
    fn margin(&self, segment: &Segment) -> usize {
        let members = self.set.members();
        let up_to_date = members.iter().filter(|(member, health)| {
            segment.shards.contains(&member.slot) && health.readable().is_some() && !member.lags_at(segment.number)
        });
        up_to_date.count().saturating_sub(segment.geometry.k())
    }
}
