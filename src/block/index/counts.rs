//! The index: how many references each stored byte has, and how much of each segment is dead.
//! It is derived state. Whatever casts doubt on it stops all freeing, and nothing else.

use std::ops::Range;

use siphasher::sip::SipHasher13;

use super::census::CompleteCensus;
use super::pages::Pages;
use super::store::{Steps, Store};
use super::tally::Tally;
use crate::block::address::{ADDR_LIMIT, Addr};
use crate::block::record::{Change, Totals};
use crate::error::{Error, Result};
use crate::ids::{Generation, PoolId};

/// A commit with more changes than this leaves them out of its record, and stores the index instead.
const JOURNAL_LIMIT: usize = 200_000;
const HEAVY_BYTES: usize = 16 << 20;

pub struct Counts {
    pages: Pages,
    tally: Tally,
    pool: Option<PoolId>,
    doubtful: bool,
    /// The totals in the last record.
    pub recorded: Totals,
    /// This commit's changes, or `None` if they are too many.
    journal: Option<Vec<Change>>,
    /// Committed changes that the store lacks.
    unsaved: Vec<(Generation, Vec<Change>)>,
    saved: Option<Generation>,
    must_save: bool,
    pub trouble: Option<String>,
}

/// What a set of counts rests on.
pub enum Basis<'a> {
    /// A store as of this commit, which with the records since has matched the last commit's checksum.
    Stored(Generation),
    Census(#[expect(dead_code, reason = "only a proof, which is never looked into")] &'a CompleteCensus),
    /// Nothing. They free no block.
    Doubt,
}

/// Pages as of one commit, to be stored once that commit is durable.
pub struct Save {
    store: Store,
    pages: Vec<(u64, Steps)>,
    stamp: (PoolId, Generation),
}

impl Save {
    pub fn run(self) -> Result<Generation> {
        self.store.write(&self.pages, Some(self.stamp)).map(|()| self.stamp.1)
    }
}

impl Counts {
    /// Counts that are not known yet. `unsaved` is what the commit records hold.
    pub fn unloaded(hasher: SipHasher13, recorded: Totals, unsaved: Vec<(Generation, Vec<Change>)>) -> Self {
        let (pages, tally) = (Pages::new(1, None), Tally::new(hasher, std::iter::empty()));
        let journal = Some(Vec::new());
        Self {
            pages,
            tally,
            pool: None,
            doubtful: true,
            recorded,
            journal,
            unsaved,
            saved: None,
            must_save: false,
            trouble: None,
        }
    }

    /// Brings a store up to the last commit by replaying records, and checks it against that commit.
    pub fn replayed(
        &self,
        store: Store,
        stamp: (PoolId, Generation),
        mut tally: Tally,
        mapped_bytes: u64,
    ) -> Result<(Pages, Tally, Generation)> {
        let (pool, saved) = store.stamp()?;
        let missed: Vec<_> = self
            .unsaved
            .iter()
            .filter(|(generation, _)| *generation > saved)
            .collect();
        let complaint = match () {
            () if pool != stamp.0 => "the index is another pool's",
            () if self.recorded.doubtful => "the last writer could not establish the refcounts",
            () if saved > stamp.1 => "the index is ahead of the shards",
            () if missed.len() as u64 != stamp.1.0 - saved.0 => "the index is too old to catch up",
            () => "",
        };
        if !complaint.is_empty() {
            return Err(Error::Failed(complaint.into()));
        }
        let mut pages = Pages::new(1, Some(store));
        for change in missed.iter().flat_map(|(_, changes)| changes) {
            pages.update(change.start..change.start + change.len, |_, count| {
                count.saturating_add_signed(change.by.into())
            })?;
        }
        pages.scan(0..ADDR_LIMIT, |range, count| tally.note(range, 1, count))?;
        if tally.totals(mapped_bytes) != self.recorded {
            return Err(Error::Failed(
                "the index does not match the checksum in the last commit".into(),
            ));
        }
        Ok((pages, tally, saved))
    }

