//! Everyday use: POSIX behaviour, snapshots, space, and the command line.
//! Each test has a pool of its own, and most end with a clean fsck.

mod clones;
mod containers;
mod durability;
mod files;
mod flags;
mod handles;
mod init;
mod inputs;
mod install;
mod layout;
mod lifecycle;
mod names;
mod pages;
mod parts;
mod privileges;
mod programs;
mod purges;
mod recipes;
mod replicas;
mod rollbacks;
mod rules;
mod settings;
mod snapshots;
mod space;
mod status;
mod tour;
mod units;
mod users;

use std::fmt::Debug;
use std::fs;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{Signal, kill_process};

use crate::rig::{Outcome, Rig, daemon_of};

/// Runs the rest of a command line as an ordinary user.
const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// A rig whose daemon is killed after ten minutes, so that a system call that hangs fails its test.
struct Site {
    rig: Rig,
    _watchdog: mpsc::Sender<()>,
}

impl Deref for Site {
    type Target = Rig;

    fn deref(&self) -> &Rig {
        &self.rig
    }
}

impl Site {
    fn empty() -> Self {
        let rig = Rig::empty();
        let (watchdog, done) = mpsc::channel();
        let pool = rig.path("pool");
        thread::spawn(move || {
            let is_overdue = done.recv_timeout(Duration::from_secs(600)) == Err(RecvTimeoutError::Timeout);
            if is_overdue && let Some(pid) = daemon_of(&pool) {
                // It may have ended by itself since.
                let _ = kill_process(pid, Signal::KILL);
            }
        });
        Self {
            rig,
            _watchdog: watchdog,
        }
    }

    /// A 4+2 pool on `d0` to `d5`, mounted at `mnt`.
    fn with(init_flags: &str, mount_flags: &str) -> Self {
        let site = Self::empty();
        site.sh(&format!(
            "shardfs init pool d{{0..5}} {init_flags}; shardfs mount pool mnt {mount_flags}"
        ));
        site
    }

    fn mounted() -> Self {
        Self::with("", "")
    }

    #[track_caller]
    fn remount(&self) {
        self.sh("shardfs unmount mnt; shardfs mount pool mnt");
    }

    /// Runs a Python script that must succeed, with all of `kernel.py` at hand.
    #[track_caller]
    fn python(&self, script: &str) -> Outcome {
        self.write("script.py", format!("{}\n{script}", include_str!("kernel.py")));
        self.sh("python3 script.py")
    }

    /// Requires a script to fail with exit code 1, and to say why.
    #[track_caller]
    fn refuses(&self, script: &str, words: &str) {
        self.try_sh(script).exits(1).says(words);
    }

    #[track_caller]
    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    #[track_caller]
    fn holds(&self, name: &str, bytes: impl AsRef<[u8]>) {
        assert!(
            fs::read(self.path(name)).unwrap() == bytes.as_ref(),
            "{name} has the wrong contents"
        );
    }

    /// The `name` of each entry in a command's JSON list.
    #[track_caller]
    fn names(&self, command: &str) -> Vec<String> {
        let listed = self.sh(&format!("shardfs {command} --json")).json();
        listed
            .as_array()
            .unwrap()
            .iter()
            .map(|entry| entry["name"].as_str().unwrap().to_owned())
            .collect()
    }

    /// The disk space of each file in the shards `d0` to `d5`.
    fn shard_files(&self) -> Vec<u64> {
        let mut dirs: Vec<_> = (0..6).map(|n| self.path(format!("d{n}"))).collect();
        let mut sizes = Vec::new();
        while let Some(dir) = dirs.pop() {
            // A running daemon may delete anything here meanwhile, and what has gone takes no space.
            let Ok(entries) = fs::read_dir(dir) else { continue };
            for entry in entries {
                let Ok(entry) = entry else { continue };
                let Ok(found) = entry.metadata() else { continue };
                if found.is_dir() {
                    dirs.push(entry.path());
                } else {
                    sizes.push(found.blocks() * 512);
                }
            }
        }
        sizes
    }

    fn shard_bytes(&self) -> usize {
        self.shard_files().iter().sum::<u64>() as usize
    }

    /// The names, times and contents of everything in the shards.
    fn shard_state(&self) -> String {
        self.sh("find d[0-5] -printf '%p %s %T@ %C@\\n' | sort; find d[0-5] -type f -exec cksum {} + | sort")
            .stdout
    }

    /// Runs a script in a mount namespace of its own, which first lets go of its copies of other tests' mounts.
    #[track_caller]
    fn in_namespace(&self, script: &str) -> Outcome {
        let prologue = r#"trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR
            findmnt -rno TARGET | { grep -F /shardfs-test- || true; } | tac | xargs -r umount -cil || true
            findmnt -rno TARGET -t fuse.shardfs,fuseblk.shardfs | xargs -r umount -cil || true"#;
        self.write("script", format!("{prologue}\n{script}"));
        self.sh("unshare --mount --propagation private bash -Eeuo pipefail script")
    }
}

#[track_caller]
fn fails_with<T: Debug>(outcome: Result<T, impl Into<std::io::Error>>, errno: Errno) {
    let error = outcome.map_err(Into::into).expect_err("the call should fail");
    assert_eq!(Errno::from_io_error(&error), Some(errno), "{error}");
}
