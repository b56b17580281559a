//! Undoes an unfinished replace, remove or takeover. The shard that was leaving is active again, and its
//! successor leaves instead, by the same drain and with the same proofs.

use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::shards::head::{Member, Role};
use crate::shards::probe::Urge;

impl Pool {
    /// Fails unless the shard is leaving and could stay.
    fn check_cancellable(&self, member: &Member) -> Result<()> {
        let (set, name) = (&self.set, self.set.name_of(member.slot));
        if !member.is_leaving() {
            let is_forerunner = |other: &&Member| {
                other.role
                    == Role::Leaving {
                        successor: Some(member.slot),
                    }
            };
            let forerunner = set.head(|head| head.members.iter().find(is_forerunner).map(|other| other.slot));
            return Err(Error::Invalid(match forerunner.map(|slot| set.name_of(slot)) {
                Some(other) => format!(
                    "shard {name} is not leaving; it is taking the place of {other}. To undo that: \
                     shardfs shard cancel TARGET {other}. To finish it: shardfs shard remove TARGET {other}"
                ),
                None => format!("shard {name} is not being replaced or removed, so there is nothing to cancel"),
            }));
        }
        if self.set.successor_of(member.slot).is_some() && set.writable(member.slot).is_none() {
            return Err(Error::Invalid(format!(
                "shard {name} is out of service, so it cannot take its place again. Bring it back first, \
                 or name another successor: shardfs shard replace TARGET {name} NEW"
            )));
        }
        Ok(())
    }

    pub fn cancel_shard(&self, location: &Location, job: &Job) -> Result<()> {
        self.set.check_writable()?;
        self.probe(Urge::Insistent);
        let (member, _) = self.require_member(location)?;
        self.check_cancellable(&member)?;

        self.called_off.lock().push(member.slot);
        let turn = self.take_turn();
        self.called_off.lock().retain(|slot| *slot != member.slot);
        let _turn = turn?;

        let casting = self.casting.lock();
        let Some(member) = self.set.head(|head| head.member(member.slot).cloned()) else {
            return Err(Error::Invalid(format!(
                "shard {location} has just left the pool, so it is too late to cancel"
            )));
        };
        self.check_cancellable(&member)?;
        let successor = self.set.successor_of(member.slot);
        self.set.cancel_leaving(member.slot, successor)?;
        drop(casting);
        self.catch_up(job)?;
        if let Some(successor) = successor {
            self.drain_now(successor, None, job)?;
        }
        self.blocks.sweep(&self.fs)
    }
}
