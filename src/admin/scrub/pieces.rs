//! The check of labels and pieces. It mends what parity can restore, and collects the addresses of
//! what it cannot.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use super::{Check, ProblemKind};
use crate::block::address::Addr;
use crate::block::table::Entry;
use crate::block::upkeep::examine::{Examination, Findings, Repair};
use crate::clock;
use crate::error::{Error, Result};
use crate::ids::SegmentNo;
use crate::ids::Slot;
use crate::shards::evidence::{Flaw, Outlook};
use crate::shards::head::Role;
use crate::stripe::mend::BadChunk;
use crate::text;

impl Check<'_> {
    pub(super) fn check_members(&mut self) {
        let target = self.pool.dir.as_ref().map_or("POOL".into(), text::show);
        for (member, health) in self.pool.set.members() {
            let (slot, cured) = (Some(member.slot), self.mend && health.writable().is_some());
            health
                .damage
                .iter()
                .for_each(|fault| self.note(((*fault).into(), slot), cured, || "its label or head is damaged".into()));
            if let Some(trouble) = health.trouble.as_ref().filter(|_| member.role != Role::Spare) {
                let advice = format!(
                    "{} (to rebuild it there: shardfs shard replace {target} {1} {1})",
                    trouble.reason,
                    text::show(&member.location)
                );
                self.note((ProblemKind::Missing, slot), false, || advice);
            } else if health.was_stale || (member.behind.is_some() && health.damage.is_empty()) {
                self.note((ProblemKind::Stale, slot), false, || "it has missed writes".into());
            }
        }
    }

    /// Reads once more what gave no answer, so that an error that has passed is not reported as a loss.
    pub(super) fn ask_again(&mut self) -> Result<()> {
        let (blocks, began) = (&self.pool.blocks, Instant::now());
        for entry in std::mem::take(&mut self.unmapped) {
            self.ruined.remove(&entry.segment.number);
            blocks.examine(&entry, 0, &mut self.examination(), self)?;
        }
        let mut bytes = Vec::new();
        self.unanswered.retain(|piece| {
            bytes.resize((piece.end - piece.start) as usize, 0);
            blocks
                .read_verified_since(Addr(piece.start), &mut bytes, Some(began))
                .is_err()
        });
        self.unanswered
            .extend(self.unmapped.iter().map(|entry| entry.start.0..entry.end.0));
        Ok(())
    }

    fn examination(&self) -> Examination {
        Examination {
            repair: if self.mend { Repair::Rewrite } else { Repair::OnlyReport },
            meter: self.job.meter.clone(),
            bookmarked_at: None,
        }
    }

    /// Checks every piece, and returns whether it began at the beginning.
    pub(super) fn check_pieces(&mut self, resumable: bool) -> Result<bool> {
        let (blocks, set) = (&self.pool.blocks, &self.pool.set);
        let resumed = set.head(|head| head.jobs.scrub_from).filter(|_| resumable);
        let (mut number, mut offset) = resumed.unwrap_or_default();
        let limit = if self.mend {
            self.pool.fs.close_log()?
        } else {
            SegmentNo(u64::MAX)
        };
        let ahead = blocks
            .segments()
            .into_iter()
            .filter(|(segment, _)| segment.number >= number);
        self.job.begin(
            "scrub",
            ahead.map(|(segment, bytes)| bytes * segment.shards.len() as u64).sum(),
        );
        let mut how = self.examination();
        if resumable && self.mend {
            how.bookmarked_at = Some(clock::now());
        }
        while let Some(entry) = blocks
            .next_closed(number, |_| true)
            .filter(|entry| entry.segment.number < limit)
        {
            let outcome = blocks.examine(
                &entry,
                if entry.segment.number == number { offset } else { 0 },
                &mut how,
                self,
            );
            if outcome.is_err() && self.mend {
                set.publish_amendments()?;
            }
            outcome?;
            (number, offset) = (entry.segment.number.next(), 0);
        }
        Ok(resumed.is_none())
    }
}

impl Findings for Check<'_> {
    fn note_bad_map(&mut self, entry: &Arc<Entry>, error: &Error) {
        match error {
            Error::Unanswered(_) => self.unmapped.push(entry.clone()),
            _ => self.lost.push(entry.start.0..entry.end.0),
        }
        self.ruined
            .entry(entry.segment.number)
            .or_insert_with(|| (entry.clone(), BTreeMap::new()));
    }

    fn note_bad_chunk(&mut self, entry: &Arc<Entry>, chunk: &BadChunk) {
        let (set, segment, stripe) = (&self.pool.set, &entry.segment, &chunk.stripe);
        let slot = segment.shards[chunk.column];
        let (present, unreadable) = (set.readable(slot).is_some(), chunk.outlook != Outlook::Readable);
        if present && !unreadable && self.pool.blocks.is_unconfirmed(segment.number, stripe.at) {
            return;
        }
        let lags = set.lags_at(slot, segment.number);
        let was_stale = self.problems.contains_key(&(ProblemKind::Stale, Some(slot)));
        let key = (
            if present && lags && was_stale && chunk.flaw == Flaw::MISSING {
                ProblemKind::Stale
            } else {
                chunk.flaw.reported().into()
            },
            Some(slot),
        );
        self.note(key, chunk.rewritten, || {
            format!("first at byte {} of {}", stripe.at, segment.file_name())
        });
        if present {
            set.blame(slot, segment.number, chunk.flaw.reported(), 1);
        }
        if unreadable {
            *self
                .ruined
                .entry(segment.number)
                .or_insert_with(|| (entry.clone(), BTreeMap::new()))
                .1
                .entry(key)
                .or_default() += 1;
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
        self.note((ProblemKind::Missing, Some(slot)), false, || error.to_string());
    }

    fn has_met_ruins(&self) -> bool {
        !self.ruined.is_empty()
    }

    fn step(&mut self, bytes: u64) -> Result<()> {
        self.checked_bytes += bytes;
        self.job.step(bytes)
    }
}
