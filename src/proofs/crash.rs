//! The crash simulator: cuts the power at every write and flush of a workload, takes disks away, and
//! demands one whole commit, no older than the last acknowledged. Then it does the same to the recovery.

use std::mem::{self, discriminant};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use parking_lot::Mutex;

use super::model::Model;
use super::rig::{Rig, Setup, anchor_in, noise};
use super::run::{Run, Step};
use super::seeds;
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::backend::Claim;
use crate::backend::sim::{Action, Event, Fault, Medium, SimDisk};
use crate::coding::codec::CodecKind;
use crate::shards::head::Compression;
use crate::shards::probe::Urge;

const WORKLOADS: u64 = 13;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Crash {
    PowerCut,
    /// Only the process ends, so what was not flushed is still in the cache.
    Kill,
}

/// The disks just after one write, flush or removal.
struct Moment {
    what: String,
    media: Arc<Vec<Medium>>,
    /// The disks before this round, in which each gets the same request and nothing orders them.
    round_start: Arc<Vec<Medium>>,
    anchor: Option<Vec<u8>>,
}

#[derive(Default)]
struct Recorder {
    moments: Vec<Moment>,
    latest: Arc<Vec<Medium>>,
    round_start: Arc<Vec<Medium>>,
    round_subject: (String, Vec<u8>),
    round: Vec<(usize, Action)>,
}

impl Recorder {
    fn attach(rig: &Rig) -> Arc<Mutex<Self>> {
        let recorder = Arc::new(Mutex::new(Self::default()));
        recorder.lock().restart(rig);
        let shared = recorder.clone();
        let home = rig.home();
        let fixed = rig.anchor.clone();
        rig.rack.observe(move |event, disks| {
            let anchor = home.as_deref().and_then(anchor_in);
            shared.lock().note(event, disks, anchor.or(fixed.clone()));
        });
        recorder
    }

    /// Returns the moments so far, and starts afresh.
    fn restart(&mut self, rig: &Rig) -> Vec<Moment> {
        let moments = mem::take(&mut self.moments);
        *self = Self {
            latest: Arc::new(rig.rack.media()),
            ..Self::default()
        };
        moments
    }

    fn note(&mut self, event: &Event, disks: &[SimDisk], anchor: Option<Vec<u8>>) {
        let contents = if event.action == Action::Put {
            event.bytes.to_vec()
        } else {
            Vec::new()
        };
        let subject = (event.name.into(), contents);
        let repeats = |(disk, action): &(usize, Action)| {
            *disk == event.disk && (discriminant(action) == discriminant(&event.action) || *action == Action::Flush)
        };
        if subject != self.round_subject || self.round.iter().any(repeats) {
            self.round_subject = subject;
            self.round.clear();
            self.round_start = self.latest.clone();
        }
        self.round.push((event.disk, event.action));
        self.latest = Arc::new(disks.iter().map(|disk| disk.medium.clone()).collect());
        let what = format!("{:?} of {} on disk {}", event.action, event.name, event.disk);
        self.moments.push(Moment {
            what,
            media: self.latest.clone(),
            round_start: self.round_start.clone(),
            anchor,
        });
    }
}

impl Moment {
    /// The pool as a crash at this moment leaves it. Some disks may not have taken this round's request yet.
    fn after(&self, crash: Crash, rig: &Rig, rng: &mut Rng) -> Rig {
        let in_order = rng.bool();
        let mut media = Vec::new();
        for (late, early) in self.media.iter().zip(&*self.round_start) {
            let medium = if in_order || rng.u8(..3) > 0 { late } else { early };
            media.push(medium.clone());
        }
        let mut rig = rig.with_media(media);
        rig.anchor = self.anchor.clone();
        if crash == Crash::PowerCut {
            rig.rack.cut_power(rng);
        }
        rig
    }

    /// The disks as they are once a step has returned, if this was its last moment.
    fn at_end_of_step(&self, rig: &Rig) -> Self {
        let media = Arc::new(rig.rack.media());
        Self {
            what: "step's end".into(),
            media: media.clone(),
            round_start: media,
            anchor: self.anchor.clone(),
        }
    }
}

/// One crash, and what must hold after it.
struct Trial<'a> {
    allowed: &'a [Model],
    /// Disks that were unplugged before the crash.
    away: &'a [usize],
    margin: usize,
    rng: &'a mut Rng,
    states: &'a AtomicUsize,
}

