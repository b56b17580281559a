//! Reading a volume. A view is the volume at one moment; it holds no lock, so its I/O stalls nobody.

use std::ops::Range;

use super::Fs;
use super::extent::Extent;
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, NAME_LIMIT, SYMLINK_LIMIT, split_xattr};
use crate::block::Pin;
use crate::error::{Error, Result};
use crate::tree::Tree;
use crate::tree::node::{BLOCK_LIMIT, Item, Key};
use crate::wire::{self, ensure};

/// More directories than this above an inode means that they form a loop.
const DEPTH_LIMIT: usize = 1 << 20;

/// What a seek looks for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Whence {
    Data,
    Hole,
}

pub struct View<'a> {
    pub(super) fs: &'a Fs,
    pub(super) tree: Tree,
    pub(super) _pin: Option<Pin>,
}

impl View<'_> {
    pub(super) fn get<T>(&self, key: Key, read: impl FnOnce(Item) -> Result<T>) -> Result<Option<T>> {
        self.tree.get(&self.fs.nodes, key, read)
    }

    pub(super) fn scan(
        &self,
        keys: std::ops::RangeInclusive<Key>,
        visit: impl FnMut(Key, Item) -> Result<bool>,
    ) -> Result<()> {
        self.tree.scan(&self.fs.nodes, keys, visit)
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

    fn entry(&self, dir: InodeNo, number: EntryNo) -> Result<DirEntry> {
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
        let mut names = path
            .split(|byte| *byte == b'/')
            .filter(|name| !name.is_empty() && *name != b".");
        names.try_fold(InodeNo::ROOT, |dir, name| {
            Ok(self.lookup(dir, name)?.ok_or(Error::NotFound)?.1.inode)
        })
    }

    /// Shows `visit` the entries numbered within `numbers`, oldest first, until it returns false.
    pub fn entries(
        &self,
        dir: InodeNo,
        numbers: Range<EntryNo>,
        mut visit: impl FnMut(EntryNo, DirEntry) -> Result<bool>,
    ) -> Result<()> {
        if numbers.is_empty() {
            return Ok(());
        }
        let keys = dir.key(Kind::Entry, numbers.start.0)..=dir.key(Kind::Entry, numbers.end.0 - 1);
        self.scan(keys, |key, item| {
            visit(EntryNo(key.offset), DirEntry::decode(item.value)?)
        })
    }

    /// As many of a directory's entries as can be read, and the error that cut the list short.
    pub fn list(&self, dir: InodeNo) -> (Vec<DirEntry>, Result<()>) {
        let mut found = Vec::new();
        let outcome = self.entries(dir, EntryNo(0)..EntryNo(u64::MAX), |_, entry| {
            found.push(entry);
            Ok(true)
        });
        (found, outcome)
    }

    /// The directory and number of each entry that names the inode.
    pub fn links(&self, inode: InodeNo) -> Result<Vec<(InodeNo, EntryNo)>> {
        let mut links = Vec::new();
        self.scan(inode.keys(Kind::Link), |key, item| {
            links.push((wire::decode(item.value, "link")?, EntryNo(key.offset)));
            Ok(true)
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
            match self.parent(inner)? {
                Some(parent) if inner != outer => inner = parent,
                _ => return Ok(inner == outer),
            }
        }
        Err(Error::Corrupt("directories form a loop".into()))
    }

    /// The path of one entry, from the volume's root.
    pub fn path_of(&self, link: (InodeNo, EntryNo)) -> Result<Vec<u8>> {
        let (mut names, mut next) = (Vec::new(), Some(link));
        while let Some((dir, number)) = next {
            ensure(names.len() < DEPTH_LIMIT, "directories form a loop")?;
            names.push(self.entry(dir, number)?.name);
            next = self.links(dir)?.first().copied();
        }
        Ok(names
            .iter()
            .rev()
            .flat_map(|name| b"/".iter().chain(name))
            .copied()
            .collect())
    }

    /// Shows `visit` the whole extents that overlap `range`, in order, until it returns false.
    pub fn extents(
        &self,
        inode: InodeNo,
        range: Range<u64>,
        mut visit: impl FnMut(Extent) -> Result<bool>,
    ) -> Result<()> {
        let last_end = range.end.saturating_add(BLOCK_LIMIT.into());
        self.scan(
            inode.key(Kind::Extent, range.start.saturating_add(1))..=inode.key(Kind::Extent, last_end),
            |key, item| {
                let extent = Extent::decode(key, item)?;
                let more = extent.end() < range.end;
                Ok(extent.start < range.end && visit(extent)? && more)
            },
        )
    }

    /// Reads from `offset`, and returns the count, which is short only at the end of the file.
    pub fn read(&self, inode: InodeNo, offset: u64, out: &mut [u8]) -> Result<usize> {
        let end = self.inode(inode)?.size.min(offset.saturating_add(out.len() as u64));
        let Some(out) = end
            .checked_sub(offset)
            .filter(|len| *len > 0)
            .map(|len| &mut out[..len as usize])
        else {
            return Ok(0);
        };
        let mut filled = 0;
        self.extents(inode, offset..end, |extent| {
            let Some(part) = extent.clip(offset + filled as u64..end) else {
                return Ok(true);
            };
            let within = (part.start - offset) as usize..(part.end() - offset) as usize;
            out[filled..within.start].fill(0);
            filled = within.end;
            part.read(&*self.fs.blocks, &mut out[within]).map(|()| true)
        })?;
        out[filled..].fill(0);
        Ok(out.len())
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
        let (mut first_data, mut first_hole) = (None, offset);
        self.extents(inode, offset..size, |extent| {
            first_data.get_or_insert(extent.start.max(offset));
            let touches = extent.start <= first_hole;
            first_hole = if touches { extent.end() } else { first_hole };
            Ok(touches && whence == Whence::Hole)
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
        let read = |item: Item| split_xattr(item.value).map(|(found, value)| (found == name).then(|| value.to_vec()));
        Ok(self.get(self.xattr_key(inode, name), read)?.flatten())
    }

    pub fn xattr_names(&self, inode: InodeNo) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        self.scan(inode.keys(Kind::Xattr), |_, item| {
            names.push(split_xattr(item.value)?.0.to_vec());
            Ok(true)
        })?;
        Ok(names)
    }
}
