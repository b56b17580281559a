//! Walks what differs between two volumes, file by file and in the order of their keys. A subtree that both share is
//! never read. The walk goes in steps, holds nothing between them, and can be taken up at any key.
//!
//! A file that was deleted while open counts as absent.

use std::ops::Range;
use std::time::Instant;

use super::Fs;
use super::extent::{Body, Extent};
use super::inodes::InodeSet;
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind, split_xattr};
use super::records::VolumeId;
use super::view::View;
use crate::block::address::BlockRef;
use crate::error::Result;
use crate::flow::Flow;
use crate::tree::diff::Mismatch;
use crate::tree::node::{Item, Key};
use crate::wire;

/// A step ends when its items weigh this much.
const STEP_BYTES: usize = 256 << 10;
/// What an item weighs beyond its value.
const ITEM_BYTES: usize = 128;

/// One thing that differs in a file. `None` stands for what is not there.
#[derive(Clone, Debug)]
pub enum Difference {
    /// An entry that names the file, and the directory that it is in now.
    Link {
        entry: EntryNo,
        dir: Option<InodeNo>,
    },
    Xattr {
        name: Vec<u8>,
        value: Option<Vec<u8>>,
    },
    /// A range that has other bytes now, or may have.
    Bytes(Extent),
    /// A range below the new size that had bytes, and has none now.
    Hole(Range<u64>),
    Entry {
        number: EntryNo,
        old: Option<DirEntry>,
        new: Option<DirEntry>,
    },
}

/// A file that differs. One with many differences comes in several steps, and one that is gone has none listed.
pub struct ChangedFile {
    pub number: InodeNo,
    pub old: Option<Inode>,
    pub new: Option<Inode>,
    /// Each with the key from which the walk would go on after it.
    pub differences: Vec<(Difference, Key)>,
}

/// Holds a view, so it must be dropped before any wait.
pub struct Step<'a> {
    pub new: View<'a>,
    pub files: Vec<ChangedFile>,
    nodes: Vec<BlockRef>,
}

pub struct Differences<'a> {
    fs: &'a Fs,
    old: Option<VolumeId>,
    new: VolumeId,
    /// These count as absent from the old volume.
    afresh: InodeSet,
    /// `None` at the end.
    next: Option<Key>,
}

/// Gathers one step.
struct Gatherer<'a> {
    old: &'a View<'a>,
    new: &'a View<'a>,
    /// The step ends here at the latest, since the files from here on are compared with something else.
    limit: Option<Key>,
    files: Vec<ChangedFile>,
    weight_bytes: usize,
    /// Every key below this has been dealt with.
    reached: Key,
    has_stopped: bool,
}

impl InodeNo {
    /// The key from which a walk goes on when it has dealt with this file's bytes up to `offset`.
    pub fn key_after_bytes(self, offset: u64) -> Key {
        // An extent's key is its end.
        self.key(Kind::Extent, offset + 1)
    }

    /// The key from which a walk goes on when it has dealt with all of this file.
    pub fn key_after_all(self) -> Key {
        Self(self.0.saturating_add(1)).key(Kind::Inode, 0)
    }
}

pub(super) fn key_after(key: Key) -> Key {
    match key.offset.checked_add(1) {
        Some(offset) => Key { offset, ..key },
        None => Key {
            kind: key.kind.saturating_add(1),
            offset: 0,
            ..key
        },
    }
}

/// An inode as each side has it, at the first mismatch among its items.
pub(super) fn inodes_at(mismatch: &Mismatch, old: &View, new: &View) -> Result<(Option<Inode>, Option<Inode>)> {
    let number = InodeNo(mismatch.key.object);
    if mismatch.key != number.key(Kind::Inode, 0) {
        return Ok((old.find_inode(number)?, new.find_inode(number)?));
    }
    let decode = |item: Option<Item>| item.map(|item| Inode::decode(item.value)).transpose();
    Ok((decode(mismatch.old_item())?, decode(mismatch.new_item())?))
}

fn is_orphan(inode: Option<Inode>) -> bool {
    inode.is_some_and(|inode| inode.links == 0)
}

