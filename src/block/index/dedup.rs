//! The dedup index: a hash table in a file, from a chunk's fingerprint to a block that may hold it.
//! An entry is only a hint. A block is shared only if it is alive, and reads back equal to the chunk.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::Instant;

use crate::block::Blocks;
use crate::block::address::{Addr, BlockRef};
use crate::block::compress::decompress;
use crate::error::Dismiss;
use crate::keys::prefix;
use crate::shards::head::{Compression, DEDUP_SIZES};

pub const FILE_NAME: &str = "dedup";
/// A fingerprint, an address, a length and a compression.
const ENTRY_LEN: usize = 21;
const BUCKET_LEN: usize = 1024;
const FIRST_BUCKETS: u64 = 64;
/// Why no failure to find or to read a candidate is an error.
const ONLY_A_HINT: &str = "the chunk is stored again instead of shared";

/// A block, and how the chunk is packed in it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub block: BlockRef,
    pub compression: Compression,
}

impl Stored {
    /// Whether the block, whose bytes are `packed`, holds exactly `chunk`.
    pub fn holds(&self, packed: &[u8], chunk: &[u8]) -> bool {
        if self.compression == Compression::None {
            return packed == chunk;
        }
        decompress(self.compression, packed, chunk.len()).is_ok_and(|raw| raw == chunk)
    }
}

pub struct DedupIndex {
    file: File,
    path: Option<PathBuf>,
    /// A power of two. A fingerprint's top bits choose its bucket, so doubling splits each in place.
    buckets: u64,
}

/// An entry's fingerprint and block. `None` for one that is empty, or makes no sense.
fn parse(entry: &[u8; ENTRY_LEN]) -> Option<(u64, Stored)> {
    let fingerprint = u64::from_le_bytes(prefix(entry));
    let block = BlockRef {
        addr: Addr(u64::from_le_bytes(prefix(&entry[8..]))),
        len: u32::from_le_bytes(prefix(&entry[16..])),
    };
    let compression = *[Compression::None, Compression::Lz4, Compression::Zstd].get(usize::from(entry[20]))?;
    if !block.is_sound(*DEDUP_SIZES.end()) {
        return None;
    }
    Some((fingerprint, Stored { block, compression }))
}

fn encode(fingerprint: u64, Stored { block, compression }: Stored) -> Vec<u8> {
    [
        &fingerprint.to_le_bytes()[..],
        &block.addr.0.to_le_bytes(),
        &block.len.to_le_bytes(),
        &[compression as u8],
    ]
    .concat()
}

fn entries(bucket: &[u8; BUCKET_LEN]) -> &[[u8; ENTRY_LEN]] {
    let (entries, _padding) = bucket.as_chunks();
    entries
}

/// The entry to write a fingerprint to: an empty one or its own, or else one whose block is dead.
fn entry_for(blocks: &Blocks, bucket: &[u8; BUCKET_LEN], fingerprint: u64) -> Option<usize> {
    let parsed = || entries(bucket).iter().map(parse);
    if let Some(index) = parsed().position(|entry| entry.is_none_or(|(found, _)| found == fingerprint)) {
        return Some(index);
    }
    parsed().position(|entry| entry.is_some_and(|(_, old)| blocks.is_certainly_dead(old.block)))
}

fn bucket_of(fingerprint: u64, buckets: u64) -> u64 {
    fingerprint >> (64 - buckets.ilog2())
}

fn create(path: Option<&Path>) -> io::Result<File> {
    let Some(path) = path else {
        return tempfile::tempfile();
    };
    OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .open(path)
}

