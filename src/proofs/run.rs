//! A pool and its model, taken through the same steps: changes, snapshots, upkeep and mishaps.
//! A run knows which states a crash may leave, and how many more disks the pool can spare.

use std::sync::Arc;

use fastrand::Rng;

use super::model::{Model, Node, Volume};
use super::rig::{Rig, Setup};
use crate::admin::job::Job;
use crate::admin::pool::{INDEX_DIR, Pool};
use crate::admin::request::{Reply, Request};
use crate::backend::sim::Fault;
use crate::block::upkeep::plan::Policy;
use crate::coding::codec::{CodecKind, Geometry};
use crate::fs::catalog::{Family, Maker, VolumeId};
use crate::fs::items::InodeNo;
use crate::shards::probe::Urge;

/// More volumes than this only make the checks slow.
const VOLUME_LIMIT: usize = 7;
/// What deleting a snapshot frees beyond its own blocks: its line in the catalog.
const RECORD_BYTES: u64 = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    Change,
    WriteLarge,
    Crowd,
    Disperse,
    Sync,
    Tidy,
    Snapshot,
    Clone,
    RollBack,
    Delete,
    Diff,
    Reap,
    Compact,
    Collect,
    Reopen,
    /// Reopens with no stored index.
    Reindex,
    Crash,
    Verify,
    /// Unplugs disks, within the parity.
    Lose,
    /// Plugs them in again, and catches them up.
    Return,
    /// Damages one disk's segment files.
    Rot,
    Scrub,
    AddShard,
    RemoveShard,
    Replace,
    Restripe,
}

pub struct Run {
    pub rig: Rig,
    pub model: Model,
    /// The last state that was acknowledged as durable, and every state since.
    pub history: Vec<Model>,
    pub rng: Rng,
    pub steps: u64,
    pub write_limit: usize,
    /// Files that are open and have no name.
    pub open: Vec<(VolumeId, InodeNo, Arc<Node>)>,
    /// Disks that are unplugged, and disks that are damaged.
    pub away: Vec<usize>,
    pub rotten: Vec<usize>,
    pool: Option<Pool>,
    next_disk: usize,
}

impl Run {
    pub fn new(setup: Setup, seed: u64, write_limit: usize) -> Self {
        let (rig, pool) = Rig::found(setup);
        let model = Model::read(pool.fs()).unwrap();
        let (open, away, rotten) = Default::default();
        let (history, rng, pool, next_disk) = (vec![model.clone()], Rng::with_seed(seed), Some(pool), setup.shards);
        Self {
            rig,
            model,
            history,
            rng,
            steps: 0,
            write_limit,
            open,
            away,
            rotten,
            pool,
            next_disk,
        }
    }

