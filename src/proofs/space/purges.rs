//! A purge takes what was named and no more, says what it left, keeps the rest shared, and `gc` erases the bytes.

use std::cell::Cell;

use fastrand::Rng;

use super::assert_weights;
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::request::{NewSettings, PurgeReport, Reply, Request};
use crate::backend::sim::Fault;
use crate::error::Error;
use crate::fs::items::{Inode, InodeNo, Kind};
use crate::fs::names::Removal;
use crate::fs::purge::PurgeMode;
use crate::fs::records::Family;
use crate::proofs::replica::{Errand, portrait, refused};
use crate::proofs::rig::{Rig, Setup, defrag, noise, purge};
use crate::shards::head::Compression;
use crate::shards::probe::Urge;
use crate::tree::node::Item;

const ROOT: InodeNo = InodeNo::ROOT;

#[track_caller]
fn report(pool: &Pool, path: &str) -> PurgeReport {
    match pool.ask(purge(path)).unwrap() {
        Reply::Purged(report) => report,
        other => panic!("{other:?}"),
    }
}

fn has_traces(rig: &Rig, bytes: &[u8]) -> bool {
    rig.used_disks().into_iter().any(|disk| rig.has_traces(disk, bytes))
}

#[test]
fn a_file_goes_under_every_name_and_the_rest_stays_as_it_was() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1).packed(Compression::Lz4, None));
    let dir = pool.make(ROOT, "dir", libc::S_IFDIR);
    pool.snap("before");
    let file = pool.put("first", &noise(1, 99).repeat(9000)).unwrap();
    pool.snap("made");
    pool.rename((ROOT, "first"), (dir, "second"));
    pool.edit(|txn| txn.link(file, ROOT, b"link"));
    pool.snap("moved");
    pool.edit(|txn| txn.unlink(dir, b"second", Removal::File));
    pool.edit(|txn| txn.unlink(ROOT, b"link", Removal::File));
    pool.snap("open");
    pool.fs().reap(pool.fs().main_volume(), file);
    pool.put("link", b"another file").unwrap();
    pool.snap("after");
    let volumes = pool.fs().volumes();
    let before: Vec<_> = volumes.iter().map(|record| portrait(&pool, record.id)).collect();
    let done = report(&pool, "/first");
    assert_eq!(done.snapshots, ["made", "moved", "open"]);
    assert_eq!(done.paths, ["/dir/second", "/first", "/link"]);
    assert_eq!((done.left_count, done.shared_bytes), (0, 0));
    for (record, mut expected) in volumes.iter().zip(before) {
        expected.remove(&file);
        for (inode, node) in expected.values_mut().filter(|(inode, _)| inode.is_dir()) {
            node.entries.retain(|_, child| *child != file);
            inode.size = node.entries.len() as u64;
        }
        assert!(portrait(&pool, record.id) == expected, "{record:?}");
    }
    assert!(report(&pool, "/first").snapshots.is_empty());
    refused(pool.ask(purge("/frist")), "there is no /frist");
    refused(pool.ask(purge("/")), "the root cannot be purged");
    assert_weights(&pool);
    pool.fs().sync().unwrap();
    pool.assert_clean();
}

#[test]
fn a_directory_goes_with_what_is_below_it_and_the_report_names_what_stays() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    let dir = pool.make(ROOT, "downloads", libc::S_IFDIR);
    let [_, linked, _, twice] = [("photo", 1), ("linked", 2), ("copied", 3), ("twice", 4)]
        .map(|(name, seed)| pool.put_in(dir, name, &noise(seed, 10_000)));
    pool.edit(|txn| txn.link(linked, ROOT, b"outside"));
    pool.edit(|txn| txn.link(twice, dir, b"again"));
    pool.copy((pool.fs().main_volume(), "downloads/copied"), "copy");
    let first = pool.snap("first");
    pool.rename((dir, "photo"), (ROOT, "photo"));
    pool.rename((ROOT, "downloads"), (ROOT, "renamed"));
    let second = pool.snap("second");
    pool.fs().create_clone(first.id, b"clone").unwrap();
    let done = report(&pool, "/downloads");
    assert_eq!(done.paths, ["/downloads", "/renamed"]);
    let left = [
        "/renamed",
        "/photo",
        "/outside",
        "/.clones/clone/downloads",
        "/.clones/clone/outside",
        "/.snapshots/first/outside",
        "/.snapshots/second/photo",
    ];
    assert_eq!(
        (done.left, done.left_count, done.shared_bytes),
        (left.map(String::from).into(), 7, 30_000)
    );
    for snapshot in [first.id, second.id] {
        assert_eq!(pool.get_in(snapshot, "outside"), Ok(noise(2, 10_000)));
        assert_eq!(pool.get_in(snapshot, "copy"), Ok(noise(3, 10_000)));
        assert_eq!(pool.fs().view(snapshot).unwrap().find_inode(twice), Ok(None));
    }
    assert_eq!(pool.get("renamed/twice"), Ok(noise(4, 10_000)));
    pool.assert_clean();
}

