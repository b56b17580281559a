//! Commits. A record follows its data in the same files, so one round of flushes makes both durable.
//! The caller lets one commit finish before it cuts the next: a record's existence proves its forerunner.
//! A commit that reaches too few shards stays owed, and is sent again from memory when they are back.

use std::mem;

use super::Blocks;
use super::index::counts::{Counts, Save, SaveIf};
use super::log::{Log, Open};
use super::record::{Edit, Record, RecordKind, TableUpdate};
use super::table::Table;
use crate::coding::layout::{Segment, SpanKind};
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::SegmentNo;
use crate::keys::hash;
use crate::shards::head::{Head, Phase};
use crate::shards::tip::{CommitId, Tip};
use crate::stripe::column::{Flush, Flushed};
use crate::wire;

/// Records between checkpoints, at least. More are allowed when the table, which a checkpoint holds, is large.
const CHECKPOINT_RECORDS: usize = 128;
/// A pool is closed with a checkpoint if so many records follow the last one.
const CLOSING_RECORDS: usize = 8;

/// How much besides durability a commit sees to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Thoroughness {
    /// Only what an fsync needs.
    Quick,
    /// Also brings the head and the index up to date.
    Tidy,
    /// Also leaves the pool quick to open, and marks it closed.
    Final,
}

/// A commit that has been cut, and is on its way to the shards.
pub struct Cut {
    /// `None` if there was nothing to record.
    record: Option<SentRecord>,
    flushes: Vec<Flush>,
    /// What the flushes have found, for each segment that the commit has written to.
    flushed: Vec<Flushed>,
    /// The segments that are closed once the commit is durable.
    sealed: Vec<SegmentNo>,
    save: Option<Save>,
}

struct SentRecord {
    tip: Tip,
    /// Where it ends in its files.
    end: u64,
}

impl Blocks {
    /// Ends a commit with `root`, which must agree with the counts as they stand. Nothing waits here.
    pub fn cut(&self, root: Vec<u8>, thoroughness: Thoroughness) -> Result<Cut> {
        self.set.check_writable()?;
        // Both are held throughout, so that the record, the table and the pages to store are of one moment.
        let mut log = self.log.lock();
        let mut counts = self.counts.lock();
        let kind = kind_due(&log, thoroughness);
        let closes_with_a_checkpoint = thoroughness == Thoroughness::Final && kind == RecordKind::Checkpoint;
        let mut record = None;
        if has_changed(&log, &counts, &root) || closes_with_a_checkpoint {
            record = Some(self.send_record(&mut log, &mut counts, root, kind)?);
        }
        let save_if = match thoroughness {
            Thoroughness::Quick => SaveIf::Overdue,
            Thoroughness::Tidy | Thoroughness::Final => SaveIf::Behind,
        };
        Ok(Cut {
            record,
            save: counts.prepare_save(log.generation, save_if),
            sealed: log.closing.iter().map(|open| open.writer.segment.number).collect(),
            flushes: mem::take(&mut log.flushes),
            flushed: Vec::new(),
        })
    }

    /// Appends the next record behind the data, asks the shards to flush both, and moves the log on to it.
    fn send_record(&self, log: &mut Log, counts: &mut Counts, root: Vec<u8>, kind: RecordKind) -> Result<SentRecord> {
        // This may seal a segment, which edits the table, so it comes before the edits are taken.
        log.open_segment(&self.set)?;
        let totals = counts.totals(log.mapped_bytes());
        let generation = log.generation.next();
        let edits = mem::take(&mut log.edits);
        let Some(open) = &mut log.open else {
            unreachable!("open_segment has just opened one")
        };
        let table = end_data_and_describe_table(open, &log.table, edits, kind);
        let record = Record {
            generation,
            previous_hash: log.last_hash,
            next_segment: log.next_segment,
            totals,
            root,
            changes: counts.end_commit(generation, table.kind(), totals),
            table,
        };
        let sent = append_record(open, &record);
        log.flushes.push(open.writer.flush());
        log.advance_to(&sent.tip, record.root);
        Ok(sent)
    }

    /// Waits until k shards hold the commit, and a recovery would find it. After a failure it may be called again.
    /// If fewer than k + `confirm` hold it, `check_confirmed` fails until enough have caught up.
    pub fn finish(&self, cut: &mut Cut, confirm: u8) -> Result<()> {
        self.make_durable(cut)?;
        if let Some(record) = &cut.record {
            self.announce(record.tip.clone())?;
            self.note_if_short(&cut.flushed, confirm);
            // A sealed segment becomes closed here, so upkeep meets it only once a recovery would find its commit.
            self.forget_durable_bytes(record, &cut.sealed);
        }
        // The index is stored last, so that it is never ahead of the shards.
        if let Some(save) = cut.save.take() {
            let outcome = save.run();
            self.counts.lock().note_saved(outcome);
        }
        Ok(())
    }

    /// Waits for the flushes, and sends a segment's bytes again if fewer than k shards took them.
    fn make_durable(&self, cut: &mut Cut) -> Result<()> {
        for flush in cut.flushes.drain(..) {
            cut.flushed.push(flush.wait());
        }
        for flushed in &mut cut.flushed {
            if flushed.count < flushed.geometry.k() {
                *flushed = self.resend(flushed.segment)?;
            }
        }
        Ok(())
    }

