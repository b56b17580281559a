//! Full pools: what `df` offers fits, deleting always works, and no disk is ever filled to its last byte.

use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::files::{MAIN, read_all};
use super::host::Host;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::status::{PoolState, ShardState};
use crate::backend::Claim;
use crate::backend::sim::{Fault, Mishap, Trap};
use crate::block::Thoroughness;
use crate::coding::codec::CodecKind;
use crate::error::{Error, Result};
use crate::fs::Cost;
use crate::fs::attrs::SetAttrs;
use crate::ids::Slot;
use crate::proofs::rig::{MIB, Rig, Setup, noise};
use crate::shards::probe::Records;

fn small(setup: Setup) -> Setup {
    Setup {
        disk_bytes: 8 << 20,
        ..setup
    }
}

fn offered(pool: &Pool) -> u64 {
    pool.status().free_bytes
}

fn used(pool: &Pool) -> u64 {
    let (used_bytes, _) = pool.usage();
    used_bytes
}

fn is_healthy_soon(host: &Host, pool: &Pool) -> bool {
    host.wait_until(Duration::from_secs(60), || {
        pool.known_status().state == PoolState::Healthy
    })
}

/// A small pool with this many small files in it.
fn with_small_files(count: usize) -> (Rig, Pool) {
    let (rig, pool) = Rig::found(small(Setup::rs(2, 1)));
    for index in 0..count {
        pool.put(&index.to_string(), &noise(index as u64, 2000)).unwrap();
    }
    pool.fs().sync().unwrap();
    (rig, pool)
}

fn fill_up(pool: &Pool) {
    for index in 0.. {
        if let Err(refusal) = pool.put(&format!("big{index}"), &noise(index, 100_000)) {
            assert_eq!(refusal, Error::NoSpace);
            return;
        }
    }
}

fn touch(pool: &Pool, name: &str) -> Result<()> {
    pool.fs().edit(pool.fs().main_volume(), Cost::Alters, |txn| {
        let inode = txn.resolve(name.as_bytes())?;
        let attrs = SetAttrs {
            mode: Some(0o600),
            ..SetAttrs::default()
        };
        txn.set_attrs(inode, attrs)?;
        Ok(())
    })
}

#[test]
fn what_df_offers_can_be_written_and_little_more() {
    let setups = [
        Setup::rs(1, 1),
        Setup::rs(4, 2),
        Setup {
            mixed: true,
            ..Setup::rs(2, 1)
        },
        Setup {
            mixed: true,
            shards: 5,
            ..Setup::rs(2, 1)
        },
        Setup::new(CodecKind::Clay, 3, 2),
    ];
    for (setup, file_bytes) in setups
        .into_iter()
        .flat_map(|setup| [64 << 10, 1 << 20].map(|bytes| (setup, bytes)))
    {
        let (host, pool) = Host::mounted(small(setup));
        let mut files = host.files.borrow_mut();
        let foresee = |bytes| pool.fs().admit(Cost::Foresees(bytes)).err();
        assert_eq!(
            (foresee(offered(&pool)), foresee(offered(&pool) + 1)),
            (None, Some(Error::NoSpace))
        );
        for round in 0..2 {
            files
                .fill(&pool, offered(&pool), file_bytes)
                .unwrap_or_else(|error| panic!("{setup:?}, {round}: {error}"));
            let promised = used(&pool);
            assert_eq!(files.fill(&pool, u64::MAX, 64 << 10), Err(Error::NoSpace));
            assert!(
                used(&pool) < promised + promised / 3 && offered(&pool) == 0,
                "{setup:?}"
            );
            for name in files.now[MAIN].keys().step_by(3).cloned().collect::<Vec<_>>() {
                files.delete(&pool, &name).unwrap();
            }
            assert!(offered(&pool) > 0);
        }
        host.rig.borrow().assert_no_disk_ran_full();
    }
}

#[test]
fn space_that_is_freed_thinly_is_there_to_write_to() {
    let (_, pool) = Rig::found(Setup {
        disk_bytes: 96 << 20,
        ..Setup::rs(2, 1)
    });
    let content = noise(0, 32 << 10);
    let mut count: usize = 0;
    // The first refusal means that the pool is full.
    while pool.put(&count.to_string(), &content).is_ok() {
        count += 1;
    }
    for index in (0..count).step_by(50) {
        pool.delete(&index.to_string()).unwrap();
    }
    pool.fs().sync().unwrap();
    let free_bytes = offered(&pool) as usize;
    assert!(
        free_bytes > count / 50 * content.len() / 4,
        "{free_bytes} bytes are offered"
    );
    for index in 0..free_bytes / content.len() {
        pool.put(&format!("later{index}"), &content).unwrap();
    }
}

