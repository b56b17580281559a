//! The text for replies about space and settings.

use jiff::tz::TimeZone;

use super::{local_time, name_and_notes};
use crate::admin::request::{Listed, PurgeReport, Text};
use crate::admin::status::word;
use crate::shards::head::Compression;
use crate::text::{count, escape_text, size};

/// The most names of one kind that the text of a purge lists.
const LISTED: usize = 20;

pub fn weighed_lines(volumes: &[Listed], zone: &TimeZone) -> Vec<String> {
    if volumes.is_empty() {
        return Vec::new();
    }
    let mut lines = vec![format!("{:<19}  {:>10}  {:>10}  name", "created", "total", "unique")];
    for volume in volumes {
        lines.push(format!(
            "{}  {:>10}  {:>10}  {}",
            local_time(&volume.created, zone),
            size(volume.total_bytes.unwrap_or(0)),
            size(volume.unique_bytes.unwrap_or(0)),
            name_and_notes(volume)
        ));
    }
    lines
}

/// A heading, and the first of `total` names under it. Nothing if there is none.
fn listing(heading: &str, names: &[Text], total: u64) -> Vec<String> {
    if names.is_empty() {
        return Vec::new();
    }
    let mut lines = vec![heading.to_owned()];
    lines.extend(names.iter().take(LISTED).map(|name| format!("  {}", escape_text(name))));
    if total > LISTED as u64 {
        lines.push(format!("  and {} more", total - LISTED as u64));
    }
    lines
}

pub fn dry_run_lines(freed_bytes: u64, held: &[Text]) -> Vec<String> {
    let mut lines = listing(
        "Nothing can be deleted until these are released:",
        held,
        held.len() as u64,
    );
    lines.push(format!(
        "That would free {} ({}). Nothing was changed.",
        size(freed_bytes),
        count(freed_bytes, "byte")
    ));
    lines
}

pub fn purge_lines(report: &PurgeReport) -> Vec<String> {
    let whole = |heading: &str, names: &[Text]| listing(heading, names, names.len() as u64);
    let verb = if report.dry_run { "Would purge" } else { "Purged" };
    let mut lines = whole(&format!("{verb}:"), &report.paths);
    lines.extend(whole(
        &format!("from {}:", count(report.snapshots.len(), "snapshot")),
        &report.snapshots,
    ));
    lines.extend(whole("Nothing can be purged until these are released:", &report.held));
    lines.extend(listing("Left as they are:", &report.left, report.left_count));
    lines.extend(whole(
        "Only partly received, and not looked into; `shardfs status` says how to free them:",
        &report.partial_snapshots,
    ));
    if report.shared_bytes > 0 {
        lines.push(format!(
            "{} of the data stays on the shards, since the live tree, a clone or a copy shares it.",
            size(report.shared_bytes)
        ));
    }
    if report.replicated {
        lines.push("A pool that this one replicates to or from keeps its own copy: purge there too.".into());
    }
    let freed = size(report.freed_bytes);
    lines.push(match (report.snapshots.is_empty(), report.dry_run) {
        (true, _) => "No snapshot has it, so there is nothing to purge.".into(),
        (false, true) => format!("That would free {freed}. Nothing was changed; --yes does it."),
        (false, false) if report.left_count > 0 || report.shared_bytes > 0 => {
            format!("That frees {freed}. To erase the bytes, delete or close whatever else should go, and run `shardfs gc --erase`.")
        }
        (false, false) => format!("That frees {freed}. Run `shardfs gc` to erase the bytes from the shards."),
    });
    lines
}

pub fn quota_line(limit_bytes: Option<u64>, used_bytes: u64) -> String {
    let used = size(used_bytes);
    match limit_bytes {
        Some(limit) if used_bytes > limit => format!(
            "{used} used, which is over the limit of {}: nothing can be added.",
            size(limit)
        ),
        Some(limit) => format!("{used} used of {}.", size(limit)),
        None => format!("{used} used, with no limit."),
    }
}

pub fn settings_lines(compression: Compression, dedup_chunk_bytes: Option<u32>, confirm: u8) -> Vec<String> {
    let dedup = dedup_chunk_bytes.map_or("off".into(), |bytes| format!("in chunks of {}", size(bytes.into())));
    vec![
        format!("compression: {}", word(&compression)),
        format!("dedup:       {dedup}"),
        format!("confirm:     {confirm}"),
    ]
}
