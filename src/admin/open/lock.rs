//! The lock on a pool directory, with a note of who holds it. A daemon whose mount has gone is waited
//! for, because `umount` returns before it has finished; anyone else is named and refused.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::FlockOperation;
use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use super::{anchor, mounts};
use crate::error::{Context, Dismiss, Error, Result};
use crate::text;

const NOTE_FILE: &str = "owner";
/// How long a daemon is given to make its last changes durable.
const CLOSING_WAIT: Duration = Duration::from_secs(600);
/// How long a command is given to finish, or a daemon to notice that its mount has gone.
const BRIEF_WAIT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Activity {
    Command,
    /// Serving the mount point, given as lossless text.
    Mounted(String),
    Closing,
}

/// Whether to wait a while for another command that has the lock.
#[derive(Clone, Copy)]
pub(super) enum Patience {
    WaitForCommands,
    OnlyForDaemons,
}

/// The process that has the lock, as far as its note tells.
struct Owner {
    /// What it is doing with the pool, for a refusal.
    doing: String,
    worth_waiting: Duration,
}

pub struct PoolLock {
    dir: File,
    note: PathBuf,
}

/// Fails if this is root, and the pool's last writer was an ordinary user, who could not read root's files.
pub fn check_same_writer(pool_dir: &Path) -> Result<()> {
    match fs::metadata(pool_dir.join(anchor::FILE_NAME)).map(|anchor| anchor.uid()) {
        Ok(uid) if uid != 0 && rustix::process::geteuid().is_root() => Err(Error::Failed(format!(
            "the pool {} is kept by user {uid}, who cannot open it once root has written to it: act as that user \
             (sudo -u '#{uid}'), or give the pool and its shards to one owner with chown -R",
            text::show(pool_dir)
        ))),
        // With no anchor the last writer is unknown. One that cannot be read is reported when the pool is opened.
        _ => Ok(()),
    }
}

/// The process id and the activity in a note.
fn read_note(note: &Path) -> Option<(u32, Activity)> {
    // An owner that has no note yet, or could not write one, is just not named.
    let Ok(bytes) = fs::read(note) else { return None };
    serde_json::from_slice(&bytes).ok_because("the lock's owner is just not named")
}

fn is_mounted(mountpoint: &str) -> bool {
    mounts::all()
        .iter()
        .any(|mount| text::from_os_str(mount.mountpoint.as_os_str()) == mountpoint)
}

impl Owner {
    fn from_note(note: &Path, patience: Patience) -> Self {
        let wait_for_command = match patience {
            Patience::WaitForCommands => BRIEF_WAIT,
            Patience::OnlyForDaemons => Duration::ZERO,
        };
        match read_note(note) {
            Some((pid, Activity::Closing)) => Self {
                doing: format!("is still being closed by process {pid}"),
                worth_waiting: CLOSING_WAIT,
            },
            Some((pid, Activity::Mounted(at))) => Self {
                doing: format!("is mounted at {} by process {pid}", text::escape_text(&at)),
                worth_waiting: if is_mounted(&at) { Duration::ZERO } else { BRIEF_WAIT },
            },
            Some((pid, Activity::Command)) => Self {
                doing: format!("is in use by process {pid}"),
                worth_waiting: wait_for_command,
            },
            None => Self {
                doing: "is in use by another process".into(),
                worth_waiting: wait_for_command,
            },
        }
    }
}

impl PoolLock {
    pub(super) fn acquire(pool_dir: &Path, patience: Patience) -> Result<Self> {
        let shown = text::show(pool_dir);
        let dir = File::open(pool_dir).context(format_args!("cannot open {shown}"))?;
        let note = pool_dir.join(NOTE_FILE);
        let began = Instant::now();
        while let Err(errno) = rustix::fs::flock(&dir, FlockOperation::NonBlockingLockExclusive) {
            if errno != Errno::WOULDBLOCK {
                return Err(errno).context(format_args!("cannot lock {shown}"));
            }
            let owner = Owner::from_note(&note, patience);
            if began.elapsed() >= owner.worth_waiting {
                return Err(Error::Busy(format!("the pool {shown} {}", owner.doing)));
            }
            std::thread::sleep(RETRY_PAUSE);
        }
        let lock = Self { dir, note };
        lock.announce(&Activity::Command);
        Ok(lock)
    }

    /// Updates the note. It only improves messages, so a full or read-only disk is no reason to stop.
    pub fn announce(&self, activity: &Activity) {
        let draft = self.note.with_extension("new");
        if self.write_note(&draft, activity).is_err() {
            // No note is better than one that is out of date.
            fs::remove_file(draft).ignore_because("nothing reads the draft of a note");
            fs::remove_file(&self.note).ignore_because("the note only words a refusal, and times the wait for it");
        }
    }

    fn write_note(&self, draft: &Path, activity: &Activity) -> io::Result<()> {
        fs::write(draft, serde_json::to_vec(&(std::process::id(), activity))?)?;
        fs::rename(draft, &self.note)
    }
}

impl Drop for PoolLock {
    fn drop(&mut self) {
        // The note goes first, or this could remove the next owner's.
        fs::remove_file(&self.note).ignore_because("the next owner replaces the note");
        rustix::fs::flock(&self.dir, FlockOperation::Unlock).ignore_because("closing the directory unlocks it too");
    }
}
