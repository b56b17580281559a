//! Spares that are too small, and moves that are cancelled.

use std::thread;
use std::time::{Duration, Instant};

use super::host::Host;
use crate::admin::job::Progress;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::status::ShardState;
use crate::backend::sim::{Fault, Mishap};
use crate::clock::simulated;
use crate::error::Error;
use crate::flow::Flow;
use crate::proofs::rig::{MIB, SHARD_TIMEOUT, Setup, remove_shard, replace_shard};

fn states(pool: &Pool) -> Vec<ShardState> {
    pool.status().shards.iter().map(|shard| shard.state).collect()
}

/// Runs a move until it has copied half of what it must.
fn stop_half_way(pool: &Pool, request: &Request) {
    let go_on = |progress: &Progress| {
        simulated::advance(Duration::from_secs(1));
        Flow::go_on_if(progress.done_bytes < progress.total_bytes / 2)
    };
    assert_eq!(pool.execute(request, &go_on, None).err(), Some(Error::Interrupted));
}

#[test]
fn a_spare_that_is_too_small_is_named_and_left_alone() {
    let (host, pool) = Host::mounted(Setup {
        spares: 2,
        ..Setup::rs(2, 1)
    });
    host.rig.borrow().rack.disk(3).capacity_bytes = 2 << 20;
    host.files.borrow_mut().fill(&pool, 5 * MIB as u64, MIB as u64).unwrap();
    let notices = pool.status().notices;
    assert!(
        notices.len() == 1 && notices[0].contains(&format!("{} is too small", host.shard(3))),
        "{notices:?}"
    );
    let refusal = host.ask(replace_shard(host.shard(0), host.shard(3)));
    assert!(refusal.is_err_and(|error| error.to_string().contains("too small")));

    host.suffer(0, Mishap::Dies);
    host.wait(SHARD_TIMEOUT * 2);
    assert_eq!(host.rig.borrow().members(&pool), [1, 2, 3, 4]);
    host.suffer(1, Mishap::Lasting(Fault::Gone));
    host.wait(SHARD_TIMEOUT * 2);
    assert_eq!(
        states(&pool),
        [ShardState::Missing, ShardState::Ok, ShardState::Spare, ShardState::Ok]
    );
    host.judge();
}

#[test]
fn a_spare_that_is_being_removed_is_not_called_on() {
    let (host, pool) = Host::mounted(Setup {
        spares: 1,
        ..Setup::rs(2, 1)
    });
    host.files.borrow_mut().store(&pool, 9000).unwrap();
    host.suffer(0, Mishap::Lasting(Fault::Gone));
    pool.notice_faults();
    simulated::advance(SHARD_TIMEOUT);
    let pool = &*pool;
    let request = remove_shard(host.shard(3));
    // The command has read the spare's role by the time that it waits for this lock.
    let began = Instant::now();
    thread::scope(|scope| {
        let removal = pool.blocks().during_maintenance(|| {
            let removal = scope.spawn(|| pool.execute(&request, &|_| Flow::GoOn, None));
            while !pool.is_changing_roles() {
                assert!(!removal.is_finished() && began.elapsed() < Duration::from_secs(60));
                thread::yield_now();
            }
            pool.call_spares().unwrap();
            removal
        });
        removal.join().unwrap().unwrap();
    });
    assert_eq!(states(pool), [ShardState::Missing, ShardState::Ok, ShardState::Ok]);
    assert!(pool.status().shards.iter().all(|shard| !shard.leaving));
    host.judge();
}

#[test]
fn cancel_puts_everything_back_as_it_was() {
    for kind in ["replace", "spare", "remove"] {
        let shards = if kind == "remove" { 4 } else { 3 };
        let spares = if kind == "spare" { 1 } else { 0 };
        let (host, _) = Host::mounted(Setup {
            shards,
            spares,
            ..Setup::rs(2, 1)
        });
        host.unmount().unwrap();
        let pool = host.open().unwrap();
        host.files.borrow_mut().fill(&pool, 4 * MIB as u64, 300_000).unwrap();
        let before = states(&pool);
        let old = host.shard(0);
        let cancel = Request::CancelShard { shard: old.clone() };
        assert!(
            host.ask(cancel.clone())
                .is_err_and(|error| error.to_string().contains("nothing to cancel"))
        );
        let request = match kind {
            "remove" => remove_shard(old),
            _ => replace_shard(old, host.shard(3)),
        };
        let files_on_it = || host.rig.borrow().rack.disk(0).medium.segment_names();
        let held = files_on_it();
        stop_half_way(&pool, &request);
        pool.blocks().sweep(pool.fs()).unwrap();
        assert!(
            held.iter().all(|name| files_on_it().contains(name)),
            "{kind}: a leaving shard has lost a file"
        );
        host.files.borrow_mut().store(&pool, 300_000).unwrap();

        host.ask(cancel).unwrap();
        assert_eq!(states(&pool), before, "{kind}");
        let status = pool.status();
        assert!(
            status.can_lose == 1 && status.shards.iter().all(|shard| !shard.leaving),
            "{kind}"
        );
        let media = host.rig.borrow().rack.media();
        for (member, _) in pool.set().members() {
            let own = pool
                .blocks()
                .segments()
                .into_iter()
                .filter(|(segment, _)| segment.shards.contains(&member.slot));
            assert_eq!(
                media[member.slot.0 as usize].segment_names().len(),
                own.count(),
                "{kind}: files are left over"
            );
        }
        assert_eq!(media[3].bytes("head").is_some(), kind == "remove");
        assert_eq!(media[3].is_empty(), kind == "replace");
        host.judge();
    }
}

#[test]
fn cancel_needs_the_old_disk_and_not_the_new_one() {
    let (host, _) = Host::mounted(Setup::rs(2, 1));
    host.unmount().unwrap();
    let pool = host.open().unwrap();
    host.files.borrow_mut().fill(&pool, 4 * MIB as u64, 300_000).unwrap();
    let old = host.shard(0);
    stop_half_way(&pool, &replace_shard(old.clone(), host.shard(3)));
    host.suffer(0, Mishap::Lasting(Fault::Gone));
    pool.notice_faults();
    let cancel = Request::CancelShard { shard: old };
    assert!(
        host.ask(cancel.clone())
            .is_err_and(|error| error.to_string().contains("out of service"))
    );
    host.end_passing_faults();
    host.suffer(3, Mishap::Dies);
    host.ask(cancel).unwrap();
    assert_eq!((states(&pool), pool.status().can_lose), (vec![ShardState::Ok; 3], 1));
    host.judge();
}
