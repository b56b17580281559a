//! Outages: the pool keeps what it has accepted while its quorum is away, and goes on by itself.

use std::time::Duration;

use super::files::MAIN;
use super::host::Host;
use crate::admin::open::assemble::await_shards;
use crate::admin::status::{PoolState, ShardState};
use crate::backend::Claim;
use crate::backend::sim::{Fault, Mishap};
use crate::block::Thoroughness;
use crate::clock;
use crate::error::Error;
use crate::proofs::rig::{MIB, SHARD_TIMEOUT, Setup};

const fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn suffer_on_all_disks(host: &Host, mishap: Mishap) {
    let disks = host.rig.borrow().used_disks();
    for disk in disks {
        host.suffer(disk, mishap);
    }
}

#[test]
fn a_suspended_pool_keeps_what_it_accepted_and_commits_it_unasked() {
    let time = seconds(3600);
    let passing = [Fault::Hung, Fault::Io, Fault::Full, Fault::ReadOnly].map(|fault| Mishap::Passing(fault, time));
    for mishap in passing.into_iter().chain([Mishap::DropsOut(time)]) {
        let (host, pool) = Host::mounted(Setup {
            encrypt: true,
            ..Setup::rs(2, 1)
        });
        // This fills several segments, which are on the disks but not flushed when the outage begins.
        host.files.borrow_mut().fill(&pool, 3 * MIB as u64, 700_000).unwrap();
        let last = host.files.borrow_mut().write(&pool, MAIN, 5000).unwrap();
        suffer_on_all_disks(&host, mishap);
        host.wait(seconds(600));
        let status = pool.status();
        assert!(
            status.suspended && status.advice.iter().any(|advice| advice.contains("suspended")),
            "{mishap:?}"
        );
        assert!(matches!(
            host.files.borrow_mut().write(&pool, MAIN, 1),
            Err(Error::Suspended(_))
        ));
        assert!(host.files.borrow_mut().sync(&pool).is_err());
        assert_eq!(pool.get(&last).unwrap().len(), 5000);

        host.end_passing_faults();
        assert!(
            host.wait_until(seconds(30), || pool.known_status().state == PoolState::Healthy),
            "{mishap:?}"
        );
        let accepted = host.files.borrow().now.clone();
        host.files.borrow_mut().resume_from(accepted);
        for disk in 0..3 {
            host.survives_without(&[disk]).unwrap();
        }
    }
}

#[test]
fn changes_and_fsync_wait_for_the_quorum_as_long_as_they_were_told_to() {
    let (host, pool) = Host::mounted(Setup {
        patience: seconds(60),
        ..Setup::rs(2, 1)
    });
    let mut files = host.files.borrow_mut();
    files.write(&pool, MAIN, 9000).unwrap();
    suffer_on_all_disks(&host, Mishap::DropsOut(seconds(40)));
    files.sync(&pool).unwrap();
    suffer_on_all_disks(&host, Mishap::DropsOut(seconds(40)));
    pool.notice_faults();
    files.store(&pool, 9000).unwrap();

    suffer_on_all_disks(&host, Mishap::DropsOut(seconds(100)));
    pool.notice_faults();
    let began = clock::now();
    assert!(matches!(files.write(&pool, MAIN, 1), Err(Error::Suspended(_))));
    assert!((seconds(60)..seconds(62)).contains(&clock::since(began)));
    drop(files);
    host.judge();
}

#[test]
fn closing_takes_the_shards_back_to_save_the_last_changes() {
    for (away, is_saved) in [(30, true), (90, false)] {
        let (host, pool) = Host::mounted(Setup {
            patience: seconds(60),
            ..Setup::rs(2, 1)
        });
        let name = host.files.borrow_mut().write(&pool, MAIN, 9000).unwrap();
        suffer_on_all_disks(&host, Mishap::DropsOut(seconds(away)));
        // The daemon's threads have ended by the time that the pool closes.
        host.kill();
        assert_eq!(pool.close().is_ok(), is_saved);
        host.end_passing_faults();
        assert_eq!(host.open().unwrap().get(&name).is_ok(), is_saved);
    }
}

