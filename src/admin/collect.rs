//! The `gc` command. It compacts what is worth that, and after a purge also every segment that may hold a byte of the
//! purged files, however little that wins. The note that this is owed goes only when all of it has been done.

use std::sync::Arc;

use super::job::Job;
use super::pool::Pool;
use crate::block::address::Addr;
use crate::block::table::Entry;
use crate::block::upkeep::plan::Policy;
use crate::error::{Error, Result};
use crate::fs::records::Erasure;
use crate::ids::SegmentNo;

/// The share of the pool, in thousandths, that `gc` may leave as waste in segments that have little.
const WASTE_LEFT_PER_MILLE: u64 = 8;

/// How much of the waste is to go.
#[derive(Clone, Copy)]
pub(super) enum Waste {
    Worthwhile,
    All,
}

enum Remains {
    Found,
    None,
}

impl Pool {
    /// Compacts thoroughly, and returns the bytes freed.
    pub(super) fn collect(&self, waste: Waste, job: &Job) -> Result<u64> {
        let blocks = &self.blocks;
        let on_shards = || {
            blocks
                .segments()
                .iter()
                .map(|(segment, bytes)| bytes * segment.geometry.k() as u64)
                .sum::<u64>()
        };
        // Background work may begin to free what this is asked to, as soon as the log is closed.
        let at_first = on_shards();
        let plan = self.fs.plan_collection(Policy::THOROUGH)?;
        blocks.require_certain_counts()?;
        let before = on_shards().max(at_first);
        job.begin("compact", plan.iter().map(|group| group.live_bytes).sum());
        blocks.compact(&plan, &|bytes| job.step(bytes), &self.fs)?;
        // Background work may have changed the table under the plan.
        blocks.compact(&blocks.plan(Policy::THOROUGH), &|bytes| job.step(bytes), &self.fs)?;
        let thin = blocks.plan_down_to(WASTE_LEFT_PER_MILLE);
        job.begin("compact", thin.iter().map(|group| group.live_bytes).sum());
        blocks.compact(&thin, &|bytes| job.step(bytes), &self.fs)?;
        let erasure = self.fs.erasure();
        let from = match waste {
            Waste::Worthwhile => erasure.from,
            Waste::All => Some(Addr(0)),
        };
        let erased = from.map(|from| self.erase_from(from, job));
        blocks.sweep(&self.fs)?;
        blocks.merge_objects(SegmentNo(0), || self.set.check_writable().is_ok());
        let outcome = erased.map_or(Ok(()), |erased| self.conclude_erasure(erasure, erased));
        self.tidy()?;
        outcome?;
        Ok(before.saturating_sub(on_shards()))
    }

    /// Whether a segment has bytes that are not alive: dead ones, or what a crash left after its last commit.
    fn has_remains(&self, entry: &Arc<Entry>) -> Result<bool> {
        let has_dead = self.blocks.group_of(entry.clone()).live_bytes < entry.data_len;
        Ok(has_dead || self.blocks.map(entry)?.spans.file_len() < entry.file_len)
    }

    /// Rewrites each segment with remains from an address on. It fails at the end if any has had to stay.
    fn erase_from(&self, from: Addr, job: &Job) -> Result<()> {
        self.fs.reap_all()?;
        self.blocks.await_compaction();
        // Whatever is copied from here on leaves out all that is dead by now.
        let limit = self.fs.close_log()?;
        let is_suspect = |entry: &Entry| entry.segment.number < limit && entry.end >= from;
        let suspects = self
            .blocks
            .closed_segments()
            .into_iter()
            .filter(|entry| is_suspect(entry));
        job.begin(
            "erase",
            suspects.map(|entry| self.blocks.group_of(entry).live_bytes).sum(),
        );
        let mut outcome = Ok(());
        let mut next = SegmentNo(0);
        while let Some(entry) = self.blocks.next_closed_after_compaction(next, is_suspect) {
            next = entry.segment.number;
            match self.rewrite_if_it_has_remains(&entry, job) {
                // A rewrite does nothing if the table has changed under it, so this segment is looked at again.
                Ok(Remains::Found) => continue,
                Ok(Remains::None) => {}
                Err(error @ (Error::Lost(_) | Error::Unanswered(_) | Error::NoSpace)) => outcome = Err(error),
                Err(error) => return Err(error),
            }
            next = next.next();
        }
        outcome
    }

    fn rewrite_if_it_has_remains(&self, entry: &Arc<Entry>, job: &Job) -> Result<Remains> {
        let group = self.blocks.group_of(entry.clone()).even_if_degraded();
        if !self.has_remains(entry)? {
            job.step(group.live_bytes)?;
            return Ok(Remains::None);
        }
        self.fs.keep_room()?;
        self.blocks.rewrite(&[group], &|bytes| job.step(bytes), &self.fs)?;
        Ok(Remains::Found)
    }

    /// Fails unless the shards in service are rid of every file that the pool has no use for.
    fn conclude_erasure(&self, erasure: Erasure, erased: Result<()>) -> Result<()> {
        let why = match erased.and_then(|()| self.blocks.check_swept()) {
            Ok(()) => return self.fs.note_erased(erasure),
            Err(Error::Interrupted) => return Err(Error::Interrupted),
            Err(error) => error,
        };
        Err(Error::Failed(format!(
            "deleted or purged bytes may still be on the shards; run gc again once this is mended: {why}"
        )))
    }
}
