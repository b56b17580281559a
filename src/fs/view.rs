//! Reading a volume. A view is the volume at one moment; it holds no lock, so its I/O stalls nobody.

use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::time::Instant;

use super::Fs;
use super::extent::Extent;
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, NAME_LIMIT, SYMLINK_LIMIT, split_xattr};
use super::records::VolumeId;
use crate::block::address::BlockRef;
use crate::block::stage::Stage;
use crate::block::{Part, Pin};
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::text;
use crate::tree::node::{BLOCK_LIMIT, Item, Key};
use crate::tree::walk::Met;
use crate::tree::{OnCold, Tree};
use crate::wire::{self, ensure};

/// More directories than this above an inode means that they form a loop.
const DEPTH_LIMIT: usize = 1 << 20;

/// A longer file is worth its own readahead, whatever its neighbours are.
const SMALL_FILE_BYTES: u64 = 32 << 20;
/// The most extents of one read that are asked for at once.
const FETCHED_TOGETHER: usize = 256;

/// What a seek looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whence {
    Data,
    Hole,
}

#[derive(Clone)]
pub struct View<'a> {
    pub(super) fs: &'a Fs,
    pub(super) volume: VolumeId,
    pub(super) tree: Tree,
    /// What its extents refer to that has no address yet.
    pub(super) stage: Arc<Stage>,
    /// What its reads do about a node that is not in memory, until the tree has had more than `edits`.
    pub(super) on_cold: OnCold,
    pub(super) edits: u64,
    pub(super) _pin: Option<Pin>,
}

