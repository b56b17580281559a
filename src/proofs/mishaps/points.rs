//! Every I/O fails once: for each job, its first request meets a mishap, then its second, and so on to
//! its end. That is done with each mishap, on a healthy pool and on pools with no parity to spare.

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::files::{Files, MAIN};
use super::host::{Host, Meanwhile, may_fail};
use crate::admin::create::import;
use crate::admin::job::{Job, Progress};
use crate::admin::pool::{Home, Secret};
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::backend::{Claim, LABEL_FILES};
use crate::clock::simulated;
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::fs::items::{FileFlags, InodeNo};
use crate::ids::Slot;
use crate::proofs::rig::{Rig, SHARD_TIMEOUT, Setup, disk_at, key};
use crate::proofs::seeds;
use crate::shards::head::Compression;
use crate::shards::label::Label;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Work {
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
enum Condition {
    Healthy,
    Dead,
    Stale,
    Rotten,
}

const CONDITIONS: [Condition; 4] = [Condition::Healthy, Condition::Dead, Condition::Stale, Condition::Rotten];

const MISHAPS: [Mishap; 5] = [
    Mishap::Lasting(Fault::IoOnce),
    Mishap::Lasting(Fault::Io),
    // Long enough to outlast the second try that a read gets.
    Mishap::Passing(Fault::Io, Duration::from_millis(18)),
    Mishap::Forgets,
    Mishap::DropsOut(Duration::from_millis(300)),
];

/// One seed's share of the proof.
#[derive(Clone, Copy, Debug)]
struct Trial {
    work: Work,
    condition: Condition,
    setup: Setup,
    /// How many times each job and condition have been gone through before.
    round: u64,
}

const TRIALS_PER_ROUND: u64 = (WORKS.len() * CONDITIONS.len()) as u64;

impl Trial {
    fn new(seed: u64) -> Self {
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
    fn leaving(&self) -> usize {
        if self.condition == Condition::Dead && self.work != Work::Cancel {
            0
        } else {
            self.setup.shards - 1
        }
    }

    /// A pool with a snapshot, a clone and some waste, which is not open.
    fn prepare(&self, rng: &mut Rng) -> Result<Rc<Host>> {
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

    /// Does the job, with the trap set as it begins.
    fn run(&self, host: &Host, trap: Trap) -> Result<()> {
        let set_trap = || host.rig.borrow().rack.trap.lock().replace(trap);
        let (old, new) = (host.shard(self.leaving()), host.shard(self.setup.shards));
        let request = match self.work {
            Work::Replace => Request::ReplaceShard {
                old,
                new,
                rate: None,
                discard_lost: false,
            },
            Work::Remove => Request::RemoveShard {
                shard: old,
                discard_lost: false,
            },
            Work::Restripe => {
                // A mirror has no narrower geometry to go to, so it changes its codec.
                let codec = if self.setup.settings.geometry.k() == 1 {
                    CodecKind::Raptorq
                } else {
                    CodecKind::Rs
                };
                Request::Restripe {
                    data: Some(1),
                    parity: None,
                    codec: Some(codec),
                    rate: None,
                }
            }
            Work::Cancel => Request::CancelShard { shard: old },
            Work::Gc => Request::Collect,
            Work::Scrub => Request::Scrub { rate: None },
            Work::Mount => {
                set_trap();
                return host.mount().map(|_| host.wait(Duration::ZERO));
            }
            Work::Commit => {
                let pool = host.mount()?;
                set_trap();
                for len in [3000, 100] {
                    may_fail(host.files.borrow_mut().store(&pool, len));
                }
                may_fail(host.files.borrow_mut().write(&pool, "c", 2000));
                host.wait(Duration::from_secs(5));
                return host.unmount();
            }
            Work::CatchUp => {
                host.mount()?;
                set_trap();
                host.wait(Duration::from_secs(2));
                return Ok(());
            }
            Work::SpareTakeover => {
                let pool = host.mount()?;
                host.suffer(self.leaving(), Mishap::Lasting(Fault::Io));
                pool.status();
                simulated::advance(SHARD_TIMEOUT);
                set_trap();
                host.wait(Duration::from_secs(2));
                return Ok(());
            }
            Work::Resend => {
                let pool = host.mount()?;
                host.files.borrow_mut().write(&pool, MAIN, 3000)?;
                for disk in 0..self.setup.shards {
                    host.suffer(disk, Mishap::DropsOut(Duration::from_secs(1)));
                }
                assert!(host.files.borrow_mut().sync(&pool).is_err());
                simulated::advance(Duration::from_secs(1));
                set_trap();
                host.wait(Duration::from_secs(1));
                return host.files.borrow_mut().sync(&pool);
            }
            Work::Clear | Work::Relief => {
                let jammed = 0..if self.work == Work::Clear { 1 } else { self.setup.shards };
                jammed.clone().for_each(|disk| host.rig.borrow().jam(disk));
                set_trap();
                let outcome = host.mount().map(|_| host.wait(Duration::from_secs(2)));
                jammed.for_each(|disk| host.rig.borrow().rack.disk(disk).capacity_bytes = self.setup.disk_bytes);
                return outcome;
            }
            Work::Punch => {
                let (pool, rig) = (host.mount()?, host.rig.borrow());
                for disk in 0..self.setup.shards {
                    rig.jam(disk);
                    rig.rack.disk(disk).capacity_bytes += 64 << 10;
                }
                set_trap();
                let outcome = pool.fs().keep_room();
                let has_won = rig.rack.disks()[..self.setup.shards]
                    .iter()
                    .any(|disk| disk.free_bytes() > 120 << 10);
                (0..self.setup.shards).for_each(|disk| rig.rack.disk(disk).capacity_bytes = self.setup.disk_bytes);
                return outcome.and(if has_won { Ok(()) } else { Err(Error::NoSpace) });
            }
            Work::Flag => {
                let pool = host.mount()?;
                set_trap();
                pool.fs()
                    .set_flags(pool.fs().main_volume(), InodeNo::ROOT, FileFlags::NO_DUMP)?;
                let (set, media) = (pool.set(), host.rig.borrow().rack.media());
                for (member, _) in set.members().iter().filter(|(_, health)| health.writable().is_some()) {
                    let label = media[disk_at(&member.location)].durable().bytes(LABEL_FILES[0]);
                    // A disk that has died a moment ago shows none.
                    let lacks = label.is_some_and(|bytes| !Label::decode(&bytes, set.keys()).unwrap().has_file_flags());
                    assert!(
                        !lacks,
                        "a shard in service would be read by a release that knows no flags"
                    );
                }
                return host.files.borrow_mut().store(&pool, 100).map(drop);
            }
            Work::FsckRepair => {
                set_trap();
                may_fail(host.open()?.check(Depth::Fsck, &Job::unwatched()));
                may_fail(host.ask(Request::Collect));
                return host.unmount();
            }
            Work::Import => {
                set_trap();
                return import_and_collect(host);
            }
            Work::IndexRebuild => {
                // With no pool directory, each opening counts the references afresh.
                set_trap();
                host.open()?;
                may_fail(host.ask(Request::Collect));
                return host.unmount();
            }
        };
        host.mount()?;
        set_trap();
        host.ask(request)
    }
}

/// Makes a pool directory, and then frees what the index in it calls dead.
fn import_and_collect(host: &Host) -> Result<()> {
    let (scratch, rig) = (tempfile::tempdir().unwrap(), host.rig.borrow());
    let (dir, secret) = (scratch.path().join("pool"), Secret::Key(key()));
    import(
        &dir,
        &rig.locations(),
        &secret,
        Some(&scratch.path().join("key")),
        &rig.options(Claim::Peek),
    )?;
    rig.rack.trap.lock().take_if(|trap| matches!(trap, Trap::Set { .. }));
    rig.rack.set_fault(&rig.used_disks(), None);
    let pool = Home::read(&dir, None)?.open(&rig.options(Claim::Write))?;
    may_fail(pool.ask(Request::Collect));
    pool.close()
}

/// Says which request failed, if the test does.
struct Whereabouts(Trial, Mishap, u64);

impl Drop for Whereabouts {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self(
                Trial {
                    work, condition, setup, ..
                },
                mishap,
                after,
            ) = self;
            let geometry = setup.settings.geometry;
            eprintln!("{work:?} at {geometry}, {condition:?}: request {after} met {mishap:?} (SHARDFS_POINT={after})");
        }
    }
}

fn fail_each_request(seed: u64, points: &AtomicU64) {
    let trial = Trial::new(seed);
    let prepared = trial.prepare(&mut Rng::with_seed(seed)).unwrap();
    let only: Option<u64> = std::env::var("SHARDFS_POINT").ok().map(|point| point.parse().unwrap());
    // A job on a healthy pool must also outlive any one disk, unless it is about a disk that has failed.
    let has_parity = trial.condition == Condition::Healthy
        && !matches!(
            trial.work,
            Work::CatchUp | Work::SpareTakeover | Work::Clear | Work::Resend
        );
    // The jobs that need much data share their requests out among the mishaps, except in the soak.
    let is_long = matches!(
        trial.work,
        Work::Resend | Work::Cancel | Work::Clear | Work::Relief | Work::Punch
    );
    let stride = if is_long && !seeds::soaking() {
        MISHAPS.len() as u64
    } else {
        1
    };
    for (mishap, first) in MISHAPS
        .into_iter()
        .chain(has_parity.then_some(Mishap::Dies))
        .zip((0..stride).cycle())
    {
        for after in only
            .map_or(first..u64::MAX, |point| point..point + 1)
            .step_by(stride as usize)
        {
            log::debug!("==== request {after} meets {mishap:?}");
            let _whereabouts = Whereabouts(trial, mishap, after);
            let host = prepared.duplicate();
            host.meanwhile.replace(Some(user_at_work(trial.round)));
            let outcome = trial.run(&host, Trap::Set { after, mishap });
            let sprung = matches!(host.rig.borrow().rack.trap.lock().take(), Some(Trap::Sprung));
            // A job that is refused from the start would pass every point.
            assert!(
                sprung || trial.condition != Condition::Healthy || outcome.is_ok(),
                "with no fault: {outcome:?}"
            );
            may_fail(outcome);
            host.judge();
            if !sprung {
                break;
            }
            points.fetch_add(1, SeqCst);
        }
    }
}

/// While a job pauses, a second passes and a user asks for the status. In some pauses the user writes too.
fn user_at_work(round: u64) -> Meanwhile {
    let mut pauses = 0;
    Box::new(move |host, pool| {
        if !host.is_mounted() {
            return;
        }
        pool.status();
        if pauses == round % 3 && host.can_write_meanwhile(pool) {
            let mut files = host.files.borrow_mut();
            may_fail(files.write(pool, MAIN, 1500).and_then(|_| files.sync(pool)));
        }
        simulated::advance(Duration::from_secs(1));
        pauses += 1;
    })
}

#[test]
fn every_request_of_every_job_may_fail() {
    let (wanted, points) = (if seeds::soaking() { 1_000_000 } else { 20_000 }, AtomicU64::new(0));
    let more = |seed| seed < TRIALS_PER_ROUND || points.load(SeqCst) < wanted;
    seeds::for_each(more, |seed| fail_each_request(seed, &points));
    let points = points.into_inner();
    println!("{points} fault points");
    assert!(points >= wanted || seeds::chosen().is_some());
}
