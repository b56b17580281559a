//! Brings back a pool whose disks are too full to take a head. Before anything is written, a census of the
//! trees proves what is waste, and that is punched out of the segment files. Those segments are compacted next.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::pool::{OpenOptions, Pool};
use crate::backend::Claim;
use crate::block::hollow::Waste;
use crate::error::{Error, Result};
use crate::stripe::assemble::{NoHead, Survey};
use crate::stripe::head::Role;
use crate::stripe::ids::{SegmentNo, Slot};
use crate::stripe::set::ShardSet;
use crate::text;

/// With less room than this, opening and the first commit might not fit.
const JAMMED_BYTES: u64 = 192 << 10;

/// The shards with next to no room, if they are too many to go on without.
pub(super) fn jammed_shards(set: &ShardSet) -> Vec<Slot> {
    let mut members = set.members();
    members.retain(|(member, seat)| member.role != Role::Spare && seat.readable().is_some());
    let (jammed, roomy): (Vec<_>, Vec<_>) =
        members.iter().partition(|(_, seat)| seat.space.is_some_and(|space| space.room_bytes() < JAMMED_BYTES));
    if roomy.len() >= set.head(|head| head.quorum()) {
        return Vec::new();
    }
    jammed.iter().map(|(member, _)| member.slot).collect()
}

/// Says what to do about a failure to open that full disks explain.
pub(super) fn explain(set: &ShardSet, error: Error) -> Error {
    let names: Vec<String> = jammed_shards(set).into_iter().map(|slot| set.name_of(slot)).collect();
    match error {
        Error::NoQuorum(why) | Error::Unanswered(why) if !names.is_empty() => Error::NoQuorum(format!(
            "{why}\nThe disks of {} are full, and the pool has no waste there that it can prove. Free {} on each; \
             \"A pool with no free byte\" in recovery.md has ways. It can be mounted with --read-only meanwhile",
            names.join(", "),
            text::size(1 << 20)
        )),
        other => other,
    }
}

/// Looks at the pool without a write, which is safe while this process holds the shards.
fn find_waste(set: &ShardSet, anchored: Option<Vec<u8>>, options: &OpenOptions) -> Result<Vec<Waste>> {
    let locations: Vec<_> = set.places().iter().map(|place| place.disk.location.clone()).collect();
    let survey = Survey::new(&locations, set.transport.clone())?;
    let seen = survey.assemble(set.keys.clone(), Some(set.label.pool), Claim::Peek, NoHead::Refuse)?;
    if seen.heads_found() != set.heads_found() {
        return Err(Error::Unanswered("the shards did not show the same heads twice".into()));
    }
    let options = OpenOptions { cache_bytes: options.cache_bytes, ..OpenOptions::new(Claim::Peek) };
    let view = Pool::open(Arc::new(seen), None, anchored, &options)?;
    let waste = view.fs.prove_dead().map(|dead| dead.map_or(Vec::new(), |dead| view.blocks().find_waste(&dead)));
    view.set().release();
    waste
}

/// Punches waste out of a jammed pool until its shards have room to compact. Returns the segments touched.
pub(super) fn relieve(set: &ShardSet, anchored: Option<Vec<u8>>, options: &OpenOptions) -> Vec<SegmentNo> {
    set.refresh_space();
    let wanted_bytes = JAMMED_BYTES + set.room().floors.compaction;
    let mut lacking: BTreeMap<Slot, u64> = jammed_shards(set).into_iter().map(|slot| (slot, wanted_bytes)).collect();
    // A person who lets the pool go back may want what the newest commit has no use for.
    let may_go_back = options.accept_rollback || options.giving_up.is_some() || options.discarding.is_some();
    if lacking.is_empty() || may_go_back || set.head(|head| head.tip.is_none()) {
        return Vec::new();
    }
    log::warn!("the disks are too full to open the pool: looking for waste to give back");
    let found = find_waste(set, anchored, options).unwrap_or_else(|error| {
        log::warn!("cannot look for waste: {error}");
        Vec::new()
    });
    let mut touched = Vec::new();
    for waste in found {
        let segment = &waste.entry().segment;
        if !segment.shards.iter().any(|slot| lacking.get(slot).is_some_and(|bytes| *bytes > 0)) {
            continue;
        }
        touched.push(segment.number);
        for slot in &segment.shards {
            let Some(disk) = set.writable(*slot) else { continue };
            let (name, ranges) = (segment.file_name(), waste.ranges().to_vec());
            match disk
                .change(move |backend| ranges.into_iter().try_for_each(|range| backend.hollow(&name, range)))
                .wait()
            {
                Ok(()) => _ = lacking.entry(*slot).and_modify(|bytes| *bytes = bytes.saturating_sub(waste.bytes())),
                Err(error) => log::debug!("shard {} gives no room back: {error}", disk.location),
            }
        }
    }
    touched
}

impl Pool {
    /// Rewrites the segments that have had waste punched out, which a scrub would take for damage.
    pub(super) fn compact_hollowed(&self, numbers: &[SegmentNo]) -> Result<()> {
        let blocks = self.blocks();
        let entries = blocks.closed_segments().into_iter().filter(|entry| numbers.contains(&entry.segment.number));
        let mut plan: Vec<_> = entries.map(|entry| blocks.group_of(entry)).collect();
        plan.sort_by_key(|group| group.live_bytes);
        self.fs.compact(&plan, &|_| Ok(()))?;
        self.fs.keep_room()
    }
}
