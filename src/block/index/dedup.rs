//! The dedup index: a hash table in a file, from a chunk's fingerprint to a block that may hold it.
//! An entry is only a hint. A block is shared only if it is alive, and reads back equal to the chunk.

use std::fs::{File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::block::Blocks;
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::decompress;
use crate::keys::prefix;
use crate::shards::head::Compression;

pub const FILE_NAME: &str = "dedup";
const SLOT_LEN: usize = 21;
const BUCKET_LEN: usize = 1024;
const FIRST_BUCKETS: u64 = 64;

/// A block, and how the chunk is packed in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub block: BlockRef,
    pub compression: Compression,
}

pub struct DedupIndex {
    file: File,
    path: Option<PathBuf>,
    /// A power of two. A fingerprint's top bits choose its bucket, so doubling splits each in place.
    buckets: u64,
}

fn parse(slot: &[u8; SLOT_LEN]) -> Option<(u64, Stored)> {
    let block = BlockRef {
        addr: Addr(u64::from_le_bytes(prefix(&slot[8..]))),
        len: u32::from_le_bytes(prefix(&slot[16..])),
    };
    let compression = *[Compression::None, Compression::Lz4, Compression::Zstd].get(usize::from(slot[20]))?;
    block
        .is_sound(*crate::shards::head::DEDUP_SIZES.end())
        .then(|| (u64::from_le_bytes(prefix(slot)), Stored { block, compression }))
}

fn bucket_of(fingerprint: u64, buckets: u64) -> u64 {
    fingerprint >> (64 - buckets.ilog2())
}

fn create(path: Option<&Path>) -> io::Result<File> {
    path.map_or_else(tempfile::tempfile, |path| {
        OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .open(path)
    })
}

impl DedupIndex {
    /// Opens the table in `dir`, if there is a plausible one.
    pub fn open(dir: &Path) -> Option<Self> {
        let path = dir.join(FILE_NAME);
        let file = OpenOptions::new().read(true).write(true).open(&path).ok()?;
        let buckets = file.metadata().ok()?.len() / BUCKET_LEN as u64;
        (buckets >= FIRST_BUCKETS && buckets.is_power_of_two()).then_some(Self {
            file,
            path: Some(path),
            buckets,
        })
    }

    pub fn create(dir: Option<&Path>) -> io::Result<Self> {
        let path = dir.map(|dir| dir.join(FILE_NAME));
        let file = create(path.as_deref())?;
        file.set_len(FIRST_BUCKETS * BUCKET_LEN as u64)?;
        Ok(Self {
            file,
            path,
            buckets: FIRST_BUCKETS,
        })
    }

    fn bucket(&self, fingerprint: u64) -> io::Result<(u64, [u8; BUCKET_LEN])> {
        let (at, mut bucket) = (
            bucket_of(fingerprint, self.buckets) * BUCKET_LEN as u64,
            [0; BUCKET_LEN],
        );
        self.file.read_exact_at(&mut bucket, at).map(|()| (at, bucket))
    }

    fn candidate(&self, blocks: &Blocks, fingerprint: u64) -> Option<Stored> {
        let (_, bucket) = self.bucket(fingerprint).ok()?;
        let (_, stored) = bucket
            .as_chunks()
            .0
            .iter()
            .filter_map(parse)
            .find(|(found, _)| *found == fingerprint)?;
        // The count comes before any read: an address that compaction has dropped counts as 1, but cannot be read.
        blocks.is_certainly_alive(stored.block).then_some(stored)
    }

    /// Fetches neighbouring candidates together, so that `find` has them verified and at hand.
    pub fn fetch_candidates(&self, blocks: &Blocks, fingerprints: &[u64], since: Instant) {
        let found = fingerprints
            .iter()
            .map_while(|fingerprint| self.candidate(blocks, *fingerprint));
        let candidates: Vec<BlockRef> = found.map(|stored| stored.block).collect();
        for run in candidates
            .chunk_by(|a, b| a.end() == b.addr)
            .filter(|run| run.len() > 1)
        {
            let mut bytes = vec![0; run.iter().map(|block| block.len as usize).sum()];
            let _ = blocks.read_verified_since(run[0].addr, &mut bytes, Some(since));
        }
    }

    /// A live block that holds exactly `chunk`, as verified on the shards no earlier than `since`.
    pub fn find(&self, blocks: &Blocks, fingerprint: u64, chunk: &[u8], since: Instant) -> Option<Stored> {
        let stored = self.candidate(blocks, fingerprint)?;
        let mut bytes = vec![0; stored.block.len as usize];
        blocks
            .read_verified_since(stored.block.addr, &mut bytes, Some(since))
            .ok()?;
        let raw = if stored.compression == Compression::None {
            bytes
        } else {
            decompress(stored.compression, &bytes, chunk.len()).ok()?
        };
        (raw == chunk).then_some(stored)
    }

    /// Notes where a chunk is. A failure only costs a chance to share it.
    pub fn insert(&mut self, blocks: &Blocks, fingerprint: u64, stored: Stored) -> io::Result<()> {
        let Stored { block, compression } = stored;
        let slot = [
            &fingerprint.to_le_bytes()[..],
            &block.addr.0.to_le_bytes(),
            &block.len.to_le_bytes(),
            &[compression as u8],
        ]
        .concat();
        for _ in 0..2 {
            let (at, bucket) = self.bucket(fingerprint)?;
            let slots = || bucket.as_chunks().0.iter().map(parse);
            let free = slots().position(|found| found.is_none_or(|(found, _)| found == fingerprint));
            let stale = || slots().position(|found| found.is_some_and(|(_, old)| blocks.is_certainly_dead(old.block)));
            match free.or_else(stale) {
                Some(index) => return self.file.write_all_at(&slot, at + (index * SLOT_LEN) as u64),
                None => self.double()?,
            }
        }
        Ok(())
    }

    fn double(&mut self) -> io::Result<()> {
        let draft = self.path.as_ref().map(|path| path.with_extension("new"));
        let mut larger = BufWriter::with_capacity(1 << 20, create(draft.as_deref())?);
        self.file.rewind()?;
        let mut old = BufReader::with_capacity(1 << 20, &self.file);
        for _ in 0..self.buckets {
            let mut bucket = [0; BUCKET_LEN];
            old.read_exact(&mut bucket)?;
            for half in 0..2 {
                let belongs = |slot: &&[u8; SLOT_LEN]| {
                    parse(slot).is_some_and(|(found, _)| bucket_of(found, self.buckets * 2) % 2 == half)
                };
                let mut bytes: Vec<u8> = bucket.as_chunks().0.iter().filter(belongs).flatten().copied().collect();
                bytes.resize(BUCKET_LEN, 0);
                larger.write_all(&bytes)?;
            }
        }
        let larger = larger.into_inner()?;
        draft
            .iter()
            .zip(&self.path)
            .try_for_each(|(draft, path)| std::fs::rename(draft, path))?;
        (self.file, self.buckets) = (larger, self.buckets * 2);
        Ok(())
    }
}

impl Blocks {
    fn is_certainly_alive(&self, block: BlockRef) -> bool {
        let mut counts = self.counts.lock();
        counts.least(block.range()) > 0 && !counts.is_doubtful()
    }

    fn is_certainly_dead(&self, block: BlockRef) -> bool {
        self.count(block) == 0
            || matches!(self.locate(block.addr), Ok(None)) && self.log.lock().writer_of(block.addr).is_none()
    }
}
