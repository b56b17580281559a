//! The part of a head that records what is in doubt. It follows the head's other fields, and is left out
//! while it is empty. Only evidence or a person takes anything out of it.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::head::Tip;
use super::ids::{SegmentNo, Slot};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Annex {
    pub kept: Vec<Kept>,
    /// Absent members that a person has said not to wait for. They count for no quorum until they return.
    pub written_off: Vec<Slot>,
}

/// Segment files that are not deleted, although the pool may have no use for them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Kept {
    pub why: Doubt,
    pub numbers: Range<SegmentNo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Doubt {
    /// A commit after this one looked torn, while a shard that might have completed it gave no answer.
    Undecided(Tip),
    /// The same, and the commit has since proved to be whole.
    PassedOver(Tip),
    /// This commit could not be read, and a person chose to go on from an earlier one.
    RolledBack(Tip),
    /// The shard at this location had lost its head, so nothing says which history its files belong to.
    HeadLost(String),
}

impl Kept {
    /// Where the search for the commit that is kept begins, if one is.
    pub fn tip(&self) -> Option<&Tip> {
        match &self.why {
            Doubt::Undecided(tip) | Doubt::PassedOver(tip) | Doubt::RolledBack(tip) => Some(tip),
            Doubt::HeadLost(_) => None,
        }
    }
}

impl Annex {
    pub fn keep(&mut self, kept: Kept) {
        if !self.kept.contains(&kept) {
            self.kept.push(kept);
        }
    }

    /// Whether a file of this number stays, though no commit of this history names it.
    pub fn keeps_stray(&self, number: SegmentNo) -> bool {
        self.kept.iter().any(|kept| kept.numbers.contains(&number))
    }

    /// Whether a commit that is kept may need this segment, so that its files stay even if it is dropped.
    pub fn keeps_for_a_commit(&self, number: SegmentNo) -> bool {
        self.kept.iter().any(|kept| kept.tip().is_some() && kept.numbers.contains(&number))
    }
}
