//! The state of a pool at a glance: whether the data is safe, how many more shards may fail, and what to do.

mod notices;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::job::Progress;
use super::pool::{Home, OpenOptions, Pool};
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::coding::codec::CodecKind;
use crate::coding::layout::Segment;
use crate::error::{Error, Result};
use crate::fs::extent::Savings;
use crate::fs::items::Timestamp;
use crate::shards::head::{Compression, Member, Role};
use crate::shards::set::{Health, ShardSet, TroubleKind};
use crate::text;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolState {
    Healthy,
    Degraded,
    #[default]
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ShardState {
    Ok,
    #[default]
    Missing,
    Stale,
    Slow,
    Faulted,
    Spare,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ShardStatus {
    pub location: String,
    pub state: ShardState,
    pub errors: u64,
    /// What the pool keeps on it, and what its device has.
    pub used_bytes: u64,
    pub free_bytes: Option<u64>,
    pub total_bytes: Option<u64>,
    pub leaving: bool,
    pub reason: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Status {
    pub state: PoolState,
    /// Geometry is absent only when no shard can be read.
    pub data: Option<u8>,
    pub parity: Option<u8>,
    pub codec: Option<CodecKind>,
    pub confirm: u8,
    pub can_lose: u32,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub reclaimable_bytes: u64,
    pub compression: Compression,
    pub compression_saved_bytes: u64,
    pub dedup_chunk_bytes: Option<u32>,
    pub dedup_saved_bytes: u64,
    pub encrypted: bool,
    pub generation: u64,
    pub snapshots: usize,
    pub clones: usize,
    pub last_scrub: Option<String>,
    pub running: Vec<Progress>,
    pub shards: Vec<ShardStatus>,
    pub advice: Vec<String>,
    /// A daemon of the first release sends none.
    #[serde(default)]
    pub notices: Vec<String>,
    /// Changes wait or are refused until shards come back.
    #[serde(default)]
    pub suspended: bool,
}

/// A name as JSON spells it.
pub fn word(value: &impl Serialize) -> String {
    serde_json::to_value(value)
        .ok()
        .and_then(|value| Some(value.as_str()?.to_owned()))
        .unwrap_or_default()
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

/// What the shards alone can tell, given the pool's segments and their files' lengths.
fn of_shards(set: &ShardSet, segments: &[(Arc<Segment>, u64)], dir: Option<&Path>) -> Status {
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

impl Pool {
    pub fn used_bytes(&self) -> u64 {
        self.blocks.totals().live_bytes
    }

    /// Bytes in use, and bytes that writers can still have, counting what compaction would give back.
    pub fn usage(&self) -> (u64, u64) {
        (self.used_bytes(), self.fs.offered_bytes())
    }

    /// The same, after asking the shards for their free space.
    pub fn fresh_usage(&self) -> (u64, u64) {
        self.blocks.look_at_room();
        self.usage()
    }

    /// The status as last known. It touches no shard.
    pub fn known_status(&self) -> Status {
        let (blocks, volumes) = (&self.blocks, self.fs.volumes());
        let mut status = of_shards(&self.set, &blocks.segments(), self.dir.as_deref());
        let (mut savings, totals) = (Savings::default(), blocks.totals());
        volumes
            .iter()
            .filter(|volume| volume.is_live())
            .for_each(|volume| savings.add(volume.savings));
        status.advice.extend(
            blocks
                .index_trouble()
                .map(|cause| format!("the index is kept in memory; is the pool directory's disk full? {cause}")),
        );
        status.advice.extend(totals.doubtful.then(|| {
            "the refcounts are in doubt, so no space is freed: unmount, and run shardfs fsck --repair".into()
        }));
        status
            .notices
            .extend(self.own_notices(&self.dir.as_deref().map_or("POOL".into(), text::show)));
        let (used_bytes, free_bytes) = self.usage();
        let room = self.set.room();
        let is_full = free_bytes == 0 && room.left_for_new() < room.floors.data + room.floors.commit;
        for share in room
            .shares
            .iter()
            .filter(|share| is_full && share.left_bytes < room.floors.data + room.floors.commit)
        {
            let shard = self.set.name_of(share.slot);
            status.advice.push(format!(
                "no space is left on the disk of shard {shard}, so writes are refused: free some, or add or replace a shard"
            ));
        }
        let live = volumes.iter().filter(|volume| volume.is_live()).count();
        Status {
            used_bytes,
            free_bytes,
            reclaimable_bytes: blocks.dead_bytes(),
            compression_saved_bytes: savings.compressed_bytes,
            // A duplicate whose original has gone saves nothing any more.
            dedup_saved_bytes: savings.duplicate_bytes.min(totals.shared_bytes),
            generation: blocks.generation().0,
            snapshots: volumes.len() - live,
            clones: live.saturating_sub(1),
            running: self.running.lock().values().cloned().collect(),
            ..status
        }
    }

    pub fn status(&self) -> Status {
        self.blocks.look_at_room();
        self.known_status()
    }
}

impl Home {
    /// The status of a pool that is not mounted, even if too little of it is left to open.
    pub fn status(&self) -> Result<Status> {
        let options = OpenOptions::new(Claim::Peek);
        let cause = match self.open(&options) {
            Ok(pool) => return Ok(pool.status()),
            Err(cause @ (Error::NoQuorum(_) | Error::Lost(_) | Error::Unanswered(_) | Error::Corrupt(_))) => cause,
            Err(other) => return Err(other),
        };
        let absent = |location: &Location| ShardStatus {
            location: location.to_text(),
            ..ShardStatus::default()
        };
        let mut status = match self.assemble(&options) {
            Ok(set) => of_shards(&set, &[], Some(&self.dir)),
            Err(_) => Status {
                shards: Location::parse_all(&self.config.shards)?.iter().map(absent).collect(),
                ..Status::default()
            },
        };
        status.advice.insert(0, cause.to_string());
        Ok(Status {
            state: PoolState::Failed,
            can_lose: 0,
            ..status
        })
    }
}
