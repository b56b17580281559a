//! Changes the passphrase, by rewriting the labels. Of the labels that differ, the one that was written last decides,
//! so the change takes effect with its first label, and whoever next writes to the pool gives it to the others.

use super::label::Label;
use super::set::ShardSet;
use crate::error::{Error, Result};
use crate::keys::{Mask, WrappedKey};

/// The pool's key under its passphrase, if it has one.
#[derive(Clone, Default)]
pub(super) struct Wrapping {
    pub key: Option<WrappedKey>,
    pub number: u64,
    /// Some label of a shard in service has another.
    pub is_uneven: bool,
}

impl Wrapping {
    pub fn newest_of(labels: &[&Label]) -> Self {
        let Some(newest) = labels.iter().max_by_key(|label| label.wrapping) else {
            return Self::default();
        };
        Self {
            key: newest.wrapped_key.clone(),
            number: newest.wrapping,
            is_uneven: labels.iter().any(|label| label.wrapped_key != newest.wrapped_key),
        }
    }
}

impl ShardSet {
    /// Returns once every shard in service has the new passphrase, and those are a quorum, so that every later writer
    /// sees it. The others get it when they return. No shard may be enrolled meanwhile.
    pub fn change_passphrase(&self, mask: &Mask) -> Result<()> {
        // A change that was cut short may have left its number on a shard that is away. Heads have been written since.
        self.publish_afresh()?;
        // A shard that is on its way back must not be put in service with the labels that it was given a moment ago.
        let _probing = self.probing.lock();
        {
            let mut state = self.state.lock();
            let number = state.head.sequence.max(state.wrapping.number.saturating_add(1));
            state.wrapping = Wrapping {
                key: Some(self.keys.wrap(mask)),
                number,
                is_uneven: false,
            };
        }
        self.rewrite_labels();
        self.require_writable_quorum().map_err(|error| {
            Error::NoQuorum(format!(
                "the new passphrase has reached too few shards, so keep both until the command has succeeded: {error}"
            ))
        })
    }

    /// Gives the labels that lack them the newest passphrase, and each feature which others have.
    pub fn even_out_labels(&self) -> Result<()> {
        if self.state.lock().wrapping.is_uneven {
            let _probing = self.probing.lock();
            self.rewrite_labels();
            self.state.lock().wrapping.is_uneven = false;
        }
        self.even_out_features()
    }
}
