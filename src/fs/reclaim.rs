//! Gives space back, in small steps that each leave a state fit to commit: removes orphans, and takes
//! deleted trees apart. What cannot be read is kept.

use std::mem;

use parking_lot::MutexGuard;

use super::extent::Extent;
use super::items::{FILE_SIZE_LIMIT, Inode, InodeNo, Kind};
use super::records::VolumeId;
use super::{Fs, PanicGuard, State, Txn};
use crate::block::Thoroughness;
use crate::block::address::BlockRef;
use crate::block::upkeep::plan::{Group, Policy};
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::ids::SegmentNo;
use crate::tree::node::Key;
use crate::tree::{OnCold, Tree};

/// Items removed, and nodes taken apart, while the lock is held once.
const ITEMS_PER_STEP: usize = 512;
const NODES_PER_STEP: usize = 16;
const REAPING_TRIES: usize = 20;

/// What follows a step in removing an orphan.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Next {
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
    /// Removes some of an orphan.
    fn reap(&mut self, number: InodeNo) -> Result<Next> {
        match self.find_inode(number)? {
            Some(inode) if inode.links == 0 => self.remove_some_of(number, inode),
            Some(_) | None => Ok(Next::Nothing),
        }
    }

    /// Removes some of a file's items. Its inode and its item in the list of orphans go last, so that the next
    /// opening finds what a crash has left.
    pub(super) fn remove_some_of(&mut self, number: InodeNo, mut inode: Inode) -> Result<Next> {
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
        let next = self.warmly(|state, on_cold| self.reap_some(state, on_cold, volume, inode));
        if next == Ok(Next::AnotherStep) {
            self.set.work_bell().ring();
        }
    }

    /// Removes some of an orphan, and queues the rest. It fails only for a node that is not in memory.
    fn reap_some(&self, state: &mut State, on_cold: OnCold, volume: VolumeId, inode: InodeNo) -> Result<Next> {
        match self.change_locked(state, volume, on_cold, |txn| txn.reap(inode)) {
            Ok(Next::AnotherStep) => {
                state.reapable.push_back((volume, inode));
                return Ok(Next::AnotherStep);
            }
            Ok(Next::Nothing) => {}
            Err(cold @ Error::Cold { .. }) => return Err(cold),
            Err(Error::Unanswered(_)) => state.postponed.push((volume, inode)),
            // It stays in its volume's list of orphans, and the next opening tries again.
            Err(error) => log::debug!("a deleted file keeps its space: {error}"),
        }
        Ok(Next::Nothing)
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

    /// Does all the deleting that is owed, and fails if some of it cannot be done now.
    pub fn reap_all(&self) -> Result<()> {
        // Others may delete something between the reaping and the look at what is left.
        for _ in 0..REAPING_TRIES {
            self.set.check_confirmable()?;
            self.resume_reaping();
            self.reap_while(|| true)?;
            let state = self.state.lock();
            if state.catalog.dying.is_empty() && state.reapable.is_empty() && state.postponed.is_empty() {
                return Ok(());
            }
        }
        Err(Error::Unanswered(
            "part of a deleted file or snapshot cannot be read".into(),
        ))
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
        let reaped = self.warmly(|state, on_cold| self.reap_next(state, on_cold));
        // The caller comes straight back for the lock, and users' changes must get their turn.
        MutexGuard::unlock_fair(self.state.lock());
        reaped
    }

    fn reap_next(&self, state: &mut State, on_cold: OnCold) -> Result<Reaped> {
        if let Some(&(volume, inode)) = state.reapable.front() {
            self.reap_some(state, on_cold, volume, inode)?;
            state.reapable.pop_front();
            return Ok(Reaped::Something);
        }
        let _guard = PanicGuard(self);
        let mut reaped = Reaped::Nothing;
        for _ in 0..NODES_PER_STEP {
            match self.take_apart_last_readable(&mut state.catalog.dying, on_cold) {
                Ok(Reaped::Something) => reaped = Reaped::Something,
                Err(cold) if reaped == Reaped::Nothing => return Err(cold),
                // The next step meets the cold node first.
                Ok(Reaped::Nothing) | Err(_) => break,
            }
        }
        if reaped == Reaped::Something {
            self.note_change(state)?;
        }
        Ok(reaped)
    }

    /// Drops the reference to the last of `dying` that can be read, and puts in its stead the children whose
    /// references are now to be dropped. It fails only for a node that is not in memory.
    fn take_apart_last_readable(&self, dying: &mut Vec<BlockRef>, on_cold: OnCold) -> Result<Reaped> {
        for index in (0..dying.len()).rev() {
            match self.nodes.take_apart(dying[index], on_cold) {
                Ok(children) => {
                    dying.remove(index);
                    dying.extend(children.into_iter().rev());
                    return Ok(Reaped::Something);
                }
                Err(cold @ Error::Cold { .. }) => return Err(cold),
                // A node that cannot be read keeps its reference and stays in the list, for a later step to try.
                Err(_) => {}
            }
        }
        Ok(Reaped::Nothing)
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
