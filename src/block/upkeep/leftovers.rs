//! Deletes what a crash has left, from a pool too full to take a head, which is open only for reading.
//! With no head to make the last commit final, a file goes only if every shard has shown that no commit needs it.

use std::io;
use std::sync::Arc;

use crate::backend::disk::Disk;
use crate::block::Blocks;
use crate::coding::layout::Segment;
use crate::shards::head::Role;
use crate::shards::probe::Records;

impl Blocks {
    /// Whether the commit might yet be passed over, so that what it freed would be in use again.
    pub(super) fn could_be_passed_over(&self) -> bool {
        let generation = self.generation();
        self.set
            .heads_found()
            .iter()
            .any(|head| head.generation() != generation)
    }

    /// Whether every shard has shown its head and its log, so that whatever follows the commit is proven torn.
    pub(super) fn knows_the_end(&self) -> bool {
        let members = self.set.members();
        let all_have_answered = members
            .iter()
            .filter(|(member, _)| member.role != Role::Spare)
            .all(|(_, health)| health.trouble.is_none() && health.damage.is_empty());
        self.is_next_torn && self.set.head(|head| head.annex.kept.is_empty()) && all_have_answered
    }

    /// Whether a file is a leftover that no commit which could be opened names.
    pub fn is_leftover(&self, name: &str) -> bool {
        let Some(number) = Segment::number_in(name) else {
            return false;
        };
        let is_later = number >= self.log.lock().next_segment;
        if self.knows(name) || !self.knows_the_end() {
            return false;
        }
        // An earlier file may be one that this very commit dropped, which the commit before would want back.
        is_later || !self.could_be_passed_over()
    }

    /// Deletes the leftovers on a shard.
    pub fn remove_leftovers(&self, disk: &Arc<Disk>) -> io::Result<()> {
        let mut names = disk.ask(|backend| backend.list()).wait()?;
        names.retain(|name| self.is_leftover(name));
        let removal = disk.change(move |backend| {
            for name in &names {
                backend.remove(name)?;
            }
            Ok(())
        });
        removal.wait()
    }
}
