//! What the pool does when the evidence runs out: it refuses or waits, keeps the files, and goes on only
//! when the shards answer or a person says so.

use fastrand::Rng;

use super::rig::{Rig, Setup, noise};
use crate::admin::job::Job;
use crate::admin::pool::{OpenOptions, Pool};
use crate::admin::request::Request;
use crate::admin::scrub::Depth;
use crate::admin::status::Health;
use crate::backend::Claim;
use crate::backend::sim::{Fault, Medium, Mishap, Trap};
use crate::error::{Error, Result};
use crate::fs::catalog::{Family, Maker};
use crate::stripe::codec::CodecKind;
use crate::stripe::evidence::Consent;
use crate::stripe::head::HEAD_FILE;

fn content(name: &str) -> Vec<u8> {
    noise(name.bytes().map(u64::from).sum(), if name == "large" { 600_000 } else { 40_000 })
}

#[track_caller]
fn store(pool: &Pool, name: &str) {
    pool.put(name, &content(name)).and_then(|_| pool.fs.sync()).unwrap();
}

fn holds(pool: &Pool, name: &str) -> bool {
    pool.get(name).is_ok_and(|bytes| bytes == content(name))
}

fn segment_files(rig: &Rig) -> Vec<Vec<String>> {
    rig.rack.media().iter().map(Medium::segment_names).collect()
}

fn newest_file(rig: &Rig, disk: usize) -> String {
    rig.rack.disk(disk).medium.segment_names().pop().unwrap()
}

fn notices(pool: &Pool) -> String {
    pool.known_status().notices.join("\n")
}

fn discard_lost(pool: &Pool) -> Result<()> {
    pool.check(Depth::FsckAndDiscard(Consent::from_flag(true).unwrap()), &Job::unwatched()).map(drop)
}

fn replace(rig: &Rig, old: usize, new: usize, discard_lost: bool) -> Request {
    Request::ReplaceShard { old: rig.shard(old), new: rig.shard(new), rate: None, discard_lost }
}

fn read_passed_over(rig: &Rig) -> Result<Pool> {
    rig.open_with(&OpenOptions { passed_over: Some(None), ..rig.options(Claim::Read) })
}

#[track_caller]
fn refusal(rig: &Rig, claim: Claim) -> String {
    let before = rig.rack.media();
    let Err(error) = rig.try_open(claim) else { panic!("the pool opened") };
    for (then, now) in before.iter().zip(rig.rack.media()) {
        assert!(then.bytes(HEAD_FILE) == now.bytes(HEAD_FILE) && then.used_bytes() == now.used_bytes());
    }
    error.to_string()
}

/// A pool that has crashed. `damage` is done to the last commit on the given disks, and disk 0 is away.
fn crashed_with_damage(disks: &[usize]) -> Rig {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    pool.fs.close_log().and_then(|_| pool.tidy()).unwrap();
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
    let (pool, log) = (rig.open(), newest_file(&rig, 0));
    assert!(holds(&pool, "old") && !holds(&pool, "new") && notices(&pool).contains("may have been acknowledged"));
    pool.delete("old").and_then(|()| pool.ask(Request::Collect)).unwrap();
    rig.rack.set_fault(&[0], None);
    let pool = rig.reopen(pool);
    pool.resume(&Job::unwatched()).unwrap();
    assert!(notices(&pool).contains("proved to be whole"));
    pool.ask(Request::Restripe { data: Some(1), parity: None, codec: None, rate: None }).unwrap();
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
    pool.probe(false);
    pool.resume(&Job::unwatched()).unwrap();
    assert_eq!(notices(&pool), "");

    let rig = crashed_with_damage(&[0, 1]);
    rig.rack.set_fault(&[0], None);
    assert_eq!(notices(&rig.open()), "", "every shard answered");
}

