//! Appends to a segment. Payload gathers into batches, which are coded and written behind the caller.
//! What has been sent stays in memory until the caller says that it is durable, so that it can be sent again.

use std::collections::VecDeque;
use std::mem;
use std::sync::{Arc, Weak};

use super::batch::{Batch, Coder, Load, Parcel};
use super::column::{Column, Flush};
use super::resend::Resend;
use crate::backend::disk::Ticket;
use crate::coding::layout::{Segment, Span, SpanKind, Spans};
use crate::error::Result;
use crate::shards::set::ShardSet;

/// Payload on its way to the shards beyond which a writer is made to wait.
const IN_FLIGHT_BYTES: usize = 16 << 20;
/// How many batches are coded ahead of the slowest shard.
const CODED_BATCHES: usize = 4;
/// A buffer that outgrows this is likely to fill, so it gets room for a whole batch at once.
const SMALL_BUFFER_BYTES: usize = 64 << 10;

/// A load that some shard has yet to take.
struct InFlight {
    batch: Weak<Batch>,
    payload_bytes: usize,
    writes: Vec<Ticket<()>>,
}

pub struct SegmentWriter {
    set: Arc<ShardSet>,
    pub segment: Arc<Segment>,
    coder: Arc<Coder>,
    /// `None` for a shard that was out of service when the segment began.
    columns: Vec<Option<Column>>,
    spans: Spans,
    /// Bytes of the open data span that have left `buffer`.
    emitted: u64,
    buffer: Vec<u8>,
    /// What the next batch will carry.
    staged: Vec<Parcel>,
    /// The file offset up to which batches have been sent.
    sent: u64,
    /// Each shard's setbacks before the first write that has not been flushed.
    setbacks: Option<Vec<u64>>,
    in_flight: VecDeque<InFlight>,
    /// The loads that are not known to be durable.
    undurable: VecDeque<Arc<Load>>,
    undurable_bytes: usize,
}

