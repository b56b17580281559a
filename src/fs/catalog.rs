//! The catalog of volumes, as memory holds it between commits. A volume's tree owns one reference to
//! its root; the catalog only records where that root is.

use std::collections::{BTreeMap, BTreeSet};

use super::extent::Savings;
use super::items::{EntryNo, InodeNo, Timestamp};
use super::period::Schedule;
use super::records::Root;
pub use super::records::{Counters, Family, Identity, Maker, VolumeId, VolumeRecord};
use crate::block::Blocks;
use crate::block::address::{Addr, BlockRef};
use crate::block::index::census::Census;
use crate::error::{Error, Result};
use crate::tree::node::{Item, Key};
use crate::tree::walk::Met;
use crate::tree::{Nodes, Tree};
use crate::wire;

pub struct Volume {
    pub record: VolumeRecord,
    pub tree: Tree,
}

pub struct Catalog {
    pub tree: Tree,
    pub counters: Counters,
    pub schedule: Schedule,
    /// Subtrees of deleted volumes, each with one reference that has yet to be dropped.
    pub dying: Vec<BlockRef>,
    /// Why part of the catalog could not be read, if it could not. Volumes may then be missing.
    pub gap: Option<Error>,
    /// When a snapshot or a clone last came or went, if that is known.
    listed: Option<Timestamp>,
    stored_at: Option<BlockRef>,
    volumes: BTreeMap<VolumeId, Volume>,
    live: BTreeMap<Family, VolumeId>,
    /// The live volumes that have been rolled back, by their former ids.
    successors: BTreeMap<VolumeId, VolumeId>,
    /// Snapshots under their family, and clones under `None`.
    names: BTreeMap<(Option<Family>, Vec<u8>), VolumeId>,
    dirty: BTreeSet<VolumeId>,
}

impl Catalog {
    fn new(tree: Tree, counters: Counters) -> Self {
        let (volumes, live, names, dirty) = Default::default();
        Self {
            tree,
            counters,
            schedule: Schedule::default(),
            dying: Vec::new(),
            gap: None,
            listed: None,
            stored_at: None,
            successors: BTreeMap::new(),
            volumes,
            live,
            names,
            dirty,
        }
    }

    /// A catalog with an empty main volume.
    pub fn empty() -> Self {
        let mut catalog = Self::new(
            Tree::empty(),
            Counters {
                inode: InodeNo::FIRST,
                entry: EntryNo::FIRST,
                volume: VolumeId(2),
            },
        );
        let (root, created) = (BlockRef { addr: Addr(0), len: 0 }, Timestamp::now());
        let record = VolumeRecord {
            id: VolumeId(1),
            family: Family::MAIN,
            snapshot: None,
            name: Vec::new(),
            created,
            root,
            savings: Savings::default(),
            former_id: None,
        };
        catalog.dirty.insert(record.id);
        catalog.index(record, Tree::empty());
        catalog
    }

    pub fn load(nodes: &Nodes, root: &[u8]) -> Result<Self> {
        let root = Root::decode(root)?;
        wire::ensure(root.main.is_main(), "the root names no main volume")?;
        let mut catalog = Self::new(Tree::at(root.catalog), root.counters);
        (catalog.schedule, catalog.dying, catalog.stored_at) = (root.schedule, root.dying, Some(root.catalog));
        catalog.listed = root.listed;
        catalog.index(root.main.clone(), Tree::at(root.main.root));
        catalog.read_volumes(nodes)?;
        if let Some(cause) = &catalog.gap {
            log::error!("some snapshots or clones cannot be listed: {cause}");
        }
        Ok(catalog)
    }

    /// Takes in the volumes of the tree that are not known yet.
    pub fn read_volumes(&mut self, nodes: &Nodes) -> Result<()> {
        let mut gap = None;
        self.tree.clone().salvage(nodes, &mut |met| {
            match met {
                Met::Item(_, item) => {
                    let record = VolumeRecord::decode(item.value)?;
                    if !self.volumes.contains_key(&record.id) {
                        self.index(record.clone(), Tree::at(record.root));
                    }
                }
                // A gap that may close counts for more than one that cannot.
                Met::Gap(..) if matches!(gap, Some(Error::Unanswered(_))) => {}
                Met::Gap(_, cause) => gap = Some(cause),
            }
            Ok(())
        })?;
        self.gap = gap;
        Ok(())
    }

    fn index(&mut self, record: VolumeRecord, tree: Tree) {
        if record.is_live() {
            self.live.insert(record.family, record.id);
        }
        if let Some(former) = record.former_id {
            self.successors.insert(former, record.id);
        }
        if !record.is_main() {
            self.names.insert(record.name_key(), record.id);
        }
        self.volumes.insert(record.id, Volume { record, tree });
    }

    pub fn volume(&self, id: VolumeId) -> Result<&Volume> {
        self.volumes.get(&id).ok_or(Error::Stale)
    }

    /// The volume that has this id, or had it before a rollback.
    pub fn identify(&self, id: VolumeId) -> Result<Identity> {
        Ok(self.volume(*self.successors.get(&id).unwrap_or(&id))?.record.identity())
    }

