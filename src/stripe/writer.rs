//! Appends to a segment. Payload gathers into batches, which are coded and written behind the caller.
//! What has been sent stays in memory until the caller says that it is durable, so that it can be sent again.

use std::collections::VecDeque;
use std::sync::{Arc, OnceLock};

use parking_lot::Mutex;

use super::batch::{Batch, Coder, Load, Parcel};
use super::column::Column;
pub use super::column::Flush;
use super::piece::Signer;
use super::resend::Resend;
use crate::backend::disk::{Disk, Ticket};
use crate::coding::codec::Geometry;
use crate::coding::layout::{Segment, Span, SpanKind, Spans};
use crate::error::Result;
use crate::ids::{SegmentNo, Slot};
use crate::shards::set::ShardSet;

/// Payload on its way to the shards beyond which a writer is made to wait.
const IN_FLIGHT_BYTES: usize = 16 << 20;

pub struct SegmentWriter {
    set: Arc<ShardSet>,
    pub segment: Arc<Segment>,
    coder: Arc<Coder>,
    columns: Vec<Option<(Arc<Disk>, Arc<Column>)>>,
    spans: Spans,
    /// Bytes of the open data span that have left `buffer`.
    emitted: u64,
    buffer: Vec<u8>,
    staged: Vec<Parcel>,
    /// The file offset up to which batches have been sent.
    sent: u64,
    /// Each shard's setbacks before the first write that has not been flushed.
    setbacks: Option<Vec<u64>>,
    /// The payload length and the writes of each load that a shard has yet to take.
    in_flight: VecDeque<(usize, Vec<Ticket<()>>)>,
    /// The loads that are not known to be durable.
    undurable: VecDeque<Arc<Load>>,
    undurable_bytes: usize,
}

/// How many shards a flush has found to hold a segment.
#[derive(Clone, Copy)]
pub struct Holders {
    pub segment: SegmentNo,
    pub geometry: Geometry,
    pub count: usize,
}

impl SegmentWriter {
    pub fn new(set: &Arc<ShardSet>, segment: Segment) -> Result<Self> {
        let coder = Coder {
            layout: segment.layout()?,
            signer: Signer::new(set.keys().clone(), set.pool_id(), &segment),
            cipher: set.is_encrypted().then(|| set.keys().cipher(segment.id)),
        };
        let column = |slot: &Slot| {
            Some((
                set.writable(*slot)?,
                Arc::new(Column {
                    name: segment.file_name(),
                    written: Mutex::new(Ok(0)),
                    abandoned: false.into(),
                }),
            ))
        };
        Ok(Self {
            set: set.clone(),
            columns: segment.shards.iter().map(column).collect(),
            segment: Arc::new(segment),
            coder: Arc::new(coder),
            spans: Spans::default(),
            emitted: 0,
            buffer: Vec::new(),
            staged: Vec::new(),
            sent: 0,
            setbacks: None,
            in_flight: VecDeque::new(),
            undurable: VecDeque::new(),
            undurable_bytes: 0,
        })
    }

    /// The spans that have ended.
    pub fn spans(&self) -> &Spans {
        &self.spans
    }

    pub fn data_len(&self) -> u64 {
        self.spans.data_len() + self.emitted + self.buffer.len() as u64
    }

    /// Roughly the length of each file once everything is written.
    pub fn file_len(&self) -> u64 {
        self.sent + (self.buffer.len() / self.segment.geometry.k()) as u64
    }

    pub fn append(&mut self, mut bytes: &[u8]) {
        let batch_len = self.coder.layout.batch_len();
        while !bytes.is_empty() {
            let (now, later) = bytes.split_at(bytes.len().min(batch_len - self.buffer.len()));
            if self.buffer.len() + now.len() > self.buffer.capacity().max(64 << 10) {
                self.buffer.reserve_exact(batch_len - self.buffer.len());
            }
            self.buffer.extend_from_slice(now);
            bytes = later;
            if self.buffer.len() == batch_len {
                self.stage_buffer();
                let batch = self.send(false).0;
                self.set
                    .compute_behind(move || batch.iter().for_each(|batch| _ = batch.columns()));
            }
        }
    }

    fn stage_buffer(&mut self) {
        let (start, bytes) = (self.emitted, std::mem::take(&mut self.buffer));
        self.emitted += bytes.len() as u64;
        if !bytes.is_empty() {
            self.staged.push(Parcel {
                span: self.spans.next(SpanKind::Data, self.emitted),
                start,
                bytes,
            });
        }
    }

    /// Ends the open data span with a short stripe, and returns its length.
    pub fn end_data(&mut self) -> u64 {
        self.stage_buffer();
        self.spans
            .push(&self.coder.layout, SpanKind::Data, std::mem::take(&mut self.emitted))
            .len
    }

    /// Adds a record or a map, padded to end on a page boundary.
    pub fn put(&mut self, kind: SpanKind, mut bytes: Vec<u8>) -> Span {
        self.end_data();
        let len = self.coder.layout.padded(self.spans.next(kind, bytes.len() as u64)).len;
        let span = self.spans.push(&self.coder.layout, kind, len);
        bytes.resize(len as usize, 0);
        self.staged.push(Parcel { span, start: 0, bytes });
        span
    }

