//! The file locks by which a claim keeps other processes out of a directory shard.
//! None is waited for: a lock that another process has fails the claim.

use std::fs::File;
use std::io::{self, ErrorKind};

use rustix::fs::{FlockOperation, OFlags, flock};
use rustix::io::Errno;

use super::root::Root;
use crate::backend::LABEL_FILES;
use crate::error::Dismiss;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Exclusive,
}

pub fn lock_file(file: File, sharing: Sharing) -> io::Result<File> {
    let how = match sharing {
        Sharing::Shared => FlockOperation::NonBlockingLockShared,
        Sharing::Exclusive => FlockOperation::NonBlockingLockExclusive,
    };
    match flock(&file, how) {
        Ok(()) => Ok(file),
        Err(Errno::WOULDBLOCK) => Err(io::Error::new(ErrorKind::ResourceBusy, "another process holds it")),
        Err(errno) => Err(errno.into()),
    }
}

/// A child between fork and exec shares the descriptor, so closing alone might not unlock.
pub fn unlock_file(file: &File) {
    flock(file, FlockOperation::Unlock).ignore_because("the lock also goes when the file's last descriptor is closed");
}

/// Locks the directory and its first label: NFS locks a directory on this host only, but a file on all of them.
/// The directory's lock is the first in the list.
pub fn take_locks(root: &Root, sharing: Sharing) -> io::Result<Vec<File>> {
    let mut locks = vec![lock_file(root.open(".", OFlags::DIRECTORY)?, sharing)?];
    let flags = match sharing {
        Sharing::Shared => OFlags::RDONLY,
        Sharing::Exclusive => OFlags::RDWR,
    };
    match root.open(LABEL_FILES[0], flags) {
        Ok(label) => locks.push(lock_file(label, sharing)?),
        // A label is locked when it is put.
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        // A reader can harm nobody, and the label's copy may still answer.
        Err(error) if sharing == Sharing::Shared => log::debug!("cannot lock a shard's label: {error}"),
        // A disk that has turned read-only still has pieces to give.
        Err(error) if refuses_writes(&error) => {
            locks.push(lock_file(root.open(LABEL_FILES[0], OFlags::RDONLY)?, Sharing::Shared)?);
        }
        Err(error) => return Err(error),
    }
    Ok(locks)
}

fn refuses_writes(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied
    )
}
