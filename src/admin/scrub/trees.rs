//! The check of trees, refcounts and the index, and the discarding of what is lost.
//! Nothing is discarded while a shard that might restore it is out of service.

use std::collections::HashMap;

use super::{Check, ProblemKind};
use crate::block::Thoroughness;
use crate::block::index::census::OnMismatch;
use crate::error::{Error, Result};
use crate::fs::catalog::VolumeRecord;
use crate::fs::check::{LostRanges, VolumeReport};
use crate::shards::annex::{Doubt, Kept};
use crate::shards::evidence::Consent;
use crate::shards::head::Role;
use crate::text;

impl Check<'_> {
    /// Checks each distinct tree once, and returns the volumes that are not clean.
    pub(super) fn check_volumes(&self, lost: &LostRanges) -> Result<Vec<(VolumeRecord, VolumeReport)>> {
        let fs = &self.pool.fs;
        let (mut known, mut unclean) = (HashMap::<_, VolumeReport>::new(), Vec::new());
        for record in fs.volumes() {
            let report = match known
                .get(&record.root)
                .cloned()
                .map_or_else(|| fs.check_volume(record.id, lost), Ok)
            {
                Err(Error::Stale) => continue,
                report => report?,
            };
            known.insert(record.root, report.clone());
            unclean.extend((!report.is_clean()).then_some((record, report)));
        }
        Ok(unclean)
    }

    /// Checks the refcounts and the stored index, and mends them if it may. Returns whether all references could be read.
    pub(super) fn check_index(&mut self) -> Result<bool> {
        let (fs, key) = (&self.pool.fs, (ProblemKind::Index, None));
        // After a crash the index may be anywhere, and the next writer sees to it.
        let complaint = if self.mend {
            fs.index_complaint().map(String::from)
        } else {
            self.pool.blocks.check_index()?
        };
        complaint
            .filter(|_| self.pool.was_closed)
            .into_iter()
            .for_each(|complaint| self.note(key, self.mend, || complaint));
        let verdict = fs.check_references()?;
        if verdict == Some(false) {
            if self.mend {
                fs.close_log()?;
                fs.rebuild_index(OnMismatch::Overrule)?;
            }
            let cured = self.mend && !self.pool.blocks.totals().doubtful;
            self.note(key, cured, || "the refcounts do not match the trees".into());
        }
        Ok(verdict.is_some())
    }

    pub(super) fn discard(
        &self,
        unclean: &[(VolumeRecord, VolumeReport)],
        lost: &LostRanges,
        consent: Consent,
    ) -> Result<()> {
        let fs = &self.pool.fs;
        let mut holders = self
            .pool
            .set
            .members()
            .into_iter()
            .filter(|(member, _)| member.role != Role::Spare);
        if let Some((member, _)) = holders.find(|(_, health)| health.trouble.is_some() || health.readable().is_none()) {
            return Err(Error::Invalid(format!(
                "nothing was discarded, because shard {0} is out of service and may hold what is lost. \
                 Bring it back, or give it up: shardfs shard replace POOL {0} NEW --discard-lost",
                text::show(&member.location)
            )));
        }
        // The counts are wrong from here until the census, so a crash between must not trust them.
        self.pool.blocks.close_index();
        for (record, report) in unclean {
            fs.discard_lost(record.id, &report.damaged, lost, consent)?;
        }
        fs.discard_lost_catalog(lost, consent)?;
        fs.close_log()?;
        let unreferenced = fs.rebuild_index(OnMismatch::Overrule)?;
        fs.commit(Thoroughness::Tidy)?;
        for proof in unreferenced
            .into_iter()
            .filter(|proof| self.ruined.contains_key(&proof.entry().segment.number))
        {
            self.pool.blocks.abandon(proof, fs)?;
        }
        Ok(())
    }

    /// Gives up the commits and files that are kept in doubt, unless a shard that is away might still complete them.
    pub(super) fn discard_kept(&mut self, consent: Consent) {
        let set = &self.pool.set;
        let all_present = set.absentees().is_empty();
        // What this very opening has gone back from stays, since the person has yet to hear of it.
        let known = set
            .heads_found()
            .into_iter()
            .next()
            .map(|head| head.annex.kept)
            .unwrap_or_default();
        let is_news = |kept: &Kept| matches!(kept.why, Doubt::RolledBack(_)) && !known.contains(kept);
        for kept in set.head(|head| head.annex.kept.clone()) {
            self.note((ProblemKind::Structure, None), all_present, || match kept.tip() {
                Some(tip) if is_news(&kept) => {
                    format!(
                        "generation {} could not be used, so the pool has gone back",
                        tip.generation.0
                    )
                }
                Some(tip) => format!(
                    "a commit from generation {} on is kept apart from the pool",
                    tip.generation.0
                ),
                None => "files that no head vouches for are kept".into(),
            });
        }
        if all_present {
            set.give_up_kept(consent, |kept| !is_news(kept));
        }
    }

    /// Rewrites ruined segments. That works once nothing refers to the lost bytes.
    pub(super) fn clear_ruins(&mut self) {
        let (fs, blocks) = (&self.pool.fs, &self.pool.blocks);
        for (entry, problems) in std::mem::take(&mut self.ruined).into_values() {
            if let Err(error) = blocks.rewrite(&[blocks.group_of(entry.clone())], &|_| Ok(()), fs) {
                log::debug!("a damaged segment stays: {error}");
            }
            if blocks.segment(entry.segment.number).is_none() {
                problems.into_iter().for_each(|(key, count)| self.cure(key, count));
            }
        }
    }
}
