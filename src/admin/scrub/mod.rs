//! `scrub` and `fsck`: read and verify every piece, mend what parity can restore, and name the shards
//! and files concerned. `fsck` also checks the trees and the index. Nothing is discarded unless asked.

mod pieces;
mod trees;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::Job;
use super::pool::Pool;
use crate::backend::Claim;
use crate::block::table::Entry;
use crate::error::Result;
use crate::fs::check::{LostRanges, VolumeReport};
use crate::fs::items::Timestamp;
use crate::fs::records::VolumeRecord;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::{Consent, Fault};
use crate::shards::notes::Losses;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ProblemKind {
    Missing,
    Stale,
    Bitrot,
    Forged,
    Inconsistent,
    Structure,
    Index,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Problem {
    pub kind: ProblemKind,
    pub shard: Option<String>,
    /// How many pieces or files are affected, and how many of them still are.
    pub count: u64,
    pub remaining: u64,
    pub detail: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub checked_bytes: u64,
    pub repaired: u64,
    pub problems: Vec<Problem>,
    pub lost_files: Vec<String>,
    /// The lost files have been removed.
    pub discarded: bool,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// How deep a check goes. It mends whenever the pool is open for writing.
#[derive(Clone, Copy)]
pub enum Depth {
    /// Pieces only, from where an interrupted scrub stopped.
    Scrub,
    Fsck,
    FsckAndDiscard(Consent),
}

/// Problems of one kind on one shard are reported as one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ProblemKey {
    kind: ProblemKind,
    slot: Option<Slot>,
}

/// What the check has done about something that it found.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Remedy {
    Cured,
    None,
}

/// Which pieces this run has checked.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Coverage {
    All,
    /// Only those after the point where an earlier scrub stopped.
    Rest,
}

/// Whether the references in the trees could be counted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum References {
    /// A scrub does not count them.
    NotCounted,
    AllRead,
    SomeUnreadable,
}

/// A segment with stripes beyond repair.
struct Ruin {
    entry: Arc<Entry>,
    /// What would be cured if it were gone.
    problems: BTreeMap<ProblemKey, u64>,
}

/// What is wrong with the trees and their files, before anything is discarded.
struct Damage {
    references: References,
    /// The addresses that cannot be read, for whatever reason.
    unreadable: LostRanges,
    unclean: Vec<(VolumeRecord, VolumeReport)>,
    lost_files: Vec<String>,
    is_catalog_damaged: bool,
}

/// A check that is under way.
struct Check<'a> {
    pool: &'a Pool,
    job: &'a Job<'a>,
    depth: Depth,
    may_mend: bool,
    problems: BTreeMap<ProblemKey, Problem>,
    /// Addresses that the shards have proved lost.
    lost: Vec<Range<u64>>,
    /// Addresses that cannot be read for want of an answer.
    unanswered: Vec<Range<u64>>,
    /// Segments whose maps gave no answer.
    unmapped: Vec<Arc<Entry>>,
    ruined: BTreeMap<SegmentNo, Ruin>,
    checked_bytes: u64,
}

impl Depth {
    fn is_scrub(self) -> bool {
        matches!(self, Self::Scrub)
    }
}

impl ProblemKey {
    const STRUCTURE: Self = Self {
        kind: ProblemKind::Structure,
        slot: None,
    };
    const INDEX: Self = Self {
        kind: ProblemKind::Index,
        slot: None,
    };

    fn on(slot: Slot, kind: ProblemKind) -> Self {
        Self { kind, slot: Some(slot) }
    }
}

impl From<Fault> for ProblemKind {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Missing => Self::Missing,
            Fault::Bitrot => Self::Bitrot,
            Fault::Forged => Self::Forged,
            Fault::Inconsistent => Self::Inconsistent,
        }
    }
}

