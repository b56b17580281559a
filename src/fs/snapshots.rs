//! Snapshots and clones. Making one counts a single root, so it costs the same at any size.
//! Each change here is durable when it returns.

use super::catalog::Catalog;
use super::items::{NAME_LIMIT, Timestamp, is_valid_name};
use super::records::{Family, Identity, Maker, Mark, Rules, Ties, VolumeId, VolumeRecord};
use super::shown::Replacement;
use super::{Cost, Fs, PanicGuard};
use crate::backend::workers::errand;
use crate::error::{Dismiss, Error, Result};
use crate::guard::unlock;
use crate::ids::SnapshotId;

/// The longest start of a name that leaves room for a time and a count.
const STEM_LIMIT: usize = NAME_LIMIT - 32;

/// What a rollback did.
pub struct RolledBack {
    /// The snapshot that holds what was live before.
    pub saved: VolumeRecord,
    pub old: Identity,
    pub new: Identity,
}

impl RolledBack {
    pub fn replacement(&self) -> Replacement {
        Replacement {
            old: self.old,
            new: self.new,
            before: Some(self.saved.id),
        }
    }
}

/// Fails unless a snapshot or a clone may be called so.
pub(super) fn check_name(name: &[u8]) -> Result<()> {
    if name.len() > NAME_LIMIT {
        Err(Error::NameTooLong)
    } else if !is_valid_name(name) || name.iter().any(u8::is_ascii_control) {
        Err(Error::Invalid(
            "a name may not be empty, `.` or `..`, or hold a slash or a control character".into(),
        ))
    } else {
        Ok(())
    }
}

fn check_new_name(catalog: &Catalog, family: Option<Family>, name: &[u8]) -> Result<()> {
    check_name(name)?;
    match catalog.named(family, name) {
        Some(_) => Err(Error::Exists),
        None => Ok(()),
    }
}

/// A name that is free in the family, and is made of `stem` and a time.
pub(super) fn dated_name(catalog: &Catalog, family: Family, stem: &[u8], time: Timestamp) -> Vec<u8> {
    let time = time.to_moment().strftime("-%Y-%m-%dT%H%M%SZ").to_string();
    let dated = [&stem[..stem.len().min(STEM_LIMIT)], time.as_bytes()].concat();
    let mut name = dated.clone();
    let mut count = 1;
    while catalog.named(Some(family), &name).is_some() {
        count += 1;
        name = [&dated, format!("-{count}").as_bytes()].concat();
    }
    name
}

impl Fs {
    pub fn main_volume(&self) -> VolumeId {
        self.live_volume(Family::MAIN)
            .ok_because("any use of an id that no volume has fails in the same way")
            .unwrap_or(VolumeId::NONE)
    }

    pub fn live_volume(&self, family: Family) -> Result<VolumeId> {
        self.state.lock().catalog.live(family)
    }

    pub fn volume(&self, id: VolumeId) -> Result<VolumeRecord> {
        Ok(self.state.lock().catalog.volume(id)?.record.clone())
    }

    /// The volume that has this id, or had it before a rollback.
    pub fn identify(&self, id: VolumeId) -> Result<Identity> {
        self.state.lock().catalog.identify(id)
    }

    pub fn identify_live(&self, family: Family) -> Result<Identity> {
        let catalog = &self.state.lock().catalog;
        catalog.identify(catalog.live(family)?)
    }

    /// When a snapshot or a clone last came or went.
    pub fn listed_at(&self) -> Timestamp {
        self.state.lock().catalog.listed()
    }

    /// A family's snapshots, each with a second of its own: the one in which it was made, or the next that is free.
    pub fn by_second(&self, family: Family) -> Vec<(i64, VolumeId)> {
        let state = self.state.lock();
        let snapshots = state.catalog.snapshots(family);
        let mut dated: Vec<_> = snapshots.map(|record| (record.created.seconds, record.id)).collect();
        unlock(state);
        dated.sort();
        let mut free = i64::MIN;
        for (second, _) in &mut dated {
            *second = free.max(*second);
            free = second.saturating_add(1);
        }
        dated
    }

    /// Every volume that is whole, oldest first.
    pub fn volumes(&self) -> Vec<VolumeRecord> {
        let catalog = &self.state.lock().catalog;
        catalog
            .records()
            .filter(|record| !record.is_arriving())
            .cloned()
            .collect()
    }

