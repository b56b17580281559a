//! The copy-on-write block manager. A block's address is logical and never reused; the segment table
//! turns it into a place, so bytes can move without any tree knowing.
//!
//! Lock order: `maintenance`, then the filesystem's locks, then `budget`, `log` and `counts`.

pub mod address;
pub mod budget;
mod commit;
pub mod compress;
pub mod index;
mod log;
mod readahead;
pub mod record;
pub mod recovery;
pub mod table;
pub mod upkeep;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use self::address::{Addr, BlockRef};
pub use self::commit::{Cut, Thoroughness};
use self::index::counts::Counts;
use self::log::Log;
use self::readahead::Readahead;
use self::record::Totals;
pub use self::recovery::choose::Start;
use self::table::{Entry, MapPlace, SegmentMap};
use self::upkeep::Maintenance;
use crate::coding::layout::{Segment, Span};
use crate::error::{Error, Result};
use crate::ids::{Generation, SegmentNo, Slot};
use crate::shards::set::ShardSet;
use crate::stripe::reader::{Reader, Verify};

pub struct BlockOptions {
    pub cache_bytes: usize,
    pub verify: Verify,
    pub start: Start,
    /// Where the index lives. Without one it is kept in memory, and rebuilt at each opening.
    pub index_dir: Option<PathBuf>,
    pub on_fork_risk: OnForkRisk,
}

/// Called before a commit is acknowledged, if the shards that lack it could be opened by themselves.
pub type OnForkRisk = Box<dyn Fn(&ShardSet) + Send + Sync>;

pub struct Blocks {
    set: Arc<ShardSet>,
    reader: Arc<Reader>,
    maintenance: Mutex<Maintenance>,
    index_dir: Option<PathBuf>,
    on_fork_risk: OnForkRisk,
    log: Mutex<Log>,
    counts: Mutex<Counts>,
    maps: quick_cache::sync::Cache<SegmentNo, Arc<SegmentMap>, table::MapWeight>,
    readahead: Mutex<Readahead>,
    epoch: Mutex<Pin>,
    budget: Mutex<Option<budget::Budget>>,
    /// What the changes that are under way have been admitted with.
    promised_bytes: AtomicU64,
    /// The table's revision and the time when the filesystems were last made to give back deleted blocks.
    hastened: Mutex<Option<(u64, Instant)>>,
    collectable: Mutex<upkeep::plan::Collectable>,
    /// The last sweep of each shard, unless files have been left behind since.
    swept: Mutex<BTreeMap<Slot, upkeep::sweep::Occasion>>,
    /// The first segment with a commit that fewer than k+C shards took.
    short_from: Mutex<Option<SegmentNo>>,
    /// The shards' setbacks when a head was last published for a commit.
    announced_setbacks: Mutex<u64>,
    /// Where a commit begins that may have been cut short on some shards, in a pool opened to read.
    unconfirmed: Option<(SegmentNo, u64)>,
    /// The shards have proved that no whole commit follows the one that was opened.
    is_next_torn: bool,
}

/// Keeps every block that was in use when it was taken readable until it is dropped.
#[derive(Clone, Default)]
pub struct Pin(Arc<()>);

/// Consecutive addresses in one span.
struct Located {
    segment: Arc<Segment>,
    span: Span,
    offset: u64,
    len: u64,
    /// How much of the span has reached the shards.
    written_len: u64,
}

impl Blocks {
    pub fn pin(&self) -> Pin {
        self.epoch.lock().clone()
    }

    /// Returns once every pin taken before the call has been dropped.
    pub fn wait_for_readers(&self) {
        let old = std::mem::take(&mut *self.epoch.lock());
        while Arc::strong_count(&old.0) > 1 {
            std::thread::sleep(Duration::from_millis(1));
        }
    }