#[test]
fn what_the_snapshots_shared_stays_shared() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    let dir = pool.make(ROOT, "dir", libc::S_IFDIR);
    let mut kept = Vec::new();
    // The files that go lie in every leaf.
    for index in 0..1500 {
        pool.put_in(dir, &index.to_string(), b"goes");
        kept.push(pool.put_in(ROOT, &index.to_string(), &noise(index, 900)));
    }
    for turn in 0..30 {
        pool.write_part(kept[turn * 50], &noise(0, 900), 0..900);
        pool.snap(&format!("s{turn}"));
    }
    let before = pool.bytes_of(|record| !record.is_live());
    assert_eq!(report(&pool, "/dir").snapshots.len(), 30);
    assert!(pool.bytes_of(|record| !record.is_live()) < before);
    assert_weights(&pool);
    pool.assert_clean();
}

/// A pool in which the secret is a sliver of large segments, and only a snapshot has it. It was once another.
fn with_secret(len: usize) -> (Rig, Pool, [Vec<u8>; 2]) {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).banded());
    pool.put("old", &noise(1, 400_000)).unwrap();
    pool.fs().close_log().unwrap();
    pool.snap("early");
    let secrets = [noise(2, len), noise(3, len)];
    for (index, secret) in secrets.iter().enumerate() {
        pool.put("secret", secret).unwrap();
        pool.put(&format!("ballast{index}"), &noise(4 + index as u64, 6 << 20))
            .unwrap();
        pool.fs().close_log().unwrap();
    }
    pool.snap("s");
    pool.delete("secret").unwrap();
    (rig, pool, secrets)
}

#[test]
fn gc_erases_every_version_also_after_a_crash_and_spares_what_is_older() {
    for len in [500, 3000] {
        let (rig, pool, secrets) = with_secret(len);
        pool.ask(Request::Collect).unwrap();
        assert!(
            secrets.iter().all(|secret| has_traces(&rig, secret)),
            "an ordinary gc is enough"
        );
        report(&pool, "/secret");
        drop(pool);
        rig.rack.cut_power(&mut Rng::with_seed(1));
        let pool = rig.open();
        assert!(pool.status().notices.iter().any(|notice| notice.contains("purged")));
        let from = pool.fs().erasure().from.unwrap();
        assert!(from.0 > 400_000, "all of the pool would be rewritten");
        pool.ask(Request::Collect).unwrap();
        assert!(!secrets.iter().any(|secret| has_traces(&rig, secret)));
        assert_eq!(pool.fs().erasure().from, None);
        assert_eq!(pool.get("ballast1"), Ok(noise(5, 6 << 20)));
        pool.assert_clean();
    }
}

#[test]
fn a_shard_that_was_away_is_rid_of_the_bytes_when_it_returns() {
    let (rig, pool, [_, secret]) = with_secret(3000);
    let away = (0..3).find(|disk| rig.has_traces(*disk, &secret)).unwrap();
    rig.rack.set_fault(&[away], Some(Fault::Gone));
    pool.notice_faults();
    report(&pool, "/secret");
    pool.ask(Request::Collect).unwrap();
    assert!((0..3).all(|disk| rig.has_traces(disk, &secret) == (disk == away)));
    rig.rack.set_fault(&[away], None);
    pool.probe(Urge::Insistent);
    pool.catch_up(&Job::unwatched()).unwrap();
    assert!(!has_traces(&rig, &secret));
}

#[test]
fn erase_takes_what_was_only_deleted() {
    let (rig, pool, [first, _]) = with_secret(500);
    pool.ask(Request::Erase).unwrap();
    assert!(!has_traces(&rig, &first));
}

