//! Establishes the index: loads it from sled, or counts every reference in the trees afresh.
//! An incomplete count leaves the index in doubt, so that nothing is freed on its word.

use std::ops::Range;
use std::sync::Arc;

use tempfile::TempDir;

use super::counts::Basis;
use super::pages::Pages;
use super::store::Store;
use super::tally::Tally;
use crate::block::Blocks;
use crate::block::address::{ADDR_LIMIT, BlockRef};
use crate::block::record::Totals;
use crate::block::table::Entry;
use crate::error::{Context, Result};
use crate::ids::SegmentNo;

/// A count moves to disk whenever it has grown to this.
const SPILL_BYTES: usize = 48 << 20;

/// References that have been met so far.
pub struct Census<'a> {
    blocks: &'a Blocks,
    pages: Pages,
    scratch: Option<TempDir>,
    /// Addresses with at least one reference.
    referenced_bytes: u64,
    /// A root or a node could not be read.
    has_gaps: bool,
}

/// Proof that every root and every node was read, and that each reference is to an address that a segment holds.
pub struct CompleteCensus {
    /// The segments whose maps could not be read. Nothing refers to them, or the count would not have added up.
    unmapped: Vec<Arc<Entry>>,
}

/// Proof that nothing refers to a segment whose map cannot be read.
pub struct Unreferenced(Arc<Entry>);

/// Proof that nothing refers to these addresses.
pub struct DeadRanges(Vec<Range<u64>>);

/// Whether one of `ranges`, which are in order and do not touch, holds all of `range`.
pub(in crate::block) fn covers(ranges: &[Range<u64>], range: &Range<u64>) -> bool {
    let first = ranges.partition_point(|other| other.end <= range.start);
    ranges
        .get(first)
        .is_some_and(|other| other.start <= range.start && range.end <= other.end)
}

impl DeadRanges {
    pub fn covers(&self, range: &Range<u64>) -> bool {
        covers(&self.0, range)
    }
}

/// What a complete count does if it contradicts the last commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnMismatch {
    Doubt,
    /// The trees are to be believed.
    Overrule,
}

impl Unreferenced {
    pub fn entry(&self) -> &Arc<Entry> {
        &self.0
    }

    pub(in crate::block) fn into_entry(self) -> Arc<Entry> {
        self.0
    }
}

