//! The command line: parses it, runs the command, prints the outcome and chooses the exit code.

mod args;
mod argv;
mod exit;
mod manual;
mod metrics;
mod mount_options;
mod print;
mod progress;
mod setup;
mod target;
mod units;

use std::ffi::{OsStr, OsString};
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Cli, CloneCommand, Command, FsckArgs, ShardCommand, SnapshotCommand};
use self::print::Style;
use crate::admin::open::{lock, mounts};
use crate::admin::pool::{Home, OpenOptions};
use crate::admin::request::{Reply, Request, Text};
use crate::admin::scrub::{Depth, Report};
use crate::backend::Claim;
use crate::backend::location::Location;
use crate::error::{Context, Error, Result};
use crate::fs::names::{BY_TIME_DIR, CLONES_DIR, SNAPSHOTS_DIR};
use crate::mount::{journal, point};
use crate::shards::evidence::Consent;
use crate::{sys, text};

pub fn main() -> ExitCode {
    let argv = argv::rewrite(std::env::args_os().collect());
    let cli = match Cli::try_parse_from(&argv) {
        Ok(cli) => cli,
        Err(usage) => {
            let _ = usage.print();
            return ExitCode::from(if usage.use_stderr() {
                argv::usage_exit_code(&argv)
            } else {
                exit::DONE
            });
        }
    };
    journal::start();
    sys::tune_allocator();
    raise_descriptor_limit();
    let could_not_run = if matches!(cli.command, Command::Fsck(_) | Command::Scrub(_)) {
        exit::CHECK_COULD_NOT_RUN
    } else {
        exit::FAILED
    };
    ExitCode::from(run(cli).unwrap_or_else(|error| {
        print::complain(&error);
        could_not_run
    }))
}

/// A wide pool keeps a couple of dozen files open on each shard.
fn raise_descriptor_limit() {
    let mut limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    limit.current = limit
        .current
        .map(|now| now.max(limit.maximum.unwrap_or(u64::MAX).min(16 << 10)));
    let _ = rustix::process::setrlimit(rustix::process::Resource::Nofile, limit);
}

fn name(typed: &OsStr) -> Text {
    text::to_text(typed.as_encoded_bytes())
}

fn optional(typed: &Option<OsString>) -> Option<Text> {
    typed.as_deref().map(name)
}

fn shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.to_text())
}

/// A daemon may lack this command's environment, so what the shard takes from it goes along.
fn new_shard(typed: &OsStr) -> Result<Text> {
    Ok(Location::parse(typed)?.pinned()?.to_text())
}

