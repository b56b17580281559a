//! Gives space back: replaces neighbouring segments by one copy of their live bytes, or by nothing.
//! This is where dead blocks leave the pool. The copy is durable before the table names it, the table changes
//! only while the counts are certain, and the old files stay until that change is final.

use std::ops::Range;
use std::sync::Arc;

use super::plan::Group;
use super::{Commits, Maintenance, Pace};
use crate::block::Blocks;
use crate::block::index::census::Unreferenced;
use crate::block::index::counts::ReplacedBy;
use crate::block::ranges::{subtract, total_len};
use crate::block::table::Entry;
use crate::error::{Error, Result};

/// What came of a group in a plan.
#[derive(PartialEq, Eq)]
enum Rewrite {
    Done,
    /// The table has changed under the plan, and nothing was done.
    Outdated,
}

impl Blocks {
    /// Carries out a plan, and returns the bytes won. A group that cannot be read or does not fit is left as it is.
    pub fn compact(&self, plan: &[Group], pace: Pace, commits: &dyn Commits) -> Result<u64> {
        let mut won_bytes = 0;
        // Groups with nothing alive need no copy, so they share a commit.
        for groups in plan.chunk_by(|a, b| a.live_bytes == 0 && b.live_bytes == 0) {
            match self.rewrite(groups, pace, commits) {
                Ok(bytes) => won_bytes += bytes,
                Err(error @ (Error::Lost(_) | Error::Unanswered(_) | Error::NoSpace)) => {
                    log::debug!("a segment was not compacted: {error}");
                }
                Err(error) => return Err(error),
            }
        }
        Ok(won_bytes)
    }

    /// Rewrites groups of segments under one commit, and deletes the old files. Returns the bytes won.
    pub fn rewrite(&self, groups: &[Group], pace: Pace, commits: &dyn Commits) -> Result<u64> {
        let maintenance = self.maintenance.lock();
        let mut dropped = Vec::new();
        let mut won_bytes = 0;
        let mut failure = None;
        for group in groups {
            match self.replace_by_copy(&maintenance, group, pace) {
                Ok(Rewrite::Done) => {
                    dropped.extend(group.entries.iter().cloned());
                    won_bytes += group.footprint().saturating_sub(group.live_bytes);
                }
                Ok(Rewrite::Outdated) => {}
                // The groups before this one have left the table, so their files must go all the same.
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            }
        }
        let deleted = self.commit_and_delete(&maintenance, &dropped, commits);
        self.set.set_rewriting(None);
        // If both failed, the commit's error counts for more: it concerns the pool, and not one group.
        deleted?;
        match failure {
            Some(error) => Err(error),
            None => Ok(won_bytes),
        }
    }

    /// The first half of a rewrite, as a crash would leave it.
    #[cfg(test)]
    pub fn rewrite_without_commit(&self, group: &Group) -> Result<bool> {
        let maintenance = self.maintenance.lock();
        Ok(self.replace_by_copy(&maintenance, group, &|_| Ok(()))? == Rewrite::Done)
    }

    /// Drops a segment whose map cannot be read, and to which nothing refers, and deletes its files.
    pub fn abandon(&self, proof: Unreferenced, commits: &dyn Commits) -> Result<()> {
        let maintenance = self.maintenance.lock();
        let group = Group::of_dead(proof.into_entry());
        self.swap(&maintenance, &group, &[], None)?;
        self.commit_and_delete(&maintenance, &group.entries, commits)
    }

    /// Copies what is alive in the group to a new segment, and swaps that into the table. The old files stay.
    fn replace_by_copy(&self, maintenance: &Maintenance, group: &Group, pace: Pace) -> Result<Rewrite> {
        self.set.check_writable()?;
        if !self.is_as_planned(maintenance, group) {
            return Ok(Rewrite::Outdated);
        }
        // The plan's figures are only estimates. What is left out is decided here, by counts that are certain.
        let dead = self.counts.lock().dead_ranges(group.range())?;
        let live = self.live_ranges(maintenance, group, &dead)?;
        let mut copy = None;
        if !live.is_empty() {
            let entry = self.copy(maintenance, group, &live, pace)?;
            self.note_copy(&entry, &group.entries);
            copy = Some(entry);
        }
        if let Err(error) = self.swap(maintenance, group, &dead, copy) {
            // The copy is left to a sweep, which is now due on every shard.
            self.swept.lock().clear();
            return Err(error);
        }
        Ok(Rewrite::Done)
    }

    /// Whether the table has the group's segments unchanged, and no other between them, which a copy would overlap.
    fn is_as_planned(&self, _: &Maintenance, group: &Group) -> bool {
        let range = group.range();
        let log = self.log.lock();
        let is_unchanged = |entry: &Arc<Entry>| log.table.get(entry.segment.number) == Some(entry);
        if !group.entries.iter().all(is_unchanged) {
            return false;
        }
        let lies_between = |entry: &Arc<Entry>| {
            let overlaps = entry.has_addresses() && entry.start < range.end && range.start < entry.end;
            overlaps && !group.entries.contains(entry)
        };
        group.entries.len() <= 1 || !log.table.entries().any(lies_between)
    }

    /// The addresses that the group holds, less the dead ones. If all are dead, no map is read.
    fn live_ranges(&self, _: &Maintenance, group: &Group, dead: &[Range<u64>]) -> Result<Vec<Range<u64>>> {
        let held_bytes: u64 = group.entries.iter().map(|entry| entry.data_len).sum();
        if held_bytes <= total_len(dead) {
            return Ok(Vec::new());
        }
        let mut maps = Vec::new();
        for entry in &group.entries {
            maps.push(self.map(entry)?);
        }
        Ok(subtract(maps.iter().flat_map(|map| map.runs()), dead))
    }

    /// Takes the group out of the table, and puts its copy in. From here on the `dead` ranges cannot be read.
    fn swap(&self, _: &Maintenance, group: &Group, dead: &[Range<u64>], copy: Option<Entry>) -> Result<()> {
        // A reader may still be on its way to a block that has died since it began.
        self.wait_for_readers();
        // Both are held throughout, so that no commit records the table without the counts that go with it.
        let mut log = self.log.lock();
        let mut counts = self.counts.lock();
        // Doubt may have arisen during the copy, as it does if a dead block gains a reference. The originals
        // then stay.
        counts.require_certain()?;
        let replaced_by = match copy {
            Some(_) => ReplacedBy::Copy,
            None => ReplacedBy::Nothing,
        };
        counts.forget(dead, group.range(), replaced_by);
        log.edit(group.entries.iter().map(|entry| entry.segment.number).collect(), copy);
        Ok(())
    }
}
