//! Reads and verifies every piece of a closed segment, for a scrub, and mends what parity can restore.
//! The scrub's bookmark never passes a loss, so one that resumes cannot overlook it.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{panic, slice, thread};

use super::Maintenance;
use crate::backend::disk::Threading;
use crate::block::Blocks;
use crate::block::table::{Entry, MapPlace, SegmentMap};
use crate::clock;
use crate::coding::layout::{SpanKind, Stripe};
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::Slot;
use crate::shards::evidence::Outlook;
use crate::stripe::fetch::Source;
use crate::stripe::mend::{BadChunk, Mender};
use crate::stripe::ranges::Meter;

/// How often a scrub's bookmark goes out to the shards.
const BOOKMARK_INTERVAL: Duration = Duration::from_secs(2);
/// Runs that are examined at once, so that reading and hashing overlap.
const RUNS_AT_ONCE: usize = 3;

/// What is done about a bad piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Repair {
    Rewrite,
    OnlyReport,
}

/// How segments are to be examined.
pub struct Examination {
    pub repair: Repair,
    pub meter: Arc<Meter>,
    /// When the bookmark last went out. `None` for a check that keeps none.
    pub bookmarked_at: Option<Instant>,
}

/// Hears what an examination finds.
pub trait Findings {
    /// The segment's map cannot be read, so only the map's own stripes are examined.
    fn note_bad_map(&mut self, entry: &Arc<Entry>, error: &Error);

    fn note_bad_chunk(&mut self, entry: &Arc<Entry>, chunk: &BadChunk);

    /// These addresses cannot be read, for the reason that `outlook` gives.
    fn note_unreadable(&mut self, addresses: Range<u64>, outlook: Outlook);

    /// The repairs on a shard could not be made durable.
    fn note_failed_flush(&mut self, slot: Slot, error: &Error);

    /// Whether anything so far was beyond repair.
    fn has_met_ruins(&self) -> bool;

    /// So many more bytes have been examined. An error stops the examination.
    fn step(&mut self, bytes: u64) -> Result<()>;
}

/// The examination of one segment.
struct Pass<'a> {
    blocks: &'a Blocks,
    entry: &'a Arc<Entry>,
    source: &'a Source,
    mender: Mender<'a>,
    how: &'a mut Examination,
    findings: &'a mut dyn Findings,
}

impl Blocks {
    /// Examines a segment from file offset `from` on. It stops early if the segment is moved or deleted meanwhile.
    pub fn examine(
        &self,
        entry: &Arc<Entry>,
        from: u64,
        how: &mut Examination,
        findings: &mut dyn Findings,
    ) -> Result<()> {
        let source = Source::new(&self.set, &entry.segment, Some(how.meter.clone()))?;
        let map = self.map(entry);
        let mut pass = Pass {
            blocks: self,
            entry,
            source: &source,
            mender: Mender::new(&source),
            how,
            findings,
        };
        let map = match map {
            Ok(map) => Some(map),
            Err(error) => {
                if self.is_current(entry) {
                    pass.findings.note_bad_map(entry, &error);
                }
                None
            }
        };
        // The medium is to be checked, and not a cache of it.
        source.evict();
        let outcome = pass.examine_from(from, map.as_deref());
        let maintenance = self.maintenance.lock();
        if self.is_current(entry) {
            pass.flush(&maintenance);
        }
        source.evict();
        outcome
    }
}