    /// A family's snapshots, oldest first.
    pub fn snapshots(&self, family: Family) -> Vec<VolumeRecord> {
        self.state.lock().catalog.snapshots(family).cloned().collect()
    }

    /// A family's snapshots, or with no family the clones: at most `limit`, from `first` on.
    pub fn listed(&self, family: Option<Family>, first: VolumeId, limit: usize) -> Vec<VolumeRecord> {
        let catalog = &self.state.lock().catalog;
        catalog
            .records_from(first)
            .filter(|record| record.is_listed_in(family))
            .take(limit)
            .cloned()
            .collect()
    }

    /// A family's snapshot by name, or with no family a clone.
    pub fn named(&self, family: Option<Family>, name: &[u8]) -> Result<VolumeRecord> {
        let catalog = &self.state.lock().catalog;
        catalog.named(family, name).cloned().ok_or(Error::NotFound)
    }

    /// Where a volume appears in a mount.
    pub fn mount_path(&self, record: &VolumeRecord) -> Vec<u8> {
        let mut path = Vec::new();
        // A clone that has been deleted or lost has no name to give, and its snapshots appear in no mount.
        if record.family != Family::MAIN
            && let Ok(live) = self.live_volume(record.family)
            && let Ok(clone) = self.volume(live)
        {
            path.extend_from_slice(b"/.clones/");
            path.extend_from_slice(&clone.name);
        }
        if !record.is_live() {
            path.extend_from_slice(b"/.snapshots/");
            path.extend_from_slice(&record.name);
        }
        path
    }

    /// Changes the catalog, with every tree flushed. The caller syncs.
    pub(super) fn rearrange<T>(&self, cost: Cost, change: impl FnOnce(&mut Catalog) -> Result<T>) -> Result<T> {
        let _admission = self.admit(cost)?;
        // A volume that cannot be listed just now may have the name that is wanted, or belong to a clone that goes.
        self.complete_catalog()?;
        errand::bind()?;
        self.rearrange_as_listed(change)
    }

    /// The same without admission, and although some volumes may be missing from the catalog.
    pub(super) fn rearrange_as_listed<T>(&self, change: impl FnOnce(&mut Catalog) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock();
        state.for_users = true;
        self.flush_trees(&mut state)?;
        let outcome = {
            let _guard = PanicGuard(self);
            change(&mut state.catalog)
        };
        // Even a change that failed may have altered the catalog's tree.
        self.note_change(&mut state)?;
        outcome
    }

    /// Syncs after a change that has been made, and says so if the shards have gone in between.
    pub(super) fn sync_change(&self) -> Result<()> {
        self.sync().map_err(|error| match error {
            Error::NoQuorum(why) | Error::Suspended(why) => Error::NoQuorum(format!(
                "the change is made, and is durable only once the shards are back: {why}"
            )),
            other => other,
        })
    }

    fn add_snapshot(
        &self,
        catalog: &mut Catalog,
        family: Family,
        name: &[u8],
        maker: Maker,
        ties: Ties,
    ) -> Result<VolumeRecord> {
        check_new_name(catalog, Some(family), name)?;
        let live = catalog.volume(catalog.live(family)?)?.record.clone();
        let record = VolumeRecord {
            id: catalog.next_id()?,
            snapshot: Some(maker),
            name: name.to_vec(),
            created: Timestamp::now(),
            former_id: None,
            ties,
            rules: Rules::default(),
            mark: Some(Mark {
                next_inode: catalog.counters.inode,
                next_addr: self.blocks.next_addr(),
            }),
            ..live
        };
        catalog.add(&self.nodes, record.clone())?;
        Ok(record)
    }

    pub fn create_snapshot(&self, family: Family, name: &[u8], maker: Maker) -> Result<VolumeRecord> {
        self.write_back_for_snapshot(family)?;
        let snapshot = self.rearrange(Cost::Adds(0), |catalog| {
            self.add_snapshot(catalog, family, name, maker, Ties::default())
        })?;
        self.sync_change()?;
        Ok(snapshot)
    }

