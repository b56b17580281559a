//! After a rebalance the room of a new disk can be used. It copies little, decodes nothing, and unshares nothing.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crate::admin::job::{Job, Progress};
use crate::admin::pool::Pool;
use crate::admin::request::{Reply, Request};
use crate::admin::scrub::ProblemKind;
use crate::backend::sim::Fault;
use crate::clock::simulated;
use crate::error::Error;
use crate::flow::Flow;
use crate::proofs::replica::refused;
use crate::proofs::rig::{MIB, Rig, Setup, add_shard, noise};
use crate::shards::probe::Urge;

const REBALANCE: Request = Request::Rebalance { rate: None };

/// Writes until the pool is full, and returns how much it took.
fn fill(pool: &Pool, prefix: &str) -> u64 {
    let bytes = noise(1, 200_000);
    let count = (0..)
        .take_while(|index| pool.put(&format!("{prefix}{index}"), &bytes).is_ok())
        .count();
    pool.fs().sync().unwrap();
    (count * bytes.len()) as u64
}

/// A pool on disks of these sizes in MiB, of which it has only the first `members`.
fn on_disks(setup: Setup, sizes: &[u64], members: usize) -> (Rig, Pool) {
    let (rig, pool) = Rig::found(Setup {
        shards: members,
        ..setup
    });
    for (disk, mib) in sizes.iter().enumerate() {
        rig.rack.disk(disk).capacity_bytes = mib << 20;
    }
    pool.blocks().look_at_room();
    pool.set().revise_placement();
    (rig, pool)
}

fn full_with_a_new_disk() -> (Rig, Pool) {
    let (rig, pool) = on_disks(Setup::rs(2, 1), &[6; 4], 3);
    fill(&pool, "old");
    pool.ask(add_shard(rig.shard(3))).unwrap();
    (rig, pool)
}

#[test]
fn nine_tenths_of_the_best_capacity_become_usable() {
    let cases: [(Setup, &[u64], usize); 4] = [
        (Setup::rs(4, 2), &[24; 7], 6),
        (Setup::rs(2, 1), &[16, 16, 16, 200], 3),
        (Setup::rs(2, 1), &[12, 14, 17, 20, 30], 3),
        (Setup::rs(1, 1), &[20, 20, 20, 20], 3),
    ];
    for (setup, sizes, members) in cases {
        let stock = |pool: &Pool| {
            pool.put("shared", &noise(2, MIB)).unwrap();
            pool.snap("s");
            fill(pool, "old") + MIB as u64
        };
        let best = stock(&on_disks(setup, sizes, sizes.len()).1);
        let (rig, pool) = on_disks(setup, sizes, members);
        let before = stock(&pool);
        assert_eq!(pool.status().rebalance_gain_bytes, 0);
        for disk in members..sizes.len() {
            assert!(matches!(pool.ask(add_shard(rig.shard(disk))), Ok(Reply::Advice(_))));
        }
        let (status, live_bytes) = (pool.status(), pool.settled_bytes());
        let Ok(Reply::Moved {
            read_bytes,
            written_bytes,
        }) = pool.ask(REBALANCE)
        else {
            panic!()
        };
        assert!(read_bytes <= written_bytes, "something was decoded");
        let landed: u64 = (members..sizes.len())
            .map(|disk| rig.rack.disk(disk).medium.used_bytes())
            .sum();
        let even_share = before / setup.settings.geometry.k() as u64 * (sizes.len() - members) as u64;
        assert!(
            written_bytes <= landed && written_bytes < even_share,
            "{written_bytes} moved"
        );
        assert_eq!(
            (pool.settled_bytes(), pool.status().rebalance_gain_bytes),
            (live_bytes, 0)
        );
        let gained = fill(&pool, "new");
        println!(
            "{sizes:?}: moved {written_bytes}, gained {gained} of {}, foretold {}",
            best - before,
            status.rebalance_gain_bytes
        );
        assert!(gained * 10 >= (best - before) * 9);
        assert!(gained.abs_diff(status.free_bytes + status.rebalance_gain_bytes) < gained / 4);
        rig.assert_no_disk_ran_full();
        pool.assert_clean();
    }
}

#[test]
fn a_burst_of_writes_fills_equal_disks_evenly() {
    let (rig, pool) = on_disks(Setup::rs(2, 1), &[48; 4], 4);
    for index in 0..20 {
        pool.put(&format!("file{index}"), &noise(index, MIB)).unwrap();
    }
    pool.fs().sync().unwrap();
    let mut used = [0, 1, 2, 3].map(|disk| rig.rack.disk(disk).medium.used_bytes());
    used.sort_unstable();
    assert!(used[3] - used[0] < MIB as u64, "{used:?}");
}

#[test]
fn an_even_pool_moves_nothing_and_a_degraded_one_refuses() {
    let (rig, pool) = on_disks(Setup::rs(2, 1), &[32; 4], 4);
    pool.put("file", &noise(1, 5 * MIB)).unwrap();
    assert!(matches!(pool.ask(REBALANCE), Ok(Reply::Moved { written_bytes: 0, .. })));
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    refused(pool.ask(REBALANCE), "001 is out of service");
}

#[test]
fn a_sweep_meanwhile_spares_the_column_that_is_arriving() {
    let (rig, pool) = full_with_a_new_disk();
    let sweep = |_: &Progress| {
        pool.blocks().sweep(pool.fs()).unwrap();
        simulated::advance(Duration::from_secs(1));
        Flow::GoOn
    };
    simulated::start();
    pool.execute(&Request::Rebalance { rate: Some(1 << 20) }, &sweep, None)
        .unwrap();
    assert!(rig.rack.disk(3).medium.used_bytes() > MIB as u64);
    pool.assert_clean();
}

#[test]
fn a_copy_of_the_new_disk_from_half_way_is_found_to_lack_columns() {
    let (rig, pool) = full_with_a_new_disk();
    simulated::start();
    let steps = AtomicU64::new(0);
    let stop_soon = |_: &Progress| Flow::go_on_if(steps.fetch_add(1, SeqCst) < 4);
    let stopped = pool.execute(&Request::Rebalance { rate: Some(1 << 19) }, &stop_soon, None);
    assert_eq!(stopped.err(), Some(Error::Interrupted));
    let copy = rig.rack.disk(3).medium.durable();
    pool.ask(REBALANCE).unwrap();
    // It is seen to leave, and what comes back is the copy.
    rig.rack.set_fault(&[3], Some(Fault::Gone));
    pool.notice_faults();
    pool.close().unwrap();
    rig.rack.set_fault(&[3], None);
    rig.rack.disk(3).medium = copy;
    let pool = rig.open();
    pool.probe(Urge::Insistent);
    pool.catch_up(&Job::unwatched()).unwrap();
    assert!(
        !pool
            .fsck()
            .problems
            .iter()
            .any(|problem| problem.kind == ProblemKind::Missing)
    );
}