impl Pass<'_> {
    fn examine_from(&mut self, from: u64, map: Option<&SegmentMap>) -> Result<()> {
        let entry = self.entry;
        let spans = match (map, &entry.map) {
            (Some(map), _) => map.spans.all(),
            (None, MapPlace::Stored(span)) => slice::from_ref(span),
            (None, MapPlace::Inline(_)) => &[],
        };
        let mut runs = self
            .source
            .layout
            .runs(spans)
            .filter(|run| run.iter().any(|stripe| stripe.at >= from));
        loop {
            let batch: Vec<Vec<Stripe>> = runs.by_ref().take(RUNS_AT_ONCE).collect();
            let Some(last) = batch.iter().flatten().next_back() else {
                return Ok(());
            };
            let end = last.at + last.disk_len() as u64;
            let bytes = batch.iter().flatten().map(Stripe::disk_len).sum::<usize>() * entry.segment.shards.len();
            self.blocks.give_way(&entry.segment.shards);
            let maintenance = self.blocks.maintenance.lock();
            if !self.blocks.is_current(entry) {
                return Ok(());
            }
            for chunk in self.examine_together(&maintenance, batch) {
                self.findings.note_bad_chunk(entry, &chunk);
                if let Some(map) = map {
                    self.trace_loss(&maintenance, map, &chunk);
                }
            }
            self.move_bookmark(&maintenance, end)?;
            unlock(maintenance);
            self.findings.step(bytes as u64)?;
        }
    }

    fn examine_together(&self, _: &Maintenance, runs: Vec<Vec<Stripe>>) -> Vec<BadChunk> {
        let source = self.source;
        let mender = &self.mender;
        let repair = self.how.repair;
        let examine = |run| match repair {
            Repair::Rewrite => mender.mend(run),
            Repair::OnlyReport => source.examine(run),
        };
        if self.blocks.set.transport().threading == Threading::InCaller {
            return runs.into_iter().flat_map(examine).collect();
        }
        thread::scope(|scope| {
            let threads: Vec<_> = runs.into_iter().map(|run| scope.spawn(move || examine(run))).collect();
            let mut bad = Vec::new();
            for thread in threads {
                bad.extend(thread.join().unwrap_or_else(|payload| panic::resume_unwind(payload)));
            }
            bad
        })
    }

    /// Reports the addresses in a data chunk that cannot be rebuilt.
    fn trace_loss(&mut self, _: &Maintenance, map: &SegmentMap, chunk: &BadChunk) {
        let stripe = &chunk.stripe;
        let holds_data = stripe.span.kind == SpanKind::Data && !stripe.holds_parity(chunk.column);
        if chunk.outlook == Outlook::Readable || !holds_data {
            return;
        }
        for row in 0..stripe.shape.pieces {
            let piece = stripe.piece(chunk.column, row);
            // A chunk of several pieces may have only some that are bad, so each is tried.
            if piece.is_empty() || (stripe.shape.pieces > 1 && self.can_read(stripe, &piece)) {
                continue;
            }
            for addresses in map.addresses_in(stripe.span, piece) {
                self.findings.note_unreadable(addresses, chunk.outlook);
            }
        }
    }

    fn can_read(&self, stripe: &Stripe, piece: &Range<u64>) -> bool {
        let mut bytes = vec![0; (piece.end - piece.start) as usize];
        let reader = &self.blocks.reader;
        reader
            .read(
                &self.entry.segment,
                stripe.span,
                piece.start,
                &mut bytes,
                Some(Instant::now()),
            )
            .is_ok()
    }

    /// Notes that everything before the file offset `end` is checked and mended.
    fn move_bookmark(&mut self, maintenance: &Maintenance, end: u64) -> Result<()> {
        let Some(bookmarked_at) = self.how.bookmarked_at else {
            return Ok(());
        };
        if self.findings.has_met_ruins() {
            return Ok(());
        }
        self.blocks.set.bookmark_scrub(self.entry.segment.number, end);
        if clock::since(bookmarked_at) > BOOKMARK_INTERVAL {
            self.flush(maintenance);
            self.blocks.set.publish_amendments()?;
            self.how.bookmarked_at = Some(clock::now());
        }
        Ok(())
    }

    /// Makes the repairs so far durable.
    fn flush(&mut self, _: &Maintenance) {
        for (column, error) in self.mender.flush() {
            self.findings
                .note_failed_flush(self.entry.segment.shards[column], &error);
        }
    }
}
