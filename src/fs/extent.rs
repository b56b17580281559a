//! An extent: a range of a file, held in the tree itself or in a block. Any part of one can be taken
//! without reading it, which is why an overwrite reads nothing first.

use std::ops::{AddAssign, Range};
use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::items::FILE_SIZE_LIMIT;
use crate::block::Blocks;
use crate::block::address::BlockRef;
use crate::block::compress::decompress;
use crate::block::index::dedup::Stored;
use crate::block::stage::Stage;
use crate::error::Result;
use crate::shards::head::{Compression, DEDUP_SIZES};
use crate::tree::node::{BLOCK_LIMIT, Item, Key};
use crate::wire::{self, ensure};

/// A range of the bytes that a block decompresses to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Packing {
    pub compression: Compression,
    pub raw_len: u32,
    pub skip: u32,
    pub len: u32,
}

/// What there is to say of a block beyond its address. Usually nothing, and then nothing is stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Detail {
    pub packing: Option<Packing>,
    /// The whole chunk's fingerprint, from which the dedup index is rebuilt.
    pub fingerprint: Option<[u8; 8]>,
    /// Dedup found the chunk already stored.
    pub duplicate: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Body {
    Inline(Vec<u8>),
    Block(BlockRef, Detail),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Extent {
    pub start: u64,
    pub body: Body,
}

/// Bytes of a volume's files that take no room.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Savings {
    pub compressed_bytes: u64,
    pub duplicate_bytes: u64,
}

impl Packing {
    fn lies_within_block(&self) -> bool {
        self.raw_len <= *DEDUP_SIZES.end() && self.skip.saturating_add(self.len) <= self.raw_len
    }
}

impl Body {
    fn len(&self) -> u64 {
        match self {
            Self::Inline(bytes) => bytes.len() as u64,
            Self::Block(block, detail) => detail.packing.map_or(block.len, |packing| packing.len).into(),
        }
    }

    /// A part that is less than the whole.
    fn slice(&self, within: Range<u32>) -> Self {
        match *self {
            Self::Inline(ref bytes) => Self::Inline(bytes[within.start as usize..within.end as usize].to_vec()),
            Self::Block(block, mut detail) => match &mut detail.packing {
                Some(packing) => {
                    packing.skip += within.start;
                    packing.len = within.end - within.start;
                    Self::Block(block, detail)
                }
                None => {
                    // The block is no longer the whole chunk that the fingerprint stands for.
                    detail.fingerprint = None;
                    Self::Block(block.slice(within), detail)
                }
            },
        }
    }
}

impl Extent {
    pub(super) fn inline(start: u64, bytes: Vec<u8>) -> Self {
        Self {
            start,
            body: Body::Inline(bytes),
        }
    }

    pub fn decode(key: Key, item: Item) -> Result<Self> {
        let body = match item.block {
            None => Body::Inline(item.value.to_vec()),
            Some(block) if item.value.is_empty() => Body::Block(block, Detail::default()),
            Some(block) => Body::Block(block, wire::decode(item.value, "extent")?),
        };
        if let Body::Block(_, detail) = &body
            && let Some(packing) = detail.packing
        {
            ensure(packing.lies_within_block(), "an extent lies outside its block")?;
        }
        let len = body.len();
        ensure(
            len > 0 && len <= key.offset && key.offset <= FILE_SIZE_LIMIT,
            "an extent is out of range",
        )?;
        Ok(Self {
            start: key.offset - len,
            body,
        })
    }

    /// Gives `store` the extent as an item.
    pub fn as_item<T>(&self, store: impl FnOnce(Item) -> T) -> T {
        match &self.body {
            Body::Inline(bytes) => store(Item {
                block: None,
                value: bytes,
            }),
            Body::Block(block, detail) if *detail == Detail::default() => store(Item {
                block: Some(*block),
                value: &[],
            }),
            Body::Block(block, detail) => store(Item {
                block: Some(*block),
                value: &wire::encode(detail),
            }),
        }
    }

    pub fn len(&self) -> u64 {
        self.body.len()
    }

    pub fn end(&self) -> u64 {
        self.start + self.len()
    }

    /// How many of its bytes lie in a range of the file.
    pub(super) fn len_within(&self, range: &Range<u64>) -> u64 {
        range.end.min(self.end()).saturating_sub(range.start.max(self.start))
    }

    pub fn block(&self) -> Option<BlockRef> {
        match self.body {
            Body::Inline(_) => None,
            Body::Block(block, _) => Some(block),
        }
    }

    /// The block, if there is nothing more to say of it. Only such blocks can be joined.
    pub(super) fn plain_block(&self) -> Option<BlockRef> {
        match self.body {
            Body::Block(block, detail) if detail == Detail::default() => Some(block),
            _ => None,
        }
    }

