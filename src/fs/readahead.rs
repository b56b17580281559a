//! Reads ahead along a file's extents, wherever they lie. A reader's window grows with what it has read, and all
//! readers share one budget. Nothing here decides what a read returns.

use std::ops::Range;
use std::time::{Duration, Instant};

use super::items::InodeNo;
use super::records::VolumeId;
use super::view::View;
use crate::block::ranges::{merged, total_len};
use crate::clock;
use crate::error::Dismiss;
use crate::flow::Flow;

const STREAMS: usize = 128;
const WINDOW_BYTES: u64 = 32 << 20;
/// The kernel's requests overtake each other, so a read belongs to a stream if it begins this near to its end.
const SKIP_BYTES: u64 = 256 << 10;
const LAG_BYTES: u64 = 2 << 20;
/// What a reader must have read before anything is fetched for it: from a file's start, and from elsewhere.
const WARM_AT_START_BYTES: u64 = 128 << 10;
const WARM_BYTES: u64 = 512 << 10;
/// A reader that has been silent for this long has no share in the budget.
const IDLE_TIME: Duration = Duration::from_secs(1);
/// The most extents that are fetched at a time.
const EXTENT_LIMIT: usize = 4096;
/// What a block that lies apart is taken to cost beyond its own bytes, since whole pieces are fetched.
const APART_BYTES: u64 = 32 << 10;

/// One reader's way through a file.
#[derive(Clone, Copy)]
struct Stream {
    file: (VolumeId, InodeNo),
    first: u64,
    next: u64,
    read_bytes: u64,
    fetched_to: u64,
    /// The widest window whose pieces are likely to fit in its share of the cache.
    affordable_bytes: u64,
    size: u64,
    read_at: Instant,
}

/// What to fetch for a stream.
struct Refill {
    range: Range<u64>,
    /// The most that its pieces may take in the cache.
    limit_bytes: u64,
}

/// The most recently used is last.
#[derive(Default)]
pub(super) struct Streams(Vec<Stream>);

impl Stream {
    fn is_continued_by(&self, file: (VolumeId, InodeNo), offset: u64) -> bool {
        // Once it has fetched ahead, more of the kernel's requests may be under way.
        let end = self.next + SKIP_BYTES.max(self.read_bytes.min(LAG_BYTES));
        self.file == file && (self.next.saturating_sub(LAG_BYTES).max(self.first)..=end).contains(&offset)
    }

    /// The window that its reading so far has earned. One who starts at the start usually wants it all.
    fn earned_bytes(&self) -> u64 {
        match self.first {
            0 if self.read_bytes > WARM_AT_START_BYTES => self.read_bytes * 8,
            _ => self.read_bytes.saturating_sub(WARM_BYTES) * 2,
        }
    }

    fn is_active(&self, now: Instant) -> bool {
        self.fetched_to > 0 && self.next < self.size && now.saturating_duration_since(self.read_at) < IDLE_TIME
    }
}

impl Streams {
    /// Takes out the stream that a read continues, or starts one, and adds the read to it.
    fn take(&mut self, file: (VolumeId, InodeNo), read: &Range<u64>, size: u64) -> Stream {
        let read_at = clock::now();
        let Some(index) = self
            .0
            .iter()
            .rposition(|stream| stream.is_continued_by(file, read.start))
        else {
            if self.0.len() == STREAMS {
                // Random reads must not push out a slow reader, such as a film that is playing.
                let idle = self.0[..STREAMS / 2].iter().position(|stream| stream.fetched_to == 0);
                self.0.remove(idle.unwrap_or(0));
            }
            return Stream {
                file,
                first: read.start,
                next: read.end,
                read_bytes: read.end - read.start,
                fetched_to: 0,
                affordable_bytes: WINDOW_BYTES,
                size,
                read_at,
            };
        };
        let stream = self.0.remove(index);
        let next = stream.next.max(read.end);
        let read_bytes = (stream.read_bytes + (read.end - read.start)).min(next - stream.first);
        Stream {
            next,
            read_bytes,
            size,
            read_at,
            ..stream
        }
    }

