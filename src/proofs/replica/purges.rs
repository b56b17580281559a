//! Replication goes on from a base that either side has purged, at little cost, and never builds a wrong tree on it.

use super::{Errand, pair, portrait, receive, refused, replicate, send};
use crate::admin::pool::Pool;
use crate::error::Error;
use crate::fs::items::InodeNo;
use crate::ids::PoolId;
use crate::proofs::rig::{Rig, Setup, defrag, noise, purge};

/// Two pools with the snapshot `base`, which has a secret, a directory and a large file.
fn replicated() -> [(Rig, Pool); 2] {
    let [(one, from), (other, to)] = pair();
    from.put("secret", &noise(1, 20_000)).unwrap();
    from.put("large", &noise(2, 400_000)).unwrap();
    let dir = from.make(InodeNo::ROOT, "dir", libc::S_IFDIR);
    let linked = from.put_in(dir, "linked", &noise(3, 5000));
    from.edit(|txn| txn.link(linked, InodeNo::ROOT, b"outside"));
    from.snap("base");
    replicate(&from, &to);
    [(one, from), (other, to)]
}

#[track_caller]
fn assert_arrived(from: &Pool, to: &Pool, name: &str) {
    let expected = portrait(from, from.snapshot_named(name));
    assert!(portrait(to, to.snapshot_named(name)) == expected && portrait(to, to.fs().main_volume()) == expected);
    to.assert_clean();
}

#[test]
fn the_next_snapshot_arrives_whole_whoever_has_purged_what() {
    let paths = [None, Some("/secret"), Some("/dir")];
    for (here, there, is_deleted) in paths
        .into_iter()
        .flat_map(|here| paths.map(|there| (here, there)))
        .flat_map(|(a, b)| [(a, b, false), (a, b, true)])
    {
        let [(_one, from), (_other, to)] = replicated();
        for (pool, path) in [(&from, here), (&to, there)] {
            if let Some(path) = path {
                pool.ask(purge(path)).unwrap();
            }
        }
        assert!(Errand::verified().run(&from, &to).unwrap().snapshots.is_empty());
        from.copy((from.fs().main_volume(), "secret"), "copy");
        if is_deleted {
            from.delete("secret").unwrap();
        }
        from.snap("next");
        let done = Errand::verified().run(&from, &to).unwrap();
        assert!(done.sent_bytes < 50_000 && done.set_aside.is_empty(), "{done:?}");
        assert_arrived(&from, &to, "next");
        assert_eq!(
            to.get_in(to.snapshot_named("base"), "secret").is_err(),
            there == Some("/secret")
        );
    }
}

#[test]
fn a_purged_snapshot_is_known_as_such_wherever_it_goes() {
    let [(_one, from), (_other, middle)] = replicated();
    middle.ask(purge("/secret")).unwrap();
    let (_third, to) = Rig::found(Setup {
        pool: PoolId([11; 16]),
        ..Setup::rs(1, 1)
    });
    replicate(&middle, &to);
    assert_eq!(to.get("secret"), Err(Error::NotFound));
    from.snap("next");
    replicate(&from, &to);
    assert_arrived(&from, &to, "next");
}

#[test]
fn a_stream_is_refused_if_it_builds_on_what_the_receiver_has_purged() {
    let [(_one, from), (_other, to)] = replicated();
    from.put("secret", b"changed").unwrap();
    from.snap("next");
    to.ask(purge("/secret")).unwrap();
    refused(
        receive(&to, None, &send(&from, None, "next", Some("base")).unwrap()),
        "have been purged",
    );
    from.ask(purge("/secret")).unwrap();
    receive(&to, None, &send(&from, None, "next", Some("base")).unwrap()).unwrap();
    assert_arrived(&from, &to, "next");
}

#[test]
fn a_transfer_that_was_cut_is_not_resumed_across_a_purge() {
    for is_at_source in [true, false] {
        let [(_one, from), (_other, to)] = replicated();
        from.put("secret", b"changed").unwrap();
        from.put("later", &noise(4, 3 << 20)).unwrap();
        from.snap("next");
        Errand {
            cut_at: Some(2 << 20),
            ..Errand::default()
        }
        .run(&from, &to)
        .unwrap_err();
        assert_eq!(to.fs().partials().len(), 1);
        if is_at_source { &from } else { &to }.ask(purge("/secret")).unwrap();
        assert_eq!(to.fs().partials().len(), usize::from(is_at_source));
        Errand {
            cut_at: Some(2 << 20),
            ..Errand::default()
        }
        .run(&from, &to)
        .unwrap_err();
        assert!(replicate(&from, &to).sent_bytes < 2 << 20);
        assert_arrived(&from, &to, "next");
    }
}

#[test]
fn nothing_is_purged_during_a_transfer() {
    let [(_one, from), _] = replicated();
    let _under_way = from.fs().begin_transfer();
    refused(from.ask(purge("/secret")), "being sent or received");
}

#[test]
fn a_purged_destination_counts_as_unchanged_through_a_defrag_but_not_a_change() {
    let [(_one, from), (_other, to)] = replicated();
    let large = from.put("large", &noise(5, 100_000)).unwrap();
    from.write_in(from.fs().main_volume(), large, 200_000, &noise(6, 50_000))
        .unwrap();
    from.snap("scattered");
    replicate(&from, &to);
    to.ask(purge("/secret")).unwrap();
    let live_root = || to.fs().volume(to.fs().main_volume()).unwrap().root;
    let before = live_root();
    to.ask(defrag(None)).unwrap();
    assert_ne!(live_root(), before);
    replicate(&from, &to);
    to.put("secret", b"changed here").unwrap();
    refused(Errand::default().run(&from, &to), "has changed");
}
