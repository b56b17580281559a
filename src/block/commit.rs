//! Commits. A record follows its data in the same files, so one round of flushes makes both durable.
//! The caller lets one commit finish before it cuts the next: a record's existence proves its forerunner.

use super::Blocks;
use super::counts::Save;
use super::record::{Record, TableUpdate};
use crate::error::Result;
use crate::stripe::head::{Head, Mark, Phase, Tip};
use crate::stripe::ids::SegmentNo;
use crate::stripe::keys::hash;
use crate::stripe::layout::SpanKind;
use crate::stripe::writer::Flush;
use crate::wire;

/// Records between checkpoints, at least. More are allowed when the table, which a checkpoint holds, is large.
const CHECKPOINT_RECORDS: usize = 128;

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
    thoroughness: Thoroughness,
    tip: Option<Tip>,
    flushes: Vec<Flush>,
    sealed: Vec<SegmentNo>,
    save: Option<Save>,
}

impl Blocks {
    /// Ends a commit with `root`, which must agree with the counts as they stand. Nothing waits here.
    pub fn cut(&self, root: Vec<u8>, thoroughness: Thoroughness) -> Result<Cut> {
        self.set.check_writable()?;
        let mut guard = self.log.lock();
        let log = &mut *guard;
        let mut counts = self.counts.lock();
        let records = log.open.as_ref().map_or(0, |open| open.records_since_checkpoint);
        let long_chain = records
            >= if thoroughness == Thoroughness::Final { 8 } else { CHECKPOINT_RECORDS.max(log.table.count() / 16) };
        let changed = root != log.root || !log.edits.is_empty() || log.uncommitted_bytes > 0 || counts.has_changed();
        let mut tip = None;
        if changed || (long_chain && thoroughness == Thoroughness::Final) {
            log.open_segment(&self.set)?;
            let totals = counts.totals(log.mapped_bytes());
            let generation = log.generation.next();
            let edits = std::mem::take(&mut log.edits);
            let Some(open) = &mut log.open else { unreachable!("open_segment has just opened one") };
            let data_len = open.writer.end_data();
            let previous = open.last_record.filter(|_| !long_chain);
            let table = match previous {
                Some(previous) => TableUpdate::Delta { previous, data_len, edits },
                None => {
                    let entries = log.table.from(SegmentNo(0)).cloned().collect();
                    TableUpdate::Checkpoint { entries, start: open.start, spans: open.writer.spans().outline() }
                }
            };
            open.records_since_checkpoint = if previous.is_some() { records + 1 } else { 0 };
            let changes = counts.end_commit(generation, previous.is_none(), totals);
            let record = Record {
                generation,
                previous_hash: log.last_hash,
                next_segment: log.next_segment,
                totals,
                root,
                table,
                changes,
            };
            let bytes = wire::encode(&record);
            (log.generation, log.last_hash, log.root, log.uncommitted_bytes) =
                (generation, hash(&bytes), record.root, 0);
            let span = open.writer.put(SpanKind::Record, bytes);
            open.last_record = Some(span);
            log.flushes.push(open.writer.flush());
            let segment = (*open.writer.segment).clone();
            tip = Some(Tip { segment, record: span, generation, hash: log.last_hash });
        }
        let save = counts.prepare_save(log.generation, thoroughness > Thoroughness::Quick);
        let sealed = log.closing.iter().map(|open| open.writer.segment.number).collect();
        Ok(Cut { thoroughness, tip, flushes: std::mem::take(&mut log.flushes), sealed, save })
    }

    /// Waits until k + `confirm` shards hold the commit. If they cannot, the pool turns read-only.
    pub fn finish(&self, cut: Cut, confirm: u8) -> Result<()> {
        let Cut { thoroughness, tip, flushes, sealed, save } = cut;
        let outcomes: Vec<_> = flushes.into_iter().map(|flush| flush.wait(confirm)).collect();
        outcomes
            .into_iter()
            .try_for_each(|outcome| outcome.map(drop))
            .inspect_err(|error| self.set.break_off(error))?;
        if let Some(tip) = tip {
            self.announce(tip)?;
            if confirm > 0 {
                self.set.check_confirmable().inspect_err(|error| self.set.break_off(error))?;
            }
            let mut log = self.log.lock();
            log.closing.retain(|open| !sealed.contains(&open.writer.segment.number));
            log.open.iter_mut().for_each(|open| open.writer.forget_written());
        }
        if let Some(save) = save {
            let outcome = save.run();
            self.counts.lock().saved(outcome);
        }
        match thoroughness {
            Thoroughness::Quick => Ok(()),
            Thoroughness::Tidy => self.set.publish_amendments(),
            // A shard that is one head short passes as current, so that head too must follow the last commit.
            Thoroughness::Final => {
                self.set.publish(|_| ()).and_then(|()| self.set.publish(|head| head.phase = Phase::Closed))
            }
        }
    }

    /// Stores the index of a pool that is open to read, where no commit will.
    pub fn store_index(&self) -> Result<()> {
        let generation = self.generation();
        let save = self.counts.lock().prepare_save(generation, true);
        save.map_or(Ok(()), |save| save.run().map(drop))
    }

    /// Makes a durable record findable. Usually it already is: it follows the head's tip in one segment.
    fn announce(&self, tip: Tip) -> Result<()> {
        let mark = Mark { writer: self.set.writer, generation: tip.generation };
        let follows = |head: &Head| {
            head.phase == Phase::Writing && head.tip.as_ref().is_some_and(|old| old.segment.id == tip.segment.id)
        };
        // Another thread's head may have told of a shard's failure already, but with a tip from before this commit.
        let setbacks = self.set.all_setbacks();
        let undisturbed = std::mem::replace(&mut *self.announced_setbacks.lock(), setbacks) == setbacks;
        let findable = undisturbed && self.set.head(follows) && !self.set.must_publish();
        let point = |head: &mut Head| {
            head.extend_lineage(mark);
            (head.tip, head.phase) = (Some(tip), Phase::Writing);
        };
        if findable {
            self.set.amend(point)
        } else {
            self.set.publish(point)?
        }
        let is_first = self.set.head(|head| head.confirmed.is_none_or(|last| last.writer != mark.writer));
        self.set.amend(|head| head.confirmed = Some(mark));
        // The absent shards could start a history of their own; only a published mark would expose that.
        if self.set.could_fork() {
            self.set.publish(|_| ())?;
            (self.on_fork_risk)(&self.set);
        } else if is_first && self.set.has_trouble() {
            // A shard that is away may hold a head that we never saw, and that has counted further than ours.
            self.set.publish(|_| ())?;
        }
        Ok(())
    }
}
