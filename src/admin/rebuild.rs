//! Restores redundancy: heals what reads found bad, catches up shards that were away, and moves the
//! columns off shards that are leaving. A column's old holder stays in the table until the new one is durable.

use std::sync::Arc;

use super::job::Job;
use super::pool::Pool;
use crate::block::Thoroughness;
use crate::block::table::Entry;
use crate::error::{Error, Result};
use crate::stripe::fetch::Source;
use crate::stripe::head::{Member, Role};
use crate::stripe::ids::{SegmentNo, Slot};
use crate::stripe::layout::{Segment, Stripe};
use crate::stripe::set::TroubleKind;
use crate::text;

/// Who wants a shard drained. Only a person may give up on pieces that an absent shard could bring back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asker {
    Person,
    Background,
}

impl Pool {
    /// Checks the stripes that reads have queued, and rewrites their bad pieces.
    pub fn heal_suspects(&self) {
        let (blocks, set) = (self.blocks(), self.set());
        let suspects: Vec<_> = blocks.reader.take_suspects().into_iter().collect();
        for batch in suspects.chunk_by(|a, b| a.0 == b.0).flat_map(|same| same.chunks(32)) {
            let _maintenance = blocks.maintenance.lock();
            let Some(source) = blocks.segment(batch[0].0).and_then(|segment| Source::new(set, &segment, None).ok())
            else {
                continue;
            };
            let mut stripes: Vec<Stripe> =
                batch.iter().map(|(_, span, start)| source.layout.stripe(*span, *start)).collect();
            stripes.dedup_by_key(|stripe| stripe.at);
            for chunk in source.heal(stripes) {
                let slot = source.segment.shards[chunk.column];
                // A read has already counted the bad data chunks that it met.
                if chunk.column >= source.segment.geometry.k() && set.readable(slot).is_some() {
                    set.blame(slot, source.segment.number, chunk.fault, 1);
                }
            }
        }
    }

    /// Whether the segment is still in the table as it was. Ask it while holding `maintenance`.
    pub(super) fn is_current(&self, entry: &Entry) -> bool {
        self.blocks().segment(entry.segment.number).is_some_and(|segment| segment == entry.segment)
    }

    /// Gives `target` all that `holder` has or should have of a segment, durably. Returns whether nothing was beyond rebuilding.
    fn supply_column(&self, entry: &Entry, holder: Slot, target: Slot, job: &Job) -> Result<bool> {
        let blocks = self.blocks();
        let Some(column) = entry.segment.shards.iter().position(|slot| *slot == holder) else { return Ok(true) };
        let source = Source::new(self.set(), &entry.segment, Some(job.meter.clone()))?;
        let Ok(map) = blocks.map(entry) else { return Ok(false) };
        let mut lost = 0;
        let supplied = source.layout.runs(map.spans.all()).try_for_each(|run| {
            let bytes = run.iter().map(Stripe::disk_len).sum::<usize>();
            let maintenance = blocks.maintenance.lock();
            if self.is_current(entry) {
                lost += source.supply(run, column, target)?;
            }
            drop(maintenance);
            job.step(bytes as u64)
        });
        let _maintenance = blocks.maintenance.lock();
        let flushed = if self.is_current(entry) { source.flush(target) } else { Ok(()) };
        supplied.and(flushed).map(|()| lost == 0)
    }

    /// The shards that are away, and might yet bring back what cannot be rebuilt now.
    pub(super) fn absentees(&self) -> Vec<Member> {
        let members = self.set().members().into_iter();
        let away = members.filter(|(member, seat)| member.role != Role::Spare && seat.readable().is_none());
        away.map(|(member, _)| member).collect()
    }

    fn bytes_on(&self, slot: Slot, from: SegmentNo) -> u64 {
        let segments = self.blocks().segments().into_iter();
        segments
            .filter(|(segment, _)| segment.number >= from && segment.shards.contains(&slot))
            .map(|(_, len)| len)
            .sum()
    }

