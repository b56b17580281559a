//! What a pool should hold, in plain maps, and the same picture read back from a real one.
//! The model knows nothing of blocks, extents or trees.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::diff::{Change, ChangeKind};
use crate::fs::items::InodeNo;
use crate::fs::names::{Removal, RenameMode};
use crate::fs::records::{Family, Rules, VolumeId, VolumeRecord};
use crate::fs::view::View;

pub type Name = Vec<u8>;
/// A directory, and a name in it.
pub type Entry<'a> = (InodeNo, &'a [u8]);

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Node {
    pub mode: u32,
    pub bytes: Vec<u8>,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
    pub entries: BTreeMap<Name, InodeNo>,
}

#[derive(Clone)]
pub struct Volume {
    pub family: Family,
    pub live: bool,
    pub name: Name,
    pub rules: Rules,
    /// Every inode that has a name.
    pub nodes: BTreeMap<InodeNo, Arc<Node>>,
    /// The step at which each inode's contents or attributes were last set, even to what they were.
    pub touched: BTreeMap<InodeNo, u64>,
}

#[derive(Clone, Default)]
pub struct Model {
    pub volumes: BTreeMap<VolumeId, Arc<Volume>>,
}

/// An inode that has lost its last name.
pub struct Orphan {
    pub number: InodeNo,
    pub node: Arc<Node>,
}

/// What a path names, and the directory in which it does.
struct Link {
    dir: InodeNo,
    inode: InodeNo,
}

type Paths = BTreeMap<Name, Link>;

/// The paths that a diff must name, and those that it may.
#[derive(Default)]
struct ExpectedDiff<'a> {
    must: BTreeSet<&'a Name>,
    may: BTreeSet<&'a Name>,
}

impl Node {
    pub fn is(&self, format: u32) -> bool {
        self.mode & libc::S_IFMT == format
    }

    /// The kind of call that can remove it.
    pub fn removal(&self) -> Removal {
        if self.is(libc::S_IFDIR) {
            Removal::Dir
        } else {
            Removal::File
        }
    }

