//! The daemon's life: open the pool, mount, serve until the last mount goes or a signal comes, then commit
//! and close. It forks before any thread starts, and reports success only once the mount answers.

use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, thread};

use rustix::process::setsid;
use rustix::stdio::{dup2_stderr, dup2_stdin, dup2_stdout};
use signal_hook::iterator::Signals;

use super::attach::{MountSpec, raise_readahead};
use super::point::{self, Detach, Withdrawal};
use super::service::Service;
use super::sessions::{Phase, Sessions};
use super::{control, journal};
use crate::admin::open::home::Home;
use crate::admin::open::lock::Activity;
use crate::admin::open::options::OpenOptions;
use crate::admin::status::{PoolState, word};
use crate::admin::upkeep::keeper::Keeper;
use crate::backend::Claim;
use crate::error::{Context, Dismiss, Error, Result};
use crate::sys::{self, Forked};

/// How long a daemon that has unmounted waits for the files that are still open.
const PARTING_TIME: Duration = Duration::from_millis(500);

/// The first character of a daemon's report to the process that started it. Any error's text follows.
const READY: &str = "+";
const BUSY: &str = "!";
const FAILED: &str = "-";

/// Starts a thread that nobody joins.
pub(super) fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new()
        .name(name.into())
        .spawn(body)
        .context("cannot start a thread")?;
    Ok(())
}

pub(super) fn ending_signals() -> Result<Signals> {
    Signals::new([libc::SIGTERM, libc::SIGINT, libc::SIGHUP]).context("cannot handle signals")
}

/// Mounts. In the background this returns in the caller once the mount answers, and in the daemon when it ends.
#[expect(
    clippy::disallowed_methods,
    reason = "a pipe shows that one process has gone only if the other has closed that end"
)]
pub fn mount(home: Home, open: &OpenOptions, spec: &MountSpec) -> Result<()> {
    if spec.foreground {
        return serve(home, open, spec, &mut None);
    }
    let (from_daemon, to_starter) = io::pipe().context("cannot make a pipe")?;
    match sys::fork().context("cannot start the daemon")? {
        Forked::Parent => {
            drop(to_starter);
            await_report(from_daemon)
        }
        Forked::Child => {
            drop(from_daemon);
            serve_in_background(home, open, spec, to_starter)
        }
    }
}

fn await_report(mut from_daemon: PipeReader) -> Result<()> {
    let mut report = String::new();
    from_daemon
        .read_to_string(&mut report)
        .context("cannot hear from the daemon")?;
    match report.split_at_checked(1) {
        Some((READY, _)) => Ok(()),
        Some((BUSY, reason)) => Err(Error::Busy(reason.into())),
        Some((_, reason)) => Err(Error::Failed(reason.into())),
        None => Err(Error::Failed("the daemon died while it was starting".into())),
    }
}

/// An error goes to the process that started the daemon while that still waits, and afterwards to the log.
fn serve_in_background(home: Home, open: &OpenOptions, spec: &MountSpec, to_starter: PipeWriter) -> Result<()> {
    setsid().ignore_because("only the leader of a process group is refused, and a new child is none");
    env::set_current_dir("/").ignore_because("at worst the starter's directory stays busy");
    let mut starter = Some(to_starter);
    let Err(error) = serve(home, open, spec, &mut starter) else {
        return Ok(());
    };
    let Some(mut starter) = starter else {
        log::error!("{error}");
        return Err(error);
    };
    let kind = if matches!(error, Error::Busy(_)) { BUSY } else { FAILED };
    starter
        .write_all(format!("{kind}{error}").as_bytes())
        .context("cannot report to the caller")
}

