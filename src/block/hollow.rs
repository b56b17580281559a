//! Finds the parts of segment files that hold only waste. Punching them out wins room without a write, which
//! is the one way on for a pool whose disks have no free byte. It works on a pool that is open to read.

use std::ops::Range;
use std::sync::Arc;

use super::Blocks;
use super::census::DeadRanges;
use super::table::Entry;
use crate::error::Result;
use crate::stripe::layout::{PAGE_LEN, SpanKind};

/// Ranges of a segment's files that no commit which could be opened has a use for.
pub struct Waste {
    entry: Arc<Entry>,
    ranges: Vec<Range<u64>>,
}

impl Waste {
    pub fn entry(&self) -> &Arc<Entry> {
        &self.entry
    }

    pub fn ranges(&self) -> &[Range<u64>] {
        &self.ranges
    }

    pub fn bytes(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }
}

impl Blocks {
    fn waste_in(&self, entry: Arc<Entry>, is_dead: impl Fn(&Range<u64>) -> bool) -> Result<Waste> {
        let (map, layout) = (self.map(&entry)?, entry.segment.layout()?);
        let mut ranges: Vec<Range<u64>> = Vec::new();
        for span in map.spans.all() {
            for stripe in layout.stripes(*span, 0..span.len) {
                let start = map.spans.data_before(*span) + stripe.start;
                let is_waste = match span.kind {
                    SpanKind::Data => map.addresses_at(start..start + stripe.len as u64).all(|range| is_dead(&range)),
                    SpanKind::Record => true,
                    SpanKind::Map => false,
                };
                let end = stripe.at + stripe.disk_len() as u64;
                match ranges.last_mut() {
                    _ if !is_waste => {}
                    Some(last) if last.end == stripe.at => last.end = end,
                    _ => ranges.push(stripe.at..end),
                }
            }
        }
        for range in &mut ranges {
            *range = range.start.next_multiple_of(PAGE_LEN)..range.end - range.end % PAGE_LEN;
        }
        ranges.retain(|range| !range.is_empty());
        Ok(Waste { entry, ranges })
    }

    /// The waste in each segment that has any, the most first.
    pub fn find_waste(&self, dead: &DeadRanges) -> Vec<Waste> {
        // A last commit that no head names may yet be passed over, and then what it freed is in use again.
        let generation = self.generation();
        let in_doubt = match self.unconfirmed {
            Some(_) => self.counts.lock().released_in(generation),
            None => Some(Vec::new()),
        };
        let Some(in_doubt) = in_doubt else { return Vec::new() };
        let is_dead = |range: &Range<u64>| {
            dead.covers(range) && in_doubt.iter().all(|other| other.end <= range.start || range.end <= other.start)
        };
        let heads = self.set.heads_found();
        let is_off_limits = |entry: &Arc<Entry>| {
            heads.iter().any(|head| {
                head.tip.as_ref().is_some_and(|tip| tip.segment.number == entry.segment.number)
                    || head.annex.keeps_for_a_commit(entry.segment.number)
            })
        };
        let entries = self.closed_segments().into_iter().filter(|entry| !is_off_limits(entry));
        // A segment whose map cannot be read is left as it is.
        let mut found: Vec<Waste> = entries.filter_map(|entry| self.waste_in(entry, is_dead).ok()).collect();
        found.retain(|waste| waste.bytes() > 0);
        found.sort_by_key(|waste| std::cmp::Reverse(waste.bytes()));
        found
    }
}
