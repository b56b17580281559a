//! What changed between two volumes, and the versions of one file across snapshots.
//! An inode's number is the same in every volume, which is how a rename shows.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::Fs;
use super::catalog::{Family, VolumeId, VolumeRecord};
use super::items::{Inode, InodeNo, Kind};
use super::view::View;
use crate::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ChangeKind {
    Added,
    Removed,
    Renamed,
    Modified,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Change {
    pub path: Vec<u8>,
    pub kind: ChangeKind,
    pub from: Option<Vec<u8>>,
}

/// One name of an inode: its directory and its whole path.
type Name = (InodeNo, Vec<u8>);

fn names(view: &View, inode: InodeNo) -> Result<Vec<Name>> {
    if inode == InodeNo::ROOT {
        return Ok(vec![(inode, b"/".to_vec())]);
    }
    view.links(inode)?
        .into_iter()
        .map(|link| Ok((link.0, view.path_of(link)?)))
        .collect()
}

/// Whether a name stayed as it was, though a directory above it may have moved.
fn is_same(a: &Name, b: &Name) -> bool {
    a.0 == b.0 && a.1.rsplit(|byte| *byte == b'/').next() == b.1.rsplit(|byte| *byte == b'/').next()
}

/// What counts as a modification. A directory's size and time follow its entries, which are reported themselves.
fn substance(inode: Inode) -> impl PartialEq {
    (
        inode.mode,
        inode.uid,
        inode.gid,
        inode.flags,
        (!inode.is_dir()).then_some((inode.size, inode.modified)),
    )
}

impl Fs {
    /// The changes that lead from one volume to another, by path.
    pub fn diff(&self, from: VolumeId, to: VolumeId) -> Result<Vec<Change>> {
        let (old, new) = (self.view(from)?, self.view(to)?);
        let mut touched = BTreeMap::<InodeNo, bool>::new();
        old.tree.diff(&new.tree, &self.nodes, |key| match Kind::of(key) {
            Some(Kind::Extent | Kind::Xattr) => drop(touched.insert(InodeNo(key.object), true)),
            Some(Kind::Orphan) | None => {}
            // A rename over a name, or an exchange, can change an entry and leave a link as it was.
            _ => drop(touched.entry(InodeNo(key.object)).or_default()),
        })?;
        let mut changes = Vec::new();
        for (inode, contents_differ) in touched {
            let (before, after) = (names(&old, inode)?, names(&new, inode)?);
            let mut gone = before
                .iter()
                .filter(|name| !after.iter().any(|other| is_same(name, other)));
            let modified =
                contents_differ || old.find_inode(inode)?.map(substance) != new.find_inode(inode)?.map(substance);
            let mut note = |kind, path: &Vec<u8>, from: Option<&Name>| {
                changes.push(Change {
                    path: path.clone(),
                    kind,
                    from: from.map(|name| name.1.clone()),
                })
            };
            for name in &after {
                let stayed = before.iter().any(|other| is_same(name, other));
                let origin = if stayed { None } else { gone.next() };
                if !stayed && origin.is_none_or(|origin| origin.1 != name.1) {
                    note(
                        if origin.is_some() {
                            ChangeKind::Renamed
                        } else {
                            ChangeKind::Added
                        },
                        &name.1,
                        origin,
                    );
                }
                if modified && (stayed || origin.is_some()) {
                    note(ChangeKind::Modified, &name.1, None);
                }
            }
            gone.for_each(|name| note(ChangeKind::Removed, &name.1, None));
        }
        changes.sort();
        // An editor saves by putting a new file in the old one's place; to its user that is a modification.
        changes.dedup_by(|later, earlier| {
            let replaced =
                later.path == earlier.path && (earlier.kind, later.kind) == (ChangeKind::Added, ChangeKind::Removed);
            earlier.kind = if replaced { ChangeKind::Modified } else { earlier.kind };
            replaced
        });
        Ok(changes)
    }

    /// Each distinct version of a path, with the first volume that holds it. The live volume comes last.
    pub fn history(&self, family: Family, path: &[u8]) -> Result<Vec<(VolumeRecord, Inode)>> {
        let mut volumes = self.listed(Some(family), VolumeId(0), usize::MAX);
        volumes.push(self.volume(self.live_volume(family)?)?);
        let mut seen = HashSet::new();
        let mut versions = Vec::new();
        for record in volumes {
            let version = |view: View| {
                let number = view.resolve(path)?;
                let (inode, mut hasher) = (view.inode(number)?, DefaultHasher::new());
                (inode.format(), inode.size, inode.is_dir().then_some(inode.modified)).hash(&mut hasher);
                view.extents(number, 0..inode.size, |extent| {
                    extent.hash(&mut hasher);
                    Ok(true)
                })?;
                Ok((inode, hasher.finish()))
            };
            match self.view(record.id).and_then(version) {
                Ok((inode, signature)) => versions.extend(seen.insert(signature).then_some((record, inode))),
                Err(Error::NotFound | Error::Stale) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(versions)
    }
}
