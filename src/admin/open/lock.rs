//! The lock on a pool directory, with a note of who holds it. A daemon whose mount has gone is waited
//! for, because `umount` returns before it has finished; anyone else is named and refused.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::FlockOperation;
use serde::{Deserialize, Serialize};

use super::mounts;
use crate::error::{Context, Error, Result};
use crate::text;

const NOTE_FILE: &str = "owner";

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Activity {
    Command,
    /// Serving the mount point, given as lossless text.
    Mounted(String),
    Closing,
}

pub struct PoolLock {
    dir: File,
    note: PathBuf,
}

/// Fails if this is root, and the pool's last writer was an ordinary user, who could not read root's files.
pub fn check_same_writer(pool_dir: &Path) -> Result<()> {
    match fs::metadata(pool_dir.join("anchor")).map(|anchor| anchor.uid()) {
        Ok(uid) if uid != 0 && rustix::process::geteuid().is_root() => Err(Error::Failed(format!(
            "the pool {} is kept by user {uid}, who cannot open it once root has written to it: act as that user \
             (sudo -u '#{uid}'), or give the pool and its shards to one owner with chown -R",
            text::show(pool_dir)
        ))),
        _ => Ok(()),
    }
}

impl PoolLock {
    /// Takes the lock. Unless `patient`, a command that holds it is not waited for.
    pub fn acquire(pool_dir: &Path, patient: bool) -> Result<Self> {
        let shown = text::show(pool_dir);
        let dir = File::open(pool_dir).context(format_args!("cannot open {shown}"))?;
        let (note, began) = (pool_dir.join(NOTE_FILE), Instant::now());
        while let Err(errno) = rustix::fs::flock(&dir, FlockOperation::NonBlockingLockExclusive) {
            if errno != rustix::io::Errno::WOULDBLOCK {
                return Err(errno).context(format_args!("cannot lock {shown}"));
            }
            let holder = fs::read(&note)
                .ok()
                .and_then(|bytes| serde_json::from_slice::<(u32, Activity)>(&bytes).ok());
            let visible = |at: &str| {
                mounts::all()
                    .iter()
                    .any(|mount| text::to_text(mount.mountpoint.as_os_str().as_encoded_bytes()) == at)
            };
            let (limit_s, who) = match holder {
                Some((pid, Activity::Closing)) => (600, format!("is still being closed by process {pid}")),
                Some((pid, Activity::Mounted(at))) => (
                    if visible(&at) { 0 } else { 10 },
                    format!("is mounted at {} by process {pid}", text::escape(&text::from_text(&at))),
                ),
                Some((pid, Activity::Command)) => (if patient { 10 } else { 0 }, format!("is in use by process {pid}")),
                None => (if patient { 10 } else { 0 }, "is in use by another process".into()),
            };
            if began.elapsed() >= Duration::from_secs(limit_s) {
                return Err(Error::Busy(format!("the pool {shown} {who}")));
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        let lock = Self { dir, note };
        lock.announce(&Activity::Command);
        Ok(lock)
    }

    /// Updates the note. It only improves messages, so a full or read-only disk is no reason to stop.
    pub fn announce(&self, activity: &Activity) {
        let draft = self.note.with_extension("new");
        let written = fs::write(
            &draft,
            serde_json::to_vec(&(std::process::id(), activity)).unwrap_or_default(),
        );
        if written.and_then(|()| fs::rename(&draft, &self.note)).is_err() {
            let _ = (fs::remove_file(draft), fs::remove_file(&self.note));
        }
    }
}

impl Drop for PoolLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.note);
        let _ = rustix::fs::flock(&self.dir, FlockOperation::Unlock);
    }
}
