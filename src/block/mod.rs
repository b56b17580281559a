//! The copy-on-write block manager. A block's address is logical and never reused; the segment table
//! turns it into a place, so bytes can move without any tree knowing.
//!
//! # When a block may be freed
//!
//! `release` only lowers a count. Bytes whose count is 0 are *dead*: they stay where they are, and no other bytes
//! ever take their place. Their room comes back when their segment's files are deleted, once what is alive in it
//! has been copied, or when they are punched out of those files. That takes all of these:
//!
//! 1. **The counts are certain.** They matched the last commit's checksum, or come from a census of every tree, and
//!    nothing has cast doubt on them since: `Counts::require_certain`.
//! 2. **No crash can bring the block back.** A head names a commit in which it is dead: `Published`.
//! 3. **No reader is on its way to it.** Every older `Pin` has been dropped: `Blocks::wait_for_readers`.
//! 4. **No commit that was passed over may need it**: `Annex::keeps_for_a_commit`.
//!
//! In this layer only `upkeep` takes bytes away. Its header says when a segment's file may be deleted, and what
//! stands in for 1 to 3 in a pool that is too full to take a head.
//!
//! Lock order: `maintenance`, then the filesystem's locks, then `budget`, `log` and `counts`.

pub mod address;
pub mod budget;
mod commit;
pub mod compress;
mod confirm;
pub mod index;
mod log;
pub mod node_cache;
pub mod ranges;
mod read;
mod readahead;
pub mod record;
mod recovery;
pub mod stage;
pub mod table;
pub mod upkeep;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::Mutex;

use self::address::{Addr, BlockRef};
use self::budget::{Budget, Hastened};
pub use self::commit::{Cut, Thoroughness};
use self::index::counts::Counts;
use self::log::{Log, wait_for_backlog};
use self::node_cache::{CacheDir, NodeCache};
pub use self::read::Pin;
pub use self::readahead::Part;
use self::readahead::Readahead;
use self::record::Totals;
pub use self::recovery::choose::Start;
use self::table::{Entry, MapWeight, SegmentMap};
use self::upkeep::Maintenance;
use self::upkeep::courtesy::Courtesy;
use self::upkeep::plan::Collectable;
use self::upkeep::sweep::Occasion;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::{Generation, SegmentNo, Slot};
use crate::shards::set::ShardSet;
use crate::stripe::reader::{Reader, Verify};

pub struct BlockOptions {
    pub cache_bytes: usize,
    pub verify: Verify,
    pub start: Start,
    /// Where the index lives. Without one it is kept in memory, and rebuilt at each opening.
    pub index_dir: Option<PathBuf>,
    pub cache_dir: Option<CacheDir>,
    pub on_fork_risk: OnForkRisk,
}

/// Called before a commit is acknowledged, if the shards that lack it could be opened by themselves.
pub type OnForkRisk = Box<dyn Fn(&ShardSet) + Send + Sync>;

pub struct Blocks {
    set: Arc<ShardSet>,
    reader: Arc<Reader>,
    maintenance: Mutex<Maintenance>,
    courtesy: Courtesy,
    node_cache: Option<NodeCache>,
    index_dir: Option<PathBuf>,
    on_fork_risk: OnForkRisk,
    log: Mutex<Log>,
    counts: Mutex<Counts>,
    maps: quick_cache::sync::Cache<SegmentNo, Arc<SegmentMap>, MapWeight>,
    readahead: Mutex<Readahead>,
    /// What new readers take a share of.
    epoch: Mutex<Pin>,
    budget: Mutex<Option<Budget>>,
    /// What the changes that are under way have been admitted with.
    promised_bytes: AtomicU64,
    hastened: Mutex<Option<Hastened>>,
    collectable: Mutex<Collectable>,
    /// The last sweep of each shard, unless files have been left behind since.
    swept: Mutex<BTreeMap<Slot, Occasion>>,
    /// A column that is on its way to a shard while none is leaving. A sweep there must not take it for a leftover.
    incoming: Mutex<Option<(SegmentNo, Slot)>>,
    /// The first segment with a commit that fewer than k+C shards took.
    short_from: Mutex<Option<SegmentNo>>,
    /// The shards' setbacks when a head was last published for a commit.
    announced_setbacks: Mutex<u64>,
    unconfirmed: Option<Unconfirmed>,
    /// The shards have proved that no whole commit follows the one that was opened.
    is_next_torn: bool,
}

