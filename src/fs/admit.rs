//! Decides whether a change fits, and makes room for it if it can. Users' data stops well before the disks
//! are full. What is left is for changes that add little, and the waste that they leave is compacted in time.

use super::Fs;
use super::reclaim::Reaped;
use crate::backend::workers::stall;
use crate::block::Thoroughness;
use crate::block::budget::{Admission, Floor};
use crate::block::upkeep::plan::{Group, Policy};
use crate::error::{Error, Result};
use crate::shards::label::Feature;

/// What any change is taken to cost in tree nodes.
const METADATA_BYTES: u64 = 1 << 10;
/// After a try to make room has failed, the next waits until this much more has been changed or deleted.
const RETRY_BYTES: u64 = 64 << 10;
/// The most that deleting may change in the trees before a commit gives its space back.
const REAP_LIMIT_BYTES: u64 = 4 << 20;

/// What a change does to free space.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Cost {
    Adds(u64),
    /// It adds nothing yet, and is refused unless so much would fit.
    Foresees(u64),
    /// It adds little, but copies the nodes that another volume shares.
    Alters,
    /// It deletes a file. That frees nothing for certain while another volume may share it.
    Deletes,
    /// It deletes a volume.
    Frees,
}

impl Fs {
    fn dirty_bytes(&self) -> u64 {
        self.nodes.dirty_bytes() as u64
    }

    /// What `df` offers, by the room as last read.
    pub fn offered_bytes(&self) -> u64 {
        self.blocks.offered_bytes(self.dirty_bytes())
    }

