//! Small repairs beside users' work: the stripes that reads have found wanting, and a store's many small objects.

use std::sync::Arc;

use super::Maintenance;
use crate::block::Blocks;
use crate::coding::layout::{Segment, Stripe};
use crate::error::{Dismiss, Result};
use crate::ids::SegmentNo;
use crate::stripe::fetch::Source;
use crate::stripe::mend::Mender;
use crate::stripe::reader::Suspect;

/// The stripes that are healed while `maintenance` is held once.
const STRIPES_PER_STEP: usize = 32;

impl Blocks {
    /// Checks the stripes that reads have queued, and rewrites their bad pieces.
    pub fn heal_suspects(&self) {
        let suspects: Vec<Suspect> = self.reader.take_suspects().into_iter().collect();
        for in_one_segment in suspects.chunk_by(|a, b| a.segment == b.segment) {
            for step in in_one_segment.chunks(STRIPES_PER_STEP) {
                let maintenance = self.maintenance.lock();
                if let Some(segment) = self.segment(step[0].segment) {
                    self.heal(&maintenance, &segment, step)
                        .ignore_because("a scrub reports such a segment");
                }
            }
        }
    }

    fn heal(&self, _: &Maintenance, segment: &Arc<Segment>, suspects: &[Suspect]) -> Result<()> {
        let source = Source::new(&self.set, segment, None)?;
        let mut stripes: Vec<Stripe> = suspects
            .iter()
            .map(|suspect| source.layout.stripe(suspect.span, suspect.start))
            .collect();
        stripes.sort_by_key(|stripe| stripe.at);
        stripes.dedup_by_key(|stripe| stripe.at);
        let mender = Mender::new(&source);
        for chunk in mender.mend(stripes) {
            let slot = segment.shards[chunk.column];
            let has_counted_it = |suspect: &Suspect| {
                (suspect.span, suspect.start, suspect.blamed)
                    == (chunk.stripe.span, chunk.stripe.start, Some(chunk.column))
            };
            if !suspects.iter().any(has_counted_it) && self.set.readable(slot).is_some() {
                self.set.blame(slot, segment.number, chunk.flaw.reported(), 1);
            }
        }
        for (_, error) in mender.flush() {
            log::debug!("a repair is left to the shard's catch-up: {error}");
        }
        Ok(())
    }

    /// Has remote shards merge the small objects of the closed segments from `from` on. Returns where to go on.
    pub fn merge_objects(&self, mut from: SegmentNo, go_on: impl Fn() -> bool) -> SegmentNo {
        if !self.set.places().iter().any(|place| place.disk.is_remote()) {
            return from;
        }
        while let Some(entry) = self.next_closed(from, |_| true)
            && go_on()
        {
            let _maintenance = self.maintenance.lock();
            if self.is_current(&entry)
                && let Some(source) =
                    Source::new(&self.set, &entry.segment, None).ok_because("merging is only for speed")
            {
                source.settle();
            }
            from = entry.segment.number.next();
        }
        from
    }
}
