//! Gives a stale shard what it has missed. Its mark moves past a segment only on proof that it holds it.

use super::waits::{Obstacle, Outcome};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::stripe::supply::{Arrears, Supplied};

impl Pool {
    /// Sees to it that no crash brings back a segment that the table no longer has. Hold `maintenance` for it.
    fn settle_table(&self) -> Result<()> {
        if self.blocks().could_revert() {
            self.fs.commit_for_good()?;
        }
        Ok(())
    }

    /// Whether a segment has left the table for good.
    fn is_dropped(&self, number: SegmentNo) -> Result<bool> {
        let _maintenance = self.blocks().maintenance.lock();
        self.settle_table()?;
        Ok(self.blocks().segment(number).is_none())
    }

    /// Lists the segments that a shard may lack. `None` if it is out of service, or lacks none.
    fn list_arrears(&self, slot: Slot) -> Result<Option<Arrears>> {
        let (blocks, set) = (self.blocks(), self.set());
        let Some(watch) = set.watch(slot) else { return Ok(None) };
        // Segments begun from here on include the shard, unless it fails again, which the watch notices.
        let limit = self.fs.close_log()?;
        // A compaction that began without the shard has ended once this is held.
        let _maintenance = blocks.maintenance.lock();
        self.settle_table()?;
        let Some(from) = set.head(|head| head.member(slot)?.behind) else {
            return Ok(None);
        };
        let segments = blocks.segments().into_iter().map(|(segment, _)| segment);
        let owed = segments.filter(|segment| (from..limit).contains(&segment.number) && segment.shards.contains(&slot));
        Ok(Some(Arrears::new(watch, owed.map(|segment| segment.number).collect())))
    }

    fn supply_arrears(&self, slot: Slot, arrears: &mut Arrears, job: &Job) -> Result<Obstacle> {
        let (blocks, set) = (self.blocks(), self.set());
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
            let maintenance = blocks.maintenance.lock();
            let entry = blocks
                .next_closed(*number, |_| true)
                .filter(|entry| entry.segment.number == *number);
            drop(maintenance);
            let supplied = match entry {
                Some(entry) => self.supply_column(&entry, slot, slot, job)?,
                None => None,
            };
            match supplied {
                Some(Supplied::Whole(proof)) => arrears.settle(proof),
                Some(Supplied::Waiting(part)) => obstacle.shards.extend(part.awaited),
                None if self.is_dropped(*number)? => arrears.cancel(*number),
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
        let set = self.set();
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