impl Census<'_> {
    /// Counts one reference, and returns whether it is the first to the block.
    pub fn visit(&mut self, block: BlockRef) -> Result<bool> {
        let before = self.referenced_bytes;
        self.pages.update(block.range(), |part, count| {
            self.referenced_bytes += if count == 0 { part.end - part.start } else { 0 };
            count.saturating_add(1)
        })?;
        if self.pages.weight_bytes > SPILL_BYTES {
            if self.scratch.is_none() {
                let scratch = self
                    .scratch
                    .insert(tempfile::tempdir().context("cannot make a temporary directory")?);
                self.pages.store = Some(Store::open(scratch.path(), self.blocks.set.keys().index_hasher())?);
            }
            spill(&mut self.pages)?;
        }
        Ok(self.referenced_bytes > before)
    }

    /// Notes that some references cannot be read.
    pub fn note_gap(&mut self) {
        self.has_gaps = true;
    }

    /// How many references to the block have been met.
    pub fn count(&mut self, block: BlockRef) -> Result<u32> {
        let mut least = u32::MAX;
        self.pages
            .look(block.range(), |_, count| least = least.min(count))
            .map(|()| least)
    }

    /// How many bytes have no references beyond those that were counted here.
    pub fn exclusive_bytes(&self) -> Result<u64> {
        let mut bytes = 0;
        self.pages.scan(0..ADDR_LIMIT, |range, met| {
            self.blocks.counts.lock().look(range, |part, count| {
                bytes += if count <= met { part.end - part.start } else { 0 }
            });
        })?;
        Ok(bytes)
    }

    /// Shows `visit` each stored range whose count is not 1. Returns the proof if the count is complete.
    fn settle(&mut self, mut visit: impl FnMut(Range<u64>, u32) -> Result<()>) -> Result<Option<CompleteCensus>> {
        let (mut found_bytes, mut unmapped) = (0, Vec::new());
        for entry in self.blocks.closed_segments() {
            // Where nothing refers to the segment, the count is complete without its map.
            let Ok(map) = self.blocks.map(&entry) else {
                unmapped.push(entry);
                continue;
            };
            for run in map.runs() {
                let mut parts = Vec::new();
                self.pages.look(run, |part, count| parts.push((part, count)))?;
                for (part, count) in parts {
                    found_bytes += if count > 0 { part.end - part.start } else { 0 };
                    if count != 1 {
                        visit(part, count)?;
                    }
                }
            }
            if self.pages.weight_bytes > SPILL_BYTES {
                spill(&mut self.pages)?;
            }
        }
        Ok((!self.has_gaps && found_bytes == self.referenced_bytes).then_some(CompleteCensus { unmapped }))
    }

    /// The stored addresses that nothing refers to, in order, if the count is complete and agrees with the last commit.
    pub fn into_dead(mut self) -> Result<Option<DeadRanges>> {
        let (mut tally, mut dead) = (self.blocks.blank_tally(), Vec::<Range<u64>>::new());
        let complete = self.settle(|range, count| {
            tally.note(range.clone(), 1, count);
            match dead.last_mut() {
                _ if count > 0 => {}
                Some(last) if last.end == range.start => last.end = range.end,
                _ => dead.push(range),
            }
            Ok(())
        })?;
        let mapped_bytes = self.blocks.log.lock().mapped_bytes();
        let agrees = tally.totals(mapped_bytes) == self.blocks.counts.lock().recorded;
        dead.sort_unstable_by_key(|range| range.start);
        Ok(complete.filter(|_| agrees).map(|_| DeadRanges(dead)))
    }

    /// Whether the trees agree with the last commit's totals, or `None` if that cannot be known.
    pub fn matches_commit(mut self) -> Result<Option<bool>> {
        let mut tally = self.blocks.blank_tally();
        let complete = self.settle(|range, count| {
            tally.note(range, 1, count);
            Ok(())
        })?;
        let mapped_bytes = self.blocks.log.lock().mapped_bytes();
        Ok(complete.map(|_| tally.totals(mapped_bytes) == self.blocks.counts.lock().recorded))
    }

    /// Makes this count the index. All segments must be closed. Returns the segments that can be
    /// dropped although their maps cannot be read.
    pub fn install(mut self, store: Result<Option<Store>>, on_mismatch: OnMismatch) -> Result<Vec<Unreferenced>> {
        let blocks = self.blocks;
        let mut trouble = store.as_ref().err().cloned();
        let (mut pages, mut tally) = (Pages::new(1, store.unwrap_or_default()), blocks.blank_tally());
        let complete = self.settle(|range, count| {
            tally.note(range.clone(), 1, count);
            pages.update(range, |_, _| count)?;
            if pages.weight_bytes > SPILL_BYTES && trouble.is_none() {
                trouble = spill(&mut pages).err();
            }
            Ok(())
        })?;
        let found: Totals = tally.totals(blocks.log.lock().mapped_bytes());
        let mut counts = blocks.counts.lock();
        let agreed = found == counts.recorded;
        let believed = complete.filter(|_| agreed || on_mismatch == OnMismatch::Overrule || counts.recorded.doubtful);
        counts.adopt(
            blocks.set.pool_id(),
            pages,
            tally,
            believed.as_ref().map_or(Basis::Doubt, Basis::Census),
        );
        if let Some(cause) = &trouble {
            counts.lose_store(cause);
        }
        let Some(CompleteCensus { unmapped }) = believed else {
            log::error!("the refcounts could not be established, so no space is freed: run `shardfs fsck --repair`");
            return Ok(Vec::new());
        };
        if !agreed {
            counts.restate();
        }
        Ok(unmapped.into_iter().map(Unreferenced).collect())
    }
}

/// Moves the pages to their store, if they have one.
fn spill(pages: &mut Pages) -> Result<()> {
    if let Some(store) = pages.store.clone() {
        store.write(&pages.take_dirty(), None)?;
        pages.shed();
    }
    Ok(())
}

impl Blocks {
    pub fn census(&self) -> Census<'_> {
        Census {
            blocks: self,
            pages: Pages::new(0, None),
            scratch: None,
            referenced_bytes: 0,
            has_gaps: false,
        }
    }

    pub(super) fn blank_tally(&self) -> Tally {
        let log = self.log.lock();
        let sealed = log
            .table
            .from(SegmentNo(0))
            .filter(|entry| entry.start < entry.end)
            .map(|entry| entry.start);
        Tally::new(self.set.keys().index_hasher(), sealed)
    }
}
