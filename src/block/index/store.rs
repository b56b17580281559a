//! The index's home in sled: pages of counts, and a stamp that names the commit they match.
//! sled is not trusted: each value carries a keyed hash of itself and its key.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use siphasher::sip::SipHasher13;

use crate::error::{Context, Error, Result};
use crate::ids::{Generation, PoolId};
use crate::wire;

const STAMP_KEY: &[u8] = b"stamp";
/// Present while sled is opening. If it is found, sled died on these files last time.
const OPENING_FILE: &str = "opening";
/// sled's memory grows with the size of a batch.
const BATCH_PAGES: usize = 40;

/// Where a page's count changes, as (offset in the page, count from there on).
pub type Steps = Vec<(u32, u32)>;

#[derive(Clone)]
pub struct Store {
    db: sled::Db,
    dir: PathBuf,
    hasher: SipHasher13,
}

impl Store {
    pub fn open(dir: &Path, hasher: SipHasher13) -> Result<Self> {
        let marker = dir.join(OPENING_FILE);
        fs::create_dir_all(dir)
            .and_then(|()| File::create_new(&marker))
            .context("cannot open the index")?;
        let config = sled::Config::new()
            .path(dir)
            .cache_capacity(8 << 20)
            .flush_every_ms(None);
        let open = || std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()));
        // The lock of a database that this process has just dropped can linger for a moment.
        let locked = |outcome: &std::thread::Result<sled::Result<_>>| matches!(outcome, Ok(Err(error)) if error.to_string().contains("could not acquire lock"));
        let mut outcome = open();
        for _ in 0..100 {
            if !locked(&outcome) {
                break;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
            outcome = open();
        }
        let db = outcome
            .map_err(|_| Error::Failed("the index is damaged".into()))?
            .context("cannot open the index")?;
        fs::remove_file(marker).context("cannot open the index")?;
        Ok(Self {
            db,
            dir: dir.into(),
            hasher,
        })
    }

    /// Throws away whatever is in `dir`, and starts an empty store there.
    pub fn create(dir: &Path, hasher: SipHasher13) -> Result<Self> {
        let _ = fs::remove_file(dir);
        for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
            fs::remove_file(entry.path())
                .or_else(|_| fs::remove_dir_all(entry.path()))
                .context("cannot clear the index")?;
        }
        Self::open(dir, hasher)
    }

    fn tag(&self, key: &[u8], body: &[u8]) -> [u8; 8] {
        self.hasher.hash(&[key, body].concat()).to_le_bytes()
    }

    fn wrap(&self, key: &[u8], value: &impl serde::Serialize) -> Vec<u8> {
        let body = wire::encode(value);
        [body.as_slice(), &self.tag(key, &body)].concat()
    }

    fn unwrap<T: serde::de::DeserializeOwned>(&self, key: &[u8], value: &[u8]) -> Result<T> {
        let sound = value
            .split_last_chunk()
            .filter(|(body, tag)| self.tag(key, body) == **tag);
        wire::decode(
            sound
                .ok_or_else(|| "the index is damaged, or is another pool's".to_string())?
                .0,
            "index",
        )
    }

    pub fn stamp(&self) -> Result<(PoolId, Generation)> {
        let value = self.db.get(STAMP_KEY).context("cannot read the index")?;
        self.unwrap(
            STAMP_KEY,
            &value.ok_or_else(|| "the index is missing or was left half written".to_string())?,
        )
    }

    pub fn page(&self, number: u64) -> Result<Steps> {
        let key = number.to_be_bytes();
        self.db
            .get(key)
            .context("cannot read the index")?
            .map_or(Ok(Steps::new()), |value| self.unwrap(&key, &value))
    }

    /// The stored pages in a range of page numbers, in order.
    pub fn pages(&self, numbers: std::ops::Range<u64>) -> impl Iterator<Item = Result<(u64, Steps)>> {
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
        let mut chunks = pages.chunks(BATCH_PAGES).peekable();
        loop {
            let mut batch = sled::Batch::default();
            for (number, steps) in chunks.next().unwrap_or_default() {
                let key = number.to_be_bytes();
                if steps.is_empty() {
                    batch.remove(&key)
                } else {
                    batch.insert(&key, self.wrap(&key, steps))
                }
            }
            let last = chunks.peek().is_none();
            stamp
                .iter()
                .filter(|_| last)
                .for_each(|stamp| batch.insert(STAMP_KEY, self.wrap(STAMP_KEY, stamp)));
            self.db.apply_batch(batch).context("cannot write the index")?;
            if last {
                break;
            }
        }
        self.db.flush().context("cannot write the index")?;
        // sled's flush stops at the page cache.
        File::open(self.dir.join("db"))
            .and_then(|file| file.sync_data())
            .context("cannot write the index")
    }
}
