//! Moves every column off a shard that is leaving, and then retires it. A column's old holder stays in the
//! table until there is proof that the new one has it, or a person has given the rest of it up.

use std::sync::Arc;
use std::time::Duration;

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::{Obstacle, Outcome, Task};
use crate::block::Thoroughness;
use crate::block::table::Entry;
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::annex::Doubt;
use crate::shards::evidence::Consent;
use crate::shards::head::Role;
use crate::shards::probe::Urge;
use crate::shards::retire::Vacated;
use crate::shards::tip::Tip;
use crate::stripe::supply::Supplied;

/// How long a command waits before each further try.
const PAUSES: [Duration; 3] = [
    Duration::from_millis(250),
    Duration::from_secs(1),
    Duration::from_secs(2),
];

impl Pool {
    /// The successor, if it is what the drain waits for.
    pub(in crate::admin) fn failed_successor(&self, leaving: Slot) -> Option<Slot> {
        self.successor_of(leaving)
            .filter(|successor| self.set().writable(*successor).is_none())
    }

    /// The shard that is to take a leaving shard's columns, if one was named and is still active.
    pub(in crate::admin) fn successor_of(&self, leaving: Slot) -> Option<Slot> {
        self.set().head(|head| {
            let Role::Leaving { successor } = head.member(leaving)?.role else {
                return None;
            };
            successor.filter(|slot| head.member(*slot).is_some_and(|member| member.role == Role::Active))
        })
    }

    fn move_column(&self, entry: &Arc<Entry>, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        let (blocks, set) = (self.blocks(), self.set());
        self.fs.keep_room()?;
        blocks.look_at_room();
        let successor = self
            .successor_of(leaving)
            .filter(|successor| !entry.segment.shards.contains(successor));
        let Some(target) = successor.or_else(|| set.vacancies().take(&entry.segment, entry.file_len)) else {
            // No shard can take the column as it is, so the segment is written afresh in today's geometry.
            let pace = |bytes| job.step(bytes / set.settings().geometry.k() as u64);
            return match self.fs.rewrite(&[blocks.group_of(entry.clone())], &pace) {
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
        let _maintenance = blocks.maintenance.lock();
        blocks.relocate(proof);
        self.fs.commit(Thoroughness::Quick)?;
        // With a new head for each move, a copy of the target from before it shows as out of date.
        set.publish_amendments().map(|()| Outcome::Done)
    }

    /// Retires a shard that no segment names, or makes it the spare that it was.
    pub(in crate::admin) fn retire(&self, slot: Slot) -> Result<()> {
        let (blocks, set) = (self.blocks(), self.set());
        let (name, maintenance) = (set.name_of(slot), blocks.maintenance.lock());
        let (published, segments) = (self.fs.commit_for_good()?, blocks.segments());
        let Some(vacated) = Vacated::check(slot, segments.iter().map(|(segment, _)| &**segment), published) else {
            return Err(Error::Unanswered(format!("shard {name} still holds a column")));
        };
        blocks.wait_for_readers();
        if set.head(|head| head.annex.stand_ins.contains(&slot)) {
            log::info!("shard {name} is a spare again");
            return set.stand_down(vacated);
        }
        set.retire(vacated)?;
        drop(maintenance);
        log::info!("shard {name} has left the pool");
        self.save_locations(None)
    }

    /// One pass over a leaving shard's columns. It is retired if none is left.
    pub(in crate::admin) fn drain(&self, leaving: Slot, consent: Option<Consent>, job: &Job) -> Result<Outcome> {
        let (blocks, set) = (self.blocks(), self.set());
        if let Some(successor) = self.failed_successor(leaving) {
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
        loop {
            let maintenance = blocks.maintenance.lock();
            let Some(entry) = blocks.next_closed(from, |entry| entry.segment.shards.contains(&leaving)) else {
                break;
            };
            drop(maintenance);
            from = entry.segment.number;
            if let Outcome::Waiting(more) = self.move_column(&entry, leaving, consent, job)? {
                obstacle.shards.extend(more.shards);
                obstacle.error = more.error.or(obstacle.error);
                from = from.next();
            }
        }
        // A successor that has just failed may have taken the only other copy with it.
        set.refresh_space();
        obstacle.shards.extend(self.failed_successor(leaving));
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
        let (set, name) = (self.set(), self.set().name_of(leaving));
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
            if let Some(successor) = self.failed_successor(leaving).map(|slot| set.name_of(slot)) {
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
            self.blocks().give_up_kept(
                consent,
                |kept| matches!(&kept.why, Doubt::Undecided(tip) if waits_for_it_alone(tip)),
            );
        }
        Ok(())
    }
}
