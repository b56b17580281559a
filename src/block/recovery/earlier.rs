//! The roots of earlier commits, for a pool whose newest cannot be used. The segment table stays the
//! newest, so whatever has moved since is still found, and no address gets a second meaning.

use std::ops::Range;

use crate::backend::Claim;
use crate::block::Blocks;
use crate::block::record::Record;
use crate::coding::layout::SpanKind;
use crate::error::Result;
use crate::ids::{Generation, SegmentNo};
use crate::shards::annex::{Doubt, Kept};

impl Blocks {
    /// The root of each commit whose record is still in the pool, newest first, or why it cannot be read.
    pub fn earlier_roots(&self) -> impl Iterator<Item = Result<(Generation, Vec<u8>)>> {
        self.closed_segments().into_iter().rev().flat_map(move |entry| {
            let records: Vec<Result<_>> = match self.map(&entry) {
                Ok(map) => map
                    .spans
                    .all()
                    .iter()
                    .rev()
                    .filter(|span| span.kind == SpanKind::Record)
                    .copied()
                    .map(Ok)
                    .collect(),
                Err(error) => vec![Err(error)],
            };
            records.into_iter().map(move |span| {
                let (record, _) = Record::decode(&self.reader.read_span(&entry.segment, span?)?)?;
                Ok((record.generation, record.root))
            })
        })
    }

    /// Goes on from another root than the last commit's, whose files are kept. Call it before the index is loaded.
    pub fn replace_root(&self, root: Vec<u8>) {
        let mut log = self.log.lock();
        log.root = root;
        // The stored counts are those of the other root.
        self.counts.lock().recorded.doubtful = true;
        if self.set.claim() == Claim::Write {
            log.edit(Vec::new(), None);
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
            .from(SegmentNo(0))
            .filter(|entry| entry.start < entry.end)
            .cloned()
            .collect();
        let end = log.open.as_ref().map_or(log.next_addr, |open| open.start).0;
        drop(log);
        entries.sort_by_key(|entry| entry.start);
        let (mut gaps, mut from) = (Vec::new(), 0);
        for entry in entries {
            // A segment whose map cannot be read may hold all of its range.
            let whole = entry.start.0..entry.end.0;
            for run in self.map(&entry).map_or(vec![whole], |map| map.runs().collect()) {
                gaps.push(from..run.start);
                from = run.end;
            }
        }
        gaps.push(from..end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }
}
