//! Checks stripes whole, and rewrites bad chunks. A rebuilt chunk is byte for byte the one first written,
//! is verified before it goes out, and only ever lands on a chunk that was found bad.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::{io, mem};

use parking_lot::Mutex;

use super::fetch::Source;
use super::grid::Grid;
use crate::backend::Backend;
use crate::coding::layout::Stripe;
use crate::error::{Dismiss, Error, Result};
use crate::ids::Slot;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::health::Watch;

/// A chunk that failed its check.
#[derive(Clone, Copy, Debug)]
pub struct BadChunk {
    pub stripe: Stripe,
    pub column: usize,
    pub flaw: Flaw,
    /// Whether its stripe has enough good chunks to rebuild it.
    pub outlook: Outlook,
    pub rewritten: bool,
}

/// The headers and pieces of one chunk, or of several in a row, and their file offset.
#[derive(Clone)]
pub(super) struct Rebuilt {
    pub at: u64,
    pub bytes: Vec<u8>,
}

/// Repairs to one segment. A shard whose repairs cannot be made, or cannot be shown to be durable, is marked stale.
pub struct Mender<'a> {
    source: &'a Source,
    /// For each column, its shard as it was before anything was read.
    watches: Vec<Option<Watch>>,
    /// The columns that have been written to since they were last flushed.
    unflushed: Mutex<BTreeSet<usize>>,
}

fn bad_chunks(grid: &Grid, index: usize) -> impl Iterator<Item = BadChunk> {
    let stripe = grid.stripes[index];
    let outlook = grid.outlook(index);
    grid.flaws(index).map(move |(column, flaw)| BadChunk {
        stripe,
        column,
        flaw,
        outlook,
        rewritten: false,
    })
}

impl<'a> Mender<'a> {
    /// In a pool that cannot be written it rewrites nothing.
    pub fn new(source: &'a Source) -> Self {
        let slots = &source.segment.shards;
        let is_writable = source.set.check_writable().is_ok();
        let watches = if is_writable {
            slots.iter().map(|slot| source.set.watch(*slot)).collect()
        } else {
            vec![None; slots.len()]
        };
        Self {
            source,
            watches,
            unflushed: Mutex::default(),
        }
    }

    /// Reads and verifies every chunk of the stripes, rewrites the bad ones that it can, and returns all that were bad.
    pub fn mend(&self, stripes: Vec<Stripe>) -> Vec<BadChunk> {
        let mut grid = self.source.read_whole(stripes);
        // The bad chunks are listed first, because decoding replaces them.
        let mut bad_by_stripe: Vec<Vec<BadChunk>> =
            grid.indices().map(|index| bad_chunks(&grid, index).collect()).collect();
        if bad_by_stripe.iter().flatten().any(|chunk| self.is_mendable(chunk)) {
            grid.decode();
        }
        let repairs = self.rebuild(&grid, &mut bad_by_stripe);
        let mut bad = bad_by_stripe.concat();
        for (column, chunks) in repairs.into_iter().enumerate() {
            self.rewrite(column, chunks, &mut bad);
        }
        self.mark_unrepaired(&bad);
        bad
    }

    fn is_mendable(&self, chunk: &BadChunk) -> bool {
        chunk.outlook == Outlook::Readable && self.watches[chunk.column].is_some()
    }

    /// Rebuilds the bad chunks of each stripe that has a mendable one, and returns them by column.
    fn rebuild(&self, grid: &Grid, bad_by_stripe: &mut [Vec<BadChunk>]) -> Vec<Vec<Rebuilt>> {
        let mut repairs = vec![Vec::new(); self.watches.len()];
        for (index, bad) in bad_by_stripe.iter_mut().enumerate() {
            if !bad.iter().any(|chunk| self.is_mendable(chunk)) {
                continue;
            }
            let Some(mut columns) = self.source.recode(grid, index) else {
                // Its good chunks do not decode to what was written.
                for chunk in bad {
                    chunk.outlook = Outlook::Lost;
                }
                continue;
            };
            for chunk in bad {
                repairs[chunk.column].push(Rebuilt {
                    at: chunk.stripe.at,
                    bytes: mem::take(&mut columns[chunk.column]),
                });
            }
        }
        repairs
    }

    /// Writes a column's rebuilt chunks. If its shard takes them all, notes in `bad` that they are rewritten.
    fn rewrite(&self, column: usize, chunks: Vec<Rebuilt>, bad: &mut [BadChunk]) {
        let Some(watch) = &self.watches[column] else {
            return;
        };
        if chunks.is_empty() {
            return;
        }
        self.unflushed.lock().insert(column);
        let stored = self.source.store(watch, chunks);
        if stored.ok_because("the chunks are returned as not rewritten").is_none() {
            return;
        }
        for chunk in bad {
            if chunk.column == column && chunk.outlook == Outlook::Readable {
                chunk.rewritten = true;
            }
        }
    }

