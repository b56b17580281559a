//! What a seed of `points` stands for: a job, a kind of pool, and the condition of its disks.
//! The pool is prepared once, and each request that is to fail gets a copy of it.

use std::rc::Rc;

use fastrand::Rng;

use super::files::Files;
use super::host::{Host, may_fail};
use crate::admin::job::Progress;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::flow::Flow;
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
    /// In a pool that has yet to get the feature for bands.
    Defrag,
    /// Replicating to another pool, and from one.
    Send,
    Receive,
    /// With the `gc` that erases the bytes.
    Purge,
    Rebalance,
    /// A hold, a quota, other settings and another passphrase.
    Settings,
}

const WORKS: [Work; 24] = [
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
    Work::Defrag,
    Work::Send,
    Work::Receive,
    Work::Purge,
    Work::Rebalance,
    Work::Settings,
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

fn setup(round: u64) -> Setup {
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
    setups[round as usize % setups.len()]
}

impl Trial {
    pub fn new(seed: u64) -> Self {
        let work = WORKS[seed as usize % WORKS.len()];
        let round = seed / TRIALS_PER_ROUND;
        let condition = CONDITIONS[seed as usize / WORKS.len() % CONDITIONS.len()];
        let mut setup = setup(round);
        if work == Work::Defrag {
            setup = Setup {
                is_old: true,
                ..setup.banded()
            };
        }
        if work == Work::Remove {
            setup.shards += 1;
        }
        if work == Work::SpareTakeover || (work == Work::Cancel && round % 2 == 1) {
            setup.spares = 1;
        }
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

    /// A job on a healthy pool must also outlive any one disk, unless it is about a disk that has failed.
    pub fn has_parity_to_spare(&self) -> bool {
        self.condition == Condition::Healthy
            && !matches!(
                self.work,
                Work::CatchUp | Work::SpareTakeover | Work::Clear | Work::Resend
            )
    }

    pub fn needs_much_data(&self) -> bool {
        matches!(
            self.work,
            Work::Resend
                | Work::Cancel
                | Work::Clear
                | Work::Relief
                | Work::Punch
                | Work::Purge
                | Work::Rebalance
                | Work::Settings
        )
    }

    /// Whether the job is about disk 0, which has been away.
    fn takes_a_disk_back(&self) -> bool {
        matches!(self.work, Work::CatchUp | Work::Clear)
    }

    /// A pool with a snapshot, a clone and some waste, which is not open.
    pub fn prepare(&self, rng: &mut Rng) -> Result<Rc<Host>> {
        let (rig, pool) = Rig::found(self.setup);
        let host = Host::new(rig, Files::new(), Vec::new());
        let pool = host.adopt(pool);
        let waste = self.populate(&mut host.files.borrow_mut(), &pool, rng)?;
        self.prepare_for_space(&host, &pool)?;
        if self.work == Work::Cancel {
            self.begin_replacement(&host, &pool);
        }
        host.rig.borrow().rack.set_fault(&self.disks_away(), Some(Fault::Gone));
        host.files.borrow_mut().delete(&pool, &waste)?;
        let len = if self.round % 10 == 4 {
            70_000
        } else {
            rng.usize(1500..5000)
        };
        host.files.borrow_mut().store(&pool, len)?;
        if self.work == Work::Clear {
            pool.ask(Request::Collect)?;
        }
        if self.work == Work::Mount {
            self.crash(&host, &pool, rng)?;
        } else {
            host.unmount()?;
        }
        host.end_passing_faults();
        self.harm_disks(&host, rng);
        Ok(host)
    }

    /// Makes files, a snapshot and a clone in closed segments. Returns the name of the file that is to become waste.
    fn populate(&self, files: &mut Files, pool: &Pool, rng: &mut Rng) -> Result<String> {
        let k = self.setup.settings.geometry.k();
        files.store(pool, rng.usize(1500..5000))?;
        if self.work == Work::Defrag {
            files.store(pool, 6000)?;
            files.scatter(pool)?;
        }
        files.snapshot(pool, "s")?;
        files.clone_volume(pool, "s", "c")?;
        files.write(pool, "c", rng.usize(1500..5000))?;
        if self.work == Work::Punch {
            files.store(pool, 70_000 * k)?;
        }
        let is_about_room = matches!(self.work, Work::Clear | Work::Relief | Work::Punch);
        let waste_len = if is_about_room { 170_000 * k } else { 12_000 };
        let waste = files.store(pool, waste_len)?;
        pool.fs().close_log()?;
        Ok(waste)
    }

    /// Starts to replace a shard, and stops as soon as a segment names the successor or all is copied.
    fn begin_replacement(&self, host: &Host, pool: &Pool) {
        let request = Request::ReplaceShard {
            old: host.shard(self.leaving()),
            new: host.shard(self.setup.shards),
            rate: Some(4000),
            discard_lost: false,
        };
        let is_new = |slot: &Slot| slot.0 as usize == self.setup.shards;
        let has_not_moved = |progress: &Progress| {
            Flow::go_on_if(
                progress.done_bytes < progress.total_bytes
                    && !pool
                        .blocks()
                        .segments()
                        .iter()
                        .any(|(segment, _)| segment.shards.iter().any(is_new)),
            )
        };
        let stopped = pool.execute(&request, &has_not_moved, None);
        assert_eq!(stopped.err(), Some(Error::Interrupted));
    }

    /// The disks that miss the last commits.
    fn disks_away(&self) -> Vec<usize> {
        if self.condition == Condition::Stale {
            (0..self.setup.settings.geometry.m()).collect()
        } else if self.takes_a_disk_back() {
            vec![0]
        } else {
            Vec::new()
        }
    }

    /// Cuts the power, so that the next mount has something to recover.
    fn crash(&self, host: &Host, pool: &Pool, rng: &mut Rng) -> Result<()> {
        // The head names neither of these commits, and the power cut may tear the second.
        host.files.borrow_mut().store(pool, 2000)?;
        host.set_trap(Trap::Blackout { after: rng.u64(2..16) });
        may_fail(host.files.borrow_mut().store(pool, 2000));
        host.cut_power(rng);
        if self.condition == Condition::Rotten {
            // Rot beside a disk that errs makes the last commit look torn. The user must first see what has opened.
            host.files.borrow_mut().await_judgement();
        }
        Ok(())
    }

    /// Kills or rots the first m disks, if that is their condition.
    fn harm_disks(&self, host: &Host, rng: &mut Rng) {
        for disk in 0..self.setup.settings.geometry.m() {
            match self.condition {
                // The disk that catches up is one of the m.
                Condition::Dead if disk == 0 && self.takes_a_disk_back() => {}
                Condition::Dead => host.suffer(disk, Mishap::Dies),
                Condition::Rotten => host.rot(disk, rng),
                Condition::Healthy | Condition::Stale => {}
            }
        }
    }
}
