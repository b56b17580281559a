//! Changes the members' roles. Each change is in the head before any column moves for it, so a move resumes
//! after a crash. A member leaves the pool only through `retire.rs`.

use super::head::Role;
use super::set::ShardSet;
use crate::error::Result;
use crate::ids::Slot;

/// Who takes a leaving shard's columns.
#[derive(Clone, Copy)]
pub enum Successor {
    TheOthers,
    NewShard(Slot),
    /// It is a spare again if the move is cancelled.
    Spare(Slot),
}

impl Successor {
    fn slot(self) -> Option<Slot> {
        match self {
            Self::TheOthers => None,
            Self::NewShard(slot) | Self::Spare(slot) => Some(slot),
        }
    }
}

impl ShardSet {
    /// Makes a spare an active member.
    pub fn activate(&self, slot: Slot) -> Result<()> {
        self.publish(|head| head.set_role(slot, Role::Active))
    }

    /// Marks a shard as leaving, and its successor as active.
    pub fn begin_leaving(&self, leaving: Slot, successor: Successor) -> Result<()> {
        let published = self.publish(|head| {
            head.set_role(
                leaving,
                Role::Leaving {
                    successor: successor.slot(),
                },
            );
            if let Some(slot) = successor.slot() {
                head.set_role(slot, Role::Active);
            }
            head.annex.stand_ins.retain(|slot| *slot != leaving);
            if let Successor::Spare(slot) = successor {
                head.annex.stand_ins.push(slot);
            }
        });
        // A head that missed its quorum has been changed all the same.
        self.revise_placement();
        published
    }

    /// Makes a leaving shard active again. Its successor, if it has one, leaves instead.
    pub fn cancel_leaving(&self, staying: Slot, successor: Option<Slot>) -> Result<()> {
        let published = self.publish(|head| {
            head.set_role(staying, Role::Active);
            if let Some(slot) = successor {
                head.set_role(
                    slot,
                    Role::Leaving {
                        successor: Some(staying),
                    },
                );
            }
            head.skip_slot();
        });
        // A head that missed its quorum has been changed all the same.
        self.revise_placement();
        published
    }

    /// The shard that is to take a leaving shard's columns, if one was named and is still active.
    pub fn successor_of(&self, leaving: Slot) -> Option<Slot> {
        self.head(|head| {
            let Role::Leaving { successor } = head.member(leaving)?.role else {
                return None;
            };
            let successor = head.member(successor?)?;
            (successor.role == Role::Active).then_some(successor.slot)
        })
    }

    /// The successor, if it is out of service.
    pub fn failed_successor(&self, leaving: Slot) -> Option<Slot> {
        self.successor_of(leaving)
            .filter(|successor| self.writable(*successor).is_none())
    }
}
