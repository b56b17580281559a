//! How a head refers to commits: by name, and by the place of a record.
//! A tip carries its segment's geometry and shards, so its record can be read with no other metadata.

use serde::{Deserialize, Serialize};

use crate::coding::layout::{Segment, Span};
use crate::ids::{Generation, WriterId};
use crate::keys::Hash;

/// Names one commit of one history.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitId {
    pub writer: WriterId,
    pub generation: Generation,
}

/// A commit record that is known to be durable.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tip {
    pub segment: Segment,
    pub record: Span,
    pub generation: Generation,
    pub hash: Hash,
}

impl Tip {
    pub(super) fn is_sound(&self) -> bool {
        self.segment.check().is_ok() && self.record.check().is_ok()
    }
}
