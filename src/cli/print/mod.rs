//! Prints replies, as text for people or as one JSON document. Names are escaped, and a reader that
//! has gone is no error. Times are local and to the second in text, and stay exact and in UTC everywhere else.

mod space;

use std::env;
use std::io::{self, ErrorKind, IsTerminal, Write};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::json;

use self::space::{dry_run_lines, purge_lines, quota_line, settings_lines, weighed_lines};
use super::{exit, metrics};
use crate::admin::replica::Replicated;
use crate::admin::request::{Changed, Listed, Reply, Version};
use crate::admin::scrub::{Problem, Report};
use crate::admin::status::{PoolState, ShardStatus, Status, word};
use crate::error::{Context, Dismiss, Error, Result};
use crate::fs::period::Schedule;
use crate::shards::head::Compression;
use crate::text::{self, count, escape_text, size};

/// The terminal's codes for colours.
const RED: u8 = 31;
const GREEN: u8 = 32;
const YELLOW: u8 = 33;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Text,
    Json,
    Prometheus,
}

pub fn emit(output: &str) -> Result<()> {
    match write_out(output) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the output"),
    }
}

fn write_out(output: &str) -> io::Result<()> {
    let mut out = io::stdout().lock();
    out.write_all(output.as_bytes())?;
    out.flush()
}

pub fn complain(error: &Error) {
    writeln!(io::stderr(), "shardfs: {error}").ignore_because("the exit code still tells of the failure");
}

/// Prints a reply, and returns the exit code that it calls for.
pub fn reply(reply: &Reply, style: Style) -> Result<u8> {
    let output = match (style, reply) {
        (Style::Prometheus, Reply::Status(status)) => metrics::render(status),
        (Style::Json, _) => format!("{:#}\n", document(reply)),
        _ => lines(reply).iter().map(|line| format!("{line}\n")).collect(),
    };
    emit(&output)?;
    Ok(exit::code_for(reply))
}

fn document(reply: &Reply) -> serde_json::Value {
    match reply {
        Reply::Done | Reply::Advice(_) => json!({}),
        Reply::Purged(report) => json!(report),
        Reply::Quota {
            limit_bytes,
            used_bytes,
        } => json!({ "limit_bytes": limit_bytes, "used_bytes": used_bytes }),
        Reply::Settings {
            compression,
            dedup_chunk_bytes,
            confirm,
        } => {
            json!({ "compression": compression, "dedup_chunk_bytes": dedup_chunk_bytes, "confirm": confirm })
        }
        Reply::Status(status) => json!(status),
        Reply::Volumes(volumes) | Reply::Weighed(volumes) => json!(volumes),
        Reply::Freed { freed_bytes } => json!({ "freed_bytes": freed_bytes }),
        Reply::WouldFree { freed_bytes, held } => json!({ "freed_bytes": freed_bytes, "held": held }),
        Reply::Saved { snapshot } => json!({ "saved": snapshot }),
        Reply::Changes(changes) => json!(changes),
        Reply::Schedule(schedule) => json!(schedule),
        Reply::Versions(versions) => json!(versions),
        Reply::Checked(report) => json!(report),
        Reply::Replicated(done) => {
            json!({ "snapshots": done.snapshots, "sent_bytes": done.sent_bytes, "set_aside": done.set_aside, "verified": done.verified })
        }
        Reply::Moved {
            read_bytes,
            written_bytes,
        } => {
            json!({ "read_bytes": read_bytes, "written_bytes": written_bytes })
        }
    }
}

/// A reply's time as people read it. One that cannot be parsed is shown as it came.
fn local_time(exact: &str, zone: &TimeZone) -> String {
    let Ok(time) = exact.parse::<Timestamp>() else {
        return text::escape(exact.as_bytes());
    };
    zone.to_datetime(time).strftime("%Y-%m-%d %H:%M:%S").to_string()
}

