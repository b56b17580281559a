//! Caps the bytes in a live volume's regular files, less their holes. Snapshots, compression and sharing make no
//! difference to the count, so deleting a file always lowers it. Only a change that adds bytes is ever refused.

use std::ops::Range;

use super::items::{Inode, InodeNo, Kind};
use super::records::{Family, VolumeId};
use super::view::View;
use super::{Fs, Txn};
use crate::backend::workers::stall;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::tree::node::{Item, Key};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit_bytes: Option<u64>,
    pub used_bytes: u64,
}

fn data_in(inode: Option<Item>) -> Result<u64> {
    let inode = inode.map(|item| Inode::decode(item.value)).transpose()?;
    Ok(inode.map_or(0, |inode| inode.data_bytes()))
}

/// The count for `new`, given that for `old`.
pub(super) fn recount(old: &View, mut data_bytes: u64, new: &View) -> Result<u64> {
    old.tree.diff(&new.tree, &new.fs.nodes, Key::MIN, |mismatch| {
        if Kind::of(mismatch.key) == Some(Kind::Inode) {
            data_bytes = data_bytes
                .saturating_add(data_in(mismatch.new_item())?)
                .saturating_sub(data_in(mismatch.old_item())?);
        }
        Ok(Flow::GoOn)
    })?;
    Ok(data_bytes)
}

impl Txn<'_> {
    /// Fails unless a file may have `new_bytes` in `range`, in place of those that it has there.
    pub(super) fn check_quota(&self, number: InodeNo, inode: &Inode, range: Range<u64>, new_bytes: u64) -> Result<()> {
        let Some(limit_bytes) = self.quota_bytes.filter(|_| inode.is_regular()) else {
            return Ok(());
        };
        // Without a count, `within_quota` makes one and tries again.
        let used_bytes = self.usage.data_bytes.ok_or(Error::OverQuota)?;
        let mut fitting_bytes = limit_bytes.saturating_sub(used_bytes);
        if new_bytes > fitting_bytes {
            self.extents(number, range.clone(), |extent| {
                fitting_bytes += extent.len_within(&range);
                Ok(Flow::go_on_if(new_bytes > fitting_bytes))
            })?;
        }
        if new_bytes > fitting_bytes {
            return Err(Error::OverQuota);
        }
        Ok(())
    }
}

impl Fs {
    /// Makes a change that the quota may refuse. It is refused only by a count that is up to date.
    pub(super) fn within_quota<T>(&self, volume: VolumeId, mut change: impl FnMut() -> Result<T>) -> Result<T> {
        match change() {
            Err(Error::OverQuota) => {
                stall();
                self.settled_data_bytes(volume)?;
                change()
            }
            outcome => outcome,
        }
    }

    /// The count once the files that have been deleted are gone.
    fn settled_data_bytes(&self, volume: VolumeId) -> Result<u64> {
        self.reap_while(|| self.state.lock().reapable.iter().any(|(own, _)| *own == volume))?;
        self.data_bytes(volume)
    }

    /// A volume's count. One that release 1.0 has written is read through once, while it goes on changing.
    pub(super) fn data_bytes(&self, volume: VolumeId) -> Result<u64> {
        if let Some(known) = self.volume(volume)?.usage.data_bytes {
            return Ok(known);
        }
        stall();
        let before = self.view(volume)?;
        let counted = recount(&before.emptied(), 0, &before)?;
        let mut state = self.state.lock();
        let data_bytes = recount(&before, counted, &self.view_in(&state, volume)?)?;
        state.catalog.note_data_bytes(volume, data_bytes);
        Ok(data_bytes)
    }

    pub fn quota(&self, family: Family) -> Result<Quota> {
        let live = self.volume(self.live_volume(family)?)?;
        Ok(Quota {
            limit_bytes: live.rules.quota_bytes,
            used_bytes: self.settled_data_bytes(live.id)?,
        })
    }

    /// The limit and the count as they stand, if there is a limit.
    pub fn quota_if_any(&self, family: Family) -> Result<Option<(u64, u64)>> {
        let live = self.volume(self.live_volume(family)?)?;
        match live.rules.quota_bytes {
            Some(limit_bytes) => Ok(Some((limit_bytes, self.data_bytes(live.id)?))),
            None => Ok(None),
        }
    }
}
