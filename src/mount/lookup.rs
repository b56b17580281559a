//! Finds the node behind a name, in a directory or in a graft.
//! The kernel may remember a name, or its absence, only where it will hear of a change.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fuser::INodeNo;
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use super::namespace::{Found, LONG, Namespace};
use super::nodes::{File, Node, Route};
use crate::backend::workers::errand;
use crate::error::{Dismiss, Error, Result};
use crate::fs::items::NAME_LIMIT;
use crate::fs::names::BY_TIME_DIR;
use crate::fs::records::{Identity, VolumeId};

/// The node id that tells the kernel that there is no such name.
const ABSENT: INodeNo = INodeNo(0);
/// The names in `.by-time`, as Samba's shadow_copy2 wants them.
const TIME_FORMAT: &str = "@GMT-%Y.%m.%d-%H.%M.%S";

pub fn time_name(second: i64) -> Vec<u8> {
    let time = Timestamp::from_second(second)
        .ok_because("a snapshot with an impossible time is dated 1970, and still opens by its name")
        .unwrap_or_default();
    time.strftime(TIME_FORMAT).to_string().into()
}

/// The second that a name stands for, if `time_name` would spell it just so.
fn parse_time_name(name: &[u8]) -> Option<i64> {
    let Ok(civil) = DateTime::strptime(TIME_FORMAT, name) else {
        return None;
    };
    let Ok(time) = Offset::UTC.to_timestamp(civil) else {
        return None;
    };
    let second = time.as_second();
    (time_name(second) == name).then_some(second)
}

impl Namespace {
    /// Looks a name up. `ABSENT` in the answer lets the kernel remember that the name is absent.
    pub fn lookup(&self, parent: INodeNo, name: &[u8], pid: u32) -> Result<Found> {
        let epoch = self.epoch.load(SeqCst);
        let found = self.across_a_rollback(|| match name {
            b"." => self.find_by_handle(parent),
            b".." => self.find_parent(parent, pid),
            _ => self.find_in(self.node(parent)?, name),
        })?;
        if found.attr.ino == ABSENT {
            return Ok(found);
        }
        errand::bind()?;
        Ok(self.hand_out(found, epoch))
    }

    /// The node of a file handle, which the kernel does not hold. It compares the generations itself.
    fn find_by_handle(&self, id: INodeNo) -> Result<Found> {
        let found = self.find(self.scope.node(self.fs(), id)?)?;
        if found.attr.ino == id && found.attr.nlink > 0 {
            Ok(found)
        } else {
            Err(Error::Stale)
        }
    }

    /// The kernel asks this to find the path of a handle's directory, and next lists the parent for its name.
    fn find_parent(&self, id: INodeNo, pid: u32) -> Result<Found> {
        let node = self.node(id)?;
        let found = self.find(self.parent(node)?.ok_or(Error::Stale)?)?;
        if !matches!(node, Node::File(_)) {
            self.listings.reveal_grafts_once(found.attr.ino, pid);
        }
        Ok(found)
    }

    fn find_in(&self, parent: Node, name: &[u8]) -> Result<Found> {
        let fs = self.fs();
        let node = match parent {
            Node::File(dir) => return self.find_in_directory(dir, name),
            Node::Clones | Node::Snapshots(_) | Node::ByTime(_) if name.len() > NAME_LIMIT => {
                return Err(Error::NameTooLong);
            }
            Node::Clones => self.root_of(fs.named(None, name)?.id, Route::ByName)?,
            Node::Snapshots(owner) => match fs.named(Some(owner.family), name) {
                Err(Error::NotFound) if name == BY_TIME_DIR => Node::ByTime(owner),
                named => self.root_of(named?.id, Route::ByName)?,
            },
            Node::ByTime(owner) => self.root_of(self.snapshot_dated(owner, name)?, Route::ByTime)?,
        };
        // Volumes come and go without the kernel.
        Ok(Found {
            name_ttl: Duration::ZERO,
            ..self.find(node)?
        })
    }

    fn snapshot_dated(&self, owner: Identity, name: &[u8]) -> Result<VolumeId> {
        let wanted = parse_time_name(name).ok_or(Error::NotFound)?;
        for (second, id) in self.dated(owner) {
            if second == wanted {
                return Ok(id);
            }
        }
        Err(Error::NotFound)
    }

    fn find_in_directory(&self, dir: File, name: &[u8]) -> Result<Found> {
        if let Some((_, graft)) = self.grafts(dir).into_iter().find(|(graft, _)| *graft == name) {
            return Ok(Found {
                name_ttl: LONG,
                ..self.find(graft)?
            });
        }
        self.fs()
            .look(dir.volume.id, |view| match view.lookup(dir.inode, name)? {
                Some((_, entry)) => Ok(self.describe(dir.beside(entry.inode), &view.inode(entry.inode)?)),
                None => Ok(self.describe_absence(dir.volume)),
            })
    }

    fn describe_absence(&self, volume: Identity) -> Found {
        // A clone may get a mount of its own, and the names made there could not be announced here.
        let may_change_elsewhere = volume.is_live && !self.scope.has_as_root(volume);
        Found {
            name_ttl: if may_change_elsewhere { Duration::ZERO } else { LONG },
            ..Found::bare(ABSENT, 0)
        }
    }
}
