//! Deletes the segment files that crashes, absences and moves have left on a shard. One goes only when no commit
//! that could still be opened has a use for it there, and the head does not keep it: see `Standing`.
//! A sweep holds `maintenance`, since a copy that is being written is in no table, and would look dead.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::{Commits, Maintenance};
use crate::backend::disk::Disk;
use crate::block::Blocks;
use crate::clock;
use crate::coding::layout::Segment;
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::shards::head::{HEAD_FILE, Member, Role};
use crate::shards::health::Watch;
use crate::shards::probe::{Records, Swept};

const RETRY_INTERVAL: Duration = Duration::from_secs(60);

/// The state in which a shard was swept.
#[derive(Clone, Copy)]
pub(in crate::block) struct Occasion {
    setbacks: u64,
    /// No shard was stale or leaving, so no column that has moved was spared.
    was_settled: bool,
    /// When it is due again, if the shard could not be listed.
    retry_at: Option<Instant>,
}

/// What a file is to the shard that has it.
enum Standing {
    /// A commit that could be opened has it on this shard, or the head keeps it, or it is arriving,
    /// or it is no segment's file.
    Needed,
    /// Every commit that could be opened and names it has its column on another shard.
    MovedOff,
    /// No commit that could be opened names it.
    Dead,
}

impl Blocks {
    /// Deletes the files that the shards in service have no need of.
    pub fn sweep(&self, commits: &dyn Commits) -> Result<()> {
        let slots: Vec<Slot> = self
            .set
            .head(|head| head.members.iter().map(|member| member.slot).collect());
        self.sweep_shards(&slots, commits)
    }

    /// Fails unless the last sweep of each shard in service has listed it, and none may have been kept from a dead file.
    pub fn check_swept(&self) -> Result<()> {
        if self.set.head(|head| !head.annex.kept.is_empty()) {
            return Err(Error::Failed(
                "the pool keeps some files in doubt; see the notices in `shardfs status`".into(),
            ));
        }
        for (member, health) in self.set.members() {
            let last = self.swept.lock().get(&member.slot).copied();
            let is_swept = last.is_some_and(|last| last.retry_at.is_none() && last.setbacks == health.setbacks);
            if health.writable().is_some() && !is_swept {
                return Err(Error::Unanswered(format!(
                    "shard {} could not be swept",
                    self.set.name_of(member.slot)
                )));
            }
        }
        Ok(())
    }

    /// Sweeps the shards that have returned, or on which a move or a deletion may have left files.
    pub fn sweep_if_due(&self, commits: &dyn Commits) -> Result<()> {
        let due = self.due_for_a_sweep();
        if due.is_empty() {
            return Ok(());
        }
        self.sweep_shards(&due, commits)
    }

    /// The shards in service that may have got needless files since they were swept.
    fn due_for_a_sweep(&self) -> Vec<Slot> {
        let is_settled = self.is_settled();
        let mut swept = self.swept.lock();
        let mut due = Vec::new();
        for (member, health) in self.set.members() {
            if health.writable().is_none() {
                continue;
            }
            let Some(last) = swept.get_mut(&member.slot) else {
                due.push(member.slot);
                continue;
            };
            let has_been_away = last.setbacks != health.setbacks;
            let has_settled_since = is_settled && !last.was_settled;
            let is_retry_due = last.retry_at.is_some_and(|at| at <= clock::now());
            if has_been_away || has_settled_since || is_retry_due {
                due.push(member.slot);
            } else if !is_settled {
                // Columns may move now, so another sweep is due once the pool has settled.
                last.was_settled = false;
            }
        }
        due
    }

    /// Whether no shard is stale or leaving.
    fn is_settled(&self) -> bool {
        self.set.head(|head| {
            head.members
                .iter()
                .all(|member| member.behind.is_none() && !member.is_leaving())
        })
    }

    fn sweep_shards(&self, slots: &[Slot], commits: &dyn Commits) -> Result<()> {
        let maintenance = self.maintenance.lock();
        // Otherwise the files of a segment that has just been dropped would count as needed.
        self.make_table_final(&maintenance, commits)?;
        self.set.check_writable()?;
        let was_settled = self.is_settled();
        for (member, health) in self.set.members() {
            if slots.contains(&member.slot) {
                let occasion = Occasion {
                    setbacks: health.setbacks,
                    was_settled,
                    retry_at: None,
                };
                self.sweep_shard(&maintenance, &member, occasion)?;
            }
        }
        Ok(())
    }