    pub fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap()
    }

    pub fn geometry(&self) -> Geometry {
        self.pool().set().settings().geometry
    }

    /// How many more disks may fail.
    pub fn margin(&self) -> usize {
        self.geometry().m() - self.away.len() - self.rotten.len()
    }

    fn is_healthy(&self) -> bool {
        self.away.is_empty() && self.rotten.is_empty()
    }

    pub fn pick_volume(&mut self, wanted: impl Fn(&Volume) -> bool) -> Option<VolumeId> {
        self.rng.choice(
            self.model
                .0
                .iter()
                .filter(|(_, volume)| wanted(volume))
                .map(|(id, _)| *id)
                .collect::<Vec<_>>(),
        )
    }

    fn pick_sound_disk(&mut self) -> usize {
        let mut disks = self.rig.members(self.pool());
        disks.retain(|disk| !self.away.contains(disk) && !self.rotten.contains(disk));
        self.rng.choice(disks).unwrap()
    }

    /// Takes a step, and returns the states that a crash during it may leave.
    pub fn step(&mut self, step: Step) -> Vec<Model> {
        self.steps += 1;
        log::debug!("step {}: {step:?}", self.steps);
        let durable = self.take(step);
        self.open.retain(|(volume, ..)| self.model.0.contains_key(volume));
        self.history.push(self.model.clone());
        if durable {
            std::mem::replace(&mut self.history, vec![self.model.clone()])
        } else {
            self.history.clone()
        }
    }

    /// Returns whether the step promises that everything so far is durable.
    fn take(&mut self, step: Step) -> bool {
        let crowded = self.model.0.len() >= VOLUME_LIMIT;
        let may_grow = self.next_disk < self.rig.rack.disks().len();
        match step {
            Step::Snapshot | Step::Clone | Step::RollBack if crowded => return self.delete(),
            Step::Snapshot => return self.snapshot(),
            Step::Clone => return self.clone_volume(),
            Step::RollBack => return self.roll_back(),
            Step::Delete => return self.delete(),
            Step::Change => self.change(),
            Step::WriteLarge => self.write_large(),
            Step::Crowd => self.crowd(),
            Step::Disperse => self.disperse(),
            Step::Sync => self.pool().fs().sync().unwrap(),
            Step::Tidy => self.pool().tidy().unwrap(),
            Step::Diff => self.diff(),
            Step::Reap => drop(self.pool().fs().reap_step().unwrap()),
            Step::Compact if self.away.is_empty() => {
                let pool = self.pool();
                pool.blocks()
                    .compact(&pool.blocks().plan(Policy::BACKGROUND), &|_| Ok(()), pool.fs())
                    .unwrap();
            }
            Step::Collect if self.away.is_empty() => drop(self.pool().ask(Request::Collect).unwrap()),
            Step::Reopen | Step::Reindex => self.reopen(step == Step::Reindex),
            Step::Crash => self.crash(),
            Step::Verify => self.verify(),
            Step::Lose if self.margin() > 0 => {
                for _ in 0..self.rng.usize(1..=self.margin()) {
                    let disk = self.pick_sound_disk();
                    self.away.push(disk);
                }
                self.rig.rack.set_fault(&self.away, Some(Fault::Gone));
            }
            Step::Return => self.bring_back(),
            Step::Rot if self.margin() > 0 => self.rot(),
            Step::Scrub => self.scrub(),
            Step::AddShard if may_grow && self.is_healthy() => {
                self.pool()
                    .ask(Request::AddShard {
                        shard: self.rig.shard(self.next_disk),
                        spare: false,
                    })
                    .unwrap();
                self.next_disk += 1;
            }
            Step::RemoveShard if self.is_healthy() && self.rig.members(self.pool()).len() > self.geometry().width() => {
                let disk = self.pick_sound_disk();
                self.pool()
                    .ask(Request::RemoveShard {
                        shard: self.rig.shard(disk),
                        discard_lost: false,
                    })
                    .unwrap();
            }
            Step::Replace if may_grow => self.replace(),
            Step::Restripe if self.is_healthy() => self.restripe(),
            _ => {}
        }
        matches!(
            step,
            Step::Sync | Step::Tidy | Step::Reopen | Step::Reindex | Step::Crash
        )
    }

    fn snapshot(&mut self) -> bool {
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

    fn clone_volume(&mut self) -> bool {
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

    fn roll_back(&mut self) -> bool {
        let Some(target) = self.pick_volume(|volume| !volume.live) else {
            return false;
        };
        let done = self.pool().fs().roll_back(target, |_| ()).unwrap();
        self.model.copy(done.old.id, done.saved);
        self.model.copy(target, self.pool().fs().volume(done.new.id).unwrap());
        self.model.0.remove(&done.old.id);
        true
    }

    fn delete(&mut self) -> bool {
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

    fn diff(&mut self) {
        let (from, to) = (self.pick_volume(|_| true).unwrap(), self.pick_volume(|_| true).unwrap());
        self.model.0[&from].check_diff(&self.model.0[&to], &self.pool().fs().diff(from, to).unwrap());
    }

    pub fn verify(&self) {
        assert_eq!(
            Model::read(self.pool().fs()).unwrap().difference(&self.model),
            None,
            "at step {}",
            self.steps
        );
    }

    fn reopen(&mut self, forgets: bool) {
        self.pool.take().unwrap().close().unwrap();
        if let Some(home) = self.rig.home().filter(|_| forgets) {
            std::fs::remove_dir_all(home.join(INDEX_DIR)).unwrap();
        }
        self.open.clear();
        self.pool = Some(self.rig.open());
        assert!(
            forgets || self.pool().fs().index_complaint().is_none(),
            "{:?}",
            self.pool().fs().index_complaint()
        );
    }

    fn crash(&mut self) {
        self.pool = None;
        self.rig.rack.cut_power(&mut self.rng);
        self.open.clear();
        self.pool = Some(self.rig.open());
        let found = Model::read(self.pool().fs()).unwrap();
        // States that look alike may differ in what was touched, so from here on all of that is in doubt.
        let mut alike = self.history.iter().filter(|state| state.difference(&found).is_none());
        self.model = alike
            .next_back()
            .expect("a crash left a state that never was, or lost a commit")
            .clone();
        for (id, volume) in self.model.0.iter_mut().filter(|(_, volume)| volume.live) {
            let volume = Arc::make_mut(volume);
            volume.touched = volume
                .nodes
                .keys()
                .map(|inode| (*inode, self.steps | u64::from(id.0) << 32))
                .collect();
        }
    }

    fn bring_back(&mut self) {
        self.rig.rack.set_fault(&self.away, None);
        let pool = self.pool();
        // A write that failed while its disk was away may come to light only when the first round closes the log.
        for _ in 0..2 {
            pool.probe(Urge::Insistent);
            pool.resume(&Job::unwatched()).unwrap();
        }
        assert!(
            pool.set()
                .members()
                .iter()
                .all(|(member, health)| member.behind.is_none() && health.trouble.is_none())
        );
        self.away.clear();
    }

    fn rot(&mut self) {
        self.pool().fs().close_log().unwrap();
        let (disk, closed) = (self.pick_sound_disk(), self.pool().blocks().closed_segments());
        let medium = &mut self.rig.rack.disk(disk).medium;
        for name in closed.iter().map(|entry| entry.segment.file_name()) {
            let Some(len) = medium.bytes(&name).map(|bytes| bytes.len()).filter(|len| *len > 0) else {
                continue;
            };
            let at = self.rng.usize(..len);
            match self.rng.u8(..4) {
                0 => medium.lose(&name),
                1 => medium.tamper(&name, |bytes| bytes.truncate(at)),
                _ => medium.tamper(&name, |bytes| bytes[at] ^= 1),
            }
        }
        self.rotten.push(disk);
    }

    fn scrub(&mut self) {
        let Reply::Checked(report) = self.pool().ask(Request::Scrub { rate: None }).unwrap() else {
            unreachable!()
        };
        assert!(
            report.lost_files.is_empty() && (!self.away.is_empty() || !report.damage_remains()),
            "{report:#?}"
        );
        self.rotten.clear();
    }

    /// Replaces a disk that is away, or else a working one.
    fn replace(&mut self) {
        let old = self.away.pop().unwrap_or_else(|| self.pick_sound_disk());
        let (old, new) = (self.rig.shard(old), self.rig.shard(self.next_disk));
        self.pool()
            .ask(Request::ReplaceShard {
                old,
                new,
                rate: None,
                discard_lost: false,
            })
            .unwrap();
        self.next_disk += 1;
    }

    fn restripe(&mut self) {
        let (shards, old) = (self.rig.members(self.pool()).len() as u8, self.geometry());
        let codecs = [
            CodecKind::Rs,
            CodecKind::Rs,
            CodecKind::Novelpoly,
            CodecKind::Clay,
            CodecKind::Raptorq,
        ];
        let Geometry { codec, data, parity } = loop {
            let parity = self.rng.u8(1..shards.min(4));
            let data = self.rng.u8(1..=(shards - parity).min(4));
            let geometry = Geometry {
                codec: self.rng.choice(codecs).unwrap(),
                data,
                parity,
            };
            if geometry != old && geometry.vet().is_ok() {
                break geometry;
            }
        };
        let request = Request::Restripe {
            data: Some(data),
            parity: Some(parity),
            codec: Some(codec),
            rate: None,
        };
        self.pool().ask(request).unwrap();
        assert!(
            self.pool()
                .blocks()
                .segments()
                .iter()
                .all(|(segment, _)| segment.geometry == self.geometry())
        );
    }
}
