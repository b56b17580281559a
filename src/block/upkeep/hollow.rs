//! Finds the parts of segment files that hold only waste: dead stripes and old records. Punching those out wins
//! room without a write, which is the one way on where no copy fits, or not even a head.
//! The live stripes stay whole, and so do the records that a head leads to.

use std::cmp::Reverse;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::plan::Group;
use super::{Commits, Maintenance};
use crate::backend::disk::Disk;
use crate::block::Blocks;
use crate::block::address::BlockRef;
use crate::block::index::census::DeadRanges;
use crate::block::ranges::{covers, push_joined, total_len};
use crate::block::table::{Entry, SegmentMap};
use crate::coding::layout::{PAGE_LEN, SpanKind, Stripe};
use crate::error::{Dismiss, Result};
use crate::guard::unlock;
use crate::shards::head::Head;
use crate::shards::publish::Published;
use crate::shards::room::Room;

/// Ranges of a segment's files that no commit which could be opened has a use for.
pub struct Waste {
    entry: Arc<Entry>,
    ranges: Vec<Range<u64>>,
}

impl Waste {
    pub fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    pub fn punch_out_of(&self, disk: &Arc<Disk>) -> io::Result<()> {
        let name = self.entry.segment.file_name();
        let ranges = self.ranges.clone();
        let punching = disk.change(move |backend| {
            for range in ranges {
                backend.hollow(&name, range)?;
            }
            Ok(())
        });
        punching.wait()
    }

    pub fn bytes(&self) -> u64 {
        total_len(&self.ranges)
    }
}

/// Whether a stripe holds nothing of use, in a segment that no head's tip is in.
fn is_waste(map: &SegmentMap, stripe: &Stripe, is_dead: impl Fn(&Range<u64>) -> bool) -> bool {
    match stripe.span.kind {
        SpanKind::Data => map.addresses_of(stripe).all(|range| is_dead(&range)),
        SpanKind::Record => true,
        SpanKind::Map => false,
    }
}

impl Blocks {
    /// For a reader that has known of a block since before it took its pin. Reading a hole would pass for a loss.
    pub fn may_be_punched_out(&self, block: BlockRef) -> bool {
        self.set.head(|head| !head.annex.hollowed.is_empty()) && self.count(block) == 0
    }

    /// The whole pages of a segment's files in which every stripe is waste.
    fn waste_in(&self, entry: Arc<Entry>, is_dead: impl Fn(&Range<u64>) -> bool) -> Result<Waste> {
        let map = self.map(&entry)?;
        let layout = entry.segment.layout()?;
        let mut ranges = Vec::new();
        for span in map.spans.all() {
            for stripe in layout.stripes(*span, 0) {
                if is_waste(&map, &stripe, &is_dead) {
                    push_joined(&mut ranges, stripe.at..stripe.at + stripe.disk_len() as u64);
                }
            }
        }
        for range in &mut ranges {
            *range = range.start.next_multiple_of(PAGE_LEN)..range.end - range.end % PAGE_LEN;
        }
        ranges.retain(|range| !range.is_empty());
        Ok(Waste { entry, ranges })
    }

    /// The waste in a segment, by the index. It may be punched out once the changes so far are committed for good.
    fn waste_by_index(&self, _: &Maintenance, entry: Arc<Entry>) -> Result<Waste> {
        let dead = self.counts.lock().dead_ranges(entry.start..entry.end)?;
        self.waste_in(entry, |range| covers(&dead, range))
    }

    /// Punches the waste out of enough segments of a plan for their copies to fit. The caller compacts those
    /// that are returned, which are in the order in which they fit.
    pub fn punch_for_copies(&self, plan: &[Group], room: &Room, commits: &dyn Commits) -> Result<Vec<Group>> {
        let maintenance = self.maintenance.lock();
        let chosen = self.choose_waste(&maintenance, plan, room);
        if chosen.is_empty() {
            return Ok(Vec::new());
        }
        for waste in &chosen {
            self.set.note_hollowed(waste.entry.segment.number);
        }
        // What the index calls dead must stay dead through a crash.
        let published = self.commit_for_good(commits)?;
        // Doubt may have arisen since the waste was chosen, as it does if a dead block gains a reference.
        if let Err(doubt) = self.require_certain_counts() {
            log::debug!("no waste is punched out: {doubt}");
            return Ok(Vec::new());
        }
        for waste in &chosen {
            self.punch(&maintenance, waste, &published);
        }
        unlock(maintenance);
        self.set.hasten_freeing();
        Ok(chosen.iter().map(|waste| self.group_around(waste)).collect())
    }

