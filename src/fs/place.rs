//! Decides the order in which files' bytes get their addresses. New bytes are staged in memory, and placed file by
//! file, each in the order of its offsets, before any tree is stored. So every commit holds all that came before it.
//! A lone writer that keeps to that order needs no staging, and goes straight to the log.

use std::collections::HashMap;
use std::ops::Range;

use super::extent::{Body, Extent};
use super::items::InodeNo;
use super::records::VolumeId;
use super::{Fs, PanicGuard, State, Txn};
use crate::block::address::BlockRef;
use crate::block::index::dedup::{DedupIndex, Stored};
use crate::block::stage::Placing;
use crate::error::{Error, Result};
use crate::tree::node::Key;
use crate::tree::{OnCold, Tree};

/// What one file must have had written in order, with no other write between, before it goes straight to the log.
const STREAM_BYTES: u64 = 4 << 20;

/// What is known of the writes since the last placing.
#[derive(Default)]
pub(super) struct Staged {
    /// The latest writes that followed each other in one file.
    run: Option<Run>,
    /// Something that is staged is no part of `run`.
    is_mixed: bool,
    /// The staged chunks of a pool with dedup, by fingerprint.
    pub chunks: HashMap<u64, Stored>,
}

struct Run {
    file: (VolumeId, InodeNo),
    range: Range<u64>,
}

impl Staged {
    fn is_streaming(&self) -> bool {
        let is_long = |run: &Run| run.range.end - run.range.start >= STREAM_BYTES;
        !self.is_mixed && self.run.as_ref().is_some_and(is_long)
    }
}

impl Txn<'_> {
    /// Stores the bytes that go in `range` of a file. The block has one reference, which an extent must take over.
    pub(super) fn store_bytes(&mut self, number: InodeNo, range: Range<u64>, bytes: &[u8]) -> Result<BlockRef> {
        let blocks = &self.view.fs.blocks;
        let file = (self.view.volume, number);
        let has_staged = blocks.staged_bytes() > 0;
        match &mut self.staged.run {
            Some(run) if run.file == file && run.range.end == range.start => run.range.end = range.end,
            run => {
                *run = Some(Run { file, range });
                self.staged.is_mixed = has_staged;
            }
        }
        if self.staged.is_streaming() && !has_staged {
            blocks.append(bytes)
        } else {
            Ok(blocks.stage(bytes))
        }
    }
}

impl Fs {
    /// Places what is staged now, so that the figures of the pool and of each shard take it in.
    pub fn place_now(&self) -> Result<()> {
        let mut state = self.state.lock();
        self.set.check_writable()?;
        self.place_staged(&mut state)
    }

    /// Places the start of a lone writer's run, so that the rest can follow it straight to the log.
    pub(super) fn place_if_streaming(&self, state: &mut State) -> Result<()> {
        if state.staged.is_streaming() {
            self.place_staged(state)?;
        }
        Ok(())
    }

    /// Gives an address to every staged block that a file still refers to. It needs no answer from a shard.
    pub(super) fn place_staged(&self, state: &mut State) -> Result<()> {
        if self.blocks.staged_bytes() == 0 {
            return Ok(());
        }
        let _guard = PanicGuard(self);
        let mut placing = self.blocks.begin_placing();
        for tree in state.catalog.changed_trees() {
            for key in tree.staged_keys() {
                self.break_off_on_error(self.place_extent(tree, key, &mut placing, &mut state.dedup))?;
            }
        }
        placing.finish();
        state.staged.is_mixed = false;
        state.staged.chunks.clear();
        Ok(())
    }

    fn place_extent(
        &self,
        tree: &mut Tree,
        key: Key,
        placing: &mut Placing,
        dedup: &mut Option<DedupIndex>,
    ) -> Result<()> {
        let found = tree.get(&self.nodes, key, |item| Extent::decode(key, item))?;
        let Some(Extent {
            start,
            body: Body::Block(staged, detail),
        }) = found
        else {
            return Err(Error::Corrupt("a staged block has no extent".into()));
        };
        let mut extent = Extent {
            start,
            body: Body::Block(placing.place(staged)?, detail),
        };
        if let Some(dedup) = dedup
            && let Some((fingerprint, stored)) = extent.fingerprinted_chunk()
        {
            dedup.note(&self.blocks, fingerprint, stored);
        }
        // Joining only saves an item, so it is left undone unless the extent before is at hand.
        let key_before = Key { offset: start, ..key };
        if let Ok(Some(before)) = tree.get_or(OnCold::Fail, &self.nodes, key_before, |item| {
            Extent::decode(key_before, item)
        }) && let Some(joined) = before.joined_with(&extent)
            && tree.remove(&self.nodes, key_before).is_ok()
        {
            extent = joined;
        }
        extent.as_item(|item| tree.put(&self.nodes, key, item))
    }
}
