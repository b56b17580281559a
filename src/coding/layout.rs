//! Where bytes lie in a segment. A segment is a row of spans, and a span's length alone decides its
//! stripes: full ones in the segment's codec, then full `rs` ones, then one short `rs` stripe.

use std::iter;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::codec::{ChunkShape, Codec, CodecError, CodecKind, Geometry};
use crate::backend::SEGMENT_DIR;
use crate::error::{Error, Result};
use crate::ids::{SegmentId, SegmentNo, Slot};
use crate::wire::ensure;

pub const HEADER_LEN: usize = 128;
/// A commit ends on a multiple of this, so that the next one shares no sector with it.
pub const PAGE_LEN: u64 = 4096;
/// What each shard is given or asked for at a time in sequential work.
pub const RUN_LEN: usize = 1 << 20;
/// Offsets and lengths from a disk are held below this, so that sums of them cannot overflow.
pub const OFFSET_LIMIT: u64 = 1 << 44;

/// An append-only run of stripes, with one file on each of its shards.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Segment {
    pub number: SegmentNo,
    pub id: SegmentId,
    pub geometry: Geometry,
    /// The member that holds each column: data first, then parity.
    pub shards: Vec<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum SpanKind {
    Data = 0,
    Record = 1,
    Map = 2,
}

/// `len` bytes of payload, striped from file offset `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    pub at: u64,
    pub len: u64,
    pub kind: SpanKind,
}

/// One chunk on each shard, at the same offset in every file: piece headers, then pieces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stripe {
    pub at: u64,
    pub geometry: Geometry,
    pub shape: ChunkShape,
    pub span: Span,
    /// Where its payload begins in the span.
    pub start: u64,
    pub len: usize,
}

/// The arithmetic of one geometry.
#[derive(Clone, Copy)]
pub struct Layout {
    geometry: Geometry,
    /// A full stripe in the geometry's own codec.
    full: ChunkShape,
    /// A full stripe in `rs`.
    full_rs: ChunkShape,
}

pub fn codec_of(geometry: Geometry) -> Result<Arc<dyn Codec>> {
    geometry.codec().map_err(|CodecError(why)| Error::Corrupt(why))
}

impl Segment {
    pub fn file_name(&self) -> String {
        format!(
            "{SEGMENT_DIR}/{:04x}/{:016x}-{}",
            self.number.0 >> 10,
            self.number.0,
            self.id
        )
    }

    /// The number in a name that `file_name` made.
    pub fn number_in(name: &str) -> Option<SegmentNo> {
        let (_, base_name) = name.strip_prefix(SEGMENT_DIR)?.rsplit_once('/')?;
        let (number, id) = base_name.split_once('-')?;
        if id.len() != 32 || !id.bytes().all(|digit| digit.is_ascii_hexdigit()) {
            return None;
        }
        let Ok(number) = u64::from_str_radix(number, 16) else {
            return None;
        };
        Some(SegmentNo(number))
    }

    /// The id in a name that `file_name` made.
    pub fn id_in(name: &str) -> Option<SegmentId> {
        let (_, id) = name.rsplit_once('-')?;
        SegmentId::parse(id)
    }

    pub fn layout(&self) -> Result<Layout> {
        Layout::new(self.geometry)
    }

    pub fn check(&self) -> Result<()> {
        ensure(
            self.shards.len() == self.geometry.width(),
            "a segment's shards do not fit its geometry",
        )?;
        self.layout()?;
        Ok(())
    }
}

impl Span {
    pub fn check(&self) -> Result<()> {
        ensure(
            self.at < OFFSET_LIMIT && self.len < OFFSET_LIMIT,
            "a span is out of range",
        )
    }
}

impl Stripe {
    /// Bytes in each shard's file.
    pub fn disk_len(&self) -> usize {
        disk_len(self.shape)
    }

    pub fn piece_len(&self) -> usize {
        self.shape.chunk_len / self.shape.pieces
    }

