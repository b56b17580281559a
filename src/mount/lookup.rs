//! Finds the node behind a name, in a directory or in a graft.
//! The kernel may remember a name, or its absence, only where it will hear of a change.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use fuser::INodeNo;

use super::namespace::{Found, LONG, Namespace};
use super::nodes::{File, Node, Route};
use crate::backend::workers::errand;
use crate::error::{Error, Result};
use crate::fs::items::NAME_LIMIT;
use crate::fs::names::BY_TIME_DIR;

/// The names in `.by-time`, as Samba's shadow_copy2 wants them.
const TIME_FORMAT: &str = "@GMT-%Y.%m.%d-%H.%M.%S";

pub fn time_name(second: i64) -> Vec<u8> {
    jiff::Timestamp::from_second(second)
        .unwrap_or_default()
        .strftime(TIME_FORMAT)
        .to_string()
        .into()
}

fn parse_time_name(name: &[u8]) -> Option<i64> {
    let time = jiff::civil::DateTime::strptime(TIME_FORMAT, name).ok()?;
    let second = jiff::tz::Offset::UTC.to_timestamp(time).ok()?.as_second();
    (time_name(second) == name).then_some(second)
}

impl Namespace {
    /// Looks a name up. Node 0 in the answer lets the kernel remember that the name is absent.
    pub fn lookup(&self, parent: INodeNo, name: &[u8], pid: u32) -> Result<Found> {
        let epoch = self.epoch.load(SeqCst);
        let found = self.across_a_rollback(|| match name {
            b"." => self.find_by_handle(parent),
            b".." => self.find_parent(parent, pid),
            _ => self.find_in(self.node(parent)?, name),
        })?;
        if found.attr.ino == INodeNo(0) {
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
            _ if name.len() > NAME_LIMIT => return Err(Error::NameTooLong),
            Node::Clones => self.root_of(fs.named(None, name)?.id, Route::ByName)?,
            Node::Snapshots(owner) => match fs.named(Some(owner.family), name) {
                Err(Error::NotFound) if name == BY_TIME_DIR => Node::ByTime(owner),
                named => self.root_of(named?.id, Route::ByName)?,
            },
            Node::ByTime(owner) => {
                let wanted = parse_time_name(name).ok_or(Error::NotFound)?;
                let (_, id) = self
                    .dated(owner)
                    .into_iter()
                    .find(|(second, _)| *second == wanted)
                    .ok_or(Error::NotFound)?;
                self.root_of(id, Route::ByTime)?
            }
        };
        // Volumes come and go without the kernel.
        Ok(Found {
            name_ttl: Duration::ZERO,
            ..self.find(node)?
        })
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
                // A clone may get a mount of its own, and the names made there could not be announced here.
                None if dir.volume.is_live && !self.scope.has_as_root(dir.volume) => Ok(Found::bare(INodeNo(0), 0)),
                None => Ok(Found {
                    name_ttl: LONG,
                    ..Found::bare(INodeNo(0), 0)
                }),
            })
    }
}
