//! The check of labels and pieces. It mends what parity can restore, and collects the addresses of
//! what it cannot. Its bookmark never passes a loss, so a scrub that resumes cannot overlook one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Check, ProblemKind};
use crate::block::table::{Entry, MapPlace, SegmentMap};
use crate::clock;
use crate::error::Result;
use crate::stripe::fetch::Source;
use crate::stripe::head::Role;
use crate::stripe::ids::SegmentNo;
use crate::stripe::layout::{Span, SpanKind, Stripe};
use crate::stripe::mend::BadChunk;
use crate::stripe::piece::Fault;
use crate::text;

/// How often a scrub records how far it has come.
const BOOKMARK_INTERVAL: Duration = Duration::from_secs(2);
/// Runs that are examined at once, so that reading and hashing overlap.
const RUNS_AT_ONCE: usize = 3;

impl Check<'_> {
    pub(super) fn check_members(&mut self) {
        let target = self.pool.dir.as_ref().map_or("POOL".into(), text::show);
        for (member, seat) in self.pool.set().members() {
            let (slot, cured) = (Some(member.slot), self.mend && seat.writable().is_some());
            seat.damage
                .iter()
                .for_each(|fault| self.note(((*fault).into(), slot), cured, || "its label or head is damaged".into()));
            if let Some(trouble) = seat.trouble.as_ref().filter(|_| member.role != Role::Spare) {
                let advice = format!(
                    "{} (to rebuild it there: shardfs shard replace {target} {1} {1})",
                    trouble.reason,
                    text::show(&member.location)
                );
                self.note((ProblemKind::Missing, slot), false, || advice);
            } else if seat.was_stale || (member.behind.is_some() && seat.damage.is_empty()) {
                self.note((ProblemKind::Stale, slot), false, || "it has missed writes".into());
            }
        }
    }

    fn note_chunk(&mut self, entry: &Arc<Entry>, map: Option<&SegmentMap>, chunk: &BadChunk) {
        let (set, segment, stripe) = (self.pool.set(), &entry.segment, &chunk.stripe);
        let slot = segment.shards[chunk.column];
        let present = set.readable(slot).is_some();
        if present && !chunk.lost && self.pool.blocks().is_unconfirmed(segment.number, stripe.at) {
            return;
        }
        let lags = set.head(|head| head.member(slot).is_some_and(|member| member.lags_at(segment.number)));
        let was_stale = self.problems.contains_key(&(ProblemKind::Stale, Some(slot)));
        let key = (
            if present && lags && was_stale && chunk.fault == Fault::Missing {
                ProblemKind::Stale
            } else {
                chunk.fault.into()
            },
            Some(slot),
        );
        self.note(key, chunk.rewritten, || format!("first at byte {} of {}", stripe.at, segment.file_name()));
        if present {
            set.blame(slot, segment.number, chunk.fault, 1);
        }
        if chunk.lost {
            *self
                .ruined
                .entry(segment.number)
                .or_insert_with(|| (entry.clone(), BTreeMap::new()))
                .1
                .entry(key)
                .or_default() += 1;
        }
        let Some(map) =
            map.filter(|_| chunk.lost && stripe.span.kind == SpanKind::Data && chunk.column < segment.geometry.k())
        else {
            return;
        };
        // A chunk of several pieces may have only some that are bad, so each is tried.
        for part in (0..stripe.shape.pieces).map(|row| stripe.piece(chunk.column, row)).filter(|part| !part.is_empty())
        {
            let (start, mut bytes) = (stripe.start + part.start as u64, vec![0; part.len()]);
            if stripe.shape.pieces == 1
                || self
                    .pool
                    .blocks()
                    .reader
                    .read(segment, stripe.span, start, &mut bytes, Some(Instant::now()))
                    .is_err()
            {
                let data = map.spans.data_before(stripe.span) + start;
                self.lost.extend(map.addresses_at(data..data + part.len() as u64));
            }
        }
    }

    /// Checks a segment from file offset `from` on. `bookmark` hears how far everything is checked and mended.
    fn check_segment(
        &mut self,
        entry: &Arc<Entry>,
        from: u64,
        bookmark: &mut dyn FnMut(&Source, u64, bool),
    ) -> Result<()> {
        let (pool, blocks) = (self.pool, self.pool.blocks());
        let source = Source::new(pool.set(), &entry.segment, Some(self.job.meter.clone()))?;
        let map = blocks.map(entry).ok();
        let own_map: Vec<Span> = if let MapPlace::Stored(span) = entry.map { vec![span] } else { Vec::new() };
        if map.is_none() && pool.is_current(entry) {
            self.lost.push(entry.start.0..entry.end.0);
            self.ruined.entry(entry.segment.number).or_insert_with(|| (entry.clone(), BTreeMap::new()));
        }
        source.evict();
        let mut runs = source
            .layout
            .runs(map.as_ref().map_or(&own_map, |map| map.spans.all()))
            .filter(|run| run.iter().any(|stripe| stripe.at >= from));
        let mut mended = false;
        let outcome = loop {
            let batch: Vec<Vec<Stripe>> = runs.by_ref().take(RUNS_AT_ONCE).collect();
            let Some(end) = batch.last().and_then(|run| run.last()).map(|stripe| stripe.at + stripe.disk_len() as u64)
            else {
                break Ok(());
            };
            let bytes =
                (batch.iter().flatten().map(Stripe::disk_len).sum::<usize>() * entry.segment.shards.len()) as u64;
            let maintenance = blocks.maintenance.lock();
            if !pool.is_current(entry) {
                break Ok(());
            }
            for chunk in examine_all(&source, batch, self.mend) {
                mended |= chunk.rewritten;
                self.note_chunk(entry, map.as_deref(), &chunk);
            }
            if self.ruined.is_empty() {
                bookmark(&source, end, mended);
            }
            drop(maintenance);
            self.checked_bytes += bytes;
            if let Err(stop) = self.job.step(bytes) {
                break Err(stop);
            }
        };
        let _maintenance = blocks.maintenance.lock();
        for slot in entry
            .segment
            .shards
            .iter()
            .filter(|slot| mended && pool.is_current(entry) && pool.set().writable(**slot).is_some())
        {
            source
                .flush(*slot)
                .unwrap_or_else(|error| self.note((ProblemKind::Missing, Some(*slot)), false, || error.to_string()));
        }
        source.evict();
        outcome
    }

    /// Checks every piece, and returns whether it began at the beginning.
    pub(super) fn check_pieces(&mut self, resumable: bool) -> Result<bool> {
        let (blocks, set) = (self.pool.blocks(), self.pool.set());
        let resumed = set.head(|head| head.jobs.scrub_from).filter(|_| resumable);
        let (mut number, mut offset) = resumed.unwrap_or_default();
        let limit = if self.mend { self.pool.fs.close_log()? } else { SegmentNo(u64::MAX) };
        let ahead = blocks.segments().into_iter().filter(|(segment, _)| segment.number >= number);
        self.job.begin("scrub", ahead.map(|(segment, bytes)| bytes * segment.shards.len() as u64).sum());
        let (mend, mut marked) = (self.mend, clock::now());
        let mut bookmark = |source: &Source, offset: u64, mended: bool| {
            if resumable && mend {
                set.amend(|head| head.jobs.scrub_from = Some((source.segment.number, offset)));
                if clock::since(marked) > BOOKMARK_INTERVAL {
                    source.segment.shards.iter().filter(|_| mended).for_each(|slot| drop(source.flush(*slot)));
                    let _ = set.publish_amendments();
                    marked = clock::now();
                }
            }
        };
        while let Some(entry) = blocks.next_closed(number, |_| true).filter(|entry| entry.segment.number < limit) {
            let outcome =
                self.check_segment(&entry, if entry.segment.number == number { offset } else { 0 }, &mut bookmark);
            if outcome.is_err() && self.mend {
                set.publish_amendments()?;
            }
            outcome?;
            (number, offset) = (entry.segment.number.next(), 0);
        }
        Ok(resumed.is_none())
    }
}

fn examine_all(source: &Source, runs: Vec<Vec<Stripe>>, mend: bool) -> Vec<BadChunk> {
    if !source.set.transport.threaded {
        return runs.into_iter().flat_map(|run| source.examine(run, mend)).collect();
    }
    std::thread::scope(|scope| {
        let threads: Vec<_> = runs.into_iter().map(|run| scope.spawn(move || source.examine(run, mend))).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
