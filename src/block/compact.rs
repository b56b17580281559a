//! Gives space back: copies the live bytes of neighbouring segments into one, and deletes the old files.
//! The old files go only after the commit that dropped them is durable, and their readers are done.

use std::ops::Range;
use std::sync::Arc;

use super::Blocks;
use super::address::Addr;
use super::census::Unreferenced;
use super::table::Entry;
use crate::error::{Error, Result};
use crate::stripe::layout::Segment;
use crate::stripe::set::Published;
use crate::stripe::writer::SegmentWriter;

const COPY_BYTES: u64 = 1 << 20;
/// What any segment wastes on padding, however tightly it is packed.
const SLACK_BYTES_PER_COLUMN: u64 = 4096;

/// Which segments are worth rewriting.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// The share of a segment, in percent, that must be waste.
    pub waste_percent: u64,
    /// How many small neighbours it takes to merge them.
    pub small_run: usize,
    pub redundancy: Redundancy,
}

/// How safe a copy must be before it takes the original's place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    /// Every one of its shards holds it.
    Full,
    /// It can lose as many shards as the original can at this moment. For space that is needed now.
    AsAtPresent,
}

/// Neighbouring segments that become one, or none if nothing in them is alive.
#[derive(Clone)]
pub struct Group {
    pub entries: Vec<Arc<Entry>>,
    pub live_bytes: u64,
    redundancy: Redundancy,
}

impl Policy {
    /// Beside users' work: only where much is won for little copying.
    pub const BACKGROUND: Self = Self { waste_percent: 50, small_run: 8, redundancy: Redundancy::Full };
    /// On request.
    pub const THOROUGH: Self = Self { waste_percent: 8, small_run: 2, redundancy: Redundancy::AsAtPresent };
    /// When the pool is full.
    pub const DESPERATE: Self = Self { waste_percent: 2, small_run: usize::MAX, redundancy: Redundancy::AsAtPresent };
}

impl Group {
    pub fn footprint(&self) -> u64 {
        self.entries.iter().map(|entry| entry.footprint()).sum()
    }

    fn range(&self) -> Range<Addr> {
        let start = self.entries.iter().map(|entry| entry.start).min().unwrap_or_default();
        start..self.entries.iter().map(|entry| entry.end).max().unwrap_or_default()
    }
}

/// The parts of `runs` that are not in `dead`. Both are in order.
fn subtract(runs: impl Iterator<Item = Range<u64>>, dead: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut live: Vec<Range<u64>> = Vec::new();
    let mut keep = |part: Range<u64>| match live.last_mut() {
        _ if part.is_empty() => {}
        Some(last) if last.end == part.start => last.end = part.end,
        _ => live.push(part),
    };
    for mut run in runs {
        let first = dead.partition_point(|hole| hole.end <= run.start);
        for hole in dead[first..].iter().take_while(|hole| hole.start < run.end) {
            keep(run.start..hole.start);
            run.start = hole.end;
        }
        keep(run);
    }
    live
}

impl Blocks {
    pub fn group_of(&self, entry: Arc<Entry>) -> Group {
        let live_bytes = entry.data_len.saturating_sub(self.counts.lock().dead_in(entry.start..entry.end));
        Group { entries: vec![entry], live_bytes, redundancy: Redundancy::Full }
    }

    /// Seals the open segment if most of it is waste, so that it can be compacted.
    pub fn seal_if_wasteful(&self) {
        let mut log = self.log.lock();
        let Some(open) = &log.open else { return };
        let footprint = open.writer.file_len() * open.writer.segment.geometry.k() as u64;
        let live = open.writer.data_len().saturating_sub(self.counts.lock().dead_in(open.start..log.next_addr));
        if footprint > 2 * live + (2 << 20) {
            log.seal();
        }
    }

