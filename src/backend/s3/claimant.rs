//! The contents of a shard's lock object: which process holds it, and whether that process still runs.
//! A holder counts as dead only when this host can prove it.

use std::collections::BTreeSet;
use std::{fmt, fs, io};

use parking_lot::Mutex;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

/// The tokens of this process's claims. A lock that names this process with another token is a leftover.
static CLAIMS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// One claim by one process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub host: String,
    /// A hash of the machine id, which tells apart hosts of one name.
    #[serde(default)]
    pub machine: String,
    pub boot_id: String,
    #[serde(default)]
    pub pid_namespace: String,
    pub pid: u32,
    /// When the process started, in clock ticks since boot, which tells apart processes of one pid.
    #[serde(default)]
    pub started: Option<u64>,
    /// Random, so that no two claims give the lock the same ETag.
    pub token: String,
    #[serde(default)]
    pub released: bool,
}

/// What this host can tell about a holder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    Gone,
    Running,
    OutOfSight,
}

impl Holder {
    /// This process, with a fresh token.
    pub fn this_process() -> io::Result<Self> {
        let line = |path: &str| fs::read_to_string(path).unwrap_or_default().trim().to_owned();
        let mut token = [0; 16];
        getrandom::fill(&mut token).map_err(io::Error::other)?;
        let machine = blake2b_simd::Params::new()
            .hash_length(16)
            .personal(b"shardfs lock")
            .hash(line("/etc/machine-id").as_bytes());
        Ok(Self {
            host: line("/proc/sys/kernel/hostname"),
            machine: machine.to_hex().to_string(),
            boot_id: line("/proc/sys/kernel/random/boot_id"),
            pid_namespace: fs::read_link("/proc/self/ns/pid")
                .unwrap_or_default()
                .display()
                .to_string(),
            pid: std::process::id(),
            started: process_status(std::process::id()).map(|(_, started)| started),
            token: hex::encode(token),
            released: false,
        })
    }

    /// Counts this claim as running, for the rest of this process, until `retire`.
    pub fn enrol(&self) {
        CLAIMS.lock().insert(self.token.clone());
    }

    pub fn retire(&self) {
        CLAIMS.lock().remove(&self.token);
    }

    /// Whether the two are claims of one process.
    pub fn is_same_process(&self, other: &Self) -> bool {
        *self
            == Self {
                token: self.token.clone(),
                released: self.released,
                ..other.clone()
            }
    }

    /// Judges this holder from where the process `here` stands.
    pub fn standing(&self, here: &Self) -> Standing {
        if self.released {
            Standing::Gone
        } else if self.host != here.host || self.machine != here.machine || here.boot_id.is_empty() {
            Standing::OutOfSight
        } else if self.boot_id != here.boot_id {
            Standing::Gone
        } else if self.pid_namespace != here.pid_namespace {
            Standing::OutOfSight
        } else if self.is_running(here) {
            Standing::Running
        } else {
            Standing::Gone
        }
    }

    fn is_running(&self, here: &Self) -> bool {
        if self.pid == here.pid {
            return CLAIMS.lock().contains(&self.token);
        }
        match process_status(self.pid) {
            Some((has_exited, started)) => !has_exited && self.started.is_none_or(|recorded| recorded == started),
            // `hidepid` keeps other users' processes out of /proc, but the kernel still admits that they exist.
            None => (i32::try_from(self.pid).ok().and_then(Pid::from_raw))
                .is_some_and(|pid| test_kill_process(pid) != Err(rustix::io::Errno::SRCH)),
        }
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {} on host {}", self.pid, self.host.escape_debug())
    }
}

/// Whether a process has exited and waits to be reaped, and when it started.
fn process_status(pid: u32) -> Option<(bool, u64)> {
    let text = fs::read(format!("/proc/{pid}/stat")).ok()?;
    let text = String::from_utf8_lossy(&text);
    let mut fields = text.rsplit_once(')')?.1.split_whitespace();
    let has_exited = matches!(fields.next()?, "Z" | "X");
    Some((has_exited, fields.nth(18)?.parse().ok()?))
}
