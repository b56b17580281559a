//! The changes that a mount takes. Each is refused if the mount is a guest, and made durable if its flags say so.
//! Where a change was made and its sync then fails, the kernel is made to forget what it has cached of it.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fuser::{INodeNo, Owner};

use super::caches::Span;
use super::caller::Asker;
use super::handles::Handle;
use super::namespace::{Found, Namespace};
use super::nodes::{File, Node, Route};
use super::privileges::{self, Writer};
use super::reply::on_own_thread;
use crate::error::{Error, Result};
use crate::fs::attrs::Privileges;
use crate::fs::data::{Contents, Length};
use crate::fs::items::{FileFlags, InodeNo};
use crate::fs::names::{BY_TIME_DIR, NewInode, Removal, RenameMode, is_reserved};
use crate::fs::records::{Identity, Maker};
use crate::fs::{Cost, Txn};

/// The most that one `copy_file_range` covers; its reply counts in 32 bits.
const SHARE_BYTES: u64 = 1 << 30;

/// A name in a directory.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    parent: INodeNo,
    name: &'a [u8],
}

impl<'a> Entry<'a> {
    pub fn new(parent: INodeNo, name: &'a OsStr) -> Self {
        let name = name.as_bytes();
        Self { parent, name }
    }
}

/// An offset in a file.
#[derive(Clone, Copy)]
pub struct Position {
    pub id: INodeNo,
    pub at: u64,
}

fn check_not_graft(dir: File, name: &[u8]) -> Result<()> {
    if is_reserved(dir.inode, name) {
        Err(Error::NotPermitted)
    } else {
        Ok(())
    }
}

impl Namespace {
    pub fn sync(&self) -> Result<()> {
        // Programs know EIO as "your data is not safe"; EROFS from fsync means "there was nothing to do".
        self.fs().sync().map_err(|error| match error {
            Error::Interrupted => error,
            _ => Error::Failed(format!("fsync failed: {error}")),
        })
    }

    fn edit_volume<T>(&self, volume: Identity, cost: Cost, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.fs().edit(volume.id, cost, |txn| {
            // Checked under the volume's lock, so that a clone's new mount sees every change that gets past it.
            self.check_not_guest(volume)?;
            change(txn)
        })
    }

    /// Changes an inode.
    pub fn edit<T>(
        &self,
        id: INodeNo,
        cost: Cost,
        mut change: impl FnMut(&mut Txn, InodeNo) -> Result<T>,
    ) -> Result<T> {
        let file = self.file(id)?;
        let done = self.edit_volume(file.volume, cost, |txn| change(txn, file.inode))?;
        self.sync_attributes(id)?;
        Ok(done)
    }

    fn sync_attributes(&self, id: INodeNo) -> Result<()> {
        if !self.is_sync.load(SeqCst) {
            return Ok(());
        }
        if let Err(error) = self.sync() {
            // The kernel takes an error to mean that nothing has changed.
            self.forget_attributes(id);
            return Err(error);
        }
        Ok(())
    }

    /// `flags` are those of the open file.
    pub fn write(
        &self,
        id: INodeNo,
        handle: Handle,
        flags: i32,
        offset: u64,
        bytes: &[u8],
        writer: Writer,
    ) -> Result<()> {
        let file = self.file(id)?;
        let privileges = self.edit_volume(file.volume, Cost::Adds(bytes.len() as u64), |txn| {
            let privileges = privileges::on_write(txn, file.inode, writer, handle)?;
            txn.write(file.inode, offset, bytes)?;
            txn.drop_privileges(file.inode, privileges)?;
            Ok(privileges)
        })?;
        if privileges != Privileges::Keep {
            self.forget_attributes(id);
        }
        // The kernel follows a synchronous write with an fsync only if it went through the page cache.
        if handle.is_direct && (flags & libc::O_DSYNC != 0 || self.is_sync.load(SeqCst)) {
            self.sync()?;
        }
        Ok(())
    }

