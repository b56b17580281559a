//! Moves every column off a shard that is leaving, and then retires it. The table names the old shard
//! until there is proof that the new one has the column, or a person has given the rest of it up.

use std::sync::Arc;
use std::time::Duration;

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::{Obstacle, Outcome, Task};
use crate::block::table::Entry;
use crate::block::upkeep::columns::Retirement;
use crate::clock;
use crate::coding::layout::Segment;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::annex::{Doubt, Kept};
use crate::shards::evidence::Consent;
use crate::shards::probe::Urge;
use crate::stripe::supply::Supplied;

/// How long a command waits before each further try.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

impl Pool {
    /// The shard that is to take a leaving shard's column: its successor, or else the emptiest with room.
    /// No shard takes a second column of one segment.
    fn choose_target(&self, entry: &Entry, leaving: Slot) -> Option<Slot> {
        if let Some(successor) = self.set.successor_of(leaving)
            && !entry.segment.shards.contains(&successor)
        {
            return Some(successor);
        }
        self.set.vacancies().take(&entry.segment, entry.file_len)
    }

    /// Writes a segment afresh in today's geometry, when no shard can take its column as it is.
    fn rewrite_instead_of_moving(&self, entry: &Arc<Entry>, job: &Job) -> Result<Outcome> {
        // The job counts one column of each segment.
        let pace = |bytes| job.step(bytes / self.set.settings().geometry.k() as u64);
        let group = self.blocks.group_of(entry.clone());
        match self.blocks.rewrite(&[group], &pace, &self.fs) {
            Ok(_) => Ok(Outcome::Done),
            Err(error @ (Error::Lost(_) | Error::Unanswered(_) | Error::NoSpace)) => {
                Ok(Outcome::Waiting(Obstacle::from_error(&error)))
            }
            Err(error) => Err(error),
        }
    }

    fn move_column(&self, entry: &Arc<Entry>, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        self.fs.keep_room()?;
        self.blocks.look_at_room();
        let Some(target) = self.choose_target(entry, leaving) else {
            return self.rewrite_instead_of_moving(entry, job);
        };
        let Some(supplied) = self.supply_column(entry, leaving, target, job)? else {
            // The segment has changed. If it still names the shard, the pass meets it again.
            return Ok(Outcome::Done);
        };
        let proof = match supplied {
            Supplied::Whole(proof) => proof,
            Supplied::Waiting(part) => match consent {
                Some(consent) => part.give_up(&self.set, consent),
                None => return Ok(Outcome::Waiting(Obstacle::from_shards(part.awaited))),
            },
        };
        self.blocks.commit_move(proof, &self.fs)?;
        Ok(Outcome::Done)
    }

