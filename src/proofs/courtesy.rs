//! Who waits for whom: upkeep for users, and no change for another's cold node.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use super::losses::first_address;
use super::rig::{MIB, Rig, Setup, defrag, noise, replace_shard};
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::backend::demand::InDemand;
use crate::backend::disk::Threading;
use crate::backend::sim::REQUEST_TIME;
use crate::clock::{self, simulated};
use crate::fs::records::{Family, Maker};
use crate::ids::Slot;

/// A pool on disks 0 to 2 with a file that is scattered and has waste in it, and a spare.
fn pool_with_work() -> (Rig, Pool) {
    let (rig, pool) = Rig::found(Setup {
        spares: 1,
        cache_bytes: 24 << 20,
        ..Setup::rs(2, 1).roomy()
    });
    let bytes = noise(1, 48 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    for start in (0..bytes.len()).step_by(4 * MIB) {
        pool.write_part(file, &bytes, start..start + MIB);
    }
    pool.fs().close_log().unwrap();
    (rig, pool)
}

fn keep_busy(pool: &Pool, disk: u32) -> InDemand {
    pool.set().readable(Slot(disk)).unwrap().demand.note().unwrap()
}

#[test]
fn upkeep_waits_for_users_of_its_own_disks_and_still_ends() {
    simulated::start();
    let jobs: [fn(&Rig) -> Request; 4] = [
        |_| Request::Scrub { rate: None },
        |_| Request::Collect,
        |rig| replace_shard(rig.shard(2), rig.shard(4)),
        |_| defrag(None),
    ];
    for (index, job) in jobs.into_iter().enumerate() {
        let time_beside_a_user_of = |disk| {
            let (rig, pool) = pool_with_work();
            let _user = keep_busy(&pool, disk);
            let began = clock::now();
            pool.ask(job(&rig)).unwrap();
            clock::since(began)
        };
        let elsewhere = time_beside_a_user_of(3);
        let here = time_beside_a_user_of(1);
        assert!(
            here > elsewhere * 3 / 2 && here < elsewhere * 10,
            "job {index}: {here:?} against {elsewhere:?}"
        );
    }
}

#[test]
fn reads_and_commits_count_as_demand_and_upkeep_does_not() {
    simulated::start();
    let (rig, pool) = pool_with_work();
    let pool = rig.reopen(pool);
    let busy_after = |work: &dyn Fn()| {
        simulated::advance(Duration::from_secs(1));
        work();
        (0..3)
            .filter(|disk| !pool.set().readable(Slot(*disk)).unwrap().demand.is_quiet())
            .count()
    };
    let view = pool.fs().view(pool.fs().main_volume()).unwrap();
    let file = view.resolve(b"file").unwrap();
    assert_eq!(
        busy_after(&|| assert_eq!(view.read(file, 30 << 20, &mut [0; 100]), Ok(100))),
        1
    );
    drop(view);
    assert_eq!(
        busy_after(&|| drop(pool.ask(Request::Scrub { rate: None }).unwrap())),
        0
    );
    pool.fs().sync().unwrap();
    pool.put("first", b"x").unwrap();
    pool.fs().sync().unwrap();
    pool.put("second", b"x").unwrap();
    assert_eq!(busy_after(&|| pool.fs().sync().unwrap()), 3);
}

#[test]
fn upkeep_does_not_wait_while_a_change_needs_room() {
    simulated::start();
    let (rig, pool) = pool_with_work();
    let _user = keep_busy(&pool, 1);
    let _hurry = pool.blocks().hurry_upkeep();
    let requests = || rig.rack.disks().iter().map(|disk| disk.requests).sum::<u64>();
    let (began, requests_before) = (clock::now(), requests());
    pool.ask(Request::Collect).unwrap();
    let waited = clock::since(began).saturating_sub(REQUEST_TIME * (requests() - requests_before) as u32);
    // Readings of the free space take time too, and count as no request.
    assert!(waited < Duration::from_millis(700), "{waited:?}");
}

#[test]
fn a_change_that_waits_for_a_cold_node_holds_no_other_up() {
    let (rig, mut pool) = Rig::found(Setup {
        threading: Threading::OwnThreads,
        // Without an index, each opening would read every node.
        home: true,
        ..Setup::rs(2, 1).roomy()
    });
    for index in 0..12_000 {
        pool.put(&format!("f{index}"), &noise(index, 1000)).unwrap();
    }
    pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap();
    let changes: [fn(&Pool); 3] = [
        |pool| assert!(pool.put("f5000", b"new").is_ok()),
        |pool| pool.delete("f9000").unwrap(),
        |pool| pool.fs().reap_while(|| true).unwrap(),
    ];
    for (index, change) in changes.into_iter().enumerate() {
        pool = rig.reopen(pool);
        if index == 2 {
            pool.fs()
                .delete_volume(pool.fs().named(Some(Family::MAIN), b"s").unwrap().id)
                .unwrap();
        }
        let warm = pool.put("f10", b"warm").unwrap();
        thread::scope(|scope| {
            let brake = rig.rack.read_brake.write();
            let reads_before = rig.rack.reads_begun.load(SeqCst);
            let cold = scope.spawn(|| change(&pool));
            while rig.rack.reads_begun.load(SeqCst) == reads_before {
                assert!(!cold.is_finished(), "change {index} met no cold node");
                thread::yield_now();
            }
            let (done, outcome) = mpsc::channel();
            let pool = &pool;
            scope.spawn(move || done.send(pool.write_in(pool.fs().main_volume(), warm, 0, b"W")));
            let outcome = outcome.recv_timeout(Duration::from_secs(60));
            drop(brake);
            assert_eq!(outcome, Ok(Ok(())), "beside change {index}");
        });
    }
    assert!(pool.get("f5000").unwrap().starts_with(b"new") && pool.get("f9000").is_err());
}

#[test]
fn readahead_on_a_disk_that_hangs_holds_no_deletion_up() {
    let (rig, pool) = Rig::found(Setup {
        threading: Threading::OwnThreads,
        ..Setup::rs(2, 1).roomy()
    });
    pool.put("file", &noise(1, 4 * MIB)).unwrap();
    let pool = rig.reopen(pool);
    let start = first_address(&pool, "file").0;
    let brake = rig.rack.read_brake.write();
    let reads_before = rig.rack.reads_begun.load(SeqCst);
    pool.blocks().prefetch(vec![
        start + MIB as u64..start + 2 * MIB as u64,
        start + 3 * MIB as u64..start + 4 * MIB as u64,
    ]);
    while rig.rack.reads_begun.load(SeqCst) == reads_before {
        thread::yield_now();
    }
    thread::scope(|scope| {
        let (done, outcome) = mpsc::channel();
        let blocks = pool.blocks();
        scope.spawn(move || {
            blocks.wait_for_readers();
            done.send(())
        });
        let outcome = outcome.recv_timeout(Duration::from_secs(60));
        drop(brake);
        assert_eq!(outcome, Ok(()));
    });
}
