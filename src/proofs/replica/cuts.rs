//! A snapshot arrives whole or not at all, a transfer that was cut goes on, and `--verify` finds what is not the same.

use fastrand::Rng;

use super::{Errand, assert_replica, pair, portrait, receive, refused, replicate, send};
use crate::admin::job::Job;
use crate::admin::pool::Pool;
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::fs::attrs::XattrMode;
use crate::fs::items::InodeNo;
use crate::fs::{Cost, Txn};
use crate::proofs::losses::{destroy, first_address};
use crate::proofs::model::Model;
use crate::proofs::rig::{MIB, new_inode, noise};
use crate::shards::evidence::Consent;

fn cut_at(bytes: u64) -> Errand {
    Errand {
        cut_at: Some(bytes),
        ..Errand::default()
    }
}

#[test]
fn a_stream_that_is_cut_or_damaged_anywhere_changes_nothing() {
    let [(_a, from), (_b, to)] = pair();
    from.put("kept", &noise(1, 5000)).unwrap();
    from.snap("1");
    from.put("new", &noise(2, 150_000)).unwrap();
    from.delete("kept").unwrap();
    from.snap("2");
    let stream = send(&from, None, "2", Some("1")).unwrap();
    refused(receive(&to, None, &stream), "lacks the base");
    receive(&to, None, &send(&from, None, "1", None).unwrap()).unwrap();
    let (before, used_bytes) = (Model::read(to.fs()).unwrap(), to.settled_bytes());
    let places = (0..200)
        .chain((200..stream.len()).step_by(9973))
        .chain(stream.len() - 80..stream.len());
    for at in places {
        let mut damaged = stream.clone();
        damaged[at] ^= 1 << (at % 8);
        refused(
            receive(&to, None, &damaged),
            if at < 8 { "not a stream" } else { "damaged" },
        );
        refused(
            receive(&to, None, &stream[..at]),
            if at == 0 { "empty" } else { "ends before" },
        );
    }
    refused(
        receive(&to, None, &[&stream, b"junk".as_slice()].concat()),
        "not a stream",
    );
    assert_eq!(Model::read(to.fs()).unwrap().difference(&before), None);
    // The note of the base in the catalog may have changed its length.
    assert!(to.settled_bytes().abs_diff(used_bytes) < 8 && to.fs().partials().is_empty());
    receive(&to, None, &[stream.as_slice(), &[0; 5000]].concat()).unwrap();
    refused(receive(&to, None, &stream), "already");
    assert_replica(&from, &to);
}

#[test]
fn whole_frames_that_are_lost_or_swapped_are_noticed() {
    let [(_a, from), (_b, to)] = pair();
    from.put("file", &noise(1, 300_000)).unwrap();
    from.snap("1");
    let stream = send(&from, None, "1", None).unwrap();
    let (opening, mut rest) = stream.split_at(12);
    let mut frames = Vec::new();
    while !rest.is_empty() {
        let len = 13 + u32::from_le_bytes(rest[1..5].try_into().unwrap()) as usize + 16;
        frames.push(rest.split_off(..len).unwrap());
    }
    let (mut lost, mut swapped) = (frames.clone(), frames);
    lost.remove(2);
    swapped.swap(2, 3);
    for frames in [lost, swapped] {
        refused(receive(&to, None, &[opening, &frames.concat()].concat()), "damaged");
    }
}

#[test]
fn a_transfer_goes_on_after_each_cut_and_crash_with_its_sharing() {
    let [(from_rig, mut from), (to_rig, mut to)] = pair();
    let mut rng = Rng::with_seed(1);
    let main = from.fs().main_volume();
    from.put("first", &noise(1, MIB)).unwrap();
    for index in 0..300 {
        from.put(&format!("small {index}"), &noise(index, 3500)).unwrap();
    }
    from.put("last", &noise(2, MIB)).unwrap();
    from.copy((main, "first"), "copy");
    from.snap("1");
    let mut runs = 0;
    while cut_at(500_000).run(&from, &to).is_err() {
        runs += 1;
        assert!(runs < 10, "the transfer makes too little headway");
        assert!(to.snapshot_names().is_empty() && to.get("first").is_err());
        let status = to.status();
        assert_eq!((status.snapshots, status.partial_snapshots.len()), (0, 1));
        assert!(status.notices.iter().any(|notice| notice.contains("--abort")));
        to.fs().sync().unwrap();
        to.assert_clean();
        drop((from, to));
        from_rig.rack.cut_power(&mut rng);
        to_rig.rack.cut_power(&mut rng);
        (from, to) = (from_rig.open(), to_rig.open());
    }
    assert!(runs >= 6 && to.settled_bytes() < 13 * MIB as u64 / 4);
    assert_replica(&from, &to);
}

#[test]
fn what_is_left_of_a_cut_transfer_is_freed_on_request_or_by_another() {
    let [(_a, from), (_b, to)] = pair();
    from.put("file", &noise(1, MIB)).unwrap();
    let abandoned = from.snap("1");
    refused(cut_at(800_000).run(&from, &to), "connection ended");
    assert!(to.settled_bytes() > 600_000);
    to.ask(Request::AbortReceive { into: None }).unwrap();
    assert!(to.settled_bytes() < 200 && to.status().notices.is_empty());
    refused(
        to.ask(Request::AbortReceive { into: None }),
        "no snapshot has partly arrived",
    );

    refused(cut_at(800_000).run(&from, &to), "connection ended");
    from.fs().delete_volume(abandoned.id).unwrap();
    from.delete("file").unwrap();
    from.snap("1");
    replicate(&from, &to);
    assert_replica(&from, &to);
    assert!(to.settled_bytes() < 1000);
}