    fn send(&mut self, flush: bool) -> (Option<Arc<Batch>>, Vec<Option<Ticket<()>>>) {
        self.setbacks.get_or_insert_with(|| {
            self.segment
                .shards
                .iter()
                .map(|slot| self.set.setbacks(*slot))
                .collect()
        });
        let at = self.sent;
        let parcels = std::mem::take(&mut self.staged);
        let end = parcels
            .last()
            .map_or(at, |parcel| self.coder.layout.end_of(parcel.span));
        self.sent = end;
        let load = (end > at).then(|| Arc::new(Load { at, parcels }));
        let batch = load.clone().map(|load| {
            Arc::new(Batch {
                coder: self.coder.clone(),
                load,
                columns: OnceLock::new(),
            })
        });
        let mut writes = Vec::new();
        let mut flushes = Vec::new();
        for (index, column) in self.columns.iter().enumerate() {
            if let (Some((disk, column)), Some(batch)) = (column.clone(), batch.clone()) {
                writes.push(disk.change(move |backend| {
                    column.write(backend, &batch, index, at);
                    Ok(())
                }));
            }
            flushes.push(
                column
                    .clone()
                    .filter(|_| flush)
                    .map(|(disk, column)| disk.change(move |backend| column.flush(backend, end))),
            );
        }
        if let Some(load) = load {
            self.in_flight.push_back((load.len(), writes));
            self.undurable_bytes += load.len();
            self.undurable.push_back(load);
        }
        self.forget_written();
        (batch, flushes)
    }

    /// Sends everything, and asks each shard to make it durable: one round for data and record alike.
    pub fn flush(&mut self) -> Flush {
        self.end_data();
        let tickets = self.send(true).1;
        let columns = self
            .columns
            .iter()
            .map(|column| column.as_ref().map(|(_, column)| column.clone()));
        Flush {
            columns: columns.zip(self.setbacks.take().unwrap_or_default()).collect(),
            set: self.set.clone(),
            segment: self.segment.number,
            geometry: self.segment.geometry,
            tickets: self.segment.shards.iter().copied().zip(tickets).collect(),
        }
    }

    /// Lets go of the payload that lies before a file offset.
    pub fn forget_before(&mut self, end: u64) {
        while let Some(load) = self.undurable.pop_front_if(|load| load.at < end) {
            self.undurable_bytes -= load.len();
        }
    }

    /// The payload that is held in memory.
    pub fn held_bytes(&self) -> usize {
        self.undurable_bytes + self.buffer.len()
    }

    /// All that has been sent and not forgotten, to send it again.
    pub fn resend(&self) -> Resend {
        let loads = self.undurable.iter().cloned().collect();
        Resend {
            set: self.set.clone(),
            segment: self.segment.clone(),
            coder: self.coder.clone(),
            loads,
        }
    }

    fn forget_written(&mut self) {
        while self
            .in_flight
            .front()
            .is_some_and(|(_, tickets)| tickets.iter().all(Ticket::is_over))
        {
            self.in_flight.pop_front();
        }
    }

    /// Payload that some shard has yet to take.
    pub fn in_flight_bytes(&mut self) -> usize {
        self.forget_written();
        self.in_flight.iter().map(|(len, _)| len).sum()
    }

    /// The same, with what has not been sent yet.
    pub fn unlanded_bytes(&mut self) -> usize {
        self.in_flight_bytes() + self.buffer.len()
    }

    /// The oldest writes, if so much is in flight that the caller should wait for them.
    pub fn backlog(&mut self, elsewhere_bytes: usize) -> Option<Vec<Ticket<()>>> {
        let over = self.in_flight_bytes() + elsewhere_bytes > IN_FLIGHT_BYTES;
        self.in_flight
            .front()
            .filter(|_| over)
            .map(|(_, tickets)| tickets.clone())
    }

    /// The span that holds byte `offset` of the data, and that byte's offset in it.
    pub fn locate(&self, offset: u64) -> (Span, u64) {
        let open = || {
            (
                self.spans.next(SpanKind::Data, self.emitted),
                offset - self.spans.data_len(),
            )
        };
        self.spans.locate(offset).unwrap_or_else(open)
    }

    /// Data from `offset` on, if it is held in memory.
    pub fn unwritten(&self, offset: u64) -> Option<&[u8]> {
        if let Some(within) = offset.checked_sub(self.spans.data_len() + self.emitted) {
            return self.buffer.get(within as usize..);
        }
        let (span, within) = self.locate(offset);
        let mut parcels = self.undurable.iter().flat_map(|load| &load.parcels).chain(&self.staged);
        let parcel =
            parcels.find(|parcel| parcel.span.at == span.at && (parcel.start..parcel.span.len).contains(&within))?;
        Some(&parcel.bytes[(within - parcel.start) as usize..])
    }

    /// How much of the data is to be read from the shards.
    pub fn written_len(&self) -> u64 {
        let parcels = self.undurable.iter().flat_map(|load| &load.parcels).chain(&self.staged);
        let data = parcels
            .filter(|parcel| parcel.span.kind == SpanKind::Data)
            .map(|parcel| parcel.bytes.len());
        self.data_len() - (self.buffer.len() + data.sum::<usize>()) as u64
    }
}
