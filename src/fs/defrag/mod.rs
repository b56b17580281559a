//! Copies scattered files into the order of their offsets. Every tree that refers to the old bytes is made to
//! refer to the copy, so snapshots, clones and copies go on sharing. No file's contents or times change.
//!
//! `choose` finds what to move, a step here reads it with no lock held, and `relocate` moves it.

mod choose;
mod parts;
mod relocate;
mod scatter;

use std::collections::HashSet;
use std::mem;
use std::ops::RangeInclusive;

use self::choose::Batch;
use self::parts::{PART_BYTES, Part, Parts, Survey};
use self::relocate::Outcome;
use super::items::{EntryNo, InodeNo, Kind};
use super::records::VolumeId;
use super::{Cost, Fs};
use crate::block::address::Addr;
use crate::block::{Blocks, Thoroughness};
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::shards::label::Feature;
use crate::tree::node::Key;

/// The most that moves while other changes wait.
const STEP_BYTES: u64 = 32 << 20;
const STEP_PARTS: usize = 8192;
/// By how much the trees may grow, in thousandths of the live bytes, for the extents that are cut in snapshots.
const GROWTH_PER_MILLE: u64 = 10;
const LEAST_GROWTH_BYTES: u64 = 16 << 10;
/// What a part that lies apart is taken to cost in the cache, beyond its own bytes.
const PIECE_BYTES: u64 = 32 << 10;

/// What to defragment.
#[derive(Clone, Copy)]
pub enum Scope {
    /// Every file of the main tree and of the clones.
    Pool,
    /// A file, or all below a directory.
    Path(VolumeId, InodeNo),
}

/// Hears of a defragmentation's progress.
pub trait Watch {
    /// A batch of so many bytes is about to move.
    fn begin(&self, total_bytes: u64);
    /// So many more have been read. It may wait, and an error stops the job.
    fn step(&self, bytes: u64) -> Result<()>;
    /// So many bytes have been given to the log, nodes included.
    fn wrote(&self, bytes: u64);
}

/// Whose order a block takes, if several files share it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Rank {
    /// That of the one file that was named.
    First,
    /// That of the oldest file in the main tree, or else in the oldest clone.
    InTurn,
}

struct Defrag<'a> {
    fs: &'a Fs,
    watch: &'a dyn Watch,
    rank: Rank,
    /// The first address that was given out during the job.
    began_at: Addr,
    /// How much the trees may still grow.
    allowance_bytes: i64,
    /// Why the first part that should have moved has not.
    failure: Option<Error>,
}

/// Cuts parts into groups of about `limit_bytes`, where each costs `extra_bytes` more than its length.
fn in_groups(parts: &[Part], limit_bytes: u64, extra_bytes: u64) -> Vec<&[Part]> {
    let mut groups = Vec::new();
    let mut first = 0;
    let mut bytes = 0;
    for (index, part) in parts.iter().enumerate() {
        bytes += u64::from(part.block.len) + extra_bytes;
        if bytes >= limit_bytes || index + 1 - first == STEP_PARTS || index + 1 == parts.len() {
            groups.push(&parts[first..=index]);
            first = index + 1;
            bytes = 0;
        }
    }
    groups
}

/// Fetches parts in the order of the disks.
fn read_together(blocks: &Blocks, parts: &[Part]) -> Vec<Result<Vec<u8>>> {
    let _pin = blocks.pin();
    blocks.prefetch(parts.iter().map(|part| part.block.range()).collect());
    let read = |part: &Part| {
        if blocks.may_be_punched_out(part.block) {
            return Err(Error::NotFound);
        }
        let mut bytes = vec![0; part.block.len as usize];
        blocks.read(part.block.addr, &mut bytes)?;
        Ok(bytes)
    };
    parts.iter().map(read).collect()
}

impl Fs {
    /// The main tree, and then the clones from the oldest on.
    fn live_volumes(&self) -> Vec<VolumeId> {
        let mut live: Vec<_> = self.volumes().into_iter().filter(|record| record.is_live()).collect();
        live.sort_by_key(|record| record.family);
        live.iter().map(|record| record.id).collect()
    }

    /// The files below a directory, by number.
    fn files_below(&self, volume: VolumeId, top: InodeNo, watch: &dyn Watch) -> Result<Vec<InodeNo>> {
        let mut files = Vec::new();
        let mut dirs = vec![top];
        let mut entered = HashSet::new();
        while let Some(dir) = dirs.pop() {
            // A directory may be met twice if it moves meanwhile.
            if !entered.insert(dir) {
                continue;
            }
            self.view(volume)?
                .entries(dir, EntryNo(0)..EntryNo(u64::MAX), |_, entry| {
                    if entry.is_dir() {
                        dirs.push(entry.inode);
                    } else {
                        files.push(entry.inode);
                    }
                    Ok(Flow::GoOn)
                })?;
            watch.step(0)?;
        }
        files.sort_unstable();
        files.dedup();
        Ok(files)
    }

    /// Defragments what needs it, and commits. Bytes that cannot move fail it only at the end.
    pub fn defrag(&self, scope: Scope, watch: &dyn Watch) -> Result<()> {
        self.check_fit_to_defrag()?;
        self.set.allow(Feature::Bands)?;
        // What is staged gets its addresses first, so that it is among what may move.
        self.commit(Thoroughness::Quick)?;
        let mut job = Defrag {
            fs: self,
            watch,
            rank: Rank::InTurn,
            began_at: self.blocks.next_addr(),
            allowance_bytes: (self.blocks.live_bytes() / 1000 * GROWTH_PER_MILLE).max(LEAST_GROWTH_BYTES) as i64,
            failure: None,
        };
        match scope {
            Scope::Pool => {
                for volume in self.live_volumes() {
                    match job.run(volume, [Key::MIN..=Key::MAX].into_iter()) {
                        // It has been deleted or rolled back since it was listed.
                        Ok(()) | Err(Error::Stale) => {}
                        Err(error) => return Err(error),
                    }
                }
            }
            Scope::Path(volume, inode) => {
                let mut files = vec![inode];
                if self.view(volume)?.inode(inode)?.is_dir() {
                    files = self.files_below(volume, inode, watch)?;
                } else {
                    job.rank = Rank::First;
                }
                job.run(volume, files.iter().map(|file| file.keys(Kind::Extent)))?;
            }
        }
        self.sync()?;
        match job.failure {
            Some(error) => Err(error),
            None => Ok(()),
        }
    }

