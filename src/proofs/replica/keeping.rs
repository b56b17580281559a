//! Replication destroys nothing: not a destination that has changed, not its snapshots, and not the next run's base.

use std::io::{self, Read};

use jiff::Timestamp as Moment;

use super::{Errand, assert_replica, pair, portrait, receive, refused, replicate, send, work};
use crate::admin::pool::Pool;
use crate::admin::replica::{End, Link};
use crate::fs::diff::ChangeKind;
use crate::fs::items::InodeNo;
use crate::fs::period::Schedule;
use crate::fs::records::Family;
use crate::ids::PoolId;
use crate::proofs::rig::{Rig, Setup, noise};

fn run_hour(pool: &Pool, hour: i64) {
    pool.fs()
        .run_schedule(Moment::from_second(hour * 3600).unwrap())
        .unwrap();
}

fn hours(pool: &Pool) -> Vec<u8> {
    let names = pool.snapshot_names();
    names
        .iter()
        .filter_map(|name| name.strip_prefix("auto-hourly-1970-01-01T")?.parse().ok())
        .collect()
}

#[test]
fn a_destination_that_has_changed_is_refused_or_saved_first() {
    let [(_a, from), (_b, to)] = pair();
    from.put("file", b"one").unwrap();
    from.snap("1");
    to.put("its own", b"mine").unwrap();
    refused(Errand::default().run(&from, &to), "not empty");
    let saved = Errand::forced().run(&from, &to).unwrap().set_aside;
    assert_eq!(to.get_in(to.snapshot_named(&saved[0]), "its own").unwrap(), b"mine");
    // The two files have one number.
    let changes = to
        .fs()
        .diff(to.snapshot_named(&saved[0]), to.snapshot_named("1"))
        .unwrap();
    assert_eq!(
        changes.iter().map(|change| change.kind).collect::<Vec<_>>(),
        [ChangeKind::Added, ChangeKind::Removed]
    );

    for has_news in [false, true] {
        to.make(InodeNo::ROOT, "a directory", libc::S_IFDIR);
        if has_news {
            from.put("a file with its number", b"two").unwrap();
            from.snap("2");
        }
        let changed = portrait(&to, to.fs().main_volume());
        refused(
            Errand::default().run(&from, &to),
            "has changed since the snapshot \"1\"",
        );
        assert!(portrait(&to, to.fs().main_volume()) == changed);
        let saved = Errand::forced().run(&from, &to).unwrap().set_aside;
        assert!(portrait(&to, to.snapshot_named(&saved[0])) == changed);
        assert_replica(&from, &to);
    }
    assert!(Errand::forced().run(&from, &to).unwrap().set_aside.is_empty());
    // A new file gets a number that no received one has.
    to.put("new", b"three").unwrap();
    assert_eq!(to.get("a file with its number").unwrap(), b"two");
    to.fs().sync().unwrap();
    to.assert_clean();
}

/// A stream that runs `meanwhile` when half of it has been read.
struct Interrupted<'a, F> {
    halves: (&'a [u8], &'a [u8]),
    meanwhile: Option<F>,
}

impl<F: FnOnce()> Read for Interrupted<'_, F> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if !self.halves.0.is_empty() {
            return self.halves.0.read(out);
        }
        if let Some(meanwhile) = self.meanwhile.take() {
            meanwhile();
        }
        self.halves.1.read(out)
    }
}

#[test]
fn a_change_that_is_made_during_the_transfer_is_not_lost_either() {
    for force in [false, true] {
        let [(_a, from), (_b, to)] = pair();
        from.snap("1");
        replicate(&from, &to);
        from.put("file", &noise(1, 300_000)).unwrap();
        from.snap("2");
        let stream = send(&from, None, "2", Some("1")).unwrap();
        let meanwhile = || assert!(to.put("meanwhile", b"mine").is_ok());
        let mut input = Interrupted {
            halves: stream.split_at(stream.len() / 2),
            meanwhile: Some(meanwhile),
        };
        let outcome = work(
            &to,
            &End::Receive { into: None, force },
            Link {
                input: &mut input,
                output: &mut io::sink(),
            },
        );
        let holder = if force {
            to.snapshot_named(&outcome.unwrap().set_aside[0])
        } else {
            refused(outcome, "has changed");
            to.fs().main_volume()
        };
        assert_eq!(to.get_in(holder, "meanwhile").unwrap(), b"mine");
    }
}

