//! Checks the trees: that every inode, entry and link agrees with the others, that the refcounts add
//! up, and which files a loss of blocks touches. Memory grows with the directories, not the files.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::ops::Range;

use super::Fs;
use super::extent::Extent;
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use super::records::{VolumeId, VolumeRecord};
use super::view::View;
use crate::block::ranges::merged;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::tree::node::{Item, Key};
use crate::tree::walk::Met;
use crate::wire::{self, ensure};

/// Faults listed for one volume; more would only repeat the first.
const FAULT_LIMIT: usize = 10;

/// Addresses that cannot be read, in order and apart.
#[derive(Default)]
pub struct LostRanges(Vec<Range<u64>>);

#[derive(Clone, Default)]
pub struct VolumeReport {
    pub faults: Vec<String>,
    /// Inodes with an extent in a lost block.
    pub damaged: BTreeSet<InodeNo>,
    /// A node cannot be read.
    pub has_gaps: bool,
}

/// What has been seen of the inode whose items are passing.
#[derive(Default)]
struct Current {
    number: u64,
    inode: Option<Inode>,
    links: u32,
    entries: u64,
    subdirs: u32,
    allocated: u64,
    extents_end: u64,
}

/// Something that two items must both state.
#[derive(Hash)]
pub(super) enum Fact {
    /// By an entry, and by a link of the inode that it names.
    Link {
        dir: InodeNo,
        entry: EntryNo,
        inode: InodeNo,
        file_type: u8,
    },
    /// By an entry, and by its directory's index of names.
    Name {
        dir: InodeNo,
        name_hash: u64,
        entry: EntryNo,
    },
    /// By the list of orphans, and by an inode without links.
    Orphan(InodeNo),
}

/// A sum of the hashes of facts. One item adds each and the other subtracts it, so it ends at zero if all agree.
/// The hash has a random key, so that no tree can be made to end at zero by design.
#[derive(Default)]
pub(super) struct Balance {
    sum: u64,
    hasher: RandomState,
}

/// A file that the walk for lost paths has yet to look at.
struct Pending {
    inode: InodeNo,
    is_dir: bool,
    path: Vec<u8>,
}

struct Checker<'a> {
    view: &'a View<'a>,
    lost: &'a LostRanges,
    report: VolumeReport,
    current: Current,
    balance: Balance,
    /// The directory that holds each directory.
    parents: HashMap<InodeNo, InodeNo>,
}

impl Balance {
    pub fn add(&mut self, fact: Fact) {
        self.sum = self.sum.wrapping_add(self.hasher.hash_one(fact));
    }

    pub fn subtract(&mut self, fact: Fact) {
        self.sum = self.sum.wrapping_sub(self.hasher.hash_one(fact));
    }

    pub fn is_even(&self) -> bool {
        self.sum == 0
    }
}

impl Current {
    /// Whether the inode's own counts are those of the items that have passed.
    fn agrees_with(&self, inode: &Inode) -> bool {
        // The root has a name that no entry gives it.
        let names = if self.number == InodeNo::ROOT.0 {
            self.links + 1
        } else {
            self.links
        };
        let names_agree = if inode.is_dir() {
            names <= 1 && inode.links == names * 2 + self.subdirs && inode.size == self.entries
        } else {
            inode.links == names && self.entries == 0
        };
        names_agree && inode.allocated == self.allocated
    }
}

impl LostRanges {
    pub fn new(ranges: Vec<Range<u64>>) -> Self {
        Self(merged(ranges))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn touches(&self, range: Range<u64>) -> bool {
        let next = self.0.partition_point(|lost| lost.end <= range.start);
        self.0.get(next).is_some_and(|lost| lost.start < range.end)
    }
}

impl VolumeReport {
    pub fn is_clean(&self) -> bool {
        self.faults.is_empty() && self.damaged.is_empty()
    }
}

impl Checker<'_> {
    fn fault(&mut self, what: String) {
        if self.report.faults.len() < FAULT_LIMIT {
            self.report.faults.push(what);
        }
    }