#[test]
fn a_mount_waits_for_late_disks_and_no_longer_than_it_must() {
    let (host, _) = Host::mounted(Setup {
        patience: seconds(60),
        ..Setup::rs(2, 1)
    });
    host.unmount().unwrap();
    for (late, waited) in [(0, 0), (20, 20), (500, 60)] {
        host.suffer(1, Mishap::DropsOut(seconds(late)));
        let rig = host.rig.borrow();
        let began = clock::now();
        await_shards(&rig.locations(), &rig.options(Claim::Write).transport).unwrap();
        assert_eq!(clock::since(began).as_secs(), waited);
    }
}

#[test]
fn a_commit_that_a_dead_disk_was_to_confirm_is_moved_to_the_others() {
    let mut setup = Setup {
        shards: 4,
        ..Setup::rs(2, 1)
    };
    setup.settings.confirm = 1;
    let (host, pool) = Host::mounted(setup);
    host.files.borrow_mut().write(&pool, MAIN, 9000).unwrap();
    pool.fs().place_now().unwrap();
    let (log, _) = pool.blocks().segments().pop().unwrap();
    let victim = log.shards[0].0 as usize;
    host.suffer(victim, Mishap::Dies);
    assert!(host.files.borrow_mut().sync(&pool).is_err());
    host.wait(seconds(1));
    host.files.borrow_mut().sync(&pool).unwrap();
    for other in 0..4 {
        host.survives_without(&[other]).unwrap();
    }
}

#[test]
fn what_is_written_during_a_commit_stays_in_memory_for_the_next() {
    let (_host, pool) = Host::mounted(Setup {
        disk_bytes: 1 << 30,
        ..Setup::rs(1, 1)
    });
    let blocks = pool.blocks();
    blocks.append(b"before").unwrap();
    let mut cut = blocks.cut(blocks.root(), Thoroughness::Quick).unwrap();
    blocks.append(&vec![1; 2 * MIB]).unwrap();
    blocks.finish(&mut cut, 0).unwrap();
    assert_eq!(blocks.held_bytes(), 2 * MIB as u64);
}

#[test]
fn memory_holds_no_more_than_its_share_for_a_commit() {
    let (host, pool) = Host::mounted(Setup {
        disk_bytes: 64 << 20,
        ..Setup::rs(1, 1)
    });
    for _ in 0..40 {
        host.files.borrow_mut().write(&pool, MAIN, MIB).unwrap();
        assert!(pool.blocks().held_bytes() < 18 * MIB as u64);
    }
}

#[test]
fn an_idle_pool_notices_a_vanished_disk_within_a_minute_and_wakes_no_other() {
    let (host, pool) = Host::mounted(Setup::rs(2, 1));
    host.files.borrow_mut().store(&pool, 9000).unwrap();
    host.wait(seconds(60));
    let rack = host.rig.borrow().rack.clone();
    let requests = || [0, 2].map(|disk| rack.disk(disk).requests);
    let before = requests();
    host.wait(seconds(3600));
    host.suffer(1, Mishap::Lasting(Fault::Gone));
    let is_missing = || pool.known_status().shards[1].state == ShardState::Missing;
    assert!(host.wait_until(seconds(60), is_missing));
    assert_eq!(requests(), before);
}

#[test]
fn no_spare_is_called_for_a_disk_that_is_merely_the_last_back() {
    let (host, pool) = Host::mounted(Setup {
        spares: 1,
        ..Setup::rs(2, 1)
    });
    host.files.borrow_mut().store(&pool, 9000).unwrap();
    suffer_on_all_disks(&host, Mishap::DropsOut(SHARD_TIMEOUT * 3));
    host.suffer(2, Mishap::DropsOut(SHARD_TIMEOUT * 3 + SHARD_TIMEOUT / 2));
    for _ in 0..100 {
        host.wait(seconds(4));
    }
    host.expect_comeback(&pool);
    assert_eq!(pool.status().shards[3].state, ShardState::Spare);
}