impl View<'_> {
    /// The same view, whose reads fail at a node that is not in memory.
    pub(super) fn impatient(&self) -> Self {
        Self {
            on_cold: OnCold::Fail,
            ..self.clone()
        }
    }

    /// A view of no item at all.
    pub(super) fn emptied(&self) -> Self {
        Self {
            tree: Tree::empty(),
            ..self.clone()
        }
    }

    fn on_cold(&self) -> OnCold {
        if self.tree.edits() == self.edits {
            self.on_cold
        } else {
            OnCold::Load
        }
    }

    pub(super) fn get<T>(&self, key: Key, read: impl FnOnce(Item) -> Result<T>) -> Result<Option<T>> {
        self.tree.get_or(self.on_cold(), &self.fs.nodes, key, read)
    }

    pub(super) fn scan(&self, keys: RangeInclusive<Key>, visit: impl FnMut(Key, Item) -> Result<Flow>) -> Result<()> {
        self.tree.scan_or(self.on_cold(), &self.fs.nodes, keys, visit)
    }

    pub fn find_inode(&self, inode: InodeNo) -> Result<Option<Inode>> {
        self.get(inode.key(Kind::Inode, 0), |item| Inode::decode(item.value))
    }

    pub fn inode(&self, inode: InodeNo) -> Result<Inode> {
        self.find_inode(inode)?.ok_or(Error::NotFound)
    }

    pub(super) fn name_key(&self, dir: InodeNo, name: &[u8]) -> Key {
        dir.key(Kind::Name, self.fs.name_hasher.hash(name))
    }

    /// The entries whose names have the hash in `key`. Nearly always there is one at most.
    pub(super) fn namesakes(&self, key: Key) -> Result<Vec<EntryNo>> {
        Ok(self
            .get(key, |item| wire::decode(item.value, "name index"))?
            .unwrap_or_default())
    }

    pub(super) fn entry(&self, dir: InodeNo, number: EntryNo) -> Result<DirEntry> {
        let found = self.get(dir.key(Kind::Entry, number.0), |item| DirEntry::decode(item.value))?;
        found.ok_or_else(|| Error::Corrupt("a directory entry is missing".into()))
    }

    pub fn lookup(&self, dir: InodeNo, name: &[u8]) -> Result<Option<(EntryNo, DirEntry)>> {
        if name.len() > NAME_LIMIT {
            return Err(Error::NameTooLong);
        }
        for number in self.namesakes(self.name_key(dir, name))? {
            let entry = self.entry(dir, number)?;
            if entry.name == name {
                return Ok(Some((number, entry)));
            }
        }
        Ok(None)
    }

    /// Follows a path from the volume's root. Symbolic links are not followed.
    pub fn resolve(&self, path: &[u8]) -> Result<InodeNo> {
        let mut inode = InodeNo::ROOT;
        for name in path.split(|byte| *byte == b'/') {
            if name.is_empty() || name == b"." {
                continue;
            }
            let (_, entry) = self.lookup(inode, name)?.ok_or(Error::NotFound)?;
            inode = entry.inode;
        }
        Ok(inode)
    }

    /// Shows `visit` the entries numbered within `numbers`, oldest first, until it says to stop.
    pub fn entries(
        &self,
        dir: InodeNo,
        numbers: Range<EntryNo>,
        mut visit: impl FnMut(EntryNo, DirEntry) -> Result<Flow>,
    ) -> Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        let keys = dir.key(Kind::Entry, numbers.start.0)..=dir.key(Kind::Entry, numbers.end.0 - 1);
        self.scan(keys, |key, item| {
            visit(EntryNo(key.offset), DirEntry::decode(item.value)?)
        })
    }

    /// All of a directory's entries that can be read, and the first error if any cannot.
    pub fn list(&self, dir: InodeNo) -> (Vec<DirEntry>, Result<()>) {
        let mut found = Vec::new();
        let mut first_error = None;
        let walked = self
            .tree
            .salvage_within(&self.fs.nodes, &dir.keys(Kind::Entry), &mut |met| {
                let entry = match met {
                    Met::Item(_, item) => DirEntry::decode(item.value),
                    Met::Gap(_, error) => Err(error),
                };
                match entry {
                    Ok(entry) => found.push(entry),
                    Err(error) => {
                        first_error.get_or_insert(error);
                    }
                }
                Ok(())
            });
        (found, first_error.map_or(walked, Err))
    }

    /// The directory and number of each entry that names the inode.
    pub fn links(&self, inode: InodeNo) -> Result<Vec<(InodeNo, EntryNo)>> {
        let mut links = Vec::new();
        self.scan(inode.keys(Kind::Link), |key, item| {
            links.push((wire::decode(item.value, "link")?, EntryNo(key.offset)));
            Ok(Flow::GoOn)
        })?;
        Ok(links)
    }

    /// The directory that holds `dir`. The root and a deleted directory have none.
    pub fn parent(&self, dir: InodeNo) -> Result<Option<InodeNo>> {
        Ok(self.links(dir)?.first().map(|(parent, _)| *parent))
    }

    /// Whether `inner` is `outer` or lies below it.
    pub(super) fn is_within(&self, mut inner: InodeNo, outer: InodeNo) -> Result<bool> {
        for _ in 0..DEPTH_LIMIT {
            let Some(parent) = self.parent(inner)? else {
                return Ok(inner == outer);
            };
            if inner == outer {
                return Ok(true);
            }
            inner = parent;
        }
        Err(Error::Corrupt("directories form a loop".into()))
    }

    /// The path of one entry, from the volume's root.
    pub fn path_of(&self, link: (InodeNo, EntryNo)) -> Result<Vec<u8>> {
        let mut names = Vec::new();
        let mut next = Some(link);
        while let Some((dir, number)) = next {
            ensure(names.len() < DEPTH_LIMIT, "directories form a loop")?;
            names.push(self.entry(dir, number)?.name);
            next = self.links(dir)?.first().copied();
        }
        let mut path = Vec::new();
        for name in names.iter().rev() {
            path.push(b'/');
            path.extend_from_slice(name);
        }
        Ok(path)
    }

    /// One of an inode's paths from the root of its volume, unless it has no link.
    pub fn first_path(&self, inode: InodeNo) -> Result<Option<Vec<u8>>> {
        match self.links(inode)?.first() {
            Some(link) => Ok(Some(self.path_of(*link)?)),
            None => Ok(None),
        }
    }

    /// What to call a file in a message.
    pub fn describe(&self, inode: InodeNo) -> String {
        match self.first_path(inode) {
            Ok(Some(path)) => text::escape(&path),
            Ok(None) if inode == InodeNo::ROOT => "/".into(),
            // The message is about some other trouble, which matters more than why there is no path.
            Ok(None) | Err(_) => format!("inode {}", inode.0),
        }
    }

    /// Shows `visit` the whole extents that overlap `range`, in order, until it says to stop.
    pub fn extents(
        &self,
        inode: InodeNo,
        range: Range<u64>,
        mut visit: impl FnMut(Extent) -> Result<Flow>,
    ) -> Result<()> {
        // An extent's key is its end, and one that begins in the range may end a whole block past it.
        let first = inode.key(Kind::Extent, range.start.saturating_add(1));
        let last = inode.key(Kind::Extent, range.end.saturating_add(BLOCK_LIMIT.into()));
        self.scan(first..=last, |key, item| {
            let extent = Extent::decode(key, item)?;
            if extent.start >= range.end {
                return Ok(Flow::Stop);
            }
            let more_may_follow = extent.end() < range.end;
            let wants_more = visit(extent)? == Flow::GoOn;
            Ok(Flow::go_on_if(wants_more && more_may_follow))
        })
    }

    /// Reads from `offset`, and returns the count, which is short only at the end of the file.
    pub fn read(&self, inode: InodeNo, offset: u64, out: &mut [u8]) -> Result<usize> {
        let size = self.inode(inode)?.size;
        let end = size.min(offset.saturating_add(out.len() as u64));
        if end <= offset {
            return Ok(0);
        }
        self.read_ahead(inode, offset..end, size);
        let parts = self.parts(inode, offset..end)?;
        self.announce(&parts, size);
        if offset == 0 && size <= SMALL_FILE_BYTES {
            self.fetch_siblings(inode);
        }
        let out = &mut out[..(end - offset) as usize];
        self.fill(&parts, offset, out, None)?;
        Ok(out.len())
    }

    /// The extents in a range of a file, cut to it.
    pub fn parts(&self, inode: InodeNo, range: Range<u64>) -> Result<Vec<Extent>> {
        let mut parts = Vec::new();
        self.extents(inode, range.clone(), |extent| {
            let from = parts.last().map_or(range.start, Extent::end);
            parts.extend(extent.clip(from..range.end));
            Ok(Flow::GoOn)
        })?;
        Ok(parts)
    }

    /// Reads the `parts` of the range that begins at `offset` and is as long as `out`, with zeros between them.
    /// With `since`, no cache from before then serves.
    pub fn fill(&self, parts: &[Extent], offset: u64, out: &mut [u8], since: Option<Instant>) -> Result<()> {
        let mut filled = 0;
        for part in parts {
            let within = (part.start - offset) as usize..(part.end() - offset) as usize;
            out[filled..within.start].fill(0);
            filled = within.end;
            part.read(&self.fs.blocks, &self.stage, &mut out[within], since)?;
        }
        out[filled..].fill(0);
        Ok(())
    }

    /// Starts to fetch the blocks of some extents, all in the order of the disks.
    pub fn prefetch<'e>(&self, extents: impl Iterator<Item = &'e Extent>) {
        self.fs
            .blocks
            .prefetch(extents.filter_map(Extent::block).map(BlockRef::range).collect());
    }

    /// Tells the blocks of the extents that are about to be read, in a file that is `size` long.
    fn announce(&self, parts: &[Extent], size: u64) {
        let blocks = &self.fs.blocks;

        if size <= SMALL_FILE_BYTES
            && let Some(first) = parts.iter().find_map(Extent::block)
        {
            let part = if parts[0].start == 0 { Part::Start } else { Part::Rest };
            blocks.note_neighbour(first.range(), part);
        }
        if (3..=FETCHED_TOGETHER).contains(&parts.len()) {
            self.prefetch(parts.iter());
        }
    }

    pub fn read_link(&self, inode: InodeNo) -> Result<Vec<u8>> {
        let mut target = vec![0; SYMLINK_LIMIT];
        let len = self.read(inode, 0, &mut target)?;
        target.truncate(len);
        Ok(target)
    }

    /// The first offset from `offset` on that is data, or else that is in a hole.
    pub fn seek(&self, inode: InodeNo, offset: u64, whence: Whence) -> Result<u64> {
        let size = self.inode(inode)?.size;
        if offset >= size {
            return Err(Error::PastEnd);
        }
        let mut first_data = None;
        let mut first_hole = offset;
        self.extents(inode, offset..size, |extent| {
            if first_data.is_none() {
                first_data = Some(extent.start.max(offset));
            }
            if extent.start > first_hole {
                return Ok(Flow::Stop);
            }
            first_hole = extent.end();
            Ok(Flow::go_on_if(whence == Whence::Hole))
        })?;
        match whence {
            Whence::Data => first_data.ok_or(Error::PastEnd),
            Whence::Hole => Ok(first_hole.min(size)),
        }
    }

    pub(super) fn xattr_key(&self, inode: InodeNo, name: &[u8]) -> Key {
        inode.key(Kind::Xattr, self.fs.name_hasher.hash(name))
    }

    pub fn xattr(&self, inode: InodeNo, name: &[u8]) -> Result<Option<Vec<u8>>> {
        let value = self.get(self.xattr_key(inode, name), |item| {
            // Another name may have the same hash.
            let (found, value) = split_xattr(item.value)?;
            Ok((found == name).then(|| value.to_vec()))
        })?;
        Ok(value.flatten())
    }

    pub fn xattr_names(&self, inode: InodeNo) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        self.scan(inode.keys(Kind::Xattr), |_, item| {
            let (name, _) = split_xattr(item.value)?;
            names.push(name.to_vec());
            Ok(Flow::GoOn)
        })?;
        Ok(names)
    }
}
