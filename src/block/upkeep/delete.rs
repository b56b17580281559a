//! Deletes the files of segments that have just left the table. They go only when a head names the commit
//! that dropped them, their readers are done, and no commit that was passed over may need them.

use std::sync::Arc;

use super::{Commits, Maintenance};
use crate::block::Blocks;
use crate::block::table::Entry;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::shards::publish::Published;

impl Blocks {
    /// Deletes the files of segments that have left the table, unless they are kept. A head names the commit first,
    /// since a recovery that passed over it would want them back.
    pub(super) fn commit_and_delete(
        &self,
        maintenance: &Maintenance,
        dropped: &[Arc<Entry>],
        commits: &dyn Commits,
    ) -> Result<()> {
        if dropped.is_empty() {
            return Ok(());
        }
        let published = match self.commit_for_good(commits) {
            Ok(published) => published,
            Err(error) => {
                // The files are left to a sweep, which is now due on every shard.
                self.swept.lock().clear();
                return Err(error);
            }
        };
        self.delete_dropped(maintenance, dropped, &published);
        commits.tidy_later()
    }

    fn delete_dropped(&self, maintenance: &Maintenance, dropped: &[Arc<Entry>], _: &Published) {
        // A read that began before the swap may still be on its way to the old files.
        self.wait_for_readers();
        self.forget_superseded();
        self.forget_hollowed_that_are_gone();
        for entry in dropped {
            let number = entry.segment.number;
            self.maps.remove(&number);
            let is_kept = self.set.head(|head| head.annex.keeps_for_a_commit(number));
            if !is_kept {
                self.remove_files(maintenance, &entry.segment);
            }
        }
    }

    fn forget_hollowed_that_are_gone(&self) {
        let mut gone = self.set.head(|head| head.annex.hollowed.clone());
        gone.retain(|number| self.segment(*number).is_none());
        self.set.forget_hollowed(&gone);
    }

    /// Removes a segment's file from all its shards at once, and checks nothing: no commit that could be opened
    /// may name the segment. A shard that is out of service, or fails here, is swept when it returns.
    pub(super) fn remove_files(&self, _: &Maintenance, segment: &Segment) {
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
}
