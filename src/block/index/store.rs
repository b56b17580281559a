//! The index's home in sled: pages of counts, and a stamp that names the commit they match.
//! sled is not trusted: each value carries a keyed hash of itself and its key.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use siphasher::sip::SipHasher13;

use crate::error::{Context, Error, Result};
use crate::ids::{Generation, PoolId};
use crate::wire;

const STAMP_KEY: &[u8] = b"stamp";
/// Present while sled is opening. If it is found, sled died on these files last time.
const OPENING_FILE: &str = "opening";
/// sled's memory grows with the size of a batch.
const BATCH_PAGES: usize = 40;
/// How often, and how far apart, an opening is tried again while sled's lock is taken.
const LOCK_RETRIES: usize = 100;
const LOCK_RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Where a page's count changes, as (offset in the page, count from there on).
pub type Steps = Vec<(u32, u32)>;

#[derive(Clone)]
pub struct Store {
    db: sled::Db,
    dir: PathBuf,
    hasher: SipHasher13,
}

/// Opens sled. The lock of a database that this process has just dropped can linger for a moment.
fn open_sled(dir: &Path) -> Result<sled::Db> {
    let config = sled::Config::new()
        .path(dir)
        .cache_capacity(8 << 20)
        .flush_every_ms(None);
    let mut retries = 0;
    loop {
        // sled may panic on damaged files, which says no more than that they are damaged.
        let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| config.open())) else {
            return Err(Error::Failed("the index is damaged".into()));
        };
        let is_locked = matches!(&outcome, Err(error) if error.to_string().contains("could not acquire lock"));
        if !is_locked || retries == LOCK_RETRIES {
            return outcome.context("cannot open the index");
        }
        retries += 1;
        thread::sleep(LOCK_RETRY_INTERVAL);
    }
}

/// Leaves an empty directory at `dir`. A link is replaced, since what it leads to may not be the pool's.
fn empty_directory(dir: &Path) -> io::Result<()> {
    if dir.is_symlink() || !dir.is_dir() {
        match fs::remove_file(dir) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            removed => removed?,
        }
        return fs::create_dir_all(dir);
    }
    for entry in fs::read_dir(dir)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?;
        } else {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}

impl Store {
    pub fn open(dir: &Path, hasher: SipHasher13) -> Result<Self> {
        let marker = dir.join(OPENING_FILE);
        fs::create_dir_all(dir).context("cannot open the index")?;
        File::create_new(&marker).context("cannot open the index")?;
        let db = open_sled(dir)?;
        fs::remove_file(marker).context("cannot open the index")?;
        Ok(Self {
            db,
            dir: dir.into(),
            hasher,
        })
    }

    /// Throws away whatever is in `dir`, and starts an empty store there.
    pub fn create(dir: &Path, hasher: SipHasher13) -> Result<Self> {
        empty_directory(dir).context("cannot clear the index")?;
        Self::open(dir, hasher)
    }

    fn tag(&self, key: &[u8], body: &[u8]) -> [u8; 8] {
        self.hasher.hash(&[key, body].concat()).to_le_bytes()
    }

    fn wrap(&self, key: &[u8], value: &impl Serialize) -> Vec<u8> {
        let body = wire::encode(value);
        [body.as_slice(), &self.tag(key, &body)].concat()
    }

    fn unwrap<T: DeserializeOwned>(&self, key: &[u8], value: &[u8]) -> Result<T> {
        match value.split_last_chunk() {
            Some((body, tag)) if self.tag(key, body) == *tag => wire::decode(body, "index"),
            _ => Err(Error::Failed("the index is damaged, or is another pool's".into())),
        }
    }

    /// The pool and the commit that the pages match.
    pub fn stamp(&self) -> Result<(PoolId, Generation)> {
        match self.db.get(STAMP_KEY).context("cannot read the index")? {
            Some(value) => self.unwrap(STAMP_KEY, &value),
            None => Err(Error::Failed("the index is missing or was left half written".into())),
        }
    }

    pub fn page(&self, number: u64) -> Result<Steps> {
        let key = number.to_be_bytes();
        match self.db.get(key).context("cannot read the index")? {
            Some(value) => self.unwrap(&key, &value),
            None => Ok(Steps::new()),
        }
    }

    /// The stored pages in a range of page numbers, in order.
    pub fn pages(&self, numbers: Range<u64>) -> impl Iterator<Item = Result<(u64, Steps)>> {
        self.db
            .range(numbers.start.to_be_bytes()..numbers.end.to_be_bytes())
            .map(|pair| {
                let (key, value) = pair.context("cannot read the index")?;
                let number = <[u8; 8]>::try_from(&*key).context("the index is damaged")?;
                Ok((u64::from_be_bytes(number), self.unwrap(&key, &value)?))
            })
    }

    /// Stores pages, and then the stamp. If a crash comes between, the checksum exposes it.
    pub fn write(&self, pages: &[(u64, Steps)], stamp: Option<(PoolId, Generation)>) -> Result<()> {
        let mut chunks = pages.chunks(BATCH_PAGES);
        let last_chunk = chunks.next_back().unwrap_or_default();
        for chunk in chunks {
            self.db
                .apply_batch(self.batch_of(chunk))
                .context("cannot write the index")?;
        }
        let mut last_batch = self.batch_of(last_chunk);
        if let Some(stamp) = &stamp {
            last_batch.insert(STAMP_KEY, self.wrap(STAMP_KEY, stamp));
        }
        self.db.apply_batch(last_batch).context("cannot write the index")?;
        self.sync()
    }

    fn batch_of(&self, pages: &[(u64, Steps)]) -> sled::Batch {
        let mut batch = sled::Batch::default();
        for (number, steps) in pages {
            let key = number.to_be_bytes();
            if steps.is_empty() {
                batch.remove(&key);
            } else {
                batch.insert(&key, self.wrap(&key, steps));
            }
        }
        batch
    }

    fn sync(&self) -> Result<()> {
        self.db.flush().context("cannot write the index")?;
        // sled's flush stops at the page cache.
        let file = File::open(self.dir.join("db")).context("cannot write the index")?;
        file.sync_data().context("cannot write the index")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rebuilding_the_index_deletes_nothing_behind_a_link() {
        let scratch = tempfile::tempdir().unwrap();
        let link = scratch.path().join("index");
        let elsewhere = scratch.path().join("elsewhere");
        fs::create_dir(&elsewhere).unwrap();
        fs::write(elsewhere.join("photo"), b"the only copy").unwrap();
        std::os::unix::fs::symlink(&elsewhere, &link).unwrap();
        Store::create(&link, SipHasher13::new()).unwrap();
        assert_eq!(fs::read(elsewhere.join("photo")).unwrap(), b"the only copy");
        assert!(link.join("db").exists());
    }
}