    fn meet(&mut self, met: Met) {
        match met {
            Met::Item(key, item) => {
                if let Err(error) = self.check_item(key, item) {
                    self.fault(format!("inode {}: {error}", key.object));
                }
            }
            Met::Gap(_, cause) => {
                self.report.has_gaps = true;
                self.fault(format!("a tree node cannot be read: {cause}"));
            }
        }
    }

    /// Items come in the order of their keys, so an inode comes before all else that is its own.
    fn check_item(&mut self, key: Key, item: Item) -> Result<()> {
        if key.object != self.current.number {
            self.end_inode(key.object);
        }
        let kind = Kind::of(key).ok_or_else(|| Error::Corrupt("an item is of no known kind".into()))?;
        match (kind, self.current.inode) {
            (Kind::Orphan, _) => self.check_orphan(key),
            (Kind::Inode, _) => {
                self.current.inode = Some(Inode::decode(item.value)?);
                Ok(())
            }
            (_, None) => Err(Error::Corrupt("an item has no inode".into())),
            (Kind::Link, Some(inode)) => self.check_link(key, item, &inode),
            (Kind::Xattr, Some(_)) => self.check_xattr(key, item),
            (Kind::Extent, Some(inode)) => self.check_extent(key, item, &inode),
            (Kind::Entry, Some(_)) => self.check_entry(key, item),
            (Kind::Name, Some(_)) => self.check_name(key, item),
        }
    }

    fn check_orphan(&mut self, key: Key) -> Result<()> {
        self.balance.add(Fact::Orphan(InodeNo(key.offset)));
        ensure(InodeNo(key.object) == InodeNo::ORPHANS, "an orphan is out of place")
    }

    fn check_link(&mut self, key: Key, item: Item, inode: &Inode) -> Result<()> {
        let number = InodeNo(key.object);
        let dir = wire::decode(item.value, "link")?;
        self.balance.add(Fact::Link {
            dir,
            entry: EntryNo(key.offset),
            inode: number,
            file_type: inode.file_type(),
        });
        self.current.links += 1;
        if inode.is_dir() {
            self.parents.insert(number, dir);
        }
        Ok(())
    }

    fn check_xattr(&self, key: Key, item: Item) -> Result<()> {
        let (name, _) = split_xattr(item.value)?;
        let expected = self.view.xattr_key(InodeNo(key.object), name);
        ensure(key == expected, "an attribute is under the wrong hash")
    }

    fn check_extent(&mut self, key: Key, item: Item, inode: &Inode) -> Result<()> {
        let extent = Extent::decode(key, item)?;
        let fits = self.current.extents_end <= extent.start && extent.end() <= inode.size;
        self.current.extents_end = extent.end();
        self.current.allocated += extent.len();
        if extent.block().is_some_and(|block| self.lost.touches(block.range())) {
            self.report.damaged.insert(InodeNo(key.object));
        }
        ensure(fits, "extents overlap, or pass the end of the file")
    }

    fn check_entry(&mut self, key: Key, item: Item) -> Result<()> {
        let dir = InodeNo(key.object);
        let number = EntryNo(key.offset);
        let entry = DirEntry::decode(item.value)?;
        self.balance.subtract(Fact::Link {
            dir,
            entry: number,
            inode: entry.inode,
            file_type: entry.file_type,
        });
        self.balance.add(Fact::Name {
            dir,
            name_hash: self.view.name_key(dir, &entry.name).offset,
            entry: number,
        });
        self.current.entries += 1;
        if entry.is_dir() {
            self.current.subdirs += 1;
        }
        Ok(())
    }

    fn check_name(&mut self, key: Key, item: Item) -> Result<()> {
        let entries: Vec<EntryNo> = wire::decode(item.value, "name index")?;
        for entry in entries {
            self.balance.subtract(Fact::Name {
                dir: InodeNo(key.object),
                name_hash: key.offset,
                entry,
            });
        }
        Ok(())
    }

    /// Checks the inode whose items have all passed, and turns to the `next`.
    fn end_inode(&mut self, next: u64) {
        let seen = mem::take(&mut self.current);
        self.current.number = next;
        let Some(inode) = seen.inode else { return };
        if inode.links == 0 {
            self.balance.subtract(Fact::Orphan(InodeNo(seen.number)));
        }
        if !seen.agrees_with(&inode) {
            self.fault(format!(
                "inode {}: its counts of links, entries or bytes are wrong",
                seen.number
            ));
        }
    }

