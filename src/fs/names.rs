//! Changes to directories: making, linking, unlinking and renaming. Each checks all that can refuse
//! it before it changes anything. The kernel checks permissions.

use super::Txn;
use super::items::{DirEntry, EntryNo, FileFlags, Inode, InodeNo, Kind, LINK_LIMIT, SYMLINK_LIMIT, is_valid_name};
use crate::error::{Error, Result};
use crate::wire;

pub const SNAPSHOTS_DIR: &[u8] = b".snapshots";
pub const CLONES_DIR: &[u8] = b".clones";
/// In `.snapshots`.
pub const BY_TIME_DIR: &[u8] = b".by-time";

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

type Found = (EntryNo, DirEntry);

impl Txn<'_> {
    pub(super) fn make_root(&mut self, (uid, gid): (u32, u32)) -> Result<()> {
        self.put_inode(InodeNo::ROOT, &self.blank_inode(libc::S_IFDIR | 0o755, uid, gid))
    }

    fn blank_inode(&self, mode: u32, uid: u32, gid: u32) -> Inode {
        let links = u32::from(mode & libc::S_IFMT == libc::S_IFDIR) * 2;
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
        match self.inode(dir)? {
            inode if !inode.is_dir() => Err(Error::NotDirectory),
            inode if inode.links == 0 => Err(Error::NotFound),
            inode => Ok(inode),
        }
    }

    /// Checks that `name` could be put in `dir`, and returns the entry that has it now.
    fn destination(&self, dir: InodeNo, name: &[u8]) -> Result<Option<Found>> {
        self.live_dir(dir)?.check_may_grow()?;
        let found = self.lookup(dir, name)?;
        if !is_valid_name(name) {
            return Err(Error::Invalid("the name is not allowed".into()));
        }
        if dir == InodeNo::ROOT && [SNAPSHOTS_DIR, CLONES_DIR].contains(&name) {
            return Err(Error::NotPermitted);
        }
        self.probe(&[dir.key(Kind::Entry, self.counters.entry.0)])?;
        Ok(found)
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
        Ok((number, entry))
    }

    fn update(&mut self, number: InodeNo, change: impl FnOnce(&mut Inode)) -> Result<Inode> {
        let mut inode = self.inode(number)?;
        change(&mut inode);
        inode.changed = self.now;
        self.put_inode(number, &inode).map(|()| inode)
    }

    /// Adds an entry. It takes `number` if it replaces one, so that a reader of the directory meets the name once.
    pub(super) fn attach(&mut self, dir: InodeNo, entry: &DirEntry, number: Option<EntryNo>) -> Result<()> {
        let number = number.unwrap_or(self.counters.entry);
        self.counters.entry = self.counters.entry.max(EntryNo(number.0 + 1));
        let key = self.name_key(dir, &entry.name);
        let mut namesakes = self.namesakes(key)?;
        namesakes.push(number);
        self.put(key, &wire::encode(&namesakes))?;
        self.put(dir.key(Kind::Entry, number.0), &wire::encode(entry))?;
        self.put(entry.inode.key(Kind::Link, number.0), &wire::encode(&dir))?;
        self.count_entry(dir, entry, 1)
    }

    fn detach(&mut self, dir: InodeNo, (number, entry): &Found) -> Result<()> {
        let key = self.name_key(dir, &entry.name);
        let mut namesakes = self.namesakes(key)?;
        namesakes.retain(|other| other != number);
        if namesakes.is_empty() {
            self.remove(key)?
        } else {
            self.put(key, &wire::encode(&namesakes))?
        }
        self.remove(dir.key(Kind::Entry, number.0))?;
        self.remove(entry.inode.key(Kind::Link, number.0))?;
        self.count_entry(dir, entry, -1)
    }

    fn count_entry(&mut self, dir: InodeNo, entry: &DirEntry, by: i32) -> Result<()> {
        let now = self.now;
        let count = |inode: &mut Inode| {
            inode.size = inode.size.saturating_add_signed(by.into());
            inode.links = inode.links.saturating_add_signed(if entry.is_dir() { by } else { 0 });
            inode.modified = now;
        };
        self.update(dir, count).map(drop)
    }

    /// Takes a link from an inode whose entry has gone. Returns the inode if that was its last.
    fn drop_link(&mut self, entry: &DirEntry) -> Result<Option<InodeNo>> {
        let left = self
            .update(entry.inode, |inode| {
                inode.links = if inode.is_dir() {
                    0
                } else {
                    inode.links.saturating_sub(1)
                }
            })?
            .links;
        if left == 0 {
            self.put(entry.inode.orphan_key(), &[])?;
        }
        Ok((left == 0).then_some(entry.inode))
    }

    /// Makes an inode in `dir`. With no name it starts as an orphan, as `O_TMPFILE` wants.
    pub fn make(&mut self, dir: InodeNo, name: Option<&[u8]>, new: NewInode) -> Result<(InodeNo, Inode)> {
        if name
            .map(|name| self.destination(dir, name))
            .transpose()?
            .flatten()
            .is_some()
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
        let (parent, number) = (self.live_dir(dir)?, self.counters.inode);
        if new.target.len() > SYMLINK_LIMIT {
            return Err(Error::NameTooLong);
        }
        if number.0 >> InodeNo::BITS != 0 {
            return Err(Error::NoSpace);
        }
        self.probe(&[
            number.key(Kind::Inode, 0),
            if name.is_some() {
                dir.key(Kind::Inode, 0)
            } else {
                number.orphan_key()
            },
        ])?;
        let mut inode = Inode {
            device: new.device,
            ..self.blank_inode(new.mode, new.uid, new.gid)
        };
        if parent.mode & libc::S_ISGID != 0 {
            inode.gid = parent.gid;
            inode.mode |= if inode.is_dir() { libc::S_ISGID } else { 0 };
        }
        if parent.flags.has(FileFlags::NO_DUMP) && [libc::S_IFREG, libc::S_IFDIR].contains(&inode.format()) {
            inode.flags = FileFlags::NO_DUMP;
        }
        if inode.format() != libc::S_IFLNK {
            self.inherit_acl(dir, number, &mut inode, new.umask)?;
        }
        self.counters.inode = InodeNo(number.0 + 1);
        inode.links = inode.links.max(name.is_some().into());
        self.put_inode(number, &inode)?;
        match name {
            Some(name) => self.attach(
                dir,
                &DirEntry {
                    inode: number,
                    file_type: inode.file_type(),
                    name: name.to_vec(),
                },
                None,
            )?,
            None => self.put(number.orphan_key(), &[])?,
        }
        if !new.target.is_empty() {
            self.write(number, 0, new.target)?;
            inode = self.inode(number)?;
        }
        Ok((number, inode))
    }

    pub fn link(&mut self, number: InodeNo, dir: InodeNo, name: &[u8]) -> Result<Inode> {
        let inode = self.inode(number)?;
        inode.check_may_change()?;
        self.probe(&[number.key(Kind::Link, self.counters.entry.0), number.orphan_key()])?;
        match self.destination(dir, name)? {
            Some(_) => return Err(Error::Exists),
            None if inode.is_dir() => return Err(Error::NotPermitted),
            None if inode.links >= LINK_LIMIT => return Err(Error::TooManyLinks),
            None if inode.links == 0 => self.remove(number.orphan_key())?,
            None => {}
        }
        self.attach(
            dir,
            &DirEntry {
                inode: number,
                file_type: inode.file_type(),
                name: name.to_vec(),
            },
            None,
        )?;
        self.update(number, |inode| inode.links += 1)
    }

    /// Checks that the entry may be removed by a call that expects a directory, or expects none.
    fn check_victim(&self, entry: &DirEntry, removal: Removal) -> Result<()> {
        match (removal, entry.is_dir()) {
            (Removal::Dir, false) => Err(Error::NotDirectory),
            (Removal::File, true) => Err(Error::IsDirectory),
            (Removal::Dir, true) if self.inode(entry.inode)?.size > 0 => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    /// Removes a name. Returns the inode if it is now an orphan, which the caller hands to `Fs::reap` in time.
    pub fn unlink(&mut self, dir: InodeNo, name: &[u8], removal: Removal) -> Result<Option<InodeNo>> {
        let found = self.source(dir, name)?;
        self.check_victim(&found.1, removal)?;
        self.detach(dir, &found)?;
        self.drop_link(&found.1)
    }

    /// Renames. Returns the inode that was replaced, if it is now an orphan.
    pub fn rename(
        &mut self,
        (from_dir, from): (InodeNo, &[u8]),
        (to_dir, to): (InodeNo, &[u8]),
        mode: RenameMode,
    ) -> Result<Option<InodeNo>> {
        let moved = self.source(from_dir, from)?;
        let other = self
            .destination(to_dir, to)?
            .map(|_| self.source(to_dir, to))
            .transpose()?;
        let loops = |entry: &DirEntry, dir| {
            Ok::<_, Error>(from_dir != to_dir && entry.is_dir() && self.is_within(dir, entry.inode)?)
        };
        let into_itself = || Err(Error::Invalid("a directory cannot move into itself".into()));
        match (&other, mode) {
            (None, RenameMode::Exchange) => return Err(Error::NotFound),
            (Some(_), RenameMode::NoReplace) => return Err(Error::Exists),
            (Some((_, other)), _) if other.inode == moved.1.inode => return Ok(None),
            _ if loops(&moved.1, to_dir)? => return into_itself(),
            (Some((_, other)), RenameMode::Exchange) if loops(other, from_dir)? => return into_itself(),
            (Some((_, other)), RenameMode::Replace) => self.check_victim(other, Removal::of(&moved.1))?,
            _ => {}
        }
        if let Some((number, other)) = &other {
            self.probe(&[
                moved.1.inode.key(Kind::Link, number.0),
                other.inode.key(Kind::Link, moved.0.0),
            ])?;
        }
        self.detach(from_dir, &moved)?;
        other.iter().try_for_each(|other| self.detach(to_dir, other))?;
        self.attach(
            to_dir,
            &DirEntry {
                name: to.to_vec(),
                ..moved.1
            },
            other.as_ref().map(|(number, _)| *number),
        )?;
        self.update(moved.1.inode, |_| ())?;
        match other {
            Some((_, other)) if mode == RenameMode::Exchange => {
                self.attach(
                    from_dir,
                    &DirEntry {
                        name: from.to_vec(),
                        ..other
                    },
                    Some(moved.0),
                )?;
                self.update(other.inode, |_| ()).map(|_| None)
            }
            Some((_, other)) => self.drop_link(&other),
            None => Ok(None),
        }
    }

    /// Renames, and leaves a whiteout of this owner's under the old name, as overlayfs wants.
    pub fn rename_leaving_whiteout(
        &mut self,
        (from_dir, from): (InodeNo, &[u8]),
        to: (InodeNo, &[u8]),
        mode: RenameMode,
        (uid, gid): (u32, u32),
    ) -> Result<Option<InodeNo>> {
        let whiteout = self.counters.inode;
        if whiteout.0 >> InodeNo::BITS != 0 {
            return Err(Error::NoSpace);
        }
        self.probe(&[
            whiteout.key(Kind::Inode, 0),
            from_dir.key(Kind::Entry, self.counters.entry.0),
        ])?;
        self.xattr(from_dir, super::acl::DEFAULT)?;
        let orphan = self.rename((from_dir, from), to, mode)?;
        // A rename between two links to one file does nothing.
        if self.lookup(from_dir, from)?.is_none() {
            self.make_regardless(
                from_dir,
                Some(from),
                NewInode {
                    mode: libc::S_IFCHR,
                    uid,
                    gid,
                    ..NewInode::default()
                },
            )?;
        }
        Ok(orphan)
    }
}
