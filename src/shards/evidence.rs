//! What the shards' answers prove. A piece is good, proven bad, or not answered for, and the last is never
//! taken for either of the others. Only a person's `Consent` stands in for evidence.

use serde::{Deserialize, Serialize};

/// What is wrong with a piece, a label or a head.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Fault {
    Missing,
    /// Its bytes do not match their hash.
    Bitrot,
    /// Its hash is good and its HMAC is not.
    Forged,
    /// It disagrees with its segment on index, k, m, codec or length.
    Inconsistent,
}

/// Why a piece or a head is not to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// The right shard answered, and the bytes are wrong or not there.
    Bad(Fault),
    /// It may be rewritten from good pieces, but nothing may be concluded from it.
    NoAnswer,
}

/// What the answers about one stripe add up to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outlook {
    /// It has k good chunks.
    Readable,
    /// It has too few, and would have enough if the shards that gave no answer hold theirs.
    Undecided,
    /// It would have too few even then.
    Lost,
}

/// A person's leave to give up on what a shard that gives no answer may still hold.
#[derive(Clone, Copy, Debug)]
pub struct Consent(());

impl Flaw {
    pub const MISSING: Self = Self::Bad(Fault::Missing);

    /// The word for it in reports, where a piece that cannot be read counts as missing.
    pub fn reported(self) -> Fault {
        match self {
            Self::Bad(fault) => fault,
            Self::NoAnswer => Fault::Missing,
        }
    }
}

impl Outlook {
    pub fn of(good: usize, unanswered: usize, k: usize) -> Self {
        if good >= k {
            Self::Readable
        } else if good + unanswered >= k {
            Self::Undecided
        } else {
            Self::Lost
        }
    }
}

impl Consent {
    /// From the flag `--discard-lost`, and from nowhere else. Background work never has it.
    #[expect(
        clippy::fn_params_excessive_bools,
        reason = "the argument is the command line's flag itself"
    )]
    pub fn from_flag(discard_lost: bool) -> Option<Self> {
        discard_lost.then_some(Self(()))
    }
}
