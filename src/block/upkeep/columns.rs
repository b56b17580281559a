//! Puts whole columns on shards: on a stale one that has missed them, or on another, to leave or for balance.
//! The table names a column's new shard only on proof that it has it, and a shard leaves only once no table names it.

use std::collections::BTreeSet;
use std::slice;
use std::sync::Arc;

use super::{Commits, Maintenance, Pace};
use crate::block::Blocks;
use crate::block::table::{Entry, MapPlace, SegmentMap};
use crate::coding::layout::{SpanKind, Stripe};
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::{SegmentNo, Slot};
use crate::shards::health::Watch;
use crate::shards::retire::Vacated;
use crate::stripe::fetch::Source;
use crate::stripe::ranges::Meter;
use crate::stripe::supply::{Arrears, Delivery, Supplied, WholeColumn};

/// A step reads, decodes and writes in turn, so the disks rest less if it is long.
const RUNS_PER_STEP: usize = 4;

/// A column to put on a shard.
pub struct Transfer<'a> {
    pub entry: &'a Entry,
    /// The shard that the table names for the column.
    pub from: Slot,
    /// The same shard, if it is catching up.
    pub to: Slot,
    pub meter: Arc<Meter>,
    pub pace: Pace<'a>,
}

/// What came of moving a column for balance.
pub enum Shifted {
    /// It has moved, or its segment has been compacted away.
    Settled,
    /// It stays, since these shards gave no answer for part of it.
    Waiting(BTreeSet<Slot>),
}

/// What has become of a shard that no segment names any more.
pub enum Retirement {
    /// It had only stood in for another, and is a spare again.
    Spare,
    Left,
}

impl Blocks {
    /// As `next_closed`, but after any compaction that is under way, whose copy may be the next that is wanted.
    pub fn next_closed_after_compaction(&self, from: SegmentNo, wanted: impl Fn(&Entry) -> bool) -> Option<Arc<Entry>> {
        let _maintenance = self.maintenance.lock();
        self.next_closed(from, wanted)
    }

    /// Returns once any compaction that is under way has ended.
    pub fn await_compaction(&self) {
        unlock(self.maintenance.lock());
    }

    /// Whether a segment has left the table for good.
    pub fn is_dropped(&self, number: SegmentNo, commits: &dyn Commits) -> Result<bool> {
        let maintenance = self.maintenance.lock();
        self.make_table_final(&maintenance, commits)?;
        Ok(self.segment(number).is_none())
    }

    /// Lists the segments below `limit` that the watched shard may lack. `None` if it is not stale.
    pub fn list_arrears(&self, watch: Watch, limit: SegmentNo, commits: &dyn Commits) -> Result<Option<Arrears>> {
        // A compaction that began without the shard has ended once this is held.
        let maintenance = self.maintenance.lock();
        self.make_table_final(&maintenance, commits)?;
        let slot = watch.slot();
        let Some(from) = self.set.head(|head| head.member(slot)?.behind) else {
            return Ok(None);
        };
        let segments = self.segments().into_iter().map(|(segment, _)| segment);
        let owed = segments.filter(|segment| (from..limit).contains(&segment.number) && segment.shards.contains(&slot));
        Ok(Some(Arrears::new(watch, owed.map(|segment| segment.number).collect())))
    }

    /// Gives a shard all of a column that can be had now. `None` if the segment has changed meanwhile.
    pub fn supply_column(&self, transfer: Transfer, commits: &dyn Commits) -> Result<Option<Supplied>> {
        let entry = transfer.entry;
        let Some(column) = entry.segment.shards.iter().position(|slot| *slot == transfer.from) else {
            return Ok(None);
        };
        let source = Source::new(&self.set, &entry.segment, Some(transfer.meter))?;
        let mut delivery = Delivery::begin(&source, column, transfer.to)?;
        let map = self.map(entry);
        let spans = match (&map, &entry.map) {
            (Ok(map), _) => map.spans.all(),
            // Without its map, only the map's own stripes are known.
            (Err(_), MapPlace::Stored(span)) => slice::from_ref(span),
            (Err(error), MapPlace::Inline(_)) => return Err(error.clone()),
        };
        let mut runs = source.layout.runs(spans).peekable();
        while runs.peek().is_some() {
            let run: Vec<Stripe> = runs.by_ref().take(RUNS_PER_STEP).flatten().collect();
            let bytes = run.iter().map(Stripe::disk_len).sum::<usize>();
            self.give_way(&entry.segment.shards);
            let maintenance = self.maintenance.lock();
            if !self.is_current(entry) {
                return Ok(None);
            }
            let is_needed = |stripe: &Stripe| match &map {
                Ok(map) => self.needs(&maintenance, entry, map, stripe),
                // These are the map's own stripes. `finish_column` deals with the error.
                Err(_) => true,
            };
            delivery.supply(run, is_needed)?;
            unlock(maintenance);
            if let Err(stop) = (transfer.pace)(bytes as u64) {
                // What has been written so far need not be written again.
                delivery.finish()?;
                return Err(stop);
            }
        }
        self.finish_column(entry, delivery, map.as_ref().err(), commits)
    }