fn run(cli: Cli) -> Result<u8> {
    let passphrase_file = cli.passphrase_file.as_deref();
    let ask = |target: &Path, request: Request, style: Style| {
        print::reply(&target::ask(target, &request, passphrase_file)?, style)
    };
    match cli.command {
        Command::Init(args) => setup::init(&args),
        Command::Import(args) => setup::import(&args),
        Command::Extract(args) => setup::extract(&args),
        Command::Mount(args) => match args.resolve() {
            Ok(args) => setup::mount(args),
            Err(usage) => {
                print::complain(&Error::Invalid(usage));
                Ok(exit::USAGE)
            }
        },
        Command::Unmount {
            mountpoint,
            lazy,
            force,
            or_read_only,
        } => {
            setup::unmount(&mountpoint, lazy, force).or_else(|error| {
                if !or_read_only {
                    return Err(error);
                }
                log::warn!("{error}; remounting it read-only");
                point::remount(&mountpoint, true, &[])
            })?;
            Ok(exit::DONE)
        }
        Command::Sync { target } => ask(&target, Request::Sync, Style::Text),
        Command::Status(args) => ask(
            &args.target,
            Request::Status,
            if args.prometheus {
                Style::Prometheus
            } else {
                Style::json_if(args.json)
            },
        ),
        Command::Snapshot(command) => {
            let (target, request, json) = snapshot_request(command);
            ask(&target, request, Style::json_if(json))
        }
        Command::History { path, json } => {
            let (target, request) = history_request(&path)?;
            match target::ask(&target, &request, None)? {
                Reply::Versions(versions) if versions.is_empty() => Err(Error::Invalid(format!(
                    "{} is in no snapshot, and does not exist now",
                    text::show(path)
                ))),
                reply => print::reply(&reply, Style::json_if(json)),
            }
        }
        Command::Clone(CloneCommand::Create {
            target,
            snapshot,
            name: new,
            clone,
        }) => ask(
            &target,
            Request::CreateClone {
                clone: optional(&clone),
                snapshot: name(&snapshot),
                name: name(&new),
            },
            Style::Text,
        ),
        Command::Clone(CloneCommand::List { target, json }) => ask(&target, Request::ListClones, Style::json_if(json)),
        Command::Clone(CloneCommand::Delete { target, name: old }) => {
            ask(&target, Request::DeleteClone { name: name(&old) }, Style::Text)
        }
        Command::Gc { target, json } => ask(&target, Request::Collect, Style::json_if(json)),
        Command::Fsck(args) => print::reply(
            &Reply::Checked(fsck(&args, passphrase_file)?),
            Style::json_if(args.json),
        ),
        Command::Scrub(args) => ask(
            &args.target,
            Request::Scrub { rate: args.rate },
            Style::json_if(args.json),
        ),
        Command::Shard(ShardCommand::Add {
            target,
            shard: new,
            spare,
        }) => ask(
            &target,
            Request::AddShard {
                shard: new_shard(&new)?,
                spare,
            },
            Style::Text,
        ),
        Command::Shard(ShardCommand::Remove {
            target,
            shard: old,
            discard_lost,
        }) => ask(
            &target,
            Request::RemoveShard {
                shard: shard(&old)?,
                discard_lost,
            },
            Style::Text,
        ),
        Command::Shard(ShardCommand::Replace {
            target,
            old,
            new,
            rate,
            discard_lost,
            json,
        }) => ask(
            &target,
            Request::ReplaceShard {
                old: shard(&old)?,
                new: new_shard(&new)?,
                rate,
                discard_lost,
            },
            Style::json_if(json),
        ),
        Command::Shard(ShardCommand::Cancel { target, shard: old }) => {
            ask(&target, Request::CancelShard { shard: shard(&old)? }, Style::Text)
        }
        Command::Restripe(args) => ask(
            &args.target,
            Request::Restripe {
                data: args.data,
                parity: args.parity,
                codec: args.codec,
                rate: args.rate,
            },
            Style::Text,
        ),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            manual::completions(shell, &mut script).context("cannot make the completions")?;
            print::emit(&String::from_utf8_lossy(&script)).map(|()| exit::DONE)
        }
        Command::OrderUnits { dirs } => units::write_drop_ins(&dirs[0]).map(|()| exit::DONE),
        Command::Withdraw { mountpoint } => point::withdraw(&mountpoint).map(|()| exit::DONE),
        Command::Manpages { dir } => manual::write_pages(&dir)
            .context("cannot write the pages")
            .map(|()| exit::DONE),
    }
}

/// The target, the request, and whether the answer is wanted as JSON.
fn snapshot_request(command: SnapshotCommand) -> (std::path::PathBuf, Request, bool) {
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
fn history_request(path: &Path) -> Result<(std::path::PathBuf, Request)> {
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

fn fsck(args: &FsckArgs, passphrase_file: Option<&Path>) -> Result<Report> {
    if mounts::at(&args.pool).is_some() {
        return Err(Error::Busy(format!(
            "{} is a mount point: fsck wants an unmounted pool; `shardfs scrub` checks one in use",
            text::show(&args.pool)
        )));
    }
    if args.repair && !args.preen {
        lock::check_same_writer(&args.pool)?;
    }
    let options = OpenOptions {
        accept_rollback: args.accept_rollback,
        discarding: Consent::from_flag(args.discard_lost),
        ..OpenOptions::new(if args.repair { Claim::Write } else { Claim::Read })
    };
    let pool = Home::read(&args.pool, passphrase_file)?
        .open(&options)
        .map_err(|error| match error {
            Error::Busy(who) => Error::Busy(format!(
                "{who}; fsck wants an unmounted pool, and `shardfs scrub` checks one in use"
            )),
            other => other,
        })?;
    let depth = options.discarding.map_or(Depth::Fsck, Depth::FsckAndDiscard);
    let report = progress::shown(|listener| {
        if args.preen {
            Ok(Report::default())
        } else {
            pool.run_job(listener, None, |job| pool.check(depth, job))
        }
    });
    let closed = pool.close();
    report.and_then(|report| closed.map(|()| report))
}