    /// Gives each shard in service what it has missed.
    pub fn catch_up(&self, job: &Job) -> Result<()> {
        let (blocks, set) = (self.blocks(), self.set());
        for mut seen in set.members() {
            let slot = seen.0.slot;
            let Some(mut from) = seen.0.behind.filter(|_| seen.0.role == Role::Active && seen.1.writable().is_some())
            else {
                continue;
            };
            // Segments begun from here on include the shard, unless it fails again, which `advance` notices.
            let limit = self.fs.close_log()?;
            job.begin(&format!("catch up {}", text::show(&seen.0.location)), self.bytes_on(slot, from));
            let mut whole = true;
            loop {
                let maintenance = blocks.maintenance.lock();
                let next = blocks
                    .next_closed(from, |entry| entry.segment.shards.contains(&slot))
                    .filter(|entry| entry.segment.number < limit);
                if whole {
                    let mark = next.as_ref().map(|entry| entry.segment.number);
                    set.advance(&seen, mark);
                    seen.0.behind = mark;
                }
                drop(maintenance);
                let Some(entry) = next else { break };
                whole &= self.supply_column(&entry, slot, slot, job)? || self.absentees().is_empty();
                from = entry.segment.number.next();
                set.publish_amendments()?;
            }
            set.publish_amendments()?;
        }
        Ok(())
    }

    /// Moves every column off a leaving shard, and then retires it.
    pub(super) fn drain(&self, leaver: &Member, asker: Asker, job: &Job) -> Result<()> {
        let (blocks, set, slot) = (self.blocks(), self.set(), leaver.slot);
        let Role::Leaving { successor } = leaver.role else { return Ok(()) };
        let successor = successor.filter(|successor| {
            set.head(|head| head.member(*successor).is_some_and(|member| member.role == Role::Active))
        });
        self.fs.close_log()?;
        job.begin(&format!("rebuild {}", text::show(&leaver.location)), self.bytes_on(slot, SegmentNo(0)));
        let (mut from, mut awaited, roster) = (SegmentNo(0), None, set.roster());
        loop {
            let maintenance = blocks.maintenance.lock();
            let Some(entry) = blocks.next_closed(from, |entry| entry.segment.shards.contains(&slot)) else { break };
            drop(maintenance);
            from = entry.segment.number;
            set.refresh_space();
            let heir = successor.filter(|successor| !entry.segment.shards.contains(successor));
            let Some(target) = heir.or_else(|| set.vacancies().take(&entry.segment, entry.file_len)) else {
                // No shard can take the column as it is, so the segment is written afresh in today's geometry.
                self.fs.rewrite(&[blocks.group_of(entry)], &|bytes| {
                    job.step(bytes / set.settings().geometry.k() as u64)
                })?;
                continue;
            };
            if !self.supply_column(&entry, slot, target, job)? {
                let given_up = |member: &Member| asker == Asker::Person && matches!(member.role, Role::Leaving { .. });
                if let Some(member) = self.absentees().into_iter().find(|member| !given_up(member)) {
                    (from, awaited) = (from.next(), Some(member));
                    continue;
                }
                log::error!(
                    "some pieces were beyond rebuilding: run `shardfs scrub` to see which files they belong to"
                );
                set.amend(|head| head.jobs.data_lost = true);
            }
            let _maintenance = blocks.maintenance.lock();
            if self.is_current(&entry) {
                let shards =
                    entry.segment.shards.iter().map(|holder| if *holder == slot { target } else { *holder }).collect();
                blocks.relocate(&entry, Segment { shards, ..Segment::clone(&entry.segment) });
                self.fs.commit(Thoroughness::Quick)?;
            }
        }
        if let Some(member) = awaited {
            self.stalled.lock().insert(slot, roster);
            return Err(Error::Lost(format!(
                "some pieces cannot be rebuilt without shard {0}; the rest is done. \
                 Bring it back, or give it up: shardfs shard replace TARGET {0} NEW",
                text::show(&member.location)
            )));
        }
        let maintenance = blocks.maintenance.lock();
        if self.bytes_on(slot, SegmentNo(0)) > 0 {
            return Err(Error::Interrupted);
        }
        blocks.wait_for_readers();
        set.retire(slot)?;
        drop(maintenance);
        self.save_locations(None)?;
        log::info!("shard {} has left the pool", text::show(&leaver.location));
        self.tidy()
    }

