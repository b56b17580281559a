//! Defragmentation: it brings files into order, keeps all that was shared shared, and changes nothing else.

use fastrand::Rng;
use parking_lot::Mutex;

use super::losses::{destroy, first_address};
use super::model::Model;
use super::rig::{MIB, Rig, Setup, defrag, noise};
use super::seeks::reads_of;
use crate::admin::job::Progress;
use crate::admin::pool::Pool;
use crate::admin::request::{Reply, Request};
use crate::backend::sim::Fault;
use crate::clock::simulated;
use crate::error::Error;
use crate::flow::Flow;
use crate::fs::items::InodeNo;
use crate::fs::records::{Family, Maker, VolumeId};
use crate::shards::head::Compression;

const PAGE: usize = 4096;

/// Half noise and half zeros, so that it compresses.
fn contents(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = noise(seed, len);
    for part in bytes.chunks_mut(512) {
        part[256..].fill(0);
    }
    bytes
}

/// Changes random pages of a file, with other data and a commit after each round.
fn scatter(pool: &Pool, volume: VolumeId, file: InodeNo, bytes: &mut [u8], rounds: usize, rng: &mut Rng) {
    for _ in 0..rounds {
        for _ in 0..40 {
            let start = rng.usize(..bytes.len() / PAGE) * PAGE;
            bytes[start..][..PAGE].copy_from_slice(&contents(rng.u64(..), PAGE));
            pool.write_in(volume, file, start, &bytes[start..][..PAGE]).unwrap();
        }
        pool.put("between", &noise(rng.u64(..), MIB / 2)).unwrap();
        pool.fs().sync().unwrap();
    }
}

fn scattered_file(pool: &Pool, name: &str, len: usize, rng: &mut Rng) -> (InodeNo, Vec<u8>) {
    let mut bytes = contents(rng.u64(..), len);
    let file = pool.put(name, &bytes).unwrap();
    scatter(pool, pool.fs().main_volume(), file, &mut bytes, 6, rng);
    (file, bytes)
}

fn snapshot(pool: &Pool, name: &str) -> VolumeId {
    pool.fs()
        .create_snapshot(Family::MAIN, name.as_bytes(), Maker::Person)
        .unwrap()
        .id
}

/// Runs a defragmentation, and returns the bytes that it read.
#[track_caller]
fn moved_bytes(pool: &Pool, path: Option<&str>) -> usize {
    let Reply::Moved { read_bytes, .. } = pool.ask(defrag(path)).unwrap() else {
        unreachable!()
    };
    read_bytes as usize
}

fn live_bytes(pool: &Pool) -> u64 {
    pool.ask(Request::Collect).unwrap();
    pool.blocks().totals().live_bytes
}

#[test]
fn a_file_ends_up_as_if_it_had_been_written_in_order() {
    let (rig, pool) = Rig::found(Setup::rs(4, 2).roomy());
    let (file, bytes) = scattered_file(&pool, "image", 40 * MIB, &mut Rng::with_seed(1));
    let in_order = pool.put("in order", &bytes).unwrap();
    snapshot(&pool, "s");
    let read = |file| {
        let bytes = &bytes;
        move |pool: &Pool| pool.check_part(file, bytes, 0..bytes.len())
    };
    let (pool, ideal) = reads_of(&rig, pool, read(in_order));
    let (pool, before) = reads_of(&rig, pool, read(file));
    assert_eq!(moved_bytes(&pool, Some("in order")), 0);
    assert_eq!(moved_bytes(&pool, Some("image")), bytes.len());
    let (_, after) = reads_of(&rig, pool, read(file));
    assert!(
        before.seeks > ideal.seeks * 3 / 2 && after.seeks <= ideal.seeks + 4,
        "{ideal:?}, {before:?}, {after:?}"
    );
}

