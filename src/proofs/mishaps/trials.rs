//! What a seed of `points` stands for: a job, a kind of pool, and the condition of its disks.
//! The pool is prepared once, and each request that is to fail gets a copy of it.

use std::rc::Rc;

use fastrand::Rng;

use super::files::Files;
use super::host::{Host, may_fail};
use crate::admin::job::Progress;
use crate::admin::request::Request;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::ids::Slot;
use crate::proofs::rig::{Rig, Setup};
use crate::shards::head::Compression;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Work {
    Mount,
    Commit,
    CatchUp,
    SpareTakeover,
    Replace,
    Remove,
    Restripe,
    Gc,
    Scrub,
    FsckRepair,
    Import,
    IndexRebuild,
    /// Sending a commit again after all the disks were away.
    Resend,
    Cancel,
    /// Taking back a shard whose disk is full of dead files.
    Clear,
    /// Opening a pool with no free byte.
    Relief,
    /// Compacting where no copy fits.
    Punch,
    /// Giving the labels the feature that a file's first flag needs.
    Flag,
}

const WORKS: [Work; 18] = [
    Work::Mount,
    Work::Commit,
    Work::CatchUp,
    Work::SpareTakeover,
    Work::Replace,
    Work::Remove,
    Work::Restripe,
    Work::Gc,
    Work::Scrub,
    Work::FsckRepair,
    Work::Import,
    Work::IndexRebuild,
    Work::Resend,
    Work::Cancel,
    Work::Clear,
    Work::Relief,
    Work::Punch,
    Work::Flag,
];

/// What has become of the first m disks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Healthy,
    Dead,
    Stale,
    Rotten,
}

const CONDITIONS: [Condition; 4] = [Condition::Healthy, Condition::Dead, Condition::Stale, Condition::Rotten];

/// One seed's share of the proof.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    pub work: Work,
    pub condition: Condition,
    pub setup: Setup,
    /// How many times each job and condition have been gone through before.
    pub round: u64,
}

pub const TRIALS_PER_ROUND: u64 = (WORKS.len() * CONDITIONS.len()) as u64;

impl Trial {
    pub fn new(seed: u64) -> Self {
        let (work, round) = (WORKS[seed as usize % WORKS.len()], seed / TRIALS_PER_ROUND);
        let condition = CONDITIONS[seed as usize / WORKS.len() % CONDITIONS.len()];
        // Wide stripes cost several times as much to judge, so they get fewer turns.
        let setups = [
            Setup::rs(2, 1),
            Setup::rs(1, 1),
            Setup {
                shards: 4,
                ..Setup::rs(2, 1)
            },
            Setup::rs(2, 2),
            Setup {
                encrypt: true,
                ..Setup::rs(2, 1)
            },
            Setup {
                encrypt: true,
                ..Setup::rs(1, 1)
            },
            Setup::rs(3, 2),
            Setup::new(CodecKind::Novelpoly, 2, 1),
            Setup {
                shards: 3,
                ..Setup::rs(1, 1)
            },
            Setup::rs(2, 1).packed(Compression::Lz4, None),
            Setup::rs(1, 1).packed(Compression::Lz4, None),
            Setup::rs(2, 1),
            Setup::rs(1, 1),
        ];
        let mut setup = setups[round as usize % setups.len()];
        setup.shards += usize::from(work == Work::Remove);
        setup.spares = usize::from(work == Work::SpareTakeover || (work == Work::Cancel && round % 2 == 1));
        Self {
            work,
            condition,
            setup,
            round,
        }
    }

    /// The disk that is replaced or removed, or that a spare steps in for.
    pub fn leaving(&self) -> usize {
        if self.condition == Condition::Dead && self.work != Work::Cancel {
            0
        } else {
            self.setup.shards - 1
        }
    }

    /// A pool with a snapshot, a clone and some waste, which is not open.
    pub fn prepare(&self, rng: &mut Rng) -> Result<Rc<Host>> {
        let (rig, pool) = Rig::found(self.setup);
        let host = Host::new(rig, Files::new(), Vec::new());
        let (pool, mut files) = (host.adopt(pool), host.files.borrow_mut());
        let weak: Vec<usize> = (0..self.setup.settings.geometry.m()).collect();
        files.store(&pool, rng.usize(1500..5000))?;
        files.snapshot(&pool, "s")?;
        files.clone_volume(&pool, "s", "c")?;
        files.write(&pool, "c", rng.usize(1500..5000))?;
        let is_about_room = matches!(self.work, Work::Clear | Work::Relief | Work::Punch);
        if self.work == Work::Punch {
            files.store(&pool, 70_000 * self.setup.settings.geometry.k())?;
        }
        let waste = files.store(
            &pool,
            if is_about_room {
                170_000 * self.setup.settings.geometry.k()
            } else {
                12_000
            },
        )?;
        pool.fs().close_log()?;
        if self.work == Work::Cancel {
            let (old, new) = (host.shard(self.leaving()), host.shard(self.setup.shards));
            let blocks = pool.blocks();
            let has_not_moved = |progress: &Progress| {
                let is_new = |slot: &Slot| slot.0 as usize == self.setup.shards;
                progress.done_bytes < progress.total_bytes
                    && !blocks
                        .segments()
                        .iter()
                        .any(|(segment, _)| segment.shards.iter().any(is_new))
            };
            let stopped = pool.execute(
                &Request::ReplaceShard {
                    old,
                    new,
                    rate: Some(4000),
                    discard_lost: false,
                },
                &has_not_moved,
                None,
            );
            assert_eq!(stopped.err(), Some(Error::Interrupted));
        }
        let away = match (self.condition, self.work) {
            (Condition::Stale, _) => weak.clone(),
            (_, Work::CatchUp | Work::Clear) => vec![0],
            _ => Vec::new(),
        };
        host.rig.borrow().rack.set_fault(&away, Some(Fault::Gone));
        files.delete(&pool, &waste)?;
        files.store(
            &pool,
            if self.round % 10 == 4 {
                70_000
            } else {
                rng.usize(1500..5000)
            },
        )?;
        if self.work == Work::Clear {
            pool.ask(Request::Collect)?;
        }
        if self.work == Work::Mount {
            // The head names neither of these commits, and the power cut may tear the second.
            files.store(&pool, 2000)?;
            host.rig
                .borrow()
                .rack
                .trap
                .lock()
                .replace(Trap::Blackout { after: rng.u64(2..16) });
            may_fail(files.store(&pool, 2000));
            drop(files);
            host.cut_power(rng);
            if self.condition == Condition::Rotten {
                // Rot beside a disk that errs makes the last commit look torn. The user must first see what has opened.
                host.files.borrow_mut().await_judgement();
            }
        } else {
            drop(files);
            host.unmount()?;
        }
        host.end_passing_faults();
        for disk in weak {
            match self.condition {
                // The disk that catches up is one of the m.
                _ if matches!(self.work, Work::CatchUp | Work::Clear)
                    && disk == 0
                    && self.condition == Condition::Dead => {}
                Condition::Dead => host.suffer(disk, Mishap::Dies),
                Condition::Rotten => host.rot(disk, rng),
                Condition::Healthy | Condition::Stale => {}
            }
        }
        Ok(host)
    }
}
