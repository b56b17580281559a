//! Commits that are passed over or cannot be read, and going back from them.
//! The newer files are kept until they prove torn, or a person gives them up.

use super::*;
use crate::proofs::losses::destroy;

/// A pool that has crashed. The last commit is damaged on the given disks, and disk 0 is away.
fn crashed_with_damage(disks: &[usize]) -> Rig {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    pool.fs().close_log().unwrap();
    pool.tidy().unwrap();
    let log = newest_file(&rig, 0);
    let at = rig.rack.disk(0).medium.bytes(&log).unwrap().len() + 1000;
    store(&pool, "new");
    for disk in disks {
        rig.rack.disk(*disk).medium.tamper(&log, |bytes| bytes[at] ^= 1);
    }
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    rig
}

#[test]
fn a_commit_that_is_passed_over_is_kept_until_a_person_gives_it_up() {
    let rig = crashed_with_damage(&[1]);
    let pool = rig.open();
    let log = newest_file(&rig, 0);
    assert!(holds(&pool, "old") && !holds(&pool, "new") && notices(&pool).contains("may have been acknowledged"));
    pool.delete("old").unwrap();
    pool.ask(Request::Collect).unwrap();
    rig.rack.set_fault(&[0], None);
    let pool = rig.reopen(pool);
    pool.resume(&Job::unwatched()).unwrap();
    assert!(notices(&pool).contains("proved to be whole"));
    pool.ask(Request::Restripe {
        data: Some(1),
        parity: None,
        codec: None,
        rate: None,
    })
    .unwrap();
    pool.ask(Request::Collect).unwrap();
    let kept = read_passed_over(&rig).unwrap();
    assert!(holds(&kept, "old") && holds(&kept, "new"));

    discard_lost(&pool).unwrap();
    assert!(notices(&pool).is_empty() && !segment_files(&rig).concat().contains(&log));
}

#[test]
fn a_commit_that_proves_torn_is_forgotten() {
    let rig = crashed_with_damage(&[0, 1]);
    let pool = rig.open();
    assert!(notices(&pool).contains("passed over"));
    rig.rack.set_fault(&[0], None);
    pool.probe(Urge::Prompt);
    pool.resume(&Job::unwatched()).unwrap();
    assert_eq!(notices(&pool), "");

    let rig = crashed_with_damage(&[0, 1]);
    rig.rack.set_fault(&[0], None);
    assert_eq!(notices(&rig.open()), "", "every shard answered");
}

#[test]
fn the_newest_readable_commit_is_found_without_any_head_that_names_it() {
    for codec in [CodecKind::Rs, CodecKind::Clay] {
        let (mut rig, pool) = Rig::found(Setup {
            home: true,
            ..Setup::new(codec, 2, 2)
        });
        store(&pool, "large");
        store(&pool, "old");
        let generation = pool.blocks().generation().0;
        let pool = rig.reopen(pool);
        store(&pool, "new");
        pool.close().unwrap();
        drop(pool);
        let log = newest_file(&rig, 0);
        for disk in 0..3 {
            rig.rack.disk(disk).medium.lose(&log);
        }
        let said = refusal(&rig, Claim::Write);
        assert!(
            said.contains(&format!("can be read is generation {generation}")),
            "{said}"
        );

        rig.accept_rollback = true;
        let pool = rig.open();
        rig.accept_rollback = false;
        store(&pool, "later");
        pool.resume(&Job::unwatched()).unwrap();
        pool.ask(Request::Collect).unwrap();
        let pool = rig.reopen(pool);
        assert!(["large", "old", "later"].iter().all(|name| holds(&pool, name)) && !holds(&pool, "new"));
        assert!(segment_files(&rig)[3].contains(&log) && pool.known_status().state == PoolState::Healthy);
        pool.assert_clean();
    }
}

