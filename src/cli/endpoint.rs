//! Gets one end of a transfer worked on a TARGET: by the pool's daemon if it has one, and otherwise here.
//! A pool that is opened here stays open until its last endpoint is closed.

use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustix::net::sockopt::{set_socket_send_buffer_size, set_socket_send_buffer_size_force};

use super::target;
use crate::admin::job::Listener;
use crate::admin::open::home::Home;
use crate::admin::open::lock;
use crate::admin::open::options::OpenOptions;
use crate::admin::pool::Pool;
use crate::admin::replica::End;
use crate::admin::replica::frames::CUT;
use crate::admin::request::Reply;
use crate::admin::upkeep::keeper::Keeper;
use crate::backend::Claim;
use crate::backend::location::resolved;
use crate::error::{Context, Dismiss, Error, Result};
use crate::mount::control::{Answer, Call, Client};
use crate::text;

/// Room for a few frames, so that neither end waits for the other's every step.
const SOCKET_BYTES: usize = 2 << 20;

pub struct Endpoint {
    pool_dir: PathBuf,
    end: End,
    /// `None` if the pool has a daemon.
    opened: Option<Arc<Opened>>,
}

struct Opened {
    pool: Arc<Pool>,
    /// It commits meanwhile, so that a kill loses only the last few seconds.
    keeper: Keeper,
}

pub fn socket_pair() -> Result<(UnixStream, UnixStream)> {
    let (one, other) = UnixStream::pair().context("cannot make a socket")?;
    for socket in [&one, &other] {
        // Only root may pass the system's limit.
        set_socket_send_buffer_size_force(socket, SOCKET_BYTES)
            .or_else(|_| set_socket_send_buffer_size(socket, SOCKET_BYTES))
            .ignore_because("a small buffer only costs speed");
    }
    Ok((one, other))
}

/// Whether an end has failed only because the other has gone.
pub fn is_cut<T>(outcome: &Result<T>) -> bool {
    matches!(outcome, Err(error) if error.to_string() == CUT)
}

/// Says which side of `replicate` an error is from.
fn blame(end: &End, error: Error) -> Error {
    match end {
        _ if error.to_string() == CUT => error,
        End::Source { .. } => Error::Failed(format!("source: {error}")),
        End::Destination { .. } => Error::Failed(format!("destination: {error}")),
        End::Send { .. } | End::Receive { .. } => error,
    }
}

fn has_daemon(pool_dir: &Path) -> Result<bool> {
    let Some(mut client) = Client::call(pool_dir, &Call::CheckServing)? else {
        return Ok(false);
    };
    match client.next()? {
        Some(Answer::Done(_)) => Ok(true),
        Some(Answer::Failed(reason)) => Err(reason.into()),
        _ => Ok(false),
    }
}

fn open_pool(pool_dir: &Path, end: &End, passphrase_file: Option<&Path>) -> Result<Pool> {
    let home = Home::read(pool_dir, passphrase_file)?;
    let open = |claim| {
        if claim == Claim::Write {
            lock::check_same_writer(pool_dir)?;
        }
        home.open(&OpenOptions::new(claim))
    };
    match (open(end.claim()), end) {
        (Err(cause), End::Source { .. }) if !matches!(cause, Error::Busy(_)) => {
            log::debug!("the source is only read: {cause}");
            open(Claim::Read)
        }
        (outcome, _) => outcome,
    }
}

impl Opened {
    fn new(pool: Pool) -> Result<Self> {
        let pool = Arc::new(pool);
        Ok(Self {
            keeper: Keeper::start_committing(&pool)?,
            pool,
        })
    }

    fn close(self, end: &End) -> Result<()> {
        self.keeper.stop();
        // A backup may never be mounted, and would then never get back the space of what it prunes.
        if end.is_receiving()
            && self.pool.check_confirmable().is_ok()
            && let Err(error) = self.pool.tend_while(|| true)
        {
            log::warn!("cannot reclaim space: {error}");
        }
        self.pool.close()
    }
}

impl Endpoint {
    /// This may ask for a passphrase.
    pub fn reach(target: &Path, end: End, passphrase_file: Option<&Path>) -> Result<Self> {
        Self::reach_sharing(target, end, passphrase_file, None)
    }

    /// The same for the other end, which may be in this one's pool.
    pub fn reach_beside(&self, target: &Path, end: End, passphrase_file: Option<&Path>) -> Result<Self> {
        Self::reach_sharing(target, end, passphrase_file, Some(self))
    }

    fn reach_sharing(target: &Path, end: End, passphrase_file: Option<&Path>, other: Option<&Self>) -> Result<Self> {
        let (pool_dir, part) = target::whole_pool_of(target)?;
        if part.snapshot.is_some() && end.is_receiving() {
            return Err(Error::Invalid(format!(
                "{} is the mount of a snapshot, which cannot receive; name the pool {}",
                text::show(target),
                text::show(&pool_dir)
            )));
        }
        let end = end.within(part.clone);
        let opened = match other {
            Some(other) if resolved(&other.pool_dir) == resolved(&pool_dir) => other.opened.clone(),
            _ if has_daemon(&pool_dir)? => None,
            _ => match open_pool(&pool_dir, &end, passphrase_file) {
                // A daemon may have started while this waited for the lock.
                Err(Error::Busy(_)) if has_daemon(&pool_dir)? => None,
                opened => Some(Arc::new(Opened::new(opened.map_err(|error| blame(&end, error))?)?)),
            },
        };
        Ok(Self { pool_dir, end, opened })
    }

    /// Works the end over a socket, and closes that, so that the other end sees it go.
    pub fn work(&self, socket: UnixStream, listener: Listener) -> Result<Reply> {
        let mut reply = self
            .hand_over(socket, listener)
            .map_err(|error| blame(&self.end, error))?;
        if let Reply::Replicated(done) = &mut reply {
            for warning in done.warnings.drain(..) {
                log::warn!("{warning}");
            }
        }
        Ok(reply)
    }

    fn hand_over(&self, socket: UnixStream, listener: Listener) -> Result<Reply> {
        if let Some(opened) = &self.opened {
            return opened.pool.transfer_over(&self.end, socket, listener);
        }
        let unmounted = || Error::Failed("the pool was unmounted just then; run the command again".into());
        let client = Client::transfer(&self.pool_dir, &self.end, socket)?.ok_or_else(unmounted)?;
        target::await_reply(client, listener)?.ok_or_else(unmounted)
    }

    /// Closes a pool that was opened here, even after a failure. If both fail, the first error is the one to act on.
    pub fn close<T>(self, outcome: Result<T>) -> Result<T> {
        let closed = match self.opened.and_then(Arc::into_inner) {
            Some(opened) => opened.close(&self.end),
            None => Ok(()),
        };
        let value = outcome?;
        closed?;
        Ok(value)
    }
}