    /// Stores a block, with one reference to it. It is durable after the next commit.
    pub fn append(&self, bytes: &[u8]) -> Result<BlockRef> {
        let mut log = self.log.lock();
        let addr = log.next_addr;
        let open = log.open_segment(&self.set)?;
        if open.writer.data_len() == 0 {
            self.counts.lock().open_account(addr);
        }
        open.writer.append(bytes);
        log.next_addr = addr + bytes.len() as u64;
        log.uncommitted_bytes += bytes.len() as u64;
        log.spent_bytes += bytes.len() as u64;
        Ok(BlockRef {
            addr,
            len: bytes.len() as u32,
        })
    }

    /// Adds a reference to every byte of the block.
    pub fn retain(&self, block: BlockRef) {
        self.counts.lock().adjust(block.range(), 1);
    }

    /// Drops a reference to every byte of the block.
    pub fn release(&self, block: BlockRef) {
        self.counts.lock().adjust(block.range(), -1);
    }

    /// The fewest references that any byte of the block has.
    pub fn count(&self, block: BlockRef) -> u32 {
        self.counts.lock().least(block.range())
    }

    /// Reads from `addr`, and reads ahead if the address continues a run of reads.
    pub fn read(&self, addr: Addr, out: &mut [u8]) -> Result<()> {
        let ahead = self.readahead.lock().note(addr.0..addr.0 + out.len() as u64);
        for range in ahead {
            self.prefetch(Addr(range.start), Addr(range.end));
        }
        self.read_verified_since(addr, out, None)
    }

    /// Reads from `addr`. With `since`, bytes cached before that moment are fetched and verified again.
    pub fn read_verified_since(&self, mut addr: Addr, mut out: &mut [u8], since: Option<Instant>) -> Result<()> {
        while !out.is_empty() {
            let mut count = self.log.lock().copy_unwritten(addr, out);
            if count == 0 {
                let place = self
                    .locate(addr)?
                    .ok_or_else(|| Error::Corrupt(format!("no segment holds address {}", addr.0)))?;
                count = place.len.min(out.len() as u64) as usize;
                self.reader
                    .read(&place.segment, place.span, place.offset, &mut out[..count], since)?;
            }
            (addr, out) = (addr + count as u64, &mut out[count..]);
        }
        Ok(())
    }

    /// Prefetches what lies at `from`, and as much after it in its segment as there are addresses up to `to`.
    fn prefetch(&self, mut from: Addr, to: Addr) {
        let pin = self.pin();
        for _ in 0..64 {
            let Some(place) = self.locate(from).ok().flatten().filter(|_| from < to) else {
                return;
            };
            let end = (place.offset + (to.0 - from.0)).min(place.written_len);
            self.reader
                .prefetch(&place.segment, place.span, place.offset..end, pin.clone());
            from = from + (end - place.offset);
        }
    }

    /// Where an address is on the shards, if it has reached them.
    fn locate(&self, addr: Addr) -> Result<Option<Located>> {
        let log = self.log.lock();
        if let Some(open) = log.writer_of(addr) {
            let within = addr.0 - open.start.0;
            let (span, offset) = open.writer.locate(within);
            let len = open
                .writer
                .written_len()
                .saturating_sub(within)
                .min(span.len.saturating_sub(offset));
            let (segment, written_len) = (open.writer.segment.clone(), offset + len);
            return Ok((len > 0).then_some(Located {
                segment,
                span,
                offset,
                len,
                written_len,
            }));
        }
        let Some(entry) = log.table.holding(addr) else {
            return Ok(None);
        };
        drop(log);
        let found = self.map(&entry)?.locate(addr);
        Ok(found.map(|(span, offset, len)| Located {
            segment: entry.segment.clone(),
            span,
            offset,
            len,
            written_len: span.len,
        }))
    }

    /// A segment's map, which is read from the segment itself unless it is small.
    pub fn map(&self, entry: &Entry) -> Result<Arc<SegmentMap>> {
        if let Some(map) = self.maps.get(&entry.segment.number) {
            return Ok(map);
        }
        let map = Arc::new(match &entry.map {
            MapPlace::Inline(outline) => SegmentMap::new(entry, outline)?,
            MapPlace::Stored(span) => SegmentMap::decode(entry, &self.reader.read_span(&entry.segment, *span)?)?,
        });
        self.maps.insert(entry.segment.number, map.clone());
        Ok(map)
    }

