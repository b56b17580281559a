//! Follows a change to the pool's settings. Each extent says how it is packed, so what is stored stays as it is.

use super::Fs;
use crate::block::index::dedup::DedupIndex;

impl Fs {
    /// Packs new bytes as the head now says.
    pub fn follow_settings(&self) {
        let mut state = self.state.lock();
        let settings = self.set.settings();
        *self.settings.lock() = settings;
        match (settings.dedup_bytes, state.dedup.take()) {
            (Some(_), Some(dedup)) => state.dedup = Some(dedup),
            (Some(_), None) => state.dedup = self.empty_dedup_index(),
            (None, Some(dedup)) => DedupIndex::delete(dedup),
            (None, None) => {}
        }
    }
}
