//! Prints replies, as text for people or as one JSON document. Names are escaped, and a reader that
//! has gone is no error.

use std::io::{ErrorKind, IsTerminal, Write};

use serde_json::json;

use super::{exit, metrics};
use crate::admin::request::{Changed, Reply, Version};
use crate::admin::scrub::{Problem, Report};
use crate::admin::status::{PoolState, ShardStatus, Status, word};
use crate::error::{Context, Error, Result};
use crate::fs::period::Schedule;
use crate::shards::head::Compression;
use crate::text::{self, size};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Text,
    Json,
    Prometheus,
}

impl Style {
    pub fn json_if(json: bool) -> Self {
        if json { Self::Json } else { Self::Text }
    }
}

pub fn emit(output: &str) -> Result<()> {
    let mut out = std::io::stdout().lock();
    match out.write_all(output.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the output"),
    }
}

pub fn complain(error: &Error) {
    let _ = writeln!(std::io::stderr(), "shardfs: {error}");
}

/// Prints a reply, and returns the exit code that it calls for.
pub fn reply(reply: &Reply, style: Style) -> Result<u8> {
    let output = match (style, reply) {
        (Style::Prometheus, Reply::Status(status)) => metrics::render(status),
        (Style::Json, _) => format!("{:#}\n", document(reply)),
        _ => lines(reply).iter().map(|line| format!("{line}\n")).collect(),
    };
    emit(&output).map(|()| exit::code_for(reply))
}

fn document(reply: &Reply) -> serde_json::Value {
    match reply {
        Reply::Done => json!({}),
        Reply::Status(status) => json!(status),
        Reply::Volumes(volumes) => json!(volumes),
        Reply::Freed { freed_bytes } => json!({ "freed_bytes": freed_bytes }),
        Reply::Saved { snapshot } => json!({ "saved": snapshot }),
        Reply::Changes(changes) => json!(changes),
        Reply::Schedule(schedule) => json!(schedule),
        Reply::Versions(versions) => json!(versions),
        Reply::Checked(report) => json!(report),
        Reply::Moved {
            read_bytes,
            written_bytes,
        } => {
            json!({ "read_bytes": read_bytes, "written_bytes": written_bytes })
        }
    }
}

fn shown(lossless: &str) -> String {
    text::escape(&text::from_text(lossless))
}

fn lines(reply: &Reply) -> Vec<String> {
    let change = |Changed { change, path, from }: &Changed| {
        format!(
            "{:<8}  {}{}",
            word(change),
            from.as_ref().map_or(String::new(), |from| shown(from) + " -> "),
            shown(path)
        )
    };
    let version = |version: &Version| {
        format!(
            "{}  {:>10}  {}",
            version.modified,
            size(version.size),
            shown(&version.path)
        )
    };
    match reply {
        Reply::Done => Vec::new(),
        Reply::Status(status) => status_lines(status),
        Reply::Volumes(volumes) => volumes
            .iter()
            .map(|volume| format!("{}  {}", volume.created, shown(&volume.name)))
            .collect(),
        Reply::Freed { freed_bytes } => vec![format!("Space freed: {} ({freed_bytes} bytes).", size(*freed_bytes))],
        Reply::Saved { snapshot } => vec![format!(
            "Rolled back. To undo it, roll back to the snapshot {snapshot}."
        )],
        Reply::Changes(changes) => changes.iter().map(change).collect(),
        Reply::Schedule(Schedule([hourly, daily, weekly, monthly])) => {
            vec![format!(
                "Keeping {hourly} hourly, {daily} daily, {weekly} weekly and {monthly} monthly snapshots."
            )]
        }
        Reply::Versions(versions) => versions.iter().map(version).collect(),
        Reply::Checked(report) => report_lines(report),
        Reply::Moved {
            read_bytes,
            written_bytes,
        } => {
            vec![format!(
                "Done: read {}, wrote {}.",
                size(*read_bytes),
                size(*written_bytes)
            )]
        }
    }
}

