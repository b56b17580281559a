//! The steps that make, compare and delete snapshots and clones.
//! After each, the model has the same volumes as the pool.

use super::Run;
use crate::admin::request::{Reply, Request};
use crate::fs::catalog::{Family, Maker};
use crate::proofs::model::Volume;

/// What deleting a snapshot frees beyond its own blocks: its line in the catalog.
const RECORD_BYTES: u64 = 128;

impl Run {
    pub(super) fn snapshot(&mut self) -> bool {
        let (live, name) = (
            self.pick_volume(|volume| volume.live).unwrap(),
            format!("s{}", self.steps),
        );
        let family = self.model.0[&live].family;
        self.model.copy(
            live,
            self.pool()
                .fs()
                .create_snapshot(family, name.as_bytes(), Maker::Person)
                .unwrap(),
        );
        true
    }

    pub(super) fn clone_volume(&mut self) -> bool {
        let Some(origin) = self.pick_volume(|volume| !volume.live) else {
            return false;
        };
        self.model.copy(
            origin,
            self.pool()
                .fs()
                .create_clone(origin, format!("c{}", self.steps).as_bytes())
                .unwrap(),
        );
        true
    }

    pub(super) fn roll_back(&mut self) -> bool {
        let Some(target) = self.pick_volume(|volume| !volume.live) else {
            return false;
        };
        let done = self.pool().fs().roll_back(target, |_| ()).unwrap();
        self.model.copy(done.old.id, done.saved);
        self.model.copy(target, self.pool().fs().volume(done.new.id).unwrap());
        self.model.0.remove(&done.old.id);
        true
    }

    pub(super) fn delete(&mut self) -> bool {
        let Some(id) = self.pick_volume(|volume| !volume.live || volume.family != Family::MAIN) else {
            return false;
        };
        let doomed = self.model.0[&id].clone();
        if doomed.live || self.rng.bool() {
            self.pool().fs().delete_volume(id).unwrap();
        } else {
            self.delete_measured(&doomed);
        }
        self.model
            .0
            .retain(|other, volume| *other != id && !(doomed.live && volume.family == doomed.family));
        true
    }

    /// Deletes a snapshot, and checks that this frees what a dry run said it would.
    fn delete_measured(&self, snapshot: &Volume) {
        let (pool, text) = (self.pool(), |name: &[u8]| String::from_utf8_lossy(name).into_owned());
        let owner = self
            .model
            .0
            .values()
            .find(|volume| volume.live && volume.family == snapshot.family);
        let clone = owner
            .filter(|owner| owner.family != Family::MAIN)
            .map(|owner| text(&owner.name));
        let request = |dry_run| Request::DeleteSnapshot {
            clone: clone.clone(),
            name: text(&snapshot.name),
            measure: false,
            dry_run,
        };
        let live_bytes = || {
            pool.fs().reap_while(|| true).and_then(|()| pool.fs().sync()).unwrap();
            pool.blocks().totals().live_bytes
        };
        let before = live_bytes();
        let Reply::Freed { freed_bytes } = pool.ask(request(true)).unwrap() else {
            panic!("a dry run gave no size")
        };
        pool.ask(request(false)).unwrap();
        let freed = before - live_bytes();
        assert!(
            (freed_bytes..freed_bytes + RECORD_BYTES).contains(&freed),
            "{freed} freed, {freed_bytes} foretold"
        );
    }

    pub(super) fn diff(&mut self) {
        let (from, to) = (self.pick_volume(|_| true).unwrap(), self.pick_volume(|_| true).unwrap());
        self.model.0[&from].check_diff(&self.model.0[&to], &self.pool().fs().diff(from, to).unwrap());
    }
}
