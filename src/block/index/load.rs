//! Loads, checks and clears the stored index.
//! It is believed only if, with the records since, it matches the checksum in the last commit.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;
use std::{fs, io};

use super::counts::{Basis, Replayed};
use super::dedup;
use super::store::Store;
use crate::block::Blocks;
use crate::error::{Context, Error, Result};

/// What the stored index is loaded for.
#[derive(PartialEq, Eq)]
enum Purpose {
    /// It becomes the pool's.
    Use,
    Check,
}

/// Copies sled's files, and not the dedup table.
fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            copy_tree(&entry.path(), &to.join(entry.file_name()))?;
        } else if entry.file_name() != dedup::FILE_NAME {
            fs::copy(entry.path(), to.join(entry.file_name()))?;
        }
    }
    Ok(())
}

impl Blocks {
    /// Loads the index from `dir`, or says why it cannot be used.
    fn load_index_from(&self, dir: &Path, purpose: Purpose) -> Result<()> {
        if !dir.join("db").exists() {
            return Err(Error::Failed("the index is missing".into()));
        }
        let store = Store::open(dir, self.set.keys().index_hasher())?;
        let tally = self.blank_tally();
        let pool = self.set.pool_id();
        let generation = self.generation();
        let mapped_bytes = self.log.lock().mapped_bytes();
        let mut counts = self.counts.lock();
        let replay = AssertUnwindSafe(|| counts.replayed(store, pool, generation, tally, mapped_bytes));
        // sled may panic on damaged files, which says no more than that they are damaged.
        let Ok(replayed) = catch_unwind(replay) else {
            return Err(Error::Failed("the index is damaged".into()));
        };
        let Replayed { pages, tally, saved } = replayed?;
        if purpose == Purpose::Use {
            counts.adopt(pool, pages, tally, Basis::Stored(saved));
        }
        Ok(())
    }

    /// Starts using the stored index, or says why it cannot be used.
    pub fn load_index(&self) -> Result<()> {
        let Some(dir) = &self.index_dir else {
            return Err(Error::Failed("there is no index".into()));
        };
        self.load_index_from(dir, Purpose::Use)
    }

    /// Says what is wrong with the stored index, if anything. It works on a copy, since sled writes as it opens.
    pub fn check_index(&self) -> Result<Option<String>> {
        let Some(dir) = &self.index_dir else { return Ok(None) };
        let scratch = tempfile::tempdir().context("cannot make a temporary directory")?;
        if dir.is_dir() {
            copy_tree(dir, scratch.path()).context("cannot copy the index")?;
        }
        match self.load_index_from(scratch.path(), Purpose::Check) {
            Ok(()) => Ok(None),
            Err(complaint) => Ok(Some(complaint.to_string())),
        }
    }

    /// Throws the stored index away, and starts an empty one for `Census::install`.
    pub fn clear_index(&self) -> Result<Option<Store>> {
        self.close_index();
        let Some(dir) = &self.index_dir else { return Ok(None) };
        Ok(Some(Store::create(dir, self.set.keys().index_hasher())?))
    }

    /// Lets go of the stored index. The counts are in doubt until they are loaded or installed again.
    pub fn close_index(&self) {
        self.counts.lock().detach();
    }
}