    /// Starts using counts.
    pub fn adopt(&mut self, pool: PoolId, pages: Pages, tally: Tally, basis: Basis) {
        let (saved, doubtful) = match basis {
            Basis::Stored(saved) => (Some(saved), false),
            Basis::Census(_) => (None, false),
            Basis::Doubt => (None, true),
        };
        self.unsaved
            .retain(|(generation, _)| saved.is_some_and(|saved| *generation > saved));
        (self.pages, self.tally, self.pool, self.saved, self.doubtful) = (pages, tally, Some(pool), saved, doubtful);
        // Changes made under other counts would not replay to these.
        self.journal = self.journal.take().filter(Vec::is_empty);
    }

    /// Has the next commit record these counts, which no replay of changes would give.
    pub fn restate(&mut self) {
        self.journal = None;
    }

    /// Lets go of the store.
    pub fn detach(&mut self) {
        (self.pages.store, self.doubtful) = (None, true);
    }

    fn doubt(&mut self, cause: &dyn std::fmt::Display) {
        if !std::mem::replace(&mut self.doubtful, true) {
            log::error!("no space will be freed until the pool is next opened: {cause}");
        }
    }

    pub fn is_doubtful(&self) -> bool {
        self.doubtful
    }

    pub fn open_account(&mut self, start: Addr) {
        self.tally.accounts.entry(start.0).or_default();
    }

    pub fn dead_in(&self, range: Range<Addr>) -> u64 {
        self.tally
            .accounts
            .range(range.start.0..range.end.0)
            .map(|(_, dead)| dead)
            .sum()
    }

    /// Adds `by`, which is 1 or -1, to the count of a range that is in use.
    pub fn adjust(&mut self, range: Range<u64>, by: i8) {
        if !self.change(range, by, false) {
            self.doubt(&"a block with no references was in use");
        }
    }

    /// Returns whether every byte was dead, or alive, as `dead` says it should be.
    fn change(&mut self, range: Range<u64>, by: i8, dead: bool) -> bool {
        let mut as_expected = true;
        let updated = self.pages.update(range.clone(), |part, old| {
            let new = old.saturating_add_signed(by.into());
            as_expected &= (old == 0) == dead;
            self.tally.note(part, old, new);
            new
        });
        updated.unwrap_or_else(|error| self.doubt(&error));
        if let Some(journal) = &mut self.journal {
            match journal.last_mut() {
                Some(last) if last.by == by && last.start + last.len == range.start && last.len < 1 << 40 => {
                    last.len += range.end - range.start
                }
                _ => journal.push(Change {
                    start: range.start,
                    len: range.end - range.start,
                    by,
                }),
            }
        }
        self.journal.take_if(|journal| journal.len() > JOURNAL_LIMIT);
        as_expected
    }

    pub fn look(&mut self, range: Range<u64>, visit: impl FnMut(Range<u64>, u32)) {
        self.pages.look(range, visit).unwrap_or_else(|error| self.doubt(&error));
    }

    pub fn least(&mut self, range: Range<u64>) -> u32 {
        let mut least = u32::MAX;
        self.look(range, |_, count| least = least.min(count));
        least
    }

    /// The dead ranges among some neighbouring segments, once they have matched the segments' accounts.
    pub fn dead_ranges(&mut self, range: Range<Addr>) -> Result<Vec<Range<u64>>> {
        let mut dead: Vec<Range<u64>> = Vec::new();
        let scanned = self
            .pages
            .scan(range.start.0..range.end.0, |part, count| match dead.last_mut() {
                _ if count > 0 => {}
                Some(last) if last.end == part.start => last.end = part.end,
                _ => dead.push(part),
            });
        scanned.unwrap_or_else(|error| self.doubt(&error));
        if dead.iter().map(|part| part.end - part.start).sum::<u64>() != self.dead_in(range) {
            self.doubt(&"the index disagrees with its own accounts");
        }
        self.require_certain().map(|()| dead)
    }

    pub fn require_certain(&self) -> Result<()> {
        match self.doubtful {
            true => Err(Error::Failed(
                "the refcounts are in doubt, so nothing is freed: run `shardfs fsck --repair`".into(),
            )),
            false => Ok(()),
        }
    }

