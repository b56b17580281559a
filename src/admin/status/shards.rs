//! The part of the status that the shards alone can tell: their states, how many more may fail, and what
//! to do. It asks no shard anything, and `can_lose` counts only those that can be relied on.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{PoolState, ShardState, ShardStatus, Status, notices};
use crate::backend::location::Location;
use crate::coding::layout::Segment;
use crate::fs::items::Timestamp;
use crate::ids::Slot;
use crate::shards::head::{Head, Member, Role};
use crate::shards::set::ShardSet;
use crate::shards::state::{Health, TroubleKind};
use crate::text;

/// How many more shards may fail. Below zero, too many already have.
struct Margins {
    /// Counting each shard that can be read.
    readable: i64,
    /// Counting only those with no trouble. A shard that fails may still be read, but is not one to be counted on.
    reliable: i64,
}

/// The members, as they were at one moment.
struct Members(BTreeMap<Slot, (Member, Health)>);

impl Members {
    fn of(set: &ShardSet) -> Self {
        let members = set.members().into_iter();
        Self(
            members
                .map(|(member, health)| (member.slot, (member, health)))
                .collect(),
        )
    }

    fn all(&self) -> impl Iterator<Item = &(Member, Health)> {
        self.0.values()
    }

    fn without_spares(&self) -> impl Iterator<Item = &(Member, Health)> {
        self.all().filter(|(member, _)| member.role != Role::Spare)
    }

    fn margins(&self, head: &Head, segments: &[(Arc<Segment>, u64)]) -> Margins {
        let is_readable = |health: &Health| health.readable().is_some();
        let is_reliable = |health: &Health| is_readable(health) && health.trouble.is_none();
        Margins {
            readable: self.margin(head, segments, is_readable),
            reliable: self.margin(head, segments, is_reliable),
        }
    }

    /// How many of the shards that count can go before the pool lacks a quorum, or a segment has too few columns.
    fn margin(&self, head: &Head, segments: &[(Arc<Segment>, u64)], counts: impl Fn(&Health) -> bool) -> i64 {
        let present = self.without_spares().filter(|(_, health)| counts(health)).count();
        let mut margin = present as i64 - head.quorum() as i64;
        for (segment, _) in segments {
            let members = segment.shards.iter().filter_map(|slot| self.0.get(slot));
            let columns = members.filter(|(member, health)| counts(health) && !member.lags_at(segment.number));
            margin = margin.min(columns.count() as i64 - segment.geometry.k() as i64);
        }
        margin
    }

    fn are_all_ok(&self) -> bool {
        self.without_spares()
            .all(|(member, health)| shard_state(member, health) == ShardState::Ok)
    }

    fn has_trouble_at(&self, location: &Location) -> bool {
        self.all()
            .any(|(member, health)| health.trouble.is_some() && member.location == location.to_text())
    }
}

fn shard_state(member: &Member, health: &Health) -> ShardState {
    match health.trouble.as_ref().map(|trouble| trouble.kind) {
        Some(TroubleKind::Missing) => ShardState::Missing,
        Some(TroubleKind::Slow) => ShardState::Slow,
        Some(TroubleKind::Failing | TroubleKind::Faulted | TroubleKind::Full { .. }) => ShardState::Faulted,
        None if member.role == Role::Spare => ShardState::Spare,
        None if member.behind.is_some() => ShardState::Stale,
        None => ShardState::Ok,
    }
}

fn shard_status(member: &Member, health: &Health, segments: &[(Arc<Segment>, u64)]) -> ShardStatus {
    let columns = segments
        .iter()
        .filter(|(segment, _)| segment.shards.contains(&member.slot));
    ShardStatus {
        location: member.location.clone(),
        state: shard_state(member, health),
        errors: member.errors,
        used_bytes: columns.map(|(_, bytes)| bytes).sum(),
        free_bytes: health.space.map(|space| space.free_bytes),
        total_bytes: health.space.map(|space| space.total_bytes),
        leaving: member.is_leaving(),
        reason: health.trouble.as_ref().map(|trouble| trouble.reason.clone()),
    }
}