fn lines(reply: &Reply) -> Vec<String> {
    match reply {
        Reply::Done => Vec::new(),
        Reply::Advice(lines) => lines.clone(),
        Reply::Weighed(volumes) => weighed_lines(volumes, &TimeZone::system()),
        Reply::Purged(report) => purge_lines(report),
        Reply::Quota {
            limit_bytes,
            used_bytes,
        } => vec![quota_line(*limit_bytes, *used_bytes)],
        Reply::Settings {
            compression,
            dedup_chunk_bytes,
            confirm,
        } => settings_lines(*compression, *dedup_chunk_bytes, *confirm),
        Reply::Status(status) => status_lines(status, &TimeZone::system()),
        Reply::Volumes(volumes) => volume_lines(volumes, &TimeZone::system()),
        Reply::Freed { freed_bytes } => vec![format!(
            "Space freed: {} ({}).",
            size(*freed_bytes),
            count(*freed_bytes, "byte")
        )],
        Reply::WouldFree { freed_bytes, held } => dry_run_lines(*freed_bytes, held),
        Reply::Saved { snapshot } => vec![format!(
            "Rolled back. To undo it, roll back to the snapshot {snapshot}."
        )],
        Reply::Changes(changes) => changes.iter().map(change_line).collect(),
        Reply::Schedule(schedule) => vec![schedule_line(schedule)],
        Reply::Versions(versions) => version_lines(versions, &TimeZone::system()),
        Reply::Checked(report) => report_lines(report),
        Reply::Replicated(done) => replicated_lines(done),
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

/// A volume's name, and what keeps it.
fn name_and_notes(volume: &Listed) -> String {
    let held = if volume.held { "  (held)" } else { "" };
    let base = if volume.replication_base {
        "  (replication base)"
    } else {
        ""
    };
    format!("{}{held}{base}", escape_text(&volume.name))
}

fn volume_lines(volumes: &[Listed], zone: &TimeZone) -> Vec<String> {
    let line = |volume: &Listed| format!("{}  {}", local_time(&volume.created, zone), name_and_notes(volume));
    volumes.iter().map(line).collect()
}

fn replicated_lines(done: &Replicated) -> Vec<String> {
    let kept = done
        .set_aside
        .iter()
        .map(|name| format!("What was in the way is kept as the snapshot {}.", escape_text(name)));
    let arrived = done
        .snapshots
        .iter()
        .map(|name| format!("arrived: {}", escape_text(name)));
    let mut lines: Vec<String> = arrived.chain(kept).collect();
    lines.push(match done.snapshots.len() {
        0 => "Nothing is new.".into(),
        number => format!("Done: {} in {}.", count(number, "snapshot"), size(done.sent_bytes)),
    });
    if !done.verified.is_empty() {
        lines.push(format!(
            "Verified: {} the same on both sides.",
            text::count_and_verb(done.verified.len(), "snapshot", "is", "are")
        ));
    }
    lines
}

fn change_line(changed: &Changed) -> String {
    let change = word(&changed.change);
    let path = escape_text(&changed.path);
    match &changed.from {
        Some(from) => format!("{change:<8}  {} -> {path}", escape_text(from)),
        None => format!("{change:<8}  {path}"),
    }
}

fn schedule_line(schedule: &Schedule) -> String {
    let Schedule([hourly, daily, weekly, monthly]) = schedule;
    let monthly = count(*monthly, "monthly snapshot");
    format!("Keeping {hourly} hourly, {daily} daily, {weekly} weekly and {monthly}.")
}

fn version_lines(versions: &[Version], zone: &TimeZone) -> Vec<String> {
    let line = |version: &Version| {
        let modified = local_time(&version.modified, zone);
        format!("{modified}  {:>10}  {}", size(version.size), escape_text(&version.path))
    };
    versions.iter().map(line).collect()
}

fn report_lines(report: &Report) -> Vec<String> {
    let mut lines: Vec<_> = report.problems.iter().map(problem_line).collect();
    let fate = if report.discarded { "discarded" } else { "lost" };
    for path in &report.lost_files {
        lines.push(format!("{fate}: {}", escape_text(path)));
    }
    lines.push(format!(
        "Checked {} (read {}, wrote {}).",
        size(report.checked_bytes),
        size(report.read_bytes),
        size(report.written_bytes)
    ));
    lines.push(verdict(report).into());
    lines
}

fn problem_line(problem: &Problem) -> String {
    let line = format!(
        "{}: {} found, {} repaired; {}",
        word(&problem.kind),
        problem.count,
        problem.count - problem.remaining,
        problem.detail
    );
    match &problem.shard {
        Some(shard) => format!("shard {}: {line}", escape_text(shard)),
        None => line,
    }
}

fn verdict(report: &Report) -> &'static str {
    if !report.lost_files.is_empty() && !report.discarded {
        "Files are lost. Bring back any missing shard, or give them up with: shardfs fsck POOL --repair --discard-lost"
    } else if report.damage_remains() {
        "Damage remains. `shardfs fsck POOL --repair` mends what parity can restore; a missing shard needs `shardfs shard replace`."
    } else if report.problems.is_empty() {
        "The pool is clean."
    } else {
        "All damage was repaired."
    }
}

fn status_lines(status: &Status, zone: &TimeZone) -> Vec<String> {
    let mut lines = vec![state_line(status)];
    lines.extend(summary_lines(status, zone));
    lines.extend(savings_lines(status));
    for job in &status.running {
        let done = size(job.done_bytes);
        let total = size(job.total_bytes);
        lines.push(format!("running:     {}, {done} of {total}", job.task));
    }
    lines.push(format!(
        "\n{:<8} {:>7} {:>11} {:>10}  shard",
        "state", "errors", "holds", "disk full"
    ));
    lines.extend(status.shards.iter().map(shard_line));
    let notices = status.notices.iter().filter(|notice| !status.advice.contains(notice));
    lines.extend(bulleted("notices", notices));
    lines.extend(bulleted("what to do", status.advice.iter()));
    lines
}

fn state_line(status: &Status) -> String {
    let margin = format!("{} may fail", count(status.can_lose, "more shard"));
    let (colour, meaning) = match status.state {
        PoolState::Healthy => (GREEN, format!("your data is safe, and {margin}")),
        PoolState::Degraded => (YELLOW, format!("your data is whole, and {margin}")),
        PoolState::Failed if status.suspended => (RED, "suspended until shards come back".into()),
        PoolState::Failed => (RED, "some data cannot be read or written".into()),
    };
    let mut state = word(&status.state);
    if wants_colour() {
        state = format!("\x1b[1;{colour}m{state}\x1b[0m");
    }
    format!("state:       {state}: {meaning}")
}

fn wants_colour() -> bool {
    io::stdout().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
}

/// None of this is known when no shard can be read.
fn summary_lines(status: &Status, zone: &TimeZone) -> Vec<String> {
    let (Some(data), Some(parity), Some(codec)) = (status.data, status.parity, status.codec) else {
        return Vec::new();
    };
    let encrypted = if status.encrypted { ", encrypted" } else { "" };
    let used = size(status.used_bytes);
    let free = size(status.free_bytes);
    let snapshots = count(status.snapshots, "snapshot");
    let clones = count(status.clones, "clone");
    let last_scrub = match &status.last_scrub {
        Some(time) => local_time(time, zone),
        None => "never".into(),
    };
    vec![
        format!("layout:      {data}+{parity} {codec}{encrypted}"),
        format!("space:       {used} used, {free} free"),
        format!("volumes:     {snapshots}, {clones}"),
        format!("last scrub:  {last_scrub}"),
    ]
}

fn savings_lines(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    if status.compression != Compression::None {
        let saved = size(status.compression_saved_bytes);
        lines.push(format!("compression: {} saves {saved}", word(&status.compression)));
    }
    if let Some(chunk_bytes) = status.dedup_chunk_bytes {
        let chunk = size(chunk_bytes.into());
        let saved = size(status.dedup_saved_bytes);
        lines.push(format!("dedup:       in chunks of {chunk}, saves {saved}"));
    }
    lines
}

fn shard_line(shard: &ShardStatus) -> String {
    let full = match (shard.free_bytes, shard.total_bytes) {
        (Some(free), Some(total)) => format!("{:.0}%", 100.0 - 100.0 * free as f64 / total.max(1) as f64),
        _ => "-".into(),
    };
    let line = format!(
        "{:<8} {:>7} {:>11} {full:>10}  {}",
        word(&shard.state),
        shard.errors,
        size(shard.used_bytes),
        escape_text(&shard.location)
    );
    match &shard.reason {
        Some(reason) => format!("{line} ({reason})"),
        None => line,
    }
}

/// A list under its heading, or nothing if it is empty.
fn bulleted<'a>(heading: &str, items: impl Iterator<Item = &'a String>) -> Vec<String> {
    let mut lines: Vec<_> = items.map(|item| format!("- {item}")).collect();
    if !lines.is_empty() {
        lines.insert(0, format!("\n{heading}:"));
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::codec::CodecKind;

    const EXACT: &str = "2026-12-24T16:05:09.999999Z";

    /// Given as a rule, so that the tests need no database of zones.
    fn berlin() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    #[test]
    fn a_time_is_local_and_cut_to_the_second() {
        for (exact, local) in [
            (EXACT, "2026-12-24 17:05:09"),
            ("2026-07-01T16:05:09.000000Z", "2026-07-01 18:05:09"),
            ("2026-12-31T23:30:00.000000Z", "2027-01-01 00:30:00"),
            ("1969-07-20T20:17:40.623456Z", "1969-07-20 22:17:40"),
        ] {
            assert_eq!(local_time(exact, &berlin()), local);
        }
        assert_eq!(local_time(EXACT, &TimeZone::UTC), "2026-12-24 16:05:09");
    }

    #[test]
    fn a_time_that_cannot_be_parsed_is_shown_as_it_came() {
        for odd in ["", "yesterday", "2026-13-24T16:05:09Z", "2026-12-24T16:05:09"] {
            assert_eq!(local_time(odd, &berlin()), odd);
        }
        assert_eq!(local_time("\x1b[2J", &berlin()), r"\x1b[2J");
    }

    #[test]
    fn lists_have_local_times_but_names_and_json_do_not() {
        let volumes = vec![Listed {
            name: "auto-hourly-2026-12-24T16".into(),
            created: EXACT.into(),
            automatic: true,
            replication_base: false,
            held: false,
            total_bytes: None,
            unique_bytes: None,
        }];
        assert_eq!(
            volume_lines(&volumes, &berlin()),
            ["2026-12-24 17:05:09  auto-hourly-2026-12-24T16"]
        );
        assert_eq!(document(&Reply::Volumes(volumes))[0]["created"], EXACT);

        let versions = vec![Version {
            snapshot: None,
            path: "/f".into(),
            size: 3,
            modified: EXACT.into(),
        }];
        assert_eq!(
            version_lines(&versions, &berlin()),
            ["2026-12-24 17:05:09         3 B  /f"]
        );
        assert_eq!(document(&Reply::Versions(versions))[0]["modified"], EXACT);
    }

    #[test]
    fn status_has_a_local_time_but_its_metrics_and_json_do_not() {
        let status = Status {
            data: Some(2),
            parity: Some(1),
            codec: Some(CodecKind::Rs),
            last_scrub: Some(EXACT.into()),
            ..Status::default()
        };
        assert!(status_lines(&status, &berlin()).contains(&"last scrub:  2026-12-24 17:05:09".into()));
        assert!(metrics::render(&status).contains("\nshardfs_last_scrub_timestamp_seconds 1798128309\n"));
        assert_eq!(document(&Reply::Status(Box::new(status)))["last_scrub"], EXACT);
    }
}