    /// When a snapshot or a clone last came or went. Release 1.0 kept no note of those that went.
    pub fn listed(&self) -> Timestamp {
        let newest = || {
            self.records(VolumeId(0))
                .map(|record| record.created)
                .max()
                .unwrap_or_default()
        };
        self.listed.unwrap_or_else(newest)
    }

    /// A volume to change. This fails if the way to its record cannot be read. After a change, call `touch`.
    pub fn open_volume(&mut self, nodes: &Nodes, id: VolumeId) -> Result<(&mut Volume, &mut Counters)> {
        let volume = self.volumes.get_mut(&id).ok_or(Error::Stale)?;
        if !volume.record.is_main() && !self.dirty.contains(&id) {
            self.tree.get(nodes, id.key(), |_| Ok(()))?;
        }
        Ok((volume, &mut self.counters))
    }

    /// Has the next flush store a volume. The way to its record stays in memory, so that an outage cannot fail that.
    pub fn touch(&mut self, nodes: &Nodes, id: VolumeId) -> Result<()> {
        let record = self.volume(id)?.record.clone();
        if self.dirty.insert(id) {
            self.store(nodes, &record)
        } else {
            Ok(())
        }
    }

    pub fn count(&self) -> usize {
        self.volumes.len()
    }

    pub fn live(&self, family: Family) -> Result<VolumeId> {
        self.live.get(&family).copied().ok_or(Error::Stale)
    }

    /// A family's snapshot by name, or with no family a clone.
    pub fn named(&self, family: Option<Family>, name: &[u8]) -> Option<&VolumeRecord> {
        Some(&self.volumes.get(self.names.get(&(family, name.to_vec()))?)?.record)
    }

    /// The volumes from `first` on, oldest first.
    pub fn records(&self, first: VolumeId) -> impl Iterator<Item = &VolumeRecord> {
        self.volumes.range(first..).map(|(_, volume)| &volume.record)
    }

    pub fn next_id(&mut self) -> Result<VolumeId> {
        let id = self.counters.volume;
        if id.0 >> VolumeId::BITS != 0 {
            return Err(Error::Failed(
                "the pool has used up its 16,777,215 volume numbers".into(),
            ));
        }
        self.counters.volume = VolumeId(id.0 + 1);
        Ok(id)
    }

    fn store(&mut self, nodes: &Nodes, record: &VolumeRecord) -> Result<()> {
        if record.is_main() {
            Ok(())
        } else {
            self.tree.put(
                nodes,
                record.id.key(),
                Item {
                    block: None,
                    value: &record.encode(),
                },
            )
        }
    }

    /// Adds a volume that shares the tree at `record.root`.
    pub fn add(&mut self, nodes: &Nodes, record: VolumeRecord) -> Result<()> {
        self.store(nodes, &record)?;
        nodes.share(record.root);
        self.listed = Some(Timestamp::now());
        self.index(record.clone(), Tree::at(record.root));
        Ok(())
    }

    /// Removes a flushed volume, and leaves its tree to be taken apart.
    pub fn remove(&mut self, nodes: &Nodes, id: VolumeId) -> Result<()> {
        let record = self.volume(id)?.record.clone();
        if !record.is_main() {
            self.tree.remove(nodes, id.key())?;
        }
        self.volumes.remove(&id);
        if self.names.get(&record.name_key()) == Some(&id) {
            self.names.remove(&record.name_key());
        }
        self.live.retain(|_, live| *live != id);
        self.successors.retain(|_, successor| *successor != id);
        self.listed = Some(Timestamp::now());
        self.dying.push(record.root);
        Ok(())
    }

    /// Stores every changed tree, and returns the root for a commit.
    pub fn flush(&mut self, nodes: &Nodes) -> Result<Vec<u8>> {
        for id in std::mem::take(&mut self.dirty) {
            let Some(volume) = self.volumes.get_mut(&id) else {
                continue;
            };
            let root = volume.tree.flush(nodes)?;
            if std::mem::replace(&mut volume.record.root, root) != root {
                let record = volume.record.clone();
                self.store(nodes, &record)?;
            }
        }
        let catalog = *self.stored_at.insert(self.tree.flush(nodes)?);
        nodes.all_flushed();
        let main = self.volume(self.live(Family::MAIN)?)?.record.clone();
        let (counters, schedule, listed) = (self.counters, self.schedule, self.listed);
        Ok(Root {
            main,
            catalog,
            counters,
            schedule,
            dying: self.dying.clone(),
            listed,
        }
        .encode())
    }

    /// Counts every reference in the pool, as of the last flush, and shows `visit` the items.
    pub fn take_census<'a>(
        &self,
        blocks: &'a Blocks,
        nodes: &Nodes,
        visit: &mut dyn FnMut(Key, Item),
    ) -> Result<Census<'a>> {
        let mut census = blocks.census();
        // The catalog's own nodes may read well by now, but the roots that were in the gap are still unknown.
        if self.gap.is_some() {
            census.note_gap();
        }
        let Some(catalog) = self.stored_at else {
            return Ok(census);
        };
        for root in self
            .records(VolumeId(0))
            .map(|record| record.root)
            .chain([catalog])
            .chain(self.dying.iter().copied())
        {
            nodes.count_references(root, &mut census, visit)?;
        }
        Ok(census)
    }
}