impl Report {
    pub fn damage_remains(&self) -> bool {
        self.problems.iter().any(|problem| problem.remaining > 0) || !(self.lost_files.is_empty() || self.discarded)
    }
}

impl Pool {
    pub fn check(&self, depth: Depth, job: &Job) -> Result<Report> {
        let mut check = Check::new(self, depth, job);
        check.check_members();
        if check.may_mend && depth.is_scrub() {
            self.set.publish_amendments()?;
        }
        let coverage = check.check_pieces()?;
        check.ask_again()?;
        let damage = check.check_trees()?;
        let remedy = check.discard_if_asked(&damage)?;
        check.note_damage(&damage, remedy);
        if check.may_mend {
            check.clear_ruins()?;
            let losses = check.judge_losses(&damage, remedy, coverage);
            self.set.end_scrub(Timestamp::now().seconds, losses);
            check.catch_up_and_sweep()?;
            self.tidy()?;
            self.set.health_bell().ring();
        }
        Ok(check.into_report(damage, remedy))
    }
}

impl<'a> Check<'a> {
    fn new(pool: &'a Pool, depth: Depth, job: &'a Job<'a>) -> Self {
        Self {
            pool,
            job,
            depth,
            may_mend: pool.set.claim() == Claim::Write && pool.set.check_writable().is_ok(),
            problems: BTreeMap::new(),
            lost: Vec::new(),
            unanswered: Vec::new(),
            unmapped: Vec::new(),
            ruined: BTreeMap::new(),
            checked_bytes: 0,
        }
    }

    /// Counts one more case of a problem. The report has the detail of the first.
    fn note(&mut self, key: ProblemKey, remedy: Remedy, detail: impl FnOnce() -> String) {
        let location_of = |slot| self.pool.set.head(|head| Some(head.member(slot)?.location.clone()));
        let problem = self.problems.entry(key).or_insert_with(|| Problem {
            kind: key.kind,
            shard: key.slot.and_then(location_of),
            count: 0,
            remaining: 0,
            detail: detail(),
        });
        problem.count += 1;
        if remedy == Remedy::None {
            problem.remaining += 1;
        }
    }

    fn cure(&mut self, key: ProblemKey, count: u64) {
        if let Some(problem) = self.problems.get_mut(&key) {
            problem.remaining = problem.remaining.saturating_sub(count);
        }
    }

    /// What the head is to say about lost data from now on.
    fn judge_losses(&self, damage: &Damage, remedy: Remedy, coverage: Coverage) -> Losses {
        let files_remain = !damage.lost_files.is_empty() && remedy == Remedy::None;
        let are_files_lost = files_remain && !self.lost.is_empty();
        // Files that wait for an answer are no loss, and are no proof that an earlier one has been made good.
        let are_files_waiting = files_remain && !self.unanswered.is_empty();
        if are_files_lost {
            Losses::Proven
        } else if are_files_waiting || coverage == Coverage::Rest {
            Losses::Unsettled
        } else {
            Losses::None
        }
    }

    fn catch_up_and_sweep(&mut self) -> Result<()> {
        let pool = self.pool;
        let _turn = pool.take_turn()?;
        pool.catch_up(&Job::unwatched())?;
        for (member, health) in pool.set.members() {
            if member.behind.is_none() && health.trouble.is_none() {
                self.cure(ProblemKey::on(member.slot, ProblemKind::Stale), 1);
            }
        }
        pool.blocks.sweep(&pool.fs)
    }

    fn into_report(self, damage: Damage, remedy: Remedy) -> Report {
        let problems: Vec<_> = self.problems.into_values().collect();
        let (read_bytes, written_bytes) = self.job.meter.totals();
        Report {
            checked_bytes: self.checked_bytes,
            repaired: problems.iter().map(|problem| problem.count - problem.remaining).sum(),
            problems,
            lost_files: damage.lost_files,
            discarded: remedy == Remedy::Cured,
            read_bytes,
            written_bytes,
        }
    }
}
