//! A scratch directory with a pool in it. Every command has a deadline, and dropping the rig kills its
//! daemons and unmounts whatever is mounted below it.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

pub const BINARY: &str = env!("CARGO_BIN_EXE_shardfs");
pub const MIB: usize = 1 << 20;
const DEADLINE_S: &str = "240";

pub struct Rig {
    dir: tempfile::TempDir,
    /// Given to every command.
    env: Vec<(String, OsString)>,
}

#[derive(Debug)]
pub struct Outcome {
    pub command: String,
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.code, code,
            "{}\nstdout: {}\nstderr: {}",
            self.command, self.stdout, self.stderr
        );
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(
            self.stdout.contains(words) || self.stderr.contains(words),
            "no {words:?} in {self:#?}"
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}

impl Rig {
    /// An empty directory with the mount point `mnt` in it. Commands run there.
    pub fn empty() -> Self {
        let dir = tempfile::Builder::new().prefix("shardfs-test-").tempdir().unwrap();
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755)).unwrap();
        fs::create_dir(dir.path().join("mnt")).unwrap();
        Self { dir, env: Vec::new() }
    }

    /// The pool `pool` on the shards `d0`, `d1` and so on, made with `flags` and mounted at `mnt`.
    pub fn mounted(shards: usize, flags: &str) -> Self {
        let rig = Self::empty();
        let shards: Vec<_> = (0..shards).map(|index| format!("d{index}")).collect();
        rig.sh(&format!(
            "shardfs init pool {} {flags} && shardfs mount pool mnt",
            shards.join(" ")
        ));
        rig
    }

    /// Sets a variable for every command started from now on.
    pub fn set_env(&mut self, name: &str, value: impl Into<OsString>) {
        self.env.push((name.into(), value.into()));
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(name)
    }

    /// A program to run in the rig's directory, with the built `shardfs` first on its path.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let path = format!(
            "{}:{}",
            Path::new(BINARY).parent().unwrap().display(),
            std::env::var("PATH").unwrap()
        );
        let mut command = Command::new(program);
        command
            .current_dir(self.dir.path())
            .env("PATH", path)
            .envs(self.env.clone())
            .stdin(Stdio::null());
        command
    }

    /// Runs a bash script, which stops at its first failure.
    pub fn try_sh(&self, script: &str) -> Outcome {
        let arguments = ["-k", "5", DEADLINE_S, "bash", "-euo", "pipefail", "-c", script];
        // With a whole path the program is spawned, which costs much less than forking this process.
        let output = self.command("/usr/bin/timeout").args(arguments).output().unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let code = output.status.code().unwrap_or(-1);
        Outcome {
            command: script.into(),
            code,
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }

    /// Runs a bash script that must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        self.try_sh(&format!(
            "trap 'echo \"failed at line $LINENO: $BASH_COMMAND\" >&2' ERR; {script}"
        ))
        .exits(0)
    }

    /// Unmounts `mnt`, and requires fsck to find nothing.
    #[track_caller]
    pub fn finish(&self) {
        self.sh("shardfs unmount mnt && shardfs fsck pool");
    }

    /// The process that holds a pool directory.
    pub fn daemon(&self, pool: impl AsRef<Path>) -> Option<Pid> {
        daemon_of(&self.path(pool))
    }

    #[track_caller]
    pub fn signal(&self, pool: &str, signal: Signal) {
        kill_process(self.daemon(pool).expect("a daemon is running"), signal).unwrap();
    }

    /// Waits until no process holds `pool`.
    #[track_caller]
    pub fn await_daemon_exit(&self) {
        eventually("the daemon ends", || self.try_sh("flock -n pool true").code == 0);
    }

    /// Kills the daemon of `pool` outright, and clears its dead mount from `mnt`.
    pub fn kill(&self) {
        self.signal("pool", Signal::KILL);
        self.await_daemon_exit();
        self.sh("umount -l mnt");
    }

    fn kill_daemons(&self) {
        let Ok(entries) = fs::read_dir(self.dir.path()) else {
            return;
        };
        for entry in entries {
            let Ok(entry) = entry else { continue };
            if entry.file_name().as_encoded_bytes().starts_with(b"pool")
                && let Some(pid) = self.daemon(entry.file_name())
            {
                // It may have ended by itself since.
                let _ = kill_process(pid, Signal::KILL);
            }
        }
    }

    fn detach_mounts(&self) {
        let Ok(table) = fs::read("/proc/self/mountinfo") else {
            return;
        };
        let table = String::from_utf8_lossy(&table);
        for point in table.lines().rev().filter_map(|line| line.split(' ').nth(4)) {
            if Path::new(point).starts_with(self.dir.path()) {
                // It may have gone with its daemon, or with a mount above it.
                let _ = unmount(point.replace("\\040", " "), UnmountFlags::DETACH);
            }
        }
    }
}

/// Cleans up what it can and passes over the rest: a panic here would abort a test that is already failing.
impl Drop for Rig {
    fn drop(&mut self) {
        self.kill_daemons();
        self.detach_mounts();
    }
}

/// The shardfs process that a pool directory names as its owner. There is none if the note is absent or
/// half written, or the process has ended.
pub fn daemon_of(pool: &Path) -> Option<Pid> {
    let note = fs::read(pool.join("owner")).ok()?;
    let note: Value = serde_json::from_slice(&note).ok()?;
    let pid = note[0].as_i64()?;
    let program = fs::read_link(format!("/proc/{pid}/exe")).ok()?;
    if program.file_name()? != "shardfs" {
        return None;
    }
    Pid::from_raw(pid as i32)
}

/// Whether `make soak` has asked for the long form of each test.
pub fn is_soak() -> bool {
    std::env::var_os("SHARDFS_SOAK").is_some()
}

/// Waits up to a minute for background work.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let began = Instant::now();
    while !holds() {
        assert!(
            began.elapsed() < Duration::from_secs(60),
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Repeatable bytes that do not compress.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
