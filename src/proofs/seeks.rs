//! What the layout and readahead save, in seeks and in bytes read on simulated disks.
//! A disk reads a MiB in the time of a seek, so one seek for each MiB halves its speed.

use fastrand::Rng;

use super::rig::{MIB, Reads, Rig, Setup, noise};
use crate::admin::pool::Pool;
use crate::backend::sim::Fault;
use crate::fs::items::InodeNo;

const KIB: usize = 1 << 10;

fn six_disks() -> (Rig, Pool) {
    Rig::found(Setup::rs(4, 2).roomy())
}

/// Reopens the pool, so that nothing is cached, and counts what `work` reads.
pub fn reads_of(rig: &Rig, pool: Pool, work: impl FnOnce(&Pool)) -> (Pool, Reads) {
    let pool = rig.reopen(pool);
    rig.take_reads();
    work(&pool);
    (pool, rig.take_reads())
}

fn empty_files(pool: &Pool, count: usize) -> Vec<InodeNo> {
    (0..count)
        .map(|index| pool.put(&format!("f{index}"), &[]).unwrap())
        .collect()
}

#[test]
fn files_that_are_written_at_once_lie_apart() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 12 * MIB);
    let files = empty_files(&pool, 8);
    for start in (0..bytes.len()).step_by(128 * KIB) {
        for file in &files {
            pool.write_part(*file, &bytes, start..start + 128 * KIB);
        }
    }
    let (_, reads) = reads_of(&rig, pool, |pool| pool.check_part(files[3], &bytes, 0..bytes.len()));
    assert!(reads.seeks <= 12 && reads.bytes <= 15 * MIB, "{reads:?}");
}

#[test]
fn a_file_that_is_written_out_of_order_reads_in_long_runs() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 48 * MIB);
    let file = pool.put("file", &[]).unwrap();
    let mut starts: Vec<usize> = (0..bytes.len()).step_by(16 * KIB).collect();
    Rng::with_seed(1).shuffle(&mut starts);
    for (index, start) in starts.into_iter().enumerate() {
        pool.write_part(file, &bytes, start..start + 16 * KIB);
        if index % 1024 == 1023 {
            pool.fs().sync().unwrap();
        }
    }
    let (_, reads) = reads_of(&rig, pool, |pool| pool.check_part(file, &bytes, 0..bytes.len()));
    assert!(reads.seeks <= 72 && reads.bytes <= 54 * MIB, "{reads:?}");
}

#[test]
fn twelve_readers_each_get_long_runs_and_nothing_is_read_twice() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 12 * MIB);
    let files: Vec<_> = (0..12)
        .map(|index| pool.put(&format!("f{index}"), &bytes).unwrap())
        .collect();
    let (_, reads) = reads_of(&rig, pool, |pool| {
        for start in (0..bytes.len()).step_by(128 * KIB) {
            for file in &files {
                pool.check_part(*file, &bytes, start..start + 128 * KIB);
            }
        }
    });
    assert!(reads.seeks <= 12 * 14 && reads.bytes <= 12 * 13 * MIB, "{reads:?}");
}

#[test]
fn a_random_read_moves_one_head_and_every_disk_has_its_share() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 48 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    let mut rng = Rng::with_seed(1);
    let (_, reads) = reads_of(&rig, pool, |pool| {
        for _ in 0..100 {
            let start = rng.usize(..bytes.len() - 128 * KIB);
            pool.check_part(file, &bytes, start..start + 128 * KIB);
        }
    });
    assert!(
        reads.seeks <= 130 && reads.bytes <= 100 * 200 * KIB && reads.disks == 6,
        "{reads:?}"
    );
}

#[test]
fn short_runs_of_reads_fetch_little_ahead() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 48 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    let (_, reads) = reads_of(&rig, pool, |pool| {
        for start in [30, 5, 41, 17].map(|mib| mib * MIB) {
            pool.check_part(file, &bytes, start..start + 512 * KIB);
        }
    });
    assert!(reads.bytes <= 3 * MIB, "{reads:?}");
}

#[test]
fn a_pool_that_lacks_disks_reads_each_stripe_once() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 48 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    rig.rack.set_fault(&[0, 1], Some(Fault::Gone));
    let (_, reads) = reads_of(&rig, pool, |pool| pool.check_part(file, &bytes, 0..bytes.len()));
    assert!(reads.bytes <= 54 * MIB, "{reads:?}");
}

