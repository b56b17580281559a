//! Chooses the segments that are worth rewriting. `df` offers only the waste that the same rule would collect.
//! A plan is only advice, made without `maintenance`: `compact` checks the table and the counts again.

use std::collections::BTreeMap;
use std::mem;
use std::ops::Range;
use std::sync::Arc;

use crate::block::Blocks;
use crate::block::address::Addr;
use crate::block::table::{Entry, MapPlace};
use crate::coding::layout::Segment;
use crate::guard::unlock;
use crate::ids::Slot;
use crate::shards::room::column_for;

/// What a rewrite must win on each shard, since its commit takes room too.
const LEAST_GAIN_BYTES: u64 = 8 << 10;
/// By how much the waste in the open segment must outweigh the rest for that alone to end it.
const SEALING_EXCESS_BYTES: u64 = 2 << 20;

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
    pub(super) redundancy: Redundancy,
}

/// What compacting for users' data would win on each shard, when that was last worked out.
#[derive(Default)]
pub(in crate::block) struct Collectable {
    as_of: Option<AsOf>,
    bytes: BTreeMap<Slot, u64>,
}

/// The state of the pool for which a `Collectable` holds.
#[derive(Clone, Copy, PartialEq, Eq)]
struct AsOf {
    table_revision: u64,
    /// The dead bytes, in coarse steps.
    dead_steps: u64,
}

/// The waste in the open segment.
struct OpenWaste {
    segment: Arc<Segment>,
    /// In each of its files.
    waste_bytes: u64,
    file_bytes: u64,
}

/// Makes a plan out of segments that it is shown in the order of their addresses.
struct Planner {
    policy: Policy,
    /// The most live bytes that neighbours are merged into.
    target_bytes: u64,
    plan: Vec<Group>,
    /// Neighbours that may yet become one group.
    run: Vec<Group>,
    run_bytes: u64,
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
    pub(super) fn of_dead(entry: Arc<Entry>) -> Self {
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

    /// What each of its files would lose if users' data needed the room.
    pub fn collectable_bytes(&self) -> u64 {
        if self.live_bytes == 0 || Policy::FOR_DATA.wants_group(self) {
            self.waste_bytes
        } else {
            0
        }
    }

    fn file_bytes(&self) -> u64 {
        self.entries.iter().map(|entry| entry.file_len).sum()
    }

    /// The addresses from its first segment to its last.
    pub(super) fn range(&self) -> Range<Addr> {
        let start = self.entries.iter().map(|entry| entry.start).min().unwrap_or_default();
        start..self.entries.iter().map(|entry| entry.end).max().unwrap_or_default()
    }
}

impl Planner {
    fn new(policy: Policy, target_bytes: u64) -> Self {
        Self {
            policy,
            target_bytes,
            plan: Vec::new(),
            run: Vec::new(),
            run_bytes: 0,
        }
    }

    /// Adds a segment with nothing alive. It ends no run: it comes first in the plan, and so is gone before
    /// a group that spans its addresses is rewritten.
    fn add_dead(&mut self, one: Group) {
        self.plan.push(one);
    }

    /// Adds a segment that is to be rewritten by itself, whatever that wins.
    fn add_alone(&mut self, one: Group) {
        self.end_run();
        self.plan.push(one);
    }

    /// Adds a segment to the run if it is wasteful or small. Any other stays as it is, and so ends the run.
    fn consider(&mut self, one: Group) {
        let is_small = one.live_bytes < self.target_bytes / 16;
        if !is_small && !self.policy.wants_group(&one) {
            self.end_run();
            return;
        }
        if self.run_bytes + one.live_bytes > self.target_bytes {
            self.end_run();
        }
        self.run_bytes += one.live_bytes;
        self.run.push(one);
    }

    /// Adds the run to the plan as one group, or else those of its segments that are worth it alone.
    fn end_run(&mut self) {
        let policy = self.policy;
        let run = mem::take(&mut self.run);
        self.run_bytes = 0;
        let merged = Group {
            entries: run.iter().flat_map(|one| one.entries.iter().cloned()).collect(),
            live_bytes: run.iter().map(|one| one.live_bytes).sum(),
            waste_bytes: run.iter().map(|one| one.waste_bytes).sum(),
            redundancy: policy.redundancy,
        };
        if run.len() >= policy.small_run || policy.wants_group(&merged) {
            self.plan.push(merged);
        } else {
            self.plan.extend(run.into_iter().filter(|one| policy.wants_group(one)));
        }
    }

    /// The plan: first what needs no copy, and then by the share that must be copied.
    fn finish(mut self) -> Vec<Group> {
        self.end_run();
        self.plan.sort_by_key(|group| {
            let needs_a_copy = group.live_bytes > 0;
            let live_share = (group.live_bytes << 16) / group.footprint().max(1);
            (needs_a_copy, live_share)
        });
        self.plan
    }
}

fn credit(bytes: &mut BTreeMap<Slot, u64>, segment: &Segment, waste_bytes: u64) {
    for slot in &segment.shards {
        *bytes.entry(*slot).or_default() += waste_bytes;
    }
}

impl Blocks {
    /// What `policy` would rewrite, with the least copying per byte won first.
    pub fn plan(&self, policy: Policy) -> Vec<Group> {
        let mut entries = self.deletable(self.closed_segments());
        entries.sort_by_key(|entry| (entry.start, entry.end));
        let mut planner = Planner::new(policy, self.merge_target_bytes());
        let hollowed = self.set.head(|head| head.annex.hollowed.clone());
        for entry in entries {
            let is_hollowed = hollowed.contains(&entry.segment.number);
            let one = Group {
                redundancy: policy.redundancy,
                ..self.group_of(entry)
            };
            if one.live_bytes == 0 {
                planner.add_dead(one);
            } else if is_hollowed {
                // A scrub would take its holes for damage.
                planner.add_alone(one);
            } else {
                planner.consider(one);
            }
        }
        planner.finish()
    }

