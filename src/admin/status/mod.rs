//! The state of a pool at a glance: whether the data is safe, how many more shards may fail, and what to do.
//! The field names are those of `status --json`, and cross the control socket, so they are fixed.

mod notices;
mod shards;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::shards::of_shards;
use super::job::Progress;
use super::open::home::Home;
use super::open::options::OpenOptions;
use super::pool::Pool;
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::coding::codec::CodecKind;
use crate::error::{Dismiss, Error, Result};
use crate::fs::arrival::Partial;
use crate::fs::extent::Savings;
use crate::fs::records::VolumeRecord;
use crate::shards::head::Compression;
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
    #[serde(default)]
    pub partial_snapshots: Vec<PartialSnapshot>,
    /// How much more could be written after `rebalance`, or 0 if none is advised.
    #[serde(default)]
    pub rebalance_gain_bytes: u64,
}

/// A snapshot that is being received, or whose transfer was cut.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PartialSnapshot {
    pub name: String,
    /// The clone that it is for, or else the main tree.
    pub into: Option<String>,
    pub received_bytes: u64,
    pub running: bool,
}

/// A name as JSON spells it.
pub fn word(value: &impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(Value::String(word)) => word,
        // Only a variant without fields has a name, and serialising one cannot fail.
        Ok(_) | Err(_) => String::new(),
    }
}

/// What compression and dedup save in the main tree and the clones.
fn live_savings(volumes: &[VolumeRecord]) -> Savings {
    let mut savings = Savings::default();
    for volume in volumes.iter().filter(|volume| volume.is_live()) {
        savings += volume.usage.savings;
    }
    savings
}

impl Pool {
    pub fn used_bytes(&self) -> u64 {
        self.blocks.live_bytes()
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
        let target = self.name_in_advice();
        let volumes = self.fs.volumes();
        let mut status = of_shards(&self.set, &self.blocks.segments(), &target);
        let totals = self.blocks.totals();
        if let Some(cause) = self.blocks.index_trouble() {
            let advice = format!("the index is kept in memory; is the pool directory's disk full? {cause}");
            status.advice.push(advice);
        }
        if totals.doubtful {
            let advice = "the refcounts are in doubt, so no space is freed: unmount, and run shardfs fsck --repair";
            status.advice.push(advice.into());
        }
        status.notices.extend(self.own_notices(&target));
        status.partial_snapshots = self.partial_snapshots();
        status
            .notices
            .extend(notices::of_partials(&status.partial_snapshots, &target));
        let (used_bytes, free_bytes) = self.usage();
        match self.advice_on_balance() {
            Some(advice) => status.advice.push(advice),
            None => status.advice.extend(self.advice_on_room(free_bytes)),
        }
        let savings = live_savings(&volumes);
        let live = volumes.iter().filter(|volume| volume.is_live()).count();
        Status {
            used_bytes,
            free_bytes,
            rebalance_gain_bytes: self.rebalance_gain_bytes(),
            reclaimable_bytes: self.blocks.dead_bytes(),
            compression_saved_bytes: savings.compressed_bytes,
            // A duplicate whose original has gone saves nothing any more.
            dedup_saved_bytes: savings.duplicate_bytes.min(totals.shared_bytes),
            generation: self.blocks.generation().0,
            snapshots: volumes.len() - live,
            clones: live.saturating_sub(1),
            running: self.running.lock().values().cloned().collect(),
            ..status
        }
    }

    fn partial_snapshots(&self) -> Vec<PartialSnapshot> {
        let describe = |Partial { name, arrival, .. }| PartialSnapshot {
            name: text::to_text(&name),
            into: arrival.into.as_deref().map(text::to_text),
            received_bytes: arrival.received_bytes,
            running: self.fs.is_receiving(arrival.into.as_deref()),
        };
        self.fs.partials().into_iter().map(describe).collect()
    }

    /// If writes are refused for want of room, names the shards that lack it.
    fn advice_on_room(&self, free_bytes: u64) -> Vec<String> {
        let room = self.set.room();
        let needed_bytes = room.floors.data + room.floors.commit;
        let is_full = free_bytes == 0 && room.left_for_new() < needed_bytes;
        if !is_full {
            return Vec::new();
        }
        let mut advice = Vec::new();
        for share in room.shares.iter().filter(|share| share.left_bytes < needed_bytes) {
            let shard = self.set.name_of(share.slot);
            advice.push(format!(
                "no space is left on the disk of shard {shard}, so writes are refused: free some, or add or replace a shard"
            ));
        }
        advice
    }

    pub fn status(&self) -> Status {
        self.fs
            .place_now()
            .ignore_because("the status says why the pool takes no changes");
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
        let mut status = self.status_of_shards(&options)?;
        status.advice.insert(0, cause.to_string());
        Ok(Status {
            state: PoolState::Failed,
            can_lose: 0,
            ..status
        })
    }

    /// What can be told of a pool that cannot be opened. If no shard can be used, each is shown as missing.
    fn status_of_shards(&self, options: &OpenOptions) -> Result<Status> {
        let assembled = self.assemble(options);
        if let Some(set) = assembled.ok_because("the status gives the reason why the pool cannot be opened") {
            return Ok(of_shards(&set, &[], &text::show(&self.dir)));
        }
        let missing = |location: &Location| ShardStatus {
            location: location.to_text(),
            ..ShardStatus::default()
        };
        Ok(Status {
            shards: Location::parse_all(&self.config.shards)?.iter().map(missing).collect(),
            ..Status::default()
        })
    }
}