#[test]
fn whatever_comes_between_leaves_all_snapshots_purged_or_none() {
    type Meddling = fn(&Pool);
    let meddlings: [Meddling; 5] = [
        |pool| pool.fs().delete_volume(pool.snapshot_named("a")).unwrap(),
        |pool| pool.fs().hold(pool.snapshot_named("b")).unwrap(),
        |pool| drop(pool.snap("c")),
        |pool| pool.delete("file7").unwrap(),
        |pool| pool.fs().sync().unwrap(),
    ];
    for (index, meddle) in meddlings.into_iter().enumerate() {
        // Counted back from the last pause, which is among those between the new nodes.
        for from_the_end in [1, 3, 12] {
            let (rig, pool) = Rig::found(Setup::rs(2, 1));
            pool.crowd(100);
            pool.put("secret", &noise(1, 5000)).unwrap();
            pool.snap("a");
            pool.put("file99", b"other").unwrap();
            pool.snap("b");
            let copy = rig.duplicate().open();
            let pauses = Cell::new(0);
            let run = |pool: &Pool, pause: &dyn Fn()| {
                pool.fs().purge(Family::MAIN, b"/secret", PurgeMode::Confirmed, &|| {
                    pause();
                    Ok(())
                })
            };
            run(&copy, &|| pauses.set(pauses.get() + 1)).unwrap();
            let crashed = Cell::new(None);
            let outcome = run(&pool, &|| {
                if pauses.replace(pauses.get() - 1) == from_the_end {
                    meddle(&pool);
                    pool.fs().reap_while(|| true).unwrap();
                    crashed.set(Some(rig.duplicate()));
                }
            });
            let is_refused = matches!(index, 1 | 2);
            assert_eq!(outcome.is_err(), is_refused);
            for (pool, is_purged) in [(&pool, !is_refused), (&crashed.take().unwrap().open(), false)] {
                for record in pool.fs().snapshots(Family::MAIN) {
                    assert_eq!(pool.get_in(record.id, "secret") == Err(Error::NotFound), is_purged);
                }
                assert!(pool.catalog_bytes() < 500, "a reference is left over");
                pool.assert_clean();
            }
        }
    }
}

#[test]
fn a_full_pool_can_be_purged() {
    let (rig, pool) = Rig::found(Setup {
        disk_bytes: 8 << 20,
        ..Setup::rs(2, 1)
    });
    pool.put("download", &noise(1, 3 << 20)).unwrap();
    for turn in 0..40 {
        pool.put("log", &noise(turn, 100)).unwrap();
        pool.snap(&format!("s{turn}"));
    }
    pool.delete("download").unwrap();
    for len in [100_000, 2000] {
        (0..).find(|index| pool.put(&format!("{len}-{index}"), &noise(*index, len)).is_err());
    }
    assert!(report(&pool, "/download").freed_bytes > 3 << 20);
    pool.ask(Request::Collect).unwrap();
    pool.put("more", &noise(2, 2 << 20)).unwrap();
    pool.ask(defrag(None)).unwrap();
    rig.assert_no_disk_ran_full();
    pool.assert_clean();
}

#[test]
fn gc_keeps_the_note_while_the_old_trees_cannot_be_dropped() {
    let (rig, pool, [_, secret]) = with_secret(3000);
    pool.ask(Request::Set(NewSettings {
        confirm: Some(1),
        ..NewSettings::default()
    }))
    .unwrap();
    report(&pool, "/secret");
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.notice_faults();
    refused(pool.ask(Request::Collect), "may still be on the shards");
    rig.rack.set_fault(&[0], None);
    pool.probe(Urge::Insistent);
    pool.catch_up(&Job::unwatched()).unwrap();
    pool.ask(Request::Collect).unwrap();
    assert!(!has_traces(&rig, &secret));
}

#[test]
fn a_stranger_with_the_same_number_and_no_birth_time_is_only_reported() {
    let [(_one, from), (_other, to)] = [Rig::found(Setup::rs(1, 1).another_pool()), Rig::found(Setup::rs(2, 1))];
    let photo = to.put("photo", b"the only copy").unwrap();
    let as_of_release_1 = Inode {
        born: None,
        ..to.edit(|txn| txn.inode(photo))
    }
    .encode();
    to.edit(|txn| {
        txn.tamper(
            photo.key(Kind::Inode, 0),
            Some(Item {
                block: None,
                value: &as_of_release_1,
            }),
        )
    });
    let old = to.snap("old");
    assert_eq!(from.put("download", b"unwanted"), Ok(photo));
    from.snap("new");
    Errand::forced().run(&from, &to).unwrap();
    let done = report(&to, "/download");
    assert_eq!(done.snapshots, ["new"]);
    assert!(done.left.contains(&"/.snapshots/old/photo".to_owned()));
    assert_eq!(to.get_in(old.id, "photo").unwrap(), b"the only copy");
}
