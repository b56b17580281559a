//! The contents of a shard's lock object: which process holds it, and whether that process still runs.
//! A claimant counts as dead only when this host can prove it.

use std::collections::BTreeSet;
use std::{fmt, fs, io};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};
use serde::{Deserialize, Serialize};

use crate::error::Dismiss;

/// The tokens of this process's claims. A lock that names this process with another token is a leftover.
static CLAIMS: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

/// One claim by one process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claimant {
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

/// What this host can tell about a claimant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Liveness {
    Gone,
    Running,
    /// It may be running: it is on another host or in another PID namespace, or a boot id is unknown.
    OutOfSight,
}

impl Claimant {
    /// This process, with a fresh token.
    pub fn this_process() -> io::Result<Self> {
        let mut token = [0; 16];
        getrandom::fill(&mut token).map_err(io::Error::other)?;
        let machine = blake2b_simd::Params::new()
            .hash_length(16)
            .personal(b"shardfs lock")
            .hash(read_line("/etc/machine-id").as_bytes());
        let pid_namespace = fs::read_link("/proc/self/ns/pid").ok_because("a kernel may have no PID namespaces");
        Ok(Self {
            host: read_line("/proc/sys/kernel/hostname"),
            machine: machine.to_hex().to_string(),
            boot_id: read_line("/proc/sys/kernel/random/boot_id"),
            pid_namespace: pid_namespace.unwrap_or_default().display().to_string(),
            pid: std::process::id(),
            started: process_status(std::process::id()).map(|status| status.started),
            token: hex::encode(token),
            released: false,
        })
    }

    /// Counts this claim as running, for the rest of this process, until `unregister`.
    pub fn register(&self) {
        CLAIMS.lock().insert(self.token.clone());
    }

    pub fn unregister(&self) {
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

    /// Judges this claimant from where the process `here` stands.
    pub fn liveness(&self, here: &Self) -> Liveness {
        if self.released {
            Liveness::Gone
        } else if self.host != here.host || self.machine != here.machine {
            Liveness::OutOfSight
        } else if self.boot_id.is_empty() || here.boot_id.is_empty() {
            // A boot id that could not be read is no sign of another boot.
            Liveness::OutOfSight
        } else if self.boot_id != here.boot_id {
            Liveness::Gone
        } else if self.pid_namespace != here.pid_namespace {
            Liveness::OutOfSight
        } else if self.is_running(here) {
            Liveness::Running
        } else {
            Liveness::Gone
        }
    }

    fn is_running(&self, here: &Self) -> bool {
        if self.pid == here.pid {
            return CLAIMS.lock().contains(&self.token);
        }
        match process_status(self.pid) {
            Some(status) => !status.has_exited && self.started.is_none_or(|recorded| recorded == status.started),
            // `hidepid` keeps other users' processes out of /proc, but the kernel still admits that they exist.
            None => is_known_to_kernel(self.pid),
        }
    }
}

impl fmt::Display for Claimant {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {} on host {}", self.pid, self.host.escape_debug())
    }
}

/// One of the facts by which the system names this host, or the empty string.
fn read_line(path: &str) -> String {
    let text = fs::read_to_string(path).ok_because("not every host has this fact, and the lock records it as empty");
    text.unwrap_or_default().trim().to_owned()
}

fn is_known_to_kernel(pid: u32) -> bool {
    let Ok(raw) = i32::try_from(pid) else {
        // No process has such an id.
        return false;
    };
    Pid::from_raw(raw).is_some_and(|pid| test_kill_process(pid) != Err(Errno::SRCH))
}

struct ProcessStatus {
    /// It has exited, and waits to be reaped.
    has_exited: bool,
    /// In clock ticks since boot.
    started: u64,
}

fn process_status(pid: u32) -> Option<ProcessStatus> {
    const HARMLESS: &str = "without its status, a process counts as running for as long as its id exists";
    let text = fs::read(format!("/proc/{pid}/stat")).ok_because(HARMLESS)?;
    let text = String::from_utf8_lossy(&text);
    let (_, after_name) = text.rsplit_once(')')?;
    let mut fields = after_name.split_whitespace();
    let has_exited = matches!(fields.next()?, "Z" | "X");
    let started = fields.nth(18)?.parse().ok_because(HARMLESS)?;
    Some(ProcessStatus { has_exited, started })
}
