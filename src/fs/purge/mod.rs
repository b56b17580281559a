//! Removes a file or a directory from all of a family's snapshots. New trees are built beside the old ones, and one
//! commit puts them all in place, so a crash leaves every snapshot as it was or every one purged.
//!
//! `survey` finds the files, `cut` says what that means for each tree, and `replace` builds the trees and swaps them in.

mod cut;
mod replace;
mod survey;

use std::mem;
use std::ops::Range;

use self::survey::Survey;
pub use self::survey::{Left, Leftovers};
use super::Fs;
use super::extent::{Extent, Savings};
use super::items::Kind;
use super::records::{Erasure, Family, VolumeRecord};
use crate::block::address::{Addr, BlockRef};
use crate::block::ranges::{merged, push_joined};
use crate::error::{Error, Result};
use crate::shards::label::Feature;
use crate::text;
use crate::tree::excise::{Excision, Workshop};
use crate::tree::node::{Item, Key, Node};
use crate::tree::scales::{Check, Scales};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PurgeMode {
    DryRun,
    Confirmed,
}

/// What a purge does, or would do.
#[derive(Default)]
pub struct Purge {
    /// Oldest first, as they were before.
    pub snapshots: Vec<VolumeRecord>,
    /// The names that go from any of them, in order and each once.
    pub paths: Vec<Vec<u8>>,
    pub freed_bytes: u64,
    /// The stored bytes of the files that stay, because something else refers to them too.
    pub shared_bytes: u64,
    pub leftovers: Leftovers,
}

/// What a rehearsal has found.
struct Effect {
    freed_bytes: u64,
    shared_bytes: u64,
    /// The lowest address of any block of the files.
    first_addr: Option<Addr>,
}

/// A workshop that stores nothing.
struct Rehearsal<'a> {
    scales: Scales<'a>,
    /// The addresses that the items which go refer to.
    blocks: Vec<Range<u64>>,
}

fn savings_of(key: Key, item: Item) -> Result<Savings> {
    match Kind::of(key) {
        Some(Kind::Extent) => Ok(Extent::decode(key, item)?.savings()),
        _ => Ok(Savings::default()),
    }
}

impl Workshop for Rehearsal<'_> {
    type Weight = Savings;

    fn weigh(&mut self, key: Key, item: Item) -> Result<Savings> {
        if let Some(block) = item.block {
            if self.blocks.len() == self.blocks.capacity() {
                // Most are met again in each snapshot.
                self.blocks = merged(mem::take(&mut self.blocks));
                self.blocks.reserve(self.blocks.len());
            }
            push_joined(&mut self.blocks, block.range());
        }
        savings_of(key, item)
    }

    fn store(&mut self, node: Node) -> Result<BlockRef> {
        self.scales.imagine(&node)
    }
}

fn overtaken(snapshot: &VolumeRecord) -> Error {
    Error::Failed(format!(
        "the snapshot \"{}\" was rewritten meanwhile, as by defrag, and nothing was purged; run the command again",
        text::escape(&snapshot.name)
    ))
}

impl Fs {
    /// `check` is called often, and must not wait. An error from it ends the purge with nothing changed.
    pub fn purge(&self, family: Family, path: &[u8], mode: PurgeMode, check: Check) -> Result<Purge> {
        let Some(_turn) = self.purging.try_lock() else {
            return Err(Error::Busy("another purge is under way; wait for it to end".into()));
        };
        // A snapshot that cannot be listed would keep the file.
        self.complete_catalog()?;
        if self.catalog_is_damaged() {
            return Err(Error::Lost(
                "some snapshots cannot be listed; run `shardfs fsck` first".into(),
            ));
        }
        let path_hash = self.name_hasher.hash(&[&family.0.to_le_bytes(), path].concat()) as u32;
        let survey = self.survey_for_purge(family, path, check)?;
        // Whoever was cut off before the answer came runs the command again.
        let is_repeated = self.erasure().latest.is_some_and(|(_, hash)| hash == path_hash);
        if survey.victims.is_empty() && !is_repeated {
            return Err(Error::NotFound);
        }
        let mut purge = Purge {
            snapshots: survey.cuts.iter().map(|cut| cut.record.clone()).collect(),
            paths: survey.cuts.iter().flat_map(|cut| cut.paths.clone()).collect(),
            leftovers: self.find_leftovers(&survey, check)?,
            ..Purge::default()
        };
        purge.paths.sort();
        purge.paths.dedup();
        if survey.cuts.is_empty() {
            // The commit of an earlier try may still be owed.
            return self.sync_change().map(|()| purge);
        }
        let effect = self.rehearse(family, &survey, check)?;
        purge.freed_bytes = effect.freed_bytes;
        purge.shared_bytes = effect.shared_bytes;
        if mode == PurgeMode::Confirmed {
            let born_from = self.first_addr_of(&survey);
            let from = effect.first_addr.map_or(born_from, |first| first.min(born_from));
            self.carry_out(family, &survey, (from, path_hash), check)?;
        }
        Ok(purge)
    }

