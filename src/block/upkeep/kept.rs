//! Commits that were passed over, and files that no head vouches for. They stay until the shards prove that
//! there is nothing to keep, or a person gives them up.

use crate::block::Blocks;
use crate::block::recovery::scan::{Fate, Scan};
use crate::error::{Error, Result};
use crate::shards::annex::Doubt;
use crate::shards::head::Phase;
use crate::stripe::reader::Reader;

const CACHE_BYTES: usize = 4 << 20;

impl Blocks {
    /// Looks again at each commit that was passed over for want of an answer, once its shards are all there.
    /// Fails if one of those gives none, so that it is worth another try.
    pub fn review_kept(&self) -> Result<()> {
        let set = &self.set;
        let head = set.head(Clone::clone);
        let mut outcome = Ok(());
        for kept in &head.annex.kept {
            let Doubt::Undecided(tip) = &kept.why else { continue };
            if tip.segment.shards.iter().any(|slot| set.readable(*slot).is_none()) {
                continue;
            }
            let reader = Reader::forgiving(set, CACHE_BYTES);
            let scan = Scan::new(set, &tip.segment, &reader, &head)?;
            match scan.follow(tip, Phase::Writing) {
                // The commit after the tip is whole after all.
                Ok((commit, _)) if commit.tip != *tip => set.revise_doubt(kept, Doubt::PassedOver(tip.clone())),
                // This alone lets the files go without a person.
                Ok((_, Fate::Torn)) => set.forget_torn(kept),
                Ok((_, Fate::Whole | Fate::Undecided | Fate::Unknown(_))) => outcome = Err(still_undecided()),
                Err(error @ (Error::Lost(_) | Error::Corrupt(_))) => {
                    log::debug!("a commit that was passed over stays kept, for a person to give up: {error}");
                }
                Err(error) => {
                    log::debug!("a commit that was passed over cannot be read now: {error}");
                    outcome = Err(still_undecided());
                }
            }
        }
        outcome
    }
}

fn still_undecided() -> Error {
    Error::Unanswered("a commit that was passed over still cannot be judged".into())
}