/// The part within `range` of a side's next item, if that is an extent of the same file as `key`.
fn extent_within(next: Option<(Key, Item)>, key: Key, range: &Range<u64>) -> Result<Option<Extent>> {
    match next {
        Some((own, item)) if (own.object, own.kind) == (key.object, key.kind) => {
            Ok(Extent::decode(own, item)?.clip(range.clone()))
        }
        _ => Ok(None),
    }
}

/// Whether two extents that end together are known to have the same bytes where they overlap.
fn agree(old: &Extent, new: &Extent) -> bool {
    let start = old.start.max(new.start);
    match (&old.body, &new.body) {
        (Body::Inline(old), Body::Inline(new)) => old.ends_with(new) || new.ends_with(old),
        _ => new.common_with(old) == Some((start..new.end(), start)),
    }
}

impl Step<'_> {
    /// Fails unless the shards have the nodes that the step has met in the new tree, whatever a cache has.
    pub fn check_nodes(&self, since: Instant) -> Result<()> {
        for node in &self.nodes {
            self.new
                .fs
                .blocks
                .read_verified_since(node.addr, &mut vec![0; node.len as usize], Some(since))?;
        }
        Ok(())
    }

    pub fn into_files(self) -> Vec<ChangedFile> {
        self.files
    }
}

impl ChangedFile {
    pub fn new_extents(&self) -> impl Iterator<Item = &Extent> {
        self.differences.iter().filter_map(|(difference, _)| match difference {
            Difference::Bytes(extent) => Some(extent),
            _ => None,
        })
    }

    pub fn has_other_attributes(&self) -> bool {
        self.old.map(Inode::portable) != self.new.map(Inode::portable)
    }

    /// Notes what differs from `done` up to the end of the extent that mismatches. Every earlier mismatch has been
    /// dealt with, so each side has at most one extent there, and it is that side's next item.
    fn compare_bytes(&mut self, mismatch: &Mismatch, done: u64) -> Result<()> {
        let size = self.new.filter(Inode::has_contents).map_or(0, |inode| inode.size);
        let range = done..mismatch.key.offset.min(size);
        let old = extent_within(mismatch.old_next, mismatch.key, &range)?;
        let mut new = extent_within(mismatch.new_next, mismatch.key, &range)?;
        if let Some(old) = old {
            let hole = old.start..new.as_ref().map_or(range.end, |new| new.start);
            if !hole.is_empty() {
                let after = self.number.key_after_bytes(hole.end);
                self.differences.push((Difference::Hole(hole), after));
            }
            if let Some(same) = new.take_if(|new| agree(&old, new)) {
                new = same.clip(0..old.start);
            }
        }
        if let Some(new) = new {
            let after = self.number.key_after_bytes(new.end());
            self.differences.push((Difference::Bytes(new), after));
        }
        Ok(())
    }

    fn compare_xattrs(&mut self, mismatch: &Mismatch) -> Result<()> {
        let old = mismatch.old_item().map(|item| split_xattr(item.value)).transpose()?;
        let new = mismatch.new_item().map(|item| split_xattr(item.value)).transpose()?;
        // The two names differ only if they have the same hash.
        if let Some((name, _)) = old
            && new.is_none_or(|(new_name, _)| new_name != name)
        {
            let removed = Difference::Xattr {
                name: name.to_vec(),
                value: None,
            };
            self.differences.push((removed, mismatch.key));
        }
        if let Some((name, value)) = new {
            let set = Difference::Xattr {
                name: name.to_vec(),
                value: Some(value.to_vec()),
            };
            self.differences.push((set, key_after(mismatch.key)));
        }
        Ok(())
    }

    /// Notes what a mismatch amounts to. Every key below `reached` has been dealt with.
    fn compare(&mut self, mismatch: &Mismatch, reached: Key) -> Result<()> {
        let key = mismatch.key;
        let entry = |item: Option<Item>| item.map(|item| DirEntry::decode(item.value)).transpose();
        let difference = match Kind::of(key) {
            Some(Kind::Link) => Difference::Link {
                entry: EntryNo(key.offset),
                dir: mismatch
                    .new_item()
                    .map(|item| wire::decode(item.value, "link"))
                    .transpose()?,
            },
            Some(Kind::Entry) => Difference::Entry {
                number: EntryNo(key.offset),
                old: entry(mismatch.old_item())?,
                new: entry(mismatch.new_item())?,
            },
            Some(Kind::Xattr) => return self.compare_xattrs(mismatch),
            Some(Kind::Extent) => {
                let is_under_way = (reached.object, reached.kind) == (key.object, key.kind);
                let done = if is_under_way {
                    reached.offset.saturating_sub(1)
                } else {
                    0
                };
                return self.compare_bytes(mismatch, done);
            }
            Some(Kind::Inode | Kind::Name | Kind::Orphan) | None => return Ok(()),
        };
        self.differences.push((difference, key_after(key)));
        Ok(())
    }
}