    /// What must be rewritten, the most wasteful first, for no more than `per_mille` of the pool to be waste.
    pub fn plan_down_to(&self, per_mille: u64) -> Vec<Group> {
        let waste_in = |group: &Group| group.waste_bytes * group.entries[0].segment.geometry.k() as u64;
        let mut plan = self.plan(Policy::FOR_DATA);
        let mut left_bytes = 0;
        let tolerated_bytes = self.totals().live_bytes / 1000 * per_mille;
        while let Some(thinnest) = plan.last()
            && left_bytes + waste_in(thinnest) <= tolerated_bytes
        {
            left_bytes += waste_in(thinnest);
            plan.pop();
        }
        plan
    }

    /// The segments whose files a rewrite would delete: none while the counts are in doubt, and none that is kept.
    fn deletable(&self, entries: Vec<Arc<Entry>>) -> Vec<Arc<Entry>> {
        if self.counts.lock().is_doubtful() {
            return Vec::new();
        }
        self.set.head(|head| {
            let is_kept = |entry: &Entry| head.annex.keeps_for_a_commit(entry.segment.number);
            entries.into_iter().filter(|entry| !is_kept(entry)).collect()
        })
    }

    /// The most live bytes to merge into one segment: as much as the log puts in one, or less if that would not fit.
    fn merge_target_bytes(&self) -> u64 {
        let room = self.set.room();
        let usual_len = self.set.segment_file_len(self.totals().live_bytes);
        usual_len.min(room.left_for_new() / 2) * room.geometry.k() as u64
    }

    /// One segment as a group, with what is alive in it now.
    pub fn group_of(&self, entry: Arc<Entry>) -> Group {
        let dead_bytes = self.counts.lock().dead_in(entry.start..entry.end);
        let live_bytes = entry.data_len.saturating_sub(dead_bytes);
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

    /// The waste in the open segment, if there is one and it could be compacted.
    fn open_waste(&self) -> Option<OpenWaste> {
        let log = self.log.lock();
        let open = log.open.as_ref()?;
        let counts = self.counts.lock();
        if counts.is_doubtful() {
            return None;
        }
        let dead_bytes = counts.dead_in(open.start..log.next_addr);
        let live_bytes = open.writer.data_len().saturating_sub(dead_bytes);
        let segment = open.writer.segment.clone();
        let file_bytes = open.writer.file_len();
        let waste_bytes = file_bytes.saturating_sub(column_for(segment.geometry, live_bytes));
        Some(OpenWaste {
            segment,
            waste_bytes,
            file_bytes,
        })
    }

    /// Seals the open segment if most of it is waste, so that it can be compacted.
    pub fn seal_if_wasteful(&self) {
        let Some(open) = self.open_waste() else { return };
        let excess_per_file = (2 * open.waste_bytes).saturating_sub(open.file_bytes);
        if excess_per_file * open.segment.geometry.k() as u64 > SEALING_EXCESS_BYTES {
            self.seal();
        }
    }

    /// The open segment's waste, less what the checkpoint in the next one costs, if `policy` would collect that.
    fn collectable_in_the_log(&self, policy: Policy) -> Option<OpenWaste> {
        let mut open = self.open_waste()?;
        open.waste_bytes = open.waste_bytes.saturating_sub(self.set.room().floors.commit);
        policy.wants(open.waste_bytes, open.file_bytes).then_some(open)
    }

    /// Seals the open segment if `policy` would then rewrite it.
    pub fn seal_for(&self, policy: Policy) {
        if self.collectable_in_the_log(policy).is_some() {
            self.seal();
        }
    }

    /// What each shard would get back if users' data needed the room.
    pub(in crate::block) fn collectable_bytes(&self) -> BTreeMap<Slot, u64> {
        let dead_bytes = self.dead_bytes();
        let mut known = self.collectable.lock();
        self.refresh_collectable(&mut known, dead_bytes);
        let mut bytes = known.bytes.clone();
        if let Some(open) = self.collectable_in_the_log(Policy::FOR_DATA) {
            credit(&mut bytes, &open.segment, open.waste_bytes);
        }
        bytes
    }

    /// Goes through the table again, if it has changed or enough has died.
    fn refresh_collectable(&self, known: &mut Collectable, dead_bytes: u64) {
        let log = self.log.lock();
        let as_of = Some(AsOf {
            table_revision: log.table.revision,
            // The larger the table, the more must have died before it is gone through again.
            dead_steps: dead_bytes / (1 + 64 * log.table.count() as u64),
        });
        if known.as_of == as_of {
            return;
        }
        let entries = log.table.entries().cloned().collect();
        unlock(log);
        known.as_of = as_of;
        known.bytes.clear();
        for entry in self.deletable(entries) {
            credit(
                &mut known.bytes,
                &entry.segment,
                self.group_of(entry.clone()).collectable_bytes(),
            );
        }
    }
}
