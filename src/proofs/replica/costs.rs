//! A transfer costs what has changed, on the link and on the disks, and what was shared stays shared.

use super::{Errand, assert_replica, pair, pair_of, replicate, send};
use crate::admin::pool::Pool;
use crate::backend::Claim;
use crate::fs::Cost;
use crate::fs::items::InodeNo;
use crate::fs::names::RenameMode;
use crate::fs::records::Maker;
use crate::proofs::rig::{MIB, Rig, Setup, defrag, noise};
use crate::shards::head::Compression;

const SLACK: u64 = 16 << 10;

fn packings() -> [Setup; 3] {
    let plain = Setup::rs(2, 1);
    [
        plain,
        plain.packed(Compression::Zstd, None),
        plain.packed(Compression::Lz4, Some(12 << 10)),
    ]
}

/// Bytes that compress to about half.
fn half_noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = noise(seed, len);
    for part in bytes.chunks_mut(1024) {
        let half = part.len() / 2;
        part[half..].fill(0);
    }
    bytes
}

/// Takes a snapshot and replicates it, and requires that to send and to store no more than `limit_bytes`.
#[track_caller]
fn assert_costs(from: &Pool, to: &Pool, name: &str, limit_bytes: u64) {
    from.snap(name);
    let before = to.settled_bytes();
    let sent_bytes = replicate(from, to).sent_bytes;
    let stored_bytes = to.settled_bytes().saturating_sub(before);
    assert!(
        sent_bytes.max(stored_bytes) < limit_bytes,
        "{name}: {sent_bytes} sent, {stored_bytes} stored"
    );
}

#[test]
fn copies_stay_shared_whatever_they_were_copied_from() {
    for (source, destination) in packings().into_iter().zip(packings().into_iter().cycle().skip(1)) {
        let [(_a, from), (_b, to)] = pair_of(source, destination);
        let main = from.fs().main_volume();
        let file = from.put("file", &half_noise(1, MIB)).unwrap();
        from.write_in(main, file, 100_000, &noise(2, 5000)).unwrap();
        from.put("lost", &half_noise(3, MIB / 2)).unwrap();
        from.copy((main, "file"), "in the same snapshot");
        assert_costs(&from, &to, "1", 3 * MIB as u64 / 2 + SLACK);
        from.copy((main, "file"), "from the base");
        from.delete("lost").unwrap();
        assert_costs(&from, &to, "2", SLACK);
        from.copy((from.snapshot_named("1"), "lost"), "from an older snapshot");
        assert_costs(&from, &to, "3", SLACK);
        // The file that this one names as its origin is in no snapshot, so the whole base is searched.
        from.copy((main, "file"), "between");
        from.copy((main, "between"), "through a deleted copy");
        from.delete("between").unwrap();
        assert_costs(&from, &to, "4", SLACK);
        from.fs().roll_back(from.snapshot_named("1"), |_| ()).unwrap();
        assert_costs(&from, &to, "after a rollback", SLACK);
        assert_replica(&from, &to);
        assert_eq!(Errand::verified().run(&from, &to).unwrap().verified.len(), 6);
    }
}

#[test]
fn a_source_that_is_only_read_keeps_copies_shared_too() {
    let [(rig, from), (_b, to)] = pair();
    from.put("file", &noise(1, MIB)).unwrap();
    from.copy((from.fs().main_volume(), "file"), "copy");
    from.snap("1");
    from.close().unwrap();
    let from = rig.try_open(Claim::Read).unwrap();
    assert!(replicate(&from, &to).sent_bytes < MIB as u64 + SLACK);
    assert_replica(&from, &to);
}

