//! Heads that are damaged, unreadable or from an earlier time.
//! None of them may cost a commit that was acknowledged.

use super::*;

#[test]
fn a_file_name_cannot_use_up_the_segment_numbers() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.close().unwrap();
    let name = format!("segments/ffff/ffffffffffffffff-{}", "0".repeat(32));
    let disk = rig.rack.backend(0);
    disk.write(&name, 0, &[0; 128]).unwrap();
    disk.remove(HEAD_FILE).unwrap();
    let mut pool = rig.open();
    for name in ["a", "b", "c"] {
        store(&pool, name);
        pool = rig.reopen(pool);
    }
    assert!(["a", "b", "c"].iter().all(|name| holds(&pool, name)));
}

#[test]
fn files_can_be_read_when_every_head_is_damaged() {
    for setup in [
        Setup::rs(1, 1),
        Setup {
            shards: 5,
            encrypt: true,
            ..Setup::new(CodecKind::Clay, 2, 2)
        },
    ] {
        let (mut rig, pool) = Rig::found(setup);
        store(&pool, "large");
        let pool = rig.reopen(pool);
        store(&pool, "new");
        pool.close().unwrap();
        rig.rack.disk(0).suffer(Mishap::Dies);
        for disk in 1..setup.shards {
            rig.rack.disk(disk).medium.tamper(HEAD_FILE, |bytes| bytes[40] ^= 1);
        }
        assert!(refusal(&rig, Claim::Read).contains("--accept-rollback"));
        rig.accept_rollback = true;
        assert!(refusal(&rig, Claim::Write).contains("extract"));
        let pool = rig.try_open(Claim::Read).unwrap();
        assert!(holds(&pool, "large") && holds(&pool, "new"));
    }
}

#[test]
fn the_newer_half_of_a_mirror_outlives_its_head() {
    let (mut rig, pool) = Rig::found(Setup::rs(1, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    let pool = rig.reopen(pool);
    store(&pool, "new");
    pool.close().unwrap();
    rig.rack.set_fault(&[1], None);
    rig.rack.disk(0).medium.tamper(HEAD_FILE, |bytes| bytes[40] ^= 1);
    for claim in [Claim::Read, Claim::Write] {
        assert!(refusal(&rig, claim).contains("head of shard"));
    }
    rig.accept_rollback = true;
    let pool = rig.open();
    pool.resume(&Job::unwatched()).unwrap();
    pool.close().unwrap();
    rig.accept_rollback = false;
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    let pool = rig.open();
    assert!(holds(&pool, "old") && holds(&pool, "new"));
}

#[test]
fn a_fork_that_returns_without_a_readable_head_keeps_its_files() {
    for head_is_damaged in [false, true] {
        let (rig, pool) = Rig::found(Setup::rs(1, 1));
        pool.close().unwrap();
        rig.rack.set_fault(&[1], Some(Fault::Gone));
        let pool = rig.open();
        store(&pool, "theirs");
        pool.close().unwrap();
        rig.rack.set_fault(&[1], None);
        rig.rack.set_fault(&[0], Some(Fault::Gone));
        let pool = rig.open();
        store(&pool, "ours");
        let head = rig.rack.disk(0).medium.bytes(HEAD_FILE);
        let files = segment_files(&rig).remove(0);
        if head_is_damaged {
            rig.rack.disk(0).medium.tamper(HEAD_FILE, |bytes| bytes[40] ^= 1);
            rig.rack.set_fault(&[0], None);
        } else {
            rig.rack.set_fault(&[0], Some(Fault::UnreadableHead));
        }
        pool.probe(Urge::Insistent);
        pool.resume(&Job::unwatched()).unwrap();
        pool.blocks().sweep(pool.fs()).unwrap();
        assert!(files.iter().all(|name| segment_files(&rig)[0].contains(name)));
        assert_eq!(notices(&pool).contains("had lost its head"), head_is_damaged);
        assert!(head_is_damaged || rig.rack.disk(0).medium.bytes(HEAD_FILE) == head);
    }
}

#[test]
fn a_disk_that_is_put_back_after_a_crash_is_stale_though_its_head_is_current() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "first");
    let copy = rig.rack.disk(0).medium.clone();
    store(&pool, "second");
    store(&pool, "third");
    rig.rack.disk(0).load(copy);
    let pool = rig.open();
    assert_eq!(pool.known_status().can_lose, 0);
    pool.resume(&Job::unwatched()).unwrap();
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    assert!(holds(&rig.reopen(pool), "second"));
}

#[test]
fn a_disk_that_is_put_back_while_it_is_away_gets_what_was_moved_onto_it() {
    for remounts in [false, true] {
        let (rig, mut pool) = Rig::found(Setup {
            shards: 4,
            ..Setup::rs(2, 1)
        });
        let names: Vec<String> = (0..8).map(|index| index.to_string()).collect();
        for name in &names {
            store(&pool, name);
            pool.set().refresh_space();
            pool.fs().close_log().unwrap();
        }
        let copy = rig.rack.disk(0).medium.clone();
        pool.ask(remove_shard(rig.shard(3))).unwrap();
        rig.rack.set_fault(&[0], Some(Fault::Gone));
        if remounts {
            pool = rig.reopen(pool);
        }
        store(&pool, "later");
        rig.rack.disk(0).load(copy);
        rig.rack.set_fault(&[0], None);
        pool.probe(Urge::Prompt);
        pool.resume(&Job::unwatched()).unwrap();
        rig.rack.set_fault(&[1], Some(Fault::Gone));
        let pool = rig.reopen(pool);
        assert!(names.iter().all(|name| holds(&pool, name)));
    }
}

/// A mirror that lost its power just after a commit which disk 0 missed, and this host's anchor at that moment.
fn mirror_with_a_stale_half() -> (Rig, Option<Vec<u8>>) {
    let (rig, pool) = Rig::found(Setup::rs(1, 1));
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    store(&pool, "new");
    rig.rack.set_fault(&[0], None);
    (rig, pool.anchor_bytes())
}

#[test]
fn the_stale_half_of_a_mirror_does_not_open_alone_after_a_crash() {
    let (mut rig, anchor) = mirror_with_a_stale_half();
    rig.anchor = anchor;
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    assert!(refusal(&rig, Claim::Write).contains("rolled back"));
}

#[test]
fn a_head_counts_though_its_shard_fails_just_after_showing_it() {
    let (rig, _) = mirror_with_a_stale_half();
    // Each disk shows three files, and disk 0 is claimed and shows them again.
    rig.set_trap(Trap::Set {
        after: 10,
        mishap: Mishap::Lasting(Fault::Io),
    });
    assert!(refusal(&rig, Claim::Write).contains("--accept-rollback"));
    assert_eq!(rig.rack.disk(1).fault, Some(Fault::Io));
}

#[test]
fn a_head_that_was_never_seen_does_not_outrank_an_acknowledged_commit() {
    let (rig, mut pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[2], Some(Fault::Gone));
    for _ in 0..3 {
        pool = rig.reopen(pool);
    }
    pool.close().unwrap();
    drop(pool);
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    rig.rack.set_fault(&[1], Some(Fault::UnreadableHead));
    rig.rack.set_fault(&[2], None);
    store(&rig.open(), "new");
    rig.rack.set_fault(&[0, 1], None);
    assert!(holds(&rig.open(), "new"));
}