    /// Makes the proof for a column whose known stripes have all been supplied.
    fn finish_column(
        &self,
        entry: &Entry,
        mut delivery: Delivery,
        map_error: Option<&Error>,
        commits: &dyn Commits,
    ) -> Result<Option<Supplied>> {
        let _maintenance = self.maintenance.lock();
        if !self.is_current(entry) {
            return Ok(None);
        }
        match map_error {
            None => {}
            Some(Error::Unanswered(_)) => delivery.wait_for_map(),
            Some(_) => self.set.note_loss(),
        }
        if delivery.has_left_out_waste() {
            // A crash must not bring back to life what was left out as dead.
            commits.commit_changes()?;
        }
        Ok(Some(delivery.finish()?))
    }

    /// Whether a stripe of a closed segment may hold anything of use, once the changes so far are committed.
    fn needs(&self, _: &Maintenance, entry: &Entry, map: &SegmentMap, stripe: &Stripe) -> bool {
        match stripe.span.kind {
            SpanKind::Map => true,
            SpanKind::Record => self
                .set
                .head(|head| head.tip.as_ref().is_none_or(|tip| tip.segment.id == entry.segment.id)),
            SpanKind::Data => {
                let mut counts = self.counts.lock();
                let mut is_alive = false;
                for addresses in map.addresses_of(stripe) {
                    if counts.most(addresses) > 0 {
                        is_alive = true;
                    }
                }
                // Asked last, since a look at the counts may itself raise doubt.
                is_alive || counts.is_doubtful()
            }
        }
    }

    /// Commits that a column is on another shard now, unless its segment has changed meanwhile.
    pub fn commit_move(&self, proof: WholeColumn, commits: &dyn Commits) -> Result<()> {
        let _maintenance = self.maintenance.lock();
        if self.set.head(|head| head.jobs.data_lost) {
            // The column may have a gap. A crash must not keep the move and forget that, or its old shard is emptied.
            self.set.ensure_published()?;
        }
        let (old, moved) = proof.into_move();
        let mut log = self.log.lock();
        if let Some(entry) = log.table.get(old.number)
            && *entry.segment == old
        {
            let entry = Entry {
                segment: Arc::new(moved),
                ..Entry::clone(entry)
            };
            log.edit(Vec::new(), Some(entry));
        }
        unlock(log);
        commits.commit_changes()?;
        // With a new head for each move, a copy of the target from before it shows as out of date.
        self.set.publish_amendments()
    }

    /// Moves a column between two shards that both stay, and deletes the original as a sweep would.
    /// The caller has the one turn to move columns.
    pub fn shift_column(&self, transfer: Transfer, commits: &dyn Commits) -> Result<Shifted> {
        let Transfer { entry, from, to, .. } = transfer;
        {
            // A sweep that has judged the target's files already ends first.
            let _maintenance = self.maintenance.lock();
            *self.incoming.lock() = Some((entry.segment.number, to));
        }
        let outcome = self.supply_and_commit(transfer, commits);
        *self.incoming.lock() = None;
        let has_moved = self
            .segment(entry.segment.number)
            .is_some_and(|now| now.shards.contains(&to));
        if outcome.is_err() || !has_moved {
            // What either shard has no use for is left to a sweep, which is now due on every shard.
            self.swept.lock().clear();
            return outcome;
        }
        self.sweep_file(from, &entry.segment, commits)?;
        outcome
    }

    fn supply_and_commit(&self, transfer: Transfer, commits: &dyn Commits) -> Result<Shifted> {
        match self.supply_column(transfer, commits)? {
            Some(Supplied::Whole(proof)) => {
                self.set.announce_move()?;
                self.commit_move(proof, commits)?;
                Ok(Shifted::Settled)
            }
            Some(Supplied::Waiting(part)) => Ok(Shifted::Waiting(part.awaited)),
            None => Ok(Shifted::Settled),
        }
    }

    /// Takes a shard out of the pool, or makes it the spare that it was. Fails if any segment still names it.
    pub fn retire_if_vacated(&self, slot: Slot, commits: &dyn Commits) -> Result<Retirement> {
        let _maintenance = self.maintenance.lock();
        let published = self.commit_for_good(commits)?;
        let segments = self.segments();
        let Some(vacated) = Vacated::check(slot, segments.iter().map(|(segment, _)| &**segment), published) else {
            let name = self.set.name_of(slot);
            return Err(Error::Unanswered(format!("shard {name} still holds a column")));
        };
        // A read that began before the last move may still be on its way to this shard.
        self.wait_for_readers();
        if self.set.head(|head| head.annex.stand_ins.contains(&slot)) {
            self.set.stand_down(vacated)?;
            return Ok(Retirement::Spare);
        }
        self.set.retire(vacated)?;
        Ok(Retirement::Left)
    }
}
