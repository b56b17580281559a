//! The file locks by which a claim keeps other processes out of a directory shard.
//! None is waited for: a lock that another process has fails the claim.

use std::fs::File;
use std::io::{self, ErrorKind};

use rustix::fs::{FlockOperation, OFlags};

use super::root::Root;
use crate::backend::LABEL_FILES;

pub fn lock(file: File, exclusive: bool) -> io::Result<File> {
    let how = if exclusive {
        FlockOperation::NonBlockingLockExclusive
    } else {
        FlockOperation::NonBlockingLockShared
    };
    match rustix::fs::flock(&file, how) {
        Ok(()) => Ok(file),
        Err(rustix::io::Errno::WOULDBLOCK) => Err(io::Error::new(ErrorKind::ResourceBusy, "another process holds it")),
        Err(errno) => Err(errno.into()),
    }
}

/// Locks the directory and its first label: NFS locks a directory on this host only, but a file on all of them.
pub fn take_locks(root: &Root, write: bool) -> io::Result<Vec<File>> {
    let mut locks = vec![lock(root.open(".", OFlags::DIRECTORY)?, write)?];
    match root.open(LABEL_FILES[0], if write { OFlags::RDWR } else { OFlags::RDONLY }) {
        Ok(label) => locks.push(lock(label, write)?),
        // A label is locked when it is put.
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        // A reader can harm nobody, and the label's copy may still answer.
        Err(error) if !write => log::debug!("cannot lock a shard's label: {error}"),
        // A disk that has turned read-only still has pieces to give.
        Err(error)
            if matches!(
                error.kind(),
                ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied
            ) =>
        {
            locks.push(lock(root.open(LABEL_FILES[0], OFlags::RDONLY)?, false)?);
        }
        Err(error) => return Err(error),
    }
    Ok(locks)
}
