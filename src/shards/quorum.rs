//! Counts the shards against what reading, a head or a write needs, and says which are missing if they are too few.
//! Only a person's consent stops an absent member from being counted.

use super::evidence::Consent;
use super::head::{Head, Settings};
use super::set::ShardSet;
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::Slot;
use crate::text;

/// `1 is needed`, `2 are needed`, for a sentence that has named the shards already.
fn so_many_needed(count: usize) -> String {
    let verb = if count == 1 { "is" } else { "are" };
    format!("{count} {verb} needed")
}

impl ShardSet {
    /// Fails, with the counts and the reasons, unless `needed` shards that hold data are present.
    pub fn require_present(&self, needed: usize) -> Result<()> {
        let mut members = self.members();
        members.retain(|(member, _)| !member.is_spare());
        let found = members.iter().filter(|(_, health)| health.readable().is_some()).count();
        if found >= needed {
            return Ok(());
        }
        let total = text::count(members.len(), "shard");
        let troubles = self.troubles();
        let mut why = format!(
            "found {found} of the pool's {total}, and {}{troubles}",
            so_many_needed(needed)
        );
        if found >= self.settings().geometry.k() {
            why += "\nThe pool can be mounted with --read-only. To give up shards that are dead: \
                    shardfs shard replace POOL OLD NEW --discard-lost";
        }
        Err(Error::NoQuorum(why))
    }

    /// Fails unless there are enough shards to read from, counting retired ones.
    pub fn require_readable(&self) -> Result<()> {
        self.require_present(self.settings().geometry.k().saturating_sub(self.retired().len()))
    }

    /// Fails unless there are enough shards to write a head.
    pub fn require_quorum(&self) -> Result<()> {
        self.require_present(self.head(Head::quorum))
    }

    /// If too many members are away for a quorum, stops counting them. What they hold is not given up by this.
    pub fn write_off_absentees(&self, _: Consent) {
        if self.require_quorum().is_ok() {
            return;
        }
        let absentees = self.absentees();
        for member in &absentees {
            log::warn!(
                "shard {} counts for no quorum until it is back",
                text::show(&member.location)
            );
        }
        let slots: Vec<Slot> = absentees.iter().map(|member| member.slot).collect();
        self.amend(|head| head.annex.written_off = slots);
    }

    /// Fails while a new head would miss its quorum.
    pub fn require_writable_quorum(&self) -> Result<()> {
        let state = self.state.lock();
        let found = state.writable_members().len();
        let needed = state.head.quorum();
        unlock(state);
        if found >= needed {
            return Ok(());
        }
        Err(Error::NoQuorum(format!(
            "{}, and {}{}",
            text::count_and_verb(found, "shard", "takes writes", "take writes"),
            so_many_needed(needed),
            self.troubles()
        )))
    }

    pub fn data_shards_in_service(&self) -> usize {
        self.state.lock().data_shards_in_service()
    }

    /// Fails while too few shards are in service for a write to count.
    pub fn check_confirmable(&self) -> Result<()> {
        let state = self.state.lock();
        let Settings { geometry, confirm, .. } = state.head.settings;
        let found = state.data_shards_in_service();
        let needed = state.head.quorum().max(geometry.k() + usize::from(confirm));
        if found >= needed {
            return Ok(());
        }
        Err(Error::Suspended(format!(
            "{} in service, and a write needs {needed}",
            text::count_and_verb(found, "shard", "is", "are")
        )))
    }

    /// Whether the shards that are away could form a quorum of their own, and so a second history.
    pub fn could_fork(&self) -> bool {
        let state = self.state.lock();
        let away = state.head.data_members().count() - state.writable_members().len();
        away >= state.head.quorum()
    }

    /// Fails, naming the shards in trouble, if a write reached too few.
    pub fn require(&self, held: usize, needed: usize) -> Result<()> {
        if held >= needed {
            return Ok(());
        }
        Err(Error::NoQuorum(format!(
            "a write reached {} and needs {needed}{}",
            text::count(held, "shard"),
            self.troubles()
        )))
    }

    /// A line for each member that is out of service, to end a message with.
    fn troubles(&self) -> String {
        let mut lines = String::new();
        for (member, health) in self.members() {
            if let Some(trouble) = health.trouble {
                lines += &format!("\n  shard {}: {}", text::show(&member.location), trouble.reason);
            }
        }
        lines
    }
}