    pub fn create_clone(&self, origin: VolumeId, name: &[u8]) -> Result<VolumeRecord> {
        let clone = self.rearrange(Cost::Adds(0), |catalog| {
            check_new_name(catalog, None, name)?;
            let origin = catalog.volume(origin)?.record.clone();
            let id = catalog.next_id()?;
            let record = origin.as_live(id, Family(id.0), name);
            catalog.add(&self.nodes, record.clone())?;
            Ok(record)
        })?;
        self.adopt_orphans(clone.id, clone.root);
        self.sync_change()?;
        Ok(clone)
    }

    /// Deletes a snapshot, or a clone with its snapshots. Their space comes back later.
    pub fn delete_volume(&self, id: VolumeId) -> Result<()> {
        self.delete_volumes(&[id], |_| Ok(()))
    }

    /// The same for several, in one commit. If any is held, or `check` objects to one, none goes.
    pub fn delete_volumes(&self, ids: &[VolumeId], check: impl Fn(&VolumeRecord) -> Result<()>) -> Result<()> {
        for id in ids {
            self.check_not_mounted(*id)?;
        }
        self.rearrange(Cost::Frees, |catalog| {
            let mut doomed = Vec::new();
            for id in ids {
                let record = &catalog.volume(*id)?.record;
                if record.is_main() {
                    return Err(Error::NotPermitted);
                }
                check(record)?;
                // A clone goes after its snapshots, so that a failure between leaves none that cannot be reached.
                if record.is_live() {
                    doomed.extend(catalog.snapshots(record.family).cloned());
                }
                doomed.push(record.clone());
            }
            for record in &doomed {
                record.check_not_held()?;
                catalog.touch(&self.nodes, record.id)?;
            }
            for record in &doomed {
                catalog.remove(&self.nodes, record.id)?;
            }
            Ok(())
        })?;
        self.set.work_bell().ring();
        self.sync_change()
    }

    /// Makes a snapshot's contents live again, after saving the present ones as another snapshot.
    /// `tell` hears of it as soon as it has taken effect.
    pub fn roll_back(&self, snapshot: VolumeId, tell: impl FnOnce(&RolledBack)) -> Result<RolledBack> {
        self.write_back_for_snapshot(self.identify(snapshot)?.family)?;
        let (done, origin) = self.rearrange(Cost::Alters, |catalog| {
            let target = catalog.volume(snapshot)?.record.clone();
            let saved = self.save_live_volume(
                catalog,
                target.family,
                b"before-rollback",
                Some(self.snapshot_id(&target)),
            )?;
            let (old, new) = self.replace_live_volume(catalog, &target)?;
            Ok((RolledBack { saved, old, new }, target.root))
        })?;
        self.adopt_orphans(done.new.id, origin);
        tell(&done);
        self.sync_change()?;
        Ok(done)
    }

    /// Saves a family's live volume as a snapshot, whose name begins with `stem`.
    pub(super) fn save_live_volume(
        &self,
        catalog: &mut Catalog,
        family: Family,
        stem: &[u8],
        gave_way_to: Option<SnapshotId>,
    ) -> Result<VolumeRecord> {
        // With the way to its record read now, replacing the live volume cannot fail half-way.
        catalog.touch(&self.nodes, catalog.live(family)?)?;
        let name = dated_name(catalog, family, stem, Timestamp::now());
        self.add_snapshot(
            catalog,
            family,
            &name,
            Maker::Person,
            Ties {
                gave_way_to,
                ..Ties::default()
            },
        )
    }

    /// Puts a volume with `target`'s tree in the stead of its family's live one. Returns the old and the new.
    pub(super) fn replace_live_volume(
        &self,
        catalog: &mut Catalog,
        target: &VolumeRecord,
    ) -> Result<(Identity, Identity)> {
        let live = catalog.volume(catalog.live(target.family)?)?.record.clone();
        let old = live.identity();
        let record = VolumeRecord {
            id: catalog.next_id()?,
            former_id: Some(old.lasting_id),
            root: target.root,
            usage: target.usage,
            ..live
        };
        let new = record.identity();
        catalog.add(&self.nodes, record)?;
        // The family has two live volumes now, which must never be committed.
        self.break_off_on_error(catalog.remove(&self.nodes, old.id))?;
        Ok((old, new))
    }
}
