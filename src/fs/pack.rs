//! Writing with compression or dedup, which work on whole aligned chunks. A chunk that arrives in
//! small writes waits in the tree, as inline extents, until it is complete or its file is closed.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Instant;

use super::data::INLINE_BYTES;
use super::extent::{Body, Detail, Extent, Packing};
use super::items::{Inode, InodeNo};
use super::{Fs, Txn};
use crate::block::compress::compress;
use crate::block::index::dedup::Stored;
use crate::error::{Dismiss, Result};
use crate::shards::head::Compression;

/// The chunk for compression without dedup.
const COMPRESS_BYTES: u64 = 64 << 10;
/// The longest inline extent of a waiting chunk.
const WAITING_BYTES: usize = 4 << 10;

/// A chunk, or as much of one as will be written, that is ready to be packed.
struct Chunk<'a> {
    /// Where in the file.
    start: u64,
    bytes: Cow<'a, [u8]>,
}

impl Chunk<'_> {
    /// What an extent must say of a block that holds the whole chunk.
    fn detail(&self, stored: Stored, fingerprint: Option<u64>) -> Detail {
        let len = self.bytes.len() as u32;
        let packing = match stored.compression {
            Compression::None => None,
            compression => Some(Packing {
                compression,
                raw_len: len,
                skip: 0,
                len,
            }),
        };
        Detail {
            packing,
            fingerprint: fingerprint.map(u64::to_le_bytes),
            duplicate: false,
        }
    }

    fn extent(&self, stored: Stored, detail: Detail) -> Extent {
        Extent {
            start: self.start,
            body: Body::Block(stored.block, detail),
        }
    }
}

impl Fs {
    /// The size of a chunk, if the pool compresses or deduplicates.
    pub fn chunk_bytes(&self) -> Option<u64> {
        let settings = *self.settings.lock();
        if let Some(dedup_bytes) = settings.dedup_bytes {
            return Some(dedup_bytes.into());
        }
        (settings.compression != Compression::None).then_some(COMPRESS_BYTES)
    }
}

