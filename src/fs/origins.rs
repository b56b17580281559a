//! Finds where the receiver of a snapshot has some bytes already: earlier in that snapshot, or in one that both pools
//! have. No block knows who refers to it, so this keeps a table from addresses to files. An entry is only a hint: bytes
//! count as shared only if the trees show both files to refer to them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::Fs;
use super::differences::ChangedFile;
use super::extent::Extent;
use super::items::{FILE_SIZE_LIMIT, InodeNo};
use super::records::{VolumeId, VolumeRecord};
use super::view::View;
use crate::error::{Dismiss, Result};
use crate::flow::Flow;
use crate::tree::node::Key;

/// The most entries in the table, at about 60 bytes each, and the most ranges that are searched for.
const RUN_LIMIT: usize = 1 << 20;
const WANTED_LIMIT: usize = 1 << 19;
/// The most extents that one entry stands for.
const RUN_EXTENTS: usize = 32;
/// The most files that are looked in before whole snapshots are.
const LEAD_LIMIT: usize = 4096;
const UNSHARED: &str = "the bytes are sent again instead of shared";

/// A place in a file of a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin {
    pub volume: VolumeId,
    pub inode: InodeNo,
    pub offset: u64,
}

/// Consecutive addresses, which the first few extents of a file from `offset` on refer to.
#[derive(Clone, Copy)]
struct Run {
    len: u32,
    volume: VolumeId,
    inode: InodeNo,
    offset: u64,
}

/// The run that was added last, which the next extent may continue.
#[derive(Clone, Copy)]
struct Latest {
    first_addr: u64,
    extents: usize,
    end: Origin,
}

/// The snapshots that the receiver has, the likeliest to share blocks first.
#[derive(Clone, Copy)]
pub struct Known<'a> {
    /// These are searched through if need be.
    pub near: &'a [VolumeRecord],
    /// These only in the files that `cp` has noted.
    pub far: &'a [VolumeRecord],
}

impl Known<'_> {
    pub fn all(&self) -> impl Iterator<Item = &VolumeRecord> {
        self.near.iter().chain(self.far)
    }
}

/// Snapshots to look in.
#[derive(Clone)]
struct Haystack {
    volumes: Vec<VolumeId>,
    /// A tree's root is stored after all that it refers to, so none of them has an address from here on.
    horizon: u64,
    /// The files in them that are likely to have what is wanted.
    leads: BTreeSet<InodeNo>,
}

impl Haystack {
    fn new(fs: &Fs, snapshots: &[VolumeRecord]) -> Self {
        // A defragmentation may have given them other roots since they were listed.
        let now = |record: &VolumeRecord| fs.volume(record.id).ok_because("a snapshot that has gone is no origin");
        let snapshots: Vec<VolumeRecord> = snapshots.iter().filter_map(now).collect();
        Self {
            volumes: snapshots.iter().map(|record| record.id).collect(),
            horizon: snapshots.iter().map(|record| record.root.addr.0).max().unwrap_or(0),
            leads: BTreeSet::new(),
        }
    }

    fn add_lead(&mut self, inode: InodeNo) {
        if self.leads.len() < LEAD_LIMIT {
            self.leads.insert(inode);
        }
    }
}

pub struct Origins<'a> {
    fs: &'a Fs,
    sent: VolumeId,
    near: Haystack,
    far: Haystack,
    /// By first address. They do not overlap.
    runs: BTreeMap<u64, Run>,
    latest: Option<Latest>,
    /// The ends of the ranges of addresses that a common snapshot may have, by their starts. They do not overlap.
    wanted: BTreeMap<u64, u64>,
}

impl Fs {
    pub fn origins(&self, sent: VolumeId, known: Known) -> Origins<'_> {
        Origins {
            fs: self,
            sent,
            near: Haystack::new(self, known.near),
            far: Haystack::new(self, known.far),
            runs: BTreeMap::new(),
            latest: None,
            wanted: BTreeMap::new(),
        }
    }
}