    fn finish(mut self) -> VolumeReport {
        self.end_inode(0);
        if !self.balance.is_even() {
            self.fault("directory entries, links and orphans do not agree".into());
        }
        // If it cannot be read, the walk has reported why.
        if !self.view.inode(InodeNo::ROOT).is_ok_and(|root| root.is_dir()) {
            self.fault("the root directory is missing".into());
        }
        if let Some(dir) = self.find_unreachable_dir() {
            let fault = format!("directory {} cannot be reached from the root", dir.0);
            self.report.faults.push(fault);
        }
        self.report
    }

    /// Follows each directory's way up once: it must end at the root, or at one that is known to lead there.
    fn find_unreachable_dir(&self) -> Option<InodeNo> {
        let mut reachable = HashSet::from([InodeNo::ROOT]);
        for start in self.parents.keys().copied() {
            let mut way = Vec::new();
            let mut dir = start;
            while !reachable.contains(&dir) {
                let Some(parent) = self.parents.get(&dir) else {
                    return Some(start);
                };
                way.push(dir);
                let is_loop = way.len() > self.parents.len();
                if is_loop {
                    return Some(start);
                }
                dir = *parent;
            }
            reachable.extend(way);
        }
        None
    }
}

impl Fs {
    pub fn check_volume(&self, volume: VolumeId, lost: &LostRanges) -> Result<VolumeReport> {
        let view = self.view(volume)?;
        let mut checker = Checker {
            view: &view,
            lost,
            report: VolumeReport::default(),
            current: Current::default(),
            balance: Balance::default(),
            parents: HashMap::new(),
        };
        view.tree.salvage(&self.nodes, &mut |met| {
            checker.meet(met);
            Ok(())
        })?;
        Ok(checker.finish())
    }

    /// The paths, from the mount's root, of what a volume's damage touches.
    pub fn lost_paths(&self, record: &VolumeRecord, report: &VolumeReport) -> Result<Vec<Vec<u8>>> {
        let view = self.view(record.id)?;
        let is_unreadable =
            |inode: InodeNo| report.has_gaps && view.scan(inode.all_keys(), |_, _| Ok(Flow::GoOn)).is_err();
        let mut paths = Vec::new();
        let mut entered = HashSet::new();
        let mut pending = vec![Pending {
            inode: InodeNo::ROOT,
            is_dir: true,
            path: self.mount_path(record),
        }];
        while let Some(Pending { inode, is_dir, path }) = pending.pop() {
            let mut lacks_entries = false;
            // In a damaged tree, directories may form a loop.
            if is_dir && !entered.contains(&inode) {
                entered.insert(inode);
                let (entries, listing) = view.list(inode);
                // The directory is then named, in place of the entries that it lacks.
                lacks_entries = listing.is_err();
                for entry in entries {
                    pending.push(Pending {
                        inode: entry.inode,
                        is_dir: entry.is_dir(),
                        path: [&path, b"/".as_slice(), &entry.name].concat(),
                    });
                }
            }
            if lacks_entries || report.damaged.contains(&inode) || is_unreadable(inode) {
                paths.push(if path.is_empty() { b"/".to_vec() } else { path });
            }
        }
        paths.sort();
        Ok(paths)
    }

    pub fn catalog_is_damaged(&self) -> bool {
        self.state.lock().catalog.gap.is_some()
    }

    /// Reads the catalog again if part of it gave no answer, and fails if it still does not.
    pub fn complete_catalog(&self) -> Result<()> {
        let catalog = &mut self.state.lock().catalog;
        if let Some(Error::Unanswered(_)) = catalog.gap {
            catalog.read_volumes(&self.nodes)?;
        }
        match &catalog.gap {
            Some(Error::Unanswered(why)) => Err(Error::Unanswered(format!(
                "some snapshots or clones cannot be listed: {why}"
            ))),
            _ => Ok(()),
        }
    }
}