    /// Forgets dead ranges that no segment holds any more, and merges the accounts of `range` into one.
    pub fn forget(&mut self, dead: &[Range<u64>], range: Range<Addr>, replaced: bool) {
        if !dead.iter().all(|part| self.change(part.clone(), 1, true)) {
            self.doubt(&"a dead block came back to life");
        }
        let left = self
            .tally
            .accounts
            .extract_if(range.start.0..range.end.0, |_, _| true)
            .map(|(_, dead)| dead)
            .sum();
        if replaced {
            self.tally.accounts.insert(range.start.0, left);
        }
    }

    pub fn totals(&self, mapped_bytes: u64) -> Totals {
        if self.pool.is_some() {
            Totals {
                doubtful: self.doubtful,
                ..self.tally.totals(mapped_bytes)
            }
        } else {
            self.recorded
        }
    }

    pub fn has_changed(&self) -> bool {
        self.journal.as_ref().is_none_or(|journal| !journal.is_empty()) || self.doubtful != self.recorded.doubtful
    }

    /// Roughly what the changes take in the next record, if that is a checkpoint.
    pub fn journal_bytes(&self) -> u64 {
        let lists = self.unsaved.iter().map(|(_, changes)| changes).chain(&self.journal);
        lists.map(|changes| 4 + 10 * changes.len() as u64).sum()
    }

    /// The ranges that lost a reference in a commit, if its record lists them.
    pub fn released_in(&self, generation: Generation) -> Option<Vec<Range<u64>>> {
        let (_, changes) = self.unsaved.iter().find(|(own, _)| *own == generation)?;
        Some(
            changes
                .iter()
                .filter(|change| change.by < 0)
                .map(|change| change.start..change.start + change.len)
                .collect(),
        )
    }

    pub fn is_heavy(&self) -> bool {
        self.can_save()
            && (self.pages.weight_bytes > HEAVY_BYTES
                || self
                    .journal
                    .as_ref()
                    .is_none_or(|journal| journal.len() > JOURNAL_LIMIT / 2))
    }

    fn can_save(&self) -> bool {
        self.pages.store.is_some() && self.trouble.is_none()
    }

    /// Ends a commit, and returns the changes for its record.
    pub fn end_commit(
        &mut self,
        generation: Generation,
        checkpoint: bool,
        totals: Totals,
    ) -> Vec<(Generation, Vec<Change>)> {
        self.recorded = totals;
        let own = self.journal.replace(Vec::new()).map(|journal| (generation, journal));
        if own.is_none() || !self.can_save() {
            self.unsaved.clear();
        }
        self.unsaved.extend(own.clone());
        self.must_save |= own.is_none()
            || self.unsaved.len() > 8192
            || (checkpoint && self.unsaved.iter().map(|(_, changes)| changes.len()).sum::<usize>() > JOURNAL_LIMIT);
        if checkpoint {
            self.unsaved.clone()
        } else {
            own.into_iter().collect()
        }
    }

    /// Takes the changed pages for the store, if it is behind and that is `wanted` or overdue.
    pub fn prepare_save(&mut self, generation: Generation, wanted: bool) -> Option<Save> {
        let due = (wanted || self.must_save) && self.can_save() && self.saved != Some(generation);
        let (store, pool) = self.pages.store.clone().zip(self.pool).filter(|_| due)?;
        Some(Save {
            store,
            pages: self.pages.take_dirty(),
            stamp: (pool, generation),
        })
    }

    pub fn saved(&mut self, outcome: Result<Generation>) {
        match outcome {
            Ok(generation) => {
                (self.saved, self.must_save) = (Some(generation), false);
                self.unsaved.clear();
                if self.pages.weight_bytes > HEAVY_BYTES / 4 {
                    self.pages.shed();
                }
            }
            Err(error) => self.lose_store(&error),
        }
    }

    /// Carries on in memory. The next opening finds the store behind, and rebuilds it.
    pub fn lose_store(&mut self, cause: &Error) {
        log::warn!("the index is kept in memory from now on: {cause}");
        self.trouble = Some(cause.to_string());
    }
}
