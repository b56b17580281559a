//! How many references each stored byte has. One with none is dead, and `dead_ranges` says which may be freed.
//! The counts are certain only on a `Basis`. A failed read or a contradiction puts them in doubt, which stops
//! all freeing, and nothing else, until they are established afresh.

use std::fmt::Display;
use std::iter;
use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use siphasher::sip::SipHasher13;

use super::census::CompleteCensus;
use super::pages::Pages;
use super::store::{Steps, Store};
use super::tally::Tally;
use crate::block::address::{ADDR_LIMIT, Addr};
use crate::block::ranges::{push_joined, total_len};
use crate::block::record::{Change, RecordKind, Totals};
use crate::error::{Error, Result};
use crate::ids::{Generation, PoolId};

/// A commit with more changes than this leaves them out of its record, and stores the index instead.
const JOURNAL_LIMIT: usize = 200_000;
/// A change in the journal is not extended beyond this length.
const CHANGE_LEN_LIMIT: u64 = 1 << 40;
/// The index is stored once it lacks more commits than this.
const UNSAVED_COMMITS_LIMIT: usize = 8192;
const HEAVY_BYTES: usize = 16 << 20;

pub struct Counts {
    pages: Pages,
    tally: Tally,
    /// `None` until counts are adopted.
    pool: Option<PoolId>,
    doubtful: bool,
    /// The totals in the last record.
    pub recorded: Totals,
    /// This commit's changes, or `None` if they are too many.
    journal: Option<Vec<Change>>,
    /// Committed changes that the store lacks.
    unsaved: Vec<(Generation, Vec<Change>)>,
    /// The commit that the store matches.
    saved: Option<Generation>,
    /// The records cannot bring the store up to date, or would soon be too many.
    must_save: bool,
    /// Why the store is no longer written.
    pub trouble: Option<String>,
    /// Those who must know how the counts stood when they began. Usually there is none.
    followers: Vec<Weak<Mutex<Vec<Change>>>>,
}

/// What a set of counts rests on.
pub enum Basis<'a> {
    /// A store as of this commit, which with the records since has matched the last commit's checksum.
    Stored(Generation),
    Census(#[expect(dead_code, reason = "only a proof, which is never looked into")] &'a CompleteCensus),
    /// Nothing. They free no block.
    Doubt,
}

/// A stored index that has been brought up to the last commit, and matches its checksum.
pub(super) struct Replayed {
    pub pages: Pages,
    pub tally: Tally,
    /// The commit that the store itself matches.
    pub saved: Generation,
}

/// When the index is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SaveIf {
    /// Whenever it lacks a commit.
    Behind,
    /// Only if that cannot wait.
    Overdue,
}

/// What takes the place of segments that leave the table.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ReplacedBy {
    Copy,
    Nothing,
}

/// What every byte of a range should be before its count changes.
#[derive(Clone, Copy)]
enum Expected {
    Alive,
    Dead,
}

/// Whether the bytes were as expected.
#[derive(PartialEq, Eq)]
enum Found {
    AsExpected,
    Contradiction,
}

/// Pages as of one commit, to be stored once that commit is durable.
pub struct Save {
    store: Store,
    pages: Vec<(u64, Steps)>,
    pool: PoolId,
    generation: Generation,
}

impl Save {
    pub fn run(self) -> Result<Generation> {
        self.store.write(&self.pages, Some((self.pool, self.generation)))?;
        Ok(self.generation)
    }
}

impl Counts {
    /// Counts that are not known yet. `unsaved` is what the commit records hold.
    pub fn unloaded(hasher: SipHasher13, recorded: Totals, unsaved: Vec<(Generation, Vec<Change>)>) -> Self {
        Self {
            pages: Pages::new(1, None),
            tally: Tally::new(hasher, iter::empty()),
            pool: None,
            doubtful: true,
            recorded,
            journal: Some(Vec::new()),
            unsaved,
            saved: None,
            must_save: false,
            trouble: None,
            followers: Vec::new(),
        }
    }

