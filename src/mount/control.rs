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
use rustix::net::sockopt::socket_peercred;
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
};
use rustix::process::{PidfdFlags, geteuid, pidfd_open};
use serde::{Deserialize, Serialize};

use super::gate::Unmount;
use super::sessions::Offer;
use crate::admin::job::Progress;
use crate::admin::open::mounts::Part;
use crate::admin::replica::End;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

pub(super) const SOCKET_FILE: &str = "control";
const CALL_LIMIT: u64 = 1 << 20;
/// How long a client waits for a daemon to exit, once that has closed its pool.
const EXIT_TIME: Timespec = Timespec { tv_sec: 5, tv_nsec: 0 };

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
    /// Answered with `Done` if the daemon would begin a request.
    CheckServing,
    /// Answered with `Waiting`. The client then sends the socket that leads to the other end, and is answered as for
    /// a request.
    Transfer(End),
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
        match outcome {
            Ok(reply) => Self::Done(reply),
            Err(error) => Self::Failed(error.to_string()),
        }
    }
}

impl From<Result<()>> for Answer {
    fn from(outcome: Result<()>) -> Self {
        match outcome {
            Ok(()) => Self::Done(Reply::Done),
            Err(error) => Self::Failed(error.to_string()),
        }
    }
}

/// Runs `use_path` with a path to the socket that is short, however long the pool's own is.
fn with_socket_path<T>(pool_dir: &Path, use_path: impl FnOnce(&str) -> io::Result<T>) -> io::Result<T> {
    let dir = File::open(pool_dir)?;
    use_path(&format!("/proc/self/fd/{}/{SOCKET_FILE}", dir.as_raw_fd()))
}

/// Opens the socket. The caller holds the pool's lock, so any that is there is a dead daemon's.
pub(super) fn listen(pool_dir: &Path) -> io::Result<UnixListener> {
    with_socket_path(pool_dir, |path| {
        fs::remove_file(path).ignore_because("there is usually no old socket, and binding fails if one stays");
        let listener = UnixListener::bind(path)?;
        fs::set_permissions(path, Permissions::from_mode(0o600))?;
        Ok(listener)
    })
}

pub(super) fn send(mut stream: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}

/// Receives the device of a mount, and of which kind that is.
pub(super) fn receive_device(stream: &UnixStream) -> io::Result<(OwnedFd, Unmount)> {
    let (device, byte) = receive_descriptor(stream)?;
    Ok((device, if byte == 0 { Unmount::Returns } else { Unmount::Waits }))
}

/// Receives a descriptor, and the one byte that carries it.
pub(super) fn receive_descriptor(stream: &UnixStream) -> io::Result<(OwnedFd, u8)> {
    let mut byte = [0];
    let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut attached = RecvAncillaryBuffer::new(&mut room);
    rustix::net::recvmsg(
        stream,
        &mut [IoSliceMut::new(&mut byte)],
        &mut attached,
        RecvFlags::CMSG_CLOEXEC,
    )?;

    for message in attached.drain() {
        if let RecvAncillaryMessage::ScmRights(mut devices) = message
            && let Some(device) = devices.next()
        {
            return Ok((device, byte[0]));
        }
    }
    Err(io::Error::other("nothing was handed over"))
}

/// Whether the other end is still there. If the poll fails, it is taken to be.
pub(super) fn is_listening(stream: &UnixStream) -> bool {
    // With no event asked for, only a hang-up or an error is reported.
    let mut polled = [PollFd::new(stream, PollFlags::empty())];
    let has_hung_up = poll(&mut polled, Some(&Timespec::default())) == Ok(1);
    !has_hung_up
}

/// How a daemon refuses a call that it does not know. The first release says the same.
pub const NOT_UNDERSTOOD: &str = "the daemon did not understand the request; is it another version of shardfs?";

pub fn parse_call(line: &[u8]) -> Result<Call> {
    serde_json::from_slice(line).context(NOT_UNDERSTOOD)
}

