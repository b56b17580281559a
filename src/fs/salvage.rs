//! Discards what is lost, and only on request: drops damaged files and unreadable nodes, and mends the
//! directories around them. Files whose names were lost go to `lost+found`. A census must follow.

use std::collections::{BTreeMap, BTreeSet};

use rustix::process::{getegid, geteuid};

use super::catalog::Catalog;
use super::check::LostRanges;
use super::extent::{Extent, Savings};
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind};
use super::names::NewInode;
use super::records::{Family, Provenance, Usage, VolumeId, VolumeRecord};
use super::{Fs, Txn};
use crate::error::{Dismiss, Result};
use crate::flow::Flow;
use crate::ids::SnapshotId;
use crate::shards::evidence::Consent;
use crate::tree::node::Key;
use crate::wire;

const FOUND_DIR: &[u8] = b"lost+found";

/// The items that only repeat what the entries and the inodes say: links, indexes of names, and orphans.
type Derived = BTreeMap<Key, Vec<u8>>;

/// What is left of a volume.
struct Remains {
    inodes: BTreeMap<InodeNo, Inode>,
    entries: BTreeMap<(InodeNo, EntryNo), DirEntry>,
    derived: Derived,
}

/// What the entries that are left say of one inode.
#[derive(Clone, Copy, Default)]
struct Tally {
    /// The entries that name it.
    names: u32,
    /// The entries in it, and how many of those are directories.
    entries: u64,
    subdirs: u32,
}

impl Remains {
    /// The inodes that are not orphans.
    fn linked_inodes(&self) -> impl Iterator<Item = (&InodeNo, &Inode)> {
        self.inodes.iter().filter(|(_, inode)| inode.links > 0)
    }

    fn tallies(&self) -> BTreeMap<InodeNo, Tally> {
        let mut tallies = BTreeMap::<InodeNo, Tally>::new();
        for ((dir, _), entry) in &self.entries {
            tallies.entry(entry.inode).or_default().names += 1;
            let dir = tallies.entry(*dir).or_default();
            dir.entries += 1;
            if entry.is_dir() {
                dir.subdirs += 1;
            }
        }
        tallies
    }

    /// Whether an item stays in the tree, given the derived items that are `wanted`.
    fn keeps(&self, key: Key, wanted: &Derived) -> bool {
        let number = InodeNo(key.object);
        match Kind::of(key) {
            Some(Kind::Inode | Kind::Xattr | Kind::Extent) => self.inodes.contains_key(&number),
            Some(Kind::Entry) => self.entries.contains_key(&(number, EntryNo(key.offset))),
            Some(Kind::Link | Kind::Name | Kind::Orphan) => wanted.contains_key(&key),
            None => false,
        }
    }
}

impl Tally {
    /// The inode with these counts. One without a name is counted with the one that `lost+found` will give it.
    fn apply(self, mut inode: Inode) -> Inode {
        if inode.is_dir() {
            inode.links = 2 + self.subdirs;
            inode.size = self.entries;
        } else {
            inode.links = self.names.max(1);
        }
        inode
    }
}

