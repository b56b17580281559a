//! The roots of earlier commits, for a pool whose newest cannot be used. The segment table stays the
//! newest, so whatever has moved since is still found, and no address gets a second meaning.

use std::ops::Range;

use crate::backend::Claim;
use crate::block::Blocks;
use crate::block::record::Record;
use crate::block::table::Entry;
use crate::coding::layout::{Span, SpanKind};
use crate::error::{Dismiss, Result};
use crate::guard::unlock;
use crate::ids::{Generation, SegmentNo};
use crate::shards::annex::{Doubt, Kept};

impl Blocks {
    /// The root of each commit whose record is still in the pool, newest first, or why it cannot be read.
    pub fn earlier_roots(&self) -> impl Iterator<Item = Result<(Generation, Vec<u8>)>> {
        self.closed_segments().into_iter().rev().flat_map(move |entry| {
            let records = self.records_in(&entry);
            records.into_iter().map(move |span| self.root_at(&entry, span?))
        })
    }

    /// Where a segment's records lie, newest first. If its map cannot be read, that error stands for them all.
    fn records_in(&self, entry: &Entry) -> Vec<Result<Span>> {
        let map = match self.map(entry) {
            Ok(map) => map,
            Err(error) => return vec![Err(error)],
        };
        let records = map.spans.all().iter().filter(|span| span.kind == SpanKind::Record);
        records.rev().copied().map(Ok).collect()
    }

    fn root_at(&self, entry: &Entry, span: Span) -> Result<(Generation, Vec<u8>)> {
        let bytes = self.reader.read_span(&entry.segment, span)?;
        let (record, _) = Record::decode(&bytes)?;
        Ok((record.generation, record.root))
    }

    /// Goes on from another root than the last commit's, whose files are kept. Call it before the index is loaded.
    pub fn replace_root(&self, root: Vec<u8>) {
        let mut log = self.log.lock();
        log.root = root;
        // The stored counts are those of the other root.
        self.counts.lock().recorded.doubtful = true;
        if self.set.claim() == Claim::Write {
            log.force_record();
            let numbers = SegmentNo(0)..log.next_segment;
            if let Some(tip) = self.set.head(|head| head.tip.clone()) {
                self.set.keep(Kept {
                    why: Doubt::RolledBack(tip),
                    numbers,
                });
            }
        }
    }

    /// The addresses that were given out, and that no segment holds any more. An earlier root may refer to some.
    pub fn reclaimed_addresses(&self) -> Vec<Range<u64>> {
        let log = self.log.lock();
        let mut entries: Vec<_> = log
            .table
            .entries()
            .filter(|entry| entry.has_addresses())
            .cloned()
            .collect();
        let end = log.open.as_ref().map_or(log.next_addr, |open| open.start).0;
        unlock(log);
        entries.sort_by_key(|entry| entry.start);
        let mut gaps = Vec::new();
        let mut from = 0;
        for entry in entries {
            for run in self.addresses_it_may_hold(&entry) {
                gaps.push(from..run.start);
                from = run.end;
            }
        }
        gaps.push(from..end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    fn addresses_it_may_hold(&self, entry: &Entry) -> Vec<Range<u64>> {
        let whole = entry.start.0..entry.end.0;
        match self
            .map(entry)
            .ok_because("the segment is taken to hold all of its range")
        {
            Some(map) => map.runs().collect(),
            None => vec![whole],
        }
    }
}
