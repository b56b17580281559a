//! The daemon's end of the control socket: a thread for each call.
//! Once the daemon has begun to close the pool, it begins no request.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::control::{self, Answer, Call};
use super::daemon::spawn;
use super::nodes::Scope;
use super::point;
use super::sessions::{Offer, Phase, Sessions};
use crate::admin::job::{Listener, Progress};
use crate::admin::open::config::PoolConfig;
use crate::admin::replica::End;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Dismiss, Result};
use crate::flow::Flow;
use crate::fs::shown::Mounts;
use crate::text;

/// A client that has stopped reading must not hold a job up for ever.
const WRITE_TIME: Duration = Duration::from_secs(30);
/// The pause after a call that could not be taken, so that a lasting shortage does not spin.
const RETRY_TIME: Duration = Duration::from_millis(100);

pub struct Service {
    sessions: Arc<Sessions>,
    /// Held to read by each request under way, and to write once they must all have ended.
    pub requests: RwLock<()>,
    /// Clients that wait for the pool to close.
    watchers: Mutex<Vec<UnixStream>>,
}

fn tell(stream: &UnixStream, answer: &Answer) {
    control::send(stream, answer).ignore_because("a client that has gone needs no answer");
}

fn receive(stream: &UnixStream) -> Result<Call> {
    stream
        .set_write_timeout(Some(WRITE_TIME))
        .context("cannot take a call")?;
    control::receive_call(stream)
}

impl Service {
    pub fn new(sessions: Arc<Sessions>) -> Arc<Self> {
        Arc::new(Self {
            sessions,
            requests: RwLock::default(),
            watchers: Mutex::default(),
        })
    }

    pub fn accept(self: &Arc<Self>, listener: &UnixListener) {
        loop {
            if let Err(error) = self.accept_one(listener) {
                log::warn!("{error}");
                thread::sleep(RETRY_TIME);
            }
        }
    }

    fn accept_one(self: &Arc<Self>, listener: &UnixListener) -> Result<()> {
        let (stream, _) = listener.accept().context("cannot take a call")?;
        let service = self.clone();
        spawn("request", move || service.attend(stream))
    }

    /// Tells those who wait for it how the pool has closed.
    pub fn report_close(&self, closed: &Result<()>) {
        for stream in self.watchers.lock().iter() {
            tell(stream, &Answer::from(closed.clone()));
        }
    }

    fn attend(&self, stream: UnixStream) {
        let call = receive(&stream);
        // The caller may have unmounted a moment ago.
        self.sessions.prune();
        let answer = match call {
            Err(error) => Answer::Failed(error.to_string()),
            Ok(Call::AwaitExit) => return self.add_watcher(stream),
            Ok(Call::CheckWritable) => Answer::from(self.sessions.pool.check_writable()),
            Ok(Call::CheckConfirmable) => Answer::from(self.sessions.pool.check_confirmable()),
            Ok(Call::Remounted { part, is_sync }) => {
                for space in self.sessions.all().iter().filter(|space| space.offer.part == part) {
                    space.is_sync.store(is_sync, SeqCst);
                }
                Answer::Done(Reply::Done)
            }
            Ok(Call::Execute(request)) => self.execute(&request, &stream),
            Ok(Call::CheckServing) => self.unless_closing(&stream, |_| Ok(Reply::Done)),
            Ok(Call::Transfer(end)) => self.transfer(&end, &stream),
            Ok(Call::Serve(offer)) => match self.serve(offer, &stream) {
                Ok(()) => return,
                // The client then starts a daemon of its own, and meets any error that is not this one's closing.
                Err(_) if self.sessions.phase() != Phase::Serving => Answer::Closing,
                Err(error) => Answer::Failed(error.to_string()),
            },
        };
        tell(&stream, &answer);
    }

    /// The client is answered under the lock, so that one which has heard `Waiting` cannot miss the report.
    fn add_watcher(&self, stream: UnixStream) {
        let mut watchers = self.watchers.lock();
        tell(&stream, &Answer::Waiting);
        watchers.retain(control::is_listening);
        watchers.push(stream);
    }

    fn unless_closing(&self, stream: &UnixStream, work: impl FnOnce(Listener) -> Result<Reply>) -> Answer {
        let pool = &self.sessions.pool;
        let Some(_under_way) = self.requests.try_read() else {
            return Answer::Closing;
        };
        if pool.is_stopping() || self.sessions.phase() != Phase::Serving {
            return Answer::Closing;
        }
        // A job stops when its client has gone.
        let listener =
            |progress: &Progress| Flow::go_on_if(control::send(stream, &Answer::Progress(progress.clone())).is_ok());
        Answer::from(work(&listener))
    }

    fn execute(&self, request: &Request, stream: &UnixStream) -> Answer {
        self.unless_closing(stream, |listener| {
            tell(stream, &Answer::Waiting);
            self.sessions.pool.execute(
                request,
                listener,
                Some(&|done| self.sessions.follow_replacement(done.replacement())),
            )
        })
    }

    fn transfer(&self, end: &End, stream: &UnixStream) -> Answer {
        self.unless_closing(stream, |listener| {
            tell(stream, &Answer::Waiting);
            // A client that has been stopped must not keep the daemon from closing.
            stream
                .set_read_timeout(Some(WRITE_TIME))
                .context("cannot take a call")?;
            let (socket, _) = control::receive_descriptor(stream).context("cannot take the transfer over")?;
            tell(stream, &Answer::Waiting);
            self.sessions.pool.transfer_over(end, socket.into(), listener)
        })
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
            let mountpoint = text::to_os_string(&offer.mountpoint);
            point::check_apart(dir, &PoolConfig::load(dir)?, mountpoint.as_ref())?;
        }
        tell(stream, &Answer::Waiting);
        let (device, unmount) = control::receive_device(stream).context("cannot take the mount over")?;
        let space = sessions.serve(offer, device, unmount)?;
        tell(stream, &Answer::Done(Reply::Done));
        // If this is the last mount to go, its client hears how the pool closes.
        self.watchers
            .lock()
            .push(stream.try_clone().context("cannot keep the connection")?);
        sessions.await_unmount(&space);
        if sessions.phase() == Phase::Serving {
            tell(stream, &Answer::from(sessions.pool.fs().sync()));
        }
        self.watchers.lock().retain(control::is_listening);
        Ok(())
    }
}
