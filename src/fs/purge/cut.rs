//! Works out what must change in one tree for some files to be gone from it. The tree stays consistent, and nothing
//! else in it changes, not even the times of a directory that loses an entry.

use std::collections::{BTreeMap, BTreeSet};

use super::survey::Files;
use crate::block::address::BlockRef;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::inodes::InodeSet;
use crate::fs::items::{EntryNo, Inode, InodeNo, Kind};
use crate::fs::records::VolumeRecord;
use crate::fs::view::View;
use crate::tree::excise::Cuts;
use crate::tree::node::Key;
use crate::tree::rewrite::KeySet;
use crate::tree::scales::Check;
use crate::wire::{self, ensure};

/// What a purge does to one snapshot.
pub(super) struct Cut {
    pub record: VolumeRecord,
    /// The inodes that go with all their items.
    pub gone: InodeSet,
    /// The bytes in those that are regular files.
    pub data_bytes: u64,
    /// The directories that lose an entry, and the files that lose only some of their names.
    amended: BTreeMap<InodeNo, Inode>,
    /// The items of those, and in the list of orphans, that go.
    removed: Vec<Key>,
    name_indexes: BTreeMap<Key, Vec<EntryNo>>,
    /// The names that go from directories which stay.
    pub names: Vec<(InodeNo, Vec<u8>)>,
    /// The same from the volume's root.
    pub paths: Vec<Vec<u8>>,
}

/// Gathers the files that go from one tree.
struct Gatherer<'a> {
    view: &'a View<'a>,
    victims: &'a mut Files,
    gone: BTreeSet<InodeNo>,
    data_bytes: u64,
    /// The directories that go, and have yet to be listed.
    dirs: Vec<InodeNo>,
    /// The files with several names, and those of their entries that go. They stay if any is left.
    linked: BTreeMap<InodeNo, (Inode, Vec<EntryNo>)>,
}

impl Gatherer<'_> {
    fn take(&mut self, number: InodeNo, inode: &Inode) {
        self.victims.insert(number, inode);
        self.gone.insert(number);
        self.data_bytes += inode.data_bytes();
        if inode.is_dir() {
            self.dirs.push(number);
        }
    }

    fn meet_entry(&mut self, entry: EntryNo, number: InodeNo) -> Result<()> {
        if self.gone.contains(&number) {
            return Ok(());
        }
        let inode = self.view.inode(number)?;
        if inode.is_dir() || inode.links <= 1 {
            self.take(number, &inode);
            return Ok(());
        }
        self.victims.insert(number, &inode);
        let (_, entries) = self.linked.entry(number).or_insert((inode, Vec::new()));
        entries.push(entry);
        if entries.len() == inode.links as usize {
            self.linked.remove(&number);
            self.take(number, &inode);
        }
        Ok(())
    }

    fn descend(&mut self, check: Check) -> Result<()> {
        while let Some(dir) = self.dirs.pop() {
            self.view.entries(dir, EntryNo(0)..EntryNo(u64::MAX), |entry, named| {
                self.meet_entry(entry, named.inode)?;
                check()?;
                Ok(Flow::GoOn)
            })?;
        }
        Ok(())
    }
}

impl Cut {
    /// The cut that takes out the `named` files under all their names, and all that is below those that are
    /// directories. Each file that it meets joins the `victims`.
    pub fn plan(
        record: VolumeRecord,
        view: &View,
        named: &BTreeMap<InodeNo, Inode>,
        victims: &mut Files,
        check: Check,
    ) -> Result<Self> {
        let mut gatherer = Gatherer {
            view,
            victims,
            gone: BTreeSet::new(),
            data_bytes: 0,
            dirs: Vec::new(),
            linked: BTreeMap::new(),
        };
        let mut links = Vec::new();
        for (number, inode) in named {
            gatherer.take(*number, inode);
            links.extend(view.links(*number)?);
        }
        gatherer.descend(check)?;
        ensure(!gatherer.gone.contains(&InodeNo::ROOT), "a directory holds the root")?;
        let mut cut = Self {
            record,
            gone: gatherer.gone.into_iter().collect(),
            data_bytes: gatherer.data_bytes,
            amended: BTreeMap::new(),
            removed: Vec::new(),
            name_indexes: BTreeMap::new(),
            names: Vec::new(),
            paths: Vec::new(),
        };
        for (number, (mut inode, entries)) in gatherer.linked {
            inode.links -= entries.len() as u32;
            cut.amended.insert(number, inode);
            cut.removed
                .extend(entries.iter().map(|entry| number.key(Kind::Link, entry.0)));
        }
        for (dir, entry) in links {
            if !cut.gone.contains(dir) {
                cut.remove_entry(view, dir, entry)?;
            }
        }
        Ok(cut)
    }

    fn remove_entry(&mut self, view: &View, dir: InodeNo, number: EntryNo) -> Result<()> {
        let entry = view.entry(dir, number)?;
        let inode = self.amended.entry(dir).or_insert(view.inode(dir)?);
        inode.count_entry(&entry, -1);
        let name_key = view.name_key(dir, &entry.name);
        let namesakes = self.name_indexes.entry(name_key).or_insert(view.namesakes(name_key)?);
        namesakes.retain(|other| *other != number);
        self.removed.push(dir.key(Kind::Entry, number.0));
        self.paths.push(view.path_of((dir, number))?);
        self.names.push((dir, entry.name));
        Ok(())
    }

    /// Adds the victims that had been deleted and were still open when the snapshot was taken.
    pub fn add_orphans(&mut self, view: &View, victims: &Files) -> Result<()> {
        let mut orphans = Vec::new();
        view.scan(InodeNo::ORPHANS.keys(Kind::Orphan), |key, _| {
            let number = InodeNo(key.offset);
            if let Some(inode) = victims.find_in(view, number)? {
                if inode.links > 0 || (inode.is_dir() && inode.size > 0) {
                    return Err(Error::Corrupt("a file that is listed as deleted is in use".into()));
                }
                self.data_bytes += inode.data_bytes();
                self.removed.push(key);
                orphans.push(number);
            }
            Ok(Flow::GoOn)
        })?;
        self.gone = self.gone.union(&orphans.into_iter().collect());
        Ok(())
    }

    pub fn root(&self) -> BlockRef {
        self.record.root
    }

    pub fn is_empty(&self) -> bool {
        self.gone.is_empty()
    }

    /// Every inode of which an item goes or changes.
    pub fn altered(&self) -> InodeSet {
        self.gone.union(&self.amended.keys().copied().collect())
    }

    pub fn to_cuts(&self) -> Cuts {
        let mut removed = self.removed.clone();
        let mut replaced = BTreeMap::new();
        for (number, inode) in &self.amended {
            replaced.insert(number.key(Kind::Inode, 0), inode.encode());
        }
        for (key, namesakes) in &self.name_indexes {
            if namesakes.is_empty() {
                removed.push(*key);
            } else {
                replaced.insert(*key, wire::encode(namesakes));
            }
        }
        let single_keys = removed.into_iter().map(|key| key..=key);
        Cuts {
            removed: KeySet::new(self.gone.keys().chain(single_keys).collect()),
            replaced,
        }
    }
}
