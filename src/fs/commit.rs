//! Makes changes durable, one commit at a time. A commit that cannot be finished stays owed, with all that
//! it holds, and is finished before the next is cut.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::MutexGuard;

use super::{Fs, PanicGuard};
use crate::backend::workers::{Bell, stall};
use crate::block::upkeep::Commits;
use crate::block::{Cut, Thoroughness};
use crate::error::Result;
use crate::shards::set::Suspension;

/// A commit that has been cut.
pub(super) struct Owed {
    cut: Cut,
    /// The shards beyond k that it needs before an fsync may return.
    confirm: u8,
    changes: u64,
}

impl Fs {
    /// Takes the `committing` lock, and announces a stall if that means waiting.
    fn committing(&self) -> MutexGuard<'_, Option<Owed>> {
        if let Some(owed) = self.committing.try_lock() {
            return owed;
        }
        stall();
        self.committing.lock()
    }

    /// Makes every change so far durable, and waits for shards if the pool is to.
    pub fn sync(&self) -> Result<()> {
        self.set.patiently(|| self.try_sync())
    }

    /// The same, without waiting. Callers that arrive together share one commit.
    pub fn try_sync(&self) -> Result<()> {
        let wanted = self.state.lock().changes;
        let mut owed = self.committing();
        if self.state.lock().durable < wanted {
            self.commit_locked(&mut owed, Thoroughness::Quick)?;
        }
        self.blocks.check_confirmed()
    }

    pub fn commit(&self, thoroughness: Thoroughness) -> Result<()> {
        self.commit_locked(&mut self.committing(), thoroughness)
    }

    /// Rings at the first change after a commit, and when a commit should not wait for its time.
    pub fn commit_bell(&self) -> &Bell {
        &self.commit_bell
    }

    /// Whether the index holds so much in memory that a tidy commit should not wait for its time.
    pub fn is_commit_urgent(&self) -> bool {
        self.commit_is_urgent.load(SeqCst)
    }

    /// When the writers' pause calls for a commit, if they have changed anything since the last was cut.
    pub fn quiet_at(&self) -> Option<Instant> {
        let state = self.state.lock();
        if state.for_users { state.lull.due() } else { None }
    }

    pub fn note_early_commit(&self) {
        self.state.lock().lull.note_early_commit();
    }

    /// Whether so much is kept in memory for the next commit that it should not wait for its time.
    pub fn is_holding_much(&self) -> bool {
        self.is_holding_much.load(SeqCst)
    }

    /// Makes a writer wait for a commit while memory holds all that it may.
    pub(super) fn bound_memory(&self) -> Result<()> {
        let is_over = || self.blocks.held_bytes() > self.held_limit_bytes;
        if is_over() {
            let mut owed = self.committing();
            // The commit that held the lock may have let go of enough.
            if is_over() {
                stall();
                self.commit_locked(&mut owed, Thoroughness::Quick)?;
            }
        }
        Ok(())
    }

    /// Makes the owed commit durable, if there is one. If that fails, it stays owed.
    fn finish(&self, owed: &mut Option<Owed>) -> Result<()> {
        let Some(Owed { cut, confirm, changes }) = owed else {
            return Ok(());
        };
        let outcome = self.blocks.finish(cut, *confirm);
        if self.set.note_commit(&outcome) == Suspension::Changed {
            self.commit_bell.ring();
        }
        outcome?;
        self.state.lock().durable = *changes;
        *owed = None;
        Ok(())
    }

    fn commit_locked(&self, owed: &mut Option<Owed>, thoroughness: Thoroughness) -> Result<()> {
        let _guard = PanicGuard(self);
        self.set.check_writable()?;
        self.set.require_writable_quorum()?;
        // A record proves its forerunner, so that one must be durable before the next is written.
        self.finish(owed)?;
        *owed = Some(self.cut(thoroughness)?);
        self.finish(owed)?;
        if thoroughness == Thoroughness::Tidy {
            // The head that follows records the shards' sizes, and their reserves keep pace.
            self.blocks.look_at_room();
        }
        self.blocks.conclude(thoroughness)
    }

    /// Ends a commit with every change so far. Only this part of a commit keeps changes waiting.
    fn cut(&self, thoroughness: Thoroughness) -> Result<Owed> {
        let mut state = self.state.lock();
        let root = self.flush_trees(&mut state)?;
        let cut = self.break_off_on_error(self.blocks.cut(root, thoroughness))?;
        // Repairs may commit with k shards, or a pool below k+C could never be mended.
        let confirm = if state.for_users {
            self.set.settings().confirm
        } else {
            0
        };
        state.for_users = false;
        self.is_holding_much.store(false, SeqCst);
        if thoroughness > Thoroughness::Quick {
            state.tidied = state.changes;
            self.commit_is_urgent.store(false, SeqCst);
        }
        Ok(Owed {
            cut,
            confirm,
            changes: state.changes,
        })
    }
}

impl Commits for Fs {
    fn commit_changes(&self) -> Result<()> {
        self.commit(Thoroughness::Quick)
    }

    fn tidy_later(&self) -> Result<()> {
        self.note_change(&mut self.state.lock())
    }
}