impl Txn<'_> {
    /// Makes a consistent volume of what can be read. The blocks of dropped files stay counted until a census.
    fn salvage(&mut self, damaged: &BTreeSet<InodeNo>, lost: &LostRanges) -> Result<()> {
        // The unreadable nodes go first, because every later step scans the whole tree.
        self.view
            .tree
            .prune(&self.view.fs.nodes, &|block| lost.touches(block.range()))?;
        if self.find_inode(InodeNo::ROOT)?.is_none() {
            self.make_root((geteuid().as_raw(), getegid().as_raw()))?;
        }
        let remains = self.remains(damaged)?;
        let wanted = self.derive(&remains);
        self.remove_all_but(&remains, &wanted)?;
        for (key, value) in &wanted {
            if remains.derived.get(key) != Some(value) {
                self.put(*key, value)?;
            }
        }
        // The counts are mended before any name is added, since adding one counts on from them.
        let tallies = remains.tallies();
        self.mend_counts(&remains, &tallies)?;
        self.name_the_nameless(&remains, &tallies)
    }

    /// Reads the volume. It leaves out the inodes that are damaged or have lost extents, and the entries
    /// that are in those or name them.
    fn remains(&self, damaged: &BTreeSet<InodeNo>) -> Result<Remains> {
        let mut inodes = BTreeMap::new();
        let mut entries = BTreeMap::new();
        let mut derived = Derived::new();
        let mut allocated = BTreeMap::<InodeNo, u64>::new();
        self.scan(Key::MIN..=Key::MAX, |key, item| {
            let number = InodeNo(key.object);
            match Kind::of(key) {
                Some(Kind::Inode) => {
                    if let Some(inode) = Inode::decode(item.value).ok_because("it is discarded as lost") {
                        inodes.insert(number, inode);
                    }
                }
                Some(Kind::Entry) => {
                    if let Some(entry) = DirEntry::decode(item.value).ok_because("its file goes to lost+found") {
                        entries.insert((number, EntryNo(key.offset)), entry);
                    }
                }
                Some(Kind::Extent) => {
                    if let Some(extent) = Extent::decode(key, item).ok_because("its file counts as having lost it") {
                        *allocated.entry(number).or_default() += extent.len();
                    }
                }
                Some(Kind::Link | Kind::Name | Kind::Orphan) => {
                    derived.insert(key, item.value.to_vec());
                }
                Some(Kind::Xattr) | None => {}
            }
            Ok(Flow::GoOn)
        })?;
        inodes.retain(|number, inode| {
            let has_all_extents = inode.allocated == allocated.get(number).copied().unwrap_or(0);
            has_all_extents && !damaged.contains(number)
        });
        entries.retain(|(dir, _), entry| inodes.contains_key(dir) && inodes.contains_key(&entry.inode));
        Ok(Remains {
            inodes,
            entries,
            derived,
        })
    }

    /// The links, the indexes of names and the list of orphans that the remains call for.
    fn derive(&self, remains: &Remains) -> Derived {
        let mut wanted = Derived::new();
        let mut namesakes = BTreeMap::<Key, Vec<EntryNo>>::new();
        for ((dir, number), entry) in &remains.entries {
            wanted.insert(entry.inode.key(Kind::Link, number.0), wire::encode(dir));
            let name_key = self.name_key(*dir, &entry.name);
            namesakes.entry(name_key).or_default().push(*number);
        }
        for (key, numbers) in namesakes {
            wanted.insert(key, wire::encode(&numbers));
        }
        for (number, inode) in &remains.inodes {
            if inode.links == 0 {
                wanted.insert(number.orphan_key(), Vec::new());
            }
        }
        wanted
    }

    /// Removes every item that is neither of the remains nor `wanted`, and counts the savings of the rest afresh.
    fn remove_all_but(&mut self, remains: &Remains, wanted: &Derived) -> Result<()> {
        let mut unwanted = Vec::new();
        let mut savings = Savings::default();
        self.scan(Key::MIN..=Key::MAX, |key, item| {
            if !remains.keeps(key, wanted) {
                unwanted.push(key);
            } else if Kind::of(key) == Some(Kind::Extent) {
                savings += Extent::decode(key, item)?.savings();
            }
            Ok(Flow::GoOn)
        })?;
        *self.usage = Usage {
            savings,
            data_bytes: None,
        };
        for key in unwanted {
            self.remove(key)?;
        }
        Ok(())
    }

    fn mend_counts(&mut self, remains: &Remains, tallies: &BTreeMap<InodeNo, Tally>) -> Result<()> {
        for (number, inode) in remains.linked_inodes() {
            let mended = tallies.get(number).copied().unwrap_or_default().apply(*inode);
            if mended != *inode {
                self.put_inode(*number, &mended)?;
            }
        }
        Ok(())
    }

    /// Puts the files whose names were all lost in `lost+found`, which is made only if there is one.
    fn name_the_nameless(&mut self, remains: &Remains, tallies: &BTreeMap<InodeNo, Tally>) -> Result<()> {
        let has_name =
            |number: &InodeNo| *number == InodeNo::ROOT || tallies.get(number).is_some_and(|tally| tally.names > 0);
        let nameless: Vec<_> = remains
            .linked_inodes()
            .filter(|(number, _)| !has_name(number))
            .collect();
        if nameless.is_empty() {
            return Ok(());
        }
        let dir = self.found_dir()?;
        for (number, inode) in nameless {
            let name = format!("#{}-{}", number.0, self.counters.entry.0);
            self.attach(dir, &DirEntry::new(name.into(), *number, inode), None)?;
        }
        Ok(())
    }

    /// Finds or makes `lost+found`, under a longer name if that one belongs to something else.
    fn found_dir(&mut self) -> Result<InodeNo> {
        let root = self.inode(InodeNo::ROOT)?;
        let mut name = FOUND_DIR.to_vec();
        while let Some((_, entry)) = self.lookup(InodeNo::ROOT, &name)? {
            if entry.is_dir() {
                return Ok(entry.inode);
            }
            name.push(b'+');
        }
        let new = NewInode {
            mode: libc::S_IFDIR | 0o700,
            uid: root.uid,
            gid: root.gid,
            ..NewInode::default()
        };
        let (number, _) = self.make_regardless(InodeNo::ROOT, Some(&name), new)?;
        Ok(number)
    }
}