fn report_lines(report: &Report) -> Vec<String> {
    let problem = |problem: &Problem| {
        let shard = problem
            .shard
            .as_ref()
            .map_or(String::new(), |shard| format!("shard {}: ", shown(shard)));
        format!(
            "{shard}{}: {} found, {} repaired; {}",
            word(&problem.kind),
            problem.count,
            problem.count - problem.remaining,
            problem.detail
        )
    };
    let fate = if report.discarded { "discarded" } else { "lost" };
    let verdict = match () {
        () if !report.lost_files.is_empty() && !report.discarded => {
            "Files are lost. Bring back any missing shard, or give them up with: shardfs fsck POOL --repair --discard-lost"
        }
        () if report.damage_remains() => {
            "Damage remains. `shardfs fsck POOL --repair` mends what parity can restore; a missing shard needs `shardfs shard replace`."
        }
        () if report.problems.is_empty() => "The pool is clean.",
        () => "All damage was repaired.",
    };
    let totals = format!(
        "Checked {} (read {}, wrote {}).",
        size(report.checked_bytes),
        size(report.read_bytes),
        size(report.written_bytes)
    );
    let lost = report.lost_files.iter().map(|path| format!("{fate}: {}", shown(path)));
    report
        .problems
        .iter()
        .map(problem)
        .chain(lost)
        .chain([totals, verdict.into()])
        .collect()
}

fn status_lines(status: &Status) -> Vec<String> {
    let (colour, meaning) = match status.state {
        PoolState::Healthy => (
            32,
            format!("your data is safe, and {} more shards may fail", status.can_lose),
        ),
        PoolState::Degraded => (
            33,
            format!("your data is whole, and {} more shards may fail", status.can_lose),
        ),
        PoolState::Failed if status.suspended => (31, "suspended until shards come back".into()),
        PoolState::Failed => (31, "some data cannot be read or written".into()),
    };
    let coloured = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let state = if coloured {
        format!("\x1b[1;{colour}m{}\x1b[0m", word(&status.state))
    } else {
        word(&status.state)
    };
    let mut lines = vec![format!("state:       {state}: {meaning}")];
    if let (Some(data), Some(parity), Some(codec)) = (status.data, status.parity, status.codec) {
        lines.push(format!(
            "layout:      {data}+{parity} {codec}{}",
            if status.encrypted { ", encrypted" } else { "" }
        ));
        lines.push(format!(
            "space:       {} used, {} free",
            size(status.used_bytes),
            size(status.free_bytes)
        ));
        lines.push(format!(
            "volumes:     {} snapshots, {} clones",
            status.snapshots, status.clones
        ));
        lines.push(format!(
            "last scrub:  {}",
            status.last_scrub.as_deref().unwrap_or("never")
        ));
    }
    lines.extend((status.compression != Compression::None).then(|| {
        format!(
            "compression: {} saves {}",
            word(&status.compression),
            size(status.compression_saved_bytes)
        )
    }));
    lines.extend(status.dedup_chunk_bytes.map(|chunk| {
        format!(
            "dedup:       in chunks of {}, saves {}",
            size(chunk.into()),
            size(status.dedup_saved_bytes)
        )
    }));
    lines.extend(status.running.iter().map(|job| {
        format!(
            "running:     {}, {} of {}",
            job.task,
            size(job.done_bytes),
            size(job.total_bytes)
        )
    }));
    lines.push(format!(
        "\n{:<8} {:>7} {:>11} {:>10}  shard",
        "state", "errors", "holds", "disk full"
    ));
    let shard = |shard: &ShardStatus| {
        let full = shard
            .free_bytes
            .zip(shard.total_bytes)
            .map_or("-".into(), |(free, total)| {
                format!("{:.0}%", 100.0 - 100.0 * free as f64 / total.max(1) as f64)
            });
        let reason = shard
            .reason
            .as_ref()
            .map_or(String::new(), |reason| format!(" ({reason})"));
        format!(
            "{:<8} {:>7} {:>11} {full:>10}  {}{reason}",
            word(&shard.state),
            shard.errors,
            size(shard.used_bytes),
            shown(&shard.location)
        )
    };
    lines.extend(status.shards.iter().map(shard));
    for (index, notice) in status
        .notices
        .iter()
        .filter(|notice| !status.advice.contains(notice))
        .enumerate()
    {
        lines.push(format!("{}- {notice}", if index == 0 { "\nnotices:\n" } else { "" }));
    }
    lines.extend(
        status
            .advice
            .iter()
            .enumerate()
            .map(|(index, advice)| format!("{}- {advice}", if index == 0 { "\nwhat to do:\n" } else { "" })),
    );
    lines
}