    /// What `policy` would rewrite, with the least copying per byte won first.
    pub fn plan(&self, policy: Policy) -> Vec<Group> {
        if self.counts.lock().is_doubtful() {
            return Vec::new();
        }
        let mut entries = self.closed_segments();
        // Their files would stay, so rewriting them would win nothing.
        self.set.head(|head| entries.retain(|entry| !head.annex.keeps_for_a_commit(entry.segment.number)));
        entries.sort_by_key(|entry| (entry.start, entry.end));
        let target = self.set.segment_file_len(self.totals().live_bytes) * self.set.settings().geometry.k() as u64;
        let wasteful = |group: &Group| {
            let geometry = group.entries[0].segment.geometry;
            let capacity =
                crate::stripe::layout::Layout::new(geometry).map_or(0, |layout| layout.payload_in(group.footprint()));
            let waste = capacity.saturating_sub(group.live_bytes + SLACK_BYTES_PER_COLUMN * geometry.k() as u64);
            waste * 100 > capacity * policy.waste_percent
        };
        let empty = || Group { entries: Vec::new(), live_bytes: 0, redundancy: policy.redundancy };
        let (mut plan, mut run) = (Vec::new(), empty());
        let close = |run: &mut Group, plan: &mut Vec<Group>| {
            let done = std::mem::replace(run, empty());
            if !done.entries.is_empty() && (done.entries.len() >= policy.small_run || wasteful(&done)) {
                plan.push(done);
            } else {
                plan.extend(done.entries.into_iter().map(|entry| self.group_of(entry)).filter(wasteful));
            }
        };
        for one in entries.into_iter().map(|entry| self.group_of(entry)) {
            if one.live_bytes == 0 {
                // Planned first, so it is gone before a group that spans its addresses is rewritten.
                plan.push(one);
                continue;
            }
            let candidate = wasteful(&one) || one.live_bytes < target / 16;
            if !candidate || run.live_bytes + one.live_bytes > target {
                close(&mut run, &mut plan);
            }
            if candidate {
                run.live_bytes += one.live_bytes;
                run.entries.extend(one.entries);
            }
        }
        close(&mut run, &mut plan);
        for group in &mut plan {
            group.redundancy = policy.redundancy;
        }
        plan.sort_by_key(|group| (group.live_bytes > 0, group.live_bytes * 100 / group.footprint().max(1)));
        plan
    }

    /// Copies what is alive in the group to a new segment, and swaps it into the table. `pace` is told
    /// of each step, and may stop the work. The caller holds `maintenance`, commits, and then calls `delete`.
    /// Returns false, having done nothing, if the table has changed under the plan.
    pub fn rewrite(&self, group: &Group, pace: &dyn Fn(u64) -> Result<()>) -> Result<bool> {
        self.set.check_writable()?;
        let range = group.range();
        let overlaps =
            |entry: &&Arc<Entry>| entry.start < range.end && range.start < entry.end && entry.start < entry.end;
        let log = self.log.lock();
        let current = group.entries.iter().all(|entry| log.table.get(entry.segment.number) == Some(entry));
        if !current
            || (group.entries.len() > 1
                && log.table.from(Default::default()).filter(overlaps).any(|entry| !group.entries.contains(entry)))
        {
            return Ok(false);
        }
        drop(log);
        let dead = self.counts.lock().dead_ranges(range.clone())?;
        let held: u64 = group.entries.iter().map(|entry| entry.data_len).sum();
        let mut live = Vec::new();
        if held > dead.iter().map(|part| part.end - part.start).sum() {
            let maps = group.entries.iter().map(|entry| self.map(entry)).collect::<Result<Vec<_>>>()?;
            live = subtract(maps.iter().flat_map(|map| map.runs()), &dead);
        }
        let added = if live.is_empty() { None } else { Some(self.copy(&live, range.clone(), group, pace)?) };
        self.swap(group, &dead, added).map(|()| true)
    }

    /// Drops a segment whose map cannot be read, and to which nothing refers. The caller holds `maintenance`.
    pub fn abandon(&self, proof: Unreferenced) -> Result<()> {
        let group = Group { entries: vec![proof.into_entry()], live_bytes: 0, redundancy: Redundancy::Full };
        self.swap(&group, &[], None)
    }

    fn swap(&self, group: &Group, dead: &[Range<u64>], added: Option<Entry>) -> Result<()> {
        // A reader may still be on its way to a block that has died since it began.
        self.wait_for_readers();
        let mut log = self.log.lock();
        let mut counts = self.counts.lock();
        counts.require_certain()?;
        counts.forget(dead, group.range(), added.is_some());
        log.edit(group.entries.iter().map(|entry| entry.segment.number).collect(), added);
        Ok(())
    }

