//! Chooses the segments that are worth rewriting. `df` offers only the waste that the same rule would collect.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::block::Blocks;
use crate::block::address::Addr;
use crate::block::table::{Entry, MapPlace};
use crate::coding::layout::Segment;
use crate::ids::Slot;
use crate::shards::room::column_for;

/// What a rewrite must win on each shard, since its commit takes room too.
const LEAST_GAIN_BYTES: u64 = 8 << 10;

/// Which segments are worth rewriting.
#[derive(Clone, Copy, Debug)]
pub struct Policy {
    /// The share of a segment, in thousandths, that must be waste.
    waste_per_mille: u64,
    /// How many small neighbours it takes to merge them.
    small_run: usize,
    redundancy: Redundancy,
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
    /// What a copy would save in each file.
    waste_bytes: u64,
    pub(in crate::block) redundancy: Redundancy,
}

/// What compacting for users' data would win on each shard, when that was last worked out.
#[derive(Default)]
pub(in crate::block) struct Collectable {
    /// The table's revision, and roughly the dead bytes.
    as_of: Option<(u64, u64)>,
    bytes: BTreeMap<Slot, u64>,
}

impl Policy {
    /// Beside users' work: only where much is won for little copying.
    pub const BACKGROUND: Self = Self {
        waste_per_mille: 500,
        small_run: 8,
        redundancy: Redundancy::Full,
    };
    /// On request.
    pub const THOROUGH: Self = Self {
        waste_per_mille: 80,
        small_run: 2,
        redundancy: Redundancy::AsAtPresent,
    };
    /// For a write that would otherwise be refused.
    pub const FOR_DATA: Self = Self {
        waste_per_mille: 2,
        small_run: usize::MAX,
        redundancy: Redundancy::AsAtPresent,
    };
    /// To keep the room that deleting needs.
    pub const DESPERATE: Self = Self {
        waste_per_mille: 0,
        ..Self::FOR_DATA
    };

    fn wants(self, waste_bytes: u64, file_bytes: u64) -> bool {
        waste_bytes >= LEAST_GAIN_BYTES
            && waste_bytes.saturating_mul(1000) > file_bytes.saturating_mul(self.waste_per_mille)
    }

    fn wants_group(self, group: &Group) -> bool {
        self.wants(group.waste_bytes, group.file_bytes())
    }
}

impl Group {
    /// A segment of which nothing is copied.
    pub(in crate::block) fn of_dead(entry: Arc<Entry>) -> Self {
        Self {
            waste_bytes: entry.file_len,
            entries: vec![entry],
            live_bytes: 0,
            redundancy: Redundancy::Full,
        }
    }

    /// Lets the copy lack shards, if it is as safe as the original is now.
    pub fn even_if_degraded(self) -> Self {
        Self {
            redundancy: Redundancy::AsAtPresent,
            ..self
        }
    }

    pub fn footprint(&self) -> u64 {
        self.entries.iter().map(|entry| entry.footprint()).sum()
    }

    fn file_bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.file_len).sum()
    }

    pub(in crate::block) fn range(&self) -> Range<Addr> {
        let start = self.entries.iter().map(|entry| entry.start).min().unwrap_or_default();
        start..self.entries.iter().map(|entry| entry.end).max().unwrap_or_default()
    }
}

/// Adds a run of neighbours to the plan as one group, or else those of them that are worth it alone.
fn add_run(plan: &mut Vec<Group>, run: Vec<Group>, policy: Policy) {
    let merged = Group {
        entries: run.iter().flat_map(|one| one.entries.iter().cloned()).collect(),
        live_bytes: run.iter().map(|one| one.live_bytes).sum(),
        waste_bytes: run.iter().map(|one| one.waste_bytes).sum(),
        redundancy: policy.redundancy,
    };
    if run.len() >= policy.small_run || policy.wants_group(&merged) {
        plan.push(merged);
    } else {
        plan.extend(run.into_iter().filter(|one| policy.wants_group(one)));
    }
}

fn credit(bytes: &mut BTreeMap<Slot, u64>, segment: &Segment, waste_bytes: u64) {
    for slot in &segment.shards {
        *bytes.entry(*slot).or_default() += waste_bytes;
    }
}

impl Blocks {
    pub fn group_of(&self, entry: Arc<Entry>) -> Group {
        let live_bytes = entry
            .data_len
            .saturating_sub(self.counts.lock().dead_in(entry.start..entry.end));
        if live_bytes == 0 {
            return Group::of_dead(entry);
        }
        let geometry = entry.segment.geometry;
        let map_bytes = match entry.map {
            MapPlace::Stored(span) => column_for(geometry, span.len),
            MapPlace::Inline(_) => 0,
        };
        let waste_bytes = entry
            .file_len
            .saturating_sub(column_for(geometry, live_bytes) + map_bytes);
        Group {
            entries: vec![entry],
            live_bytes,
            waste_bytes,
            redundancy: Redundancy::Full,
        }
    }

