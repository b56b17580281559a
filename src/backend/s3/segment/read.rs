//! Reads a segment file from its stored parts and its buffered writes.
//! A part that is not as the cached listing says is never taken for absent bytes: the parts are listed again.

use std::io::{self, ErrorKind};
use std::ops::Range;

use super::{Run, Segment, is_stale};
use crate::backend::s3::bucket::Bucket;
use crate::backend::s3::deadline::Deadline;
use crate::backend::s3::layout::Extent;
use crate::guard::unlock;

/// How often a read lists the parts again when they change under it.
const READ_ROUNDS: usize = 4;

/// How far the cached listing can be trusted about where the file ends.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CachedLength {
    /// This is the shard's writer, so nobody else adds parts.
    Current,
    MayHaveGrown,
}

/// A range of the file as of one moment.
struct View {
    /// The stored bytes, less those that a run is sure to replace.
    extents: Vec<Extent>,
    /// The buffered bytes, oldest first.
    runs: Vec<Run>,
    /// Of the whole file.
    length: u64,
}

impl Segment {
    /// Reads like `Backend::read`.
    pub fn read(
        &self,
        bucket: &Bucket,
        offset: u64,
        buffer: &mut [u8],
        cached_length: CachedLength,
        deadline: &Deadline,
    ) -> io::Result<usize> {
        let end = offset + buffer.len() as u64;
        self.forget_doubtful_parts(end, cached_length);
        for _ in 0..READ_ROUNDS {
            let view = self.view(bucket, offset..end, deadline)?;
            let target = &mut buffer[..(view.length.clamp(offset, end) - offset) as usize];
            target.fill(0);
            match self.fetch(bucket, &view.extents, offset, target, deadline) {
                Ok(()) => {
                    // The runs are newer than any part, so they go on top.
                    for run in &view.runs {
                        run.copy_into(offset, target);
                    }
                    return Ok(target.len());
                }
                Err(error) if is_stale(&error) => self.forget_parts(),
                Err(error) => return Err(error),
            }
        }
        Err(self.mismatch())
    }

    /// Has the store asked again before the file is called absent, or shorter than `end` though it may have grown.
    fn forget_doubtful_parts(&self, end: u64, cached_length: CachedLength) {
        let mut state = self.state.lock();
        let Some(layout) = &state.layout else { return };
        let seems_absent = layout.part_count() == 0;
        let seems_short = cached_length == CachedLength::MayHaveGrown && layout.length() < end;
        if state.runs.is_empty() && (seems_absent || seems_short) {
            state.layout = None;
        }
    }

    fn view(&self, bucket: &Bucket, range: Range<u64>, deadline: &Deadline) -> io::Result<View> {
        let mut state = self.state.lock();
        if state.layout.is_none() {
            // `turn` comes before `state` in the lock order.
            unlock(state);
            let _turn = deadline.lock(&self.turn)?;
            state = self.load(bucket, deadline)?;
        }
        let layout = match &state.layout {
            Some(layout) if layout.part_count() > 0 || !state.runs.is_empty() => layout,
            _ => {
                return Err(io::Error::new(
                    ErrorKind::NotFound,
                    format!("{} does not exist", self.name),
                ));
            }
        };
        let overlaps = |run: &&Run| run.offset < range.end && range.start < run.end();
        let runs: Vec<Run> = state.runs.iter().filter(overlaps).cloned().collect();
        let mut extents = layout.extents(range);
        let length = state.runs.iter().map(Run::end).fold(layout.length(), u64::max);
        unlock(state);
        let is_buffered = |extent: &Extent| {
            runs.iter()
                .any(|run| run.offset <= extent.start && extent.end <= run.end())
        };
        extents.retain(|extent| !is_buffered(extent));
        Ok(View { extents, runs, length })
    }
}
