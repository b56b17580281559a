//! Gives a stale shard what it has missed. Its stale mark moves past a segment only on proof that it holds
//! its column, or that the segment has left the pool for good.

use super::waits::{Obstacle, Outcome};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::{SegmentNo, Slot};
use crate::stripe::supply::{Arrears, Supplied};

impl Pool {
    /// Lists the segments that a shard may lack. `None` if it is out of service, or lacks none.
    fn list_arrears(&self, slot: Slot) -> Result<Option<Arrears>> {
        let Some(watch) = self.set.watch(slot) else {
            return Ok(None);
        };
        // Segments begun from here on include the shard, unless it fails again, which the watch notices.
        let limit = self.fs.close_log()?;
        self.blocks.list_arrears(watch, limit, &self.fs)
    }

    /// What an earlier pass left owed, unless something has befallen the shard since. Otherwise a new list.
    fn take_arrears(&self, slot: Slot) -> Result<Option<Arrears>> {
        let mut unfinished = self.arrears.lock();
        if let Some(arrears) = unfinished.remove(&slot)
            && arrears.is_valid(&self.set)
        {
            return Ok(Some(arrears));
        }
        unlock(unfinished);
        self.list_arrears(slot)
    }

    /// Gives a shard its column of one segment. `None` if the segment has changed or gone.
    fn supply_segment(&self, slot: Slot, number: SegmentNo, job: &Job) -> Result<Option<Supplied>> {
        match self.blocks.next_closed_after_compaction(number, |_| true) {
            Some(entry) if entry.segment.number == number => self.supply_column(&entry, slot, slot, job),
            _ => Ok(None),
        }
    }

    /// Moves the stale mark up to the first segment that is still owed, and tells the shards.
    fn publish_stale_mark(&self, arrears: &Arrears) -> Result<()> {
        arrears.record(&self.set);
        self.set.publish_amendments()
    }

    /// Supplies each segment that is owed and can be had now, and returns what holds up the others.
    fn supply_arrears(&self, slot: Slot, arrears: &mut Arrears, job: &Job) -> Result<Obstacle> {
        let owed = arrears.owed();
        let total_bytes = self
            .blocks
            .segments()
            .iter()
            .filter(|(segment, _)| owed.binary_search(&segment.number).is_ok())
            .map(|(_, bytes)| bytes)
            .sum();
        job.begin(&format!("catch up {}", self.set.name_of(slot)), total_bytes);
        let mut obstacle = Obstacle::default();
        for number in owed {
            match self.supply_segment(slot, number, job)? {
                Some(Supplied::Whole(proof)) => arrears.settle(proof),
                Some(Supplied::Waiting(part)) => obstacle.shards.extend(part.awaited),
                None => {
                    if self.blocks.is_dropped(number, &self.fs)? {
                        arrears.cancel(number);
                    } else {
                        obstacle.error = Some("a segment changed while it was being rebuilt".into());
                    }
                }
            }
            self.publish_stale_mark(arrears)?;
        }
        // A shard that was owed nothing loses its stale mark here.
        self.publish_stale_mark(arrears)?;
        Ok(obstacle)
    }

    /// One pass over what a shard has missed. A pass that follows one that had to wait looks only at what is left.
    pub(super) fn catch_up_shard(&self, slot: Slot, job: &Job) -> Result<Outcome> {
        let set = &self.set;
        let Some(mut arrears) = self.take_arrears(slot)? else {
            return Ok(Outcome::Done);
        };
        // An error waits until what is left has been kept for the next pass.
        let supplied = self.supply_arrears(slot, &mut arrears, job);
        if !arrears.is_valid(set) {
            supplied?;
            return Err(Error::Unanswered(format!(
                "shard {} faltered while it was catching up",
                set.name_of(slot)
            )));
        }
        if !arrears.owed().is_empty() {
            self.arrears.lock().insert(slot, arrears);
        }
        supplied.map(Obstacle::into_outcome)
    }
}