    fn resend(&self, number: SegmentNo) -> Result<Flushed> {
        let log = self.log.lock();
        let Some(open) = log.writers().find(|open| open.writer.segment.number == number) else {
            return Err(Error::Failed("a commit's bytes are no longer in memory".into()));
        };
        let resend = open.writer.resend();
        unlock(log);
        resend.run()
    }

    /// Makes a durable record findable, and has the head name it as acknowledged.
    fn announce(&self, tip: Tip) -> Result<()> {
        let commit_id = self.set.own_commit(tip.generation);
        let setbacks = self.set.all_setbacks();
        if self.is_findable(&tip, setbacks) {
            self.set.note_tip(tip);
        } else {
            self.set.publish_tip(tip)?;
        }
        self.acknowledge(commit_id)?;
        *self.announced_setbacks.lock() = setbacks;
        Ok(())
    }

    /// Whether a recovery would find the record with no new head. Usually it would: the record follows the
    /// head's tip in one segment, and no shard has failed since the last commit.
    fn is_findable(&self, tip: &Tip, setbacks: u64) -> bool {
        let leads_here = |head: &Head| {
            head.phase == Phase::Writing && head.tip.as_ref().is_some_and(|old| old.segment.id == tip.segment.id)
        };
        // Another thread's head may have told of a shard's failure already, but with a tip from before this commit.
        let is_undisturbed = *self.announced_setbacks.lock() == setbacks;
        is_undisturbed && self.set.head(leads_here) && !self.set.must_publish()
    }

    /// Has the next head name the commit as acknowledged, and publishes that head now if it cannot wait.
    fn acknowledge(&self, commit_id: CommitId) -> Result<()> {
        let is_this_writers_first = self
            .set
            .head(|head| head.confirmed.is_none_or(|last| last.writer != commit_id.writer));
        self.set.note_acknowledged(commit_id);
        if self.set.could_fork() {
            // The absent shards could start a history of their own; only a head that names this commit exposes that.
            self.set.publish_afresh()?;
            (self.on_fork_risk)(&self.set);
        } else if is_this_writers_first && self.set.has_trouble() {
            // A shard that is away may hold a head that we never saw, and that has counted further than ours.
            self.set.publish_afresh()?;
        }
        Ok(())
    }

    /// Lets go of the payload up to the end of the record, and closes the segments that were sealed before it.
    fn forget_durable_bytes(&self, record: &SentRecord, sealed: &[SegmentNo]) {
        let mut log = self.log.lock();
        log.closing.retain(|open| !sealed.contains(&open.writer.segment.number));
        let number = record.tip.segment.number;
        if let Some(open) = log.writers_mut().find(|open| open.writer.segment.number == number) {
            open.writer.forget_before(record.end);
        }
    }

    /// Does what follows a finished commit.
    pub fn conclude(&self, thoroughness: Thoroughness) -> Result<()> {
        match thoroughness {
            Thoroughness::Quick => Ok(()),
            Thoroughness::Tidy => self.set.publish_amendments(),
            Thoroughness::Final => self.set.publish_closed(),
        }
    }

    /// Stores the index of a pool that is open to read, where no commit will.
    pub fn store_index(&self) -> Result<()> {
        let generation = self.generation();
        let save = self.counts.lock().prepare_save(generation, SaveIf::Behind);
        if let Some(save) = save {
            save.run()?;
        }
        Ok(())
    }
}

/// Whether anything differs from the last commit.
fn has_changed(log: &Log, counts: &Counts, root: &[u8]) -> bool {
    root != log.root || !log.edits.is_empty() || log.uncommitted_bytes > 0 || counts.has_changed()
}

/// A checkpoint is due when a recovery would have too many records to read back.
fn kind_due(log: &Log, thoroughness: Thoroughness) -> RecordKind {
    let records = log.open.as_ref().map_or(0, |open| open.records_since_checkpoint);
    let limit = match thoroughness {
        Thoroughness::Quick | Thoroughness::Tidy => CHECKPOINT_RECORDS.max(log.table.count() / 16),
        Thoroughness::Final => CLOSING_RECORDS,
    };
    if records >= limit {
        RecordKind::Checkpoint
    } else {
        RecordKind::Delta
    }
}

/// Ends the commit's data, and returns what its record says of the table.
/// The first record of a segment is a checkpoint, whichever kind is due.
fn end_data_and_describe_table(open: &mut Open, table: &Table, edits: Vec<Edit>, due: RecordKind) -> TableUpdate {
    let data_len = open.writer.end_data();
    if due == RecordKind::Delta
        && let Some(previous) = open.last_record
    {
        return TableUpdate::Delta {
            previous,
            data_len,
            edits,
        };
    }
    TableUpdate::Checkpoint {
        entries: table.entries().cloned().collect(),
        start: open.start,
        spans: open.writer.spans().outline(),
    }
}

fn append_record(open: &mut Open, record: &Record) -> SentRecord {
    let bytes = wire::encode(record);
    let hash = hash(&bytes);
    let span = open.writer.put(SpanKind::Record, bytes);
    open.last_record = Some(span);
    match record.table.kind() {
        RecordKind::Checkpoint => open.records_since_checkpoint = 0,
        RecordKind::Delta => open.records_since_checkpoint += 1,
    }
    SentRecord {
        tip: Tip {
            segment: Segment::clone(&open.writer.segment),
            record: span,
            generation: record.generation,
            hash,
        },
        end: open.writer.spans().file_len(),
    }
}
