//! Writes and flushes each shard's file of an open segment.
//! A shard counts as holding the segment only if it took every byte, in order, and then flushed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::batch::Batch;

use crate::backend::Backend;
use crate::backend::disk::{Disk, Ticket};
use crate::coding::codec::Geometry;
use crate::ids::{SegmentNo, Slot};
use crate::shards::set::ShardSet;

/// The way to one shard's part of an open segment.
pub(super) struct Column {
    disk: Arc<Disk>,
    file: Arc<ColumnFile>,
}

/// One shard's file, as the jobs in its disk's queue see it.
struct ColumnFile {
    name: String,
    column: usize,
    /// How far the file is whole, or the error that ended it.
    written: Mutex<io::Result<u64>>,
    /// A flush did not count, so no later one does, and the shard is not blamed for it again.
    abandoned: AtomicBool,
}

/// A flush that has been asked for.
pub struct Flush {
    pub(super) set: Arc<ShardSet>,
    pub(super) segment: SegmentNo,
    pub(super) geometry: Geometry,
    /// Each column's shard, and its flush unless it was out of service when the segment began.
    pub(super) shards: Vec<(Slot, Option<ColumnFlush>)>,
}

/// One shard's part in a flush.
pub(super) struct ColumnFlush {
    file: Arc<ColumnFile>,
    ticket: Ticket<()>,
    /// The shard's setbacks before the writes that this flush covers.
    setbacks: u64,
}

/// What came of one shard's flush.
enum Durability {
    Durable,
    /// The shard may lack some of the segment, but this flush is no new failure of it.
    Unproven,
    Failed(io::Error),
}

/// An `io::Error` cannot be cloned.
fn copy_of(error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), error.to_string())
}

impl Column {
    pub(super) fn new(disk: Arc<Disk>, name: String, column: usize) -> Self {
        let file = Arc::new(ColumnFile {
            name,
            column,
            written: Mutex::new(Ok(0)),
            abandoned: AtomicBool::new(false),
        });
        Self { disk, file }
    }

    /// Queues the write of this column of a batch. If the write fails, it is the next flush that says so.
    pub(super) fn queue_write(&self, batch: &Arc<Batch>) -> Ticket<()> {
        let file = self.file.clone();
        let batch = batch.clone();
        let in_demand = self.disk.demand.note();
        self.disk.change(move |backend| {
            let _in_demand = in_demand;
            file.write(backend, &batch);
            Ok(())
        })
    }

    /// Queues a flush, which fails unless the file is whole up to `end`.
    pub(super) fn queue_flush(&self, end: u64, setbacks: u64) -> ColumnFlush {
        let file = self.file.clone();
        let in_demand = self.disk.demand.note();
        let ticket = self.disk.change(move |backend| {
            let _in_demand = in_demand;
            file.flush(backend, end)
        });
        ColumnFlush {
            file: self.file.clone(),
            ticket,
            setbacks,
        }
    }
}

impl ColumnFile {
    /// Appends its column of a batch, unless an earlier write has failed or been missed.
    fn write(&self, backend: &dyn Backend, batch: &Batch) {
        let mut written = self.written.lock();
        let is_next = matches!(*written, Ok(end) if end == batch.load.at);
        if is_next {
            *written = self.append(backend, batch);
        }
    }

    /// Returns the file's new end.
    fn append(&self, backend: &dyn Backend, batch: &Batch) -> io::Result<u64> {
        let bytes = match batch.columns() {
            Ok(columns) => &columns[self.column],
            Err(error) => return Err(io::Error::other(error.to_string())),
        };
        backend.write(&self.name, batch.load.at, bytes)?;
        Ok(batch.load.at + bytes.len() as u64)
    }

    fn flush(&self, backend: &dyn Backend, end: u64) -> io::Result<()> {
        let mut written = self.written.lock();
        let whole_len = *written.as_ref().map_err(copy_of)?;
        if whole_len != end {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it missed a write while it was not answering",
            ));
        }
        if let Err(error) = backend.flush(&self.name) {
            // A flush that is tried again proves nothing, so one failure ends the file.
            *written = Err(copy_of(&error));
            return Err(error);
        }
        Ok(())
    }
}

impl ColumnFlush {
    /// Waits for the shard. Unless its file has proved durable, it is abandoned.
    fn wait(self, set: &ShardSet, slot: Slot) -> Durability {
        if self.file.abandoned.load(SeqCst) {
            return Durability::Unproven;
        }
        let answer = self.ticket.wait();
        // A shard that has failed since these writes began may have lost them, even if it is back:
        // a repair's flush of the same file may have been handed the error that was meant for this one.
        let has_stayed = set.setbacks(slot) == self.setbacks;
        let flushed = if !has_stayed {
            Durability::Unproven
        } else if let Err(error) = answer {
            Durability::Failed(error)
        } else if set.writable(slot).is_none() {
            Durability::Unproven
        } else {
            return Durability::Durable;
        };
        self.file.abandoned.store(true, SeqCst);
        flushed
    }
}

/// How many shards a flush has found to hold a segment.
#[derive(Clone, Copy)]
pub struct Flushed {
    pub segment: SegmentNo,
    pub geometry: Geometry,
    pub count: usize,
}

impl Flush {
    /// Waits for every shard, and marks those that do not hold the segment.
    pub fn wait(self) -> Flushed {
        let mut durable_count = 0;
        for (slot, flush) in self.shards {
            let flushed = match flush {
                Some(flush) => flush.wait(&self.set, slot),
                None => Durability::Unproven,
            };
            match flushed {
                Durability::Durable => durable_count += 1,
                Durability::Unproven => self.set.fall_behind(slot, self.segment),
                Durability::Failed(error) => {
                    self.set.fail(slot, &error);
                    self.set.fall_behind(slot, self.segment);
                }
            }
        }
        Flushed {
            segment: self.segment,
            geometry: self.geometry,
            count: durable_count,
        }
    }
}
