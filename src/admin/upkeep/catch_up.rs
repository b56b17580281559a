//! Gives a stale shard what it has missed. Its mark moves past a segment only on proof that it holds it.

use super::waits::{Obstacle, Outcome};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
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

    fn supply_arrears(&self, slot: Slot, arrears: &mut Arrears, job: &Job) -> Result<Obstacle> {
        let (blocks, set) = (&self.blocks, &self.set);
        let (owed, mut obstacle) = (arrears.owed(), Obstacle::default());
        let is_owed = |number: SegmentNo| owed.binary_search(&number).is_ok();
        let bytes = blocks
            .segments()
            .iter()
            .filter(|(segment, _)| is_owed(segment.number))
            .map(|(_, len)| len)
            .sum();
        job.begin(&format!("catch up {}", set.name_of(slot)), bytes);
        for number in &owed {
            let entry = blocks
                .next_closed_after_compaction(*number, |_| true)
                .filter(|entry| entry.segment.number == *number);
            let supplied = match entry {
                Some(entry) => self.supply_column(&entry, slot, slot, job)?,
                None => None,
            };
            match supplied {
                Some(Supplied::Whole(proof)) => arrears.settle(proof),
                Some(Supplied::Waiting(part)) => obstacle.shards.extend(part.awaited),
                None if blocks.is_dropped(*number, &self.fs)? => arrears.cancel(*number),
                None => obstacle.error = Some("a segment changed while it was being rebuilt".into()),
            }
            arrears.record(set);
            set.publish_amendments()?;
        }
        arrears.record(set);
        set.publish_amendments()?;
        Ok(obstacle)
    }

    /// One pass over what a shard has missed. A pass that follows one that had to wait looks only at what is left.
    pub(in crate::admin) fn catch_up_shard(&self, slot: Slot, job: &Job) -> Result<Outcome> {
        let set = &self.set;
        let left = self
            .arrears
            .lock()
            .remove(&slot)
            .filter(|arrears| arrears.is_valid(set));
        let arrears = match left {
            Some(arrears) => Some(arrears),
            None => self.list_arrears(slot)?,
        };
        let Some(mut arrears) = arrears else {
            return Ok(Outcome::Done);
        };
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
