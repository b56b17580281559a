//! Has a spare take the place of a shard that has failed, if it has the room for that.
//! This only changes the roles, and never waits for a command: the drain does the rest.

use crate::admin::pool::Pool;
use crate::clock;
use crate::error::Result;
use crate::ids::Slot;
use crate::shards::head::{Member, Role};
use crate::shards::roles::Successor;
use crate::shards::state::{Trouble, TroubleKind};

impl Pool {
    fn ready_spares(&self) -> Vec<Slot> {
        let members = self.set.members().into_iter();
        let ready = members.filter(|(member, health)| member.role == Role::Spare && health.writable().is_some());
        ready.map(|(member, _)| member.slot).collect()
    }

    /// A spare in service that has the room to take a shard's place, as last known.
    fn spare_for(&self, old: Slot) -> Option<Slot> {
        self.ready_spares()
            .into_iter()
            .find(|spare| self.set.can_replace(*spare, old))
    }

    /// Hands the place of each shard that is faulted, or has been away for the shard timeout, to a spare.
    pub fn call_spares(&self) -> Result<()> {
        let set = &self.set;
        let Some(_roles) = self.roles.try_lock() else {
            return Ok(());
        };
        let calls_for_a_spare = |trouble: &Trouble| {
            trouble.kind == TroubleKind::Faulted || clock::since(trouble.since) >= set.transport().timeout
        };
        for (old, health) in set.members() {
            if old.role != Role::Active || !health.trouble.as_ref().is_some_and(calls_for_a_spare) {
                continue;
            }
            if self.spare_for(old.slot).is_none() {
                continue;
            }
            // The choice must not rest on an old reading.
            self.blocks.look_at_room();
            if let Some(spare) = self.spare_for(old.slot) {
                set.require_writable_quorum()?;
                log::warn!(
                    "the spare {} takes over from shard {}",
                    set.name_of(spare),
                    set.name_of(old.slot)
                );
                set.begin_leaving(old.slot, Successor::Spare(spare))?;
            }
        }
        Ok(())
    }

    #[cfg(test)]
    pub fn is_changing_roles(&self) -> bool {
        self.roles.is_locked()
    }

    /// A notice for each spare that could not take every shard's place.
    pub(in crate::admin) fn notices_of_spares(&self) -> Vec<String> {
        let set = &self.set;
        let is_active = |member: &&Member| member.role == Role::Active;
        let active: Vec<Slot> = set.head(|head| {
            head.members
                .iter()
                .filter(is_active)
                .map(|member| member.slot)
                .collect()
        });
        let mut notices = Vec::new();
        for spare in self.ready_spares() {
            let too_large = active.iter().filter(|slot| !set.can_replace(spare, **slot));
            let names: Vec<String> = too_large.map(|slot| set.name_of(*slot)).collect();
            if !names.is_empty() {
                notices.push(format!(
                    "the spare {} is too small to take the place of {}, and will not be used for that: add a larger one",
                    set.name_of(spare),
                    names.join(" or ")
                ));
            }
        }
        notices
    }
}