fn advice_on_member(member: &Member, health: &Health, target: &str) -> Option<String> {
    let shown = text::show(&member.location);
    if member.is_leaving() {
        return Some(format!(
            "shard {shown} is leaving; a mount finishes that, as does: shardfs shard remove {target} {shown}. \
             To undo it: shardfs shard cancel {target} {shown}"
        ));
    }
    if let Some(trouble) = &health.trouble
        && matches!(trouble.kind, TroubleKind::Full { .. })
    {
        return Some(format!(
            "free some room on the disk of shard {shown}, and it comes back; or rebuild it: shardfs shard replace {target} {shown} NEW"
        ));
    }
    match shard_state(member, health) {
        ShardState::Stale => Some(format!(
            "shard {shown} has missed writes; a mount catches it up, as does: shardfs scrub {target}"
        )),
        ShardState::Missing | ShardState::Slow | ShardState::Faulted => Some(format!(
            "bring shard {shown} back, or rebuild it: shardfs shard replace {target} {shown} NEW"
        )),
        ShardState::Ok | ShardState::Spare => None,
    }
}

/// What to do about each member that needs it, and each place that is not used.
fn advice_on_shards(set: &ShardSet, members: &Members, target: &str) -> Vec<String> {
    let mut advice: Vec<_> = members
        .all()
        .filter_map(|(member, health)| advice_on_member(member, health, target))
        .collect();
    for place in set.places() {
        let location = &place.disk.location;
        // The place of a member in trouble has had its advice.
        if let Some(note) = &place.note
            && !members.has_trouble_at(location)
        {
            advice.push(format!("{location} is in pool.toml but is not used: {note}"));
        }
    }
    advice
}

/// Whether the pool takes changes, and if not, why.
struct Writing {
    is_suspended: bool,
    advice: Vec<String>,
}

impl Writing {
    fn of(set: &ShardSet, margins: &Margins) -> Self {
        let mut advice = Vec::new();
        if let Some(reason) = set.broken() {
            advice.push(format!("the pool is read-only until it is mounted again: {reason}"));
        }
        let is_suspended = set.is_suspended();
        if is_suspended {
            advice.push(
                "the pool is suspended. It keeps in memory what it has accepted, and goes on when the shards are back: leave it mounted"
                    .into(),
            );
        } else if let Err(error) = set.check_confirmable()
            && margins.readable >= 0
        {
            advice.push(error.to_string());
        }
        Self { is_suspended, advice }
    }
}

/// The scrub or the restripe that the head calls for.
fn advice_on_jobs(head: &Head, target: &str) -> Vec<String> {
    let mut advice = Vec::new();
    if head.jobs.data_lost {
        advice.push(format!(
            "some data is damaged beyond the parity; to list the files: shardfs scrub {target}"
        ));
    }
    if head.jobs.restriping {
        advice.push(format!(
            "a restripe is unfinished; a mount finishes it, as does: shardfs restripe {target}"
        ));
    }
    if notices::is_scrub_overdue(head) {
        advice.push(notices::scrub_advice(target));
    }
    advice
}

/// What the shards alone can tell, given the pool's segments and their files' lengths.
/// `target` is what the advice calls the pool.
pub(super) fn of_shards(set: &ShardSet, segments: &[(Arc<Segment>, u64)], target: &str) -> Status {
    let head = set.head(Clone::clone);
    let members = Members::of(set);
    let margins = members.margins(&head, segments);
    let mut advice = advice_on_shards(set, &members, target);
    let writing = Writing::of(set, &margins);
    advice.extend(writing.advice);
    advice.extend(advice_on_jobs(&head, target));
    let state = if margins.readable < 0 || writing.is_suspended || head.jobs.data_lost || set.broken().is_some() {
        PoolState::Failed
    } else if members.are_all_ok() {
        PoolState::Healthy
    } else {
        PoolState::Degraded
    };
    let can_lose = if head.jobs.data_lost {
        0
    } else {
        margins.reliable.max(0) as u32
    };
    let scrubbed_at = head.jobs.scrubbed_at_s.map(|seconds| Timestamp { seconds, nanos: 0 });
    let geometry = head.settings.geometry;
    Status {
        state,
        suspended: writing.is_suspended,
        data: Some(geometry.data),
        parity: Some(geometry.parity),
        codec: Some(geometry.codec),
        confirm: head.settings.confirm,
        can_lose,
        compression: head.settings.compression,
        dedup_chunk_bytes: head.settings.dedup_bytes,
        encrypted: set.is_encrypted(),
        last_scrub: scrubbed_at.map(|at| at.to_rfc3339()),
        shards: members
            .all()
            .map(|(member, health)| shard_status(member, health, segments))
            .collect(),
        advice,
        notices: notices::of_head(&head, target),
        ..Status::default()
    }
}
