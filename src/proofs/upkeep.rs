//! The work that goes on beside users': the schedule, reclaiming in a full pool, and all of it at once
//! on real threads.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use super::rig::{MIB, Rig, Setup, noise};
use crate::admin::request::Request;
use crate::backend::disk::Threading;
use crate::error::Error;
use crate::fs::period::{Period, Schedule};
use crate::fs::records::{Family, Identity, Maker, VolumeId};
use crate::fs::shown::{Mounts, Replacement, Update, Vanished};

#[test]
fn the_schedule_never_prunes_a_snapshot_that_a_person_named() {
    let (rig, mut pool) = Rig::found(Setup::rs(2, 1));
    // These look like the schedule's own, and one takes a name that it will want.
    let names = ["mine", "auto-hourly-2001-01-01T00", "auto-daily-2030-01-02"];
    for name in names {
        pool.fs()
            .create_snapshot(Family::MAIN, name.as_bytes(), Maker::Person)
            .unwrap();
    }
    pool.fs().set_schedule(Family::MAIN, Schedule([3, 2, 2, 1])).unwrap();
    let mut now: Timestamp = "2030-01-01T00:30:00Z".parse().unwrap();
    for round in 0..120 {
        pool.put("file", &noise(round, 100)).unwrap();
        assert!(
            pool.fs()
                .run_schedule(now)
                .unwrap()
                .iter()
                .all(|pruned| pruned.snapshot != Some(Maker::Person))
        );
        now += SignedDuration::from_hours(if round == 70 { -100 } else { 9 });
        if round == 50 {
            pool = rig.reopen(pool);
        }
    }
    let made_by = |maker| {
        pool.fs()
            .volumes()
            .iter()
            .filter(|volume| volume.snapshot == Some(maker))
            .count()
    };
    assert_eq!(made_by(Maker::Person), names.len());
    assert_eq!(Period::ALL.map(|period| made_by(Maker::Schedule(period))), [3, 2, 2, 1]);
    pool.assert_clean();
}

#[test]
fn a_full_pool_refuses_writes_keeps_its_files_and_empties_again() {
    let (rig, pool) = Rig::found(Setup {
        disk_bytes: 8 << 20,
        ..Setup::rs(2, 1)
    });
    let content = |index: u64| noise(index, 100_000);
    let store = |index: u64| {
        pool.put(&index.to_string(), &content(index))?;
        pool.fs().sync()
    };
    let mut count = 0;
    loop {
        if let Err(refusal) = store(count) {
            assert_eq!(refusal, Error::NoSpace);
            break;
        }
        count += 1;
    }
    assert!(count > 110, "only {count} files fit");
    let pool = rig.reopen(pool);
    for index in (0..count).step_by(2) {
        pool.delete(&index.to_string()).unwrap();
    }
    pool.put("more", &noise(0, 4 * MIB)).unwrap();
    pool.ask(Request::Collect).unwrap();
    assert!(
        (1..count)
            .step_by(2)
            .all(|index| pool.get(&index.to_string()).unwrap() == content(index))
    );
    assert!(rig.rack.disk(0).medium.used_bytes() * 2 <= pool.blocks().totals().live_bytes * 5 / 4);
    pool.assert_clean();
}

/// Bytes that begin with their seed, so that a reader can check them without knowing which write it met.
fn version(seed: u64, len: usize) -> Vec<u8> {
    [seed.to_le_bytes().as_slice(), &noise(seed, len - 8)].concat()
}

fn is_a_version(bytes: &[u8]) -> bool {
    bytes == version(u64::from_le_bytes(*bytes.first_chunk().unwrap()), bytes.len())
}