    /// The file offset of the first piece, past all the headers.
    pub fn body_at(&self) -> u64 {
        self.at + (HEADER_LEN * self.shape.pieces) as u64
    }

    pub fn end(&self) -> u64 {
        self.start + self.len as u64
    }

    /// The part of the stripe's payload that a data column holds.
    pub fn column(&self, column: usize) -> Range<usize> {
        let edge = |column: usize| (column * self.shape.payload_len).min(self.len);
        edge(column)..edge(column + 1)
    }

    /// The part of the stripe's payload that one piece of a data column holds.
    pub fn piece(&self, column: usize, row: usize) -> Range<usize> {
        let column = self.column(column);
        let edge = |row: usize| (column.start + row * self.piece_len()).min(column.end);
        edge(row)..edge(row + 1)
    }
}

fn disk_len(shape: ChunkShape) -> usize {
    HEADER_LEN * shape.pieces + shape.chunk_len
}

/// The same k and m in `rs`.
fn in_rs(geometry: Geometry) -> Geometry {
    Geometry {
        codec: CodecKind::Rs,
        ..geometry
    }
}

impl Layout {
    pub fn new(geometry: Geometry) -> Result<Self> {
        let full_rs = codec_of(in_rs(geometry))?.shape();
        let full = codec_of(geometry)?.shape();
        Ok(Self {
            geometry,
            full,
            full_rs,
        })
    }

    /// Payload that fills whole stripes and gives each shard a run of at least `RUN_LEN`.
    pub fn batch_len(&self) -> usize {
        RUN_LEN.div_ceil(disk_len(self.full)) * self.full.payload_len * self.geometry.k()
    }

    /// The payload that fits in `bytes` of data columns.
    pub fn payload_in(&self, bytes: u64) -> u64 {
        (u128::from(bytes) * self.full.payload_len as u128 / disk_len(self.full) as u128) as u64
    }

    /// The bytes in each file for so much data in one span.
    pub fn column_for(&self, payload_bytes: u64) -> u64 {
        self.end_of(Span {
            at: 0,
            len: payload_bytes.min(OFFSET_LIMIT),
            kind: SpanKind::Data,
        })
    }

    /// Bytes in each file for a stripe of `len` bytes of payload in `codec`.
    pub fn stripe_disk_len(&self, codec: CodecKind, len: usize) -> usize {
        if codec == CodecKind::Rs {
            HEADER_LEN + len.div_ceil(self.geometry.k())
        } else {
            disk_len(self.full)
        }
    }

    /// The stripe that holds byte `offset` of the span, which must lie inside it.
    pub fn stripe(&self, span: Span, offset: u64) -> Stripe {
        let k = self.geometry.k();
        let own = (self.geometry, self.full);
        let rs = (in_rs(self.geometry), self.full_rs);
        let full_stripes: &[(Geometry, ChunkShape)] = match span.kind {
            SpanKind::Data => &[own, rs],
            SpanKind::Record | SpanKind::Map => &[rs],
        };
        let mut at = span.at;
        let mut start = 0;
        for &(geometry, shape) in full_stripes {
            let len = shape.payload_len * k;
            let count = (span.len - start) / len as u64;
            let index = ((offset - start) / len as u64).min(count);
            at += index * disk_len(shape) as u64;
            start += index * len as u64;
            if index < count {
                return Stripe {
                    at,
                    geometry,
                    shape,
                    span,
                    start,
                    len,
                };
            }
        }
        self.short_stripe(span, at, start)
    }

    /// The stripe at file offset `at` that holds all of the span from `start` on, which fills no full stripe.
    fn short_stripe(&self, span: Span, at: u64, start: u64) -> Stripe {
        let len = (span.len - start) as usize;
        Stripe {
            at,
            geometry: in_rs(self.geometry),
            shape: ChunkShape::all_payload(len.div_ceil(self.geometry.k())),
            span,
            start,
            len,
        }
    }

