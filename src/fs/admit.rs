//! Decides whether a change fits, and makes room for it if it can. Users' data stops well before the disks
//! are full. What is left is for changes that add little, and the waste that they leave is compacted in time.

use super::Fs;
use crate::backend::workers::stall;
use crate::block::Thoroughness;
use crate::block::budget::{Admission, Floor};
use crate::block::upkeep::plan::{Group, Policy};
use crate::error::{Error, Result};

/// What any change is taken to cost in tree nodes.
const METADATA_BYTES: u64 = 1 << 10;
/// After a try to make room has failed, the next waits until this much more has been changed or deleted.
const RETRY_BYTES: u64 = 64 << 10;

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

    pub(super) fn try_admit(&self, cost: Cost) -> Result<Admission<'_>> {
        let set = &self.set;
        set.check_writable()?;
        set.check_confirmable()?;
        self.bound_memory()?;
        let admission = match cost {
            Cost::Adds(bytes) => self.admit_data(bytes.saturating_add(METADATA_BYTES))?,
            Cost::Foresees(bytes) if self.would_fit(bytes)? => self.admit_data(METADATA_BYTES)?,
            Cost::Foresees(_) => None,
            Cost::Alters | Cost::Deletes | Cost::Frees => match self.admit_above_low()? {
                Some(admission) => Some(admission),
                None => self.admit_below_low(cost),
            },
        };
        // The look at the room may have found that shards have gone, which is the likelier cause.
        admission.ok_or_else(|| set.check_confirmable().err().unwrap_or(Error::NoSpace))
    }

    /// Whether `df` offers so much, once the deleting that is owed has been done.
    fn would_fit(&self, bytes: u64) -> Result<bool> {
        let is_offered = || {
            self.blocks.look_at_room();
            self.offered_bytes() >= bytes
        };
        if bytes == 0 || is_offered() {
            return Ok(true);
        }
        self.reap_while(|| true)?;
        self.commit(Thoroughness::Quick)?;
        Ok(is_offered())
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
        let blocks = &*self.blocks;
        let attempt = || blocks.admit(Floor::Low, METADATA_BYTES, self.dirty_bytes());
        if let Some(admission) = attempt() {
            return Ok(Some(admission));
        }
        self.set.check_confirmable()?;
        stall();
        let mut failed_at = self.clearing.lock();
        let churn_bytes = || blocks.spent_bytes() + blocks.dead_bytes();
        let is_too_soon = failed_at.is_some_and(|at| churn_bytes() + self.dirty_bytes() < at + RETRY_BYTES);
        if is_too_soon && blocks.admit(Floor::Commit, RETRY_BYTES, self.dirty_bytes()).is_some() {
            return Ok(None);
        }
        let admission = self.make_room(Policy::DESPERATE, attempt)?;
        *failed_at = admission.is_none().then(churn_bytes);
        Ok(admission)
    }

    /// With no waste left to collect, the trees may grow by a fixed amount in all, and may always shrink.
    fn admit_below_low(&self, cost: Cost) -> Option<Admission<'_>> {
        let blocks = &*self.blocks;
        let live_bytes = blocks.totals().live_bytes;
        let may_grow = live_bytes + self.dirty_bytes() <= self.set.live_limit_bytes(live_bytes);
        let cannot_grow = cost == Cost::Frees || (cost == Cost::Deletes && self.state.lock().catalog.count() == 1);
        if may_grow || cannot_grow {
            blocks.admit(Floor::Commit, METADATA_BYTES, self.dirty_bytes())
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
            Err(error @ (Error::Corrupt(_) | Error::Failed(_))) => {
                log::debug!("a segment was not compacted: {error}");
                self.set.check_writable()
            }
            outcome => outcome.map(drop),
        }
    }

    /// Deletes, commits and compacts until `attempt` succeeds, or nothing more can be won.
    fn make_room<T>(&self, policy: Policy, attempt: impl Fn() -> Option<T>) -> Result<Option<T>> {
        let blocks = &*self.blocks;
        loop {
            // Another thread may have made the room meanwhile.
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }
            let room = self.set.room();
            let portion = (room.payload_in(room.for_a_commit()) / 8).clamp(RETRY_BYTES, 4 << 20);
            let (began_with, mut has_reaped) = (self.dirty_bytes(), false);
            while self.dirty_bytes() < began_with + portion && self.reap_step()? {
                has_reaped = true;
            }
            self.commit(Thoroughness::Tidy)?;
            self.blocks.sweep_if_due(self)?;
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }
            blocks.seal_for(policy);
            self.commit(Thoroughness::Quick)?;
            let (plan, had_bytes) = (blocks.plan(policy), blocks.look_at_room().total_now());
            for groups in plan.chunk_by(|a, b| a.live_bytes == 0 && b.live_bytes == 0) {
                self.compact_what_can_be(groups)?;
                if let Some(done) = attempt() {
                    return Ok(Some(done));
                }
            }
            blocks.hasten_freeing();
            self.punch_and_compact(&plan, had_bytes)?;
            if let Some(done) = attempt() {
                return Ok(Some(done));
            }
            // What has been won may let a copy fit that did not.
            let has_won = !plan.is_empty() && self.set.room().total_now() > had_bytes;
            if !has_reaped && !has_won {
                return Ok(None);
            }
        }
    }
}