    fn copy(
        &self,
        live: &[Range<u64>],
        range: Range<Addr>,
        group: &Group,
        pace: &dyn Fn(u64) -> Result<()>,
    ) -> Result<Entry> {
        let owed = self.log.lock().unwritten_bytes() + live.iter().map(|part| part.end - part.start).sum::<u64>();
        self.set.refresh_space();
        if self.set.room().with_reserve < owed + (64 << 10) {
            return Err(Error::NoSpace);
        }
        let number = self.log.lock().take_number();
        self.set.set_rewriting(Some(number));
        let mut writer = SegmentWriter::new(&self.set, number)?;
        let mut buffer = Vec::new();
        let mut steps = live.iter().flat_map(|part| {
            part.clone().step_by(COPY_BYTES as usize).map(|start| start..part.end.min(start + COPY_BYTES))
        });
        let copied = steps.try_for_each(|step| {
            buffer.resize((step.end - step.start) as usize, 0);
            self.read(Addr(step.start), &mut buffer)?;
            writer.append(&buffer);
            while let Some(tickets) = writer.backlog(0) {
                tickets.into_iter().for_each(|ticket| drop(ticket.wait()));
            }
            pace(buffer.len() as u64)
        });
        let sealed = copied.and_then(|()| {
            let entry = Entry::seal(&mut writer, range, live);
            let whole = writer.flush().wait(0).map_err(|error| Error::Unanswered(error.to_string()))?;
            let as_safe = || group.entries.iter().all(|old| self.margin(&old.segment) <= self.margin(&entry.segment));
            if !(whole || (group.redundancy == Redundancy::AsAtPresent && as_safe())) {
                return Err(Error::Unanswered(
                    "a shard is out of service, and the copy would be less safe than the original".into(),
                ));
            }
            Ok(entry)
        });
        sealed.inspect_err(|_| self.remove_files(&writer.segment))
    }

    /// How many of a segment's shards could be lost now.
    fn margin(&self, segment: &Segment) -> usize {
        let members = self.set.members();
        let holders = members.iter().filter(|(member, seat)| {
            segment.shards.contains(&member.slot) && seat.readable().is_some() && !member.lags_at(segment.number)
        });
        holders.count().saturating_sub(segment.geometry.k())
    }

    fn remove_files(&self, segment: &Segment) {
        let remove = |slot: &crate::stripe::ids::Slot| {
            let name = segment.file_name();
            Some((*slot, self.set.writable(*slot)?.change(move |backend| backend.remove(&name))))
        };
        for (slot, ticket) in segment.shards.iter().filter_map(remove).collect::<Vec<_>>() {
            ticket.wait().unwrap_or_else(|error| self.set.fail(slot, &error));
        }
    }

    /// Deletes the files of segments that a commit has dropped. The head must have been published since that commit.
    pub fn delete(&self, entries: &[Arc<Entry>], _: &Published) {
        self.wait_for_readers();
        for entry in entries {
            self.maps.remove(&entry.segment.number);
            if !self.set.head(|head| head.annex.keeps_for_a_commit(entry.segment.number)) {
                self.remove_files(&entry.segment);
            }
        }
    }

    /// Deletes segment files that the table does not know: leftovers of a crash, or of a shard's absence.
    /// The caller holds `maintenance`, so no rewrite is under way and every drop is durable. A shard in
    /// service has shown a head of this history, or else its files are among those that are kept.
    pub fn sweep(&self) -> Result<()> {
        self.set.check_writable()?;
        for (member, _) in self.set.members() {
            let Some(watch) = self.set.watch(member.slot) else { continue };
            let Some(disk) = self.set.writable(member.slot) else { continue };
            // What cannot be listed stays until the next sweep.
            let Ok(mut names) = disk.ask(|backend| backend.list()).wait() else { continue };
            let annex = self.set.head(|head| head.annex.clone());
            names.retain(|name| {
                Segment::number_in(name).is_some_and(|number| !annex.keeps_stray(number)) && !self.knows(name)
            });
            if names.is_empty() {
                continue;
            }
            self.set.ensure_published()?;
            for name in names.into_iter().take_while(|_| self.set.has_stayed(&watch)) {
                if let Err(error) = disk.change(move |backend| backend.remove(&name)).wait() {
                    self.set.fail(member.slot, &error);
                }
            }
        }
        Ok(())
    }
}
