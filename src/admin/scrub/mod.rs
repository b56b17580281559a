//! `scrub` and `fsck`: read and verify every piece, mend what parity can restore, and name the shards
//! and files concerned. `fsck` also checks the trees and the index. Nothing is discarded unless asked.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::job::Job;
use super::pool::Pool;
use crate::backend::Claim;
use crate::block::Thoroughness;
use crate::block::table::{Entry, MapPlace, SegmentMap};
use crate::error::{Error, Result};
use crate::fs::catalog::VolumeRecord;
use crate::fs::check::{LostRanges, VolumeReport};
use crate::fs::items::Timestamp;
use crate::stripe::fetch::Source;
use crate::stripe::head::Role;
use crate::stripe::ids::{SegmentNo, Slot};
use crate::stripe::layout::{Span, SpanKind, Stripe};
use crate::stripe::mend::BadChunk;
use crate::stripe::piece::Fault;
use crate::text;

/// How often a scrub records how far it has come.
const BOOKMARK_INTERVAL: Duration = Duration::from_secs(2);
/// Runs that are examined at once, so that reading and hashing overlap.
const RUNS_AT_ONCE: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProblemKind {
    Missing,
    Stale,
    Bitrot,
    Forged,
    Inconsistent,
    Structure,
    Index,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub shard: Option<String>,
    /// How many pieces or files are affected, and how many of them still are.
    pub count: u64,
    pub remaining: u64,
    pub detail: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub checked_bytes: u64,
    pub repaired: u64,
    pub problems: Vec<Problem>,
    pub lost_files: Vec<String>,
    /// The lost files have been removed.
    pub discarded: bool,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// How deep a check goes. It mends whenever the pool is open for writing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    /// Pieces only, from where an interrupted scrub stopped.
    Scrub,
    Fsck,
    FsckAndDiscard,
}

type ProblemKey = (ProblemKind, Option<Slot>);

struct Check<'a> {
    pool: &'a Pool,
    job: &'a Job<'a>,
    mend: bool,
    problems: BTreeMap<ProblemKey, Problem>,
    lost: Vec<Range<u64>>,
    /// Segments with stripes beyond repair, and what would be cured if they were gone.
    ruined: BTreeMap<SegmentNo, (Arc<Entry>, BTreeMap<ProblemKey, u64>)>,
    checked_bytes: u64,
}

impl From<Fault> for ProblemKind {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::Missing,
            Fault::Bitrot => Self::Bitrot,
            Fault::Forged => Self::Forged,
            Fault::Inconsistent => Self::Inconsistent,
        }
    }
}

impl Report {
    pub fn damage_remains(&self) -> bool {
        self.problems.iter().any(|problem| problem.remaining > 0) || !(self.lost_files.is_empty() || self.discarded)
    }
}

