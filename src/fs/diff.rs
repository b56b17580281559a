//! What changed between two volumes, and the versions of one file across snapshots.
//! An inode's number is the same in every volume, which is how a rename shows.

use std::collections::{BTreeMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::Fs;
use super::items::{FILE_SIZE_LIMIT, FileFlags, Inode, InodeNo, Kind, Timestamp};
use super::records::{Family, VolumeId, VolumeRecord};
use super::view::View;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::guard::unlock;
use crate::tree::diff::Mismatch;
use crate::tree::node::Key;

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

/// One name of an inode.
struct Name {
    dir: InodeNo,
    /// From the volume's root.
    path: Vec<u8>,
}

/// The most telling of an inode's items that differ between two trees.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Differing {
    /// Only others, which need not mean that it was modified.
    Metadata,
    /// Extents, which may merely be cut in other places.
    Extents,
    Xattrs,
}

/// Whether an inode counts as modified, whatever has become of its names.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Modified {
    Yes,
    No,
}

/// The attributes whose change counts as a modification.
#[derive(PartialEq)]
struct Substance {
    mode: u32,
    uid: u32,
    gid: u32,
    flags: FileFlags,
    /// Not for a directory. Its size and time follow its entries, which are reported themselves.
    size_and_time: Option<(u64, Timestamp)>,
}

impl Change {
    fn new(kind: ChangeKind, name: &Name) -> Self {
        Self {
            path: name.path.clone(),
            kind,
            from: None,
        }
    }

    fn renamed(from: &Name, to: &Name) -> Self {
        Self {
            path: to.path.clone(),
            kind: ChangeKind::Renamed,
            from: Some(from.path.clone()),
        }
    }
}

impl Name {
    fn last_part(&self) -> Option<&[u8]> {
        self.path.rsplit(|byte| *byte == b'/').next()
    }

    /// Whether it is one of `names`, though a directory above it may have moved.
    fn is_among(&self, names: &[Name]) -> bool {
        names
            .iter()
            .any(|other| self.dir == other.dir && self.last_part() == other.last_part())
    }
}

impl Substance {
    fn of(inode: Inode) -> Self {
        Self {
            mode: inode.mode,
            uid: inode.uid,
            gid: inode.gid,
            flags: inode.flags,
            size_and_time: (!inode.is_dir()).then_some((inode.size, inode.modified)),
        }
    }
}

fn names(view: &View, inode: InodeNo) -> Result<Vec<Name>> {
    if inode == InodeNo::ROOT {
        return Ok(vec![Name {
            dir: inode,
            path: b"/".to_vec(),
        }]);
    }
    let mut names = Vec::new();
    for (dir, entry) in view.links(inode)? {
        let path = view.path_of((dir, entry))?;
        names.push(Name { dir, path });
    }
    Ok(names)
}

/// The inodes that have an item which differs between the two volumes.
fn differing_inodes(old: &View, new: &View) -> Result<BTreeMap<InodeNo, Differing>> {
    let mut inodes = BTreeMap::new();
    old.tree
        .diff(&new.tree, &old.fs.nodes, Key::MIN, |Mismatch { key, .. }| {
            let differing = match Kind::of(key) {
                Some(Kind::Xattr) => Differing::Xattrs,
                Some(Kind::Extent) => Differing::Extents,
                // A rename over a name, or an exchange, can change an entry and leave a link as it was.
                Some(Kind::Inode | Kind::Link | Kind::Entry | Kind::Name) => Differing::Metadata,
                Some(Kind::Orphan) | None => return Ok(Flow::GoOn),
            };
            let most = inodes.entry(InodeNo(key.object)).or_insert(differing);
            *most = differing.max(*most);
            Ok(Flow::GoOn)
        })?;
    Ok(inodes)
}

/// Whether the number stands for two files, one of which has come from another pool.
fn are_strangers(old: &View, new: &View, inode: InodeNo) -> Result<bool> {
    let (Some(before), Some(after)) = (old.find_inode(inode)?, new.find_inode(inode)?) else {
        return Ok(false);
    };
    Ok(inode != InodeNo::ROOT && !before.is_same_file(&after))
}

fn judge(old: &View, new: &View, inode: InodeNo, differing: Differing) -> Result<Modified> {
    if differing == Differing::Xattrs {
        return Ok(Modified::Yes);
    }
    let before = old.find_inode(inode)?.map(Substance::of);
    let after = new.find_inode(inode)?.map(Substance::of);
    if before != after || (differing == Differing::Extents && signature(old, inode)? != signature(new, inode)?) {
        return Ok(Modified::Yes);
    }
    Ok(Modified::No)
}

