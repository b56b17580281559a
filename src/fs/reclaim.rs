//! Gives space back, in small steps that each leave a state fit to commit: removes orphans, and takes
//! deleted trees apart. What cannot be read is kept.

use std::mem;

use parking_lot::MutexGuard;

use super::extent::Extent;
use super::items::{FILE_SIZE_LIMIT, InodeNo, Kind};
use super::records::VolumeId;
use super::{Fs, PanicGuard, State, Txn};
use crate::block::Thoroughness;
use crate::block::address::BlockRef;
use crate::block::upkeep::plan::{Group, Policy};
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::ids::SegmentNo;
use crate::tree::Tree;
use crate::tree::node::Key;

/// Items removed, and nodes taken apart, while the lock is held once.
const ITEMS_PER_STEP: usize = 512;
const NODES_PER_STEP: usize = 16;

/// What follows a step in removing an orphan.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    AnotherStep,
    /// It is gone, or nothing more can be done about it now.
    Nothing,
}

/// An item of an orphan's, other than its inode.
enum Leftover {
    /// It may hold a reference to a block.
    Extent(Extent),
    Other(Key),
}

/// What a step of deleting has found to do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reaped {
    Something,
    Nothing,
}

impl Txn<'_> {
    /// Removes some of an orphan. Its inode and its item in the list of orphans go last, so that the next
    /// opening finds what a crash has left.
    fn reap(&mut self, number: InodeNo) -> Result<Next> {
        let Some(mut inode) = self.find_inode(number)?.filter(|inode| inode.links == 0) else {
            return Ok(Next::Nothing);
        };
        self.probe(&[number.orphan_key()])?;
        let leftovers = self.some_leftovers(number)?;
        for leftover in &leftovers {
            match leftover {
                Leftover::Extent(extent) => self.trim(number, &mut inode, extent, &(0..FILE_SIZE_LIMIT))?,
                Leftover::Other(key) => self.remove(*key)?,
            }
        }
        if leftovers.len() == ITEMS_PER_STEP {
            self.put_inode(number, &inode)?;
            return Ok(Next::AnotherStep);
        }
        self.remove(number.key(Kind::Inode, 0))?;
        self.remove(number.orphan_key())?;
        Ok(Next::Nothing)
    }

    /// As many of an orphan's items as one step removes.
    fn some_leftovers(&self, number: InodeNo) -> Result<Vec<Leftover>> {
        let mut leftovers = Vec::new();
        self.scan(number.key(Kind::Link, 0)..=*number.all_keys().end(), |key, item| {
            leftovers.push(match Kind::of(key) {
                Some(Kind::Extent) => Leftover::Extent(Extent::decode(key, item)?),
                _ => Leftover::Other(key),
            });
            Ok(Flow::go_on_if(leftovers.len() < ITEMS_PER_STEP))
        })?;
        Ok(leftovers)
    }
}

impl Fs {
    /// Queues the orphans that a volume began with, which nothing has open. They are listed in the tree at
    /// `origin`, since the volume itself may already have new ones that are open.
    pub(super) fn adopt_orphans(&self, volume: VolumeId, origin: BlockRef) {
        let _pin = self.blocks.pin();
        let mut orphans = Vec::new();
        let listing = Tree::at(origin).scan(&self.nodes, InodeNo::ORPHANS.keys(Kind::Orphan), |key, _| {
            orphans.push((volume, InodeNo(key.offset)));
            Ok(Flow::GoOn)
        });
        if let Err(error) = listing {
            log::warn!("cannot list the files that were deleted while open: {error}");
        }
        self.state.lock().reapable.extend(orphans);
        self.set.work_bell().ring();
    }

    /// Removes an orphan that nothing has open any more. A large one is finished in the background.
    pub fn reap(&self, volume: VolumeId, inode: InodeNo) {
        let next = self.reap_some(&mut self.state.lock(), volume, inode);
        if next == Next::AnotherStep {
            self.set.work_bell().ring();
        }
    }

    /// Removes some of an orphan, and queues the rest.
    fn reap_some(&self, state: &mut State, volume: VolumeId, inode: InodeNo) -> Next {
        match self.change_locked(state, volume, |txn| txn.reap(inode)) {
            Ok(Next::AnotherStep) => {
                state.reapable.push_back((volume, inode));
                return Next::AnotherStep;
            }
            Ok(Next::Nothing) => {}
            Err(Error::Unanswered(_)) => state.postponed.push((volume, inode)),
            // It stays in its volume's list of orphans, and the next opening tries again.
            Err(error) => log::debug!("a deleted file keeps its space: {error}"),
        }
        Next::Nothing
    }

    /// Takes up again the deleting that had to wait for a shard.
    pub fn resume_reaping(&self) {
        let mut state = self.state.lock();
        let postponed = mem::take(&mut state.postponed);
        state.reapable.extend(postponed);
    }

    /// Does the deleting that is owed, for as long as `go_on` allows.
    pub fn reap_while(&self, go_on: impl Fn() -> bool) -> Result<()> {
        while go_on() && self.reap_step()? == Reaped::Something {
            self.keep_room()?;
            self.bound_memory()?;
        }
        Ok(())
    }

    /// Does a little of the deleting that is owed.
    pub fn reap_step(&self) -> Result<Reaped> {
        // The deleting stays owed, and is taken up when the pool takes changes again.
        if self.set.check_writable().is_err() || self.set.check_confirmable().is_err() {
            return Ok(Reaped::Nothing);
        }
        if self.blocks.index_is_heavy() {
            self.commit(Thoroughness::Tidy)?;
        }
        let mut state = self.state.lock();
        if let Some((volume, inode)) = state.reapable.pop_front() {
            self.reap_some(&mut state, volume, inode);
            return Ok(Reaped::Something);
        }
        let _guard = PanicGuard(self);
        let has_worked = self.take_apart_some(&mut state.catalog.dying) > 0;
        if has_worked {
            self.note_change(&mut state)?;
        }
        // The caller comes straight back for the lock, and users' changes must get their turn.
        MutexGuard::unlock_fair(state);
        Ok(if has_worked { Reaped::Something } else { Reaped::Nothing })
    }

    /// Takes a few nodes of deleted trees apart, and puts their children in their stead. Returns how many.
    fn take_apart_some(&self, dying: &mut Vec<BlockRef>) -> usize {
        for count in 0..NODES_PER_STEP {
            let Some((index, children)) = self.take_apart_last_readable(dying) else {
                return count;
            };
            dying.remove(index);
            dying.extend(children.into_iter().rev());
        }
        NODES_PER_STEP
    }

    /// Drops the reference to the last of `dying` that can be read. Returns its index, and the children
    /// whose references are now to be dropped.
    fn take_apart_last_readable(&self, dying: &[BlockRef]) -> Option<(usize, Vec<BlockRef>)> {
        for (index, node) in dying.iter().enumerate().rev() {
            // A node that cannot be read keeps its reference and stays in the list, for a later step to try.
            if let Ok(children) = self.nodes.take_apart(*node) {
                return Some((index, children));
            }
        }
        None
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
        self.commit(Thoroughness::Quick)?;
        Ok(limit)
    }
}
