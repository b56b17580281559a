//! The crash simulator: cuts the power at every write and flush of a workload, takes disks away, and
//! demands one whole commit, no older than the last acknowledged. Then it does the same to the recovery.

use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fastrand::Rng;
use parking_lot::Mutex;

use super::model::Model;
use super::rig::{Rig, Setup, noise};
use super::run::{Run, Step};
use super::seeds;
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::backend::Claim;
use crate::backend::sim::{Action, Event, Fault, Medium, SimDisk};
use crate::coding::codec::CodecKind;
use crate::shards::head::Compression;
use crate::shards::probe::Urge;

const WORKLOADS: u64 = 9;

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
        let (shared, home, fixed) = (recorder.clone(), rig.home(), rig.anchor.clone());
        rig.rack.observe(move |event, disks| {
            let anchor = home.as_ref().and_then(|home| std::fs::read(home.join("anchor")).ok());
            shared.lock().note(event, disks, anchor.or(fixed.clone()));
        });
        recorder
    }

    /// Returns the moments so far, and starts afresh.
    fn restart(&mut self, rig: &Rig) -> Vec<Moment> {
        std::mem::replace(
            self,
            Self {
                latest: Arc::new(rig.rack.media()),
                ..Self::default()
            },
        )
        .moments
    }

    fn note(&mut self, event: &Event, disks: &[SimDisk], anchor: Option<Vec<u8>>) {
        let subject = (
            event.name.into(),
            if event.action == Action::Put {
                event.bytes.to_vec()
            } else {
                Vec::new()
            },
        );
        let repeats = |(disk, action): &(usize, Action)| {
            *disk == event.disk && (discriminant(action) == discriminant(&event.action) || *action == Action::Flush)
        };
        if subject != self.round_subject || self.round.iter().any(repeats) {
            (self.round_subject, self.round, self.round_start) = (subject, Vec::new(), self.latest.clone());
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
    /// The pool as a crash leaves it. Unless the power is cut, what was not flushed is still in the cache.
    fn wreck(&self, rig: &Rig, power_cut: bool, rng: &mut Rng) -> Rig {
        let in_order = rng.bool();
        let pick = |(late, early): (&Medium, &Medium)| if in_order || rng.u8(..3) > 0 { late } else { early }.clone();
        let mut rig = rig.with_media(self.media.iter().zip(&*self.round_start).map(pick).collect());
        rig.anchor = self.anchor.clone();
        if power_cut {
            rig.rack.cut_power(rng);
        }
        rig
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

    fn run(&mut self, rig: &Rig, moment: &Moment) {
        let power_cut = self.rng.u8(..6) > 0;
        let rig = moment.wreck(rig, power_cut, self.rng);
        let count = [0, self.margin, self.margin, self.rng.usize(..=self.margin)][self.rng.usize(..4)];
        let unplugged = self.unplug(&rig, count);
        let recorder = Recorder::attach(&rig);
        if self.rng.u8(..8) == 0 {
            self.open(&rig, Claim::Read, self.allowed).0.assert_sound();
            assert!(recorder.lock().moments.is_empty(), "a reader wrote to the shards");
        }
        let (pool, mut state) = self.open(&rig, Claim::Write, self.allowed);
        let recovery = recorder.lock().restart(&rig);
        self.states.fetch_add(1, SeqCst);
        match self.rng.u8(..4) {
            0 => {
                let again = self.rng.choice(&recovery).unwrap();
                log::debug!("the recovery is cut after the {}", again.what);
                let rig = again.wreck(&rig, true, self.rng);
                self.unplug(&rig, if unplugged.is_empty() { self.margin } else { 0 });
                self.open(&rig, Claim::Write, self.allowed).0.assert_sound();
                self.states.fetch_add(1, SeqCst);
            }
            1 => {
                // What a recovery has chosen stands: it is on every disk, and what it passed over stays dead.
                if self.rng.bool() {
                    pool.put("after", &noise(self.rng.u64(..), 3000))
                        .and_then(|_| pool.fs().sync())
                        .unwrap();
                    state = Model::read(pool.fs()).unwrap();
                }
                rig.rack.cut_power(self.rng);
                let rig = rig.with_media(rig.rack.media());
                self.unplug(&rig, if unplugged.is_empty() { self.margin } else { 0 });
                self.open(&rig, Claim::Write, &[state]).0.assert_sound();
            }
            2 if self.away.is_empty() => {
                rig.rack.set_fault(&unplugged, None);
                pool.probe(Urge::Insistent);
                pool.resume(&Job::unwatched()).unwrap();
                assert!(!pool.assert_sound().damage_remains());
                assert_eq!(Model::read(pool.fs()).unwrap().difference(&state), None);
            }
            _ => {}
        }
        pool.assert_sound();
    }
}

/// A pool, the size of its large files, and what is done to it between plain changes.
fn workload(seed: u64) -> (Setup, usize, &'static [Step]) {
    use Step::*;
    let encrypted = |setup| Setup { encrypt: true, ..setup };
    let anchored = |setup| Setup { home: true, ..setup };
    match seed % WORKLOADS {
        0 => (
            anchored(Setup::rs(4, 2)),
            140 << 10,
            &[Snapshot, Clone, Tidy, RollBack, Delete, Collect, Reopen],
        ),
        1 => (
            anchored(Setup::rs(2, 2)),
            20 << 10,
            &[Snapshot, Reopen, Lose, Sync, Reopen, Return, Collect],
        ),
        2 => (
            encrypted(Setup::rs(2, 1)),
            200 << 10,
            &[WriteLarge, WriteLarge, Snapshot, Collect, Delete, Collect],
        ),
        3 => (
            Setup::rs(3, 2).packed(Compression::Lz4, None),
            70 << 10,
            &[Snapshot, Rot, Scrub, Replace],
        ),
        4 => (
            Setup::rs(2, 2).packed(Compression::Zstd, Some(4096)),
            30 << 10,
            &[Snapshot, Clone, Restripe, Collect],
        ),
        5 => (
            Setup::new(CodecKind::Clay, 2, 2),
            300 << 10,
            &[Snapshot, Replace, Lose, Replace],
        ),
        6 => (
            Setup::new(CodecKind::Raptorq, 2, 1),
            70 << 10,
            &[AddShard, Snapshot, RemoveShard, Collect],
        ),
        7 => (
            Setup::new(CodecKind::Novelpoly, 2, 2),
            70 << 10,
            &[Snapshot, Lose, Sync, Return],
        ),
        _ => (
            encrypted(anchored(Setup::rs(2, 1))),
            20 << 10,
            &[AddShard, Restripe, Snapshot, Restripe, Reopen],
        ),
    }
}

/// Says where a workload was cut, if the test fails there.
struct Whereabouts<'a>(u64, Step, &'a Moment);

impl Drop for Whereabouts<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!(
                "the crash came in step {} ({:?}), after the {}",
                self.0, self.1, self.2.what
            );
        }
    }
}