    pub fn write(&mut self, offset: usize, bytes: &[u8]) {
        self.bytes.resize(self.bytes.len().max(offset + bytes.len()), 0);
        self.bytes[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    pub fn read(view: &View, number: InodeNo) -> Result<Self> {
        let inode = view.inode(number)?;
        let mut node = Self {
            mode: inode.mode,
            ..Self::default()
        };
        for name in view.xattr_names(number)? {
            node.xattrs
                .insert(name.clone(), view.xattr(number, &name)?.ok_or(Error::NoXattr)?);
        }
        if inode.is_dir() {
            let (entries, outcome) = view.list(number);
            outcome?;
            node.entries = entries.into_iter().map(|entry| (entry.name, entry.inode)).collect();
        } else {
            node.bytes = vec![0xAA; inode.size as usize];
            assert_eq!(view.read(number, 0, &mut node.bytes)?, inode.size as usize);
        }
        Ok(node)
    }
}

impl Volume {
    fn read(fs: &Fs, record: VolumeRecord) -> Result<Self> {
        let view = fs.view(record.id)?;
        let mut nodes = BTreeMap::new();
        let mut pending = vec![InodeNo::ROOT];
        while let Some(number) = pending.pop() {
            let node = Node::read(&view, number)?;
            pending.extend(node.entries.values().filter(|child| !nodes.contains_key(*child)));
            nodes.insert(number, Arc::new(node));
        }
        Ok(Self {
            family: record.family,
            live: record.is_live(),
            name: record.name,
            rules: record.rules,
            nodes,
            touched: BTreeMap::new(),
        })
    }

    pub fn node(&mut self, number: InodeNo) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&number).unwrap())
    }

    pub fn find(&self, (dir, name): Entry) -> Option<InodeNo> {
        self.nodes[&dir].entries.get(name).copied()
    }

    pub fn attach(&mut self, (dir, name): Entry, number: InodeNo) {
        self.node(dir).entries.insert(name.to_vec(), number);
    }

    /// Adds an inode under its first name.
    pub fn add(&mut self, entry: Entry, number: InodeNo, node: impl Into<Arc<Node>>) {
        self.nodes.insert(number, node.into());
        self.attach(entry, number);
    }

    fn detach(&mut self, (dir, name): Entry) {
        self.node(dir).entries.remove(name);
    }

    /// Drops an inode if it has no name left, and returns it.
    fn release(&mut self, number: InodeNo) -> Option<Orphan> {
        let named = self
            .nodes
            .values()
            .any(|node| node.entries.values().any(|child| *child == number));
        if named {
            return None;
        }
        let node = self.nodes.remove(&number)?;
        Some(Orphan { number, node })
    }

    pub fn check_unused(&self, entry: Entry) -> Result<()> {
        match self.find(entry) {
            Some(_) => Err(Error::Exists),
            None => Ok(()),
        }
    }

    fn check_victim(&self, victim: InodeNo, removal: Removal) -> Result<()> {
        let node = &self.nodes[&victim];
        if removal != node.removal() {
            return Err(match removal {
                Removal::Dir => Error::NotDirectory,
                Removal::File => Error::IsDirectory,
            });
        }
        if !node.entries.is_empty() {
            return Err(Error::NotEmpty);
        }
        Ok(())
    }

    fn contains(&self, outer: InodeNo, inner: InodeNo) -> bool {
        outer == inner
            || self.nodes[&outer]
                .entries
                .values()
                .any(|child| self.contains(*child, inner))
    }

    /// Refuses to move a directory into itself.
    fn check_move(&self, moved: InodeNo, (new_dir, _): Entry) -> Result<()> {
        if self.contains(moved, new_dir) {
            return Err(Error::Invalid(String::new()));
        }
        Ok(())
    }

    pub fn unlink(&mut self, entry: Entry, removal: Removal) -> Result<Option<Orphan>> {
        let victim = self.find(entry).ok_or(Error::NotFound)?;
        self.check_victim(victim, removal)?;
        self.detach(entry);
        Ok(self.release(victim))
    }

    pub fn rename(&mut self, from: Entry, to: Entry, mode: RenameMode) -> Result<Option<Orphan>> {
        let moved = self.find(from).ok_or(Error::NotFound)?;
        let Some(other) = self.find(to) else {
            if mode == RenameMode::Exchange {
                return Err(Error::NotFound);
            }
            self.check_move(moved, to)?;
            self.detach(from);
            self.attach(to, moved);
            return Ok(None);
        };
        if mode == RenameMode::NoReplace {
            return Err(Error::Exists);
        }
        if other == moved {
            return Ok(None);
        }
        self.check_move(moved, to)?;
        if mode == RenameMode::Exchange {
            self.check_move(other, from)?;
            self.attach(from, other);
        } else {
            self.check_victim(other, self.nodes[&moved].removal())?;
            self.detach(from);
        }
        self.attach(to, moved);
        Ok(self.release(other))
    }

    pub fn resolve(&self, path: &[u8]) -> Option<InodeNo> {
        self.paths().get(path).map(|link| link.inode)
    }

    pub fn all_paths(&self) -> Vec<Name> {
        self.paths().into_keys().collect()
    }

    /// Removes every name of some files, and then whatever no name leads to.
    pub fn purge(&mut self, files: &[InodeNo]) {
        let mut kept = BTreeMap::new();
        let mut pending = vec![InodeNo::ROOT];
        while let Some(number) = pending.pop() {
            if self.nodes[&number].entries.values().any(|child| files.contains(child)) {
                self.node(number).entries.retain(|_, child| !files.contains(child));
            }
            pending.extend(self.nodes[&number].entries.values());
            kept.insert(number, self.nodes[&number].clone());
        }
        self.nodes = kept;
    }

    fn paths(&self) -> Paths {
        let root = Link {
            dir: InodeNo::ROOT,
            inode: InodeNo::ROOT,
        };
        let mut paths = Paths::from([(b"/".to_vec(), root)]);
        let mut pending = vec![(Name::new(), InodeNo::ROOT)];
        while let Some((path, dir)) = pending.pop() {
            for (name, child) in &self.nodes[&dir].entries {
                let path = [&path, b"/".as_slice(), name].concat();
                paths.insert(path.clone(), Link { dir, inode: *child });
                pending.push((path, *child));
            }
        }
        paths
    }

    /// Checks that a diff names every path that differs, and none that was left alone.
    pub fn check_diff(&self, new: &Self, changes: &[Change]) {
        let before = self.paths();
        let after = new.paths();
        let mut expected = ExpectedDiff::default();
        expected.note_unmatched_names(&before, new, &after);
        expected.note_unmatched_names(&after, self, &before);
        expected.note_modified_inodes(&after, self, new);
        let ExpectedDiff { must, may } = expected;
        let mut named = BTreeSet::new();
        for change in changes {
            named.insert(&change.path);
            if let Some(from) = &change.from {
                named.insert(from);
            }
        }
        let show = |path: &&Name| String::from_utf8_lossy(path).into_owned();
        assert_eq!(must.difference(&named).next().map(show), None, "the diff misses a path");
        assert_eq!(
            named.difference(&may).next().map(show),
            None,
            "the diff names a path that did not change"
        );
        for Change { path, kind, from } in changes {
            let fits = match (kind, from) {
                (ChangeKind::Renamed, Some(from)) => before[from].inode == after[path].inode,
                (ChangeKind::Removed, None) => before.contains_key(path),
                (ChangeKind::Added | ChangeKind::Modified, None) => after.contains_key(path),
                _ => false,
            };
            assert!(fits, "{} was not {kind:?}", show(&path));
        }
    }
}