    /// The stripes that hold `range` of the span.
    pub fn stripes(self, span: Span, range: Range<u64>) -> impl Iterator<Item = Stripe> {
        let end = range.end.min(span.len);
        let holding = move |offset| (offset < end).then(|| self.stripe(span, offset));
        iter::successors(holding(range.start), move |stripe| holding(stripe.end()))
    }

    /// All the stripes of `spans`, in groups that are one run on each shard.
    pub fn runs(self, spans: &[Span]) -> impl Iterator<Item = Vec<Stripe>> {
        let mut stripes = spans.iter().flat_map(move |span| self.stripes(*span, 0..span.len));
        iter::from_fn(move || {
            let mut run = vec![stripes.next()?];
            let mut len = run[0].disk_len();
            while len < RUN_LEN
                && let Some(stripe) = stripes.next()
            {
                len += stripe.disk_len();
                run.push(stripe);
            }
            Some(run)
        })
    }

    /// The file offset just past the span.
    pub fn end_of(&self, span: Span) -> u64 {
        if span.len == 0 {
            return span.at;
        }
        let last = self.stripe(span, span.len - 1);
        last.at + last.disk_len() as u64
    }

    /// Lengthens the span until it ends on a page boundary. The padding is payload, so it is verified.
    pub fn padded(&self, mut span: Span) -> Span {
        let k = self.geometry.k() as u64;
        loop {
            let gap = self.end_of(span).wrapping_neg() % PAGE_LEN;
            if gap == 0 {
                return span;
            }
            // This can spill into a new stripe, whose header moves the end again.
            span.len = span.len.next_multiple_of(k) + k * gap;
        }
    }
}

/// A segment's spans in file order, with the running total of their data.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Spans {
    all: Vec<Span>,
    data_ends: Vec<u64>,
    file_len: u64,
}

impl Spans {
    /// Lays out stored `(kind, length)` pairs.
    pub fn from_outline(layout: &Layout, outline: &[(SpanKind, u64)]) -> Result<Self> {
        let mut spans = Self::default();
        for (kind, len) in outline {
            spans.next(*kind, *len).check()?;
            spans.push(layout, *kind, *len);
        }
        Ok(spans)
    }

    pub fn outline(&self) -> Vec<(SpanKind, u64)> {
        self.all.iter().map(|span| (span.kind, span.len)).collect()
    }

    /// The span that `push` would add.
    pub fn next(&self, kind: SpanKind, len: u64) -> Span {
        Span {
            at: self.file_len,
            len,
            kind,
        }
    }

    pub fn push(&mut self, layout: &Layout, kind: SpanKind, len: u64) -> Span {
        let span = self.next(kind, len);
        if len > 0 {
            let added_data = if kind == SpanKind::Data { len } else { 0 };
            self.data_ends.push(self.data_len() + added_data);
            self.all.push(span);
            self.file_len = layout.end_of(span);
        }
        span
    }

    pub fn all(&self) -> &[Span] {
        &self.all
    }

    pub fn data_len(&self) -> u64 {
        self.data_ends.last().copied().unwrap_or(0)
    }

    pub fn file_len(&self) -> u64 {
        self.file_len
    }

    /// The span that holds byte `offset` of the segment's data, and that byte's offset in it.
    pub fn locate(&self, offset: u64) -> Option<(Span, u64)> {
        let index = self.data_ends.partition_point(|end| *end <= offset);
        let span = *self.all.get(index)?;
        let data_start = self.data_ends[index] - span.len;
        Some((span, offset - data_start))
    }

    /// How much of the segment's data comes before `span`.
    pub fn data_before(&self, span: Span) -> u64 {
        let spans_before = self.all.partition_point(|earlier| earlier.at < span.at);
        self.data_ends[..spans_before].last().copied().unwrap_or(0)
    }
}
