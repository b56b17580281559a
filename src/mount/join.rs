//! Adds a mount to those that a running daemon serves.
//! A mount that the daemon does not take is detached again, so none is left without a server.

use signal_hook::iterator::Signals;

use super::attach::{MountSpec, raise_readahead};
use super::control::{Answer, Call, Client};
use super::daemon::{ending_signals, spawn};
use super::point::{self, Detach};
use crate::admin::open::mounts;
use crate::error::{Context, Dismiss, Error, Result};
use crate::sys::{self, Forked};

#[derive(PartialEq, Eq)]
pub enum Joined {
    Yes,
    /// There is no daemon that would serve it.
    No,
}

/// In the foreground this returns when the mount has ended, and otherwise once it answers.
pub fn join(spec: &MountSpec) -> Result<Joined> {
    let Some(mut client) = willing_daemon(spec)? else {
        return Ok(Joined::No);
    };
    if !client.shares_process_ids() {
        return Err(Error::Failed(
            "the pool's daemon is in another PID namespace: mount there, and bind the mount here".into(),
        ));
    }
    // Signals are caught before the mount is made, so that none can end this process and leave it.
    let signals = if spec.foreground { Some(ending_signals()?) } else { None };
    if hand_over(&mut client, spec)? == Joined::No {
        return Ok(Joined::No);
    }
    raise_readahead(&spec.mountpoint);
    if let Some(signals) = signals {
        attend(client, signals, spec)?;
    } else if spec.lingers {
        let process = sys::fork().context("cannot stay with the mount")?;
        if process == Forked::Child {
            attend(client, ending_signals()?, spec)?;
        }
    }
    Ok(Joined::Yes)
}

/// A connection to the pool's daemon, if it has one that would serve this mount.
fn willing_daemon(spec: &MountSpec) -> Result<Option<Client>> {
    let called = Client::call(&spec.pool_dir, &Call::Serve(spec.offer()))
        .ok_because("opening the pool will say whether a socket that is out of reach matters");
    let Some(Some(mut client)) = called else {
        return Ok(None);
    };
    match client.next()? {
        Some(Answer::Waiting) => Ok(Some(client)),
        Some(Answer::Failed(reason)) => {
            // A daemon of release 1.0 knows no such call. Opening the pool will say who has it.
            if spec.part.is_whole() && mounts::all().iter().any(|mount| spec.is_shown_by(mount)) {
                return Ok(None);
            }
            Err(reason.into())
        }
        _ => Ok(None),
    }
}

/// Makes the mount, and gives its device to the daemon.
fn hand_over(client: &mut Client, spec: &MountSpec) -> Result<Joined> {
    let (device, unmount) = spec.attach()?;
    let answer = match client.send_device(device, unmount).context("cannot reach the daemon") {
        Ok(()) => client.next(),
        Err(error) => Err(error),
    };
    if matches!(answer, Ok(Some(Answer::Done(_)))) {
        return Ok(Joined::Yes);
    }
    point::detach(&spec.mountpoint, Detach::Lazily)?;
    match answer? {
        Some(Answer::Failed(reason)) => Err(reason.into()),
        _ => Ok(Joined::No),
    }
}

/// Stands in for a daemon of this mount's own: it ends when the mount does, and a signal unmounts.
fn attend(mut client: Client, mut signals: Signals, spec: &MountSpec) -> Result<()> {
    let own = mounts::on(&spec.mountpoint);
    spawn("signals", move || {
        let signal = signals.forever().next();
        if signal.is_some()
            && let Some(own) = own
            && own.is_on_top()
            && let Err(error) = point::withdraw(&own.mountpoint)
        {
            log::error!("{error}");
        }
    })?;
    match client.next()? {
        Some(Answer::Failed(reason)) => Err(reason.into()),
        Some(_) => Ok(()),
        None => Err(Error::Failed("the pool's daemon has ended".into())),
    }
}
