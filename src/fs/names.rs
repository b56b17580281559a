//! Changes to directories: making, linking, unlinking and renaming. Each checks all that can refuse
//! it before it changes anything. The kernel checks permissions.

use super::items::{DirEntry, EntryNo, FileFlags, Inode, InodeNo, Kind, LINK_LIMIT, SYMLINK_LIMIT, is_valid_name};
use super::{Txn, acl};
use crate::error::{Error, Result};
use crate::tree::node::Key;
use crate::wire;

pub const SNAPSHOTS_DIR: &[u8] = b".snapshots";
pub const CLONES_DIR: &[u8] = b".clones";
/// In `.snapshots`.
pub const BY_TIME_DIR: &[u8] = b".by-time";

/// Whether a mount shows something of its own under this name, so that no file may have it.
pub fn is_reserved(dir: InodeNo, name: &[u8]) -> bool {
    dir == InodeNo::ROOT && [SNAPSHOTS_DIR, CLONES_DIR].contains(&name)
}

/// An inode to make.
#[derive(Clone, Copy, Default)]
pub struct NewInode<'a> {
    pub mode: u32,
    /// Applies unless the directory has a default ACL.
    pub umask: u32,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RenameMode {
    Replace,
    NoReplace,
    Exchange,
}

/// What a call that removes a name expects it to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Removal {
    /// Anything but a directory.
    File,
    Dir,
}

impl Removal {
    pub fn of(entry: &DirEntry) -> Self {
        if entry.is_dir() { Self::Dir } else { Self::File }
    }
}

/// An entry, and where it is.
struct Found {
    dir: InodeNo,
    number: EntryNo,
    entry: DirEntry,
}

/// Whether a directory has a name already.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Destination {
    Free,
    Taken,
}

