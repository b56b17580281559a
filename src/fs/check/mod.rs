//! Checks the trees: that every inode, entry and link agrees with the others, that the refcounts add
//! up, and which files a loss of blocks touches. Memory grows with the directories, not the files.
//!
//! A tree is checked whole here, unless `vet` can show by what differs from the one before that it is consistent.

mod vet;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::ops::Range;

pub use self::vet::Vetted;
use self::vet::vet_stored;
use super::Fs;
use super::extent::Extent;
use super::items::{DirEntry, EntryNo, FILE_SIZE_LIMIT, Inode, InodeNo, Kind, split_xattr};
use super::records::VolumeRecord;
use super::view::View;
use crate::block::address::BlockRef;
use crate::block::ranges::merged;
use crate::error::{Dismiss, Error, Result};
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
    tally: Tally,
    extents_end: u64,
}

/// The items that an inode counts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    names: i64,
    entries: i64,
    subdirs: i64,
    allocated: i64,
}

/// Something that two items must both state.
#[derive(Hash)]
enum Fact {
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
struct Balance {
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

impl Tally {
    fn stated_by(number: InodeNo, inode: Option<Inode>) -> Self {
        let Some(inode) = inode else { return Self::default() };
        let mut tally = Self {
            allocated: inode.allocated.cast_signed(),
            ..Self::default()
        };
        if !inode.is_dir() {
            tally.names = inode.links.into();
            return tally;
        }
        tally.entries = inode.size.cast_signed();
        // The root has a name that no entry gives it, and is never an orphan.
        if inode.links > 0 || number == InodeNo::ROOT {
            tally.names = (number != InodeNo::ROOT).into();
            tally.subdirs = i64::from(inode.links) - 2;
        }
        tally
    }
}

impl LostRanges {
    pub fn new(ranges: Vec<Range<u64>>) -> Self {
        Self(merged(ranges))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn touches_extent(&self, extent: &Extent) -> bool {
        extent.block().is_some_and(|block| self.touches(block.range()))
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
                ensure(key.offset == 0, "an inode is out of place")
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
        self.current.tally.names += 1;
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
        self.current.tally.allocated = self.current.tally.allocated.saturating_add_unsigned(extent.len());
        if self.lost.touches_extent(&extent) {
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
        self.current.tally.entries += 1;
        if entry.is_dir() {
            self.current.tally.subdirs += 1;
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
        if seen.tally != Tally::stated_by(InodeNo(seen.number), Some(inode)) {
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

impl View<'_> {
    pub fn check_whole(&self, lost: &LostRanges) -> Result<VolumeReport> {
        let mut checker = Checker {
            view: self,
            lost,
            report: VolumeReport::default(),
            current: Current::default(),
            balance: Balance::default(),
            parents: HashMap::new(),
        };
        self.tree.salvage(&self.fs.nodes, &mut |met| {
            checker.meet(met);
            Ok(())
        })?;
        Ok(checker.finish())
    }

    /// The report, if what differs from a volume without faults shows that this one has none either.
    pub fn check_beside(&self, (old, of_old): &(View, VolumeReport), lost: &LostRanges) -> Option<VolumeReport> {
        const WHOLE: &str = "the whole check says what is wrong";
        let mut damaged = vet_stored(old, self, lost).ok_because(WHOLE)?;
        for inode in &of_old.damaged {
            let still_damaged = self.extents(*inode, 0..FILE_SIZE_LIMIT, |extent| {
                if lost.touches_extent(&extent) {
                    damaged.insert(*inode);
                }
                Ok(Flow::go_on_if(!damaged.contains(inode)))
            });
            still_damaged.ok_because(WHOLE)?;
        }
        Some(VolumeReport {
            damaged,
            ..VolumeReport::default()
        })
    }

    /// Every path to some inodes of a consistent tree.
    fn paths_to(&self, inodes: &BTreeSet<InodeNo>, root: &[u8]) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        for inode in inodes {
            for link in self.links(*inode)? {
                paths.push([root, &self.path_of(link)?].concat());
            }
        }
        paths.sort();
        Ok(paths)
    }
}

impl Fs {
    /// Checks every volume, and returns those that are not clean. What a volume shares with the one before is not
    /// read again, unless one of the two has a fault.
    pub fn check_volumes(&self, lost: &LostRanges) -> Result<Vec<(VolumeRecord, VolumeReport)>> {
        let mut volumes = self.volumes();
        // Neighbours in this order differ least.
        volumes.sort_by_key(|record| (record.family, record.is_live()));
        let mut consistent: Option<(View, VolumeReport)> = None;
        let mut faulty = HashMap::<BlockRef, VolumeReport>::new();
        let mut unclean = Vec::new();
        for record in volumes {
            let view = match self.view(record.id) {
                Ok(view) => view,
                // It has been deleted or rolled back since it was listed.
                Err(Error::Stale) => continue,
                Err(error) => return Err(error),
            };
            let root = view.tree.stored_root();
            let known = root.and_then(|root| faulty.get(&root)).cloned();
            let report = match known.or_else(|| view.check_beside(consistent.as_ref()?, lost)) {
                Some(report) => report,
                None => view.check_whole(lost)?,
            };
            if report.faults.is_empty() {
                consistent = Some((view, report.clone()));
            } else if let Some(root) = root {
                faulty.insert(root, report.clone());
            }
            if !report.is_clean() {
                unclean.push((record, report));
            }
        }
        unclean.sort_by_key(|(record, _)| record.id);
        Ok(unclean)
    }

    /// The paths, from the mount's root, of what a volume's damage touches.
    pub fn lost_paths(&self, record: &VolumeRecord, report: &VolumeReport) -> Result<Vec<Vec<u8>>> {
        let view = self.view(record.id)?;
        if report.faults.is_empty()
            && let Some(paths) = view
                .paths_to(&report.damaged, &self.mount_path(record))
                .ok_because("a walk finds them")
        {
            return Ok(paths);
        }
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