/// Where a commit begins that may have been cut short on some shards, in a pool opened to read.
#[derive(Clone, Copy)]
struct Unconfirmed {
    segment: SegmentNo,
    from: u64,
}

impl Blocks {
    /// Stores a block, with one reference to it. It is durable after the next commit.
    pub fn append(&self, bytes: &[u8]) -> Result<BlockRef> {
        let mut log = self.log.lock();
        let block = self.append_to(&mut log, bytes)?;
        log.spent_bytes += bytes.len() as u64;
        Ok(block)
    }

    fn append_to(&self, log: &mut Log, bytes: &[u8]) -> Result<BlockRef> {
        let addr = log.next_addr;
        let open = log.open_segment(&self.set)?;
        if open.writer.data_len() == 0 {
            self.counts.lock().open_account(addr);
        }
        open.writer.append(bytes);
        log.next_addr = addr + bytes.len() as u64;
        log.uncommitted_bytes += bytes.len() as u64;
        Ok(BlockRef {
            addr,
            len: bytes.len() as u32,
        })
    }

    /// The address that the next block will get.
    pub fn next_addr(&self) -> Addr {
        self.log.lock().next_addr
    }

    /// Adds a reference to every byte of the block.
    pub fn retain(&self, block: BlockRef) {
        self.adjust(block, 1);
    }

    /// Drops a reference to every byte of the block. The last one leaves it dead, but frees nothing yet.
    pub fn release(&self, block: BlockRef) {
        self.adjust(block, -1);
    }

    fn adjust(&self, block: BlockRef, by: i8) {
        // The references to a staged block are counted when it is placed.
        if !block.is_staged() {
            self.counts.lock().adjust(block.range(), by);
        }
    }

    /// The fewest references that any byte of the block has.
    pub fn count(&self, block: BlockRef) -> u32 {
        self.counts.lock().least(block.range())
    }

    /// False only if no byte of the block has a second reference.
    pub fn may_be_shared(&self, block: BlockRef) -> bool {
        self.counts.lock().may_be_shared(block.range())
    }

    /// The references to all the bytes of a block together.
    pub fn total_references(&self, block: BlockRef) -> u64 {
        let mut total = 0;
        self.counts.lock().look(block.range(), |range, count| {
            total += (range.end - range.start) * u64::from(count)
        });
        total
    }

    /// Fails while the counts are in doubt, when nothing may be freed.
    pub fn require_certain_counts(&self) -> Result<()> {
        self.counts.lock().require_certain()
    }

    /// Makes a writer that is faster than the disks wait for them. Call it with no lock held.
    pub fn throttle(&self) {
        loop {
            // A `while let` would hold the log during the wait.
            let Some(tickets) = self.log.lock().backlog() else {
                return;
            };
            wait_for_backlog(tickets);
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

    /// The bytes that something refers to, and those that are staged.
    pub fn live_bytes(&self) -> u64 {
        let log = self.log.lock();
        self.counts.lock().totals(log.mapped_bytes()).live_bytes + log.staging.bytes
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
        let log = self.log.lock();
        log.uncommitted_bytes + log.staging.bytes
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
        if let Some(entry) = log.table.get(number) {
            return Some(entry.segment.clone());
        }
        let open = &log.open.as_ref()?.writer.segment;
        (open.number == number).then(|| open.clone())
    }

    /// Whether the segment is still in the table as it was. Only `maintenance` keeps the answer true.
    pub fn is_current(&self, entry: &Entry) -> bool {
        self.segment(entry.segment.number)
            .is_some_and(|segment| segment == entry.segment)
    }

    /// Every segment, closed or not, with the length of its files.
    pub fn segments(&self) -> Vec<(Arc<Segment>, u64)> {
        let log = self.log.lock();
        let mut segments = Vec::with_capacity(log.table.count() + 1);
        for entry in log.table.entries() {
            segments.push((entry.segment.clone(), entry.file_len));
        }
        if let Some(open) = &log.open {
            segments.push((open.writer.segment.clone(), open.writer.file_len()));
        }
        segments
    }

    /// Whether the stripe at `at` belongs to a commit that a crash may have cut short on some shards.
    pub fn is_unconfirmed(&self, segment: SegmentNo, at: u64) -> bool {
        self.unconfirmed
            .is_some_and(|commit| commit.segment == segment && at >= commit.from)
    }

    /// Ends the open segment, which is closed after the next commit. Returns a number above every segment so far.
    pub fn seal(&self) -> SegmentNo {
        let mut log = self.log.lock();
        log.seal();
        log.next_segment
    }
}