#[test]
fn the_newest_readable_commit_is_found_without_any_head_that_names_it() {
    for codec in [CodecKind::Rs, CodecKind::Clay] {
        let (mut rig, pool) = Rig::found(Setup { home: true, ..Setup::new(codec, 2, 2) });
        store(&pool, "large");
        store(&pool, "old");
        let (generation, pool) = (pool.blocks().generation().0, rig.reopen(pool));
        store(&pool, "new");
        pool.close().unwrap();
        drop(pool);
        let log = newest_file(&rig, 0);
        (0..3).for_each(|disk| rig.rack.disk(disk).medium.lose(&log));
        let said = refusal(&rig, Claim::Write);
        assert!(said.contains(&format!("can be read is generation {generation}")), "{said}");

        rig.accept_rollback = true;
        let pool = rig.open();
        rig.accept_rollback = false;
        store(&pool, "later");
        pool.resume(&Job::unwatched()).and_then(|()| pool.ask(Request::Collect)).unwrap();
        let pool = rig.reopen(pool);
        assert!(["large", "old", "later"].iter().all(|name| holds(&pool, name)) && !holds(&pool, "new"));
        assert!(segment_files(&rig)[3].contains(&log) && pool.known_status().state == Health::Healthy);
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
        copy.rack.trap.lock().replace(Trap::Blackout { after });
        drop(copy.try_open(Claim::Write));
        if !matches!(copy.rack.trap.lock().take(), Some(Trap::Sprung)) {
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
    pool.resume(&Job::unwatched()).and_then(|()| pool.ask(Request::Collect)).unwrap();
    assert!(holds(&pool, "old") && holds(&pool, "later") && pool.known_status().state == Health::Healthy);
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
    pool.probe(false);
    pool.fs.close_log().and_then(|_| pool.close()).unwrap();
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
    pool.put("tiny", b"x").and_then(|_| pool.close()).unwrap();
    let log = newest_file(&rig, 0);
    (0..2).for_each(|disk| rig.rack.disk(disk).medium.tamper(&log, |bytes| bytes[130] ^= 1));
    assert!(!holds(&rig.try_open(Claim::Read).unwrap(), "old"));
    let pool =
        rig.open_with(&OpenOptions { discarding: Consent::from_flag(true), ..rig.options(Claim::Write) }).unwrap();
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
    pool.fs.close_log().and_then(|_| pool.delete("waste")).unwrap();
    store(&pool, "large");
    pool.fs.close_log().unwrap();
    let first = rig.rack.disk(0).medium.segment_names().remove(0);
    pool.delete("reclaimed").and_then(|()| pool.fs.sync()).unwrap();
    let top = pool.fs.volume(pool.fs.main_volume()).unwrap().root;
    let oldest = pool.blocks().group_of(pool.blocks().closed_segments().remove(0));
    pool.fs.rewrite(&[oldest], &|_| Ok(())).and_then(|_| pool.fs.close_log()).unwrap();
    assert!(!segment_files(&rig)[0].contains(&first));
    super::losses::destroy(&rig, &pool, top.addr);
    pool.close().unwrap();

    let options = OpenOptions { discarding: Consent::from_flag(true), ..rig.options(Claim::Write) };
    let pool = rig.open_with(&options).unwrap();
    discard_lost(&pool).unwrap();
    assert!(holds(&pool, "moved") && holds(&pool, "large") && pool.get("reclaimed") == Err(Error::NotFound));
    assert!(notices(&pool).contains("another commit"), "it was given up before anyone heard of it");
    pool.assert_clean();
}

#[test]
fn giving_up_one_shard_keeps_a_commit_that_another_may_complete() {
    let (rig, pool) = Rig::found(Setup::rs(3, 2));
    store(&pool, "old");
    pool.fs.close_log().and_then(|_| pool.tidy()).unwrap();
    let log = newest_file(&rig, 0);
    let at = rig.rack.disk(0).medium.bytes(&log).unwrap().len() + 1000;
    store(&pool, "new");
    rig.rack.disk(2).medium.tamper(&log, |bytes| bytes[at] ^= 1);
    rig.rack.set_fault(&[0, 1], Some(Fault::Gone));
    let pool = rig.open();
    pool.ask(replace(&rig, 0, 5, true)).unwrap();
    assert!(notices(&pool).contains("passed over"));
    pool.ask(replace(&rig, 1, 6, true)).unwrap();
    assert_eq!(notices(&pool), "");
}

#[test]
fn a_file_name_cannot_use_up_the_segment_numbers() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    pool.close().unwrap();
    let (name, disk) = (format!("segments/ffff/ffffffffffffffff-{}", "0".repeat(32)), rig.rack.backend(0));
    disk.write(&name, 0, &[0; 128]).and_then(|()| disk.remove(HEAD_FILE)).unwrap();
    let mut pool = rig.open();
    for name in ["a", "b", "c"] {
        store(&pool, name);
        pool = rig.reopen(pool);
    }
    assert!(["a", "b", "c"].iter().all(|name| holds(&pool, name)));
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
    pool.resume(&Job::unwatched()).and_then(|()| pool.close()).unwrap();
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
        }
        rig.rack.set_fault(&[0], (!head_is_damaged).then_some(Fault::UnreadableHead));
        pool.probe(true);
        pool.resume(&Job::unwatched()).and_then(|()| pool.blocks().sweep()).unwrap();
        assert!(files.iter().all(|name| segment_files(&rig)[0].contains(name)));
        assert_eq!(notices(&pool).contains("had lost its head"), head_is_damaged);
        assert!(head_is_damaged || rig.rack.disk(0).medium.bytes(HEAD_FILE) == head);
    }
}

