//! Checks the trees: that every inode, entry and link agrees with the others, that the refcounts add
//! up, and which files a loss of blocks touches. Memory grows with the directories, not the files.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;

use super::Fs;
use super::catalog::{VolumeId, VolumeRecord};
use super::extent::Extent;
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use super::view::View;
use crate::error::{Error, Result};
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

struct Checker<'a> {
    view: &'a View<'a>,
    lost: &'a LostRanges,
    report: VolumeReport,
    current: Current,
    /// Each fact that two items must both state is added by one and subtracted by the other.
    balance: u64,
    parents: HashMap<InodeNo, InodeNo>,
}

fn weigh(fact: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    fact.hash(&mut hasher);
    hasher.finish()
}

impl LostRanges {
    pub fn new(mut ranges: Vec<Range<u64>>) -> Self {
        ranges.sort_by_key(|range| range.start);
        ranges.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            earlier.end = if touches {
                earlier.end.max(later.end)
            } else {
                earlier.end
            };
            touches
        });
        Self(ranges)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn touches(&self, range: Range<u64>) -> bool {
        self.0
            .get(self.0.partition_point(|lost| lost.end <= range.start))
            .is_some_and(|lost| lost.start < range.end)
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

    fn state(&mut self, fact: impl Hash, side: bool) {
        self.balance = if side {
            self.balance.wrapping_add(weigh(fact))
        } else {
            self.balance.wrapping_sub(weigh(fact))
        };
    }

    fn item(&mut self, key: Key, item: Item) -> Result<()> {
        if key.object != self.current.number {
            self.end_inode(key.object);
        }
        let (number, kind) = (
            InodeNo(key.object),
            Kind::of(key).ok_or(Error::Corrupt("an item is of no known kind".into()))?,
        );
        if kind == Kind::Orphan {
            self.state(("orphan", key.offset), true);
            return ensure(key.object == 0, "an orphan is out of place");
        }
        if kind == Kind::Inode {
            self.current.inode = Some(Inode::decode(item.value)?);
        }
        let inode = self
            .current
            .inode
            .ok_or(Error::Corrupt("an item has no inode".into()))?;
        match kind {
            Kind::Link => {
                let dir: InodeNo = wire::decode(item.value, "link")?;
                self.state((dir, key.offset, number, inode.file_type()), true);
                self.current.links += 1;
                self.parents.extend(inode.is_dir().then_some((number, dir)));
            }
            Kind::Xattr => ensure(
                self.view.xattr_key(number, split_xattr(item.value)?.0) == key,
                "an attribute is under the wrong hash",
            )?,
            Kind::Extent => {
                let extent = Extent::decode(key, item)?;
                let before = std::mem::replace(&mut self.current.extents_end, extent.end());
                self.current.allocated += extent.len();
                if extent.block().is_some_and(|block| self.lost.touches(block.range())) {
                    self.report.damaged.insert(number);
                }
                ensure(
                    before <= extent.start && extent.end() <= inode.size,
                    "extents overlap, or pass the end of the file",
                )?;
            }
            Kind::Entry => {
                let entry = DirEntry::decode(item.value)?;
                self.state((number, key.offset, entry.inode, entry.file_type), false);
                self.state(
                    (number, self.view.name_key(number, &entry.name).offset, key.offset),
                    true,
                );
                self.current.entries += 1;
                self.current.subdirs += u32::from(entry.is_dir());
            }
            Kind::Name => {
                let entries: Vec<EntryNo> = wire::decode(item.value, "name index")?;
                entries
                    .into_iter()
                    .for_each(|entry| self.state((number, key.offset, entry.0), false));
            }
            Kind::Inode | Kind::Orphan => {}
        }
        Ok(())
    }

    fn end_inode(&mut self, next: u64) {
        let seen = std::mem::replace(
            &mut self.current,
            Current {
                number: next,
                ..Current::default()
            },
        );
        let Some(inode) = seen.inode else { return };
        if inode.links == 0 {
            self.state(("orphan", seen.number), false);
        }
        let names = seen.links + u32::from(seen.number == InodeNo::ROOT.0);
        let (links, entries) = if inode.is_dir() {
            (names * 2 + seen.subdirs, inode.size)
        } else {
            (names, 0)
        };
        if inode.links != links
            || entries != seen.entries
            || inode.allocated != seen.allocated
            || (inode.is_dir() && names > 1)
        {
            self.fault(format!(
                "inode {}: its counts of links, entries or bytes are wrong",
                seen.number
            ));
        }
    }

    fn finish(mut self) -> VolumeReport {
        self.end_inode(0);
        if self.balance != 0 {
            self.fault("directory entries, links and orphans do not agree".into());
        }
        if !self.view.inode(InodeNo::ROOT).is_ok_and(|root| root.is_dir()) {
            self.fault("the root directory is missing".into());
        }
        // Each directory's way up is followed once: it ends at the root, or at one already cleared.
        let mut cleared = HashSet::from([InodeNo::ROOT]);
        for start in self.parents.keys() {
            let way: Vec<_> = std::iter::successors(Some(start), |dir| {
                self.parents.get(dir).filter(|_| !cleared.contains(*dir))
            })
            .take(self.parents.len() + 2)
            .collect();
            if !way.last().is_some_and(|end| cleared.contains(*end)) {
                self.report
                    .faults
                    .push(format!("directory {} cannot be reached from the root", start.0));
                break;
            }
            cleared.extend(way);
        }
        self.report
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
            balance: 0,
            parents: HashMap::new(),
        };
        view.tree.salvage(&self.nodes, &mut |met| {
            match met {
                Met::Item(key, item) => checker
                    .item(key, item)
                    .unwrap_or_else(|error| checker.fault(format!("inode {}: {error}", key.object))),
                Met::Gap(_, cause) => {
                    checker.report.has_gaps = true;
                    checker.fault(format!("a tree node cannot be read: {cause}"));
                }
            }
            Ok(())
        })?;
        Ok(checker.finish())
    }

    /// The paths, from the mount's root, of what a volume's damage touches.
    pub fn lost_paths(&self, record: &VolumeRecord, report: &VolumeReport) -> Result<Vec<Vec<u8>>> {
        let view = self.view(record.id)?;
        let unreadable = |inode: InodeNo| report.has_gaps && view.scan(inode.all_keys(), |_, _| Ok(true)).is_err();
        let (mut paths, mut entered) = (Vec::new(), HashSet::new());
        let mut pending = vec![(InodeNo::ROOT, true, self.mount_path(record))];
        while let Some((inode, is_dir, path)) = pending.pop() {
            if is_dir && entered.insert(inode) {
                let children = view.list(inode).0.into_iter();
                pending.extend(children.map(|entry| {
                    (
                        entry.inode,
                        entry.is_dir(),
                        [&path, b"/".as_slice(), &entry.name].concat(),
                    )
                }));
            }
            if report.damaged.contains(&inode) || unreadable(inode) {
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
