//! Reads blocks: from memory while the log holds them, and otherwise from where the table puts them.
//! A reader holds a `Pin`, and whoever takes bytes away first waits for the pins that are older.

use std::mem;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::Blocks;
use super::address::Addr;
use super::log::Open;
use super::ranges::merged;
use super::readahead::Part;
use super::table::{Entry, MapPlace, SegmentMap};
use crate::coding::layout::{Segment, Span};
use crate::error::{Dismiss, Error, Result};
use crate::guard::unlock;
use crate::stripe::reader::{Hold, Stretch};

/// Keeps every block that was in use when it was taken readable until it is dropped.
#[derive(Clone, Default)]
pub struct Pin(Hold);

/// Consecutive addresses in one span.
pub(super) struct Located {
    segment: Arc<Segment>,
    span: Span,
    offset: u64,
    len: u64,
    /// How much of the span has reached the shards.
    written_len: u64,
}

impl Located {
    fn to_stretch(&self) -> Stretch {
        Stretch {
            span: self.span,
            range: self.offset..self.offset + self.len,
            written_len: self.written_len,
        }
    }

    /// Where an address is in a segment that still has a writer, if it has reached the shards.
    fn in_open(open: &Open, addr: Addr) -> Option<Self> {
        let within = addr.0 - open.start.0;
        let (span, offset) = open.writer.locate(within);
        let written_after = open.writer.written_len().saturating_sub(within);
        let len = written_after.min(span.len.saturating_sub(offset));
        if len == 0 {
            return None;
        }
        Some(Self {
            segment: open.writer.segment.clone(),
            span,
            offset,
            len,
            written_len: offset + len,
        })
    }
}

impl Blocks {
    pub fn pin(&self) -> Pin {
        self.epoch.lock().clone()
    }

    /// Returns once every pin taken before the call has been dropped.
    pub fn wait_for_readers(&self) {
        // Readahead may take a share of an old pin, but only for as long as another is left.
        let old = Arc::downgrade(&mem::take(&mut *self.epoch.lock()).0);
        while old.strong_count() > 0 {
            thread::sleep(Duration::from_millis(1));
        }
    }

    pub fn read(&self, addr: Addr, out: &mut [u8]) -> Result<()> {
        self.read_verified_since(addr, out, None)
    }

    /// Notes a read that is about to be made, and reads ahead if it continues a run of neighbours.
    pub fn note_neighbour(&self, range: Range<u64>, part: Part) {
        let ahead = self.readahead.lock().note(range, part);
        if let Some(range) = ahead {
            self.prefetch(vec![range]);
        }
    }

    /// The most that all readers of files together should have fetched ahead.
    pub fn readahead_bytes(&self) -> u64 {
        self.reader.cache_bytes() as u64 / 8 * 5
    }

    /// Reads from `addr`. With `since`, bytes cached before that moment are fetched and verified again.
    pub fn read_verified_since(&self, mut addr: Addr, mut out: &mut [u8], since: Option<Instant>) -> Result<()> {
        while !out.is_empty() {
            let mut count = self.log.lock().copy_unwritten(addr, out);
            if count == 0 {
                let place = self
                    .locate(addr)?
                    .ok_or_else(|| Error::Corrupt(format!("no segment holds address {}", addr.0)))?;
                count = place.len.min(out.len() as u64) as usize;
                self.reader
                    .read(&place.segment, place.span, place.offset, &mut out[..count], since)?;
            }
            addr = addr + count as u64;
            out = &mut out[count..];
        }
        Ok(())
    }

    /// Starts to fetch what the shards have of some addresses.
    pub fn prefetch(&self, ranges: Vec<Range<u64>>) {
        if ranges.is_empty() {
            return;
        }
        let Pin(hold) = self.pin();
        let mut places = Vec::new();
        for range in merged(ranges) {
            self.locate_all(range, &mut places);
        }
        for in_segment in places.chunk_by(|a, b| a.segment.number == b.segment.number) {
            let stretches: Vec<Stretch> = in_segment.iter().map(Located::to_stretch).collect();
            self.reader.prefetch(&in_segment[0].segment, &stretches, &hold);
        }
    }

    /// Adds the places of a range of addresses, up to the first that is on no shard.
    fn locate_all(&self, mut range: Range<u64>, places: &mut Vec<Located>) {
        while !range.is_empty() {
            let located = self
                .locate(Addr(range.start))
                .ok_because("a read that gets this far reports it");
            let Some(Some(mut place)) = located else {
                return;
            };
            place.len = place.len.min(range.end - range.start);
            range.start += place.len;
            places.push(place);
        }
    }

    /// Where an address is on the shards, if it has reached them.
    pub(super) fn locate(&self, addr: Addr) -> Result<Option<Located>> {
        let log = self.log.lock();
        if let Some(open) = log.writer_of(addr) {
            return Ok(Located::in_open(open, addr));
        }
        let Some(entry) = log.table.holding(addr) else {
            return Ok(None);
        };
        unlock(log);
        let found = self.map(&entry)?.locate(addr);
        Ok(found.map(|(span, offset, len)| Located {
            segment: entry.segment.clone(),
            span,
            offset,
            len,
            written_len: span.len,
        }))
    }

    /// A segment's map, which is read from the segment itself unless it is small.
    pub fn map(&self, entry: &Entry) -> Result<Arc<SegmentMap>> {
        if let Some(map) = self.maps.get(&entry.segment.number) {
            return Ok(map);
        }
        let map = match &entry.map {
            MapPlace::Inline(outline) => SegmentMap::new(entry, outline)?,
            MapPlace::Stored(span) => SegmentMap::decode(entry, &self.reader.read_span(&entry.segment, *span)?)?,
        };
        let map = Arc::new(map);
        self.maps.insert(entry.segment.number, map.clone());
        Ok(map)
    }
}
