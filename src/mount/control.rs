//! The control socket, both ends. A client sends one line of JSON, and reads lines until the last.
//! Only root and the daemon's own user are served, whatever the socket's mode.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::PidfdFlags;
use serde::{Deserialize, Serialize};

use super::gate::Unmount;
use super::sessions::Offer;
use crate::admin::job::Progress;
use crate::admin::open::mounts::Part;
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
    /// Answered with `Done` if enough shards are in service for a write just now.
    CheckConfirmable,
    /// Answered with `Waiting` if the daemon would serve this mount. The client then sends its device, and is
    /// answered with `Done` when the mount is served, and again when it has ended.
    Serve(Offer),
    /// A remount has given the mount of this part the flag `sync`, or has taken it away.
    Remounted {
        part: Part,
        is_sync: bool,
    },
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    Progress(Progress),
    /// The call has been taken on.
    Waiting,
    Done(Reply),
    Failed(String),
    /// The daemon is on its way out, or has the whole pool mounted already, and has not begun the request.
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

/// Receives the device of a mount, with the one byte that says of which kind it is.
pub fn receive_device(stream: &UnixStream) -> io::Result<(OwnedFd, Unmount)> {
    let (mut byte, mut room) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let mut attached = RecvAncillaryBuffer::new(&mut room);
    rustix::net::recvmsg(
        stream,
        &mut [IoSliceMut::new(&mut byte)],
        &mut attached,
        RecvFlags::CMSG_CLOEXEC,
    )?;
    let device = attached.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut devices) => devices.next(),
        _ => None,
    });
    let unmount = if byte == [0] { Unmount::Returns } else { Unmount::Waits };
    Ok((device.ok_or(io::Error::other("no mount was handed over"))?, unmount))
}

/// Whether the other end is still there.
pub fn is_listening(stream: &UnixStream) -> bool {
    poll(
        &mut [PollFd::new(stream, PollFlags::empty())],
        Some(&Timespec::default()),
    ) != Ok(1)
}

pub fn parse_call(line: &[u8]) -> Result<Call> {
    serde_json::from_slice(line).context("the daemon did not understand the request; is it another version of shardfs?")
}

/// Reads a client's call, and refuses it unless the client may control the pool.
pub fn receive_call(stream: &UnixStream) -> Result<Call> {
    let peer = rustix::net::sockopt::socket_peercred(stream)
        .context("cannot identify the caller")?
        .uid;
    if !peer.is_root() && peer != rustix::process::geteuid() {
        return Err(Error::Failed(
            "permission denied: only the pool's owner or root may control it".into(),
        ));
    }
    let mut line = Vec::new();
    BufReader::new(stream.take(CALL_LIMIT))
        .read_until(b'\n', &mut line)
        .context("cannot read the request")?;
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

    pub fn send_device(&self, device: OwnedFd, unmount: Unmount) -> io::Result<()> {
        let (devices, mut room) = (
            [device.as_fd()],
            [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))],
        );
        let mut attached = SendAncillaryBuffer::new(&mut room);
        attached.push(SendAncillaryMessage::ScmRights(&devices));
        let byte = [u8::from(unmount == Unmount::Waits)];
        rustix::net::sendmsg(
            self.0.get_ref(),
            &[IoSlice::new(&byte)],
            &mut attached,
            SendFlags::NOSIGNAL,
        )?;
        Ok(())
    }

    /// Whether the daemon numbers processes as this one does. A mount names its callers as its maker would.
    pub fn shares_process_ids(&self) -> bool {
        let Ok(daemon) = rustix::net::sockopt::socket_peercred(self.0.get_ref()) else {
            return false;
        };
        let depth = |process: &str| {
            let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
            Some(
                status
                    .lines()
                    .find(|line| line.starts_with("NSpid:"))?
                    .split_whitespace()
                    .count(),
            )
        };
        depth(&daemon.pid.as_raw_nonzero().to_string()) == depth("self")
    }

    /// Waits a little for a daemon that has closed its pool to exit, and so let go of every disk.
    pub fn await_exit(&self) {
        let daemon = rustix::net::sockopt::socket_peercred(self.0.get_ref())
            .and_then(|peer| rustix::process::pidfd_open(peer.pid, PidfdFlags::empty()));
        if let Ok(daemon) = daemon {
            let _ = poll(
                &mut [PollFd::new(&daemon, PollFlags::IN)],
                Some(&Timespec { tv_sec: 5, tv_nsec: 0 }),
            );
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