    pub fn allocate(&self, id: INodeNo, offset: u64, len: u64, mode: i32, asker: Asker) -> Result<()> {
        let range = offset..offset.saturating_add(len);
        let length = if mode & libc::FALLOC_FL_KEEP_SIZE == 0 {
            Length::Grow
        } else {
            Length::Keep
        };
        let (cost, contents) = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            // Copy-on-write cannot set blocks aside for a file, so plain allocation only checks that they exist now.
            0 => {
                let allocated = self.look(id, Ok(0), |view, inode| Ok(view.inode(inode)?.allocated))?;
                let missing = len.min(range.end.saturating_sub(allocated));
                (Cost::Foresees(missing), Contents::Keep)
            }
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => (Cost::Alters, Contents::Punch),
            _ => return Err(Error::Unsupported),
        };
        let privileges = self.edit(id, cost, |txn, inode| {
            let privileges = privileges::on_change(&txn.inode(inode)?, asker);
            txn.allocate(inode, range.clone(), contents, length)?;
            txn.drop_privileges(inode, privileges)?;
            Ok(privileges)
        })?;
        if privileges != Privileges::Keep {
            self.forget_attributes(id);
        }
        Ok(())
    }

    /// Makes a range of one file share the blocks of another. Returns how many bytes that covered.
    pub fn share(&self, from: Position, to: Position, len: u64, asker: Asker) -> Result<u64> {
        let source = self.file(from.id)?;
        let target = self.file(to.id)?;
        let len = len.min(SHARE_BYTES);
        self.check_not_guest(target.volume)?;
        self.catch_up_with_host(source, Span::Between(from.at, from.at.saturating_add(len)))?;
        // The bits go first, so that no crash leaves them on a file that has changed.
        let inode = self.fs().look(target.volume.id, |view| view.inode(target.inode))?;
        let privileges = privileges::on_change(&inode, asker);
        if privileges != Privileges::Keep {
            self.edit(to.id, Cost::Alters, |txn, inode| txn.drop_privileges(inode, privileges))?;
            self.forget_attributes(to.id);
        }
        let count = self.fs().share(
            (source.volume.id, source.inode, from.at),
            (target.volume.id, target.inode, to.at),
            len,
        )?;
        self.sync_attributes(to.id)?;
        Ok(count)
    }

    /// Waits for the kernel, so it must not run on a thread of the mount.
    pub fn set_flags(&self, id: INodeNo, flags: FileFlags) -> Result<()> {
        let file = self.file(id)?;
        self.check_not_guest(file.volume)?;
        // Once the flags are set, the pages that are waiting would be refused.
        self.write_back(file, Span::ALL)?;
        self.fs().set_flags(file.volume.id, file.inode, flags)?;
        self.forget_attributes(id);
        self.sync_attributes(id)
    }

    /// Runs a `change` to these names, and syncs if the mount is to.
    fn change_names<T>(self: &Arc<Self>, names: &[(File, &[u8])], change: impl FnOnce() -> Result<T>) -> Result<T> {
        let done = change()?;
        let must_sync = self.offer.is_dirsync || self.is_sync.load(SeqCst);
        if must_sync && let Err(error) = self.sync() {
            self.retract(names);
            return Err(error);
        }
        Ok(done)
    }

    /// Squares the kernel with a change that was made, and of which it hears only that it failed.
    fn retract(self: &Arc<Self>, names: &[(File, &[u8])]) {
        for (dir, name) in names {
            if let Some(id) = self.held(dir.volume, dir.inode) {
                let space = self.clone();
                let name = name.to_vec();
                on_own_thread(move || space.forget_name(id, &name));
            }
        }
    }

    /// Makes an inode. With no name it is an unnamed temporary file.
    pub fn make(self: &Arc<Self>, parent: INodeNo, name: Option<&[u8]>, new: NewInode) -> Result<Found> {
        let epoch = self.epoch.load(SeqCst);
        let dir = self.file(parent)?;
        let make = || {
            self.edit_volume(dir.volume, Cost::Adds(new.target.len() as u64), |txn| {
                txn.make(dir.inode, name, new)
            })
        };
        let (number, inode) = match name {
            Some(name) => self.change_names(&[(dir, name)], make)?,
            None => make()?,
        };
        let found = self.hand_out(self.describe(dir.beside(number), &inode), epoch);
        // The kernel's reference is counted first, or the file would be removed at once.
        if name.is_none() {
            self.sessions.abandon(dir.volume, number);
        }
        Ok(found)
    }

    /// Makes a file and opens it.
    pub fn create(
        self: &Arc<Self>,
        parent: INodeNo,
        name: Option<&[u8]>,
        new: NewInode,
        flags: i32,
    ) -> Result<(Found, Handle)> {
        let volume = self.file(parent)?.volume;
        let found = self.make(parent, name, new)?;
        let handle = self.register(found.attr.ino, volume, flags, FileFlags::NONE);
        Ok((found, handle))
    }

    /// Two nodes of one volume.
    fn pair(&self, a: INodeNo, b: INodeNo) -> Result<(File, File)> {
        match (self.node(a)?, self.node(b)?) {
            (Node::File(a), Node::File(b)) if a.volume == b.volume => Ok((a, b)),
            (a, b) if a == b => Err(Error::NotPermitted),
            _ => Err(Error::CrossVolume),
        }
    }

    pub fn link(self: &Arc<Self>, id: INodeNo, Entry { parent, name }: Entry) -> Result<Found> {
        let epoch = self.epoch.load(SeqCst);
        let (file, dir) = self.pair(id, parent)?;
        let link = || self.edit_volume(dir.volume, Cost::Adds(0), |txn| txn.link(file.inode, dir.inode, name));
        let inode = self.change_names(&[(dir, name)], link)?;
        Ok(self.hand_out(self.describe(file, &inode), epoch))
    }

    /// Removes a name, or in `.snapshots` a snapshot.
    pub fn remove(self: &Arc<Self>, Entry { parent, name }: Entry, removal: Removal, asker: Asker) -> Result<()> {
        if let Node::Snapshots(owner) = self.node(parent)? {
            return self.remove_snapshot(owner, name, asker);
        }
        let dir = self.file(parent)?;
        check_not_graft(dir, name)?;
        self.change_names(&[(dir, name)], || {
            let orphan = self.edit_volume(dir.volume, Cost::Deletes, |txn| txn.unlink(dir.inode, name, removal))?;
            if let Some(orphan) = orphan {
                self.sessions.abandon(dir.volume, orphan);
            }
            Ok(())
        })
    }

    fn remove_snapshot(&self, owner: Identity, name: &[u8], asker: Asker) -> Result<()> {
        asker.check_owns_pool()?;
        let record = match self.fs().named(Some(owner.family), name) {
            Err(Error::NotFound) if name == BY_TIME_DIR => return Err(Error::NotPermitted),
            named => named?,
        };
        self.fs().delete_volume(record.id)?;
        Ok(())
    }

    /// With a `whiteout`, leaves one of that owner's under the old name.
    pub fn rename(self: &Arc<Self>, from: Entry, to: Entry, mode: RenameMode, whiteout: Option<Owner>) -> Result<()> {
        let (from_dir, to_dir) = self.pair(from.parent, to.parent)?;
        check_not_graft(from_dir, from.name)?;
        let old = (from_dir.inode, from.name);
        let new = (to_dir.inode, to.name);
        self.change_names(&[(from_dir, from.name), (to_dir, to.name)], || {
            let orphan = self.edit_volume(from_dir.volume, Cost::Alters, |txn| match whiteout {
                Some(owner) => txn.rename_leaving_whiteout(old, new, mode, (owner.uid, owner.gid)),
                None => txn.rename(old, new, mode),
            })?;
            if let Some(orphan) = orphan {
                self.sessions.abandon(from_dir.volume, orphan);
            }
            Ok(())
        })
    }

    /// `mkdir` in `.snapshots`. It waits for the kernel, so it must not run on a thread of the mount.
    pub fn make_snapshot(&self, owner: Identity, name: &[u8], asker: Asker) -> Result<Found> {
        asker.check_owns_pool()?;
        let epoch = self.epoch.load(SeqCst);
        let record = self.fs().create_snapshot(owner.family, name, Maker::Person)?;
        let mut found = self.find(self.root_of(record.id, Route::ByName)?)?;
        // Volumes come and go without the kernel.
        found.name_ttl = Duration::ZERO;
        Ok(self.hand_out(found, epoch))
    }
}
