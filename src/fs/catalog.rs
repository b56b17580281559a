//! The catalog of volumes, as memory holds it between commits. A volume's tree owns one reference to
//! its root; the catalog only records where that root is.

use std::collections::{BTreeMap, BTreeSet};
use std::mem;

use super::items::{EntryNo, InodeNo, Timestamp};
use super::period::Schedule;
use super::records::{Counters, Erasure, Family, Identity, Root, Rules, Ties, Usage, VolumeId, VolumeRecord};
use crate::block::Blocks;
use crate::block::address::{Addr, BlockRef};
use crate::block::index::census::Census;
use crate::error::{Error, Result};
use crate::tree::node::{Item, Key};
use crate::tree::walk::Met;
use crate::tree::{Nodes, Tree};
use crate::wire;

pub(super) struct Volume {
    pub record: VolumeRecord,
    pub tree: Tree,
}

pub(super) struct Catalog {
    pub tree: Tree,
    pub counters: Counters,
    pub schedule: Schedule,
    /// Subtrees of deleted volumes, each with one reference that has yet to be dropped.
    pub dying: Vec<BlockRef>,
    /// The references that a purge holds while it works. A commit has them among `dying`, so a crash drops them.
    pub scaffold: Vec<BlockRef>,
    pub erasure: Erasure,
    /// Why part of the catalog could not be read, if it could not. Volumes may then be missing.
    pub gap: Option<Error>,
    /// When a snapshot or a clone last came or went, if that is known.
    listed: Option<Timestamp>,
    /// The root of `tree` as of the last flush, if there has been one.
    stored_at: Option<BlockRef>,
    volumes: BTreeMap<VolumeId, Volume>,
    live: BTreeMap<Family, VolumeId>,
    /// The live volumes that have been rolled back, by their former ids.
    by_former_id: BTreeMap<VolumeId, VolumeId>,
    /// Snapshots under their family, and clones under `None`.
    names: BTreeMap<(Option<Family>, Vec<u8>), VolumeId>,
    /// The volumes that the next flush must store.
    dirty: BTreeSet<VolumeId>,
}

impl Catalog {
    fn new(tree: Tree, counters: Counters) -> Self {
        Self {
            tree,
            counters,
            schedule: Schedule::default(),
            dying: Vec::new(),
            scaffold: Vec::new(),
            erasure: Erasure::default(),
            gap: None,
            listed: None,
            stored_at: None,
            volumes: BTreeMap::new(),
            live: BTreeMap::new(),
            by_former_id: BTreeMap::new(),
            names: BTreeMap::new(),
            dirty: BTreeSet::new(),
        }
    }

    /// A catalog with an empty main volume.
    pub fn empty() -> Self {
        let counters = Counters {
            inode: InodeNo::FIRST,
            entry: EntryNo::FIRST,
            volume: VolumeId(2),
        };
        let mut catalog = Self::new(Tree::empty(), counters);
        let record = VolumeRecord {
            id: VolumeId(1),
            family: Family::MAIN,
            snapshot: None,
            name: Vec::new(),
            created: Timestamp::now(),
            // The first flush gives it a real one.
            root: BlockRef { addr: Addr(0), len: 0 },
            usage: Usage::NONE,
            former_id: None,
            ties: Ties::default(),
            rules: Rules::default(),
            mark: None,
        };
        catalog.dirty.insert(record.id);
        catalog.index(record, Tree::empty());
        catalog
    }

