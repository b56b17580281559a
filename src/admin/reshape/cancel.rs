//! Undoes an unfinished replace, remove or takeover. The shard that was leaving is active again, and its
//! successor leaves instead, by the same drain and with the same proofs.

use parking_lot::MutexGuard;

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::guard::unlock;
use crate::ids::Slot;
use crate::shards::head::{Member, Role};
use crate::shards::probe::Urge;

impl Pool {
    /// The leaving member whose successor is `successor`.
    fn predecessor_of(&self, successor: Slot) -> Option<Slot> {
        let role = Role::Leaving {
            successor: Some(successor),
        };
        self.set
            .head(|head| Some(head.members.iter().find(|member| member.role == role)?.slot))
    }

    /// Fails unless the shard is leaving and could stay.
    fn check_cancellable(&self, member: &Member) -> Result<()> {
        let set = &self.set;
        let name = set.name_of(member.slot);
        if !member.is_leaving() {
            let predecessor = self.predecessor_of(member.slot).map(|slot| set.name_of(slot));
            return Err(Error::Invalid(match predecessor {
                Some(other) => format!(
                    "shard {name} is not leaving; it is taking the place of {other}. To undo that: \
                     shardfs shard cancel TARGET {other}. To finish it: shardfs shard remove TARGET {other}"
                ),
                None => format!("shard {name} is not being replaced or removed, so there is nothing to cancel"),
            }));
        }
        if set.successor_of(member.slot).is_some() && set.writable(member.slot).is_none() {
            return Err(Error::Invalid(format!(
                "shard {name} is out of service, so it cannot take its place again. Bring it back first, \
                 or name another successor: shardfs shard replace TARGET {name} NEW"
            )));
        }
        Ok(())
    }

    /// Takes the turn, and stops any command that has it in order to move `leaving` out.
    fn take_turn_from_move(&self, leaving: Slot) -> Result<MutexGuard<'_, ()>> {
        self.called_off.lock().push(leaving);
        let turn = self.take_turn();
        self.called_off.lock().retain(|slot| *slot != leaving);
        turn
    }

    pub(in crate::admin) fn cancel_shard(&self, location: &Location, job: &Job) -> Result<()> {
        self.set.check_writable()?;
        self.probe(Urge::Insistent);
        let member = self.require_member(location)?;
        self.check_cancellable(&member)?;

        let _turn = self.take_turn_from_move(member.slot)?;
        // The move went on while the turn was awaited, so the member is looked at again.
        let roles = self.roles.lock();
        let Some(member) = self.set.head(|head| head.member(member.slot).cloned()) else {
            return Err(Error::Invalid(format!(
                "shard {location} has just left the pool, so it is too late to cancel"
            )));
        };
        self.check_cancellable(&member)?;
        let successor = self.set.successor_of(member.slot);
        self.set.cancel_leaving(member.slot, successor)?;
        unlock(roles);
        self.catch_up(job)?;
        if let Some(successor) = successor {
            self.drain_now(successor, None, job)?;
        }
        self.blocks.sweep(&self.fs)
    }
}
