//! The part of the status that the shards alone can tell: their states, how many more may fail, and what
//! to do. It asks no shard anything, and `can_lose` counts only those that can be relied on.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use super::{PoolState, ShardState, ShardStatus, Status, notices};
use crate::coding::layout::Segment;
use crate::fs::items::Timestamp;
use crate::shards::head::{Member, Role};
use crate::shards::set::{Health, ShardSet, TroubleKind};
use crate::text;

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

/// What the shards alone can tell, given the pool's segments and their files' lengths.
pub(super) fn of_shards(set: &ShardSet, segments: &[(Arc<Segment>, u64)], dir: Option<&Path>) -> Status {
    let (head, target) = (set.head(Clone::clone), dir.map_or("POOL".into(), text::show));
    let members: BTreeMap<_, _> = set
        .members()
        .into_iter()
        .map(|(member, health)| (member.slot, (member, health)))
        .collect();
    let geometry = head.settings.geometry;
    let holders = || members.values().filter(|(member, _)| member.role != Role::Spare);
    let margin_of = |counts: fn(&Health) -> bool| {
        let holds = |segment: &Segment, slot| {
            members
                .get(slot)
                .is_some_and(|(member, health)| counts(health) && !member.lags_at(segment.number))
        };
        let margins = segments.iter().map(|(segment, _)| {
            segment.shards.iter().filter(|slot| holds(segment, slot)).count() as i64 - segment.geometry.k() as i64
        });
        let opening = holders().filter(|(_, health)| counts(health)).count() as i64 - head.quorum() as i64;
        margins.chain([opening]).min().unwrap_or(0)
    };
    // A shard that fails may still be read, but is not one to be counted on.
    let margin = margin_of(|health| health.readable().is_some());
    let spare_margin = margin_of(|health| health.readable().is_some() && health.trouble.is_none());

    let (mut shards, mut advice) = (Vec::new(), Vec::new());
    for (member, health) in members.values() {
        let (state, shown, leaving) = (
            shard_state(member, health),
            text::show(&member.location),
            matches!(member.role, Role::Leaving { .. }),
        );
        advice.extend(match state {
            _ if leaving => Some(format!(
                "shard {shown} is leaving; a mount finishes that, as does: shardfs shard remove {target} {shown}. \
                 To undo it: shardfs shard cancel {target} {shown}"
            )),
            _ if health.trouble.as_ref().is_some_and(|trouble| matches!(trouble.kind, TroubleKind::Full { .. })) => Some(format!(
                "free some room on the disk of shard {shown}, and it comes back; or rebuild it: shardfs shard replace {target} {shown} NEW"
            )),
            ShardState::Stale => {
                Some(format!("shard {shown} has missed writes; a mount catches it up, as does: shardfs scrub {target}"))
            }
            ShardState::Missing | ShardState::Slow | ShardState::Faulted => {
                Some(format!("bring shard {shown} back, or rebuild it: shardfs shard replace {target} {shown} NEW"))
            }
            ShardState::Ok | ShardState::Spare => None,
        });
        shards.push(ShardStatus {
            location: member.location.clone(),
            state,
            errors: member.errors,
            used_bytes: segments
                .iter()
                .filter(|(segment, _)| segment.shards.contains(&member.slot))
                .map(|(_, bytes)| bytes)
                .sum(),
            free_bytes: health.space.map(|space| space.free_bytes),
            total_bytes: health.space.map(|space| space.total_bytes),
            leaving,
            reason: health.trouble.as_ref().map(|trouble| trouble.reason.clone()),
        });
    }
    for place in set.places().iter().filter(|place| {
        members
            .values()
            .all(|(member, health)| health.trouble.is_none() || member.location != place.disk.location.to_text())
    }) {
        advice.extend(
            place
                .note
                .iter()
                .map(|note| format!("{} is in pool.toml but is not used: {note}", place.disk.location)),
        );
    }
    advice.extend(
        set.broken()
            .map(|reason| format!("the pool is read-only until it is mounted again: {reason}")),
    );
    let suspended = set.is_suspended();
    if suspended {
        advice.push(
            "the pool is suspended. It keeps in memory what it has accepted, and goes on when the shards are back: leave it mounted"
                .into(),
        );
    } else if let Err(error) = set.check_confirmable()
        && margin >= 0
    {
        advice.push(error.to_string());
    }
    advice.extend(
        head.jobs
            .data_lost
            .then(|| format!("some data is damaged beyond the parity; to list the files: shardfs scrub {target}")),
    );
    advice.extend(
        head.jobs
            .restriping
            .then(|| format!("a restripe is unfinished; a mount finishes it, as does: shardfs restripe {target}")),
    );
    advice.extend(notices::is_scrub_overdue(&head).then(|| notices::scrub_advice(&target)));
    let state = if margin < 0 || suspended || head.jobs.data_lost || set.broken().is_some() {
        PoolState::Failed
    } else if holders().any(|(member, health)| shard_state(member, health) != ShardState::Ok) {
        PoolState::Degraded
    } else {
        PoolState::Healthy
    };
    Status {
        state,
        suspended,
        data: Some(geometry.data),
        parity: Some(geometry.parity),
        codec: Some(geometry.codec),
        confirm: head.settings.confirm,
        can_lose: if head.jobs.data_lost {
            0
        } else {
            spare_margin.max(0) as u32
        },
        compression: head.settings.compression,
        dedup_chunk_bytes: head.settings.dedup_bytes,
        encrypted: set.is_encrypted(),
        last_scrub: head
            .jobs
            .scrubbed_at_s
            .map(|seconds| Timestamp { seconds, nanos: 0 }.to_rfc3339()),
        shards,
        advice,
        notices: notices::of_head(&head, &target),
        ..Status::default()
    }
}