impl Trial<'_> {
    /// Unplugs the disks that were away, and `count` more.
    fn unplug(&mut self, rig: &Rig, count: usize) -> Vec<usize> {
        let media = rig.rack.media();
        let mut disks: Vec<_> = (0..media.len())
            .filter(|disk| !media[*disk].is_empty() && !self.away.contains(disk))
            .collect();
        // The first disks are the first to be written, so they are the worst ones to lose.
        if self.rng.u8(..3) > 0 {
            self.rng.shuffle(&mut disks);
        }
        disks.truncate(count);
        rig.rack.set_fault(&[self.away, &disks].concat(), Some(Fault::Gone));
        log::debug!("disks {disks:?} are unplugged, beside {:?}", self.away);
        disks
    }

    /// Opens the pool, which must be in one of the `allowed` states.
    #[track_caller]
    fn open(&self, rig: &Rig, claim: Claim, allowed: &[Model]) -> (Pool, Model) {
        let pool = rig.try_open(claim).unwrap();
        let found = Model::read(pool.fs()).unwrap();
        let differences: Option<Vec<_>> = allowed.iter().map(|state| found.difference(state)).collect();
        assert_eq!(differences, None, "the pool is at no commit that it may be at");
        (pool, found)
    }

    #[track_caller]
    fn assert_opens_sound(&self, rig: &Rig, claim: Claim, allowed: &[Model]) {
        let (pool, _) = self.open(rig, claim, allowed);
        pool.assert_sound();
    }

    fn run(&mut self, rig: &Rig, moment: &Moment) {
        let crash = if self.rng.u8(..6) > 0 {
            Crash::PowerCut
        } else {
            Crash::Kill
        };
        let rig = moment.after(crash, rig, self.rng);
        let counts = [0, self.margin, self.margin, self.rng.usize(..=self.margin)];
        let count = counts[self.rng.usize(..counts.len())];
        let unplugged = self.unplug(&rig, count);
        let recorder = Recorder::attach(&rig);
        if self.rng.u8(..8) == 0 {
            self.assert_opens_sound(&rig, Claim::Read, self.allowed);
            assert!(recorder.lock().moments.is_empty(), "a reader wrote to the shards");
        }
        let (pool, state) = self.open(&rig, Claim::Write, self.allowed);
        let recovery = recorder.lock().restart(&rig);
        self.states.fetch_add(1, SeqCst);
        // A disk that was unplugged has missed the recovery, so a second crash may then take no other.
        let margin_left = if unplugged.is_empty() { self.margin } else { 0 };
        match self.rng.u8(..4) {
            0 => self.crash_during_recovery(&rig, &recovery, margin_left),
            1 => self.crash_after_recovery(&rig, &pool, state, margin_left),
            2 if self.away.is_empty() => {
                rig.rack.set_fault(&unplugged, None);
                assert_catches_up(&pool, &state);
            }
            _ => {}
        }
        pool.assert_sound();
    }

    fn crash_during_recovery(&mut self, rig: &Rig, recovery: &[Moment], disks_to_lose: usize) {
        let moment = self.rng.choice(recovery).unwrap();
        log::debug!("the recovery is cut after the {}", moment.what);
        let rig = moment.after(Crash::PowerCut, rig, self.rng);
        self.unplug(&rig, disks_to_lose);
        self.assert_opens_sound(&rig, Claim::Write, self.allowed);
        self.states.fetch_add(1, SeqCst);
    }

    /// What a recovery has chosen stands: it is on every disk, and what it passed over stays dead.
    fn crash_after_recovery(&mut self, rig: &Rig, pool: &Pool, mut state: Model, disks_to_lose: usize) {
        if self.rng.bool() {
            pool.put("after", &noise(self.rng.u64(..), 3000)).unwrap();
            pool.fs().sync().unwrap();
            state = Model::read(pool.fs()).unwrap();
        }
        rig.rack.cut_power(self.rng);
        let rig = rig.with_media(rig.rack.media());
        self.unplug(&rig, disks_to_lose);
        self.assert_opens_sound(&rig, Claim::Write, &[state]);
    }
}

/// Takes back the disks that have returned, which must mend everything and change nothing.
fn assert_catches_up(pool: &Pool, state: &Model) {
    pool.probe(Urge::Insistent);
    pool.resume(&Job::unwatched()).unwrap();
    assert!(!pool.assert_sound().damage_remains());
    assert_eq!(Model::read(pool.fs()).unwrap().difference(state), None);
}

struct Workload {
    setup: Setup,
    /// The size of the pool's large files.
    large_bytes: usize,
    /// What is done to the pool between plain changes.
    script: &'static [Step],
}

impl Workload {
    fn steps(&self) -> Vec<Step> {
        let mut steps = vec![Step::WriteLarge];
        for step in self.script {
            steps.extend([Step::Change; 5]);
            steps.extend([Step::Sync, Step::Change, Step::Change, *step]);
        }
        steps
    }
}

