//! Changes to a file's bytes: writing, punching holes and sharing ranges. Extents never overlap, never
//! pass the file's size, and each holds one reference to its block.

use std::ops::Range;

use super::attrs::check_resizable;
use super::extent::{Body, Detail, Extent};
use super::items::{FILE_SIZE_LIMIT, Inode, InodeNo, Kind};
use super::records::VolumeId;
use super::view::View;
use super::{Cost, Fs, Txn};
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::tree::OnCold;

/// Up to this many bytes sit in the tree, and not in a block.
pub(super) const INLINE_BYTES: usize = 1 << 10;
/// The most that is appended as one block.
const BLOCK_BYTES: usize = 1 << 20;
/// Extents handled at a time.
const BATCH: usize = 1024;
/// What sharing one batch of extents is taken to cost in tree nodes.
pub(super) const SHARE_BYTES: u64 = 64 << 10;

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

/// A range of a file that is to be shared, and the whole extents that overlap it.
pub(super) struct Source {
    inode: InodeNo,
    pub range: Range<u64>,
    extents: Vec<Extent>,
}

impl View<'_> {
    /// The first extents that overlap `range`.
    pub(super) fn some_extents(&self, number: InodeNo, range: Range<u64>) -> Result<Vec<Extent>> {
        let mut extents = Vec::new();
        self.extents(number, range, |extent| {
            extents.push(extent);
            Ok(Flow::go_on_if(extents.len() < BATCH))
        })?;
        Ok(extents)
    }

    /// As much of `wanted` as the file has and one batch of extents covers, if that is anything.
    /// The view must be gone before the change, which would otherwise copy each changed node that it holds.
    pub(super) fn into_source(self, number: InodeNo, wanted: Range<u64>) -> Result<Option<Source>> {
        let inode = self.inode(number)?;
        check_resizable(&inode, 0)?;
        let mut range = wanted.start..wanted.end.min(inode.size);
        if range.is_empty() {
            return Ok(None);
        }
        let extents = self.some_extents(number, range.clone())?;
        if extents.len() == BATCH
            && let Some(last) = extents.last()
        {
            range.end = range.end.min(last.end());
        }
        Ok(Some(Source {
            inode: number,
            range,
            extents,
        }))
    }

    pub(super) fn extent_ending_at(&self, number: InodeNo, end: u64) -> Result<Option<Extent>> {
        let key = number.key(Kind::Extent, end);
        self.get(key, |item| Extent::decode(key, item))
    }
}