    /// The open segment, with the waste in each of its files and their length, if it could be compacted.
    fn open_waste(&self) -> Option<(Arc<Segment>, u64, u64)> {
        let log = self.log.lock();
        let (open, counts) = (log.open.as_ref()?, self.counts.lock());
        let live_bytes = open
            .writer
            .data_len()
            .saturating_sub(counts.dead_in(open.start..log.next_addr));
        let (segment, file_bytes) = (open.writer.segment.clone(), open.writer.file_len());
        let waste_bytes = file_bytes.saturating_sub(column_for(segment.geometry, live_bytes));
        (!counts.is_doubtful()).then_some((segment, waste_bytes, file_bytes))
    }

    /// Seals the open segment if most of it is waste, so that it can be compacted.
    pub fn seal_if_wasteful(&self) {
        if let Some((segment, waste_bytes, file_bytes)) = self.open_waste()
            && (2 * waste_bytes).saturating_sub(file_bytes) * segment.geometry.k() as u64 > 2 << 20
        {
            self.seal();
        }
    }

    /// The open segment's waste, if collecting it would win more than the checkpoint in the next one costs.
    fn collectable_in_the_log(&self, policy: Policy) -> Option<(Arc<Segment>, u64)> {
        let (segment, waste_bytes, file_bytes) = self.open_waste()?;
        let waste_bytes = waste_bytes.saturating_sub(self.set.room().floors.commit);
        policy.wants(waste_bytes, file_bytes).then_some((segment, waste_bytes))
    }

    /// Seals the open segment if `policy` would then rewrite it.
    pub fn seal_for(&self, policy: Policy) {
        if self.collectable_in_the_log(policy).is_some() {
            self.seal();
        }
    }

    /// The segments whose files a rewrite would delete.
    fn deletable(&self, mut entries: Vec<Arc<Entry>>) -> Vec<Arc<Entry>> {
        if self.counts.lock().is_doubtful() {
            return Vec::new();
        }
        self.set
            .head(|head| entries.retain(|entry| !head.annex.keeps_for_a_commit(entry.segment.number)));
        entries
    }

    /// What each shard would get back if users' data needed the room.
    pub(in crate::block) fn collectable_bytes(&self) -> BTreeMap<Slot, u64> {
        let (dead_bytes, mut known) = (self.dead_bytes(), self.collectable.lock());
        let log = self.log.lock();
        // The larger the table, the more must have died before it is gone through again.
        let as_of = Some((log.table.revision, dead_bytes / (1 + 64 * log.table.count() as u64)));
        let entries = (known.as_of != as_of).then(|| log.table.from(Default::default()).cloned().collect());
        drop(log);
        if let Some(entries) = entries {
            *known = Collectable {
                as_of,
                bytes: BTreeMap::new(),
            };
            for entry in self.deletable(entries) {
                let group = self.group_of(entry.clone());
                if group.live_bytes == 0 || Policy::FOR_DATA.wants_group(&group) {
                    credit(&mut known.bytes, &entry.segment, group.waste_bytes);
                }
            }
        }
        let mut bytes = known.bytes.clone();
        if let Some((segment, waste_bytes)) = self.collectable_in_the_log(Policy::FOR_DATA) {
            credit(&mut bytes, &segment, waste_bytes);
        }
        bytes
    }

    /// What `policy` would rewrite, with the least copying per byte won first.
    pub fn plan(&self, policy: Policy) -> Vec<Group> {
        let mut entries = self.deletable(self.closed_segments());
        entries.sort_by_key(|entry| (entry.start, entry.end));
        let (room, usual_len) = (self.set.room(), self.set.segment_file_len(self.totals().live_bytes));
        // Where room is short, neighbours are not merged into a copy that would not fit.
        let target = usual_len.min(room.left_for_new() / 2) * room.geometry.k() as u64;
        let hollowed = self.set.head(|head| head.annex.hollowed.clone());
        let (mut plan, mut run, mut run_bytes) = (Vec::new(), Vec::new(), 0);
        for entry in entries {
            let one = Group {
                redundancy: policy.redundancy,
                ..self.group_of(entry)
            };
            if one.live_bytes == 0 {
                // Planned first, so it is gone before a group that spans its addresses is rewritten.
                plan.push(one);
                continue;
            }
            let is_hollowed = hollowed.contains(&one.entries[0].segment.number);
            let is_candidate = !is_hollowed && (policy.wants_group(&one) || one.live_bytes < target / 16);
            if !is_candidate || run_bytes + one.live_bytes > target {
                add_run(&mut plan, std::mem::take(&mut run), policy);
                run_bytes = 0;
            }
            if is_candidate {
                run_bytes += one.live_bytes;
                run.push(one);
            } else if is_hollowed {
                plan.push(one);
            }
        }
        add_run(&mut plan, run, policy);
        plan.sort_by_key(|group| {
            (
                group.live_bytes > 0,
                (group.live_bytes << 16) / group.footprint().max(1),
            )
        });
        plan
    }
}