fn workload(seed: u64) -> Workload {
    use Step::*;
    let encrypted = |setup| Setup { encrypt: true, ..setup };
    let anchored = |setup| Setup { home: true, ..setup };
    match seed % WORKLOADS {
        0 => Workload {
            setup: anchored(Setup::rs(4, 2)),
            large_bytes: 140 << 10,
            script: &[Snapshot, Clone, Tidy, RollBack, Delete, Collect, Reopen],
        },
        1 => Workload {
            setup: anchored(Setup::rs(2, 2)),
            large_bytes: 20 << 10,
            script: &[Snapshot, Reopen, Lose, Sync, Reopen, Return, Collect],
        },
        2 => Workload {
            setup: encrypted(Setup::rs(2, 1)),
            large_bytes: 200 << 10,
            script: &[WriteLarge, WriteLarge, Snapshot, Collect, Delete, Collect],
        },
        3 => Workload {
            setup: Setup::rs(3, 2).packed(Compression::Lz4, None),
            large_bytes: 70 << 10,
            script: &[Snapshot, Rot, Scrub, Replace],
        },
        4 => Workload {
            setup: Setup::rs(2, 2).packed(Compression::Zstd, Some(4096)),
            large_bytes: 30 << 10,
            script: &[Snapshot, Clone, Restripe, Collect],
        },
        5 => Workload {
            setup: Setup::new(CodecKind::Clay, 2, 2),
            large_bytes: 300 << 10,
            script: &[Snapshot, Replace, Lose, Replace],
        },
        6 => Workload {
            setup: Setup::new(CodecKind::Raptorq, 2, 1),
            large_bytes: 70 << 10,
            script: &[AddShard, Snapshot, RemoveShard, Collect],
        },
        7 => Workload {
            setup: Setup::new(CodecKind::Novelpoly, 2, 2),
            large_bytes: 70 << 10,
            script: &[Snapshot, Lose, Sync, Return],
        },
        8 => Workload {
            setup: Setup::rs(2, 1).with_cache_dir(),
            large_bytes: 60 << 10,
            script: &[Snapshot, Clone, Defrag, Collect, Defrag],
        },
        9 => Workload {
            setup: encrypted(Setup::rs(2, 1).banded()),
            large_bytes: 2300 << 10,
            script: &[Defrag],
        },
        10 => Workload {
            setup: Setup::rs(2, 1),
            large_bytes: 20 << 10,
            script: &[Snapshot, Snapshot, Purge, Collect, Hold, Limit, Set],
        },
        11 => Workload {
            setup: Setup::rs(2, 1),
            large_bytes: 40 << 10,
            script: &[Reopen, Reopen, AddShard, Rebalance],
        },
        _ => Workload {
            setup: encrypted(anchored(Setup::rs(2, 1))),
            large_bytes: 20 << 10,
            script: &[AddShard, Restripe, Snapshot, Restripe, Reopen],
        },
    }
}

/// Says where a workload was cut, if the test fails there.
struct Whereabouts<'a> {
    number: u64,
    step: Step,
    moment: &'a Moment,
}

impl Drop for Whereabouts<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "the crash came in step {} ({:?}), after the {}",
                self.number, self.step, self.moment.what
            );
        }
    }
}

fn simulate(seed: u64, states: &AtomicUsize) {
    let workload = workload(seed);
    let mut run = Run::new(workload.setup, seed, workload.large_bytes);
    let mut rng = Rng::with_seed(!seed);
    let recorder = Recorder::attach(&run.rig);
    for step in workload.steps() {
        let margin_before = run.margin();
        let away_before = run.away.clone();
        let allowed = run.step(step);
        // A disk that is catching up counts against the parity, but is there.
        let away = if step == Step::Return {
            Vec::new()
        } else {
            [away_before, run.away.clone()].concat()
        };
        let mut trial = Trial {
            allowed: &allowed,
            away: &away,
            margin: margin_before.min(run.margin()),
            rng: &mut rng,
            states,
        };
        let number = run.steps;
        let moments = recorder.lock().restart(&run.rig);
        for moment in &moments {
            let _whereabouts = Whereabouts { number, step, moment };
            trial.run(&run.rig, moment);
        }
        // Once a step has returned, what it acknowledged must be there.
        if let Some(last) = moments.last() {
            let moment = &last.at_end_of_step(&run.rig);
            let _whereabouts = Whereabouts { number, step, moment };
            trial.allowed = &run.history;
            trial.away = &run.away;
            trial.margin = run.margin();
            trial.run(&run.rig, moment);
        }
    }
}

#[test]
fn every_crash_leaves_a_whole_commit() {
    let wanted = if seeds::soaking() { 100_000 } else { 2_000 };
    let states = AtomicUsize::new(0);
    seeds::for_each(
        |seed| seed < 3 * WORKLOADS || states.load(SeqCst) < wanted,
        |seed| simulate(seed, &states),
    );
    let states = states.into_inner();
    println!("{states} crash states");
    assert!(states >= wanted || seeds::chosen().is_some());
}