impl Txn<'_> {
    /// Adds an extent, which takes over a reference to its block.
    pub(super) fn put_extent(&mut self, number: InodeNo, inode: &mut Inode, extent: &Extent) -> Result<()> {
        let key = number.key(Kind::Extent, extent.end());
        extent.as_item(|item| self.view.tree.put(&self.view.fs.nodes, key, item))?;
        inode.allocated += extent.len();
        self.usage.savings += extent.savings();
        self.usage.count(inode, extent.len().cast_signed());
        Ok(())
    }

    /// Removes an extent. Its reference passes to the caller.
    pub(super) fn take_extent(&mut self, number: InodeNo, inode: &mut Inode, extent: &Extent) -> Result<()> {
        self.remove(number.key(Kind::Extent, extent.end()))?;
        inode.allocated = inode.allocated.saturating_sub(extent.len());
        self.usage.savings.subtract(extent.savings());
        self.usage.count(inode, -extent.len().cast_signed());
        Ok(())
    }

    /// Makes `range` a hole.
    pub(super) fn cut(&mut self, number: InodeNo, inode: &mut Inode, range: Range<u64>) -> Result<()> {
        let mut extents = self.some_extents(number, range.clone())?;
        if extents.len() == BATCH {
            // A lost node further on must fail the change now, while nothing has been changed.
            self.extents(number, range.clone(), |_| Ok(Flow::GoOn))?;
        }
        self.probe(&[number.key(Kind::Extent, range.start)])?;
        loop {
            for extent in &extents {
                self.trim(number, inode, extent, &range)?;
            }
            if extents.len() < BATCH {
                return Ok(());
            }
            extents = self.some_extents(number, range.clone())?;
        }
    }

    /// Takes `range` out of one extent, and gives up what the file no longer refers to.
    pub(super) fn trim(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        extent: &Extent,
        range: &Range<u64>,
    ) -> Result<()> {
        self.take_extent(number, inode, extent)?;
        let before = extent.clip(0..range.start);
        let after = extent.clip(range.end..u64::MAX);
        if let Some(before) = &before {
            self.put_extent(number, inode, before)?;
        }
        if let Some(after) = &after {
            self.put_extent(number, inode, after)?;
        }
        let Some(block) = extent.block() else {
            return Ok(());
        };
        if extent.is_packed() {
            self.recount_packed(block, before.as_ref(), after.as_ref());
        } else {
            self.release_part(extent, range);
        }
        Ok(())
    }

    /// A compressed block is referred to whole, once by each part that is left. The extent had one reference.
    fn recount_packed(&self, block: BlockRef, before: Option<&Extent>, after: Option<&Extent>) {
        match (before, after) {
            (None, None) => self.fs.blocks.release(block),
            (Some(_), None) | (None, Some(_)) => {}
            (Some(_), Some(_)) => self.fs.blocks.retain(block),
        }
    }

    /// An uncompressed block is counted by the byte, so only the bytes in `range` of the file lose a reference.
    fn release_part(&self, extent: &Extent, range: &Range<u64>) {
        if let Some(gone) = extent.clip(range.clone())
            && let Some(block) = gone.block()
        {
            self.fs.blocks.release(block);
        }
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
        // Joining only saves an item, so an extent before it that cannot be read is left as it is.
        if extent.plain_block().is_some()
            && let Ok(Some(before)) = self.extent_ending_at(number, extent.start)
            && let Some(joined) = before.joined_with(&extent)
        {
            self.take_extent(number, inode, &before)?;
            extent = joined;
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
        self.check_quota(number, &inode, offset..end, bytes.len() as u64)?;
        self.replace_bytes(number, &mut inode, offset, bytes)?;
        inode.size = inode.size.max(end);
        inode.touch(self.now);
        self.put_inode(number, &inode)
    }

    /// Changes the extents, and leaves the size, the times and storing the inode to the caller.
    pub(super) fn replace_bytes(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        self.cut(number, inode, offset..offset + bytes.len() as u64)?;
        match self.fs.chunk_bytes() {
            Some(chunk_bytes) => self.write_chunks(number, inode, offset, bytes, chunk_bytes),
            None => self.write_plain(number, inode, offset, bytes),
        }
    }

    /// Fills a hole with `bytes`. Inline bytes just before it are taken along, so that small appends reach a block.
    fn write_plain(&mut self, number: InodeNo, inode: &mut Inode, offset: u64, bytes: &[u8]) -> Result<()> {
        let tail = self.take_tail(number, inode, offset.saturating_sub(INLINE_BYTES as u64), offset)?;
        let mut start = offset - tail.len() as u64;
        if tail.len() + bytes.len() <= INLINE_BYTES {
            let extent = Extent::inline(start, [&tail, bytes].concat());
            return self.put_extent(number, inode, &extent);
        }
        for part in tail.chunks(BLOCK_BYTES).chain(bytes.chunks(BLOCK_BYTES)) {
            let block = self.store_bytes(number, start..start + part.len() as u64, part)?;
            let body = Body::Block(block, Detail::default());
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
            Contents::Keep => {
                inode.check_may_grow()?;
                self.check_quota(number, &inode, range.clone(), range.end - range.start)?;
            }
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

    /// Makes `target`, which is as long as the source's range, refer to the source's blocks.
    fn put_shared(&mut self, number: InodeNo, target: Range<u64>, source: &Source) -> Result<()> {
        let mut inode = self.inode(number)?;
        check_resizable(&inode, target.end)?;
        inode.check_may_write_at(target.start)?;
        let new_bytes = source
            .extents
            .iter()
            .map(|extent| extent.len_within(&source.range))
            .sum();
        self.check_quota(number, &inode, target.clone(), new_bytes)?;
        self.replace_with_shared(number, &mut inode, target.clone(), source)?;
        inode.size = inode.size.max(target.end);
        inode.touch(self.now);
        self.put_inode(number, &inode)
    }

    /// Changes the extents, and leaves the size, the times and storing the inode to the caller.
    pub(super) fn replace_with_shared(
        &mut self,
        number: InodeNo,
        inode: &mut Inode,
        target: Range<u64>,
        source: &Source,
    ) -> Result<()> {
        self.cut(number, inode, target.clone())?;
        for extent in &source.extents {
            let Some(mut part) = extent.clip(source.range.clone()) else {
                continue;
            };
            part.start = part.start - source.range.start + target.start;
            let block = part.block();
            self.add_extent(number, inode, part)?;
            if let Some(block) = block {
                self.fs.blocks.retain(block);
                inode.copied_from = Some(source.inode);
            }
        }
        Ok(())
    }
}

impl Fs {
    /// Makes a range of one file share the blocks of another, in any volume. Returns how many bytes
    /// it covered, which may be fewer than `len`, and is 0 only at the source's end.
    pub fn share(&self, from: (VolumeId, InodeNo, u64), to: (VolumeId, InodeNo, u64), len: u64) -> Result<u64> {
        self.within_quota(to.0, || self.try_share(from, to, len))
    }

    fn try_share(&self, from: (VolumeId, InodeNo, u64), to: (VolumeId, InodeNo, u64), len: u64) -> Result<u64> {
        let (from_volume, from_inode, from_offset) = from;
        let (to_volume, to_inode, to_offset) = to;
        self.check_live(to_volume)?;
        let _admission = self.admit(Cost::Adds(SHARE_BYTES))?;
        // One hold of the lock covers the reading and the change, so no block of the source is released between.
        self.warmly(|state, on_cold| {
            let wanted = from_offset..from_offset.saturating_add(len);
            let mut view = self.view_in(state, from_volume)?;
            if on_cold == OnCold::Fail {
                view = view.impatient();
            }
            let Some(source) = view.into_source(from_inode, wanted)? else {
                return Ok(0);
            };
            let shared_len = source.range.end - source.range.start;
            let target = to_offset..to_offset.saturating_add(shared_len);
            let is_same_file = from_volume == to_volume && from_inode == to_inode;
            if is_same_file && target.start < source.range.end && source.range.start < target.end {
                return Err(Error::Invalid("the two ranges overlap".into()));
            }
            self.change_for_user(state, to_volume, on_cold, |txn| {
                txn.put_shared(to_inode, target, &source)
            })?;
            Ok(shared_len)
        })
    }
}
