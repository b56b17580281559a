//! Gives space back, in small steps that each leave a state fit to commit: removes orphans, and takes
//! deleted trees apart. What cannot be read is kept.

use super::catalog::VolumeId;
use super::extent::Extent;
use super::items::{FILE_SIZE_LIMIT, InodeNo, Kind};
use super::{Fs, PanicGuard, State, Txn};
use crate::block::Thoroughness;
use crate::block::address::BlockRef;
use crate::block::upkeep::plan::{Group, Policy};
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
use crate::tree::Tree;

/// Items removed, and nodes taken apart, while the lock is held once.
const ITEMS_PER_STEP: usize = 512;
const NODES_PER_STEP: usize = 16;

impl Txn<'_> {
    /// Removes some of an orphan. Returns whether more is left.
    fn reap(&mut self, number: InodeNo) -> Result<bool> {
        let Some(mut inode) = self.find_inode(number)?.filter(|inode| inode.links == 0) else {
            return Ok(false);
        };
        self.probe(&[number.orphan_key()])?;
        let mut items = Vec::new();
        self.scan(number.key(Kind::Link, 0)..=*number.all_keys().end(), |key, item| {
            items.push((
                key,
                (Kind::of(key) == Some(Kind::Extent))
                    .then(|| Extent::decode(key, item))
                    .transpose()?,
            ));
            Ok(items.len() < ITEMS_PER_STEP)
        })?;
        for (key, extent) in &items {
            match extent {
                Some(extent) => self.trim(number, &mut inode, extent, &(0..FILE_SIZE_LIMIT))?,
                None => self.remove(*key)?,
            }
        }
        if items.len() == ITEMS_PER_STEP {
            return self.put_inode(number, &inode).map(|()| true);
        }
        self.remove(number.key(Kind::Inode, 0))?;
        self.remove(number.orphan_key()).map(|()| false)
    }
}

impl Fs {
    /// Queues the orphans that a volume began with, which nothing has open. They are listed in the tree at
    /// `origin`, since the volume itself may already have new ones that are open.
    pub(super) fn adopt_orphans(&self, volume: VolumeId, origin: BlockRef) {
        let (mut orphans, _pin) = (Vec::new(), self.blocks.pin());
        let note = |key: crate::tree::node::Key, _: crate::tree::node::Item| {
            orphans.push((volume, InodeNo(key.offset)));
            Ok(true)
        };
        if let Err(error) = Tree::at(origin).scan(&self.nodes, InodeNo(0).keys(Kind::Orphan), note) {
            log::warn!("cannot list the files that were deleted while open: {error}");
        }
        self.state.lock().reapable.extend(orphans);
        self.set.work_bell().ring();
    }

    /// Removes an orphan that nothing has open any more. A large one is finished in the background.
    pub fn reap(&self, volume: VolumeId, inode: InodeNo) {
        if self.reap_some(&mut self.state.lock(), volume, inode) {
            self.set.work_bell().ring();
        }
    }

    fn reap_some(&self, state: &mut State, volume: VolumeId, inode: InodeNo) -> bool {
        match self.change_locked(state, volume, |txn| txn.reap(inode)) {
            Ok(true) => {
                state.reapable.push_back((volume, inode));
                return true;
            }
            Ok(false) => {}
            Err(Error::Unanswered(_)) => state.postponed.push((volume, inode)),
            // It stays in its volume's list of orphans, and the next opening tries again.
            Err(error) => log::debug!("a deleted file keeps its space: {error}"),
        }
        false
    }

    /// Takes up again the deleting that had to wait for a shard.
    pub fn resume_reaping(&self) {
        let mut state = self.state.lock();
        let postponed = std::mem::take(&mut state.postponed);
        state.reapable.extend(postponed);
    }

    /// Does the deleting that is owed, for as long as `go_on` allows.
    pub fn reap_while(&self, go_on: impl Fn() -> bool) -> Result<()> {
        while go_on() && self.reap_step()? {
            self.keep_room()?;
            self.bound_memory()?;
        }
        Ok(())
    }

    /// Does a little of the deleting that is owed. Returns whether it found any to do.
    pub fn reap_step(&self) -> Result<bool> {
        if self
            .set
            .check_writable()
            .and_then(|()| self.set.check_confirmable())
            .is_err()
        {
            return Ok(false);
        }
        if self.blocks.index_is_heavy() {
            self.commit(Thoroughness::Tidy)?;
        }
        let mut state = self.state.lock();
        if let Some((volume, inode)) = state.reapable.pop_front() {
            self.reap_some(&mut state, volume, inode);
            return Ok(true);
        }
        let _guard = PanicGuard(self);
        let mut worked = false;
        for _ in 0..NODES_PER_STEP {
            // A node that cannot be read stays where it is, and is passed over.
            let dying = &state.catalog.dying;
            let Some((index, children)) = (0..dying.len())
                .rev()
                .find_map(|index| Some((index, self.nodes.take_apart(dying[index]).ok()?)))
            else {
                break;
            };
            state.catalog.dying.remove(index);
            state.catalog.dying.extend(children.into_iter().rev());
            worked = true;
        }
        if worked {
            self.note_change(&mut state)?;
        }
        parking_lot::MutexGuard::unlock_fair(state);
        Ok(worked)
    }

    /// Finishes all deleting, closes the open segment, and returns what `policy` would then rewrite.
    pub fn plan_collection(&self, policy: Policy) -> Result<Vec<Group>> {
        self.reap_while(|| true)?;
        self.close_log()?;
        Ok(self.blocks.plan(policy))
    }

    /// Commits, and closes the open segment. Every segment below the number returned is closed.
    pub fn close_log(&self) -> Result<SegmentNo> {
        self.keep_room()?;
        self.commit(Thoroughness::Quick)?;
        let limit = self.blocks.seal();
        self.commit(Thoroughness::Quick).map(|()| limit)
    }
}
