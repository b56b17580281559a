//! Counts every reference in the trees afresh, to check the index or to replace it.
//! An incomplete count leaves the index in doubt, so that nothing is freed on its word.

use std::ops::Range;
use std::sync::Arc;

use super::counts::Basis;
use super::pages::Pages;
use super::scratch::{SPILL_BYTES, Scratch, spill};
use super::store::Store;
use super::tally::Tally;
use crate::block::Blocks;
use crate::block::address::BlockRef;
use crate::block::ranges::{covers, push_joined};
use crate::block::table::Entry;
use crate::error::{Error, Result};

/// References that have been met so far.
pub struct Census<'a> {
    blocks: &'a Blocks,
    scratch: Scratch,
    /// Addresses with at least one reference.
    referenced_bytes: u64,
    /// A root or a node could not be read.
    has_gaps: bool,
}

/// Whether a census had met a block before.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reference {
    First,
    Repeated,
}

/// How a census stands to the last commit's totals.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    Agrees,
    Differs,
    /// Some references could not be read.
    Incomplete,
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

/// A census in the form of an index.
struct NewIndex {
    pages: Pages,
    tally: Tally,
    complete: Option<CompleteCensus>,
    /// Why it cannot be stored, if it cannot.
    trouble: Option<Error>,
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
    /// Counts one reference.
    pub fn visit(&mut self, block: BlockRef) -> Result<Reference> {
        let before = self.referenced_bytes;
        self.scratch.pages.update(block.range(), |part, count| {
            if count == 0 {
                self.referenced_bytes += part.end - part.start;
            }
            count.saturating_add(1)
        })?;
        self.scratch.bound_memory(self.blocks)?;
        Ok(if self.referenced_bytes > before {
            Reference::First
        } else {
            Reference::Repeated
        })
    }

    /// Notes that some references cannot be read.
    pub fn note_gap(&mut self) {
        self.has_gaps = true;
    }

    /// Shows `visit` each stored range whose count is not 1. Returns the proof if the count is complete.
    fn settle(&mut self, mut visit: impl FnMut(Range<u64>, u32) -> Result<()>) -> Result<Option<CompleteCensus>> {
        let mut found_bytes = 0;
        let mut unmapped = Vec::new();
        for entry in self.blocks.closed_segments() {
            // Where nothing refers to the segment, the count is complete without its map.
            let Ok(map) = self.blocks.map(&entry) else {
                unmapped.push(entry);
                continue;
            };
            for run in map.runs() {
                let mut parts = Vec::new();
                self.scratch.pages.look(run, |part, count| parts.push((part, count)))?;
                for (part, count) in parts {
                    if count > 0 {
                        found_bytes += part.end - part.start;
                    }
                    if count != 1 {
                        visit(part, count)?;
                    }
                }
            }
            self.scratch.shed_if_heavy()?;
        }
        let every_reference_is_stored = found_bytes == self.referenced_bytes;
        if self.has_gaps || !every_reference_is_stored {
            return Ok(None);
        }
        Ok(Some(CompleteCensus { unmapped }))
    }

    /// The stored addresses that nothing refers to, in order, if the count is complete and agrees with the last commit.
    pub fn into_dead(mut self) -> Result<Option<DeadRanges>> {
        let mut tally = self.blocks.blank_tally();
        let mut dead = Vec::new();
        let complete = self.settle(|range, count| {
            tally.note(range.clone(), 1, count);
            if count == 0 {
                push_joined(&mut dead, range);
            }
            Ok(())
        })?;
        if complete.is_none() || !self.blocks.agrees_with_commit(&tally) {
            return Ok(None);
        }
        dead.sort_unstable_by_key(|range| range.start);
        Ok(Some(DeadRanges(dead)))
    }

    /// Compares the trees with the last commit's totals.
    pub fn compare_with_commit(mut self) -> Result<Comparison> {
        let mut tally = self.blocks.blank_tally();
        let complete = self.settle(|range, count| {
            tally.note(range, 1, count);
            Ok(())
        })?;
        if complete.is_none() {
            return Ok(Comparison::Incomplete);
        }
        Ok(if self.blocks.agrees_with_commit(&tally) {
            Comparison::Agrees
        } else {
            Comparison::Differs
        })
    }

    /// Makes this count the index. All segments must be closed. Returns the segments that can be
    /// dropped although their maps cannot be read.
    pub fn install(mut self, store: Result<Option<Store>>, on_mismatch: OnMismatch) -> Result<Vec<Unreferenced>> {
        let index = self.make_index(store)?;
        let found = index.tally.totals(self.blocks.log.lock().mapped_bytes());
        let mut counts = self.blocks.counts.lock();
        let agrees = found == counts.recorded;
        // A commit whose own counts were in doubt has nothing to contradict the trees with.
        let is_credible = agrees || counts.recorded.doubtful || on_mismatch == OnMismatch::Overrule;
        let proof = if is_credible { index.complete } else { None };
        let basis = match &proof {
            Some(complete) => Basis::Census(complete),
            None => Basis::Doubt,
        };
        counts.adopt(self.blocks.set.pool_id(), index.pages, index.tally, basis);
        if let Some(cause) = &index.trouble {
            counts.lose_store(cause);
        }
        let Some(CompleteCensus { unmapped }) = proof else {
            log::error!("the refcounts could not be established, so no space is freed: run `shardfs fsck --repair`");
            return Ok(Vec::new());
        };
        if !agrees {
            counts.restate();
        }
        Ok(unmapped.into_iter().map(Unreferenced).collect())
    }

    /// Writes the count out as an index, which stays in memory if the store fails.
    fn make_index(&mut self, store: Result<Option<Store>>) -> Result<NewIndex> {
        let (store, mut trouble) = match store {
            Ok(store) => (store, None),
            Err(error) => (None, Some(error)),
        };
        let mut pages = Pages::new(1, store);
        let mut tally = self.blocks.blank_tally();
        let complete = self.settle(|range, count| {
            tally.note(range.clone(), 1, count);
            pages.update(range, |_, _| count)?;
            if pages.weight_bytes > SPILL_BYTES
                && trouble.is_none()
                && let Err(error) = spill(&mut pages)
            {
                trouble = Some(error);
            }
            Ok(())
        })?;
        Ok(NewIndex {
            pages,
            tally,
            complete,
            trouble,
        })
    }
}

impl Blocks {
    pub fn census(&self) -> Census<'_> {
        Census {
            blocks: self,
            scratch: Scratch::new(0),
            referenced_bytes: 0,
            has_gaps: false,
        }
    }

    /// The tally of the segments in the table if every count were 1.
    pub(super) fn blank_tally(&self) -> Tally {
        let log = self.log.lock();
        let starts = log
            .table
            .entries()
            .filter(|entry| entry.has_addresses())
            .map(|entry| entry.start);
        Tally::new(self.set.keys().index_hasher(), starts)
    }

    fn agrees_with_commit(&self, tally: &Tally) -> bool {
        let mapped_bytes = self.log.lock().mapped_bytes();
        tally.totals(mapped_bytes) == self.counts.lock().recorded
    }
}