#[test]
fn a_retired_shard_that_was_not_emptied_can_still_be_read() {
    let (mut rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "old");
    rig.rack.set_fault(&[0], Some(Fault::Gone));
    pool.ask(replace(&rig, 0, 3, false)).and_then(|_| pool.close()).unwrap();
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
    pool.ask(replace(&rig, 0, 3, false)).unwrap();
    assert!(!rig.members(&pool).contains(&0) && !segment_files(&rig)[0].is_empty());
}

#[test]
fn any_number_of_dead_shards_can_be_given_up_and_the_rest_is_kept() {
    for dead in [vec![0, 1], vec![2, 3, 7], vec![1, 4, 5, 6]] {
        let (mut rig, pool) = Rig::found(Setup { shards: 8, ..Setup::rs(2, 1) });
        let names: Vec<String> = (0..24).map(|index| index.to_string()).collect();
        for name in &names {
            store(&pool, name);
            pool.set().refresh_space();
            pool.fs.close_log().unwrap();
        }
        pool.close().unwrap();
        dead.iter().for_each(|disk| rig.rack.disk(*disk).suffer(Mishap::Dies));
        assert!(refusal(&rig, Claim::Write).contains("--discard-lost"));
        rig.accept_rollback = true;
        let pool = rig.try_open(Claim::Read).unwrap();
        let readable: Vec<_> = names.iter().filter(|name| holds(&pool, name)).collect();
        rig.accept_rollback = false;

        for (new, old) in (8..).zip(&dead) {
            let request = replace(&rig, *old, new, true);
            let options = OpenOptions { giving_up: request.giving_up().unwrap(), ..rig.options(Claim::Write) };
            let pool = rig.open_with(&options).unwrap();
            pool.ask(request).and_then(|_| pool.close()).unwrap();
        }
        let pool = rig.open();
        discard_lost(&pool).unwrap();
        pool.assert_clean();
        let status = pool.status();
        assert!(status.state == Health::Healthy && status.can_lose == 1 && status.notices.is_empty(), "{status:#?}");
        assert!(readable.iter().all(|name| holds(&pool, name)) && !readable.is_empty(), "{dead:?}: {readable:?}");
    }
}

#[test]
fn a_passing_error_at_any_moment_of_a_discard_costs_nothing_that_is_whole() {
    let (whole, pool) = Rig::found(Setup::rs(2, 1));
    for name in ["lost", "kept"] {
        store(&pool, name);
        pool.fs.close_log().unwrap();
    }
    let snapshot = pool.fs.create_snapshot(Family::MAIN, b"s", Maker::Person).unwrap().id;
    let clone = pool.fs.create_clone(snapshot, b"c").unwrap().id;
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
        crate::clock::simulated::start();
        let rig = whole.duplicate();
        let mishap = Mishap::Passing(Fault::Unreadable, std::time::Duration::from_millis(40));
        rig.rack.trap.lock().replace(Trap::Set { after, mishap });
        if let Ok(pool) = rig.try_open(Claim::Write) {
            // It may refuse, as long as it discards nothing else.
            drop(discard_lost(&pool).and_then(|()| pool.ask(Request::Collect)));
            drop(pool.close());
        }
        let sprung = matches!(rig.rack.trap.lock().take(), Some(Trap::Sprung));
        rig.rack.set_fault(&[0, 1, 2], None);
        let pool = rig.open();
        assert!(pool.get_in(clone, "kept") == Ok(content("kept")), "after request {after}");
        if !sprung {
            assert_eq!(pool.get("lost"), Err(Error::NotFound));
            break;
        }
    }
}

#[test]
fn a_disk_that_is_put_back_after_a_crash_is_stale_though_its_head_is_current() {
    let (rig, pool) = Rig::found(Setup::rs(2, 1));
    store(&pool, "first");
    let copy = rig.rack.disk(0).medium.clone();
    ["second", "third"].iter().for_each(|name| store(&pool, name));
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
        let (rig, mut pool) = Rig::found(Setup { shards: 4, ..Setup::rs(2, 1) });
        let names: Vec<String> = (0..8).map(|index| index.to_string()).collect();
        for name in &names {
            store(&pool, name);
            pool.set().refresh_space();
            pool.fs.close_log().unwrap();
        }
        let copy = rig.rack.disk(0).medium.clone();
        pool.ask(Request::RemoveShard { shard: rig.shard(3), discard_lost: false }).unwrap();
        rig.rack.set_fault(&[0], Some(Fault::Gone));
        if remounts {
            pool = rig.reopen(pool);
        }
        store(&pool, "later");
        rig.rack.disk(0).load(copy);
        rig.rack.set_fault(&[0], None);
        pool.probe(false);
        pool.resume(&Job::unwatched()).unwrap();
        rig.rack.set_fault(&[1], Some(Fault::Gone));
        let pool = rig.reopen(pool);
        assert!(names.iter().all(|name| holds(&pool, name)));
    }
}
