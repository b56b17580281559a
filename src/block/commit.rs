//! Commits. A record follows its data in the same files, so one round of flushes makes both durable.
//! The caller lets one commit finish before it cuts the next: a record's existence proves its forerunner.
//! A commit that reaches too few shards stays owed, and is sent again from memory when they are back.

use super::Blocks;
use super::index::counts::Save;
use super::record::{Record, TableUpdate};
use crate::coding::layout::SpanKind;
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
use crate::keys::hash;
use crate::shards::head::{Head, Phase};
use crate::shards::tip::Tip;
use crate::stripe::writer::{Flush, Holders};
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
    tip: Option<Tip>,
    /// Where the tip's record ends in its files.
    end: u64,
    flushes: Vec<Flush>,
    /// What the flushes have found, for each segment that the commit has written to.
    holders: Vec<Holders>,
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
            >= if thoroughness == Thoroughness::Final {
                8
            } else {
                CHECKPOINT_RECORDS.max(log.table.count() / 16)
            };
        let changed = root != log.root || !log.edits.is_empty() || log.uncommitted_bytes > 0 || counts.has_changed();
        let (mut tip, mut end) = (None, 0);
        if changed || (long_chain && thoroughness == Thoroughness::Final) {
            log.open_segment(&self.set)?;
            let totals = counts.totals(log.mapped_bytes());
            let generation = log.generation.next();
            let edits = std::mem::take(&mut log.edits);
            let Some(open) = &mut log.open else {
                unreachable!("open_segment has just opened one")
            };
            let data_len = open.writer.end_data();
            let previous = open.last_record.filter(|_| !long_chain);
            let table = match previous {
                Some(previous) => TableUpdate::Delta {
                    previous,
                    data_len,
                    edits,
                },
                None => {
                    let entries = log.table.from(SegmentNo(0)).cloned().collect();
                    TableUpdate::Checkpoint {
                        entries,
                        start: open.start,
                        spans: open.writer.spans().outline(),
                    }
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
            end = open.writer.spans().file_len();
            log.spent_bytes += span.len;
            log.flushes.push(open.writer.flush());
            let segment = (*open.writer.segment).clone();
            tip = Some(Tip {
                segment,
                record: span,
                generation,
                hash: log.last_hash,
            });
        }
        let save = counts.prepare_save(log.generation, thoroughness > Thoroughness::Quick);
        let sealed = log.closing.iter().map(|open| open.writer.segment.number).collect();
        Ok(Cut {
            tip,
            end,
            flushes: std::mem::take(&mut log.flushes),
            holders: Vec::new(),
            sealed,
            save,
        })
    }

    fn resend(&self, number: SegmentNo) -> Result<Holders> {
        let log = self.log.lock();
        let resend = log
            .writers()
            .find(|open| open.writer.segment.number == number)
            .map(|open| open.writer.resend());
        drop(log);
        resend
            .ok_or_else(|| Error::Failed("a commit's bytes are no longer in memory".into()))?
            .run()
    }

    /// Waits until k shards hold the commit, and a recovery would find it. After a failure it may be called again.
    /// If fewer than k + `confirm` hold it, `check_confirmed` fails until enough have caught up.
    pub fn finish(&self, cut: &mut Cut, confirm: u8) -> Result<()> {
        cut.holders.extend(cut.flushes.drain(..).map(Flush::wait));
        for holders in &mut cut.holders {
            if holders.count < holders.geometry.k() {
                *holders = self.resend(holders.segment)?;
            }
        }
        if let Some(tip) = &cut.tip {
            self.announce(tip.clone())?;
            let is_short = |holders: &Holders| holders.count < holders.geometry.k() + usize::from(confirm);
            if confirm > 0 && (cut.holders.iter().any(is_short) || self.set.check_confirmable().is_err()) {
                let mut short_from = self.short_from.lock();
                *short_from = cut
                    .holders
                    .iter()
                    .map(|holders| holders.segment)
                    .chain(*short_from)
                    .min();
                self.set.work_bell().ring();
            }
            let mut log = self.log.lock();
            log.closing
                .retain(|open| !cut.sealed.contains(&open.writer.segment.number));
            if let Some(open) = log
                .writers_mut()
                .find(|open| open.writer.segment.number == tip.segment.number)
            {
                open.writer.forget_before(cut.end);
            }
        }
        if let Some(save) = cut.save.take() {
            let outcome = save.run();
            self.counts.lock().saved(outcome);
        }
        Ok(())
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
        let save = self.counts.lock().prepare_save(generation, true);
        save.map_or(Ok(()), |save| save.run().map(drop))
    }

    /// Makes a durable record findable. Usually it already is: it follows the head's tip in one segment.
    fn announce(&self, tip: Tip) -> Result<()> {
        let commit_id = self.set.own_commit(tip.generation);
        let follows = |head: &Head| {
            head.phase == Phase::Writing && head.tip.as_ref().is_some_and(|old| old.segment.id == tip.segment.id)
        };
        // Another thread's head may have told of a shard's failure already, but with a tip from before this commit.
        let setbacks = self.set.all_setbacks();
        let undisturbed = *self.announced_setbacks.lock() == setbacks;
        let findable = undisturbed && self.set.head(follows) && !self.set.must_publish();
        if findable {
            self.set.note_tip(tip);
        } else {
            self.set.publish_tip(tip)?;
        }
        let is_first = self
            .set
            .head(|head| head.confirmed.is_none_or(|last| last.writer != commit_id.writer));
        self.set.note_acknowledged(commit_id);
        // The absent shards could start a history of their own; only a published mark would expose that.
        if self.set.could_fork() {
            self.set.publish_afresh()?;
            (self.on_fork_risk)(&self.set);
        } else if is_first && self.set.has_trouble() {
            // A shard that is away may hold a head that we never saw, and that has counted further than ours.
            self.set.publish_afresh()?;
        }
        *self.announced_setbacks.lock() = setbacks;
        Ok(())
    }
}