impl Origins<'_> {
    /// The runs that overlap some addresses, with their own.
    fn runs_in(&self, addresses: &Range<u64>) -> Vec<(Range<u64>, Run)> {
        let from_the_end = self.runs.range(..addresses.end).rev();
        let mut runs: Vec<_> = from_the_end
            .map(|(first, run)| (*first..first + u64::from(run.len), *run))
            .take_while(|(own, _)| own.end > addresses.start)
            .collect();
        runs.reverse();
        runs
    }

    /// Notes the addresses of an extent that the table does not have yet.
    fn note(&mut self, volume: VolumeId, inode: InodeNo, extent: &Extent) {
        let Some(block) = extent.block() else { return };
        let start = Origin {
            volume,
            inode,
            offset: extent.start,
        };
        let mut from = block.addr.0;
        for (known, _) in self.runs_in(&block.range()) {
            self.add(from..known.start, start, extent.end());
            from = known.end;
        }
        self.add(from..block.end().0, start, extent.end());
    }

    fn add(&mut self, addresses: Range<u64>, start: Origin, end: u64) {
        if addresses.is_empty() {
            return;
        }
        let len = (addresses.end - addresses.start) as u32;
        let end = Origin { offset: end, ..start };
        if let Some(latest) = &mut self.latest
            && latest.end == start
            && latest.extents < RUN_EXTENTS
            && let Some(run) = self.runs.get_mut(&latest.first_addr)
            && latest.first_addr + u64::from(run.len) == addresses.start
        {
            run.len += len;
            latest.extents += 1;
            latest.end = end;
        } else if self.runs.len() < RUN_LIMIT {
            let Origin { volume, inode, offset } = start;
            self.runs.insert(
                addresses.start,
                Run {
                    len,
                    volume,
                    inode,
                    offset,
                },
            );
            self.latest = Some(Latest {
                first_addr: addresses.start,
                extents: 1,
                end,
            });
            if self.runs.len() == RUN_LIMIT {
                log::warn!(
                    "the snapshot has too many shared ranges to remember; the rest may arrive as separate copies"
                );
            }
        }
    }

    /// Notes that the receiver has an extent of the snapshot, or will have before any later one.
    pub fn note_sent(&mut self, inode: InodeNo, extent: &Extent) {
        if extent.block().is_some_and(|block| self.fs.blocks.may_be_shared(block)) {
            self.note(self.sent, inode, extent);
        }
    }

    /// Notes an extent that is yet to be sent, so that `search` looks for it if it is old enough.
    pub fn want(&mut self, file: &ChangedFile, extent: &Extent) {
        let Some(block) = extent.block() else { return };
        let copied_from = file.new.and_then(|inode| inode.copied_from);
        let horizon = self.near.horizon.max(copied_from.map_or(0, |_| self.far.horizon));
        let mut addresses = block.addr.0..block.end().0.min(horizon);
        if addresses.is_empty() || self.wanted.len() >= WANTED_LIMIT {
            return;
        }
        self.unwant(&addresses);
        if let Some((start, end)) = self.wanted.range(..addresses.start).next_back()
            && *end == addresses.start
        {
            addresses.start = *start;
        }
        self.wanted.insert(addresses.start, addresses.end);
        self.near.add_lead(file.number);
        if let Some(origin) = copied_from {
            self.near.add_lead(origin);
            self.far.add_lead(origin);
        }
    }

    /// Takes addresses out of those that are wanted. Returns whether any was.
    fn unwant(&mut self, addresses: &Range<u64>) -> bool {
        let mut was_wanted = false;
        while let Some((&start, &end)) = self.wanted.range(..addresses.end).next_back()
            && end > addresses.start
        {
            was_wanted = true;
            self.wanted.remove(&start);
            if start < addresses.start {
                self.wanted.insert(start, addresses.start);
            }
            if end > addresses.end {
                self.wanted.insert(addresses.end, end);
            }
        }
        was_wanted
    }

    fn consider(&mut self, volume: VolumeId, inode: InodeNo, extent: &Extent) {
        if let Some(block) = extent.block()
            && self.unwant(&block.range())
        {
            self.note(volume, inode, extent);
        }
    }

    fn follow_leads(&mut self, volume: VolumeId, leads: &BTreeSet<InodeNo>) -> Result<()> {
        let view = self.fs.view(volume)?;
        for inode in leads {
            if view.find_inode(*inode)?.is_some_and(|found| found.links > 0) {
                view.extents(*inode, 0..FILE_SIZE_LIMIT, |extent| {
                    self.consider(volume, *inode, &extent);
                    Ok(Flow::go_on_if(!self.wanted.is_empty()))
                })?;
            }
        }
        Ok(())
    }

    fn consider_files(&mut self, volume: VolumeId, files: Vec<ChangedFile>) {
        for file in files {
            for extent in file.new_extents() {
                self.consider(volume, file.number, extent);
            }
        }
    }

    /// Looks for what is wanted in the common snapshots: in the likely files first, and only then in all the others.
    /// Only an error from `pause` ends it early.
    pub fn search(&mut self, pause: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        for Haystack { volumes, leads, .. } in [self.near.clone(), self.far.clone()] {
            for volume in volumes {
                if !self.wanted.is_empty() {
                    self.follow_leads(volume, &leads).ignore_because(UNSHARED);
                    pause()?;
                }
            }
        }
        self.unwant(&(self.near.horizon..u64::MAX));
        let mut searched = None;
        for volume in self.near.volumes.clone() {
            let mut differences = self.fs.differences(searched, volume, Key::MIN);
            while !self.wanted.is_empty()
                && let Some(files) = differences.next_files().ok_because(UNSHARED).flatten()
            {
                self.consider_files(volume, files);
                pause()?;
            }
            searched = Some(volume);
        }
        self.wanted.clear();
        Ok(())
    }

    /// The parts of an extent that a run's file has too, where the receiver has them before it gets this extent.
    fn shared_with(&self, run: Run, view: &View, inode: InodeNo, extent: &Extent) -> Result<Vec<(Range<u64>, Origin)>> {
        let is_whole_there = [&self.near, &self.far]
            .iter()
            .any(|known| known.volumes.contains(&run.volume));
        let mut parts = Vec::new();
        let mut count = 0;
        view.extents(run.inode, run.offset..FILE_SIZE_LIMIT, |other| {
            if let Some((range, offset)) = extent.common_with(&other)
                && (is_whole_there || (run.inode, offset + (range.end - range.start)) <= (inode, extent.start))
            {
                parts.push((
                    range,
                    Origin {
                        volume: run.volume,
                        inode: run.inode,
                        offset,
                    },
                ));
            }
            count += 1;
            Ok(Flow::go_on_if(count < RUN_EXTENTS))
        })?;
        Ok(parts)
    }

    /// The ranges of an extent that need not be sent, in order and apart, and where the receiver has each.
    pub fn find(&self, inode: InodeNo, extent: &Extent) -> Vec<(Range<u64>, Origin)> {
        let Some(block) = extent.block() else { return Vec::new() };
        let mut found = Vec::new();
        for (_, run) in self.runs_in(&block.range()) {
            let shared = self
                .fs
                .view(run.volume)
                .and_then(|view| self.shared_with(run, &view, inode, extent));
            found.extend(shared.ok_because(UNSHARED).unwrap_or_default());
        }
        found.sort_by_key(|(range, _)| range.start);
        let mut parts = Vec::new();
        let mut done = extent.start;
        for (range, origin) in found {
            let start = range.start.max(done);
            if start < range.end {
                let offset = origin.offset + (start - range.start);
                parts.push((start..range.end, Origin { offset, ..origin }));
                done = range.end;
            }
        }
        parts
    }
}
