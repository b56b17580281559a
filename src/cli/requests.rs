//! Turns the arguments of a command into the request that a pool carries out.
//! Names and locations go in their lossless form, so a daemon gets the bytes that were typed.

use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::args::SnapshotCommand;
use crate::admin::open::mounts;
use crate::admin::request::{Request, Text};
use crate::backend::location::Location;
use crate::error::{Error, Result};
use crate::fs::names::{BY_TIME_DIR, CLONES_DIR, SNAPSHOTS_DIR};
use crate::text;

pub fn name(typed: &OsStr) -> Text {
    text::to_text(typed.as_encoded_bytes())
}

pub fn optional(typed: &Option<OsString>) -> Option<Text> {
    typed.as_deref().map(name)
}

pub fn shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.to_text())
}

/// A daemon may lack this command's environment, so what the shard takes from it goes along.
pub fn new_shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.pinned()?.to_text())
}

/// The target, the request, and whether the answer is wanted as JSON.
pub fn snapshot_request(command: SnapshotCommand) -> (std::path::PathBuf, Request, bool) {
    match command {
        SnapshotCommand::Create {
            target,
            name: new,
            clone,
        } => (
            target,
            Request::CreateSnapshot {
                clone: optional(&clone),
                name: name(&new),
            },
            false,
        ),
        SnapshotCommand::List { target, clone, json } => (
            target,
            Request::ListSnapshots {
                clone: optional(&clone),
            },
            json,
        ),
        SnapshotCommand::Delete {
            target,
            name: old,
            clone,
            dry_run,
            json,
        } => (
            target,
            Request::DeleteSnapshot {
                clone: optional(&clone),
                name: name(&old),
                measure: json,
                dry_run,
            },
            json,
        ),
        SnapshotCommand::Rollback {
            target,
            name: to,
            clone,
        } => (
            target,
            Request::RollBack {
                clone: optional(&clone),
                name: name(&to),
            },
            false,
        ),
        SnapshotCommand::Diff {
            target,
            from,
            to,
            clone,
            json,
        } => (
            target,
            Request::Diff {
                clone: optional(&clone),
                from: name(&from),
                to: optional(&to),
            },
            json,
        ),
        SnapshotCommand::Schedule(args) => (
            args.target,
            Request::Schedule {
                keep: [args.hourly, args.daily, args.weekly, args.monthly],
            },
            false,
        ),
    }
}

/// Splits a path in a mount into the mount, the clone if it is in one, and the path within the volume.
pub fn history_request(path: &Path) -> Result<(std::path::PathBuf, Request)> {
    let (mount, rest) = mounts::holding(path)
        .ok_or_else(|| Error::Invalid(format!("{} is not in a mounted shardfs", text::show(path))))?;
    let names: Vec<&[u8]> = rest.iter().map(OsStr::as_encoded_bytes).collect();
    let (clone, names) = match &names[..] {
        [CLONES_DIR, clone, names @ ..] if mount.part.is_whole() => (Some(text::to_text(clone)), names),
        names => (None, names),
    };
    let names = match names {
        [SNAPSHOTS_DIR, BY_TIME_DIR, time, names @ ..] if time.starts_with(b"@GMT-") => names,
        [SNAPSHOTS_DIR, _, names @ ..] => names,
        names => names,
    };
    Ok((
        mount.pool,
        Request::History {
            clone: clone.or(mount.part.clone),
            path: text::to_text(&names.join(&b'/')),
        },
    ))
}
