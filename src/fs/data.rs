//! Changes to a file's bytes: writing, punching holes and sharing ranges. Extents never overlap, never
//! pass the file's size, and each holds one reference to its block.

use std::ops::Range;

use super::attrs::check_resizable;
use super::catalog::VolumeId;
use super::extent::{Body, Detail, Extent};
use super::items::{FILE_SIZE_LIMIT, Inode, InodeNo, Kind};
use super::view::View;
use super::{Cost, Fs, Txn};
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::tree::node::BLOCK_LIMIT;

/// Up to this many bytes sit in the tree, and not in a block.
pub const INLINE_BYTES: usize = 1 << 10;
/// The most that is appended as one block.
const BLOCK_BYTES: usize = 1 << 20;
/// Extents handled at a time.
const BATCH: usize = 1024;

/// What `allocate` does to the bytes in its range.
#[derive(Clone, Copy)]
pub enum Contents {
    Keep,
    Punch,
}

/// What `allocate` does to a file that ends before its range does.
#[derive(Clone, Copy)]
pub enum Length {
    Keep,
    Grow,
}

impl View<'_> {
    /// The first extents that overlap `range`.
    pub(super) fn some_extents(&self, number: InodeNo, range: Range<u64>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        self.extents(number, range, |extent| {
            extents.push(extent);
            Ok(extents.len() < BATCH)
        })?;
        Ok(extents)
    }

    pub(super) fn extent_ending_at(&self, number: InodeNo, end: u64) -> Result<Option<Extent>> {
        let key = number.key(Kind::Extent, end);
        self.get(key, |item| Extent::decode(key, item))
    }
}

impl Txn<'_> {
    /// Adds an extent, which takes over a reference to its block.
    pub(super) fn put_extent(&mut self, number: InodeNo, inode: &mut Inode, extent: &Extent) -> Result<()> {
        extent.as_item(|item| {
            self.view
                .tree
                .put(&self.view.fs.nodes, number.key(Kind::Extent, extent.end()), item)
        })?;
        inode.allocated += extent.len();
        self.savings.add(extent.savings());
        Ok(())
    }

    /// Removes an extent. Its reference passes to the caller.
    pub(super) fn take_extent(&mut self, number: InodeNo, inode: &mut Inode, extent: &Extent) -> Result<()> {
        self.remove(number.key(Kind::Extent, extent.end()))?;
        inode.allocated = inode.allocated.saturating_sub(extent.len());
        self.savings.subtract(extent.savings());
        Ok(())
    }

    /// Makes `range` a hole.
    pub(super) fn cut(&mut self, number: InodeNo, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let mut extents = self.some_extents(number, range.clone())?;
        if extents.len() == BATCH {
            // A lost node further on must fail the change now, while nothing has been changed.
            self.extents(number, range.clone(), |_| Ok(true))?;
        }
        self.probe(&[number.key(Kind::Extent, range.start)])?;
        loop {
            extents
                .iter()
                .try_for_each(|extent| self.trim(number, inode, extent, &range))?;
            if extents.len() < BATCH {
                return Ok(());
            }
            extents = self.some_extents(number, range.clone())?;
        }
    }

    pub(super) fn trim(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        extent: &Extent,
        range: &Range<u64>,
    ) -> Result<()> {
        self.take_extent(number, inode, extent)?;
        let kept = [extent.clip(0..range.start), extent.clip(range.end..u64::MAX)];
        kept.iter()
            .flatten()
            .try_for_each(|part| self.put_extent(number, inode, part))?;
        let blocks = &*self.fs.blocks;
        match (
            extent.block().filter(|_| extent.is_packed()),
            kept.iter().flatten().count(),
        ) {
            (Some(block), 0) => blocks.release(block),
            (Some(block), 2) => blocks.retain(block),
            (Some(_), _) => {}
            (None, _) => extent
                .clip(range.clone())
                .and_then(|gone| gone.block())
                .into_iter()
                .for_each(|block| blocks.release(block)),
        }
        Ok(())
    }

    /// Takes the inline extents that run without a gap up to `end`, back as far as `floor`.
    pub(super) fn take_tail(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        floor: u64,
        mut end: u64,
    ) -> Result<Vec<u8>> {
        let mut parts = Vec::new();
        // Neighbours are only a nicety, so one that cannot be read is left where it is.
        while let Ok(Some(extent)) = self.extent_ending_at(number, end)
            && extent.start >= floor
            && let Body::Inline(bytes) = &extent.body
        {
            self.take_extent(number, inode, &extent)?;
            parts.push(bytes.clone());
            end = extent.start;
        }
        parts.reverse();
        Ok(parts.concat())
    }

    /// Adds an extent, as a continuation of the one before it where their addresses run on.
    pub(super) fn add_extent(&mut self, number: InodeNo, inode: &mut Inode, mut extent: Extent) -> Result<()> {
        let plain = |extent: &Extent| {
            extent
                .block()
                .filter(|block| extent.body == Body::Block(*block, Detail::default()))
        };
        if let Some(block) = plain(&extent)
            && let Ok(Some(before)) = self.extent_ending_at(number, extent.start)
            && let Some(first) =
                plain(&before).filter(|first| first.end() == block.addr && first.len + block.len <= BLOCK_LIMIT)
        {
            self.take_extent(number, inode, &before)?;
            extent = Extent {
                start: before.start,
                body: Body::Block(
                    BlockRef {
                        len: first.len + block.len,
                        ..first
                    },
                    Detail::default(),
                ),
            };
        }
        self.put_extent(number, inode, &extent)
    }

    pub fn write(&mut self, number: InodeNo, offset: u64, bytes: &[u8]) -> Result<()> {
        let mut inode = self.inode(number)?;
        let end = offset.saturating_add(bytes.len() as u64);
        check_resizable(&inode, end)?;
        inode.check_may_write_at(offset)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.cut(number, &mut inode, offset..end)?;
        match self.fs.chunk_bytes() {
            Some(chunk_bytes) => self.write_chunks(number, &mut inode, offset, bytes, chunk_bytes)?,
            None => self.write_plain(number, &mut inode, offset, bytes)?,
        }
        inode.size = inode.size.max(end);
        inode.touch(self.now);
        self.put_inode(number, &inode)
    }

    fn write_plain(&mut self, number: InodeNo, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<()> {
        let tail = self.take_tail(number, inode, offset.saturating_sub(INLINE_BYTES as u64), offset)?;
        let mut start = offset - tail.len() as u64;
        if tail.len() + bytes.len() <= INLINE_BYTES {
            return self.put_extent(
                number,
                inode,
                &Extent {
                    start,
                    body: Body::Inline([&tail, bytes].concat()),
                },
            );
        }
        for part in tail.chunks(BLOCK_BYTES).chain(bytes.chunks(BLOCK_BYTES)) {
            let body = Body::Block(self.fs.blocks.append(part)?, Detail::default());
            self.add_extent(number, inode, Extent { start, body })?;
            start += part.len() as u64;
        }
        Ok(())
    }

    /// Does what `fallocate` does. Copy-on-write sets no blocks aside.
    pub fn allocate(&mut self, number: InodeNo, range: Range<u64>, contents: Contents, length: Length) -> Result<()> {
        let mut inode = self.inode(number)?;
        let least_size = match length {
            Length::Keep => 0,
            Length::Grow => range.end,
        };
        check_resizable(&inode, least_size)?;
        match contents {
            Contents::Keep => inode.check_may_grow()?,
            Contents::Punch => {
                inode.check_may_change()?;
                if range.start < inode.size {
                    self.cut(number, &mut inode, range.start..range.end.min(FILE_SIZE_LIMIT))?;
                }
            }
        }
        inode.size = inode.size.max(least_size);
        inode.touch(self.now);
        self.put_inode(number, &inode)
    }
}

