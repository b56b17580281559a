//! Counts that are needed only for a while. They move to a temporary directory if they grow large.

use tempfile::TempDir;

use super::pages::Pages;
use super::store::Store;
use crate::block::Blocks;
use crate::error::{Context, Result};

/// Counts move to disk whenever they have grown to this.
pub(super) const SPILL_BYTES: usize = 48 << 20;

pub(super) struct Scratch {
    pub pages: Pages,
    dir: Option<TempDir>,
}

/// Moves the pages to their store, if they have one.
pub(super) fn spill(pages: &mut Pages) -> Result<()> {
    if let Some(store) = pages.store.clone() {
        store.write(&pages.take_dirty(), None)?;
        pages.shed();
    }
    Ok(())
}

impl Scratch {
    pub fn new(blank: u32) -> Self {
        Self {
            pages: Pages::new(blank, None),
            dir: None,
        }
    }

    /// Spills the pages if they are heavy, and makes the directory for that if need be.
    pub fn bound_memory(&mut self, blocks: &Blocks) -> Result<()> {
        if self.pages.weight_bytes > SPILL_BYTES && self.dir.is_none() {
            let dir = self
                .dir
                .insert(tempfile::tempdir().context("cannot make a temporary directory")?);
            self.pages.store = Some(Store::open(dir.path(), blocks.set.keys().index_hasher())?);
        }
        self.shed_if_heavy()
    }

    /// The same, but only if there is a directory already.
    pub fn shed_if_heavy(&mut self) -> Result<()> {
        if self.pages.weight_bytes > SPILL_BYTES {
            spill(&mut self.pages)?;
        }
        Ok(())
    }
}
