//! What a pool should hold, in plain maps, and the same picture read back from a real one.
//! The model knows nothing of blocks, extents or trees.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::error::{Error, Result};
use crate::fs::Fs;
use crate::fs::catalog::{Family, VolumeId, VolumeRecord};
use crate::fs::diff::{Change, ChangeKind};
use crate::fs::items::InodeNo;
use crate::fs::names::RenameMode;
use crate::fs::view::View;

pub type Name = Vec<u8>;
pub type Place<'a> = (InodeNo, &'a [u8]);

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
    /// Every inode that has a name.
    pub nodes: BTreeMap<InodeNo, Arc<Node>>,
    /// The step at which each inode's contents or attributes were last set, even to what they were.
    pub touched: BTreeMap<InodeNo, u64>,
}

#[derive(Clone, Default)]
pub struct Model(pub BTreeMap<VolumeId, Arc<Volume>>);

impl Node {
    pub fn is(&self, format: u32) -> bool {
        self.mode & libc::S_IFMT == format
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
            node.entries = outcome.map(|()| entries.into_iter().map(|entry| (entry.name, entry.inode)).collect())?;
        } else {
            node.bytes = vec![0xAA; inode.size as usize];
            assert_eq!(view.read(number, 0, &mut node.bytes)?, inode.size as usize);
        }
        Ok(node)
    }
}

impl Volume {
    fn read(fs: &Fs, record: VolumeRecord) -> Result<Self> {
        let (view, mut nodes, mut pending) = (fs.view(record.id)?, BTreeMap::new(), vec![InodeNo::ROOT]);
        while let Some(number) = pending.pop() {
            let node = Node::read(&view, number)?;
            pending.extend(node.entries.values().filter(|child| !nodes.contains_key(*child)));
            nodes.insert(number, Arc::new(node));
        }
        Ok(Self {
            family: record.family,
            live: record.is_live(),
            name: record.name,
            nodes,
            touched: BTreeMap::new(),
        })
    }

    pub fn node(&mut self, number: InodeNo) -> &mut Node {
        Arc::make_mut(self.nodes.get_mut(&number).unwrap())
    }

    pub fn find(&self, (dir, name): Place) -> Option<InodeNo> {
        self.nodes[&dir].entries.get(name).copied()
    }

    pub fn attach(&mut self, (dir, name): Place, number: InodeNo) {
        self.node(dir).entries.insert(name.to_vec(), number);
    }

    /// Drops an inode if it has no name left, and returns it.
    fn release(&mut self, number: InodeNo) -> Option<(InodeNo, Arc<Node>)> {
        let named = self
            .nodes
            .values()
            .any(|node| node.entries.values().any(|child| *child == number));
        if named { None } else { self.nodes.remove_entry(&number) }
    }

    fn check_victim(&self, victim: InodeNo, expects_dir: bool) -> Result<()> {
        match (expects_dir, self.nodes[&victim].is(libc::S_IFDIR)) {
            (true, false) => Err(Error::NotDirectory),
            (false, true) => Err(Error::IsDirectory),
            _ if !self.nodes[&victim].entries.is_empty() => Err(Error::NotEmpty),
            _ => Ok(()),
        }
    }

    fn contains(&self, outer: InodeNo, inner: InodeNo) -> bool {
        outer == inner
            || self.nodes[&outer]
                .entries
                .values()
                .any(|child| self.contains(*child, inner))
    }

    pub fn unlink(&mut self, place: Place, expects_dir: bool) -> Result<Option<(InodeNo, Arc<Node>)>> {
        let victim = self.find(place).ok_or(Error::NotFound)?;
        self.check_victim(victim, expects_dir)?;
        self.node(place.0).entries.remove(place.1);
        Ok(self.release(victim))
    }

    pub fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Result<Option<(InodeNo, Arc<Node>)>> {
        let (moved, other) = (self.find(from).ok_or(Error::NotFound)?, self.find(to));
        let into_itself = Err(Error::Invalid(String::new()));
        match (other, mode) {
            (None, RenameMode::Exchange) => return Err(Error::NotFound),
            (Some(_), RenameMode::NoReplace) => return Err(Error::Exists),
            _ if other == Some(moved) => return Ok(None),
            _ if self.contains(moved, to.0) => return into_itself,
            (Some(other), RenameMode::Exchange) if self.contains(other, from.0) => return into_itself,
            (Some(other), RenameMode::Exchange) => self.attach(from, other),
            _ => {
                other
                    .map(|other| self.check_victim(other, self.nodes[&moved].is(libc::S_IFDIR)))
                    .transpose()?;
                self.node(from.0).entries.remove(from.1);
            }
        }
        self.attach(to, moved);
        Ok(other.and_then(|other| self.release(other)))
    }

