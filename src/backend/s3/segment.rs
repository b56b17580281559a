//! One segment file: its buffered writes, its cached list of parts, and the requests that read and change it.
//! A part is never rewritten, and is deleted only once newer parts that hide all of it are stored.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::time::{Instant, SystemTime};

use bytes::Bytes;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};

use super::bucket::{Bucket, Condition, Fetch};
use super::deadline::Deadline;
use super::fence::Fence;
use super::layout::{Extent, Layout, PART_BYTES, Part};

/// Scattered writes become one part each, so this bounds the requests of one upload.
const MAX_BUFFERED_RUNS: usize = 32;

/// Four times what a full segment has if every 4 KiB of it is flushed.
pub const MAX_PARTS: usize = 1 << 18;

/// How often a read lists the parts again when they change under it.
const READ_ROUNDS: usize = 4;

/// Consecutive bytes that are written but not yet stored.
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
        let (start, end) = (self.offset.max(offset), self.end().min(offset + buffer.len() as u64));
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
        let is_full = state.runs.len() >= MAX_BUFFERED_RUNS
            || state.runs.iter().map(|run| run.bytes.len() as u64).sum::<u64>() >= PART_BYTES;
        drop(state);
        if is_full { self.upload(bucket, deadline) } else { Ok(()) }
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
                    parts.into_iter().for_each(|part| layout.add(part));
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
        let (mut parts, mut objects) = (Vec::new(), Vec::new());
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
        bucket.put_all(&objects, deadline).map(|()| parts)
    }

    /// Following the clock keeps new parts ahead of a PUT that was given up on and arrives late.
    fn sequence_after(&self, newest: u64) -> io::Result<u64> {
        let now_us = SystemTime::UNIX_EPOCH
            .elapsed()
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
            (buffer, offset) = (rest, end);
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
        drop(state);
        let mut parts = Vec::new();
        self.visit_objects(bucket, deadline, |_, part| parts.extend(part))?;
        let layout = Layout::new(parts);
        let mut state = self.state.lock();
        state.layout = Some(layout);
        Ok(state)
    }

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
            match Part::parse(key, size) {
                Some((file, part)) if file == self.name => visit(key, Some(part)),
                _ if key == self.name => visit(key, None),
                _ => {}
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
