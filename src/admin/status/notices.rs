//! What the owner should know that is no shard's state: files that are kept in doubt, repairs that wait,
//! and a scrub that is overdue. Each notice says what to do about it.

use super::PartialSnapshot;
use crate::admin::pool::Pool;
use crate::admin::upkeep::waits::{Obstacle, Task};
use crate::error::Error;
use crate::fs::items::{InodeNo, Timestamp};
use crate::ids::Slot;
use crate::shards::annex::{Doubt, Kept};
use crate::shards::head::Head;
use crate::text;

/// After this long a scrub is advised.
const SCRUB_AGE_S: i64 = 45 * 24 * 3600;
/// The most files that are named for their refused pages.
const REFUSED_FILES: usize = 20;

fn about_kept(kept: &Kept, target: &str) -> String {
    let give_up = format!("shardfs fsck {target} --repair --discard-lost");
    let (what, tip) = match &kept.why {
        Doubt::Undecided(tip) => {
            let what = format!(
                "a commit after generation {} was passed over while a shard was away, and may have been acknowledged",
                tip.generation.0
            );
            (what, tip)
        }
        Doubt::PassedOver(tip) => {
            let what = format!(
                "a commit after generation {} was passed over while a shard was away, and has since proved to be whole",
                tip.generation.0
            );
            (what, tip)
        }
        Doubt::RolledBack(tip) => (
            format!(
                "the pool was made to go on from another commit than generation {}",
                tip.generation.0
            ),
            tip,
        ),
        Doubt::HeadLost(location) => {
            return format!(
                "shard {} had lost its head, and held files that this pool does not know. They are kept; to delete them: {give_up}",
                text::show(location)
            );
        }
    };
    format!(
        "{what}. Its files are kept, and older data gives no space back meanwhile. To copy it out, with its shards there: \
         shardfs extract DEST SHARD... --key-file KEY --passed-over={}. To give it up: {give_up}",
        tip.generation.0
    )
}

/// The notices that follow from a head alone.
pub(super) fn of_head(head: &Head, target: &str) -> Vec<String> {
    let mut notices: Vec<_> = head.annex.kept.iter().map(|kept| about_kept(kept, target)).collect();
    if is_scrub_overdue(head) {
        notices.push(scrub_advice(target));
    }
    notices
}

/// A notice for each transfer that was cut.
pub(super) fn of_partials(partials: &[PartialSnapshot], target: &str) -> Vec<String> {
    let notice = |partial: &PartialSnapshot| {
        let into = partial
            .into
            .as_deref()
            .map(|clone| format!(" --into {}", text::escape_text(clone)));
        format!(
            "the snapshot \"{}\" has only partly been received ({}). `shardfs replicate` resumes it. \
             To free it instead: shardfs receive {target} --abort{}",
            text::escape_text(&partial.name),
            text::size(partial.received_bytes),
            into.unwrap_or_default()
        )
    };
    partials.iter().filter(|partial| !partial.running).map(notice).collect()
}

pub(super) fn is_scrub_overdue(head: &Head) -> bool {
    head.jobs
        .scrubbed_at_s
        .is_some_and(|at| Timestamp::now().seconds.saturating_sub(at) > SCRUB_AGE_S)
}

pub(super) fn scrub_advice(target: &str) -> String {
    format!("it is time for a scrub: shardfs scrub {target}")
}

impl Pool {
    /// Finds out whether the main tree's root directory can be read.
    pub(in crate::admin) fn look_at_root(&self) {
        let root = self
            .fs
            .view(self.fs.main_volume())
            .and_then(|view| view.inode(InodeNo::ROOT));
        *self.root_trouble.lock() = root.err();
    }

    /// Tells the log and the owner that changes to a mapped file are lost. Its program may never hear of it.
    pub fn note_refused_pages(&self, path: &[u8], cause: &Error) {
        let notice = format!(
            "changes that a program made to {} through a shared mapping could not be stored, and are lost: {cause}. \
             Check that file, or write it again",
            text::escape(path)
        );
        log::error!("{notice}");
        let mut refused = self.refused_pages.lock();
        let notice = if refused.len() < REFUSED_FILES {
            notice
        } else {
            "more mapped files have lost changes; the log names them".into()
        };
        if !refused.contains(&notice) {
            refused.push(notice);
        }
        self.set.health_bell().ring();
    }

    /// A notice for each repair that waits, each spare that is too small, each file that has lost mapped pages,
    /// and a main tree that cannot be entered.
    pub(super) fn own_notices(&self, target: &str) -> Vec<String> {
        let mut notices = self.notices_of_spares();
        notices.extend(self.refused_pages.lock().iter().cloned());
        if let Some(cause) = &*self.root_trouble.lock() {
            notices.push(format!(
                "the root directory cannot be read: {cause}. If no shard that is away can be brought back, \
                 --accept-rollback opens the newest commit in which it can"
            ));
        }
        if self.fs.erasure().from.is_some() {
            notices.push(format!(
                "purged files are still on the shards as waste. To erase them: shardfs gc {target}"
            ));
        }
        let obstacles = self.waits.lock().obstacles();
        for (task, obstacle) in obstacles {
            notices.push(self.about_wait(task, &obstacle, target));
        }
        notices
    }

    fn about_wait(&self, task: Task, obstacle: &Obstacle, target: &str) -> String {
        let why = obstacle.describe(&self.set);
        match task {
            Task::Catalog | Task::Review => why,
            Task::CatchUp(slot) => format!("shard {} stays stale for now: {why}", self.set.name_of(slot)),
            Task::Drain(slot) => self.about_waiting_drain(slot, &why, target),
            Task::Confirm => format!("fsync fails until enough shards hold the last commits: {why}"),
            Task::Restripe => format!("the restripe waits: {why}"),
        }
    }

    fn about_waiting_drain(&self, leaving: Slot, why: &str, target: &str) -> String {
        let set = &self.set;
        match set.failed_successor(leaving) {
            Some(successor) => format!(
                "shard {0} cannot leave yet: its successor is out of service. Bring that back, or replace it: shardfs shard replace {target} {1} NEW. \
                 To undo the move: shardfs shard cancel {target} {0}",
                set.name_of(leaving),
                set.name_of(successor)
            ),
            None => format!(
                "shard {0} cannot leave yet: {why}. To give up what cannot be had: shardfs shard remove {target} {0} --discard-lost",
                set.name_of(leaving)
            ),
        }
    }
}
