//! The changes that build an arriving snapshot. Each sets something to what the sender says, so one that is made twice
//! does no harm. Each refuses what is impossible by itself before it changes anything, with `Error::Invalid`. Whether
//! they fit together is for `vet` to find.

use std::ops::{Range, RangeInclusive};

use super::Arriving;
use crate::error::{Error, Result, require};
use crate::flow::Flow;
use crate::fs::acl::{ACCESS, Acl, DEFAULT};
use crate::fs::data::SHARE_BYTES;
use crate::fs::inodes::InodeSet;
use crate::fs::items::{
    DirEntry, EntryNo, FILE_SIZE_LIMIT, FileFlags, Inode, InodeNo, Kind, NAME_LIMIT, SYMLINK_LIMIT, XATTR_LIMIT,
    is_valid_name,
};
use crate::fs::names::is_reserved;
use crate::fs::reclaim::Next;
use crate::fs::records::{Counters, VolumeId};
use crate::fs::{Cost, Txn};
use crate::shards::label::Feature;
use crate::tree::OnCold;
use crate::tree::node::Key;
use crate::wire;

/// An entry's number is an offset for `readdir`, which is signed.
const ENTRY_LIMIT: u64 = 1 << 62;
/// The most entries of a directory that may have names with one hash, while one is replacing another.
const NAMESAKE_LIMIT: usize = 8;

/// A snapshot may take up half of the numbers that are left, so that none can leave the pool without.
pub(super) fn limits(counters: Counters) -> Counters {
    Counters {
        inode: InodeNo(counters.inode.0.midpoint(1 << InodeNo::BITS)),
        entry: EntryNo(counters.entry.0.midpoint(ENTRY_LIMIT)),
        ..counters
    }
}

fn check_attributes(inode: &Inode) -> Result<()> {
    let size_limit = match inode.format() {
        libc::S_IFREG | libc::S_IFDIR => FILE_SIZE_LIMIT,
        libc::S_IFLNK => SYMLINK_LIMIT as u64,
        libc::S_IFIFO | libc::S_IFCHR | libc::S_IFBLK | libc::S_IFSOCK => 0,
        _ => return Err(Error::Invalid("a file is of no known type".into())),
    };
    let times = [
        inode.accessed,
        inode.modified,
        inode.changed,
        inode.born.unwrap_or_default(),
    ];
    require(
        inode.mode & !(libc::S_IFMT | 0o7777) == 0,
        "a file has an impossible mode",
    )?;
    require(inode.size <= size_limit, "a file is too long for its type")?;
    require(inode.links > 0, "a file has no link")?;
    require(FileFlags::ALL.has(inode.flags), "a file has unknown flags")?;
    require(
        times.iter().all(|time| time.is_valid()),
        "a file has an impossible time",
    )
}

impl Txn<'_> {
    fn arrived_inode(&self, number: InodeNo) -> Result<Inode> {
        self.find_inode(number)?
            .ok_or_else(|| Error::Invalid("a file is changed before it is described".into()))
    }

    /// The inode of a file that has a range of this length at `offset`, and that range.
    fn arrived_range(&self, number: InodeNo, offset: u64, len: u64) -> Result<(Inode, Range<u64>)> {
        let inode = self.arrived_inode(number)?;
        let range = offset..offset.saturating_add(len);
        require(
            inode.has_contents() && len > 0 && range.end <= inode.size,
            "some bytes lie outside their file",
        )?;
        Ok((inode, range))
    }

    fn set_arrived_inode(&mut self, number: InodeNo, new: Inode) -> Result<()> {
        let mut old = self.find_inode(number)?.unwrap_or_default();
        let size = if new.has_contents() { new.size } else { 0 };
        if old.allocated > 0 && size < old.size {
            self.cut(number, &mut old, size..FILE_SIZE_LIMIT)?;
        }
        let inode = Inode {
            allocated: old.allocated,
            copied_from: old.copied_from,
            ..new
        };
        // The type may have changed, and with it whether the bytes count.
        self.usage.count(&old, -old.allocated.cast_signed());
        self.usage.count(&inode, inode.allocated.cast_signed());
        self.put_inode(number, &inode)
    }

    fn set_arrived_entry(&mut self, dir: InodeNo, number: EntryNo, new: Option<&DirEntry>) -> Result<()> {
        self.arrived_inode(dir)?;
        let key = dir.key(Kind::Entry, number.0);
        let old = self.get(key, |item| DirEntry::decode(item.value))?;
        let old_name = old.map(|old| self.name_key(dir, &old.name));
        let new_name = new.map(|new| self.name_key(dir, &new.name));
        if let Some(name) = new_name {
            require(
                self.namesakes(name)?.len() < NAMESAKE_LIMIT,
                "a directory has one name many times",
            )?;
        }
        if let Some(name) = old_name {
            self.unindex_name(name, number)?;
        }
        let Some((entry, name)) = new.zip(new_name) else {
            return self.remove(key);
        };
        self.index_name(name, number)?;
        self.put(key, &wire::encode(entry))
    }
}

