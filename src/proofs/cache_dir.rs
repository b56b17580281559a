//! The cache directory: it spares the disks, shows nothing, and is never believed without proof.

use std::fs;
use std::path::PathBuf;

use fastrand::Rng;

use super::losses::destroy;
use super::model::Model;
use super::rig::{Reads, Rig, Setup, noise};
use super::seeks::reads_of;
use crate::admin::pool::Pool;
use crate::admin::request::{Reply, Request};

const NAME: &str = "a name that must stay secret";

fn pool_with_files() -> (Rig, Pool) {
    let (rig, pool) = Rig::found(Setup {
        encrypt: true,
        // Without an index, each opening would read every node.
        home: true,
        ..Setup::rs(2, 1).banded().with_cache_dir()
    });
    for index in 0..2000 {
        pool.put(&format!("{NAME} {index}"), &noise(index, 1000)).unwrap();
    }
    (rig, pool)
}

fn cache_file(rig: &Rig) -> PathBuf {
    fs::read_dir(rig.cache_dir()).unwrap().next().unwrap().unwrap().path()
}

/// Reads every name and every file, which all lie in tree nodes.
fn read_tree(rig: &Rig, pool: Pool, model: &Model) -> (Pool, Reads) {
    reads_of(rig, pool, |pool| {
        assert_eq!(Model::read(pool.fs()).unwrap().difference(model), None)
    })
}

#[test]
fn the_disks_are_not_read_for_nodes_even_after_compaction() {
    let (rig, mut pool) = pool_with_files();
    let model = Model::read(pool.fs()).unwrap();
    for _ in 0..3 {
        let reads;
        (pool, reads) = read_tree(&rig, pool, &model);
        assert_eq!(reads, Reads::default());
        let oldest = pool.largest_segment();
        let entry = pool.blocks().next_closed(oldest.number, |_| true).unwrap();
        pool.blocks()
            .rewrite(&[pool.blocks().group_of(entry)], &|_| Ok(()), pool.fs())
            .unwrap();
        assert!(
            pool.blocks().segment(oldest.number).is_none(),
            "the nodes have not moved"
        );
    }
    let cached = fs::read(cache_file(&rig)).unwrap();
    assert!(!cached.windows(11).any(|window| window == b"stay secret"));
}

#[test]
fn any_damage_costs_only_reads_and_is_mended_by_them() {
    let (rig, mut pool) = pool_with_files();
    let model = Model::read(pool.fs()).unwrap();
    let harms: [fn(&mut Vec<u8>); 5] = [
        |file| file.iter_mut().step_by(1021).for_each(|byte| *byte ^= 1),
        |file| Rng::with_seed(1).fill(file),
        |file| file.truncate(file.len() / 2 + 7),
        // Each page is then under its neighbour's entry.
        |file| {
            file.chunks_mut(65 * 4096)
                .for_each(|bucket| bucket[4096..3 * 4096].rotate_left(4096))
        },
        Vec::clear,
    ];
    for harm in harms {
        pool.fs().sync().unwrap();
        let mut file = fs::read(cache_file(&rig)).unwrap();
        harm(&mut file);
        fs::write(cache_file(&rig), file).unwrap();
        let (harmed, mended);
        (pool, harmed) = read_tree(&rig, pool, &model);
        (pool, mended) = read_tree(&rig, pool, &model);
        assert!(
            harmed.bytes > 0 && mended.bytes <= harmed.bytes / 2,
            "{harmed:?}, then {mended:?}"
        );
    }
}

#[test]
fn a_node_that_a_crash_took_back_is_not_served_for_its_successor() {
    for compacts in [false, true] {
        let (rig, pool) = Rig::found(Setup::rs(2, 1).with_cache_dir());
        pool.put("file", b"first").unwrap();
        pool.fs().sync().unwrap();
        let before = rig.rack.media();
        pool.put("file", b"wrong").unwrap();
        pool.fs().sync().unwrap();
        let taken_back = pool.fs().volume(pool.fs().main_volume()).unwrap().root;

        // The other history gives the same address to another node, and the cache does not hear of it.
        let mut rig = rig.with_media(before);
        rig.setup.cache_dir = false;
        let pool = rig.open();
        pool.put("file", b"right").unwrap();
        pool.close().unwrap();
        assert_eq!(
            pool.fs().volume(pool.fs().main_volume()).unwrap().root.addr,
            taken_back.addr
        );
        let cached = fs::read(cache_file(&rig)).unwrap();

        rig.setup.cache_dir = true;
        let mut pool = rig.open();
        if compacts {
            pool.ask(Request::Collect).unwrap();
            pool.close().unwrap();
            restore_nodes(&rig, &cached);
            pool = rig.open();
        }
        assert_eq!(pool.get("file").unwrap(), b"right");
    }
}

/// Puts back the buckets that had entries in an earlier state of the cache, and leaves the others as they are.
fn restore_nodes(rig: &Rig, earlier: &[u8]) {
    let mut file = fs::read(cache_file(rig)).unwrap();
    for (now, then) in file.chunks_mut(65 * 4096).zip(earlier.chunks(65 * 4096)) {
        if then[..4096].iter().any(|byte| *byte != 0) {
            now.copy_from_slice(then);
        }
    }
    fs::write(cache_file(rig), file).unwrap();
}

#[test]
fn a_scrub_reports_a_lost_node_although_the_cache_has_it() {
    let (rig, pool) = pool_with_files();
    pool.fs().close_log().unwrap();
    let entry = pool.largest_closed_segment();
    destroy(&rig, &pool, entry.start + entry.data_len / 3);
    let pool = rig.reopen(pool);
    let Reply::Checked(report) = pool.ask(Request::Scrub { rate: None }).unwrap() else {
        unreachable!()
    };
    assert!(!report.lost_files.is_empty(), "{report:#?}");
}
