//! The changes that a mount takes. Each is refused if the mount is a guest, and made durable if its flags say so.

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
use super::reply::apart;
use crate::error::{Error, Result};
use crate::fs::attrs::Privileges;
use crate::fs::catalog::{Identity, Maker};
use crate::fs::data::{Contents, Length};
use crate::fs::items::{FileFlags, InodeNo};
use crate::fs::names::Removal;
use crate::fs::names::{BY_TIME_DIR, CLONES_DIR, NewInode, RenameMode, SNAPSHOTS_DIR};
use crate::fs::{Cost, Txn};

/// The most that one `copy_file_range` covers; its reply counts in 32 bits.
const SHARE_BYTES: u64 = 1 << 30;

/// A name in a directory.
pub type Place<'a> = (INodeNo, &'a [u8]);

fn check_not_graft(dir: File, name: &[u8]) -> Result<()> {
    if dir.inode == InodeNo::ROOT && [SNAPSHOTS_DIR, CLONES_DIR].contains(&name) {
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
        self.sync_attributes(id).map(|()| done)
    }

    fn sync_attributes(&self, id: INodeNo) -> Result<()> {
        if !self.is_sync.load(SeqCst) {
            return Ok(());
        }
        // The kernel takes an error to mean that nothing has changed.
        self.sync().inspect_err(|_| self.forget_attributes(id))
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
        let has_stripped = self.edit_volume(file.volume, Cost::Adds(bytes.len() as u64), |txn| {
            let privileges = privileges::on_write(txn, file.inode, writer, handle)?;
            txn.write(file.inode, offset, bytes)?;
            txn.drop_privileges(file.inode, privileges)
        })?;
        if has_stripped {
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
                (
                    Cost::Foresees(len.min(range.end.saturating_sub(allocated))),
                    Contents::Keep,
                )
            }
            libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE => (Cost::Alters, Contents::Punch),
            _ => return Err(Error::Unsupported),
        };
        let has_stripped = self.edit(id, cost, |txn, inode| {
            let privileges = privileges::on_change(&txn.inode(inode)?, asker);
            txn.allocate(inode, range.clone(), contents, length)?;
            txn.drop_privileges(inode, privileges)
        })?;
        if has_stripped {
            self.forget_attributes(id);
        }
        Ok(())
    }

    /// Makes a range of one file share the blocks of another. Returns how many bytes that covered.
    pub fn share(&self, from: (INodeNo, u64), to: (INodeNo, u64), len: u64, asker: Asker) -> Result<u64> {
        let (source, target, len) = (self.file(from.0)?, self.file(to.0)?, len.min(SHARE_BYTES));
        self.check_not_guest(target.volume)?;
        self.catch_up_with_host(source, Span::Between(from.1, from.1.saturating_add(len)))?;
        // The bits go first, so that no crash leaves them on a file that has changed.
        let privileges = privileges::on_change(
            &self.fs().look(target.volume.id, |view| view.inode(target.inode))?,
            asker,
        );
        if privileges != Privileges::Keep {
            self.edit(to.0, Cost::Alters, |txn, inode| txn.drop_privileges(inode, privileges))?;
            self.forget_attributes(to.0);
        }
        let count = self.fs().share(
            (source.volume.id, source.inode, from.1),
            (target.volume.id, target.inode, to.1),
            len,
        )?;
        self.sync_attributes(to.0).map(|()| count)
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
    fn change_names<T>(self: &Arc<Self>, places: &[(File, &[u8])], change: impl FnOnce() -> Result<T>) -> Result<T> {
        let done = change()?;
        if self.offer.is_dirsync || self.is_sync.load(SeqCst) {
            self.sync().inspect_err(|_| self.retract(places))?;
        }
        Ok(done)
    }

    /// Squares the kernel with a change that was made, and of which it hears only that it failed.
    fn retract(self: &Arc<Self>, places: &[(File, &[u8])]) {
        for (dir, name) in places {
            if let Some(id) = self.held(dir.volume, dir.inode) {
                let (space, name) = (self.clone(), name.to_vec());
                apart(move || space.forget_name(id, &name));
            }
        }
    }

    /// Makes an inode. With no name it is an unnamed temporary file.
    pub fn make(self: &Arc<Self>, parent: INodeNo, name: Option<&[u8]>, new: NewInode) -> Result<Found> {
        let (epoch, dir) = (self.epoch.load(SeqCst), self.file(parent)?);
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
        self.abandon(dir.volume, name.is_none().then_some(number));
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
        Ok((found, self.register(found.attr.ino, volume, flags, FileFlags::NONE)))
    }

    fn abandon(&self, volume: Identity, orphan: Option<InodeNo>) {
        if let Some(orphan) = orphan {
            self.sessions.abandon(volume, orphan);
        }
    }

    /// Two nodes of one volume.
    fn pair(&self, a: INodeNo, b: INodeNo) -> Result<(File, File)> {
        match (self.node(a)?, self.node(b)?) {
            (Node::File(a), Node::File(b)) if a.volume == b.volume => Ok((a, b)),
            (a, b) if a == b => Err(Error::NotPermitted),
            _ => Err(Error::CrossVolume),
        }
    }

    pub fn link(self: &Arc<Self>, id: INodeNo, (parent, name): Place) -> Result<Found> {
        let (epoch, (file, dir)) = (self.epoch.load(SeqCst), self.pair(id, parent)?);
        let link = || self.edit_volume(dir.volume, Cost::Adds(0), |txn| txn.link(file.inode, dir.inode, name));
        let inode = self.change_names(&[(dir, name)], link)?;
        Ok(self.hand_out(self.describe(file, &inode), epoch))
    }

    /// Removes a name, or in `.snapshots` a snapshot.
    pub fn remove(self: &Arc<Self>, (parent, name): Place, removal: Removal, asker: Asker) -> Result<()> {
        if let Node::Snapshots(owner) = self.node(parent)? {
            asker.check_owns_pool()?;
            return match self.fs().named(Some(owner.family), name) {
                Err(Error::NotFound) if name == BY_TIME_DIR => Err(Error::NotPermitted),
                named => self.fs().delete_volume(named?.id).map(drop),
            };
        }
        let dir = self.file(parent)?;
        check_not_graft(dir, name)?;
        self.change_names(&[(dir, name)], || {
            let orphan = self.edit_volume(dir.volume, Cost::Deletes, |txn| txn.unlink(dir.inode, name, removal))?;
            self.abandon(dir.volume, orphan);
            Ok(())
        })
    }

    /// With a `whiteout`, leaves one of that owner's under the old name.
    pub fn rename(self: &Arc<Self>, from: Place, to: Place, mode: RenameMode, whiteout: Option<Owner>) -> Result<()> {
        let (from_dir, to_dir) = self.pair(from.0, to.0)?;
        check_not_graft(from_dir, from.1)?;
        let (old, new) = ((from_dir.inode, from.1), (to_dir.inode, to.1));
        self.change_names(&[(from_dir, from.1), (to_dir, to.1)], || {
            let orphan = self.edit_volume(from_dir.volume, Cost::Alters, |txn| match whiteout {
                Some(owner) => txn.rename_leaving_whiteout(old, new, mode, (owner.uid, owner.gid)),
                None => txn.rename(old, new, mode),
            })?;
            self.abandon(from_dir.volume, orphan);
            Ok(())
        })
    }

    /// `mkdir` in `.snapshots`. It waits for the kernel, so it must not run on a thread of the mount.
    pub fn make_snapshot(&self, owner: Identity, name: &[u8], asker: Asker) -> Result<Found> {
        asker.check_owns_pool()?;
        let epoch = self.epoch.load(SeqCst);
        let record = self.fs().create_snapshot(owner.family, name, Maker::Person)?;
        let found = self.find(self.root_of(record.id, Route::ByName)?)?;
        Ok(self.hand_out(
            Found {
                name_ttl: Duration::ZERO,
                ..found
            },
            epoch,
        ))
    }
}
