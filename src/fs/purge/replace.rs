//! Builds the purged trees, and puts them in the place of the old ones. Until then the catalog's `scaffold` holds a
//! reference to each old root and each new node, so other changes and commits go on, and a crash leaves only waste.

use std::sync::Arc;

use super::cut::Cut;
use super::survey::Survey;
use super::{overtaken, partial_for, savings_of};
use crate::block::address::{Addr, BlockRef};
use crate::error::{Dismiss, Error, Result};
use crate::fs::catalog::Catalog;
use crate::fs::extent::Savings;
use crate::fs::records::{Erasure, Family, Purged, VolumeRecord};
use crate::fs::shown::Vanished;
use crate::fs::{Cost, Fs, PanicGuard};
use crate::ids::PurgeId;
use crate::tree::excise::{Excision, Workshop};
use crate::tree::node::{Item, Key, Node};
use crate::tree::scales::Check;

/// The workshop that stores nodes for good. When it is dropped, so are the scaffold's references.
struct Site<'a> {
    fs: &'a Fs,
    check: Check<'a>,
}

/// A purged tree.
struct Built<'a> {
    cut: &'a Cut,
    root: BlockRef,
    lost_savings: Savings,
}

impl Workshop for Site<'_> {
    type Weight = Savings;

    fn weigh(&mut self, key: Key, item: Item) -> Result<Savings> {
        savings_of(key, item)
    }

    fn store(&mut self, node: Node) -> Result<BlockRef> {
        (self.check)()?;
        let fs = self.fs;
        let _admission = fs.admit(Cost::Alters)?;
        fs.blocks.throttle();
        // One hold of the lock covers the counts and the scaffold, so that every commit has both or neither.
        let mut state = fs.state.lock();
        let _guard = PanicGuard(fs);
        fs.set.check_writable()?;
        let block = fs.break_off_on_error(fs.nodes.store_sharing(node))?;
        state.catalog.scaffold.push(block);
        // The new nodes must be on as many shards as a user's write before the old ones go.
        state.for_users = true;
        fs.note_change(&mut state)?;
        Ok(block)
    }
}

impl Drop for Site<'_> {
    fn drop(&mut self) {
        self.fs.state.lock().catalog.drop_scaffold();
        self.fs.set.work_bell().ring();
    }
}

impl Built<'_> {
    fn amend(&self, record: &mut VolumeRecord, id: PurgeId, live_root: BlockRef) {
        record.usage.savings.subtract(self.lost_savings);
        if let Some(data_bytes) = &mut record.usage.data_bytes {
            *data_bytes = data_bytes.saturating_sub(self.cut.data_bytes);
        }
        let mut inodes = self.cut.altered();
        if let Some(earlier) = &record.ties.purged {
            inodes = inodes.union(&earlier.inodes);
        }
        record.ties.purged = Some(Arc::new(Purged::new(id, &inodes)));
        if record.root == live_root {
            record.ties.live_twin = Some(live_root.addr);
        }
    }
}

/// Fails if a snapshot or a clone that may have the files has been made since the survey.
fn check_none_unseen(catalog: &Catalog, family: Family, survey: &Survey) -> Result<()> {
    if catalog
        .records_from(survey.unseen)
        .any(|record| record.family == family || record.is_clone())
    {
        return Err(Error::Failed(
            "a snapshot or a clone was made meanwhile, and nothing was purged; run the command again".into(),
        ));
    }
    Ok(())
}

impl Fs {
    /// The cuts whose snapshots still exist. It fails if any of those may not be purged as planned.
    fn cuts_to_make<'a>(&self, catalog: &Catalog, cuts: impl Iterator<Item = &'a Cut>) -> Result<Vec<&'a Cut>> {
        self.check_no_transfer()?;
        let mut valid = Vec::new();
        for cut in cuts {
            let Some(volume) = catalog
                .volume(cut.record.id)
                .ok_because("a deleted snapshot needs no purge")
            else {
                continue;
            };
            volume.record.check_not_held()?;
            if volume.record.root != cut.root() {
                return Err(overtaken(&volume.record));
            }
            valid.push(cut);
        }
        Ok(valid)
    }

    /// Makes the cuts, durably. Dead bytes from the address `from` on are then for `gc` to erase.
    pub(super) fn carry_out(
        &self,
        family: Family,
        survey: &Survey,
        (from, path_hash): (Addr, u32),
        check: Check,
    ) -> Result<()> {
        let id = PurgeId::fresh()?;
        let mut site = Site { fs: self, check };
        let cuts = self.rearrange(Cost::Alters, |catalog| {
            let cuts = self.cuts_to_make(catalog, survey.cuts.iter())?;
            for cut in &cuts {
                self.nodes.share(cut.root());
                catalog.scaffold.push(cut.root());
            }
            Ok(cuts)
        })?;
        let mut excision = Excision::new(&self.nodes, &mut site);
        let mut built = Vec::new();
        for cut in cuts {
            let (root, lost_savings) = excision.tree(cut.root(), &cut.to_cuts())?;
            built.push(Built {
                cut,
                root,
                lost_savings,
            });
        }
        self.rearrange(Cost::Frees, |catalog| {
            check_none_unseen(catalog, family, survey)?;
            let valid = self.cuts_to_make(catalog, built.iter().map(|built| built.cut))?;
            built.retain(|built| valid.iter().any(|cut| cut.record.id == built.cut.record.id));
            self.swap_in(catalog, family, &built, id)?;
            // Whoever sees the note below must find the old trees among the dying.
            catalog.drop_scaffold();
            catalog.erasure = Erasure {
                from: Some(catalog.erasure.from.map_or(from, |earlier| earlier.min(from))),
                latest: Some((id, path_hash)),
            };
            Ok(())
        })?;
        self.tell_mounts_of(&built);
        self.sync_change()
    }

    fn swap_in(&self, catalog: &mut Catalog, family: Family, built: &[Built], id: PurgeId) -> Result<()> {
        let live_root = catalog.volume(catalog.live(family)?)?.record.root;
        let partial = partial_for(catalog.records(), family).map(|partial| partial.id);
        let roots: Vec<_> = built.iter().map(|built| (built.cut.record.id, built.root)).collect();
        // With the way to each record read now, nothing can fail half-way for want of a node.
        for volume in roots.iter().map(|(volume, _)| *volume).chain(partial) {
            catalog.touch(&self.nodes, volume)?;
        }
        let mut swap = || {
            for built in built {
                catalog.revise(&self.nodes, built.cut.record.id, |record| {
                    built.amend(record, id, live_root)
                })?;
            }
            catalog.replace_trees(&self.nodes, &roots)?;
            if let Some(partial) = partial {
                catalog.remove(&self.nodes, partial)?;
            }
            // Until the flush, the records name the old roots.
            catalog.flush(&self.nodes)?;
            Ok::<(), Error>(())
        };
        self.break_off_on_error(swap())
    }

    fn tell_mounts_of(&self, built: &[Built]) {
        let vanished = |Built { cut, .. }: &Built| Vanished {
            volume: cut.record.id,
            names: cut.names.clone(),
            inodes: cut.altered(),
        };
        if let Some(mounts) = self.mounts() {
            mounts.follow_vanished(&built.iter().map(vanished).collect::<Vec<_>>());
        }
    }
}