impl Txn<'_> {
    /// Fills a hole with `bytes`.
    pub(super) fn write_chunks(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        mut offset: u64,
        mut bytes: &[u8],
        chunk_bytes: u64,
    ) -> Result<()> {
        let mut ready = Vec::new();
        while !bytes.is_empty() {
            let chunk_start = offset - offset % chunk_bytes;
            let chunk = chunk_start..chunk_start + chunk_bytes;
            let (part, later) = bytes.split_at(bytes.len().min((chunk.end - offset) as usize));
            let end = offset + part.len() as u64;
            if end < chunk.end && self.will_grow(number, inode, offset..end, &chunk) {
                self.put_waiting(number, inode, offset, part, chunk.start)?;
            } else {
                let tail = self.take_tail(number, inode, chunk.start, offset)?;
                let whole = if tail.is_empty() {
                    Cow::Borrowed(part)
                } else {
                    Cow::Owned([&tail, part].concat())
                };
                ready.push(Chunk {
                    start: offset - tail.len() as u64,
                    bytes: whole,
                });
            }
            offset = end;
            bytes = later;
        }
        self.pack(number, inode, &ready)
    }

    /// Whether a write that stops short of its chunk's end looks like one of a run that will reach it.
    /// If its neighbours cannot be read it does not, and is packed at once, which is always safe.
    fn will_grow(&self, number: InodeNo, inode: &Inode, written: Range<u64>, chunk: &Range<u64>) -> bool {
        let continues = written.start == chunk.start
            || written.start == inode.size
            || matches!(self.extent_ending_at(number, written.start), Ok(Some(before)) if before.is_inline());
        continues
            && self
                .some_extents(number, written.end..chunk.end)
                .is_ok_and(|rest| rest.is_empty())
    }

    /// Leaves part of a chunk in the tree, joined to the short inline extents just before it.
    fn put_waiting(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        offset: u64,
        bytes: &[u8],
        chunk_start: u64,
    ) -> Result<()> {
        let floor = chunk_start.max(offset.saturating_sub(INLINE_BYTES as u64));
        let tail = self.take_tail(number, inode, floor, offset)?;
        let mut start = offset - tail.len() as u64;
        for part in [&tail, bytes].concat().chunks(WAITING_BYTES) {
            self.put_extent(number, inode, &Extent::inline(start, part.to_vec()))?;
            start += part.len() as u64;
        }
        Ok(())
    }

    /// Packs the incomplete chunk at the end of a file that has been closed.
    pub fn settle(&mut self, number: InodeNo) -> Result<()> {
        let Some(mut inode) = self.find_inode(number)? else {
            return Ok(());
        };
        let Some(chunk_bytes) = self.fs.chunk_bytes() else {
            return Ok(());
        };
        let size = inode.size;
        let floor = size - size % chunk_bytes;
        let extents = self.some_extents(number, floor..size)?;
        let waiting_bytes: u64 = extents
            .iter()
            .filter(|extent| extent.is_inline())
            .map(Extent::len)
            .sum();
        if waiting_bytes <= INLINE_BYTES as u64 {
            return Ok(());
        }
        let tail = self.take_tail(number, &mut inode, floor, size)?;
        if tail.is_empty() {
            return Ok(());
        }
        let chunk = Chunk {
            start: size - tail.len() as u64,
            bytes: Cow::Owned(tail),
        };
        self.pack(number, &mut inode, &[chunk])?;
        self.put_inode(number, &inode)
    }

    /// Gives each chunk an extent: in the tree if it is short, and otherwise in a block.
    fn pack(&mut self, number: InodeNo, inode: &mut Inode, chunks: &[Chunk]) -> Result<()> {
        // A block is shared only if it has been verified on the shards since this moment.
        let began = Instant::now();
        let fingerprints = self.fingerprint_and_prefetch(chunks, began);
        for (index, chunk) in chunks.iter().enumerate() {
            if chunk.bytes.len() <= INLINE_BYTES {
                self.put_extent(number, inode, &Extent::inline(chunk.start, chunk.bytes.to_vec()))?;
                continue;
            }
            let fingerprint = fingerprints.get(index).copied();
            match self.find_duplicate(&chunk.bytes, fingerprint, began) {
                Some(stored) => {
                    let detail = Detail {
                        duplicate: true,
                        ..chunk.detail(stored, fingerprint)
                    };
                    self.add_extent(number, inode, chunk.extent(stored, detail))?;
                    self.fs.blocks.retain(stored.block);
                }
                None => {
                    // A new block comes with the reference that its extent takes over.
                    let stored = self.store(number, chunk, fingerprint)?;
                    let detail = chunk.detail(stored, fingerprint);
                    self.add_extent(number, inode, chunk.extent(stored, detail))?;
                }
            }
        }
        Ok(())
    }

    /// The fingerprint of each chunk, or none without dedup. The blocks that may hold them are fetched together.
    fn fingerprint_and_prefetch(&self, chunks: &[Chunk], began: Instant) -> Vec<u64> {
        let Some(dedup) = self.dedup.as_ref() else {
            return Vec::new();
        };
        let fingerprints = self
            .fs
            .set
            .keys()
            .fingerprints(chunks.iter().map(|chunk| &*chunk.bytes));
        dedup.fetch_candidates(&self.fs.blocks, &fingerprints, began);
        fingerprints
    }

    /// A live block, or a staged one, that holds these very bytes.
    fn find_duplicate(&self, bytes: &[u8], fingerprint: Option<u64>, began: Instant) -> Option<Stored> {
        let fingerprint = fingerprint?;
        if let Some(stored) = self.staged.chunks.get(&fingerprint) {
            let mut packed = vec![0; stored.block.len as usize];
            self.stage
                .read(stored.block.addr, &mut packed)
                .ok_because("the chunk is stored again")?;
            return stored.holds(&packed, bytes).then_some(*stored);
        }
        self.dedup.as_ref()?.find(&self.fs.blocks, fingerprint, bytes, began)
    }

    /// Stores a chunk as a new block, compressed if that pays, and notes its fingerprint.
    fn store(&mut self, number: InodeNo, chunk: &Chunk, fingerprint: Option<u64>) -> Result<Stored> {
        let fs = self.fs;
        let range = chunk.start..chunk.start + chunk.bytes.len() as u64;
        let compression = fs.settings.lock().compression;
        let stored = match compress(compression, &chunk.bytes) {
            Some(packed) => Stored {
                block: self.store_bytes(number, range, &packed)?,
                compression,
            },
            None => Stored {
                block: self.store_bytes(number, range, &chunk.bytes)?,
                compression: Compression::None,
            },
        };
        if let Some(fingerprint) = fingerprint {
            if stored.block.is_staged() {
                self.staged.chunks.insert(fingerprint, stored);
            } else if let Some(dedup) = self.dedup.as_mut() {
                dedup.note(&fs.blocks, fingerprint, stored);
            }
        }
        Ok(stored)
    }
}
