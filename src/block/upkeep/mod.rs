//! Work on closed segments: compacting, checking, repairing, moving and deleting them.
//! In a pool that is being written each step holds `maintenance`, and a private function that relies on that
//! takes `&Maintenance`.
//!
//! # When a segment's file may be deleted
//!
//! When no commit that could still be opened has a use for it on that shard. Space usually comes back like this:
//!
//! 1. `plan` chooses segments with enough dead bytes.
//! 2. `copy` writes what is alive in them to a new segment, and makes that durable.
//! 3. `compact` swaps the copy into the table, if the counts are still certain.
//! 4. `delete` commits, has a head name that commit, waits for readers, and deletes the files that are not kept.
//!
//! `shards::retire` says when a whole shard is emptied. Otherwise only these take a segment's bytes away:
//!
//! | What goes | Where | What it rests on |
//! |---|---|---|
//! | a dropped segment's files | `delete_dropped` | `Published`; no reader; not kept for a commit |
//! | a copy that failed | `copy` | no table has ever named it |
//! | a file that a crash or an absence left | `sweep` | `Standing::Dead` |
//! | a column that has moved to another shard | `sweep`, `sweep_file` | `Standing::MovedOff`, and `moves_are_final` |
//! | either, on a full shard that returns | `sweep_returning` | the same. It is too full for a head, so none goes out first. |
//! | dead stripes, where no copy fits | `punch` | certain counts; `Published`; no reader; not kept, and not the tip's |
//! | dead stripes, where no head fits | `find_waste` | `DeadRanges`; not in `ranges_that_could_revive`; not kept |
//! | what a crash left, where no head fits | `is_leftover`, `tail_of` | `knows_the_end` |
//!
//! The last two serve `admin::open::relief`, whose `relieve` says when they are tried. They work on a pool that is
//! open only for reading, so they take no lock and have no reader to wait for.

pub mod columns;
mod compact;
mod copy;
pub(super) mod courtesy;
mod delete;
pub mod examine;
mod heal;
pub mod hollow;
mod kept;
mod leftovers;
pub mod plan;
pub(super) mod sweep;

use super::Blocks;
use crate::error::Result;
use crate::shards::publish::Published;

/// What the lock `maintenance` guards. While it is held, no other thread repairs, moves or deletes a closed
/// segment. A function that takes a reference to it relies on that.
#[derive(Default)]
pub(super) struct Maintenance(());

/// The layer above, which alone can supply the root of a commit.
pub trait Commits {
    /// Makes every change so far durable, those to the segment table among them.
    fn commit_changes(&self) -> Result<()>;

    /// Has a commit follow in time that brings the head and the index up to date.
    fn tidy_later(&self) -> Result<()>;
}

/// Is told of the bytes in each step of a long job. It may wait, and its error stops the job.
pub type Pace<'a> = &'a dyn Fn(u64) -> Result<()>;

impl Blocks {
    /// Commits, and has a head name that commit, so that no recovery goes back behind it.
    fn commit_for_good(&self, commits: &dyn Commits) -> Result<Published> {
        commits.commit_changes()?;
        self.set.ensure_published()
    }

    /// Forgets the earlier forms of segments to which no recovery can go back.
    fn forget_superseded(&self) {
        let published = self.set.published_generation();
        self.log.lock().forget_superseded(published);
    }

    /// Sees to it that no crash brings back a segment that has been dropped, or a column that has moved.
    fn make_table_final(&self, _: &Maintenance, commits: &dyn Commits) -> Result<()> {
        self.forget_superseded();
        let could_revert = self.log.lock().could_revert();
        if could_revert {
            self.commit_for_good(commits)?;
        }
        Ok(())
    }

    /// For the simulator, whose threads take turns and must not wait for each other.
    #[cfg(test)]
    pub fn is_under_maintenance(&self) -> bool {
        self.maintenance.is_locked()
    }

    /// Runs `work` as if another thread were busy with a segment meanwhile.
    #[cfg(test)]
    pub fn during_maintenance<T>(&self, work: impl FnOnce() -> T) -> T {
        let _maintenance = self.maintenance.lock();
        work()
    }
}
