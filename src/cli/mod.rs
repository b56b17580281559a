//! The command line: parses it, runs the command, prints the outcome and chooses the exit code.
//! Every failure reaches the user as a line on standard error and a code from `exit`.

mod args;
mod argv;
mod endpoint;
mod exit;
mod manual;
mod metrics;
mod mount_options;
mod mounting;
mod passphrase;
mod print;
mod progress;
mod remote;
mod requests;
mod setup;
mod target;
mod transfer;
mod units;

use std::env;
use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;
use clap_complete::Shell;
use rustix::process::{Resource, getrlimit, setrlimit};

use self::args::{Cli, Command};
use self::print::Style;
use self::requests::Question;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Dismiss, Error, Result};
use crate::mount::{journal, point};
use crate::{sys, text};

/// A wide pool keeps a couple of dozen files open on each shard.
const WANTED_DESCRIPTORS: u64 = 16 << 10;

pub fn main() -> ExitCode {
    let argv = argv::rewrite(env::args_os().collect());
    let cli = match Cli::try_parse_from(&argv) {
        Ok(cli) => cli,
        Err(usage) => return ExitCode::from(show_usage(&usage, &argv)),
    };
    journal::start();
    sys::tune_allocator();
    raise_descriptor_limit();
    let could_not_run = match cli.command {
        Command::Fsck(_) | Command::Scrub(_) => exit::CHECK_COULD_NOT_RUN,
        _ => exit::FAILED,
    };
    match run(cli) {
        Ok(code) => ExitCode::from(code),
        Err(error) => {
            print::complain(&error);
            ExitCode::from(could_not_run)
        }
    }
}

/// Prints a usage error, or the help or version that was asked for, and returns the exit code.
fn show_usage(usage: &clap::Error, argv: &[OsString]) -> u8 {
    usage
        .print()
        .ignore_because("no command has run, and the exit code still tells of a usage error");
    if usage.use_stderr() {
        argv::usage_exit_code(argv)
    } else {
        exit::DONE
    }
}

fn raise_descriptor_limit() {
    // `None` stands for no limit.
    let mut limit = getrlimit(Resource::Nofile);
    let allowed = limit.maximum.unwrap_or(u64::MAX).min(WANTED_DESCRIPTORS);
    limit.current = limit.current.map(|now| now.max(allowed));
    setrlimit(Resource::Nofile, limit).ignore_because("a file that cannot be opened gives an error of its own");
}

fn run(cli: Cli) -> Result<u8> {
    let passphrase_file = cli.passphrase_file.as_deref();
    let ask = |question: Question| {
        let reply = target::ask(&question.target, &question.request, passphrase_file)?;
        print::reply(&reply, question.style)
    };
    match cli.command {
        Command::Init(args) => setup::init(&args),
        Command::Import(args) => setup::import(&args),
        Command::Extract(args) => setup::extract(&args),
        Command::Fsck(args) => setup::fsck(&args, passphrase_file),
        Command::Mount(args) => mounting::mount(args),
        Command::Unmount(args) => mounting::unmount(&args),
        Command::Sync { target } => ask(Question::new(target, Request::Sync, Style::Text)),
        Command::Gc { target, erase, output } => {
            let request = if erase { Request::Erase } else { Request::Collect };
            ask(Question::new(target, request, output.style()))
        }
        Command::Purge(args) => ask(requests::purge(args)?),
        Command::Quota(args) => ask(requests::quota(args)),
        Command::Set(args) => ask(requests::set(args)),
        Command::Passphrase(args) => passphrase::change(&args, passphrase_file),
        Command::Rebalance(args) => ask(requests::rebalance(args)),
        Command::Status(args) => ask(requests::status(args)),
        Command::Snapshot(command) => ask(requests::snapshot(command)),
        Command::Clone(command) => ask(requests::clone(command)),
        Command::Defrag(args) => ask(requests::defrag(args)?),
        Command::Scrub(args) => ask(requests::scrub(args)),
        Command::Shard(command) => ask(requests::shard(command)?),
        Command::Restripe(args) => ask(requests::restripe(args)),
        Command::Send(args) => transfer::send(&args, passphrase_file),
        Command::Receive(args) => transfer::receive(&args, passphrase_file),
        Command::Replicate(args) => transfer::replicate(&args, passphrase_file),
        Command::ReplicatePeer => transfer::serve(passphrase_file),
        Command::History { path, output } => history(&path, output.style()),
        Command::Completions { shell } => completions(shell),
        Command::OrderUnits { dirs } => units::write_drop_ins(&dirs[0]).map(|()| exit::DONE),
        Command::Withdraw { mountpoint } => point::withdraw(&mountpoint).map(|()| exit::DONE),
        Command::Manpages { dir } => manual::write_pages(&dir)
            .context("cannot write the pages")
            .map(|()| exit::DONE),
    }
}

fn history(path: &Path, style: Style) -> Result<u8> {
    let (pool_dir, request) = requests::history(path)?;
    let reply = target::ask(&pool_dir, &request, None)?;
    if let Reply::Versions(versions) = &reply
        && versions.is_empty()
    {
        return Err(Error::Invalid(format!(
            "{} is in no snapshot, and does not exist now",
            text::show(path)
        )));
    }
    print::reply(&reply, style)
}

fn completions(shell: Shell) -> Result<u8> {
    let mut script = Vec::new();
    manual::completions(shell, &mut script).context("cannot make the completions")?;
    print::emit(&String::from_utf8_lossy(&script))?;
    Ok(exit::DONE)
}