impl Fs {
    /// Makes a range of one file share the blocks of another, in any volume. Returns how many bytes
    /// it covered, which may be fewer than `len`, and is 0 only at the source's end.
    pub fn share(&self, from: (VolumeId, InodeNo, u64), to: (VolumeId, InodeNo, u64), len: u64) -> Result<u64> {
        self.check_live(to.0)?;
        let _admission = self.admit(Cost::Adds(64 << 10))?;
        let mut state = self.state.lock();
        let source = View {
            fs: self,
            tree: state.catalog.volume(from.0)?.tree.clone(),
            _pin: None,
        };
        let inode = source.inode(from.1)?;
        check_resizable(&inode, 0)?;
        let mut end = inode.size.min(from.2.saturating_add(len));
        if end <= from.2 {
            return Ok(0);
        }
        let extents = source.some_extents(from.1, from.2..end)?;
        drop(source);
        end = extents
            .last()
            .filter(|_| extents.len() == BATCH)
            .map_or(end, |last| last.end().min(end));
        let target = to.2..to.2.saturating_add(end - from.2);
        if (from.0, from.1) == (to.0, to.1) && target.start < end && from.2 < target.end {
            return Err(Error::Invalid("the two ranges overlap".into()));
        }
        self.change_for_user(&mut state, to.0, |txn| {
            let mut inode = txn.inode(to.1)?;
            check_resizable(&inode, target.end)?;
            inode.check_may_write_at(target.start)?;
            txn.cut(to.1, &mut inode, target.clone())?;
            for part in extents.iter().filter_map(|extent| extent.clip(from.2..end)) {
                txn.add_extent(
                    to.1,
                    &mut inode,
                    Extent {
                        start: part.start - from.2 + to.2,
                        body: part.body.clone(),
                    },
                )?;
                part.block().into_iter().for_each(|block| self.blocks.retain(block));
            }
            inode.size = inode.size.max(target.end);
            inode.touch(txn.now);
            txn.put_inode(to.1, &inode).map(|()| end - from.2)
        })
    }
}