impl Txn<'_> {
    pub(super) fn make_root(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        self.put_inode(InodeNo::ROOT, &self.blank_inode(libc::S_IFDIR | 0o755, uid, gid))
    }

    fn blank_inode(&self, mode: u32, uid: u32, gid: u32) -> Inode {
        let links = if mode & libc::S_IFMT == libc::S_IFDIR { 2 } else { 0 };
        let now = self.now;
        Inode {
            mode,
            uid,
            gid,
            links,
            accessed: now,
            modified: now,
            changed: now,
            born: Some(now),
            ..Inode::default()
        }
    }

    fn live_dir(&self, dir: InodeNo) -> Result<Inode> {
        let inode = self.inode(dir)?;
        if !inode.is_dir() {
            return Err(Error::NotDirectory);
        }
        if inode.links == 0 {
            return Err(Error::NotFound);
        }
        Ok(inode)
    }

    /// The number that the next inode will get, unless they have run out.
    fn next_inode(&self) -> Result<InodeNo> {
        let number = self.counters.inode;
        if number.0 >> InodeNo::BITS != 0 {
            return Err(Error::NoSpace);
        }
        Ok(number)
    }

    /// Checks that `name` could be put in `dir`, and says whether an entry has it now.
    fn destination(&self, dir: InodeNo, name: &[u8]) -> Result<Destination> {
        self.live_dir(dir)?.check_may_grow()?;
        let found = self.lookup(dir, name)?;
        if !is_valid_name(name) {
            return Err(Error::Invalid("the name is not allowed".into()));
        }
        if is_reserved(dir, name) {
            return Err(Error::NotPermitted);
        }
        self.probe(&[dir.key(Kind::Entry, self.counters.entry.0)])?;
        Ok(match found {
            Some(_) => Destination::Taken,
            None => Destination::Free,
        })
    }

    /// Checks that `name` could be taken out of `dir`, and returns its entry.
    fn source(&self, dir: InodeNo, name: &[u8]) -> Result<Found> {
        let parent = self.live_dir(dir)?;
        let (number, entry) = self.lookup(dir, name)?.ok_or(Error::NotFound)?;
        let inode = entry.inode;
        parent.check_may_change()?;
        self.inode(inode)?.check_may_change()?;
        self.probe(&[
            inode.key(Kind::Link, number.0),
            inode.key(Kind::Link, self.counters.entry.0),
            inode.orphan_key(),
        ])?;
        Ok(Found { dir, number, entry })
    }

    /// Adds an entry. It takes `number` if it replaces one, so that a reader of the directory meets the name once.
    pub(super) fn attach(&mut self, dir: InodeNo, entry: &DirEntry, number: Option<EntryNo>) -> Result<()> {
        let number = number.unwrap_or(self.counters.entry);
        self.counters.entry = self.counters.entry.max(EntryNo(number.0 + 1));
        let key = self.name_key(dir, &entry.name);
        self.index_name(key, number)?;
        self.put(dir.key(Kind::Entry, number.0), &wire::encode(entry))?;
        self.put(entry.inode.key(Kind::Link, number.0), &wire::encode(&dir))?;
        self.count_entry(dir, entry, 1)
    }

    fn detach(&mut self, found: &Found) -> Result<()> {
        let Found { dir, number, entry } = found;
        self.unindex_name(self.name_key(*dir, &entry.name), *number)?;
        self.remove(dir.key(Kind::Entry, number.0))?;
        self.remove(entry.inode.key(Kind::Link, number.0))?;
        self.count_entry(*dir, entry, -1)
    }

    /// Adds an entry to those whose names have the hash in `key`.
    pub(super) fn index_name(&mut self, key: Key, number: EntryNo) -> Result<()> {
        let mut namesakes = self.namesakes(key)?;
        namesakes.push(number);
        self.put(key, &wire::encode(&namesakes))
    }

    pub(super) fn unindex_name(&mut self, key: Key, number: EntryNo) -> Result<()> {
        let mut namesakes = self.namesakes(key)?;
        namesakes.retain(|other| *other != number);
        if namesakes.is_empty() {
            self.remove(key)
        } else {
            self.put(key, &wire::encode(&namesakes))
        }
    }

    /// Has a directory's inode count an entry that has come (`by` is 1) or gone (-1).
    fn count_entry(&mut self, dir: InodeNo, entry: &DirEntry, by: i32) -> Result<()> {
        let mut inode = self.inode(dir)?;
        inode.count_entry(entry, by);
        inode.touch(self.now);
        self.put_inode(dir, &inode)
    }

    /// Takes a link from an inode whose entry has gone. Returns the inode if that was its last.
    fn drop_link(&mut self, number: InodeNo) -> Result<Option<InodeNo>> {
        let mut inode = self.inode(number)?;
        inode.links = if inode.is_dir() {
            0
        } else {
            inode.links.saturating_sub(1)
        };
        self.put_changed_inode(number, inode)?;
        if inode.links > 0 {
            return Ok(None);
        }
        self.put(number.orphan_key(), &[])?;
        Ok(Some(number))
    }

    /// Makes an inode in `dir`. With no name it starts as an orphan, as `O_TMPFILE` wants.
    pub fn make(&mut self, dir: InodeNo, name: Option<&[u8]>, new: NewInode) -> Result<(InodeNo, Inode)> {
        if let Some(name) = name
            && self.destination(dir, name)? == Destination::Taken
        {
            return Err(Error::Exists);
        }
        self.live_dir(dir)?.check_may_grow()?;
        self.make_regardless(dir, name, new)
    }

    /// The same for a name that is free, whatever the directory's flags.
    pub(super) fn make_regardless(
        &mut self,
        dir: InodeNo,
        name: Option<&[u8]>,
        new: NewInode,
    ) -> Result<(InodeNo, Inode)> {
        let parent = self.live_dir(dir)?;
        if new.target.len() > SYMLINK_LIMIT {
            return Err(Error::NameTooLong);
        }
        let number = self.next_inode()?;
        let also_changed = match name {
            Some(_) => dir.key(Kind::Inode, 0),
            None => number.orphan_key(),
        };
        self.probe(&[number.key(Kind::Inode, 0), also_changed])?;
        let mut inode = self.child_inode(&parent, new);
        if inode.format() != libc::S_IFLNK {
            self.inherit_acl(dir, number, &mut inode, new.umask)?;
        }
        self.counters.inode = InodeNo(number.0 + 1);
        match name {
            Some(name) => {
                inode.links = inode.links.max(1);
                self.put_inode(number, &inode)?;
                self.attach(dir, &DirEntry::new(name.to_vec(), number, &inode), None)?;
            }
            None => {
                self.put_inode(number, &inode)?;
                self.put(number.orphan_key(), &[])?;
            }
        }
        if !new.target.is_empty() {
            self.write(number, 0, new.target)?;
            inode = self.inode(number)?;
        }
        Ok((number, inode))
    }

    /// A new inode, with the group, the setgid bit and the flag that its directory hands down.
    fn child_inode(&self, parent: &Inode, new: NewInode) -> Inode {
        let mut inode = self.blank_inode(new.mode, new.uid, new.gid);
        inode.device = new.device;
        if parent.mode & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            if inode.is_dir() {
                inode.mode |= libc::S_ISGID;
            }
        }
        if parent.flags.has(FileFlags::NO_DUMP) && [libc::S_IFREG, libc::S_IFDIR].contains(&inode.format()) {
            inode.flags = FileFlags::NO_DUMP;
        }
        inode
    }

    pub fn link(&mut self, number: InodeNo, dir: InodeNo, name: &[u8]) -> Result<Inode> {
        let mut inode = self.inode(number)?;
        inode.check_may_change()?;
        self.probe(&[number.key(Kind::Link, self.counters.entry.0), number.orphan_key()])?;
        if self.destination(dir, name)? == Destination::Taken {
            return Err(Error::Exists);
        }
        if inode.is_dir() {
            return Err(Error::NotPermitted);
        }
        if inode.links >= LINK_LIMIT {
            return Err(Error::TooManyLinks);
        }
        if inode.links == 0 {
            self.remove(number.orphan_key())?;
        }
        self.attach(dir, &DirEntry::new(name.to_vec(), number, &inode), None)?;
        inode.links += 1;
        self.put_changed_inode(number, inode)
    }

    /// Checks that the entry may be removed by a call that expects a directory, or expects none.
    fn check_removable(&self, entry: &DirEntry, removal: Removal) -> Result<()> {
        match (removal, Removal::of(entry)) {
            (Removal::File, Removal::File) => Ok(()),
            (Removal::File, Removal::Dir) => Err(Error::IsDirectory),
            (Removal::Dir, Removal::File) => Err(Error::NotDirectory),
            (Removal::Dir, Removal::Dir) => match self.inode(entry.inode)?.size {
                0 => Ok(()),
                _ => Err(Error::NotEmpty),
            },
        }
    }

    /// Removes a name. Returns the inode if it is now an orphan, which the caller hands to `Fs::reap` in time.
    pub fn unlink(&mut self, dir: InodeNo, name: &[u8], removal: Removal) -> Result<Option<InodeNo>> {
        let found = self.source(dir, name)?;
        self.check_removable(&found.entry, removal)?;
        self.detach(&found)?;
        self.drop_link(found.entry.inode)
    }

    /// Renames. Returns the inode that was replaced, if it is now an orphan.
    pub fn rename(
        &mut self,
        (from_dir, from): (InodeNo, &[u8]),
        (to_dir, to): (InodeNo, &[u8]),
        mode: RenameMode,
    ) -> Result<Option<InodeNo>> {
        let moved = self.source(from_dir, from)?;
        if self.destination(to_dir, to)? == Destination::Free {
            if mode == RenameMode::Exchange {
                return Err(Error::NotFound);
            }
            self.check_not_into_itself(&moved, to_dir)?;
            self.detach(&moved)?;
            self.reattach(&moved, to_dir, to, None)?;
            return Ok(None);
        }
        let other = self.source(to_dir, to)?;
        let is_same_file = other.entry.inode == moved.entry.inode;
        match mode {
            RenameMode::NoReplace => Err(Error::Exists),
            RenameMode::Replace | RenameMode::Exchange if is_same_file => Ok(None),
            RenameMode::Replace => self.replace(&moved, &other),
            RenameMode::Exchange => {
                self.exchange(&moved, &other)?;
                Ok(None)
            }
        }
    }

    /// Gives `moved` the name of `other`, which loses a link. Returns its inode if that was its last.
    fn replace(&mut self, moved: &Found, other: &Found) -> Result<Option<InodeNo>> {
        self.check_not_into_itself(moved, other.dir)?;
        self.check_removable(&other.entry, Removal::of(&moved.entry))?;
        self.displace(moved, other)?;
        self.drop_link(other.entry.inode)
    }

    fn exchange(&mut self, moved: &Found, other: &Found) -> Result<()> {
        self.check_not_into_itself(moved, other.dir)?;
        self.check_not_into_itself(other, moved.dir)?;
        self.displace(moved, other)?;
        self.reattach(other, moved.dir, &moved.entry.name, Some(moved.number))
    }

    /// Takes both entries out, and puts `moved` back where `other` was.
    fn displace(&mut self, moved: &Found, other: &Found) -> Result<()> {
        self.probe(&[
            moved.entry.inode.key(Kind::Link, other.number.0),
            other.entry.inode.key(Kind::Link, moved.number.0),
        ])?;
        self.detach(moved)?;
        self.detach(other)?;
        self.reattach(moved, other.dir, &other.entry.name, Some(other.number))
    }

    /// Gives a detached inode a name again, which counts as a change to it.
    fn reattach(&mut self, detached: &Found, dir: InodeNo, name: &[u8], mut number: Option<EntryNo>) -> Result<()> {
        let entry = DirEntry {
            name: name.to_vec(),
            ..detached.entry
        };
        // In a tree that was received, an entry of another directory may have the same number, and name this inode too.
        if let Some(wanted) = number
            && self.get(entry.inode.key(Kind::Link, wanted.0), |_| Ok(()))?.is_some()
        {
            number = None;
        }
        self.attach(dir, &entry, number)?;
        self.put_changed_inode(entry.inode, self.inode(entry.inode)?)?;
        Ok(())
    }

    /// Fails if `moved` is a directory that holds `to_dir`, since the move would cut both off from the root.
    fn check_not_into_itself(&self, moved: &Found, to_dir: InodeNo) -> Result<()> {
        if moved.dir != to_dir && moved.entry.is_dir() && self.is_within(to_dir, moved.entry.inode)? {
            return Err(Error::Invalid("a directory cannot move into itself".into()));
        }
        Ok(())
    }

    /// Renames, and leaves a whiteout of this owner's under the old name, as overlayfs wants.
    pub fn rename_leaving_whiteout(
        &mut self,
        (from_dir, from): (InodeNo, &[u8]),
        to: (InodeNo, &[u8]),
        mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<Option<InodeNo>> {
        // All that making the whiteout will read is read first, so that it cannot fail after the rename.
        let whiteout = self.next_inode()?;
        self.probe(&[
            whiteout.key(Kind::Inode, 0),
            from_dir.key(Kind::Entry, self.counters.entry.0),
        ])?;
        self.xattr(from_dir, acl::DEFAULT)?;
        let orphan = self.rename((from_dir, from), to, mode)?;
        // A rename between two links to one file does nothing.
        if self.lookup(from_dir, from)?.is_none() {
            let new = NewInode {
                mode: libc::S_IFCHR,
                uid,
                gid,
                ..NewInode::default()
            };
            self.make_regardless(from_dir, Some(from), new)?;
        }
        Ok(orphan)
    }
}