impl SegmentWriter {
    pub fn new(set: &Arc<ShardSet>, segment: Segment) -> Result<Self> {
        let coder = Coder::new(set, &segment)?;
        let mut columns = Vec::with_capacity(segment.shards.len());
        for (column, slot) in segment.shards.iter().enumerate() {
            columns.push(
                set.writable(*slot)
                    .map(|disk| Column::new(disk, segment.file_name(), column)),
            );
        }
        Ok(Self {
            set: set.clone(),
            columns,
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
            let room = batch_len - self.buffer.len();
            let (now, later) = bytes.split_at(bytes.len().min(room));
            if self.buffer.len() + now.len() > self.buffer.capacity().max(SMALL_BUFFER_BYTES) {
                self.buffer.reserve_exact(room);
            }
            self.buffer.extend_from_slice(now);
            bytes = later;
            if self.buffer.len() == batch_len {
                self.stage_buffer();
                self.send();
            }
        }
    }

    fn stage_buffer(&mut self) {
        let bytes = mem::take(&mut self.buffer);
        if bytes.is_empty() {
            return;
        }
        let start = self.emitted;
        self.emitted += bytes.len() as u64;
        let span = self.spans.next(SpanKind::Data, self.emitted);
        self.staged.push(Parcel { span, start, bytes });
    }

    /// Ends the open data span with a short stripe, and returns its length.
    pub fn end_data(&mut self) -> u64 {
        self.stage_buffer();
        let span = self.spans.push(&self.coder.layout, SpanKind::Data, self.emitted);
        self.emitted = 0;
        span.len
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

    /// Queues what is staged on every shard, and has it coded in the background.
    fn send(&mut self) {
        if self.setbacks.is_none() {
            self.setbacks = Some(self.current_setbacks());
        }
        let Some(batch) = self.take_batch() else {
            return;
        };
        let mut writes = Vec::new();
        for column in self.columns.iter().flatten() {
            writes.push(column.queue_write(&batch));
        }
        self.keep_until_durable(&batch, writes);
        self.forget_written();
        let earlier = self.in_flight.iter().rev().nth(CODED_BATCHES);
        match earlier.and_then(|earlier| earlier.batch.upgrade()) {
            Some(earlier) => earlier.code_afterwards(&self.set, &batch),
            None => batch.code_ahead(&self.set),
        }
    }

    /// Sends everything, and asks each shard to make it durable: one round for data and record alike.
    pub fn flush(&mut self) -> Flush {
        self.end_data();
        // They are read before any write is queued, so that no failure of those writes goes unseen.
        let setbacks = self.setbacks.take().unwrap_or_else(|| self.current_setbacks());
        let batch = self.take_batch();
        let mut writes = Vec::new();
        let mut shards = Vec::with_capacity(self.columns.len());
        for ((slot, column), setbacks) in self.segment.shards.iter().zip(&self.columns).zip(setbacks) {
            let Some(column) = column else {
                shards.push((*slot, None));
                continue;
            };
            if let Some(batch) = &batch {
                writes.push(column.queue_write(batch));
            }
            shards.push((*slot, Some(column.queue_flush(self.sent, setbacks))));
        }
        if let Some(batch) = &batch {
            self.keep_until_durable(batch, writes);
        }
        self.forget_written();
        Flush {
            set: self.set.clone(),
            segment: self.segment.number,
            geometry: self.segment.geometry,
            shards,
        }
    }

    fn current_setbacks(&self) -> Vec<u64> {
        self.segment
            .shards
            .iter()
            .map(|slot| self.set.setbacks(*slot))
            .collect()
    }

    /// Makes a batch of what is staged, if that is anything, and counts it as sent.
    fn take_batch(&mut self) -> Option<Arc<Batch>> {
        let parcels = mem::take(&mut self.staged);
        let at = self.sent;
        self.sent = self.coder.layout.end_of(parcels.last()?.span);
        if self.sent <= at {
            return None;
        }
        Some(Arc::new(Batch::new(self.coder.clone(), Load { at, parcels })))
    }

    /// Notes the writes of a batch, and holds on to its payload.
    fn keep_until_durable(&mut self, batch: &Arc<Batch>, writes: Vec<Ticket<()>>) {
        let payload_bytes = batch.load.len();
        self.in_flight.push_back(InFlight {
            batch: Arc::downgrade(batch),
            payload_bytes,
            writes,
        });
        self.undurable_bytes += payload_bytes;
        self.undurable.push_back(batch.load.clone());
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
        while let Some(oldest) = self.in_flight.front()
            && oldest.writes.iter().all(Ticket::is_over)
        {
            self.in_flight.pop_front();
        }
    }

    /// Payload that some shard has yet to take.
    pub fn in_flight_bytes(&mut self) -> usize {
        self.forget_written();
        self.in_flight.iter().map(|load| load.payload_bytes).sum()
    }

    /// The same, with what has not been sent yet.
    pub fn unlanded_bytes(&mut self) -> usize {
        self.in_flight_bytes() + self.buffer.len()
    }

    /// The oldest writes, if so much is in flight that the caller should wait for them.
    pub fn backlog(&mut self, elsewhere_bytes: usize) -> Option<Vec<Ticket<()>>> {
        if self.in_flight_bytes() + elsewhere_bytes <= IN_FLIGHT_BYTES {
            return None;
        }
        let oldest = self.in_flight.front()?;
        Some(oldest.writes.clone())
    }

    /// The span that holds byte `offset` of the data, and that byte's offset in it.
    pub fn locate(&self, offset: u64) -> (Span, u64) {
        if let Some(in_ended_span) = self.spans.locate(offset) {
            return in_ended_span;
        }
        let open_span = self.spans.next(SpanKind::Data, self.emitted);
        (open_span, offset - self.spans.data_len())
    }

    /// The payload that has left the buffer and is still in memory.
    fn held_parcels(&self) -> impl Iterator<Item = &Parcel> {
        self.undurable.iter().flat_map(|load| &load.parcels).chain(&self.staged)
    }

    /// Data from `offset` on, if it is held in memory.
    pub fn unwritten(&self, offset: u64) -> Option<&[u8]> {
        if let Some(within) = offset.checked_sub(self.spans.data_len() + self.emitted) {
            return self.buffer.get(within as usize..);
        }
        let (span, within) = self.locate(offset);
        let holds_it =
            |parcel: &&Parcel| parcel.span.at == span.at && (parcel.start..parcel.span.len).contains(&within);
        let parcel = self.held_parcels().find(holds_it)?;
        Some(&parcel.bytes[(within - parcel.start) as usize..])
    }

    /// How much of the data is to be read from the shards.
    pub fn written_len(&self) -> u64 {
        let data_parcels = self.held_parcels().filter(|parcel| parcel.span.kind == SpanKind::Data);
        let parcel_bytes: usize = data_parcels.map(|parcel| parcel.bytes.len()).sum();
        self.data_len() - (self.buffer.len() + parcel_bytes) as u64
    }
}
