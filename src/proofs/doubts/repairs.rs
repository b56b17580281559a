//! Repairs that meet a second fault, and giving up what is lost.
//! Nothing that is whole is given up, and no repair counts before it is flushed.

use std::sync::mpsc;
use std::time::Duration;

use super::*;
use crate::backend::sim::Action;
use crate::block::upkeep::plan::Policy;
use crate::clock::simulated;
use crate::fs::check::LostRanges;
use crate::ids::Slot;
use crate::shards::head::Head;
use crate::shards::notes::Losses;
use crate::stripe::fetch::Source;
use crate::stripe::mend::Mender;
use crate::stripe::supply::Delivery;

#[test]
fn a_bad_sector_beyond_the_parity_costs_its_file_and_no_shard() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "large");
    let pool = rig.reopen(pool);
    rig.rack.set_fault(&[0, 1], Some(Fault::BadSector(100_000)));
    for _ in 0..20 {
        assert!(matches!(pool.get("large"), Err(Error::Unanswered(_))));
    }
    assert_eq!(pool.fsck().lost_files, ["/large"]);
    store(&pool, "later");
    assert!(!pool.set().has_trouble() && pool.known_status().can_lose == 0);
    rig.rack.set_fault(&[0, 1], None);
    pool.catch_up(&Job::unwatched()).unwrap();
    assert!(holds(&pool, "large") && pool.known_status().state == PoolState::Healthy);
}

#[test]
fn rot_that_a_rebuild_meets_is_counted_and_then_mended() {
    simulated::start();
    let (rig, pool) = Rig::found(Setup::rs(1, 1));
    store(&pool, "large");
    let first = segment_files(&rig).remove(1).remove(0);
    let pool = rig.reopen(pool);
    rig.rack.disk(1).medium.tamper(&first, |bytes| bytes[100_000] ^= 1);
    rig.rack.set_fault(&[0], Some(Fault::BadSector(100_000)));
    assert!(
        pool.ask(replace(&rig, 0, 2))
            .is_err_and(|error| error.to_string().contains("--discard-lost"))
    );
    assert_eq!(pool.known_status().can_lose, 0);
    rig.rack.set_fault(&[0], None);
    simulated::advance(Duration::from_secs(600));
    pool.resume(&Job::unwatched()).unwrap();
    assert_eq!((pool.known_status().can_lose, rig.members(&pool)), (1, vec![1, 2]));
    rig.rack.set_fault(&[2], Some(Fault::Gone));
    assert!(holds(&rig.reopen(pool), "large"));
}

#[test]
fn a_retired_shard_that_was_not_emptied_can_still_be_read() {
    let (mut rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.ask(replace(&rig, 0, 3)).unwrap();
    pool.close().unwrap();
    rig.rack.set_fault(&[0], None);
    rig.rack.set_fault(&[1, 3], Some(Fault::Gone));
    rig.accept_rollback = true;
    assert!(holds(&rig.try_open(Claim::Peek).unwrap(), "old"));
}

#[test]
fn a_shard_is_not_emptied_while_another_is_away() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[1], Some(Fault::Gone));
    pool.ask(replace(&rig, 0, 3)).unwrap();
    assert!(!rig.members(&pool).contains(&0) && !segment_files(&rig)[0].is_empty());
}

#[test]
fn a_spare_with_old_columns_is_not_emptied_while_another_shard_is_away() {
    let (rig, pool) = Rig::found(Setup {
        spares: 1,
        ..Setup::rs(2, 1)
    });
    store(&pool, "old");
    // As on a spare that has stood down, and has yet to be swept.
    let name = newest_file(&rig, 0);
    let column = rig.rack.disk(0).medium.bytes(&name).unwrap();
    rig.rack.backend(3).write(&name, 0, &column).unwrap();
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.ask(remove_shard(rig.shard(3))).unwrap();
    assert!(!rig.members(&pool).contains(&3) && segment_files(&rig)[3] == [name]);
}

#[test]
fn emptying_a_shard_leaves_other_peoples_files() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    let backend = rig.rack.backend(0);
    backend.put("segments.tar", b"a backup").unwrap();
    pool.ask(replace(&rig, 0, 3)).unwrap();
    assert_eq!(backend.list().unwrap(), ["segments.tar"]);
}

