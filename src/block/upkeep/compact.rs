//! Gives space back: copies the live bytes of neighbouring segments into one.
//! The copy is durable before it takes their place in the table, and starts only if it and its commit fit.

use std::ops::Range;
use std::sync::Arc;

use super::plan::Group;
use super::{Commits, Maintenance, Pace};
use crate::block::Blocks;
use crate::block::index::census::Unreferenced;
use crate::block::table::Entry;
use crate::error::{Error, Result};

/// What came of a group in a plan.
#[derive(PartialEq, Eq)]
enum Rewrite {
    Done,
    /// The table has changed under the plan, and nothing was done.
    Outdated,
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
    /// Carries out a plan, and returns the bytes won. A group that cannot be read or does not fit is left as it is.
    pub fn compact(&self, plan: &[Group], pace: Pace, commits: &dyn Commits) -> Result<u64> {
        let mut won_bytes = 0;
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
        deleted?;
        match failure {
            Some(error) => Err(error),
            None => Ok(won_bytes),
        }
    }

    /// The first half of a rewrite, as a crash would leave it.
    #[cfg(test)]
    pub fn rewrite_without_commit(&self, group: &Group) -> Result<bool> {
        Ok(self.replace_by_copy(&self.maintenance.lock(), group, &|_| Ok(()))? == Rewrite::Done)
    }

    /// Copies what is alive in the group to a new segment, and swaps that into the table. The old files stay.
    fn replace_by_copy(&self, _: &Maintenance, group: &Group, pace: Pace) -> Result<Rewrite> {
        self.set.check_writable()?;
        let range = group.range();
        let overlaps =
            |entry: &&Arc<Entry>| entry.start < range.end && range.start < entry.end && entry.start < entry.end;
        let log = self.log.lock();
        let current = group
            .entries
            .iter()
            .all(|entry| log.table.get(entry.segment.number) == Some(entry));
        if !current
            || (group.entries.len() > 1
                && log
                    .table
                    .from(Default::default())
                    .filter(overlaps)
                    .any(|entry| !group.entries.contains(entry)))
        {
            return Ok(Rewrite::Outdated);
        }
        drop(log);
        let dead = self.counts.lock().dead_ranges(range.clone())?;
        let held: u64 = group.entries.iter().map(|entry| entry.data_len).sum();
        let mut live = Vec::new();
        if held > dead.iter().map(|part| part.end - part.start).sum() {
            let maps = group
                .entries
                .iter()
                .map(|entry| self.map(entry))
                .collect::<Result<Vec<_>>>()?;
            live = subtract(maps.iter().flat_map(|map| map.runs()), &dead);
        }
        let added = if live.is_empty() {
            None
        } else {
            Some(self.copy(&live, range.clone(), group, pace)?)
        };
        self.swap(group, &dead, added)?;
        Ok(Rewrite::Done)
    }

    /// Drops a segment whose map cannot be read, and to which nothing refers, and deletes its files.
    pub fn abandon(&self, proof: Unreferenced, commits: &dyn Commits) -> Result<()> {
        let maintenance = self.maintenance.lock();
        let group = Group::of_dead(proof.into_entry());
        self.swap(&group, &[], None)?;
        self.commit_and_delete(&maintenance, &group.entries, commits)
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
}
