//! Gives space back: copies the live bytes of neighbouring segments into one, and deletes the old files.
//! The old files go only after the commit that dropped them is durable, and their readers are done.

use std::ops::Range;
use std::sync::Arc;

use super::Blocks;
use super::address::Addr;
use super::table::Entry;
use crate::error::{Error, Result};
use crate::stripe::layout::Segment;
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
}

/// Neighbouring segments that become one, or none if nothing in them is alive.
#[derive(Clone)]
pub struct Group {
    pub entries: Vec<Arc<Entry>>,
    pub live_bytes: u64,
}

impl Policy {
    /// Beside users' work: only where much is won for little copying.
    pub const BACKGROUND: Self = Self { waste_percent: 50, small_run: 8 };
    /// On request.
    pub const THOROUGH: Self = Self { waste_percent: 8, small_run: 2 };
    /// When the pool is full.
    pub const DESPERATE: Self = Self { waste_percent: 2, small_run: usize::MAX };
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
        Group { entries: vec![entry], live_bytes }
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
        entries.sort_by_key(|entry| (entry.start, entry.end));
        let target = self.set.segment_file_len(self.totals().live_bytes) * self.set.settings().geometry.k() as u64;
        let wasteful = |group: &Group| {
            let geometry = group.entries[0].segment.geometry;
            let capacity =
                crate::stripe::layout::Layout::new(geometry).map_or(0, |layout| layout.payload_in(group.footprint()));
            let waste = capacity.saturating_sub(group.live_bytes + SLACK_BYTES_PER_COLUMN * geometry.k() as u64);
            waste * 100 > capacity * policy.waste_percent
        };
        let (mut plan, mut run) = (Vec::new(), Group { entries: Vec::new(), live_bytes: 0 });
        let close = |run: &mut Group, plan: &mut Vec<Group>| {
            let done = std::mem::replace(run, Group { entries: Vec::new(), live_bytes: 0 });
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

    /// Drops a segment whose map is lost. The caller has made sure that nothing refers to its addresses.
    pub fn abandon(&self, entry: Arc<Entry>) -> Result<()> {
        self.swap(&Group { entries: vec![entry], live_bytes: 0 }, &[], None)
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
            let margin = |segment: &Segment| {
                let members = self.set.members();
                let holds = |slot| {
                    members.iter().any(|(member, seat)| {
                        member.slot == slot && seat.readable().is_some() && !member.lags_at(segment.number)
                    })
                };
                segment.shards.iter().filter(|slot| holds(**slot)).count().saturating_sub(segment.geometry.k())
            };
            let whole = writer.flush().wait(0)?;
            if !whole && group.entries.iter().any(|old| margin(&old.segment) > margin(&entry.segment)) {
                return Err(Error::Failed(
                    "a shard is out of service, and the copy would be less safe than the original".into(),
                ));
            }
            Ok(entry)
        });
        sealed.inspect_err(|_| self.remove_files(&writer.segment))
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

    /// Deletes the files of segments that a durable commit has dropped.
    pub fn delete(&self, entries: &[Arc<Entry>]) {
        self.wait_for_readers();
        for entry in entries {
            self.maps.remove(&entry.segment.number);
            self.remove_files(&entry.segment);
        }
    }

    /// Deletes segment files that the table does not know: leftovers of a crash, or of a shard's absence.
    /// The caller holds `maintenance`, so no rewrite is under way and every drop is durable.
    pub fn sweep(&self) -> Result<()> {
        self.set.check_writable()?;
        for (member, seat) in self.set.members() {
            let Some(disk) = seat.writable() else { continue };
            let Ok(mut names) = disk.ask(|backend| backend.list()).wait() else { continue };
            let log = self.log.lock();
            let known = |number, name: &String| {
                let sealed = log.table.get(number).map(|entry| &entry.segment);
                sealed
                    .into_iter()
                    .chain(log.writers().map(|open| &open.writer.segment))
                    .any(|segment| segment.file_name() == *name)
            };
            names.retain(|name| Segment::number_in(name).is_some_and(|number| !known(number, name)));
            drop(log);
            for name in names {
                disk.change(move |backend| backend.remove(&name))
                    .wait()
                    .unwrap_or_else(|error| self.set.fail(member.slot, &error));
            }
        }
        Ok(())
    }
}
