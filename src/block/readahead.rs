//! Spots runs of reads that pass from one small file or tree node to its neighbour in the address space.
//! Files get their addresses in the order they were made, so this serves a tree that is read in that order.

use std::ops::Range;

use crate::coding::codec::Geometry;
use crate::coding::layout::Layout;
use crate::error::Dismiss;

const STREAMS: usize = 8;
/// How far a read may skip forward, or lag behind, and still belong to a stream.
const SKIP_BYTES: u64 = 512 << 10;
const LAG_BYTES: u64 = 2 << 20;
/// What a stream must have read before anything is fetched for it.
const WARM_BYTES: u64 = 128 << 10;

/// Which part of a file or a node is read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Start,
    Rest,
}

#[derive(Clone, Copy, Default)]
struct Stream {
    /// It has passed from one file or node to another.
    has_crossed: bool,
    next: u64,
    read_bytes: u64,
    fetched_to: u64,
}

pub struct Readahead {
    /// Most recently used first.
    streams: [Stream; STREAMS],
    /// One run on each data shard, unless the cache is too small for that.
    step_bytes: u64,
}

impl Readahead {
    pub fn new(geometry: Geometry, cache_bytes: usize) -> Self {
        let layout = Layout::new(geometry).ok_because("readahead then takes its smallest steps");
        let batch = layout.map_or(0, |layout| layout.batch_len());
        Self {
            streams: Default::default(),
            step_bytes: batch.min(cache_bytes / 8).max(WARM_BYTES as usize) as u64,
        }
    }

    /// Notes a read, and returns the range to fetch ahead of it.
    pub fn note(&mut self, read: Range<u64>, part: Part) -> Option<Range<u64>> {
        self.note_in_stream(&read, part);
        let stream = &mut self.streams[0];
        let step = (stream.read_bytes * 2).min(self.step_bytes);
        let from = stream.fetched_to.max(read.start);
        if !stream.has_crossed || stream.read_bytes < WARM_BYTES || from >= stream.next + 2 * step {
            return None;
        }
        stream.fetched_to = stream.next + 3 * step;
        Some(from..stream.fetched_to)
    }

    /// Adds a read to the stream that it continues, or starts one in place of the oldest. That stream comes first.
    fn note_in_stream(&mut self, read: &Range<u64>, part: Part) {
        let is_near =
            |stream: &Stream| (stream.next.saturating_sub(LAG_BYTES)..=stream.next + SKIP_BYTES).contains(&read.start);
        let Some(index) = self.streams.iter().position(is_near) else {
            self.streams.rotate_right(1);
            self.streams[0] = Stream {
                next: read.end,
                ..Stream::default()
            };
            return;
        };
        self.streams[..=index].rotate_right(1);
        let stream = &mut self.streams[0];
        if read.end > stream.next {
            stream.read_bytes += read.end - read.start.max(stream.next);
            stream.next = read.end;
            stream.has_crossed |= part == Part::Start;
        }
    }
}