    /// Each path, with its directory and its inode.
    fn paths(&self) -> BTreeMap<Name, (InodeNo, InodeNo)> {
        let mut paths = BTreeMap::from([(b"/".to_vec(), (InodeNo::ROOT, InodeNo::ROOT))]);
        let mut pending = vec![(Name::new(), InodeNo::ROOT)];
        while let Some((path, dir)) = pending.pop() {
            for (name, child) in &self.nodes[&dir].entries {
                let path = [&path, b"/".as_slice(), name].concat();
                paths.insert(path.clone(), (dir, *child));
                pending.push((path, *child));
            }
        }
        paths
    }

    /// Checks that a diff names every path that differs, and none that was left alone.
    pub fn check_diff(&self, new: &Self, changes: &[Change]) {
        let (before, after) = (self.paths(), new.paths());
        let (mut must, mut may) = (BTreeSet::new(), BTreeSet::new());
        for (paths, other, other_paths) in [(&before, new, &after), (&after, self, &before)] {
            for (path, (dir, inode)) in paths {
                let name = path.rsplit(|byte| *byte == b'/').next().unwrap();
                let stayed = name.is_empty()
                    || other
                        .nodes
                        .get(dir)
                        .is_some_and(|dir| dir.entries.get(name) == Some(inode));
                may.extend((!stayed).then_some(path));
                must.extend((!stayed && other_paths.get(path).is_none_or(|found| found.1 != *inode)).then_some(path));
            }
        }
        for (path, (_, inode)) in &after {
            let (Some(a), b) = (self.nodes.get(inode), &new.nodes[inode]) else {
                continue;
            };
            must.extend(((a.mode, &a.bytes, &a.xattrs) != (b.mode, &b.bytes, &b.xattrs)).then_some(path));
            may.extend((self.touched.get(inode) != new.touched.get(inode)).then_some(path));
        }
        let named: BTreeSet<_> = changes
            .iter()
            .flat_map(|change| change.from.iter().chain([&change.path]))
            .collect();
        let show = |path: &&Name| String::from_utf8_lossy(path).into_owned();
        assert_eq!(must.difference(&named).next().map(show), None, "the diff misses a path");
        assert_eq!(
            named.difference(&may).next().map(show),
            None,
            "the diff names a path that did not change"
        );
        for Change { path, kind, from } in changes {
            let fits = match (kind, from) {
                (ChangeKind::Renamed, Some(from)) => before[from].1 == after[path].1,
                (ChangeKind::Removed, None) => before.contains_key(path),
                (ChangeKind::Added | ChangeKind::Modified, None) => after.contains_key(path),
                _ => false,
            };
            assert!(fits, "{} was not {kind:?}", show(&path));
        }
    }
}

impl Model {
    pub fn read(fs: &Fs) -> Result<Self> {
        let read = |record: VolumeRecord| Ok((record.id, Arc::new(Volume::read(fs, record)?)));
        fs.volumes().into_iter().map(read).collect::<Result<_>>().map(Self)
    }

    pub fn volume(&mut self, id: VolumeId) -> &mut Volume {
        Arc::make_mut(self.0.get_mut(&id).unwrap())
    }

    /// Adds the volume that `record` describes, with the contents of `origin`.
    pub fn copy(&mut self, origin: VolumeId, record: VolumeRecord) {
        let (family, live) = (record.family, record.is_live());
        self.0.insert(
            record.id,
            Arc::new(Volume {
                family,
                live,
                name: record.name,
                ..(*self.0[&origin]).clone()
            }),
        );
    }

    /// The first way in which the two differ, if they do.
    pub fn difference(&self, other: &Self) -> Option<String> {
        let list = |model: &Self| -> Vec<_> {
            model
                .0
                .iter()
                .map(|(id, volume)| (*id, volume.family, volume.live, volume.name.clone()))
                .collect()
        };
        if list(self) != list(other) {
            return Some(format!("the volumes are {:?} and {:?}", list(self), list(other)));
        }
        self.0.iter().zip(other.0.values()).find_map(|((id, a), b)| {
            let inode = a
                .nodes
                .keys()
                .chain(b.nodes.keys())
                .find(|inode| a.nodes.get(inode) != b.nodes.get(inode))?;
            Some(format!("{inode:?} differs in {id:?}"))
        })
    }
}