    /// Marks stale the shards that are left without a chunk which may yet be had.
    fn mark_unrepaired(&self, bad: &[BadChunk]) {
        let Source { set, segment, .. } = self.source;
        let owed_columns: BTreeSet<usize> = bad
            .iter()
            .filter(|chunk| !chunk.rewritten && chunk.outlook != Outlook::Lost)
            .map(|chunk| chunk.column)
            .collect();
        for column in owed_columns {
            let slot = segment.shards[column];
            // That a shard is away says nothing against what it holds.
            let is_proven_bad = bad
                .iter()
                .any(|chunk| chunk.column == column && chunk.flaw != Flaw::NoAnswer);
            if is_proven_bad || set.writable(slot).is_some() {
                set.distrust(slot, segment.number);
            }
        }
    }

    /// Makes the repairs so far durable. Returns the columns for which that failed, and why.
    pub fn flush(&self) -> Vec<(usize, Error)> {
        let columns = mem::take(&mut *self.unflushed.lock());
        let mut failures = Vec::new();
        for column in columns {
            if let Err(error) = self.flush_column(column) {
                failures.push((column, error));
            }
        }
        failures
    }

    /// Makes all that a column's shard holds of the segment durable, whoever wrote it, or else marks the shard stale.
    pub fn flush_column(&self, column: usize) -> Result<()> {
        let Source { set, segment, .. } = self.source;
        let slot = segment.shards[column];
        let flushed = match &self.watches[column] {
            Some(watch) => self.source.flush(watch),
            None => Err(self.source.out_of_service(slot)),
        };
        if flushed.is_err() {
            set.distrust(slot, segment.number);
        }
        flushed
    }
}

impl Source {
    fn read_whole(&self, stripes: Vec<Stripe>) -> Grid {
        let mut grid = Grid::new(stripes);
        self.fill(&mut grid, |_, _| (0..self.segment.shards.len()).collect());
        self.try_harder(&mut grid);
        grid
    }

    /// Reads and verifies every chunk of the stripes, and returns the bad ones. Nothing is written.
    pub fn examine(&self, stripes: Vec<Stripe>) -> Vec<BadChunk> {
        let grid = self.read_whole(stripes);
        grid.indices().flat_map(|index| bad_chunks(&grid, index)).collect()
    }

    pub(super) fn out_of_service(&self, slot: Slot) -> Error {
        Error::Unanswered(format!(
            "shard {} is or has been out of service",
            self.set.name_of(slot)
        ))
    }

    /// Fails unless the shard has been in service since the watch began.
    pub(super) fn check_stayed(&self, watch: &Watch) -> Result<()> {
        if self.set.has_stayed(watch) {
            Ok(())
        } else {
            Err(self.out_of_service(watch.slot()))
        }
    }

    /// Has a shard make a change, and waits for it. A shard that cannot is taken out of service.
    fn change(&self, watch: &Watch, job: impl FnOnce(&dyn Backend) -> io::Result<()> + Send + 'static) -> Result<()> {
        if let Err(error) = watch.disk().change(job).wait() {
            self.set.fail(watch.slot(), &error);
            return Err(Error::Unanswered(format!("shard {}: {error}", watch.disk().location)));
        }
        Ok(())
    }

    /// Makes a shard's file of this segment durable. A flush that follows a setback proves nothing, since
    /// the writes before it may be lost with nobody left to tell.
    pub(super) fn flush(&self, watch: &Watch) -> Result<()> {
        self.check_stayed(watch)?;
        let name = self.name.clone();
        self.change(watch, move |backend| backend.flush(&name))?;
        self.check_stayed(watch)
    }

    /// Writes chunks to a shard, with one call for each run of them that touch.
    pub(super) fn store(&self, watch: &Watch, chunks: Vec<Rebuilt>) -> Result<()> {
        self.check_stayed(watch)?;
        let mut runs: Vec<Rebuilt> = Vec::new();
        for chunk in chunks {
            if let Some(meter) = &self.meter {
                meter.written_bytes.fetch_add(chunk.bytes.len() as u64, Relaxed);
            }
            match runs.last_mut() {
                Some(run) if run.at + run.bytes.len() as u64 == chunk.at => run.bytes.extend_from_slice(&chunk.bytes),
                _ => runs.push(chunk),
            }
        }
        let name = self.name.clone();
        self.change(watch, move |backend| {
            for run in &runs {
                backend.write(&name, run.at, &run.bytes)?;
            }
            Ok(())
        })
    }
}