fn simulate(seed: u64, states: &AtomicUsize) {
    let (setup, large_bytes, script) = workload(seed);
    let (mut run, mut rng) = (Run::new(setup, seed, large_bytes), Rng::with_seed(!seed));
    let recorder = Recorder::attach(&run.rig);
    let around = |step: &Step| {
        [
            [Step::Change; 5].as_slice(),
            &[Step::Sync, Step::Change, Step::Change, *step],
        ]
        .concat()
    };
    for step in std::iter::once(Step::WriteLarge).chain(script.iter().flat_map(around)) {
        let (margin, was_away) = (run.margin(), run.away.clone());
        let allowed = run.step(step);
        let margin = margin.min(run.margin());
        // A disk that is catching up counts against the parity, but is there.
        let away = if step == Step::Return {
            Vec::new()
        } else {
            [was_away, run.away.clone()].concat()
        };
        let moments = recorder.lock().restart(&run.rig);
        for moment in &moments {
            let _whereabouts = Whereabouts(run.steps, step, moment);
            Trial {
                allowed: &allowed,
                away: &away,
                margin,
                rng: &mut rng,
                states,
            }
            .run(&run.rig, moment);
        }
        // Once a step has returned, what it acknowledged must be there.
        if let Some(last) = moments.last() {
            let (media, anchor) = (Arc::new(run.rig.rack.media()), last.anchor.clone());
            let end = Moment {
                what: "step's end".into(),
                media: media.clone(),
                round_start: media,
                anchor,
            };
            let _whereabouts = Whereabouts(run.steps, step, &end);
            let margin = run.margin();
            Trial {
                allowed: &run.history,
                away: &run.away,
                margin,
                rng: &mut rng,
                states,
            }
            .run(&run.rig, &end);
        }
    }
}

#[test]
fn every_crash_leaves_a_whole_commit() {
    let (wanted, states) = (if seeds::soaking() { 100_000 } else { 2_000 }, AtomicUsize::new(0));
    seeds::for_each(
        |seed| seed < 3 * WORKLOADS || states.load(SeqCst) < wanted,
        |seed| simulate(seed, &states),
    );
    let states = states.into_inner();
    println!("{states} crash states");
    assert!(states >= wanted || seeds::chosen().is_some());
}