#[test]
fn a_clone_shares_with_the_snapshot_that_it_was_made_from() {
    let [(_a, from), (_b, to)] = pair();
    from.put("file", &noise(1, MIB)).unwrap();
    let clone = from.fs().create_clone(from.snap("1").id, b"c").unwrap();
    from.fs().create_snapshot(clone.family, b"of c", Maker::Person).unwrap();
    replicate(&from, &to);
    let errand = Errand {
        clone: Some("c".into()),
        into: Some("c".into()),
        verify: true,
        ..Errand::default()
    };
    assert!(errand.run(&from, &to).unwrap().sent_bytes < SLACK);
    assert!(to.get_in(to.volume_named(Some("c"), None).unwrap(), "file").unwrap() == noise(1, MIB));
    assert!(to.settled_bytes() < MIB as u64 + SLACK);

    let later = from.put("later", &noise(2, MIB)).unwrap();
    from.snap("2");
    replicate(&from, &to);
    let file = from.fs().view(clone.id).unwrap().resolve(b"file").unwrap();
    from.fs()
        .share((from.fs().main_volume(), later, 0), (clone.id, file, 0), MIB as u64)
        .unwrap();
    from.fs()
        .create_snapshot(clone.family, b"with a copy", Maker::Person)
        .unwrap();
    assert!(errand.run(&from, &to).unwrap().sent_bytes < SLACK);
}

#[test]
fn a_small_change_to_a_large_file_sends_that_much_even_after_a_defrag() {
    for source in packings() {
        let [(_a, from), (_b, to)] = pair_of(source, Setup::rs(1, 1));
        let main = from.fs().main_volume();
        let file = from.put("file", &noise(1, 3 * MIB)).unwrap();
        from.snap("1");
        replicate(&from, &to);
        for index in 0..10 {
            from.write_in(main, file, index * 300_001, &noise(index as u64, 3000))
                .unwrap();
        }
        from.ask(defrag(None)).unwrap();
        assert_costs(&from, &to, "2", 30_000 + SLACK);
        assert!(replicate(&from, &to).sent_bytes < 200);
        assert_replica(&from, &to);
    }
}

#[test]
fn unchanged_subtrees_are_read_on_neither_side() {
    let at_home = Setup {
        home: true,
        ..Setup::rs(1, 1)
    };
    let [(from_rig, from), (to_rig, to)] = pair_of(at_home, at_home);
    let main = from.fs().main_volume();
    let dir = from.make(InodeNo::ROOT, "large", libc::S_IFDIR);
    for index in 0..30_000 {
        let file = from.make(dir, &format!("file {index}"), libc::S_IFREG);
        from.write_in(
            main,
            file,
            0,
            &noise(index, if index == 29_000 { 200_000 } else { 200 }),
        )
        .unwrap();
    }
    from.snap("1");
    replicate(&from, &to);
    from.copy((main, "large/file 29000"), "copy");
    let rename = |txn: &mut crate::fs::Txn| {
        txn.rename(
            (InodeNo::ROOT, b"large"),
            (InodeNo::ROOT, b"moved"),
            RenameMode::NoReplace,
        )
    };
    from.fs().edit(main, Cost::Alters, rename).unwrap();
    from.snap("2");
    let whole_bytes = from.settled_bytes() as usize;
    let (from, to) = (from_rig.reopen(from), to_rig.reopen(to));
    let rigs = [from_rig, to_rig];
    for rig in &rigs {
        rig.take_reads();
    }
    assert!(replicate(&from, &to).sent_bytes < 1000);
    for reads in rigs.each_ref().map(Rig::take_reads) {
        assert!(reads.bytes < whole_bytes / 10, "{reads:?} of {whole_bytes}");
    }
    assert_replica(&from, &to);
}

#[test]
fn a_stream_is_compressed_where_that_pays_and_has_no_holes() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    let file = pool.put("text", &b"all work and no play ".repeat(100_000)).unwrap();
    pool.write_in(pool.fs().main_volume(), file, 1 << 50, b"far").unwrap();
    pool.snap("text");
    assert!(send(&pool, None, "text", None).unwrap().len() < 20_000);
    pool.put("noise", &noise(1, MIB)).unwrap();
    pool.snap("noise");
    assert!(send(&pool, None, "noise", Some("text")).unwrap().len() < MIB + 2000);
}