/// Reads a client's call, and refuses it unless the client may control the pool.
pub(super) fn receive_call(stream: &UnixStream) -> Result<Call> {
    let peer = socket_peercred(stream).context("cannot identify the caller")?.uid;
    if !peer.is_root() && peer != geteuid() {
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

fn means_no_daemon(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::NotFound | ErrorKind::ConnectionRefused | ErrorKind::NotADirectory
    )
}

/// How deep a process is in nested PID namespaces, if /proc tells.
fn pid_namespace_depth(process: &str) -> Option<usize> {
    let status = fs::read_to_string(format!("/proc/{process}/status"))
        .ok_because("a depth that is unknown equals none that is known")?;
    let ids = status.lines().find(|line| line.starts_with("NSpid:"))?;
    Some(ids.split_whitespace().count())
}

pub struct Client(BufReader<UnixStream>);

impl Client {
    /// Sends a call to the pool's daemon, if it has one.
    pub fn call(pool_dir: &Path, call: &Call) -> Result<Option<Self>> {
        let stream = match with_socket_path(pool_dir, |path| UnixStream::connect(path)) {
            Err(error) if means_no_daemon(&error) => return Ok(None),
            connected => connected.context(format_args!("cannot reach the daemon of {}", text::show(pool_dir)))?,
        };
        send(&stream, call)
            .ignore_because("a daemon that refuses the caller may hang up first; its answer is still there");
        Ok(Some(Self(BufReader::new(stream))))
    }

    pub(super) fn send_device(&self, device: OwnedFd, unmount: Unmount) -> io::Result<()> {
        let byte = match unmount {
            Unmount::Returns => 0,
            Unmount::Waits => 1,
        };
        self.send_descriptor(device, byte)
    }

    /// Has the pool's daemon work one end of a transfer over a socket, if it has a daemon that will.
    pub fn transfer(pool_dir: &Path, end: &End, socket: UnixStream) -> Result<Option<Self>> {
        let Some(mut client) = Self::call(pool_dir, &Call::Transfer(end.clone()))? else {
            return Ok(None);
        };
        match client.next()? {
            Some(Answer::Waiting) => {
                client
                    .send_descriptor(socket.into(), 0)
                    .context("cannot reach the daemon")?;
                Ok(Some(client))
            }
            Some(Answer::Failed(reason)) => Err(reason.into()),
            _ => Ok(None),
        }
    }

    fn send_descriptor(&self, descriptor: OwnedFd, byte: u8) -> io::Result<()> {
        let devices = [descriptor.as_fd()];
        let mut room = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut attached = SendAncillaryBuffer::new(&mut room);
        attached.push(SendAncillaryMessage::ScmRights(&devices));

        rustix::net::sendmsg(
            self.0.get_ref(),
            &[IoSlice::new(&[byte])],
            &mut attached,
            SendFlags::NOSIGNAL,
        )?;
        Ok(())
    }

    /// Whether the daemon numbers processes as this one does. A mount names its callers as its maker would.
    pub(super) fn shares_process_ids(&self) -> bool {
        // A daemon that this process cannot see has no id here.
        let Ok(daemon) = socket_peercred(self.0.get_ref()) else {
            return false;
        };
        pid_namespace_depth(&daemon.pid.as_raw_nonzero().to_string()) == pid_namespace_depth("self")
    }

    /// Waits a little for a daemon that has closed its pool to exit, and so let go of every disk.
    pub(super) fn await_exit(&self) {
        self.poll_for_exit()
            .ignore_because("the daemon may be gone already, and no data depends on this wait");
    }

    fn poll_for_exit(&self) -> io::Result<()> {
        let peer = socket_peercred(self.0.get_ref())?;
        let daemon = pidfd_open(peer.pid, PidfdFlags::empty())?;
        poll(&mut [PollFd::new(&daemon, PollFlags::IN)], Some(&EXIT_TIME))?;
        Ok(())
    }

    /// The next answer, or `None` if the daemon has gone.
    pub fn next(&mut self) -> Result<Option<Answer>> {
        let mut line = Vec::new();
        self.0
            .read_until(b'\n', &mut line)
            .ignore_because("the line then lacks its end, as when the daemon has gone");
        if !line.ends_with(b"\n") {
            return Ok(None);
        }
        serde_json::from_slice(&line)
            .map(Some)
            .context("cannot understand the daemon; is it another version of shardfs?")
    }
}