    /// Brings a store up to the last commit, which is `generation`, by replaying records, and checks it against that.
    pub(super) fn replayed(
        &self,
        store: Store,
        pool: PoolId,
        generation: Generation,
        mut tally: Tally,
        mapped_bytes: u64,
    ) -> Result<Replayed> {
        let (stored_pool, saved) = store.stamp()?;
        if stored_pool != pool {
            return Err(Error::Failed("the index is another pool's".into()));
        }
        let missed = self.changes_between(saved, generation)?;
        let mut pages = Pages::new(1, Some(store));
        for change in missed.into_iter().flatten() {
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
        Ok(Replayed { pages, tally, saved })
    }

    /// The changes of each commit after `saved` up to `last`, or why they would not bring a store up to date.
    fn changes_between(&self, saved: Generation, last: Generation) -> Result<Vec<&Vec<Change>>> {
        if self.recorded.doubtful {
            return Err(Error::Failed(
                "the last writer could not establish the refcounts".into(),
            ));
        }
        if saved > last {
            return Err(Error::Failed("the index is ahead of the shards".into()));
        }
        let later = self.unsaved.iter().filter(|(generation, _)| *generation > saved);
        let missed: Vec<_> = later.map(|(_, changes)| changes).collect();
        if missed.len() as u64 != last.0 - saved.0 {
            return Err(Error::Failed("the index is too old to catch up".into()));
        }
        Ok(missed)
    }

    /// Starts using counts. Nothing else ends doubt.
    pub(super) fn adopt(&mut self, pool: PoolId, pages: Pages, tally: Tally, basis: Basis) {
        self.pages = pages;
        self.tally = tally;
        self.pool = Some(pool);
        self.doubtful = matches!(basis, Basis::Doubt);
        match basis {
            Basis::Stored(saved) => {
                self.saved = Some(saved);
                self.unsaved.retain(|(generation, _)| *generation > saved);
            }
            Basis::Census(_) | Basis::Doubt => {
                self.saved = None;
                self.unsaved.clear();
            }
        }
        // Changes made under other counts would not replay to these.
        if self.journal.as_ref().is_some_and(|journal| !journal.is_empty()) {
            self.restate();
        }
    }

    /// Has the next commit record these counts, which no replay of changes would give.
    pub fn restate(&mut self) {
        self.journal = None;
    }

    /// Lets go of the store, and so of the counts that only it has.
    pub fn detach(&mut self) {
        self.pages.store = None;
        self.doubtful = true;
    }

    fn doubt(&mut self, cause: &dyn Display) {
        if !self.doubtful {
            self.doubtful = true;
            log::error!("no space will be freed until the pool is next opened: {cause}");
        }
    }

    pub fn is_doubtful(&self) -> bool {
        self.doubtful
    }

    /// Fails while the counts are in doubt. Nothing is freed on their word without it.
    pub fn require_certain(&self) -> Result<()> {
        if self.doubtful {
            return Err(Error::Failed(
                "the refcounts are in doubt, so nothing is freed: unmount, and run `shardfs fsck --repair`".into(),
            ));
        }
        Ok(())
    }

    /// Starts to count the dead bytes of the segment that begins at `start`.
    pub fn open_account(&mut self, start: Addr) {
        self.tally.open_account(start);
    }

    /// The dead bytes of some neighbouring segments. The figure is unchecked, and good only for planning.
    pub fn dead_in(&self, range: Range<Addr>) -> u64 {
        self.tally.dead_in(range)
    }

    /// Adds `by`, which is 1 or -1, to the count of a range that is in use.
    pub fn adjust(&mut self, range: Range<u64>, by: i8) {
        if self.change(range, by, Expected::Alive) == Found::Contradiction {
            self.doubt(&"a block with no references was in use");
        }
    }

    fn change(&mut self, range: Range<u64>, by: i8, expected: Expected) -> Found {
        let mut found = Found::AsExpected;
        let updated = self.pages.update(range.clone(), |part, old| {
            let is_as_expected = match expected {
                Expected::Alive => old > 0,
                Expected::Dead => old == 0,
            };
            if !is_as_expected {
                found = Found::Contradiction;
            }
            let new = old.saturating_add_signed(by.into());
            self.tally.note(part, old, new);
            new
        });
        if let Err(error) = updated {
            self.doubt(&error);
        }
        self.tell_followers(&range, by);
        self.add_to_journal(range, by);
        found
    }

    /// A list that gets every change from now on, until it is dropped.
    pub(super) fn follow(&mut self) -> Arc<Mutex<Vec<Change>>> {
        let changes = Arc::default();
        self.followers.push(Arc::downgrade(&changes));
        changes
    }

    fn tell_followers(&mut self, range: &Range<u64>, by: i8) {
        self.followers.retain(|follower| follower.strong_count() > 0);
        for changes in self.followers.iter().filter_map(Weak::upgrade) {
            changes.lock().push(Change {
                start: range.start,
                len: range.end - range.start,
                by,
            });
        }
    }

    fn add_to_journal(&mut self, range: Range<u64>, by: i8) {
        let Some(journal) = &mut self.journal else { return };
        let len = range.end - range.start;
        if let Some(last) = journal.last_mut()
            && last.by == by
            && last.start + last.len == range.start
            && last.len < CHANGE_LEN_LIMIT
        {
            last.len += len;
        } else {
            journal.push(Change {
                start: range.start,
                len,
                by,
            });
        }
        if journal.len() > JOURNAL_LIMIT {
            self.journal = None;
        }
    }

    /// Shows `visit` each stretch of equal count. If some cannot be read, the counts are in doubt afterwards.
    pub fn look(&mut self, range: Range<u64>, visit: impl FnMut(Range<u64>, u32)) {
        if let Err(error) = self.pages.look(range, visit) {
            self.doubt(&error);
        }
    }

    /// Shows `visit` each stretch whose count is not 1. It is for a reader of the whole pool, which must not fill memory:
    /// only a commit drops pages from there, and a reader may never cause one.
    pub(super) fn glance(&mut self, range: Range<u64>, mut visit: impl FnMut(Range<u64>, u32)) -> Result<()> {
        if self.pages.weight_bytes >= HEAVY_BYTES / 2 {
            return self.pages.scan(range, visit);
        }
        self.pages.look(range, |part, count| {
            if count != 1 {
                visit(part, count);
            }
        })
    }

    /// False only if no byte of the range has a second reference.
    pub fn may_be_shared(&mut self, range: Range<u64>) -> bool {
        if self.doubtful {
            return true;
        }
        let mut is_shared = false;
        let outcome = self.glance(range, |_, count| is_shared |= count > 1);
        is_shared || outcome.is_err()
    }

    /// The fewest references that any byte of the range has.
    pub fn least(&mut self, range: Range<u64>) -> u32 {
        let mut least = u32::MAX;
        self.look(range, |_, count| least = least.min(count));
        least
    }

    /// The most references that any byte of the range has.
    pub fn most(&mut self, range: Range<u64>) -> u32 {
        let mut most = 0;
        self.look(range, |_, count| most = most.max(count));
        most
    }

    /// The dead ranges among some neighbouring segments. Fails unless the counts are certain, and the ranges
    /// add up to the segments' accounts.
    pub fn dead_ranges(&mut self, range: Range<Addr>) -> Result<Vec<Range<u64>>> {
        let mut dead = Vec::new();
        let scanned = self.pages.scan(range.start.0..range.end.0, |part, count| {
            if count == 0 {
                push_joined(&mut dead, part);
            }
        });
        if let Err(error) = scanned {
            self.doubt(&error);
        }
        if total_len(&dead) != self.dead_in(range) {
            self.doubt(&"the index disagrees with its own accounts");
        }
        self.require_certain()?;
        Ok(dead)
    }

    /// Forgets dead ranges that no segment holds any more, and gives the accounts of `range` to its copy.
    pub fn forget(&mut self, dead: &[Range<u64>], range: Range<Addr>, replaced_by: ReplacedBy) {
        for part in dead {
            // A count of 1 takes no room in the index, so that is what an address which is gone has.
            if self.change(part.clone(), 1, Expected::Dead) == Found::Contradiction {
                self.doubt(&"a dead block came back to life");
                break;
            }
        }
        let died_since_bytes = self.tally.close_accounts(range.clone());
        if replaced_by == ReplacedBy::Copy {
            self.tally.set_account(range.start, died_since_bytes);
        }
    }

    pub fn totals(&self, mapped_bytes: u64) -> Totals {
        if self.pool.is_none() {
            return self.recorded;
        }
        Totals {
            doubtful: self.doubtful,
            ..self.tally.totals(mapped_bytes)
        }
    }

    /// Whether the next commit has anything to record of the counts.
    pub fn has_changed(&self) -> bool {
        self.journal.as_ref().is_none_or(|journal| !journal.is_empty()) || self.doubtful != self.recorded.doubtful
    }

    /// Roughly what the changes take in the next record, if that is a checkpoint.
    pub fn journal_bytes(&self) -> u64 {
        let encoded_bytes = |changes: &Vec<Change>| 4 + 10 * changes.len() as u64;
        let unsaved_bytes: u64 = self.unsaved.iter().map(|(_, changes)| encoded_bytes(changes)).sum();
        unsaved_bytes + self.journal.as_ref().map_or(0, encoded_bytes)
    }

    /// The ranges that lost a reference in a commit, if its record lists them.
    pub fn released_in(&self, generation: Generation) -> Option<Vec<Range<u64>>> {
        let (_, changes) = self.unsaved.iter().find(|(own, _)| *own == generation)?;
        let releases = changes.iter().filter(|change| change.by < 0);
        Some(releases.map(|change| change.start..change.start + change.len).collect())
    }

    /// Whether so much is held in memory that a commit should store it.
    pub fn is_heavy(&self) -> bool {
        let has_long_journal = self
            .journal
            .as_ref()
            .is_none_or(|journal| journal.len() > JOURNAL_LIMIT / 2);
        self.can_save() && (self.pages.weight_bytes > HEAVY_BYTES || has_long_journal)
    }

    fn can_save(&self) -> bool {
        self.pages.store.is_some() && self.trouble.is_none()
    }

    /// Ends a commit, and returns the changes for its record: its own, or in a checkpoint all that the store lacks.
    pub(in crate::block) fn end_commit(
        &mut self,
        generation: Generation,
        kind: RecordKind,
        totals: Totals,
    ) -> Vec<(Generation, Vec<Change>)> {
        self.recorded = totals;
        let Some(journal) = self.journal.replace(Vec::new()) else {
            // No replay can get past a commit whose changes are not listed.
            self.unsaved.clear();
            self.must_save = true;
            return Vec::new();
        };
        if !self.can_save() {
            // They would pile up for ever.
            self.unsaved.clear();
        }
        self.unsaved.push((generation, journal.clone()));
        if self.has_too_much_unsaved(kind) {
            self.must_save = true;
        }
        match kind {
            RecordKind::Checkpoint => self.unsaved.clone(),
            RecordKind::Delta => vec![(generation, journal)],
        }
    }

    fn has_too_much_unsaved(&self, kind: RecordKind) -> bool {
        let changes = || self.unsaved.iter().map(|(_, changes)| changes.len()).sum::<usize>();
        self.unsaved.len() > UNSAVED_COMMITS_LIMIT || (kind == RecordKind::Checkpoint && changes() > JOURNAL_LIMIT)
    }

    /// Takes the changed pages for the store, if it is time to store them.
    pub fn prepare_save(&mut self, generation: Generation, save_if: SaveIf) -> Option<Save> {
        let is_behind = self.saved != Some(generation);
        let is_due = match save_if {
            SaveIf::Behind => is_behind,
            SaveIf::Overdue => is_behind && self.must_save,
        };
        if !is_due || !self.can_save() {
            return None;
        }
        let store = self.pages.store.clone()?;
        let pool = self.pool?;
        Some(Save {
            store,
            pages: self.pages.take_dirty(),
            pool,
            generation,
        })
    }

    /// Takes the outcome of `Save::run`. A failure fails no commit, since the index can be rebuilt.
    pub fn note_saved(&mut self, outcome: Result<Generation>) {
        match outcome {
            Ok(generation) => {
                self.saved = Some(generation);
                self.must_save = false;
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
