//! The runs of addresses that a defragmentation may move, and the extents in all volumes that refer to them.
//! A part moves only if every reference to it has been found, so that nothing that was shared is stored twice.

use std::collections::BTreeMap;
use std::ops::{Range, RangeInclusive};

use crate::block::address::{Addr, BlockRef};
use crate::error::Result;
use crate::fs::extent::Extent;
use crate::fs::items::{InodeNo, Kind};
use crate::fs::{Fs, State};
use crate::tree::node::{BLOCK_LIMIT, Item, Key};
use crate::tree::rewrite::KeySet;

/// No compressed or fingerprinted block is longer, so none is cut.
pub(super) const PART_BYTES: u32 = 1 << 20;

/// What cutting an extent around a part may add to a leaf, and to the commit's list of changed counts.
const CUT_BYTES: u64 = 96;

/// A range of one inode, in whichever volumes have it.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Home {
    pub inode: InodeNo,
    pub range: Range<u64>,
}

/// Addresses that move together.
#[derive(Clone)]
pub(super) struct Part {
    pub block: BlockRef,
    /// The index of its stretch.
    pub stretch: usize,
    /// Where extents may refer to it. The first is its place in the file that is being defragmented.
    pub homes: Vec<Home>,
}

/// Parts that do not overlap, in the order in which they are to lie.
#[derive(Default)]
pub(super) struct Parts {
    pub all: Vec<Part>,
    by_addr: BTreeMap<Addr, usize>,
}

/// The trees and the counts at one moment.
pub(super) struct Moment {
    pub roots: Vec<BlockRef>,
    /// For each part, the references to all its bytes together.
    references: Vec<u64>,
}

/// What a look for the references to some parts has found.
pub(super) struct Survey {
    /// For each part, whether all have been found.
    pub is_explained: Vec<bool>,
    /// Some part is in use, and has references that have not been found.
    pub lacks_homes: bool,
    /// At most what the nodes would take that a move writes.
    pub node_bytes: u64,
}

impl Home {
    /// If so, the keys of this one take in an extent with the other's range.
    pub fn overlaps(&self, other: &Self) -> bool {
        self.inode == other.inode && self.range.start < other.range.end && other.range.start < self.range.end
    }

    /// An extent's key is its end, which may lie a whole block past the range.
    fn keys(&self) -> RangeInclusive<Key> {
        let last = self.range.end.saturating_add(BLOCK_LIMIT.into());
        self.inode.key(Kind::Extent, self.range.start + 1)..=self.inode.key(Kind::Extent, last)
    }
}

/// The extent in an item, if it is one that refers to a block.
pub(super) fn extent_with_block(key: Key, item: Item) -> Result<Option<(Extent, BlockRef)>> {
    match item.block {
        Some(block) if Kind::of(key) == Some(Kind::Extent) => Ok(Some((Extent::decode(key, item)?, block))),
        _ => Ok(None),
    }
}

impl FromIterator<Part> for Parts {
    fn from_iter<T: IntoIterator<Item = Part>>(parts: T) -> Self {
        let all: Vec<Part> = parts.into_iter().collect();
        let by_addr = all
            .iter()
            .enumerate()
            .map(|(index, part)| (part.block.addr, index))
            .collect();
        Self { all, by_addr }
    }
}

impl Parts {
    /// Adds those addresses of an extent that no part has yet.
    pub fn add(&mut self, stretch: usize, inode: InodeNo, extent: &Extent, block: BlockRef) {
        let home = Home {
            inode,
            range: extent.start..extent.end(),
        };
        let mut free = Vec::new();
        let mut from = 0;
        for (_, taken) in self.overlapping(block) {
            free.push(from..taken.start);
            from = taken.end;
        }
        free.push(from..block.len);
        for range in free {
            for start in range.clone().step_by(PART_BYTES as usize) {
                let block = block.slice(start..range.end.min(start + PART_BYTES));
                self.by_addr.insert(block.addr, self.all.len());
                self.all.push(Part {
                    block,
                    stretch,
                    homes: vec![home.clone()],
                });
            }
        }
    }

    /// The index of each part that a block overlaps, and where in the block, in the order of their addresses.
    pub fn overlapping(&self, block: BlockRef) -> Vec<(usize, Range<u32>)> {
        let first = self
            .by_addr
            .range(..=block.addr)
            .next_back()
            .map_or(block.addr, |(addr, _)| *addr);
        let mut found = Vec::new();
        for (_, index) in self.by_addr.range(first..block.end()) {
            let part = self.all[*index].block;
            let start = part.addr.max(block.addr).0 - block.addr.0;
            let end = part.end().min(block.end()).0.saturating_sub(block.addr.0);
            if start < end {
                found.push((*index, start as u32..end as u32));
            }
        }
        found
    }

    pub fn keys(&self) -> KeySet {
        KeySet::new(self.all.iter().flat_map(|part| &part.homes).map(Home::keys).collect())
    }

    pub fn bytes(&self) -> u64 {
        self.all.iter().map(|part| u64::from(part.block.len)).sum()
    }
}

impl Fs {
    /// Stores every tree, and notes where they are and how often the parts are referred to.
    pub(super) fn moment(&self, state: &mut State, parts: &Parts) -> Result<Moment> {
        self.flush_trees(state)?;
        let mut roots: Vec<BlockRef> = state.catalog.records().map(|record| record.root).collect();
        // What a deleted tree refers to is accounted for, and needs no rewriting.
        roots.extend(&state.catalog.dying);
        let references = parts
            .all
            .iter()
            .map(|part| self.blocks.total_references(part.block))
            .collect();
        self.blocks.require_certain_counts()?;
        Ok(Moment { roots, references })
    }

    /// Looks for the references to each part in its homes. It is exact while `state` is held since the moment.
    pub(super) fn survey(&self, moment: &Moment, parts: &Parts) -> Result<Survey> {
        let mut found = vec![0; parts.all.len()];
        let mut cuts = 0;
        let node_bytes = self.nodes.visit_shared(&moment.roots, &parts.keys(), &mut |_, item| {
            for (index, within) in item.block.map(|block| parts.overlapping(block)).unwrap_or_default() {
                found[index] += within.len() as u64;
                cuts += 1;
            }
            Ok(())
        })?;
        let is_explained = found
            .iter()
            .zip(&moment.references)
            .map(|(found, all)| *all > 0 && found >= all)
            .collect();
        Ok(Survey {
            is_explained,
            lacks_homes: found.iter().zip(&moment.references).any(|(found, all)| found < all),
            node_bytes: 3 * node_bytes + cuts * CUT_BYTES,
        })
    }
}