impl DedupIndex {
    /// Opens the table in `dir`, if there is a plausible one.
    pub fn open(dir: &Path) -> Option<Self> {
        let path = dir.join(FILE_NAME);
        const REBUILT: &str = "a pool that needs a dedup table makes a new one";
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .open(&path)
            .ok_because(REBUILT)?;
        let buckets = file.metadata().ok_because(REBUILT)?.len() / BUCKET_LEN as u64;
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

    pub fn delete(self) {
        if let Some(path) = self.path {
            fs::remove_file(path).ignore_because("the next opening rebuilds the index without it");
        }
    }

    /// The file offset and the bytes of a fingerprint's bucket.
    fn bucket(&self, fingerprint: u64) -> io::Result<(u64, [u8; BUCKET_LEN])> {
        let at = bucket_of(fingerprint, self.buckets) * BUCKET_LEN as u64;
        let mut bucket = [0; BUCKET_LEN];
        self.file.read_exact_at(&mut bucket, at)?;
        Ok((at, bucket))
    }

    fn candidate(&self, blocks: &Blocks, fingerprint: u64) -> Option<Stored> {
        let (_, bucket) = self.bucket(fingerprint).ok_because(ONLY_A_HINT)?;
        let (_, stored) = entries(&bucket)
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
            blocks
                .read_verified_since(run[0].addr, &mut bytes, Some(since))
                .ignore_because("each candidate is read again before it is shared");
        }
    }

    /// A live block that holds exactly `chunk`, as verified on the shards no earlier than `since`.
    pub fn find(&self, blocks: &Blocks, fingerprint: u64, chunk: &[u8], since: Instant) -> Option<Stored> {
        let stored = self.candidate(blocks, fingerprint)?;
        let mut bytes = vec![0; stored.block.len as usize];
        blocks
            .read_verified_since(stored.block.addr, &mut bytes, Some(since))
            .ok_because(ONLY_A_HINT)?;
        stored.holds(&bytes, chunk).then_some(stored)
    }

    /// Notes where a chunk is, if it can.
    pub fn note(&mut self, blocks: &Blocks, fingerprint: u64, stored: Stored) {
        self.insert(blocks, fingerprint, stored)
            .ignore_because("a missing hint only costs a chance to share the chunk");
    }

    fn insert(&mut self, blocks: &Blocks, fingerprint: u64, stored: Stored) -> io::Result<()> {
        let entry = encode(fingerprint, stored);
        for _ in 0..2 {
            let (at, bucket) = self.bucket(fingerprint)?;
            if let Some(index) = entry_for(blocks, &bucket, fingerprint) {
                return self.file.write_all_at(&entry, at + (index * ENTRY_LEN) as u64);
            }
            self.double()?;
        }
        // The bucket is still full, and the hint is left out.
        Ok(())
    }

    /// Writes a table with each bucket split in two, and puts it in the place of this one.
    fn double(&mut self) -> io::Result<()> {
        let draft = self.path.as_ref().map(|path| path.with_extension("new"));
        let mut larger = BufWriter::with_capacity(1 << 20, create(draft.as_deref())?);
        self.file.rewind()?;
        let mut old = BufReader::with_capacity(1 << 20, &self.file);
        for _ in 0..self.buckets {
            let mut bucket = [0; BUCKET_LEN];
            old.read_exact(&mut bucket)?;
            for half in 0..2 {
                let belongs = |entry: &&[u8; ENTRY_LEN]| {
                    parse(entry).is_some_and(|(found, _)| bucket_of(found, self.buckets * 2) % 2 == half)
                };
                let mut bytes: Vec<u8> = entries(&bucket).iter().filter(belongs).flatten().copied().collect();
                bytes.resize(BUCKET_LEN, 0);
                larger.write_all(&bytes)?;
            }
        }
        let larger = larger.into_inner()?;
        if let Some(draft) = &draft
            && let Some(path) = &self.path
        {
            fs::rename(draft, path)?;
        }
        self.file = larger;
        self.buckets *= 2;
        Ok(())
    }
}

impl Blocks {
    fn is_certainly_alive(&self, block: BlockRef) -> bool {
        let mut counts = self.counts.lock();
        counts.least(block.range()) > 0 && !counts.is_doubtful()
    }

    fn is_certainly_dead(&self, block: BlockRef) -> bool {
        if self.count(block) == 0 {
            return true;
        }
        // An address that compaction has dropped counts as 1. If its map cannot be read, nothing is certain.
        let is_on_no_shard = matches!(self.locate(block.addr), Ok(None));
        is_on_no_shard && self.log.lock().writer_of(block.addr).is_none()
    }
}