#[test]
fn snapshots_are_matched_by_identity_and_never_deleted() {
    let [(_a, from), (_b, to)] = pair();
    from.snap("base");
    from.put("file", b"one").unwrap();
    let first = from.snap("nightly");
    replicate(&from, &to);
    from.fs().delete_volume(first.id).unwrap();
    assert!(replicate(&from, &to).snapshots.is_empty());
    assert_eq!(to.get("file").unwrap(), b"one");

    from.put("file", b"two").unwrap();
    from.snap("nightly");
    from.snap("later");
    refused(
        receive(&to, None, &send(&from, None, "later", Some("nightly")).unwrap()),
        "lacks the base",
    );
    refused(Errand::default().run(&from, &to), "another snapshot named \"nightly\"");
    let done = Errand::forced().run(&from, &to).unwrap();
    assert!(done.snapshots == ["nightly", "later"] && done.set_aside.len() == 1);
    assert_eq!(
        to.get_in(to.snapshot_named(&done.set_aside[0]), "file").unwrap(),
        b"one"
    );
    assert_replica(&from, &to);

    // What was last received is no change, even when the source has deleted it.
    from.put("file", b"six").unwrap();
    let passing = from.snap("passing");
    replicate(&from, &to);
    from.fs().delete_volume(passing.id).unwrap();
    from.put("file", b"ten").unwrap();
    from.snap("last");
    assert_eq!(replicate(&from, &to).snapshots, ["last"]);
    assert_eq!(to.get_in(to.snapshot_named("passing"), "file").unwrap(), b"six");
    assert_replica(&from, &to);
}

#[test]
fn each_side_prunes_by_its_own_schedule_and_spares_the_base() {
    let [(rig, mut from), (_b, to)] = pair();
    from.fs().set_schedule(Family::MAIN, Schedule([2, 0, 0, 0])).unwrap();
    to.fs().set_schedule(Family::MAIN, Schedule([3, 0, 0, 0])).unwrap();
    let pass = |from: &Pool, hour: i64| {
        from.put("file", &noise(hour as u64, 100)).unwrap();
        run_hour(from, hour);
        run_hour(&to, hour);
    };
    from.put("large", &noise(0, 100_000)).unwrap();
    pass(&from, 0);
    // The destination's own snapshot of its empty tree has the same name, and gives way.
    assert_eq!(replicate(&from, &to).set_aside.len(), 1);
    for hour in 1..6 {
        pass(&from, hour);
        from = rig.reopen(from);
    }
    assert_eq!((hours(&from), hours(&to)), (vec![0, 4, 5], vec![0]));
    assert!(replicate(&from, &to).sent_bytes < 5000);
    pass(&from, 6);
    replicate(&from, &to);
    assert_eq!((hours(&from), hours(&to)), (vec![5, 6], vec![4, 5, 6]));
    assert_eq!(to.snapshot_names().len(), 3);

    for hour in 7..12 {
        to.put("its own", &noise(hour as u64, 100)).unwrap();
        run_hour(&to, hour);
    }
    assert_eq!(hours(&to), [6, 9, 10, 11]);
}

#[test]
fn a_snapshot_that_has_partly_arrived_is_not_pruned_at_the_source() {
    let [(_a, from), (_b, to)] = pair();
    from.fs().set_schedule(Family::MAIN, Schedule([1, 0, 0, 0])).unwrap();
    from.put("large", &noise(0, 900_000)).unwrap();
    run_hour(&from, 0);
    refused(
        Errand {
            cut_at: Some(800_000),
            ..Errand::default()
        }
        .run(&from, &to),
        "connection ended",
    );
    for hour in 1..4 {
        from.put("file", &noise(hour as u64, 100)).unwrap();
        run_hour(&from, hour);
    }
    assert!(replicate(&from, &to).sent_bytes < 250_000);
    assert_replica(&from, &to);
}

#[test]
fn a_tree_is_not_replicated_onto_itself() {
    let [(_a, pool), _] = pair();
    pool.put("file", &noise(1, 100_000)).unwrap();
    pool.snap("1");
    refused(Errand::forced().run(&pool, &pool), "the same tree");
    let done = Errand {
        into: Some("c".into()),
        verify: true,
        ..Errand::default()
    }
    .run(&pool, &pool)
    .unwrap();
    assert!(done.sent_bytes < 2000 && done.verified == ["1"]);
}

#[test]
fn what_a_rollback_has_undone_is_sent_but_does_not_come_back_to_life() {
    let [(_a, from), (_b, to)] = pair();
    let (_c, restored) = Rig::found(Setup {
        pool: PoolId([11; 16]),
        ..Setup::rs(1, 1)
    });
    from.put("file", b"good").unwrap();
    let good = from.snap("1");
    from.put("file", b"evil").unwrap();
    from.snap("2");
    replicate(&from, &to);
    from.fs().roll_back(good.id, |_| ()).unwrap();
    assert_eq!(replicate(&from, &to).snapshots.len(), 1);
    assert_eq!(to.get("file").unwrap(), b"good");
    to.put("file", b"junk").unwrap();
    Errand::forced().run(&from, &to).unwrap();
    for pool in [&restored, &from] {
        Errand::verified().run(&to, pool).unwrap();
        assert_eq!(
            (pool.get("file").unwrap(), pool.snapshot_names().len()),
            (b"good".to_vec(), 4)
        );
    }
    from.put("file", b"next").unwrap();
    from.snap("3");
    replicate(&from, &to);
    assert_replica(&from, &to);
}