#[test]
fn a_power_cut_cannot_make_a_drain_forget_what_it_gave_up() {
    simulated::start();
    let (whole, pool) = Rig::found(Setup::rs(1, 1));
    store(&pool, "large");
    let first = segment_files(&whole).remove(1).remove(0);
    pool.close().unwrap();
    for after in 0.. {
        let rig = whole.with_media(whole.rack.media());
        let pool = rig.open();
        rig.rack.set_fault(&[0, 1], Some(Fault::BadSector(100_000)));
        rig.set_trap(Trap::Blackout { after });
        // The blackout fails it, unless it is over first.
        let has_finished = pool.ask(replace_discarding_lost(&rig, 0, 2)).is_ok();
        let rig = rig.with_media(rig.rack.media().iter().map(Medium::durable).collect());
        // The leaving shard's sector has recovered, and is the only copy.
        rig.rack.set_fault(&[1], Some(Fault::BadSector(100_000)));
        rig.open().resume(&Job::unwatched()).unwrap();
        let is_on = |disk: usize| rig.rack.disk(disk).medium.bytes(&first).is_some();
        assert!(is_on(0) || holds(&rig.open(), "large"), "request {after}");
        if has_finished {
            break;
        }
    }
}

#[test]
fn any_number_of_dead_shards_can_be_given_up_and_the_rest_is_kept() {
    for dead in [vec![0, 1], vec![2, 3, 7], vec![1, 4, 5, 6]] {
        let (mut rig, pool) = Rig::found(Setup {
            shards: 8,
            ..Setup::rs(2, 1)
        });
        let names: Vec<String> = (0..24).map(|index| index.to_string()).collect();
        for name in &names {
            store(&pool, name);
            pool.set().refresh_space();
            pool.fs().close_log().unwrap();
        }
        pool.close().unwrap();
        for disk in &dead {
            rig.rack.disk(*disk).suffer(Mishap::Dies);
        }
        assert!(refusal(&rig, Claim::Write).contains("--discard-lost"));
        rig.accept_rollback = true;
        let pool = rig.try_open(Claim::Read).unwrap();
        let readable: Vec<_> = names.iter().filter(|name| holds(&pool, name)).collect();
        rig.accept_rollback = false;

        for (new, old) in (8..).zip(&dead) {
            let request = replace_discarding_lost(&rig, *old, new);
            let options = OpenOptions {
                giving_up: request.giving_up().unwrap(),
                ..rig.options(Claim::Write)
            };
            let pool = rig.open_with(&options).unwrap();
            pool.ask(request).unwrap();
            pool.close().unwrap();
        }
        let pool = rig.open();
        discard_lost(&pool).unwrap();
        pool.assert_clean();
        let status = pool.status();
        assert!(
            status.state == PoolState::Healthy && status.can_lose == 1 && status.notices.is_empty(),
            "{status:#?}"
        );
        assert!(
            readable.iter().all(|name| holds(&pool, name)) && !readable.is_empty(),
            "{dead:?}: {readable:?}"
        );
    }
}

#[test]
fn a_passing_error_at_any_moment_of_a_discard_costs_nothing_that_is_whole() {
    let (whole, pool) = Rig::found(Setup::rs(2, 1));
    for name in ["lost", "kept"] {
        store(&pool, name);
        pool.fs().close_log().unwrap();
    }
    let snapshot = pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap().id;
    let clone = pool.fs().create_clone(snapshot, b"c").unwrap().id;
    pool.close().unwrap();
    let first = whole.rack.disk(0).medium.segment_names().remove(0);
    for disk in 0..3 {
        whole.rack.disk(disk).medium.tamper(&first, |bytes| bytes[5000] ^= 1);
    }
    // With disk 0 bare, an error on either of the others hides whatever it touches.
    for name in segment_files(&whole).remove(0) {
        whole.rack.disk(0).medium.lose(&name);
    }
    for after in 0.. {
        simulated::start();
        let rig = whole.duplicate();
        let mishap = Mishap::Passing(Fault::Unreadable, Duration::from_millis(40));
        rig.set_trap(Trap::Set { after, mishap });
        // Each of these may refuse, as long as it discards nothing else.
        if let Ok(pool) = rig.try_open(Claim::Write) {
            if discard_lost(&pool).is_ok() {
                drop(pool.ask(Request::Collect));
            }
            drop(pool.close());
        }
        let sprung = matches!(rig.take_trap(), Some(Trap::Sprung));
        rig.rack.set_fault(&[0, 1, 2], None);
        let pool = rig.open();
        assert!(
            pool.get_in(clone, "kept") == Ok(content("kept")),
            "after request {after}"
        );
        if !sprung {
            assert_eq!(pool.get("lost"), Err(Error::NotFound));
            break;
        }
    }
}

