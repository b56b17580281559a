//! Moves columns from full shards to empty ones, until the free space can be used. Each is copied as it is and moved
//! in a commit of its own, so the job can stop anywhere, and is resumed by planning again.

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::Obstacle;
use crate::block::table::Entry;
use crate::block::upkeep::columns::{Shifted, Transfer};
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::balance::{Movable, Move};
use crate::text;

/// Writers and compaction change the room under a plan, so another follows, but not for ever.
const ROUNDS: usize = 4;

struct Planned {
    number: SegmentNo,
    file_bytes: u64,
    from: Slot,
    to: Slot,
}

impl Pool {
    /// Why no column should move now, if there is a reason.
    fn obstacle_to_rebalancing(&self) -> Option<String> {
        let members = self.set.members();
        if let Some((member, _)) = members.iter().find(|(member, _)| member.is_leaving()) {
            return Some(format!("shard {} is still leaving", text::show(&member.location)));
        }
        if self.set.head(|head| head.jobs.restriping) {
            return Some("a restripe is unfinished".into());
        }
        // The original of a column would then have to stay, so its move would win nothing.
        self.set.reason_to_keep_all()
    }

    /// How much more could be written after a rebalance, or 0 if none is advised. It goes by the room as last read.
    pub(in crate::admin) fn rebalance_gain_bytes(&self) -> u64 {
        if self.obstacle_to_rebalancing().is_some() {
            return 0;
        }
        self.blocks.rebalance_gain_bytes()
    }

    pub(in crate::admin) fn advice_on_balance(&self) -> Option<String> {
        let gain_bytes = self.rebalance_gain_bytes();
        (gain_bytes > 0).then(|| {
            format!(
                "the free space lies on too few shards to be used. To make room for about {} more: shardfs rebalance {}",
                text::size(gain_bytes),
                self.name_in_advice()
            )
        })
    }

    fn check_fit_to_rebalance(&self) -> Result<()> {
        self.fs.keep_room()?;
        self.blocks.look_at_room();
        match self.obstacle_to_rebalancing() {
            Some(why) => Err(Error::Unanswered(format!(
                "cannot rebalance now: {why}. Run it again once `shardfs status` shows no trouble"
            ))),
            None => Ok(()),
        }
    }

    /// The segments with the least waste go first, since waste is moved too.
    fn plan_rebalance(&self) -> Vec<Planned> {
        let hollowed = self.set.head(|head| head.annex.hollowed.clone());
        let mut candidates = Vec::new();
        for entry in self.blocks.closed_segments() {
            let lasting_bytes = entry.file_len - self.blocks.group_of(entry.clone()).collectable_bytes();
            if lasting_bytes > 0 && !hollowed.contains(&entry.segment.number) {
                let shards = entry.segment.shards.clone();
                candidates.push((
                    entry.segment.number,
                    Movable {
                        shards,
                        file_bytes: entry.file_len,
                        lasting_bytes,
                    },
                ));
            }
        }
        candidates.sort_by_key(|(_, segment)| segment.file_bytes * 32 / segment.lasting_bytes);
        let known: Vec<_> = candidates
            .iter()
            .map(|(number, segment)| (*number, segment.file_bytes))
            .collect();
        let planned = |Move { index, from, to }| {
            let (number, file_bytes) = known[index];
            Planned {
                number,
                file_bytes,
                from,
                to,
            }
        };
        let segments = candidates.into_iter().map(|(_, segment)| segment).collect();
        self.blocks.balance().plan(segments).into_iter().map(planned).collect()
    }

    /// Makes a move, unless it has been overtaken. Returns the shards that it waits for.
    fn make_move(&self, planned: &Planned, job: &Job) -> Result<Obstacle> {
        let Planned { number, from, to, .. } = *planned;
        self.check_fit_to_rebalance()?;
        let room = self.set.room();
        let has_room = |entry: &Entry| {
            let needed_bytes = entry.file_len + room.floors.data;
            room.shares
                .iter()
                .any(|share| share.slot == to && share.left_bytes >= needed_bytes)
        };
        let next = self.blocks.next_closed_after_compaction(number, |_| true);
        let is_as_planned = |entry: &Entry| entry.segment.number == number && !entry.segment.shards.contains(&to);
        let Some(entry) = next.filter(|entry| is_as_planned(entry) && has_room(entry)) else {
            return Ok(Obstacle::default());
        };
        let transfer = Transfer {
            entry: &entry,
            from,
            to,
            meter: job.meter.clone(),
            pace: &|bytes| job.step(bytes),
        };
        Ok(match self.blocks.shift_column(transfer, &self.fs)? {
            Shifted::Settled => Obstacle::default(),
            Shifted::Waiting(shards) => Obstacle::from_shards(shards),
        })
    }

    pub(in crate::admin) fn rebalance(&self, job: &Job) -> Result<()> {
        let _turn = self.take_turn()?;
        self.catch_up(job)?;
        self.check_fit_to_rebalance()?;
        self.fs.reap_while(|| true)?;
        let mut obstacle = Obstacle::default();
        for round in 0..ROUNDS {
            // Only the columns of closed segments can move, and a crash may have left half of one behind.
            self.fs.close_log()?;
            self.blocks.sweep_if_due(&self.fs)?;
            self.blocks.hasten_freeing();
            self.blocks.look_at_room();
            let plan = self.plan_rebalance();
            if plan.is_empty() || (round > 0 && self.rebalance_gain_bytes() == 0) {
                break;
            }
            job.begin("rebalance", plan.iter().map(|planned| planned.file_bytes).sum());
            obstacle = Obstacle::default();
            for planned in &plan {
                obstacle.add(self.make_move(planned, job)?);
            }
        }
        self.blocks.sweep_if_due(&self.fs)?;
        self.tidy()?;
        if obstacle.shards.is_empty() {
            return Ok(());
        }
        Err(Error::Unanswered(format!(
            "some columns stay where they are: {}",
            obstacle.describe(&self.set)
        )))
    }
}
