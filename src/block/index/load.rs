//! Loads, checks and clears the stored index.
//! It is believed only if, with the records since, it matches the checksum in the last commit.

use std::path::Path;

use super::counts::Basis;
use super::store::Store;
use crate::block::Blocks;
use crate::error::{Context, Error, Result};

fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()))?;
        } else if entry.file_name() != super::dedup::FILE_NAME {
            std::fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}

impl Blocks {
    /// Loads the index from `dir`, or says why it cannot be used. With `keep` it becomes the pool's.
    fn load_index_from(&self, dir: &Path, keep: bool) -> Result<()> {
        if !dir.join("db").exists() {
            return Err(Error::Failed("the index is missing".into()));
        }
        let store = Store::open(dir, self.set.keys().index_hasher())?;
        let (tally, stamp) = (self.blank_tally(), (self.set.pool_id(), self.generation()));
        let mapped_bytes = self.log.lock().mapped_bytes();
        let mut counts = self.counts.lock();
        let replay = std::panic::AssertUnwindSafe(|| counts.replayed(store, stamp, tally, mapped_bytes));
        let (pages, tally, saved) =
            std::panic::catch_unwind(replay).map_err(|_| "the index is damaged".to_string())??;
        if keep {
            counts.adopt(stamp.0, pages, tally, Basis::Stored(saved));
        }
        Ok(())
    }

    pub fn load_index(&self) -> Result<()> {
        self.load_index_from(
            self.index_dir
                .as_deref()
                .ok_or_else(|| "there is no index".to_string())?,
            true,
        )
    }

    /// Says what is wrong with the stored index, if anything. It works on a copy, since sled writes as it opens.
    pub fn check_index(&self) -> Result<Option<String>> {
        let Some(dir) = &self.index_dir else { return Ok(None) };
        let scratch = tempfile::tempdir().context("cannot make a temporary directory")?;
        if dir.is_dir() {
            copy_tree(dir, scratch.path()).context("cannot copy the index")?;
        }
        Ok(self
            .load_index_from(scratch.path(), false)
            .err()
            .map(|error| error.to_string()))
    }

    /// Throws the stored index away, and starts an empty one for `Census::install`.
    pub fn clear_index(&self) -> Result<Option<Store>> {
        self.close_index();
        self.index_dir
            .as_ref()
            .map(|dir| Store::create(dir, self.set.keys().index_hasher()))
            .transpose()
    }

    pub fn close_index(&self) {
        self.counts.lock().detach();
    }
}
