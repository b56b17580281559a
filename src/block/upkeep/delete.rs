//! Deletes the files of segments that have just left the table.
//! They go only when a head names the commit that dropped them, and their readers are done.

use std::sync::Arc;

use super::{Commits, Maintenance};
use crate::block::Blocks;
use crate::block::table::Entry;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::shards::publish::Published;

impl Blocks {
    pub(in crate::block) fn remove_files(&self, segment: &Segment) {
        let mut tickets = Vec::new();
        for slot in &segment.shards {
            let name = segment.file_name();
            match self.set.writable(*slot) {
                Some(disk) => tickets.push((*slot, disk.change(move |backend| backend.remove(&name)))),
                None => self.set.note_unswept(*slot),
            }
        }
        for (slot, ticket) in tickets {
            if let Err(error) = ticket.wait() {
                self.set.fail(slot, &error);
            }
        }
    }

    /// Deletes the files of segments that have left the table. A head names the commit first, since a
    /// recovery that passed over it would want them back.
    pub(super) fn commit_and_delete(
        &self,
        _: &Maintenance,
        dropped: &[Arc<Entry>],
        commits: &dyn Commits,
    ) -> Result<()> {
        if dropped.is_empty() {
            return Ok(());
        }
        match self.commit_for_good(commits) {
            Ok(published) => self.delete(dropped, &published),
            Err(error) => {
                // The files are left to a sweep, which is now due on every shard.
                self.swept.lock().clear();
                return Err(error);
            }
        }
        commits.tidy_later()
    }

    fn delete(&self, dropped: &[Arc<Entry>], _: &Published) {
        self.wait_for_readers();
        self.forget_superseded();
        let mut gone = self.set.head(|head| head.annex.hollowed.clone());
        gone.retain(|number| self.segment(*number).is_none());
        self.set.forget_hollowed(&gone);
        for entry in dropped {
            self.maps.remove(&entry.segment.number);
            if !self
                .set
                .head(|head| head.annex.keeps_for_a_commit(entry.segment.number))
            {
                self.remove_files(&entry.segment);
            }
        }
    }
}
