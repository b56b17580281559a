//! What the head remembers for the layers above: how far long jobs have come, and which files are kept.
//! Only evidence or a person's consent ends the keeping of a file.

use super::annex::{Doubt, Kept};
use super::evidence::Consent;
use super::head::{Head, Settings};
use super::set::ShardSet;
use crate::coding::codec::Geometry;
use crate::error::Result;
use crate::ids::SegmentNo;

/// What a check that has come to its end says about damage beyond the parity.
#[derive(Clone, Copy)]
pub enum Losses {
    /// It read everything, and no file is lost.
    None,
    /// It proves no loss, and does not disprove an earlier one.
    Unsettled,
    Proven,
}

impl ShardSet {
    /// Has new segments take another geometry, and records that the old ones are to follow.
    pub fn begin_restripe(&self, geometry: Geometry) -> Result<()> {
        let published = self.publish(|head| {
            head.settings.geometry = geometry;
            head.jobs.restriping = true;
        });
        // A head that missed its quorum has been changed all the same.
        self.revise_placement();
        published
    }

    /// Changes how new data is packed and confirmed. If the head misses its quorum, it has been changed all the same.
    pub fn change_settings(&self, settings: Settings) -> Result<()> {
        let published = self.publish(|head| {
            head.settings = Settings {
                geometry: head.settings.geometry,
                ..settings
            }
        });
        // With a lower `confirm`, a suspended pool may take writes again.
        self.health_bell.ring();
        self.work_bell.ring();
        published
    }

    /// Has a head go out by which a copy of a shard from before now can tell that a column may have moved since.
    pub fn announce_move(&self) -> Result<()> {
        self.publish(Head::skip_slot)
    }

    pub fn end_restripe(&self) -> Result<()> {
        self.publish(|head| head.jobs.restriping = false)
    }

    /// Notes the segment and the file offset at which an interrupted scrub resumes.
    pub fn bookmark_scrub(&self, segment: SegmentNo, offset: u64) {
        self.amend(|head| head.jobs.scrub_from = Some((segment, offset)));
    }

    pub fn end_scrub(&self, at_s: i64, losses: Losses) {
        self.amend(|head| {
            head.jobs.scrub_from = None;
            head.jobs.scrubbed_at_s = Some(at_s);
            match losses {
                Losses::None => head.jobs.data_lost = false,
                Losses::Unsettled => {}
                Losses::Proven => head.jobs.data_lost = true,
            }
        });
    }

    /// Notes that waste is about to be punched out of a segment.
    pub fn note_hollowed(&self, number: SegmentNo) {
        self.amend(|head| head.annex.note_hollowed(number));
    }

    /// Forgets hollowed segments that have left the pool.
    pub fn forget_hollowed(&self, gone: &[SegmentNo]) {
        if !gone.is_empty() {
            self.amend(|head| head.annex.hollowed.retain(|number| !gone.contains(number)));
        }
    }

    /// Keeps some segments' files from being deleted.
    pub fn keep(&self, kept: Kept) {
        self.amend(|head| head.annex.keep(kept));
    }

    /// Stops keeping the files of a commit that the shards have since proved torn.
    pub fn forget_torn(&self, kept: &Kept) {
        self.amend(|head| head.annex.kept.retain(|other| other != kept));
        self.health_bell.ring();
    }

    /// Goes on keeping the same files, for another reason.
    pub fn revise_doubt(&self, kept: &Kept, why: Doubt) {
        self.amend(|head| {
            head.annex.kept.retain(|other| other != kept);
            head.annex.kept.push(Kept {
                why,
                numbers: kept.numbers.clone(),
            });
        });
        self.health_bell.ring();
    }

    /// Stops keeping the files that `chosen` picks. The next sweep deletes them.
    pub fn give_up_kept(&self, _: Consent, chosen: impl Fn(&Kept) -> bool) {
        let mut given_up = self.head(|head| head.annex.kept.clone());
        given_up.retain(chosen);
        if !given_up.is_empty() {
            self.amend(|head| head.annex.kept.retain(|kept| !given_up.contains(kept)));
            self.health_bell.ring();
        }
    }
}
