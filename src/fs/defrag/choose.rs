//! Finds the stretches of files that are scattered, and decides which of their bytes move.
//! A choice is only advice: `relocate` checks the references again.

use std::collections::BTreeSet;
use std::mem;

use super::parts::{Home, Moment, Parts, extent_with_block};
use super::scatter::is_scattered;
use super::{Defrag, Rank};
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::extent::Extent;
use crate::fs::items::{InodeNo, Kind};
use crate::fs::records::VolumeId;
use crate::tree::node::Key;
use crate::tree::rewrite::KeySet;

/// A file is judged, and copied, in stretches of at most this size.
const STRETCH_BYTES: u64 = 256 << 20;
const STRETCH_EXTENTS: usize = 1 << 14;
/// Stretches are gathered up to these limits, since one look through all the trees serves a whole batch.
const BATCH_BYTES: u64 = 4 << 30;
const BATCH_PARTS: usize = 1 << 16;
/// Items that are gone through with one view, which holds compaction up.
const ITEMS_PER_VIEW: usize = 1 << 16;
/// A part that is in more places than this, as a chunk of zeros may be, stays where it is.
const HOME_LIMIT: usize = 64;
/// The homes beyond their own that the parts of one batch may have.
const FURTHER_HOMES: usize = 1 << 20;

/// Consecutive extents of one file.
#[derive(Default)]
struct Stretch {
    extents: Vec<(InodeNo, Extent, BlockRef)>,
    bytes: u64,
}

/// The parts of scattered stretches in one volume.
#[derive(Default)]
pub(super) struct Batch {
    parts: Parts,
    stretches: usize,
    bytes: u64,
}

impl Stretch {
    fn has_room_for(&self, inode: InodeNo) -> bool {
        let is_same_file = self.extents.last().is_none_or(|(last, ..)| *last == inode);
        is_same_file && self.bytes < STRETCH_BYTES && self.extents.len() < STRETCH_EXTENTS
    }
}

impl Batch {
    fn consider(&mut self, stretch: Stretch) {
        if !is_scattered(stretch.extents.iter().map(|(.., block)| block.range())) {
            return;
        }
        for (inode, extent, block) in &stretch.extents {
            self.parts.add(self.stretches, *inode, extent, *block);
        }
        self.stretches += 1;
        self.bytes += stretch.bytes;
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= BATCH_BYTES || self.parts.all.len() >= BATCH_PARTS
    }
}

impl Defrag<'_> {
    /// Adds scattered stretches from `first` on to a batch. Returns the key to go on from, unless it has reached `last`.
    pub(super) fn gather(&self, volume: VolumeId, first: Key, last: Key, batch: &mut Batch) -> Result<Option<Key>> {
        let mut stretch = Stretch::default();
        let mut count = 0;
        let mut rest = None;
        self.fs.view(volume)?.scan(first..=last, |key, item| {
            let inode = InodeNo(key.object);
            if Kind::of(key) != Some(Kind::Extent) || !stretch.has_room_for(inode) {
                batch.consider(mem::take(&mut stretch));
                if batch.is_full() || count >= ITEMS_PER_VIEW {
                    rest = Some(key);
                    return Ok(Flow::Stop);
                }
            }
            count += 1;
            // What has been written or moved since the job began stays where it is, so the job ends.
            if let Some((extent, block)) = extent_with_block(key, item)?
                && block.end() <= self.began_at
            {
                stretch.bytes += u64::from(block.len);
                stretch.extents.push((inode, extent, block));
            }
            Ok(Flow::GoOn)
        })?;
        batch.consider(stretch);
        Ok(rest)
    }

    /// The parts of a batch that can move, in the stretches that this would help.
    pub(super) fn choose(&self, volume: VolumeId, batch: Batch) -> Result<Parts> {
        let mut parts = batch.parts;
        if parts.all.is_empty() {
            return Ok(parts);
        }
        let mut can_move = self.find_references(&mut parts)?;
        for index in self.claimed_by_others(volume, &parts)? {
            can_move[index] = false;
        }
        let movable: Vec<_> = parts
            .all
            .into_iter()
            .zip(can_move)
            .filter(|(_, can_move)| *can_move)
            .map(|(part, _)| part)
            .collect();
        let stretches = movable.chunk_by(|a, b| a.stretch == b.stretch);
        let scattered = stretches.filter(|parts| is_scattered(parts.iter().map(|part| part.block.range())));
        Ok(scattered.flatten().cloned().collect())
    }

    /// Gives each part the homes of the extents that refer to it. Returns for each whether those are all.
    fn find_references(&self, parts: &mut Parts) -> Result<Vec<bool>> {
        let fs = self.fs;
        let moment = fs.moment(&mut fs.state.lock(), parts)?;
        // Snapshots and clones have a block at the same place in the same inode.
        let survey = fs.survey(&moment, parts)?;
        if !survey.lacks_homes {
            // One part's home may take in a reference to another, which a later step must find by itself.
            self.add_homes(&moment, &parts.keys(), parts)?;
            return Ok(survey.is_explained);
        }
        // Copies and duplicates may have it anywhere.
        self.add_homes(&moment, &KeySet::all(), parts)?;
        Ok(fs.survey(&moment, parts)?.is_explained)
    }

    /// Gives each part the homes of the extents among `keys` that refer to it.
    fn add_homes(&self, moment: &Moment, keys: &KeySet, parts: &mut Parts) -> Result<()> {
        let mut room = FURTHER_HOMES;
        let mut count = 0;
        self.fs.nodes.visit_shared(&moment.roots, keys, &mut |key, item| {
            count += 1;
            if count % ITEMS_PER_VIEW == 0 {
                // This may take long, and the job may be told to stop.
                self.watch.step(0)?;
            }
            let Some((extent, block)) = extent_with_block(key, item)? else {
                return Ok(());
            };
            let home = Home {
                inode: InodeNo(key.object),
                range: extent.start..extent.end(),
            };
            for (index, _) in parts.overlapping(block) {
                let homes = &mut parts.all[index].homes;
                if room > 0 && homes.len() < HOME_LIMIT && !homes.iter().any(|known| known.overlaps(&home)) {
                    homes.push(home.clone());
                    room -= 1;
                }
            }
            Ok(())
        })?;
        Ok(())
    }

    /// The parts that lie where they do for the sake of a live file, or of a place in this one, that comes first.
    /// Otherwise two files that share blocks would scatter each other at every run.
    fn claimed_by_others(&self, volume: VolumeId, parts: &Parts) -> Result<BTreeSet<usize>> {
        let mut volumes = Vec::new();
        if self.rank == Rank::InTurn {
            volumes.extend(self.fs.live_volumes().into_iter().take_while(|id| *id != volume));
        }
        volumes.push(volume);
        let keys = parts.keys();
        let mut claimed = BTreeSet::new();
        for other in volumes {
            let view = match self.fs.view(other) {
                // It has been deleted or rolled back since it was listed.
                Err(Error::Stale) => continue,
                view => view?,
            };
            for range in keys.ranges() {
                view.scan(range.clone(), |key, item| {
                    for (index, _) in item.block.map(|block| parts.overlapping(block)).unwrap_or_default() {
                        let own = &parts.all[index].homes[0];
                        let is_rival = self.rank == Rank::InTurn || key.object == own.inode.0;
                        if is_rival && (other != volume || key <= own.inode.key(Kind::Extent, own.range.start)) {
                            claimed.insert(index);
                        }
                    }
                    Ok(Flow::GoOn)
                })?;
            }
        }
        Ok(claimed)
    }
}
