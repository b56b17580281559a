//! A pool's status in the Prometheus text format.

use std::fmt::Write;

use crate::admin::status::{PoolState, ShardStatus, Status, word};
use crate::text;

/// A label's value: escaped for people first, so that it holds no control character, and then for Prometheus.
fn label(name: &str, lossless: &str) -> String {
    format!(
        "{name}=\"{}\"",
        text::escape(&text::from_text(lossless))
            .replace('\\', "\\\\")
            .replace('"', "\\\"")
    )
}

pub fn render(status: &Status) -> String {
    let mut out = String::new();
    let mut metric = |name: &str, help: &str, samples: Vec<(String, u64)>| {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(out, "# HELP shardfs_{name} {help}\n# TYPE shardfs_{name} {kind}");
        for (labels, value) in samples {
            let _ = if labels.is_empty() {
                writeln!(out, "shardfs_{name} {value}")
            } else {
                writeln!(out, "shardfs_{name}{{{labels}}} {value}")
            };
        }
    };
    let one = |value: Option<u64>| value.map(|value| (String::new(), value)).into_iter().collect();
    let states = [PoolState::Healthy, PoolState::Degraded, PoolState::Failed]
        .map(|state| (label("state", &word(&state)), (state == status.state).into()));
    metric("state", "1 for the state that the pool is in.", states.into());
    metric(
        "suspended",
        "1 while changes wait for shards to come back.",
        one(Some(status.suspended.into())),
    );
    metric(
        "can_lose",
        "Shards that may still fail with no data lost.",
        one(Some(status.can_lose.into())),
    );
    metric(
        "data_shards",
        "Data shards in each new stripe.",
        one(status.data.map(Into::into)),
    );
    metric(
        "parity_shards",
        "Parity shards in each new stripe.",
        one(status.parity.map(Into::into)),
    );
    metric(
        "used_bytes",
        "Bytes in use, before parity.",
        one(Some(status.used_bytes)),
    );
    metric(
        "free_bytes",
        "Bytes that can still be written.",
        one(Some(status.free_bytes)),
    );
    metric(
        "compression_saved_bytes",
        "Bytes that compression saves.",
        one(Some(status.compression_saved_bytes)),
    );
    metric(
        "dedup_saved_bytes",
        "Bytes that dedup saves.",
        one(Some(status.dedup_saved_bytes)),
    );
    metric(
        "snapshots",
        "Snapshots in the pool.",
        one(Some(status.snapshots as u64)),
    );
    metric("clones", "Clones in the pool.", one(Some(status.clones as u64)));
    metric(
        "running_jobs",
        "Long jobs under way.",
        one(Some(status.running.len() as u64)),
    );
    metric(
        "notices",
        "Things that the owner should know; status lists them.",
        one(Some(status.notices.len() as u64)),
    );
    let scrubbed = status
        .last_scrub
        .as_ref()
        .and_then(|time| time.parse::<jiff::Timestamp>().ok());
    metric(
        "last_scrub_timestamp_seconds",
        "When the last scrub ended, or 0.",
        one(Some(scrubbed.map_or(0, |time| time.as_second() as u64))),
    );

    // A shard that is being replaced where it stands shares its location with its successor.
    let shards = || {
        status.shards.iter().filter(|shard| {
            !shard.leaving
                || status
                    .shards
                    .iter()
                    .all(|other| other.leaving || other.location != shard.location)
        })
    };
    let each = |value: fn(&ShardStatus) -> Option<u64>| {
        shards()
            .filter_map(|shard| Some((label("shard", &shard.location), value(shard)?)))
            .collect()
    };
    let state = |shard: &ShardStatus| {
        (
            format!(
                "{},{}",
                label("shard", &shard.location),
                label("state", &word(&shard.state))
            ),
            1,
        )
    };
    metric(
        "shard_state",
        "1 for the state that each shard is in.",
        shards().map(state).collect(),
    );
    metric(
        "shard_errors_total",
        "Bad pieces and failed operations.",
        each(|shard| Some(shard.errors)),
    );
    metric(
        "shard_used_bytes",
        "Bytes that the pool keeps on the shard.",
        each(|shard| Some(shard.used_bytes)),
    );
    metric(
        "shard_free_bytes",
        "Free bytes on the shard's device.",
        each(|shard| shard.free_bytes),
    );
    metric(
        "shard_size_bytes",
        "The size of the shard's device.",
        each(|shard| shard.total_bytes),
    );
    out
}
