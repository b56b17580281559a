//! The daemon's end of the control socket: a thread for each call.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::control::{self, Answer, Call};
use super::daemon::spawn;
use super::nodes::Scope;
use super::point;
use super::sessions::{Offer, Phase, Sessions};
use crate::admin::job::Progress;
use crate::admin::open::config::PoolConfig;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Result};
use crate::text;

/// A client that has stopped reading must not hold a job up for ever.
const WRITE_TIME: Duration = Duration::from_secs(30);

pub struct Service {
    sessions: Arc<Sessions>,
    /// Held to read by each request under way, and to write once they must all have ended.
    pub requests: RwLock<()>,
    /// Clients that wait for the pool to close.
    mourners: Mutex<Vec<UnixStream>>,
}

/// A client that has gone needs no answer.
fn tell(stream: &UnixStream, answer: &Answer) {
    if let Err(error) = control::send(stream, answer) {
        log::debug!("a client has not taken its answer: {error}");
    }
}

impl Service {
    pub fn new(sessions: Arc<Sessions>) -> Arc<Self> {
        Arc::new(Self {
            sessions,
            requests: RwLock::default(),
            mourners: Mutex::default(),
        })
    }

    pub fn accept(self: &Arc<Self>, listener: &UnixListener) {
        for stream in listener.incoming() {
            let service = self.clone();
            let attended = stream
                .context("cannot take a call")
                .and_then(|stream| spawn("request", move || service.attend(stream)));
            if let Err(error) = attended {
                log::warn!("{error}");
                std::thread::sleep(Duration::from_millis(100));
            }
        }
    }

    /// Tells those who wait for it how the pool has closed.
    pub fn take_leave(&self, closed: &Result<()>) {
        for stream in self.mourners.lock().iter() {
            tell(stream, &closed.clone().map(|()| Reply::Done).into());
        }
    }

    fn attend(&self, stream: UnixStream) {
        let call = stream
            .set_write_timeout(Some(WRITE_TIME))
            .context("cannot take a call")
            .and_then(|()| control::receive_call(&stream));
        // The caller may have unmounted a moment ago.
        self.sessions.prune();
        let answer = match call {
            Err(error) => Answer::Failed(error.to_string()),
            Ok(Call::AwaitExit) => {
                let mut mourners = self.mourners.lock();
                tell(&stream, &Answer::Waiting);
                mourners.retain(control::is_listening);
                return mourners.push(stream);
            }
            Ok(Call::CheckWritable) => self.sessions.pool.check_writable().map(|()| Reply::Done).into(),
            Ok(Call::CheckConfirmable) => self.sessions.pool.check_confirmable().map(|()| Reply::Done).into(),
            Ok(Call::Remounted { part, is_sync }) => {
                for space in self.sessions.all().iter().filter(|space| space.offer.part == part) {
                    space.is_sync.store(is_sync, SeqCst);
                }
                Answer::Done(Reply::Done)
            }
            Ok(Call::Execute(request)) => self.execute(&request, &stream),
            Ok(Call::Serve(offer)) => match self.serve(offer, &stream) {
                Ok(()) => return,
                Err(_) if self.sessions.phase() != Phase::Serving => Answer::Closing,
                Err(error) => Answer::Failed(error.to_string()),
            },
        };
        tell(&stream, &answer);
    }

    fn execute(&self, request: &Request, stream: &UnixStream) -> Answer {
        let pool = &self.sessions.pool;
        let is_open = |_: &_| !pool.is_stopping() && self.sessions.phase() == Phase::Serving;
        let Some(_under_way) = self.requests.try_read().filter(is_open) else {
            return Answer::Closing;
        };
        let listener = |progress: &Progress| control::send(stream, &Answer::Progress(progress.clone())).is_ok();
        tell(stream, &Answer::Waiting);
        pool.execute(request, &listener, Some(&|done| self.sessions.follow_rollback(done)))
            .into()
    }

    /// Serves a client's mount. Returns when that has ended.
    fn serve(&self, offer: Offer, stream: &UnixStream) -> Result<()> {
        let sessions = &self.sessions;
        if sessions.phase() != Phase::Serving || (offer.part.is_whole() && sessions.with_scope(Scope::Pool).is_some()) {
            tell(stream, &Answer::Closing);
            return Ok(());
        }
        sessions.vet(&offer)?;
        if let Some(dir) = sessions.pool.dir() {
            point::check_apart(
                dir,
                &PoolConfig::load(dir)?,
                text::to_os_string(&offer.mountpoint).as_ref(),
            )?;
        }
        tell(stream, &Answer::Waiting);
        let (device, unmount) = control::receive_device(stream).context("cannot take the mount over")?;
        let space = sessions.serve(offer, device, unmount)?;
        tell(stream, &Answer::Done(Reply::Done));
        // If this is the last mount to go, its client hears how the pool closes.
        self.mourners
            .lock()
            .push(stream.try_clone().context("cannot keep the connection")?);
        sessions.await_unmount(&space);
        if sessions.phase() == Phase::Serving {
            tell(stream, &sessions.pool.fs().sync().map(|()| Reply::Done).into());
        }
        self.mourners.lock().retain(control::is_listening);
        Ok(())
    }
}