#[test]
fn snapshots_clones_copies_and_duplicates_stay_shared() {
    for (compression, dedup_bytes) in [
        (Compression::None, None),
        (Compression::Lz4, None),
        (Compression::None, Some(16 << 10)),
    ] {
        let (rig, pool) = Rig::found(Setup::rs(2, 1).banded().packed(compression, dedup_bytes));
        let rng = &mut Rng::with_seed(2);
        let main = pool.fs().main_volume();
        let (file, mut bytes) = scattered_file(&pool, "image", 8 * MIB, rng);
        let first = snapshot(&pool, "first");
        let clone = pool.fs().create_clone(first, b"clone").unwrap().id;
        scatter(&pool, clone, file, &mut bytes.clone(), 2, rng);
        let copy = pool.put("copy", &[]).unwrap();
        pool.fs().share((main, file, 1000), (main, copy, 77), 6 << 20).unwrap();
        pool.put("duplicate", &bytes[..2 * MIB]).unwrap();
        scatter(&pool, main, file, &mut bytes, 2, rng);
        snapshot(&pool, "second");
        // The live leaves are no longer the snapshot's, though the file is the same in both.
        pool.put("neighbour", b"x").unwrap();

        let model = Model::read(pool.fs()).unwrap();
        let changes = || {
            pool.fs()
                .diff(pool.fs().named(Some(Family::MAIN), b"second").unwrap().id, main)
                .unwrap()
        };
        let versions = || pool.fs().history(Family::MAIN, b"image").unwrap().len();
        let (changes_before, versions_before, live_before) = (changes(), versions(), live_bytes(&pool));
        assert!(moved_bytes(&pool, None) >= 4 * MIB, "{compression:?}");
        assert_eq!(
            moved_bytes(&pool, None),
            0,
            "a second run has found work: {dedup_bytes:?}"
        );
        let live_after = live_bytes(&pool);
        assert!(
            live_after <= live_before + live_before / 100,
            "{live_before} became {live_after}"
        );
        assert_eq!((changes(), versions()), (changes_before, versions_before));
        if dedup_bytes.is_some() {
            // Only the chunks that the image has overwritten in part have been cut, and are forgotten.
            pool.put("again", &pool.get("duplicate").unwrap()).unwrap();
            assert!(
                live_bytes(&pool) < live_after + 600_000,
                "dedup has lost track of the chunks"
            );
            pool.delete("again").unwrap();
        }
        let pool = rig.reopen(pool);
        assert_eq!(Model::read(pool.fs()).unwrap().difference(&model), None);
        pool.assert_clean();
    }
}

#[test]
fn a_leaf_that_many_snapshots_share_is_rewritten_once() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let mut bytes = contents(1, 8 * MIB);
    let file = pool.put("image", &bytes).unwrap();
    // These have the file in one extent, which the move cuts into more than a leaf holds.
    for index in 0..50 {
        snapshot(&pool, &format!("s{index}"));
    }
    scatter(
        &pool,
        pool.fs().main_volume(),
        file,
        &mut bytes,
        12,
        &mut Rng::with_seed(3),
    );
    let model = Model::read(pool.fs()).unwrap();
    let before = live_bytes(&pool);
    moved_bytes(&pool, Some("image"));
    assert!(live_bytes(&pool) < before + 20_000);
    assert_eq!(Model::read(pool.fs()).unwrap().difference(&model), None);
    pool.assert_clean();
}

#[test]
fn changes_between_the_steps_are_kept() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let (file, bytes) = scattered_file(&pool, "image", 12 * MIB, &mut Rng::with_seed(4));
    let main = pool.fs().main_volume();
    let copy = pool.put("copy", &[]).unwrap();
    let state = Mutex::new((bytes, Vec::new(), Rng::with_seed(5)));
    simulated::start();
    let meddle = |_: &Progress| {
        let (bytes, snapshots, rng) = &mut *state.lock();
        let start = rng.usize(..bytes.len() - 50_000);
        bytes[start..][..50_000].copy_from_slice(&noise(rng.u64(..), 50_000));
        pool.write_part(file, bytes, start..start + 50_000);
        pool.fs()
            .share((main, file, start as u64 / 2), (main, copy, 0), 100_000)
            .unwrap();
        snapshots.push((snapshot(&pool, &format!("s{}", snapshots.len())), bytes.clone()));
        Flow::GoOn
    };
    pool.execute(&defrag(None), &meddle, None).unwrap();
    let (bytes, snapshots, _) = state.into_inner();
    assert!(snapshots.len() >= 3);
    let pool = rig.reopen(pool);
    assert!(pool.get("image").unwrap() == bytes);
    assert!(
        snapshots
            .iter()
            .all(|(volume, bytes)| pool.get_in(*volume, "image").unwrap() == *bytes)
    );
    pool.assert_clean();
}

