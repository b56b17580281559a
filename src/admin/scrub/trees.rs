//! The check of trees, refcounts and the index, and the discarding of what is lost.
//! Nothing is discarded while a shard that might restore it is out of service.

use super::{Check, Damage, Depth, ProblemKey, References, Remedy, Ruin};
use crate::block::Thoroughness;
use crate::block::index::census::{Comparison, OnMismatch};
use crate::error::{Dismiss, Error, Result};
use crate::fs::check::LostRanges;
use crate::shards::annex::{Doubt, Kept};
use crate::shards::evidence::Consent;
use crate::shards::head::Role;
use crate::text;

impl Check<'_> {
    /// Finds the files that the unreadable pieces belong to. `fsck` also checks every tree, and the index.
    pub(super) fn check_trees(&mut self) -> Result<Damage> {
        let fs = &self.pool.fs;
        let _bypass = self.pool.blocks.bypass_node_cache();
        fs.complete_catalog()
            .ignore_because("the report names a gap in the catalog as damage");
        let references = if self.depth.is_scrub() {
            References::NotCounted
        } else {
            self.check_stored_index()?;
            self.check_refcounts()?
        };
        let mut ranges = [self.lost.as_slice(), &self.unanswered].concat();
        if references == References::SomeUnreadable {
            // A count that does not add up may have met references to blocks that were reclaimed.
            ranges.extend(self.pool.blocks.reclaimed_addresses());
        }
        let unreadable = LostRanges::new(ranges);
        if self.may_mend && !self.lost.is_empty() {
            fs.drop_damaged_partials(&LostRanges::new(self.lost.clone()))?;
        }
        let unclean = if self.depth.is_scrub() && unreadable.is_empty() {
            Vec::new()
        } else {
            fs.check_volumes(&unreadable)?
        };
        let mut lost_files = Vec::new();
        for (record, report) in &unclean {
            lost_files.extend(fs.lost_paths(record, report)?.iter().map(|path| text::to_text(path)));
        }
        Ok(Damage {
            references,
            unreadable,
            unclean,
            lost_files,
            is_catalog_damaged: fs.catalog_is_damaged(),
        })
    }

    fn check_stored_index(&mut self) -> Result<()> {
        let (complaint, remedy) = if self.may_mend {
            // A writer has already rebuilt a bad index, when it opened the pool.
            (self.pool.fs.index_complaint().map(String::from), Remedy::Cured)
        } else {
            (self.pool.blocks.check_index()?, Remedy::None)
        };
        // After a crash the index may be anywhere, and the next writer sees to it.
        if self.pool.was_closed
            && let Some(complaint) = complaint
        {
            self.note(ProblemKey::INDEX, remedy, || complaint);
        }
        Ok(())
    }

    /// Checks the refcounts against the trees, and mends them if it may.
    fn check_refcounts(&mut self) -> Result<References> {
        let fs = &self.pool.fs;
        match fs.check_references()? {
            Comparison::Incomplete => return Ok(References::SomeUnreadable),
            Comparison::Agrees => return Ok(References::AllRead),
            Comparison::Differs => {}
        }
        let mut remedy = Remedy::None;
        if self.may_mend {
            fs.close_log()?;
            fs.rebuild_index(OnMismatch::Overrule)?;
            if !self.pool.blocks.totals().doubtful {
                remedy = Remedy::Cured;
            }
        }
        self.note(ProblemKey::INDEX, remedy, || {
            "the refcounts do not match the trees".into()
        });
        Ok(References::AllRead)
    }

    /// Puts the damage to the trees and the catalog in the report.
    pub(super) fn note_damage(&mut self, damage: &Damage, remedy: Remedy) {
        for (record, report) in &damage.unclean {
            let path = text::escape(&[self.pool.fs.mount_path(record), b"/".to_vec()].concat());
            for fault in &report.faults {
                self.note(ProblemKey::STRUCTURE, remedy, || format!("in {path}: {fault}"));
            }
        }
        if damage.is_catalog_damaged || damage.references == References::SomeUnreadable {
            self.note(ProblemKey::STRUCTURE, remedy, || {
                "part of a tree, or of the list of snapshots and clones, cannot be read".into()
            });
        }
    }

    /// With a person's consent, discards what is lost. That is a cure only if a second check finds nothing wrong.
    pub(super) fn discard_if_asked(&mut self, damage: &Damage) -> Result<Remedy> {
        let Depth::FsckAndDiscard(consent) = self.depth else {
            return Ok(Remedy::None);
        };
        if !self.may_mend {
            return Ok(Remedy::None);
        }
        let is_anything_lost =
            !damage.unclean.is_empty() || damage.references == References::SomeUnreadable || !self.ruined.is_empty();
        let mut remedy = Remedy::None;
        if is_anything_lost {
            self.discard(damage, consent)?;
            if self.pool.fs.check_volumes(&damage.unreadable)?.is_empty() && !self.pool.blocks.totals().doubtful {
                remedy = Remedy::Cured;
            }
        }
        self.discard_kept(consent);
        Ok(remedy)
    }

    /// Fails while a shard that is out of service may hold what seems lost.
    fn check_none_could_restore(&self) -> Result<()> {
        for (member, health) in self.pool.set.members() {
            let is_out_of_service = health.trouble.is_some() || health.readable().is_none();
            if member.role != Role::Spare && is_out_of_service {
                return Err(Error::Invalid(format!(
                    "nothing was discarded, because shard {0} is out of service and may hold what is lost. \
                     Bring it back, or give it up: shardfs shard replace POOL {0} NEW --discard-lost",
                    text::show(&member.location)
                )));
            }
        }
        Ok(())
    }

    fn discard(&self, damage: &Damage, consent: Consent) -> Result<()> {
        let fs = &self.pool.fs;
        self.check_none_could_restore()?;
        // The counts are wrong from here until the census, so a crash between must not trust them.
        self.pool.blocks.close_index();
        for (record, report) in &damage.unclean {
            fs.discard_lost(record.id, &report.damaged, &damage.unreadable, consent)?;
        }
        fs.drop_damaged_partials(&damage.unreadable)?;
        fs.discard_lost_catalog(&damage.unreadable, consent)?;
        fs.close_log()?;
        let unreferenced = fs.rebuild_index(OnMismatch::Overrule)?;
        fs.commit(Thoroughness::Tidy)?;
        for proof in unreferenced {
            if self.ruined.contains_key(&proof.entry().segment.number) {
                self.pool.blocks.abandon(proof, fs)?;
            }
        }
        Ok(())
    }

    /// Gives up the commits and files that are kept in doubt, unless a shard that is away might still complete them.
    fn discard_kept(&mut self, consent: Consent) {
        let set = &self.pool.set;
        let all_present = set.absentees().is_empty();
        let remedy = if all_present { Remedy::Cured } else { Remedy::None };
        // What this very opening has gone back from stays, since the person has yet to hear of it.
        let known = set
            .heads_found()
            .into_iter()
            .next()
            .map(|head| head.annex.kept)
            .unwrap_or_default();
        let is_news = |kept: &Kept| matches!(kept.why, Doubt::RolledBack(_)) && !known.contains(kept);
        for kept in set.head(|head| head.annex.kept.clone()) {
            self.note(ProblemKey::STRUCTURE, remedy, || match kept.tip() {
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
    pub(super) fn clear_ruins(&mut self) -> Result<()> {
        if self.ruined.is_empty() {
            return Ok(());
        }
        let fs = &self.pool.fs;
        let blocks = &self.pool.blocks;
        // A deleted volume refers to its blocks until it has been taken apart.
        fs.reap_while(|| true)?;
        for Ruin { entry, problems } in std::mem::take(&mut self.ruined).into_values() {
            blocks
                .rewrite(&[blocks.group_of(entry.clone())], &|_| Ok(()), fs)
                .ignore_because("a damaged segment that stays is reported as such");
            if blocks.segment(entry.segment.number).is_none() {
                for (key, count) in problems {
                    self.cure(key, count);
                }
            }
        }
        Ok(())
    }
}