    fn group_around(&self, waste: &Waste) -> Group {
        self.group_of(waste.entry.clone()).even_if_degraded()
    }

    /// As much waste as a copy lacks in room, from segments whose own copies would then fit.
    fn choose_waste(&self, maintenance: &Maintenance, plan: &[Group], room: &Room) -> Vec<Waste> {
        let mut chosen = Vec::new();
        let mut lacking_bytes = room.floors.compaction.saturating_sub(room.for_a_copy());
        for entry in plan.iter().flat_map(|group| &group.entries) {
            if lacking_bytes > 0
                && self.is_current(entry)
                && let Some(waste) = self
                    .waste_by_index(maintenance, entry.clone())
                    .ok_because("the segment is left whole")
                && waste.bytes() > 0
            {
                lacking_bytes = lacking_bytes.saturating_sub(waste.bytes());
                chosen.push(waste);
            }
        }
        chosen.sort_by_cached_key(|waste| self.group_around(waste).live_bytes);
        while let Some(largest) = chosen.last() {
            let would_have = room.for_a_copy() + chosen.iter().map(Waste::bytes).sum::<u64>();
            let would_fit = room.payload_in(would_have.saturating_sub(2 * room.floors.commit));
            if self.group_around(largest).live_bytes <= would_fit {
                break;
            }
            chosen.pop();
        }
        chosen
    }

    /// Punches waste out of the shards in service, unless the segment is kept, or a recovery would start in it.
    fn punch(&self, _: &Maintenance, waste: &Waste, _: &Published) {
        let segment = &waste.entry.segment;
        let is_needed = |head: &Head| {
            head.annex.keeps_for_a_commit(segment.number)
                || head.tip.as_ref().is_some_and(|tip| tip.segment.id == segment.id)
        };
        if self.set.head(is_needed) {
            return;
        }
        self.wait_for_readers();
        for disk in segment.shards.iter().filter_map(|slot| self.set.writable(*slot)) {
            if let Err(error) = waste.punch_out_of(&disk) {
                log::debug!("shard {} gives no room back: {error}", disk.location);
            }
        }
    }

    /// What a crash has left in a segment after its last commit.
    fn tail_of(&self, entry: Arc<Entry>) -> Result<Waste> {
        let committed_len = self.map(&entry)?.spans.file_len();
        let tail = committed_len.next_multiple_of(PAGE_LEN)..entry.file_len;
        let mut ranges = Vec::new();
        if !tail.is_empty() && self.knows_the_end() {
            ranges.push(tail);
        }
        Ok(Waste { entry, ranges })
    }

    /// The ranges that would be in use again if the commit were yet passed over. `None` if they are not known.
    fn ranges_that_could_revive(&self) -> Option<Vec<Range<u64>>> {
        let generation = self.generation();
        if !self.could_be_passed_over() {
            return Some(Vec::new());
        }
        self.counts.lock().released_in(generation)
    }

    /// The waste in each segment that has any, the most first. It needs no new head to make it safe to punch out.
    pub fn find_waste(&self, dead: &DeadRanges) -> Vec<Waste> {
        let could_revive = self.ranges_that_could_revive();
        let stays_dead = |range: &Range<u64>| {
            let is_apart = |other: &Range<u64>| other.end <= range.start || range.end <= other.start;
            dead.covers(range) && could_revive.as_ref().is_some_and(|ranges| ranges.iter().all(is_apart))
        };
        let heads = self.set.heads_found();
        let mut found = Vec::new();
        for entry in self.closed_segments() {
            let number = entry.segment.number;
            if heads.iter().any(|head| head.annex.keeps_for_a_commit(number)) {
                continue;
            }
            let has_a_tip = heads
                .iter()
                .any(|head| head.tip.as_ref().is_some_and(|tip| tip.segment.number == number));
            let waste = if has_a_tip {
                // A recovery reads its records and walks its stripes, dead or not.
                self.tail_of(entry)
            } else {
                self.waste_in(entry, stays_dead)
            };
            if let Some(waste) = waste.ok_because("a segment whose map cannot be read is left as it is")
                && waste.bytes() > 0
            {
                found.push(waste);
            }
        }
        found.sort_by_key(|waste| Reverse(waste.bytes()));
        found
    }
}
