//! The check of labels and pieces. It mends what parity can restore, and collects the addresses of
//! what it cannot.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::{Check, Coverage, ProblemKey, ProblemKind, Remedy, Ruin};
use crate::block::address::Addr;
use crate::block::table::Entry;
use crate::block::upkeep::examine::{Examination, Findings, Repair};
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::{SegmentNo, Slot};
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::Role;
use crate::stripe::mend::BadChunk;
use crate::text;

impl Check<'_> {
    pub(super) fn check_members(&mut self) {
        let target = self.pool.name_in_advice();
        for (member, health) in self.pool.set.members() {
            let key = |kind| ProblemKey::on(member.slot, kind);
            let remedy = if self.may_mend && health.writable().is_some() {
                Remedy::Cured
            } else {
                Remedy::None
            };
            for fault in &health.damage {
                self.note(key((*fault).into()), remedy, || "its label or head is damaged".into());
            }
            if member.role != Role::Spare
                && let Some(trouble) = &health.trouble
            {
                let advice = format!(
                    "{} (to rebuild it there: shardfs shard replace {target} {1} {1})",
                    trouble.reason,
                    text::show(&member.location)
                );
                self.note(key(ProblemKind::Missing), Remedy::None, || advice);
            } else if health.was_stale || (member.behind.is_some() && health.damage.is_empty()) {
                self.note(key(ProblemKind::Stale), Remedy::None, || "it has missed writes".into());
            }
        }
    }

    /// Reads once more what gave no answer, so that an error that has passed is not reported as a loss.
    pub(super) fn ask_again(&mut self) -> Result<()> {
        let blocks = &self.pool.blocks;
        let began = Instant::now();
        for entry in std::mem::take(&mut self.unmapped) {
            self.ruined.remove(&entry.segment.number);
            blocks.examine(&entry, 0, &mut self.examination(), self)?;
        }
        let mut bytes = Vec::new();
        for piece in std::mem::take(&mut self.unanswered) {
            bytes.resize((piece.end - piece.start) as usize, 0);
            let reread = blocks.read_verified_since(Addr(piece.start), &mut bytes, Some(began));
            if reread.is_err() {
                self.unanswered.push(piece);
            }
        }
        // These are the maps that have now failed twice.
        self.unanswered
            .extend(self.unmapped.iter().map(|entry| entry.start.0..entry.end.0));
        Ok(())
    }

    fn examination(&self) -> Examination {
        Examination {
            repair: if self.may_mend {
                Repair::Rewrite
            } else {
                Repair::OnlyReport
            },
            meter: self.job.meter.clone(),
            bookmarked_at: None,
        }
    }

    /// Checks every piece. A scrub goes on from where an interrupted one stopped.
    pub(super) fn check_pieces(&mut self) -> Result<Coverage> {
        let blocks = &self.pool.blocks;
        let set = &self.pool.set;
        let bookmark = if self.depth.is_scrub() {
            set.head(|head| head.jobs.scrub_from)
        } else {
            None
        };
        let (mut number, mut offset) = bookmark.unwrap_or_default();
        let limit = if self.may_mend {
            self.pool.fs.close_log()?
        } else {
            SegmentNo(u64::MAX)
        };
        self.job.begin("scrub", self.bytes_from(number));
        let mut how = self.examination();
        if self.depth.is_scrub() && self.may_mend {
            how.bookmarked_at = Some(clock::now());
        }
        while let Some(entry) = blocks.next_closed(number, |_| true)
            && entry.segment.number < limit
        {
            let from = if entry.segment.number == number { offset } else { 0 };
            if let Err(error) = blocks.examine(&entry, from, &mut how, self) {
                if self.may_mend {
                    // The bookmark, and what has been found so far, must outlast this run.
                    set.publish_amendments()?;
                }
                return Err(error);
            }
            number = entry.segment.number.next();
            offset = 0;
        }
        Ok(if bookmark.is_some() {
            Coverage::Rest
        } else {
            Coverage::All
        })
    }

    /// The bytes on all the shards of the segments from `first` on.
    fn bytes_from(&self, first: SegmentNo) -> u64 {
        let segments = self.pool.blocks.segments();
        let ahead = segments.iter().filter(|(segment, _)| segment.number >= first);
        ahead.map(|(segment, bytes)| bytes * segment.shards.len() as u64).sum()
    }

    /// Notes that a segment has stripes beyond repair.
    fn note_ruin(&mut self, entry: &Arc<Entry>) -> &mut Ruin {
        self.ruined.entry(entry.segment.number).or_insert_with(|| Ruin {
            entry: entry.clone(),
            problems: BTreeMap::new(),
        })
    }
}

impl Findings for Check<'_> {
    fn note_bad_map(&mut self, entry: &Arc<Entry>, error: &Error) {
        match error {
            Error::Unanswered(_) => self.unmapped.push(entry.clone()),
            _ => self.lost.push(entry.start.0..entry.end.0),
        }
        self.note_ruin(entry);
    }

    fn note_bad_chunk(&mut self, entry: &Arc<Entry>, chunk: &BadChunk) {
        let set = &self.pool.set;
        let segment = &entry.segment;
        let slot = segment.shards[chunk.column];
        let is_present = set.readable(slot).is_some();
        let is_readable = chunk.outlook == Outlook::Readable;
        // A crash may have cut the commit short on this shard, which is no fault of the shard's.
        if is_present && is_readable && self.pool.blocks.is_unconfirmed(segment.number, chunk.stripe.at) {
            return;
        }
        let lags = set.lags_at(slot, segment.number);
        let stale = ProblemKey::on(slot, ProblemKind::Stale);
        let is_missed_write = is_present && lags && self.problems.contains_key(&stale) && chunk.flaw == Flaw::MISSING;
        let key = if is_missed_write {
            stale
        } else {
            ProblemKey::on(slot, chunk.flaw.reported().into())
        };
        let remedy = if chunk.rewritten { Remedy::Cured } else { Remedy::None };
        self.note(key, remedy, || {
            format!("first at byte {} of {}", chunk.stripe.at, segment.file_name())
        });
        if is_present {
            set.blame(slot, segment.number, chunk.flaw.reported(), 1);
        }
        if !is_readable {
            *self.note_ruin(entry).problems.entry(key).or_default() += 1;
        }
    }

    fn note_unreadable(&mut self, addresses: Range<u64>, outlook: Outlook) {
        if outlook == Outlook::Lost {
            self.lost.push(addresses);
        } else {
            self.unanswered.push(addresses);
        }
    }

    fn note_failed_flush(&mut self, slot: Slot, error: &Error) {
        let key = ProblemKey::on(slot, ProblemKind::Missing);
        self.note(key, Remedy::None, || error.to_string());
    }

    fn has_met_ruins(&self) -> bool {
        !self.ruined.is_empty()
    }

    fn step(&mut self, bytes: u64) -> Result<()> {
        self.checked_bytes += bytes;
        self.job.step(bytes)
    }
}
