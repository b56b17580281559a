//! The check of labels and pieces. It mends what parity can restore, and collects the addresses of
//! what it cannot. Its bookmark never passes a loss, so a scrub that resumes cannot overlook one.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Check, ProblemKind};
use crate::block::address::Addr;
use crate::block::table::{Entry, MapPlace, SegmentMap};
use crate::clock;
use crate::coding::layout::{Span, SpanKind, Stripe};
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::Role;
use crate::stripe::fetch::Source;
use crate::stripe::mend::{BadChunk, Mender};
use crate::text;

/// How often a scrub records how far it has come.
const BOOKMARK_INTERVAL: Duration = Duration::from_secs(2);
/// Runs that are examined at once, so that reading and hashing overlap.
const RUNS_AT_ONCE: usize = 3;

impl Check<'_> {
    pub(super) fn check_members(&mut self) {
        let target = self.pool.dir.as_ref().map_or("POOL".into(), text::show);
        for (member, health) in self.pool.set().members() {
            let (slot, cured) = (Some(member.slot), self.mend && health.writable().is_some());
            health
                .damage
                .iter()
                .for_each(|fault| self.note(((*fault).into(), slot), cured, || "its label or head is damaged".into()));
            if let Some(trouble) = health.trouble.as_ref().filter(|_| member.role != Role::Spare) {
                let advice = format!(
                    "{} (to rebuild it there: shardfs shard replace {target} {1} {1})",
                    trouble.reason,
                    text::show(&member.location)
                );
                self.note((ProblemKind::Missing, slot), false, || advice);
            } else if health.was_stale || (member.behind.is_some() && health.damage.is_empty()) {
                self.note((ProblemKind::Stale, slot), false, || "it has missed writes".into());
            }
        }
    }

    fn note_chunk(&mut self, entry: &Arc<Entry>, map: Option<&SegmentMap>, chunk: &BadChunk) {
        let (set, segment, stripe) = (self.pool.set(), &entry.segment, &chunk.stripe);
        let slot = segment.shards[chunk.column];
        let (present, unreadable) = (set.readable(slot).is_some(), chunk.outlook != Outlook::Readable);
        if present && !unreadable && self.pool.blocks().is_unconfirmed(segment.number, stripe.at) {
            return;
        }
        let lags = set.lags_at(slot, segment.number);
        let was_stale = self.problems.contains_key(&(ProblemKind::Stale, Some(slot)));
        let key = (
            if present && lags && was_stale && chunk.flaw == Flaw::MISSING {
                ProblemKind::Stale
            } else {
                chunk.flaw.reported().into()
            },
            Some(slot),
        );
        self.note(key, chunk.rewritten, || {
            format!("first at byte {} of {}", stripe.at, segment.file_name())
        });
        if present {
            set.blame(slot, segment.number, chunk.flaw.reported(), 1);
        }
        if unreadable {
            *self
                .ruined
                .entry(segment.number)
                .or_insert_with(|| (entry.clone(), BTreeMap::new()))
                .1
                .entry(key)
                .or_default() += 1;
        }
        let Some(map) =
            map.filter(|_| unreadable && stripe.span.kind == SpanKind::Data && chunk.column < segment.geometry.k())
        else {
            return;
        };
        // A chunk of several pieces may have only some that are bad, so each is tried.
        for part in (0..stripe.shape.pieces)
            .map(|row| stripe.piece(chunk.column, row))
            .filter(|part| !part.is_empty())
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
                let list = if chunk.outlook == Outlook::Lost {
                    &mut self.lost
                } else {
                    &mut self.unanswered
                };
                list.extend(map.addresses_at(data..data + part.len() as u64));
            }
        }
    }

    /// Reads once more what gave no answer, so that an error that has passed is not reported as a loss.
    pub(super) fn ask_again(&mut self) -> Result<()> {
        let (blocks, began) = (self.pool.blocks(), Instant::now());
        for entry in std::mem::take(&mut self.unmapped) {
            self.ruined.remove(&entry.segment.number);
            self.check_segment(&entry, 0, &mut None)?;
        }
        let mut bytes = Vec::new();
        self.unanswered.retain(|piece| {
            bytes.resize((piece.end - piece.start) as usize, 0);
            blocks
                .read_verified_since(Addr(piece.start), &mut bytes, Some(began))
                .is_err()
        });
        self.unanswered
            .extend(self.unmapped.iter().map(|entry| entry.start.0..entry.end.0));
        Ok(())
    }

    /// Makes the repairs so far durable, and reports the shards on which that fails.
    fn flush(&mut self, source: &Source, mender: &Mender) {
        for (column, error) in mender.flush() {
            self.note(
                (ProblemKind::Missing, Some(source.segment.shards[column])),
                false,
                || error.to_string(),
            );
        }
    }

    /// Checks a segment from file offset `from` on. With a `bookmark`, records how far everything is checked and mended.
    fn check_segment(&mut self, entry: &Arc<Entry>, from: u64, bookmark: &mut Option<Instant>) -> Result<()> {
        let (pool, blocks, set) = (self.pool, self.pool.blocks(), self.pool.set());
        let source = Source::new(set, &entry.segment, Some(self.job.meter.clone()))?;
        let (map, mender) = (blocks.map(entry), Mender::new(&source));
        let own_map: Vec<Span> = if let MapPlace::Stored(span) = entry.map {
            vec![span]
        } else {
            Vec::new()
        };
        if let Err(error) = &map
            && pool.is_current(entry)
        {
            match error {
                Error::Unanswered(_) => self.unmapped.push(entry.clone()),
                _ => self.lost.push(entry.start.0..entry.end.0),
            }
            self.ruined
                .entry(entry.segment.number)
                .or_insert_with(|| (entry.clone(), BTreeMap::new()));
        }
        source.evict();
        let mut runs = source
            .layout
            .runs(map.as_ref().map_or(&own_map, |map| map.spans.all()))
            .filter(|run| run.iter().any(|stripe| stripe.at >= from));
        let outcome = loop {
            let batch: Vec<Vec<Stripe>> = runs.by_ref().take(RUNS_AT_ONCE).collect();
            let Some(end) = batch
                .last()
                .and_then(|run| run.last())
                .map(|stripe| stripe.at + stripe.disk_len() as u64)
            else {
                break Ok(());
            };
            let bytes =
                (batch.iter().flatten().map(Stripe::disk_len).sum::<usize>() * entry.segment.shards.len()) as u64;
            let maintenance = blocks.maintenance.lock();
            if !pool.is_current(entry) {
                break Ok(());
            }
            for chunk in examine_all(&source, batch, Some(&mender).filter(|_| self.mend)) {
                self.note_chunk(entry, map.as_deref().ok(), &chunk);
            }
            if let Some(marked) = bookmark.as_mut().filter(|_| self.ruined.is_empty()) {
                set.amend(|head| head.jobs.scrub_from = Some((entry.segment.number, end)));
                if clock::since(*marked) > BOOKMARK_INTERVAL {
                    self.flush(&source, &mender);
                    set.publish_amendments()?;
                    *marked = clock::now();
                }
            }
            drop(maintenance);
            self.checked_bytes += bytes;
            if let Err(stop) = self.job.step(bytes) {
                break Err(stop);
            }
        };
        let _maintenance = blocks.maintenance.lock();
        if pool.is_current(entry) {
            self.flush(&source, &mender);
        }
        source.evict();
        outcome
    }

    /// Checks every piece, and returns whether it began at the beginning.
    pub(super) fn check_pieces(&mut self, resumable: bool) -> Result<bool> {
        let (blocks, set) = (self.pool.blocks(), self.pool.set());
        let resumed = set.head(|head| head.jobs.scrub_from).filter(|_| resumable);
        let (mut number, mut offset) = resumed.unwrap_or_default();
        let limit = if self.mend {
            self.pool.fs.close_log()?
        } else {
            SegmentNo(u64::MAX)
        };
        let ahead = blocks
            .segments()
            .into_iter()
            .filter(|(segment, _)| segment.number >= number);
        self.job.begin(
            "scrub",
            ahead.map(|(segment, bytes)| bytes * segment.shards.len() as u64).sum(),
        );
        let mut bookmark = (resumable && self.mend).then(clock::now);
        while let Some(entry) = blocks
            .next_closed(number, |_| true)
            .filter(|entry| entry.segment.number < limit)
        {
            let outcome = self.check_segment(
                &entry,
                if entry.segment.number == number { offset } else { 0 },
                &mut bookmark,
            );
            if outcome.is_err() && self.mend {
                set.publish_amendments()?;
            }
            outcome?;
            (number, offset) = (entry.segment.number.next(), 0);
        }
        Ok(resumed.is_none())
    }
}

fn examine_all(source: &Source, runs: Vec<Vec<Stripe>>, mender: Option<&Mender>) -> Vec<BadChunk> {
    let examine = |run| match mender {
        Some(mender) => mender.mend(run),
        None => source.examine(run),
    };
    if !source.set.transport.threaded {
        return runs.into_iter().flat_map(examine).collect();
    }
    std::thread::scope(|scope| {
        let threads: Vec<_> = runs.into_iter().map(|run| scope.spawn(move || examine(run))).collect();
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
