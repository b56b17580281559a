//! Checks stripes whole, and rebuilds chunks. A rebuilt chunk is byte for byte the one first written,
//! is verified before it goes out, and only ever lands on a chunk that was found bad.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::fetch::Source;
use super::grid::Grid;
use crate::coding::layout::Stripe;
use crate::error::{Error, Result};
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

/// A chunk's file offset, and its headers and pieces.
pub(super) type Rebuilt = (u64, Vec<u8>);

/// Repairs to one segment. A shard whose repairs cannot be made, or cannot be shown to be durable, is marked stale.
pub struct Mender<'a> {
    source: &'a Source,
    /// For each column, its shard as it was before anything was read.
    watches: Vec<Option<Watch>>,
    unflushed: Mutex<BTreeSet<usize>>,
}

fn bad_chunks(grid: &Grid, row: usize) -> impl Iterator<Item = BadChunk> {
    let (stripe, outlook) = (grid.stripes[row], grid.outlook(row));
    grid.flaws(row).map(move |(column, flaw)| BadChunk {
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
        let writable = source.set.check_writable().is_ok();
        let watches = source
            .segment
            .shards
            .iter()
            .map(|slot| source.set.watch(*slot).filter(|_| writable))
            .collect();
        Self {
            source,
            watches,
            unflushed: Mutex::default(),
        }
    }

    /// Reads and verifies every chunk of the stripes, rewrites the bad ones that it can, and returns all that were bad.
    pub fn mend(&self, stripes: Vec<Stripe>) -> Vec<BadChunk> {
        let mut grid = self.source.read_whole(stripes);
        let mut bad: Vec<Vec<BadChunk>> = (0..grid.stripes.len())
            .map(|row| bad_chunks(&grid, row).collect())
            .collect();
        let is_mendable = |chunk: &BadChunk| chunk.outlook == Outlook::Readable && self.watches[chunk.column].is_some();
        if bad.iter().flatten().any(is_mendable) {
            grid.decode();
        }
        let mut repairs: Vec<Vec<Rebuilt>> = vec![Vec::new(); self.watches.len()];
        for (row, chunks) in bad
            .iter_mut()
            .enumerate()
            .filter(|(_, chunks)| chunks.iter().any(is_mendable))
        {
            let mut columns = self.source.recode(&grid, row);
            for chunk in chunks {
                match &mut columns {
                    Some(columns) => {
                        repairs[chunk.column].push((chunk.stripe.at, std::mem::take(&mut columns[chunk.column])))
                    }
                    // Its good chunks do not decode to what was written.
                    None => chunk.outlook = Outlook::Lost,
                }
            }
        }
        let stored: Vec<bool> = repairs
            .into_iter()
            .enumerate()
            .map(|(column, chunks)| self.store(column, chunks))
            .collect();
        let mut bad = bad.concat();
        for chunk in &mut bad {
            chunk.rewritten = chunk.outlook == Outlook::Readable && stored[chunk.column];
        }
        let owed = bad
            .iter()
            .filter(|chunk| !chunk.rewritten && chunk.outlook != Outlook::Lost);
        for column in owed.map(|chunk| chunk.column).collect::<BTreeSet<_>>() {
            let slot = self.source.segment.shards[column];
            // That a shard is away says nothing against what it holds.
            let proven = bad
                .iter()
                .any(|chunk| chunk.column == column && chunk.flaw != Flaw::NoAnswer);
            if proven || self.source.set.writable(slot).is_some() {
                self.source.set.distrust(slot, self.source.segment.number);
            }
        }
        bad
    }

    /// Returns whether the column's shard took the chunks.
    fn store(&self, column: usize, chunks: Vec<Rebuilt>) -> bool {
        let Some(watch) = self.watches[column].as_ref().filter(|_| !chunks.is_empty()) else {
            return false;
        };
        self.unflushed.lock().insert(column);
        self.source.store(watch, chunks).is_ok()
    }

    /// Makes the repairs so far durable. Returns the columns for which that failed, and why.
    pub fn flush(&self) -> Vec<(usize, Error)> {
        let columns = std::mem::take(&mut *self.unflushed.lock());
        columns
            .into_iter()
            .filter_map(|column| Some((column, self.flush_column(column).err()?)))
            .collect()
    }

    /// Makes all that a column's shard holds of the segment durable, whoever wrote it.
    pub fn flush_column(&self, column: usize) -> Result<()> {
        let (set, segment) = (&self.source.set, &self.source.segment);
        let flushed = match &self.watches[column] {
            Some(watch) => self.source.flush(watch),
            None => Err(self.source.out_of_service(segment.shards[column])),
        };
        flushed.inspect_err(|_| set.distrust(segment.shards[column], segment.number))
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
        (0..grid.stripes.len()).flat_map(|row| bad_chunks(&grid, row)).collect()
    }

    pub(super) fn out_of_service(&self, slot: crate::ids::Slot) -> Error {
        Error::Unanswered(format!(
            "shard {} is or has been out of service",
            self.set.name_of(slot)
        ))
    }

    /// Makes a shard's file of this segment durable. A flush that follows a setback proves nothing, since
    /// the writes before it may be lost with nobody left to tell.
    pub(super) fn flush(&self, watch: &Watch) -> Result<()> {
        if !self.set.has_stayed(watch) {
            return Err(self.out_of_service(watch.slot()));
        }
        let name = self.name.clone();
        watch
            .disk()
            .change(move |backend| backend.flush(&name))
            .wait()
            .map_err(|error| self.give_up(watch, &error))?;
        if self.set.has_stayed(watch) {
            Ok(())
        } else {
            Err(self.out_of_service(watch.slot()))
        }
    }

    fn give_up(&self, watch: &Watch, error: &std::io::Error) -> Error {
        self.set.fail(watch.slot(), error);
        Error::Unanswered(format!("shard {}: {error}", watch.disk().location))
    }

    pub(super) fn store(&self, watch: &Watch, chunks: Vec<Rebuilt>) -> Result<()> {
        if !self.set.has_stayed(watch) {
            return Err(self.out_of_service(watch.slot()));
        }
        let mut runs: Vec<Rebuilt> = Vec::new();
        for (at, bytes) in chunks {
            if let Some(meter) = &self.meter {
                meter.written_bytes.fetch_add(bytes.len() as u64, Relaxed);
            }
            match runs.last_mut() {
                Some((start, run)) if *start + run.len() as u64 == at => run.extend_from_slice(&bytes),
                _ => runs.push((at, bytes)),
            }
        }
        let name = self.name.clone();
        let write = move |backend: &dyn crate::backend::Backend| {
            runs.iter().try_for_each(|(at, bytes)| backend.write(&name, *at, bytes))
        };
        watch
            .disk()
            .change(write)
            .wait()
            .map_err(|error| self.give_up(watch, &error))
    }
}
