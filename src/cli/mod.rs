//! The command line: parses it, runs the command, prints the outcome and chooses the exit code.

mod args;
mod argv;
mod exit;
mod manual;
mod metrics;
mod mount_options;
mod mounting;
mod print;
mod progress;
mod requests;
mod setup;
mod target;
mod units;

use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use self::args::{Cli, CloneCommand, Command, ShardCommand};
use self::print::Style;
use self::requests::{history_request, name, new_shard, optional, shard, snapshot_request};
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Error, Result};
use crate::mount::{journal, point};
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
            Ok(args) => mounting::mount(args),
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
            mounting::unmount(&mountpoint, lazy, force).or_else(|error| {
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
            &Reply::Checked(setup::fsck(&args, passphrase_file)?),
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