    /// Moves each column that can be moved now, and returns what holds up the others.
    fn move_columns(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Obstacle> {
        let total_bytes = self.columns_on(leaving).map(|(_, bytes)| bytes).sum();
        job.begin(&format!("rebuild {}", self.set.name_of(leaving)), total_bytes);
        let has_column = |entry: &Entry| entry.segment.shards.contains(&leaving);
        let mut from = SegmentNo(0);
        let mut obstacle = Obstacle::default();
        while let Some(entry) = self.blocks.next_closed_after_compaction(from, has_column) {
            match self.move_column(&entry, leaving, consent, job)? {
                // Only the table can say that the column has gone, so the same segment is looked at again.
                Outcome::Done => from = entry.segment.number,
                Outcome::Waiting(more) => {
                    obstacle.add(more);
                    from = entry.segment.number.next();
                }
            }
        }
        Ok(obstacle)
    }

    /// The segments that have a column on a shard, each with the length of its files.
    pub(super) fn columns_on(&self, slot: Slot) -> impl Iterator<Item = (Arc<Segment>, u64)> {
        let segments = self.blocks.segments().into_iter();
        segments.filter(move |(segment, _)| segment.shards.contains(&slot))
    }

    /// Retires a shard that no segment names, or makes it the spare that it was.
    pub(super) fn finish_leaving(&self, slot: Slot) -> Result<()> {
        let name = self.set.name_of(slot);
        match self.blocks.retire_if_vacated(slot, &self.fs)? {
            Retirement::Spare => {
                log::info!("shard {name} is a spare again");
                Ok(())
            }
            Retirement::Left => {
                log::info!("shard {name} has left the pool");
                self.save_locations(None)
            }
        }
    }

    /// One pass over a leaving shard's columns. It is retired if none is left.
    pub(in crate::admin) fn drain(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        if let Some(successor) = self.set.failed_successor(leaving) {
            return Ok(Outcome::Waiting(Obstacle::from_shards([successor].into())));
        }
        // Only the columns of closed segments can be moved.
        self.fs.close_log()?;
        let mut obstacle = self.move_columns(leaving, consent, job)?;
        // A successor that has just failed may have taken the only other copy with it.
        self.set.refresh_space();
        if let Some(successor) = self.set.failed_successor(leaving) {
            obstacle.shards.insert(successor);
        }
        let outcome = obstacle.into_outcome();
        if let Outcome::Done = outcome {
            self.finish_leaving(leaving)?;
            self.tidy()?;
        }
        Ok(outcome)
    }

    /// A pass that counts a shard's failure as something to wait for.
    fn try_drain(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        match self.drain(leaving, consent, job) {
            Err(error @ Error::Unanswered(_)) => Ok(Outcome::Waiting(Obstacle::from_error(&error))),
            outcome => outcome,
        }
    }

    /// A pass that gives nothing up, and a few more while trying again could help.
    fn drain_with_retries(&self, leaving: Slot, job: &Job) -> Result<Outcome> {
        let mut outcome = self.try_drain(leaving, None, job)?;
        for pause in PAUSES {
            let Outcome::Waiting(obstacle) = &outcome else { break };
            clock::sleep(pause);
            self.probe(Urge::Insistent);
            if obstacle.needs_a_return(&self.set) {
                break;
            }
            outcome = self.try_drain(leaving, None, job)?;
        }
        Ok(outcome)
    }

    /// Drains a shard for a person who is waiting. What gives no answer is tried a few times, and then
    /// either given up or left to the daemon.
    pub(super) fn drain_now(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<()> {
        let name = self.set.name_of(leaving);
        let was_away = self.set.readable(leaving).is_none();
        // Consent is used last, so that an error that passes costs no data.
        let mut outcome = self.drain_with_retries(leaving, job)?;
        if matches!(outcome, Outcome::Waiting(_)) && consent.is_some() {
            outcome = self.try_drain(leaving, consent, job)?;
        }
        if let Outcome::Waiting(obstacle) = outcome {
            let why = obstacle.describe(&self.set);
            self.leave_drain_to_daemon(leaving, obstacle);
            return Err(self.explain_unfinished_drain(leaving, &name, &why, consent));
        }
        if was_away && let Some(consent) = consent {
            self.give_up_commits_waiting_for(leaving, consent);
        }
        Ok(())
    }

    fn leave_drain_to_daemon(&self, leaving: Slot, obstacle: Obstacle) {
        let mut waits = self.waits.lock();
        let placement_revision = self.set.placement_revision();
        waits.note(
            Task::Drain(leaving),
            placement_revision,
            Outcome::Waiting(obstacle),
            &self.set,
        );
    }

    fn explain_unfinished_drain(&self, leaving: Slot, name: &str, why: &str, consent: Option<Consent>) -> Error {
        if let Some(successor) = self.set.failed_successor(leaving) {
            let successor = self.set.name_of(successor);
            return Error::Unanswered(format!(
                "shard {name} stays in the pool, because its successor {successor} is out of service. \
                 Bring that back, or replace it: shardfs shard replace TARGET {successor} NEW. \
                 To undo the move: shardfs shard cancel TARGET {name}"
            ));
        }
        let or_give_up = if consent.is_some() {
            ""
        } else {
            ", or add --discard-lost to give those pieces up"
        };
        Error::Unanswered(format!(
            "{why}. The rest is done, and shard {name} stays in the pool with all that it holds. \
             Mend that and run the command again{or_give_up}"
        ))
    }

    /// Gives up the undecided commits that only `retired` could have decided. One that another absent
    /// member might still complete is kept.
    fn give_up_commits_waiting_for(&self, retired: Slot, consent: Consent) {
        let set = &self.set;
        let is_present_or_gone =
            |slot: &Slot| set.readable(*slot).is_some() || set.head(|head| head.member(*slot).is_none());
        let waits_for_it_alone = |kept: &Kept| {
            let Doubt::Undecided(tip) = &kept.why else { return false };
            tip.segment.shards.contains(&retired) && tip.segment.shards.iter().all(is_present_or_gone)
        };
        set.give_up_kept(consent, waits_for_it_alone);
    }
}
