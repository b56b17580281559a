//! The segment table, and each segment's map from addresses to places.
//! Segments cover disjoint ranges of addresses; compaction merges only neighbours, which keeps it so.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::address::{ADDR_LIMIT, Addr};
use crate::coding::layout::{OFFSET_LIMIT, Segment, Span, SpanKind, Spans, Stripe};
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};
use crate::stripe::writer::SegmentWriter;
use crate::wire::{self, ensure};

/// A map with more spans and runs than this is stored in its segment, to keep the table small.
const INLINE_LIMIT: usize = 12;

/// A segment's map as it is stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct MapOutline {
    pub spans: Vec<(SpanKind, u64)>,
    /// The addresses held, in data order: the gap since the previous run, and the length.
    pub runs: Vec<(u64, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum MapPlace {
    Inline(MapOutline),
    Stored(Span),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub segment: Arc<Segment>,
    pub start: Addr,
    pub end: Addr,
    /// How many of the addresses from `start` to `end` it holds.
    pub data_len: u64,
    /// The length of each file, with anything that a crash left after the last commit.
    pub file_len: u64,
    pub map: MapPlace,
}

pub struct SegmentMap {
    pub spans: Spans,
    /// Each run of addresses, and its offset in the segment's data.
    runs: Vec<(Range<u64>, u64)>,
}

#[derive(Clone)]
pub struct MapWeight;

#[derive(Default)]
pub struct Table {
    by_number: BTreeMap<SegmentNo, Arc<Entry>>,
    by_address: BTreeMap<Addr, SegmentNo>,
    by_length: BTreeSet<(u64, SegmentNo)>,
    pub mapped_bytes: u64,
    /// The length of each shard's files.
    pub file_bytes: BTreeMap<Slot, u64>,
    /// What the entries take in a checkpoint.
    pub encoded_bytes: u64,
    /// Counts changes.
    pub revision: u64,
}

impl quick_cache::Weighter<SegmentNo, Arc<SegmentMap>> for MapWeight {
    fn weight(&self, _: &SegmentNo, map: &Arc<SegmentMap>) -> u64 {
        200 + 32 * (map.runs.len() + map.spans.all().len()) as u64
    }
}

impl Entry {
    /// Ends a segment that holds `runs` of the addresses in `range`, and describes it.
    pub fn seal(writer: &mut SegmentWriter, range: Range<Addr>, runs: &[Range<u64>]) -> Self {
        writer.end_data();
        let mut entry = Self::inline(writer.segment.clone(), writer.spans(), range, runs);
        if let MapPlace::Inline(outline) = &entry.map
            && outline.spans.len() + outline.runs.len() > INLINE_LIMIT
        {
            entry.map = MapPlace::Stored(writer.put(SpanKind::Map, wire::encode(outline)));
            entry.file_len = writer.spans().file_len();
        }
        entry
    }

    /// Describes a segment without writing to it.
    pub fn inline(segment: Arc<Segment>, spans: &Spans, range: Range<Addr>, runs: &[Range<u64>]) -> Self {
        let mut outline = MapOutline {
            spans: spans.outline(),
            runs: Vec::new(),
        };
        let mut previous_end = range.start.0;
        for run in runs.iter().filter(|run| !run.is_empty()) {
            outline.runs.push((run.start - previous_end, run.end - run.start));
            previous_end = run.end;
        }
        Self {
            segment,
            start: range.start,
            end: range.end,
            data_len: spans.data_len(),
            file_len: spans.file_len(),
            map: MapPlace::Inline(outline),
        }
    }

    /// A segment that holds only records has none.
    pub(super) fn has_addresses(&self) -> bool {
        self.start < self.end
    }

    /// Fails if a number that was read from a disk is out of range.
    pub fn check(&self) -> Result<()> {
        let sizes_fit = self.data_len < OFFSET_LIMIT && self.file_len < OFFSET_LIMIT;
        ensure(
            self.start <= self.end && self.end.0 < ADDR_LIMIT && sizes_fit,
            "a segment's addresses are out of range",
        )?;
        if let MapPlace::Stored(span) = self.map {
            span.check()?;
        }
        self.segment.check()
    }

    /// The span that its files end with.
    pub fn last_span(&self) -> Result<Option<Span>> {
        match &self.map {
            MapPlace::Stored(span) => Ok(Some(*span)),
            MapPlace::Inline(outline) => {
                let spans = Spans::from_outline(&self.segment.layout()?, &outline.spans)?;
                Ok(spans.all().last().copied())
            }
        }
    }

    /// Bytes in its data columns, whether they are of use or not.
    pub fn footprint(&self) -> u64 {
        self.file_len * self.segment.geometry.k() as u64
    }
}

impl SegmentMap {
    pub fn decode(entry: &Entry, bytes: &[u8]) -> Result<Self> {
        Self::new(entry, &wire::decode(bytes, "segment map")?)
    }

    pub fn new(entry: &Entry, outline: &MapOutline) -> Result<Self> {
        let layout = entry.segment.layout()?;
        let mut spans = Spans::from_outline(&layout, &outline.spans)?;
        if let MapPlace::Stored(span) = entry.map {
            let place = spans.push(&layout, SpanKind::Map, span.len);
            ensure(place == span, "a segment map is not where it says it is")?;
        }
        let mut runs = Vec::with_capacity(outline.runs.len());
        let mut addr = entry.start.0;
        let mut offset = 0;
        for (gap, len) in &outline.runs {
            let start = addr.saturating_add(*gap);
            addr = start.saturating_add(*len);
            ensure(*len > 0 && addr <= entry.end.0, "a segment map runs past its segment")?;
            runs.push((start..addr, offset));
            offset += len;
        }
        ensure(
            offset == spans.data_len() && offset == entry.data_len,
            "a segment map does not add up",
        )?;
        Ok(Self { spans, runs })
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<u64>> {
        self.runs.iter().map(|(run, _)| run.clone())
    }

    /// The span and offset of an address, and how many addresses follow it there.
    pub fn locate(&self, addr: Addr) -> Option<(Span, u64, u64)> {
        let index = self.runs.partition_point(|(run, _)| run.end <= addr.0);
        let (run, offset) = self.runs.get(index).filter(|(run, _)| run.contains(&addr.0))?;
        let (span, within) = self.spans.locate(offset + (addr.0 - run.start))?;
        Some((span, within, (run.end - addr.0).min(span.len - within)))
    }

    /// The addresses that a stripe of data holds.
    pub fn addresses_of(&self, stripe: &Stripe) -> impl Iterator<Item = Range<u64>> {
        stripe.chunks().flat_map(|chunk| self.addresses_in(stripe.span, chunk))
    }

    /// The addresses that a part of a span of data holds.
    pub fn addresses_in(&self, span: Span, part: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.spans.data_before(span);
        let data = before + part.start..before + part.end;
        let first = self
            .runs
            .partition_point(|(run, offset)| offset + (run.end - run.start) <= data.start);
        self.runs[first..]
            .iter()
            .take_while(move |(_, offset)| *offset < data.end)
            .map(move |(run, offset)| {
                run.start + data.start.saturating_sub(*offset)..run.end.min(run.start + (data.end - offset))
            })
    }
}

impl Table {
    pub fn insert(&mut self, entry: Arc<Entry>) {
        self.remove(entry.segment.number);
        if entry.has_addresses() {
            self.by_address.insert(entry.start, entry.segment.number);
        }
        self.mapped_bytes = self.mapped_bytes.wrapping_add(entry.data_len);
        self.encoded_bytes += wire::encode(&entry).len() as u64;
        for slot in &entry.segment.shards {
            let bytes = self.file_bytes.entry(*slot).or_default();
            *bytes = bytes.saturating_add(entry.file_len);
        }
        self.revision += 1;
        self.by_length.insert((entry.data_len, entry.segment.number));
        self.by_number.insert(entry.segment.number, entry);
    }

    pub fn remove(&mut self, number: SegmentNo) {
        if let Some(entry) = self.by_number.remove(&number) {
            self.mapped_bytes = self.mapped_bytes.wrapping_sub(entry.data_len);
            self.encoded_bytes -= wire::encode(&entry).len() as u64;
            for slot in &entry.segment.shards {
                let bytes = self.file_bytes.entry(*slot).or_default();
                *bytes = bytes.saturating_sub(entry.file_len);
            }
            self.revision += 1;
            self.by_length.remove(&(entry.data_len, number));
            if self.by_address.get(&entry.start) == Some(&number) {
                self.by_address.remove(&entry.start);
            }
        }
    }

    /// The most data in any one segment.
    pub fn longest_bytes(&self) -> u64 {
        self.by_length.last().map_or(0, |(bytes, _)| *bytes)
    }

    pub fn count(&self) -> usize {
        self.by_number.len()
    }

    pub fn get(&self, number: SegmentNo) -> Option<&Arc<Entry>> {
        self.by_number.get(&number)
    }

    /// Every entry, by number.
    pub(super) fn entries(&self) -> impl Iterator<Item = &Arc<Entry>> {
        self.by_number.values()
    }

    /// The entries from a number on.
    pub fn from(&self, number: SegmentNo) -> impl Iterator<Item = &Arc<Entry>> {
        self.by_number.range(number..).map(|(_, entry)| entry)
    }

    /// The segment in whose range an address lies. Its map says whether it still holds it.
    pub fn holding(&self, addr: Addr) -> Option<Arc<Entry>> {
        let (_, number) = self.by_address.range(..=addr).next_back()?;
        self.get(*number).filter(|entry| addr < entry.end).cloned()
    }
}