impl Fs {
    /// Drops the damaged inodes and the unreadable nodes of a volume, snapshot or not. A node that gives
    /// no answer is dropped only if it is among the `lost`, which the person has been shown.
    pub fn discard_lost(
        &self,
        volume: VolumeId,
        damaged: &BTreeSet<InodeNo>,
        lost: &LostRanges,
        _: Consent,
    ) -> Result<()> {
        // The identity changes first, so that no commit has the old one on a tree that lacks files.
        if !self.volume(volume)?.is_live() {
            let provenance = Provenance::Altered(SnapshotId::fresh()?);
            self.rearrange_as_listed(|catalog| {
                catalog.retie(&self.nodes, volume, |ties| ties.provenance = provenance)
            })?;
        }
        self.change(volume, |txn| txn.salvage(damaged, lost))
    }

    /// Drops what is unreadable of the catalog, and the trees of deleted volumes. Snapshots whose clone
    /// was lost get a new one, so that they can be reached.
    pub fn discard_lost_catalog(&self, lost: &LostRanges, _: Consent) -> Result<()> {
        self.rearrange_as_listed(|catalog| {
            catalog.tree.prune(&self.nodes, &|block| lost.touches(block.range()))?;
            // What was a gap may have been read after all, and its volumes must then be counted.
            catalog.read_volumes(&self.nodes)?;
            if let Some(cause) = &catalog.gap {
                return Err(cause.clone());
            }
            catalog.dying.clear();
            self.recover_lost_clones(catalog)
        })
    }

    /// Gives each family that has no live volume a clone of its newest snapshot.
    fn recover_lost_clones(&self, catalog: &mut Catalog) -> Result<()> {
        let mut newest_snapshots = BTreeMap::<Family, VolumeRecord>::new();
        // Records come oldest first, so the newest of each family is the one that stays.
        for record in catalog.records() {
            if !record.is_arriving() && catalog.live(record.family).is_err() {
                newest_snapshots.insert(record.family, record.clone());
            }
        }
        for newest in newest_snapshots.into_values() {
            let id = catalog.next_id()?;
            let clone = newest.as_live(id, newest.family, format!("recovered-{}", id.0).as_bytes());
            catalog.add(&self.nodes, clone)?;
        }
        Ok(())
    }
}
