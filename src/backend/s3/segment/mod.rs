//! One segment file: its buffered writes, its cached list of parts, and the requests that read and change it.
//! A part is never rewritten, and is deleted only once newer parts that hide all of it are stored.

mod merge;
mod read;

use std::io::{self, ErrorKind};
use std::time::SystemTime;

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

pub use self::read::CachedLength;
use super::bucket::{Bucket, Fetch};
use super::deadline::Deadline;
use super::layout::{Extent, Layout, PART_BYTES, Part};
use crate::error::Dismiss;
use crate::guard::unlock;

/// Scattered writes become one part each, so this bounds the requests of one upload.
const MAX_BUFFERED_RUNS: usize = 32;

/// Four times what a full segment has if every 4 KiB of it is flushed.
pub const MAX_PARTS: usize = 1 << 18;

/// Consecutive bytes that are written but not yet stored.
#[derive(Clone)]
struct Run {
    offset: u64,
    bytes: Bytes,
}

impl Run {
    fn end(&self) -> u64 {
        self.offset + self.bytes.len() as u64
    }

    fn append(&mut self, bytes: &[u8]) {
        // This copies the run only while a reader shares it.
        let mut grown = Vec::from(std::mem::take(&mut self.bytes));
        grown.extend_from_slice(bytes);
        self.bytes = grown.into();
    }

    fn copy_into(&self, offset: u64, buffer: &mut [u8]) {
        let start = self.offset.max(offset);
        let end = self.end().min(offset + buffer.len() as u64);
        if start < end {
            buffer[(start - offset) as usize..(end - offset) as usize]
                .copy_from_slice(&self.bytes[(start - self.offset) as usize..(end - self.offset) as usize]);
        }
    }
}

#[derive(Default)]
struct State {
    layout: Option<Layout>,
    /// Oldest first. A run stays here until its part is in `layout`, so a read always finds it.
    runs: Vec<Run>,
    /// Buffered writes were dropped, so every flush fails until the shard is claimed again.
    has_lost_writes: bool,
}

impl State {
    fn is_buffer_full(&self) -> bool {
        self.runs.len() >= MAX_BUFFERED_RUNS
            || self.runs.iter().map(|run| run.bytes.len() as u64).sum::<u64>() >= PART_BYTES
    }
}

/// A segment file, which need not exist.
pub struct Segment {
    name: String,
    /// Held to list or change the parts, so that a slow listing cannot replace a newer one.
    /// Lock order: `turn`, the table of segments, `state`. Only `turn` is held across a request.
    turn: Mutex<()>,
    state: Mutex<State>,
}

impl Segment {
    pub fn new(name: &str) -> Self {
        Self {
            name: name.to_owned(),
            turn: Mutex::new(()),
            state: Mutex::default(),
        }
    }

    pub fn cached_parts(&self) -> usize {
        self.state.lock().layout.as_ref().map_or(0, Layout::part_count)
    }

    pub fn has_buffered_writes(&self) -> bool {
        !self.state.lock().runs.is_empty()
    }

    /// Whether all that is known here could be learnt again from the store.
    pub fn is_clean(&self) -> bool {
        let state = self.state.lock();
        state.runs.is_empty() && !state.has_lost_writes
    }

    pub fn forget_parts(&self) {
        self.state.lock().layout = None;
    }

    pub fn forget_failure(&self) {
        self.state.lock().has_lost_writes = false;
    }

    /// Buffers at most `PART_BYTES`, and stores the buffer once it is full.
    pub fn write(&self, bucket: &Bucket, offset: u64, bytes: &[u8], deadline: &Deadline) -> io::Result<()> {
        let _turn = deadline.lock(&self.turn)?;
        let mut state = self.state.lock();
        match state.runs.last_mut() {
            Some(run) if run.end() == offset => run.append(bytes),
            _ => state.runs.push(Run {
                offset,
                bytes: Bytes::copy_from_slice(bytes),
            }),
        }
        if state.is_buffer_full() {
            unlock(state);
            self.upload(bucket, deadline)?;
        }
        Ok(())
    }

    /// Stores the buffered writes. A failure is also kept for `flush`.
    pub fn spill(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let _turn = deadline.lock(&self.turn)?;
        self.upload(bucket, deadline)
    }

    /// Stores the buffered writes, and fails if any since the claim were lost.
    pub fn flush(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let _turn = deadline.lock(&self.turn)?;
        self.upload(bucket, deadline)?;
        if self.state.lock().has_lost_writes {
            return Err(io::Error::other(format!(
                "earlier writes to {} did not reach the store",
                self.name
            )));
        }
        Ok(())
    }