#[test]
fn df_counts_on_a_small_disk_that_is_away() {
    let (host, pool) = Host::mounted(Setup::rs(2, 1));
    host.rig.borrow().rack.disk(2).capacity_bytes = 6 << 20;
    let whole = offered(&pool);
    host.unmount().unwrap();
    host.suffer(2, Mishap::Lasting(Fault::Gone));
    let pool = host.mount().unwrap();
    assert!(offered(&pool).abs_diff(whole) < 100_000);
    assert_eq!(
        host.files.borrow_mut().fill(&pool, u64::MAX, 200_000),
        Err(Error::NoSpace)
    );
    assert!(used(&pool) >= whole);
    host.end_passing_faults();
    assert!(is_healthy_soon(&host, &pool));
    host.rig.borrow().assert_no_disk_ran_full();
}

/// A pool that is nearly full, all of whose files were replaced while disk 2 was away.
fn rewritten_without_a_disk() -> (Rc<Host>, Rc<Pool>) {
    let (host, pool) = Host::mounted(small(Setup::rs(2, 1)));
    let mut files = host.files.borrow_mut();
    let bytes = offered(&pool) * 9 / 10;
    files.fill(&pool, bytes, 500_000).unwrap();
    files.sync(&pool).unwrap();
    host.suffer(2, Mishap::Lasting(Fault::Gone));
    files.clear_out(&pool, 0).unwrap();
    files.fill(&pool, bytes, 500_000).unwrap();
    files.sync(&pool).unwrap();
    drop(files);
    (host, pool)
}

#[test]
fn a_returning_disk_is_cleared_before_it_catches_up() {
    let (host, pool) = rewritten_without_a_disk();
    host.end_passing_faults();
    assert!(is_healthy_soon(&host, &pool));
    host.rig.borrow().assert_no_disk_ran_full();
}

#[test]
fn a_disk_that_is_full_of_dead_files_is_cleared_and_returns_when_it_has_room() {
    let (host, pool) = rewritten_without_a_disk();
    host.rig.borrow().jam(2);
    host.rig.borrow().rack.disk(2).capacity_bytes /= 2;
    host.end_passing_faults();
    host.wait(Duration::from_secs(3600));
    let status = pool.status();
    assert!(status.shards[2].state == ShardState::Faulted && status.advice.concat().contains("free some room"));
    assert!(
        host.rig
            .borrow()
            .rack
            .disk(2)
            .medium
            .segment_names()
            .iter()
            .all(|name| pool.blocks().knows(name))
    );
    host.rig.borrow().rack.disk(2).capacity_bytes = 8 << 20;
    assert!(is_healthy_soon(&host, &pool));
    host.judge();
}

#[test]
fn an_fsync_after_each_small_change_never_uses_up_a_full_pool() {
    const COUNT: usize = 1200;
    let (rig, mut pool) = with_small_files(COUNT);
    fill_up(&pool);
    let mut names: Vec<String> = (0..COUNT).map(|index| index.to_string()).collect();
    Rng::with_seed(1).shuffle(&mut names);
    for change in [touch, Pool::delete] {
        for name in &names {
            change(&pool, name).unwrap();
            pool.fs().sync().unwrap();
        }
        pool = rig.reopen(pool);
    }
    pool.ask(Request::AddShard {
        shard: rig.shard(3),
        spare: false,
        advise: true,
    })
    .unwrap();
    rig.assert_no_disk_ran_full();
    pool.assert_clean();
}

#[test]
fn copying_shared_nodes_stops_in_time_however_often_the_pool_is_opened() {
    const COUNT: usize = 4000;
    let (rig, mut pool) = with_small_files(COUNT);
    let mut clones = Vec::new();
    for name in 0..12 {
        clones.push(
            pool.fs()
                .create_clone(pool.fs().main_volume(), name.to_string().as_bytes())
                .unwrap()
                .id,
        );
    }
    fill_up(&pool);
    let mut refusals = 0;
    for clone in &clones {
        for index in (0..COUNT).step_by(20) {
            let outcome = pool.fs().edit(*clone, Cost::Alters, |txn| {
                txn.set_attrs(txn.resolve(index.to_string().as_bytes())?, SetAttrs::default())
            });
            if let Err(error) = outcome {
                assert_eq!(error, Error::NoSpace);
                refusals += 1;
                break;
            }
        }
        pool = rig.reopen(pool);
    }
    assert!(refusals >= 3, "only {refusals} clones met the limit");
    let room = pool.blocks().look_at_room();
    assert!(room.left_for_new() >= room.floors.compaction);
    for clone in clones {
        pool.fs().delete_volume(clone).unwrap();
    }
    for index in 0..COUNT / 4 {
        pool.delete(&index.to_string()).unwrap();
    }
    pool.put("after", &noise(0, MIB)).unwrap();
    rig.assert_no_disk_ran_full();
}

