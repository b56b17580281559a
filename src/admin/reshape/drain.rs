//! Moves every column off a shard that is leaving, and then retires it. A column's old holder stays in the
//! table until there is proof that the new one has it, or a person has given the rest of it up.

use std::sync::Arc;
use std::time::Duration;

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::{Obstacle, Outcome, Task};
use crate::block::table::Entry;
use crate::block::upkeep::columns::Retirement;
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::annex::Doubt;
use crate::shards::evidence::Consent;
use crate::shards::probe::Urge;
use crate::shards::tip::Tip;
use crate::stripe::supply::Supplied;

/// How long a command waits before each further try.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

impl Pool {
    fn move_column(&self, entry: &Arc<Entry>, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        let (blocks, set) = (&self.blocks, &self.set);
        self.fs.keep_room()?;
        blocks.look_at_room();
        let successor = self
            .set
            .successor_of(leaving)
            .filter(|successor| !entry.segment.shards.contains(successor));
        let Some(target) = successor.or_else(|| set.vacancies().take(&entry.segment, entry.file_len)) else {
            // No shard can take the column as it is, so the segment is written afresh in today's geometry.
            let pace = |bytes| job.step(bytes / set.settings().geometry.k() as u64);
            return match self.blocks.rewrite(&[blocks.group_of(entry.clone())], &pace, &self.fs) {
                Err(error @ (Error::Lost(_) | Error::Unanswered(_) | Error::NoSpace)) => {
                    Ok(Outcome::Waiting(Obstacle::from_error(&error)))
                }
                rewritten => rewritten.map(|_| Outcome::Done),
            };
        };
        let proof = match (self.supply_column(entry, leaving, target, job)?, consent) {
            (None, _) => return Ok(Outcome::Done),
            (Some(Supplied::Whole(proof)), _) => proof,
            (Some(Supplied::Waiting(part)), Some(consent)) => part.give_up(set, consent),
            (Some(Supplied::Waiting(part)), None) => {
                return Ok(Outcome::Waiting(Obstacle {
                    shards: part.awaited,
                    error: None,
                }));
            }
        };
        blocks.commit_move(proof, &self.fs)?;
        Ok(Outcome::Done)
    }

    /// Retires a shard that no segment names, or makes it the spare that it was.
    pub(super) fn retire(&self, slot: Slot) -> Result<()> {
        let name = self.set.name_of(slot);
        match self.blocks.retire(slot, &self.fs)? {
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
        let (blocks, set) = (&self.blocks, &self.set);
        if let Some(successor) = self.set.failed_successor(leaving) {
            return Ok(Outcome::Waiting(Obstacle {
                shards: [successor].into(),
                error: None,
            }));
        }
        self.fs.close_log()?;
        let held = blocks
            .segments()
            .into_iter()
            .filter(|(segment, _)| segment.shards.contains(&leaving));
        job.begin(
            &format!("rebuild {}", set.name_of(leaving)),
            held.map(|(_, len)| len).sum(),
        );
        let (mut from, mut obstacle) = (SegmentNo(0), Obstacle::default());
        let has_column = |entry: &Entry| entry.segment.shards.contains(&leaving);
        while let Some(entry) = blocks.next_closed_after_compaction(from, has_column) {
            from = entry.segment.number;
            if let Outcome::Waiting(more) = self.move_column(&entry, leaving, consent, job)? {
                obstacle.shards.extend(more.shards);
                obstacle.error = more.error.or(obstacle.error);
                from = from.next();
            }
        }
        // A successor that has just failed may have taken the only other copy with it.
        set.refresh_space();
        obstacle.shards.extend(self.set.failed_successor(leaving));
        let outcome = obstacle.into_outcome();
        if let Outcome::Done = outcome {
            self.retire(leaving)?;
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

    /// Drains a shard for a person who is waiting. What gives no answer is tried a few times, and then
    /// either given up or left to the daemon.
    pub(in crate::admin) fn drain_now(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<()> {
        let (set, name) = (&self.set, self.set.name_of(leaving));
        let was_away = set.readable(leaving).is_none();
        let mut outcome = self.try_drain(leaving, None, job)?;
        for pause in PAUSES {
            let Outcome::Waiting(obstacle) = &outcome else { break };
            clock::sleep(pause);
            self.probe(Urge::Insistent);
            if obstacle.needs_a_return(set) {
                break;
            }
            outcome = self.try_drain(leaving, None, job)?;
        }
        if matches!(outcome, Outcome::Waiting(_)) && consent.is_some() {
            outcome = self.try_drain(leaving, consent, job)?;
        }
        if let Outcome::Waiting(obstacle) = outcome {
            let why = obstacle.describe(set);
            self.waits.lock().note(
                Task::Drain(leaving),
                set.placement_revision(),
                Outcome::Waiting(obstacle),
                set,
            );
            if let Some(successor) = self.set.failed_successor(leaving).map(|slot| set.name_of(slot)) {
                return Err(Error::Unanswered(format!(
                    "shard {name} stays in the pool, because its successor {successor} is out of service. \
                     Bring that back, or replace it: shardfs shard replace TARGET {successor} NEW. \
                     To undo the move: shardfs shard cancel TARGET {name}"
                )));
            }
            let or_give_up = if consent.is_some() {
                ""
            } else {
                ", or add --discard-lost to give those pieces up"
            };
            return Err(Error::Unanswered(format!(
                "{why}. The rest is done, and shard {name} stays in the pool with all that it holds. \
                 Mend that and run the command again{or_give_up}"
            )));
        }
        if let Some(consent) = consent.filter(|_| was_away) {
            let is_settled =
                |slot: &Slot| set.readable(*slot).is_some() || set.head(|head| head.member(*slot).is_none());
            let waits_for_it_alone =
                |tip: &Tip| tip.segment.shards.contains(&leaving) && tip.segment.shards.iter().all(is_settled);
            set.give_up_kept(
                consent,
                |kept| matches!(&kept.why, Doubt::Undecided(tip) if waits_for_it_alone(tip)),
            );
        }
        Ok(())
    }
}