/// Tells a file's contents from others without reading a block, however its extents are cut.
fn signature(view: &View, inode: InodeNo) -> Result<u64> {
    let mut hasher = DefaultHasher::new();
    // Where the last extent ended in the file, and among the addresses.
    let mut ended_at = None;
    view.extents(inode, 0..FILE_SIZE_LIMIT, |extent| {
        let block = extent.block().filter(|_| !extent.is_packed());
        let began_at = block.map(|block| (extent.start, block.addr));
        if began_at.is_none() || began_at != ended_at {
            ended_at.hash(&mut hasher);
            match began_at {
                Some(began_at) => began_at.hash(&mut hasher),
                None => extent.hash(&mut hasher),
            }
        }
        ended_at = block.map(|block| (extent.end(), block.end()));
        Ok(Flow::GoOn)
    })?;
    ended_at.hash(&mut hasher);
    Ok(hasher.finish())
}

/// The inode at a path, and a signature of its contents.
fn version(view: &View, path: &[u8]) -> Result<(Inode, u64)> {
    let number = view.resolve(path)?;
    let inode = view.inode(number)?;
    let mut hasher = DefaultHasher::new();
    inode.format().hash(&mut hasher);
    inode.size.hash(&mut hasher);
    if inode.is_dir() {
        inode.modified.hash(&mut hasher);
    }
    signature(view, number)?.hash(&mut hasher);
    Ok((inode, hasher.finish()))
}

/// The changes to one inode. Each new name is paired with one that has gone, as a rename, while any is left.
fn changes_to_names(before: &[Name], after: &[Name], modified: Modified) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut gone = before.iter().filter(|name| !name.is_among(after));
    for name in after {
        if !name.is_among(before) {
            let Some(origin) = gone.next() else {
                changes.push(Change::new(ChangeKind::Added, name));
                continue;
            };
            // The path is the same if its directory has been replaced by another of that name.
            if origin.path != name.path {
                changes.push(Change::renamed(origin, name));
            }
        }
        if modified == Modified::Yes {
            changes.push(Change::new(ChangeKind::Modified, name));
        }
    }
    for name in gone {
        changes.push(Change::new(ChangeKind::Removed, name));
    }
    changes
}

/// An editor saves by putting a new file in the old one's place; to its user that is a modification.
fn merge_replacements(sorted: Vec<Change>) -> Vec<Change> {
    let mut merged: Vec<Change> = Vec::with_capacity(sorted.len());
    for change in sorted {
        if change.kind == ChangeKind::Removed
            && let Some(last) = merged.last_mut()
            && last.kind == ChangeKind::Added
            && last.path == change.path
        {
            last.kind = ChangeKind::Modified;
        } else {
            merged.push(change);
        }
    }
    merged
}

impl Fs {
    /// The changes that lead from one volume to another, by path.
    pub fn diff(&self, from: VolumeId, to: VolumeId) -> Result<Vec<Change>> {
        let (old, new) = self.views(Some(from), to)?;
        let mut changes = Vec::new();
        for (inode, differing) in differing_inodes(&old, &new)? {
            let before = names(&old, inode)?;
            let after = names(&new, inode)?;
            if are_strangers(&old, &new, inode)? {
                changes.extend(changes_to_names(&before, &[], Modified::No));
                changes.extend(changes_to_names(&[], &after, Modified::No));
                continue;
            }
            let modified = judge(&old, &new, inode, differing)?;
            changes.extend(changes_to_names(&before, &after, modified));
        }
        changes.sort();
        Ok(merge_replacements(changes))
    }

    /// Each distinct version of a path, with the first volume that holds it. The live volume comes last.
    pub fn history(&self, family: Family, path: &[u8]) -> Result<Vec<(VolumeRecord, Inode)>> {
        let state = self.state.lock();
        let live = &state.catalog.volume(state.catalog.live(family)?)?.record;
        let mut volumes = Vec::new();
        for record in state.catalog.snapshots(family).chain([live]) {
            volumes.push((record.clone(), self.view_in(&state, record.id)?));
        }
        unlock(state);
        let mut seen = HashSet::new();
        let mut versions = Vec::new();
        for (record, view) in volumes {
            let (inode, signature) = match version(&view, path) {
                Ok(version) => version,
                Err(Error::NotFound) => continue,
                Err(error) => return Err(error),
            };
            let is_new = seen.insert(signature);
            if is_new {
                versions.push((record, inode));
            }
        }
        Ok(versions)
    }
}