    pub fn load(nodes: &Nodes, root: &[u8]) -> Result<Self> {
        let root = Root::decode(root)?;
        wire::ensure(root.main.is_main(), "the root names no main volume")?;
        let mut catalog = Self::new(Tree::at(root.catalog), root.counters);
        catalog.schedule = root.schedule;
        catalog.dying = root.dying;
        catalog.stored_at = Some(root.catalog);
        catalog.listed = root.listed;
        catalog.erasure = root.erasure;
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
                Met::Gap(_, cause) => {
                    // A gap that may close counts for more than one that cannot.
                    if !matches!(gap, Some(Error::Unanswered(_))) {
                        gap = Some(cause);
                    }
                }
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
            self.by_former_id.insert(former, record.id);
        }
        if !record.is_main() && !record.is_arriving() {
            self.names.insert(record.name_key(), record.id);
        }
        self.volumes.insert(record.id, Volume { record, tree });
    }

    pub fn volume(&self, id: VolumeId) -> Result<&Volume> {
        self.volumes.get(&id).ok_or(Error::Stale)
    }

    /// The volume that has this id, or had it before a rollback.
    pub fn identify(&self, id: VolumeId) -> Result<Identity> {
        let current = self.by_former_id.get(&id).copied().unwrap_or(id);
        let record = &self.volume(current)?.record;
        if record.is_arriving() {
            return Err(Error::Stale);
        }
        Ok(record.identity())
    }

    /// When a snapshot or a clone last came or went. Release 1.0 kept no note of those that went.
    pub fn listed(&self) -> Timestamp {
        let newest = || self.records().map(|record| record.created).max();
        self.listed.or_else(newest).unwrap_or_default()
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
        let is_first_change = self.dirty.insert(id);
        if is_first_change {
            self.store(nodes, &record)?;
        }
        Ok(())
    }

    /// The trees that the next flush must store.
    pub fn changed_trees(&mut self) -> impl Iterator<Item = &mut Tree> {
        let first = self.dirty.first().copied().unwrap_or(VolumeId::NONE);
        let last = self.dirty.last().copied().unwrap_or(VolumeId::NONE);
        self.volumes
            .range_mut(first..=last)
            .map(|(_, volume)| &mut volume.tree)
            .filter(|tree| tree.is_dirty())
    }

    pub fn count(&self) -> usize {
        self.volumes.len()
    }

    pub fn live(&self, family: Family) -> Result<VolumeId> {
        self.live.get(&family).copied().ok_or(Error::Stale)
    }

    /// A family's snapshot by name, or with no family a clone.
    pub fn named(&self, family: Option<Family>, name: &[u8]) -> Option<&VolumeRecord> {
        let id = self.names.get(&(family, name.to_vec()))?;
        Some(&self.volumes.get(id)?.record)
    }

    /// Every volume, oldest first, with those that have only partly arrived.
    pub fn records(&self) -> impl Iterator<Item = &VolumeRecord> + Clone {
        self.volumes.values().map(|volume| &volume.record)
    }

    /// The same from `first` on.
    pub fn records_from(&self, first: VolumeId) -> impl Iterator<Item = &VolumeRecord> {
        self.volumes.range(first..).map(|(_, volume)| &volume.record)
    }

    /// A family's snapshots, oldest first.
    pub fn snapshots(&self, family: Family) -> impl Iterator<Item = &VolumeRecord> {
        self.records().filter(move |record| record.is_snapshot_of(family))
    }

    /// Fails unless so many more volumes can be made.
    pub fn check_ids_left(&self, count: u32) -> Result<()> {
        if self.counters.volume.0.saturating_add(count) > 1 << VolumeId::BITS {
            return Err(Error::Failed(
                "the pool has used up its 16,777,215 volume numbers".into(),
            ));
        }
        Ok(())
    }

    pub fn next_id(&mut self) -> Result<VolumeId> {
        self.check_ids_left(1)?;
        let id = self.counters.volume;
        self.counters.volume = VolumeId(id.0 + 1);
        Ok(id)
    }

    /// Puts a record in the catalog's tree. The main volume's is not kept there, but in the root.
    fn store(&mut self, nodes: &Nodes, record: &VolumeRecord) -> Result<()> {
        if record.is_main() {
            return Ok(());
        }
        let value = &record.encode();
        self.tree.put(nodes, record.id.key(), Item { block: None, value })
    }

    /// Adds a volume that shares the tree at `record.root`.
    pub fn add(&mut self, nodes: &Nodes, record: VolumeRecord) -> Result<()> {
        // Only this step can fail, so it comes before the reference is counted.
        self.store(nodes, &record)?;
        nodes.share(record.root);
        self.note_listing(&record);
        self.index(record.clone(), Tree::at(record.root));
        Ok(())
    }

    fn note_listing(&mut self, come_or_gone: &VolumeRecord) {
        if !come_or_gone.is_arriving() {
            self.listed = Some(Timestamp::now());
        }
    }

    /// Changes a record, but not its name or its root. If it fails, nothing has changed.
    pub fn revise(&mut self, nodes: &Nodes, id: VolumeId, change: impl FnOnce(&mut VolumeRecord)) -> Result<()> {
        let mut record = self.volume(id)?.record.clone();
        change(&mut record);
        self.amend(nodes, record)
    }

    /// The same for a snapshot's ties.
    pub fn retie(&mut self, nodes: &Nodes, id: VolumeId, change: impl FnOnce(&mut Ties)) -> Result<()> {
        self.revise(nodes, id, |record| change(&mut record.ties))
    }

    /// Takes in a count that was not known. It is stored when the record next is.
    pub fn note_data_bytes(&mut self, id: VolumeId, data_bytes: u64) {
        if let Some(volume) = self.volumes.get_mut(&id) {
            volume.record.usage.data_bytes = Some(data_bytes);
        }
    }

    /// Gives a snapshot a name that is free. If it fails, nothing has changed.
    pub fn rename(&mut self, nodes: &Nodes, id: VolumeId, name: Vec<u8>) -> Result<()> {
        let old = self.volume(id)?.record.clone();
        let new = VolumeRecord { name, ..old.clone() };
        self.amend(nodes, new.clone())?;
        self.names.remove(&old.name_key());
        self.names.insert(new.name_key(), id);
        self.note_listing(&new);
        Ok(())
    }

    fn amend(&mut self, nodes: &Nodes, record: VolumeRecord) -> Result<()> {
        self.store(nodes, &record)?;
        if let Some(volume) = self.volumes.get_mut(&record.id) {
            volume.record = record;
        }
        Ok(())
    }

    /// Gives a flushed volume the tree of another, and leaves its old one to be taken apart. If it fails, it has not.
    pub fn give_tree(&mut self, nodes: &Nodes, id: VolumeId, of: &VolumeRecord) -> Result<()> {
        self.replace_trees(nodes, &[(id, of.root)])?;
        if let Some(volume) = self.volumes.get_mut(&id) {
            volume.record.usage = of.usage;
        }
        Ok(())
    }

    /// Gives flushed volumes other stored trees, and leaves their old ones to be taken apart. If it fails, none has.
    pub fn replace_trees(&mut self, nodes: &Nodes, roots: &[(VolumeId, BlockRef)]) -> Result<()> {
        for (id, _) in roots {
            self.touch(nodes, *id)?;
        }
        for (id, root) in roots {
            if let Some(volume) = self.volumes.get_mut(id) {
                nodes.share(*root);
                volume.tree = Tree::at(*root);
                self.dying.push(volume.record.root);
            }
        }
        Ok(())
    }

    /// Tells purged snapshots of the roots that their twins are getting, with the same contents, before the next flush.
    pub fn follow_live_twins(&mut self, nodes: &Nodes, roots: &[(VolumeId, BlockRef)]) -> Result<()> {
        for (id, new_root) in roots {
            let live = &self.volume(*id)?.record;
            if live.is_live() {
                let twins = self
                    .snapshots(live.family)
                    .filter(|record| record.ties.live_twin == Some(live.root.addr));
                for twin in twins.map(|record| record.id).collect::<Vec<_>>() {
                    self.retie(nodes, twin, |ties| ties.live_twin = Some(new_root.addr))?;
                }
            }
        }
        Ok(())
    }

    /// Removes a flushed volume, and leaves its tree to be taken apart.
    pub fn remove(&mut self, nodes: &Nodes, id: VolumeId) -> Result<()> {
        let record = self.volume(id)?.record.clone();
        record.check_not_held()?;
        if !record.is_main() {
            self.tree.remove(nodes, id.key())?;
        }
        self.volumes.remove(&id);
        // In a rollback, the name has passed to the new live volume already.
        if self.names.get(&record.name_key()) == Some(&id) {
            self.names.remove(&record.name_key());
        }
        self.live.retain(|_, live| *live != id);
        self.by_former_id.retain(|_, current| *current != id);
        self.note_listing(&record);
        self.dying.push(record.root);
        Ok(())
    }

    /// Stores every changed tree, and returns the root for a commit.
    pub fn flush(&mut self, nodes: &Nodes) -> Result<Vec<u8>> {
        for id in mem::take(&mut self.dirty) {
            let Some(volume) = self.volumes.get_mut(&id) else {
                continue;
            };
            let root = volume.tree.flush(nodes)?;
            if volume.record.root != root {
                volume.record.root = root;
                let record = volume.record.clone();
                self.store(nodes, &record)?;
            }
        }
        let catalog = self.tree.flush(nodes)?;
        self.stored_at = Some(catalog);
        nodes.all_flushed();
        let root = Root {
            main: self.volume(self.live(Family::MAIN)?)?.record.clone(),
            catalog,
            counters: self.counters,
            schedule: self.schedule,
            dying: [self.dying.as_slice(), &self.scaffold].concat(),
            erasure: self.erasure,
            listed: self.listed,
        };
        Ok(root.encode())
    }

    pub fn drop_scaffold(&mut self) {
        self.dying.append(&mut self.scaffold);
    }

    /// The references that no volume holds, as of the last flush.
    pub fn other_roots(&self) -> impl Iterator<Item = BlockRef> {
        self.stored_at.iter().chain(&self.dying).chain(&self.scaffold).copied()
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
        if self.stored_at.is_some() {
            for root in self.records().map(|record| record.root).chain(self.other_roots()) {
                nodes.count_references(root, &mut census, visit)?;
            }
        }
        Ok(census)
    }
}