    /// The copy takes the place of the original, so it must be as safe, and the original must be freed.
    fn check_fit_to_defrag(&self) -> Result<()> {
        self.set.check_writable()?;
        self.complete_catalog()?;
        self.blocks.require_certain_counts()?;
        if !self.set.can_place_whole() {
            return Err(Error::Unanswered(
                "a shard is out of service, and a copy would lack its part; run defrag again once the pool is healthy"
                    .into(),
            ));
        }
        Ok(())
    }
}

impl Defrag<'_> {
    /// Defragments the extents within some ranges of keys.
    fn run(&mut self, volume: VolumeId, ranges: impl Iterator<Item = RangeInclusive<Key>>) -> Result<()> {
        let mut batch = Batch::default();
        for range in ranges {
            let mut next = Some(*range.start());
            while let Some(first) = next {
                self.fs.blocks.give_way_everywhere();
                next = self.gather(volume, first, *range.end(), &mut batch)?;
                self.watch.step(0)?;
                if batch.is_full() {
                    self.move_batch(volume, mem::take(&mut batch))?;
                }
            }
        }
        self.move_batch(volume, batch)
    }

    fn move_batch(&mut self, volume: VolumeId, batch: Batch) -> Result<()> {
        let parts = self.choose(volume, batch)?;
        if parts.all.is_empty() {
            return Ok(());
        }
        self.watch.begin(parts.bytes());
        // A step needs room for its copy before its original is freed.
        self.fs.blocks.look_at_room();
        let step_bytes = STEP_BYTES
            .min(self.fs.held_limit_bytes / 3)
            .min(self.fs.offered_bytes() / 4);
        let step_bytes = step_bytes.max(u64::from(PART_BYTES) / 4);
        for step in in_groups(&parts.all, step_bytes, 0) {
            let parts = step.iter().cloned().collect();
            let survey = self.survey_ahead(&parts)?;
            self.step_or_halve(&parts, survey, step_bytes)?;
        }
        Ok(())
    }

    /// Moves the parts in halves if they would rewrite more than `limit_bytes` of nodes, and that lessens it.
    fn step_or_halve(&mut self, parts: &Parts, survey: Survey, limit_bytes: u64) -> Result<()> {
        if survey.node_bytes > limit_bytes && parts.all.len() > 1 {
            let (first, second) = parts.all.split_at(parts.all.len() / 2);
            let first = first.iter().cloned().collect();
            let of_first = self.survey_ahead(&first)?;
            if of_first.node_bytes < survey.node_bytes / 4 * 3 {
                self.step_or_halve(&first, of_first, limit_bytes)?;
                let second = second.iter().cloned().collect();
                return self.step_or_halve(&second, self.survey_ahead(&second)?, limit_bytes);
            }
        }
        self.step(parts)
    }

    fn step(&mut self, parts: &Parts) -> Result<()> {
        let fs = self.fs;
        let bytes = self.read(parts)?;
        fs.check_fit_to_defrag()?;
        let survey = self.survey_ahead(parts)?;
        let mut copies = Vec::new();
        for (bytes, is_explained) in bytes.into_iter().zip(survey.is_explained) {
            copies.push(match bytes {
                Ok(bytes) => Some(bytes),
                // Otherwise its file has been deleted or overwritten meanwhile.
                Err(error) => {
                    if is_explained {
                        self.failure.get_or_insert(error);
                    }
                    None
                }
            });
        }
        let cost = Cost::Adds(parts.bytes() + survey.node_bytes);
        let relocated = fs.relocate(&fs.admit(cost)?, parts, copies, self.allowance_bytes)?;
        self.watch.wrote(relocated.written_bytes);
        match relocated.outcome {
            Outcome::Moved { growth_bytes } => self.allowance_bytes -= growth_bytes,
            Outcome::WouldGrow => {
                let why = "some files stay scattered, since their snapshots would take over 1% more room; delete some of those";
                self.failure.get_or_insert(Error::Failed(why.into()));
            }
        }
        fs.reap_while(|| true)?;
        fs.commit(Thoroughness::Quick)
    }

    /// This also brings the nodes into memory, so that other changes do not wait while they are read.
    fn survey_ahead(&self, parts: &Parts) -> Result<Survey> {
        let moment = self.fs.moment(&mut self.fs.state.lock(), parts)?;
        self.fs.survey(&moment, parts)
    }

    /// The bytes of each part. No pin outlasts a group, since compaction waits for pins and the job may rest.
    fn read(&self, parts: &Parts) -> Result<Vec<Result<Vec<u8>>>> {
        let blocks = &self.fs.blocks;
        let mut all = Vec::with_capacity(parts.all.len());
        for group in in_groups(&parts.all, blocks.readahead_bytes() / 2, PIECE_BYTES) {
            blocks.give_way_everywhere();
            all.extend(read_together(blocks, group));
            self.watch
                .step(group.iter().map(|part| u64::from(part.block.len)).sum())?;
        }
        Ok(all)
    }
}