    /// Keeps room for a change, and waits for shards if the pool is to.
    pub fn admit(&self, cost: Cost) -> Result<Admission<'_>> {
        self.set.patiently(|| self.try_admit(cost))
    }

    /// Gives the labels a feature, but only if a change that needs it could be made now.
    pub(super) fn allow(&self, feature: Feature, cost: Cost) -> Result<()> {
        let _admission = self.admit(cost)?;
        self.set.allow(feature)
    }

    pub(super) fn try_admit(&self, cost: Cost) -> Result<Admission<'_>> {
        self.set.check_writable()?;
        self.set.check_confirmable()?;
        self.bound_memory()?;
        if let Some(admission) = self.admit_by_cost(cost)? {
            return Ok(admission);
        }
        // The look at the room may have found that shards have gone, which is the likelier cause.
        self.set.check_confirmable()?;
        Err(Error::NoSpace)
    }

    fn admit_by_cost(&self, cost: Cost) -> Result<Option<Admission<'_>>> {
        match cost {
            Cost::Adds(bytes) => self.admit_data(bytes.saturating_add(METADATA_BYTES)),
            Cost::Foresees(bytes) => {
                if !self.would_fit(bytes)? {
                    return Ok(None);
                }
                self.admit_data(METADATA_BYTES)
            }
            Cost::Alters | Cost::Deletes | Cost::Frees => match self.admit_above_low()? {
                Some(admission) => Ok(Some(admission)),
                None => Ok(self.admit_below_low(cost)),
            },
        }
    }

    /// Whether `df` offers so much, once the deleting that is owed has been done.
    fn would_fit(&self, bytes: u64) -> Result<bool> {
        if bytes == 0 {
            return Ok(true);
        }
        self.blocks.look_at_room();
        if self.offered_bytes() >= bytes {
            return Ok(true);
        }
        self.reap_while(|| true)?;
        self.commit(Thoroughness::Quick)?;
        self.blocks.look_at_room();
        Ok(self.offered_bytes() >= bytes)
    }

    fn admit_data(&self, bytes: u64) -> Result<Option<Admission<'_>>> {
        let attempt = || self.blocks.admit(Floor::Data, bytes, self.dirty_bytes());
        if let Some(admission) = attempt() {
            return Ok(Some(admission));
        }
        self.set.check_confirmable()?;
        stall();
        let _clearing = self.clearing.lock();
        self.make_room(Policy::FOR_DATA, attempt)
    }

    fn admit_above_low(&self) -> Result<Option<Admission<'_>>> {
        let attempt = || self.blocks.admit(Floor::Low, METADATA_BYTES, self.dirty_bytes());
        if let Some(admission) = attempt() {
            return Ok(Some(admission));
        }
        self.set.check_confirmable()?;
        stall();
        let mut failed_at = self.clearing.lock();
        let is_too_soon = failed_at.is_some_and(|at| self.churn_bytes() + self.dirty_bytes() < at + RETRY_BYTES);
        if is_too_soon && self.has_room_until_retry() {
            return Ok(None);
        }
        let admission = self.make_room(Policy::DESPERATE, attempt)?;
        *failed_at = match admission {
            Some(_) => None,
            None => Some(self.churn_bytes()),
        };
        Ok(admission)
    }

    /// The bytes that have been logged or have died. Only if this has grown can there be new waste.
    fn churn_bytes(&self) -> u64 {
        self.blocks.spent_bytes() + self.blocks.dead_bytes()
    }

    /// Whether the changes that may come before the next try to make room could still be committed.
    fn has_room_until_retry(&self) -> bool {
        self.blocks
            .admit(Floor::Commit, RETRY_BYTES, self.dirty_bytes())
            .is_some()
    }

    /// With no waste left to collect, the trees may grow by a fixed amount in all, and may always shrink.
    fn admit_below_low(&self, cost: Cost) -> Option<Admission<'_>> {
        let live_bytes = self.blocks.live_bytes();
        let may_grow = live_bytes + self.dirty_bytes() <= self.set.live_limit_bytes(live_bytes);
        let cannot_grow = match cost {
            Cost::Frees => true,
            // With one volume no node is shared, so none is copied.
            Cost::Deletes => self.state.lock().catalog.count() == 1,
            Cost::Adds(_) | Cost::Foresees(_) | Cost::Alters => false,
        };
        if may_grow || cannot_grow {
            self.blocks.admit(Floor::Commit, METADATA_BYTES, self.dirty_bytes())
        } else {
            None
        }
    }

    /// Collects waste if the room is low. Work that commits and is not admitted calls this between its steps.
    pub fn keep_room(&self) -> Result<()> {
        match self.admit_above_low() {
            // Repairs go on with fewer shards than users' changes need.
            Ok(_) | Err(Error::Suspended(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// If no copy of a plan has fitted, punches the waste out of enough segments for one to, and compacts those.
    fn punch_and_compact(&self, plan: &[Group], had_bytes: u64) -> Result<()> {
        let room = self.blocks.look_at_room();
        if room.total_now() > had_bytes || room.for_a_copy() >= room.floors.compaction {
            return Ok(());
        }
        let hollowed = self.blocks.punch_for_copies(plan, &room, self)?;
        self.compact_what_can_be(&hollowed)
    }

    /// A segment that cannot be compacted must not fail the change that wanted its room.
    fn compact_what_can_be(&self, groups: &[Group]) -> Result<()> {
        match self.blocks.compact(groups, &|_| Ok(()), self) {
            Ok(_) => Ok(()),
            Err(error @ (Error::Corrupt(_) | Error::Failed(_))) => {
                log::debug!("a segment was not compacted: {error}");
                self.set.check_writable()
            }
            Err(error) => Err(error),
        }
    }

    /// Deletes, commits and compacts until `attempt` succeeds, or nothing more can be won. The cheaper ways
    /// to win room come first, and `attempt` follows each.
    fn make_room<T>(&self, policy: Policy, attempt: impl Fn() -> Option<T>) -> Result<Option<T>> {
        let _hurry = self.blocks.hurry_upkeep();
        loop {
            // Another thread may have made the room meanwhile.
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }

            let reaping = self.reap_a_portion()?;
            self.commit_and_sweep()?;
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }

            let plan = self.plan_compaction(policy)?;
            let had_bytes = self.blocks.look_at_room().total_now();
            // Groups with nothing alive need no copy, so those that are neighbours go together.
            for groups in plan.chunk_by(|a, b| a.live_bytes == 0 && b.live_bytes == 0) {
                self.compact_what_can_be(groups)?;
                if let Some(done) = attempt() {
                    return Ok(Some(done));
                }
            }

            self.blocks.hasten_freeing();
            self.punch_and_compact(&plan, had_bytes)?;
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }

            // What has been won may let a copy fit that did not.
            let has_won = !plan.is_empty() && self.set.room().total_now() > had_bytes;
            if reaping == Reaped::Nothing && !has_won {
                return Ok(None);
            }
        }
    }

    /// Does some of the deleting that is owed. Deleting takes room before it gives any, so this stops
    /// while the nodes that it has changed still fit in a commit.
    fn reap_a_portion(&self) -> Result<Reaped> {
        let room = self.set.room();
        let portion_bytes = (room.payload_in(room.for_a_commit()) / 8).clamp(RETRY_BYTES, REAP_LIMIT_BYTES);
        let limit_bytes = self.dirty_bytes() + portion_bytes;
        let mut reaped = Reaped::Nothing;
        while self.dirty_bytes() < limit_bytes && self.reap_step()? == Reaped::Something {
            reaped = Reaped::Something;
        }
        Ok(reaped)
    }

    /// The commit comes first, since a file may go only once a head names the commit that dropped it.
    fn commit_and_sweep(&self) -> Result<()> {
        self.commit(Thoroughness::Tidy)?;
        self.blocks.sweep_if_due(self)
    }

    /// What `policy` would rewrite, the open segment included.
    fn plan_compaction(&self, policy: Policy) -> Result<Vec<Group>> {
        self.blocks.seal_for(policy);
        self.commit(Thoroughness::Quick)?;
        Ok(self.blocks.plan(policy))
    }
}
