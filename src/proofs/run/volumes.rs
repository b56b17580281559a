//! The steps that make, compare and delete snapshots and clones.
//! After each, the model has the same volumes as the pool.

use std::sync::Arc;

use super::{Durability, Run};
use crate::admin::request::{Reply, Request};
use crate::error::Error;
use crate::fs::records::{Family, Maker, VolumeId};
use crate::proofs::model::Volume;

/// What deleting a snapshot frees beyond its own blocks: its line in the catalog.
const RECORD_BYTES: u64 = 256;

impl Run {
    pub(super) fn snapshot(&mut self) -> Durability {
        let live = self.pick_volume(|volume| volume.live).unwrap();
        let name = format!("s{}", self.steps);
        let family = self.model.volumes[&live].family;
        let snapshot = self
            .pool()
            .fs()
            .create_snapshot(family, name.as_bytes(), Maker::Person)
            .unwrap();
        self.model.copy(live, snapshot);
        Durability::Promised
    }

    pub(super) fn clone_volume(&mut self) -> Durability {
        let Some(origin) = self.pick_volume(|volume| !volume.live) else {
            return Durability::NotPromised;
        };
        let name = format!("c{}", self.steps);
        let clone = self.pool().fs().create_clone(origin, name.as_bytes()).unwrap();
        self.model.copy(origin, clone);
        Durability::Promised
    }

    pub(super) fn roll_back(&mut self) -> Durability {
        let Some(target) = self.pick_volume(|volume| !volume.live) else {
            return Durability::NotPromised;
        };
        let done = self.pool().fs().roll_back(target, |_| ()).unwrap();
        self.model.copy(done.old.id, done.saved);
        self.model.copy(target, self.pool().fs().volume(done.new.id).unwrap());
        self.model.volumes.remove(&done.old.id);
        Durability::Promised
    }

    pub(super) fn delete(&mut self) -> Durability {
        let Some(id) = self.pick_volume(|volume| !volume.live || volume.family != Family::MAIN) else {
            return Durability::NotPromised;
        };
        let deleted = self.model.volumes[&id].clone();
        let goes = |(other, volume): (&VolumeId, &Arc<Volume>)| {
            *other == id || (deleted.live && volume.family == deleted.family)
        };
        if self
            .model
            .volumes
            .iter()
            .any(|entry| goes(entry) && entry.1.rules.is_held)
        {
            assert!(matches!(self.pool().fs().delete_volume(id), Err(Error::Busy(_))));
            return self.release_one();
        }
        if deleted.live || self.rng.bool() {
            self.pool().fs().delete_volume(id).unwrap();
        } else {
            self.delete_measured(&deleted);
        }
        self.model.volumes.retain(|other, volume| !goes((other, volume)));
        Durability::Promised
    }

    /// Deletes a snapshot, and checks that this frees what a dry run said it would.
    fn delete_measured(&self, snapshot: &Volume) {
        let pool = self.pool();
        let text = |name: &[u8]| String::from_utf8_lossy(name).into_owned();
        let live = self
            .model
            .volumes
            .values()
            .find(|volume| volume.live && volume.family == snapshot.family);
        let clone = live
            .filter(|live| live.family != Family::MAIN)
            .map(|live| text(&live.name));
        let [dry_run, deletion] = [true, false].map(|dry_run| Request::DeleteSnapshot {
            clone: clone.clone(),
            name: text(&snapshot.name),
            measure: false,
            dry_run,
        });
        let live_bytes = || {
            pool.fs().reap_while(|| true).unwrap();
            pool.fs().sync().unwrap();
            pool.blocks().totals().live_bytes
        };
        let before = live_bytes();
        let Reply::WouldFree { freed_bytes, .. } = pool.ask(dry_run).unwrap() else {
            panic!("a dry run gave no size")
        };
        pool.ask(deletion).unwrap();
        let freed = before - live_bytes();
        assert!(
            (freed_bytes..freed_bytes + RECORD_BYTES).contains(&freed),
            "{freed} freed, {freed_bytes} foretold"
        );
    }

    pub(super) fn diff(&mut self) {
        let from = self.pick_volume(|_| true).unwrap();
        let to = self.pick_volume(|_| true).unwrap();
        self.model.volumes[&from].check_diff(&self.model.volumes[&to], &self.pool().fs().diff(from, to).unwrap());
    }
}
