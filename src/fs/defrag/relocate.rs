//! Gives parts new addresses, in every volume at once. The copy, the new nodes and the new roots all go into one
//! commit, and the old trees are then dropped as a deleted snapshot's is. So a crash leaves all or nothing of it.

use super::parts::{Parts, extent_with_block};
use crate::block::address::{Addr, BlockRef};
use crate::block::budget::Admission;
use crate::block::index::dedup::Stored;
use crate::error::{Dismiss, Result};
use crate::fs::extent::{Body, Extent};
use crate::fs::items::{InodeNo, Kind};
use crate::fs::{Fs, PanicGuard, State};
use crate::tree::node::Leaf;
use crate::tree::rewrite::{KeySet, Rewrite};

pub(super) struct Relocated {
    pub written_bytes: u64,
    pub outcome: Outcome,
}

pub(super) enum Outcome {
    /// The trees have grown, or shrunk, by so much.
    Moved { growth_bytes: i64 },
    /// They would have grown by more than was allowed, so they are as they were, and the copy is waste.
    WouldGrow,
}

/// Where some parts have been copied to.
struct Moves<'a> {
    parts: &'a Parts,
    keys: KeySet,
    /// For each part its new address, unless it stays.
    to: Vec<Option<Addr>>,
}

impl Moves<'_> {
    /// The extents that hold the same bytes of a file after the move, unless no byte of this one moves.
    fn translate(&self, extent: &Extent) -> Option<Vec<Extent>> {
        let Body::Block(block, detail) = extent.body else {
            return None;
        };
        let mut translated = Vec::new();
        let mut done = extent.start;
        for (index, within) in self.parts.overlapping(block) {
            let Some(to) = self.to[index] else { continue };
            let old = block.slice(within.clone());
            let new = BlockRef {
                addr: to + (old.addr.0 - self.parts.all[index].block.addr.0),
                len: old.len,
            };
            if old == block {
                return Some(vec![Extent {
                    start: extent.start,
                    body: Body::Block(new, detail),
                }]);
            }
            if extent.is_packed() {
                // A compressed block moves whole, or not at all.
                return None;
            }
            let range = extent.start + u64::from(within.start)..extent.start + u64::from(within.end);
            translated.extend(extent.clip(done..range.start));
            let mut moved = extent.clip(range.clone())?;
            if let Body::Block(block, _) = &mut moved.body {
                *block = new;
            }
            translated.push(moved);
            done = range.end;
        }
        if translated.is_empty() {
            return None;
        }
        translated.extend(extent.clip(done..u64::MAX));
        Some(translated)
    }

    /// A leaf with its extents translated, unless none moves. Adds the chunks that dedup must hear of to `chunks`.
    fn edit(&self, leaf: &Leaf, chunks: &mut Vec<(u64, Stored)>) -> Result<Option<Leaf>> {
        let mut edited = Leaf::default();
        let mut has_changed = false;
        for (key, item) in leaf.items() {
            let mut translated = None;
            if self.keys.contains(key)
                && let Some((extent, _)) = extent_with_block(key, item)?
            {
                translated = self.translate(&extent);
            }
            let Some(extents) = translated else {
                edited.insert(edited.len(), key, item);
                continue;
            };
            has_changed = true;
            for extent in extents {
                chunks.extend(extent.fingerprinted_chunk());
                push_extent(&mut edited, InodeNo(key.object), extent)?;
            }
        }
        Ok(has_changed.then_some(edited))
    }
}

/// Adds an extent at the end of a leaf, as a continuation of the last item where it is one.
fn push_extent(leaf: &mut Leaf, inode: InodeNo, mut extent: Extent) -> Result<()> {
    let key_before = inode.key(Kind::Extent, extent.start);
    if let Some((key, item)) = leaf.last()
        && key == key_before
        && let Some(joined) = Extent::decode(key, item)?.joined_with(&extent)
    {
        leaf.remove(leaf.len() - 1);
        extent = joined;
    }
    let key = inode.key(Kind::Extent, extent.end());
    extent.as_item(|item| leaf.insert(leaf.len(), key, item));
    Ok(())
}

impl Fs {
    /// Moves the parts whose bytes are given and whose references are all accounted for.
    pub(super) fn relocate(
        &self,
        _: &Admission,
        parts: &Parts,
        bytes: Vec<Option<Vec<u8>>>,
        allowance_bytes: i64,
    ) -> Result<Relocated> {
        let mut state = self.state.lock();
        let _guard = PanicGuard(self);
        let moment = self.moment(&mut state, parts)?;
        let survey = self.survey(&moment, parts)?;
        let spent_before = self.blocks.spent_bytes();
        let mut copies = Vec::new();
        for (bytes, is_explained) in bytes.into_iter().zip(survey.is_explained) {
            copies.push(match bytes {
                Some(bytes) if is_explained => Some(self.break_off_on_error(self.blocks.append(&bytes))?),
                _ => None,
            });
        }
        let to = copies.iter().map(|copy| copy.map(|copy| copy.addr)).collect();
        let moves = Moves {
            parts,
            keys: parts.keys(),
            to,
        };
        let outcome = self.rewrite_volumes(&mut state, &moves, allowance_bytes);
        // The new leaves have references of their own.
        for copy in copies.into_iter().flatten() {
            self.blocks.release(copy);
        }
        // The copy must be on as many shards as a user's write before the original goes.
        state.for_users = true;
        // Until the flush, the volumes' records name the old roots.
        self.flush_trees(&mut state)?;
        self.note_change(&mut state)?;
        Ok(Relocated {
            written_bytes: self.blocks.spent_bytes() - spent_before,
            outcome: outcome?,
        })
    }

    /// Has every volume refer to the copies, or else leaves every one as it was.
    fn rewrite_volumes(&self, state: &mut State, moves: &Moves, allowance_bytes: i64) -> Result<Outcome> {
        let mut chunks = Vec::new();
        let mut edit = |leaf: &Leaf| moves.edit(leaf, &mut chunks);
        let mut rewrite = Rewrite::new(&self.nodes, &moves.keys, &mut edit);
        let mut new_roots = Vec::new();
        let mut outcome = Ok(());
        for record in state.catalog.records() {
            match rewrite.tree(record.root) {
                Ok(new_root) => new_roots.extend(new_root.map(|root| (record.id, root))),
                Err(error) => {
                    outcome = Err(error);
                    break;
                }
            }
        }
        let growth_bytes = rewrite.growth_bytes;
        state.catalog.dying.extend(rewrite.into_made());
        outcome?;
        if growth_bytes > allowance_bytes {
            return Ok(Outcome::WouldGrow);
        }
        state.catalog.replace_trees(&self.nodes, &new_roots)?;
        state
            .catalog
            .follow_live_twins(&self.nodes, &new_roots)
            .ignore_because("the live tree then counts as changed");
        if let Some(dedup) = &mut state.dedup {
            for (fingerprint, stored) in chunks {
                dedup.note(&self.blocks, fingerprint, stored);
            }
        }
        Ok(Outcome::Moved { growth_bytes })
    }
}
