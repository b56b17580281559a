//! Merges the small and the overwritten parts of a segment file, without changing what the file holds.
//! The merged part is stored before those that it hides are deleted, so a merge may be cut off anywhere.

use std::io;
use std::ops::Range;
use std::time::Instant;

use super::{Segment, is_stale};
use crate::backend::s3::bucket::{Bucket, Condition};
use crate::backend::s3::deadline::Deadline;
use crate::backend::s3::fence::Fence;
use crate::backend::s3::layout::{Extent, Layout, Part};

/// A range that is to become one part.
struct Merge {
    range: Range<u64>,
    /// What supplies it now.
    extents: Vec<Extent>,
    /// The sequence number that the new part must follow.
    newest_sequence: u64,
}

fn plan_merge(layout: &Layout, from: u64) -> Option<Merge> {
    let range = layout.next_merge(from)?;
    Some(Merge {
        extents: layout.extents(range.clone()),
        range,
        newest_sequence: layout.newest_sequence(),
    })
}

impl Segment {
    /// Merges parts until none are worth it or `stop` has passed. A later call carries on.
    pub fn settle(&self, bucket: &Bucket, fence: &Fence, stop: Instant, deadline: &Deadline) -> io::Result<()> {
        self.spill(bucket, deadline)?;
        let mut from = 0;
        loop {
            let _turn = deadline.lock(&self.turn)?;
            let merged_to = match self.merge_next(bucket, fence, from, deadline) {
                Ok(merged_to) => merged_to,
                Err(error) => {
                    // It is not known which of the requests took effect.
                    self.forget_parts();
                    return Err(if is_stale(&error) { self.mismatch() } else { error });
                }
            };
            let is_settled = merged_to.is_none() && from == 0;
            if is_settled || Instant::now() >= stop {
                return Ok(());
            }
            // At the end it starts over: what one pass merged may be small enough to merge again.
            from = merged_to.unwrap_or(0);
        }
    }

    /// Rewrites one range as a single part, deletes what is now hidden, and returns where the range ended.
    fn merge_next(&self, bucket: &Bucket, fence: &Fence, from: u64, deadline: &Deadline) -> io::Result<Option<u64>> {
        let merge = plan_merge(&*self.layout(bucket, deadline)?, from);
        if let Some(merge) = &merge {
            self.store_merged(bucket, fence, merge, deadline)?;
        }
        // Also with nothing to merge, since a merge that was cut off leaves hidden parts.
        self.delete_hidden(bucket, fence, deadline)?;
        Ok(merge.map(|merge| merge.range.end))
    }

    fn store_merged(&self, bucket: &Bucket, fence: &Fence, merge: &Merge, deadline: &Deadline) -> io::Result<()> {
        let part = Part {
            sequence: self.sequence_after(merge.newest_sequence)?,
            offset: merge.range.start,
            length: merge.range.end - merge.range.start,
        };
        let mut bytes = vec![0; part.length as usize];
        self.fetch(bucket, &merge.extents, part.offset, &mut bytes, deadline)?;
        fence.confirm(bucket, deadline)?;
        bucket.put(&part.key(&self.name), bytes.into(), Condition::Always, deadline)?;
        if let Some(layout) = &mut self.state.lock().layout {
            layout.add(part);
        }
        Ok(())
    }

    fn delete_hidden(&self, bucket: &Bucket, fence: &Fence, deadline: &Deadline) -> io::Result<()> {
        let hidden = self.layout(bucket, deadline)?.take_hidden();
        fence.confirm(bucket, deadline)?;
        let keys: Vec<_> = hidden.iter().map(|part| part.key(&self.name)).collect();
        bucket.delete(&keys, deadline)
    }
}
