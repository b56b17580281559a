//! Writes and flushes each shard's file of an open segment.
//! A shard counts as holding the segment only if it took every byte, in order, and then flushed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::batch::Batch;
use super::writer::Holders;
use crate::backend::Backend;
use crate::backend::disk::Ticket;
use crate::coding::codec::Geometry;
use crate::ids::{SegmentNo, Slot};
use crate::shards::set::ShardSet;

/// One shard's file.
pub(super) struct Column {
    pub(super) name: String,
    /// How far the file is whole, or the error that ended it.
    pub(super) written: Mutex<io::Result<u64>>,
    /// A flush did not count, so no later one does, and the shard is not blamed for it again.
    pub(super) abandoned: AtomicBool,
}

/// A flush that has been asked for.
pub struct Flush {
    pub(super) set: Arc<ShardSet>,
    pub(super) segment: SegmentNo,
    pub(super) geometry: Geometry,
    pub(super) tickets: Vec<(Slot, Option<Ticket<()>>)>,
    /// Each shard's file, and its setbacks before the writes that this flush covers.
    pub(super) columns: Vec<(Option<Arc<Column>>, u64)>,
}

impl Column {
    pub(super) fn write(&self, backend: &dyn Backend, batch: &Batch, index: usize, at: u64) {
        let mut written = self.written.lock();
        if written.as_ref().is_ok_and(|written| *written == at) {
            *written = match batch.columns() {
                Ok(columns) => backend
                    .write(&self.name, at, &columns[index])
                    .map(|()| at + columns[index].len() as u64),
                Err(error) => Err(io::Error::other(error.to_string())),
            };
        }
    }

    pub(super) fn flush(&self, backend: &dyn Backend, end: u64) -> io::Result<()> {
        let copy = |error: &io::Error| io::Error::new(error.kind(), error.to_string());
        let mut written = self.written.lock();
        if *written.as_ref().map_err(copy)? != end {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                "it missed a write while it was not answering",
            ));
        }
        // A flush that is tried again proves nothing, so one failure ends the file.
        backend
            .flush(&self.name)
            .inspect_err(|error| *written = Err(copy(error)))
    }
}

impl Flush {
    /// Waits for every shard, and marks those that do not hold the segment.
    pub fn wait(self) -> Holders {
        let mut held = 0;
        for ((slot, ticket), (column, setbacks)) in self.tickets.into_iter().zip(self.columns) {
            let ticket = ticket.filter(|_| column.as_ref().is_some_and(|column| !column.abandoned.load(SeqCst)));
            // A shard that has failed since these writes began may have lost them, even if it is back:
            // a repair's flush of the same file may have been handed the error that was meant for this one.
            match ticket.map(Ticket::wait).filter(|_| self.set.setbacks(slot) == setbacks) {
                Some(Ok(())) if self.set.writable(slot).is_some() => held += 1,
                failed => {
                    column.iter().for_each(|column| column.abandoned.store(true, SeqCst));
                    failed
                        .into_iter()
                        .filter_map(Result::err)
                        .for_each(|error| self.set.fail(slot, &error));
                    self.set.fall_behind(slot, self.segment);
                }
            }
        }
        Holders {
            segment: self.segment,
            geometry: self.geometry,
            count: held,
        }
    }
}