impl Arriving<'_> {
    fn edit<T>(&self, cost: Cost, change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.fs.edit_arriving(self.volume, cost, change)
    }

    fn check_number(&self, number: InodeNo) -> Result<()> {
        let is_in_range = (InodeNo::FIRST..self.limits.inode).contains(&number);
        require(
            is_in_range || number == InodeNo::ROOT,
            "an inode number is out of range",
        )
    }

    fn check_entry_number(&self, number: EntryNo) -> Result<()> {
        require(
            (EntryNo::FIRST..self.limits.entry).contains(&number),
            "an entry's number is out of range",
        )
    }

    fn first_key(&self, keys: RangeInclusive<Key>) -> Result<Option<Key>> {
        let mut first = None;
        self.fs.view(self.volume)?.scan(keys, |key, _| {
            first = Some(key);
            Ok(Flow::Stop)
        })?;
        Ok(first)
    }

    /// A sender counts the files that were deleted while open as absent from the base.
    pub(super) fn remove_orphans(&self) -> Result<()> {
        while let Some(key) = self.first_key(InodeNo::ORPHANS.keys(Kind::Orphan))? {
            self.remove_file(InodeNo(key.offset))?;
            self.edit(Cost::Adds(0), |txn| txn.remove(key))?;
        }
        Ok(())
    }

    pub(super) fn remove_files(&self, inodes: &InodeSet) -> Result<()> {
        for keys in inodes.keys() {
            while let Some(key) = self.first_key(keys.clone())? {
                require(
                    key == InodeNo(key.object).key(Kind::Inode, 0),
                    "the base has an item without a file",
                )?;
                self.remove_file(InodeNo(key.object))?;
            }
        }
        Ok(())
    }

    /// Makes a file, or changes its attributes. Bytes beyond its new size go.
    pub fn set_file(&self, number: InodeNo, inode: Inode) -> Result<()> {
        self.check_number(number)?;
        check_attributes(&inode)?;
        if inode.flags != FileFlags::NONE {
            self.fs.allow(Feature::FileFlags, Cost::Alters)?;
        }
        self.edit(Cost::Adds(0), |txn| txn.set_arrived_inode(number, inode))
    }

    pub fn remove_file(&self, number: InodeNo) -> Result<()> {
        let remove_some = |txn: &mut Txn| match txn.find_inode(number)? {
            Some(inode) => txn.remove_some_of(number, inode),
            None => Ok(Next::Nothing),
        };
        while self.edit(Cost::Adds(0), remove_some)? == Next::AnotherStep {}
        Ok(())
    }

    /// Says in which directory the entry is that names a file, or that it is in none.
    pub fn set_link(&self, number: InodeNo, entry: EntryNo, dir: Option<InodeNo>) -> Result<()> {
        self.check_entry_number(entry)?;
        let key = number.key(Kind::Link, entry.0);
        self.edit(Cost::Adds(0), |txn| {
            txn.arrived_inode(number)?;
            match dir {
                Some(dir) => txn.put(key, &wire::encode(&dir)),
                None => txn.remove(key),
            }
        })
    }

    pub fn set_entry(&self, dir: InodeNo, number: EntryNo, entry: Option<&DirEntry>) -> Result<()> {
        self.check_entry_number(number)?;
        if let Some(DirEntry { name, .. }) = entry {
            require(
                is_valid_name(name) && !is_reserved(dir, name),
                "a file has a name that is not allowed",
            )?;
        }
        self.edit(Cost::Adds(0), |txn| txn.set_arrived_entry(dir, number, entry))
    }

    pub fn set_xattr(&self, number: InodeNo, name: &[u8], value: Option<&[u8]>) -> Result<()> {
        let len = value.map_or(0, <[u8]>::len);
        let is_good_name = (1..=NAME_LIMIT).contains(&name.len()) && !name.contains(&0);
        require(
            is_good_name && len <= XATTR_LIMIT,
            "an extended attribute has a bad name, or is too large",
        )?;
        if let (ACCESS | DEFAULT, Some(value)) = (name, value) {
            Acl::parse(value)?;
        }
        self.edit(Cost::Adds(len as u64), |txn| {
            txn.arrived_inode(number)?;
            let key = txn.xattr_key(number, name);
            let is_there = txn.xattr(number, name)?.is_some();
            match value {
                Some(value) => {
                    let hash_is_taken = !is_there && txn.get(key, |_| Ok(()))?.is_some();
                    require(
                        !hash_is_taken,
                        "two extended attributes of a file have names with the same hash",
                    )?;
                    txn.put_xattr(number, name, value)
                }
                None if is_there => txn.remove(key),
                None => Ok(()),
            }
        })
    }

    pub fn write(&self, number: InodeNo, offset: u64, bytes: &[u8]) -> Result<()> {
        self.edit(Cost::Adds(bytes.len() as u64), |txn| {
            let (mut inode, range) = txn.arrived_range(number, offset, bytes.len() as u64)?;
            txn.replace_bytes(number, &mut inode, offset, bytes)?;
            txn.put_inode(number, &inode)?;
            if range.end == inode.size {
                txn.settle(number)?;
            }
            Ok(())
        })
    }

    pub fn punch(&self, number: InodeNo, offset: u64, len: u64) -> Result<()> {
        self.edit(Cost::Adds(0), |txn| {
            let (mut inode, range) = txn.arrived_range(number, offset, len)?;
            txn.cut(number, &mut inode, range)?;
            txn.put_inode(number, &inode)
        })
    }

    /// Makes a range share the blocks of another, in a snapshot or else in this one. Returns how many bytes it
    /// covered, which may be fewer than `len`.
    pub fn share(&self, to: (InodeNo, u64), from: (Option<VolumeId>, InodeNo, u64), len: u64) -> Result<u64> {
        let (number, offset) = to;
        let (snapshot, origin, origin_offset) = from;
        let wanted = origin_offset..origin_offset.saturating_add(len);
        let is_apart = snapshot.is_some() || origin != number || offset.abs_diff(origin_offset) >= len;
        require(is_apart, "a range is shared with itself")?;
        let fs = self.fs;
        let _admission = fs.admit(Cost::Adds(SHARE_BYTES))?;
        // One hold of the lock covers the reading and the change, so no block of the origin is released between.
        fs.warmly(|state, on_cold| {
            let mut view = fs.view_in(state, snapshot.unwrap_or(self.volume))?;
            if on_cold == OnCold::Fail {
                view = view.impatient();
            }
            let has_range = |inode: Inode| inode.has_contents() && inode.links > 0 && wanted.end <= inode.size;
            require(
                view.find_inode(origin)?.is_some_and(has_range),
                "some bytes are shared from outside any file",
            )?;
            let Some(source) = view.into_source(origin, wanted.clone())? else {
                return Err(Error::Invalid("an empty range is shared".into()));
            };
            let shared_len = source.range.end - source.range.start;
            fs.change_for_user(state, self.volume, on_cold, |txn| {
                let (mut inode, range) = txn.arrived_range(number, offset, shared_len)?;
                txn.replace_with_shared(number, &mut inode, range, &source)?;
                txn.put_inode(number, &inode)
            })?;
            Ok(shared_len)
        })
    }
}
