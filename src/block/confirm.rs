//! Tracks the commits that k shards hold, but fewer than k+C. They are built on, and an fsync fails
//! until enough shards have caught up, or the segments have been copied to others.

use super::Blocks;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};

impl Blocks {
    /// The segments with a commit that is on fewer than k+C shards, and that lack those for as long as some stay away.
    pub fn stranded(&self) -> Vec<SegmentNo> {
        let Some(from) = *self.short_from.lock() else {
            return Vec::new();
        };
        let in_service = |segment: &Segment| {
            segment
                .shards
                .iter()
                .filter(|slot| self.set.writable(**slot).is_some())
                .count()
        };
        let segments = self.segments().into_iter().map(|(segment, _)| segment);
        let short =
            segments.filter(|segment| segment.number >= from && in_service(segment) < self.holders_needed(segment));
        short.map(|segment| segment.number).collect()
    }

    fn holders_needed(&self, segment: &Segment) -> usize {
        (segment.geometry.k() + usize::from(self.set.settings().confirm)).min(segment.geometry.width())
    }

    /// Fails while a commit of users' changes is on fewer than k+C shards.
    pub fn check_confirmed(&self) -> Result<()> {
        let mut short_from = self.short_from.lock();
        let Some(from) = *short_from else { return Ok(()) };
        let set = &self.set;
        for (segment, _) in self.segments().iter().filter(|(segment, _)| segment.number >= from) {
            let holds = |slot: &&Slot| set.writable(**slot).is_some() && !set.lags_at(**slot, segment.number);
            set.require(
                segment.shards.iter().filter(holds).count(),
                self.holders_needed(segment),
            )?;
        }
        set.ensure_published()?;
        set.check_confirmable()?;
        *short_from = None;
        Ok(())
    }
}