    /// Rewrites the segments whose geometry is not the pool's.
    pub(super) fn restripe_segments(&self, job: &Job) -> Result<()> {
        let (blocks, set) = (self.blocks(), self.set());
        self.fs.close_log()?;
        let geometry = set.settings().geometry;
        let outdated = |entry: &Entry| entry.segment.geometry != geometry;
        let live_bytes = |entry: Arc<Entry>| blocks.group_of(entry).live_bytes;
        job.begin(
            "restripe",
            blocks.closed_segments().into_iter().filter(|entry| outdated(entry)).map(live_bytes).sum(),
        );
        let (mut from, mut damage) = (SegmentNo(0), Ok(()));
        loop {
            // A compaction that began before the change may still be writing the old geometry.
            let next = {
                let _maintenance = blocks.maintenance.lock();
                blocks.next_closed(from, outdated)
            };
            let Some(entry) = next else { break };
            from = entry.segment.number;
            if !set.can_place_whole() {
                return Err(Error::Failed(format!(
                    "{geometry} needs {} shards in service; the restripe goes on when it has them",
                    geometry.width()
                )));
            }
            match self.fs.rewrite(&[blocks.group_of(entry)], &|bytes| job.step(bytes)) {
                Err(error @ Error::Lost(_)) => (from, damage) = (from.next(), Err(error)),
                outcome => outcome.map(drop)?,
            }
        }
        set.publish(|head| head.jobs.restriping = false)?;
        self.tidy().and(damage)
    }

    /// Carries on with whatever rebuilding and reshaping is owed.
    pub fn resume(&self, job: &Job) -> Result<()> {
        let set = self.set();
        self.catch_up(job)?;
        for (member, _) in set.members() {
            if self.stalled.lock().get(&member.slot) == Some(&set.roster()) {
                continue;
            }
            match self.drain(&member, Asker::Background, job) {
                Err(error @ Error::Lost(_)) => {
                    log::warn!("cannot retire shard {}: {error}", text::show(&member.location))
                }
                outcome => outcome?,
            }
        }
        if set.head(|head| head.jobs.restriping) && set.can_place_whole() {
            self.restripe_segments(job)
        } else {
            Ok(())
        }
    }

    /// Hands the place of each shard that is faulted, or has been away for the shard timeout, to a spare.
    pub fn call_spares(&self) -> Result<()> {
        let set = self.set();
        let members = set.members();
        let given_up = |trouble: &crate::stripe::set::Trouble| {
            trouble.kind == TroubleKind::Faulted || crate::clock::since(trouble.since) >= set.transport.timeout
        };
        let failed = members
            .iter()
            .filter(|(member, seat)| member.role == Role::Active && seat.trouble.as_ref().is_some_and(given_up));
        let spares = members.iter().filter(|(member, seat)| member.role == Role::Spare && seat.writable().is_some());
        for ((old, _), (spare, _)) in failed.zip(spares) {
            set.require_present(set.head(|head| head.quorum()))?;
            log::warn!("the spare {} takes over from shard {}", text::show(&spare.location), text::show(&old.location));
            self.hand_over(old.slot, Some(spare.slot))?;
        }
        Ok(())
    }

    /// Marks a shard as leaving, and its successor as active.
    pub(super) fn hand_over(&self, old: Slot, successor: Option<Slot>) -> Result<()> {
        self.set().publish(|head| {
            head.member_mut(old).into_iter().for_each(|member| member.role = Role::Leaving { successor });
            successor.and_then(|slot| head.member_mut(slot)).into_iter().for_each(|member| member.role = Role::Active);
        })?;
        self.set().reshuffle();
        Ok(())
    }
}
