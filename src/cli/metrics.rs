//! A pool's status in the Prometheus text format.
//! Every metric is always declared, and one whose value is unknown has no sample.

use jiff::Timestamp;

use crate::admin::status::{PoolState, ShardStatus, Status, word};
use crate::error::Dismiss;
use crate::text;

#[derive(Default)]
struct Page(String);

impl Page {
    fn declare(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP shardfs_{name} {help}\n# TYPE shardfs_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: u64) {
        self.0 += &format!("shardfs_{name}{{{labels}}} {value}\n");
    }

    /// A metric of the whole pool.
    fn single(&mut self, name: &str, help: &str, value: u64) {
        self.single_if_known(name, help, Some(value));
    }

    fn single_if_known(&mut self, name: &str, help: &str, value: Option<u64>) {
        self.declare(name, help);
        if let Some(value) = value {
            self.0 += &format!("shardfs_{name} {value}\n");
        }
    }

    fn per_shard(&mut self, name: &str, help: &str, shards: &[&ShardStatus], value: fn(&ShardStatus) -> Option<u64>) {
        self.declare(name, help);
        for shard in shards {
            if let Some(value) = value(shard) {
                self.sample(name, &label("shard", &shard.location), value);
            }
        }
    }
}

/// A label's value is escaped for people first, so that it holds no control character, and then for Prometheus.
fn label(name: &str, lossless: &str) -> String {
    let shown = text::escape_text(lossless);
    let value = shown.replace('\\', "\\\\").replace('"', "\\\"");
    format!("{name}=\"{value}\"")
}

pub fn render(status: &Status) -> String {
    let mut page = Page::default();
    add_safety(&mut page, status);
    add_space(&mut page, status);
    add_activity(&mut page, status);
    add_shards(&mut page, &distinct_shards(status));
    page.0
}

fn add_safety(page: &mut Page, status: &Status) {
    page.declare("state", "1 for the state that the pool is in.");
    for state in [PoolState::Healthy, PoolState::Degraded, PoolState::Failed] {
        let value = if state == status.state { 1 } else { 0 };
        page.sample("state", &label("state", &word(&state)), value);
    }
    let suspended = if status.suspended { 1 } else { 0 };
    page.single("suspended", "1 while changes wait for shards to come back.", suspended);
    page.single(
        "can_lose",
        "Shards that may still fail with no data lost.",
        status.can_lose.into(),
    );
    page.single_if_known(
        "data_shards",
        "Data shards in each new stripe.",
        status.data.map(u64::from),
    );
    page.single_if_known(
        "parity_shards",
        "Parity shards in each new stripe.",
        status.parity.map(u64::from),
    );
}

fn add_space(page: &mut Page, status: &Status) {
    page.single("used_bytes", "Bytes in use, before parity.", status.used_bytes);
    page.single("free_bytes", "Bytes that can still be written.", status.free_bytes);
    page.single(
        "compression_saved_bytes",
        "Bytes that compression saves.",
        status.compression_saved_bytes,
    );
    page.single("dedup_saved_bytes", "Bytes that dedup saves.", status.dedup_saved_bytes);
    page.single("snapshots", "Snapshots in the pool.", status.snapshots as u64);
    page.single("clones", "Clones in the pool.", status.clones as u64);
}

fn add_activity(page: &mut Page, status: &Status) {
    page.single("running_jobs", "Long jobs under way.", status.running.len() as u64);
    page.single(
        "notices",
        "Things that the owner should know; status lists them.",
        status.notices.len() as u64,
    );
    page.single(
        "last_scrub_timestamp_seconds",
        "When the last scrub ended, or 0.",
        last_scrub_second(status).unwrap_or(0),
    );
}

fn last_scrub_second(status: &Status) -> Option<u64> {
    let parsed = status.last_scrub.as_ref()?.parse::<Timestamp>();
    let time = parsed.ok_because("the pool then counts as never scrubbed, which errs towards an alert")?;
    Some(time.as_second() as u64)
}

/// A shard that is being replaced where it stands shares its location with its successor, and is left out.
fn distinct_shards(status: &Status) -> Vec<&ShardStatus> {
    let has_staying_shard = |location: &str| {
        status
            .shards
            .iter()
            .any(|shard| !shard.leaving && shard.location == location)
    };
    let is_replaced_in_place = |shard: &ShardStatus| shard.leaving && has_staying_shard(&shard.location);
    status
        .shards
        .iter()
        .filter(|shard| !is_replaced_in_place(shard))
        .collect()
}

fn add_shards(page: &mut Page, shards: &[&ShardStatus]) {
    page.declare("shard_state", "1 for the state that each shard is in.");
    for shard in shards {
        let location = label("shard", &shard.location);
        let state = label("state", &word(&shard.state));
        page.sample("shard_state", &format!("{location},{state}"), 1);
    }
    page.per_shard(
        "shard_errors_total",
        "Bad pieces and failed operations.",
        shards,
        |shard| Some(shard.errors),
    );
    page.per_shard(
        "shard_used_bytes",
        "Bytes that the pool keeps on the shard.",
        shards,
        |shard| Some(shard.used_bytes),
    );
    page.per_shard(
        "shard_free_bytes",
        "Free bytes on the shard's device.",
        shards,
        |shard| shard.free_bytes,
    );
    page.per_shard("shard_size_bytes", "The size of the shard's device.", shards, |shard| {
        shard.total_bytes
    });
}
