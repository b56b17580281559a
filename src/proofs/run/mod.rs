//! A pool and its model, taken through the same steps: changes, snapshots, upkeep and mishaps.
//! A run knows which states a crash may leave, and how many more disks the pool can spare.

mod contents;
mod disks;
mod edits;
mod names;
mod volumes;

use std::sync::Arc;

use fastrand::Rng;

use super::model::{Model, Node, Volume};
use super::rig::{Rig, Setup};
use crate::admin::pool::{INDEX_DIR, Pool};
use crate::admin::request::Request;
use crate::backend::sim::Fault;
use crate::block::upkeep::plan::Policy;
use crate::coding::codec::Geometry;
use crate::fs::catalog::VolumeId;
use crate::fs::items::InodeNo;

/// More volumes than this only make the checks slow.
const VOLUME_LIMIT: usize = 7;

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
}