    /// Notes a read of a file that is `size` long, and says what to fetch ahead of it.
    fn note(&mut self, file: (VolumeId, InodeNo), read: Range<u64>, size: u64, budget_bytes: u64) -> Option<Refill> {
        let mut stream = self.take(file, &read, size);
        let is_series = stream.first < read.start;
        let mut refill = None;
        if is_series && stream.earned_bytes() > 0 {
            let others = self.0.iter().filter(|other| other.is_active(stream.read_at)).count();
            let share_bytes = (budget_bytes / (others as u64 + 1)).min(WINDOW_BYTES);
            let window_bytes = stream.earned_bytes().min(share_bytes).min(stream.affordable_bytes);
            let range = stream.fetched_to.max(read.start)..size.min(stream.next + window_bytes);
            // Topping up in large steps gives each disk long runs.
            if !range.is_empty() && range.start <= stream.next + window_bytes / 3 * 2 {
                stream.fetched_to = range.end;
                stream.affordable_bytes = (stream.affordable_bytes * 2).min(WINDOW_BYTES);
                refill = Some(Refill {
                    range,
                    limit_bytes: share_bytes.max(read.end - read.start) + LAG_BYTES,
                });
            }
        }
        self.0.push(stream);
        refill
    }

    /// Notes that a refill has only got as far as `fetched` does.
    fn note_shortfall(&mut self, file: (VolumeId, InodeNo), refill: &Refill, fetched: Range<u64>) {
        let is_its = |stream: &&mut Stream| stream.file == file && stream.fetched_to == refill.range.end;
        if let Some(stream) = self.0.iter_mut().rfind(is_its) {
            stream.fetched_to = fetched.end;
            stream.affordable_bytes = (fetched.end - fetched.start).max(WARM_AT_START_BYTES);
        }
    }
}

/// The addresses that hold part of a file, and where that part ends.
struct Wanted {
    addresses: Range<u64>,
    end: u64,
}

fn addresses_of(wanted: &[Wanted]) -> Vec<Range<u64>> {
    merged(wanted.iter().map(|part| part.addresses.clone()).collect())
}

/// Roughly what the pieces with these addresses take in the cache.
fn cached_bytes(addresses: &[Range<u64>]) -> u64 {
    let gaps = addresses
        .windows(2)
        .map(|pair| (pair[1].start - pair[0].end).min(APART_BYTES));
    total_len(addresses) + gaps.sum::<u64>()
}

impl View<'_> {
    /// Notes a read that is about to be made, and starts to fetch what is likely to follow it.
    pub(super) fn read_ahead(&self, inode: InodeNo, read: Range<u64>, size: u64) {
        let file = (self.volume, inode);
        let budget_bytes = self.fs.blocks.readahead_bytes();
        let Some(refill) = self.fs.streams.lock().note(file, read, size, budget_bytes) else {
            return;
        };
        let end = self.fetch(inode, refill.range.clone(), refill.limit_bytes);
        if end < refill.range.end {
            self.fs
                .streams
                .lock()
                .note_shortfall(file, &refill, refill.range.start..end);
        }
    }

    /// Starts to fetch as much of a range of a file as takes `limit_bytes` in the cache. Returns where that ends.
    pub(super) fn fetch(&self, inode: InodeNo, range: Range<u64>, limit_bytes: u64) -> u64 {
        let mut wanted = Vec::new();
        let listed = self.extents(inode, range.clone(), |extent| {
            if let Some(part) = extent.clip(range.clone())
                && let Some(block) = part.block()
            {
                wanted.push(Wanted {
                    addresses: block.range(),
                    end: part.end(),
                });
            }
            Ok(Flow::go_on_if(wanted.len() < EXTENT_LIMIT))
        });
        listed.ignore_because("a read that gets this far reports it");
        let mut is_all = wanted.len() < EXTENT_LIMIT;
        while wanted.len() > 1 && cached_bytes(&addresses_of(&wanted)) > limit_bytes {
            wanted.truncate(wanted.len() / 2);
            is_all = false;
        }
        self.fs.blocks.prefetch(addresses_of(&wanted));
        match wanted.last() {
            Some(last) if !is_all => last.end,
            _ => range.end,
        }
    }
}
