//! The model test: random steps on a pool of random make, compared with the model all along.
//! Each run ends in a clean fsck, then deletes everything and finds no block or refcount left.

use fastrand::Rng;

use super::model::{Model, Volume};
use super::rig::Setup;
use super::run::{Run, Step};
use super::seeds;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::coding::codec::CodecKind;
use crate::fs::Cost;
use crate::fs::items::InodeNo;
use crate::shards::head::Compression;

const WEIGHTS: [(Step, usize); 33] = [
    (Step::Change, 300),
    (Step::WriteLarge, 2),
    (Step::Sync, 20),
    (Step::Tidy, 6),
    (Step::Snapshot, 12),
    (Step::Clone, 6),
    (Step::RollBack, 4),
    (Step::Delete, 6),
    (Step::Diff, 10),
    (Step::Purge, 7),
    (Step::Hold, 2),
    (Step::Limit, 2),
    (Step::Weigh, 4),
    (Step::Set, 2),
    (Step::Rebalance, 2),
    (Step::Replicate, 5),
    (Step::Restore, 1),
    (Step::Reap, 8),
    (Step::Compact, 4),
    (Step::Collect, 4),
    (Step::Defrag, 4),
    (Step::Reopen, 3),
    (Step::Reindex, 1),
    (Step::Crash, 4),
    (Step::Verify, 2),
    (Step::Lose, 2),
    (Step::Return, 6),
    (Step::Rot, 1),
    (Step::Scrub, 3),
    (Step::AddShard, 1),
    (Step::RemoveShard, 2),
    (Step::Replace, 1),
    (Step::Restripe, 2),
];

/// Neighbouring seeds differ in every respect, and the cycles' lengths share no factor.
fn setup(seed: u64) -> Setup {
    let (codec, data, parity) = [
        (CodecKind::Rs, 4, 2),
        (CodecKind::Clay, 2, 2),
        (CodecKind::Rs, 2, 1),
        (CodecKind::Raptorq, 3, 2),
        (CodecKind::Rs, 2, 2),
        (CodecKind::Novelpoly, 2, 1),
        (CodecKind::Rs, 3, 3),
    ][seed as usize % 7];
    let (compression, dedup_bytes) = [
        (Compression::None, None),
        (Compression::Lz4, None),
        (Compression::None, Some(4 << 10)),
        (Compression::Zstd, None),
        (Compression::Lz4, Some(16 << 10)),
    ][seed as usize % 5];
    let setup = Setup::new(codec, data, parity).packed(compression, dedup_bytes);
    Setup {
        encrypt: seed % 2 == 1,
        home: seed.is_multiple_of(3),
        // The seeds that write the most get disks that are large enough for bands.
        disk_bytes: if seed % 4 == 1 { 1 << 30 } else { 64 << 20 },
        cache_dir: seed % 3 == 1,
        ..setup
    }
}

fn take_random_steps(run: &mut Run, steps: usize) {
    let menu: Vec<Step> = WEIGHTS
        .iter()
        .flat_map(|(step, weight)| std::iter::repeat_n(*step, *weight))
        .collect();
    let mut rng = Rng::with_seed(run.rng.u64(..));
    for _ in 0..steps {
        run.step(menu[rng.usize(..menu.len())]);
    }
}

fn levels(run: &Run) -> u8 {
    let fs = run.pool().fs();
    fs.sync().unwrap();
    fs.volumes()
        .iter()
        .map(|volume| fs.nodes().load(volume.root).unwrap().level() + 1)
        .max()
        .unwrap()
}

/// Ends a run with a clean fsck, and checks that deleting everything leaves nothing behind.
fn finish(mut run: Run) {
    for step in [Step::Return, Step::Scrub, Step::Reopen, Step::Verify] {
        run.step(step);
    }
    run.pool().assert_clean();
    run.check_replica();
    while run.model.volumes.len() > 1 {
        run.step(Step::Delete);
    }
    let pool = run.pool();
    empty_main_volume(pool, &run.model.volumes[&pool.fs().main_volume()]);
    pool.ask(Request::Collect).unwrap();
    assert_nothing_is_left(&run);
}

/// Removes every name that `model` has, and the root's xattrs.
fn empty_main_volume(pool: &Pool, model: &Volume) {
    let volume = pool.fs().main_volume();
    let nodes = &model.nodes;
    let mut dirs = vec![InodeNo::ROOT];
    let mut entries = Vec::new();
    while let Some(dir) = dirs.pop() {
        for (name, inode) in &nodes[&dir].entries {
            entries.push((dir, name));
            dirs.push(*inode);
        }
    }
    // In reverse, each directory comes after what it holds.
    for (dir, name) in entries.into_iter().rev() {
        let removal = nodes[&nodes[&dir].entries[name]].removal();
        let orphan = pool
            .fs()
            .edit(volume, Cost::Deletes, |txn| txn.unlink(dir, name, removal))
            .unwrap();
        if let Some(inode) = orphan {
            pool.fs().reap(volume, inode);
        }
    }
    for name in nodes[&InodeNo::ROOT].xattrs.keys() {
        pool.fs()
            .edit(volume, Cost::Deletes, |txn| txn.remove_xattr(InodeNo::ROOT, name))
            .unwrap();
    }
}

fn assert_nothing_is_left(run: &Run) {
    let pool = run.pool();
    let found = Model::read(pool.fs()).unwrap();
    assert_eq!(found.volumes[&pool.fs().main_volume()].nodes.len(), 1);
    // What is left is one leaf with the root directory's inode, and an empty catalog.
    let totals = pool.blocks().totals();
    assert!(totals.live_bytes < 80 && totals.shared_bytes == 0, "{totals:?}");
    for disk in run.rig.members(pool) {
        let used_bytes = run.rig.rack.disk(disk).medium.used_bytes();
        assert!(
            used_bytes < 64 << 10,
            "an empty pool keeps {used_bytes} bytes on disk {disk}"
        );
    }
    pool.assert_clean();
}

#[test]
fn random_steps_agree_with_the_model() {
    let count = if seeds::soaking() { 300 } else { 35 };
    seeds::for_each(
        |seed| seed < count,
        |seed| {
            let mut run = Run::new(setup(seed), seed, if seed % 4 == 1 { 1200 << 10 } else { 300 << 10 });
            take_random_steps(&mut run, 600);
            finish(run);
        },
    );
}

#[test]
fn deep_trees_agree_with_the_model() {
    let count = if seeds::soaking() { 40 } else { 4 };
    seeds::for_each(
        |seed| seed < count,
        |seed| {
            let mut run = Run::new(setup(seed * 2), seed, 100 << 10);
            for _ in 0..2 {
                run.step(Step::Crowd);
                assert!(levels(&run) >= 3, "the tree has no branch of branches");
                run.step(Step::Snapshot);
                run.step(Step::Replicate);
                take_random_steps(&mut run, 80);
                run.step(Step::Disperse);
                take_random_steps(&mut run, 80);
            }
            finish(run);
        },
    );
}
