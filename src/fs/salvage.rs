//! Discards what is lost, and only on request: drops damaged files and unreadable nodes, and mends the
//! directories around them. Files whose names were lost go to `lost+found`. A census must follow.

use std::collections::{BTreeMap, BTreeSet};

use super::catalog::{Family, VolumeId, VolumeRecord};
use super::check::LostRanges;
use super::extent::{Extent, Savings};
use super::items::{DirEntry, EntryNo, Inode, InodeNo, Kind};
use super::names::NewInode;
use super::{Fs, Txn};
use crate::error::Result;
use crate::shards::evidence::Consent;
use crate::tree::Tree;
use crate::tree::node::Key;
use crate::wire;

const FOUND_DIR: &[u8] = b"lost+found";

/// What is left of a volume.
#[derive(Default)]
struct Remains {
    inodes: BTreeMap<InodeNo, Inode>,
    entries: BTreeMap<(InodeNo, EntryNo), DirEntry>,
    /// The items that only repeat what the entries say.
    derived: BTreeMap<Key, Vec<u8>>,
}

impl Txn<'_> {
    /// Reads the volume, and leaves out the inodes that are damaged or have lost extents.
    fn remains(&self, damaged: &BTreeSet<InodeNo>) -> Result<Remains> {
        let (mut remains, mut allocated) = (Remains::default(), BTreeMap::<InodeNo, u64>::new());
        self.scan(Key::MIN..=Key::MAX, |key, item| {
            let number = InodeNo(key.object);
            match Kind::of(key) {
                Some(Kind::Inode) => remains
                    .inodes
                    .extend(Inode::decode(item.value).map(|inode| (number, inode))),
                Some(Kind::Entry) => remains
                    .entries
                    .extend(DirEntry::decode(item.value).map(|entry| ((number, EntryNo(key.offset)), entry))),
                Some(Kind::Extent) => {
                    *allocated.entry(number).or_default() += Extent::decode(key, item).map_or(0, |extent| extent.len())
                }
                Some(Kind::Link | Kind::Name | Kind::Orphan) => drop(remains.derived.insert(key, item.value.to_vec())),
                Some(Kind::Xattr) | None => {}
            }
            Ok(true)
        })?;
        remains.inodes.retain(|number, inode| {
            !damaged.contains(number) && inode.allocated == allocated.get(number).copied().unwrap_or(0)
        });
        Ok(remains)
    }

    fn salvage(&mut self, damaged: &BTreeSet<InodeNo>, lost: &LostRanges) -> Result<()> {
        self.view
            .tree
            .prune(&self.view.fs.nodes, &|block| lost.touches(block.range()))?;
        if self.find_inode(InodeNo::ROOT)?.is_none() {
            self.make_root((rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw()))?;
        }
        let Remains {
            inodes,
            mut entries,
            derived,
        } = self.remains(damaged)?;
        entries.retain(|(dir, _), entry| inodes.contains_key(dir) && inodes.contains_key(&entry.inode));

        let mut wanted = BTreeMap::<Key, Vec<u8>>::new();
        let mut namesakes = BTreeMap::<Key, Vec<EntryNo>>::new();
        let mut counts = BTreeMap::<InodeNo, (u32, u64, u32)>::new();
        for ((dir, number), entry) in &entries {
            wanted.insert(entry.inode.key(Kind::Link, number.0), wire::encode(dir));
            namesakes
                .entry(self.name_key(*dir, &entry.name))
                .or_default()
                .push(*number);
            counts.entry(entry.inode).or_default().0 += 1;
            let (_, size, subdirs) = counts.entry(*dir).or_default();
            (*size, *subdirs) = (*size + 1, *subdirs + u32::from(entry.is_dir()));
        }
        wanted.extend(
            namesakes
                .into_iter()
                .map(|(key, numbers)| (key, wire::encode(&numbers))),
        );
        wanted.extend(
            inodes
                .iter()
                .filter(|(_, inode)| inode.links == 0)
                .map(|(number, _)| (number.orphan_key(), Vec::new())),
        );

        let (mut doomed, mut savings) = (Vec::new(), Savings::default());
        self.scan(Key::MIN..=Key::MAX, |key, item| {
            let kept = match Kind::of(key) {
                Some(Kind::Link | Kind::Name | Kind::Orphan) => wanted.contains_key(&key),
                Some(Kind::Entry) => entries.contains_key(&(InodeNo(key.object), EntryNo(key.offset))),
                kind => kind.is_some() && inodes.contains_key(&InodeNo(key.object)),
            };
            if !kept {
                doomed.push(key);
            } else if Kind::of(key) == Some(Kind::Extent) {
                savings.add(Extent::decode(key, item)?.savings());
            }
            Ok(true)
        })?;
        *self.savings = savings;
        doomed.into_iter().try_for_each(|key| self.remove(key))?;
        wanted
            .iter()
            .filter(|(key, value)| derived.get(key) != Some(value))
            .try_for_each(|(key, value)| self.put(*key, value))?;

        let mut nameless = Vec::new();
        for (number, inode) in inodes.iter().filter(|(_, inode)| inode.links > 0) {
            let (names, size, subdirs) = counts.get(number).copied().unwrap_or_default();
            nameless.extend((names == 0 && *number != InodeNo::ROOT).then_some((*number, inode.file_type())));
            let mended = if inode.is_dir() {
                Inode {
                    links: 2 + subdirs,
                    size,
                    ..*inode
                }
            } else {
                Inode {
                    links: names.max(1),
                    ..*inode
                }
            };
            if mended != *inode {
                self.put_inode(*number, &mended)?;
            }
        }
        if !nameless.is_empty() {
            let dir = self.found_dir()?;
            for (inode, file_type) in nameless {
                self.attach(
                    dir,
                    &DirEntry {
                        inode,
                        file_type,
                        name: format!("#{}-{}", inode.0, self.counters.entry.0).into(),
                    },
                    None,
                )?;
            }
        }
        Ok(())
    }

    fn found_dir(&mut self) -> Result<InodeNo> {
        let (root, mut name) = (self.inode(InodeNo::ROOT)?, FOUND_DIR.to_vec());
        loop {
            match self.lookup(InodeNo::ROOT, &name)? {
                Some((_, entry)) if entry.is_dir() => return Ok(entry.inode),
                Some(_) => name.push(b'+'),
                None => break,
            }
        }
        Ok(self
            .make_regardless(
                InodeNo::ROOT,
                Some(&name),
                NewInode {
                    mode: libc::S_IFDIR | 0o700,
                    uid: root.uid,
                    gid: root.gid,
                    ..NewInode::default()
                },
            )?
            .0)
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
        self.change(volume, |txn| txn.salvage(damaged, lost))
    }

    /// Drops what is unreadable of the catalog, and the trees of deleted volumes. Snapshots whose clone
    /// was lost get a new one, so that they can be reached.
    pub fn discard_lost_catalog(&self, lost: &LostRanges, _: Consent) -> Result<()> {
        self.rearrange_as_listed(|catalog| {
            Tree::prune(&mut catalog.tree, &self.nodes, &|block| lost.touches(block.range()))?;
            // What was a gap may have been read after all, and its volumes must then be counted.
            catalog.read_volumes(&self.nodes)?;
            if let Some(cause) = &catalog.gap {
                return Err(cause.clone());
            }
            catalog.dying.clear();
            let stranded: BTreeMap<Family, VolumeRecord> = catalog
                .records(VolumeId(0))
                .filter(|record| catalog.live(record.family).is_err())
                .map(|record| (record.family, record.clone()))
                .collect();
            for newest in stranded.into_values() {
                let id = catalog.next_id()?;
                catalog.add(
                    &self.nodes,
                    VolumeRecord {
                        id,
                        snapshot: None,
                        name: format!("recovered-{}", id.0).into(),
                        ..newest
                    },
                )?;
            }
            Ok(())
        })
    }
}
