//! Has a spare take the place of a shard that has failed, if it has the room for that.

use crate::admin::pool::Pool;
use crate::clock;
use crate::error::Result;
use crate::ids::Slot;
use crate::shards::head::{Member, Role};
use crate::shards::roles::Successor;
use crate::shards::set::{Trouble, TroubleKind};

impl Pool {
    fn ready_spares(&self) -> Vec<Slot> {
        let members = self.set.members().into_iter();
        let ready = members.filter(|(member, health)| member.role == Role::Spare && health.writable().is_some());
        ready.map(|(member, _)| member.slot).collect()
    }

    /// Hands the place of each shard that is faulted, or has been away for the shard timeout, to a spare.
    pub fn call_spares(&self) -> Result<()> {
        let set = &self.set;
        let Some(_casting) = self.casting.try_lock() else {
            return Ok(());
        };
        let is_given_up = |trouble: &Trouble| {
            trouble.kind == TroubleKind::Faulted || clock::since(trouble.since) >= set.transport().timeout
        };
        for (old, health) in set.members() {
            if old.role != Role::Active || !health.trouble.as_ref().is_some_and(is_given_up) {
                continue;
            }
            let fitting = || {
                self.ready_spares()
                    .into_iter()
                    .find(|spare| set.can_replace(*spare, old.slot))
            };
            if fitting().is_none() {
                continue;
            }
            // The choice must not rest on an old reading.
            self.blocks.look_at_room();
            if let Some(spare) = fitting() {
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
    pub fn is_casting(&self) -> bool {
        self.casting.is_locked()
    }

    /// A notice for each spare that could not take every shard's place.
    pub(in crate::admin) fn notices_of_spares(&self) -> Vec<String> {
        let (set, mut notices) = (&self.set, Vec::new());
        let is_active = |member: &&Member| member.role == Role::Active;
        let active: Vec<Slot> = set.head(|head| {
            head.members
                .iter()
                .filter(is_active)
                .map(|member| member.slot)
                .collect()
        });
        for spare in self.ready_spares() {
            let beyond_it = active.iter().filter(|slot| !set.can_replace(spare, **slot));
            let names: Vec<String> = beyond_it.map(|slot| set.name_of(*slot)).collect();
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
