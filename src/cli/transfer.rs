//! The commands `send`, `receive` and `replicate`. Each end of a transfer gets a socket, and is worked by its pool's
//! daemon or else by this process. Only this process touches the standard streams, so no daemon can hang on a file.

use std::fs::File;
use std::io::{self, IsTerminal, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::thread;

use super::args::{ReceiveArgs, ReplicateArgs, SendArgs};
use super::endpoint::{Endpoint, is_cut, socket_pair};
use super::print::{self, Style};
use super::remote::{Address, FarSide, Greeting};
use super::{exit, progress, target};
use crate::admin::replica::End;
use crate::admin::request::{Reply, Request};
use crate::error::{Context, Dismiss, Error, Result};
use crate::flow::Flow;
use crate::shards::head::Compression;
use crate::text;

const COPY_BYTES: usize = 256 << 10;

/// Which side of a copy has failed.
enum Broken {
    Input(io::Error),
    Output(io::Error),
}

fn copy(mut from: impl Read, mut to: impl Write) -> Result<(), Broken> {
    let mut buffer = vec![0; COPY_BYTES];
    loop {
        match from.read(&mut buffer) {
            Ok(0) => return Ok(()),
            Ok(count) => to.write_all(&buffer[..count]).map_err(Broken::Output)?,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(Broken::Input(error)),
        }
    }
}

fn hang_up(socket: &UnixStream, how: Shutdown) {
    socket.shutdown(how).ignore_because("the other end has gone already");
}

/// Copies a socket to standard output until the end that writes to it has finished.
fn drain(socket: &UnixStream) -> Result<()> {
    // The standard library's own handle would look for the ends of lines.
    let output = io::stdout()
        .as_fd()
        .try_clone_to_owned()
        .context("cannot use standard output")?;
    match copy(socket, File::from(output)) {
        // The end that has gone says why.
        Ok(()) | Err(Broken::Input(_)) => Ok(()),
        Err(Broken::Output(error)) => {
            hang_up(socket, Shutdown::Both);
            Err(error).context("cannot write the stream")
        }
    }
}

/// Copies standard input to a socket, on a thread that nobody waits for, since the input may never end.
fn feed(socket: &UnixStream) -> Result<mpsc::Receiver<io::Error>> {
    let socket = socket.try_clone().context("cannot use a socket")?;
    let (tell, failure) = mpsc::channel();
    let work = move || {
        // If the socket fails, the end that has gone says why.
        if let Err(Broken::Input(error)) = copy(io::stdin().lock(), &socket) {
            tell.send(error).ignore_because("the command has ended already");
        }
        hang_up(&socket, Shutdown::Write);
    };
    thread::Builder::new().spawn(work).context("cannot start a thread")?;
    Ok(failure)
}

/// Runs `other` on a thread of its own, beside `own`.
fn side_by_side<A, B: Send>(
    own: impl FnOnce() -> Result<A>,
    other: impl FnOnce() -> Result<B> + Send,
) -> (Result<A>, Result<B>) {
    thread::scope(|scope| {
        let other = scope.spawn(other);
        let own = own();
        (
            own,
            other
                .join()
                .unwrap_or_else(|_| Err(Error::Failed("an internal error ended the transfer".into()))),
        )
    })
}

fn work_with_progress(endpoint: &Endpoint, socket: UnixStream) -> Result<Reply> {
    progress::shown(|listener| endpoint.work(socket, listener))
}

pub fn send(args: &SendArgs, passphrase_file: Option<&Path>) -> Result<u8> {
    if io::stdout().is_terminal() {
        return Err(Error::Invalid(
            "a stream is not for a terminal: redirect it to a file, or pipe it to `shardfs receive`".into(),
        ));
    }
    let end = End::Send {
        clone: args.clone.as_deref().map(text::from_os_str),
        snapshot: text::from_os_str(&args.snapshot),
        base: args.from.as_deref().map(text::from_os_str),
    };
    let endpoint = Endpoint::reach(&args.target, end, passphrase_file)?;
    let (its, own) = socket_pair()?;
    let (sent, written) = side_by_side(|| work_with_progress(&endpoint, its), || drain(&own));
    endpoint.close(written.and(sent))?;
    Ok(exit::DONE)
}

pub fn receive(args: &ReceiveArgs, passphrase_file: Option<&Path>) -> Result<u8> {
    let into = args.into.as_deref().map(text::from_os_str);
    if args.abort {
        return print::reply(
            &target::ask(&args.target, &Request::AbortReceive { into }, passphrase_file)?,
            Style::Text,
        );
    }
    if io::stdin().is_terminal() {
        return Err(Error::Invalid(
            "the stream must come from a file or a pipe, and standard input is a terminal".into(),
        ));
    }
    let endpoint = Endpoint::reach(
        &args.target,
        End::Receive {
            into,
            force: args.force,
        },
        passphrase_file,
    )?;
    let (its, own) = socket_pair()?;
    let input_failure = feed(&own)?;
    let mut received = work_with_progress(&endpoint, its);
    if received.is_err()
        && let Ok(error) = input_failure.try_recv()
    {
        received = Err(error).context("cannot read the stream");
    }
    print::reply(&endpoint.close(received)?, Style::Text)
}

/// The far side of `replicate`. Its greeting says which end it is, and of which pool.
pub fn serve(passphrase_file: Option<&Path>) -> Result<u8> {
    let Greeting { target, end } = Greeting::read(&mut io::stdin().lock())?;
    let endpoint = Endpoint::reach(text::to_os_string(&target).as_ref(), end, passphrase_file)?;
    let (its, own) = socket_pair()?;
    feed(&own)?;
    let (worked, written) = side_by_side(|| endpoint.work(its, &|_| Flow::GoOn), || drain(&own));
    written.ignore_because("the end then finds the connection cut");
    let outcome = endpoint.close(worked);
    if is_cut(&outcome) {
        // The near side has the reason, and says it.
        return Ok(exit::FAILED);
    }
    outcome?;
    Ok(exit::DONE)
}

fn replicate_here(source: Endpoint, destination: Endpoint) -> Result<Reply> {
    let (one, other) = socket_pair()?;
    let (sent, received) = side_by_side(
        || work_with_progress(&source, one),
        || destination.work(other, &|_| Flow::GoOn),
    );
    let sent = source.close(sent);
    let received = destination.close(received);
    if is_cut(&sent) && received.is_err() {
        return received;
    }
    sent.and(received)
}

fn replicate_afar(near: Endpoint, rsh: &str, host: &str, greeting: &Greeting) -> Result<Reply> {
    let (far_side, socket) = match FarSide::start(rsh, host, greeting) {
        Ok(started) => started,
        Err(error) => return near.close(Err(error)),
    };
    let worked = work_with_progress(&near, socket);
    far_side.finish(near.close(worked))
}

pub fn replicate(args: &ReplicateArgs, passphrase_file: Option<&Path>) -> Result<u8> {
    let is_local = matches!((&args.source, &args.dest), (Address::Local(_), Address::Local(_)));
    let source = End::Source {
        clone: args.clone.as_deref().map(text::from_os_str),
        verify: args.verify,
        rate: args.rate,
        // Within one machine, the slower codec would cost more time than it saves.
        compression: if is_local && args.rate.is_none() {
            Compression::Lz4
        } else {
            Compression::Zstd
        },
    };
    let destination = End::Destination {
        into: args.into.as_deref().map(text::from_os_str),
        force: args.force,
        rate: args.rate,
    };
    let dest_passphrase_file = args.dest_passphrase_file.as_deref().or(passphrase_file);
    let greeting = |target: &Path, end| Greeting {
        target: text::from_os_str(target.as_os_str()),
        end,
    };
    let reply = match (&args.source, &args.dest) {
        (Address::Local(from), Address::Local(to)) => {
            let source = Endpoint::reach(from, source, passphrase_file)?;
            match source.reach_beside(to, destination, dest_passphrase_file) {
                Ok(destination) => replicate_here(source, destination),
                Err(error) => source.close(Err(error)),
            }
        }
        (Address::Local(from), Address::Remote { host, path }) => replicate_afar(
            Endpoint::reach(from, source, passphrase_file)?,
            &args.rsh,
            host,
            &greeting(path, destination),
        ),
        (Address::Remote { host, path }, Address::Local(to)) => replicate_afar(
            Endpoint::reach(to, destination, dest_passphrase_file)?,
            &args.rsh,
            host,
            &greeting(path, source),
        ),
        (Address::Remote { .. }, Address::Remote { .. }) => {
            print::complain(&Error::Invalid(
                "SOURCE and DEST cannot both be on other hosts; run the command on one of them".into(),
            ));
            return Ok(exit::USAGE);
        }
    };
    print::reply(&reply?, args.output.style())
}
