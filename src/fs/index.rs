//! Loads the index of refcounts and the dedup index, or rebuilds them from the trees. Both are derived state:
//! the trees have the last word, but only by a census that has read all of them.

use super::Fs;
use super::extent::{Body, Extent};
use super::items::Kind;
use crate::block::index::census::{OnMismatch, Unreferenced};
use crate::block::index::dedup::{DedupIndex, Stored};
use crate::error::Result;
use crate::tree::node::{Item, Key};

impl Fs {
    /// Why the stored index was thrown away when the pool was opened, if it was.
    pub fn index_complaint(&self) -> Option<&str> {
        self.index_complaint.as_deref()
    }

    pub(super) fn establish_index(&self, new: bool) -> Result<Option<String>> {
        let blocks = &*self.blocks;
        let dedup = blocks.index_dir().and_then(DedupIndex::open);
        let complaint = blocks.load_index().err().map(|cause| cause.to_string());
        if complaint.is_none() && dedup.is_some() == self.settings.dedup_bytes.is_some() {
            self.state.lock().dedup = dedup;
            return Ok(None);
        }
        let complaint = complaint.filter(|_| !new && blocks.index_dir().is_some());
        complaint
            .iter()
            .for_each(|cause| log::warn!("rebuilding the index from the trees: {cause}"));
        self.rebuild_index(OnMismatch::Doubt).map(|_| complaint)
    }

    /// Counts every reference afresh, and refills the dedup index. No change may be uncommitted or under way.
    pub fn rebuild_index(&self, on_mismatch: OnMismatch) -> Result<Vec<Unreferenced>> {
        let blocks = &*self.blocks;
        let mut state = self.state.lock();
        let store = blocks.clear_index();
        let create = |_| {
            DedupIndex::create(blocks.index_dir())
                .or_else(|_| DedupIndex::create(None))
                .ok()
        };
        let mut dedup = self.settings.dedup_bytes.and_then(create);
        let mut note = |key: Key, item: Item| {
            if let (Some(dedup), Some(Kind::Extent)) = (&mut dedup, Kind::of(key))
                && let Ok(Extent {
                    body: Body::Block(block, detail),
                    ..
                }) = Extent::decode(key, item)
                && let Some(fingerprint) = detail.fingerprint
            {
                let compression = detail.packing.map(|packing| packing.compression).unwrap_or_default();
                let _ = dedup.insert(blocks, u64::from_le_bytes(fingerprint), Stored { block, compression });
            }
        };
        let census = state.catalog.take_census(&self.blocks, &self.nodes, &mut note)?;
        state.dedup = dedup;
        census.install(store, on_mismatch)
    }

    /// The addresses that nothing refers to, by the trees themselves. `None` if that cannot be proved.
    pub fn prove_dead(&self) -> Result<Option<crate::block::index::census::DeadRanges>> {
        self.state
            .lock()
            .catalog
            .take_census(&self.blocks, &self.nodes, &mut |_, _| ())?
            .into_dead()
    }

    /// Whether the references in the trees add up to what the last commit says. `None` if some cannot be read.
    pub fn check_references(&self) -> Result<Option<bool>> {
        let census = self
            .state
            .lock()
            .catalog
            .take_census(&self.blocks, &self.nodes, &mut |_, _| ())?;
        census.matches_commit()
    }
}