    /// Sweeps one shard, if it is in service.
    fn sweep_shard(&self, maintenance: &Maintenance, member: &Member, mut occasion: Occasion) -> Result<()> {
        let Some(watch) = self.set.watch(member.slot) else {
            return Ok(());
        };
        let Some(disk) = self.set.writable(member.slot) else {
            return Ok(());
        };
        let names = match disk.ask(|backend| backend.list()).wait() {
            Ok(names) => names,
            Err(error) => {
                log::debug!(
                    "shard {} keeps its dead files until the next sweep: {error}",
                    disk.location
                );
                occasion.retry_at = Some(clock::now() + RETRY_INTERVAL);
                Vec::new()
            }
        };
        let needless = self.needless(maintenance, member.slot, &names);
        let is_spare_to_strip = member.role == Role::Spare && leaves_only_a_head(&names, &needless);
        self.delete_needless(maintenance, &watch, &disk, needless)?;
        if is_spare_to_strip && self.set.has_stayed(&watch) {
            self.set.strip_spare(member.slot);
        }
        self.swept.lock().insert(member.slot, occasion);
        Ok(())
    }

    /// Sweeps just one file off a shard, which spares listing it.
    pub(super) fn sweep_file(&self, slot: Slot, segment: &Segment, commits: &dyn Commits) -> Result<()> {
        let maintenance = self.maintenance.lock();
        self.make_table_final(&maintenance, commits)?;
        let needless = self.needless(&maintenance, slot, &[segment.file_name()]);
        match (self.set.watch(slot), self.set.writable(slot)) {
            (Some(watch), Some(disk)) if !needless.is_empty() => {
                self.delete_needless(&maintenance, &watch, &disk, needless)
            }
            _ => {
                // A whole sweep looks at it again.
                self.swept.lock().remove(&slot);
                Ok(())
            }
        }
    }

    fn delete_needless(&self, _: &Maintenance, watch: &Watch, disk: &Arc<Disk>, needless: Vec<String>) -> Result<()> {
        if needless.is_empty() {
            return Ok(());
        }
        // The files were judged by the head in memory, so the shards must hold that head before any goes.
        self.set.ensure_published()?;
        self.wait_for_readers();
        for name in needless {
            // After a setback the listing is out of date, and the shard is due for another sweep.
            if !self.set.has_stayed(watch) {
                break;
            }
            if let Err(error) = disk.change(move |backend| backend.remove(&name)).wait() {
                self.set.fail(watch.slot(), &error);
            }
        }
        Ok(())
    }

    /// The files of a listing that can go. The shard has shown a head of this history, or else its files are kept.
    fn needless(&self, maintenance: &Maintenance, slot: Slot, names: &[String]) -> Vec<String> {
        self.forget_superseded();
        let moves_are_final = self.moves_are_final(slot);
        let can_go = |name: &&String| match self.standing(maintenance, name, slot) {
            Standing::Needed => false,
            Standing::MovedOff => moves_are_final,
            Standing::Dead => true,
        };
        names.iter().filter(can_go).cloned().collect()
    }

    /// Whether the columns that have moved off a shard will not be wanted there again.
    fn moves_are_final(&self, slot: Slot) -> bool {
        // While a shard leaves, such a file may be a column that is on its way here.
        let is_any_leaving = self
            .set
            .head(|head| head.members.iter().any(|member| member.is_leaving()));
        !is_any_leaving && self.set.reason_to_keep(slot).is_none()
    }

    fn standing(&self, _: &Maintenance, name: &str, slot: Slot) -> Standing {
        let Some(number) = Segment::number_in(name) else {
            return Standing::Needed;
        };
        if self.set.head(|head| head.annex.keeps_stray(number)) {
            return Standing::Needed;
        }
        let is_incoming = *self.incoming.lock() == Some((number, slot));
        let log = self.log.lock();
        if log
            .forms_of(name)
            .any(|segment| is_incoming || segment.shards.contains(&slot))
        {
            Standing::Needed
        } else if log.knows(name) {
            Standing::MovedOff
        } else {
            Standing::Dead
        }
    }
}

/// Whether a listing has a head, and no segment file but the needless ones.
fn leaves_only_a_head(names: &[String], needless: &[String]) -> bool {
    let segment_files = names.iter().filter(|name| Segment::number_in(name).is_some()).count();
    segment_files == needless.len() && names.iter().any(|name| name == HEAD_FILE)
}

impl Records for Blocks {
    fn knows(&self, name: &str) -> bool {
        self.log.lock().knows(name)
    }

    /// This commits nothing, so the files of a segment whose dropping is not final yet stay as needed.
    fn sweep_returning(&self, slot: Slot, disk: &Arc<Disk>) -> io::Result<Swept> {
        // Whoever holds the lock may be waiting for this very shard.
        let Some(maintenance) = self.maintenance.try_lock() else {
            return Ok(Swept::NotNow);
        };
        let names = disk.ask(|backend| backend.list()).wait()?;
        for name in self.needless(&maintenance, slot, &names) {
            disk.change(move |backend| backend.remove(&name)).wait()?;
        }
        Ok(Swept::Done)
    }
}
