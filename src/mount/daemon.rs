//! The daemon's life: open the pool, mount, serve until the last mount goes or a signal comes, then commit
//! and close. It forks before any thread starts, and reports success only once the mount answers.

use std::fs;
use std::io::{PipeWriter, Read, Write};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use signal_hook::iterator::Signals;

use super::attach::{Wish, raise_readahead};
use super::service::Service;
use super::sessions::{Phase, Sessions};
use super::{control, journal, point};
use crate::admin::open::lock::Activity;
use crate::admin::pool::{Home, OpenOptions};
use crate::admin::status::{PoolState, word};
use crate::admin::upkeep::keeper::Keeper;
use crate::backend::Claim;
use crate::error::{Context, Error, Result};
use crate::sys;

/// How long a daemon that has unmounted waits for the files that are still open.
const PARTING_TIME: Duration = Duration::from_millis(500);

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    std::thread::Builder::new()
        .name(name.into())
        .spawn(body)
        .map(drop)
        .context("cannot start a thread")
}

pub fn ending_signals() -> Result<Signals> {
    Signals::new([libc::SIGTERM, libc::SIGINT, libc::SIGHUP]).context("cannot handle signals")
}

/// Mounts. In the background this returns in the caller once the mount answers, and in the daemon when it ends.
pub fn mount(home: Home, open: &OpenOptions, wish: &Wish) -> Result<()> {
    if wish.foreground {
        return serve(home, open, wish, &mut None);
    }
    let (mut outcome, report) = std::io::pipe().context("cannot make a pipe")?;
    if !sys::fork().context("cannot start the daemon")? {
        drop(report);
        let mut said = String::new();
        outcome
            .read_to_string(&mut said)
            .context("cannot hear from the daemon")?;
        return match said.split_at_checked(1) {
            Some(("+", _)) => Ok(()),
            Some(("!", holder)) => Err(Error::Busy(holder.into())),
            Some((_, reason)) => Err(reason.to_owned().into()),
            None => Err(Error::Failed("the daemon died while it was starting".into())),
        };
    }
    drop(outcome);
    let _ = (rustix::process::setsid(), std::env::set_current_dir("/"));
    let mut starter = Some(report);
    match (serve(home, open, wish, &mut starter), starter) {
        (Err(error), Some(mut starter)) => {
            let mark = if matches!(error, Error::Busy(_)) { '!' } else { '-' };
            starter
                .write_all(format!("{mark}{error}").as_bytes())
                .context("cannot report to the caller")
        }
        (served, _) => served.inspect_err(|error| log::error!("{error}")),
    }
}

/// Opens the control socket and makes the first mount.
fn start(sessions: &Arc<Sessions>, wish: &Wish) -> Result<Option<UnixListener>> {
    let offer = wish.offer();
    sessions.vet(&offer)?;
    let listener = match control::listen(&wish.pool_dir) {
        Err(_) if sessions.pool.claim() != Claim::Write => None,
        listening => Some(listening.context("cannot make the control socket")?),
    };
    let (device, unmount) = wish.attach()?;
    if let Err(error) = sessions.serve(offer, device, unmount) {
        point::detach(&wish.mountpoint, point::Detach::Lazily)?;
        return Err(error);
    }
    raise_readahead(&wish.mountpoint);
    Ok(listener)
}

/// Tells the process that started the daemon that the mount answers, and lets go of its terminal.
fn part_from(mut starter: PipeWriter, pool_dir: &Path) -> Result<()> {
    journal::detach(pool_dir);
    let null = fs::OpenOptions::new()
        .read(true)
        .write(true)
        .open("/dev/null")
        .context("cannot open /dev/null")?;
    let _ = (
        rustix::stdio::dup2_stdin(&null),
        rustix::stdio::dup2_stdout(&null),
        rustix::stdio::dup2_stderr(&null),
        starter.write_all(b"+"),
    );
    Ok(())
}

/// Takes every mount away after a signal. Files that are still open get errors once the pool has closed.
/// Fails if changes to mapped pages may have been left behind.
fn withdraw(sessions: &Sessions) -> Result<()> {
    let shards_are_there = sessions.pool.fs().await_shards_if_pages_wait();
    let mut has_withdrawn = false;
    for space in sessions.all().iter().rev() {
        if let Some(mount) = space.kernel.get().and_then(|kernel| kernel.mount.as_ref()) {
            has_withdrawn |= point::withdraw_own(mount);
        }
    }
    if has_withdrawn {
        sessions.await_unmounts(PARTING_TIME);
    }
    sessions.pool.fs().write_back(None);
    shards_are_there
}

/// Serves mounts to their end. `starter` is the pipe to the process that waits for the first to answer.
fn serve(home: Home, open: &OpenOptions, wish: &Wish, starter: &mut Option<PipeWriter>) -> Result<()> {
    point::check_apart(&home.dir, &home.config, &wish.mountpoint)?;
    // Until the pool is open there is nothing to save, so a signal may end the wait.
    home.await_shards(open)?;
    let mut signals = ending_signals()?;
    let pool = Arc::new(home.open(open)?);
    let Home { dir, secret, config } = home;
    drop(secret);
    let sessions = Sessions::new(pool.clone());
    let listener = start(&sessions, wish).inspect_err(|_| drop(pool.close()))?;

    let (service, signalled) = (Service::new(sessions.clone()), sessions.clone());
    spawn("signals", move || {
        signals.forever().for_each(|_| signalled.note_signal())
    })?;
    if let Some(listener) = listener {
        let service = service.clone();
        spawn("control", move || service.accept(&listener))?;
    }
    let status = pool.known_status();
    if status.state != PoolState::Healthy {
        log::warn!("the pool is {}: {}", word(&status.state), status.advice.join("; "));
    }
    if let Some(starter) = starter.take() {
        part_from(starter, &dir)?;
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
    let _no_requests = service.requests.write();
    let _ = fs::remove_file(dir.join(control::SOCKET_FILE));
    let closed = pool.close().and(withdrawn);
    service.take_leave(&closed);
    sessions.note_closed();
    closed
}
