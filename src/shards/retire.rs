//! Takes a shard out of the pool. One that is not emptied keeps its label and head, so that `extract` can use it.
//!
//! # When a shard may be emptied
//!
//! Only `wipe` removes all of the pool's files from a shard, and it has two callers:
//!
//! - `ShardSet::retire`, for a member that no segment names (`Vacated`), on the conditions in `decide_disposal`.
//! - `ShardSet::dissolve`, for the places that a failed `init` had found empty and labelled.
//!
//! A spare that has stood down stays a member. A sweep takes its files one by one, as `block::upkeep` describes,
//! and `strip_spare` then takes its head.

use std::io;
use std::sync::Arc;

use super::head::{HEAD_FILE, Head, Member, Role};
use super::publish::Published;
use super::set::{ShardSet, release};
use super::state::{Health, Place};
use crate::backend::disk::Disk;
use crate::backend::{Backend, LABEL_FILES};
use crate::coding::layout::Segment;
use crate::error::Result;
use crate::ids::Slot;
use crate::text;

/// Proof that no segment has a column on a shard, as of a commit that no recovery can pass over.
pub struct Vacated(Slot);

/// What becomes of the files of a shard that has left the pool.
enum Disposal<'a> {
    /// Nothing on this disk can be wanted again.
    Empty(&'a Arc<Disk>),
    /// They may yet be wanted, and a person is told why.
    Keep { disk: &'a Arc<Disk>, reason: String },
    /// The shard is out of service, so nothing is asked of it.
    OutOfReach,
}

impl Vacated {
    pub fn check<'a>(slot: Slot, mut segments: impl Iterator<Item = &'a Segment>, _: Published) -> Option<Self> {
        if segments.any(|segment| segment.shards.contains(&slot)) {
            return None;
        }
        Some(Self(slot))
    }
}

/// Removes the pool's files from a shard. The head and the labels go last, so that what a failure leaves can be read.
pub(super) fn wipe(backend: &dyn Backend) -> io::Result<()> {
    let mut names = backend.list()?;
    names.retain(|name| Segment::number_in(name).is_some() || name == "reserve");
    names.extend([HEAD_FILE, LABEL_FILES[0], LABEL_FILES[1]].map(String::from));
    let outcome = remove_in_order(backend, &names);
    backend.release();
    outcome
}

/// Stops at the first failure.
fn remove_in_order(backend: &dyn Backend, names: &[String]) -> io::Result<()> {
    for name in names {
        backend.remove(name)?;
    }
    Ok(())
}

/// Whether the shard has shown that it has none. A spare that has stood in for another may have some.
fn has_no_segment_file(disk: &Arc<Disk>) -> bool {
    let listing = disk.ask(|backend| backend.list()).wait();
    listing.is_ok_and(|names| names.iter().all(|name| Segment::number_in(name).is_none()))
}

impl Head {
    /// Drops a member. Its successor's takeover is thereby finished, so that one is a stand-in no longer.
    fn drop_member(&mut self, member: &Member) {
        self.members.retain(|other| other.slot != member.slot);
        self.annex.written_off.retain(|other| *other != member.slot);
        self.annex.stand_ins.retain(|other| *other != member.slot);
        if let Role::Leaving {
            successor: Some(successor),
        } = member.role
        {
            self.annex.stand_ins.retain(|other| *other != successor);
        }
    }
}

impl ShardSet {
    /// Drops a member, and empties it if that is safe.
    pub fn retire(&self, Vacated(slot): Vacated) -> Result<()> {
        let Some(member) = self.head(|head| head.member(slot).cloned()) else {
            return Ok(());
        };
        // A shard that has died since it was last used is noticed here, and not after its stand-in has gone.
        self.refresh_space();
        let published = self.publish(|head| head.drop_member(&member));
        // A head that missed its quorum has been changed all the same. One that was refused at the outset has not.
        if self.head(|head| head.member(slot).is_some()) {
            return published;
        }
        let (health, places) = self.forget_member(&member);
        match self.decide_disposal(&member, &health, &published) {
            Disposal::Empty(disk) => {
                if let Err(error) = disk.change(wipe).wait() {
                    warn_not_emptied(disk, &error.to_string());
                }
            }
            Disposal::Keep { disk, reason } => warn_not_emptied(disk, &reason),
            Disposal::OutOfReach => {}
        }
        release(&places);
        self.revise_placement();
        published
    }