#[test]
fn a_restripe_that_cannot_fit_is_refused_or_stops_in_time() {
    let restripe = |data| Request::Restripe {
        data: Some(data),
        parity: None,
        codec: None,
        rate: None,
    };
    let (host, pool) = Host::mounted(small(Setup::rs(2, 1)));
    host.files.borrow_mut().fill(&pool, offered(&pool), 200_000).unwrap();
    assert!(
        host.ask(restripe(1))
            .is_err_and(|error| error.to_string().contains("would not fit"))
    );

    host.files.borrow_mut().clear_out(&pool, 30).unwrap();
    host.ask(Request::Collect).unwrap();
    host.meanwhile.replace(Some(Box::new(|host, _| {
        for disk in host.rig.borrow().rack.disks().iter_mut() {
            disk.capacity_bytes = 9 << 19;
        }
    })));
    assert!(
        host.ask(restripe(1))
            .is_err_and(|error| error.to_string().contains("the pool is full"))
    );
    host.unmount().unwrap();
    host.mount_and_read();
    host.files.borrow_mut().clear_out(&host.pool().unwrap(), 3).unwrap();
    host.rig.borrow().assert_no_disk_ran_full();
    host.judge();
}

#[test]
fn a_pool_with_no_free_byte_opens_if_it_has_waste() {
    let (rig, pool) = with_small_files(1500);
    for index in (0..1500).step_by(10) {
        pool.delete(&index.to_string()).unwrap();
        pool.fs().sync().unwrap();
    }
    let before = read_all(&pool).unwrap();
    drop(pool);
    for disk in 0..3 {
        rig.jam(disk);
    }
    let pool = rig.open();
    assert!(read_all(&pool).unwrap() == before);
    for index in (1..1500).step_by(2) {
        pool.delete(&index.to_string()).unwrap();
    }
    let pool = rig.reopen(pool);
    pool.assert_clean();
    assert_eq!(pool.status().state, PoolState::Healthy);
}

#[test]
fn a_punched_segment_that_cannot_be_compacted_at_once_is_compacted_later() {
    let (host, pool) = Host::mounted(Setup::rs(2, 1));
    let mut files = host.files.borrow_mut();
    files.store(&pool, 20_000).unwrap();
    let waste = files.store(&pool, 300_000).unwrap();
    pool.fs().close_log().unwrap();
    files.delete(&pool, &waste).unwrap();
    drop(files);
    host.unmount().unwrap();
    for disk in 0..3 {
        host.rig.borrow().jam(disk);
    }
    // The third disk is read, and takes no copy, so a copy would be less safe than the original.
    host.suffer(2, Mishap::Lasting(Fault::ReadOnly));
    host.open().unwrap();
    host.unmount().unwrap();
    host.rig.borrow().rack.disk(2).capacity_bytes += 1 << 20;
    host.end_passing_faults();
    let view = host.rig.borrow().try_open(Claim::Peek).unwrap();
    assert!(view.set().head(|head| !head.annex.hollowed.is_empty()));
    host.mount_and_read();
    host.wait(Duration::from_secs(10));
    host.unmount().unwrap();
    let pool = host.rig.borrow().try_open(Claim::Read).unwrap();
    assert!(pool.fsck().problems.is_empty() && pool.set().head(|head| head.annex.hollowed.is_empty()));
}

#[test]
fn a_pool_whose_disks_a_lost_write_has_filled_opens() {
    // The write ends in the last commit's segment, or goes on in others.
    for disk_bytes in [1 << 30, 32 << 20] {
        let (rig, pool) = Rig::found(Setup {
            disk_bytes,
            ..Setup::rs(2, 1)
        });
        pool.put("file", &noise(1, 100_000)).unwrap();
        pool.fs().sync().unwrap();
        pool.put("lost", &noise(2, 5 * MIB)).unwrap();
        drop(pool);
        for disk in 0..3 {
            rig.jam(disk);
        }
        let pool = rig.reopen(rig.open());
        assert!(pool.get("file").unwrap() == noise(1, 100_000));
        pool.assert_clean();
    }
}