#[test]
fn readahead_of_scattered_pages_stays_within_the_cache() {
    let (rig, pool) = Rig::found(Setup {
        cache_bytes: 24 << 20,
        ..Setup::rs(4, 2).roomy()
    });
    let bytes = noise(1, 4 * MIB);
    let file = pool.put("file", &[]).unwrap();
    // Each page gets a piece of its own, so the file's pieces are four times the cache for them.
    let filler = pool.put("filler", &[]).unwrap();
    for start in (0..bytes.len()).step_by(4 * KIB) {
        pool.write_part(file, &bytes, start..start + 4 * KIB);
        pool.write_part(filler, &bytes, 0..60 * KIB);
        pool.fs().place_now().unwrap();
    }
    let (_, reads) = reads_of(&rig, pool, |pool| pool.check_part(file, &bytes, 0..bytes.len()));
    assert!(reads.bytes <= 1024 * 56 * KIB, "{reads:?}");
}

#[test]
fn small_files_that_are_read_in_turn_are_fetched_ahead() {
    // Either they are neighbours, or other data lies between and only their directory links them.
    for between in [0, MIB] {
        let (rig, pool) = six_disks();
        let bytes = noise(1, 64 * KIB);
        let files = empty_files(&pool, 32);
        let filler = pool.put("filler", &[]).unwrap();
        for file in &files {
            pool.write_part(*file, &bytes, 0..bytes.len());
            pool.write_part(filler, &vec![1; between], 0..between);
            pool.fs().place_now().unwrap();
        }
        let pool = rig.reopen(pool);
        let mut waits = 0;
        for file in &files {
            rig.take_reads();
            pool.check_part(*file, &bytes, 0..bytes.len());
            waits += usize::from(rig.take_reads().bytes > 0);
        }
        assert!(
            waits <= 10,
            "{waits} files of 32 went to the disks, with {between} bytes between"
        );
    }
}

#[test]
fn attributes_stay_in_memory_when_their_leaves_do_not() {
    let (rig, pool) = Rig::found(Setup {
        cache_bytes: 160 << 20,
        home: true,
        ..Setup::rs(2, 1).roomy()
    });
    // Their leaves take 45 MiB, of which the cache holds 24.
    let bytes = noise(1, 1000);
    let names: Vec<String> = (0..36_000).map(|index| format!("f{index}")).collect();
    for name in &names {
        pool.put(name, &bytes).unwrap();
    }
    let stat_all = |pool: &Pool| {
        let view = pool.fs().view(pool.fs().main_volume()).unwrap();
        for name in &names {
            assert_eq!(view.inode(view.resolve(name.as_bytes()).unwrap()).unwrap().size, 1000);
        }
    };
    let (pool, first) = reads_of(&rig, pool, stat_all);
    stat_all(&pool);
    assert!(first.bytes > 25 * MIB, "{first:?}");
    let second = rig.take_reads();
    assert!(second.bytes < 2 * MIB, "{second:?}");
}

#[test]
fn what_is_deleted_before_its_commit_is_never_written() {
    let (rig, pool) = six_disks();
    let bytes = noise(1, 3 * MIB);
    let file = pool.put("file", &bytes).unwrap();
    let view = pool.fs().view(pool.fs().main_volume()).unwrap();
    pool.delete("file").unwrap();
    rig.rack.take_traffic();
    pool.fs().sync().unwrap();
    let written: usize = rig.rack.take_traffic().iter().flat_map(|traffic| &traffic.writes).sum();
    assert!(written < 64 * KIB, "{written} bytes were written");
    // A reader that began before still gets its bytes, though others are staged by now.
    pool.put("other", &noise(2, 3 * MIB)).unwrap();
    let mut found = vec![0; bytes.len()];
    view.read(file, 0, &mut found).unwrap();
    assert!(found == bytes);
}

#[test]
fn staged_writes_count_against_the_cache() {
    let (_rig, pool) = Rig::found(Setup {
        cache_bytes: 64 << 20,
        ..Setup::rs(2, 1).roomy()
    });
    let bytes = noise(1, 6 * MIB);
    let files = empty_files(&pool, 8);
    let mut most_bytes = 0;
    for start in (0..bytes.len()).step_by(MIB / 2) {
        for file in &files {
            pool.write_part(*file, &bytes, start..start + MIB / 2);
            assert!(pool.blocks().held_bytes() >= pool.blocks().staged_bytes());
            most_bytes = most_bytes.max(pool.blocks().held_bytes() as usize);
        }
    }
    assert!(
        (8 * MIB..=17 * MIB).contains(&most_bytes),
        "{most_bytes} bytes were held"
    );
}
