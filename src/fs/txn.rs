//! One change to a volume, made in memory under the `state` lock. A change that fails either has altered
//! nothing, or turns the pool read-only, so that half of it is never committed.

use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{mem, thread};

use super::items::{Inode, InodeNo, Kind, Timestamp};
use super::place::Staged;
use super::records::{Counters, Usage, VolumeId};
use super::view::View;
use super::{Cost, Fs, State};
use crate::backend::workers::errand;
use crate::block::address::{Addr, BlockRef};
use crate::block::index::dedup::DedupIndex;
use crate::clock;
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::tree::node::{Item, Key};
use crate::tree::{OnCold, Tree};

/// A change that needs more nodes than this loads the rest while it holds the lock.
const COLD_NODE_LIMIT: usize = 256;

/// A change in progress to one volume. It reads as a view of that volume.
pub struct Txn<'a> {
    pub(super) view: View<'a>,
    pub(super) counters: &'a mut Counters,
    pub(super) usage: &'a mut Usage,
    pub(super) quota_bytes: Option<u64>,
    pub(super) dedup: &'a mut Option<DedupIndex>,
    pub(super) staged: &'a mut Staged,
    pub now: Timestamp,
}

/// Keeps state that a panic has left half changed from ever being committed.
pub(super) struct PanicGuard<'a>(pub(super) &'a Fs);

impl Drop for PanicGuard<'_> {
    fn drop(&mut self) {
        if thread::panicking() {
            let Self(fs) = self;
            fs.set
                .break_off(&Error::Failed("an internal error cut a change short".into()));
        }
    }
}

impl<'a> Deref for Txn<'a> {
    type Target = View<'a>;

    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl Txn<'_> {
    pub(super) fn put(&mut self, key: Key, value: &[u8]) -> Result<()> {
        self.view
            .tree
            .put(&self.view.fs.nodes, key, Item { block: None, value })
    }

    pub(super) fn remove(&mut self, key: Key) -> Result<()> {
        self.view.tree.remove(&self.view.fs.nodes, key)
    }

    pub(super) fn put_inode(&mut self, number: InodeNo, inode: &Inode) -> Result<()> {
        self.put(number.key(Kind::Inode, 0), &inode.encode())
    }

    /// Stores an inode with its change time set to now, and returns it as stored.
    pub(super) fn put_changed_inode(&mut self, number: InodeNo, mut inode: Inode) -> Result<Inode> {
        inode.changed = self.now;
        self.put_inode(number, &inode)?;
        Ok(inode)
    }

    /// Makes a change that leaves no trace in a file's times.
    #[cfg(test)]
    pub fn keeping_times(&mut self, number: InodeNo, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<()> {
        let Inode { modified, changed, .. } = self.inode(number)?;
        change(self)?;
        self.put_inode(
            number,
            &Inode {
                modified,
                changed,
                ..self.inode(number)?
            },
        )
    }

    /// Sets or removes any item, and keeps no count.
    #[cfg(test)]
    pub fn tamper(&mut self, key: Key, item: Option<Item>) -> Result<()> {
        match item {
            Some(item) => self.view.tree.put(&self.view.fs.nodes, key, item),
            None => self.remove(key),
        }
    }

    /// Reads the way to each key, so that a lost node fails the change before any of it is made.
    pub(super) fn probe(&self, keys: &[Key]) -> Result<()> {
        for key in keys {
            self.get(*key, |_| Ok(()))?;
        }
        Ok(())
    }
}

impl Fs {
    /// Changes a live volume, once there is room and the disks have kept up. `change` is tried again if it
    /// fails for want of shards, having changed nothing, and the pool waits for them.
    pub fn edit<T>(&self, volume: VolumeId, cost: Cost, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        self.set.patiently(|| {
            self.check_live(volume)?;
            self.within_quota(volume, || self.try_edit(volume, cost, &mut change))
        })
    }

