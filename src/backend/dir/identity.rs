//! Tells the claimed directory from any other that comes to be at its path, such as a bare mount point.
//! Once a shard has been claimed, no other directory answers for it until the next claim.

use std::io::{self, ErrorKind};

use super::DirBackend;
use super::device::Device;
use super::root::{FileId, Root};
use crate::backend::workers::note_progress;

/// How the claimed directory is told from any other that comes to be at its path.
pub struct Identity {
    /// The label files that were there, and those put since.
    pub labels: Vec<FileId>,
    /// The directory itself, for as long as it has had no label.
    pub blank: Option<FileId>,
    pub device: Device,
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "its label has gone: is its disk mounted?")
}

pub fn unlabelled() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "it has no label: is its disk mounted?")
}

impl DirBackend {
    /// The directory at the path, if it is the claimed one, and whether it has a label.
    fn examine(&self) -> io::Result<(Root, bool)> {
        // A job may make many calls, and the one before this has ended.
        note_progress();
        let root = Root::at(&self.path)?;
        let labels = root.labels()?;
        let directory = if labels.is_empty() { Some(root.id()?) } else { None };
        let is_claimed = |identity: &Identity| match directory {
            Some(directory) => identity.blank == Some(directory),
            None => labels.iter().any(|label| identity.labels.contains(label)),
        };
        if self.identity.lock().as_ref().is_none_or(is_claimed) {
            Ok((root, !labels.is_empty()))
        } else {
            Err(gone())
        }
    }

    /// The claimed directory, which may be waiting for its first label.
    pub(super) fn place(&self) -> io::Result<Root> {
        self.examine().map(|(root, _)| root)
    }

    /// The claimed directory, with its label.
    pub(super) fn shard(&self) -> io::Result<Root> {
        let (root, has_label) = self.examine()?;
        if has_label { Ok(root) } else { Err(unlabelled()) }
    }
}
