//! Adds a mount to those that a running daemon serves.

use signal_hook::iterator::Signals;

use super::attach::{Wish, raise_readahead};
use super::control::{Answer, Call, Client};
use super::daemon::{ending_signals, spawn};
use super::point;
use crate::admin::open::mounts;
use crate::error::{Context, Error, Result};
use crate::sys;

#[derive(PartialEq, Eq)]
pub enum Joined {
    Yes,
    /// There is no daemon that would serve it.
    No,
}

/// In the foreground this returns when the mount has ended, and otherwise once it answers.
pub fn join(wish: &Wish) -> Result<Joined> {
    // If the socket is out of this user's reach, opening the pool will say whether that matters.
    let Ok(Some(mut client)) = Client::call(&wish.pool_dir, &Call::Serve(wish.offer())) else {
        return Ok(Joined::No);
    };
    match client.next()? {
        Some(Answer::Waiting) => {}
        // A daemon of release 1.0 knows no such call. Opening the pool will say who has it.
        Some(Answer::Failed(_))
            if wish.part.is_whole() && mounts::all().iter().any(|mount| wish.is_shown_by(mount)) =>
        {
            return Ok(Joined::No);
        }
        Some(Answer::Failed(reason)) => return Err(reason.into()),
        _ => return Ok(Joined::No),
    }
    if !client.shares_process_ids() {
        return Err(Error::Failed(
            "the pool's daemon is in another PID namespace: mount there, and bind the mount here".into(),
        ));
    }
    let signals = wish.foreground.then(ending_signals).transpose()?;
    let (device, unmount) = wish.attach()?;
    let answer = client
        .send_device(device, unmount)
        .context("cannot reach the daemon")
        .and_then(|()| client.next());
    if !matches!(answer, Ok(Some(Answer::Done(_)))) {
        point::detach(&wish.mountpoint, point::Detach::Lazily)?;
        return match answer? {
            Some(Answer::Failed(reason)) => Err(reason.into()),
            _ => Ok(Joined::No),
        };
    }
    raise_readahead(&wish.mountpoint);
    match signals {
        Some(signals) => attend(client, signals, wish)?,
        None if wish.lingers && sys::fork().context("cannot stay with the mount")? => {
            attend(client, ending_signals()?, wish)?
        }
        None => {}
    }
    Ok(Joined::Yes)
}

/// Stands in for a daemon of this mount's own: it ends when the mount does, and a signal unmounts.
fn attend(mut client: Client, mut signals: Signals, wish: &Wish) -> Result<()> {
    let own = mounts::on(&wish.mountpoint);
    spawn("signals", move || {
        if signals.forever().next().is_some()
            && let Some(own) = own.filter(mounts::Mount::is_on_top)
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
