//! Deletes segment files. One goes only when no commit that could still be opened has a use for it on that
//! shard, and its readers are done. Each deletion holds `maintenance`, so no copy is being written meanwhile.

use std::io;
use std::sync::Arc;

use super::Commits;
use crate::backend::disk::Disk;
use crate::block::Blocks;
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::Slot;
use crate::shards::head::{HEAD_FILE, Role};
use crate::shards::probe::{Records, Swept};

/// The state in which a shard was swept.
#[derive(Clone, Copy)]
pub(in crate::block) struct Occasion {
    setbacks: u64,
    /// No shard was stale or leaving, so no column that has moved was spared.
    was_settled: bool,
}

/// What a file is to the shard that has it.
enum Standing {
    Needed,
    /// Its column is on another shard now.
    MovedOff,
    Dead,
}

impl Blocks {
    fn standing(&self, name: &str, slot: Slot) -> Standing {
        let may_go =
            Segment::number_in(name).is_some_and(|number| !self.set.head(|head| head.annex.keeps_stray(number)));
        let log = self.log.lock();
        if !may_go || log.forms_of(name).any(|segment| segment.shards.contains(&slot)) {
            Standing::Needed
        } else if log.knows(name) {
            Standing::MovedOff
        } else {
            Standing::Dead
        }
    }

    /// The files of a listing that can go. The shard has shown a head of this history, or else its files are kept.
    fn needless(&self, slot: Slot, names: &[String]) -> Vec<String> {
        self.forget_superseded();
        // While a shard leaves, such a file may be a column that is on its way here.
        let is_draining = self
            .set
            .head(|head| head.members.iter().any(|member| member.is_leaving()));
        let moves_are_final = !is_draining && self.set.reason_to_keep(slot).is_none();
        let can_go = |name: &&String| match self.standing(name, slot) {
            Standing::Needed => false,
            Standing::MovedOff => moves_are_final,
            Standing::Dead => true,
        };
        names.iter().filter(can_go).cloned().collect()
    }

    fn is_settled(&self) -> bool {
        self.set.head(|head| {
            head.members
                .iter()
                .all(|member| member.behind.is_none() && !member.is_leaving())
        })
    }

    /// The shards in service that may have got needless files since they were swept.
    fn due_for_a_sweep(&self) -> Vec<Slot> {
        let (is_settled, mut swept, mut due) = (self.is_settled(), self.swept.lock(), Vec::new());
        for (member, health) in self
            .set
            .members()
            .into_iter()
            .filter(|(_, health)| health.writable().is_some())
        {
            match swept.get_mut(&member.slot) {
                Some(last) if last.setbacks == health.setbacks && (last.was_settled || !is_settled) => {
                    last.was_settled &= is_settled;
                }
                _ => due.push(member.slot),
            }
        }
        due
    }

    /// Deletes the files that the shards in service have no need of.
    pub fn sweep(&self, commits: &dyn Commits) -> Result<()> {
        let slots: Vec<Slot> = self
            .set
            .head(|head| head.members.iter().map(|member| member.slot).collect());
        self.sweep_shards(&slots, commits)
    }

    /// Sweeps the shards that have returned, or on which a move or a deletion may have left files.
    pub fn sweep_if_due(&self, commits: &dyn Commits) -> Result<()> {
        let due = self.due_for_a_sweep();
        if due.is_empty() {
            return Ok(());
        }
        self.sweep_shards(&due, commits)
    }

    /// Deletes what crashes, absences and moves have left on those of the shards that are in service.
    fn sweep_shards(&self, slots: &[Slot], commits: &dyn Commits) -> Result<()> {
        let maintenance = self.maintenance.lock();
        self.make_table_final(&maintenance, commits)?;
        self.set.check_writable()?;
        let was_settled = self.is_settled();
        for (member, health) in self
            .set
            .members()
            .into_iter()
            .filter(|(member, _)| slots.contains(&member.slot))
        {
            let Some(watch) = self.set.watch(member.slot) else {
                continue;
            };
            let Some(disk) = self.set.writable(member.slot) else {
                continue;
            };
            let mut names = match disk.ask(|backend| backend.list()).wait() {
                Ok(names) => names,
                Err(error) => {
                    log::debug!(
                        "shard {} keeps its dead files until the next sweep: {error}",
                        disk.location
                    );
                    Vec::new()
                }
            };
            let needless = self.needless(member.slot, &names);
            if !needless.is_empty() {
                self.set.ensure_published()?;
                self.wait_for_readers();
            }
            names.retain(|name| Segment::number_in(name).is_some() || name == HEAD_FILE);
            let keeps_only_a_head = names.len() == needless.len() + 1 && names.iter().any(|name| name == HEAD_FILE);
            for name in needless.into_iter().take_while(|_| self.set.has_stayed(&watch)) {
                if let Err(error) = disk.change(move |backend| backend.remove(&name)).wait() {
                    self.set.fail(member.slot, &error);
                }
            }
            if member.role == Role::Spare && keeps_only_a_head && self.set.has_stayed(&watch) {
                self.set.strip_spare(member.slot);
            }
            self.swept.lock().insert(
                member.slot,
                Occasion {
                    setbacks: health.setbacks,
                    was_settled,
                },
            );
        }
        Ok(())
    }
}

impl Records for Blocks {
    fn knows(&self, name: &str) -> bool {
        self.log.lock().knows(name)
    }

    fn sweep_returning(&self, slot: Slot, disk: &Arc<Disk>) -> io::Result<Swept> {
        // Whoever holds the lock may be waiting for this very shard.
        let Some(_maintenance) = self.maintenance.try_lock() else {
            return Ok(Swept::NotNow);
        };
        let names = disk.ask(|backend| backend.list()).wait()?;
        for name in self.needless(slot, &names) {
            disk.change(move |backend| backend.remove(&name)).wait()?;
        }
        Ok(Swept::Done)
    }
}