    /// Deletes every part, and any foreign object that has the file's own name.
    pub fn remove(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        let _turn = deadline.lock(&self.turn)?;
        *self.state.lock() = State::default();
        let mut keys = Vec::new();
        self.visit_objects(bucket, deadline, |key, _| keys.push(key.to_owned()))?;
        bucket.delete(&keys, deadline)
    }

    /// Turns each run into a part. The caller holds `turn`.
    fn upload(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<()> {
        if !self.has_buffered_writes() {
            return Ok(());
        }
        let stored = self.store_runs(bucket, deadline);
        let mut state = self.state.lock();
        state.runs.clear();
        match stored {
            Ok(parts) => {
                if let Some(layout) = &mut state.layout {
                    for part in parts {
                        layout.add(part);
                    }
                }
                Ok(())
            }
            Err(error) => {
                // Some of the parts may have arrived.
                state.layout = None;
                state.has_lost_writes = true;
                Err(error)
            }
        }
    }

    fn store_runs(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<Vec<Part>> {
        let mut sequence = self.layout(bucket, deadline)?.newest_sequence();
        let mut parts = Vec::new();
        let mut objects = Vec::new();
        for run in &self.state.lock().runs {
            sequence = self.sequence_after(sequence)?;
            let part = Part {
                sequence,
                offset: run.offset,
                length: run.bytes.len() as u64,
            };
            objects.push((part.key(&self.name), run.bytes.clone()));
            parts.push(part);
        }
        bucket.put_all(&objects, deadline)?;
        Ok(parts)
    }

    /// Following the clock keeps new parts ahead of a PUT that was given up on and arrives late.
    fn sequence_after(&self, newest: u64) -> io::Result<u64> {
        let now_us = SystemTime::UNIX_EPOCH
            .elapsed()
            .ok_because("with a clock before 1970, a part still follows the newest one")
            .map_or(0, |since| since.as_micros() as u64);
        newest.checked_add(1).map(|next| next.max(now_us)).ok_or_else(|| {
            io::Error::new(
                ErrorKind::InvalidData,
                format!("{} has a part with the last sequence number", self.name),
            )
        })
    }

    /// Reads extents, which are in order, into the buffer that starts at `offset` in the file.
    fn fetch(
        &self,
        bucket: &Bucket,
        extents: &[Extent],
        mut offset: u64,
        mut buffer: &mut [u8],
        deadline: &Deadline,
    ) -> io::Result<()> {
        let mut fetches = Vec::new();
        for &Extent { start, end, part } in extents {
            let (target, rest) = buffer[(start - offset) as usize..].split_at_mut((end - start) as usize);
            fetches.push(Fetch {
                key: part.key(&self.name),
                offset: start - part.offset,
                target,
            });
            buffer = rest;
            offset = end;
        }
        bucket.fetch(fetches, deadline)
    }

    fn layout(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<MappedMutexGuard<'_, Layout>> {
        Ok(MutexGuard::map(self.load(bucket, deadline)?, |state| {
            state.layout.get_or_insert_default()
        }))
    }

    /// Locks the state with its layout present. The caller holds `turn`.
    fn load(&self, bucket: &Bucket, deadline: &Deadline) -> io::Result<MutexGuard<'_, State>> {
        let state = self.state.lock();
        if state.layout.is_some() {
            return Ok(state);
        }
        unlock(state);
        let mut parts = Vec::new();
        self.visit_objects(bucket, deadline, |_, part| {
            if let Some(part) = part {
                parts.push(part);
            }
        })?;
        let layout = Layout::new(parts);
        let mut state = self.state.lock();
        state.layout = Some(layout);
        Ok(state)
    }

    /// Shows `visit` the key of each part, and that of a foreign object with the file's own name, which has no part.
    fn visit_objects(
        &self,
        bucket: &Bucket,
        deadline: &Deadline,
        mut visit: impl FnMut(&str, Option<Part>),
    ) -> io::Result<()> {
        let mut count = 0;
        bucket.list_all(&self.name, deadline, |key, size| {
            count += 1;
            if count > MAX_PARTS {
                return Err(io::Error::new(
                    ErrorKind::InvalidData,
                    format!("{} has more than {MAX_PARTS} parts", self.name),
                ));
            }
            if let Some((file, part)) = Part::parse(key, size)
                && file == self.name
            {
                visit(key, Some(part));
            } else if key == self.name {
                visit(key, None);
            }
            Ok(())
        })
    }

    fn mismatch(&self) -> io::Error {
        io::Error::new(
            ErrorKind::InvalidData,
            format!("the parts of {} do not match their listing", self.name),
        )
    }
}

/// Whether a part is not as the cached listing says: merged away, removed, or cut short.
fn is_stale(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof)
}
