//! Restores redundancy: carries on with whatever catching up, draining and restriping is owed.
//! None of it gives anything up: what cannot be read now is waited for.

use super::waits::{Obstacle, Outcome, Task};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::block::table::Entry;
use crate::block::upkeep::columns::Transfer;
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::shards::annex::{Doubt, Kept};
use crate::shards::head::Role;
use crate::shards::probe::Urge;
use crate::stripe::supply::Supplied;

impl Pool {
    /// Tries to take back the shards that are out of service.
    pub fn probe(&self, urge: Urge) {
        self.set.probe(urge, &*self.blocks);
    }

    /// Gives shard `to` all that `from` has or should have of a segment. `None` if the segment has changed meanwhile.
    pub(in crate::admin) fn supply_column(
        &self,
        entry: &Entry,
        from: Slot,
        to: Slot,
        job: &Job,
    ) -> Result<Option<Supplied>> {
        let transfer = Transfer {
            entry,
            from,
            to,
            meter: job.meter.clone(),
            pace: &|bytes| job.step(bytes),
        };
        self.blocks.supply_column(transfer, &self.fs)
    }

    /// Rewrites the segments that keep fsync from succeeding, onto the shards that are in service.
    fn move_stranded(&self, job: &Job) -> Result<()> {
        let blocks = &self.blocks;
        self.fs.close_log()?;
        let stranded = blocks.stranded();
        let entries = blocks
            .closed_segments()
            .into_iter()
            .filter(|entry| stranded.contains(&entry.segment.number));
        let groups: Vec<_> = entries.map(|entry| blocks.group_of(entry).even_if_degraded()).collect();
        job.begin("confirm", groups.iter().map(|group| group.live_bytes).sum());
        for group in groups {
            blocks.rewrite(&[group], &|bytes| job.step(bytes), &self.fs)?;
        }
        Ok(())
    }

    /// What is owed and can be worked on, the most urgent first.
    fn tasks(&self) -> Vec<Task> {
        let set = &self.set;
        let mut tasks = vec![Task::Catalog];
        let is_undecided = |kept: &Kept| matches!(kept.why, Doubt::Undecided(_));
        if set.head(|head| head.annex.kept.iter().any(is_undecided)) {
            tasks.push(Task::Review);
        }
        for (member, health) in set.members() {
            match member.role {
                Role::Active if member.behind.is_some() && health.writable().is_some() => {
                    tasks.push(Task::CatchUp(member.slot))
                }
                Role::Leaving { .. } => tasks.push(Task::Drain(member.slot)),
                Role::Active | Role::Spare => {}
            }
        }
        if set.head(|head| head.jobs.restriping) && set.can_place_whole() {
            tasks.push(Task::Restripe);
        }
        if !self.blocks.stranded().is_empty() && set.check_confirmable().is_ok() {
            tasks.push(Task::Confirm);
        }
        tasks.sort();
        tasks
    }

    fn make_pass(&self, task: Task, job: &Job) -> Result<Outcome> {
        match task {
            Task::Catalog => self.fs.complete_catalog()?,
            Task::Review => self.blocks.review_kept()?,
            Task::Confirm => self.move_stranded(job)?,
            Task::CatchUp(slot) => return self.catch_up_shard(slot, job),
            Task::Drain(slot) => return self.drain(slot, None, job),
            Task::Restripe => return self.restripe_segments(job),
        }
        Ok(Outcome::Done)
    }

    /// Makes one pass over a task, and notes what it waits for. Fails only if no other task could go on either.
    fn attempt(&self, task: Task, job: &Job) -> Result<()> {
        // Read first, so that a shard that comes back during the pass makes the task due again.
        let placement_revision = self.set.placement_revision();
        let outcome = match self.make_pass(task, job) {
            Ok(outcome) => outcome,
            Err(error) => {
                if error == Error::Interrupted || self.set.check_writable().is_err() {
                    return Err(error);
                }
                Outcome::Waiting(Obstacle::from_error(&error))
            }
        };
        self.waits.lock().note(task, placement_revision, outcome, &self.set);
        Ok(())
    }

    /// Gives each shard in service what it has missed, as far as that can be had now.
    pub fn catch_up(&self, job: &Job) -> Result<()> {
        let mut tasks = self.tasks();
        tasks.retain(|task| matches!(task, Task::Review | Task::CatchUp(_) | Task::Confirm));
        if !tasks.is_empty() {
            // Dead files may be taking the room that a shard needs.
            self.blocks.sweep_if_due(&self.fs)?;
        }
        for task in tasks {
            self.attempt(task, job)?;
        }
        Ok(())
    }

    /// Carries on with whatever rebuilding and reshaping is owed and due.
    pub fn resume(&self, job: &Job) -> Result<()> {
        if self.root_trouble.lock().is_some() {
            self.look_at_root();
        }
        for task in self.tasks() {
            if self.waits.lock().is_due(task, &self.set) {
                self.attempt(task, job)?;
            }
        }
        let owed = self.tasks();
        self.waits.lock().keep_only(&owed);
        Ok(())
    }
}
