//! The flags of `chattr`. The kernel checks who may set them, and leaves enforcing them to the filesystem.
//! They bind every user's change, root's too, but not a rollback or a repair.

use super::items::{FileFlags, Inode, InodeNo};
use super::records::VolumeId;
use super::{Cost, Fs};
use crate::error::{Error, Result};
use crate::shards::label::Feature;

impl Inode {
    /// Fails unless bytes or entries may be added to it.
    pub fn check_may_grow(&self) -> Result<()> {
        if self.flags.has(FileFlags::IMMUTABLE) {
            Err(Error::NotPermitted)
        } else {
            Ok(())
        }
    }

    /// Fails unless what it holds already, its attributes and its names may change.
    pub fn check_may_change(&self) -> Result<()> {
        self.check_may_grow()?;
        if self.flags.has(FileFlags::APPEND_ONLY) {
            Err(Error::NotPermitted)
        } else {
            Ok(())
        }
    }

    pub(super) fn check_may_write_at(&self, offset: u64) -> Result<()> {
        if offset >= self.size {
            self.check_may_grow()
        } else {
            self.check_may_change()
        }
    }
}

impl Fs {
    pub fn set_flags(&self, volume: VolumeId, number: InodeNo, flags: FileFlags) -> Result<()> {
        if !FileFlags::ALL.has(flags) {
            return Err(Error::Unsupported);
        }
        self.check_live(volume)?;
        if flags != FileFlags::NONE {
            self.allow(Feature::FileFlags, Cost::Alters)?;
        }
        self.edit(volume, Cost::Alters, |txn| {
            let inode = txn.inode(number)?;
            txn.put_changed_inode(number, Inode { flags, ..inode })?;
            Ok(())
        })
    }
}