    /// Makes a writer that is faster than the disks wait for them. Call it with no lock held.
    pub fn throttle(&self) {
        loop {
            let Some(tickets) = self.log.lock().backlog() else {
                return;
            };
            tickets.into_iter().for_each(|ticket| drop(ticket.wait()));
        }
    }

    pub fn generation(&self) -> Generation {
        self.log.lock().generation
    }

    /// What the layer above stored with the last commit.
    pub fn root(&self) -> Vec<u8> {
        self.log.lock().root.clone()
    }

    pub fn totals(&self) -> Totals {
        let log = self.log.lock();
        self.counts.lock().totals(log.mapped_bytes())
    }

    /// Bytes that nothing refers to any more, and that compaction would give back.
    pub fn dead_bytes(&self) -> u64 {
        let totals = self.totals();
        if totals.doubtful {
            0
        } else {
            self.log.lock().mapped_bytes().saturating_sub(totals.live_bytes)
        }
    }

    pub fn uncommitted_bytes(&self) -> u64 {
        self.log.lock().uncommitted_bytes
    }

    /// The payload that is kept in memory until it is durable.
    pub fn held_bytes(&self) -> u64 {
        self.log.lock().held_bytes()
    }

    /// Whether the index holds so many changes in memory that a commit should store them.
    pub fn index_is_heavy(&self) -> bool {
        self.counts.lock().is_heavy()
    }

    /// Where the index lives, unless it is kept in memory.
    pub fn index_dir(&self) -> Option<&Path> {
        self.index_dir.as_deref()
    }

    /// Why the index cannot be stored, if it cannot.
    pub fn index_trouble(&self) -> Option<String> {
        self.counts.lock().trouble.clone()
    }

    /// The segments that will grow no more and are durable, by number.
    pub fn closed_segments(&self) -> Vec<Arc<Entry>> {
        self.log.lock().closed().cloned().collect()
    }

    /// The first closed segment from `from` on that `wanted` picks.
    pub fn next_closed(&self, from: SegmentNo, wanted: impl Fn(&Entry) -> bool) -> Option<Arc<Entry>> {
        self.log.lock().closed_from(from).find(|entry| wanted(entry)).cloned()
    }

    /// A segment by number, closed or not.
    pub fn segment(&self, number: SegmentNo) -> Option<Arc<Segment>> {
        let log = self.log.lock();
        let open = log.open.iter().map(|open| &open.writer.segment);
        log.table
            .get(number)
            .map(|entry| &entry.segment)
            .into_iter()
            .chain(open)
            .find(|segment| segment.number == number)
            .cloned()
    }

    /// Whether the segment is still in the table as it was. Only `maintenance` keeps the answer true.
    pub fn is_current(&self, entry: &Entry) -> bool {
        self.segment(entry.segment.number)
            .is_some_and(|segment| segment == entry.segment)
    }

    /// Every segment, closed or not, with the length of its files.
    pub fn segments(&self) -> Vec<(Arc<Segment>, u64)> {
        let log = self.log.lock();
        let open = log
            .open
            .iter()
            .map(|open| (open.writer.segment.clone(), open.writer.file_len()));
        log.table
            .from(SegmentNo(0))
            .map(|entry| (entry.segment.clone(), entry.file_len))
            .chain(open)
            .collect()
    }

    /// Whether the stripe at `at` belongs to a commit that a crash may have cut short on some shards.
    pub fn is_unconfirmed(&self, segment: SegmentNo, at: u64) -> bool {
        self.unconfirmed
            .is_some_and(|(number, from)| number == segment && at >= from)
    }

    /// Ends the open segment, which is closed after the next commit. Returns a number above every segment so far.
    pub fn seal(&self) -> SegmentNo {
        let mut log = self.log.lock();
        log.seal();
        log.next_segment
    }
}