    /// The same for a snapshot that is arriving.
    pub(super) fn edit_arriving<T>(
        &self,
        volume: VolumeId,
        cost: Cost,
        mut change: impl FnMut(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.set.patiently(|| self.try_edit(volume, cost, &mut change))
    }

    fn try_edit<T>(&self, volume: VolumeId, cost: Cost, mut change: impl FnMut(&mut Txn) -> Result<T>) -> Result<T> {
        let _admission = self.try_admit(cost)?;
        self.blocks.throttle();
        self.warmly(|state, on_cold| self.change_for_user(state, volume, on_cold, &mut change))
    }

    /// Runs `step` under the `state` lock. If it fails for a node that is not in memory, it must have done nothing.
    /// The node is then loaded with the lock let go, so that no other change waits for a disk, and it runs again.
    pub(super) fn warmly<T>(&self, mut step: impl FnMut(&mut State, OnCold) -> Result<T>) -> Result<T> {
        let mut loaded = Vec::new();
        while loaded.len() < COLD_NODE_LIMIT {
            let mut state = self.state.lock();
            let node = match step(&mut state, OnCold::Fail) {
                Err(Error::Cold { addr, len }) => BlockRef { addr: Addr(addr), len },
                outcome => return outcome,
            };
            let _pin = self.blocks.pin();
            unlock(state);
            // A node that is missed twice does not stay in the cache. If one cannot be read, the step will say so.
            if loaded.contains(&node) || self.nodes.load(node).is_err() {
                break;
            }
            loaded.push(node);
        }
        step(&mut self.state.lock(), OnCold::Load)
    }

    /// Makes a user's change, unless the user has been killed and told that it failed.
    pub(super) fn change_for_user<T>(
        &self,
        state: &mut State,
        volume: VolumeId,
        on_cold: OnCold,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        errand::bound(|| {
            state.for_users = true;
            state.lull.note_change(clock::now());
            self.change_locked(state, volume, on_cold, change)
        })
    }

    /// Fails unless users may change the volume.
    pub fn check_live(&self, volume: VolumeId) -> Result<()> {
        self.set.check_writable()?;
        match self.state.lock().catalog.volume(volume)?.record.snapshot {
            Some(_) => Err(Error::ReadOnly("a snapshot cannot be changed".into())),
            None => Ok(()),
        }
    }

    /// Changes any volume, even a snapshot.
    #[cfg(test)]
    pub fn falsify(&self, volume: VolumeId, change: impl FnOnce(&mut Txn) -> Result<()>) -> Result<()> {
        self.change(volume, change)
    }

    pub(super) fn change<T>(&self, volume: VolumeId, change: impl FnOnce(&mut Txn) -> Result<T>) -> Result<T> {
        self.change_locked(&mut self.state.lock(), volume, OnCold::Load, change)
    }

    pub(super) fn change_locked<T>(
        &self,
        state: &mut State,
        id: VolumeId,
        on_cold: OnCold,
        change: impl FnOnce(&mut Txn) -> Result<T>,
    ) -> Result<T> {
        self.set.check_writable()?;
        let _guard = PanicGuard(self);
        let (volume, counters) = state.catalog.open_volume(&self.nodes, id)?;
        // The tree is moved and not cloned, since a second handle on a changed node would force a copy of it.
        let tree = mem::replace(&mut volume.tree, Tree::at(volume.record.root));
        let edits_before = tree.edits();
        let mut txn = Txn {
            view: View {
                fs: self,
                volume: id,
                tree,
                stage: self.blocks.current_stage(),
                on_cold,
                edits: edits_before,
                _pin: None,
            },
            counters,
            usage: &mut volume.record.usage,
            quota_bytes: volume.record.rules.quota_bytes,
            dedup: &mut state.dedup,
            staged: &mut state.staged,
            now: Timestamp::now(),
        };
        let outcome = change(&mut txn);
        volume.tree = txn.view.tree;
        let has_changed = volume.tree.edits() != edits_before;
        // A change that failed at its first step may still have made nodes its own, which a flush must store.
        if (has_changed || volume.tree.is_dirty())
            && let Err(error) = state.catalog.touch(&self.nodes, id)
        {
            log::debug!("a volume's record is left for the flush to read: {error}");
        }
        if has_changed {
            if let Err(error) = &outcome {
                // It failed half-way, and that half must never be committed.
                self.set.break_off(error);
            }
            self.note_change(state)?;
        }
        outcome
    }

    /// Has a change committed in time, and keeps the memory in changed nodes bounded.
    pub(super) fn note_change(&self, state: &mut State) -> Result<()> {
        if state.changes == state.tidied {
            self.commit_bell.ring();
        }
        state.changes += 1;
        self.place_if_streaming(state)?;
        if self.nodes.dirty_bytes() > self.dirty_limit_bytes {
            self.flush_trees(state)?;
        }
        if self.blocks.index_is_heavy() {
            self.ask_for_commit(&self.commit_is_urgent);
        }
        if self.blocks.uncommitted_bytes() > self.held_limit_bytes / 2 {
            self.ask_for_commit(&self.is_holding_much);
        }
        Ok(())
    }

    /// Notes a reason for an early commit, and rings for it only the first time.
    fn ask_for_commit(&self, reason: &AtomicBool) {
        let was_asked = reason.swap(true, SeqCst);
        if !was_asked {
            self.commit_bell.ring();
        }
    }

    /// Stores every changed tree, and returns the root for a commit.
    pub(super) fn flush_trees(&self, state: &mut State) -> Result<Vec<u8>> {
        let _guard = PanicGuard(self);
        self.set.check_writable()?;
        self.place_staged(state)?;
        self.break_off_on_error(state.catalog.flush(&self.nodes))
    }

    /// Passes on the outcome of a step that leaves memory half changed if it fails, and then stops all writing.
    pub(super) fn break_off_on_error<T>(&self, outcome: Result<T>) -> Result<T> {
        if let Err(error) = &outcome {
            self.set.break_off(error);
        }
        outcome
    }
}
