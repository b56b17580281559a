//! Loads the index of refcounts and the dedup index, or rebuilds them from the trees. Both are derived state:
//! the trees have the last word, but only by a census that has read all of them.

use super::extent::Extent;
use super::items::Kind;
use super::{Fs, Origin};
use crate::block::index::census::{Comparison, DeadRanges, OnMismatch, Unreferenced};
use crate::block::index::dedup::{DedupIndex, Stored};
use crate::error::{Dismiss, Result};
use crate::tree::node::{Item, Key};

impl Fs {
    /// Why the stored index was thrown away when the pool was opened, if it was.
    pub fn index_complaint(&self) -> Option<&str> {
        self.index_complaint.as_deref()
    }

    /// Loads both indexes, or else rebuilds them. Returns what was wrong with the stored one, if one was expected.
    pub(super) fn establish_index(&self, origin: Origin) -> Result<Option<String>> {
        let dedup = self.blocks.index_dir().and_then(DedupIndex::open);
        let dedup_is_as_set = dedup.is_some() == self.settings.lock().dedup_bytes.is_some();
        let expects_index = origin == Origin::Stored && self.blocks.index_dir().is_some();
        let complaint = match self.blocks.load_index() {
            Ok(()) if dedup_is_as_set => {
                self.state.lock().dedup = dedup;
                return Ok(None);
            }
            Ok(()) => None,
            Err(cause) if expects_index => {
                log::warn!("rebuilding the index from the trees: {cause}");
                Some(cause.to_string())
            }
            // A new pool has no index to load, nor has one that is opened without its directory.
            Err(_) => None,
        };
        self.rebuild_index(OnMismatch::Doubt)?;
        Ok(complaint)
    }

    /// Counts every reference afresh, and refills the dedup index. No change may be uncommitted or under way.
    pub fn rebuild_index(&self, on_mismatch: OnMismatch) -> Result<Vec<Unreferenced>> {
        let mut state = self.state.lock();
        // If this fails, `install` reports it and keeps the counts in memory.
        let store = self.blocks.clear_index();
        let dedup_bytes = self.settings.lock().dedup_bytes;
        let mut dedup = match dedup_bytes {
            Some(_) => self.empty_dedup_index(),
            None => None,
        };
        let census = state.catalog.take_census(&self.blocks, &self.nodes, &mut |key, item| {
            if let Some(dedup) = &mut dedup
                && let Some((fingerprint, stored)) = fingerprinted_chunk(key, item)
            {
                dedup.note(&self.blocks, fingerprint, stored);
            }
        })?;
        state.dedup = dedup;
        census.install(store, on_mismatch)
    }

    /// A new dedup index, if there is anywhere to keep one.
    pub(super) fn empty_dedup_index(&self) -> Option<DedupIndex> {
        if let Some(dedup) = DedupIndex::create(self.blocks.index_dir()).ok_because("a temporary file serves instead") {
            return Some(dedup);
        }
        match DedupIndex::create(None) {
            Ok(dedup) => Some(dedup),
            Err(error) => {
                log::warn!("duplicates are stored again until the next mount, for want of a dedup index: {error}");
                None
            }
        }
    }

    /// The addresses that nothing refers to, by the trees themselves. `None` if that cannot be proved.
    pub fn prove_dead(&self) -> Result<Option<DeadRanges>> {
        // The lock is held until the census has been compared with the commit.
        let state = self.state.lock();
        let census = state.catalog.take_census(&self.blocks, &self.nodes, &mut |_, _| ())?;
        census.into_dead()
    }

    /// Compares the references in the trees with what the last commit says.
    pub fn check_references(&self) -> Result<Comparison> {
        let census = self
            .state
            .lock()
            .catalog
            .take_census(&self.blocks, &self.nodes, &mut |_, _| ())?;
        census.compare_with_commit()
    }
}

/// The fingerprint and the block of a whole chunk, if the item is an extent that holds one.
fn fingerprinted_chunk(key: Key, item: Item) -> Option<(u64, Stored)> {
    if Kind::of(key) != Some(Kind::Extent) {
        return None;
    }
    let extent = Extent::decode(key, item).ok_because("its block is still counted, and fsck reports the extent")?;
    extent.fingerprinted_chunk()
}
