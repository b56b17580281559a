//! Checks a tree by what differs from one that is known to be consistent. It is enough that the differences add up: the
//! counts of each inode, entries against links and names, extents against their neighbours, and a way to the root from
//! each directory that has moved. A tree that passes would pass the whole check too.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::{Balance, Fact, LostRanges, Tally};
use crate::error::{Error, Result, require};
use crate::flow::Flow;
use crate::fs::Fs;
use crate::fs::differences::{inodes_at, key_after};
use crate::fs::extent::Extent;
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, XATTR_LIMIT, split_xattr};
use crate::fs::records::VolumeId;
use crate::fs::view::View;
use crate::tree::diff::Mismatch;
use crate::tree::node::{Item, Key};
use crate::wire;

const STEP_ITEMS: usize = 16 << 10;
/// The most directories above one that is new or has moved.
const DEPTH_LIMIT: usize = 1 << 16;
/// The most directories whose depth is remembered.
const REACHABLE_LIMIT: usize = 1 << 18;

/// Proof that a tree is consistent.
pub struct Vetted {
    /// These are above every number that it has beyond its base's.
    pub(in crate::fs) next_inode: InodeNo,
    pub(in crate::fs) next_entry: EntryNo,
    /// Each inode number in the base stands for the same file here, or for none, and none of those was an orphan.
    pub(in crate::fs) keeps_files: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Old,
    New,
}

/// The inode whose mismatches are passing.
struct Current {
    number: InodeNo,
    old: Option<Inode>,
    new: Option<Inode>,
    /// What the old one counted, and the mismatches so far.
    tally: Tally,
    has_other_links: bool,
    has_other_xattrs: bool,
}

struct Vetter<'a> {
    lost: &'a LostRanges,
    /// The inodes with a new extent among the `lost`.
    damaged: BTreeSet<InodeNo>,
    current: Option<Current>,
    balance: Balance,
    /// Of some of the directories that are known to lead to the root.
    depths: HashMap<InodeNo, usize>,
    /// The items that this step has looked at.
    step_items: usize,
    vetted: Vetted,
}

impl Side {
    fn sign(self) -> i64 {
        match self {
            Self::Old => -1,
            Self::New => 1,
        }
    }

    fn other(self) -> Self {
        match self {
            Self::Old => Self::New,
            Self::New => Self::Old,
        }
    }
}

impl Current {
    fn has_other_type(&self) -> bool {
        self.old
            .zip(self.new)
            .is_some_and(|(old, new)| old.format() != new.format())
    }
}

impl<'a> Vetter<'a> {
    fn new(lost: &'a LostRanges) -> Self {
        Self {
            lost,
            damaged: BTreeSet::new(),
            current: None,
            balance: Balance::default(),
            depths: HashMap::new(),
            step_items: 0,
            vetted: Vetted {
                next_inode: InodeNo::FIRST,
                next_entry: EntryNo::FIRST,
                keeps_files: true,
            },
        }
    }

    fn weigh(&mut self, side: Side, fact: Fact) {
        match side {
            Side::Old => self.balance.subtract(fact),
            Side::New => self.balance.add(fact),
        }
    }

    fn weigh_link(&mut self, side: Side, file: &Current, key: Key, item: Item) -> Result<()> {
        let inode = match side {
            Side::Old => file.old,
            Side::New => file.new,
        };
        let fact = Fact::Link {
            dir: wire::decode(item.value, "link")?,
            entry: EntryNo(key.offset),
            inode: file.number,
            file_type: inode.map_or(0, |inode| inode.file_type()),
        };
        self.weigh(side, fact);
        Ok(())
    }

    fn weigh_entry(&mut self, side: Side, file: &mut Current, view: &View, key: Key, item: Item) -> Result<()> {
        let dir = file.number;
        let entry = EntryNo(key.offset);
        let stored = DirEntry::decode(item.value)?;
        file.tally.entries += side.sign();
        if stored.is_dir() {
            file.tally.subdirs += side.sign();
        }
        let name_hash = view.name_key(dir, &stored.name).offset;
        let DirEntry { inode, file_type, .. } = stored;
        self.weigh(
            side.other(),
            Fact::Link {
                dir,
                entry,
                inode,
                file_type,
            },
        );
        self.weigh(side, Fact::Name { dir, name_hash, entry });
        self.vetted.next_entry = self.vetted.next_entry.max(EntryNo(entry.0.saturating_add(1)));
        Ok(())
    }