#[test]
fn an_overdue_scrub_is_a_notice_until_one_has_run() {
    let (_rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.set().end_scrub(0, Losses::Unsettled);
    assert!(notices(&pool).contains("time for a scrub"));
    pool.ask(Request::Scrub { rate: None }).unwrap();
    assert_eq!(notices(&pool), "");
}

#[test]
fn a_flush_after_a_readmission_proves_nothing_of_the_writes_before_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    let pool = rig.reopen(pool);
    store(&pool, "new");
    let pool = rig.reopen(pool);
    let entry = pool.blocks().closed_segments().remove(0);
    rig.rack.disk(0).medium.lose(&entry.segment.file_name());
    let source = Source::new(pool.set(), &entry.segment, None).unwrap();
    let column = entry.segment.shards.iter().position(|slot| *slot == Slot(0)).unwrap();
    let mut delivery = Delivery::begin(&source, column, Slot(0)).unwrap();
    for run in source.layout.runs(pool.blocks().map(&entry).unwrap().spans.all()) {
        delivery.supply(run, |_| true).unwrap();
    }
    // The file stays, as it does when a disk loses only the writes to it.
    rig.rack.disk(0).suffer(Mishap::Lasting(Fault::IoOnce));
    pool.set().refresh_space();
    rig.rack.disk(0).medium.tamper(&entry.segment.file_name(), Vec::clear);
    pool.probe(Urge::Insistent);
    assert!(!pool.set().has_trouble() && delivery.finish().is_err());
}

#[test]
fn a_segment_is_deleted_only_once_a_head_names_the_commit_that_dropped_it() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "large");
    pool.delete("large").unwrap();
    let plan = pool.fs().plan_collection(Policy::THOROUGH).unwrap();
    let keys = pool.set().keys().clone();
    let before = pool.blocks().generation();
    let (named, seen) = mpsc::channel();
    rig.rack.observe(move |event, disks| {
        if event.action == Action::Remove {
            let head = Head::decode(&disks[0].medium.bytes(HEAD_FILE).unwrap(), &keys);
            named.send(head.unwrap().generation()).unwrap();
        }
    });
    pool.blocks().compact(&plan, &|_| Ok(()), pool.fs()).unwrap();
    assert!(seen.try_recv().unwrap() > before);
}

#[test]
fn a_repair_whose_flush_fails_leaves_its_shard_stale() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "large");
    let pool = rig.reopen(pool);
    store(&pool, "new");
    pool.fs().close_log().unwrap();
    pool.tidy().unwrap();
    let first = segment_files(&rig).remove(0).remove(0);
    let sound = rig.rack.disk(0).medium.bytes(&first);
    rig.rack.disk(0).medium.tamper(&first, |bytes| bytes[100_000] ^= 1);
    let entry = pool.blocks().closed_segments().remove(0);
    let source = Source::new(pool.set(), &entry.segment, None).unwrap();
    let map = pool.blocks().map(&entry).unwrap();
    let mender = Mender::new(&source);
    let mut findings = Vec::new();
    for run in source.layout.runs(map.spans.all()) {
        findings.extend(mender.mend(run));
    }
    assert_eq!(findings.len(), 1);
    rig.rack.set_fault(&[0], Some(Fault::FlushOnce));
    assert_eq!(mender.flush().len(), 1);
    pool.probe(Urge::Insistent);
    pool.catch_up(&Job::unwatched()).unwrap();
    pool.close().unwrap();
    assert!(rig.rack.disk(0).medium.durable().bytes(&first) == sound);
}

#[test]
fn a_segment_is_not_replaced_by_a_copy_that_is_less_safe() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "large");
    store(&pool, "kept");
    pool.delete("large").unwrap();
    let plan = pool.fs().plan_collection(Policy::THOROUGH).unwrap();
    let number = plan[0].entries[0].segment.number;
    rig.rack.set_fault(&[0], Some(Fault::ReadOnly));
    pool.blocks().compact(&plan[..1], &|_| Ok(()), pool.fs()).unwrap();
    assert!(pool.set().has_trouble() && pool.blocks().segment(number).is_some());
}

#[test]
fn a_node_that_stops_answering_after_the_check_is_not_discarded() {
    let (rig, pool) = Rig::found(Setup {
        home: true,
        ..Setup::rs(2, 1)
    });
    store(&pool, "kept");
    let snapshot = pool.fs().create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap().id;
    pool.fs().close_log().unwrap();
    store(&pool, "new");
    pool.fs()
        .create_snapshot(Family::MAIN, b"later", Maker::Person)
        .unwrap();
    let pool = rig.reopen(pool);
    rig.rack.set_fault(&[0, 1, 2], Some(Fault::Unreadable));
    let nothing = LostRanges::new(Vec::new());
    let consent = Consent::from_flag(true).unwrap();
    assert!(
        pool.fs()
            .discard_lost(snapshot, &Default::default(), &nothing, consent)
            .is_err()
    );
    rig.rack.set_fault(&[0, 1, 2], None);
    assert_eq!(pool.get_in(snapshot, "kept"), Ok(content("kept")));
}
