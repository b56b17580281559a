//! Writing with compression or dedup, which work on whole aligned chunks. A chunk that arrives in
//! small writes waits in the tree, as inline extents, until it is complete or its file is closed.

use std::borrow::Cow;
use std::time::Instant;

use super::data::INLINE_BYTES;
use super::extent::{Body, Detail, Extent, Packing};
use super::items::{Inode, InodeNo};
use super::{Fs, Txn};
use crate::block::compress::compress;
use crate::block::index::dedup::Stored;
use crate::error::Result;
use crate::shards::head::Compression;

/// The chunk for compression without dedup.
const COMPRESS_BYTES: u64 = 64 << 10;
/// The longest inline extent of a waiting chunk.
const WAITING_BYTES: usize = 4 << 10;

impl Fs {
    /// The size of a chunk, if the pool compresses or deduplicates.
    pub fn chunk_bytes(&self) -> Option<u64> {
        self.settings
            .dedup_bytes
            .map(u64::from)
            .or((self.settings.compression != Compression::None).then_some(COMPRESS_BYTES))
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
        let mut ready: Vec<(u64, Cow<[u8]>)> = Vec::new();
        while !bytes.is_empty() {
            let chunk = offset - offset % chunk_bytes..offset - offset % chunk_bytes + chunk_bytes;
            let (part, later) = bytes.split_at(bytes.len().min((chunk.end - offset) as usize));
            let end = offset + part.len() as u64;
            if end < chunk.end && self.will_grow(number, inode, offset..end, &chunk) {
                self.put_waiting(number, inode, offset, part, chunk.start)?;
            } else {
                let tail = self.take_tail(number, inode, chunk.start, offset)?;
                ready.push((
                    offset - tail.len() as u64,
                    if tail.is_empty() {
                        part.into()
                    } else {
                        [&tail, part].concat().into()
                    },
                ));
            }
            (offset, bytes) = (end, later);
        }
        self.pack(number, inode, &ready)
    }

    /// Whether a write that stops short of its chunk's end looks like one of a run that will reach it.
    fn will_grow(
        &self,
        number: InodeNo,
        inode: &Inode,
        written: std::ops::Range<u64>,
        chunk: &std::ops::Range<u64>,
    ) -> bool {
        let inline = |extent: Option<Extent>| extent.is_some_and(|extent| extent.block().is_none());
        let continues = written.start == chunk.start
            || written.start == inode.size
            || self.extent_ending_at(number, written.start).is_ok_and(inline);
        continues
            && self
                .some_extents(number, written.end..chunk.end)
                .is_ok_and(|rest| rest.is_empty())
    }

    fn put_waiting(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        offset: u64,
        bytes: &[u8],
        chunk_start: u64,
    ) -> Result<()> {
        let tail = self.take_tail(
            number,
            inode,
            chunk_start.max(offset.saturating_sub(INLINE_BYTES as u64)),
            offset,
        )?;
        let starts = (offset - tail.len() as u64..).step_by(WAITING_BYTES);
        let all = [&tail, bytes].concat();
        starts.zip(all.chunks(WAITING_BYTES)).try_for_each(|(start, part)| {
            self.put_extent(
                number,
                inode,
                &Extent {
                    start,
                    body: Body::Inline(part.to_vec()),
                },
            )
        })
    }

    /// Packs the incomplete chunk at the end of a file that has been closed.
    pub fn settle(&mut self, number: InodeNo) -> Result<()> {
        let (Some(chunk_bytes), Some(mut inode)) = (self.fs.chunk_bytes(), self.find_inode(number)?) else {
            return Ok(());
        };
        let (size, floor) = (inode.size, inode.size - inode.size % chunk_bytes);
        let waiting = self
            .some_extents(number, floor..size)?
            .iter()
            .filter(|extent| extent.block().is_none())
            .map(Extent::len)
            .sum::<u64>();
        if waiting <= INLINE_BYTES as u64 {
            return Ok(());
        }
        let tail = self.take_tail(number, &mut inode, floor, size)?;
        if tail.is_empty() {
            return Ok(());
        }
        self.pack(number, &mut inode, &[(size - tail.len() as u64, tail.into())])?;
        self.put_inode(number, &inode)
    }

    fn pack(&mut self, number: InodeNo, inode: &mut Inode, chunks: &[(u64, Cow<[u8]>)]) -> Result<()> {
        let (blocks, began) = (&*self.view.fs.blocks, Instant::now());
        let hashed = chunks
            .iter()
            .map(|(_, chunk)| &**chunk)
            .filter(|_| self.dedup.is_some());
        let fingerprints = self.fs.set.keys().fingerprints(hashed);
        self.dedup
            .iter()
            .for_each(|dedup| dedup.fetch_candidates(blocks, &fingerprints, began));
        for (index, (start, chunk)) in chunks.iter().enumerate() {
            if chunk.len() <= INLINE_BYTES {
                self.put_extent(
                    number,
                    inode,
                    &Extent {
                        start: *start,
                        body: Body::Inline(chunk.to_vec()),
                    },
                )?;
                continue;
            }
            let fingerprint = fingerprints.get(index).copied();
            let known = self
                .dedup
                .as_ref()
                .zip(fingerprint)
                .and_then(|(dedup, fingerprint)| dedup.find(blocks, fingerprint, chunk, began));
            let stored = known.map_or_else(|| self.store(chunk, fingerprint), Ok)?;
            let len = chunk.len() as u32;
            let packing = (stored.compression != Compression::None).then_some(Packing {
                compression: stored.compression,
                raw_len: len,
                skip: 0,
                len,
            });
            let detail = Detail {
                packing,
                fingerprint: fingerprint.map(u64::to_le_bytes),
                duplicate: known.is_some(),
            };
            self.add_extent(
                number,
                inode,
                Extent {
                    start: *start,
                    body: Body::Block(stored.block, detail),
                },
            )?;
            known.iter().for_each(|known| blocks.retain(known.block));
        }
        Ok(())
    }

    fn store(&mut self, chunk: &[u8], fingerprint: Option<u64>) -> Result<Stored> {
        let (blocks, how) = (&*self.view.fs.blocks, self.view.fs.settings.compression);
        let stored = match compress(how, chunk) {
            Some(packed) => Stored {
                block: blocks.append(&packed)?,
                compression: how,
            },
            None => Stored {
                block: blocks.append(chunk)?,
                compression: Compression::None,
            },
        };
        if let Some(Err(error)) = self
            .dedup
            .as_mut()
            .zip(fingerprint)
            .map(|(dedup, fingerprint)| dedup.insert(blocks, fingerprint, stored))
        {
            log::debug!("cannot write the dedup index: {error}");
        }
        Ok(stored)
    }
}
