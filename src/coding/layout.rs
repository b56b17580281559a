//! Where bytes lie in a segment. A segment is a row of spans, and a span's length alone decides its
//! stripes: full ones in the segment's codec and arrangement, then full `rs` ones, then one short `rs` stripe.
//! A *column* is one shard's file. A *role* is a chunk's position in the code: first the data, then the parity.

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
#[serde(try_from = "StoredSegment", into = "StoredSegment")]
pub struct Segment {
    pub number: SegmentNo,
    pub id: SegmentId,
    pub geometry: Geometry,
    pub arrangement: Arrangement,
    /// The member that holds each column.
    pub shards: Vec<Slot>,
}

#[derive(Serialize, Deserialize)]
struct StoredSegment {
    number: SegmentNo,
    id: SegmentId,
    /// As `Arrangement::code` gives it.
    code: u8,
    data: u8,
    parity: u8,
    shards: Vec<Slot>,
}

/// How the payload of a span's full stripes is dealt to the columns. It changes no length.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arrangement {
    /// Each stripe holds consecutive bytes, and the last columns hold the parity.
    Plain = 0,
    /// The stripes of a batch form a band, in which each column holds consecutive bytes. So a read of less
    /// than `RUN_LEN` seldom moves more than one disk's head.
    Bands = 1,
    /// The same, and the parity moves on by one column with each band, so that every disk serves reads.
    TurningBands = 2,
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
    pub arrangement: Arrangement,
    /// Where its first data chunk begins in the span.
    pub start: u64,
    /// How far apart its data chunks begin.
    stride: usize,
    /// The payload in all its chunks.
    pub len: usize,
    /// The column of its first data chunk.
    turn: usize,
}

/// The arithmetic of one geometry.
#[derive(Clone, Copy)]
pub struct Layout {
    geometry: Geometry,
    arrangement: Arrangement,
    /// A full stripe in the geometry's own codec.
    full: ChunkShape,
    /// A full stripe in `rs`.
    full_rs: ChunkShape,
}

pub fn codec_of(geometry: Geometry) -> Result<Arc<dyn Codec>> {
    geometry.codec().map_err(|CodecError(why)| Error::Corrupt(why))
}

impl Arrangement {
    /// One byte for a codec and an arrangement. For `Plain` it is the codec's number.
    pub fn code(self, codec: CodecKind) -> u8 {
        (self as u8) << 4 | codec as u8
    }

    pub fn from_code(code: u8) -> Option<(CodecKind, Self)> {
        let arrangement = *[Self::Plain, Self::Bands, Self::TurningBands].get(usize::from(code >> 4))?;
        Some((CodecKind::from_number(code & 0xF)?, arrangement))
    }
}

impl From<Segment> for StoredSegment {
    fn from(segment: Segment) -> Self {
        Self {
            number: segment.number,
            id: segment.id,
            code: segment.arrangement.code(segment.geometry.codec),
            data: segment.geometry.data,
            parity: segment.geometry.parity,
            shards: segment.shards,
        }
    }
}

impl TryFrom<StoredSegment> for Segment {
    type Error = &'static str;

    fn try_from(stored: StoredSegment) -> Result<Self, Self::Error> {
        let (codec, arrangement) = Arrangement::from_code(stored.code).ok_or("a segment's code is unknown")?;
        Ok(Self {
            number: stored.number,
            id: stored.id,
            geometry: Geometry {
                codec,
                data: stored.data,
                parity: stored.parity,
            },
            arrangement,
            shards: stored.shards,
        })
    }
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
        Layout::arranged(self.geometry, self.arrangement)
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

    pub fn column_of(&self, role: usize) -> usize {
        (role + self.turn) % self.geometry.width()
    }

    pub fn role_of(&self, column: usize) -> usize {
        (column + self.geometry.width() - self.turn) % self.geometry.width()
    }

    pub fn holds_parity(&self, column: usize) -> bool {
        self.role_of(column) >= self.geometry.k()
    }