impl Gatherer<'_> {
    fn stop_at(&mut self, key: Key) -> Flow {
        self.reached = key;
        self.has_stopped = true;
        Flow::Stop
    }

    fn meet(&mut self, mismatch: &Mismatch) -> Result<Flow> {
        let number = InodeNo(mismatch.key.object);
        if let Some(limit) = self.limit
            && mismatch.key >= limit
        {
            return Ok(self.stop_at(limit));
        }
        if self.files.last().is_none_or(|file| file.number != number) {
            let (old, new) = inodes_at(mismatch, self.old, self.new)?;
            let new = new.filter(|inode| inode.links > 0);
            if is_orphan(old) && new.is_some() {
                // Even its items that match are new, so it takes a step of its own, against an empty tree.
                return Ok(self.stop_at(mismatch.key));
            }
            let old = old.filter(|inode| inode.links > 0);
            self.files.push(ChangedFile {
                number,
                old,
                new,
                differences: Vec::new(),
            });
        }
        let mut reached = number.key_after_all();
        if let Some(file) = self.files.last_mut()
            && file.new.is_some()
        {
            file.compare(mismatch, self.reached)?;
            reached = key_after(mismatch.key);
        }
        self.reached = reached;
        self.weight_bytes += ITEM_BYTES + mismatch.new_item().map_or(0, |item| item.value.len());
        Ok(if self.weight_bytes < STEP_BYTES {
            Flow::GoOn
        } else {
            self.stop_at(reached)
        })
    }
}

impl Fs {
    /// What leads from `old`, or else from nothing, to `new`, from the key `first` on.
    pub fn differences(&self, old: Option<VolumeId>, new: VolumeId, first: Key) -> Differences<'_> {
        Differences {
            fs: self,
            old,
            new,
            afresh: InodeSet::default(),
            next: Some(first.max(InodeNo::ROOT.key(Kind::Inode, 0))),
        }
    }
}

impl<'a> Differences<'a> {
    /// Has some files count as absent from the old volume, whatever it has of them.
    pub fn afresh(self, afresh: InodeSet) -> Self {
        Self { afresh, ..self }
    }

    /// The next files that differ, which may be none. It is `None` after the last step.
    pub fn step(&mut self) -> Result<Option<Step<'a>>> {
        let Some(first) = self.next else { return Ok(None) };
        let (mut old, new) = self.fs.views(self.old, self.new)?;
        let number = InodeNo(first.object);
        let mut limit = self
            .afresh
            .range_from(number)
            .map(|range| range.start.key(Kind::Inode, 0));
        if let Some(range) = self.afresh.range_from(number).filter(|range| range.contains(&number)) {
            old = old.emptied();
            limit = Some(range.end.key(Kind::Inode, 0));
        } else if is_orphan(old.find_inode(number)?) {
            old = old.emptied();
            limit = Some(number.key_after_all());
        }
        let mut gatherer = Gatherer {
            old: &old,
            new: &new,
            limit,
            files: Vec::new(),
            weight_bytes: 0,
            reached: first,
            has_stopped: false,
        };
        let nodes = old
            .tree
            .diff(&new.tree, &self.fs.nodes, first, |mismatch| gatherer.meet(&mismatch))?;
        self.next = if gatherer.has_stopped {
            Some(gatherer.reached)
        } else {
            limit
        };
        let mut files = gatherer.files;
        files.retain(|file| file.has_other_attributes() || !file.differences.is_empty());
        Ok(Some(Step { new, files, nodes }))
    }

    /// The same without the view.
    pub fn next_files(&mut self) -> Result<Option<Vec<ChangedFile>>> {
        Ok(self.step()?.map(Step::into_files))
    }

    /// Whether anything differs.
    pub fn any(mut self) -> Result<bool> {
        while let Some(files) = self.next_files()? {
            if !files.is_empty() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