/// Serves mounts to their end. `starter` is the pipe to the process that waits for the first to answer.
fn serve(home: Home, open: &OpenOptions, spec: &MountSpec, starter: &mut Option<PipeWriter>) -> Result<()> {
    point::check_apart(&home.dir, &home.config, &spec.mountpoint)?;
    // Until the pool is open there is nothing to save, so a signal may end the wait.
    home.await_shards(open)?;
    let signals = ending_signals()?;
    let pool = Arc::new(home.open(open)?);
    let Home { dir, secret, config } = home;
    #[expect(
        clippy::disallowed_methods,
        reason = "this wipes the secret, which an open pool does not need"
    )]
    drop(secret);
    let sessions = Sessions::new(pool.clone());
    let listener = match start(&sessions, spec) {
        Ok(listener) => listener,
        Err(error) => {
            pool.close()
                .ignore_because("no mount was served, so no change can be lost");
            return Err(error);
        }
    };

    let service = Service::new(sessions.clone());
    pass_signals_on(signals, sessions.clone())?;
    if let Some(listener) = listener {
        let service = service.clone();
        spawn("control", move || service.accept(&listener))?;
    }
    let status = pool.known_status();
    if status.state != PoolState::Healthy {
        log::warn!("the pool is {}: {}", word(&status.state), status.advice.join("; "));
    }
    if let Some(starter) = starter.take() {
        report_ready(starter, &dir)?;
    }
    let keeper = Keeper::start(&pool, config.hook)?;

    let ending = sessions.await_end();
    pool.announce(&Activity::Closing);
    let withdrawn = if ending == Phase::Withdrawing {
        withdraw(&sessions)
    } else {
        Ok(())
    };
    keeper.stop();
    close(&sessions, &service, &dir, withdrawn)
}

/// Opens the control socket and makes the first mount.
fn start(sessions: &Arc<Sessions>, spec: &MountSpec) -> Result<Option<UnixListener>> {
    let offer = spec.offer();
    sessions.vet(&offer)?;
    let listening = control::listen(&spec.pool_dir);
    let listener = if sessions.pool.claim() == Claim::Write {
        Some(listening.context("cannot make the control socket")?)
    } else {
        listening.ok_because("a pool that is only read may be in a directory that cannot be written")
    };
    let (device, unmount) = spec.attach()?;
    if let Err(error) = sessions.serve(offer, device, unmount) {
        point::detach(&spec.mountpoint, Detach::Lazily)?;
        return Err(error);
    }
    raise_readahead(&spec.mountpoint);
    Ok(listener)
}

fn pass_signals_on(mut signals: Signals, sessions: Arc<Sessions>) -> Result<()> {
    spawn("signals", move || {
        for _signal in signals.forever() {
            sessions.note_signal();
        }
    })
}

/// Lets go of the terminal, and then tells the process that started the daemon that the mount answers.
fn report_ready(mut starter: PipeWriter, pool_dir: &Path) -> Result<()> {
    journal::detach(pool_dir);
    let null = fs::OpenOptions::new()
        .read(true)
        .write(true)
        .open("/dev/null")
        .context("cannot open /dev/null")?;
    let reason = "the daemon no longer uses the stream, and only keeps it open";
    dup2_stdin(&null).ignore_because(reason);
    dup2_stdout(&null).ignore_because(reason);
    dup2_stderr(&null).ignore_because(reason);
    starter
        .write_all(READY.as_bytes())
        .ignore_because("a starter that has gone needs no report, and the mount works");
    Ok(())
}

/// Takes every mount away after a signal. Files that are still open get errors once the pool has closed.
/// Fails if changes to mapped pages may have been left behind.
fn withdraw(sessions: &Sessions) -> Result<()> {
    let shards_are_there = sessions.pool.fs().await_shards_if_pages_wait();
    let mut has_withdrawn = false;
    for space in sessions.all().iter().rev() {
        let Some(mount) = space.kernel.get().and_then(|kernel| kernel.mount.as_ref()) else {
            continue;
        };
        if point::withdraw_own(mount) == Withdrawal::Unmounted {
            has_withdrawn = true;
        }
    }
    if has_withdrawn {
        sessions.await_unmounts(PARTING_TIME);
    }
    sessions.pool.fs().write_back(None);
    shards_are_there
}

/// Closes the pool once no request is under way, and tells those who wait how that and any withdrawal went.
fn close(sessions: &Sessions, service: &Service, pool_dir: &Path, withdrawn: Result<()>) -> Result<()> {
    let _no_requests = service.requests.write();
    // The socket goes while the pool is still locked. Afterwards it might be the next daemon's.
    fs::remove_file(pool_dir.join(control::SOCKET_FILE))
        .ignore_because("a socket that stays refuses calls, and the next daemon replaces it");
    // Either error says that changes may be lost, and a failure to close is the graver.
    let outcome = match sessions.pool.close() {
        Ok(()) => withdrawn,
        Err(error) => Err(error),
    };
    service.report_close(&outcome);
    sessions.note_closed();
    outcome
}