    fn weigh_names(&mut self, side: Side, view: &View, key: Key, item: Item) -> Result<()> {
        let dir = InodeNo(key.object);
        let entries: Vec<EntryNo> = wire::decode(item.value, "name index")?;
        for entry in entries.iter().copied() {
            self.weigh(
                side.other(),
                Fact::Name {
                    dir,
                    name_hash: key.offset,
                    entry,
                },
            );
        }
        if side == Side::New && entries.len() > 1 {
            let mut names = HashSet::new();
            for entry in entries {
                let stored = view.get(dir.key(Kind::Entry, entry.0), |item| DirEntry::decode(item.value))?;
                require(
                    names.insert(stored.map(|stored| stored.name)),
                    "a directory has one name twice",
                )?;
            }
        }
        Ok(())
    }

    fn weigh_extent(&mut self, side: Side, file: &mut Current, view: &View, key: Key, item: Item) -> Result<()> {
        let extent = Extent::decode(key, item)?;
        file.tally.allocated += side.sign() * extent.len().cast_signed();
        if side == Side::Old {
            return Ok(());
        }
        if self.lost.touches_extent(&extent) {
            self.damaged.insert(file.number);
        }
        // The first extent that ends after its start must be itself, and the next must not begin before its end.
        let later = file.number.key(Kind::Extent, extent.start + 1)..=file.number.key(Kind::Extent, u64::MAX);
        view.scan(later, |own, item| {
            let is_apart = own == key || Extent::decode(own, item)?.start >= extent.end();
            require(is_apart, "a file's extents overlap")?;
            Ok(Flow::go_on_if(own == key))
        })
    }

    /// `view` is of the side that has the item.
    fn weigh_item(&mut self, side: Side, file: &mut Current, view: &View, key: Key, item: Item) -> Result<()> {
        match Kind::of(key) {
            Some(Kind::Link) => {
                file.tally.names += side.sign();
                file.has_other_links = true;
                if !file.has_other_type() {
                    self.weigh_link(side, file, key, item)?;
                }
            }
            Some(Kind::Entry) => self.weigh_entry(side, file, view, key, item)?,
            Some(Kind::Name) => self.weigh_names(side, view, key, item)?,
            Some(Kind::Xattr) => {
                file.has_other_xattrs = true;
                let (name, _) = split_xattr(item.value)?;
                require(
                    key == view.xattr_key(file.number, name),
                    "an attribute is under the wrong hash",
                )?;
            }
            Some(Kind::Extent) => self.weigh_extent(side, file, view, key, item)?,
            Some(Kind::Inode) => {
                require(key.offset == 0, "an inode is out of place")?;
                if Inode::decode(item.value)?.links == 0 {
                    self.weigh(side.other(), Fact::Orphan(file.number));
                }
            }
            Some(Kind::Orphan) => {
                require(file.number == InodeNo::ORPHANS, "an orphan is out of place")?;
                self.weigh(side, Fact::Orphan(InodeNo(key.offset)));
            }
            None => return Err(Error::Invalid("an item is of no known kind".into())),
        }
        Ok(())
    }

    fn begin_file(&mut self, mismatch: &Mismatch, old_view: &View, new_view: &View) -> Result<Current> {
        let number = InodeNo(mismatch.key.object);
        let (old, new) = inodes_at(mismatch, old_view, new_view)?;
        let file = Current {
            number,
            old,
            new,
            tally: Tally::stated_by(number, old),
            has_other_links: false,
            has_other_xattrs: false,
        };
        if old.is_some_and(|old| old.links == 0 || new.is_some_and(|new| !old.is_same_file(&new))) {
            self.vetted.keeps_files = false;
        }
        self.vetted.next_inode = self.vetted.next_inode.max(InodeNo(number.0.saturating_add(1)));
        // Each link states the type, so even those that have stayed now state something else.
        if file.has_other_type() {
            for (side, view) in [(Side::Old, old_view), (Side::New, new_view)] {
                view.scan(number.keys(Kind::Link), |key, item| {
                    self.weigh_link(side, &file, key, item)?;
                    Ok(Flow::GoOn)
                })?;
            }
        }
        Ok(file)
    }

