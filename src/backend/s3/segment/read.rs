//! Reads a segment file from its stored parts and its buffered writes.
//! A part that is not as the cached listing says is never taken for absent bytes: the parts are listed again.

use std::io::{self, ErrorKind};
use std::ops::Range;

use super::{Run, Segment, is_stale};
use crate::backend::s3::bucket::Bucket;
use crate::backend::s3::deadline::Deadline;
use crate::backend::s3::layout::{Extent, Layout};

/// How often a read lists the parts again when they change under it.
const READ_ROUNDS: usize = 4;

impl Segment {
    /// Reads like `Backend::read`. Only the shard's writer can trust its cache about where the file ends.
    pub fn read(
        &self,
        bucket: &Bucket,
        offset: u64,
        buffer: &mut [u8],
        is_writer: bool,
        deadline: &Deadline,
    ) -> io::Result<usize> {
        let end = offset + buffer.len() as u64;
        let is_doubtful = |layout: &mut Layout| !is_writer && layout.length() < end;
        let mut state = self.state.lock();
        if state.runs.is_empty() {
            state
                .layout
                .take_if(|layout| layout.part_count() == 0 || is_doubtful(layout));
        }
        drop(state);
        for _ in 0..READ_ROUNDS {
            let (extents, runs, length) = self.view(bucket, offset..end, deadline)?;
            let target = &mut buffer[..(length.clamp(offset, end) - offset) as usize];
            target.fill(0);
            let is_buffered = |extent: &Extent| runs.iter().any(|r| r.offset <= extent.start && extent.end <= r.end());
            let extents: Vec<_> = extents.into_iter().filter(|extent| !is_buffered(extent)).collect();
            match self.fetch(bucket, &extents, offset, target, deadline) {
                Ok(()) => {
                    runs.iter().for_each(|run| run.copy_into(offset, target));
                    return Ok(target.len());
                }
                Err(error) if is_stale(&error) => self.forget_parts(),
                Err(error) => return Err(error),
            }
        }
        Err(self.mismatch())
    }

    /// The stored and the buffered bytes of a range, and the file's length, all as of one moment.
    fn view(
        &self,
        bucket: &Bucket,
        range: Range<u64>,
        deadline: &Deadline,
    ) -> io::Result<(Vec<Extent>, Vec<Run>, u64)> {
        let mut state = self.state.lock();
        if state.layout.is_none() {
            drop(state);
            let _turn = deadline.lock(&self.turn)?;
            state = self.load(bucket, deadline)?;
        }
        let Some(layout) = state
            .layout
            .as_ref()
            .filter(|layout| layout.part_count() > 0 || !state.runs.is_empty())
        else {
            return Err(io::Error::new(
                ErrorKind::NotFound,
                format!("{} does not exist", self.name),
            ));
        };
        let runs = state
            .runs
            .iter()
            .filter(|run| run.offset < range.end && range.start < run.end());
        let runs = runs
            .map(|run| Run {
                offset: run.offset,
                bytes: run.bytes.clone(),
            })
            .collect();
        Ok((
            layout.extents(range),
            runs,
            state.runs.iter().map(Run::end).fold(layout.length(), u64::max),
        ))
    }
}