#[test]
fn lost_bytes_stay_lost_and_the_rest_moves() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let (file, bytes) = scattered_file(&pool, "image", 8 * MIB, &mut Rng::with_seed(6));
    pool.fs().close_log().unwrap();
    destroy(&rig, &pool, first_address(&pool, "image"));
    let pool = rig.reopen(pool);
    assert!(matches!(pool.ask(defrag(None)), Err(Error::Lost(_))));
    assert!(pool.get("image").is_err());
    pool.check_part(file, &bytes, 3 * MIB..bytes.len());
}

#[test]
fn it_is_refused_while_a_shard_is_away_and_fits_in_a_pool_that_is_nearly_full() {
    let (rig, pool) = Rig::found(Setup {
        disk_bytes: 12 << 20,
        ..Setup::rs(2, 1)
    });
    let (_, bytes) = scattered_file(&pool, "image", 16 * MIB, &mut Rng::with_seed(7));
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.notice_faults();
    assert!(
        pool.ask(defrag(None))
            .is_err_and(|error| error.to_string().contains("out of service"))
    );
    rig.rack.set_fault(&[0], None);
    let pool = rig.reopen(pool);
    assert!(pool.status().free_bytes < 6 << 20);
    assert_eq!(moved_bytes(&pool, None), bytes.len());
    assert!(pool.get("image").unwrap() == bytes);
    rig.assert_no_disk_ran_full();
}

#[test]
fn it_stops_short_of_growing_the_pool_by_two_percent() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let mut bytes = contents(1, 4 * MIB);
    let file = pool.put("image", &bytes).unwrap();
    // Each snapshot has a leaf of its own, in which the move would cut the file's one extent into hundreds.
    for index in 0..60 {
        pool.put("neighbour", &[index]).unwrap();
        snapshot(&pool, &format!("s{index}"));
    }
    scatter(
        &pool,
        pool.fs().main_volume(),
        file,
        &mut bytes,
        10,
        &mut Rng::with_seed(8),
    );
    let model = Model::read(pool.fs()).unwrap();
    let before = live_bytes(&pool);
    assert!(
        pool.ask(defrag(None))
            .is_err_and(|error| error.to_string().contains("1% more room"))
    );
    assert!(live_bytes(&pool) <= before + before / 50);
    assert_eq!(Model::read(pool.fs()).unwrap().difference(&model), None);
    pool.assert_clean();
}

#[test]
fn gc_reclaims_an_original_that_lay_thinly_among_other_files() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let file = pool.put("thin", &[]).unwrap();
    let bytes = noise(1, 24 * 64 * 1024);
    for (index, start) in (0..bytes.len()).step_by(64 << 10).enumerate() {
        pool.write_part(file, &bytes, start..start + (64 << 10));
        pool.put(&format!("f{index}"), &noise(index as u64, MIB)).unwrap();
        pool.fs().place_now().unwrap();
    }
    let stored_bytes = || {
        pool.ask(Request::Collect).unwrap();
        rig.rack.disk(0).medium.used_bytes()
    };
    let before = stored_bytes();
    assert_eq!(moved_bytes(&pool, None), bytes.len());
    assert!(stored_bytes() <= before + before / 50);
}

#[test]
fn an_extent_that_begins_a_leaf_can_be_cut() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    let bytes = noise(1, 8 * MIB);
    let file = pool.put("image", &[]).unwrap();
    let starts = || (0..bytes.len()).step_by(2 * PAGE);
    for start in starts().rev() {
        pool.write_part(file, &bytes, start..start + 2 * PAGE);
        pool.fs().place_now().unwrap();
    }
    let before = snapshot(&pool, "s");
    // Only the first half of each of the snapshot's extents moves, and gets a key below the extent's own.
    for start in starts() {
        pool.write_part(file, &bytes, start + PAGE..start + 2 * PAGE);
    }
    assert_eq!(moved_bytes(&pool, Some("image")), bytes.len());
    let view = pool.fs().view(before).unwrap();
    let mut page = [0; PAGE];
    for start in (0..bytes.len()).step_by(PAGE) {
        view.read(file, start as u64, &mut page).unwrap();
        assert!(page == bytes[start..][..PAGE]);
    }
    drop(view);
    pool.assert_clean();
}