    /// The column of each role in turn.
    pub fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        let width = self.geometry.width();
        (self.turn..self.turn + width).map(move |column| column % width)
    }

    /// The columns of its data chunks, in order.
    pub fn data_columns(&self) -> impl Iterator<Item = usize> + use<> {
        self.columns().take(self.geometry.k())
    }

    /// Puts what there is for each column in the order of the roles, which is the codec's.
    pub fn order_by_role<T>(&self, by_column: &mut [T]) {
        by_column.rotate_left(self.turn);
    }

    /// The part of the span that a column holds.
    pub fn chunk(&self, column: usize) -> Range<u64> {
        let role = self.role_of(column);
        let payload_len = self.shape.payload_len;
        let len = self.len.saturating_sub(role * payload_len).min(payload_len) as u64;
        if len == 0 {
            return self.start..self.start;
        }
        let start = self.start + (role * self.stride) as u64;
        start..start + len
    }

    /// The parts of the span that it holds.
    pub fn chunks(&self) -> impl Iterator<Item = Range<u64>> {
        self.data_columns()
            .map(|column| self.chunk(column))
            .filter(|chunk| !chunk.is_empty())
    }

    /// The part of the span that one piece of a column holds.
    pub fn piece(&self, column: usize, row: usize) -> Range<u64> {
        let chunk = self.chunk(column);
        let edge = |row: usize| (chunk.start + (row * self.piece_len()) as u64).min(chunk.end);
        edge(row)..edge(row + 1)
    }

    /// The column and the row of the piece with byte `offset` of the span, which the stripe must hold.
    pub fn piece_at(&self, offset: u64) -> (usize, usize) {
        let within = (offset - self.start) as usize;
        (
            self.column_of(within / self.stride),
            within % self.stride / self.piece_len(),
        )
    }

    /// Where byte `offset` of the span, which the stripe must hold, is in the stripe's own payload.
    pub fn offset_within(&self, offset: u64) -> usize {
        let within = (offset - self.start) as usize;
        within / self.stride * self.shape.payload_len + within % self.stride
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
    /// For lengths, which are the same in every arrangement.
    pub fn new(geometry: Geometry) -> Result<Self> {
        Self::arranged(geometry, Arrangement::Plain)
    }

    pub fn arranged(geometry: Geometry, arrangement: Arrangement) -> Result<Self> {
        let full_rs = codec_of(in_rs(geometry))?.shape();
        let full = codec_of(geometry)?.shape();
        Ok(Self {
            geometry,
            arrangement,
            full,
            full_rs,
        })
    }

    /// Payload that fills whole stripes and gives each shard a run of at least `RUN_LEN`.
    pub fn batch_len(&self) -> usize {
        self.stripes_per_batch() * self.full.payload_len * self.geometry.k()
    }

    fn stripes_per_batch(&self) -> usize {
        RUN_LEN.div_ceil(disk_len(self.full))
    }

    fn stripes_per_band(&self) -> u64 {
        match self.arrangement {
            Arrangement::Plain => 1,
            Arrangement::Bands | Arrangement::TurningBands => self.stripes_per_batch() as u64,
        }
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

    /// How many full stripes in the segment's own codec a span begins with, and the payload of each.
    fn own_stripes(&self, span: Span) -> (u64, u64) {
        let len = (self.full.payload_len * self.geometry.k()) as u64;
        match span.kind {
            SpanKind::Data => (span.len / len, len),
            SpanKind::Record | SpanKind::Map => (0, len),
        }
    }

    /// The payload of a full stripe in `rs`.
    fn rs_len(&self) -> u64 {
        (self.full_rs.payload_len * self.geometry.k()) as u64
    }

    fn stripe_count(&self, span: Span) -> u64 {
        let (count, len) = self.own_stripes(span);
        count + (span.len - count * len).div_ceil(self.rs_len())
    }

    /// The indices of the stripes in the band that holds byte `offset` of the span. Outside bands, that is one stripe.
    fn band_at(&self, span: Span, offset: u64) -> Range<u64> {
        let (count, len) = self.own_stripes(span);
        if let Some(beyond) = offset.checked_sub(count * len) {
            let index = count + beyond / self.rs_len();
            return index..index + 1;
        }
        let first = offset / len / self.stripes_per_band() * self.stripes_per_band();
        first..count.min(first + self.stripes_per_band())
    }

    /// The stripe that holds byte `offset` of the span, which must lie inside it.
    pub fn stripe(&self, span: Span, offset: u64) -> Stripe {
        let band = self.band_at(span, offset);
        let first = self.nth_stripe(span, band.start);
        let down_the_column = (offset - first.start) % first.stride as u64 / first.shape.payload_len as u64;
        self.nth_stripe(span, band.start + down_the_column)
    }

    /// A span's stripe by its index in the order of the files.
    fn nth_stripe(&self, span: Span, index: u64) -> Stripe {
        let (count, len) = self.own_stripes(span);
        if index < count {
            return self.own_stripe(span, index);
        }
        let start = count * len + (index - count) * self.rs_len();
        let len = (span.len - start).min(self.rs_len()) as usize;
        let shape = ChunkShape::all_payload(len.div_ceil(self.geometry.k()));
        Stripe {
            at: span.at + count * disk_len(self.full) as u64 + (index - count) * disk_len(self.full_rs) as u64,
            geometry: in_rs(self.geometry),
            shape,
            span,
            arrangement: Arrangement::Plain,
            start,
            stride: shape.payload_len,
            len,
            turn: 0,
        }
    }

    /// One of the full stripes in the segment's own codec.
    fn own_stripe(&self, span: Span, index: u64) -> Stripe {
        let (_, len) = self.own_stripes(span);
        let band = self.band_at(span, index * len);
        let disk_len = disk_len(self.full) as u64;
        let band_at = span.at + band.start * disk_len;
        let turn = match self.arrangement {
            Arrangement::Plain | Arrangement::Bands => 0,
            Arrangement::TurningBands => band_at / (self.stripes_per_band() * disk_len) % self.geometry.width() as u64,
        };
        Stripe {
            at: span.at + index * disk_len,
            geometry: self.geometry,
            shape: self.full,
            span,
            arrangement: self.arrangement,
            start: band.start * len + (index - band.start) * self.full.payload_len as u64,
            stride: (band.end - band.start) as usize * self.full.payload_len,
            len: len as usize,
            turn: turn as usize,
        }
    }

    /// Where the consecutive bytes end that lie in one column with byte `offset` of the span.
    pub fn end_of_run(&self, span: Span, offset: u64) -> u64 {
        let first = self.nth_stripe(span, self.band_at(span, offset).start);
        span.len
            .min(first.start + (offset + 1 - first.start).next_multiple_of(first.stride as u64))
    }

    /// The part of the span in the bands that hold some of `range`, which must lie inside it and not be empty.
    pub fn whole_bands(&self, span: Span, range: Range<u64>) -> Range<u64> {
        let first = self.nth_stripe(span, self.band_at(span, range.start).start);
        let last = self.nth_stripe(span, self.band_at(span, range.end - 1).start);
        first.start..span.len.min(last.start + (last.stride * self.geometry.k()) as u64)
    }

    /// The stripes of a span in the order of the files, from the band that holds byte `from` on.
    pub fn stripes(self, span: Span, from: u64) -> impl Iterator<Item = Stripe> {
        (self.band_at(span, from).start..self.stripe_count(span)).map(move |index| self.nth_stripe(span, index))
    }

    /// All the stripes of `spans`, in groups that are one run on each shard.
    pub fn runs(self, spans: &[Span]) -> impl Iterator<Item = Vec<Stripe>> {
        let mut stripes = spans.iter().flat_map(move |span| self.stripes(*span, 0));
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
        let last = self.nth_stripe(span, self.stripe_count(span) - 1);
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
