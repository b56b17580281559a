//! Checks that an arrived tree is consistent. Its base was, so it is enough that what differs from the base adds up:
//! the counts of each inode, entries against links and names, and a way to the root from each directory that has moved.
//! Extents and attributes need no check, since `edits` cannot make them wrong.

use std::collections::{HashMap, HashSet};

use super::Arriving;
use super::edits::require;
use crate::error::{Error, Result};
use crate::flow::Flow;
use crate::fs::check::{Balance, Fact};
use crate::fs::differences::{inodes_at, key_after};
use crate::fs::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, XATTR_LIMIT};
use crate::fs::view::View;
use crate::tree::diff::Mismatch;
use crate::tree::node::{Item, Key};
use crate::wire;

const STEP_ITEMS: usize = 16 << 10;
/// The most directories above one that is new or has moved.
const DEPTH_LIMIT: usize = 1 << 16;
/// The most directories whose depth is remembered.
const REACHABLE_LIMIT: usize = 1 << 18;

/// Proof that an arrived tree is consistent.
pub struct Vetted {
    /// These are above every number that it has beyond its base's.
    pub(super) next_inode: InodeNo,
    pub(super) next_entry: EntryNo,
    /// Each inode number in the base stands for the same file here, or for none, and none of those was an orphan.
    pub(super) keeps_files: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Old,
    New,
}

/// The items that an inode counts.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Tally {
    names: i64,
    entries: i64,
    subdirs: i64,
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

struct Vetter {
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

impl Tally {
    fn stated_by(number: InodeNo, inode: Option<Inode>) -> Self {
        match inode {
            Some(inode) if inode.is_dir() && inode.links > 0 => Self {
                names: (number != InodeNo::ROOT).into(),
                entries: inode.size.cast_signed(),
                subdirs: i64::from(inode.links) - 2,
            },
            Some(inode) => Self {
                names: inode.links.into(),
                ..Self::default()
            },
            None => Self::default(),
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

impl Vetter {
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
            Some(Kind::Xattr) => file.has_other_xattrs = true,
            Some(Kind::Inode | Kind::Extent | Kind::Orphan) | None => {}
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
        self.vetted.next_inode = self.vetted.next_inode.max(InodeNo(number.0 + 1));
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
        require(file.tally == stated, "a file's counts of links or entries are wrong")?;
        if file.has_other_xattrs {
            let mut list_len = 0;
            view.scan(file.number.keys(Kind::Xattr), |_, item| {
                list_len += item.value.first().map_or(0, |len| usize::from(*len)) + 1;
                Ok(Flow::go_on_if(list_len <= XATTR_LIMIT))
            })?;
            require(list_len <= XATTR_LIMIT, "a file has too many extended attributes")?;
        }
        if file.new.is_some_and(|inode| inode.is_dir()) && (file.has_other_links || file.has_other_type()) {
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

    fn finish(mut self, view: &View) -> Result<Vetted> {
        if let Some(last) = self.current.take() {
            self.end_file(&last, view)?;
        }
        let root = view.find_inode(InodeNo::ROOT)?;
        require(root.is_some_and(|root| root.is_dir()), "the root directory is missing")?;
        require(self.balance.is_even(), "directory entries and links do not agree")?;
        Ok(self.vetted)
    }
}

impl Arriving<'_> {
    /// Fails with `Invalid` if the tree is not consistent. No view is held during a `pause`.
    pub fn vet(&self, pause: &dyn Fn() -> Result<()>) -> Result<Vetted> {
        let mut vetter = Vetter {
            current: None,
            balance: Balance::default(),
            depths: HashMap::new(),
            step_items: 0,
            vetted: Vetted {
                next_inode: InodeNo::FIRST,
                next_entry: EntryNo::FIRST,
                keeps_files: true,
            },
        };
        let mut next = Some(InodeNo::ROOT.key(Kind::Inode, 0));
        while let Some(first) = next.take() {
            pause()?;
            let (old, new) = self.fs.views(self.base, self.volume)?;
            vetter.step_items = 0;
            old.tree.diff(&new.tree, &self.fs.nodes, first, |mismatch| {
                vetter.meet(&mismatch, &old, &new)?;
                vetter.step_items += 1;
                if vetter.step_items >= STEP_ITEMS {
                    next = Some(key_after(mismatch.key));
                }
                Ok(Flow::go_on_if(next.is_none()))
            })?;
        }
        vetter.finish(&self.fs.view(self.volume)?)
    }
}