/// Tells the other threads to stop, also when this one fails.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn reads_writes_snapshots_and_gc_run_together() {
    const FILES: [(&str, usize); 4] = [("a", 500), ("b", 20_000), ("c", 300_000), ("d", 2_500_000)];
    let (rig, pool) = Rig::found(Setup {
        threading: Threading::OwnThreads,
        home: true,
        disk_bytes: 256 << 20,
        ..Setup::rs(2, 2)
    });
    for (name, len) in FILES {
        pool.put(name, &version(0, len)).unwrap();
    }
    let stop = AtomicBool::new(false);
    let repeat = |seed: u64, work: &dyn Fn(&mut Rng)| {
        let _stop = StopOnDrop(&stop);
        let mut rng = Rng::with_seed(seed);
        while !stop.load(SeqCst) {
            work(&mut rng);
        }
    };
    let read = |rng: &mut Rng| {
        let volume = rng.choice(pool.fs().volumes()).unwrap();
        let (name, len) = rng.choice(FILES).unwrap();
        match pool.get_in(volume.id, name) {
            Ok(bytes) => assert!(bytes.len() == len && is_a_version(&bytes), "{name} is a mix of writes"),
            Err(error) => assert_eq!(error, Error::Stale),
        }
    };
    let snapshot = |rng: &mut Rng| {
        pool.fs()
            .create_snapshot(Family::MAIN, rng.u64(..).to_string().as_bytes(), Maker::Person)
            .unwrap();
        let snapshots: Vec<_> = pool
            .fs()
            .volumes()
            .into_iter()
            .filter(|volume| !volume.is_live())
            .collect();
        if snapshots.len() > 3 {
            pool.fs().delete_volume(rng.choice(snapshots).unwrap().id).unwrap();
        }
    };
    let collect = |_: &mut Rng| {
        pool.ask(Request::Collect).unwrap();
    };
    let write = |seed: u64| {
        let mut rng = Rng::with_seed(seed);
        for _ in 0..100 {
            let (name, len) = rng.choice(FILES).unwrap();
            pool.put(name, &version(rng.u64(..), len)).unwrap();
            if rng.u8(..4) == 0 {
                pool.fs().sync().unwrap();
            }
        }
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| repeat(1, &read));
        scope.spawn(|| repeat(2, &read));
        scope.spawn(|| repeat(3, &snapshot));
        scope.spawn(|| repeat(4, &collect));
        let writers = [scope.spawn(|| write(5)), scope.spawn(|| write(6))];
        for writer in writers {
            writer.join().unwrap();
        }
    });
    assert!(
        pool.set()
            .head(|head| !head.jobs.data_lost && head.members.iter().all(|member| member.errors == 0))
    );
    let pool = rig.reopen(pool);
    assert!(FILES.iter().all(|(name, _)| is_a_version(&pool.get(name).unwrap())));
    pool.assert_clean();
}

/// Stands for a mount of one snapshot.
struct MountOf(VolumeId);

impl Mounts for MountOf {
    fn write_back(&self, _: Option<Family>) {}

    fn follow_replacement(&self, _: Replacement) {}

    fn follow_vanished(&self, _: &[Vanished]) {}

    fn follow_update(&self, _: Update) {}

    fn may_hold_pages(&self) -> bool {
        false
    }

    fn resting_on(&self, volume: Identity) -> Option<String> {
        (volume.id == self.0).then(|| "/backup".into())
    }
}

#[test]
fn a_snapshot_that_is_mounted_is_pruned_later() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.fs().set_schedule(Family::MAIN, Schedule([1, 0, 0, 0])).unwrap();
    let run = |hour: i64| {
        pool.put(&hour.to_string(), b"x").unwrap();
        pool.fs()
            .run_schedule(Timestamp::from_second(hour * 3600).unwrap())
            .unwrap()
            .len()
    };
    assert_eq!(run(0), 0);
    let first = pool.fs().volumes().pop().unwrap().id;
    let mount: Arc<dyn Mounts> = Arc::new(MountOf(first));
    pool.fs().show_through(Arc::downgrade(&mount));
    assert_eq!([run(1), run(2)], [0, 1]);
    assert!(pool.fs().volume(first).is_ok());
    drop(mount);
    assert_eq!(run(3), 2);
}
