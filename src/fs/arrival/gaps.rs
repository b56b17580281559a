//! How two pools agree on a base from which either may have purged files. A purged snapshot keeps its identity, and
//! knows the inodes in which it differs from the one that was taken. Both sides leave those out of the base.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::quoted;
use crate::error::{Error, Result};
use crate::fs::inodes::InodeSet;
use crate::fs::records::{Purged, VolumeRecord};
use crate::ids::PeerId;
use crate::keys::{hash, prefix};
use crate::wire;

/// What a sender says of purges. It follows the header, unless it says nothing.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gaps {
    /// Of the snapshot that is sent, and of the sender's copy of the base.
    pub own: Option<Arc<Purged>>,
    pub base: Option<Arc<Purged>>,
    /// The sender takes these to be absent from the base, so the receiver removes them first.
    pub afresh: InodeSet,
}

/// The inodes in which two copies of a snapshot may differ.
pub fn uncommon(one: Option<&Purged>, other: Option<&Purged>) -> InodeSet {
    match (one, other) {
        (Some(one), Some(other)) if one.id == other.id => InodeSet::default(),
        (Some(one), Some(other)) => one.inodes.union(&other.inodes),
        (Some(only), None) | (None, Some(only)) => only.inodes.clone(),
        (None, None) => InodeSet::default(),
    }
}

impl Gaps {
    /// What a partly arrived snapshot notes as its source. It goes on only from one that says the same of purges.
    pub fn resuming_as(&self, source: PeerId) -> PeerId {
        if *self == Self::default() {
            return source;
        }
        PeerId(prefix(&hash(&wire::encode(&(source, self)))))
    }

    /// Fails unless the receiver's copy of the base is as the sender's, in all that the stream builds on.
    pub(super) fn check_fits(&self, base: &VolumeRecord) -> Result<()> {
        if !self
            .afresh
            .includes(&uncommon(self.base.as_deref(), base.ties.purged.as_deref()))
        {
            return Err(Error::Invalid(format!(
                "files have been purged from the base {} that the stream builds on. `shardfs replicate` allows for that",
                quoted(&base.name)
            )));
        }
        Ok(())
    }
}
