//! A pool and its model, taken through the same steps: changes, snapshots, upkeep and mishaps.
//! A run knows which states a crash may leave, and how many more disks the pool can spare.

mod contents;
mod disks;
mod edits;
mod names;
mod replicas;
mod space;
mod volumes;

use std::sync::Arc;
use std::{fs, mem};

use fastrand::Rng;

use self::replicas::Replica;
use super::model::{Model, Orphan, Volume};
use super::rig::{Rig, Setup, defrag};
use crate::admin::pool::{INDEX_DIR, Pool};
use crate::admin::request::Request;
use crate::block::upkeep::plan::Policy;
use crate::coding::codec::Geometry;
use crate::fs::records::VolumeId;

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
    Purge,
    Hold,
    Limit,
    Weigh,
    Set,
    Rebalance,
    /// Sends a family to a second pool.
    Replicate,
    /// Takes a snapshot back from there.
    Restore,
    Reap,
    Compact,
    Collect,
    Defrag,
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

/// Whether a step promises that everything so far is durable.
enum Durability {
    Promised,
    NotPromised,
}

pub struct Run {
    pub rig: Rig,
    pub model: Model,
    /// The last state that was acknowledged as durable, and every state since.
    pub history: Vec<Model>,
    pub rng: Rng,
    pub steps: u64,
    write_limit: usize,
    /// Files that are open and have no name.
    open: Vec<(VolumeId, Orphan)>,
    /// Disks that are unplugged.
    pub away: Vec<usize>,
    /// Disks that are damaged.
    rotten: Vec<usize>,
    pool: Option<Pool>,
    next_disk: usize,
    replica: Option<Replica>,
}

impl Run {
    pub fn new(setup: Setup, seed: u64, write_limit: usize) -> Self {
        let (rig, pool) = Rig::found(setup);
        let model = Model::read(pool.fs()).unwrap();
        Self {
            rig,
            history: vec![model.clone()],
            model,
            rng: Rng::with_seed(seed),
            steps: 0,
            write_limit,
            open: Vec::new(),
            away: Vec::new(),
            rotten: Vec::new(),
            pool: Some(pool),
            next_disk: setup.shards,
            replica: None,
        }
    }

    pub fn pool(&self) -> &Pool {
        self.pool.as_ref().unwrap()
    }

    fn geometry(&self) -> Geometry {
        self.pool().set().settings().geometry
    }

    /// How many more disks may fail.
    pub fn margin(&self) -> usize {
        self.geometry().m() - self.away.len() - self.rotten.len()
    }

    fn is_healthy(&self) -> bool {
        self.away.is_empty() && self.rotten.is_empty()
    }

    fn pick_volume(&mut self, wanted: impl Fn(&Volume) -> bool) -> Option<VolumeId> {
        let volumes = self.model.volumes.iter().filter(|(_, volume)| wanted(volume));
        let ids: Vec<_> = volumes.map(|(id, _)| *id).collect();
        self.rng.choice(ids)
    }

    /// Takes a step, and returns the states that a crash during it may leave.
    pub fn step(&mut self, step: Step) -> Vec<Model> {
        self.steps += 1;
        log::debug!("step {}: {step:?}", self.steps);
        let durability = self.take(step);
        self.open.retain(|(volume, _)| self.model.volumes.contains_key(volume));
        self.history.push(self.model.clone());
        match durability {
            Durability::Promised => mem::replace(&mut self.history, vec![self.model.clone()]),
            Durability::NotPromised => self.history.clone(),
        }
    }

    /// Whether the disks are in a state for a step.
    fn can_take(&self, step: Step) -> bool {
        let may_grow = self.next_disk < self.rig.rack.disks().len();
        match step {
            Step::Compact | Step::Collect => self.away.is_empty(),
            Step::Lose | Step::Rot => self.margin() > 0,
            Step::AddShard => may_grow && self.is_healthy(),
            Step::RemoveShard | Step::Rebalance => {
                self.is_healthy() && self.rig.members(self.pool()).len() > self.geometry().width()
            }
            Step::Replace => may_grow,
            Step::Restripe => self.is_healthy(),
            Step::Defrag => self.away.is_empty(),
            _ => true,
        }
    }

