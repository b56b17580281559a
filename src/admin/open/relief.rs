//! Brings back a pool whose disks are too full to take a head. Before anything is written, the leftovers of a
//! crash are deleted, and what a census proves to be waste is punched out. Those segments are compacted next.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::options::OpenOptions;
use crate::admin::pool::{Pool, locations_of};
use crate::backend::Claim;
use crate::backend::disk::Disk;
use crate::block::upkeep::plan::Policy;
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::shards::assemble::Survey;
use crate::shards::head::Role;
use crate::shards::identify::NoHead;
use crate::shards::set::ShardSet;
use crate::text;

/// With less room than this, opening and the first commit might not fit.
const JAMMED_BYTES: u64 = 192 << 10;

/// The shards with next to no room, if they are too many to go on without.
fn jammed_shards(set: &ShardSet) -> Vec<Slot> {
    let mut members = set.members();
    members.retain(|(member, health)| member.role != Role::Spare && health.readable().is_some());
    let (jammed, roomy): (Vec<_>, Vec<_>) = members
        .iter()
        .partition(|(_, health)| health.space.is_some_and(|space| space.utmost_bytes() < JAMMED_BYTES));
    if roomy.len() >= set.head(|head| head.quorum()) {
        return Vec::new();
    }
    jammed.iter().map(|(member, _)| member.slot).collect()
}

/// Says what to do about a failure to open that full disks explain.
pub(in crate::admin) fn explain(set: &ShardSet, error: Error) -> Error {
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

/// Opens the pool to look at it, which is safe while this process holds the shards.
fn view_of(set: &ShardSet, anchored: Option<Vec<u8>>, options: &OpenOptions) -> Result<Pool> {
    let survey = Survey::new(&locations_of(set), set.transport().clone())?;
    let seen = survey.assemble(set.keys().clone(), Some(set.pool_id()), Claim::Peek, NoHead::Refuse)?;
    if seen.heads_found() != set.heads_found() {
        return Err(Error::Unanswered("the shards did not show the same heads twice".into()));
    }
    let options = OpenOptions {
        cache_bytes: options.cache_bytes,
        ..OpenOptions::new(Claim::Peek)
    };
    Pool::open(Arc::new(seen), None, anchored, &options)
}

/// The way to a shard, unless its own head is so old that it leads to other files than ours does.
fn current_disk(set: &ShardSet, slot: Slot) -> Option<Arc<Disk>> {
    let (_, health) = set.members().into_iter().find(|(member, _)| member.slot == slot)?;
    if health.was_stale || !health.damage.is_empty() {
        return None;
    }
    health.writable().cloned()
}

/// Punches waste out until the jammed shards have room to compact.
fn punch_waste(set: &ShardSet, view: &Pool) -> Result<()> {
    set.hasten_freeing();
    set.refresh_space();
    let wanted_bytes = JAMMED_BYTES + set.room().floors.compaction;
    let mut lacking: BTreeMap<Slot, u64> = jammed_shards(set)
        .into_iter()
        .map(|slot| (slot, wanted_bytes))
        .collect();
    if lacking.is_empty() {
        return Ok(());
    }
    let dead = view
        .fs
        .prove_dead()?
        .ok_or_else(|| Error::Unanswered("not every tree can be read".into()))?;
    for waste in view.blocks.find_waste(&dead) {
        let segment = &waste.entry().segment;
        let lacks_room = |slot| lacking.get(slot).is_some_and(|bytes| *bytes > 0);
        if !segment.shards.iter().any(lacks_room) {
            continue;
        }
        set.note_hollowed(segment.number);
        for slot in &segment.shards {
            let Some(disk) = current_disk(set, *slot) else { continue };
            match waste.punch_out_of(&disk) {
                Ok(()) => {
                    if let Some(bytes) = lacking.get_mut(slot) {
                        *bytes = bytes.saturating_sub(waste.bytes());
                    }
                }
                Err(error) => log::debug!("shard {} gives no room back: {error}", disk.location),
            }
        }
    }
    set.hasten_freeing();
    Ok(())
}

/// Deletes leftovers, which takes no census, and then punches waste out if that was not enough.
fn give_room_back(set: &ShardSet, jammed: &[Slot], anchored: Option<Vec<u8>>, options: &OpenOptions) -> Result<()> {
    let view = view_of(set, anchored, options)?;
    for disk in jammed.iter().filter_map(|slot| current_disk(set, *slot)) {
        if let Err(error) = view.blocks.remove_leftovers(&disk) {
            log::debug!("shard {} keeps its leftovers: {error}", disk.location);
        }
    }
    let outcome = punch_waste(set, &view);
    view.set.close();
    outcome
}

/// Makes room in a pool that is jammed.
pub(in crate::admin) fn relieve(set: &ShardSet, anchored: Option<Vec<u8>>, options: &OpenOptions) {
    set.refresh_space();
    let jammed = jammed_shards(set);
    // A person who lets the pool go back may want what the newest commit has no use for.
    let may_go_back = options.accept_rollback || options.giving_up.is_some() || options.discarding.is_some();
    if jammed.is_empty() || may_go_back || set.head(|head| head.tip.is_none()) {
        return;
    }
    log::warn!("the disks are too full to open the pool: looking for waste to give back");
    if let Err(error) = give_room_back(set, &jammed, anchored, options) {
        log::warn!("cannot look for waste: {error}");
    }
}

impl Pool {
    /// Rewrites the segments that have had waste punched out. Those that stay are left to background work.
    pub(in crate::admin) fn compact_hollowed(&self) -> Result<()> {
        let hollowed = self.set.head(|head| head.annex.hollowed.clone());
        if hollowed.is_empty() {
            return Ok(());
        }
        let mut plan = self.blocks.plan(Policy::DESPERATE);
        plan.retain(|group| group.live_bytes == 0 || hollowed.contains(&group.entries[0].segment.number));
        self.blocks.compact(&plan, &|_| Ok(()), &self.fs)?;
        self.fs.keep_room()
    }
}
