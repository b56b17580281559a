//! The figures are exact whatever the pool is doing, and cost what differs between the snapshots.

use std::cell::Cell;

use fastrand::Rng;

use super::assert_weights;
use crate::admin::pool::Pool;
use crate::admin::request::{Reply, Request};
use crate::backend::Claim;
use crate::fs::check::LostRanges;
use crate::fs::records::Family;
use crate::proofs::replica::refused;
use crate::proofs::rig::{Rig, Setup, noise};

fn delete(names: &[&str], dry_run: bool) -> Request {
    let names = names.iter().map(|name| name.to_string()).collect();
    Request::DeleteSnapshots {
        clone: None,
        names,
        measure: true,
        dry_run,
    }
}

/// Three snapshots. The first two share a large file that nothing else has.
fn with_history(setup: Setup) -> (Rig, Pool) {
    let (rig, pool) = Rig::found(setup);
    pool.crowd(200);
    pool.put("large", &noise(1, 500_000)).unwrap();
    pool.snap("a");
    pool.copy((pool.fs().main_volume(), "large"), "copy");
    pool.put("large", &noise(2, 70_000)).unwrap();
    pool.snap("b");
    pool.delete("large").unwrap();
    pool.delete("copy").unwrap();
    pool.snap("c");
    (rig, pool)
}

#[test]
fn snapshots_free_together_what_neither_frees_alone() {
    let (_rig, pool) = with_history(Setup::rs(2, 1));
    assert_weights(&pool);
    let freed = |request| match pool.ask(request).unwrap() {
        Reply::Freed { freed_bytes } | Reply::WouldFree { freed_bytes, .. } => freed_bytes,
        other => panic!("{other:?}"),
    };
    assert!(freed(delete(&["a"], true)) < 20_000);
    let foretold = freed(delete(&["a", "b", "a"], true));
    assert!(foretold > 570_000);
    refused(pool.ask(delete(&["a", "nothing"], false)), "no snapshot named");
    assert_eq!(pool.snapshot_names(), ["a", "b", "c"]);
    let before = pool.bytes_of(|_| true);
    assert_eq!(freed(delete(&["b", "a", "a"], false)), foretold);
    assert_eq!(before - pool.bytes_of(|_| true), foretold);
    assert_eq!(pool.snapshot_names(), ["c"]);
    assert_weights(&pool);
}

#[test]
fn a_reader_gets_the_same_figures_with_the_index_or_without() {
    let (rig, pool) = with_history(Setup {
        home: true,
        ..Setup::rs(2, 1)
    });
    pool.close().unwrap();
    drop(pool);
    let pool = rig.try_open(Claim::Read).unwrap();
    assert_weights(&pool);
    assert!(pool.blocks().suppose_as_now().is_none());
    pool.fs().consult_index();
    assert!(pool.blocks().suppose_as_now().is_some());
    assert_weights(&pool);
}

#[test]
fn the_figures_are_those_of_one_moment() {
    let (rig, pool) = with_history(Setup::rs(2, 1));
    let fs = pool.fs();
    let expected = rig
        .duplicate()
        .open()
        .fs()
        .weigh(Some(Family::MAIN), &|| Ok(()))
        .unwrap();
    let [a, b] = ["a", "b"].map(|name| pool.snapshot_named(name));
    let calls = Cell::new(0);
    let meddle = || {
        match calls.replace(calls.get() + 1) {
            0 => pool.copy((a, "large"), "back"),
            1 => fs.delete_volume(b)?,
            call @ 2..40 => pool.delete(&format!("file{}", call * 5))?,
            _ => {}
        }
        fs.reap_while(|| true)?;
        fs.sync()
    };
    assert_eq!(fs.weigh(Some(Family::MAIN), &meddle), Ok(expected));
    assert!(calls.get() > 10);
    pool.assert_clean();
}

/// The bytes that the list reads, and that the check of the trees does, in a pool with so many snapshots.
fn costs(files: usize, snapshots: usize) -> (usize, usize) {
    let (rig, mut pool) = Rig::found(Setup {
        home: true,
        disk_bytes: 256 << 20,
        ..Setup::rs(2, 1)
    });
    let numbers = pool.crowd(files);
    let mut rng = Rng::with_seed(1);
    for turn in 0..snapshots {
        for _ in 0..3 {
            pool.write_part(*rng.choice(&numbers).unwrap(), &noise(turn as u64, 300), 0..300);
        }
        pool.snap(&format!("s{turn}"));
    }
    pool = rig.reopen(pool);
    rig.take_reads();
    pool.fs().weigh(Some(Family::MAIN), &|| Ok(())).unwrap();
    let listing = rig.take_reads().bytes;
    assert!(pool.fs().check_volumes(&LostRanges::default()).unwrap().is_empty());
    (listing, rig.take_reads().bytes)
}

#[test]
fn the_list_and_fsck_read_what_the_snapshots_share_at_most_once() {
    let (small_listing, _) = costs(1000, 20);
    let (_, one_check) = costs(30_000, 1);
    let (listing, check) = costs(30_000, 20);
    assert!(
        listing < 3 * small_listing.max(one_check / 12),
        "{listing} against {small_listing}"
    );
    assert!(check < 2 * one_check, "{check} against {one_check}");
}