    /// This extent and the next as one, if both their offsets and their addresses run on, and the whole is not too long.
    pub(super) fn joined_with(&self, next: &Self) -> Option<Self> {
        let first = self.plain_block()?;
        let second = next.plain_block()?;
        let len = first.len + second.len;
        if self.end() != next.start || first.end() != second.addr || len > BLOCK_LIMIT {
            return None;
        }
        Some(Self {
            start: self.start,
            body: Body::Block(BlockRef { len, ..first }, Detail::default()),
        })
    }

    /// Its fingerprint and its block, if it holds a whole chunk of a pool with dedup.
    pub(super) fn fingerprinted_chunk(&self) -> Option<(u64, Stored)> {
        let Body::Block(block, detail) = self.body else {
            return None;
        };
        let fingerprint = u64::from_le_bytes(detail.fingerprint?);
        let compression = detail.packing.map(|packing| packing.compression).unwrap_or_default();
        Some((fingerprint, Stored { block, compression }))
    }

    pub(super) fn is_inline(&self) -> bool {
        matches!(self.body, Body::Inline(_))
    }

    pub(super) fn is_packed(&self) -> bool {
        matches!(self.body, Body::Block(_, Detail { packing: Some(_), .. }))
    }

    /// The part that lies in `range` of the file, if any. A compressed block is referred to whole.
    pub fn clip(&self, range: Range<u64>) -> Option<Self> {
        let start = range.start.max(self.start);
        let end = range.end.min(self.end());
        if start >= end {
            return None;
        }
        let body = if end - start == self.len() {
            self.body.clone()
        } else {
            self.body.slice((start - self.start) as u32..(end - self.start) as u32)
        };
        Some(Self { start, body })
    }

    /// The part of this extent's range whose very bytes `other` refers to as well, and where `other` has them.
    pub fn common_with(&self, other: &Self) -> Option<(Range<u64>, u64)> {
        let (Body::Block(own_block, own), Body::Block(other_block, theirs)) = (&self.body, &other.body) else {
            return None;
        };
        // Where each begins: among the addresses, or among the bytes that their one block decompresses to.
        let (own_first, other_first) = match (own.packing, theirs.packing) {
            (None, None) => (own_block.addr.0, other_block.addr.0),
            (Some(own), Some(theirs)) if own_block == other_block => (own.skip.into(), theirs.skip.into()),
            _ => return None,
        };
        let first = own_first.max(other_first);
        let end = (own_first + self.len()).min(other_first + other.len());
        (first < end).then(|| {
            let range = self.start + (first - own_first)..self.start + (end - own_first);
            (range, other.start + (first - other_first))
        })
    }

    /// Reads the whole extent into `out`, which has its length. With `since`, no cache from before then serves.
    pub fn read(&self, blocks: &Blocks, stage: &Stage, out: &mut [u8], since: Option<Instant>) -> Result<()> {
        let read = |block: &BlockRef, out: &mut [u8]| {
            if block.is_staged() {
                stage.read(block.addr, out)
            } else {
                blocks.read_verified_since(block.addr, out, since)
            }
        };
        match &self.body {
            Body::Inline(bytes) => out.copy_from_slice(bytes),
            Body::Block(block, detail) => match detail.packing {
                None => read(block, out)?,
                Some(packing) => {
                    let mut packed = vec![0; block.len as usize];
                    read(block, &mut packed)?;
                    let raw = decompress(packing.compression, &packed, packing.raw_len as usize)?;
                    out.copy_from_slice(&raw[packing.skip as usize..][..out.len()]);
                }
            },
        }
        Ok(())
    }

    pub fn savings(&self) -> Savings {
        let Body::Block(block, detail) = &self.body else {
            return Savings::default();
        };
        let stored = detail.packing.map_or(self.len(), |packing| {
            u64::from(block.len) * self.len() / u64::from(packing.raw_len)
        });
        Savings {
            compressed_bytes: self.len().saturating_sub(stored),
            duplicate_bytes: if detail.duplicate { stored } else { 0 },
        }
    }
}

impl AddAssign for Savings {
    fn add_assign(&mut self, other: Self) {
        self.compressed_bytes = self.compressed_bytes.saturating_add(other.compressed_bytes);
        self.duplicate_bytes = self.duplicate_bytes.saturating_add(other.duplicate_bytes);
    }
}

impl Savings {
    pub fn subtract(&mut self, other: Self) {
        self.compressed_bytes = self.compressed_bytes.saturating_sub(other.compressed_bytes);
        self.duplicate_bytes = self.duplicate_bytes.saturating_sub(other.duplicate_bytes);
    }
}