    #[expect(
        clippy::too_many_lines,
        reason = "one exhaustive match, with a short arm for each step"
    )]
    fn take(&mut self, step: Step) -> Durability {
        if !self.can_take(step) {
            return Durability::NotPromised;
        }
        let has_enough_volumes = self.model.volumes.len() >= VOLUME_LIMIT;
        match step {
            Step::Snapshot | Step::Clone | Step::RollBack | Step::Restore if has_enough_volumes => {
                return self.delete();
            }
            Step::Snapshot => return self.snapshot(),
            Step::Clone => return self.clone_volume(),
            Step::RollBack => return self.roll_back(),
            Step::Delete => return self.delete(),
            Step::Restore => return self.restore(),
            Step::Purge => return self.purge(),
            Step::Hold => return self.hold(),
            Step::Limit => return self.limit(),
            Step::Weigh => self.weigh(),
            Step::Set => self.change_settings(),
            Step::Rebalance => self.rebalance(),
            Step::Replicate => self.replicate(),
            Step::Change => self.change(),
            Step::WriteLarge => self.write_large(),
            Step::Crowd => self.crowd(),
            Step::Disperse => self.disperse(),
            Step::Sync => self.pool().fs().sync().unwrap(),
            Step::Tidy => self.pool().tidy().unwrap(),
            Step::Diff => self.diff(),
            Step::Reap => {
                self.pool().fs().reap_step().unwrap();
            }
            Step::Compact => self.compact(),
            Step::Collect => {
                self.pool().ask(Request::Collect).unwrap();
            }
            Step::Defrag => self.defrag(),
            Step::Reopen => self.reopen(),
            Step::Reindex => self.reindex(),
            Step::Crash => self.crash(),
            Step::Verify => self.verify(),
            Step::Lose => self.lose(),
            Step::Return => self.bring_back(),
            Step::Rot => self.rot(),
            Step::Scrub => self.scrub(),
            Step::AddShard => self.add_shard(),
            Step::RemoveShard => self.remove_shard(),
            Step::Replace => self.replace(),
            Step::Restripe => self.restripe(),
        }
        match step {
            Step::Sync | Step::Tidy | Step::Reopen | Step::Reindex | Step::Crash => Durability::Promised,
            _ => Durability::NotPromised,
        }
    }

    fn compact(&self) {
        let pool = self.pool();
        let plan = pool.blocks().plan(Policy::BACKGROUND);
        pool.blocks().compact(&plan, &|_| Ok(()), pool.fs()).unwrap();
    }

    fn defrag(&self) {
        let pool = self.pool();
        let live_bytes = || {
            pool.fs().reap_while(|| true).unwrap();
            pool.fs().sync().unwrap();
            pool.blocks().totals().live_bytes
        };
        let before = live_bytes();
        pool.ask(defrag(None)).unwrap();
        // Extents that are cut take more items.
        assert!(live_bytes() <= before + 4096, "what was shared is stored twice");
    }

    fn verify(&self) {
        assert_eq!(
            Model::read(self.pool().fs()).unwrap().difference(&self.model),
            None,
            "at step {}",
            self.steps
        );
    }

    fn close_pool(&mut self) {
        self.pool.take().unwrap().close().unwrap();
    }

    /// Opens the pool in a new process, which has no files open.
    fn open_pool(&mut self) {
        self.open.clear();
        self.pool = Some(self.rig.open());
    }

    fn reopen(&mut self) {
        self.close_pool();
        self.open_pool();
        let complaint = self.pool().fs().index_complaint();
        assert!(complaint.is_none(), "{complaint:?}");
    }

    fn reindex(&mut self) {
        self.close_pool();
        if let Some(home) = self.rig.home() {
            fs::remove_dir_all(home.join(INDEX_DIR)).unwrap();
        }
        self.open_pool();
    }

    fn crash(&mut self) {
        self.pool = None;
        self.rig.rack.cut_power(&mut self.rng);
        self.open_pool();
        let found = Model::read(self.pool().fs()).unwrap();
        // States that look alike may differ in what was touched, so from here on all of that is in doubt.
        let mut alike = self.history.iter().filter(|state| state.difference(&found).is_none());
        self.model = alike
            .next_back()
            .expect("a crash left a state that never was, or lost a commit")
            .clone();
        for (id, volume) in self.model.volumes.iter_mut().filter(|(_, volume)| volume.live) {
            let volume = Arc::make_mut(volume);
            volume.touched = volume
                .nodes
                .keys()
                .map(|inode| (*inode, self.steps | u64::from(id.0) << 32))
                .collect();
        }
    }
}
