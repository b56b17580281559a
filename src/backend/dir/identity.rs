//! Tells the claimed directory from any other that comes to be at its path, such as a bare mount point.
//! Once a shard has been claimed, no other directory answers for it until the next claim.

use std::io::{self, ErrorKind};

use rustix::fs::OFlags;

use super::device::Device;
use super::root::{FileId, Root};
use super::{DirBackend, not_absence};
use crate::backend::LABEL_FILES;
use crate::backend::workers::note_progress;

/// How the claimed directory is told from any other that comes to be at its path.
#[derive(Clone)]
pub struct Identity {
    /// The label files that were there, and those put since.
    pub labels: Vec<FileId>,
    /// The directory itself, for as long as it has had no label.
    pub blank: Option<FileId>,
    pub device: Device,
}

impl Identity {
    pub fn of(root: &Root) -> io::Result<Self> {
        let labels = root.labels()?;
        let directory = root.id().map_err(not_absence)?;
        Ok(Self {
            blank: labels.is_empty().then_some(directory),
            labels,
            device: Device::of(root.mount_id(), directory.device),
        })
    }

    fn matches(&self, found: &Found) -> bool {
        match found {
            Found::Labelled(labels) => labels.iter().any(|label| self.labels.contains(label)),
            Found::Blank(directory) => self.blank == Some(*directory),
        }
    }
}

/// What is at the shard's path.
enum Found {
    /// These label files, of which there is at least one.
    Labelled(Vec<FileId>),
    /// This directory, without a label.
    Blank(FileId),
}

fn gone() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "its label has gone: is its disk mounted?")
}

pub fn unlabelled() -> io::Error {
    io::Error::new(ErrorKind::NotConnected, "it has no label: is its disk mounted?")
}

impl DirBackend {
    /// The directory at the path and what it holds, unless it is not the claimed one.
    fn examine(&self) -> io::Result<(Root, Found)> {
        // A job may make many calls, and the one before this has ended.
        note_progress();
        let root = Root::at(&self.path)?;
        let labels = root.labels()?;
        let found = if labels.is_empty() {
            Found::Blank(root.id()?)
        } else {
            Found::Labelled(labels)
        };
        if let Some(claimed) = &*self.identity.lock()
            && !claimed.matches(&found)
        {
            return Err(gone());
        }
        Ok((root, found))
    }

    /// The claimed directory, which may be waiting for its first label.
    pub(super) fn place(&self) -> io::Result<Root> {
        let (root, _) = self.examine()?;
        Ok(root)
    }

    /// The claimed directory, with its label.
    pub(super) fn shard(&self) -> io::Result<Root> {
        match self.examine()? {
            (root, Found::Labelled(_)) => Ok(root),
            (_, Found::Blank(_)) => Err(unlabelled()),
        }
    }

    /// Fails unless one of the `known` label files is still at the path.
    pub(super) fn check_label(&self, known: &[FileId]) -> io::Result<()> {
        let root = Root::at(&self.path)?;
        // The claim holds this file open, so it is found in memory. A filesystem that has shut down refuses it.
        let first = root
            .open(LABEL_FILES[0], OFlags::RDONLY)
            .and_then(|label| FileId::of(&label));
        match first {
            Ok(label) if known.contains(&label) => {}
            Err(error) if error.raw_os_error() == Some(libc::EIO) => {
                self.shard()?
                    .open(LABEL_FILES[1], OFlags::RDONLY)
                    .map_err(not_absence)?;
            }
            // One label may be lost or replaced while the shard stays, so both are looked for.
            Ok(_) | Err(_) => {
                self.shard()?;
            }
        }
        Ok(())
    }
}
