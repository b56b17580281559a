//! Tracks the commits that k shards hold, but fewer than k+C. They are built on, and an fsync fails
//! until enough shards have caught up, or the segments have been copied to others.

use super::Blocks;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};
use crate::stripe::column::Flushed;

impl Blocks {
    /// Notes a durable commit that is on fewer than k + `confirm` shards, and wakes the work that mends that.
    pub(super) fn note_if_short(&self, flushed: &[Flushed], confirm: u8) {
        if confirm == 0 {
            return;
        }
        let is_short = |flushed: &Flushed| flushed.count < flushed.geometry.k() + usize::from(confirm);
        // `check_confirmed` asks `check_confirmable` again, and reports its error.
        if flushed.iter().any(is_short) || self.set.check_confirmable().is_err() {
            let mut short_from = self.short_from.lock();
            for Flushed { segment, .. } in flushed {
                if short_from.is_none_or(|from| *segment < from) {
                    *short_from = Some(*segment);
                }
            }
            self.set.work_bell().ring();
        }
    }

    /// The segments with a commit that is on fewer than k+C shards, and that lack those for as long as some stay away.
    pub fn stranded(&self) -> Vec<SegmentNo> {
        let Some(from) = *self.short_from.lock() else {
            return Vec::new();
        };
        let mut stranded = Vec::new();
        for (segment, _) in self.segments() {
            if segment.number >= from && self.shards_in_service(&segment) < self.shards_needed(&segment) {
                stranded.push(segment.number);
            }
        }
        stranded
    }

    /// Fails while a commit of users' changes is on fewer than k+C shards.
    pub fn check_confirmed(&self) -> Result<()> {
        let mut short_from = self.short_from.lock();
        let Some(from) = *short_from else { return Ok(()) };
        for (segment, _) in self.segments() {
            if segment.number >= from {
                self.set
                    .require(self.shards_up_to_date(&segment), self.shards_needed(&segment))?;
            }
        }
        self.set.ensure_published()?;
        self.set.check_confirmable()?;
        *short_from = None;
        Ok(())
    }

    fn shards_needed(&self, segment: &Segment) -> usize {
        (segment.geometry.k() + usize::from(self.set.settings().confirm)).min(segment.geometry.width())
    }

    fn shards_in_service(&self, segment: &Segment) -> usize {
        let is_in_service = |slot: &&Slot| self.set.writable(**slot).is_some();
        segment.shards.iter().filter(is_in_service).count()
    }

    /// The shards that are in service and have missed nothing of the segment.
    fn shards_up_to_date(&self, segment: &Segment) -> usize {
        let holds = |slot: &&Slot| self.set.writable(**slot).is_some() && !self.set.lags_at(**slot, segment.number);
        segment.shards.iter().filter(holds).count()
    }
}
