//! The control socket, both ends. A client sends one line of JSON, and reads lines until the last.
//! Only root and the daemon's own user are served, whatever the socket's mode.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::PidfdFlags;
use serde::{Deserialize, Serialize};

use crate::admin::job::Progress;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Error, Result};
use crate::text;

pub const SOCKET_FILE: &str = "control";
const CALL_LIMIT: u64 = 1 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    Execute(Request),
    /// Answered with `Waiting` at once, and again when the daemon has closed the pool.
    AwaitExit,
    /// Answered with `Done` if the daemon takes writes.
    CheckWritable,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Progress(Progress),
    /// The call has been taken on.
    Waiting,
    Done(Reply),
    Failed(String),
    /// The daemon is on its way out, and has not begun the request.
    Closing,
}

impl From<Result<Reply>> for Answer {
    fn from(outcome: Result<Reply>) -> Self {
        outcome.map_or_else(|error| Self::Failed(error.to_string()), Self::Done)
    }
}

/// Runs `use_path` with a path to the socket that is short, however long the pool's own is.
fn with_socket_path<T>(pool_dir: &Path, use_path: impl FnOnce(&str) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(pool_dir)?;
    use_path(&format!("/proc/self/fd/{}/{SOCKET_FILE}", dir.as_raw_fd()))
}

/// Opens the socket. The caller holds the pool's lock, so any that is there is a dead daemon's.
pub fn listen(pool_dir: &Path) -> io::Result<UnixListener> {
    with_socket_path(pool_dir, |path| {
        let _ = fs::remove_file(path);
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600)).map(|()| listener)
    })
}

pub fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

pub fn parse_call(line: &[u8]) -> Result<Call> {
    serde_json::from_slice(line).context("the daemon did not understand the request; is it another version of shardfs?")
}

/// Reads a client's call, and refuses it unless the client may control the pool.
pub fn receive_call(stream: &UnixStream) -> Result<Call> {
    let peer = rustix::net::sockopt::socket_peercred(stream).context("cannot identify the caller")?.uid;
    if !peer.is_root() && peer != rustix::process::geteuid() {
        return Err(Error::Failed("permission denied: only the pool's owner or root may control it".into()));
    }
    let mut line = Vec::new();
    BufReader::new(stream.take(CALL_LIMIT)).read_until(b'\n', &mut line).context("cannot read the request")?;
    parse_call(&line)
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    /// Sends a call to the pool's daemon, if it has one.
    pub fn call(pool_dir: &Path, call: &Call) -> Result<Option<Self>> {
        let stream = match with_socket_path(pool_dir, |path| UnixStream::connect(path)) {
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::NotADirectory
                ) =>
            {
                return Ok(None);
            }
            connected => connected.context(format_args!("cannot reach the daemon of {}", text::show(pool_dir)))?,
        };
        // A daemon that refuses the caller may hang up first; its answer is still there to read.
        let _ = send(&stream, call);
        Ok(Some(Self(BufReader::new(stream))))
    }

    /// Whether an answer, or the daemon's end, comes within `patience`.
    pub fn answers_within(&mut self, patience: Duration) -> bool {
        let _ = self.0.get_ref().set_read_timeout(Some(patience));
        let silent = self.0.fill_buf().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        let _ = self.0.get_ref().set_read_timeout(None);
        !silent
    }

    /// Waits a little for a daemon that has closed its pool to exit, and so let go of every disk.
    pub fn await_exit(&self) {
        let daemon = rustix::net::sockopt::socket_peercred(self.0.get_ref())
            .and_then(|peer| rustix::process::pidfd_open(peer.pid, PidfdFlags::empty()));
        if let Ok(daemon) = daemon {
            let _ = poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&Timespec { tv_sec: 5, tv_nsec: 0 }));
        }
    }

    /// The next answer, or `None` if the daemon has gone.
    pub fn next(&mut self) -> Result<Option<Answer>> {
        let mut line = Vec::new();
        if self.0.read_until(b'\n', &mut line).is_err() || !line.ends_with(b"\n") {
            return Ok(None);
        }
        serde_json::from_slice(&line)
            .map(Some)
            .context("cannot understand the daemon; is it another version of shardfs?")
    }
}