    /// Makes the cuts on the scales alone.
    fn rehearse(&self, family: Family, survey: &Survey, check: Check) -> Result<Effect> {
        let (scales, records) = self.scales(check)?;
        let before = scales.live_bytes();
        let mut rehearsal = Rehearsal {
            scales,
            blocks: Vec::new(),
        };
        let mut excision = Excision::new(&self.nodes, &mut rehearsal);
        let mut gone = Vec::new();
        for cut in &survey.cuts {
            match records.iter().find(|record| record.id == cut.record.id) {
                Some(record) if record.root != cut.root() => return Err(overtaken(record)),
                Some(_) => {
                    excision.tree(cut.root(), &cut.to_cuts())?;
                    gone.push(cut.root());
                }
                // It has been deleted since the survey.
                None => {}
            }
        }
        gone.extend(partial_for(records.iter(), family).map(|partial| partial.root));
        let Rehearsal { mut scales, blocks } = rehearsal;
        scales.exchange(&gone, &[])?;
        let blocks = merged(blocks);
        let mut shared_bytes = 0;
        for range in &blocks {
            shared_bytes += scales.live_bytes_in(range.clone())?;
        }
        Ok(Effect {
            freed_bytes: before.saturating_sub(scales.live_bytes()),
            shared_bytes,
            first_addr: blocks.first().map(|range| Addr(range.start)),
        })
    }

    /// An address before which the victims have written nothing: no name, and none of the bytes that lie in leaves.
    fn first_addr_of(&self, survey: &Survey) -> Addr {
        // A file that was received has a number from another pool, which says nothing of its age here.
        let Some(oldest) = survey
            .victims
            .oldest()
            .filter(|_| !self.set.has_feature(Feature::Receiving))
        else {
            return Addr(0);
        };
        let volumes = self.volumes();
        let marks = volumes.iter().filter_map(|record| record.mark);
        let earlier = marks.filter(|mark| mark.next_inode <= oldest);
        earlier.map(|mark| mark.next_addr).max().unwrap_or_default()
    }

    pub fn erasure(&self) -> Erasure {
        self.state.lock().catalog.erasure
    }

    /// Notes that no dead byte is left of what `done` stands for. A later purge keeps its own note.
    pub fn note_erased(&self, done: Erasure) -> Result<()> {
        let mut state = self.state.lock();
        self.set.check_writable()?;
        if state.catalog.erasure == done {
            state.catalog.erasure.from = None;
        }
        self.note_change(&mut state)
    }
}

/// The snapshot that has partly arrived for a family, if there is one. It has its base's files.
fn partial_for<'a>(
    mut records: impl Iterator<Item = &'a VolumeRecord> + Clone,
    family: Family,
) -> Option<&'a VolumeRecord> {
    let clone = records
        .clone()
        .find(|record| record.is_clone() && record.family == family);
    let into = clone.map(|clone| &clone.name);
    records.find(|record| {
        record
            .ties
            .arrival
            .as_ref()
            .is_some_and(|arrival| arrival.into.as_ref() == into)
    })
}
