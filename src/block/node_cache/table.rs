//! The node cache's file: a hash table of fixed size, which needs no index, no flush and no recovery.
//! Nothing in it is believed without its HMAC, so any damage, and any race between two users of it, is only a miss.
//!
//! A bucket is a page of 64 entries and then a page for each. An entry is `le64(address)`, `le32(length)`, four
//! zeros, a segment's id, and an HMAC. A length of 0 marks a free entry.

use std::fs::{DirBuilder, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{Advice, fadvise};
use rustix::process::geteuid;
use siphasher::sip::SipHasher13;

use crate::error::Dismiss;
use crate::ids::{PoolId, SegmentId};
use crate::keys::{Keys, hash, prefix};

pub(super) const PAGE_LEN: usize = 4096;
const ENTRY_LEN: usize = 64;
const FIELDS_LEN: usize = 32;
const ENTRIES: usize = PAGE_LEN / ENTRY_LEN;
const BUCKET_LEN: u64 = ((1 + ENTRIES) * PAGE_LEN) as u64;
/// It keeps these HMACs apart from all others under the pool's key.
const PURPOSE: &[u8] = b"shardfs node cache";

/// What a page holds: `len` bytes that `segment` has at `addr`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Name {
    pub addr: u64,
    pub len: u32,
    pub segment: SegmentId,
}

pub(super) struct Table {
    file: File,
    buckets: u64,
    keys: Arc<Keys>,
    pool: PoolId,
}

/// One bucket's entries, as they were read. They are not verified.
pub(super) struct Bucket<'a> {
    table: &'a Table,
    at: u64,
    entries: [[u8; ENTRY_LEN]; ENTRIES],
}

impl Name {
    fn parse(entry: &[u8; ENTRY_LEN]) -> Self {
        Self {
            addr: u64::from_le_bytes(prefix(entry)),
            len: u32::from_le_bytes(prefix(&entry[8..])),
            segment: SegmentId(prefix(&entry[16..])),
        }
    }

    fn fields(self) -> [u8; FIELDS_LEN] {
        prefix(
            &[
                &self.addr.to_le_bytes()[..],
                &self.len.to_le_bytes(),
                &[0; 4],
                &self.segment.0,
            ]
            .concat(),
        )
    }
}

impl Table {
    /// Opens or makes the pool's file in `dir`, which is at most `limit_bytes` long.
    pub fn open(dir: &Path, limit_bytes: u64, keys: Arc<Keys>, pool: PoolId) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK)
            .open(dir.join(format!("shardfs-{pool}.nodes")))?;
        let found = file.metadata()?;
        if !found.is_file() || found.nlink() != 1 || found.uid() != geteuid().as_raw() {
            return Err(io::Error::other("something that is not this user's cache has its name"));
        }
        let buckets = (limit_bytes / BUCKET_LEN).max(1);
        if found.len() != buckets * BUCKET_LEN {
            // In a table of another size, everything is in the wrong bucket.
            file.set_len(0)?;
            file.set_len(buckets * BUCKET_LEN)?;
        }
        fadvise(&file, 0, None, Advice::Random).ignore_because("the kernel's readahead costs only time");
        Ok(Self {
            file,
            buckets,
            keys,
            pool,
        })
    }

    /// The bucket that `key` leads to.
    pub fn bucket(&self, key: &[u8]) -> io::Result<Bucket<'_>> {
        let at = SipHasher13::new().hash(key) % self.buckets * BUCKET_LEN;
        let mut entries = [[0; ENTRY_LEN]; ENTRIES];
        // What lies past the end of a file that was cut short counts as free.
        self.file.read_at(entries.as_flattened_mut(), at)?;
        Ok(Bucket {
            table: self,
            at,
            entries,
        })
    }
}

impl Bucket<'_> {
    /// What each entry claims to hold, with its index.
    pub fn claims(&self) -> impl Iterator<Item = (usize, Name)> {
        self.entries.iter().map(Name::parse).enumerate()
    }

    fn page_at(&self, index: usize) -> u64 {
        self.at + ((1 + index) * PAGE_LEN) as u64
    }

    /// The bytes of an entry, if they are what was stored under its name.
    pub fn read(&self, index: usize) -> Option<Vec<u8>> {
        let Table { file, keys, pool, .. } = self.table;
        let entry = &self.entries[index];
        let mut bytes = vec![0; (Name::parse(entry).len as usize).min(PAGE_LEN)];
        file.read_exact_at(&mut bytes, self.page_at(index))
            .ok_because("the shards are read instead")?;
        let (fields, tag) = entry.split_at(FIELDS_LEN);
        keys.verify(&[PURPOSE, &pool.0, fields, &hash(&bytes)], tag)
            .then_some(bytes)
    }

    /// Stores at most a page: in place of an entry for the same address, or else a free one, or else any.
    pub fn write(&mut self, name: Name, bytes: &[u8]) -> io::Result<()> {
        let Table { file, keys, pool, .. } = self.table;
        let same = self.claims().find(|(_, old)| old.len > 0 && old.addr == name.addr);
        let free = self.claims().find(|(_, old)| old.len == 0);
        let index = same
            .or(free)
            .map_or_else(|| fastrand::usize(..ENTRIES), |(index, _)| index);
        let fields = name.fields();
        let tag = keys.sign(&[PURPOSE, &pool.0, &fields, &hash(bytes)]);
        file.write_all_at(bytes, self.page_at(index))?;
        self.set_entry(index, prefix(&[fields, tag].concat()))
    }

    pub fn free(&mut self, index: usize) -> io::Result<()> {
        self.set_entry(index, [0; ENTRY_LEN])
    }

    fn set_entry(&mut self, index: usize, entry: [u8; ENTRY_LEN]) -> io::Result<()> {
        self.entries[index] = entry;
        self.table
            .file
            .write_all_at(&entry, self.at + (index * ENTRY_LEN) as u64)
    }
}
