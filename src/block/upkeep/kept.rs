//! Commits that were passed over, and files that no head vouches for. They stay until the shards prove that
//! there is nothing to keep, or a person gives them up.

use crate::block::Blocks;
use crate::block::recovery::scan::{Fate, Scan};
use crate::error::{Error, Result};
use crate::shards::annex::{Doubt, Kept};
use crate::shards::evidence::Consent;
use crate::shards::head::Phase;
use crate::stripe::reader::Reader;

const CACHE_BYTES: usize = 4 << 20;

impl Blocks {
    /// Looks again at each commit that was passed over for want of an answer, once its shards are all there.
    /// Fails if one of those gives none, so that it is worth another try.
    pub fn review_kept(&self) -> Result<()> {
        let (set, head) = (&self.set, self.set.head(Clone::clone));
        let mut outcome = Ok(());
        for kept in &head.annex.kept {
            let Doubt::Undecided(tip) = &kept.why else { continue };
            if tip.segment.shards.iter().any(|slot| set.readable(*slot).is_none()) {
                continue;
            }
            let reader = Reader::forgiving(set, CACHE_BYTES);
            let verdict = match Scan::new(set, &tip.segment, &reader, &head)?.follow(tip, Phase::Writing) {
                Ok((commit, _)) if commit.tip != *tip => Some(Kept {
                    why: Doubt::PassedOver(tip.clone()),
                    ..kept.clone()
                }),
                Ok((_, Fate::Torn)) => None,
                // What the shards prove lost stays kept, for a person to give up.
                Err(Error::Lost(_) | Error::Corrupt(_)) => continue,
                Ok(_) | Err(_) => {
                    outcome = Err(Error::Unanswered(
                        "a commit that was passed over still cannot be judged".into(),
                    ));
                    continue;
                }
            };
            set.amend(|head| {
                head.annex.kept.retain(|other| other != kept);
                head.annex.kept.extend(verdict);
            });
            set.health_bell.ring();
        }
        outcome
    }

    /// Stops keeping the files that `chosen` picks. The next sweep deletes them.
    pub fn give_up_kept(&self, _: Consent, chosen: impl Fn(&Kept) -> bool) {
        let mut given_up = self.set.head(|head| head.annex.kept.clone());
        given_up.retain(chosen);
        if !given_up.is_empty() {
            self.set
                .amend(|head| head.annex.kept.retain(|kept| !given_up.contains(kept)));
            self.set.health_bell.ring();
        }
    }
}
