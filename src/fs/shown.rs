//! What the filesystem must ask of the mounts that show it. The kernel holds changes to mapped pages
//! until it is told to give them up, and a volume that is a mount's root must not be deleted.

use std::sync::{Arc, Weak};

use super::Fs;
use super::inodes::InodeSet;
use super::items::InodeNo;
use super::records::{Family, Identity, VolumeId};
use crate::error::{Error, Result};

/// A live volume has been replaced by another.
#[derive(Clone, Copy)]
pub struct Replacement {
    pub old: Identity,
    pub new: Identity,
    /// A snapshot with the old contents, unless there were none.
    pub before: Option<VolumeId>,
}

/// A live volume has gone from the contents of one snapshot to those of another, and its files are still themselves.
#[derive(Clone, Copy)]
pub struct Update {
    pub volume: Identity,
    pub before: VolumeId,
    pub after: VolumeId,
}

/// Some files have gone from a volume that is otherwise as it was.
pub struct Vanished {
    pub volume: VolumeId,
    /// In directories that are still there.
    pub names: Vec<(InodeNo, Vec<u8>)>,
    /// Those that have gone or changed are among these.
    pub inodes: InodeSet,
}

pub trait Mounts: Send + Sync {
    /// Returns once the changed pages of one family, or of all, have been written.
    fn write_back(&self, family: Option<Family>);

    /// Whether any file is open in a way that allows changing it through a mapping.
    fn may_hold_pages(&self) -> bool;

    /// Where a mount is that would lose its root if this volume were deleted.
    fn resting_on(&self, volume: Identity) -> Option<String>;

    /// These three make the kernel drop what is no longer true. No lock may be held.
    fn follow_replacement(&self, replacement: Replacement);
    fn follow_update(&self, update: Update);
    fn follow_vanished(&self, vanished: &[Vanished]);
}

impl Fs {
    pub fn show_through(&self, mounts: Weak<dyn Mounts>) {
        *self.mounts.lock() = Some(mounts);
    }

    pub(super) fn mounts(&self) -> Option<Arc<dyn Mounts>> {
        self.mounts.lock().as_ref()?.upgrade()
    }

    /// Takes in what programs have changed through shared mappings. No lock may be held.
    pub fn write_back(&self, family: Option<Family>) {
        // The kernel forgets a page that is refused, so while the shards are away it is better left there.
        if let Some(mounts) = self.mounts()
            && self.set.check_confirmable().is_ok()
        {
            mounts.write_back(family);
        }
    }

    /// Fails unless enough shards are in service for users' changes, after waiting for them if the pool is to.
    fn await_shards(&self) -> Result<()> {
        self.set.patiently(|| self.set.check_confirmable())
    }

    /// Writes back before a snapshot, which waits for the shards if the pool is to.
    pub(super) fn write_back_for_snapshot(&self, family: Family) -> Result<()> {
        self.set.check_writable()?;
        self.await_shards()?;
        self.write_back(Some(family));
        Ok(())
    }

    /// Waits for the shards if the pool is to, and fails if a page that is fetched now would be lost for want of them.
    pub fn await_shards_for_pages(&self) -> Result<()> {
        self.await_shards().map_err(|error| match error {
            Error::Interrupted => error,
            _ => Error::Failed(format!(
                "changes made through shared mappings cannot be stored: {error}"
            )),
        })
    }

    /// The same, but only if some mount may hold changed pages.
    pub fn await_shards_if_pages_wait(&self) -> Result<()> {
        if self.mounts().is_some_and(|mounts| mounts.may_hold_pages()) {
            self.await_shards_for_pages()
        } else {
            Ok(())
        }
    }

    pub(super) fn check_not_mounted(&self, volume: VolumeId) -> Result<()> {
        let volume = self.identify(volume)?;
        match self.mounts().and_then(|mounts| mounts.resting_on(volume)) {
            Some(mountpoint) => Err(Error::Busy(format!(
                "it is in use by the mount at {mountpoint}; unmount that first"
            ))),
            None => Ok(()),
        }
    }
}
