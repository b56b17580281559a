//! Reaches the far side of `replicate`. Its command line is always the same two words, and all that a person has typed
//! goes through its standard input, so no path or name meets a shell there. Only the host is an argument, and is checked.

use std::ffi::{OsStr, OsString};
use std::io::{BufRead, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::thread;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::endpoint::{is_cut, socket_pair};
use crate::admin::replica::End;
use crate::admin::request::Text;
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

const FAR_COMMAND: [&str; 2] = ["shardfs", "replicate-peer"];
const GREETING_LIMIT: u64 = 64 << 10;
/// After a failure, how long the far side gets to notice and end.
const PARTING_TIME: Duration = Duration::from_secs(10);
const PARTING_PAUSE: Duration = Duration::from_millis(5);

/// A TARGET, here or on another host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Local(PathBuf),
    Remote { host: String, path: PathBuf },
}

/// The first line that the far side reads, in JSON.
#[derive(Serialize, Deserialize)]
pub struct Greeting {
    pub target: Text,
    pub end: End,
}

pub struct FarSide {
    child: Child,
    /// For messages.
    command: String,
}

/// Where the colon is that ends a host, if there is one. As for rsync, it comes before any slash.
fn host_end(typed: &[u8]) -> Option<usize> {
    let mut is_bracketed = false;
    for (index, byte) in typed.iter().enumerate() {
        match byte {
            b'/' => return None,
            b'[' => is_bracketed = true,
            b']' => is_bracketed = false,
            b':' if !is_bracketed => return Some(index),
            _ => {}
        }
    }
    None
}

/// `[USER@]HOST` as ssh takes it, unless either part could pass for an option or mean something to a shell.
fn checked_host(typed: &[u8]) -> Option<String> {
    let Ok(typed) = str::from_utf8(typed) else { return None };
    let (user, host) = typed.split_at(typed.rfind('@').map_or(0, |at| at + 1));
    let host = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .unwrap_or(host);
    let is_plain =
        |part: &str| !part.starts_with('-') && part.chars().all(|c| c.is_ascii_alphanumeric() || "._-@:%".contains(c));
    (!host.is_empty() && is_plain(user) && is_plain(host)).then(|| format!("{user}{host}"))
}

impl Address {
    pub fn parse(typed: OsString) -> Result<Self, String> {
        let bytes = typed.as_bytes();
        if bytes.starts_with(b"s3://") {
            return Err(
                "this names a shard; make a pool on it with `shardfs init`, and name that pool's directory".into(),
            );
        }
        let Some(colon) = host_end(bytes) else {
            return Ok(Self::Local(typed.into()));
        };
        let Some(host) = checked_host(&bytes[..colon]) else {
            return Err(format!(
                "\"{}\" is not a host's name; write ./ before a local path that has a colon",
                text::escape(&bytes[..colon])
            ));
        };
        // The far side starts in its user's home, and has no shell to say so.
        let path = &bytes[colon + 1..];
        let path = path.strip_prefix(b"~/").unwrap_or(path);
        if path.is_empty() {
            return Err("the path of a pool must follow the colon".into());
        }
        Ok(Self::Remote {
            host,
            path: OsStr::from_bytes(path).into(),
        })
    }
}

impl Greeting {
    pub fn read(input: &mut impl BufRead) -> Result<Self> {
        let mut line = Vec::new();
        input
            .take(GREETING_LIMIT)
            .read_until(b'\n', &mut line)
            .context("cannot hear the near side")?;
        serde_json::from_slice(&line).context("cannot understand the near side; is it another version of shardfs?")
    }
}

impl FarSide {
    /// Starts it, and returns the socket that leads to it. What it says of a failure goes to this standard error.
    pub fn start(rsh: &str, host: &str, greeting: &Greeting) -> Result<(Self, UnixStream)> {
        let words = shlex::split(rsh).unwrap_or_default();
        let Some((program, arguments)) = words.split_first() else {
            return Err(Error::Invalid(format!(
                "--rsh \"{}\" is empty, or has a quote that is not closed",
                text::show(rsh)
            )));
        };
        let command = format!("{} {host} {}", text::show(rsh), FAR_COMMAND.join(" "));
        let (mut own, its) = socket_pair()?;
        let mut line = serde_json::to_vec(greeting).context("cannot greet the far side")?;
        line.push(b'\n');
        if line.len() as u64 > GREETING_LIMIT {
            return Err(Error::Invalid("the far side's path or clone name is too long".into()));
        }
        own.write_all(&line).context("cannot greet the far side")?;
        let child = Command::new(program)
            .args(arguments)
            .arg(host)
            .args(FAR_COMMAND)
            .stdin(OwnedFd::from(its.try_clone().context("cannot use a socket")?))
            .stdout(OwnedFd::from(its))
            .spawn()
            .context(format_args!("cannot run `{command}`"))?;
        Ok((Self { child, command }, own))
    }

    /// How it has ended, unless it has had to be killed.
    fn await_briefly(&mut self) -> Option<ExitStatus> {
        let began = Instant::now();
        while began.elapsed() < PARTING_TIME {
            if let Some(status) = self
                .child
                .try_wait()
                .ok_because("the near side's own error is reported")?
            {
                return Some(status);
            }
            thread::sleep(PARTING_PAUSE);
        }
        self.child
            .kill()
            .and_then(|()| self.child.wait())
            .ignore_because("it has ended by itself after all");
        None
    }

    /// Waits for it to end, and adds its outcome to the near side's.
    pub fn finish<T>(mut self, near: Result<T>) -> Result<T> {
        let status = match near {
            Ok(_) => Some(
                self.child
                    .wait()
                    .context(format_args!("cannot wait for `{}`", self.command))?,
            ),
            Err(_) => self.await_briefly(),
        };
        match status {
            Some(status) if !status.success() && (near.is_ok() || is_cut(&near)) => Err(Error::Failed(format!(
                "`{}` failed ({status}). Whatever has arrived is kept, and the next run goes on from there",
                self.command
            ))),
            _ => near,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_ends_at_a_colon_before_any_slash() {
        for (typed, host, path) in [
            ("nas:/srv/pool", "nas", "/srv/pool"),
            ("me@nas.example:pool:2", "me@nas.example", "pool:2"),
            ("me@[fe80::1%eth0]:~/pool", "me@fe80::1%eth0", "pool"),
            ("nas:-p $(x); 'y'", "nas", "-p $(x); 'y'"),
        ] {
            assert_eq!(
                Address::parse(typed.into()),
                Ok(Address::Remote {
                    host: host.into(),
                    path: path.into()
                })
            );
        }
        for typed in ["pool", "./a:b", "/srv/a:b"] {
            assert_eq!(Address::parse(typed.into()), Ok(Address::Local(typed.into())));
        }
    }

    #[test]
    fn a_host_that_could_be_an_option_or_shell_syntax_is_refused() {
        for typed in [
            "-oProxyCommand=x:p",
            "me@-x:p",
            "-l@nas:p",
            "[-x]:p",
            "a b:p",
            "a;b:p",
            "$(x):p",
            "a\n:p",
            ":p",
            "me@:p",
            "nas:",
            "s3://b/p",
        ] {
            assert!(Address::parse(typed.into()).is_err(), "{typed}");
        }
    }
}
