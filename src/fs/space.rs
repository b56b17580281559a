//! Says where the space went. The figures are worked out on request, from the refcounts and from the nodes in which the
//! volumes differ, so writing pays nothing for them. They are stored bytes before parity, tree nodes included.

use std::collections::HashSet;

use super::Fs;
use super::records::{Family, VolumeId, VolumeRecord};
use crate::backend::Claim;
use crate::block::address::BlockRef;
use crate::error::{Dismiss, Error, Result};
use crate::guard::unlock;
use crate::tree::scales::{Check, Scales};

/// What a snapshot holds, or a clone with its snapshots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holding {
    pub total_bytes: u64,
    /// What deleting it would free.
    pub unique_bytes: u64,
}

fn roots_of<'a>(records: impl IntoIterator<Item = &'a VolumeRecord>) -> Vec<BlockRef> {
    records.into_iter().map(|record| record.root).collect()
}

impl Fs {
    /// Has a pool that is open to read use the stored refcounts for its figures. The caller has the pool directory's lock.
    pub fn consult_index(&self) {
        self.blocks
            .load_index()
            .ignore_because("the figures then come from reading every tree");
    }

    /// Scales with just the volumes on them, and those volumes, as they are at this moment.
    pub(super) fn scales<'a>(&'a self, check: Check<'a>) -> Result<(Scales<'a>, Vec<VolumeRecord>)> {
        self.complete_catalog()?;
        // A file that has been deleted shares its blocks until it is gone.
        self.reap_while(|| !self.state.lock().reapable.is_empty() && check().is_ok())?;
        let mut state = self.state.lock();
        let as_now = if self.set.claim() != Claim::Write {
            self.blocks.suppose_as_now()
        } else if self.set.check_writable().is_ok() {
            self.flush_trees(&mut state)?;
            self.blocks.suppose_as_now()
        } else {
            // The counts take in changes that will never be stored.
            None
        };
        let records: Vec<VolumeRecord> = state.catalog.records().cloned().collect();
        let (supposed, gone, come) = match as_now {
            Some(supposed) => (supposed, state.catalog.other_roots().collect(), Vec::new()),
            // With no counts to start from, every tree is read.
            None => (self.blocks.suppose_nothing(), Vec::new(), roots_of(&records)),
        };
        let gap = state.catalog.gap.clone();
        unlock(state);
        let mut scales = Scales::new(&self.nodes, supposed, check);
        scales.loss = gap;
        scales.exchange(&gone, &come)?;
        if let Some(cause) = scales.loss.as_ref().filter(|_| !come.is_empty()) {
            log::warn!("part of a tree cannot be read, so less may be freed than is said: {cause}");
        }
        Ok((scales, records))
    }

    /// How many bytes deleting these snapshots together would free. What is below a lost node is not among them.
    pub fn freed_by(&self, snapshots: &[VolumeId], check: Check) -> Result<u64> {
        let (mut scales, mut records) = self.scales(check)?;
        records.retain(|record| snapshots.contains(&record.id));
        scales.take_off(&roots_of(&records))
    }

    /// What each group of roots holds in all: what would be alive with it alone. The scales end with one group on them.
    fn totals(&self, scales: &mut Scales, all: &[BlockRef], groups: &[Vec<BlockRef>]) -> Result<Vec<u64>> {
        let mut totals = self.known_totals.lock().clone();
        let unknown: Vec<&Vec<BlockRef>> = groups.iter().filter(|group| !totals.contains_key(*group)).collect();
        let mut present = all;
        // Each takes the place of its neighbour. The first two steps read most of what the rest need, in one sweep each.
        for group in unknown.first().into_iter().chain(unknown.iter().rev()) {
            scales.exchange(present, group)?;
            totals.insert(group.to_vec(), scales.live_bytes());
            present = group;
        }
        let wanted = groups.iter().map(|group| totals[group]).collect();
        if scales.loss.is_none() {
            let roots: HashSet<_> = all.iter().collect();
            totals.retain(|group, _| group.iter().all(|root| roots.contains(root)));
            *self.known_totals.lock() = totals;
        }
        Ok(wanted)
    }

    /// What each of a family's snapshots holds, or with no family each clone.
    pub fn weigh(&self, family: Option<Family>, check: Check) -> Result<Vec<(VolumeRecord, Holding)>> {
        let (mut scales, records) = self.scales(check)?;
        let listed: Vec<&VolumeRecord> = records.iter().filter(|record| record.is_listed_in(family)).collect();
        let group_of = |listed: &&VolumeRecord| match family {
            Some(_) => vec![listed.root],
            None => roots_of(records.iter().filter(|record| record.family == listed.family)),
        };
        let groups: Vec<Vec<BlockRef>> = listed.iter().map(group_of).collect();
        let uniques = groups
            .iter()
            .map(|group| scales.freed_by(group))
            .collect::<Result<Vec<_>>>()?;
        let totals = self.totals(&mut scales, &roots_of(&records), &groups)?;
        let holdings = totals
            .into_iter()
            .zip(uniques)
            .map(|(total_bytes, unique_bytes)| Holding {
                total_bytes,
                unique_bytes,
            });
        match scales.loss {
            Some(cause) => Err(Error::Lost(format!(
                "part of a tree cannot be read, so the space cannot be told; `shardfs scrub` names the files: {cause}"
            ))),
            None => Ok(listed.into_iter().cloned().zip(holdings).collect()),
        }
    }
}