#[test]
fn a_scrub_drops_a_partial_snapshot_that_has_lost_bytes() {
    let [(_a, from), (rig, to)] = pair();
    from.put("file", &noise(1, MIB)).unwrap();
    from.snap("1");
    let first = to.blocks().next_addr();
    refused(cut_at(800_000).run(&from, &to), "connection ended");
    to.fs().close_log().unwrap();
    destroy(&rig, &to, first + 100_000);
    let to = rig.reopen(to);
    assert!(!to.check(Depth::Scrub, &Job::unwatched()).unwrap().damage_remains());
    assert!(replicate(&from, &to).sent_bytes > MIB as u64);
    assert_replica(&from, &to);
}

#[test]
fn a_file_that_was_open_and_nameless_is_sent_only_once_it_has_a_name() {
    let [(_a, from), (_b, to)] = pair();
    let main = from.fs().main_volume();
    let [named, never] = [1, 2].map(|seed| {
        let make = |txn: &mut Txn| txn.make(InodeNo::ROOT, None, new_inode(libc::S_IFREG));
        let (file, _) = from.fs().edit(main, Cost::Adds(0), make).unwrap();
        from.write_in(main, file, 0, &noise(seed, 100_000)).unwrap();
        file
    });
    from.put("later", b"x").unwrap();
    from.snap("1");
    assert!(replicate(&from, &to).sent_bytes < 1000);
    from.fs()
        .edit(main, Cost::Alters, |txn| txn.link(named, InodeNo::ROOT, b"named"))
        .unwrap();
    from.delete("later").unwrap();
    from.snap("2");
    Errand::verified().run(&from, &to).unwrap();
    assert_replica(&from, &to);
    assert_eq!(to.fs().view(to.fs().main_volume()).unwrap().find_inode(never), Ok(None));
    // The way back starts from a base that still has the nameless file.
    to.put("at the replica", b"y").unwrap();
    to.snap("3");
    replicate(&to, &from);
    assert!(portrait(&to, to.snapshot_named("3")) == portrait(&from, from.fs().main_volume()));
    from.assert_clean();
}

/// Changes a snapshot behind its identity's back, as a fault in a program might.
fn falsify(pool: &Pool, name: &str, change: impl FnMut(&mut Txn) -> crate::error::Result<()>) {
    pool.fs().falsify(pool.snapshot_named(name), change).unwrap();
}

#[test]
fn verify_finds_any_difference_and_moves_only_digests() {
    type Change = fn(&mut Txn, InodeNo) -> crate::error::Result<()>;
    let changes: [Change; 3] = [
        |txn, file| txn.write(file, 700_000, b"other"),
        |txn, file| txn.set_xattr(file, b"user.x", b"", XattrMode::Any, |_| true),
        |txn, file| txn.link(file, InodeNo::ROOT, b"another name").map(|_| ()),
    ];
    for (change, name) in changes.into_iter().flat_map(|change| [(change, "1"), (change, "2")]) {
        let [(_a, from), (_b, to)] = pair();
        let file = from.put("file", &noise(1, MIB)).unwrap();
        from.snap("1");
        from.put("other", b"x").unwrap();
        from.snap("2");
        from.snap("3");
        replicate(&from, &to);
        let done = Errand::verified().run(&from, &to).unwrap();
        assert!(done.verified == ["1", "2", "3"] && done.sent_bytes < 1000);
        falsify(&to, name, |txn| txn.keeping_times(file, |txn| change(txn, file)));
        refused(Errand::verified().run(&from, &to), &format!("\"{name}\" fails"));
        refused(Errand::verified().run(&from, &to), "/file differs");
    }
}

#[test]
fn lost_bytes_fail_a_send_and_a_verify_and_a_discard_changes_the_identity() {
    let [(from_rig, from), (to_rig, to)] = pair();
    from.put("file", &noise(1, MIB)).unwrap();
    from.snap("1");
    replicate(&from, &to);
    to.fs().close_log().unwrap();
    Errand::verified().run(&from, &to).unwrap();
    // The pool stays open, so its cache still has the bytes.
    destroy(&to_rig, &to, first_address(&to, "file") + 900_000);
    refused(
        Errand::verified().run(&from, &to),
        "/file cannot be read at the destination",
    );

    let to = to_rig.reopen(to);
    to.check(
        Depth::FsckAndDiscard(Consent::from_flag(true).unwrap()),
        &Job::unwatched(),
    )
    .unwrap();
    from.snap("2");
    refused(
        receive(&to, None, &send(&from, None, "2", Some("1")).unwrap()),
        "lacks the base",
    );
    assert_eq!(Errand::forced().run(&from, &to).unwrap().snapshots, ["1", "2"]);
    assert_replica(&from, &to);

    from.put("doomed", &noise(2, MIB)).unwrap();
    from.snap("3");
    from.fs().close_log().unwrap();
    destroy(&from_rig, &from, first_address(&from, "doomed") + 500_000);
    let from = from_rig.reopen(from);
    refused(
        Errand::default().run(&from, &to),
        "cannot read /doomed in the snapshot \"3\"",
    );
    assert!(!to.snapshot_names().contains(&"3".into()));
}

#[test]
fn verify_does_not_take_a_cached_node_for_a_stored_one() {
    let [(_a, from), (rig, to)] = pair();
    from.put("in the tree", b"x").unwrap();
    from.snap("1");
    replicate(&from, &to);
    to.fs().close_log().unwrap();
    Errand::verified().run(&from, &to).unwrap();
    destroy(&rig, &to, to.fs().volume(to.snapshot_named("1")).unwrap().root.addr);
    refused(Errand::verified().run(&from, &to), "cannot read the tree");
}