#[test]
fn a_pool_with_no_free_byte_and_no_waste_says_what_to_do() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.put("file", &noise(1, 100_000)).unwrap();
    pool.close().unwrap();
    for disk in 0..3 {
        rig.jam(disk);
    }
    assert!(
        rig.try_open(Claim::Write)
            .is_err_and(|error| error.to_string().contains("A pool with no free byte"))
    );
    for disk in rig.rack.disks().iter_mut() {
        disk.capacity_bytes += 1 << 20;
    }
    let pool = rig.open();
    assert!(pool.get("file").unwrap() == noise(1, 100_000));
    pool.delete("file").unwrap();
    pool.close().unwrap();
}

#[test]
fn what_a_last_commit_freed_is_not_punched_out_while_that_commit_could_be_passed_over() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.put("file", &noise(1, 400_000)).unwrap();
    pool.fs().close_log().unwrap();
    pool.delete("file").unwrap();
    pool.fs().sync().unwrap();
    let view = rig.try_open(Claim::Peek).unwrap();
    let waste_bytes = |view: &Pool| -> u64 {
        view.blocks()
            .find_waste(&view.fs().prove_dead().unwrap().unwrap())
            .iter()
            .map(|waste| waste.bytes())
            .sum()
    };
    assert!(waste_bytes(&view) < 50_000);
    pool.tidy().unwrap();
    assert!(waste_bytes(&rig.try_open(Claim::Peek).unwrap()) > 150_000);
}

#[test]
fn a_dropped_segment_is_neither_swept_nor_a_leftover_until_a_head_names_its_commit() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.put("file", &noise(1, 9000)).unwrap();
    pool.fs().close_log().unwrap();
    let entry = pool.blocks().closed_segments().remove(0);
    let name = entry.segment.file_name();
    let is_leftover = || rig.try_open(Claim::Peek).unwrap().blocks().is_leftover(&name);
    let is_swept = || {
        pool.blocks()
            .sweep_returning(Slot(0), &pool.set().writable(Slot(0)).unwrap())
            .unwrap();
        rig.rack.disk(0).medium.bytes(&name).is_none()
    };
    assert!(
        pool.blocks()
            .rewrite_without_commit(&pool.blocks().group_of(entry))
            .unwrap()
    );
    assert!(!is_leftover() && !is_swept());
    pool.fs().commit(Thoroughness::Quick).unwrap();
    assert!(!is_leftover() && !is_swept());
    pool.tidy().unwrap();
    assert!(is_leftover() && is_swept());
}

#[test]
fn a_full_disk_is_cleared_whichever_request_fails_as_it_returns() {
    let (before, pool) = rewritten_without_a_disk();
    pool.tidy().unwrap();
    before.rig.borrow().jam(2);
    before.rig.borrow().rack.disk(2).capacity_bytes /= 2;
    for after in 0..16 {
        let host = before.duplicate();
        host.suffer(2, Mishap::Lasting(Fault::Gone));
        let pool = host.mount().unwrap();
        host.wait(Duration::from_secs(60));
        host.end_passing_faults();
        let mishap = Mishap::Lasting(Fault::IoOnce);
        host.set_trap(Trap::Set { after, mishap });
        host.wait(Duration::from_secs(600));
        let left = host.rig.borrow().rack.disk(2).medium.segment_names();
        assert!(left.iter().all(|name| pool.blocks().knows(name)), "request {after}");
    }
}

#[test]
fn a_sweep_whose_listing_has_failed_is_tried_again() {
    let (host, pool) = Host::mounted(small(Setup::rs(2, 1)));
    let stray = format!("segments/0000/{:016x}-{:032x}", 0, 1);
    let backend = host.rig.borrow().rack.backend(0);
    backend.write(&stray, 0, &[0; 4096]).unwrap();
    host.suffer(0, Mishap::Lasting(Fault::IoOnce));
    pool.blocks().sweep(pool.fs()).unwrap();
    assert!(backend.list().unwrap().contains(&stray));
    host.wait(Duration::from_secs(600));
    pool.blocks().sweep_if_due(pool.fs()).unwrap();
    assert!(!backend.list().unwrap().contains(&stray));
}