impl Check<'_> {
    fn note(&mut self, key: ProblemKey, cured: bool, detail: impl FnOnce() -> String) {
        let shard = || key.1.and_then(|slot| self.pool.set().head(|head| Some(head.member(slot)?.location.clone())));
        let problem = self.problems.entry(key).or_insert_with(|| Problem {
            kind: key.0,
            shard: shard(),
            count: 0,
            remaining: 0,
            detail: detail(),
        });
        problem.count += 1;
        problem.remaining += u64::from(!cured);
    }

    fn cure(&mut self, key: ProblemKey, count: u64) {
        self.problems.entry(key).and_modify(|problem| problem.remaining = problem.remaining.saturating_sub(count));
    }

    fn check_members(&mut self) {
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
            bookmark(&source, end, mended);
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
    fn check_pieces(&mut self, resumable: bool) -> Result<bool> {
        let (blocks, set) = (self.pool.blocks(), self.pool.set());
        let resumed = set.head(|head| head.jobs.scrub_from).filter(|_| resumable);
        let (mut number, mut offset) = resumed.unwrap_or_default();
        let limit = if self.mend { self.pool.fs.close_log()? } else { SegmentNo(u64::MAX) };
        let ahead = blocks.segments().into_iter().filter(|(segment, _)| segment.number >= number);
        self.job.begin("scrub", ahead.map(|(segment, bytes)| bytes * segment.shards.len() as u64).sum());
        let (mend, mut marked) = (self.mend, Instant::now());
        let mut bookmark = |source: &Source, offset: u64, mended: bool| {
            if resumable && mend {
                set.amend(|head| head.jobs.scrub_from = Some((source.segment.number, offset)));
                if marked.elapsed() > BOOKMARK_INTERVAL {
                    source.segment.shards.iter().filter(|_| mended).for_each(|slot| drop(source.flush(*slot)));
                    let _ = set.publish_amendments();
                    marked = Instant::now();
                }
            }
        };
        while let Some(entry) = blocks.next_closed(number, |_| true).filter(|entry| entry.segment.number < limit) {
            let outcome =
                self.check_segment(&entry, if entry.segment.number == number { offset } else { 0 }, &mut bookmark);
            if outcome.is_err() && self.mend {
                // A scrub that resumed past a loss could not list it, so it starts again.
                set.amend(|head| head.jobs.scrub_from = head.jobs.scrub_from.filter(|_| self.ruined.is_empty()));
                set.publish_amendments()?;
            }
            outcome?;
            (number, offset) = (entry.segment.number.next(), 0);
        }
        Ok(resumed.is_none())
    }

    /// Checks each distinct tree once, and returns the volumes that are not clean.
    fn check_volumes(&self, lost: &LostRanges) -> Result<Vec<(VolumeRecord, VolumeReport)>> {
        let fs = &self.pool.fs;
        let (mut known, mut unclean) = (HashMap::<_, VolumeReport>::new(), Vec::new());
        for record in fs.volumes() {
            let report = match known.get(&record.root).cloned().map_or_else(|| fs.check_volume(record.id, lost), Ok) {
                Err(Error::Stale) => continue,
                report => report?,
            };
            known.insert(record.root, report.clone());
            unclean.extend((!report.is_clean()).then_some((record, report)));
        }
        Ok(unclean)
    }

    /// Checks the refcounts and the stored index, and mends them if it may. Returns whether all references could be read.
    fn check_index(&mut self) -> Result<bool> {
        let (fs, key) = (&self.pool.fs, (ProblemKind::Index, None));
        // After a crash the index may be anywhere, and the next writer sees to it.
        let complaint = if self.mend { fs.index_complaint.clone() } else { fs.blocks().check_index()? };
        complaint
            .filter(|_| self.pool.was_closed)
            .into_iter()
            .for_each(|complaint| self.note(key, self.mend, || complaint));
        let verdict = fs.check_references()?;
        if verdict == Some(false) {
            self.note(key, self.mend, || "the refcounts do not match the trees".into());
            if self.mend {
                fs.close_log()?;
                fs.rebuild_index(true)?;
            }
        }
        Ok(verdict.is_some())
    }

    fn discard(&mut self, unclean: &[(VolumeRecord, VolumeReport)]) -> Result<()> {
        let fs = &self.pool.fs;
        // The counts are wrong from here until the census, so a crash between must not trust them.
        fs.blocks().close_index();
        unclean.iter().try_for_each(|(record, report)| fs.discard_lost(record.id, &report.damaged))?;
        fs.discard_lost_catalog()?;
        fs.close_log()?;
        fs.rebuild_index(true)?;
        fs.commit(Thoroughness::Tidy)
    }

    /// Rewrites ruined segments. That works once nothing refers to the lost bytes.
    fn clear_ruins(&mut self, discarded: bool) -> Result<()> {
        let (fs, blocks) = (&self.pool.fs, self.pool.blocks());
        for (entry, problems) in std::mem::take(&mut self.ruined).into_values() {
            if discarded && blocks.map(&entry).is_err() {
                blocks.abandon(entry.clone())?;
                fs.commit(Thoroughness::Quick)?;
                blocks.delete(std::slice::from_ref(&entry));
            } else if let Err(error) = fs.rewrite(&[blocks.group_of(entry.clone())], &|_| Ok(())) {
                log::debug!("a damaged segment stays: {error}");
            }
            if blocks.segment(entry.segment.number).is_none() {
                problems.into_iter().for_each(|(key, count)| self.cure(key, count));
            }
        }
        Ok(())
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

impl Pool {
    pub fn check(&self, depth: Depth, job: &Job) -> Result<Report> {
        let (fs, set) = (&self.fs, self.set());
        let mend = set.claim == Claim::Write && set.check_writable().is_ok();
        let mut check = Check {
            pool: self,
            job,
            mend,
            problems: BTreeMap::new(),
            lost: Vec::new(),
            ruined: BTreeMap::new(),
            checked_bytes: 0,
        };
        check.check_members();
        if mend && depth == Depth::Scrub {
            set.publish_amendments()?;
        }
        let from_start = check.check_pieces(depth == Depth::Scrub)?;
        let lost = LostRanges::new(std::mem::take(&mut check.lost));
        let unclean = if depth != Depth::Scrub || !lost.is_empty() { check.check_volumes(&lost)? } else { Vec::new() };
        let complete = depth == Depth::Scrub || check.check_index()?;
        let mut lost_files = Vec::new();
        for (record, report) in &unclean {
            lost_files.extend(fs.lost_paths(record, report)?.iter().map(|path| text::to_text(path)));
        }

        let discard =
            depth == Depth::FsckAndDiscard && mend && (!unclean.is_empty() || !complete || !check.ruined.is_empty());
        let catalog_damaged = fs.catalog_is_damaged();
        if discard {
            check.discard(&unclean)?;
        }
        let cured = discard && check.check_volumes(&lost)?.is_empty();
        let structure = (ProblemKind::Structure, None);
        for (record, report) in &unclean {
            let place = text::escape(&[fs.mount_path(record), b"/".to_vec()].concat());
            report.faults.iter().for_each(|fault| check.note(structure, cured, || format!("in {place}: {fault}")));
        }
        if catalog_damaged || !complete {
            check.note(structure, cured, || {
                "part of a tree, or of the list of snapshots and clones, cannot be read".into()
            });
        }
        if mend {
            if !check.ruined.is_empty() {
                fs.reap_while(|| true)?;
                check.clear_ruins(discard)?;
            }
            self.finish_mending(&mut check)?;
            let data_lost = !lost_files.is_empty() && !cured;
            set.amend(|head| {
                (head.jobs.scrub_from, head.jobs.scrubbed_at_s) = (None, Some(Timestamp::now().seconds));
                head.jobs.data_lost = data_lost || (head.jobs.data_lost && !from_start);
            });
            self.tidy()?;
            set.health_bell.ring();
        }
        let problems: Vec<_> = check.problems.into_values().collect();
        let (read_bytes, written_bytes) = job.meter.totals();
        let repaired = problems.iter().map(|problem| problem.count - problem.remaining).sum();
        Ok(Report {
            checked_bytes: check.checked_bytes,
            repaired,
            problems,
            lost_files,
            discarded: cured,
            read_bytes,
            written_bytes,
        })
    }

    fn finish_mending(&self, check: &mut Check) -> Result<()> {
        let _turn = self.take_turn()?;
        self.catch_up(&Job::unwatched())?;
        for (member, seat) in self.set().members() {
            if member.behind.is_none() && seat.trouble.is_none() {
                check.cure((ProblemKind::Stale, Some(member.slot)), 1);
            }
        }
        let _maintenance = self.blocks().maintenance.lock();
        self.blocks().sweep()
    }
}