#[test]
fn a_disk_that_returns_after_a_rollback_is_no_fork_and_gives_the_newer_commit_back() {
    let (mut rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    let pool = rig.reopen(pool);
    store(&pool, "new");
    pool.close().unwrap();
    rig.rack.set_fault(&[0], None);
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    assert!(refusal(&rig, Claim::Write).contains("--accept-rollback"));

    // The power is cut at each step of the rollback, too.
    for after in 0.. {
        let mut copy = rig.duplicate();
        copy.accept_rollback = true;
        copy.rack.set_fault(&[1], Some(Fault::Gone));
        copy.set_trap(Trap::Blackout { after });
        // The blackout may fail it. What counts is what it leaves on the disks.
        drop(copy.try_open(Claim::Write));
        if !matches!(copy.take_trap(), Some(Trap::Sprung)) {
            break;
        }
        copy.rack.cut_power(&mut Rng::with_seed(after));
        copy.rack.set_fault(&[0, 1, 2], None);
        copy.accept_rollback = false;
        let pool = copy.open();
        assert!(holds(&pool, "old") && (holds(&pool, "new") || holds(&read_passed_over(&copy).unwrap(), "new")));
    }

    rig.accept_rollback = true;
    let pool = rig.open();
    rig.accept_rollback = false;
    store(&pool, "later");
    rig.rack.set_fault(&[1], None);
    let pool = rig.reopen(pool);
    pool.resume(&Job::unwatched()).unwrap();
    pool.ask(Request::Collect).unwrap();
    assert!(holds(&pool, "old") && holds(&pool, "later") && pool.known_status().state == PoolState::Healthy);
    assert!(holds(&read_passed_over(&rig).unwrap(), "new"));
}

#[test]
fn a_rollback_goes_back_to_a_commit_whose_root_directory_can_be_read() {
    let (mut rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    store(&pool, "new");
    rig.rack.set_fault(&[0], None);
    // This commit is on every disk, and its tree is not.
    pool.probe(Urge::Prompt);
    pool.fs().close_log().unwrap();
    pool.close().unwrap();
    rig.rack.disk(1).suffer(Mishap::Dies);
    let pool = rig.try_open(Claim::Read).unwrap();
    assert!(!holds(&pool, "old") && notices(&pool).contains("--accept-rollback"));
    rig.accept_rollback = true;
    assert!(holds(&rig.try_open(Claim::Read).unwrap(), "old") && holds(&rig.open(), "old"));
}

#[test]
fn discarding_a_lost_root_costs_the_last_commit_and_not_the_tree() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    let pool = rig.reopen(pool);
    pool.put("tiny", b"x").unwrap();
    pool.close().unwrap();
    let log = newest_file(&rig, 0);
    for disk in 0..2 {
        rig.rack.disk(disk).medium.tamper(&log, |bytes| bytes[130] ^= 1);
    }
    assert!(!holds(&rig.try_open(Claim::Read).unwrap(), "old"));
    let pool = rig
        .open_with(&OpenOptions {
            discarding: Consent::from_flag(true),
            ..rig.options(Claim::Write)
        })
        .unwrap();
    discard_lost(&pool).unwrap();
    assert!(holds(&pool, "old") && pool.get("tiny") == Err(Error::NotFound));
    pool.assert_clean();
}

#[test]
fn going_back_finds_what_has_moved_since_and_can_discard_what_was_reclaimed() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    for name in ["moved", "waste", "reclaimed"] {
        store(&pool, name);
    }
    pool.fs().close_log().unwrap();
    pool.delete("waste").unwrap();
    store(&pool, "large");
    pool.fs().close_log().unwrap();
    let first = rig.rack.disk(0).medium.segment_names().remove(0);
    pool.delete("reclaimed").unwrap();
    pool.fs().sync().unwrap();
    let top = pool.fs().volume(pool.fs().main_volume()).unwrap().root;
    let oldest = pool.blocks().group_of(pool.blocks().closed_segments().remove(0));
    pool.blocks().rewrite(&[oldest], &|_| Ok(()), pool.fs()).unwrap();
    pool.fs().close_log().unwrap();
    assert!(!segment_files(&rig)[0].contains(&first));
    destroy(&rig, &pool, top.addr);
    pool.close().unwrap();

    let options = OpenOptions {
        discarding: Consent::from_flag(true),
        ..rig.options(Claim::Write)
    };
    let pool = rig.open_with(&options).unwrap();
    discard_lost(&pool).unwrap();
    assert!(holds(&pool, "moved") && holds(&pool, "large") && pool.get("reclaimed") == Err(Error::NotFound));
    assert!(
        notices(&pool).contains("another commit"),
        "it was given up before anyone heard of it"
    );
    pool.assert_clean();
}

#[test]
fn giving_up_one_shard_keeps_a_commit_that_another_may_complete() {
    let (rig, pool) = Rig::found(Setup::rs(3, 2));
    store(&pool, "old");
    pool.fs().close_log().unwrap();
    pool.tidy().unwrap();
    let log = newest_file(&rig, 0);
    let at = rig.rack.disk(0).medium.bytes(&log).unwrap().len() + 1000;
    store(&pool, "new");
    rig.rack.disk(2).medium.tamper(&log, |bytes| bytes[at] ^= 1);
    rig.rack.set_fault(&[0, 1], Some(Fault::Gone));
    let pool = rig.open();
    pool.ask(replace_discarding_lost(&rig, 0, 5)).unwrap();
    assert!(notices(&pool).contains("passed over"));
    pool.ask(replace_discarding_lost(&rig, 1, 6)).unwrap();
    assert_eq!(notices(&pool), "");
}

#[test]
fn a_commit_that_only_a_cache_shows_is_not_built_on() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    rig.rack.disk(0).suffer(Mishap::Dies);
    store(&pool, "old");
    store(&pool, "new");
    // The next commit's write reaches disk 2, and its flush does not.
    pool.put("cached", &content("cached")).unwrap();
    let rack = rig.rack.clone();
    let log = newest_file(&rig, 2);
    let durable = rack.disk(2).medium.clone();
    pool.fs().sync().unwrap();
    let cached = rack.disk(2).medium.bytes(&log).unwrap();
    rack.disk(2).load(durable);
    rack.backend(2).write(&log, 0, &cached).unwrap();
    rack.disk(2).suffer(Mishap::Forgets);
    rack.set_fault(&[2], None);
    rig.open().close().unwrap();
    rack.cut_power(&mut Rng::with_seed(0));
    assert!(holds(&rig.open(), "new"));
}
