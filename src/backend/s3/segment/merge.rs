//! Merges the small and the overwritten parts of a segment file, without changing what the file holds.
//! The merged part is stored before those that it hides are deleted, so a merge may be cut off anywhere.

use std::io;
use std::time::Instant;

use super::{Segment, is_stale};
use crate::backend::s3::bucket::{Bucket, Condition};
use crate::backend::s3::deadline::Deadline;
use crate::backend::s3::fence::Fence;
use crate::backend::s3::layout::Part;

impl Segment {
    /// Merges parts until none are worth it or `stop` has passed. A later call carries on.
    pub fn settle(&self, bucket: &Bucket, fence: &Fence, stop: Instant, deadline: &Deadline) -> io::Result<()> {
        self.spill(bucket, deadline)?;
        let mut from = 0;
        loop {
            let _turn = deadline.lock(&self.turn)?;
            let merged = self.merge_next(bucket, fence, from, deadline).map_err(|error| {
                self.forget_parts();
                if is_stale(&error) { self.mismatch() } else { error }
            })?;
            from = match merged {
                None if from == 0 => return Ok(()),
                _ if Instant::now() >= stop => return Ok(()),
                // What one pass merged may be small enough to merge again.
                None => 0,
                Some(end) => end,
            };
        }
    }

    /// Rewrites one range as a single part, deletes what is now hidden, and returns where the range ended.
    fn merge_next(&self, bucket: &Bucket, fence: &Fence, from: u64, deadline: &Deadline) -> io::Result<Option<u64>> {
        let layout = self.layout(bucket, deadline)?;
        let plan = layout
            .next_merge(from)
            .map(|range| (layout.extents(range.clone()), range));
        let newest = layout.newest_sequence();
        drop(layout);
        if let Some((extents, range)) = &plan {
            let sequence = self.sequence_after(newest)?;
            let part = Part {
                sequence,
                offset: range.start,
                length: range.end - range.start,
            };
            let mut bytes = vec![0; part.length as usize];
            self.fetch(bucket, extents, part.offset, &mut bytes, deadline)?;
            fence.confirm(bucket, deadline)?;
            bucket.put(&part.key(&self.name), bytes.into(), Condition::Always, deadline)?;
            self.state.lock().layout.iter_mut().for_each(|layout| layout.add(part));
        }
        let hidden = self.layout(bucket, deadline)?.take_hidden();
        fence.confirm(bucket, deadline)?;
        bucket.delete(
            &hidden.iter().map(|part| part.key(&self.name)).collect::<Vec<_>>(),
            deadline,
        )?;
        Ok(plan.map(|(_, range)| range.end))
    }
}
