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
use crate::fs::check::LostRanges;
use crate::fs::items::Timestamp;
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::Consent;
use crate::shards::evidence::Fault;
use crate::shards::notes::Losses;
use crate::text;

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

type ProblemKey = (ProblemKind, Option<Slot>);

struct Check<'a> {
    pool: &'a Pool,
    job: &'a Job<'a>,
    mend: bool,
    problems: BTreeMap<ProblemKey, Problem>,
    /// Addresses that the shards have proved lost, and those that cannot be read for want of an answer.
    lost: Vec<Range<u64>>,
    unanswered: Vec<Range<u64>>,
    /// Segments whose maps gave no answer.
    unmapped: Vec<Arc<Entry>>,
    /// Segments with stripes beyond repair, and what would be cured if they were gone.
    ruined: BTreeMap<SegmentNo, (Arc<Entry>, BTreeMap<ProblemKey, u64>)>,
    checked_bytes: u64,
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

impl Check<'_> {
    fn note(&mut self, key: ProblemKey, cured: bool, detail: impl FnOnce() -> String) {
        let shard = || {
            key.1
                .and_then(|slot| self.pool.set.head(|head| Some(head.member(slot)?.location.clone())))
        };
        let problem = self.problems.entry(key).or_insert_with(|| Problem {
            kind: key.0,
            shard: shard(),
            count: 0,
            remaining: 0,
            detail: detail(),
        });
        problem.count += 1;
        problem.remaining += u64::from(!cured);
    }

    fn cure(&mut self, key: ProblemKey, count: u64) {
        self.problems
            .entry(key)
            .and_modify(|problem| problem.remaining = problem.remaining.saturating_sub(count));
    }
}

impl Pool {
    pub fn check(&self, depth: Depth, job: &Job) -> Result<Report> {
        let (fs, set) = (&self.fs, &self.set);
        let mend = set.claim() == Claim::Write && set.check_writable().is_ok();
        let mut check = Check {
            pool: self,
            job,
            mend,
            problems: BTreeMap::new(),
            lost: Vec::new(),
            unanswered: Vec::new(),
            unmapped: Vec::new(),
            ruined: BTreeMap::new(),
            checked_bytes: 0,
        };
        let is_scrub = matches!(depth, Depth::Scrub);
        check.check_members();
        if mend && is_scrub {
            set.publish_amendments()?;
        }
        let from_start = check.check_pieces(is_scrub)?;
        check.ask_again()?;
        if let Err(gap) = fs.complete_catalog() {
            log::debug!("the report will name this as damage: {gap}");
        }
        let complete = is_scrub || check.check_index()?;
        let (proven, undecided) = (!check.lost.is_empty(), !check.unanswered.is_empty());
        // A count that does not add up may have met references to blocks that were reclaimed.
        let reclaimed = if complete {
            Vec::new()
        } else {
            self.blocks.reclaimed_addresses()
        };
        let lost = LostRanges::new([check.lost.as_slice(), &check.unanswered, &reclaimed].concat());
        let unclean = if !is_scrub || !lost.is_empty() {
            check.check_volumes(&lost)?
        } else {
            Vec::new()
        };
        let mut lost_files = Vec::new();
        for (record, report) in &unclean {
            lost_files.extend(fs.lost_paths(record, report)?.iter().map(|path| text::to_text(path)));
        }

        let consent = if let Depth::FsckAndDiscard(consent) = depth {
            Some(consent).filter(|_| mend)
        } else {
            None
        };
        let catalog_damaged = fs.catalog_is_damaged();
        let mut cured = false;
        if let Some(consent) = consent {
            if !unclean.is_empty() || !complete || !check.ruined.is_empty() {
                check.discard(&unclean, &lost, consent)?;
                cured = check.check_volumes(&lost)?.is_empty() && !self.blocks.totals().doubtful;
            }
            check.discard_kept(consent);
        }
        let structure = (ProblemKind::Structure, None);
        for (record, report) in &unclean {
            let place = text::escape(&[fs.mount_path(record), b"/".to_vec()].concat());
            report
                .faults
                .iter()
                .for_each(|fault| check.note(structure, cured, || format!("in {place}: {fault}")));
        }
        if catalog_damaged || !complete {
            check.note(structure, cured, || {
                "part of a tree, or of the list of snapshots and clones, cannot be read".into()
            });
        }
        if mend {
            if !check.ruined.is_empty() {
                fs.reap_while(|| true)?;
                check.clear_ruins();
            }
            // Files that wait for an answer are no loss, and are no proof that an earlier one has been made good.
            let files_remain = !lost_files.is_empty() && !cured;
            let losses = if proven && files_remain {
                Losses::Proven
            } else if !from_start || (undecided && files_remain) {
                Losses::Unsettled
            } else {
                Losses::None
            };
            set.end_scrub(Timestamp::now().seconds, losses);
            self.finish_mending(&mut check)?;
            self.tidy()?;
            set.health_bell().ring();
        }
        let problems: Vec<_> = check.problems.into_values().collect();
        let (read_bytes, written_bytes) = job.meter.totals();
        let repaired = problems.iter().map(|problem| problem.count - problem.remaining).sum();
        Ok(Report {
            checked_bytes: check.checked_bytes,
            repaired,
            problems,
            lost_files,
            discarded: cured,
            read_bytes,
            written_bytes,
        })
    }

    fn finish_mending(&self, check: &mut Check) -> Result<()> {
        let _turn = self.take_turn()?;
        self.catch_up(&Job::unwatched())?;
        for (member, health) in self.set.members() {
            if member.behind.is_none() && health.trouble.is_none() {
                check.cure((ProblemKind::Stale, Some(member.slot)), 1);
            }
        }
        self.blocks.sweep(&self.fs)
    }
}