impl<'a> ExpectedDiff<'a> {
    /// Notes the `paths` whose directory does not have the same entry in `other`.
    fn note_unmatched_names(&mut self, paths: &'a Paths, other: &Volume, other_paths: &Paths) {
        for (path, Link { dir, inode }) in paths {
            let name = path.rsplit(|byte| *byte == b'/').next().unwrap();
            let stayed = name.is_empty()
                || other
                    .nodes
                    .get(dir)
                    .is_some_and(|dir| dir.entries.get(name) == Some(inode));
            if stayed {
                continue;
            }
            self.may.insert(path);
            if other_paths.get(path).is_none_or(|found| found.inode != *inode) {
                self.must.insert(path);
            }
        }
    }

    /// Notes the paths of `new` whose inode differs from the one in `old`, or has been touched since.
    fn note_modified_inodes(&mut self, paths: &'a Paths, old: &Volume, new: &Volume) {
        for (path, Link { inode, .. }) in paths {
            let Some(before) = old.nodes.get(inode) else { continue };
            let after = &new.nodes[inode];
            if before.mode != after.mode || before.bytes != after.bytes || before.xattrs != after.xattrs {
                self.must.insert(path);
            }
            if old.touched.get(inode) != new.touched.get(inode) {
                self.may.insert(path);
            }
        }
    }
}

impl Model {
    pub fn read(fs: &Fs) -> Result<Self> {
        let mut volumes = BTreeMap::new();
        for record in fs.volumes() {
            volumes.insert(record.id, Arc::new(Volume::read(fs, record)?));
        }
        Ok(Self { volumes })
    }

    pub fn volume(&mut self, id: VolumeId) -> &mut Volume {
        Arc::make_mut(self.volumes.get_mut(&id).unwrap())
    }

    /// Adds the volume that `record` describes, with the contents of `origin`.
    pub fn copy(&mut self, origin: VolumeId, record: VolumeRecord) {
        let volume = Volume {
            family: record.family,
            live: record.is_live(),
            name: record.name,
            rules: record.rules,
            ..(*self.volumes[&origin]).clone()
        };
        self.volumes.insert(record.id, Arc::new(volume));
    }

    /// The first way in which the two differ, if they do.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let list = |model: &Self| -> Vec<_> {
            model
                .volumes
                .iter()
                .map(|(id, volume)| (*id, volume.family, volume.live, volume.name.clone(), volume.rules))
                .collect()
        };
        if list(self) != list(other) {
            return Some(format!("the volumes are {:?} and {:?}", list(self), list(other)));
        }
        self.volumes
            .iter()
            .zip(other.volumes.values())
            .find_map(|((id, a), b)| {
                let inode = a
                    .nodes
                    .keys()
                    .chain(b.nodes.keys())
                    .find(|inode| a.nodes.get(inode) != b.nodes.get(inode))?;
                Some(format!("{inode:?} differs in {id:?}"))
            })
    }
}