    fn end_file(&mut self, file: &Current, view: &View) -> Result<()> {
        let stated = Tally::stated_by(file.number, file.new);
        require(
            file.tally == stated,
            "a file's counts of links, entries or bytes are wrong",
        )?;
        // Nothing is left of a file that has gone, and no extent of another ends beyond its size.
        let beyond = match file.new {
            Some(inode) => file.number.key(Kind::Extent, inode.size + 1)..=file.number.key(Kind::Extent, u64::MAX),
            None => file.number.key(Kind::Inode, 0)..=file.number.key(Kind::Name, u64::MAX),
        };
        view.scan(beyond, |_, _| {
            Err(Error::Invalid("an item lies outside its file".into()))
        })?;
        if file.has_other_xattrs {
            let mut list_len = 0;
            view.scan(file.number.keys(Kind::Xattr), |_, item| {
                list_len += item.value.first().map_or(0, |len| usize::from(*len)) + 1;
                Ok(Flow::go_on_if(list_len <= XATTR_LIMIT))
            })?;
            require(list_len <= XATTR_LIMIT, "a file has too many extended attributes")?;
        }
        if file.new.is_some_and(|inode| inode.is_dir() && inode.links > 0)
            && (file.has_other_links || file.has_other_type())
        {
            self.check_reachable(file.number, view)?;
        }
        Ok(())
    }

    fn check_reachable(&mut self, mut dir: InodeNo, view: &View) -> Result<()> {
        if self.depths.len() > REACHABLE_LIMIT {
            self.depths.clear();
        }
        self.depths.insert(InodeNo::ROOT, 0);
        let mut way = Vec::new();
        loop {
            let known = self.depths.get(&dir).copied();
            require(
                way.len() + known.unwrap_or(0) <= DEPTH_LIMIT,
                "directories form a loop, or lie more than 65,536 deep",
            )?;
            if let Some(known) = known {
                self.depths.extend(way.into_iter().rev().zip(known + 1..));
                return Ok(());
            }
            way.push(dir);
            self.step_items += 1;
            let parent = view.parent(dir)?;
            dir = parent.ok_or_else(|| Error::Invalid("a directory cannot be reached from the root".into()))?;
        }
    }

    fn meet(&mut self, mismatch: &Mismatch, old_view: &View, new_view: &View) -> Result<()> {
        let mut file = match self.current.take() {
            Some(file) if file.number.0 == mismatch.key.object => file,
            Some(ended) => {
                self.end_file(&ended, new_view)?;
                self.begin_file(mismatch, old_view, new_view)?
            }
            None => self.begin_file(mismatch, old_view, new_view)?,
        };
        if let Some(item) = mismatch.old_item() {
            self.weigh_item(Side::Old, &mut file, old_view, mismatch.key, item)?;
        }
        if let Some(item) = mismatch.new_item() {
            self.weigh_item(Side::New, &mut file, new_view, mismatch.key, item)?;
        }
        self.current = Some(file);
        Ok(())
    }

    fn finish(&mut self, view: &View) -> Result<()> {
        if let Some(last) = self.current.take() {
            self.end_file(&last, view)?;
        }
        let root = view.find_inode(InodeNo::ROOT)?;
        require(
            root.is_some_and(|root| root.is_dir() && root.links > 0),
            "the root directory is missing",
        )?;
        require(self.balance.is_even(), "directory entries and links do not agree")
    }
}

impl Fs {
    /// Fails with `Invalid` if `new` is not consistent, given that `old` is. No view is held during a `pause`.
    pub(in crate::fs) fn vet(
        &self,
        old: Option<VolumeId>,
        new: VolumeId,
        pause: &dyn Fn() -> Result<()>,
    ) -> Result<Vetted> {
        let nothing_lost = LostRanges::default();
        let mut vetter = Vetter::new(&nothing_lost);
        let mut next = Some(Key::MIN);
        while let Some(first) = next.take() {
            pause()?;
            let (old, new) = self.views(old, new)?;
            vetter.step_items = 0;
            old.tree.diff(&new.tree, &self.nodes, first, |mismatch| {
                vetter.meet(&mismatch, &old, &new)?;
                vetter.step_items += 1;
                if vetter.step_items >= STEP_ITEMS {
                    next = Some(key_after(mismatch.key));
                }
                Ok(Flow::go_on_if(next.is_none()))
            })?;
        }
        vetter.finish(&self.view(new)?)?;
        Ok(vetter.vetted)
    }
}

/// The same for a tree that may be damaged in any way. Returns the inodes that have a new extent among the `lost`.
pub(super) fn vet_stored(old: &View, new: &View, lost: &LostRanges) -> Result<BTreeSet<InodeNo>> {
    let nodes = &new.fs.nodes;
    // The comparison relies on the order of the keys.
    new.tree.check_shape_beside(&old.tree, nodes)?;
    let mut vetter = Vetter::new(lost);
    old.tree.diff(&new.tree, nodes, Key::MIN, |mismatch| {
        vetter.meet(&mismatch, old, new)?;
        Ok(Flow::GoOn)
    })?;
    vetter.finish(new)?;
    Ok(vetter.damaged)
}