    /// Decides whether a shard that has left the pool may be emptied. No segment names it, as `Vacated` has
    /// proved. It may be emptied if all of these hold too:
    ///
    /// 1. It is in service.
    /// 2. A quorum holds the head that drops it, so that no later opening takes it for a member.
    /// 3. There is no `reason_to_keep` what it held, or it is a spare that has no segment file.
    fn decide_disposal<'a>(&self, member: &Member, health: &'a Health, published: &Result<()>) -> Disposal<'a> {
        let Some(disk) = health.writable() else {
            return Disposal::OutOfReach;
        };
        if let Err(error) = published {
            let reason = error.to_string();
            return Disposal::Keep { disk, reason };
        }
        if let Some(reason) = self.reason_to_keep(member.slot)
            && !(member.is_spare() && has_no_segment_file(disk))
        {
            return Disposal::Keep { disk, reason };
        }
        Disposal::Empty(disk)
    }

    /// Why the columns that have moved off a shard might yet be wanted there. They are not if no data is
    /// damaged, no files are kept, and every other member that holds data is in service and up to date.
    pub fn reason_to_keep(&self, slot: Slot) -> Option<String> {
        self.reason_to_keep_but_for(Some(slot))
    }

    /// The same for a move off any shard.
    pub fn reason_to_keep_all(&self) -> Option<String> {
        self.reason_to_keep_but_for(None)
    }

    fn reason_to_keep_but_for(&self, slot: Option<Slot>) -> Option<String> {
        if self.head(|head| head.jobs.data_lost) {
            return Some("some of the pool's data is damaged".into());
        }
        if self.head(|head| !head.annex.kept.is_empty()) {
            return Some("the pool keeps some files in doubt; see the notices in `shardfs status`".into());
        }
        for (other, health) in self.members() {
            if other.is_spare() || Some(other.slot) == slot {
                continue;
            }
            if health.trouble.is_some() || other.behind.is_some() {
                return Some(format!(
                    "shard {} is out of service or stale",
                    text::show(&other.location)
                ));
            }
        }
        None
    }

    /// Takes the health and the places of a member that the head has dropped out of the state.
    fn forget_member(&self, member: &Member) -> (Health, Vec<Place>) {
        let mut state = self.state.lock();
        let health = state.health.remove(&member.slot).unwrap_or_default();
        // Its successor may be at the very same place, which then stays.
        if state.head.members.iter().any(|other| other.location == member.location) {
            return (health, Vec::new());
        }
        let places = state.take_places(|location| location.to_text() == member.location);
        (health, places)
    }

    /// Makes a shard a spare again. A sweep empties it, once there is no `reason_to_keep` what it holds.
    pub fn stand_down(&self, Vacated(slot): Vacated) -> Result<()> {
        self.publish(|head| {
            head.annex.stand_ins.retain(|other| *other != slot);
            if let Some(member) = head.member_mut(slot) {
                member.role = Role::Spare;
                member.behind = None;
            }
        })?;
        self.revise_placement();
        Ok(())
    }

    /// Removes the head of a spare that has stood down and holds no segment file. It would only grow old there.
    pub fn strip_spare(&self, slot: Slot) {
        // No head goes out meanwhile, so none is removed that a quorum counts.
        let _publishing = self.publishing.lock();
        if !self.head(|head| head.member(slot).is_some_and(Member::is_spare)) {
            return;
        }
        let Some(disk) = self.writable(slot) else { return };
        // The head that makes it a spare may not be on a quorum yet.
        if self.must_publish() {
            return;
        }
        let strip = |backend: &dyn Backend| {
            backend.reserve(0);
            backend.remove(HEAD_FILE)
        };
        if let Err(error) = disk.change(strip).wait() {
            self.fail(slot, &error);
        }
    }
}

fn warn_not_emptied(disk: &Disk, reason: &str) {
    log::warn!(
        "shard {} has left the pool, and was not emptied: {reason}",
        disk.location
    );
}
