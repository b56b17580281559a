//! Holds, quotas, and the schedules of clones.

use jiff::Timestamp;

use crate::admin::pool::Pool;
use crate::error::Error;
use crate::fs::Cost;
use crate::fs::data::{Contents, Length};
use crate::fs::items::InodeNo;
use crate::fs::period::Schedule;
use crate::fs::records::{Family, Maker};
use crate::proofs::replica::{Errand, refused};
use crate::proofs::rig::{Rig, Setup, noise, purge};
use crate::shards::head::Compression;
use crate::shards::label::Feature;

fn run_hour(pool: &Pool, hour: i64) {
    pool.fs()
        .run_schedule(Timestamp::from_second(hour * 3600).unwrap())
        .unwrap();
}

fn used_bytes(pool: &Pool) -> u64 {
    pool.fs().quota(Family::MAIN).unwrap().used_bytes
}

#[test]
fn a_held_snapshot_outlasts_every_way_to_remove_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    let file = pool.put("file", b"one").unwrap();
    let free = pool.snap("free");
    pool.fs().set_schedule(Family::MAIN, Schedule([1, 0, 0, 0])).unwrap();
    run_hour(&pool, 1);
    let held = pool.snapshot_named("auto-hourly-1970-01-01T01");
    assert!(!pool.set().has_feature(Feature::Rules));
    pool.fs().hold(held).unwrap();
    let clone = pool.fs().create_clone(held, b"clone").unwrap();
    let inner = ["a", "b"].map(|name| {
        pool.fs()
            .create_snapshot(clone.family, name.as_bytes(), Maker::Person)
            .unwrap()
            .id
    });
    pool.fs().hold(inner[1]).unwrap();
    let pool = rig.reopen(pool);
    assert!(pool.set().has_feature(Feature::Rules));
    let before = pool.fs().volumes();
    refused(pool.fs().delete_volumes(&[free.id, held], |_| Ok(())), "is held");
    refused(pool.fs().delete_volume(clone.id), "\"b\" is held");
    refused(pool.ask(purge("/file")), "is held");
    assert_eq!(pool.fs().volumes(), before);
    for hour in 2..5 {
        pool.write_part(file, &noise(hour as u64, 9), 0..9);
        run_hour(&pool, hour);
    }
    assert_eq!(
        pool.snapshot_names(),
        ["free", "auto-hourly-1970-01-01T01", "auto-hourly-1970-01-01T04"]
    );
    pool.fs().release(held).unwrap();
    pool.fs().prune().unwrap();
    assert_eq!(pool.snapshot_names().len(), 2);
}

#[test]
fn a_clone_has_a_schedule_of_its_own_through_a_rollback() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    let file = pool.put("file", b"one").unwrap();
    let family = pool.fs().create_clone(pool.snap("s").id, b"clone").unwrap().family;
    pool.fs().set_schedule(family, Schedule([2, 0, 0, 0])).unwrap();
    run_hour(&pool, 0);
    pool.fs().roll_back(pool.fs().snapshots(family)[0].id, |_| ()).unwrap();
    let pool = rig.reopen(pool);
    for hour in 1..6 {
        if hour < 4 {
            pool.write_in(pool.fs().live_volume(family).unwrap(), file, 0, &noise(hour as u64, 9))
                .unwrap();
        }
        run_hour(&pool, hour);
    }
    let names: Vec<_> = pool
        .fs()
        .snapshots(family)
        .into_iter()
        .skip(1)
        .map(|record| record.name)
        .collect();
    assert_eq!(names, [b"auto-hourly-1970-01-01T02", b"auto-hourly-1970-01-01T03"]);
    assert_eq!(pool.snapshot_names(), ["s"]);
}

#[test]
fn a_quota_refuses_just_the_changes_that_would_pass_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1).packed(Compression::Lz4, Some(4096)));
    let file = pool.put("file", &[7; 60_000]).unwrap();
    pool.fs().set_quota(Family::MAIN, Some(100_000)).unwrap();
    let pool = rig.reopen(pool);
    let (fs, main) = (pool.fs(), pool.fs().main_volume());
    let snapshot = pool.snap("s");
    let write = |offset, len| pool.write_in(main, file, offset, &vec![8; len]);
    let share = |len| fs.share((snapshot.id, file, 0), (main, file, 1 << 30), len);
    let allocate = |range: std::ops::Range<u64>, contents| {
        fs.edit(main, Cost::Alters, |txn| {
            txn.allocate(file, range.clone(), contents, Length::Grow)
        })
    };
    assert_eq!(write(50_000, 50_001), Err(Error::OverQuota));
    assert_eq!(share(40_001), Err(Error::OverQuota));
    assert_eq!(allocate(0..100_001, Contents::Keep), Err(Error::OverQuota));
    assert_eq!(used_bytes(&pool), 60_000);
    assert_eq!(share(30_000), Ok(30_000));
    write(55_000, 15_000).unwrap();
    assert_eq!(write(70_000, 1), Err(Error::OverQuota));
    fs.set_quota(Family::MAIN, Some(10)).unwrap();
    write(0, 70_000).unwrap();
    allocate(0..1000, Contents::Punch).unwrap();
    assert_eq!((write(0, 1), used_bytes(&pool)), (Err(Error::OverQuota), 99_000));
    let clone = fs.create_clone(snapshot.id, b"clone").unwrap();
    pool.write_in(clone.id, file, 0, &[9; 200_000]).unwrap();
    fs.roll_back(snapshot.id, |_| ()).unwrap();
    assert_eq!(
        pool.write_in(fs.main_volume(), file, 60_000, b"x"),
        Err(Error::OverQuota)
    );
    assert_eq!(used_bytes(&pool), 60_000);
}

#[test]
fn a_deleted_file_makes_room_at_once() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    let [scattered, other] = ["scattered", "other"].map(|name| pool.make(InodeNo::ROOT, name, libc::S_IFREG));
    let main = pool.fs().main_volume();
    // So many extents are removed in the background.
    for index in 0..2000 {
        pool.write_in(main, scattered, index * 20, &[1; 10]).unwrap();
    }
    pool.fs().set_quota(Family::MAIN, Some(20_000)).unwrap();
    pool.delete("scattered").unwrap();
    pool.write_in(main, other, 0, &[2; 20_000]).unwrap();
}

#[test]
fn a_replica_keeps_to_its_quota_and_its_schedule_in_a_clone() {
    let [(_one, from), (_other, to)] = [Rig::found(Setup::rs(2, 1)), Rig::found(Setup::rs(1, 1).another_pool())];
    let errand = Errand {
        into: Some("laptop".into()),
        ..Errand::default()
    };
    from.fs().set_schedule(Family::MAIN, Schedule([9, 0, 0, 0])).unwrap();
    let grow = |hour: i64| {
        from.put(&hour.to_string(), &noise(hour as u64, 10_000)).unwrap();
        run_hour(&from, hour);
        errand.run(&from, &to)
    };
    grow(0).unwrap();
    let family = to.family(Some("laptop")).unwrap();
    to.fs().set_quota(family, Some(30_000)).unwrap();
    to.fs().set_schedule(family, Schedule([2, 0, 0, 0])).unwrap();
    grow(1).unwrap();
    grow(2).unwrap();
    refused(grow(3), "quota");
    assert_eq!(to.fs().quota(family).unwrap().used_bytes, 30_000);
    to.fs().set_quota(family, None).unwrap();
    assert_eq!(errand.run(&from, &to).unwrap().snapshots.len(), 1);
    assert_eq!(to.fs().snapshots(family).len(), 2);
}
